"""Stands between the protocol and a bidding policy, and keeps the client's account."""

import logging
import math

from bidcast.broadcast.market.policies import Offer, Policy, Situation, Video
from bidcast.broadcast.mirror.inventory import Inventory, flagged
from bidcast.broadcast.wire.manifest import Chunk
from bidcast.model.amounts import format_amount, to_decimal, to_millionths
from bidcast.model.errors import InputError, quote

log = logging.getLogger(__name__)

_QUIET_LOSSES = 3  # a few lost rounds are ordinary
_QUIET_SECONDS = 0.5
_REPEAT_SECONDS = 30.0


class BiddingAgent:
    """Asks a policy what to bid, checks its answers, and counts a fetch's wins and payments."""

    def __init__(self, policy: Policy, begun: float) -> None:
        self.won = self.paid = 0
        self.ordered = isinstance(policy, Video)  # other policies show it by their choices
        self.waiting = ""  # why the last round did not serve it
        self._policy, self._begun = policy, begun
        self._amount = self._losses = 0
        self._losing_since = 0.0
        self._said: dict[str, float] = {}

    def choose(
        self, inventory: Inventory, needed: bytearray, suggested: int | None, cost: int, now: float
    ) -> tuple[int | None, int]:
        """The chunk to bid for, if any, and the amount."""
        earliest = needed.find(1)
        if earliest < 0:
            return None, 0
        if suggested is None or not needed[suggested]:
            suggested = earliest
        chunk_at = inventory.chunk
        offer = self._policy(
            Situation(
                cost=to_decimal(cost),
                elapsed=now - self._begun,
                losses=self._losses,
                ready=inventory.ready,
                files=inventory.files,
                earliest=chunk_at(earliest),
                suggested=chunk_at(suggested),
                missing=lambda: map(chunk_at, flagged(needed)),
            )
        )
        if offer is None:
            self.waiting = "the policy makes no bid"
            return None, 0
        if not (isinstance(offer, Offer) and isinstance(offer.chunk, Chunk)):
            raise InputError(f"a policy must return an Offer or None, not {quote(offer)}")
        number = offer.chunk.number
        if not (0 <= number < len(needed) and needed[number]):
            raise InputError(f"the policy bid for chunk number {number}, which is not missing")
        self._amount = to_millionths(offer.amount, "the policy's bid")
        return number, self._amount

    def observe(self, inventory: Inventory, now: float) -> None:
        """Tell a policy that cares that more has arrived."""
        if observe := getattr(self._policy, "observe", None):
            observe(now - self._begun, inventory.ready, inventory.files)

    def served(self, price: int) -> None:
        self.won += 1
        self.paid += price
        self._losses, self.waiting = 0, ""

    def not_served(self, reason: str, cost: int, now: float) -> None:
        """Note the server's reason, or with none a lost bid, and say so now and then."""
        self.waiting = reason or (
            f"the bid of {format_amount(self._amount)} is below the cost of "
            f"{format_amount(cost)}, and too low to win together with other clients"
        )
        if not reason:
            if not self._losses:
                self._losing_since = now
            self._losses += 1
            if self._losses < _QUIET_LOSSES or now - self._losing_since < _QUIET_SECONDS:
                return
        if now - self._said.get(reason, -math.inf) >= _REPEAT_SECONDS:
            self._said[reason] = now
            log.warning("waiting: %s", self.waiting)
