"""Notices that the served folder is changing, and when it is still again."""

import logging
import math
import os
import sys
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from typing import TYPE_CHECKING

from bidcast.broadcast.errors import Problems, cause
from bidcast.broadcast.fs.folder import Identity, Status, identity_of
from bidcast.broadcast.fs.mounts import is_remote
from bidcast.broadcast.fs.served_path import ServedPath

if TYPE_CHECKING:
    from bidcast.broadcast.fs.events import FileEvents

log = logging.getLogger(__name__)

STILL_SECONDS = 1.0

_STEP_SECONDS = 0.25
_BUSY_SECONDS = 120.0  # after which a folder in which only the same paths change counts as still
# The pause between listings, without events and with them: at least so many seconds, and so many
# times as long as a listing takes.
_POLL_SECONDS, _POLL_FACTOR = 2.0, 20
_CHECK_SECONDS, _CHECK_FACTOR = 60.0, 500


class FolderWatcher(threading.Thread):
    """A thread that calls ``settling(True)`` when the folder changes, and ``False`` once it rests.

    It goes by file events, and believes their silence only while every folder has a watch. It also
    lists the folder now and then, and does so often where there are no events, as on a network
    file system or past the system's limit of watches. No failure ends it.
    """

    def __init__(
        self, served: ServedPath, settling: Callable[[bool], object], problems: Problems
    ) -> None:
        super().__init__(name="bidcast-watcher", daemon=True)
        self._served, self._settling, self._problems = served, settling, problems
        self._stopping = threading.Event()
        self._root: Identity | None = None
        self._events: FileEvents | None = None
        self._unwatchable: int | None = None  # the hash of folders that could not all be watched
        self._changed_paths: set[str] = set()  # since it was last still
        self._names = self._listing = 0  # hashes of the last listing, without and with statuses
        self._poll_at = self._check_at = -math.inf  # the next listing, without and with events
        self._mounts_changed = False  # since the last listing

    def stop(self) -> None:
        self._stopping.set()
        self.join()

    def run(self) -> None:
        with suppress(_Ended):
            while True:
                try:
                    self._follow()
                except Exception as error:
                    self._problems.note("watcher", f"watching the folder failed: {error!r}")
                    self._settling(False)  # so that the server reads it for itself
                finally:
                    self._close_events()
                self._sleep(_POLL_SECONDS)

    def _follow(self) -> None:
        self._look()
        self._settling(False)  # it may have changed since the last scan
        while True:
            while not self._has_changed():
                self._problems.clear("watcher")
                self._sleep(_STEP_SECONDS)
            self._settling(True)
            self._await_stillness()
            self._settling(False)

    def _sleep(self, seconds: float) -> None:
        if self._stopping.wait(seconds):
            raise _Ended

    def _has_changed(self) -> bool:
        if self._take_events():
            return True
        self._mounts_changed |= bool(self._events and self._events.have_mounts_changed())
        list_at = self._check_at if self._events and not self._mounts_changed else self._poll_at
        if time.monotonic() < list_at and self._identify_root() == self._root:
            return False
        before = self._listing
        return self._look() or self._listing != before

    def _await_stillness(self) -> None:
        self._changed_paths.clear()
        stirred_at = time.monotonic()
        paths, give_up_at = (0, self._names), stirred_at + _BUSY_SECONDS
        while time.monotonic() < give_up_at:
            self._sleep(_STEP_SECONDS)
            if self._take_events():
                stirred_at = time.monotonic()
            elif time.monotonic() >= stirred_at + STILL_SECONDS:
                if not (self._look() or self._take_events()):
                    return
                stirred_at = time.monotonic()
            paths_before, paths = paths, (len(self._changed_paths), self._names)
            if paths != paths_before:  # the change has spread, so it is more than a busy file
                give_up_at = time.monotonic() + _BUSY_SECONDS
        log.warning(
            "the served folder has not been still for %g s; reading it anyway", _BUSY_SECONDS
        )
        self._look()

    def _take_events(self) -> bool:
        """Whether any event since the last call concerns a path that is served."""
        stirred = False
        for path, is_folder in set(self._events.take_changes()) if self._events else ():
            if path in self._changed_paths or not self._served.ignores(path, is_folder):
                self._changed_paths.add(path)
                stirred = True
        return stirred

    def _identify_root(self) -> Identity | None:
        with suppress(OSError):
            return identity_of(os.stat(self._served.root))
        return None

    def _look(self) -> bool:
        """List the folder and watch all of it, and say whether it may have changed unnoticed."""
        begun, before = time.monotonic(), self._listing
        if self._root != (root := self._identify_root()):
            self._close_events()  # the old folder's watches count towards the limit
        self._root, self._mounts_changed, found = root, False, {}
        with suppress(OSError):
            found = self._served.list_contents(lambda *_: self._sleep(0)).found
        self._names, self._listing = hash(frozenset(found)), hash(frozenset(found.items()))
        had_events = bool(self._events)
        has_new_watches = self._watch({path: s for path, s in found.items() if s.is_folder})
        now = time.monotonic()
        self._poll_at = now + max(_POLL_SECONDS, _POLL_FACTOR * (now - begun))
        self._check_at = now + max(_CHECK_SECONDS, _CHECK_FACTOR * (now - begun))
        watched_throughout = had_events and self._events
        return has_new_watches or (not watched_throughout and self._listing != before)

    def _watch(self, folders: dict[str, Status]) -> bool:
        """Watch all these folders or else none, and say whether any had no watch until now."""
        attempt = hash(frozenset((path, status.identity) for path, status in folders.items()))
        if attempt == self._unwatchable:  # each try takes all the watches that the user has left
            return False
        self._unwatchable = None
        remote = any(map(is_remote, {status.device for status in folders.values()}))
        if sys.platform != "linux" or remote or self._served.is_one_file or not folders:
            self._close_events()
            self._problems.clear("events")
            return False
        try:
            from bidcast.broadcast.fs.events import FileEvents

            self._events = self._events or FileEvents(self._served.root)
            has_new_watches = self._events.watch_only(folders)
        except Exception as error:  # whatever it is, listing still works
            self._close_events()
            self._unwatchable = None if isinstance(error, FileNotFoundError) else attempt
            problem = f"no file events ({cause(error)}); listing the folder now and then"
            self._problems.note("events", problem)
            return False
        self._problems.clear("events")
        return has_new_watches

    def _close_events(self) -> None:
        if self._events:
            self._events.close()
        self._events = None


class _Ended(BaseException):
    """The watcher has been stopped."""
