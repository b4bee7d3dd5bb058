"""An instance with windows as an audience: who waits in which round."""

import numpy as np

from bidcast.compiler import kernel, solver_named
from bidcast.model.arrays import Integers, Rows, row_numbers
from bidcast.model.columns import select_clients
from bidcast.model.instance import Instance, from_columns, to_columns, windows_of
from bidcast.model.limits import MAX_ROUND
from bidcast.model.outcome import Outcome
from bidcast.model.windows import Windows

_OVER = MAX_ROUND + 1


class Timetable:
    """The ``Audience`` of an instance. A client waits from its arrival until it is served or due.

    It passes over rounds that would only repeat one in which nothing happened.
    """

    def __init__(self, instance: Instance) -> None:
        self._instance = instance
        arrives, self._deadline = windows_of(instance)
        self._by_arrival = np.argsort(arrives, kind="stable")
        self._arrivals = np.append(arrives[self._by_arrival], _OVER)
        self._arrived = 0
        self.waiting = self._by_arrival[:0]  # places in the instance, ascending
        self._begin(self._next_arrival)

    def bids(self) -> Instance:
        return some_clients(self._instance, self.waiting)

    def hear(self, result: Outcome) -> None:
        served = np.array([client.served for client in result.clients], np.bool_)
        self.waiting = self.waiting[~served]
        if served.any() or result.transmissions or result.revenue:
            self._begin(self.round + 1)
        else:
            self._begin(min(self._next_arrival, int(self._deadline[self.waiting].min()) + 1))

    @property
    def _next_arrival(self) -> int:
        return int(self._arrivals[self._arrived])

    def _begin(self, round: int) -> None:
        """Go to this round or, if nobody waits in it, to the next arrival."""
        staying = self.waiting[self._deadline[self.waiting] >= round]
        self.round = round if len(staying) else self._next_arrival
        arrived = int(np.searchsorted(self._arrivals[:-1], self.round, "right"))
        self.waiting = np.union1d(staying, self._by_arrival[self._arrived : arrived])
        self._arrived = arrived


def some_clients(instance: Instance, places: Integers) -> Instance:
    """The instance of one round in which just these clients take part."""
    columns, cost = to_columns(instance)
    return from_columns(select_clients(columns, places), cost, new_names=False)


def without_idle_holdings(instance: Instance) -> Instance:
    """Drop held chunks that are wanted only before, or only after, their holder's window.

    In a long run that is nearly all of them, and each would otherwise be read in several rounds.
    """
    columns, cost = to_columns(instance)
    windows, asker = windows_of(instance), row_numbers(columns.wants)
    wanted = Windows(np.full(len(columns.chunks), _OVER), np.full(len(columns.chunks), -1))
    np.minimum.at(wanted.arrives, columns.wants.items, windows.arrives[asker])
    np.maximum.at(wanted.deadline, columns.wants.items, windows.deadline[asker])
    start, items = np.zeros_like(columns.held.start), np.empty_like(columns.held.items)
    with solver_named("the loop of rounds", seconds=2):
        _keep_timely(columns.held, windows, wanted, Rows(start, items))
    timely = Rows(start, items[: start[-1]].copy())
    return from_columns(columns._replace(held=timely), cost, new_names=False)


@kernel
def _keep_timely(held: Rows, windows: Windows, wanted: Windows, timely: Rows) -> None:
    """Copy each holding whose client's window meets the rounds in which the chunk is wanted."""
    kept = 0
    for client in range(len(windows.arrives)):
        arrives, deadline = windows.arrives[client], windows.deadline[client]
        for place in range(held.start[client], held.start[client + 1]):
            chunk = timely.items[kept] = held.items[place]
            kept += (wanted.arrives[chunk] <= deadline) & (wanted.deadline[chunk] >= arrives)
        timely.start[client + 1] = kept
