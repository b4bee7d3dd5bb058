"""One run of a simulation: one mechanism and one seed, which any process can do alike."""

import hashlib
from collections.abc import Iterator, Sequence
from functools import cache
from pathlib import Path
from typing import NamedTuple

import bidcast
from bidcast.broadcast.market.policies import Policy, constant
from bidcast.experiments import trials
from bidcast.experiments.simulation.scenario import Scenario
from bidcast.experiments.simulation.station import Bid, Broadcast, Station
from bidcast.experiments.simulation.viewers import Request, Viewers
from bidcast.experiments.user_code import Portable
from bidcast.model.amounts import Amount
from bidcast.model.errors import InputError
from bidcast.model.rounds_outcome import BY_WINDOW
from bidcast.rounds.loop import play, window_price
from bidcast.rounds.solving import RoundsAuction

Policies = Sequence[Policy | Amount]  # for each viewer, as ``fetch`` takes its bid

_DECISIVE = ("experiments/simulation/*.py", "rounds/*.py", "broadcast/market/policies.py")


class ViewerTotals(NamedTuple):
    """What one run gave one viewer."""

    bill: int  # millionths
    stalls: int
    stalled: int  # rounds
    segments: int


class RunTotals(NamedTuple):
    """What one run gave."""

    transmissions: int
    welfare: int  # millionths
    viewers: tuple[ViewerTotals, ...]


class Moment(NamedTuple):
    """One viewer at the end of one round. Amounts are millionths."""

    watching: bool  # it has started, and not finished
    queue: int  # rounds
    bid: int | None
    bill: int  # so far
    stalled: bool


class Run:
    """Viewers and a station on the loop of rounds, and the accounts of what passes between them."""

    def __init__(
        self, scenario: Scenario, auction: RoundsAuction | None, policies: Policies, seed: int
    ) -> None:
        self._scenario = scenario
        self._station = Station(auction, scenario.cost, scenario.limit)
        bidding = [policy if callable(policy) else constant(policy) for policy in policies]
        self.viewers = Viewers(scenario, bidding, seed)
        self._bills = [0] * scenario.viewers
        self._sent = self._value = 0
        self._opened: dict[Request, Viewers] = {}  # the viewers as they were at its first bid

    def totals(self) -> RunTotals:
        """Play all the rounds that are left."""
        for _ in self.rounds():
            pass
        each = zip(self._bills, self.viewers.each, strict=True)
        return RunTotals(
            transmissions=self._sent,
            welfare=self._value - self._sent * self._scenario.cost,
            viewers=tuple(
                ViewerTotals(bill, viewer.player.stalls, viewer.player.stalled, viewer.segments)
                for bill, viewer in each
            ),
        )

    def moments(self) -> list[list[Moment]]:
        """Play all the rounds that are left, and give every viewer's state after each."""
        numbers = range(self._scenario.viewers)
        return [[self._moment(n, bids.get(n)) for n in numbers] for bids in self.rounds()]

    def rounds(self) -> Iterator[dict[int, int]]:
        """Play and bill one round after another. Gives each one's bids, by viewer."""
        by_window = self._scenario.pricing == BY_WINDOW
        before = self.viewers.copy() if by_window else None
        last_round = self._scenario.rounds - 1
        for _, bids, broadcast in play(self.viewers, self._station.broadcast, last_round):
            self._sent += len(broadcast.transmissions)
            for bid in bids:
                if before:
                    self._opened.setdefault(Request(bid.viewer, bid.chunk), before)
                self._settle(bid, broadcast)
            before = self.viewers.copy() if by_window else None
            yield {bid.viewer: bid.amount for bid in bids}

    def _moment(self, number: int, bid: int | None) -> Moment:
        viewer = self.viewers.each[number]
        return Moment(
            watching=viewer.start < self.viewers.round and not viewer.player.finished,
            queue=viewer.player.queue,
            bid=bid,
            bill=self._bills[number],
            stalled=viewer.player.is_stalled,
        )

    def _settle(self, bid: Bid, broadcast: Broadcast) -> None:
        price, request = broadcast.payments.get(bid.viewer, 0), Request(bid.viewer, bid.chunk)
        if bid.chunk in self.viewers.each[bid.viewer].held:
            self._value += bid.amount
            opening = self._opened.pop(request, None)
            if opening and price:
                price = self._price_over_window(request, opening, price)
        elif bid.viewer in broadcast.winners:
            price = 0  # it could not decode, and waits on
        self._bills[bid.viewer] += price

    def _price_over_window(self, request: Request, opening: Viewers, round_price: int) -> int:
        """The window runs from the viewer's first bid for the segment until that is due to play."""
        viewer = self.viewers.each[request.viewer]
        due = self.viewers.round + viewer.rounds_until(request.chunk) - 1
        others = opening.copy(probe=request)

        def auction(bids: list[Bid]) -> Broadcast:
            return self._station.broadcast([bid for bid in bids if bid.viewer != request.viewer])

        def one_round_price(bids: list[Bid]) -> int:
            if any(bid.chunk in bid.has for bid in bids):  # it has overheard the segment
                return 0
            eager = self._station.broadcast(bids)
            won = request.viewer in eager.winners
            return eager.payments.get(request.viewer, 0) if won else round_price

        deadline = min(due, self._scenario.rounds - 1)
        return window_price(others, auction, one_round_price, deadline, ceiling=round_price)


class SimulatedTrial(NamedTuple):
    """One run, named so that the journal can tell whether it has been done."""

    mechanism: str
    source: str  # for a user's mechanism, its fingerprint
    seed: int


class SimulatedBatch(NamedTuple):
    """Runs of one mechanism that go to a worker together, with all that it needs for them."""

    trials: list[SimulatedTrial]
    scenario: Scenario
    auction: Portable[RoundsAuction | None]
    policies: Portable[Policies]
    version: str


def run_batch(batch: SimulatedBatch) -> list[RunTotals]:
    if batch.version != version():
        raise InputError("a worker's bidcast differs from this one's; install the same everywhere")
    totals = []
    for mechanism, _, seed in batch.trials:
        try:
            totals.append(
                Run(batch.scenario, batch.auction.value, batch.policies.value, seed).totals()
            )
        except Exception as error:
            error.add_note(f"{trials.USERS_FAULT} of simulations, under {mechanism}")
            raise
    return totals


@cache
def version() -> str:
    """A digest of all that decides a run: what decides a sweep, and the simulation's own source."""
    digest, root = hashlib.sha256(trials.version().encode()), Path(bidcast.__file__).parent
    for pattern in _DECISIVE:
        for path in sorted(root.glob(pattern), key=Path.as_posix):
            digest.update(path.read_bytes().replace(b"\r\n", b"\n"))
    return digest.hexdigest()[:16]
