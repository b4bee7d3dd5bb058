"""Why a client misses much of the broadcast."""

import sys
from typing import NamedTuple

from bidcast.broadcast.net.addresses import Address
from bidcast.broadcast.session.client_protocol import ClientProtocol
from bidcast.broadcast.wire import compression

_LARGE_LOSS = 0.1
_ENOUGH = 200  # datagrams to judge by
_MOST_IN_BATCH = 44  # datagrams that one overflow of the buffer may have dropped
_CAPS = {"linux": "sysctl net.core.rmem_max", "darwin": "sysctl kern.ipc.maxsockbuf"}


class Buffer(NamedTuple):
    """Bytes for the UDP socket."""

    asked: int
    granted: int


def diagnose(protocol: ClientProtocol, buffer: Buffer, overflows: int) -> tuple[str, str]:
    """The kind of trouble and a sentence about it, or two empty strings."""
    receiver, bandwidth, welcome = protocol.receiver, protocol.receiver.bandwidth, protocol.welcome
    if protocol.detached:
        return "slow", "it is slower than the server's --min-rate, and goes on alone over TCP"
    if bandwidth.blocked:
        return "mtu", "short datagrams get here and long ones do not; lower the server's --mtu"
    if receiver.deaf and welcome:
        suspects = (
            "any longer (a broken link, or a switch that snoops without a querier?)"
            if receiver.heard
            else "(a firewall, or no multicast on this network?)"
        )
        return "deaf", (
            f"no datagram from {Address(welcome.group, welcome.port)} gets here {suspects}; "
            "using the control channel instead"
        )
    if protocol.bidder and protocol.bidder.compresses_otherwise:
        return "zstandard", (
            f"Zstandard {'.'.join(map(str, compression.VERSION))} here compresses otherwise than "
            "the server's, so some of what is here is sent and priced as if it were not; install "
            "the same bidcast and the same package zstandard on the server and on all clients"
        )
    lost = bandwidth.sent - bandwidth.heard
    if bandwidth.sent < _ENOUGH or lost < _LARGE_LOSS * bandwidth.sent:
        return "", ""
    losing = f"{lost / bandwidth.sent:.0%} of the datagrams are lost"
    if overflows * _MOST_IN_BATCH < lost or not overflows:
        return "loss", f"{losing} on the way: the link is lossy, or slower than the server's pace"
    if buffer.granted < buffer.asked:
        return "buffer", (
            f"{losing}, as the receive buffer overflows: the kernel caps it at {buffer.granted:,} "
            f"of the {buffer.asked:,} bytes asked for; raise {_CAPS.get(sys.platform, 'that cap')}"
        )
    return "buffer", (
        f"{losing}, as the receive buffer of {buffer.granted:,} bytes overflows; raise "
        "--receive-buffer, or give this machine less other work"
    )
