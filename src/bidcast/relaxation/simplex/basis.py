"""A basis as its factors and the exchanges since, and the solves with it."""

from typing import NamedTuple

import numpy as np

from bidcast.compiler import bare, inner, kernel
from bidcast.model.arrays import Floats, Indices, Longs
from bidcast.relaxation.simplex.factors import NOISE, FactorGraph, propagate
from bidcast.relaxation.simplex.sparse import ALMOST_ZERO, MatrixLines, Sparse, add, append, clear

# Places in ``Updates.tally``. The last is never reset.
PIVOTS, EFFORT, ALL_PIVOTS = range(3)


class Matrix(NamedTuple):
    """The LP's constraint matrix, by columns and by rows."""

    start: Longs  # where each variable's column begins
    items: Indices
    values: Floats
    rows: MatrixLines


class Updates(NamedTuple):
    """The product-form updates: for each pivot since factorising, the eta vector."""

    left: Longs
    start: Longs
    items: Indices
    values: Floats
    tally: Longs


class Basis(NamedTuple):
    """A simplex basis: its LU factors when last factorised, and the pivots since."""

    matrix: Matrix
    basic: Indices  # 1 or 0 for each variable
    moved: Sparse  # how often each variable has entered or left
    forward: FactorGraph
    backward: FactorGraph
    updates: Updates
    over_rows: Sparse  # scratch
    over_variables: Sparse  # scratch


@kernel
def index_columns(matrix: Matrix, first: int, last: int) -> None:
    """Enter these variables in the rows, which must have room."""
    bared = bare(matrix)
    for variable in range(first, last):
        for at in range(bared.start[variable], bared.start[variable + 1]):
            append(bared.rows, bared.items[at], variable, bared.values[at])


@kernel
def solve_rounded(
    arrays: Basis, transposed: bool, places: Longs, sides: Floats
) -> tuple[Longs, Longs, Longs, Longs]:
    """Whole numbers near the solution for whole right-hand sides, and just what they leave over.

    Each comes as places and values. Doubles add whole numbers below 2⁵³ without error.
    """
    basis = bare(arrays)
    source = basis.over_variables if transposed else basis.over_rows
    target = basis.over_rows if transposed else basis.over_variables
    for entry in range(len(places)):
        add(source, places[entry], sides[entry])
    if transposed:
        _solve_backward(basis)
    else:
        _solve_forward(basis, target)
    solution = np.empty((2, target.size[0]), np.int64)
    solved = _take_rounded(target, solution[0], solution[1])
    for entry in range(len(places)):
        add(source, places[entry], sides[entry])
    for entry in range(solved):
        _subtract(basis, transposed, solution[0, entry], float(solution[1, entry]), source)
    rest = np.empty((2, source.size[0]), np.int64)
    left = _take_rounded(source, rest[0], rest[1])
    return solution[0, :solved], solution[1, :solved], rest[0, :left], rest[1, :left]


@inner
def trace(basis: Basis, variable: int, direction: Sparse) -> None:
    """A basic variable's row of the tableau, or minus any other's column; and 1 for itself."""
    clear(direction)
    if basis.basic[variable]:
        add(basis.over_variables, variable, 1.0)
        _solve_backward(basis)
        _times_other_columns(basis, direction)
    else:
        _subtract(basis, False, variable, 1.0, basis.over_rows)
        _solve_forward(basis, direction)
    add(direction, variable, 1.0)


@inner
def exchange(basis: Basis, leaving: int, entering: int, column: Sparse) -> None:
    """Change the basis, given the trace of the entering variable."""
    updates = basis.updates
    pivots = updates.tally[PIVOTS]
    end = updates.start[pivots]
    for entry in range(column.size[0]):
        variable = column.places[entry]
        if variable != leaving and abs(column.values[variable]) > NOISE:
            updates.items[end] = variable
            updates.values[end] = -column.values[variable] / column.values[leaving]
            end += 1
    updates.left[pivots], updates.start[pivots + 1] = leaving, end
    updates.tally[PIVOTS] += 1
    updates.tally[ALL_PIVOTS] += 1
    updates.tally[EFFORT] += end
    basis.basic[leaving], basis.basic[entering] = 0, 1
    add(basis.moved, leaving, 1.0)
    add(basis.moved, entering, 1.0)


@inner
def _solve_forward(basis: Basis, target: Sparse) -> None:
    """From ``over_rows``, which is cleared, to amounts of the basic variables."""
    updates = basis.updates
    propagate(basis.forward, basis.over_rows, target)
    for update in range(updates.tally[PIVOTS]):
        value = target.values[updates.left[update]]
        if value:
            add(target, updates.left[update], -value)
        if abs(value) > NOISE:
            for at in range(updates.start[update], updates.start[update + 1]):
                add(target, updates.items[at], value * updates.values[at])


@inner
def _solve_backward(basis: Basis) -> None:
    """From costs in ``over_variables``, which is cleared, to duals in ``over_rows``."""
    updates, costs = basis.updates, basis.over_variables
    for update in range(updates.tally[PIVOTS] - 1, -1, -1):
        value, left = _times_update(updates, update, costs.values), updates.left[update]
        if abs(value) > NOISE or costs.values[left]:
            add(costs, left, value - costs.values[left])
    propagate(basis.backward, costs, basis.over_rows)


@inner
def _times_update(updates: Updates, update: int, dense: Floats) -> float:
    """The product with an eta vector, in four sums so that no addition waits for the last."""
    at, end = updates.start[update], updates.start[update + 1]
    values, items = updates.values, updates.items
    first = second = third = fourth = 0.0
    while at + 4 <= end:
        first += values[at] * dense[items[at]]
        second += values[at + 1] * dense[items[at + 1]]
        third += values[at + 2] * dense[items[at + 2]]
        fourth += values[at + 3] * dense[items[at + 3]]
        at += 4
    for rest in range(at, end):
        first += values[rest] * dense[items[rest]]
    return first + second + third + fourth


@inner
def _times_other_columns(basis: Basis, target: Sparse) -> None:
    """Multiply ``over_rows``, which is cleared, with each column that is not basic."""
    rows, size = basis.matrix.rows, target.size[0]
    for entry in range(basis.over_rows.size[0]):
        row = basis.over_rows.places[entry]
        value = basis.over_rows.values[row]
        if abs(value) <= NOISE:
            continue
        for at in range(rows.begin[row], rows.end[row]):
            # This is ``add`` for a column that is not basic, without tests that are mispredicted.
            variable = rows.items[at]
            counts, before = 1 - basis.basic[variable], target.values[variable]
            target.places[size] = variable
            size += counts & int(before == 0)
            target.values[variable] = (before + value * rows.values[at] + ALMOST_ZERO) * counts
    target.size[0] = size
    clear(basis.over_rows)


@inner
def _subtract(basis: Basis, transposed: bool, line: int, times: float, target: Sparse) -> None:
    """Take away a multiple of a column; if transposed, of the basic entries of a row."""
    matrix, rows = basis.matrix, basis.matrix.rows
    if transposed:
        for at in range(rows.begin[line], rows.end[line]):
            if basis.basic[rows.items[at]]:
                add(target, rows.items[at], -times * rows.values[at])
    else:
        for at in range(matrix.start[line], matrix.start[line + 1]):
            add(target, matrix.items[at], -times * matrix.values[at])


@inner
def _take_rounded(vector: Sparse, places: Longs, values: Longs) -> int:
    """Move out the entries that do not round to 0, and count them."""
    count = 0
    for entry in range(vector.size[0]):
        value = np.rint(vector.values[vector.places[entry]])
        if value:
            places[count], values[count], count = vector.places[entry], int(value), count + 1
    clear(vector)
    return count
