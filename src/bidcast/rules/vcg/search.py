"""Branch and cut over a fixed pool. The LP steers; only integer bounds prune."""

import math
from typing import NamedTuple

import numpy as np

from bidcast.codes.offers.demand import Demand
from bidcast.model.arrays import Flags, Longs
from bidcast.rules.vcg import cuts
from bidcast.rules.vcg.lp import CoverLp, Floats
from bidcast.rules.vcg.pool import Cover, Pool, dual_scale, giving_up
from bidcast.runtime.budget import Budget
from bidcast.runtime.compiled import kernel

_NEARLY_WHOLE = 1e-6
ROOT_ROUNDS, NODE_ROUNDS = 30, 1
HINTS = 40
MOST = 100000
IDLE = 50
STAT = {"lp": 0, "node": 0, "cut": 0}


class _Node(NamedTuple):
    needed: Flags
    taken: tuple[int, ...]
    banned: tuple[int, ...]
    floor: int


class Search:
    def __init__(self, demand: Demand, groups: Pool, budget: Budget) -> None:
        self._demand = demand
        self._pool = giving_up(demand).joined(groups)
        self._scale = dual_scale(demand)
        self._prices = self._pool.price * self._scale
        self._lp = CoverLp(len(demand.bid), demand.cost, budget)
        self._lp.add_columns(*self._pool)
        self._table = cuts.request_rows(self._pool, len(demand.bid))
        self._banned = np.zeros(len(self._prices), np.bool_)
        self._home = None
        self._fixed = len(demand.bid)

    def cheapest(
        self, needed: Flags, best: Cover, floor: int = 0, nodes: float = math.inf
    ) -> Cover:
        self._best, self._columns = best.price, None
        if self._home:
            table, basis = self._home
            self._lp.keep_rows(np.arange(len(self._table.height)) < len(table.height))
            self._table = table
            self._lp.restore_basis(basis)
        stack = [_Node(needed, (), (), floor)]
        while stack and nodes > 0:
            node = stack.pop()
            if node.floor < self._best:
                nodes -= 1
                STAT["node"] += 1
                stack += self._explore(node)
        if self._columns is None:
            return best
        return Cover(
            self._best, tuple(self._pool.group(c, self._demand.cost) for c in self._columns)
        )

    def _explore(self, node):
        lp, pool = self._lp, self._pool
        banned = np.zeros_like(self._banned)
        banned[list(node.banned)] = True
        for column in np.flatnonzero(banned != self._banned).tolist():
            lp.allow(column, not banned[column])
        self._banned = banned
        spent = int(pool.price[list(node.taken)].sum())
        floor = node.floor
        root = not (node.taken or node.banned)
        rounds = ROOT_ROUNDS if root else NODE_ROUNDS
        while True:
            need = cuts.right_sides(self._table, node.needed)
            lp.set_need(need)
            amounts, duals = lp.solve()
            STAT["lp"] += 1
            reduced = self._prices.copy()
            bound = cuts.certify(
                self._table, need, (duals * self._scale).astype(np.int64), reduced, banned
            )
            floor = max(floor, spent - (-bound // self._scale))
            if floor < self._best:
                order = np.flatnonzero(amounts > _NEARLY_WHOLE)
                order = order[np.argsort(-amounts[order], kind="stable")]
                price, count = _round(pool, node.needed, order)
                if spent + price < self._best:
                    self._best, self._columns = (
                        spent + price,
                        (*node.taken, *order[:count].tolist()),
                    )
            if floor >= self._best or not rounds:
                break
            rounds -= 1
            basic = lp.basic()
            part = np.where(basic >= 0, amounts[np.maximum(basic, 0)] % 1, 0)
            part = np.minimum(part, 1 - part)
            places = np.flatnonzero(part > 0.01)
            places = places[np.argsort(-part[places].round(4), kind="stable")]
            places = places[:HINTS]
            if not len(places):
                break
            hints = np.array([lp.inverse_row(p) for p in places.tolist()])
            new = cuts.derive(self._table, need, hints, amounts, MOST)
            if not len(new.height):
                break
            STAT["cut"] += len(new.height)
            kept = np.ones(len(need) + len(new.height), np.bool_)
            kept[-1 - basic[basic < 0]] = False
            kept[: self._fixed] = True
            self._table = cuts.stacked(self._table, new)
            lp.add_rows(new.columns, new.coefficients, new.height)
            cuts.add_ancestors(self._table, kept)
            if (~kept).sum() > IDLE:
                self._table = cuts.only_rows(self._table, kept)
                lp.keep_rows(kept)
        if root and not self._home:
            basic = lp.basic()
            kept = np.ones(len(need), np.bool_)
            kept[-1 - basic[basic < 0]] = False
            kept[: self._fixed] = True
            cuts.add_ancestors(self._table, kept)
            self._table = cuts.only_rows(self._table, kept)
            lp.keep_rows(kept)
            self._home = self._table, lp.save_basis()
            self._fixed = len(self._table.height)
        if floor >= self._best:
            return []
        saving = pool.sums(np.where(node.needed, self._demand.bid, 0)) - pool.price
        open_ = (saving > 0) & ~banned
        if not open_.any():
            return []
        score = np.minimum(amounts, np.abs(1 - amounts)) * saving + amounts * 1e-3
        column = int(np.argmax(np.where(open_, score, -1)))
        rest = node.needed.copy()
        rest[pool.members.items[pool.members.start[column] : pool.members.start[column + 1]]] = (
            False
        )
        return [
            _Node(node.needed, node.taken, (*node.banned, column), floor),
            _Node(rest, (*node.taken, column), node.banned, floor),
        ]


@kernel
def _round(pool: Pool, needed: Flags, order: Longs) -> tuple[int, int]:
    """Take each group in turn that still saves something, and move it to the front of ``order``."""
    waiting = needed.copy()
    price = count = 0
    for column in order:
        begin, end = pool.members.start[column], pool.members.start[column + 1]
        saving = -pool.price[column]
        for place in range(begin, end):
            saving += pool.price[pool.members.items[place]] * waiting[pool.members.items[place]]
        if saving > 0:
            for place in range(begin, end):
                waiting[pool.members.items[place]] = False
            order[count], count, price = column, count + 1, price + pool.price[column]
    for request in range(len(waiting)):
        price += pool.price[request] * waiting[request]
    return price, count
