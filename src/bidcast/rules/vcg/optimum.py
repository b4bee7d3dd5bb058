"""Proves the optimum of one independent part under ``vcg``, with everyone and without each winner.

The optimum is the cheapest *cover*, which serves each request by a group or gives up its bid.
"""

from functools import cached_property

import numpy as np

from bidcast.groups.surplus.demand import Demand
from bidcast.model.arrays import Flags
from bidcast.model.errors import LimitError
from bidcast.model.limits import MAX_WIDTH
from bidcast.model.market import Terms
from bidcast.relaxation.column_pricer import ColumnPricer
from bidcast.relaxation.generation import Relaxation
from bidcast.relaxation.pool import Cover, pool_of
from bidcast.rules.vcg.branch_and_cut import BranchAndCut
from bidcast.rules.vcg.gap import GapCloser
from bidcast.rules.vcg.quick_prices import QuickPrices
from bidcast.runtime.budget import Budget

# Up to this many groups for each row are few enough to list, and to keep for all the prices.
FEW_GROUPS = 40
# The most groups that one proof may have to weigh.
MAX_GROUPS = 200_000


class Optimiser:
    """Proves the cheapest cover of one part, and again without any one client."""

    def __init__(
        self, demand: Demand, terms: Terms, budget: Budget, pricer: ColumnPricer | None = None
    ) -> None:
        self._demand, self._terms, self._budget = demand, terms, budget
        self._pricer = pricer or ColumnPricer(demand, terms, budget)
        self._everyone = np.ones(len(self._pricer.problem.alone), np.bool_)
        # A search if all groups are listed, a relaxation if not, and nothing if there are none.
        self._solver: BranchAndCut | Relaxation | None = None
        self._gap: GapCloser | None = None  # that of the first solve, which later ones try first
        self._quick: QuickPrices | None = None
        self.by_chunk = self._pricer.by_chunk

    @cached_property
    def optimum(self) -> Cover:
        groups = self._pricer.everything(FEW_GROUPS)
        if groups is None:
            self._solver = Relaxation(self._pricer, pool_of(()), self._budget)
        elif len(groups.cost):
            self._solver = BranchAndCut(self._pricer.problem, groups, self._budget)
        return self._cheapest(self._everyone, self._pricer.problem.cover(self._everyone, ()), 0)

    def cost_without(self, absent: Flags) -> int:
        """The cost of the cheapest cover without these requests, and choice rows if it has any."""
        if self.by_chunk:
            return self._recosted(absent, self.optimum.cost - int(self._demand.bid[absent].sum()))
        floor = self.optimum.cost - int(self._pricer.problem.alone[absent].sum())
        if (search := self._search()) and search.ties.cheapest_without(absent) <= floor:
            return floor
        if search and (cost := self._quickly(search, ~absent, floor)) is not None:
            return cost
        best = self._pricer.problem.cover(~absent, self.optimum.groups)
        if best.cost > floor:
            best = self._cheapest(~absent, best, floor)
            if best.cost == floor and (search := self._search()):
                # With the absent alone this is another optimum, and it may lie near more.
                search.ties.improve(self._everyone, best._replace(cost=self.optimum.cost))
        return best.cost

    def _quickly(self, search: BranchAndCut, needed: Flags, floor: int) -> int | None:
        if not self._quick or self._quick.search is not search:
            self._quick = QuickPrices(search, self._budget)
        cost = self._quick.cheapest(needed, floor)
        if cost is not None and self._gap and not self._gap.reaches(needed, cost):
            return None
        return cost

    def _search(self) -> BranchAndCut | None:
        if isinstance(self._solver, BranchAndCut):
            return self._solver
        return self._gap.search if self._gap else None

    def _recosted(self, absent: Flags, floor: int) -> int:
        """Where rows are chunks, a bid changes the groups' costs; only the groups carry over."""
        demand = self._demand._replace(bid=np.where(absent, 0, self._demand.bid))
        other = Optimiser(demand, self._terms, self._budget)
        pricer = other._pricer
        chosen = pricer.linking(pool_of(self.optimum.groups).members)
        best = pricer.problem.cover(self._everyone, chosen.listed(range(len(chosen.cost))))
        if best.cost > floor:
            known = pricer.linking(self._solver.groups.members) if self._solver else chosen
            other._solver = Relaxation(pricer, known, self._budget)
        return other._cheapest(self._everyone, best, floor).cost

    def _cheapest(self, needed: Flags, best: Cover, floor: int) -> Cover:
        """A cheapest cover of the needed rows, given one cover and a lower bound."""
        if self._solver is None or best.cost <= floor:
            return best
        if isinstance(self._solver, BranchAndCut):
            return self._solver.cheapest(needed, best, floor)[0]
        if self._gap:
            best, proven = self._gap.close(needed, best, floor, FEW_GROUPS * len(needed))
            if proven:
                return best
        gap = GapCloser(self._pricer, self._solver.certify(needed), self._budget)
        self._gap = self._gap or gap
        if best.cost > max(floor, gap.certificate.lower_bound(needed)):
            best = self._solver.dive(needed, best)
        best, proven = gap.close(needed, best, floor, MAX_GROUPS)
        if not proven:
            raise LimitError(
                f"proving the optimum for {len(self._demand.bid):,} linked requests would take "
                f"more than the limit of {MAX_GROUPS:,} groups{self._width_advice(best)}"
            )
        return best

    def _width_advice(self, best: Cover) -> str:
        """The parts of a clique that is wider than the limit all tie, and so are all weighed."""
        width, cost = self._terms.width, self._demand.cost
        full = any(len(members) >= width and spent == cost for members, spent in best.groups)
        if not (full and width == self._terms.max_width < MAX_WIDTH):
            return ""
        return (
            f"; cliques here reach the width limit of {width}, "
            f"so a larger --max-width, up to {MAX_WIDTH}, may need fewer"
        )
