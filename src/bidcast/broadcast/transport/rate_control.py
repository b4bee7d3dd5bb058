"""The server's half of congestion control; ``bandwidth`` has the client's.

As in TFMCC (RFC 4654), each receiver works out the rate that it can take, only those below the
current rate speak up, and the slowest sets it. Between reports the rate grows.
"""

import math

from bidcast.broadcast.wire.datagrams import MTU

MBIT = 1e6 / 8  # in bytes

_START, _LOWEST, _HIGHEST = 10 * MBIT, 0.01 * MBIT, 1e5 * MBIT
_MARGIN = 0.9  # of a reported rate, so that the queue drains
_SLOW_START = math.log(2) / 0.1  # growth each second: it doubles in a tenth
_BATCH_SECONDS, _MAX_BATCH = 0.00025, 44


def batch_size(rate: float) -> int:
    """Datagrams to hand the kernel as one. They may be lost as one, so slow links get few."""
    return max(1, int(min(_MAX_BATCH, rate * _BATCH_SECONDS / MTU)))


class RateController:
    """Sets the rate of the broadcast, between ``least`` and ``ceiling``.

    Rates are in bytes a second on the wire. The ceiling may be infinite. ``floor`` is the
    operator's lowest rate, which ``slow_clients`` keeps to where it can.
    """

    def __init__(self, ceiling: float = math.inf, floor: float = 0.0) -> None:
        self.ceiling, self.floor = ceiling, floor
        self.least = 0.0
        self.restart()

    def restart(self) -> None:
        self._rate = _START
        self._calm = math.inf  # seconds of sending since the last cut
        self._slowest = ""

    @property
    def rate(self) -> float:
        return min(max(self._rate, self.least), self.ceiling)

    @property
    def expected(self) -> float:
        """Where the rate is likely to settle."""
        return self.ceiling if self._calm == math.inf else self.rate

    def grow(self, seconds: float) -> None:
        """Speed up, since sending went on for this long held back by nothing but the rate."""
        seconds *= min(1.0, math.sqrt(self.rate / _START))  # a slow link takes longer to measure
        self._calm += seconds
        # Gently near the rate that was last too much, then boldly, as the path may have cleared.
        growth = min(_SLOW_START, 0.1 + self._calm**2 / 2)
        self._rate = min(self.rate * (1 + growth * seconds), _HIGHEST)

    def cut(self, reported: float, client: str) -> None:
        """Slow down to just below the rate that a client has reported."""
        if _MARGIN * reported < self.rate:
            self._rate, self._calm = max(_MARGIN * reported, _LOWEST), 0.0
            self._slowest = client

    def release(self, client: str) -> None:
        """Seek a new rate if this client set the present one, as it has gone or recanted."""
        if client == self._slowest:
            self._calm, self._slowest = math.inf, ""
