"""A winner's price in any round of its window, where the run without it has gone its own way.

By a later round that run has served some clients who still wait in the real one, and the reverse.
They are its *differences*, and they are few. So the round is run once, with those who really wait,
and each winner's run is a replay of it that adds or removes the differences.
"""

from typing import NamedTuple

import numpy as np

from bidcast.compiler import inner
from bidcast.groups.best.group_store import OVERFLOW, USED, next_serial
from bidcast.model.arrays import Rows
from bidcast.rules.greedy.picking import disturb, nominate, take_groups
from bidcast.rules.greedy.state import (
    ABSENT,
    DECODED,
    DISTURBED,
    HALF,
    NEVER,
    NOW,
    OUTSIDE,
    PLACES,
    RELEASES,
    REPLAY,
    Run,
)
from bidcast.rules.greedy.thresholds import lower_to_threshold, undo_replay


class Differences(NamedTuple):
    """For each of some winners, the clients that wait in just one of its run and the real one."""

    before: Rows  # the round
    after: Rows  # the round; to be filled in
    room: int  # the places in after.items


def no_differences() -> Differences:
    nobody = Rows(np.zeros(1, np.int64), np.zeros(0, np.int32))
    return Differences(before=nobody, after=nobody, room=0)


@inner
def lowered_price(run: Run, winner: int, price: int, differences: Differences, row: int) -> int:
    """The lower of ``price`` and the winner's price in this round of the run without it."""
    counters, until = run.counters, run.waiting.until
    places, used = counters[PLACES], run.groups.counters[USED]
    # In the round that it won, no step before its own pick could have been had for less.
    first_chance = 0 if until[winner] == OUTSIDE else until[winner] - HALF
    counters[NOW], counters[REPLAY], counters[ABSENT] = 0, next_serial(run.groups), winner
    until[winner] = OUTSIDE
    disturb(run, run.graph.want[winner])
    _apply(run, differences.before, row)
    take_groups(run)
    differences.after.start[row + 1] = differences.after.start[row]
    if counters[DECODED]:
        price = 0
    else:
        _note_differences(run, differences, row)
        until[winner] = NEVER
        price = lower_to_threshold(run, winner, price, first_chance)
    run.waiting.value[winner] = run.graph.value[winner]
    undo_replay(run, places)
    run.groups.counters[USED] = used
    return price


@inner
def _apply(run: Run, differences: Rows, row: int) -> None:
    """Remove those of the clients who are in the base run, and release the others into it."""
    until = run.waiting.until
    for entry in range(differences.start[row], differences.start[row + 1]):
        client = differences.items[entry]
        chunk = run.graph.want[client]
        disturb(run, chunk)
        if until[client] == OUTSIDE:
            until[client] = NEVER
            run.counters[RELEASES] += 1
            run.waiting.release[chunk] = run.counters[RELEASES]
        else:
            until[client] = OUTSIDE
    # Only now is it settled who waits, and in which order they search.
    for entry in range(differences.start[row], differences.start[row + 1]):
        if until[differences.items[entry]] == NEVER:
            nominate(run, run.graph.want[differences.items[entry]])


@inner
def _note_differences(run: Run, differences: Differences, row: int) -> None:
    """List who is left waiting by just one of the replay and the base run."""
    after = differences.after
    for entry in range(run.counters[DISTURBED]):
        chunk = run.changes.disturbed[entry]
        for client in range(run.graph.first[chunk], run.graph.first[chunk + 1]):
            if (run.waiting.until[client] == NEVER) == (run.changes.until[client] == NEVER):
                continue
            if after.start[row + 1] == differences.room:
                run.groups.counters[OVERFLOW] = 1
                return
            after.items[after.start[row + 1]] = client
            after.start[row + 1] += 1
