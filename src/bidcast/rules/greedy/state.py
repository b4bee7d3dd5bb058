"""The state of one run of the greedy rules, as arrays for kernels.

Time is a number that orders the picks of the *base* run, with everyone in it, and the *new* picks
of a replay. Base pick p happens at ``p * STEP + HALF``. New pick number s, if p base picks precede
it, happens at ``p * STEP + s``.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bidcast.groups.best.best_cycle import CycleSpace, new_cycle_space
from bidcast.groups.best.clique_space import CliqueSpace, new_clique_space
from bidcast.groups.best.group_store import PADDING, Groups, new_groups
from bidcast.groups.best.search_graph import SearchGraph, Shape, WaitList
from bidcast.model.arrays import Indices, Longs, sorted_rows

STEP = np.int64(1 << 32)  # typed, so that plain Python widens a 32-bit factor too
HALF = 1 << 31
NEVER = 1 << 62
OUTSIDE = -1  # when a client stops waiting that takes no part in the run

# Places in ``Run.counters``.
NOW = 0
PICKS = 1  # base and new
BASE = 2  # how many picks are the base run's
PLACES = 3  # how many places of groups.members the picks fill
RELEASES = 4
QUEUED = 5
DISTURBED = 6
REPLAY = 7  # a serial number, or 0 in the base run
ABSENT = 8  # the client that the replay leaves out, or -1
DECODED = 9  # whether that client could decode


class Queue(NamedTuple):
    """A binary heap of slots, best first."""

    slot: Indices
    score: NDArray[np.float64]  # beside slot; decides clear cases only
    place: Indices  # for each slot, or -1


class Picks(NamedTuple):
    """The groups taken so far, in order.

    Pick p is the group in slot ``graph.chunks + 1 + p``. Each chunk lists the picks it is in.
    """

    time: Longs
    cancelled: Longs  # the last replay in which it was not sent
    followed: Longs  # the last replay that disturbed all its chunks
    latest: Indices  # for each chunk, the place in groups.members that heads its list, or -1
    earlier: Indices  # for each such place, the next in the list
    owner: Indices  # for each such place, its pick


class Changes(NamedTuple):
    """What a replay needs to know of the base run, and what it must put back."""

    until: Longs
    served: Indices  # the clients, in the order in which they were served
    served_from: Longs  # for each base pick
    disturbed: Indices  # the chunks whose fate may differ from the base run's
    flagged: Longs  # for each chunk, the last replay that disturbed it


class ListenerSpace(NamedTuple):
    """Space for working out who can decode; multicast only."""

    capacity: int
    chunks: Indices
    column: Indices
    picks: Indices
    seen: Longs
    words: Longs


class Run(NamedTuple):
    """All the state of one run of the auction, for kernels.

    Slots below ``graph.chunks`` hold the chunks' candidates; the next one is for pricing.
    """

    graph: SearchGraph
    shape: Shape
    waiting: WaitList
    groups: Groups
    cliques: CliqueSpace
    cycles: CycleSpace
    queue: Queue
    picks: Picks
    changes: Changes
    span: ListenerSpace
    counters: Longs


def new_run(graph: SearchGraph, shape: Shape, signals: Longs, room: int) -> Run:
    """A run in which everyone waits. Scratch space grows in proportion to ``room``."""
    count, chunks = len(graph.want), graph.chunks
    most = 2 * count  # picks, and members of picks, in the base run and one replay together
    slots = chunks + 1 + most
    # A group is the candidate only of its newest chunk; at first, that is its most valuable one.
    release = (chunks - graph.standing).astype(np.int64)
    words = 0 if count == chunks else room * (chunks + 64)
    counters = np.zeros(DECODED + PADDING, np.int64)
    counters[RELEASES], counters[ABSENT] = chunks, -1
    time, cancelled, followed, seen = np.zeros((4, most), np.int64)
    earlier, owner, met = np.zeros((3, most), np.int32)
    disturbed, linked, column = np.zeros((3, chunks), np.int32)
    return Run(
        graph=graph,
        shape=shape,
        waiting=WaitList(
            value=graph.value.copy(),
            until=np.full(count, NEVER),
            release=release,
            signals=signals,
            bars=np.zeros(0, np.int64),
            picks=0,
        ),
        groups=new_groups(slots, most, room * count, graph.rank),
        cliques=new_clique_space(graph, shape.width),
        cycles=new_cycle_space(graph, room * chunks // 8 + 1),
        queue=Queue(
            slot=np.zeros(2 * count, np.int32),
            score=np.zeros(2 * count),
            place=np.full(slots, -1, np.int32),
        ),
        picks=Picks(time, cancelled, followed, np.full(chunks, -1, np.int32), earlier, owner),
        changes=Changes(
            until=np.zeros(0, np.int64),
            served=np.zeros(0, np.int32),
            served_from=np.zeros(0, np.int64),
            disturbed=disturbed,
            flagged=np.zeros(chunks, np.int64),
        ),
        span=ListenerSpace(words, linked, column, met, seen, np.zeros(words, np.int64)),
        counters=counters,
    )


class BaseRun(NamedTuple):
    """A finished run that replays may use, with copies of what they alter and a copy needs."""

    run: Run
    latest: Indices
    counters: Longs


def for_replays(run: Run) -> BaseRun:
    graph, until = run.graph, run.waiting.until
    count = run.counters[BASE] = int(run.counters[PICKS])
    served = sorted_rows(np.minimum(until // STEP, count), np.arange(len(until)), count + 1)
    changes = run.changes._replace(
        until=until.copy(), served=served.items, served_from=served.start
    )
    run.groups.room[: graph.chunks] = 0
    run = run._replace(changes=changes)
    if not run.shape.by_size:  # else a gain alone does not say whether a group can be picked
        bars = run.groups.gain[graph.chunks + 1 :][:count]
        run = run._replace(waiting=run.waiting._replace(bars=bars, picks=count))
    return BaseRun(run, run.picks.latest.copy(), run.counters.copy())


def copy_for_thread(base: BaseRun, room: int) -> Run:
    """The same run for another thread. Replays in the first may go on meanwhile."""
    old, count, places = base.run, base.counters[BASE], base.counters[PLACES]
    new = new_run(old.graph, old.shape, old.waiting.signals, room)
    slots = slice(old.graph.chunks + 1, old.graph.chunks + 1 + count)
    for column in ("gain", "root", "sends", "lead", "start", "size"):
        getattr(new.groups, column)[slots] = getattr(old.groups, column)[slots]
    new.groups.members[:places] = old.groups.members[:places]
    new.picks.time[:count] = old.picks.time[:count]
    new.picks.earlier[:places] = old.picks.earlier[:places]
    new.picks.owner[:places] = old.picks.owner[:places]
    new.picks.latest[:], new.counters[:] = base.latest, base.counters
    new.waiting.until[:] = old.changes.until
    # Threads learn ceilings for each other. Any value that one of them wrote is true.
    return new._replace(
        cliques=new.cliques._replace(ceilings=old.cliques.ceilings),
        waiting=new.waiting._replace(bars=old.waiting.bars, picks=old.waiting.picks),
        changes=old.changes._replace(disturbed=new.changes.disturbed, flagged=new.changes.flagged),
    )
