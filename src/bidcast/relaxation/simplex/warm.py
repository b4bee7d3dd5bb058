"""A simplex solver for many small changes to one LP, each reoptimised from a saved basis."""

from typing import NamedTuple, TypeVar

import numpy as np

from bidcast.model.arrays import Floats, Indices, Longs, Rows, select_rows
from bidcast.relaxation.simplex import pivoting
from bidcast.relaxation.simplex.basis import (
    ALL_PIVOTS,
    EFFORT,
    PIVOTS,
    Basis,
    Matrix,
    Updates,
    index_columns,
    solve_rounded,
)
from bidcast.relaxation.simplex.factors import FactorGraph, IllConditioned, factorise
from bidcast.relaxation.simplex.pivoting import Levels, PivotRule
from bidcast.relaxation.simplex.sparse import Sparse, new_lines, new_sparse
from bidcast.runtime.budget import Budget

Vector = dict[int, int]  # the entries that are not 0
_Array = TypeVar("_Array", Floats, Longs, Indices)

_AMOUNT_TOLERANCE = 1e-9
_COST_TOLERANCE = 1e-10  # as a share of the unit cost
# Factorise again after so many pivots, or once the updates have cost about as much as that does.
_MOST_UPDATES, _LEAST_EFFORT, _EFFORT_FOR_A_ROW, _EFFORT_FOR_AN_ARC = 256, 200_000, 300, 40
# So many factorisations in one solve, and more for a large LP, mean that it is going in circles.
_MOST_FACTORISATIONS = 200


class LpColumns(NamedTuple):
    """Sparse columns of a constraint matrix."""

    entries: Rows  # the rows of each column
    coefficients: Floats  # beside ``entries.items``


class WarmSimplex:
    """Minimises ``cost @ x`` subject to ``A @ x = need`` and ``x >= 0``.

    Variable ``r`` is the surplus of row ``r``, so its reduced cost is that row's dual. The columns
    follow. Only levels are held, not ``need`` and ``cost``; and none of them is proven.
    """

    def __init__(
        self, columns: LpColumns, basic: Indices, unit_cost: float, budget: Budget
    ) -> None:
        """``basic`` is as HiGHS gives it: a column, or ``-1 - row``. All levels begin at 0."""
        self.rows = rows = len(basic)
        self.variables = rows + len(columns.entries.start) - 1
        self._budget = budget
        self._tolerances = _AMOUNT_TOLERANCE, _COST_TOLERANCE * unit_cost
        matrix = Matrix(
            np.concatenate((np.arange(rows), rows + columns.entries.start)),
            np.concatenate((np.arange(rows, dtype=np.int32), columns.entries.items)),
            np.concatenate((np.full(rows, -1.0), columns.coefficients)),
            new_lines(rows, 0),
        )
        flags = np.zeros(self.variables, np.int32)
        flags[np.where(basic < 0, -1 - basic, rows + basic)] = 1
        self._saved_factors = _factors(matrix, flags)
        # Small LPs get small arrays, which lets their kernels be interpreted.
        most = min(_MOST_UPDATES, 2 * rows + 1)
        room = min(most * (rows + 1), 32 * rows + 100_000)
        updates = Updates(
            left=np.zeros(most, np.int64),
            start=np.zeros(most + 1, np.int64),
            items=np.empty(room, np.int32),
            values=np.empty(room),
            tally=np.zeros(3, np.int64),
        )
        empty = new_sparse(0)
        forward, backward = self._saved_factors
        self._basis = Basis(
            matrix=matrix,
            basic=flags,
            moved=new_sparse(0),
            forward=forward,
            backward=backward,
            updates=updates,
            over_rows=new_sparse(rows),
            over_variables=empty,
        )
        self.amounts, self.reduced = (
            Levels(np.zeros(0), np.zeros(0), np.array([tolerance]), empty, new_sparse(0))
            for tolerance in self._tolerances
        )
        self._make_room(self.variables, len(matrix.items))

    def add_columns(self, entries: Rows, costs: Longs) -> None:
        """Add columns of ones. They outlast ``restore_basis``, so must not improve that basis."""
        first, last = self.variables, self.variables + len(costs)
        begin = int(self._basis.matrix.start[first])
        end = begin + len(entries.items)
        if last > len(self._basis.basic) or end > len(self._basis.matrix.items):
            self._make_room(last, end)
        matrix = self._basis.matrix
        matrix.start[first : last + 1] = begin + entries.start
        matrix.items[begin:end], matrix.values[begin:end] = entries.items, 1
        index_columns(matrix, first, last)
        pivoting.set_reduced_costs(matrix, self.reduced, first, costs.astype(np.float64))
        self.variables = last

    def change_need(self, row: int, change: float) -> None:
        pivoting.disturb(self._basis, self.amounts, False, row, -change)  # its surplus

    def change_cost(self, variable: int, change: float) -> None:
        pivoting.disturb(self._basis, self.reduced, True, variable, change)

    def reoptimise(self, side: Levels, *, parametric: bool = False) -> int:
        """Pivot until no level of this side is negative. Returns the number of pivots."""
        other = self.reduced if side is self.amounts else self.amounts
        tally, effort = self._basis.updates.tally, _LEAST_EFFORT + _EFFORT_FOR_A_ROW * self.rows
        effort += _EFFORT_FOR_AN_ARC * len(self._saved_factors[0].head)
        before = int(tally[ALL_PIVOTS])
        for turn in range(_MOST_FACTORISATIONS + self.rows):
            status = pivoting.pivot(
                self._basis, side, other, self._rule, effort, turn > 0, parametric
            )
            if status == pivoting.OPTIMAL:
                return int(tally[ALL_PIVOTS]) - before
            if status == pivoting.STUCK:
                break
            self._budget.check()
            self._use(_factors(self._basis.matrix, self._basis.basic))
            tally[PIVOTS] = tally[EFFORT] = 0
        raise IllConditioned

    def take_exact_levels(self, amounts: Floats, reduced: Floats) -> None:
        """Take these levels, and repair the negative ones however small they are."""
        for side, levels in (self.amounts, amounts), (self.reduced, reduced):
            side.level[: self.variables] = levels
            side.changed.values[: self.variables] = 1
            side.changed.places[: self.variables] = np.arange(self.variables)
            side.changed.size[0] = self.variables
            if levels.min() < 0:
                side.tolerance[0] = min(side.tolerance[0], levels.min() / -1000)
        self.reoptimise(self.amounts)
        self.reoptimise(self.reduced)

    def save_basis(self, amounts: Floats, reduced: Floats) -> None:
        """Save the present basis, with these levels."""
        basis = self._basis
        if basis.moved.size[0]:
            self._saved_factors = _factors(basis.matrix, basis.basic)
            basis.moved.values[:] = basis.moved.size[0] = 0
        for side, levels in (self.amounts, amounts), (self.reduced, reduced):
            side.level[: self.variables] = side.saved[: self.variables] = levels
        self.restore_basis()

    def restore_basis(self) -> None:
        self._use(self._saved_factors)
        pivoting.restore_basis(self._basis, self.amounts, self.reduced)
        self.amounts.tolerance[0], self.reduced.tolerance[0] = self._tolerances

    def basic_variables(self) -> list[int]:
        return [int(variable) for variable in np.flatnonzero(self._basis.basic)]

    def is_basic(self, variable: int) -> bool:
        return bool(self._basis.basic[variable])

    def exchanged(self) -> tuple[list[int], list[int]]:
        """The variables pivoted on since the saved basis: those now basic, and the others."""
        moved = self._basis.moved.places[: self._basis.moved.size[0]]
        basic = self._basis.basic[moved] > 0
        return moved[basic].tolist(), moved[~basic].tolist()

    def moved_duals(self) -> Longs:
        """The rows whose duals may differ from the saved ones."""
        changed = self.reduced.changed.places[: self.reduced.changed.size[0]]
        return changed[changed < self.rows]

    def coverage(self, variables: Longs, amounts: Floats) -> Floats:
        """What these amounts of columns of ones give each row."""
        matrix = self._basis.matrix
        start, rows = select_rows(Rows(matrix.start, matrix.items), variables)
        covered = np.bincount(rows, np.repeat(amounts, np.diff(start)), self.rows)
        return covered.astype(np.float64)

    def solve_rounded(self, sides: Vector, *, transposed: bool) -> tuple[Vector, Vector]:
        """Whole numbers that nearly solve a system in the basis, and what they leave over."""
        places = np.fromiter(sides, np.int64, len(sides))
        values = np.fromiter(sides.values(), np.float64, len(sides))
        solved, solution, left, rest = solve_rounded(self._basis, transposed, places, values)
        return _vector(solved, solution), _vector(left, rest)

    def _use(self, factors: tuple[FactorGraph, FactorGraph]) -> None:
        if self._basis.forward is not factors[0]:
            self._basis = self._basis._replace(forward=factors[0], backward=factors[1])

    def _make_room(self, variables: int, entries: int) -> None:
        """Make every array twice as long as it has to be."""
        basis, (start, items, values, _) = self._basis, self._basis.matrix
        size, room = max(2 * variables, len(basis.basic)), max(2 * entries, len(items))
        rows = new_lines(self.rows, 8 * room)
        matrix = Matrix(_padded(start, size + 1), _padded(items, room), _padded(values, room), rows)
        index_columns(matrix, 0, self.variables)
        self._basis = basis._replace(
            matrix=matrix,
            basic=_padded(basis.basic, size),
            moved=_longer(basis.moved, size),
            over_variables=new_sparse(size),
        )
        self.amounts, self.reduced = (
            Levels(
                _padded(side.level, size),
                _padded(side.saved, size),
                side.tolerance,
                new_sparse(size),
                _longer(side.changed, size),
            )
            for side in (self.amounts, self.reduced)
        )
        self._rule = PivotRule(new_sparse(size), new_sparse(size))


def _factors(matrix: Matrix, basic: Indices) -> tuple[FactorGraph, FactorGraph]:
    return factorise(
        np.flatnonzero(basic), matrix.start[:-1], matrix.start[1:], matrix.items, matrix.values
    )


def _vector(places: Longs, values: Longs) -> Vector:
    return dict(zip(places.tolist(), values.tolist(), strict=True))


def _padded(array: _Array, length: int) -> _Array:
    longer = np.zeros(length, array.dtype)
    longer[: len(array)] = array
    return longer


def _longer(vector: Sparse, length: int) -> Sparse:
    return Sparse(_padded(vector.values, length), _padded(vector.places, length), vector.size)
