"""A covering LP held in HiGHS. Nothing that it returns is trusted: callers check it in integers."""

import highspy
import numpy as np

from bidcast.compiler import stopped
from bidcast.model.arrays import Flags, Floats, Indices, Integers, Longs, Rows
from bidcast.model.errors import InternalError
from bidcast.runtime.budget import Budget

# One transmission in the objective. HiGHS's tolerances are absolute, so this sets their meaning.
_OBJECTIVE_COST = 1024.0
# Pivots times matrix entries between looks at the clock. Counting work and not seconds means that
# a time limit cannot change which optimum is found.
_WORK_BETWEEN_CHECKS = 100_000_000
_FEWEST_PIVOTS, _MOST_PIVOTS = 50, 2_000
# With so many rows, each pause costs more than the pivots. HiGHS runs in a thread and polls a flag.
_LARGE_LP, _NO_LIMIT = 5_000, 2**31 - 1

_OPTIONS = {
    "output_flag": False,
    "solver": "simplex",
    "parallel": "off",
    "presolve": "off",
    "simplex_scale_strategy": 0,
}
_STATUS = highspy.HighsModelStatus


class CoverLp:
    """Minimise ``cost @ x`` subject to ``A @ x >= need`` and ``x >= 0``."""

    def __init__(self, rows: int, cost: int, budget: Budget) -> None:
        self._highs = highs = highspy.Highs()
        for name, value in _OPTIONS.items():
            _accepted(highs.setOptionValue(name, value))
        self._factor = _OBJECTIVE_COST / cost
        self._budget, self.work = budget, 0  # pivots times matrix entries
        self._large = rows >= _LARGE_LP
        if self._large:
            highs.cbSimplexInterrupt.subscribe(lambda call: call.interrupt(stopped(budget.signals)))
        self._need = np.zeros(0, np.int64)
        nothing = np.zeros(0, np.int32)
        self.add_rows(Rows(np.zeros(rows + 1, np.int64), nothing), nothing, np.ones(rows, np.int64))

    def add_columns(self, columns: Rows, cost: Longs) -> None:
        count, entries = len(cost), len(columns.items)
        costs, lower, upper = cost * self._factor, np.zeros(count), np.full(count, np.inf)
        start, rows, ones = columns.start[:-1].astype(np.int32), columns.items, np.ones(entries)
        _accepted(self._highs.addCols(count, costs, lower, upper, entries, start, rows, ones))

    def add_rows(self, rows: Rows, coefficients: Integers, need: Longs) -> None:
        count, entries = len(need), len(rows.items)
        lower, upper = need.astype(np.float64), np.full(count, np.inf)
        start, values = rows.start[:-1].astype(np.int32), coefficients.astype(np.float64)
        _accepted(self._highs.addRows(count, lower, upper, entries, start, rows.items, values))
        self._need = np.concatenate((self._need, need))

    def keep_rows(self, kept: Flags) -> None:
        gone = np.flatnonzero(~kept).astype(np.int32)
        _accepted(self._highs.deleteRows(len(gone), gone))
        self._need = self._need[kept]

    def set_need(self, need: Longs) -> None:
        for row in np.flatnonzero(need != self._need).tolist():
            _accepted(self._highs.changeRowBounds(row, float(need[row]), np.inf))
        self._need = need

    def set_cost(self, column: int, cost: int) -> None:
        _accepted(self._highs.changeColCost(column, cost * self._factor))

    def allow(self, column: int, allowed: bool) -> None:
        _accepted(self._highs.changeColBounds(column, 0.0, np.inf if allowed else 0.0))

    def solve(self) -> tuple[Floats, Floats]:
        """The optimal amount of each column, and each row's dual in the units of the costs."""
        highs, restarted = self._highs, False
        pivots = min(max(_WORK_BETWEEN_CHECKS // highs.getNumNz(), _FEWEST_PIVOTS), _MOST_PIVOTS)
        large = self._large
        _accepted(highs.setOptionValue("simplex_iteration_limit", _NO_LIMIT if large else pivots))
        while True:
            self._budget.check()
            if large:
                self._budget.run(highs.run)
            else:
                highs.run()
            self.work += highs.getInfo().simplex_iteration_count * highs.getNumNz()
            status = highs.getModelStatus()
            if status == _STATUS.kOptimal:
                return self._solution()
            if status != _STATUS.kIterationLimit:
                # The LP is always feasible and bounded, so this is numerical trouble.
                if restarted:
                    raise InternalError(f"HiGHS gave up: {highs.modelStatusToString(status)}")
                highs.clearSolver()
                restarted = True

    def basic(self) -> Indices:
        """The variable at each place of the basis: a column, or ``-1 - row``."""
        status, variables = self._highs.getBasicVariables()
        _accepted(status)
        return np.asarray(variables, np.int32)

    def inverse_row(self, place: int) -> Floats:
        status, row = self._highs.getBasisInverseRow(place)
        _accepted(status)
        return np.asarray(row, np.float64)

    def duals_for(self, basic_costs: Floats) -> Floats:
        """The duals that the present basis would have at these costs."""
        status, duals = self._highs.getBasisTransposeSolve(basic_costs)
        _accepted(status)
        return np.asarray(duals, np.float64)

    def _solution(self) -> tuple[Floats, Floats]:
        solution = self._highs.getSolution()
        return np.array(solution.col_value), np.array(solution.row_dual) / self._factor


class InteriorLp(CoverLp):
    """The same LP by an interior point method: no basis, but far quicker if large and tied."""

    def __init__(self, rows: int, cost: int, budget: Budget) -> None:
        super().__init__(rows, cost, budget)
        _accepted(self._highs.setOptionValue("solver", "ipm"))
        _accepted(self._highs.setOptionValue("run_crossover", "off"))
        self._highs.cbIpmInterrupt.subscribe(lambda call: call.interrupt(stopped(budget.signals)))

    def solve(self) -> tuple[Floats, Floats]:
        self._budget.run(self._highs.run)
        status = self._highs.getModelStatus()
        # "Unknown" is an optimum just outside the tolerances, and any duals give a valid bound.
        if status != _STATUS.kOptimal and not (
            status == _STATUS.kUnknown and self._highs.getSolution().dual_valid
        ):
            raise InternalError(f"HiGHS gave up: {self._highs.modelStatusToString(status)}")
        return self._solution()


def _accepted(status: object) -> None:
    if status == highspy.HighsStatus.kError:
        raise InternalError("HiGHS refused a step of the solve")
