"""A price under ``lp`` as it is defined: from two whole LPs, each proven in fractions.

``verify`` and ``explain`` use this. The rule has a quicker way, which works out only what one bid
changes.
"""

import math
from collections.abc import Collection
from fractions import Fraction
from typing import NamedTuple

from bidcast.compiler import solver_named
from bidcast.groups.surplus.demand import Demand, split
from bidcast.model.instance import Instance, to_columns
from bidcast.model.market import Market, Terms, open_market
from bidcast.relaxation.column_pricer import ColumnPricer
from bidcast.relaxation.exact import ExactRelaxation
from bidcast.relaxation.generation import Relaxation
from bidcast.relaxation.pool import pool_of
from bidcast.rules.lp.named_menus import Places
from bidcast.runtime.budget import Budget

_NAME, _COMPILE_SECONDS = "the check of the prices of lp", 20


class PostedPrice(NamedTuple):
    """A client's price, and the two values of the LP that define it, in millionths."""

    price: int
    at_cost: Fraction  # the best fractional packing if the client bids the cost
    at_zero: Fraction  # and if it bids 0


class DefinedPrices:
    """The prices of many clients of one instance.

    Only the client's part is solved, and HiGHS starts from its last basis. That cannot reach the
    price, since each value is then proven from nothing.
    """

    @solver_named(_NAME, _COMPILE_SECONDS)
    def __init__(self, instance: Instance, terms: Terms, budget: Budget) -> None:
        self._terms, self._budget = terms, budget
        self._places = Places(instance)
        self._covers: dict[int, _Covers] = {}

    @solver_named(_NAME, _COMPILE_SECONDS)
    def __call__(self, client: str, wants: Collection[str] | None = None) -> int | None:
        """For these wants, or else all, in millionths. ``None`` if the client lacks nothing."""
        if client not in self._places.of:
            return None
        number, rows, _ = self._places.of[client]
        demand, _, unit = self._places.parts[number]
        if number not in self._covers:
            self._covers[number] = _Covers(demand, self._terms, self._budget)
        asked = rows if wants is None else wants
        at_cost = tuple((row, demand.cost * (want in asked)) for want, row in rows.items())
        at_zero = tuple((row, 0) for row in rows.values())
        # The best packing is the sum of the bids less the cheapest cover.
        cover = self._covers[number].cheapest
        return math.ceil(unit * (cover(at_cost) - cover(at_zero)))


class _Covers:
    """The cheapest fractional covers of one part, with one client's bids changed at a time."""

    def __init__(self, demand: Demand, terms: Terms, budget: Budget) -> None:
        self._bids, self._budget = demand.bid.tolist(), budget
        self._pricer = ColumnPricer(demand, terms, budget)
        self._rough = Relaxation(self._pricer, pool_of(()), budget)
        self._as_bid = ExactRelaxation(self._pricer, budget, self._rough)
        self._known: dict[tuple[tuple[int, int], ...], Fraction] = {}

    def cheapest(self, bids: tuple[tuple[int, int], ...]) -> Fraction:
        """With each of these rows at its new bid."""
        if all(bid >= self._bids[row] and not self._as_bid.uncovered(row) for row, bid in bids):
            return self._as_bid.value  # that cover costs the same, and no other got cheaper
        if bids not in self._known:
            for row, bid in bids:
                self._rough.set_bid(row, bid)
            self._known[bids] = ExactRelaxation(self._pricer, self._budget, self._rough).value
            for row, _ in bids:
                self._rough.set_bid(row, self._bids[row])
        return self._known[bids]


@solver_named(_NAME, _COMPILE_SECONDS)
def posted_price(
    client: str, instance: Instance, terms: Terms, budget: Budget
) -> PostedPrice | None:
    """From nothing, without reading the client's bid. ``None`` if it holds what it wants."""
    market, origins = open_market(instance)
    own = origins.client == to_columns(instance)[0].ids.index(client)
    if not own.any():
        return None
    at_cost, at_zero = (
        best_packing(market._replace(bid=market.bid * ~own + bid * own), terms, budget)
        for bid in (market.cost, 0)
    )
    return PostedPrice(math.ceil(market.cost - (at_cost - at_zero)), at_cost, at_zero)


def best_packing(market: Market, terms: Terms, budget: Budget) -> Fraction:
    """The most gain from fractions of groups, of which no client is in more than one in all."""
    gain = Fraction(0)
    for demand, _, unit in split(market):
        cover = ExactRelaxation(ColumnPricer(demand, terms, budget), budget).value
        gain += unit * (sum(demand.bid.tolist()) - cover)
    return gain
