"""The prices of the rule ``lp`` for the clients of one part, and who bids enough to win."""

import math
from collections.abc import Callable
from typing import TypeVar

from bidcast.groups.surplus.demand import Part
from bidcast.relaxation.exact import ExactRelaxation
from bidcast.runtime.budget import Budget
from bidcast.runtime.clock import CLOCK
from bidcast.runtime.spreading import Worker, spread
from bidcast.runtime.threads import cores

# Quicker prices are spent mostly in Python, where threads would only wait for each other.
_TRIAL_SECONDS, _SLOW_SECONDS = 0.5, 0.02
_MOST_THREADS = 16  # each has a copy of the LP

AnyRelaxation = TypeVar("AnyRelaxation", bound=ExactRelaxation)


def for_each_client(
    clients: list[int],
    work_out: Callable[[int, AnyRelaxation], None],
    relaxation: AnyRelaxation,
    budget: Budget,
) -> None:
    """Each is a step of the budget's stage. If they prove slow, threads share them."""
    waiting, begun, done = clients[::-1], CLOCK.now(), 0
    while waiting and CLOCK.now() - begun < _TRIAL_SECONDS + done * _SLOW_SECONDS:
        work_out(waiting.pop(), relaxation)
        budget.advance()
        done += 1
    if not waiting:
        return
    threads = min(budget.threads or cores(), len(waiting), _MOST_THREADS)
    copies = [relaxation.copy() for _ in range(threads - 1)]

    def worker(own: AnyRelaxation) -> Worker:
        def work(low: int, high: int) -> None:
            for client in waiting[low:high]:
                work_out(client, own)
                budget.check()

        return work

    spread(
        budget,
        len(waiting),
        worker(relaxation),
        lambda: worker(copies.pop()),
        threads,
        expected_seconds=len(waiting) * _SLOW_SECONDS,
    )


class PostedPrices:
    """Prices in millionths, each worked out when it is first asked for.

    The best fractional packing is the sum of the bids minus the cheapest fractional cover. So the
    cost minus what a bid of the cost adds to the packing is what that bid adds to the cover.
    """

    def __init__(self, part: Part, relaxation: ExactRelaxation) -> None:
        self._relaxation, self._unit = relaxation, part.unit
        self._bids: list[int] = (part.demand.bid * part.unit).tolist()
        self._cost = part.demand.cost * part.unit
        self._prices: dict[int, int] = {}

    def price(self, client: int) -> int:
        if client not in self._prices:
            self._work_out(client, self._relaxation)
        return self._prices[client]

    def prepare(self, clients: list[int], budget: Budget) -> None:
        """Work out these clients' prices as steps of the budget's stage; in threads, if slow."""
        waiting = [client for client in clients if client not in self._prices]
        budget.advance(len(clients) - len(waiting))
        for_each_client(waiting, self._work_out, self._relaxation, budget)

    def _work_out(self, client: int, relaxation: ExactRelaxation) -> None:
        added = relaxation.fall_at_zero(client) + relaxation.rise_at_cost(client)
        self._prices[client] = math.ceil(added * self._unit)

    def may_win(self, client: int) -> bool:
        """True for a bid above the price and False for one below; for a tie, what the LP does."""
        if self._bids[client] == self._cost or not self.is_split(client):
            return self._bids[client] == self._cost or not self._relaxation.uncovered(client)
        return self._bids[client] >= self.price(client)

    def undecided(self) -> list[int]:
        """The clients of whom ``may_win`` needs the price."""
        below_cost = (client for client, bid in enumerate(self._bids) if bid < self._cost)
        return list(filter(self.is_split, below_cost))

    def is_split(self, client: int) -> bool:
        """Whether the LP covers the client only in part, which says nothing about its price."""
        return 0 < self._relaxation.uncovered(client) < 1

    def is_tied(self, client: int) -> bool:
        """Whether the client may win or lose."""
        return self._bids[client] < self._cost and self._bids[client] == self.price(client)
