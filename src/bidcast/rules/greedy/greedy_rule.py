"""The solver of ``greedy`` and ``sqrt``: a run with everyone, and a replay without each winner."""

from collections.abc import Callable
from functools import partial, reduce
from typing import NamedTuple, TypeVar

import numpy as np

from bidcast.compiler import bare, kernel
from bidcast.groups.best.graph_building import build_graph
from bidcast.groups.best.group_store import OVERFLOW, adopt_groups
from bidcast.groups.best.search_graph import SearchGraph, Shape
from bidcast.model.arrays import (
    Flags,
    Indices,
    Longs,
    Rows,
    joined,
    row_numbers,
    sorted_rows,
    starts,
)
from bidcast.model.market import Award, Market, Terms
from bidcast.model.xors import Xors
from bidcast.rules.greedy.later_rounds import Differences, lowered_price, no_differences
from bidcast.rules.greedy.picking import find_candidate, halted, take_base_picks
from bidcast.rules.greedy.state import (
    NEVER,
    OUTSIDE,
    PICKS,
    PLACES,
    Run,
    copy_for_thread,
    for_replays,
    new_run,
)
from bidcast.rules.greedy.thresholds import price_of
from bidcast.runtime.budget import Budget
from bidcast.runtime.memory import release_freed_memory
from bidcast.runtime.spreading import Worker, spread

T = TypeVar("T")

# Scratch space for each client, in words. A run that needs more starts again with more.
FIRST_ROOM = 32

# Each thread has a run of its own. Beyond two, all of them must fit in so much.
_BYTES_FOR_THREADS, _BYTES_FOR_A_CLIENT = 4 << 30, 200
_MANY_WINNERS = 200_000
_SMALL = 1_500  # clients and holdings; with no more, the work is less than cutting it into slices

_SEARCH, _PICK, _PRICE, _LOWER = range(4)

_NOBODY = np.zeros(0, np.int32)
_NO_DIFFERENCES = no_differences()


class Taken(NamedTuple):
    """Groups: a clique's members, or a cycle's in order, by their numbers in the market."""

    members: Rows
    sends: Indices


class Decision(NamedTuple):
    """The groups that a run took, who is served, and the prices if they were asked for."""

    picks: Taken
    served: Flags
    prices: Longs | None


class OpenPrices(NamedTuple):
    """Winners whose window is still open, and what is known of the run without each."""

    winners: Indices
    least: Longs  # each one's lowest price so far, or its bid capped at the cost
    differences: Rows  # for each, who waits in just one of that run and the real one


def run(market: Market, terms: Terms, budget: Budget) -> Award:
    shape = _shape(market, terms)
    picks, served, prices = decide(market, shape, budget, payments=terms.payments)
    return Award(transmissions(market, picks), served, None if prices is None else prices.tolist())


def decide(market: Market, shape: Shape, budget: Budget, *, payments: bool) -> Decision:
    """Take the best open group of this shape until none is left."""
    attempt = partial(_attempt, shape=shape, budget=budget, payments=payments)
    return _with_enough_room(market, shape, budget, attempt)


def lower_prices(
    market: Market, waiting: Flags, prices: OpenPrices, terms: Terms, budget: Budget
) -> OpenPrices:
    """Take the run without each winner through one more round, and its price down if it can be.

    The market has the winners, their differences, and those who are really ``waiting``.
    """
    shape = _shape(market, terms)

    def attempt(graph: SearchGraph, room: int) -> OpenPrices | None:
        outside = np.flatnonzero(~waiting[graph.rank]).astype(np.int32)
        state = _base_run(graph, shape, budget, room, outside)
        return state and _lower_prices(state, prices, budget, room)

    return _with_enough_room(market, shape, budget, attempt)


def _shape(market: Market, terms: Terms) -> Shape:
    return Shape(market.cost, terms.width, terms.cycles, terms.by_size)


def _with_enough_room(
    market: Market, shape: Shape, budget: Budget, attempt: Callable[[SearchGraph, int], T | None]
) -> T:
    """Repeat an attempt, which gives ``None`` if its scratch space runs out, with ever more."""

    def work() -> T:
        budget.stage("choosing groups")
        graph = build_graph(market, shape.width)
        room = FIRST_ROOM
        while (result := attempt(graph, room)) is None:
            room *= 4
        return result

    return budget.run(work)


def transmissions(market: Market, picks: Taken) -> Xors:
    """One XOR for a clique. For a cycle, each member's chunk with the next one's, bar the last."""
    (start, members), pick = picks.members, row_numbers(picks.members)
    chunk, before, sends = market.want[members], starts(picks.sends), picks.sends[pick]
    # A cycle begins at its first member by name.
    least = np.minimum.reduceat(members, start[:-1]) if len(members) else members
    turn = np.arange(len(members)) - np.flatnonzero(members == least[pick])[pick]
    turn = np.where(sends > 1, turn % (sends + 1), 0)
    opens, closes = turn < sends, turn > 0
    xor = np.concatenate(((before[pick] + turn)[opens], (before[pick] + turn - 1)[closes]))
    return Xors(sorted_rows(xor, np.concatenate((chunk[opens], chunk[closes])), before[-1]))


def _attempt(
    graph: SearchGraph, room: int, *, shape: Shape, budget: Budget, payments: bool
) -> Decision | None:
    """Decide, or return ``None`` if the scratch space ran out."""
    state = _base_run(graph, shape, budget, room, _NOBODY)
    if state is None:
        return None
    served = np.empty(len(graph.want), np.bool_)
    served[graph.rank] = state.waiting.until != NEVER
    picks = _picks(state)
    if not payments:
        return Decision(picks, served, None)
    prices = _price_winners(state, budget, room)
    return None if prices is None else Decision(picks, served, prices)


def _base_run(
    graph: SearchGraph, shape: Shape, budget: Budget, room: int, outside: Indices
) -> Run | None:
    """The finished run of all but the clients ``outside``."""
    state = new_run(graph, shape, budget.signals, room)
    state.waiting.until[outside] = OUTSIDE
    budget.stage("choosing groups", graph.chunks)
    gains = _first_candidates(state, budget, room)
    if state.groups.counters[OVERFLOW]:
        return None
    budget.stage("choosing groups", len(graph.want))
    found = np.flatnonzero(gains >= 0).astype(np.int32)
    scores = gains[found] / np.sqrt(state.groups.root[found])
    _drive(state, _PICK, found[np.argsort(-scores)], gains, _NO_DIFFERENCES)
    budget.check()
    return None if state.groups.counters[OVERFLOW] else state


def _first_candidates(state: Run, budget: Budget, room: int) -> Longs:
    """Give each chunk its first candidate, and return their gains; -1 where there is none."""
    graph = state.graph
    chunks, gains = np.arange(graph.chunks, dtype=np.int32), np.empty(graph.chunks, np.int64)
    helpers: list[Run] = []

    def worker(own: Run) -> Worker:
        return lambda low, high: _drive(
            own, _SEARCH, chunks[low:high], gains[low:high], _NO_DIFFERENCES
        )

    def new_worker() -> Worker:
        helper = new_run(graph, state.shape, budget.signals, room)
        helper.waiting.until[:] = state.waiting.until
        helpers.append(helper)
        return worker(helper)

    _share_out(state, budget, graph.chunks, worker(state), new_worker)
    while helpers:
        adopt_groups(state.groups, helpers.pop().groups, graph.chunks)
    return gains


def _share_out(
    state: Run, budget: Budget, count: int, work: Worker, new_worker: Callable[[], Worker]
) -> None:
    clients = len(state.graph.want)
    if clients + len(state.graph.holds.items) <= _SMALL:
        work(0, count)
        budget.advance(count)
        return
    size = _BYTES_FOR_A_CLIENT * clients + state.cliques.cache.words.nbytes
    spread(budget, count, work, new_worker, most=max(_BYTES_FOR_THREADS // size, 2))


def _picks(state: Run) -> Taken:
    slots = slice(state.graph.chunks + 1, state.graph.chunks + 1 + state.counters[PICKS])
    members = state.graph.rank[state.groups.members[: state.counters[PLACES]]]
    return Taken(Rows(starts(state.groups.size[slots]), members), state.groups.sends[slots].copy())


def _winners_nearby(state: Run) -> Indices:
    """Pick by pick, and neighbours together, so that each replay finds its data in the cache."""
    slots = slice(state.graph.chunks + 1, state.graph.chunks + 1 + state.counters[PICKS])
    members = state.groups.members[: state.counters[PLACES]]
    first = np.repeat(members[state.groups.start[slots]], state.groups.size[slots])
    return sorted_rows(first, members, len(state.graph.want)).items


def _price_winners(state: Run, budget: Budget, room: int) -> Longs | None:
    """Whoever is served without being in a picked group would decode anyway, and pays 0."""
    winners = _winners_nearby(state)
    paid = np.zeros(len(winners), np.int64)

    def price(own: Run, low: int, high: int) -> None:
        _drive(own, _PRICE, winners[low:high], paid[low:high], _NO_DIFFERENCES)

    if not _replay_each(state, len(winners), price, budget, room):
        return None
    prices = np.zeros(len(state.graph.want), np.int64)
    prices[state.graph.rank[winners]] = paid
    return prices


def _lower_prices(state: Run, prices: OpenPrices, budget: Budget, room: int) -> OpenPrices | None:
    rank = state.graph.rank
    in_graph = np.argsort(rank).astype(np.int32)
    winners, least = in_graph[prices.winners], prices.least.copy()
    start, differing = prices.differences.start, in_graph[prices.differences.items]
    slices: dict[int, Rows] = {}

    def lower(own: Run, low: int, high: int) -> None:
        places = len(rank) + room * (high - low)
        after = Rows(np.zeros(high - low + 1, np.int64), np.empty(places, np.int32))
        differences = Differences(Rows(start[low : high + 1], differing), after, places)
        _drive(own, _LOWER, winners[low:high], least[low:high], differences)
        slices[low] = Rows(after.start, rank[after.items[: after.start[-1]]])

    if not _replay_each(state, len(winners), lower, budget, room):
        return None
    return OpenPrices(
        prices.winners, least, reduce(joined, [slices[low] for low in sorted(slices)])
    )


def _replay_each(
    state: Run, count: int, replay: Callable[[Run, int, int], None], budget: Budget, room: int
) -> bool:
    """Share out so many replays of a finished run, in slices. Say whether there was room."""
    budget.stage("pricing winners", count)
    base, tallies = for_replays(state), []
    if count > _MANY_WINNERS:
        release_freed_memory()

    def worker(own: Run) -> Worker:
        tallies.append(own.groups.counters)
        return partial(replay, own)

    _share_out(state, budget, count, worker(base.run), lambda: worker(copy_for_thread(base, room)))
    return not any(counters[OVERFLOW] for counters in tallies)


@kernel
def _drive(state: Run, task: int, items: Indices, results: Longs, differences: Differences) -> None:
    """The steps of an auction. They share most of their code, so one kernel compiles sooner.

    ``_SEARCH`` gives each chunk's candidate its gain, or -1. ``_PICK`` takes the chunks that have
    one, by falling score. ``_PRICE`` gives each winner its price, and ``_LOWER`` lowers it in a
    round of its window.
    """
    run = bare(state)
    if task == _PICK:
        take_base_picks(run, bare(items), len(items))
        return
    for place in range(len(items)):
        if halted(run):
            results[place] = -1
        elif task == _PRICE:
            results[place] = price_of(run, items[place])
        elif task == _LOWER:
            results[place] = lowered_price(run, items[place], results[place], differences, place)
        else:
            found = find_candidate(run, items[place])
            results[place] = run.groups.gain[items[place]] if found else -1
