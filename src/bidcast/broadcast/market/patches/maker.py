"""Has patches made in threads, within a budget of time, and keeps them for later clients."""

import logging
import math
from collections.abc import Iterable
from functools import partial

import numpy as np

from bidcast.broadcast.fs.history import History
from bidcast.broadcast.fs.source import Reader
from bidcast.broadcast.jobs import BlockingJob
from bidcast.broadcast.market.patches.catalogue import Catalogue, Recipe
from bidcast.broadcast.market.patches.plan import Patch
from bidcast.broadcast.wire.compression import shrink
from bidcast.broadcast.wire.patches import base_token, make_patch, resembles

log = logging.getLogger(__name__)

LONGEST_WAIT = 30.0  # seconds, after which clients get pieces for what is not yet patched

_LONGEST_WASTE = 2.0  # seconds of work on recipes that give no patch
_THREADS = 2  # each takes up to 250 MB
_KEPT_BYTES = 256 << 20
_BEST_PACKING = 0.8  # of what quick compression gives, which a lot's thorough one may reach


class PatchMaker:
    """Makes one snapshot's patches. ``made`` has ``None`` where a patch would save nothing."""

    def __init__(self, catalogue: Catalogue, history: History, read: Reader) -> None:
        self.catalogue = catalogue
        self.made: dict[Recipe, Patch | None] = {}
        self.deadline = math.inf  # of the present wait
        self._history, self._read = history, read
        self._queue: list[Recipe] = []
        self._running: set[Recipe] = set()
        self._wasted = 0.0
        self._kept_bytes = 0

    def order(self, recipes: Iterable[Recipe], now: float) -> None:
        """Make these, in place of any earlier order. The time of a wait that has begun runs on."""
        self._queue = [recipe for recipe in dict.fromkeys(recipes) if recipe not in self.made]
        self.deadline = min(self.deadline, now + LONGEST_WAIT)

    def is_busy(self, now: float) -> bool:
        """Whether the order is still worth waiting for."""
        awaited = self._running.intersection(self._queue) if self._is_spent else self._queue
        return bool(awaited) and now < self.deadline

    def end_wait(self) -> None:
        self._queue, self.deadline, self._wasted = [], math.inf, 0.0

    def start_jobs(self, now: float) -> list[BlockingJob]:
        if self._is_spent:
            return []
        idle = [recipe for recipe in self._queue if recipe not in self._running]
        starting = idle[: _THREADS - len(self._running)]
        self._running.update(starting)
        return [
            BlockingJob(partial(self._make, each), partial(self._keep, each, now), ordered=False)
            for each in starting
        ]

    @property
    def _is_spent(self) -> bool:
        return self._wasted > _LONGEST_WASTE or self._kept_bytes > _KEPT_BYTES

    def _make(self, recipe: Recipe) -> Patch | None:
        pieces, numbers = np.array(recipe.pieces), np.array(recipe.base)
        base = self._history.read(
            self.catalogue.digests_of(recipe.base), self.catalogue.sizes[numbers]
        )
        (result,) = self._read([recipe.pieces])
        if not (base and resembles(base, result)):
            return None
        data, plain = make_patch(base, result), int(_BEST_PACKING * len(shrink(result)))
        log.debug("a patch of %d bytes makes %d from %d", len(data), len(result), len(base))
        return Patch(pieces, numbers, data, base_token(base), plain) if len(data) < plain else None

    def _keep(self, recipe: Recipe, begun: float, patch: Patch | None, now: float) -> None:
        self.made[recipe] = patch
        self._running.remove(recipe)
        self._kept_bytes += len(patch.data) if patch else 0
        if recipe in self._queue:
            self._queue.remove(recipe)
            self._wasted += 0.0 if patch else now - begun
