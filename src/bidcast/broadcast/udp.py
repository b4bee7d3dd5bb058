"""The UDP sockets: a broadcast that stays on loopback, or IP multicast on a named interface."""

import fcntl
import socket
import struct
import sys
from contextlib import suppress
from ipaddress import IPv4Address, ip_address

from bidcast.model.errors import InputError, quote

LOOPBACK = "127.0.0.1"
LOOPBACK_GROUP = "127.255.255.255"
DEFAULT_GROUP = "239.255.66.67"  # administratively scoped (RFC 2365)
RECEIVE_BUFFER = 4 << 20

_SIOCGIFADDR = 0x8915
_IP_MULTICAST_ALL = 49


def is_loopback(host: str) -> bool:
    try:
        return ip_address(host).is_loopback
    except ValueError:
        return host.lower() == "localhost"


def is_multicast(group: str) -> bool:
    try:
        return IPv4Address(group).is_multicast
    except ValueError:
        return False


def interface_address(interface: str) -> str:
    """The IPv4 address of an interface, given by that address or, on Linux, by name."""
    with suppress(OSError, ValueError), socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as probe:
        try:
            address = IPv4Address(interface)
        except ValueError:
            socket.if_nametoindex(interface)
            reply = fcntl.ioctl(probe, _SIOCGIFADDR, struct.pack("256s", interface.encode()))
            address = IPv4Address(reply[20:24])
        if not (address.is_unspecified or address.is_multicast):
            probe.bind((str(address), 0))
            return str(address)
    names = ", ".join(name for _, name in socket.if_nameindex())
    raise InputError(
        f"{quote(interface)} is not an interface of this machine with an IPv4 address; "
        f"its interfaces are {names}"
    )


def open_sender(address: str, port: int, group: str, ttl: int) -> socket.socket:
    """A socket that sends to ``group`` from ``address``. Clients listen on its own port.

    That is ``port`` if it is free, so that a firewall needs one number for TCP and UDP.
    """
    sender = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
    try:
        sender.setblocking(False)
        if is_multicast(group):
            # Named outright, since the routing table would pick the default route's interface.
            sender.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_IF, socket.inet_aton(address))
            sender.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_TTL, struct.pack("B", ttl))
        else:
            sender.setsockopt(socket.SOL_SOCKET, socket.SO_BROADCAST, 1)
        try:
            sender.bind((address, port))
        except OSError:
            sender.bind((address, 0))
    except OSError:
        sender.close()
        raise
    return sender


def open_receiver(group: str, port: int, address: str, buffer: int) -> socket.socket:
    """A socket that hears ``group`` on the interface that has ``address``."""
    if group != LOOPBACK_GROUP and not is_multicast(group):
        raise OSError(f"{quote(group)} is not a multicast group")
    receiver = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
    try:
        receiver.setblocking(False)
        receiver.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        receiver.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, buffer)
        receiver.bind((group, port))
        if is_multicast(group):
            membership = socket.inet_aton(group) + socket.inet_aton(address)
            receiver.setsockopt(socket.IPPROTO_IP, socket.IP_ADD_MEMBERSHIP, membership)
            if sys.platform == "linux":  # or it hears the group on every interface
                receiver.setsockopt(socket.IPPROTO_IP, _IP_MULTICAST_ALL, 0)
    except OSError:
        receiver.close()
        raise
    return receiver
