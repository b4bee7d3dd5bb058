"""An outcome of a code that works in lots: its groups, and one client's stake in each lot.

A lot is its own auction and takes one sort, so nothing here solves the instance again.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bidcast.algebra.decoding import Recipe
from bidcast.checking.parities import Parities
from bidcast.model.instance import Client, Instance, to_columns
from bidcast.model.market import open_market
from bidcast.model.outcome import Outcome
from bidcast.presenting.grouping import Grouping, ServedGroup, misfit
from bidcast.rules.erasure import Stakes, find_stakes, sell_lots
from bidcast.rules.lot_auction import auction_lot, share_lot


class LotStanding(NamedTuple):
    """One client in one lot, in millionths. It is served if its value reaches the threshold."""

    lot: int  # from 0
    lacking: int
    value: int
    threshold: int
    parities: int  # that are sent
    won: bool
    # Under cost-share, at the threshold: how many clients share the cost of how many parities.
    sharers: int = 0
    shared: int = 0

    @property
    def fits(self) -> bool:
        """Whether an optimum treats the client so. At the threshold either way is one."""
        return self.value == self.threshold or self.won == (self.value > self.threshold)


class LotGrouping:
    """``Grouping`` for lots. There may be millions of requests, so it answers client by client."""

    def __init__(self, instance: Instance, outcome: Outcome) -> None:
        self.parities = Parities(instance, outcome.transmissions)
        self._instance, self._outcome = instance, outcome
        market, origins = open_market(instance, in_lots=True)
        self._stakes: Stakes = find_stakes(market)
        ids, self._cost = to_columns(instance)[0].ids, market.cost
        self._place = origins.client[self._stakes.client]  # of each stake's client in the instance
        sent = np.array([len(places) for places in self.parities.places], np.int64)
        self.sealed = outcome.sealed
        self._won = self._stakes.lacking <= sent[self._stakes.lot]
        if self.sealed:
            self._won &= sell_lots(market, self._stakes, sealed=True).won
        won = np.flatnonzero(self._won)
        members: list[list[str]] = [[] for _ in sent]
        stakes = zip(self._place[won].tolist(), self._stakes.lot[won].tolist(), strict=True)
        for place, lot in sorted(stakes):
            members[lot].append(ids[place])
        self.of_lot = {
            lot: ServedGroup("lot", tuple(sorted(places)), (), tuple(members[lot]))
            for lot, places in enumerate(self.parities.places)
            if places
        }
        self.groups = list(self.of_lot.values())

    def groups_of(self, client: Client) -> dict[str, ServedGroup]:
        """The group of each chunk that the client decodes."""
        held, lot_of = frozenset(client.has), self.parities.lot_of
        return {c: self.of_lot[lot_of[c]] for c in self._received(client) if c not in held}

    def recipes_of(self, client: Client) -> dict[str, Recipe[str]]:
        return self.parities.recipes(self._received(client), client.has)

    def standings(self, client: Client) -> Iterator[LotStanding]:
        """One for each lot in which the client wants a chunk that it lacks."""
        stakes = self._stakes
        for own in np.flatnonzero(self._place == self._places[client.id]).tolist():
            lot, lacking, value = (int(c[own]) for c in (stakes.lot, stakes.lacking, stakes.value))
            others = stakes.lot == lot
            others[own] = False
            # Whoever pays for all its parities wins, and every winner pays its threshold.
            lacked = [lacking, *stakes.lacking[others].tolist()]
            values = [lacking * self._cost, *stakes.value[others].tolist()]
            prices = (share_lot if self.sealed else auction_lot)(lacked, values, self._cost).prices
            sent, won = len(self.parities.places[lot]), bool(self._won[own])
            sharers, shared = _sharing(lacked, prices) if self.sealed else (0, 0)
            yield LotStanding(lot, lacking, value, prices[0], sent, won, sharers, shared)

    @cached_property
    def _places(self) -> dict[str, int]:
        return {id: place for place, id in enumerate(to_columns(self._instance)[0].ids)}

    def _received(self, client: Client) -> tuple[str, ...]:
        received = self._outcome.client(client.id).received
        decoded = set(self.parities.decoded(client.bids, client.has))
        if self.sealed:
            keys = set(
                self._stakes.lot[self._won & (self._place == self._places[client.id])].tolist()
            )
            held, lot_of = frozenset(client.has), self.parities.lot_of
            decoded = {chunk for chunk in decoded if chunk in held or lot_of[chunk] in keys}
        if set(received) != decoded:
            raise misfit(client.id, "does not receive just what it wants and can decode")
        return received


def _sharing(lacking: list[int], prices: list[int]) -> tuple[int, int]:
    """How many clients won together with the first, and for how many parities they paid."""
    together = [count for count, price in zip(lacking, prices, strict=True) if price == prices[0]]
    earlier = [count for count, price in zip(lacking, prices, strict=True) if 0 < price < prices[0]]
    return len(together), max(together) - max(earlier, default=0)


AnyGrouping = Grouping | LotGrouping
