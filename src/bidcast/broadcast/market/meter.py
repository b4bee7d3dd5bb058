"""Keeps the ledger's record of what the link carries, which is more than the auctions sell."""

import math
from collections import Counter
from operator import sub

from bidcast.broadcast.jobs import BlockingJob
from bidcast.broadcast.market.ledger import Ledger, Traffic
from bidcast.broadcast.transport.sender import Sender

_NOTE_SECONDS = 1.0  # a server that is killed loses at most this much of its count


class TrafficMeter:
    """Has what is new in the server's counters written to the ledger, and its file looked after."""

    def __init__(self, ledger: Ledger, sender: Sender, counts: Counter[str]) -> None:
        self._ledger, self._sender, self._counts = ledger, sender, counts
        self._noted = Traffic()
        self._direct: Counter[str] = Counter()  # not yet noted
        self.due = -math.inf  # when ``take_note`` should next be called

    def count_control(self, size: int) -> None:
        """So many bytes of messages or of the manifest have passed, in either direction."""
        self._counts["control_bytes"] += size

    def count_direct(self, client: str, size: int) -> None:
        """So many bytes of data have been sent to this client alone."""
        self._counts["direct_bytes"] += size
        self._direct[client] += size

    def take_note(self, chunk_size: int) -> BlockingJob:
        """The job that records all traffic since the last one, and then maintains the ledger."""
        totals, direct = self._totals(), self._direct
        new = Traffic._make(map(sub, totals, self._noted))
        self._noted, self._direct, self.due = totals, Counter(), math.inf

        def work() -> None:
            if any(new):
                self._ledger.note_traffic(new, direct, chunk_size)
            self._ledger.maintain()

        def done(result: None, now: float) -> None:
            self.due = now + _NOTE_SECONDS

        return BlockingJob(work, done)

    def _totals(self) -> Traffic:
        sent, repair, counts = self._sender.bytes, self._sender.repair_bytes, self._counts
        return Traffic(sent - repair, repair, counts["direct_bytes"], counts["control_bytes"])
