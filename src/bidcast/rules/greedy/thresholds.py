"""A winner's price: the lowest bid with which one of its groups would have been picked.

This is ``price`` from the package's docstring, made fast. Instead of trying every group at every
step, it holds a price that is known to win, and searches for a group that would win for less.
"""

import numpy as np

from bidcast.compiler import inner
from bidcast.groups.best.group_store import USED, next_serial
from bidcast.groups.best.scores import compare_scores, gain_to_match
from bidcast.groups.best.search_graph import Query
from bidcast.rules.greedy.picking import disturb, find_group, first_departure, halted, take_groups
from bidcast.rules.greedy.queue import dequeue
from bidcast.rules.greedy.state import (
    ABSENT,
    BASE,
    DECODED,
    DISTURBED,
    HALF,
    NEVER,
    NOW,
    OUTSIDE,
    PICKS,
    PLACES,
    QUEUED,
    REPLAY,
    STEP,
    Run,
)


@inner
def price_of(run: Run, client: int) -> int:
    """Replay the base run without a member of one of its picks, and leave it as it was."""
    counters, until = run.counters, run.waiting.until
    places, used = counters[PLACES], run.groups.counters[USED]
    # Up to the client's own pick, the run is the same with and without it.
    own_pick = until[client] - HALF
    counters[NOW], counters[REPLAY], counters[ABSENT] = own_pick, next_serial(run.groups), client
    until[client] = OUTSIDE
    disturb(run, run.graph.want[client])
    take_groups(run)
    price = 0
    if not counters[DECODED]:
        until[client] = NEVER
        # The client's own group usually sets the price, and a low price shortens the search.
        slot = run.graph.chunks + 1 + own_pick // STEP
        needed = _gain_to_tie(run, first_departure(run, slot), run.groups.root[slot])
        price = max(run.graph.value[client] - (run.groups.gain[slot] - needed), 0)
        price = lower_to_threshold(run, client, price, own_pick)
    run.waiting.value[client] = run.graph.value[client]
    undo_replay(run, places)
    run.groups.counters[USED] = used
    return price


@inner
def lower_to_threshold(run: Run, client: int, price: int, now: int) -> int:
    """Lower ``price`` while one millionth less would tie with some step from ``now`` on.

    Invariant: a bid of ``price`` ties or beats some step, or is the client's own winning bid, and
    no lower bid ties with a step between the first ``now`` and the present one. Each round lowers
    ``price`` or advances ``now``; when no group is open at ``price - 1``, that bid loses them all.
    """
    groups, slot = run.groups, run.graph.chunks
    chunk = int(np.int64(run.graph.want[client]))  # one width, or every search compiles twice
    while price and not halted(run):
        run.waiting.value[client] = price - 1
        if not find_group(run, Query(chunk, now, NEVER, client), slot):
            break
        # Scores only fall, so a group's best chance is the last step at which it is open.
        gain_needed = _gain_to_tie(run, first_departure(run, slot), groups.root[slot])
        if groups.gain[slot] >= gain_needed:
            price = max(price - 1 - (groups.gain[slot] - gain_needed), 0)
        else:
            # This group is the best one open, so none can tie with a pick that scores more.
            base = _first_pick_no_better(run, slot, 0, run.counters[BASE])
            now = min(
                base, _first_pick_no_better(run, slot, run.counters[BASE], run.counters[PICKS])
            )
    return price


@inner
def _gain_to_tie(run: Run, time: int, root: int) -> int:
    """After the last pick comes one more step, whose rival has gain 0."""
    if time == NEVER:
        return 0
    pick = time // STEP if time % STEP == HALF else run.counters[BASE] + time % STEP
    rival = run.graph.chunks + 1 + pick
    return gain_to_match(run.groups.gain[rival], run.groups.root[rival], root)


@inner
def _first_pick_no_better(run: Run, slot: int, low: int, end: int) -> int:
    """The time of the first of these picks that scores no more than the group in ``slot``."""
    gain, root, high = run.groups.gain, run.groups.root, end
    while low < high:
        middle = (low + high) >> 1
        rival = run.graph.chunks + 1 + middle
        if compare_scores(gain[rival], root[rival], gain[slot], root[slot]) > 0:
            low = middle + 1
        else:
            high = middle
    time: int = run.picks.time[low] if low < end else NEVER
    return time


@inner
def undo_replay(run: Run, places: int) -> None:
    """Put back the base run. A replay changes nothing outside the chunks that it disturbed."""
    counters, picks = run.counters, run.picks
    while counters[QUEUED]:
        dequeue(run.queue, run.groups, counters, run.queue.slot[counters[QUEUED] - 1])
    for entry in range(counters[DISTURBED]):
        chunk = run.changes.disturbed[entry]
        for client in range(run.graph.first[chunk], run.graph.first[chunk + 1]):
            run.waiting.until[client] = run.changes.until[client]
        while picks.latest[chunk] >= places:
            picks.latest[chunk] = picks.earlier[picks.latest[chunk]]
        run.groups.room[chunk] = 0
    run.groups.room[run.graph.chunks] = 0
    counters[PICKS], counters[PLACES], counters[DISTURBED], counters[DECODED] = (
        counters[BASE],
        places,
        0,
        0,
    )
