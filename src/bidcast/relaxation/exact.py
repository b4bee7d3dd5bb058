"""The LP over all groups of a unicast part in exact fractions, and its value when one bid changes.

Floats only suggest a basis. A value counts once there are exact amounts that cover every row, exact
duals under which no column improves, and the two have the same total. So it is the LP's own
value, whatever basis, columns or rounding led there.

After a change only the difference from the first solution is computed and checked. A group can have
become improving only if one of its duals rose, so the search starts from those rows alone.
"""

import math
from copy import deepcopy
from fractions import Fraction
from functools import partial
from typing import NamedTuple, Self

import numpy as np

from bidcast.groups.surplus.group_buffer import SurplusQuery
from bidcast.model.arrays import Floats
from bidcast.model.errors import InternalError, LimitError
from bidcast.model.limits import MAX_WIDTH
from bidcast.relaxation.column_pricer import ColumnPricer
from bidcast.relaxation.generation import Relaxation
from bidcast.relaxation.pool import Group, Pool, pool_of
from bidcast.relaxation.rationals import Ratios, solve_exactly
from bidcast.relaxation.simplex.factors import IllConditioned
from bidcast.relaxation.simplex.warm import LpColumns, Vector, WarmSimplex
from bidcast.runtime.budget import Budget

# The most groups whose surplus is too near 0 for 64 bits, and so has to be worked out in fractions.
MAX_DOUBTFUL = 200_000
_MOST_REFINEMENTS = 50


class Difference(NamedTuple):
    """How an LP differs from the one whose basis is saved."""

    need: Vector  # added to rows' right-hand sides
    cost: Vector  # added to variables' costs; never negative


class ExactRelaxation:
    """The LP's optimum in fractions, and how it changes if one row bids 0 or the cost.

    Variable ``r`` is row ``r``'s surplus, ``rows + r`` is that row alone, and groups follow.
    """

    def __init__(
        self, pricer: ColumnPricer, budget: Budget, rough: Relaxation | None = None
    ) -> None:
        """``rough`` is the LP in floats, if the caller has one. Its bids then count."""
        self._pricer, self._budget = pricer, budget
        self._cost, self._rows = cost, rows = pricer.problem.cost, len(pricer.problem.alone)
        rough = rough or Relaxation(pricer, pool_of(()), budget)
        rough.certify(np.ones(rows, np.bool_))
        pool, basic = rough.basis()
        columns = LpColumns(pool.members, np.ones(len(pool.members.items)))
        self._simplex = WarmSimplex(columns, basic, cost, budget)
        self._variables = [Group((row,), 0) for row in range(rows)]
        self._variables += pool.listed(range(len(pool.cost)))
        self._steps = _search_steps(cost, pricer.width)
        self._rounded_up = np.zeros(rows, np.int64)  # the duals, in those steps

        # The first solution is a change too: from an LP that needs nothing, where all is 0.
        self._amounts = self._duals = Ratios({}, 1)
        self._unsettled = self._simplex.basic_variables()
        self._solve_first(Difference(dict.fromkeys(range(rows), 1), {}))
        self.value = Fraction(sum(self._duals.numerators.values()), self._duals.denominator)

    def copy(self) -> Self:
        """The same LP for another thread, under the same budget."""
        shared = {id(self._budget): self._budget, id(self._variables): list(self._variables)}
        return deepcopy(self, shared)

    def uncovered(self, row: int) -> Fraction:
        """How much of the row the first solution leaves alone."""
        return Fraction(
            self._amounts.numerators.get(self._rows + row, 0), self._amounts.denominator
        )

    def used_groups(self) -> list[Group]:
        """The groups of the first solution, by falling amount."""
        top = self._amounts.numerators
        used = sorted((at for at in top if at >= 2 * self._rows), key=lambda at: (-top[at], at))
        return [self._variables[at] for at in used]

    def fall_at_zero(self, row: int) -> Fraction:
        """How much lower the value is if this row bids 0."""
        if row not in self._duals.numerators:
            return Fraction(0)  # the same duals hold, with the same total
        self._simplex.change_need(row, -1.0)
        self._simplex.reoptimise(self._simplex.amounts)
        return -self._value_change(Difference({row: -1}, {}))

    def rise_at_cost(self, row: int) -> Fraction:
        """How much higher the value is if this row bids the cost."""
        alone = self._rows + row
        raised = self._cost - self._variables[alone].cost
        if not raised or alone not in self._amounts.numerators:
            return Fraction(0)  # the same amounts hold, at the same cost
        self._simplex.change_cost(alone, float(raised))
        self._simplex.reoptimise(self._simplex.reduced)
        return self._value_change(Difference({}, {alone: raised}))

    def _solve_first(self, change: Difference) -> None:
        simplex = self._simplex
        simplex.take_exact_levels(*self._levels(change))
        amounts, duals = self._optimum(change)
        self._proven_change(change, amounts, duals)
        self._amounts, self._duals, self._unsettled = (
            amounts.lowest_terms(),
            duals.lowest_terms(),
            [],
        )
        self._rounded_up[list(duals.numerators)] = self._round_up(duals)
        simplex.save_basis(*self._floats(Difference({}, {}), self._amounts, self._duals))

    def _value_change(self, change: Difference) -> Fraction:
        difference = self._proven_change(change, *self._optimum(change))
        self._simplex.restore_basis()
        return difference

    def _optimum(self, change: Difference) -> tuple[Ratios, Ratios]:
        """Amounts and duals that are both feasible, where they differ from the settled ones."""
        simplex, refinements = self._simplex, 0
        while refinements < _MOST_REFINEMENTS:
            duals = self._basic_duals(change)
            if self._within_bids(change, duals):
                if improving := self._improving_columns(change, duals):
                    self._variables += improving
                    simplex.add_columns(*pool_of(improving))
                    if simplex.reoptimise(simplex.reduced):
                        continue
                else:
                    amounts = self._basic_amounts(change)
                    if min(amounts.numerators.values(), default=0) >= 0:
                        return amounts, duals
            # The fault is too small for the floats to have seen.
            simplex.take_exact_levels(*self._levels(change))
            refinements += 1
        raise IllConditioned

    def _basic_duals(self, change: Difference) -> Ratios:
        """The duals under which every basic variable has a reduced cost of 0."""
        simplex = self._simplex
        others = filter(simplex.is_basic, [*change.cost, *self._unsettled])
        entered = [*simplex.exchanged()[0], *others]
        sides = {at: self._reduced_cost(at, change, self._duals) for at in entered}
        solver = partial(simplex.solve_rounded, transposed=True)
        shift = solve_exactly(solver, Ratios(sides, self._duals.denominator), self._budget)
        return self._duals.plus(shift)

    def _basic_amounts(self, change: Difference) -> Ratios:
        """The amounts that meet every need with basic variables alone."""
        top, bottom = self._amounts
        left = {at: top[at] for at in self._simplex.exchanged()[1] if at in top}
        sides = self._covered(left)
        for row, more in change.need.items():
            sides[row] = sides.get(row, 0) + more * bottom
        solver = partial(self._simplex.solve_rounded, transposed=False)
        amounts = self._amounts.plus(solve_exactly(solver, Ratios(sides, bottom), self._budget))
        return Ratios(amounts.numerators | dict.fromkeys(left, 0), amounts.denominator)

    def _within_bids(self, change: Difference, duals: Ratios) -> bool:
        variables, rows, raised = self._variables, self._rows, change.cost
        return all(
            0
            <= dual
            <= (variables[rows + row].cost + raised.get(rows + row, 0)) * duals.denominator
            for row, dual in duals.numerators.items()
        )

    def _improving_columns(self, change: Difference, duals: Ratios) -> list[Group]:
        """Some groups that are worth more than their cost; none only if there is none."""
        # The dual of a row that is not needed counts for nothing, so it may as well be 0.
        dropped = {row: 0 for row, more in change.need.items() if more < 0}
        duals = Ratios(duals.numerators | dropped, duals.denominator)
        settled, factor = self._duals.numerators, duals.denominator // self._duals.denominator
        risen = [
            row for row, dual in duals.numerators.items() if dual > settled.get(row, 0) * factor
        ]
        if not risen:
            return []

        def truly_improving(pool: Pool) -> list[Group]:
            return [
                group
                for group in pool.listed(range(len(pool.cost)))
                if sum(
                    duals.numerators.get(row, settled.get(row, 0) * factor) for row in group.members
                )
                > group.cost * duals.denominator
            ]

        rows, roots, value = np.array(list(duals.numerators)), np.array(risen), self._rounded_up
        before, value[rows] = value[rows], self._round_up(duals)
        query = SurplusQuery(value, self._cost * self._steps, 1, False)
        suspects, finished = self._pricer.through(query, roots, 3 * len(roots))
        improving = truly_improving(suspects)
        # A suspect that only ties may hide an improving column, so then all of them are listed.
        doubt, most = bool(len(suspects.cost) or not finished), 0
        while doubt and not improving:
            if most == MAX_DOUBTFUL:
                raise LimitError(f"certifying the LP would take over {MAX_DOUBTFUL:,} groups")
            most = min(16 * max(most, len(roots)), MAX_DOUBTFUL)
            suspects, finished = self._pricer.through(query._replace(every=True), roots, most)
            improving, doubt = truly_improving(suspects), not finished
        value[rows] = before
        return improving

    def _proven_change(self, change: Difference, amounts: Ratios, duals: Ratios) -> Fraction:
        """Check that feasible amounts and duals meet the needs and agree, and say on what."""
        settled, factor = self._amounts.numerators, amounts.denominator // self._amounts.denominator
        moves = {at: n - settled.get(at, 0) * factor for at, n in amounts.numerators.items()}
        covered = {row: n for row, n in self._covered(moves).items() if n}
        paid = sum(self._variables[at].cost * n for at, n in moves.items())
        for at, more in change.cost.items():
            paid += more * amounts.numerators.get(at, settled.get(at, 0) * factor)

        settled, factor = self._duals.numerators, duals.denominator // self._duals.denominator
        rises = sum(n - settled.get(row, 0) * factor for row, n in duals.numerators.items())
        worth = 0 if self._unsettled else rises  # before the first solution no row is needed
        for row, more in change.need.items():
            worth += more * duals.numerators.get(row, settled.get(row, 0) * factor)
        needed = {row: more * amounts.denominator for row, more in change.need.items()}
        if covered != needed or paid * duals.denominator != worth * amounts.denominator:
            raise InternalError("the LP's optimum failed its check in fractions")
        return Fraction(paid, amounts.denominator)

    def _covered(self, amounts: Vector) -> Vector:
        """What these amounts give each row."""
        rows: Vector = {}
        for at, amount in amounts.items():
            share = -amount if at < self._rows else amount
            for row in self._variables[at].members:
                rows[row] = rows.get(row, 0) + share
        return rows

    def _reduced_cost(self, at: int, change: Difference, duals: Ratios) -> int:
        """Over the denominator of the duals."""
        members, cost = self._variables[at]
        worth = sum([duals.numerators.get(row, 0) for row in members])
        return (
            worth
            if at < self._rows
            else (cost + change.cost.get(at, 0)) * duals.denominator - worth
        )

    def _round_up(self, duals: Ratios) -> list[int]:
        return [-(-dual * self._steps // duals.denominator) for dual in duals.numerators.values()]

    def _levels(self, change: Difference) -> tuple[Floats, Floats]:
        amounts = self._amounts.updated(self._basic_amounts(change))
        return self._floats(change, amounts, self._duals.updated(self._basic_duals(change)))

    def _floats(self, change: Difference, amounts: Ratios, duals: Ratios) -> tuple[Floats, Floats]:
        """Every variable's amount and reduced cost, each rounded once."""
        variables = range(len(self._variables))
        return (
            np.array([amounts.numerators.get(at, 0) / amounts.denominator for at in variables]),
            np.array(
                [self._reduced_cost(at, change, duals) / duals.denominator for at in variables]
            ),
        )


def _search_steps(cost: int, width: int) -> int:
    """Steps for one unit in 64-bit searches. Where duals are whole in them, no tie is in doubt."""
    room, steps = (1 << 62) // (cost * (MAX_WIDTH + 2)), 1
    for divisor in (width, *range(2, MAX_WIDTH + 1)):
        if math.lcm(steps, divisor) <= room:
            steps = math.lcm(steps, divisor)
    return steps * (room // steps)
