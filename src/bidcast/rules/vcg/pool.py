"""Groups as the columns of a covering problem.

Every request must be covered: by a group, at the cost of its transmissions, or by *giving it up*,
at its capped bid. Welfare is the sum of the bids minus the price of the cover. Groups may overlap;
``groups.py`` makes them disjoint at no extra cost.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bidcast.codes.offers.demand import Demand, select
from bidcast.model.arrays import Flags, Longs, Rows
from bidcast.model.errors import LimitError

# The price of giving up all requests is scaled to this, which leaves int64 room for sums.
_CEILING = 1 << 59
_WIDEST_SUM = 64  # times the cost, in the searches for groups


class Group(NamedTuple):
    members: tuple[int, ...]  # requests
    sends: int  # transmissions: one XOR of all the members' chunks, or a chain of XORs of two


class Cover(NamedTuple):
    price: int
    groups: tuple[Group, ...]


class Pool(NamedTuple):
    members: Rows
    price: Longs

    def only(self, numbers: Longs) -> "Pool":
        return Pool(select(self.members, numbers), self.price[numbers])

    def joined(self, other: "Pool") -> "Pool":
        start = np.concatenate(
            (self.members.start, other.members.start[1:] + self.members.start[-1])
        )
        items = np.concatenate((self.members.items, other.members.items))
        return Pool(Rows(start, items), np.concatenate((self.price, other.price)))

    def sums(self, value: Longs) -> Longs:
        """The total of each column's members."""
        if not len(self.price):
            return self.price
        return np.add.reduceat(value[self.members.items], self.members.start[:-1])

    def group(self, column: int, cost: int) -> Group:
        begin, end = self.members.start[column : column + 2]
        return Group(tuple(self.members.items[begin:end].tolist()), int(self.price[column]) // cost)


def giving_up(demand: Demand) -> Pool:
    """The columns that give up one request each. They come first in every LP."""
    count = len(demand.bid)
    return Pool(Rows(np.arange(count + 1), np.arange(count, dtype=np.int32)), demand.bid)


def cover_by(demand: Demand, needed: Flags, groups: Sequence[Group]) -> Cover:
    """Price a cover of the needed requests, leaving out the groups that save nothing."""
    owed = np.where(needed, demand.bid, 0).tolist()
    kept, price = [], 0
    for group in groups:
        if sum(map(owed.__getitem__, group.members)) > group.sends * demand.cost:
            kept.append(group)
            price += group.sends * demand.cost
            for member in group.members:
                owed[member] = 0
    return Cover(price + sum(owed), tuple(kept))


def dual_scale(demand: Demand) -> int:
    """How many steps of a dual make one unit of an amount."""
    room = _CEILING // (demand.cost * max(len(demand.bid), _WIDEST_SUM))
    if not room:
        raise LimitError(
            f"a cost of {demand.cost:,} times the finest step between amounts is too much for "
            f"exact arithmetic on {len(demand.bid):,} linked requests; round the amounts"
        )
    return 1 << room.bit_length() - 1
