"""The server's TCP port, which stays usable however many connections are left hanging on it."""

import asyncio
import logging
import os
import socket
import ssl
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

from bidcast.broadcast.errors import WarningLimiter, cause
from bidcast.broadcast.net.medium import IP, Medium, socket_family
from bidcast.broadcast.wire.datagrams import family_of
from bidcast.broadcast.wire.messages import MAX_CLIENTS
from bidcast.model.errors import InputError

log = logging.getLogger(__name__)

IDLE_SECONDS = 20.0  # for a connection to finish TLS and make a good request

_OWN_DESCRIPTORS = 40  # for the ledger, the served files and the event loop
_SPARE, _LEAST_SPARE = 256, 16  # connections beside those of the clients
_FEWEST_CLIENTS = 64  # by default, even if that leaves few to spare
_WINDOWS_SOCKETS = 512  # that its select() can watch
_RETRY_SECONDS = 0.1
_TCP_HEADER = 20


def most_clients() -> int:
    """The default of ``--max-clients``: as many as the protocol and this system allow."""
    try:
        import resource
    except ImportError:
        limit = _WINDOWS_SOCKETS
    else:
        _, limit = resource.getrlimit(resource.RLIMIT_NOFILE)
        if limit == resource.RLIM_INFINITY:
            return MAX_CLIENTS
    return min(MAX_CLIENTS, max(_FEWEST_CLIENTS, limit - _SPARE - _OWN_DESCRIPTORS))


def connection_capacity(max_clients: int) -> int:
    """How many connections the server may hold. This raises its limit of open files if need be."""
    try:
        import resource
    except ImportError:  # Windows
        return max_clients + _SPARE
    wanted = max_clients + _SPARE + _OWN_DESCRIPTORS
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    limit = wanted if hard == resource.RLIM_INFINITY else min(wanted, hard)
    if soft != resource.RLIM_INFINITY and soft < limit:
        try:
            resource.setrlimit(resource.RLIMIT_NOFILE, (limit, hard))
        except (OSError, ValueError):
            limit = soft
    if limit < max_clients + _LEAST_SPARE + _OWN_DESCRIPTORS:
        raise InputError(
            f"--max-clients {max_clients} does not fit in this process's limit of {limit:,} open "
            f"files; raise that to {wanted:,}, with 'ulimit -n' or systemd's LimitNOFILE"
        )
    return limit - _OWN_DESCRIPTORS


class _Connection(NamedTuple):
    socket: socket.socket
    address: str


class Listener:
    """Accepts at most ``capacity`` connections at a time.

    A connection is *idle* except between ``claim`` and ``release``, so also during its TLS
    handshake, where asyncio's own server cannot reach it. To make room, the address that has the
    most idle connections loses its oldest.
    """

    def __init__(self, port: int, capacity: int, mtu: int | None) -> None:
        self._loop = asyncio.get_running_loop()
        self.port, self._capacity, self._mtu = port, capacity, mtu
        self._idle: dict[asyncio.Protocol, tuple[_Connection, asyncio.TimerHandle]] = {}
        self._claimed: dict[asyncio.Protocol, _Connection] = {}
        self._tasks: set[asyncio.Task[None]] = set()
        self._warnings = WarningLimiter(log)
        self._sockets: dict[tuple[Any, ...], socket.socket] = {}  # by their addresses, at port 0
        self._accepting: dict[socket.socket, asyncio.Task[None]] = {}
        self._service: tuple[Callable[[], asyncio.Protocol], ssl.SSLContext | None] | None = None
        self._closed = False

    def listen_on(self, medium: Medium) -> None:
        """Listen on each of these addresses and on no other. Connections that are open stay.

        It raises ``OSError`` if the first cannot be had. Where the port was 0, it is then chosen.
        """
        wanted = {medium.endpoint(address, 0): address for address in medium.addresses}
        for gone in self._sockets.keys() - wanted.keys():
            self._stop_listening(self._sockets.pop(gone))
        for key, address in wanted.items():
            if key not in self._sockets and not self._closed:
                try:
                    self._sockets[key] = self._bind(medium, address)
                except OSError:  # another server may have been given one of the others
                    if address == medium.addresses[0]:
                        raise
        self._accept_on_all()

    def start(self, factory: Callable[[], asyncio.Protocol], tls: ssl.SSLContext | None) -> None:
        """Begin to accept connections, each for a new protocol from ``factory``."""
        self._service = factory, tls
        self._accept_on_all()

    def claim(self, protocol: asyncio.Protocol) -> None:
        """This connection has made a good request."""
        if entry := self._idle.pop(protocol, None):
            self._claimed[protocol], timer = entry
            timer.cancel()

    def release(self, protocol: asyncio.Protocol) -> None:
        """Its request has been answered."""
        if connection := self._claimed.pop(protocol, None):
            self._watch(protocol, connection)

    async def close(self) -> None:
        """Stop accepting, and drop the idle connections."""
        for protocol in list(self._idle):
            self._drop(protocol)
        self._closed = True
        while self._sockets:
            self._stop_listening(self._sockets.popitem()[1])
        for task in self._tasks:
            task.cancel()
        await asyncio.gather(*self._tasks, return_exceptions=True)

    def _bind(self, medium: Medium, address: IP) -> socket.socket:
        own = socket.socket(socket_family(address), socket.SOCK_STREAM, socket.IPPROTO_TCP)
        try:
            own.setblocking(False)
            if os.name == "posix":  # on Windows it would let another process take the port
                own.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            if self._mtu:  # a path that drops long packets drops TCP's too
                segment = self._mtu - family_of(str(address)).header - _TCP_HEADER
                with suppress(OSError, AttributeError):
                    own.setsockopt(socket.IPPROTO_TCP, socket.TCP_MAXSEG, segment)
            own.bind(medium.endpoint(address, self.port))
            own.listen(max(socket.SOMAXCONN, self._capacity))
        except OSError:
            own.close()
            raise
        self.port = own.getsockname()[1]
        return own

    def _accept_on_all(self) -> None:
        for own in self._sockets.values():
            if self._service and own not in self._accepting:
                factory, tls = self._service
                self._accepting[own] = self._loop.create_task(self._accept(own, factory, tls))
                self._keep(self._accepting[own])

    def _stop_listening(self, own: socket.socket) -> None:
        if task := self._accepting.pop(own, None):
            task.add_done_callback(lambda _: own.close())  # once the loop no longer watches it
            task.cancel()
        else:
            own.close()

    async def _accept(
        self,
        own: socket.socket,
        factory: Callable[[], asyncio.Protocol],
        tls: ssl.SSLContext | None,
    ) -> None:
        while True:
            try:
                accepted, (address, *_) = await self._loop.sock_accept(own)
            except ConnectionError:  # it gave up while it was in the queue
                continue
            except OSError as error:
                self._warnings.warn(f"cannot accept a client: {cause(error)}", self._loop.time())
                self._drop_one()
                await asyncio.sleep(_RETRY_SECONDS)
                continue
            protocol = factory()
            self._watch(protocol, _Connection(accepted, address))
            self._keep(self._loop.create_task(self._set_up(protocol, accepted, tls)))
            if len(self._idle) + len(self._claimed) > self._capacity:
                self._drop_one()
            await asyncio.sleep(0)  # so that dropped sockets close, and others get their turn

    async def _set_up(
        self, protocol: asyncio.Protocol, accepted: socket.socket, tls: ssl.SSLContext | None
    ) -> None:
        try:
            await self._loop.connect_accepted_socket(lambda: protocol, accepted, ssl=tls)
        except OSError:  # a failed handshake is the stranger's concern
            self._drop(protocol)

    def _watch(self, protocol: asyncio.Protocol, connection: _Connection) -> None:
        self._idle[protocol] = connection, self._loop.call_later(IDLE_SECONDS, self._drop, protocol)

    def _drop_one(self) -> None:
        idle = {protocol: connection for protocol, (connection, _) in self._idle.items()}
        if closed := [protocol for protocol in idle if idle[protocol].socket.fileno() < 0]:
            for protocol in closed:
                self._drop(protocol)
        elif idle:
            ((worst, _),) = Counter(each.address for each in idle.values()).most_common(1)
            self._drop(next(protocol for protocol in idle if idle[protocol].address == worst))

    def _drop(self, protocol: asyncio.Protocol) -> None:
        if entry := self._idle.pop(protocol, None):
            connection, timer = entry
            timer.cancel()
            with suppress(OSError):  # whatever reads the socket then closes it
                connection.socket.shutdown(socket.SHUT_RDWR)

    def _keep(self, task: asyncio.Task[None]) -> None:
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)
