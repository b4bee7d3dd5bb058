"""One client's WebSocket, on the server."""

import asyncio
import socket
from collections.abc import Callable
from contextlib import suppress

from aiohttp import ClientError, WebSocketError, WSMsgType, web

from bidcast.broadcast.net import liveness, udp
from bidcast.broadcast.net.token_bucket import TokenBucket
from bidcast.broadcast.server.engine import Engine
from bidcast.broadcast.wire import messages as m
from bidcast.broadcast.wire.adapter import Adapter
from bidcast.broadcast.wire.chunking import MAX_PIECES

MESSAGE_RATE = 5000  # a second; a faster client is read more slowly
MAX_FRAME = (64 << 10) + MAX_PIECES // 4  # with the two bitmaps of a hello

_SILENCE, _LONGEST_SILENCE = 12.0, 45.0
_HELLO_SECONDS = 30.0
_CLOSE_SECONDS = 2.0
_BROKEN = OSError, ClientError  # what a connection that is going away raises


def allowed_silence(clients: int) -> float:
    """The seconds after which a client's machine counts as lost. A fleet's probes add up.

    >>> allowed_silence(3), allowed_silence(60), allowed_silence(1000)
    (12.0, 30.0, 45.0)
    """
    return min(max(_SILENCE, clients / 2), _LONGEST_SILENCE)


class ServerConnection:
    """Carries frames between a WebSocket and the protocol, for which it is a ``ControlChannel``.

    ``allows(id)`` says whether the client's token, as things stand, is good for that id.
    """

    def __init__(
        self,
        engine: Engine,
        request: web.BaseRequest,
        adapter: Adapter,
        allows: Callable[[str], bool],
    ) -> None:
        self.socket = web.WebSocketResponse(
            timeout=_CLOSE_SECONDS,
            heartbeat=liveness.heartbeat(_SILENCE),
            autoping=False,  # so that pings count towards the rate
            compress=False,
            max_msg_size=MAX_FRAME,
        )
        tcp = request.get_extra_info("socket")
        clients = max(len(engine.protocol.reception.peers), engine.protocol.config.wait_for)
        liveness.watch_machine(tcp, allowed_silence(clients))
        with suppress(OSError, AttributeError):  # keep little ahead of the next control message
            tcp.setsockopt(socket.IPPROTO_TCP, socket.TCP_NOTSENT_LOWAT, m.PART_SIZE)
        self.request, self.address, self.mtu = request, request.remote or "", udp.path_mtu(tcp)
        self.backlog = 0
        self._engine, self._protocol, self._allows = engine, engine.protocol, allows
        self._loop = asyncio.get_running_loop()
        self._frames: asyncio.Queue[bytes | None] = asyncio.Queue()
        self._closing = asyncio.Event()
        self.peer = self._protocol.connect(self, adapter, self._loop.time())

    def allows(self, id: str) -> bool:
        return self._allows(id)

    def send(self, frame: bytes) -> None:
        self.backlog += len(frame)
        self._frames.put_nowait(frame)

    def close(self) -> None:
        self._frames.put_nowait(None)
        self._closing.set()

    async def run(self) -> None:
        """Serve the connection until either side ends it."""
        tasks: list[asyncio.Task[None]] = []
        try:
            await self.socket.prepare(self.request)
            self._engine.wake()
            reader, writer = asyncio.create_task(self._read()), asyncio.create_task(self._write())
            tasks = [reader, writer]
            await self._closing.wait()
            reader.cancel()
            await asyncio.wait([writer], timeout=_CLOSE_SECONDS)
        finally:
            self._disconnect()
            for task in tasks:
                task.cancel()
        await asyncio.wait(tasks)
        with suppress(*_BROKEN):
            async with asyncio.timeout(_CLOSE_SECONDS):
                await self.socket.close()

    def _disconnect(self) -> None:
        self._protocol.disconnect(self.peer, self._loop.time())
        self._engine.wake()

    def _refuse(self, reason: str, *, retry: bool = False) -> None:
        if self.peer.connected:
            self._protocol.reception.refuse(self.peer, reason, self._loop.time(), retry=retry)
            self._engine.wake()

    async def _read(self) -> None:
        hello = self._loop.call_later(
            _HELLO_SECONDS, lambda: self._refuse("no hello came in time", retry=True)
        )
        bucket = TokenBucket(MESSAGE_RATE, MESSAGE_RATE)
        try:
            while self.peer.connected:
                if (wait := bucket.ready_at - self._loop.time()) > 0:
                    await asyncio.sleep(wait)
                messages, size = await self._read_frame()
                if messages:
                    hello.cancel()
                # A large frame is as much work as many small ones.
                bucket.spend(max(1, messages) + size // 256, self._loop.time())
        except _BROKEN:
            self._disconnect()
        except Exception as error:
            self._engine.end(error)
        finally:
            hello.cancel()

    async def _read_frame(self) -> tuple[int, int]:
        """Act on the next frame, and give its number of messages and of bytes."""
        frame = await self.socket.receive()
        if frame.type is WSMsgType.BINARY:
            if self._engine.ended.done():
                return 0, len(frame.data)
            self._engine.wake()
            return self._protocol.receive(self.peer, frame.data, self._loop.time()), len(frame.data)
        if frame.type is WSMsgType.PING:
            await self.socket.pong(frame.data)
        elif frame.type is WSMsgType.TEXT:
            self._refuse("frames must be binary")
        elif isinstance(frame.data, WebSocketError):
            self._refuse(str(frame.data))
        elif frame.type is not WSMsgType.PONG:
            self._disconnect()
        return 0, 0

    async def _write(self) -> None:
        with suppress(*_BROKEN):  # the reader finds out, after whatever the client last said
            while (frame := await self._frames.get()) and not self.socket.closed:
                await self.socket.send_bytes(frame)
                self.backlog -= len(frame)
                if self.peer.deliveries:
                    self._engine.wake()
