"""Who waited in which round, by an outcome's own account, and reruns from the middle of a run."""

import numpy as np

from bidcast.model.columns import select_clients
from bidcast.model.instance import Instance, from_columns, to_columns, windows_of
from bidcast.model.rounds_outcome import RoundsOutcome
from bidcast.model.windows import Window, Windows
from bidcast.rounds.timetable import some_clients


class PastRounds:
    """A run of an instance, whose outcome serves each client within its window or not at all."""

    def __init__(self, instance: Instance, outcome: RoundsOutcome) -> None:
        self._instance = instance
        self._windows = windows_of(instance)
        self._leaves = self._windows.deadline.copy()  # the last round in which each one waits
        for place, id in enumerate(to_columns(instance)[0].ids):
            if (round := outcome.client(id).round) is not None:
                self._leaves[place] = round

    def changes(self) -> set[int]:
        """The rounds in which the waiting clients are others than in the round before."""
        return {*self._windows.arrives.tolist(), *(self._leaves + 1).tolist()}

    def bids_in(self, round: int) -> Instance:
        """The instance of one round."""
        waiting = (self._windows.arrives <= round) & (round <= self._leaves)
        return some_clients(self._instance, np.flatnonzero(waiting))

    def during(self, span: Window) -> Instance:
        """An instance that runs as this one does in these rounds, and has no others.

        No report can change what happened before its client arrived, so reruns may begin there.
        """
        columns, cost = to_columns(self._instance)
        arrives, deadline = self._windows
        places = np.flatnonzero((arrives <= span.deadline) & (self._leaves >= span.arrives))
        windows = Windows(
            arrives=np.maximum(arrives[places], span.arrives),
            deadline=np.minimum(deadline[places], span.deadline),
        )
        part = select_clients(columns, places)._replace(windows=windows)
        return from_columns(part, cost, new_names=False)


def window_of(instance: Instance, id: str) -> Window:
    return windows_of(instance).of(to_columns(instance)[0].ids.index(id))


def with_window(instance: Instance, id: str, window: Window) -> Instance:
    """A copy in which one client reports another window."""
    columns, cost = to_columns(instance)
    arrives, deadline = (ends.copy() for ends in windows_of(instance))
    place = columns.ids.index(id)
    arrives[place], deadline[place] = window
    return from_columns(columns._replace(windows=Windows(arrives, deadline)), cost, new_names=False)


def without_windows(instance: Instance) -> Instance:
    """All the clients as if they met in one round."""
    columns, cost = to_columns(instance)
    return from_columns(columns._replace(windows=None), cost, new_names=False)
