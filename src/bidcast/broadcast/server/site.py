"""The HTTP side: who may connect, how often, and the three things they can ask for."""

import asyncio
import logging
from collections.abc import Awaitable, Callable
from contextlib import suppress

from aiohttp import web
from aiohttp.http import HttpProcessingError

from bidcast.broadcast.credentials import Access
from bidcast.broadcast.protocol import messages as m
from bidcast.broadcast.protocol.bucket import Bucket
from bidcast.broadcast.server.engine import Engine
from bidcast.broadcast.server.link import Link
from bidcast.broadcast.server.metrics import CONTENT_TYPE, Metrics
from bidcast.broadcast.udp import is_loopback

log = logging.getLogger(__name__)

REQUEST_RATE = 20  # a second from one address, after a burst that lets every client join

_METRICS_PATH = "/metrics"
_STRANGERS = 256  # connections that have not yet made a good request
_STRANGER_SECONDS = 20.0
_SLICE = 1 << 18

# aiohttp would print a traceback for every line of noise that is sent to the port.
_http_log = logging.getLogger(f"{__name__}.http")
_http_log.addFilter(
    lambda record: not (record.exc_info and isinstance(record.exc_info[1], HttpProcessingError))
)


class Site:
    def __init__(self, engine: Engine, access: Access | None, max_clients: int) -> None:
        self._engine, self._access, self._max_clients = engine, access, max_clients
        self._metrics = Metrics(engine)
        self._links: set[Link] = set()
        self._buckets: dict[str | None, Bucket] = {}
        self._strangers: dict[web.RequestHandler, asyncio.TimerHandle] = {}
        self._server = web.Server(
            self._handle, access_log=None, logger=_http_log, keepalive_timeout=_STRANGER_SECONDS
        )
        self._routes: dict[str, Callable[[web.BaseRequest], Awaitable[web.StreamResponse]]] = {
            m.MANIFEST_PATH: self._manifest,
            m.CONTROL_PATH: self._control,
            _METRICS_PATH: self._scrape,
        }

    async def listen(self, address: str, port: int) -> asyncio.Server:
        """Bind the port. The caller starts serving."""
        return await asyncio.get_running_loop().create_server(
            self._accept,
            address,
            port,
            backlog=max(128, self._max_clients),
            ssl=self._access.tls if self._access else None,
            ssl_handshake_timeout=_STRANGER_SECONDS if self._access else None,
            start_serving=False,
        )

    async def close(self, refusal: m.Refused) -> None:
        await asyncio.gather(*(link.close(refusal) for link in list(self._links)))
        for stranger in list(self._strangers):
            self._dismiss(stranger)
        self._server.pre_shutdown()
        await self._server.shutdown(1.0)

    def _accept(self) -> web.RequestHandler:
        if len(self._strangers) >= _STRANGERS + self._max_clients:
            self._dismiss(next(iter(self._strangers)))
        connection = self._server()
        self._strangers[connection] = asyncio.get_running_loop().call_later(
            _STRANGER_SECONDS, self._dismiss, connection
        )
        return connection

    def _dismiss(self, stranger: web.RequestHandler) -> None:
        self._strangers.pop(stranger).cancel()
        if stranger.transport:
            stranger.transport.abort()

    async def _handle(self, request: web.BaseRequest) -> web.StreamResponse:
        if refusal := self._vet(request):
            self._engine.auctioneer.counts["refused"] += 1
            response = web.Response(status=refusal[0], text=refusal[1])
            response.force_close()
            return response
        if timer := self._strangers.pop(request.protocol, None):
            timer.cancel()
        return await self._routes[request.path](request)

    def _vet(self, request: web.BaseRequest) -> tuple[int, str] | None:
        """The status and reason with which to refuse a request, if any."""
        if not self._within_rate(request.remote):
            return 429, "too many requests"
        if self._access:
            token = _token(request)
            scraping = request.path == _METRICS_PATH
            if not (self._access.may_scrape(token) if scraping else self._access.client(token)):
                log.warning("refused a request from %s: its token is not valid", request.remote)
                return 401, "the token is not valid here"
        elif "Origin" in request.headers or not is_loopback(_host(request)):
            # A web page open on this machine can reach loopback too.
            return (
                403,
                "without credentials, only programs that ask for a loopback address are served",
            )
        if request.method != "GET" or request.path not in self._routes:
            return 404, f"this is a bidcast server that speaks protocol version {m.VERSION}"
        if self._engine.ended.done():
            return 503, "the server is shutting down"
        if request.path == m.CONTROL_PATH and len(self._links) >= self._max_clients:
            return 503, f"the server is full, with its limit of {self._max_clients} clients"
        return None

    def _within_rate(self, address: str | None) -> bool:
        now = asyncio.get_running_loop().time()
        if address not in self._buckets:
            self._buckets = {a: b for a, b in self._buckets.items() if not b.is_full(now)}
            self._buckets[address] = Bucket(REQUEST_RATE, 2 * self._max_clients + REQUEST_RATE)
        bucket = self._buckets[address]
        if allowed := bucket.ready_at <= now:
            bucket.spend(1, now)
        return allowed

    async def _manifest(self, request: web.BaseRequest) -> web.StreamResponse:
        encoded = self._engine.source.manifest.encoded
        response = web.StreamResponse(headers={"Content-Type": "application/vnd.msgpack"})
        response.content_length = len(encoded)
        self._engine.auctioneer.counts["control_bytes"] += len(encoded)
        with suppress(ConnectionError):
            await response.prepare(request)
            for start in range(0, len(encoded), _SLICE):  # not a whole copy for each client
                await response.write(encoded[start : start + _SLICE])
        return response

    async def _control(self, request: web.BaseRequest) -> web.StreamResponse:
        identity = self._access.client(_token(request)) if self._access else None
        link = Link(self._engine, request, identity)
        self._links.add(link)
        try:
            await link.run()
        finally:
            self._links.remove(link)
        return link.socket

    async def _scrape(self, request: web.BaseRequest) -> web.StreamResponse:
        return web.Response(body=self._metrics.render(), headers={"Content-Type": CONTENT_TYPE})


def _token(request: web.BaseRequest) -> str:
    return request.headers.get("Authorization", "").removeprefix("Bearer ")


def _host(request: web.BaseRequest) -> str:
    host = request.host
    return host[1:].partition("]")[0] if host.startswith("[") else host.partition(":")[0]
