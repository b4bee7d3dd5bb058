"""Checks, before anything is bought, that the file system can take the names and the size."""

import os
import re
import shutil
import sys
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple
from unicodedata import normalize

import numpy as np

from bidcast.broadcast.errors import TransferError
from bidcast.broadcast.fs.folder import BLOCK, DirHandle, Status
from bidcast.broadcast.fs.paths import parent
from bidcast.broadcast.mirror.part_files import hidden_path
from bidcast.broadcast.mirror.survey import Holdings
from bidcast.broadcast.wire.bitsets import as_flags
from bidcast.broadcast.wire.manifest import DIGEST_SIZE, digest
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
            if (
                parent(other) == parent(path)
                and not both_here
                and _merges(handle, other, path, found)
            ):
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


class Shortfall(NamedTuple):
    """A file system that is too full: a folder on it, and how much it lacks."""

    folder: str
    needed: int
    free: int
    unit: str = "bytes"


def sizes_to_write(holdings: Holdings, files: Sequence[int], *, sparse: bool) -> dict[int, int]:
    """The space that each of these files has yet to take, by its number."""
    manifest = holdings.manifest
    rewritten = as_flags(holdings.right)[manifest.owners]  # filled, but only in the old file
    to_write = ~as_flags(holdings.filled) | rewritten
    if sparse:  # an older server does not count the zeros, but a whole chunk of them shows
        zeros = np.void(digest(bytes(manifest.cut.largest)))
        to_write &= (np.frombuffer(manifest.digests, f"V{DIGEST_SIZE}") != zeros)[manifest.refs]
    weights = manifest.sizes[manifest.refs] * to_write
    sizes = np.bincount(manifest.owners, weights, len(manifest.files)).astype(np.int64).tolist()
    most = (manifest.files[n].size - manifest.files[n].zeros * sparse for n in files)
    return {
        n: -(-min(sizes[n], size) // BLOCK) * BLOCK for n, size in zip(files, most, strict=True)
    }


def find_shortfall(
    handle: DirHandle,
    writes: Mapping[str, int],
    removed_first: Iterable[str],
    found: Mapping[str, Status],
    elsewhere: Path | None = None,
) -> Shortfall | None:
    """Check each file system that ``writes`` will fill, in their order, and give one that is short.

    A file is written whole, and only then frees the old one. ``elsewhere`` is where the folder will
    really be, if the handle is on a stand-in.
    """
    grown: Counter[int] = Counter()
    peaks: Counter[int] = Counter()
    nearest: dict[str, str] = {}  # the folder that exists at or above each one
    places: dict[int, str] = {}

    def free_up(path: str) -> None:
        if (old := found.get(path)) and old.is_file and old.names == 1:
            with suppress(OSError):
                blocks = getattr(handle.stat(path), "st_blocks", old.size)
                grown[old.device] -= min(-(-old.size // BLOCK) * BLOCK, 512 * blocks)

    for path in removed_first:
        free_up(path)
    for path, size in writes.items():
        folder, missing = parent(path), []
        while folder not in nearest and not (folder in found and found[folder].is_folder):
            missing.append(folder)
            folder = parent(folder)
        folder = nearest.get(folder, folder)
        nearest.update(dict.fromkeys(missing, folder))
        places.setdefault(device := found[folder].device, folder)
        grown[device] += size
        peaks[device] = max(peaks[device], grown[device])
        free_up(path)
    for device, folder in places.items():
        with suppress(OSError):
            free = free_space(elsewhere or handle.enter(folder))
            if free is not None and peaks[device] > free:
                return Shortfall(folder, peaks[device], free)
    return None


def free_space(folder: int | str | Path) -> int | None:
    """The bytes that we may still write on a folder's file system, if it says."""
    if not hasattr(os, "statvfs"):
        return shutil.disk_usage(folder).free
    status = os.statvfs(folder)
    blocks = status.f_bavail if os.geteuid() else status.f_bfree
    return blocks * status.f_frsize if status.f_blocks else None


def free_inodes(folder: int | str | Path) -> int | None:
    """How many more files a folder's file system can have, if it has a limit."""
    with suppress(OSError, AttributeError):
        status = os.statvfs(folder)
        return status.f_ffree if status.f_files else None
    return None


def is_read_only(handle: DirHandle, folder: str) -> bool:
    """Whether a folder's file system is mounted so, as it is after the kernel has found a fault."""
    with suppress(OSError, AttributeError):
        return bool(os.statvfs(handle.enter(folder)).f_flag & os.ST_RDONLY)
    return False
