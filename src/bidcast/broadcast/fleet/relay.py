"""How a relay's server tells the follower beside it how its own clients are doing.

A relay is two processes: a follower that keeps releases in a folder, and a server of that folder's
``current``. The server writes the sums of its roster into the folder, and the follower sends them
to the server above.
"""

import logging
import os
import time
from pathlib import Path

import msgspec
from msgspec import Struct
from msgspec.structs import replace

from bidcast.broadcast.errors import cause
from bidcast.broadcast.wire.messages import Relayed
from bidcast.runtime.files import replace_file

log = logging.getLogger(__name__)

_REPORT = Path(".relay", "report.json")  # in a folder of its own, which another user may be given
_LONGEST_REPORT = 1 << 14
_REWRITE_SECONDS, _STALE_SECONDS = 30.0, 120.0


class _Report(Struct, frozen=True):
    """The sums, and which of the kept releases they are about."""

    kept_release: str  # its folder's name; without --archive the two servers' ids differ
    sums: Relayed


class RelayReporter:
    """The server's side. ``problem`` says why the last report could not be written."""

    def __init__(self, current: Path) -> None:
        self.problem = ""
        self._path = current.parent / _REPORT
        self._written: _Report | None = None
        self._written_at = 0.0

    def report(self, kept_release: str, sums: Relayed) -> None:
        """Write the sums if they are new, and now and then to show that the server runs."""
        report, now = _Report(kept_release, sums), time.monotonic()
        if report == self._written and now < self._written_at + _REWRITE_SECONDS:
            return
        try:
            self._path.parent.mkdir(exist_ok=True)
            replace_file(self._path, msgspec.json.encode(report))
        except OSError as error:
            problem = (
                f"the server above does not learn of these clients, since {self._path.parent} "
                f"cannot be written: {cause(error)}"
            )
            if problem != self.problem:
                log.warning("%s", problem)
            self.problem = problem
        else:
            self._written, self._written_at, self.problem = report, now, ""


def read_report(current: Path, release: str) -> Relayed | None:
    """The follower's side: the sums to send, if any, while ``current`` names this release."""
    flags = os.O_RDONLY | getattr(os, "O_NOFOLLOW", 0) | getattr(os, "O_NONBLOCK", 0)
    try:
        with open(os.open(current.parent / _REPORT, flags), "rb") as file:
            report = msgspec.json.decode(file.read(_LONGEST_REPORT) or b"", type=_Report)
            age = time.time() - os.fstat(file.fileno()).st_mtime
        in_use = Path(os.readlink(current)).name
    except (OSError, msgspec.MsgspecError, ValueError):
        return None
    sums = report.sums
    if age > _STALE_SECONDS:  # its server is not running
        return Relayed(release, sums.signature, sums.machines, absent=sums.machines)
    return replace(sums, release=release if report.kept_release == in_use else "")
