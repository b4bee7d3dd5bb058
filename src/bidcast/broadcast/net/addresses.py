"""A server's address, as a user gives it."""

import re
from ipaddress import IPv6Address, ip_address
from typing import NamedTuple
from urllib.parse import urlsplit

from bidcast.model.errors import InputError, quote

DEFAULT_PORT = 7667

_BRACKETED = re.compile(r"\[([^]]+)](?::([0-9]{1,5}))?")


class Address(NamedTuple):
    """A host and a port."""

    host: str
    port: int

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"


def parse_address(text: str, *, secure: bool) -> Address:
    """Read ``HOST[:PORT]``. Unless the connection is ``secure``, the host must be loopback."""
    try:
        is_ipv6 = "[" in text or text.count(":") > 1
        address = _parse_ipv6(text) if is_ipv6 else _parse_name_or_ipv4(text)
    except (ValueError, TypeError, AttributeError):
        raise InputError(
            "the server's address must be HOST:PORT or HOST, with brackets as in "
            f"[2001:db8::1]:{DEFAULT_PORT} for IPv6, not {quote(text)}"
        ) from None
    if is_ipv6 and (ip := IPv6Address(address.host)).is_link_local and not ip.scope_id:
        example = address._replace(host=f"{ip}%eth0")
        raise InputError(f"a link-local address needs this machine's interface, as in {example}")
    if not (secure or is_loopback(address.host)):
        raise InputError(
            f"{quote(address.host)} is not a loopback address, so the server needs "
            "--credentials, as made by 'bidcast credentials'"
        )
    return address


def _parse_ipv6(text: str) -> Address:
    """Without a port the brackets may be left out."""
    host, port = found.groups() if (found := _BRACKETED.fullmatch(text)) else (text, None)
    address = Address(str(IPv6Address(host)), int(port or DEFAULT_PORT))
    zone = host.partition("%")[2]
    if not (0 < address.port < 65536 and re.fullmatch(r"[\w.-]*", zone, re.ASCII)):
        raise ValueError
    return address


def _parse_name_or_ipv4(text: str) -> Address:
    parts = urlsplit(f"//{text}")
    port = parts.port if ":" in text else DEFAULT_PORT
    if not (parts.hostname and port) or parts.netloc != text or "@" in text:
        raise ValueError
    parts.hostname.encode("idna")
    return Address(parts.hostname, port)


def is_loopback(host: str) -> bool:
    try:
        return ip_address(host).is_loopback
    except ValueError:
        return host.lower() == "localhost"
