"""The server's HTTP side: who may connect, how often, and what they can ask for."""

import asyncio
import logging
from collections.abc import Awaitable, Callable
from contextlib import suppress
from functools import partial

from aiohttp import web
from aiohttp.http import HttpProcessingError

from bidcast.broadcast.errors import WarningLimiter
from bidcast.broadcast.fs.source import Snapshot
from bidcast.broadcast.net.addresses import is_loopback
from bidcast.broadcast.net.credentials import ServerCredentials, read_server_credentials
from bidcast.broadcast.net.listener import IDLE_SECONDS, Listener
from bidcast.broadcast.net.token_bucket import TokenBucket
from bidcast.broadcast.server.connection import ServerConnection
from bidcast.broadcast.server.engine import Engine
from bidcast.broadcast.server.settings import Settings
from bidcast.broadcast.server.status import METRICS_TYPE, Metrics, server_status
from bidcast.broadcast.session.snapshot_switch import Waiter
from bidcast.broadcast.wire import messages as m
from bidcast.broadcast.wire.adapter import Adapter
from bidcast.broadcast.wire.protocols import MANIFEST_PATH, PROTOCOLS, SPOKEN, manifest_by_http
from bidcast.broadcast.wire.status import ServerStatus
from bidcast.model.errors import InputError
from bidcast.model.json_layout import json_text

log = logging.getLogger(__name__)

REQUEST_RATE = 20  # a second from one address, after a burst that lets every client join

_METRICS_PATH, _STATUS_PATH = "/metrics", "/status"
_CONTROL_PATHS = {protocol.control_path(): protocol for protocol in PROTOCOLS}
_SLICE = 1 << 18
_REASSURE_SECONDS = 1.0

# aiohttp would print a traceback for every line of noise that is sent to the port, and for every
# client that hangs up before it is answered.
_STRANGERS_FAULTS = HttpProcessingError, ConnectionError
_http_log = logging.getLogger(f"{__name__}.http")
_http_log.addFilter(
    lambda record: not (record.exc_info and isinstance(record.exc_info[1], _STRANGERS_FAULTS))
)


class HttpServer:
    """Checks each request's token and rate, and routes it. Constructing it starts the listener."""

    def __init__(
        self,
        settings: Settings,
        engine: Engine,
        listener: Listener,
        access: ServerCredentials | None,
    ) -> None:
        self._settings, self._engine, self._protocol = settings, engine, engine.protocol
        self._listener, self._access, self._max_clients = listener, access, settings.max_clients
        self._now = asyncio.get_running_loop().time
        self._metrics = Metrics(engine.protocol)
        self._connections: set[ServerConnection] = set()
        self._buckets: dict[str | None, TokenBucket] = {}
        self._warnings = WarningLimiter(log)
        self._server = web.Server(
            self._handle, access_log=None, logger=_http_log, keepalive_timeout=IDLE_SECONDS
        )
        self._routes: dict[str, Callable[[web.BaseRequest], Awaitable[web.StreamResponse]]] = {
            **{path: partial(self._control, kind) for path, kind in _CONTROL_PATHS.items()},
            MANIFEST_PATH: self._manifest,
            _METRICS_PATH: self._scrape,
            _STATUS_PATH: self._status,
        }
        if access:
            self._forget_revoked(access)
        listener.start(self._server, access.tls if access else None)

    def reload(self) -> None:
        """Read the tokens and the folder again, and cut off whoever has lost their token."""
        if (folder := self._settings.credentials) and self._access:
            try:
                self._replace_tokens(self._access, read_server_credentials(folder))
                self._engine.problems.clear("tokens")
            except InputError as error:
                self._engine.problems.note("tokens", f"keeping the old tokens: {error}")
        self._protocol.snapshots.refresh()
        self._engine.wake()

    def status(self) -> ServerStatus:
        return server_status(self._protocol, self._engine.problems.listed())

    def absent(self) -> list[str]:
        """The ids that have a token, and never came."""
        came = {id.partition("/")[0] for id in self._protocol.membership.members}
        return sorted(set(self._access.clients.values()) - came) if self._access else []

    async def close(self, refusal: m.Refused) -> None:
        """Tell every client why the server is going, and close their connections."""
        await self._listener.close()
        for connection in self._connections:
            self._protocol.reception.dismiss(connection.peer, refusal, self._now())
            connection.close()
        self._server.pre_shutdown()
        await self._server.shutdown(2.0)

    def _replace_tokens(self, old: ServerCredentials, new: ServerCredentials) -> None:
        self._access = new
        log.info("read the tokens again; there are %d", len(new.clients))
        for connection in self._connections:
            peer, token = connection.peer, _token(connection.request)
            if not (new.allows(token, peer.id) if peer.member else new.client(token)):
                refusal = m.Refused("the token has been revoked")
                self._protocol.reception.dismiss(peer, refusal, self._now())
        if old.clients.items() - new.clients.items() or old.shared - new.shared:
            self._protocol.broadcaster.renew_key()
        self._forget_revoked(new)

    def _forget_revoked(self, access: ServerCredentials) -> None:
        owners = set(access.clients.values())
        self._protocol.fleet.forget_revoked(
            lambda id: id in owners or ("/" in id and id.partition("/")[0] in access.shared),
            keep_members=bool(self._settings.exit_after),  # which must still count them
        )

    async def _handle(self, request: web.BaseRequest) -> web.StreamResponse:
        if refusal := self._vet(request):
            status, reason = refusal
            return self._refusal(status, reason)
        self._listener.claim(request.protocol)
        try:
            return await self._routes[request.path](request)
        finally:
            self._listener.release(request.protocol)

    def _refusal(self, status: int, reason: str) -> web.Response:
        self._protocol.counts["refused"] += 1
        response = web.Response(status=status, text=reason)
        response.force_close()
        return response

    def _vet(self, request: web.BaseRequest) -> tuple[int, str] | None:
        """The status and reason with which to refuse a request, if any."""
        if not self._within_rate(request.remote):
            return 429, "too many requests"
        if self._access:
            token = _token(request)
            scraping = request.path in (_METRICS_PATH, _STATUS_PATH)
            if not (self._access.may_scrape(token) if scraping else self._access.client(token)):
                message = f"refused a request from {request.remote}: its token is not valid"
                self._warnings.warn(message, self._now())
                return 401, "the token is not valid here"
        elif "Origin" in request.headers or not is_loopback(_host(request)):
            # A web page open on this machine can reach loopback too.
            return (
                403,
                "without credentials, only programs that ask for a loopback address are served",
            )
        if request.method != "GET" or request.path not in self._routes:
            return 404, f"this is a bidcast server that speaks {SPOKEN}"
        if self._engine.ended.done():
            return 503, "the server is shutting down"
        if request.path in _CONTROL_PATHS and len(self._connections) >= self._max_clients:
            return 503, f"the server is full, with its limit of {self._max_clients} clients"
        return None

    def _within_rate(self, address: str | None) -> bool:
        now = self._now()
        if address not in self._buckets:
            self._buckets = {a: b for a, b in self._buckets.items() if not b.is_full(now)}
            self._buckets[address] = TokenBucket(REQUEST_RATE, 2 * self._max_clients + REQUEST_RATE)
        bucket = self._buckets[address]
        if allowed := bucket.ready_at <= now:
            bucket.spend(1, now)
        return allowed

    async def _manifest(self, request: web.BaseRequest) -> web.StreamResponse:
        """The manifest for a client that asks for it before it connects."""
        protocol = self._protocol
        ask = partial(protocol.request_snapshot, request.remote or "")
        if not (snapshot := await self._await_snapshot(request, ask)):
            return self._refusal(503, "the server is shutting down")
        if self._access and not self._access.client(_token(request)):  # revoked while it waited
            return self._refusal(401, "the token is not valid here")
        encoded = manifest_by_http(snapshot.manifest, protocol.config.features, snapshot.encoding)
        response = web.StreamResponse(headers={"Content-Type": "application/vnd.msgpack"})
        response.content_length = len(encoded)
        protocol.counts["control_bytes"] += len(encoded)
        with suppress(ConnectionError):
            await response.prepare(request)
            for start in range(0, len(encoded), _SLICE):  # not a whole copy for each client
                await response.write(encoded[start : start + _SLICE])
        return response

    async def _await_snapshot(
        self, request: web.BaseRequest, ask: Callable[[Waiter, float], None]
    ) -> Snapshot | None:
        """Wait for a snapshot to be on sale, unless the server or the connection ends first."""
        ready: asyncio.Future[Snapshot] = asyncio.get_running_loop().create_future()
        ask(lambda snapshot, now: ready.set_result(snapshot), self._now())
        self._engine.wake()
        while not await self._engine.wait_for(ready, _REASSURE_SECONDS) and request.transport:
            # Or the client would take a long scan for a dead server, and give up.
            request.transport.write(b"HTTP/1.1 100 Continue\r\n\r\n")
        return ready.result() if ready.done() else None

    async def _control(self, kind: type[Adapter], request: web.BaseRequest) -> web.StreamResponse:
        def allows(id: str) -> bool:
            return not self._access or self._access.allows(_token(request), id)

        connection = ServerConnection(self._engine, request, kind(), allows)
        self._connections.add(connection)
        try:
            await connection.run()
        finally:
            self._connections.remove(connection)
        return connection.socket

    async def _status(self, request: web.BaseRequest) -> web.StreamResponse:
        if "fresh" in request.query:  # so that the release is that of the folder as it is now
            await self._await_snapshot(
                request, partial(self._protocol.snapshots.request, fresh=True)
            )
        text = json_text(self.status())
        return web.Response(text=text, content_type="application/json")

    async def _scrape(self, request: web.BaseRequest) -> web.StreamResponse:
        return web.Response(body=self._metrics.render(), headers={"Content-Type": METRICS_TYPE})


def _token(request: web.BaseRequest) -> str:
    return request.headers.get("Authorization", "").removeprefix("Bearer ")


def _host(request: web.BaseRequest) -> str:
    host = request.host
    return host[1:].partition("]")[0] if host.startswith("[") else host.partition(":")[0]
