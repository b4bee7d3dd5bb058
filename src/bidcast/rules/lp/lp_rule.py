"""``lp``: a client wins if its bid beats a price that the others' reports and its holdings set.

    price = cost − (L with the client bidding the cost − L with it bidding 0), rounded up,

where L is the value of the best fractional packing of groups. If some client has a bundle, each
chooses from a menu of such prices instead. The code that serves the winners has no bearing on who
wins or pays what, so a heuristic may choose it.
"""

from itertools import chain
from typing import NamedTuple

import numpy as np

from bidcast.groups.cover.partition import CoverGroup
from bidcast.groups.surplus.demand import Part, count_large, split
from bidcast.model.market import Award, Market, Terms
from bidcast.relaxation.column_pricer import ColumnPricer
from bidcast.relaxation.exact import ExactRelaxation
from bidcast.relaxation.subsets import SubsetRelaxation
from bidcast.rules.lp.menus import Menu, members, rows_by_client, whole_client_parts
from bidcast.rules.lp.posted_prices import PostedPrices, for_each_client
from bidcast.rules.lp.serving import Serving
from bidcast.rules.lp.short_cover import short_cover
from bidcast.runtime.budget import Budget
from bidcast.runtime.spreading import each_part


class _Sale(NamedTuple):
    """What one part comes to."""

    groups: list[CoverGroup]  # of the part's rows
    prices: dict[int, int]  # by the market's clients


def run(market: Market, terms: Terms, budget: Budget) -> Award:
    if market.has_bundles:
        parts, sell = whole_client_parts(market), _sell_by_menus
    else:  # these parts leave out the bids of 0: no price is lower, and serving them adds nothing
        parts, sell = split(market), _sell_at_posted_prices
    served, prices = np.zeros(len(market.want), np.bool_), [0] * market.clients

    def settle(part: Part, budget: Budget) -> list[list[int]]:
        budget.stage("solving the relaxation")
        sale = sell(market, part, terms, budget)
        served[part.requests[[row for group in sale.groups for row in group.requests]]] = True
        for client, price in sale.prices.items():
            prices[client] = price
        chunks = market.want[part.requests]
        return [xor for group in sale.groups for xor in group.xors(chunks)]

    xors = chain.from_iterable(
        each_part(budget, parts, settle, count_large(parts), "solving parts")
    )
    transmissions = [dict.fromkeys(xor, 1) for xor in sorted(map(sorted, xors))]
    return Award(transmissions, served, prices if terms.payments else None)


def _sell_at_posted_prices(market: Market, part: Part, terms: Terms, budget: Budget) -> _Sale:
    relaxation = ExactRelaxation(ColumnPricer(part.demand, terms, budget), budget)
    posted = PostedPrices(part, relaxation)
    groups = Serving(part.demand, terms, relaxation, posted, budget).best()
    if not terms.payments:
        return _Sale(groups, {})
    winners = sorted(row for group in groups for row in group.requests)
    budget.stage("pricing winners", len(winners))
    posted.prepare(winners, budget)
    return _Sale(groups, {int(market.owner[part.requests[w]]): posted.price(w) for w in winners})


def _sell_by_menus(market: Market, part: Part, terms: Terms, budget: Budget) -> _Sale:
    relaxation = SubsetRelaxation(ColumnPricer(part.demand, terms, budget), budget)
    rows_of, bids = rows_by_client(market, part), market.bid[part.requests]
    taken, prices = np.zeros(len(bids), np.bool_), {}

    def choose(client: int, own: SubsetRelaxation) -> None:
        rows = rows_of[client]
        wants, prices[client] = Menu(rows, own, part.unit).choice(bids[rows].tolist())
        taken[members(wants, rows)] = True

    budget.stage("pricing the menus", len(rows_of))
    for_each_client(list(rows_of), choose, relaxation, budget)
    budget.stage("covering the winners")
    return _Sale(short_cover(part.demand, taken, terms, relaxation, budget), prices)
