"""What is mounted where, so that an unmounted folder is not taken for an emptied one."""

import os
import re
from collections.abc import Mapping
from contextlib import suppress
from functools import cache
from pathlib import Path

from bidcast.broadcast.fs.folder import Status
from bidcast.broadcast.fs.paths import parent

_LOOP_MAJOR = 7


def mount_points() -> set[str] | None:
    """Every mount point that this process sees, if the system lists them."""
    points = (re.sub(rb"\\([0-7]{3})", _unescape, line.split(b" ")[4]) for line in _mount_table())
    return set(map(os.fsdecode, points)) or None


@cache
def is_fat(device: int) -> bool:
    """Whether a device holds a FAT file system, which keeps times in steps of two seconds."""
    return _has_type(device, b"vfat|msdos")


def is_remote(device: int) -> bool:
    """Whether others may change a device's files without this system noticing, as over NFS."""
    return _has_type(device, rb"nfs4?|cifs|smb3|9p|ceph|lustre|gfs2|ocfs2|afs|virtiofs|fuse[.\w]*")


def medium_of(device: int) -> int:
    """A number that changes when a loop device gets another image, and is 0 for other devices."""
    if hasattr(os, "major") and os.major(device) == _LOOP_MAJOR:
        with suppress(OSError, ValueError):
            return int(Path(f"/sys/dev/block/{_LOOP_MAJOR}:{os.minor(device)}/diskseq").read_text())
    return 0


class MountWatch:
    """Remembers the mounts that a served folder has relied on, and notices when one is gone."""

    def __init__(self) -> None:
        self._relied_on: set[str] = set()

    def unmounted(
        self, root: Path, found: Mapping[str, Status], before: set[str] | None
    ) -> list[str]:
        """The folders, among those ``found`` in the root, that show what lay under a mount.

        ``before`` is what ``mount_points`` gave before the walk. A mount counts only if it was
        there both then and now.
        """
        top = os.path.realpath(root)
        above = {top, *map(str, Path(top).parents)}
        prefix = top.rstrip("/") + "/"
        if before is None:
            mounted = set(filter(os.path.ismount, above))
            mounted.update(
                prefix + p for p, s in found.items() if s.device != found[parent(p)].device
            )
        else:
            mounted = before & (mount_points() or set())
        concerned: dict[str, str] = {}  # each such mount point, and the served path that it covers
        for mount in mounted | self._relied_on:
            path = "" if mount in above else mount.removeprefix(prefix)
            if path in found and found[path].is_folder:
                concerned[mount] = path
        self._relied_on = set(concerned)
        return sorted({path for mount, path in concerned.items() if mount not in mounted})


def _has_type(device: int, kinds: bytes) -> bool:
    """Whether a device is mounted as a file system that the pattern ``kinds`` matches."""
    for line in _mount_table():
        if re.search(rb" - (%b) " % kinds, line):
            major, minor = line.split(b" ")[2].split(b":")
            if os.makedev(int(major), int(minor)) == device:
                return True
    return False


def _mount_table() -> list[bytes]:
    try:
        return Path("/proc/self/mountinfo").read_bytes().splitlines()
    except OSError:
        return []


def _unescape(octal: re.Match[bytes]) -> bytes:
    return bytes([int(octal[1], 8)])
