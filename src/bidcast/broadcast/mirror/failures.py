"""What a fetch could not do. One path's failure does not stop the others, but a disk's does."""

import errno
import logging
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from bidcast.broadcast.errors import TransferError, cause, is_disk_full, is_shortage
from bidcast.model.errors import quote

log = logging.getLogger(__name__)

_LISTED = 100  # failures; the rest are only counted


class Failures:
    """Collects the paths that could not be brought up to date, each with its reason."""

    def __init__(self, root: Path) -> None:
        self.reasons: dict[str, str] = {}
        self._root = root

    def add(self, path: str, reason: str) -> None:
        self.reasons.setdefault(path, reason)

    @contextmanager
    def tolerating(self, path: str, action: str = "write it") -> Iterator[None]:
        """Note a failure of this one path and go on, unless the whole disk is at fault."""
        with self.fatal(path):
            try:
                yield
            except OSError as error:
                if error.errno == errno.EIO or is_disk_full(error) or is_shortage(error):
                    raise
                self.add(path, f"cannot {action}: {_explain(error)}")

    @contextmanager
    def fatal(self, path: str) -> Iterator[None]:
        """Turn a failure to write ``path`` into one clear error."""
        try:
            yield
        except OSError as error:
            raise TransferError(
                f"{self._root / path}: cannot write it: {_explain(error)}"
            ) from None

    def changed(self, path: str, what: str) -> TransferError:
        """The error for when another hand has changed ``what``, from which ``path`` is made."""
        return TransferError(
            f"{self._root / path}: {what} was changed during the fetch; fetch again to mend it"
        )

    def report(self) -> str:
        """Log each failure, and sum them up. It is empty if there were none."""
        lines = [f"{quote(path or '.')}: {why}" for path, why in sorted(self.reasons.items())]
        if len(lines) < 2:
            return "".join(lines)
        for line in lines[:_LISTED]:
            log.warning("%s", line)
        return f"{len(lines):,} paths failed, such as {lines[0]}"


def _explain(error: OSError) -> str:
    if error.errno in (errno.ELOOP, errno.ENOTDIR):
        return "a symbolic link or a file stands where a folder is needed"
    if is_disk_full(error):
        return f"the disk is full ({cause(error)}); make room and fetch again to resume"
    if error.errno == errno.EBUSY:
        return f"{cause(error)} (is something mounted on it?)"
    return cause(error)
