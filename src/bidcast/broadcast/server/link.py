"""One client's WebSocket, on the server."""

import asyncio
import logging
import secrets
from contextlib import suppress

from aiohttp import WebSocketError, WSMsgType, web

from bidcast.broadcast.errors import ProtocolError, TransferError
from bidcast.broadcast.protocol import messages as m
from bidcast.broadcast.protocol.bucket import Bucket
from bidcast.broadcast.protocol.peer import Peer
from bidcast.broadcast.server.engine import Engine
from bidcast.model.errors import InputError, quote
from bidcast.payload.proofs import NONCE_SIZE

log = logging.getLogger(__name__)

MESSAGE_RATE = 5000  # a second; a faster client is read more slowly
FRAME_SIZE = 64 << 10  # beside the two bitmaps of a hello

_HEARTBEAT = 8.0
_HELLO_SECONDS = 30.0
_CLOSE_SECONDS = 2.0
_BACKLOG = 8 << 20  # bytes that a client may leave unread


class Link:
    """``identity`` is the id that the client's token stands for, if there are tokens."""

    def __init__(self, engine: Engine, request: web.BaseRequest, identity: str | None) -> None:
        self.socket = web.WebSocketResponse(
            timeout=_CLOSE_SECONDS,
            heartbeat=_HEARTBEAT,
            autoping=False,  # so that pings count towards the rate
            compress=False,
            max_msg_size=FRAME_SIZE + engine.source.manifest.chunks // 4,
        )
        self._engine, self._request, self._identity = engine, request, identity
        self._counts = engine.auctioneer.counts
        self._nonce = secrets.token_bytes(NONCE_SIZE)
        self._peer: Peer | None = None
        self._bucket = Bucket(MESSAGE_RATE, MESSAGE_RATE)
        self._frames: asyncio.Queue[bytes] = asyncio.Queue()
        self._backlog = 0
        self._requested = asyncio.Event()

    async def run(self) -> None:
        await self.socket.prepare(self._request)
        helpers = [asyncio.create_task(self._write()), asyncio.create_task(self._deliver())]
        refusal = None
        try:
            refusal = await self._converse()
        except (ProtocolError, InputError) as error:
            refusal = m.Refused(str(error))
        except TimeoutError:
            refusal = m.Refused("no hello came in time", retry=True)
        except ConnectionError:
            pass
        finally:
            for helper in helpers:
                helper.cancel()
            if self._peer:
                self._engine.leave(self._peer)
                log.info("%s left", quote(self._peer.id))
        if refusal:
            self._counts["refused"] += 1
            who = quote(self._peer.id) if self._peer else f"a client at {self._request.remote}"
            log.warning("refused %s: %s", who, refusal.reason)
        await self.close(refusal)

    async def close(self, refusal: m.Refused | None) -> None:
        with suppress(ConnectionError, TimeoutError):
            async with asyncio.timeout(_CLOSE_SECONDS):
                if refusal and not self.socket.closed:
                    await self.socket.send_bytes(m.pack([refusal]))
                await self.socket.close()

    async def _converse(self) -> m.Refused | None:
        engine = self._engine
        terms = engine.source.manifest.digest, self._nonce, engine.rules.cost
        self._post([m.Welcome(*terms, *engine.destination, engine.sender.tag)])
        async with asyncio.timeout(_HELLO_SECONDS):
            messages = await self._read()
        if messages is None:
            return None
        hello = messages.pop(0)
        if not isinstance(hello, m.Hello):
            raise ProtocolError("the first message must be a hello")
        if self._identity not in (None, m.check_id(hello.id)):
            raise ProtocolError(f"the token is not that of {quote(hello.id)}")
        if hello.id in engine.auctioneer.peers:
            return m.Refused(f"a client with the id {quote(hello.id)} is already connected", True)
        peer = self._peer = engine.join(hello, self._nonce, self._post)
        log.info("%s joined from %s", quote(peer.id), self._request.remote)
        while messages is not None:
            for message in messages:
                if isinstance(message, m.Bye):
                    await engine.record_deliveries()
                    return None
                engine.receive(peer, message)
            if peer.requested:
                self._requested.set()
            messages = await self._read()
        return None

    async def _read(self) -> list[m.FromClient] | None:
        """The messages of the next frame that has any, or ``None`` at the end."""
        loop = asyncio.get_running_loop()
        while True:
            if (wait := self._bucket.ready_at - loop.time()) > 0:
                await asyncio.sleep(wait)
            frame = await self.socket.receive()
            messages = []
            if frame.type is WSMsgType.BINARY:
                self._counts["control_bytes"] += len(frame.data)
                messages = m.parse_from_client(frame.data)
            elif frame.type is WSMsgType.PING:
                await self.socket.pong(frame.data)
            elif frame.type is WSMsgType.TEXT:
                raise ProtocolError("frames must be binary")
            elif isinstance(frame.data, WebSocketError):
                raise ProtocolError(str(frame.data))
            elif frame.type is not WSMsgType.PONG:
                return None
            # A large frame is as much work as many small ones.
            self._bucket.spend(max(1, len(messages)) + len(frame.data) // 256, loop.time())
            if messages:
                return messages

    def _post(self, messages: list[m.FromServer]) -> None:
        frame = m.pack(messages)
        if self._backlog <= _BACKLOG:
            self._backlog += len(frame)
            self._counts["control_bytes"] += len(frame)
            self._frames.put_nowait(frame)
        elif self._request.transport:
            self._request.transport.abort()

    async def _write(self) -> None:
        with suppress(ConnectionError):
            while True:
                frame = await self._frames.get()
                await self.socket.send_bytes(frame)
                self._backlog -= len(frame)

    async def _deliver(self) -> None:
        try:
            while await self._requested.wait():
                self._requested.clear()
                while self._peer and self._peer.requested:
                    chunk = self._peer.requested.pop(0)
                    data = await self._engine.read_directly(chunk)
                    await self.socket.send_bytes(m.pack([m.Direct(chunk, data)]))
        except ConnectionError:
            pass
        except TransferError as error:
            self._engine.end(error)
