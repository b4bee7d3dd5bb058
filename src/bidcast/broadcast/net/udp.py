"""The UDP sockets: a broadcast that stays on loopback, or IP multicast on a named interface.

On Linux one call carries many datagrams each way, which saves most of the processor time.
"""

import errno
import socket
import struct
import sys
from contextlib import suppress
from typing import Any

from bidcast.broadcast.net.medium import (
    LOOPBACK,
    Medium,
    find_medium,
    multicast_group,
    needs_zone,
    socket_family,
)
from bidcast.broadcast.net.receive_process import (
    LINUX,
    SO_TIMESTAMP,
    UDP_GRO,
    ReceiveProcess,
    Run,
    SocketReader,
)
from bidcast.broadcast.wire.datagrams import IPV4, MTU, Datagrams, family_of
from bidcast.model.errors import InputError, quote

# Linux's options, each with its level, by the version of IP.
_PATH_MTU = {4: (socket.IPPROTO_IP, 14), 6: (socket.IPPROTO_IPV6, 24)}
_MTU_DISCOVER = {4: (socket.IPPROTO_IP, 10), 6: (socket.IPPROTO_IPV6, 23)}
_MULTICAST_ALL = {4: (socket.IPPROTO_IP, 49), 6: (socket.IPPROTO_IPV6, 29)}
_SO_MEMINFO, _UDP_SEGMENT = 55, 103
_MEMINFO = struct.Struct("9I")
_TCP_HEADER = 20 + 12  # with its timestamps


def path_mtu(connection: Any) -> int:
    """What a TCP connection has learnt of both ends' interfaces and the routers between."""
    mtu = MTU
    with suppress(OSError, AttributeError):
        family = family_of(connection.getsockname()[0])
        segment = connection.getsockopt(socket.IPPROTO_TCP, socket.TCP_MAXSEG)
        mtu = min(mtu, segment + _TCP_HEADER + family.header)
        if LINUX:
            mtu = min(mtu, connection.getsockopt(*_PATH_MTU[4 if family is IPV4 else 6]))
    return mtu


class UdpSender:
    """The server's socket, which sends to the group of ``medium``. That may be set anew.

    Clients listen on its own port. That is ``port`` if it is free, so that a firewall needs one
    number for TCP and UDP.
    """

    def __init__(self, medium: Medium, port: int, ttl: int = 1) -> None:
        self.medium, self._ttl = medium, ttl
        self._open(port)
        self.destination = str(medium.group), self.socket.getsockname()[1]

    def close(self) -> None:
        self.socket.close()

    def _open(self, port: int) -> None:
        medium, version = self.medium, self.medium.group.version
        source = (medium if medium.group.is_multicast else LOOPBACK).addresses[0]
        sender = socket.socket(socket_family(source), socket.SOCK_DGRAM)
        try:
            sender.setblocking(False)
            # The interface is named, since the routing table would pick the default route's.
            if not medium.group.is_multicast:
                sender.setsockopt(socket.SOL_SOCKET, socket.SO_BROADCAST, 1)
            elif version == 4:
                sender.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_IF, source.packed)
                sender.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_TTL, self._ttl)
            else:
                sender.setsockopt(
                    socket.IPPROTO_IPV6, socket.IPV6_MULTICAST_IF, medium.interface_index
                )
                sender.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_MULTICAST_HOPS, self._ttl)
            try:
                sender.bind(medium.endpoint(source, port))
            except OSError:
                sender.bind(medium.endpoint(source, 0))
        except OSError:
            sender.close()
            raise
        self.socket, self._opened_for, self._batching = sender, medium, LINUX
        if LINUX:  # a router cannot report to a group, so let it fragment
            sender.setsockopt(*_MTU_DISCOVER[version], 0)
            try:
                sender.getsockopt(socket.IPPROTO_UDP, _UDP_SEGMENT)
            except OSError:
                self._batching = False

    def send(self, runs: list[Datagrams], batch: int) -> list[Datagrams]:
        """Send up to ``batch`` in each call, and return those that the socket has no room for."""
        if self.medium != self._opened_for:
            old = self.socket
            self._open(self.destination[1])
            old.close()
        for number, (data, size) in enumerate(runs):
            unsent = memoryview(data)
            try:
                while unsent:
                    unsent = unsent[self._send(unsent[: batch * size], size) :]
            except BlockingIOError:
                return [Datagrams(unsent, size), *runs[number + 1 :]]
        return []

    def _send(self, data: memoryview, size: int) -> int:
        """Send some of these datagrams, and say how many bytes that was."""
        if self._batching and len(data) > size:
            segment = socket.IPPROTO_UDP, _UDP_SEGMENT, struct.pack("H", size)
            try:
                return self.socket.sendmsg([data], [segment], 0, self.destination)
            except OSError as error:
                if error.errno not in (errno.EINVAL, errno.EIO, errno.EMSGSIZE):
                    raise
            sent = self.socket.sendto(data[:size], self.destination)
            self._batching = False  # the interface works but cannot batch, or its MTU is too small
            return sent
        return self.socket.sendto(data[:size], self.destination)


def granted_buffer(asked: int) -> int:
    """How much of a receive buffer the system allows."""
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as probe:
        with suppress(OSError):  # where Linux would cap it, BSD refuses
            probe.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, asked)
        granted = probe.getsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF)
    return granted // 2 if LINUX else granted  # Linux doubles it for its own bookkeeping


class UdpReceiver:
    """A client's socket, which hears ``group`` on an interface, given by its name or an address.

    Constructing it raises ``OSError`` if that cannot be done.
    """

    def __init__(self, group: str, port: int, interface: str, buffer: int) -> None:
        self._medium = medium = _medium_to_hear(group, interface)
        self._receive_process: ReceiveProcess | None = None
        self._gone: ReceiveProcess | None = None
        self.socket = receiver = socket.socket(socket_family(medium.group), socket.SOCK_DGRAM)
        self._reader = SocketReader(receiver)
        try:
            receiver.setblocking(False)
            receiver.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            receiver.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, granted_buffer(buffer))
            if sys.platform == "win32":  # it binds only to addresses of its own
                receiver.bind(medium.endpoint(medium.addresses[0], port))
            else:  # a zone would tie the socket to an interface that may be made again
                receiver.bind(("" if needs_zone(medium.group) else group, port))
            if medium.group.is_multicast:
                self._join(medium)
        except OSError:
            receiver.close()
            raise
        if LINUX:
            for level, option, value in (
                (*_MULTICAST_ALL[medium.group.version], 0),  # or it hears what others have joined
                (socket.SOL_SOCKET, SO_TIMESTAMP, 1),
                (socket.IPPROTO_UDP, UDP_GRO, 1),
            ):
                with suppress(OSError):
                    receiver.setsockopt(level, option, value)

    def rejoin(self) -> None:
        """Join the group again if the interface was made again, which ends every membership."""
        medium = self._medium
        with suppress(OSError, InputError):  # it is not back yet
            if (
                medium.interface
                and socket.if_nametoindex(medium.interface) != medium.interface_index
            ):
                self._join(find_medium(medium.interface, medium.group))

    def _join(self, medium: Medium) -> None:
        if medium.group.version == 4:
            membership = medium.group.packed + medium.addresses[0].packed
            self.socket.setsockopt(socket.IPPROTO_IP, socket.IP_ADD_MEMBERSHIP, membership)
        else:
            membership = medium.group.packed + struct.pack("I", medium.interface_index)
            self.socket.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_JOIN_GROUP, membership)
        self._medium = medium

    @property
    def overflows(self) -> int:
        """How often the buffer was full, where the system tells."""
        return self._memory()[-1]

    @property
    def fill(self) -> float:
        """The share of the buffer that is in use, where the system tells."""
        used, size, *_ = self._memory()
        return used / max(size, 1)

    def _memory(self) -> tuple[int, ...]:
        if LINUX:
            with suppress(OSError, struct.error):
                counts = self.socket.getsockopt(socket.SOL_SOCKET, _SO_MEMINFO, _MEMINFO.size)
                return _MEMINFO.unpack(counts)
        return 0, 0, 0

    def widen(self) -> None:
        """Make up for a small buffer, where that can be done."""
        if LINUX and sys.executable and not getattr(sys, "frozen", False):
            with suppress(OSError):
                self._receive_process = ReceiveProcess(self.socket)

    def fileno(self) -> int:
        """What to wait on. It may change with each ``drain``."""
        return (self._receive_process or self.socket).fileno()

    def drain(self) -> list[Run]:
        """The datagrams that wait. They must be used before the next call."""
        if self._receive_process:
            if (runs := self._receive_process.drain()) is not None:
                return runs
            self._gone, self._receive_process = (
                self._receive_process,
                None,
            )  # closed later, as it may be watched
        return self._reader.drain()

    def close(self) -> None:
        if receive_process := self._receive_process or self._gone:
            receive_process.close()
        self.socket.close()


def _medium_to_hear(group: str, interface: str) -> Medium:
    if group == str(LOOPBACK.group):
        return LOOPBACK
    if not (address := multicast_group(group)):
        raise OSError(f"{quote(group)} is not a multicast group")
    try:  # by its name, as the interface may have been given by an address of the other family
        return find_medium(find_medium(interface).interface or interface, address)
    except InputError as error:
        raise OSError(str(error)) from None
