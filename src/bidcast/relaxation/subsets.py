"""The LP's value when, of a few rows, a subset bids the cost and the rest bid 0.

Every result is proven. A change that reaches far has long fractions, so its value is first only
*enclosed*: between a cover and duals that are rounded from the floats, and checked in integers.
Each solve also gives a floor under the values of all the other subsets.
"""

import math
from collections.abc import Collection, Mapping, Sequence
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from bidcast.groups.surplus.group_buffer import SurplusQuery
from bidcast.model.arrays import Longs
from bidcast.relaxation.exact import Difference, ExactRelaxation

# A change that moves fewer duals than this is as quick to work out in fractions.
_FAR_REACHING = 48
# A share of the cost that is above the floats' error, so that no tied group seems to improve.
_DUAL_MARGIN = 2.0**-38
_WHOLE_AMOUNT = 1 << 46  # sums of such amounts are exact in doubles


class Floor(NamedTuple):
    """No subset has a value below ``base`` plus the slopes of its rows."""

    base: Fraction
    slopes: tuple[Fraction, ...]


class SubsetValue(NamedTuple):
    """What one solve proves. Values are counted from that of the first solution."""

    low: Fraction
    high: Fraction
    floor: Floor


class SubsetRelaxation(ExactRelaxation):
    """The LP of a part, which can be solved again for any subset of one client's rows."""

    def first_floor(self, rows: Sequence[int]) -> Floor:
        """What the first solution's duals prove, without another solve."""
        top, bottom = self._duals
        duals = {row: Fraction(top.get(row, 0), bottom) for row in rows}
        at_their_bids = [row for row in rows if self.uncovered(row) == 1]
        return self._floor(Fraction(0), duals, at_their_bids, self._rounded_up.copy())

    def subset_value(
        self, rows: Sequence[int], subset: Collection[int], resolution: Fraction | None
    ) -> SubsetValue:
        """The value, exact or else enclosed between two multiples of ``resolution``."""
        simplex = self._simplex
        dropped = [row for row in rows if row not in subset]
        alone = (self._rows + row for row in subset)
        raises = {at: self._cost - self._variables[at].cost for at in alone}
        change = Difference(dict.fromkeys(dropped, -1), {at: n for at, n in raises.items() if n})
        for at, more in change.cost.items():
            simplex.change_cost(at, float(more))
        simplex.reoptimise(simplex.reduced, parametric=True)
        for row in dropped:
            simplex.change_need(row, -1.0)
        simplex.reoptimise(simplex.amounts)

        value = None
        if resolution and len(simplex.moved_duals()) >= _FAR_REACHING:
            value = self._enclosed(rows, change, resolution)
        value = value or self._exact(rows, change)
        simplex.restore_basis()
        return value

    def _exact(self, rows: Sequence[int], change: Difference) -> SubsetValue:
        amounts, duals = self._optimum(change)
        value = self._proven_change(change, amounts, duals)
        rounded_up = self._rounded_up.copy()
        rounded_up[list(duals.numerators)] = self._round_up(duals)
        rounded_up[list(change.need)] = 0
        own = dict.fromkeys(rows, Fraction(0))
        for row in own.keys() - change.need.keys():
            top, bottom = duals if row in duals.numerators else self._duals
            own[row] = Fraction(top.get(row, 0), bottom)
        return SubsetValue(value, value, self._floor(value, own, change.need, rounded_up))

    def _enclosed(
        self, rows: Sequence[int], change: Difference, resolution: Fraction
    ) -> SubsetValue | None:
        """``None`` if the floats are not good enough. Their basis then stays, for ``_exact``."""
        alone = self._pricer.problem.alone.copy()
        alone[[at - self._rows for at in change.cost]] = self._cost
        alone[list(change.need)] = 0  # to leave a row alone for nothing is not to need it
        duals = self._feasible_duals(rows, alone)
        if duals is None:
            return None
        moved = np.flatnonzero(duals != self._rounded_up)
        # The rows that have not moved keep their exact duals. Those of the others are rounded up.
        low = Fraction(sum((duals[moved] - self._rounded_up[moved]).tolist()), self._steps)
        high = self._cost_of_cover(alone) - self.value
        if math.ceil(low / resolution) <= high / resolution:
            return None
        own = {row: Fraction(int(duals[row]), self._steps) for row in rows}
        return SubsetValue(low, high, self._floor(low, own, change.need, duals))

    def _feasible_duals(self, rows: Sequence[int], alone: Longs) -> Longs | None:
        """Whole duals just below the floats, under which no group is worth more than its cost."""
        simplex, steps = self._simplex, self._steps
        while True:
            moved = np.union1d(simplex.moved_duals(), rows)
            lowered = simplex.reduced.level[moved] - self._cost * _DUAL_MARGIN
            duals = self._rounded_up.copy()
            duals[moved] = (lowered * steps).astype(np.int64).clip(0, alone[moved] * steps)
            risen = moved[duals[moved] > np.maximum(self._rounded_up[moved] - 1, 0)]
            query = SurplusQuery(duals, self._cost * steps, 1, False)
            improving, _ = self._pricer.through(query, risen, 3 * len(risen) + 1)
            if not len(improving.cost):
                return duals
            self._variables += improving.listed(range(len(improving.cost)))
            simplex.add_columns(*improving)
            if not simplex.reoptimise(simplex.reduced, parametric=True):
                return None

    def _cost_of_cover(self, alone: Longs) -> Fraction:
        """The cost of the floats' groups in rounded amounts, with what they miss left alone."""
        first_group = 2 * self._rows
        levels = self._simplex.amounts.level[first_group : self._simplex.variables]
        used = np.flatnonzero(levels > 0)
        groups, amounts = first_group + used, np.rint(levels[used].clip(0, 1) * _WHOLE_AMOUNT)
        missed = np.maximum(_WHOLE_AMOUNT - self._simplex.coverage(groups, amounts), 0)
        costs = [self._variables[at].cost for at in groups.tolist()] + alone.tolist()
        taken = np.concatenate((amounts, missed)).astype(np.int64).tolist()
        total = sum(cost * amount for cost, amount in zip(costs, taken, strict=True))
        return Fraction(total, _WHOLE_AMOUNT)

    def _floor(
        self,
        total: Fraction,
        own: Mapping[int, Fraction],
        liftable: Collection[int],
        rounded_up: Longs,
    ) -> Floor:
        """From feasible duals with this total, of which ``own`` are those of the client's rows.

        Such duals bound every subset, as long as no group is worth more than its cost. So those of
        the ``liftable`` rows are first raised as far as the groups allow.
        """
        slopes = dict(own)
        for row in liftable:
            before = int(rounded_up[row])
            highest = self._highest_dual(row, rounded_up)
            rounded_up[row] = max(before, highest)
            slopes[row] = max(own[row], Fraction(highest, self._steps))
        return Floor(total - sum(own.values()), tuple(slopes.values()))

    def _highest_dual(self, row: int, duals: Longs) -> int:
        """Lower the row's dual from the cost, until no group with it improves."""
        duals[row] = whole_cost = self._cost * self._steps
        query = SurplusQuery(duals, whole_cost, 1, False)
        while duals[row] > 0:
            improving, _ = self._pricer.through(query, np.array([row]), 4)
            if not len(improving.cost):
                break
            surpluses = (
                sum(duals[list(members)].tolist()) - cost * self._steps
                for members, cost in improving.listed(range(len(improving.cost)))
                if row in members
            )
            # Near a hub the search may report only others' groups, which proves nothing but 0.
            duals[row] -= max(surpluses, default=duals[row])
        return int(duals[row])
