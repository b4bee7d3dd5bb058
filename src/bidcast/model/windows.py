"""Windows of rounds: when a client arrives, and the last round in which its chunk is of use."""

from collections.abc import Mapping
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from bidcast.model.amounts import to_number
from bidcast.model.arrays import Longs
from bidcast.model.errors import InputError, quote
from bidcast.model.limits import MAX_ROUND

WINDOW_KEYS = ("arrives", "deadline")


class Window(NamedTuple):
    """The rounds in which one client takes part, both ends included."""

    arrives: int
    deadline: int

    def __str__(self) -> str:
        if self.arrives == self.deadline:
            return f"round {self.arrives}"
        return f"rounds {self.arrives} to {self.deadline}"


class Windows(NamedTuple):
    """The windows of all of an instance's clients, in input order."""

    arrives: Longs
    deadline: Longs

    def of(self, client: int) -> Window:
        return Window(int(self.arrives[client]), int(self.deadline[client]))


def to_windows(given: Mapping[int, Window], clients: int) -> Windows:
    """Gather the windows that were given, by client. Any other client has round 0 alone."""
    ends = np.zeros((2, clients), np.int64)
    ends[:, list(given)] = np.array(list(given.values()), np.int64).T
    return Windows(arrives=ends[0], deadline=ends[1])


def to_window(arrives: object, deadline: object) -> Window | None:
    """Read the two ends, either of which may be ``None``. Without both there is no window.

    >>> to_window("2", None), to_window(None, 5.0)
    (Window(arrives=2, deadline=2), Window(arrives=0, deadline=5))
    """
    if arrives is None and deadline is None:
        return None
    first = 0 if arrives is None else to_round(arrives, "arrives")
    last = first if deadline is None else to_round(deadline, "deadline")
    if last < first:
        raise InputError(f"the deadline, round {last}, comes before it arrives, in round {first}")
    return Window(first, last)


def to_round(value: object, what: str) -> int:
    """Read the number of a round. A table may well write 2 as 2.0."""
    with suppress(InputError):
        number = to_number(value, what)
        if 0 <= number <= MAX_ROUND and number == int(number):
            return int(number)
    raise InputError(
        f"{what} must be a round, a whole number from 0 to {MAX_ROUND:,}, not {quote(value)}"
    )
