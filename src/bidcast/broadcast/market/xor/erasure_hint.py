"""Notices when the erasure code would have sent far less than the rounds have."""

import logging
from collections import Counter
from collections.abc import Collection
from functools import reduce
from operator import or_

from bidcast.broadcast.market.xor.bidder_state import RoundBidderState
from bidcast.broadcast.wire.manifest import Manifest

log = logging.getLogger(__name__)

_OVERHEAD = 1.1  # of lots, over what the neediest client lacks
_FAR_MORE = 1.3
_LEAST_BYTES = 1 << 18


class ErasureHint:
    """Suggests ``--code erasure`` once, if it would have sent far less.

    ``counts`` outlives a change of the folder, and so remembers that the hint was given.
    """

    def __init__(self, manifest: Manifest, counts: Counter[str]) -> None:
        self._manifest, self._counts = manifest, counts
        self.start_over()

    def start_over(self) -> None:
        self._enough: int | None = None
        self._sent = 0

    def look(self, bidders: Collection[RoundBidderState]) -> None:
        """Estimate what the erasure code would send: the most that one lacks of what any needs."""
        if self._enough is None and not self._counts["hints"]:
            needed = reduce(or_, (bidder.needs for bidder in bidders), 0)
            lacks = (needed & ~bidder.claims for bidder in bidders if bidder.needs)
            self._enough = max(map(self._manifest.size_of, lacks), default=0)

    def count(self, sent: int, compressed: float) -> None:
        self._sent += sent
        if self._enough and not self._counts["hints"]:
            enough = self._enough * compressed * _OVERHEAD
            if self._sent > max(_FAR_MORE * enough, _LEAST_BYTES):
                self._counts["hints"] += 1
                log.warning(
                    "%.1f MB have been sent so far; serve --code erasure would finish these "
                    "clients with about %.1f MB in all",
                    self._sent / 1e6,
                    enough / 1e6,
                )
