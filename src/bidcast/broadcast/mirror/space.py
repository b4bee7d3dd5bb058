"""Whether the disk has room for a plan. This is checked before anything is bought."""

import os
import shutil
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np

from bidcast.broadcast.fs.folder import BLOCK, DirHandle, Status
from bidcast.broadcast.fs.paths import parent
from bidcast.broadcast.mirror.options import MirrorOptions
from bidcast.broadcast.mirror.plan import Plan
from bidcast.broadcast.mirror.survey import Holdings
from bidcast.broadcast.wire.bitsets import as_flags
from bidcast.broadcast.wire.manifest import DIGEST_SIZE, digest


class Shortfall(NamedTuple):
    """A file system that is too full: a folder on it, and how much it lacks."""

    folder: str
    needed: int
    free: int
    unit: str = "bytes"


class SpacePlan(NamedTuple):
    """What the disk lacks, or else the files that must be deleted early to make room."""

    shortfall: Shortfall | None = None
    delete_first: Sequence[str] = ()


def plan_space(
    handle: DirHandle, plan: Plan, holdings: Holdings, options: MirrorOptions
) -> SpacePlan:
    """Find the room for the files, by deleting early if nothing else makes it."""
    if shortfall := _lack_of_inodes(handle, plan, holdings, options.to_be_made_in):
        return SpacePlan(shortfall)
    if not plan.write:
        return SpacePlan()
    sizes = _sizes_to_write(holdings, plan.write, sparse=options.sparse)
    writes = {holdings.manifest.files[number].path: size for number, size in sizes.items()}
    seeds = {path for path, _ in holdings.seed_locations.values()}
    useless_parts = [path for path in plan.stale_parts if path not in seeds]
    moving = set(plan.moves.values())
    doomed = [path for path in plan.delete if plan.found[path].is_file and path not in moving]
    # Seeds go last, since what they hold must then be fetched.
    for early in ([], [path for path in doomed if path not in seeds], doomed):
        shortfall = _find_shortfall(
            handle, writes, useless_parts + early, plan.found, options.to_be_made_in
        )
        if not shortfall:
            return SpacePlan(delete_first=early)
    return SpacePlan(shortfall)


def has_room_for_both_versions(
    handle: DirHandle, holdings: Holdings, files: Sequence[int], *, sparse: bool
) -> bool:
    """Whether the disk can take all these files before any old one is replaced."""
    sizes = _sizes_to_write(holdings, files, sparse=sparse)
    writes = {holdings.partial_path(number): size for number, size in sizes.items()}
    return not _find_shortfall(handle, writes, (), holdings.found)


def _lack_of_inodes(
    handle: DirHandle, plan: Plan, holdings: Holdings, elsewhere: Path | None
) -> Shortfall | None:
    """Count the inodes for new paths only, since a file that is replaced gives its own back."""
    unstarted = (holdings.manifest.files[n] for n in plan.write if n not in holdings.resumed)
    new = sum(node.path not in plan.found for node in (*unstarted, *plan.links, *plan.make))
    free = free_inodes(elsewhere or handle.enter(""))
    is_one_disk = len({status.device for status in plan.found.values()}) == 1
    if free is None or new <= free or not is_one_disk:
        return None
    return Shortfall("", new, free, unit="inodes")


def _whole_blocks(size: int) -> int:
    """A size, rounded up to the space that it takes."""
    return -(-size // BLOCK) * BLOCK


def _sizes_to_write(holdings: Holdings, files: Sequence[int], *, sparse: bool) -> dict[int, int]:
    """The space that each of these files has yet to take, by its number."""
    manifest = holdings.manifest
    rewritten = as_flags(holdings.right)[manifest.owners]  # filled, but only in the old file
    to_write = ~as_flags(holdings.filled) | rewritten
    if sparse:  # an older server does not count the zeros, but a whole chunk of them shows
        digest_of_zeros = np.void(digest(bytes(manifest.cut.largest)))
        has_data = np.frombuffer(manifest.digests, f"V{DIGEST_SIZE}") != digest_of_zeros
        to_write &= has_data[manifest.refs]
    weights = manifest.sizes[manifest.refs] * to_write
    sizes = np.bincount(manifest.owners, weights, len(manifest.files)).astype(np.int64).tolist()
    space = {}
    for number in files:
        file = manifest.files[number]
        most = file.size - file.zeros if sparse else file.size
        space[number] = _whole_blocks(min(sizes[number], most))
    return space


def _find_shortfall(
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
                grown[old.device] -= min(_whole_blocks(old.size), 512 * blocks)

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
