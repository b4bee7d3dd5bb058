"""Bundles under ``lp``: each client is posted a price for every set of its wants, and takes one.

    price of S = |S| × cost − (L with it bidding the cost on S only − L with it bidding 0 on all),

rounded up. It gets the set whose bids pass the price by most; on a tie the larger set, and then
the first by names. A set is a bit mask here, in which the first want by name has the lowest bit.
"""

import math
from collections.abc import Sequence
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from bidcast.groups.surplus.demand import Part, make_part, split
from bidcast.model.arrays import select_rows
from bidcast.model.market import Market, Offer
from bidcast.relaxation.subsets import Floor, SubsetRelaxation, SubsetValue

_FLOOR_BITS = 32  # floors are kept to so many binary places of a millionth, rounded down


class Choice(NamedTuple):
    """The set that a client takes from its menu."""

    wants: int
    price: int


class Menu:
    """One client's prices, in millionths. Each is worked out only when a choice depends on it.

    The best packing is the sum of the bids less the cheapest cover, so a set's price is what
    needing it adds to that cover.
    """

    def __init__(self, rows: Sequence[int], relaxation: SubsetRelaxation, unit: int) -> None:
        self._rows, self._relaxation, self._unit = rows, relaxation, unit
        self._values: dict[int, SubsetValue] = {}
        self._prices = {0: 0}
        self._floors = self._fixed_point(relaxation.first_floor(rows))  # under each set's value
        sets = sorted(range(1 << len(rows)), key=lambda wants: members(wants, range(len(rows))))
        self._by_preference = sorted(sets, key=lambda wants: -wants.bit_count())

    def choice(self, bids: Sequence[int]) -> Choice:
        """Price the set that looks best by its floor, until that is one whose price is known."""
        worth = _subset_sums(0, bids)
        while True:
            least = self._least_prices()
            best = max(self._by_preference, key=lambda wants: worth[wants] - least[wants])
            if best in self._prices:
                return Choice(best, self._prices[best])
            self.price(best)

    def price(self, wants: int) -> int:
        if wants not in self._prices:
            least, most = self._price_range(wants, exact=False)
            if least != most:
                least, _ = self._price_range(wants, exact=True)
            self._prices[wants] = least
        return self._prices[wants]

    def winning_bid(self, bids: Sequence[int], place: int, cost: int) -> int:
        """The least bid that gets the want at this place, while the other bids stay as they are."""

        def choice_at(bid: int) -> Choice:
            return self.choice([*bids[:place], bid, *bids[place + 1 :]])

        others = _subset_sums(0, [*bids[:place], 0, *bids[place + 1 :]])
        # A want adds from 0 to the cost to any price, so these bids leave it out and take it.
        without, taking = choice_at(-1), choice_at(cost)
        even = (others[without.wants] - without.price) - (others[taking.wants] - taking.price)
        return even if choice_at(even).wants >> place & 1 else even + 1

    def _least_prices(self) -> list[int]:
        nothing = math.ceil(self._value(0, exact=False).high * (self._unit << _FLOOR_BITS))
        least = [-((nothing - floor) >> _FLOOR_BITS) for floor in self._floors]
        for wants, price in self._prices.items():
            least[wants] = price
        return least

    def _price_range(self, wants: int, *, exact: bool) -> tuple[int, int]:
        value, nothing = self._value(wants, exact=exact), self._value(0, exact=exact)
        least, most = value.low - nothing.high, value.high - nothing.low
        return math.ceil(least * self._unit), math.ceil(most * self._unit)

    def _value(self, wants: int, *, exact: bool) -> SubsetValue:
        known = self._values.get(wants)
        if known and (known.low == known.high or not exact):
            return known
        millionth = None if exact else Fraction(1, self._unit)
        value = self._relaxation.subset_value(self._rows, members(wants, self._rows), millionth)
        self._values[wants] = value
        self._floors = list(map(max, self._floors, self._fixed_point(value.floor)))
        return value

    def _fixed_point(self, floor: Floor) -> list[int]:
        scale = self._unit << _FLOOR_BITS
        slopes = [math.floor(slope * scale) for slope in floor.slopes]
        return _subset_sums(math.floor(floor.base * scale), slopes)


def members(wants: int, items: Sequence[int]) -> list[int]:
    """The items at the places that a set has."""
    return [item for place, item in enumerate(items) if wants >> place & 1]


def _subset_sums(base: int, terms: Sequence[int]) -> list[int]:
    sums = [base]
    for term in terms:
        sums += [total + term for total in sums]
    return sums


def whole_client_parts(market: Market) -> list[Part]:
    """Parts that keep each client's requests together. Bids of 0 stay, as they may be taken."""
    first = np.searchsorted(market.owner, np.arange(market.clients + 1)).tolist()
    # An offer for all of a client's requests ties them to one part.
    ties = {
        client: (Offer(0, tuple(range(first[client], first[client + 1]))),)
        for client in np.flatnonzero(np.diff(first) > 1).tolist()
    }
    parts = split(market._replace(bid=np.full_like(market.bid, market.cost), offers=ties))
    return [
        make_part(market, requests, select_rows(market.held, market.owner[requests]))
        for _, requests, _ in parts
    ]


def rows_by_client(market: Market, part: Part) -> dict[int, list[int]]:
    """For each client of a part, its rows there, in the order of its wants' names."""
    rows: dict[int, list[int]] = {}
    for row, client in enumerate(market.owner[part.requests].tolist()):
        rows.setdefault(client, []).append(row)
    return rows
