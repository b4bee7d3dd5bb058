"""The viewers of a simulation: what each holds, has played and bids, and what the link loses."""

import copy
import random
from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import NamedTuple, Self

from bidcast.algebra.decoding import Decoder
from bidcast.broadcast.market.policies import Offer, Policy, Situation
from bidcast.broadcast.wire.manifest import Chunk
from bidcast.experiments.simulation.scenario import Scenario
from bidcast.experiments.simulation.station import Bid, Broadcast
from bidcast.model.amounts import to_decimal, to_millionths
from bidcast.model.errors import InputError, quote


class Player:
    """One viewer's playback, in rounds. It begins with the first segment, and waits at a gap."""

    def __init__(self, scenario: Scenario) -> None:
        self._segment, self._segments = scenario.segment, scenario.segments
        self.ready = 0  # segments that are here without a gap from the first
        self.stalls = self.stalled = 0  # how often it ran dry, and for how many rounds
        self.is_stalled = False
        self._played = 0

    @property
    def queue(self) -> int:
        """The rounds that it can play before it runs dry."""
        return self.rounds_until(self.ready)

    @property
    def finished(self) -> bool:
        return self.rounds_until(self._segments) == 0

    def rounds_until(self, segment: int) -> int:
        """How long it plays before this segment is due."""
        return segment * self._segment - self._played

    def play_one_round(self) -> None:
        if self.queue:
            self._played, self.is_stalled = self._played + 1, False
        elif 0 < self.ready < self._segments:
            self.stalls += not self.is_stalled
            self.stalled, self.is_stalled = self.stalled + 1, True


class Viewer:
    """One viewer. Chunks are numbered through all the films, and it keeps those of any."""

    def __init__(self, scenario: Scenario, film: int, start: int, policy: Policy) -> None:
        self.start, self.player, self.held = start, Player(scenario), set[int]()
        self._film = range(film * scenario.segments, (film + 1) * scenario.segments)
        self._cost, self._policy = to_decimal(scenario.cost), policy
        self.losses = 0  # bids lost in a row

    def copy(self) -> Self:
        twin = copy.copy(self)
        twin.player, twin.held = copy.copy(self.player), set(self.held)
        twin._policy = copy.deepcopy(self._policy)
        return twin

    @property
    def segments(self) -> int:
        """How many segments of its own film it has."""
        return len(self.held.intersection(self._film))

    def rounds_until(self, chunk: int) -> int:
        return self.player.rounds_until(chunk - self._film.start)

    def ask(self, round: int) -> tuple[int, int] | None:
        """The chunk that its policy bids for in this round, if any, and the amount."""
        ready, film = self.player.ready, self._film
        if round < self.start or ready == len(film):
            return None
        offer = self._policy(
            Situation(
                cost=self._cost,
                elapsed=float(round - self.start),
                losses=self.losses,
                ready=float(ready),
                files=len(film),
                suggested=_as_chunk(ready),
                earliest=_as_chunk(ready),
                missing=lambda: (
                    _as_chunk(chunk - film.start)
                    for chunk in film[ready:]
                    if chunk not in self.held
                ),
            )
        )
        if offer is None:
            return None
        if not (isinstance(offer, Offer) and isinstance(offer.chunk, Chunk)):
            raise InputError(f"a policy must return an Offer or None, not {quote(offer)}")
        number = offer.chunk.number
        if number not in range(len(film)) or film[number] in self.held:
            raise InputError(f"the policy bid for segment {quote(number)}, which is not missing")
        return film[number], to_millionths(offer.amount, "the policy's bid")

    def note_result(self, *, won: bool) -> None:
        self.losses = 0 if won else self.losses + 1

    def end_round(self, round: int, decoded: list[int]) -> None:
        """Play through the round, at whose end these chunks arrive."""
        self.player.play_one_round()
        self.held.update(decoded)
        if not any(chunk in self._film for chunk in decoded):
            return
        while self.player.ready < len(self._film) and self._film[self.player.ready] in self.held:
            self.player.ready += 1
        if observe := getattr(self._policy, "observe", None):
            observe(float(round + 1 - self.start), float(self.player.ready), len(self._film))


@lru_cache(1024)
def _as_chunk(segment: int) -> Chunk:
    """A segment as a policy knows it from ``fetch``: a file of one chunk."""
    return Chunk(number=segment, path=f"segment-{segment}", offset=0, size=1)


class Link:
    """Loses each transmission for each viewer by its own chance.

    A draw depends on the seed, the round and the transmission's place in it alone. So all
    mechanisms and policies meet the same losses, and so does the run without a winner.
    """

    def __init__(self, loss: Sequence[float], seed: int) -> None:
        self._loss, self._seed = loss, seed
        self.hearers = lru_cache(1 << 14)(self._hearers)

    def _hearers(self, round: int, place: int) -> list[bool]:
        """For each viewer, whether it hears this transmission."""
        draws = random.Random(f"{self._seed} {round} {place}")
        return [draws.random() >= chance for chance in self._loss]


class Request(NamedTuple):
    """One viewer's wish for one segment, for which it may bid in many rounds."""

    viewer: int
    chunk: int


class Viewers:
    """All the viewers, as the ``Audience`` of the loop of rounds."""

    def __init__(self, scenario: Scenario, policies: Sequence[Policy], seed: int) -> None:
        draws, share = random.Random(seed), scenario.stagger / scenario.viewers
        self.each = [
            Viewer(
                scenario,
                film=number % scenario.films,
                start=int((number + draws.random()) * share),
                policy=copy.deepcopy(policy),
            )
            for number, policy in enumerate(policies)
        ]
        self.round = 0
        self._link, self._cost = Link(scenario.loss, seed), scenario.cost
        self._bidders: list[int] = []
        self._probe: Request | None = None

    def copy(self, probe: Request | None = None) -> Self:
        """A copy that goes its own way. A ``probe`` replaces its viewer's bids, at the cost."""
        twin = copy.copy(self)
        twin.each, twin._probe = [viewer.copy() for viewer in self.each], probe
        return twin

    def bids(self) -> list[Bid]:
        asks: dict[int, tuple[int, int]] = {}
        for number, viewer in enumerate(self.each):
            if self._probe and number == self._probe.viewer:
                asks[number] = self._probe.chunk, self._cost
            elif ask := viewer.ask(self.round):
                asks[number] = ask
        self._bidders = list(asks)
        wanted = frozenset(chunk for chunk, _ in asks.values())
        return [
            Bid(number, chunk, amount, wanted & self.each[number].held, self.each[number].losses)
            for number, (chunk, amount) in asks.items()
        ]

    def hear(self, result: Broadcast) -> None:
        for number in self._bidders:
            self.each[number].note_result(won=number in result.winners)
        sent = result.transmissions
        hearers = [self._link.hearers(self.round, place) for place in range(len(sent))]
        for number, viewer in enumerate(self.each):
            if viewer.start > self.round:
                continue
            heard = [one for one, hears in zip(sent, hearers, strict=True) if hears[number]]
            if result.sealed and number not in result.winners:
                heard = []
            viewer.end_round(self.round, _decoded(heard, result.field, viewer.held))
        self.round += 1


def _decoded(heard: Sequence[Mapping[int, int]], field: int, held: set[int]) -> list[int]:
    """The new chunks in one round's transmissions. What cannot be decoded now is thrown away."""
    lacked = sorted({chunk for sent in heard for chunk in sent if chunk not in held})
    if not lacked or all(len(sent) == 1 for sent in heard):
        return lacked
    decoder = Decoder(heard, field)
    return [chunk for chunk in lacked if decoder.recipe(chunk, held)]
