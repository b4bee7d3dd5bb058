"""The greedy rules' main loop, which takes groups best first: in the base run, and in replays.

A replay begins at the pick of the client that it leaves out, and assumes that every later base
pick happens as before until one of its chunks is *disturbed*. Such a pick is queued and revisited.
If it has lost a member it is cancelled, and those it would have served are *released* to look for
groups again. A group without a released client cannot beat the next base pick, which was the best
of them all; so the queue's best entry is always the replay's next change.
"""

from bidcast.compiler import inner, prefetch, stopped
from bidcast.groups.best.best_clique import best_clique
from bidcast.groups.best.best_cycle import better_cycle
from bidcast.groups.best.group_store import OVERFLOW, precedes
from bidcast.groups.best.search_graph import Query
from bidcast.model.arrays import Indices
from bidcast.rules.greedy.overhearing import serve_listeners
from bidcast.rules.greedy.queue import clearly_after_first, dequeue, enqueue
from bidcast.rules.greedy.state import (
    BASE,
    DECODED,
    DISTURBED,
    HALF,
    NEVER,
    NOW,
    PICKS,
    PLACES,
    QUEUED,
    RELEASES,
    REPLAY,
    STEP,
    Run,
)
from bidcast.runtime.budget import DONE

_AHEAD = 8  # candidates between asking for memory and reading it


@inner
def take_base_picks(run: Run, chunks: Indices, count: int) -> None:
    """The base run, given the chunks that have a first candidate, by its falling rough score.

    Each joins the queue only when its turn may have come, and most are served before that.
    """
    groups, counters, turn = run.groups, run.counters, 0
    while (turn < count or counters[QUEUED]) and not halted(run):
        if turn == count or clearly_after_first(run.queue, groups, counters, chunks[turn]):
            _take_next(run)
            continue
        if turn + _AHEAD < count:
            soon = chunks[turn + _AHEAD]
            prefetch(groups.gain, soon)
            prefetch(groups.root, soon)
            prefetch(run.graph.first, soon)
            prefetch(run.waiting.until, soon)
        if _is_wanted(run, chunks[turn]):
            enqueue(run.queue, groups, counters, chunks[turn])
        turn += 1


@inner
def take_groups(run: Run) -> None:
    """A replay: work through the queue, until it is empty or the absent client can decode."""
    while run.counters[QUEUED] and not run.counters[DECODED] and not halted(run):
        _take_next(run)


@inner
def _take_next(run: Run) -> None:
    slot, counters = run.queue.slot[0], run.counters
    dequeue(run.queue, run.groups, counters, slot)
    if slot > run.graph.chunks:
        _revisit(run, slot - run.graph.chunks - 1)
    else:
        if counters[REPLAY]:
            _pass_base_picks(run, slot)
        if first_departure(run, slot) >= counters[NOW]:
            _take(run, slot)
        nominate(run, slot)


@inner
def halted(run: Run) -> bool:
    """Whether the results are void anyway."""
    return stopped(run.waiting.signals) or run.groups.counters[OVERFLOW] != 0


@inner
def find_group(run: Run, query: Query, slot: int) -> bool:
    """Put the best open group in ``slot``, and say whether there is one."""
    graph, shape, waiting, groups = run.graph, run.shape, run.waiting, run.groups
    found = best_clique(graph, shape, waiting, run.cliques, query, groups, slot)
    if shape.cycles:
        found = better_cycle(graph, shape, waiting, run.cycles, query, groups, slot, found)
    return found


@inner
def find_candidate(run: Run, chunk: int) -> bool:
    """Put in a chunk's slot the best open group among those whose newest chunk it is."""
    query = Query(chunk, run.counters[NOW], run.waiting.release[chunk], -1)
    return _is_wanted(run, chunk) and find_group(run, query, chunk)


@inner
def _is_wanted(run: Run, chunk: int) -> bool:
    for client in range(run.graph.first[chunk], run.graph.first[chunk + 1]):
        if run.waiting.until[client] >= run.counters[NOW]:
            return True
    return False


@inner
def nominate(run: Run, chunk: int) -> None:
    dequeue(run.queue, run.groups, run.counters, chunk)
    if find_candidate(run, chunk):
        enqueue(run.queue, run.groups, run.counters, chunk)


@inner
def first_departure(run: Run, slot: int) -> int:
    """The time at which the first of a group's members stops waiting."""
    groups, time = run.groups, NEVER
    for place in range(groups.start[slot], groups.start[slot] + groups.size[slot]):
        time = min(time, run.waiting.until[groups.members[place]])
    return time


@inner
def disturb(run: Run, chunk: int) -> None:
    """Queue the coming base picks of this chunk, and of all that past picks link it to."""
    groups, picks, counters = run.groups, run.picks, run.counters
    done = counters[DISTURBED]
    _flag(run, chunk)
    while done < counters[DISTURBED]:
        link = picks.latest[run.changes.disturbed[done]]
        done += 1
        while link >= 0:
            pick = picks.owner[link]
            slot = run.graph.chunks + 1 + pick
            if picks.time[pick] >= counters[NOW]:
                if run.queue.place[slot] < 0:
                    enqueue(run.queue, groups, counters, slot)
            elif picks.followed[pick] != counters[REPLAY]:
                picks.followed[pick] = counters[REPLAY]
                for place in range(groups.start[slot], groups.start[slot] + groups.size[slot]):
                    _flag(run, run.graph.want[groups.members[place]])
            link = picks.earlier[link]


@inner
def _flag(run: Run, chunk: int) -> None:
    if run.changes.flagged[chunk] != run.counters[REPLAY]:
        run.changes.flagged[chunk] = run.counters[REPLAY]
        run.changes.disturbed[run.counters[DISTURBED]] = chunk
        run.counters[DISTURBED] += 1


@inner
def _pass_base_picks(run: Run, slot: int) -> None:
    """Move the time past every base pick that precedes this group."""
    low, high = run.counters[NOW] // STEP, run.counters[BASE]
    while low < high:
        middle = (low + high) >> 1
        if precedes(run.groups, run.graph.chunks + 1 + middle, slot):
            low = middle + 1
        else:
            high = middle
    run.counters[NOW] = low * STEP + run.counters[PICKS] - run.counters[BASE]


@inner
def _take(run: Run, candidate: int) -> None:
    """Make a candidate the next pick."""
    groups, picks, counters = run.groups, run.picks, run.counters
    pick, start, size = counters[PICKS], counters[PLACES], groups.size[candidate]
    slot = run.graph.chunks + 1 + pick
    groups.gain[slot], groups.root[slot] = groups.gain[candidate], groups.root[candidate]
    groups.sends[slot], groups.lead[slot] = groups.sends[candidate], groups.lead[candidate]
    groups.start[slot], groups.size[slot] = start, size
    picks.time[pick] = counters[NOW] if counters[REPLAY] else pick * STEP + HALF
    counters[NOW] = picks.time[pick] + 1
    counters[PICKS], counters[PLACES] = pick + 1, start + size
    previous = -1
    for place in range(start, start + size):
        client = groups.members[place] = groups.members[groups.start[candidate] + place - start]
        run.waiting.until[client] = picks.time[pick]
        chunk = run.graph.want[client]
        if chunk != previous:
            if counters[REPLAY]:
                disturb(run, chunk)
            picks.owner[place], picks.earlier[place] = pick, picks.latest[chunk]
            picks.latest[chunk] = place
        previous = chunk
    if not counters[REPLAY]:
        run.waiting.signals[DONE] += size
    if run.span.capacity:
        serve_listeners(run, pick)


@inner
def _revisit(run: Run, pick: int) -> None:
    """Send or cancel a base pick, and release whoever it no longer serves."""
    groups, changes, counters, until = run.groups, run.changes, run.counters, run.waiting.until
    slot, time = run.graph.chunks + 1 + pick, run.picks.time[pick]
    intact = first_departure(run, slot) == time
    counters[NOW] = (pick + 1) * STEP + counters[PICKS] - counters[BASE]
    low, high = changes.served_from[pick], changes.served_from[pick + 1]
    for entry in range(low, high):
        if until[changes.served[entry]] == time:
            until[changes.served[entry]] = NEVER
    for place in range(groups.start[slot], groups.start[slot] + groups.size[slot]):
        disturb(run, run.graph.want[groups.members[place]])
        if intact:
            until[groups.members[place]] = time
    if not intact:
        run.picks.cancelled[pick] = counters[REPLAY]
    elif run.span.capacity:
        serve_listeners(run, pick)

    # All get their turn in the order first, so that no two search for the same group.
    for searching in range(2):
        previous = -1
        for entry in range(low, high):
            chunk = run.graph.want[changes.served[entry]]
            if until[changes.served[entry]] == NEVER and chunk != previous:
                previous = chunk
                if searching:
                    nominate(run, chunk)
                else:
                    counters[RELEASES] += 1
                    run.waiting.release[chunk] = counters[RELEASES]
