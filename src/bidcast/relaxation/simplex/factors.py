"""LU factors of a sparse basis, laid out so that a solve visits only what it reaches.

Gaussian elimination is recorded as a network without cycles: each arc adds a multiple of one node
to a later one. A right-hand side enters in the first half of the nodes, and the solution leaves
from the second. The same network, reversed, solves with the transpose.
"""

from typing import NamedTuple

import numpy as np

from bidcast.compiler import bare, inner, kernel
from bidcast.model.arrays import Floats, Indices, Longs, starts
from bidcast.model.errors import LimitError
from bidcast.relaxation.simplex.sparse import MatrixLines, Sparse, add, append, clear, new_lines
from bidcast.structures.bitsets import flip_bit, next_bit

_ONE = np.int64(1)
NOISE = 1e-13  # the entries are small whole numbers, so anything less is taken for 0
_STABLE = 0.1  # the least share of its column's largest entry that a pivot may be
_DONE, _NO_ROOM, _SINGULAR = range(3)
_SHELVES = 64  # columns with more entries than this are all alike


class IllConditioned(LimitError):
    """A basis cannot be solved accurately enough in doubles."""

    def __init__(self, message: str = "the LP is too ill-conditioned to certify") -> None:
        super().__init__(message)


class FactorGraph(NamedTuple):
    """LU factors as an acyclic graph, through which a right-hand side flows to the solution."""

    half: int  # the number of rows
    places: int  # the length of ``entry``; later places have no node
    entry: Longs  # the node of each place in a right-hand side; -1 if it has none
    exit: Longs  # for each node of the second half, its place in the solution
    start: Longs  # where each node's arcs begin
    head: Longs
    weight: Floats
    flow: Floats  # at each node; all 0 between solves
    pending: Longs  # a bit for each node that has flow


class _Elimination(NamedTuple):
    """The state of a sparse Gaussian elimination."""

    rows: MatrixLines  # what is left of the matrix
    columns: MatrixLines  # the rows in which each column has had an entry
    shelves: MatrixLines  # the columns that have had each count of entries; on shelf 0, lone ones
    arcs: MatrixLines  # from each row, and from each column after them, to others
    remaining: Longs  # the entries left in each column; -1 once it is eliminated
    slot: Longs  # where each column is in the row being changed, or -1
    order: Longs  # rows by rising step, then columns by falling step


def factorise(
    basic: Longs, begin: Longs, end: Longs, items: Indices, values: Floats
) -> tuple[FactorGraph, FactorGraph]:
    """Networks from rows to basic variables and back, given the columns of all variables."""
    size, status = len(basic), _NO_ROOM
    begin, end, variables = begin[basic], end[basic], len(begin)
    room = 8 * (int((end - begin).sum()) + size)
    while status == _NO_ROOM:
        work = _Elimination(
            rows=new_lines(size, room),
            columns=new_lines(size, room),
            shelves=new_lines(_SHELVES + 1, room),
            arcs=new_lines(2 * size, room),
            remaining=end - begin,
            slot=np.full(size, -1),
            order=np.empty(2 * size, np.int64),
        )
        status, room = _eliminate(work, begin, end, items, values), 4 * room
    if status == _SINGULAR:
        raise IllConditioned
    order, arcs, last = work.order, work.arcs, 2 * size - 1
    node = np.empty_like(order)
    node[order] = np.arange(2 * size)
    lengths = (arcs.end - arcs.begin)[order]
    start = starts(lengths)
    at = np.repeat(arcs.begin[order] - start[:-1], lengths) + np.arange(start[-1])
    tail, head = np.repeat(np.arange(2 * size), lengths), node[arcs.items[at]]
    weight = arcs.values[at]
    forward = FactorGraph(
        half=size,
        places=size,
        entry=node[:size],
        exit=basic[order[size:] - size],
        start=start,
        head=head,
        weight=weight,
        flow=np.zeros(2 * size),
        pending=np.zeros(size // 32 + 1, np.int64),
    )

    # The way back has the same arcs, reversed, and numbers the nodes from the other end.
    head_then_arc = ((last - head) << 32) | np.arange(len(head))
    by_falling_head = np.sort(head_then_arc) & 0xFFFFFFFF
    entry = np.full(variables, -1)
    entry[basic] = last - node[size:]
    backward = FactorGraph(
        half=size,
        places=variables,
        entry=entry,
        exit=order[size - 1 :: -1].copy(),
        start=starts(np.bincount(last - head, minlength=2 * size)),
        head=last - tail[by_falling_head],
        weight=weight[by_falling_head],
        flow=forward.flow,
        pending=forward.pending,
    )
    return forward, backward


@inner
def propagate(network: FactorGraph, source: Sparse, target: Sparse) -> None:
    """Solve for the right-hand side ``source``, which is cleared, and add that to ``target``."""
    flow, pending, words = network.flow, network.pending, network.half // 32 + 1
    for entry in range(source.size[0]):
        place = source.places[entry]
        node = network.entry[place] if place < network.places else -1
        if node >= 0:
            flow[node] = source.values[place]
            flip_bit(pending, 0, node)
    clear(source)
    node = next_bit(pending, 0, words, 0)
    while node < 2 * network.half:
        value, flow[node] = flow[node], 0
        flip_bit(pending, 0, node)
        if abs(value) > NOISE:
            for arc in range(network.start[node], network.start[node + 1]):
                head = network.head[arc]
                flow[head] += value * network.weight[arc]
                pending[head >> 6] |= _ONE << (head & 63)  # a test would often be mispredicted
            if node >= network.half:
                add(target, network.exit[node - network.half], value)
        node = next_bit(pending, 0, words, node)


@kernel
def _eliminate(
    elimination: _Elimination, begin: Longs, end: Longs, items: Indices, values: Floats
) -> int:
    work, size, roomy = bare(elimination), len(begin), True
    for column in range(size):
        for at in range(begin[column], end[column]):
            roomy &= append(work.rows, items[at], column, values[at])
            roomy &= append(work.columns, column, items[at], 0.0)
        roomy &= _shelve(work, column)
    for row in range(size):
        roomy &= _shelve_if_lone(work, row)
    for step in range(size):
        if not roomy:
            return _NO_ROOM
        column = _sparsest_column(work)
        row = _shortest_row(work, column) if column >= 0 else -1
        if row < 0:
            return _SINGULAR
        work.order[step], work.order[2 * size - 1 - step] = row, size + column
        roomy &= _pivot_on(work, row, column, size)
    return _DONE if roomy else _NO_ROOM


@inner
def _shelve(work: _Elimination, column: int) -> bool:
    return append(work.shelves, min(work.remaining[column], _SHELVES), column, 0.0)


@inner
def _shelve_if_lone(work: _Elimination, row: int) -> bool:
    begin = work.rows.begin[row]
    return work.rows.end[row] != begin + 1 or append(work.shelves, 0, work.rows.items[begin], 0.0)


@inner
def _sparsest_column(work: _Elimination) -> int:
    shelves = work.shelves
    for shelf in range(_SHELVES + 1):
        while shelves.end[shelf] > shelves.begin[shelf]:
            shelves.end[shelf] -= 1
            column = shelves.items[shelves.end[shelf]]
            entries = work.remaining[column]
            if entries >= 0 and (shelf == 0 or shelf == min(entries, _SHELVES)):
                return int(column)
    return -1


@inner
def _shortest_row(work: _Elimination, column: int) -> int:
    """The row to pivot on, or -1. Also notes the column's present entries."""
    rows, columns, largest = work.rows, work.columns, 1e-9
    for at in range(columns.begin[column], columns.end[column]):
        row, columns.values[at] = columns.items[at], 0
        for place in range(rows.begin[row], rows.end[row]):
            if rows.items[place] == column:
                columns.values[at] = rows.values[place]
                largest = max(largest, abs(rows.values[place]))
    best, shortest = -1, 1 << 62
    for at in range(columns.begin[column], columns.end[column]):
        row = columns.items[at]
        length = rows.end[row] - rows.begin[row]
        if abs(columns.values[at]) >= _STABLE * largest and length < shortest:
            best, shortest = row, length
    return best


@inner
def _pivot_on(work: _Elimination, row: int, column: int, size: int) -> bool:
    rows, columns, pivot, roomy = work.rows, work.columns, 0.0, True
    for at in range(columns.begin[column], columns.end[column]):
        if columns.items[at] == row:
            pivot, columns.values[at] = columns.values[at], 0
    for at in range(columns.begin[column], columns.end[column]):
        if columns.values[at]:
            factor = -columns.values[at] / pivot
            roomy &= append(work.arcs, row, columns.items[at], factor)
            roomy &= _add_row(work, row, columns.items[at], factor, column)
    roomy &= append(work.arcs, row, size + column, 1 / pivot)
    for at in range(rows.begin[row], rows.end[row]):
        other = rows.items[at]
        # An entry that cancelled to 0 stays in its row, even after its column has gone.
        if other != column and work.remaining[other] >= 0:
            work.remaining[other] -= 1
            roomy &= append(work.arcs, size + other, size + column, -rows.values[at] / pivot)
            roomy &= _shelve(work, other)
    rows.end[row], work.remaining[column] = rows.begin[row], -1
    return roomy


@inner
def _add_row(work: _Elimination, source: int, row: int, factor: float, column: int) -> bool:
    """Add a multiple of the source to the row, and drop its entry in the pivot's column."""
    rows, slot, roomy = work.rows, work.slot, True
    for at in range(rows.begin[row], rows.end[row]):
        slot[rows.items[at]] = at - rows.begin[row]
    for at in range(rows.begin[source], rows.end[source]):
        other, value = rows.items[at], factor * rows.values[at]
        if slot[other] >= 0:
            rows.values[rows.begin[row] + slot[other]] += value
        elif abs(value) > NOISE:
            work.remaining[other] += 1
            roomy &= append(rows, row, other, value) & append(work.columns, other, row, 0.0)
    gone, last = rows.begin[row] + slot[column], rows.end[row] - 1
    for at in range(rows.begin[row], rows.end[row]):
        slot[rows.items[at]] = -1
    rows.items[gone], rows.values[gone], rows.end[row] = rows.items[last], rows.values[last], last
    return roomy & _shelve_if_lone(work, row)
