"""Deadlines, progress and Ctrl-C, also while native code runs."""

import math
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from decimal import Decimal
from numbers import Real
from typing import Any, ParamSpec, TypeVar

import numpy as np

from bidcast.model.arrays import Longs
from bidcast.model.errors import InputError, LimitError, quote
from bidcast.runtime.clock import CLOCK
from bidcast.runtime.threads import to_threads

P = ParamSpec("P")
T = TypeVar("T")

# Called with the stage's name, the steps done, and the steps in all if they are known.
Progress = Callable[[str, int, int | None], None]

# Places in ``Budget.signals``.
STOP, DONE = 0, 1

_POLL_SECONDS = 0.02


def to_seconds(limit: object) -> float | None:
    """Check a time limit, which may be any kind of number."""
    if limit is None:
        return None
    try:
        if isinstance(limit, Real | Decimal) and not isinstance(limit, bool) and float(limit) > 0:
            return float(limit)
    except (OverflowError, ValueError):  # beyond a float, or a signalling NaN
        if isinstance(limit, int) and limit > 0:
            return 1e300
    raise InputError(f"the time limit must be above 0 seconds, not {quote(limit)}")


class _SignalMemory(bytearray):
    """What every budget's signals lie in."""


def is_signals(array: np.ndarray[Any, Any]) -> bool:
    """Whether other threads write to this array while a kernel has it."""
    return isinstance(array.base, _SignalMemory)


class Budget:
    """The time and threads that one solve may take, and the channel for its progress.

    Python loops call ``check`` or ``advance``. Native code goes through ``run``; a kernel takes
    ``signals``, returns early once ``stopped(signals)``, and counts its steps in ``signals[DONE]``.
    """

    def __init__(
        self,
        time_limit: float | None = None,
        progress: Progress | None = None,
        threads: int | None = None,
    ) -> None:
        self.threads = to_threads(threads)
        self.signals: Longs = np.ndarray(2, np.int64, _SignalMemory(16))
        self._limit = to_seconds(time_limit) or math.inf
        self._deadline = CLOCK.now() + self._limit
        self._progress = progress
        self._reporting = threading.RLock()
        self._stage = "starting"
        self._total: int | None = None

    def remaining(self) -> float:
        """Seconds left; infinite without a limit."""
        return self._deadline - CLOCK.now()

    def stage(self, name: str, total: int | None = None) -> None:
        """Begin a stage, named by what it does: "pricing winners"."""
        self._stage, self._total = name, total
        self.signals[DONE] = 0
        self.check()

    def advance(self, steps: int = 1) -> None:
        self.signals[DONE] += steps
        self.check()

    def check(self) -> None:
        """Report progress, and raise ``LimitError`` if time is up or ``run`` was interrupted."""
        if self.signals[STOP] or self.remaining() <= 0:
            raise LimitError(f"the time limit of {self._limit:g} s ran out while {self._stage}")
        if self._progress:
            with self._reporting:
                self._progress(self._stage, int(self.signals[DONE]), self._total)

    @contextmanager
    def share(self) -> Iterator["Budget"]:
        """What is left, for one of many solves. This budget keeps its own stage and count."""
        self.check()
        try:
            yield Budget(max(self.remaining(), 1e-9), lambda *_: self.check(), self.threads)
        except LimitError:
            self.check()  # name the caller's limit rather than its remainder
            raise

    def run(self, work: Callable[P, T], *args: P.args, **kwargs: P.kwargs) -> T:
        """Call ``work`` in a thread, while this one watches the clock and takes Ctrl-C.

        ``work`` must release the GIL. What it returns after being stopped is never seen.
        """
        results: list[T] = []
        errors: list[BaseException] = []
        finished = threading.Event()

        def attempt() -> None:
            try:
                results.append(work(*args, **kwargs))
            except BaseException as error:
                errors.append(error)
            finally:
                finished.set()

        try:
            threading.Thread(target=attempt, name="bidcast-solve", daemon=True).start()
            while not finished.wait(_POLL_SECONDS):
                self.check()
        except BaseException:
            self.signals[STOP] = 1
            finished.wait(0.5)  # compilation cannot be stopped, so don't wait it out
            raise
        if errors:
            raise errors.pop()
        self.check()
        return results.pop()
