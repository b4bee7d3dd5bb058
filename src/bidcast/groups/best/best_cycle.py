"""The best cycle through a chunk, by shortest paths with one more client in each round.

A client's *shortfall* is the cost minus its value, and a cycle's gain is the cost minus its
members' shortfalls. A path is kept only if every shorter path to the same chunk falls short by
more, so the rounds meet the best cycle under either score.
"""

from typing import NamedTuple

import numpy as np

from bidcast.compiler import inner, stopped
from bidcast.groups.best.cycle_length import NO_LENGTH, Front, new_front, peak_length
from bidcast.groups.best.group_store import (
    NO_RANK,
    OVERFLOW,
    PADDING,
    Groups,
    describe,
    make_room,
    next_serial,
)
from bidcast.groups.best.scores import compare_scores, gain_to_match
from bidcast.groups.best.search_graph import (
    NO_CAP,
    Query,
    SearchGraph,
    Shape,
    WaitList,
    bar_of,
    is_open,
)
from bidcast.model.arrays import Longs


class CycleSpace(NamedTuple):
    """A tree of paths. Path 0 is empty; each other adds ``client``, who holds ``chunk``."""

    capacity: int
    chunk: Longs
    client: Longs
    parent: Longs
    shortfall: Longs
    path_to: Longs  # for each chunk, its latest path; stale unless that path agrees
    closes: Longs  # for each client, marked if it holds the query's chunk
    ahead: Front
    behind: Front
    stamp: Longs  # its first entry is above every mark in the fronts


class _Reach(NamedTuple):
    """The best cycle's length if it is known, with what ``peak_length`` marked."""

    length: int
    steps: int
    stamp: int


class _Extension(NamedTuple):
    """The paths from ``low`` up to ``high`` gain their next client, who is number ``size``."""

    low: int
    high: int
    size: int
    slack: int  # the most that a cycle may fall short and still be the best
    closing: int  # the least shortfall of a client who can end a cycle
    serial: int
    reach: _Reach


def new_cycle_space(graph: SearchGraph, capacity: int) -> CycleSpace:
    chunk, client, parent, shortfall = np.zeros((4, capacity), np.int64)
    return CycleSpace(
        capacity=capacity,
        chunk=chunk,
        client=client,
        parent=parent,
        shortfall=shortfall,
        path_to=np.zeros(graph.chunks, np.int64),
        closes=np.zeros(len(graph.want), np.int64),
        ahead=new_front(graph),
        behind=new_front(graph),
        stamp=np.ones(PADDING, np.int64),
    )


@inner
def better_cycle(
    graph: SearchGraph,
    shape: Shape,
    waiting: WaitList,
    space: CycleSpace,
    query: Query,
    groups: Groups,
    slot: int,
    found: bool,
) -> bool:
    """Improve on the best clique, which is in ``slot`` if ``found``. Say if the slot is filled."""
    slack = _slack(shape, groups, slot, found, 3)
    own = graph.top[query.chunk] if query.client < 0 else waiting.value[query.client]
    serial = next_serial(groups)
    closing = _mark_closers(graph, shape, waiting, space, query, slack, own, serial)
    if closing < 0:
        return found
    reach = _Reach(NO_LENGTH, 0, 0)
    if closing == shape.cost - graph.peak and (graph.all_equal or not shape.by_size):
        longest = slack // closing + 1 if closing else NO_LENGTH
        stamp = space.stamp[0]
        length, steps = peak_length(
            graph, waiting, query, space.ahead, space.behind, stamp, longest, own - closing
        )
        space.stamp[0] += graph.chunks + 1
        if length == NO_LENGTH and graph.all_equal:
            return found
        if length > 2:  # a pair that misses a bar says nothing of longer cycles
            reach = _Reach(length, steps, stamp)
    space.chunk[0], space.shortfall[0], space.path_to[query.chunk] = query.chunk, 0, 0
    low, high, size = 0, 1, 1
    while low < high and size <= reach.length and not stopped(waiting.signals):
        if size >= 3:
            step = _Extension(low, high, size, slack, closing, serial, reach)
            found |= _close(graph, shape, waiting, space, query, step, groups, slot)
            slack = _slack(shape, groups, slot, found, size + 1)
        step = _Extension(low, high, size, slack, closing, serial, reach)
        low, high = high, _extend(graph, shape, waiting, space, query, step, groups)
        size += 1
    return found


@inner
def _slack(shape: Shape, groups: Groups, slot: int, found: bool, size: int) -> int:
    """A longer cycle has more transmissions and loses ties, so it must score strictly more."""
    if not found:
        return shape.cost - shape.least
    root = size if shape.by_size else 1
    gain = gain_to_match(groups.gain[slot], groups.root[slot], root)
    tied = compare_scores(gain, root, groups.gain[slot], groups.root[slot]) == 0
    return shape.cost - gain - tied


@inner
def _mark_closers(
    graph: SearchGraph,
    shape: Shape,
    waiting: WaitList,
    space: CycleSpace,
    query: Query,
    slack: int,
    own: int,
    serial: int,
) -> int:
    """Mark who can end a cycle begun by the value ``own``. Return their least shortfall, or -1."""
    least = -1
    for entry in range(graph.holders.start[query.chunk], graph.holders.start[query.chunk + 1]):
        client = graph.holders.items[entry]
        shortfall = shape.cost - graph.value[client]
        if shape.cost - own + shortfall > slack:
            break
        if is_open(graph, waiting, query, client, own - shortfall):
            space.closes[client] = serial
            least = shortfall if least < 0 else least
    return least


@inner
def _close(
    graph: SearchGraph,
    shape: Shape,
    waiting: WaitList,
    space: CycleSpace,
    query: Query,
    step: _Extension,
    groups: Groups,
    slot: int,
) -> bool:
    """Store the best cycle that ends in this round, if one is within the slack."""
    least, last, end = step.slack, -1, -1
    for path in range(step.low, step.high):
        for client in range(graph.first[space.chunk[path]], graph.first[space.chunk[path] + 1]):
            if space.closes[client] == step.serial:
                total = space.shortfall[path] + shape.cost - waiting.value[client]
                if total > least:
                    continue
                is_tie = total == least and last >= 0
                if not is_tie or _earlier(graph, space, client, path, last, end):
                    least, last, end = total, client, path
    if last < 0 or not make_room(groups, slot, step.size):
        return False
    for place in range(step.size - 1, -1, -1):
        groups.members[groups.start[slot] + place] = last
        last, end = space.client[end], space.parent[end]
    describe(groups, slot, shape.cost - least, step.size - 1, shape.by_size)
    return True


@inner
def _extend(
    graph: SearchGraph,
    shape: Shape,
    waiting: WaitList,
    space: CycleSpace,
    query: Query,
    step: _Extension,
    groups: Groups,
) -> int:
    """Add the next round's paths, and return where they end."""
    count = step.high
    # The second client cannot be the last, so a third has yet to be paid for.
    slack = step.slack - (step.closing if step.size == 1 else 0)
    for path in range(step.low, step.high):
        for client in range(graph.first[space.chunk[path]], graph.first[space.chunk[path] + 1]):
            total = space.shortfall[path] + shape.cost - waiting.value[client]
            if total + step.closing > step.slack or waiting.until[client] < query.now:
                continue
            if space.closes[client] == step.serial:
                continue  # ending here is better than going on
            if path == 0 and query.client >= 0 and client != query.client:
                continue  # the client that must be a member comes first
            most = shape.cost - total - step.closing
            if step.reach.length == NO_LENGTH and most < bar_of(waiting, client):
                continue
            for entry in range(graph.holds.start[client], graph.holds.start[client + 1]):
                chunk = graph.holds.items[entry]
                if total + shape.cost - graph.top[chunk] > slack:
                    break
                most = graph.top[chunk] - total - step.closing * (step.size == 1)
                most = most if step.reach.length == NO_LENGTH else NO_CAP
                if _too_far(space, step, chunk) or not _in_play(graph, waiting, query, chunk, most):
                    continue
                old = space.path_to[chunk]
                known = old < count and space.chunk[old] == chunk
                if known and total >= space.shortfall[old]:
                    if total > space.shortfall[old] or old < step.high:
                        continue
                    if not _earlier(
                        graph, space, client, path, space.client[old], space.parent[old]
                    ):
                        continue
                if not known or old < step.high:
                    if count == space.capacity:
                        groups.counters[OVERFLOW] = 1
                        return step.high
                    old = space.path_to[chunk] = count
                    count += 1
                space.chunk[old], space.client[old] = chunk, client
                space.parent[old], space.shortfall[old] = path, total
    return count


@inner
def _too_far(space: CycleSpace, step: _Extension, chunk: int) -> bool:
    """Whether a path that reaches this chunk now cannot end within the known length."""
    left = step.reach.length - step.size
    return bool(
        left <= step.reach.steps and not 0 <= space.behind.mark[chunk] - step.reach.stamp <= left
    )


@inner
def _in_play(graph: SearchGraph, waiting: WaitList, query: Query, chunk: int, most: int) -> bool:
    if graph.unicast:
        return is_open(graph, waiting, query, chunk, most)
    for client in range(graph.first[chunk], graph.first[chunk + 1]):
        if is_open(graph, waiting, query, client, most):
            return True
    return False


@inner
def _earlier(
    graph: SearchGraph, space: CycleSpace, client: int, path: int, other: int, other_path: int
) -> bool:
    """Of two equally long paths with a last client each, does the first win by name?"""
    first = other_first = NO_RANK
    while client != other:
        first, other_first = min(first, graph.rank[client]), min(other_first, graph.rank[other])
        if path == other_path:
            break
        client, path = space.client[path], space.parent[path]
        other, other_path = space.client[other_path], space.parent[other_path]
    return first < other_first
