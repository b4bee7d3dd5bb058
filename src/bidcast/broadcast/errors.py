"""What can go wrong in a transfer, how it is reported, and checks for both sides' options."""

import errno
import logging
import math
import os
from collections.abc import Callable
from pathlib import Path

from bidcast.model.errors import InputError, LimitError, quote


class TransferError(RuntimeError):
    """A transfer failed (exit status 1). What arrived so far is kept."""


class ProtocolError(Exception):
    """The other side sent something that the protocol does not allow."""


class Unreachable(TransferError):
    """The client has run out of patience with a server that does not answer."""


class Declined(TransferError):
    """The client will not take this release. ``has_lapsed`` tells when the reason has gone."""

    def __init__(self, reason: str, has_lapsed: Callable[[], bool] = lambda: False) -> None:
        super().__init__(reason)
        self.has_lapsed = has_lapsed


class Interrupted(Exception):
    """The connection to the server failed in a way that trying again may mend."""


class SentAway(Interrupted):
    """The server answered, and said to come back later."""


class Superseded(Interrupted):
    """The server has a new release, and expects the client to enter again on this connection."""


class SourceChanged(Exception):
    """A served file is no longer what the manifest says."""

    def __init__(self, path: str) -> None:
        self.path = path


class Stopped(LimitError):
    """Ends long work in a thread, because the server or the fetch is stopping."""


class WarningLimiter:
    """Logs warnings that strangers can cause, without letting them flood the log.

    In each period it logs a few different ones. The next one that it logs says how many it dropped.
    """

    def __init__(self, log: logging.Logger, most: int = 10, seconds: float = 60.0) -> None:
        self._log, self._most, self._seconds = log, most, seconds
        self._said: set[str] = set()
        self._period_ends = -math.inf
        self._dropped = 0

    def warn(self, message: str, now: float) -> None:
        if now >= self._period_ends:
            self._said, self._period_ends = set(), now + self._seconds
        if message in self._said or len(self._said) >= self._most:
            self._dropped += 1
            return
        self._said.add(message)
        more = f" ({self._dropped:,} like it were not logged)" if self._dropped else ""
        self._log.warning("%s%s", message, more)
        self._dropped = 0


class Problems:
    """What is wrong just now with each of the server's background tasks, for ``status`` to show.

    Each is logged when it first appears. Any thread may use it.
    """

    def __init__(self, log: logging.Logger) -> None:
        self._log = log
        self._by_task: dict[str, str] = {}

    def note(self, task: str, problem: str) -> None:
        if self._by_task.get(task) != problem:
            self._by_task[task] = problem
            self._log.warning("%s", problem)

    def clear(self, task: str) -> None:
        self._by_task.pop(task, None)

    def listed(self) -> list[str]:
        return list(self._by_task.values())


def is_shortage(error: OSError) -> bool:
    """Whether a call failed for lack of descriptors or memory, which says nothing of its file."""
    return error.errno in (errno.EMFILE, errno.ENFILE, errno.ENOMEM, errno.ENOBUFS)


def is_disk_full(error: OSError) -> bool:
    """Whether a write failed for lack of space or inodes, or for a quota."""
    return error.errno in (errno.ENOSPC, errno.EDQUOT)


def checked_path(path: object, what: str) -> Path:
    """Check an argument that is a path. Python would take an empty one for the working folder."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"{what} must be a path, not {quote(path)}")
    if path == "":
        raise InputError(f"the path given as {what} is empty; write '.' for the working folder")
    return Path(path)


def measure(value: object, what: str, *, zero: bool = False) -> float:
    """Check a finite option that must be above zero, or with ``zero`` at least zero."""
    if (
        isinstance(value, int | float)
        and not isinstance(value, bool)
        and 0 <= value < math.inf
        and (zero or value)
    ):
        return float(min(value, 1e12))
    least = "0 or more" if zero else "above 0"
    raise InputError(f"{what} must be a number, {least}, not {quote(value)}")


def cause(error: BaseException) -> str:
    """An error in a few words, without its number."""
    return getattr(error, "strerror", None) or str(error) or type(error).__name__
