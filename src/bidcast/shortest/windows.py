"""Windows: a few blocks that hold much of what one another want, and may be served as one."""

from typing import NamedTuple

import numpy as np

from bidcast.compiler import bare, inner, kernel
from bidcast.groups.cover.wants import Wants
from bidcast.model.arrays import Longs
from bidcast.shortest.blocks import BlockCode, Rings
from bidcast.structures.rng import Rng, random_below

_SAMPLE = 4  # of a client's requests, or a chunk's, at most so many count as ties
_CHUNKS, _CLIENTS, _FRONTIER, _WORK = range(4)


class Window(NamedTuple):
    """A few blocks that were gathered around one."""

    heads: list[int]  # in the order of joining
    lacks: Longs  # after each block joined, the most chunks of the window that a client lacked
    work: int


class _Growth(NamedTuple):
    """The scratch space in which a window grows.

    Marks and counts start from ``base``, which rises with each window, so none is cleared.
    """

    wants: Wants
    rings: Rings
    rng: Rng
    has_chunk: Longs
    has_client: Longs
    held_inside: Longs  # for each client
    takes: Longs  # for each head, the holdings of its clients among the window's chunks
    gives: Longs  # for each head, the holdings of the window's clients among its chunks
    clients: Longs
    frontier: Longs  # the heads of the blocks that are tied to the window
    totals: Longs


class WindowFinder:
    """Draws windows around the blocks of a code."""

    def __init__(self, code: BlockCode, rng: Rng) -> None:
        wants = code.reduced.wants

        def counts() -> Longs:
            # There are no more chunks, clients or blocks than requests.
            return np.zeros(len(wants.want), np.int64)

        self._growth = _Growth(
            wants=wants,
            rings=code.rings,
            rng=rng,
            has_chunk=counts(),
            has_client=counts(),
            held_inside=counts(),
            takes=counts(),
            gives=counts(),
            clients=counts(),
            frontier=counts(),
            totals=np.zeros(4, np.int64),
        )
        self._heads, self._lacks = np.zeros((2, len(wants.want)), np.int64)
        self._base = 0

    def around(self, head: int, most_chunks: int) -> Window:
        """Add the most closely tied block that fits, with some randomness, until none does."""
        self._base += 1 << 32
        self._heads[0] = head
        count = _grow(self._growth, self._base, most_chunks, self._heads, self._lacks)
        work = int(self._growth.totals[_WORK]) // 8
        return Window(self._heads[:count].tolist(), self._lacks[:count].copy(), work)


@kernel
def _grow(arrays: _Growth, base: int, most_chunks: int, heads: Longs, lacks: Longs) -> int:
    arrays.totals.fill(0)
    growth, head, count = bare(arrays), int(heads[0]), 0
    growth.takes[head] = growth.gives[head] = base
    while head >= 0:
        request = head
        for _ in range(growth.rings.size[head]):
            _enter(growth, base, request)
            request = growth.rings.after[request]
        least_held = growth.totals[_CHUNKS]
        for place in range(growth.totals[_CLIENTS]):
            least_held = min(least_held, max(growth.held_inside[growth.clients[place]] - base, 0))
        heads[count], lacks[count] = head, growth.totals[_CHUNKS] - least_held
        growth.totals[_WORK] += growth.totals[_CLIENTS] + growth.totals[_FRONTIER]
        count += 1
        head = _closest(growth, base, most_chunks - growth.totals[_CHUNKS])
    return count


@inner
def _enter(growth: _Growth, base: int, request: int) -> None:
    """Count the ties that a request brings with its chunk and its client, where those are new."""
    wants, chunk, client = growth.wants, growth.wants.want[request], growth.wants.owner[request]
    if growth.has_chunk[chunk] != base:
        growth.has_chunk[chunk] = base
        growth.totals[_CHUNKS] += 1
        for other in range(wants.first[chunk], wants.first[chunk + 1]):
            _tie(growth, base, other, 1, 1)
        for entry in range(wants.holders.start[chunk], wants.holders.start[chunk + 1]):
            holder = wants.holders.items[entry]
            growth.held_inside[holder] = max(growth.held_inside[holder], base) + 1
            begin, end = wants.asks.start[holder], wants.asks.start[holder + 1]
            for turn in range(min(end - begin, _SAMPLE)):
                _tie(growth, base, wants.asks.items[_pick(growth, begin, end, turn)], 1, 0)
    if growth.has_client[client] != base:
        growth.has_client[client] = base
        growth.clients[growth.totals[_CLIENTS]] = client
        growth.totals[_CLIENTS] += 1
        for entry in range(wants.held.start[client], wants.held.start[client + 1]):
            held = wants.held.items[entry]
            for turn in range(min(wants.first[held + 1] - wants.first[held], _SAMPLE)):
                other = _pick(growth, wants.first[held], wants.first[held + 1], turn)
                _tie(growth, base, other, 0, 1)


@inner
def _pick(growth: _Growth, begin: int, end: int, turn: int) -> int:
    """Each of a few places in turn, or any one of many."""
    return int(begin + (turn if end - begin <= _SAMPLE else random_below(growth.rng, end - begin)))


@inner
def _tie(growth: _Growth, base: int, request: int, takes: int, gives: int) -> None:
    head = growth.rings.head[request]
    if growth.takes[head] < base:
        growth.takes[head] = growth.gives[head] = base
        growth.frontier[growth.totals[_FRONTIER]] = head
        growth.totals[_FRONTIER] += 1
    growth.takes[head] += takes
    growth.gives[head] += gives
    growth.totals[_WORK] += 2


@inner
def _closest(growth: _Growth, base: int, room: int) -> int:
    """Take from the frontier the block with the most ties for its size; -1 if none fits."""
    best, chosen = -1, -1
    for place in range(growth.totals[_FRONTIER]):
        head = growth.frontier[place]
        if growth.rings.width[head] <= room:
            takes, gives = growth.takes[head] - base, growth.gives[head] - base
            ties = takes + gives + 2 * min(takes, gives)  # coding needs both directions
            score = ties * (1024 + random_below(growth.rng, 1024)) // growth.rings.size[head]
            if score > best:
                best, chosen = score, place
    if chosen < 0:
        return -1
    head = growth.frontier[chosen]
    growth.totals[_FRONTIER] -= 1
    growth.frontier[chosen] = growth.frontier[growth.totals[_FRONTIER]]
    return int(head)
