"""A lower bound on the broadcast rate, from the entropy LP of small parts and of subsets.

Bounds of disjoint sets of chunks add up if the sets can be ordered so that no client of one holds a
chunk of a later one. An acyclic set is the case in which each has one chunk. So a subset with an LP
bound is treated as one heavy chunk, and the rest of its part is searched for an acyclic set again.
"""

from collections.abc import Iterator
from contextlib import suppress
from fractions import Fraction
from random import Random
from typing import NamedTuple

import numpy as np

from bidcast.algebra.packed_vectors import space_of
from bidcast.groups.cover.wants import Wants, wants_of
from bidcast.model.arrays import Flags, Longs, Rows, row_numbers, select_rows, sorted_rows
from bidcast.model.errors import InternalError, LimitError
from bidcast.rules.vcg.linear.all_codes import code_for
from bidcast.rules.vcg.linear.part import Request
from bidcast.runtime.budget import DONE
from bidcast.shortest import entropy
from bidcast.shortest.acyclic_annealing import AcyclicAnnealer
from bidcast.shortest.blocks import BlockCode
from bidcast.shortest.entropy import Demands, EntropyBound
from bidcast.shortest.peeling import peel
from bidcast.shortest.reduction import ReducedInstance
from bidcast.shortest.schedule import Schedule, StageBudget
from bidcast.shortest.subproblem import with_repeats
from bidcast.shortest.windows import WindowFinder
from bidcast.structures.rng import seeded_rng

_WEIGHT = 8  # the copies that stand for a subset: more than annealing would ever evict at once
_LEAST_CHUNKS = 5  # with fewer, the LP is no better than the largest acyclic set
_SUBSETS_FOR_A_CHUNK = 20
_FEW_CHUNKS = 40  # in such a part, half of the subsets are drawn without regard to holdings
_SUBSET_STEPS, _NODE_STEPS, _LP_STEPS = 30_000, 50, 300_000  # the work outside the kernels


class Subset(NamedTuple):
    """Some chunks and their LP bound, in which each is known by its place in ``chunks``."""

    chunks: list[int]
    bound: EntropyBound


class RateBound(NamedTuple):
    """Disjoint subsets, and an acyclic set among the other chunks. No cycle joins any of them."""

    subsets: list[Subset]
    acyclic: Flags

    @property
    def value(self) -> Fraction:
        return sum(
            (subset.bound.value for subset in self.subsets), Fraction(int(self.acyclic.sum()))
        )

    def by_part(self, reduced: ReducedInstance) -> list[Fraction]:
        values = list(map(Fraction, reduced.count_by_part(self.acyclic).tolist()))
        for chunks, bound in self.subsets:
            values[reduced.part[chunks[0]]] += bound.value
        return values

    def renumbered(self, number: Longs) -> list[Subset]:
        return [Subset(number[chunks].tolist(), bound) for chunks, bound in self.subsets]


def raise_bound(
    reduced: ReducedInstance, acyclic: Flags, lengths: Longs, schedule: Schedule
) -> RateBound:
    """Improve on an acyclic set, in the parts whose codes are longer than it."""
    found = RateBound([], acyclic.copy())
    known: dict[Demands, EntropyBound | None] = {}
    sizes, bounds = reduced.sizes, reduced.count_by_part(acyclic)
    unsettled = lengths > bounds
    members = sorted_rows(reduced.part, np.arange(len(acyclic)), len(sizes))
    small = np.flatnonzero(unsettled & (sizes <= entropy.MOST_LP_CHUNKS)).tolist()
    with suppress(LimitError):
        budget = schedule.deadline("solving the entropy LP", len(small), 0.7)
        for part in small:
            chunks = _row(members, part)
            demands = _demands(reduced.wants, chunks)[0]
            if demands not in known:
                known[demands] = entropy.entropy_bound(demands, budget)
            if bound := known[demands]:
                unsettled[part] = False
                if bound.value > bounds[part]:
                    found.subsets.append(Subset(chunks, bound))
                    found.acyclic[chunks] = False
            budget.advance()
    stage = schedule.stage("solving the entropy LP of subsets", 2 * 10**8, 1.0)
    for part in np.flatnonzero(unsettled)[np.argsort(sizes[unsettled], kind="stable")].tolist():
        if not stage.running:
            break
        alone = reduced.only(np.arange(len(sizes)) == part)
        stage.spend(len(reduced.wants.held.items))
        search = _SubsetSearch(alone, acyclic[alone.origin], stage)
        with suppress(LimitError):
            search.run(int(lengths[part]))
        found.subsets.extend(search.best.renumbered(alone.origin))
        found.acyclic[alone.origin] = search.best.acyclic
    return found


def in_order(wants: Wants, bound: RateBound) -> Iterator[tuple[list[int], Subset | None]]:
    """The requests of each subset and of each single chunk. No client holds a later one's chunk."""
    contraction = _contract(wants, [subset.chunks for subset in bound.subsets], 1)
    outside = np.flatnonzero(~bound.acyclic[contraction.singles])
    order = peel(contraction.wants, outside, barred=len(outside))
    if len(order) != bound.acyclic.sum() + len(bound.subsets):
        raise InternalError("the lower bound's certificate does not hold")
    for request in order.tolist():
        if (place := request - len(contraction.requests)) < 0:
            yield [int(contraction.requests[request])], None
        else:
            yield contraction.members[place], bound.subsets[place]


class _SubsetSearch:
    """Tries random subsets of one large part, and keeps each that raises its bound."""

    def __init__(self, part: ReducedInstance, acyclic: Flags, stage: StageBudget) -> None:
        self.best = RateBound([], acyclic)
        self._part, self._stage, self._rng = part, stage, Random(0)
        self._finder = WindowFinder(BlockCode.uncoded(part), seeded_rng(4))
        self._gaps: dict[Demands, bool] = {}
        self._bounds: dict[Demands, EntropyBound | None] = {}

    def run(self, length: int) -> None:
        """Search until the bound is a code's length. Small subsets, with quick LPs, go first."""
        tried: set[tuple[int, ...]] = set()
        larger = []
        for _ in range(_SUBSETS_FOR_A_CHUNK * self._part.wants.chunks):
            if self.best.value >= length or self._stage.used > 0.6:
                break
            chunks = self._draw()
            if tuple(chunks) not in tried and self._has_gap(chunks):
                larger.append(chunks)
                if tuple(core := self._core(chunks)) not in tried:
                    self._try(core)
                tried |= {tuple(chunks), tuple(core)}
        for chunks in sorted(larger, key=len, reverse=True):
            if self.best.value >= length or not self._stage.running:
                break
            self._try(chunks)

    def _draw(self) -> list[int]:
        wants, rng = self._part.wants, self._rng
        size = min(rng.randint(_LEAST_CHUNKS, 2 * entropy.LP_CHUNKS), entropy.LP_CHUNKS)
        if wants.chunks <= _FEW_CHUNKS and rng.randrange(2):
            return sorted(rng.sample(range(wants.chunks), min(size, wants.chunks)))
        window = self._finder.around(int(wants.first[rng.randrange(wants.chunks)]), size)
        self._stage.spend(window.work)
        return sorted(wants.want[window.heads].tolist())

    def _has_gap(self, chunks: list[int]) -> bool:
        """Whether every scalar code for them is longer than their largest acyclic set."""
        if len(chunks) < _LEAST_CHUNKS:
            return False
        demands = _demands(self._part.wants, chunks)[0]
        self._stage.spend(_SUBSET_STEPS + _NODE_STEPS * len(demands.requests))
        if demands not in self._gaps:
            budget, rank = self._stage.budget(), entropy.largest_acyclic_set(demands)
            requests = [Request(want, holds, 1, 0) for want, holds in demands.requests]
            self._gaps[demands] = code_for(requests, rank, space_of(2), budget) is None
            self._stage.spend(_NODE_STEPS * int(budget.signals[DONE]))
        return self._gaps[demands]

    def _core(self, chunks: list[int]) -> list[int]:
        """Leave out chunks for as long as the gap stays: they would only constrain the rest."""
        for chunk in self._rng.sample(chunks, len(chunks)):
            if self._has_gap(fewer := [other for other in chunks if other != chunk]):
                chunks = fewer
        return chunks

    def _try(self, chunks: list[int]) -> None:
        """Put these chunks in the place of what they overlap, if that raises the bound."""
        kept = [subset for subset in self.best.subsets if set(chunks).isdisjoint(subset.chunks)]
        acyclic = self._acyclic_beside([*(subset.chunks for subset in kept), chunks])
        if acyclic is None:
            return
        demands, rest = _demands(self._part.wants, chunks)[0], RateBound(kept, acyclic).value
        # The LP seldom passes the largest acyclic set by more than 1.
        if rest + entropy.largest_acyclic_set(demands) + 1 <= self.best.value:
            return
        if demands not in self._bounds:
            self._bounds[demands] = found = entropy.entropy_bound(demands, self._stage.budget())
            self._stage.spend(_LP_STEPS + (found.work if found else 0))
        if (bound := self._bounds[demands]) and rest + bound.value > self.best.value:
            self.best = RateBound([*kept, Subset(chunks, bound)], acyclic)

    def _acyclic_beside(self, subsets: list[list[int]]) -> Flags | None:
        """A large acyclic set that forms no cycle with the subsets, of which the last is new."""
        wants, singles, _, _ = _contract(self._part.wants, subsets, _WEIGHT)
        outside = np.flatnonzero(~self.best.acyclic[singles])
        held = np.array(_row(wants.held, int(wants.owner[-1])), np.int64)
        given_up = np.concatenate((outside, held[held < len(singles)]))
        one_part = np.zeros(wants.chunks, np.int64)
        contracted = ReducedInstance(wants, one_part, one_part, np.array([wants.chunks]))
        annealer = AcyclicAnnealer(contracted, [peel(wants, given_up, barred=len(outside))])
        steps = 20 * len(wants.want) + 2_000
        for cooled in (0.7, 0.8, 0.9, 1.0):
            annealer.advance(steps, cooled)
        self._stage.spend(_SUBSET_STEPS + 4 * steps + 10 * len(wants.held.items))
        if not annealer.best[len(singles) :].all():
            return None
        acyclic = np.zeros(self._part.wants.chunks, np.bool_)
        acyclic[singles] = annealer.best[: len(singles)]
        return acyclic


class _Contraction(NamedTuple):
    """An instance in which each subset has become a few chunks, all wanted by one new client.

    The other chunks and their requests come first, and the subsets follow in order.
    """

    wants: Wants
    singles: Longs  # what the other chunks were
    requests: Longs  # what their requests were
    members: list[list[int]]  # the requests that each subset stands for


def _contract(wants: Wants, subsets: list[list[int]], copies: int) -> _Contraction:
    """A subset's client holds all that its members do. Who holds a chunk of it holds its copies."""
    members = [_demands(wants, chunks)[1] for chunks in subsets]
    home = np.full(wants.chunks, -1, np.int64)
    for number, chunks in enumerate(subsets):
        home[chunks] = number
    singles, requests = np.flatnonzero(home < 0), np.flatnonzero(home[wants.want] < 0)
    new_chunk = np.where(home < 0, np.cumsum(home < 0) - 1, len(singles) + home * copies)
    askers = wants.owner[[request for group in members for request in group]]
    theirs = select_rows(wants.held, askers)
    subset = np.repeat(np.arange(len(subsets)), list(map(len, members)))[row_numbers(theirs)]
    foreign = home[theirs.items] != subset
    holder = np.concatenate((row_numbers(wants.held), wants.clients + subset[foreign]))
    held = np.concatenate((wants.held.items, theirs.items[foreign]))
    heavy = home[held] >= 0
    further = (new_chunk[held[heavy], None] + np.arange(1, copies)).ravel()
    added = np.arange(len(subsets) * copies)
    contracted = wants_of(
        np.concatenate((wants.owner[requests], wants.clients + added // copies), dtype=np.int64),
        np.concatenate((new_chunk[wants.want[requests]], len(singles) + added)),
        np.concatenate((holder, np.repeat(holder[heavy], copies - 1))),
        np.concatenate((new_chunk[held], further)),
    )
    return _Contraction(contracted, singles, requests, members)


def _demands(wants: Wants, chunks: list[int]) -> tuple[Demands, list[int]]:
    """The requests for these chunks that matter, as masks and by number.

    A request does not matter if another for its chunk holds no more of these chunks.
    """
    requests = np.concatenate([np.arange(*wants.first[chunk : chunk + 2]) for chunk in chunks])
    _, want, lacks = with_repeats(wants, requests)
    every_chunk = (1 << len(chunks)) - 1
    holds = every_chunk & ~lacks & ~(1 << want)
    if len(requests) > len(chunks):
        distinct = np.unique(want << len(chunks) | holds, return_index=True)[1]
        want, holds, requests = want[distinct], holds[distinct], requests[distinct]
        needed = np.concatenate(
            [(own[:, None] & own == own).sum(axis=1) == 1 for own in _runs(holds, want)]
        )
        want, holds, requests = want[needed], holds[needed], requests[needed]
    masks = tuple(zip(want.tolist(), holds.tolist(), strict=True))
    return Demands(len(chunks), masks), requests.tolist()


def _runs(values: Longs, keys: Longs) -> list[Longs]:
    return np.split(values, np.flatnonzero(np.diff(keys)) + 1)


def _row(rows: Rows, number: int) -> list[int]:
    row: list[int] = rows.items[rows.start[number] : rows.start[number + 1]].tolist()
    return row
