"""The client's HTTP side: finding the server, and telling passing failures from lasting ones."""

import asyncio
import os
import socket
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import aiohttp

from bidcast.broadcast.errors import Interrupted, ProtocolError, SentAway, TransferError, cause
from bidcast.broadcast.net import liveness, udp
from bidcast.broadcast.net.addresses import Address
from bidcast.broadcast.net.credentials import CredentialsFile
from bidcast.broadcast.wire import messages as m
from bidcast.broadcast.wire.adapter import Adapter
from bidcast.broadcast.wire.manifest import MAX_MANIFEST_SIZE
from bidcast.broadcast.wire.protocols import MANIFEST_PATH, PROTOCOLS

_BROKEN = OSError, aiohttp.ClientError  # what a connection that is going away raises
_REJOIN_SECONDS = 0.2  # sooner than a client that hears nothing gives the broadcast up


class ControlSocket:
    """An open WebSocket to the server, and the adapter for the protocol that it speaks."""

    def __init__(self, control: aiohttp.ClientWebSocketResponse, adapter: Adapter) -> None:
        self._socket, self.adapter = control, adapter

    async def receive(self) -> bytes:
        """The next frame, or ``Interrupted``."""
        with suppress(*_BROKEN):  # receiving also writes, to answer pings
            frame = await self._socket.receive()
            if frame.type is aiohttp.WSMsgType.BINARY:
                return bytes(frame.data)
            if frame.type is aiohttp.WSMsgType.TEXT:
                raise ProtocolError("frames must be binary")
            if frame.type is aiohttp.WSMsgType.CLOSE:
                raise Interrupted("the connection was closed")
        silent = isinstance(self._socket.exception(), TimeoutError)
        raise Interrupted("it stopped answering" if silent else "the connection broke")

    async def send(self, frame: bytes) -> None:
        with suppress(*_BROKEN):  # the reader finds out why
            await self._socket.send_bytes(frame)

    async def close(self) -> None:
        with suppress(*_BROKEN):
            await self._socket.close()

    def listen(self, welcome: m.Welcome, interface: str | None, buffer: int) -> udp.UdpReceiver:
        """A socket for the broadcast, by default on the interface that reaches the server."""
        own_address = self._socket.get_extra_info("sockname", ("", 0))
        host = own_address[0]
        scope = own_address[3] if len(own_address) == 4 else 0  # only IPv6 has one
        zone = f"%{scope}" if scope and "%" not in host else ""
        receiver = udp.UdpReceiver(welcome.group, welcome.port, interface or host + zone, buffer)

        def stay_joined() -> None:
            if receiver.socket.fileno() >= 0:
                receiver.rejoin()
                asyncio.get_running_loop().call_later(_REJOIN_SECONDS, stay_joined)

        stay_joined()
        return receiver


class HttpClient:
    """Connects to one server, and raises ``Interrupted`` for the failures that may pass.

    ``silence`` is how many seconds the server's machine may say nothing before it counts as lost.
    """

    def __init__(
        self, address: Address, credentials: CredentialsFile | None, silence: float
    ) -> None:
        self.address = address
        self._met = False  # once it has, a garbled answer is a server on its way down
        self._credentials = credentials
        self._url = f"{'https' if credentials else 'http'}://{address}"
        self._silence = silence
        busy = liveness.BUSY_FACTOR * silence
        self.http = aiohttp.ClientSession(
            connector=aiohttp.TCPConnector(socket_factory=self._new_socket),
            timeout=aiohttp.ClientTimeout(sock_connect=busy, sock_read=busy),
            auto_decompress=False,
        )

    def reread_credentials(self) -> bool:
        """Take new credentials for the next connection, and say whether there were any."""
        return bool(self._credentials and self._credentials.reread())

    async def manifest(self) -> bytes:
        """The manifest of a server that does not send it over the control connection."""
        with self._translating():
            url = self._url + MANIFEST_PATH
            async with self.http.get(url, allow_redirects=False, **self._access()) as reply:
                if reply.status != 200:
                    raise self._refusal(reply.status)
                data = bytearray()
                async for piece in reply.content.iter_any():
                    data += piece
                    if len(data) > MAX_MANIFEST_SIZE:
                        raise ProtocolError("the manifest is too large")
        return bytes(data)

    async def connect(self) -> ControlSocket:
        """A connection in the newest protocol that the server speaks."""
        self.reread_credentials()
        for protocol in PROTOCOLS:
            with self._translating():
                try:
                    control = await self.http.ws_connect(
                        self._url + protocol.control_path(),
                        heartbeat=liveness.heartbeat(self._silence),
                        timeout=aiohttp.ClientWSTimeout(ws_close=1.0),
                        max_msg_size=m.MAX_PAYLOAD + (1 << 20),
                        **self._access(),
                    )
                except aiohttp.WSServerHandshakeError as error:
                    if error.status != 404:
                        raise
                else:
                    self._met = True
                    return ControlSocket(control, protocol())
        raise self._refusal(404)

    def _access(self) -> dict[str, Any]:
        """The options of a request that show the token, and check the server's certificate."""
        if not (file := self._credentials):
            return {}
        return {"ssl": file.tls, "headers": {"Authorization": f"Bearer {file.current.token}"}}

    def _new_socket(self, address: aiohttp.AddrInfoType) -> socket.socket:
        family, kind, protocol, _, _ = address
        tcp = socket.socket(family, kind, protocol)
        liveness.watch_machine(tcp, self._silence)
        return tcp

    @contextmanager
    def _translating(self) -> Iterator[None]:
        try:
            yield
        except aiohttp.WSServerHandshakeError as error:
            raise self._refusal(error.status) from None
        except aiohttp.ClientConnectorCertificateError as error:
            why = getattr(error.certificate_error, "verify_message", "")
            raise TransferError(
                f"{self.address} does not show the certificate in the credentials ({why})"
            ) from None
        except aiohttp.ClientSSLError:
            if self._met:
                raise Interrupted("it broke off the handshake") from None
            raise TransferError(
                f"{self.address} does not speak TLS; was it started with --credentials?"
            ) from None
        except aiohttp.ClientResponseError:
            if self._met:
                raise Interrupted("its answer was cut short") from None
            raise TransferError(f"{self.address} is not a bidcast server") from None
        except aiohttp.ClientConnectorError as error:
            raise Interrupted(_why_unreachable(error.os_error)) from None
        except TimeoutError:
            raise Interrupted("it does not answer") from None
        except _BROKEN:
            hint = "" if self._credentials or self._met else " (does it need --credentials?)"
            raise Interrupted(f"it closed the connection{hint}") from None

    def _refusal(self, status: int) -> Exception:
        if status == 429:
            return SentAway("it gets too many requests from this address")
        if status == 503:
            return SentAway("it is full, or shutting down")
        if status == 401:
            return TransferError(f"{self.address} refused the token in the credentials")
        return TransferError(
            f"{self.address} is not a bidcast server of protocols 1 to {Adapter.number} "
            f"(HTTP status {status})"
        )


def _why_unreachable(error: OSError) -> str:
    if isinstance(error, TimeoutError):
        return "it does not answer"
    # asyncio puts the address in place of the system's own words. A resolver's errors are negative.
    return os.strerror(error.errno).lower() if error.errno and error.errno > 0 else cause(error)
