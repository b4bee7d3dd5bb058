"""Tells a peer that is dead from one that is busy, for both ends of a control connection.

A machine answers TCP however busy its programs are. So the kernel finds out quickly that the
machine or the link has gone, and a program has much longer to answer the pings of the WebSocket.
"""

import socket
from contextlib import suppress
from typing import Any

BUSY_FACTOR = 12  # how many times as long a program may be silent as its machine

_PROBES = 3


def watch_machine(tcp: Any, silence: float) -> None:
    """Make a socket fail once the other machine has acknowledged nothing for so many seconds."""
    interval = max(1, int(silence / 3 / _PROBES))
    with suppress(OSError, AttributeError):  # it may have closed already
        tcp.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
        for name, value in (
            ("TCP_KEEPIDLE", max(1, int(silence) - _PROBES * interval)),
            ("TCP_KEEPINTVL", interval),
            ("TCP_KEEPCNT", _PROBES),
            ("TCP_USER_TIMEOUT", int(1000 * silence)),  # for data, while which no probe is sent
        ):
            if hasattr(socket, name):
                tcp.setsockopt(socket.IPPROTO_TCP, getattr(socket, name), value)


def heartbeat(silence: float) -> float:
    """The seconds before a ping, for the same ``silence``. aiohttp then waits half as long again.

    >>> 1.5 * heartbeat(10)
    120.0
    """
    return BUSY_FACTOR * silence / 1.5
