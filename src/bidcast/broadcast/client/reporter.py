"""Tells the user, the policy and the server's operator how one connection is doing."""

import logging
import math

from bidcast.broadcast.client.connection import ClientConnection
from bidcast.broadcast.client.diagnosis import Buffer, diagnose
from bidcast.broadcast.fs.walk import ProgressCallback
from bidcast.broadcast.market.agent import BiddingAgent
from bidcast.broadcast.mirror.inventory import Inventory
from bidcast.broadcast.wire.messages import Progress

log = logging.getLogger(__name__)

_REPORT_SECONDS = 1.0
_SHARING_SECONDS = 1.0  # for which a report waits for another message to travel with


class ProgressReporter:
    """Reports a whole fetch's progress after each step, and each kind of trouble once."""

    def __init__(self, agent: BiddingAgent, buffer: Buffer, progress: ProgressCallback) -> None:
        self._agent, self._buffer, self._progress = agent, buffer, progress
        self._inventory: Inventory | None = None
        self._earlier = 0
        self._shown, self._doing = -1, ""
        self._said: set[str] = set()
        self._last: Progress | None = None
        self._last_at = -math.inf

    def follow(self, inventory: Inventory | None, earlier: int = 0) -> None:
        """Report on this inventory from now on. ``earlier`` bytes came under other manifests."""
        self._inventory, self._earlier = inventory, earlier
        self._last, self._last_at, self._doing = None, -math.inf, ""

    def step(
        self, connection: ClientConnection, now: float, *, last: bool = False, doing: str = ""
    ) -> None:
        """``last``: report at once, with what the client is ``doing`` until the next such call."""
        if last:
            self._doing = doing
        if not (inventory := self._inventory):
            return
        if self._shown != inventory.received_bytes:
            self._shown = inventory.received_bytes
            self._agent.observe(inventory, now)
        total, lacking = inventory.total_bytes, inventory.lacking_bytes
        self._progress("fetching", total - lacking, total)
        protocol = connection.protocol
        overflows = connection.udp_receiver.overflows if connection.udp_receiver else 0
        kind, trouble = diagnose(protocol, self._buffer, overflows)
        news = bool(kind) and kind not in self._said
        if news:
            self._said.add(kind)
            log.warning("%s", trouble)
        if news or last or now - self._last_at >= _REPORT_SECONDS:
            found = max(0, total - lacking - inventory.received_bytes - self._earlier)
            bandwidth = protocol.receiver.bandwidth
            report = Progress(
                total, found, lacking, bandwidth.sent, bandwidth.heard, self._doing or trouble
            )
            if report != self._last:
                protocol.outbox.put(report, now if news else now + _SHARING_SECONDS)
                self._last, self._last_at = report, now
