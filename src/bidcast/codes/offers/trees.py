"""Sets of chunks with a given surplus, on a multicast instance with general decoding.

Any k - 1 XORs of two that link k chunks serve each request for one of them whose client holds
another. A set's surplus is the cost minus its *loss*: the cost of its k chunks, less the value
served. From the lowest chunk, the *root*, the search takes the set's requests in turn, and either
adds a chunk that the client holds or gives the request up. A set that it cannot reach has a subset
that does as well once the other chunks are sent uncoded.
"""

from typing import NamedTuple

import numpy as np

from bidcast.codes.offers.demand import Demand, holds
from bidcast.codes.offers.found import STEPS_LEFT, Found, Query, record, spend
from bidcast.model.arrays import Longs
from bidcast.runtime.compiled import inner, kernel

# Once a root has given a group, how long we look for a better one.
_PATIENCE = 5_000


class _Work(NamedTuple):
    spare: Longs  # for each chunk, its loss if all its requests are served
    barred: Longs  # for each chunk, the decisions that rule it out
    linked: Longs  # for each request, the chunks of the set that its client holds
    queue: Longs  # the requests for the set's chunks
    option: Longs  # for each place in the queue, the held chunk tried; -1 if there was no need
    members: Longs
    best: Longs


@kernel
def find_trees(demand: Demand, query: Query, largest: int, found: Found) -> None:
    """Find sets of up to ``largest`` chunks."""
    space = np.zeros((7, len(demand.bid) + 1), np.int64)
    work = _Work(space[0], space[1], space[2], space[3], space[4], space[5], space[6])
    chunks = len(demand.first) - 1
    for request in range(len(demand.bid)):
        work.spare[demand.want[request]] -= query.value[request]
    for chunk in range(chunks):
        work.spare[chunk] += query.cost
    for root in range(chunks):
        _search(demand, query, largest, work, root, found)
        work.barred[root] += 1


@inner
def _search(
    demand: Demand, query: Query, largest: int, work: _Work, root: int, found: Found
) -> None:
    held = demand.held
    room = query.cost - query.least - work.spare[root]
    end = _change(demand, work, root, 1, np.int64(0))
    at, forward, chunks, size, sends, give_up = 0, True, 1, 0, 0, 0
    while at >= 0 and spend(found, 1):
        if forward and at == end:
            count = _served(demand, work, end, chunks)
            if count and query.every:
                if _held_within(demand, work, count, root):
                    record(found, work.members, count, chunks - 1)
            elif count and room >= 0:
                give_up = give_up or max(found.tally[STEPS_LEFT] - _PATIENCE, 0)
                room, size, sends = -1, count, chunks - 1
                for place in range(count):
                    work.best[place] = work.members[place]
            at, forward = at - 1, False
            continue
        request = work.queue[at]
        first, last = held.start[request], held.start[request + 1]
        if forward:
            idle = work.linked[request] or not (query.every or query.value[request])
            work.option[at] = option = -1 if idle else first
        else:
            option = work.option[at]
            if option == last:
                room += query.value[request]
            elif option >= 0:
                chunk = held.items[option]
                end = _change(demand, work, chunk, -1, end)
                room, chunks = room + work.spare[chunk], chunks - 1
                work.barred[chunk] += 1
            option += option >= 0
        if option < 0:
            at += 1 if forward else -1
            continue
        patient = found.tally[STEPS_LEFT] > give_up
        while option < last:
            chunk = held.items[option]
            if (
                patient
                and chunks < largest
                and not work.barred[chunk]
                and work.spare[chunk] <= room
            ):
                break
            work.barred[chunk] += 1
            option += 1
        work.option[at] = option
        forward = option < last or (option == last and patient and query.value[request] <= room)
        if not forward:
            for place in range(first, last):
                work.barred[held.items[place]] -= 1
        elif option == last:
            room -= query.value[request]
        else:
            chunk = held.items[option]
            end = _change(demand, work, chunk, 1, end)
            room, chunks = room - work.spare[chunk], chunks + 1
        at += 1 if forward else -1
    _change(demand, work, root, -1, end)
    if size:
        record(found, work.best, size, sends)


@inner
def _change(demand: Demand, work: _Work, chunk: int, sign: int, end: int) -> int:
    """Add a chunk to the set, or take out the newest. Returns the length of the queue."""
    for place in range(demand.holders.start[chunk], demand.holders.start[chunk + 1]):
        work.linked[demand.holders.items[place]] += sign
    for request in range(demand.first[chunk], demand.first[chunk + 1]):
        if sign > 0:
            work.queue[end] = request
        end += sign
    return end


@inner
def _served(demand: Demand, work: _Work, end: int, chunks: int) -> int:
    """Gather the requests served, and count them; 0 if one of the chunks serves nobody."""
    count = 0
    for place in range(end):
        request = work.queue[place]
        if work.linked[request]:
            chunks -= count == 0 or demand.want[work.members[count - 1]] != demand.want[request]
            work.members[count], count = request, count + 1
    return 0 if chunks else count


@inner
def _held_within(demand: Demand, work: _Work, count: int, root: int) -> bool:
    for place in range(count):
        if holds(demand, work.members[place], root):
            return True
    return False
