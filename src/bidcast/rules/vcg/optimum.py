"""Proven cheapest covers of one part: for all its requests, then without each winner's."""

import numpy as np

from bidcast.codes.offers.demand import Demand
from bidcast.model.arrays import Flags
from bidcast.model.errors import LimitError
from bidcast.model.market import Terms
from bidcast.rules.vcg.finder import Finder
from bidcast.rules.vcg.pool import Cover, Pool, cover_by
from bidcast.rules.vcg.relaxation import Certificate, Relaxation
from bidcast.rules.vcg.search import Search
from bidcast.runtime.budget import Budget

# Up to this many groups for each request, all are listed and none is generated.
LISTED_GROUPS = 40
_LISTING_STEPS = 200  # for each of those groups and each held chunk
# The most groups that a proof may have to weigh.
MAX_GROUPS = 200_000


def list_groups(demand: Demand, finder: Finder) -> Pool | None:
    """All the groups of a part, if they are few."""
    most = LISTED_GROUPS * len(demand.bid)
    return finder.everything(most, _LISTING_STEPS * (most + len(demand.held.items)))


class Optimiser:
    def __init__(self, demand: Demand, terms: Terms, budget: Budget) -> None:
        self._demand, self._budget = demand, budget
        self._finder = Finder(demand, terms, budget)
        self._solver: Search | Relaxation | None = None
        self._certificate: Certificate | None = None
        groups = list_groups(demand, self._finder)
        if groups is None:
            self._solver = Relaxation(demand, self._finder, self._finder.uncoded(), budget)
        elif len(groups.price):
            self._solver = Search(demand, groups, budget)

    def cheapest(self, needed: Flags, best: Cover, floor: int = 0) -> Cover:
        """A cheapest cover of the needed requests, given one cover and a lower bound."""
        if self._certificate:
            floor = max(floor, self._certificate.floor(needed))
        if self._solver is None or best.price <= floor:
            return best
        if isinstance(self._solver, Search):
            return self._solver.cheapest(needed, best, floor)
        certificate = self._solver.certify(needed)
        self._certificate = self._certificate or certificate
        floor = max(floor, certificate.floor(needed))
        if best.price > floor:
            best = self._solver.dive(needed, best)
        return self._close_gap(needed, best, floor, certificate)

    def _close_gap(self, needed: Flags, best: Cover, floor: int, certificate: Certificate) -> Cover:
        """Search ever more groups, until all that a cheaper cover could use have been searched."""
        demand = self._demand
        searched = -1
        while best.price > floor and searched < (slack := certificate.slack(needed, best.price)):
            step = demand.cost * certificate.scale // 16
            searched = min(slack, max(2 * searched, step))
            groups = self._finder.within(certificate.value, searched, MAX_GROUPS)
            if groups is None:
                raise LimitError(
                    f"proving the optimum for {len(demand.bid):,} linked requests would take more "
                    f"than the limit of {MAX_GROUPS:,} groups"
                )
            nodes = np.inf if searched == slack else 20
            best = Search(demand, groups, self._budget).cheapest(needed, best, floor, nodes)
            if nodes == 20 and searched >= certificate.slack(needed, best.price):
                searched = certificate.slack(needed, best.price) - 1
        return best
