"""Checks, before anything is bought, that the file system can take the served names."""

import os
import re
import sys
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from unicodedata import normalize

from bidcast.broadcast.errors import TransferError
from bidcast.broadcast.fs.folder import DirHandle, Status
from bidcast.broadcast.fs.paths import parent
from bidcast.broadcast.mirror.part_files import hidden_path
from bidcast.model.errors import quote

# Separators, streams, devices, and endings that Windows drops.
_NOT_ON_WINDOWS = re.compile(
    r'[\0-\37\\:*?"<>|]|[. ](/|\Z)|'
    r"(\A|/)(con|prn|aux|nul|conin\$|conout\$|(com|lpt)[0-9¹²³]) *([./]|\Z)",
    re.IGNORECASE,
)


def fold(path: str) -> str:
    """A spelling that is the same for all names that some file system takes for one."""
    return path.lower() if path.isascii() else normalize("NFD", normalize("NFD", path).casefold())


def check_spelling(paths: Iterable[str], platform: str = sys.platform) -> None:
    """Refuse a name that this system cannot have."""
    if platform == "win32" and (path := next(filter(_NOT_ON_WINDOWS.search, paths), None)):
        raise TransferError(
            f"Windows cannot have the name {quote(path)}; leave it out with --exclude"
        )


def check_collisions(handle: DirHandle, paths: Sequence[str], found: Mapping[str, Status]) -> None:
    """Refuse two names that would be one file here."""
    seen: dict[str, list[str]] = {}
    for path in paths:
        alike = seen.setdefault(fold(path), [])
        for other in alike:
            both_here = path in found and other in found
            may_merge = parent(other) == parent(path) and not both_here
            if may_merge and _merges(handle, other, path, found):
                raise TransferError(
                    f"{quote(other)} and {quote(path)} would be one name on this file system; "
                    "leave one out with --exclude"
                )
        alike.append(path)


def _merges(handle: DirHandle, first: str, second: str, found: Mapping[str, Status]) -> bool:
    """Try the two names out. A new folder treats them as the one that it is made in does."""
    home = parent(first)
    while home and not (home in found and found[home].is_folder):
        home = parent(home)
    trial = hidden_path(f"{home}/trial".lstrip("/"), os.urandom(8))
    made, other = (f"{trial}/{path.rpartition('/')[2]}" for path in (first, second))
    handle.make_folder(trial, 0o700)
    try:
        handle.make_folder(made, 0o700)
        return handle.status(other) is not None
    finally:
        handle.remove(made, folder=True)
        handle.remove(trial, folder=True)


def is_read_only(handle: DirHandle, folder: str) -> bool:
    """Whether a folder's file system is mounted so, as it is after the kernel has found a fault."""
    with suppress(OSError, AttributeError):
        return bool(os.statvfs(handle.enter(folder)).f_flag & os.ST_RDONLY)
    return False
