"""When the server reads its folder again, and when it switches to what it finds."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from bidcast.broadcast.fs.source import Snapshot, Source
from bidcast.broadcast.fs.walk import ProgressCallback
from bidcast.broadcast.jobs import BlockingJob

_LONGEST_SETTLING = 10.0  # seconds for which a fetch waits for a folder that is being written
_CLOCK_SECONDS = 5.0  # between scans of a release that is dated ahead, as our clock may be behind

Waiter = Callable[[Snapshot, float], None]  # gets the snapshot on sale, and the time


class _Scanned(NamedTuple):
    """The result of a scan. Scans are numbered from 1 in the order in which they begin."""

    number: int
    snapshot: Snapshot


class SnapshotSwitch:
    """Keeps track of the snapshot on sale, of the one that is to follow, and of who waits for it.

    A switch has three steps: ``next_snapshot`` takes the old one off sale, the caller sends the
    clients away and sets up a new auction, and ``reopen`` puts the new one on sale.
    """

    def __init__(self, source: Source, progress: ProgressCallback) -> None:
        self.current: Snapshot | None = None
        self.on_sale = False
        self.due = math.inf  # when a change has been put off for long enough
        self._source, self._progress = source, progress
        self._scans_begun = self._current_scan = 0
        self._wanted_scan = self._oldest_usable_scan = 1
        self._scanning = self._switching = False
        self._next: _Scanned | None = None
        self._next_since = math.inf
        self._settling = False  # the folder is being changed
        self._changes = 0  # times that it began to be
        self._wanted_since = math.inf
        self._scanned_at = 0.0
        self._failed_reads: set[str] = set()
        self._waiting: list[tuple[int, Waiter]] = []  # each with the oldest scan that will do

    def refresh(self) -> None:
        """Have the folder read again. All who ask before that begins share one scan."""
        self._wanted_scan = self._scans_begun + 1

    def request(self, waiter: Waiter, now: float, *, fresh: bool) -> None:
        """Call ``waiter`` once a snapshot is on sale. ``fresh``: one made from now on."""
        if fresh:
            self.refresh()
        self._waiting.append((self._wanted_scan if fresh else 0, waiter))
        self._release_waiters(now)

    def on_failed_read(self, path: str) -> None:
        """A file no longer matches, so nothing is on sale until the folder has been read again."""
        self._failed_reads.add(path)
        self.withdraw()

    def withdraw(self) -> None:
        """Take the snapshot off sale, and put the folder on sale anew once it has been read."""
        self.refresh()
        self.on_sale, self._next = False, None
        self._oldest_usable_scan = self._wanted_scan

    def set_settling(self, settling: bool) -> None:
        """Hear from a watcher that the folder has begun to change, or is still again."""
        self._settling = settling
        self._changes += settling
        if not settling:
            self.refresh()

    @property
    def problem(self) -> str:
        """Why the folder as it stands is not on offer, if it is not."""
        return self._source.problem

    def scan_due(self, now: float) -> float:
        """When to begin the next scan. One in the midst of a change would ship half of it."""
        if self._scanning:
            return math.inf
        if self._scans_begun >= self._wanted_scan:
            awaits_the_clock = self.problem and self._source.signature_check.is_dated_ahead
            return self._scanned_at + _CLOCK_SECONDS if awaits_the_clock else math.inf
        self._wanted_since = min(self._wanted_since, now)
        lets_it_settle = self._settling and self.on_sale
        return self._wanted_since + (_LONGEST_SETTLING if lets_it_settle else 0)

    def begin_scan(self, now: float, *, forgive: bool) -> BlockingJob:
        """The job that reads the folder. ``forgive``: busy files may start with a clean record."""
        self._scans_begun += 1
        self._scanning = True
        failed, self._failed_reads = self._failed_reads, set()
        scan = partial(self._source.scan, failed, now, self._progress, forgive=forgive)
        done = partial(self._on_scanned, self._scans_begun, self._changes)
        return BlockingJob(scan, done, ordered=False)

    def next_snapshot(self, now: float, put_off: Callable[[], float]) -> Snapshot | None:
        """The snapshot to switch to now, if any. ``put_off`` says how long a change may wait."""
        self.due = math.inf
        if self._switching or not self._next:
            return None
        number, snapshot = self._next
        unchanged = self.on_sale and self.current and snapshot.digest == self.current.digest
        if self.on_sale and not unchanged and now < (due := self._next_since + put_off()):
            self.due = due
            return None
        self._current_scan, self._next, self._next_since = number, None, math.inf
        if unchanged:
            self._release_waiters(now)
            return None
        self.current, self.on_sale, self._switching = snapshot, False, True
        return snapshot

    def reopen(self, now: float) -> None:
        self.on_sale, self._switching = True, False
        self._release_waiters(now)

    def _on_scanned(self, number: int, changes: int, snapshot: Snapshot, now: float) -> None:
        self._scanning, self._scanned_at = False, now
        torn = self.on_sale and changes != self._changes  # a change began while it was read
        if torn and now < self._wanted_since + _LONGEST_SETTLING:
            self.refresh()
            return
        self._wanted_since = math.inf
        if number >= self._oldest_usable_scan:
            self._next, self._next_since = _Scanned(number, snapshot), min(self._next_since, now)

    def _release_waiters(self, now: float) -> None:
        if self.on_sale and self.current:
            ready = [waiter for scan, waiter in self._waiting if scan <= self._current_scan]
            self._waiting = [entry for entry in self._waiting if entry[0] > self._current_scan]
            for waiter in ready:
                waiter(self.current, now)
