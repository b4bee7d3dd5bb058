"""Lays a market out as a ``SearchGraph``, for the search for the best group.

Chunks are renumbered so that neighbours lie close in memory. Rows are put in order by transposing
them in that order, which needs no sort.
"""

import numpy as np

from bidcast.compiler import kernel, prefetch
from bidcast.groups.best.search_graph import NO_CAP, SearchGraph
from bidcast.model.arrays import Indices, Integers, Longs, Rows, row_numbers, sorted_rows
from bidcast.model.errors import LimitError
from bidcast.model.market import Market

_AHEAD = 8  # rows between asking for memory and reading it


def build_graph(market: Market, width: int) -> SearchGraph:
    """Lay out a market that has no bundles."""
    count, chunks = market.clients, market.chunks
    asked = sorted_rows(market.want, market.owner, chunks)
    first, rank = np.zeros(chunks + 1, np.int64), np.empty(count, np.int32)
    held = Rows(np.zeros(count + 1, np.int64), np.empty_like(market.held.items))
    number, queue = np.full((2, chunks), -1, np.int32)
    _breadth_first(asked, market.held, number, queue, Rows(first, rank), held)
    want, value = row_numbers(Rows(first, rank)), np.minimum(market.bid[rank], market.cost)
    _check_sums(want, value, market.cost, width)
    lead = rank[first[:-1]]
    if count == chunks:
        top = total = value
        by_standing = by_top = by_value = clients_by_standing = _falling(value, rank)
        standing = _inverse(by_standing)
    else:
        top, total = np.maximum.reduceat(value, first[:-1]), np.add.reduceat(value, first[:-1])
        by_top, by_value = _falling(top, lead), _falling(value, rank)
        standing = _inverse(_falling(total, lead))
        clients_by_standing = np.argsort(standing[want], kind="stable").astype(np.int32)

    holders = _transposed(held, by_value, np.zeros(chunks + 1, np.int64))
    mutual = Rows(np.zeros(count + 1, np.int64), held.items)
    _keep_mutual(first, want, held, holders, np.full(chunks, -1, np.int32), mutual.start)
    mutual = Rows(mutual.start, mutual.items[: mutual.start[-1]])
    near = _transposed(mutual, clients_by_standing, first)
    near.items[np.arange(count) + (near.start - first)[want]] = np.arange(count)
    del held, mutual
    holds = _transposed(holders, by_top, np.zeros(count + 1, np.int64))
    all_equal = bool(value.min() == value.max())
    return SearchGraph(
        chunks=chunks,
        unicast=count == chunks,
        all_equal=all_equal,
        peak=int(value[0]) if all_equal else market.cost,
        first=first,
        want=want,
        rank=rank,
        value=value,
        top=top,
        total=total,
        lead=lead,
        standing=standing,
        holds=holds,
        holders=holders,
        near=near,
    )


def _check_sums(want: Indices, value: Longs, cost: int, width: int) -> None:
    if len(want) * cost >= NO_CAP and np.sort(np.bincount(want, value))[-width:].sum() >= NO_CAP:
        raise LimitError(
            "the bids for one XOR, each capped at the cost, can add up to more than the limit of "
            "4.6 × 10¹² (state the amounts in a larger unit)"
        )


def _falling(amount: Longs, rank: Indices) -> Indices:
    """The places by falling amount, then by rank."""
    small = 0 <= amount.min() <= amount.max() < 1 << 31
    order = np.argsort(-amount << 32 | rank) if small else np.lexsort((rank, -amount))
    return order.astype(np.int32)


def _inverse(order: Integers) -> Indices:
    place = np.empty(len(order), np.int32)
    place[order] = np.arange(len(order), dtype=np.int32)
    return place


def _transposed(rows: Rows, order: Indices, spare: Longs) -> Rows:
    """For each item, the rows that have it, in ``order``; after gaps laid out like ``spare``."""
    result = Rows(np.zeros_like(spare), np.empty(len(rows.items) + spare[-1], np.int32))
    _transpose(rows, order, spare, result)
    return result


@kernel
def _transpose(rows: Rows, order: Indices, spare: Longs, result: Rows) -> None:
    start, items = result
    for place in range(len(rows.items)):
        start[rows.items[place] + 1] += 1
    filled = 0
    for row in range(1, len(start)):  # start[row] is the cursor of the row before it
        filled, start[row] = filled + start[row], filled + spare[row]
    for turn in range(len(order)):
        if turn + 3 * _AHEAD < len(order):
            prefetch(rows.start, order[turn + 3 * _AHEAD])
            prefetch(rows.items, rows.start[order[turn + 2 * _AHEAD]])
            soon = order[turn + _AHEAD]
            for place in range(rows.start[soon], rows.start[soon + 1]):
                prefetch(start, rows.items[place] + 1)
        row = order[turn]
        for place in range(rows.start[row], rows.start[row + 1]):
            items[start[rows.items[place] + 1]] = row
            start[rows.items[place] + 1] += 1


@kernel
def _keep_mutual(
    first: Longs, want: Indices, held: Rows, holders: Rows, seen: Indices, start: Longs
) -> None:
    """Close up ``held.items`` to the chunks that someone wants who holds the client's own want."""
    kept = 0
    for chunk in range(len(seen)):
        for place in range(holders.start[chunk], holders.start[chunk + 1]):
            seen[want[holders.items[place]]] = chunk
        for client in range(first[chunk], first[chunk + 1]):
            for place in range(held.start[client], held.start[client + 1]):
                held.items[kept] = held.items[place]
                kept += seen[held.items[place]] == chunk
            start[client + 1] = kept


@kernel
def _breadth_first(
    asked: Rows, held: Rows, number: Indices, queue: Indices, wanters: Rows, renumbered: Rows
) -> None:
    """Number the chunks in breadth-first order along the holdings, and the clients after them."""
    done = found = clients = filled = 0
    for root in range(len(number)):
        if number[root] < 0:
            number[root], queue[found] = found, root
            found += 1
        while done < found:
            if done + 4 * _AHEAD < found:
                prefetch(asked.start, queue[done + 4 * _AHEAD])
                prefetch(asked.items, asked.start[queue[done + 3 * _AHEAD]])
                prefetch(held.start, asked.items[asked.start[queue[done + 2 * _AHEAD]]])
                prefetch(held.items, held.start[asked.items[asked.start[queue[done + _AHEAD]]]])
            for entry in range(asked.start[queue[done]], asked.start[queue[done] + 1]):
                client = wanters.items[clients] = asked.items[entry]
                for place in range(held.start[client], held.start[client + 1]):
                    chunk = held.items[place]
                    if number[chunk] < 0:
                        number[chunk], queue[found] = found, chunk
                        found += 1
                    renumbered.items[filled] = number[chunk]
                    filled += 1
                clients += 1
                renumbered.start[clients] = filled
            done += 1
            wanters.start[done] = clients
