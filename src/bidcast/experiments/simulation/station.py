"""The server of a simulation: it holds one round's auction, within the limit on transmissions.

Viewers and chunks are numbers here, and amounts are millionths.
"""

from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import NamedTuple

from bidcast.mechanisms.custom import CustomMechanism
from bidcast.model.amounts import round_to_millionths, to_decimal
from bidcast.model.errors import quote
from bidcast.model.instance import Client, Instance
from bidcast.model.outcome import Outcome
from bidcast.rounds.solving import RoundsAuction
from bidcast.runtime.budget import Budget

_REMEMBERED_AUCTIONS = 4096  # the runs without one winner or another meet the same ones again


class Bid(NamedTuple):
    """One viewer's report in one round."""

    viewer: int
    chunk: int
    amount: int
    has: frozenset[int]  # of the chunks that anyone asks for in this round
    losses: int = 0  # bids lost in a row


class Broadcast(NamedTuple):
    """What one round sends, who wins, and what each would pay if nothing were lost."""

    transmissions: tuple[Mapping[int, int], ...] = ()
    winners: frozenset[int] = frozenset()
    payments: Mapping[int, int] = {}
    field: int = 2
    sealed: bool = False  # only the winners can read it


class Station:
    """Holds the auctions of one mechanism or, without one, those of uncoded sending."""

    def __init__(self, auction: RoundsAuction | None, cost: int, limit: int | None) -> None:
        self._auction, self._cost, self._limit = auction, cost, limit
        self._budget = Budget(threads=1)  # the runs already share out the cores
        self._remembered = lru_cache(_REMEMBERED_AUCTIONS)(self._solve)

    def broadcast(self, bids: Sequence[Bid]) -> Broadcast:
        """Run the auction. While it sends too much, turn away the least valued of its chunks."""
        broadcast = self._decide(bids)
        while self._limit is not None and len(broadcast.transmissions) > self._limit:
            excess = len(broadcast.transmissions) - self._limit
            refused = _least_valued(bids, broadcast)[:excess]
            bids = [bid for bid in bids if bid.chunk not in refused]
            broadcast = self._decide(bids)
        return broadcast

    def _decide(self, bids: Sequence[Bid]) -> Broadcast:
        if self._auction is None or not bids:
            return uncoded(bids, self._cost)
        if not self._auction.row.pricing.greedy:
            return self._solve(tuple(bids))
        # A greedy rule treats a chunk that fits into no XOR as uncoded sending does. Most do not,
        # and in most rounds this spares the solver.
        codable = _codable_chunks(bids)
        alone = uncoded([bid for bid in bids if bid.chunk not in codable], self._cost)
        if sum(bid.amount for bid in bids if bid.chunk in codable) < self._cost:
            return alone
        coded = self._remembered(
            tuple(
                bid._replace(has=bid.has & codable, losses=0)
                for bid in bids
                if bid.chunk in codable
            )
        )
        return Broadcast(
            transmissions=coded.transmissions + alone.transmissions,
            winners=coded.winners | alone.winners,
            payments={**coded.payments, **alone.payments},
        )

    def _solve(self, bids: tuple[Bid, ...]) -> Broadcast:
        assert self._auction is not None
        named = {_name(chunk): chunk for bid in bids for chunk in (bid.chunk, *bid.has)}
        clients = (
            Client(_name(viewer), {_name(chunk): to_decimal(amount)}, [*map(_name, sorted(has))])
            for viewer, chunk, amount, has, _ in bids
        )
        instance = Instance(clients, to_decimal(self._cost))
        outcome = self._auction.one_round(instance, self._budget, payments=True)
        if self._auction.own:
            _check_answer(self._auction.own, outcome, named)
        results = {bid.viewer: result for bid, result in zip(bids, outcome.clients, strict=True)}
        return Broadcast(
            transmissions=tuple(
                {named[name]: weight for name, weight in sent.items()}
                for sent in outcome.transmissions
            ),
            winners=frozenset(viewer for viewer, result in results.items() if result.served),
            payments={v: round_to_millionths(r.payment) for v, r in results.items() if r.payment},
            field=outcome.field,
            sealed=outcome.sealed,
        )


def uncoded(bids: Sequence[Bid], cost: int) -> Broadcast:
    """The baseline: send each chunk whose bids cover the cost, at the least that would still do so.

    >>> bids = [Bid(0, 7, 60, frozenset()), Bid(1, 7, 50, frozenset()), Bid(2, 8, 99, frozenset())]
    >>> uncoded(bids, cost=100)[:3]
    (({7: 1},), frozenset({0, 1}), {0: 50, 1: 40})
    """
    demand = _demand(bids)
    winning = [bid for bid in bids if demand[bid.chunk] >= cost]
    return Broadcast(
        transmissions=tuple({chunk: 1} for chunk in sorted({bid.chunk for bid in winning})),
        winners=frozenset(bid.viewer for bid in winning),
        payments={bid.viewer: max(cost - (demand[bid.chunk] - bid.amount), 0) for bid in winning},
    )


def _demand(bids: Sequence[Bid]) -> dict[int, int]:
    demand = dict.fromkeys((bid.chunk for bid in bids), 0)
    for bid in bids:
        demand[bid.chunk] += bid.amount
    return demand


def _codable_chunks(bids: Sequence[Bid]) -> frozenset[int]:
    """The chunks that an XOR could have: each is held by a bidder, and has one that holds more."""
    chunks = frozenset(bid.chunk for bid in bids)
    while True:
        bids = [bid for bid in bids if bid.chunk in chunks and not bid.has.isdisjoint(chunks)]
        remaining = frozenset(bid.chunk for bid in bids) & {c for bid in bids for c in bid.has}
        if remaining == chunks or not remaining:
            return remaining
        chunks = remaining


def _least_valued(bids: Sequence[Bid], broadcast: Broadcast) -> list[int]:
    """The chunks that were won, by rising demand. On a tie, the longer wait counts for more."""
    demand = _demand(bids)
    won = [bid for bid in bids if bid.viewer in broadcast.winners] or list(bids)
    longest_wait = {bid.chunk: bid.losses for bid in sorted(won, key=lambda bid: bid.losses)}
    return sorted(longest_wait, key=lambda chunk: (demand[chunk], longest_wait[chunk]))


def _name(number: int) -> str:
    """A viewer's or a chunk's name, which sorts as its number does."""
    return f"{number:08}"


def _check_answer(own: CustomMechanism, outcome: Outcome, chunks: Mapping[str, int]) -> None:
    if outcome.revenue is None:
        raise own.fault("the outcome has no payments to bill")
    if outcome.split != 1:
        raise own.fault("it splits chunks, but simulated viewers take whole ones")
    if stray := {name for sent in outcome.transmissions for name in sent} - chunks.keys():
        raise own.fault(f"it sends {quote(min(stray))}, which is no chunk of this round")
