"""The client's HTTP side: finding the server, and telling passing failures from lasting ones."""

from collections.abc import AsyncIterator, Iterator
from contextlib import asynccontextmanager, contextmanager
from typing import NamedTuple
from urllib.parse import urlsplit

import aiohttp

from bidcast.broadcast.credentials import Pass
from bidcast.broadcast.errors import ProtocolError, TransferError, cause
from bidcast.broadcast.protocol import messages as m
from bidcast.broadcast.protocol.manifest import MAX_CHUNK_SIZE, MAX_MANIFEST_SIZE, Manifest
from bidcast.broadcast.udp import is_loopback
from bidcast.model.errors import InputError, quote


class Interrupted(Exception):
    """The connection failed in a way that trying again may mend."""


class Busy(Interrupted):
    """The server answered, and said to come back later."""


class Address(NamedTuple):
    host: str
    port: int

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"


def parse_address(text: str, *, secure: bool) -> Address:
    try:
        parts = urlsplit(f"//{text}")
        if not (parts.hostname and parts.port) or parts.netloc != text or "@" in text:
            raise ValueError
        parts.hostname.encode("idna")
    except ValueError:
        raise InputError(f"the server's address must be HOST:PORT, not {quote(text)}") from None
    if not (secure or is_loopback(parts.hostname)):
        raise InputError(
            f"{quote(parts.hostname)} is not a loopback address, so the server needs "
            "--credentials: the file that 'bidcast credentials' made for this client"
        )
    return Address(parts.hostname, parts.port)


class Channel:
    """``silence`` is how many seconds the server may say nothing before it counts as lost."""

    def __init__(self, address: Address, credentials: Pass | None, silence: float) -> None:
        self.address = address
        self._secure = credentials is not None
        self._url = f"{'https' if credentials else 'http'}://{address}"
        self._silence = silence
        self.http = aiohttp.ClientSession(
            connector=aiohttp.TCPConnector(ssl=credentials.tls() if credentials else True),
            headers={"Authorization": f"Bearer {credentials.token}"} if credentials else None,
            timeout=aiohttp.ClientTimeout(sock_connect=silence, sock_read=silence),
            auto_decompress=False,
        )

    async def manifest(self) -> Manifest:
        with self._translating():
            async with self.http.get(self._url + m.MANIFEST_PATH, allow_redirects=False) as reply:
                if reply.status != 200:
                    raise self._refusal(reply.status)
                data = bytearray()
                async for piece in reply.content.iter_any():
                    data += piece
                    if len(data) > MAX_MANIFEST_SIZE:
                        raise ProtocolError("the manifest is too large")
        return Manifest.parse(bytes(data))

    @asynccontextmanager
    async def control(self) -> AsyncIterator[aiohttp.ClientWebSocketResponse]:
        with self._translating():
            socket = await self.http.ws_connect(
                self._url + m.CONTROL_PATH,
                heartbeat=self._silence * 2 / 3,  # aiohttp waits half as long again for the pong
                timeout=aiohttp.ClientWSTimeout(ws_close=1.0),
                max_msg_size=MAX_CHUNK_SIZE + (1 << 20),
            )
        async with socket:
            yield socket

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
            raise TransferError(
                f"{self.address} does not speak TLS; was it started with --credentials?"
            ) from None
        except aiohttp.ClientResponseError:
            raise TransferError(f"{self.address} is not a bidcast server") from None
        except aiohttp.ClientConnectorError as error:
            refused = isinstance(error.os_error, ConnectionRefusedError)
            raise Interrupted("connection refused" if refused else cause(error.os_error)) from None
        except TimeoutError:
            raise Interrupted("it does not answer") from None
        except (aiohttp.ClientError, OSError):
            hint = "" if self._secure else " (does it need --credentials?)"
            raise Interrupted(f"it closed the connection{hint}") from None

    def _refusal(self, status: int) -> Exception:
        if status == 429:
            return Busy("it gets too many requests from this address")
        if status == 503:
            return Busy("it is full, or shutting down")
        if status == 401:
            return TransferError(f"{self.address} refused the token in the credentials")
        return TransferError(
            f"{self.address} is not a bidcast server of protocol version {m.VERSION} "
            f"(HTTP status {status})"
        )
