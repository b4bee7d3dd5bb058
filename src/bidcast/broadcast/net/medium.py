"""Where the datagrams travel: a group, on one interface of this machine, over IPv4 or IPv6."""

import socket
from contextlib import suppress
from ipaddress import IPv4Address, IPv6Address, ip_address
from typing import NamedTuple

from bidcast.broadcast.wire.datagrams import Family, family_of
from bidcast.model.errors import InputError, quote

IP = IPv4Address | IPv6Address

# Both are for use within one organisation (RFC 2365, RFC 4291), and end in the same 32 bits.
DEFAULT_GROUPS = {4: "239.255.66.67", 6: "ff15::efff:4243"}


class Medium(NamedTuple):
    """A group, and the interface that carries it, as that was when it was looked up.

    An interface that is deleted and made again keeps its name, and gets another index.
    """

    interface: str
    interface_index: int
    addresses: tuple[IP, ...]  # of the interface, with the one to send from first
    group: IP

    @property
    def family(self) -> Family:
        return family_of(str(self.group))

    @property
    def host(self) -> str:
        """The first address, as a program on this machine would name it."""
        address = self.addresses[0]
        return f"{address}%{self.interface}" if needs_zone(address) else str(address)

    def endpoint(self, address: IP, port: int) -> tuple[str, int] | tuple[str, int, int, int]:
        """An address and a port on this interface, as sockets take them."""
        if address.version == 4:
            return str(address), port
        return str(address), port, 0, self.interface_index if needs_zone(address) else 0


# Loopback carries no multicast by default, but all its sockets hear this broadcast address.
LOOPBACK = Medium("", 0, (ip_address("127.0.0.1"),), ip_address("127.255.255.255"))


def socket_family(address: IP) -> socket.AddressFamily:
    return socket.AF_INET if address.version == 4 else socket.AF_INET6


def needs_zone(address: IP) -> bool:
    """Whether an address means something only together with an interface."""
    if address.version == 4:
        return False
    scope = address.packed[1] & 0x0F
    return scope <= 2 if address.is_multicast else address.is_link_local


def multicast_group(text: object) -> IP | None:
    address = _parse(text) if isinstance(text, str) and "%" not in text else None
    return address if address and address.is_multicast else None


def find_medium(interface: str, group: IP | None = None) -> Medium:
    """Look up an interface, given by its name or by one of its addresses, or raise ``InputError``.

    A name stands for all its addresses in the group's family. Without a group that is IPv4, if the
    interface has such an address.
    """
    import ifaddr  # which is slow to load, and not needed on loopback

    text, _, zone = interface.removeprefix("[").removesuffix("]").partition("%")
    named, adapters, candidates = _parse(text), list(ifaddr.get_adapters()), []
    for adapter in adapters:
        names = adapter.name, adapter.nice_name, str(adapter.index)
        addresses = [
            ip_address(ip.ip if isinstance(ip.ip, str) else ip.ip[0]) for ip in adapter.ips
        ]
        if not named and interface in names[:2]:
            candidates.append((adapter.name, adapter.index or 0, addresses))
        elif named and named in addresses and (not zone or zone in names):
            candidates.append((adapter.name, adapter.index or 0, [named]))
    if isinstance(named, IPv4Address) and not (named.is_unspecified or named.is_multicast):
        candidates.append(("", 0, [named]))  # 127.0.0.2 is ours, though no interface lists it

    for name, index, addresses in candidates:
        medium = LOOPBACK._replace(interface=name, interface_index=index)
        usable = [address for address in addresses if _can_bind(medium, address)]
        version = group.version if group else min((each.version for each in usable), default=4)
        if usable := sorted((each for each in usable if each.version == version), key=needs_zone):
            medium = medium._replace(addresses=tuple(usable))
            if version == 6 and usable[0].is_loopback:
                return medium
            return medium._replace(group=group or ip_address(DEFAULT_GROUPS[version]))
    kind = f"an IPv{group.version} address, as the group {group} needs" if group else "an address"
    raise InputError(
        f"{quote(interface)} is not an interface of this machine with {kind}; "
        f"its interfaces are {', '.join(adapter.nice_name for adapter in adapters)}"
    )


def _parse(text: str) -> IP | None:
    with suppress(ValueError):
        return ip_address(text)
    return None


def _can_bind(medium: Medium, address: IP) -> bool:
    """A new IPv6 address cannot be used until the system has checked that it is unique."""
    with suppress(OSError), socket.socket(socket_family(address), socket.SOCK_DGRAM) as probe:
        probe.bind(medium.endpoint(address, 0))
        return True
    return False
