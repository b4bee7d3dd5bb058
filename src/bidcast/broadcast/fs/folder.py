"""A folder, and the plain operations on paths inside it.

Every path is opened one name at a time without following links, so nothing outside is touched.
Windows cannot open by a folder's descriptor; there each name is checked just before it is used.
"""

import errno
import os
import stat
import struct
import sys
from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from itertools import groupby, pairwise
from operator import itemgetter
from pathlib import Path
from typing import Self, TypeVar

from msgspec import Struct

_FICLONERANGE = 0x4020940D
BLOCK = 4096  # bytes in which file systems give out space

_ZEROS = bytes(BLOCK)
_BY_DESCRIPTOR = os.open in os.supports_dir_fd
# A file swapped for a link or a pipe must neither be followed nor block.
_SAFELY = sum(getattr(os, flag, 0) for flag in ("O_NOFOLLOW", "O_NONBLOCK", "O_BINARY"))
_FOLDER = os.O_RDONLY | getattr(os, "O_DIRECTORY", 0)
_HAS_XATTRS = hasattr(os, "listxattr") and os.path.isdir("/proc/self/fd")
_NO_XATTRS = errno.ENOTSUP, errno.ENOSYS
_DEEP = 16  # folders, past which a step at a time is slow
_SHALLOW = 3  # folders, which are reached from the root as quickly as from below
_LONGEST_JUMP = 1000  # bytes, which fit any system's limit for a path
_JUNCTION = 0xA0000003
_TIME_RANGE = 2**63 - 1

Identity = tuple[int, int]  # a device and an inode
_Place = TypeVar("_Place")


class Status(Struct, array_like=True, frozen=True, gc=False):
    """Enough of ``stat`` to tell that a file has not changed. Times are in nanoseconds."""

    mode: int
    size: int
    mtime: int
    ctime: int
    inode: int
    names: int  # its hard links
    device: int  # that it lies on
    uid: int
    gid: int

    @property
    def is_file(self) -> bool:
        return stat.S_ISREG(self.mode)

    @property
    def is_folder(self) -> bool:
        return stat.S_ISDIR(self.mode)

    @property
    def is_link(self) -> bool:
        return stat.S_ISLNK(self.mode)

    @property
    def is_device(self) -> bool:
        return stat.S_ISCHR(self.mode) or stat.S_ISBLK(self.mode)

    @property
    def identity(self) -> Identity:
        return self.device, self.inode

    @property
    def contents(self) -> tuple[int, int, int, int]:
        """What only a write or a replacement changes."""
        return self.device, self.inode, self.size, self.mtime


ABSENT = Status(0, 0, 0, 0, 0, 0, 0, 0, 0)  # of a path that does not exist


def identity_of(found: os.stat_result) -> Identity:
    return status_of(found).identity


def status_of(found: os.stat_result) -> Status:
    mode, mtime, inode = found.st_mode, found.st_mtime_ns, found.st_ino
    if not _BY_DESCRIPTOR:
        inode %= 1 << 64
        mode = stat.S_IFLNK if getattr(found, "st_reparse_tag", 0) == _JUNCTION else mode
    if not -_TIME_RANGE < mtime < _TIME_RANGE:
        mtime = _TIME_RANGE if mtime > 0 else -_TIME_RANGE
    size, ctime, names, device = found.st_size, found.st_ctime_ns, found.st_nlink, found.st_dev
    return Status(mode, size, mtime, ctime, inode, names, device, found.st_uid, found.st_gid)


class Folder(AbstractContextManager["Folder"]):
    """An open folder, through whose handles all paths are reached.

    Only ``path`` itself may be a link. ``visited`` has the identity of each folder that a handle
    has reached safely, and may come from an earlier ``Folder`` on the same path.
    """

    def __init__(self, path: Path, visited: dict[str, Identity] | None = None) -> None:
        self.path, self.visited = path, {} if visited is None else visited
        self._kept: dict[int, int] = {}  # a descriptor on each device that was written to
        self.root = os.open(path, _FOLDER) if _BY_DESCRIPTOR else None
        if self.root is None:
            os.scandir(path).close()

    def __exit__(self, *error: object) -> None:
        for descriptor in (self.root, *self._kept.values()):
            if descriptor is not None:
                os.close(descriptor)

    def watch_device(self, device: int, folder: int | str) -> None:
        """Keep a descriptor on a device before writing to it, for ``syncfs`` to report errors."""
        if device not in self._kept and isinstance(folder, int):
            self._kept[device] = os.open(".", _FOLDER, dir_fd=folder)

    def watcher_of(self, device: int) -> int | None:
        return self._kept.get(device)

    def handle(self) -> "DirHandle":
        return DirHandle(self)


class DirHandle(AbstractContextManager["DirHandle"]):
    """Operations on paths inside a folder, for one thread. It keeps the last folder open."""

    def __init__(self, folder: Folder) -> None:
        self.folder = folder
        self._inside = ""
        self._descriptor = folder.root

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self._return_to_root()

    def enter(self, folder: str) -> int | str:
        """The descriptor of a folder, or on Windows its whole path."""
        if self._descriptor is None:
            return self._checked(folder)
        if folder != self._inside:
            self._climb_towards(folder)
            if folder.count("/", len(self._inside)) > _DEEP:
                self._jump_to(
                    folder if folder in self.folder.visited else folder.rpartition("/")[0]
                )
            for name in filter(None, folder[len(self._inside) :].split("/")):
                inner = os.open(name, _FOLDER | _SAFELY, dir_fd=self._descriptor)
                self._move_to(inner, f"{self._inside}/{name}" if self._inside else name)
                found = os.fstat(inner)
                self.folder.visited[self._inside] = found.st_dev, found.st_ino
        return self._descriptor

    def at(self, path: str) -> tuple[str, int | None]:
        """The name and ``dir_fd`` by which to reach a path."""
        folder, _, name = path.rpartition("/")
        if folder == self._inside and self._descriptor is not None:  # as for most calls
            return name or ".", self._descriptor
        inside = self.enter(folder)
        return (name or ".", inside) if isinstance(inside, int) else (f"{inside}/{name}", None)

    def stat(self, path: str) -> os.stat_result:
        name, at = self.at(path)
        return os.stat(name, dir_fd=at, follow_symlinks=False)

    def status(self, path: str) -> Status | None:
        try:
            return status_of(self.stat(path))
        except OSError as error:
            if error.errno not in (errno.ENOENT, errno.ENOTDIR, errno.ELOOP):
                raise
        return None

    def list(self, folder: str) -> Iterator[tuple[str, os.stat_result]]:
        with os.scandir(self.enter(folder)) as entries:
            for entry in entries:
                try:
                    found = entry.stat(follow_symlinks=False) if _BY_DESCRIPTOR else os.lstat(entry)
                except FileNotFoundError:
                    continue
                yield entry.name, found

    @contextmanager
    def open(self, path: str, flags: int = os.O_RDONLY, mode: int = 0o600) -> Iterator[int]:
        """Open a file without following a link. By default a new one is private to its owner."""
        name, at = self.at(path)
        if at is None and os.path.islink(name):
            raise OSError(errno.ELOOP, os.strerror(errno.ELOOP))
        descriptor = os.open(name, flags | _SAFELY, mode, dir_fd=at)
        try:
            yield descriptor
        finally:
            os.close(descriptor)

    def read(self, spans: Iterable[tuple[str, int, int]]) -> bytes:
        """These paths' bytes, by offset and size, end to end. Short files give less."""
        blocks = []
        for path, runs in groupby(join_adjacent(spans), itemgetter(0)):
            with self.open(path) as descriptor:
                blocks += [read_at(descriptor, offset, size) for _, offset, size in runs]
        return b"".join(blocks)

    def read_link(self, path: str) -> str:
        name, at = self.at(path)
        return os.readlink(name, dir_fd=at)

    def make_link(self, path: str, target: str) -> None:
        name, at = self.at(path)
        os.symlink(target, name, dir_fd=at)

    def make_folder(self, path: str, mode: int) -> None:
        name, at = self.at(path)
        os.mkdir(name, mode, dir_fd=at)

    def remove(self, path: str, *, folder: bool = False) -> None:
        """Remove a file, a link or an empty folder, if it is there."""
        with suppress(FileNotFoundError):
            name, at = self.at(path)
            (os.rmdir if folder else os.unlink)(name, dir_fd=at)

    def make_special(self, path: str, mode: int, device: tuple[int, int]) -> None:
        """Make a device node, a FIFO or a socket, private to its owner."""
        name, at = self.at(path)
        os.mknod(name, stat.S_IFMT(mode) | 0o600, os.makedev(*device), dir_fd=at)

    def make_hard_link(self, existing: str, new: str, source: "DirHandle") -> None:
        """Give another name to a path that a second handle reaches."""
        (name, source_at), (target, at) = source.at(existing), self.at(new)
        os.link(name, target, src_dir_fd=source_at, dst_dir_fd=at, follow_symlinks=False)

    def replace(self, old: str, new: str, source: "DirHandle | None" = None) -> None:
        """Rename within one folder, or with a second handle as the ``source``, between two."""
        (name, source_at), (target, at) = (source or self).at(old), self.at(new)
        os.replace(name, target, src_dir_fd=source_at, dst_dir_fd=at)

    def set_mode(self, path: str, mode: int) -> None:
        """Change a mode, unless the path is a link. A device is not opened, which may act on it."""
        status = status_of(self.stat(path))
        if _BY_DESCRIPTOR and (status.is_file or status.is_folder):
            with suppress(PermissionError), self.open(path) as descriptor:
                os.chmod(descriptor, mode)
                return
        name, at = self.at(path)
        if not status.is_link:
            try:
                os.chmod(name, mode, dir_fd=at, follow_symlinks=False)
            except (NotImplementedError, ValueError):  # then the status above is the best check
                os.chmod(name, mode, dir_fd=at)

    def set_owner(self, path: str, uid: int, gid: int) -> None:
        """Change the owner and the group. Either may be -1, to leave it."""
        name, at = self.at(path)
        os.chown(name, uid, gid, dir_fd=at, follow_symlinks=False)

    def xattrs(self, path: str) -> dict[bytes, bytes]:
        """The extended attributes, which include ACLs and capabilities. Only Linux shows any."""
        found = {}
        try:
            place = self._xattr_path(path)
            for name in os.listxattr(place, follow_symlinks=False):
                found[os.fsencode(name)] = os.getxattr(place, name, follow_symlinks=False)
        except OSError as error:
            if error.errno not in _NO_XATTRS:
                raise
        return found

    def set_xattr(self, path: str, name: bytes, value: bytes | None) -> None:
        """Set an extended attribute, or with ``None`` remove it."""
        if value is None:
            os.removexattr(self._xattr_path(path), name, follow_symlinks=False)
        else:
            os.setxattr(self._xattr_path(path), name, value, follow_symlinks=False)

    def may_write(self, folder: str) -> bool:
        """Whether we may make and remove names in a folder."""
        return self._may(folder, os.W_OK | os.X_OK)

    def may_list(self, folder: str) -> bool:
        return self._may(folder, os.R_OK | os.X_OK)

    def set_time(self, path: str, mtime: int) -> None:
        name, at = self.at(path)
        found = self.stat(path)
        if os.utime in os.supports_follow_symlinks:
            os.utime(name, ns=(found.st_atime_ns, mtime), dir_fd=at, follow_symlinks=False)
        elif not status_of(found).is_link:
            os.utime(name, ns=(found.st_atime_ns, mtime))

    def _may(self, path: str, rights: int) -> bool:
        name, at = self.at(path)
        effective = os.access in os.supports_effective_ids
        return os.access(name, rights, dir_fd=at, effective_ids=effective)

    def _xattr_path(self, path: str) -> str:
        """These calls take no folder's descriptor, so the path goes through ``/proc``."""
        name, at = self.at(path)
        if not _HAS_XATTRS or at is None:
            raise OSError(errno.ENOTSUP, "this system has no extended attributes")
        return f"/proc/self/fd/{at}/{name}"

    def _climb_towards(self, folder: str) -> None:
        """Go up until ``folder`` lies below, so that a step in a deep tree costs little."""
        wanted, above, steps = f"{folder}/", self._inside, 0
        while above and steps <= _DEEP and not wanted.startswith(f"{above}/"):
            above, steps = above.rpartition("/")[0], steps + 1
        if not steps:
            return
        is_worth_climbing = steps <= _DEEP and above.count("/") >= _SHALLOW
        if not (is_worth_climbing and self._take_shortcut([b"../" * steps], above)):
            self._return_to_root()

    def _jump_to(self, folder: str) -> None:
        """Go far down in a few calls, to a folder that was visited before."""
        rest, legs = os.fsencode(folder[len(self._inside) :].lstrip("/")), []
        while len(rest) > _LONGEST_JUMP and (cut := rest.rfind(b"/", 0, _LONGEST_JUMP)) > 0:
            legs.append(rest[:cut])
            rest = rest[cut + 1 :]
        self._take_shortcut([*legs, rest], folder)

    def _take_shortcut(self, legs: Iterable[bytes], folder: str) -> bool:
        """Follow relative paths, which a link could divert, only if they do end at ``folder``."""
        if folder not in self.folder.visited:
            return False
        with suppress(OSError), ExitStack() as opened:
            descriptor = self._descriptor
            for leg in legs:
                descriptor = os.open(leg, _FOLDER | _SAFELY, dir_fd=descriptor)
                opened.callback(os.close, descriptor)
            assert descriptor is not None
            if identity_of(os.fstat(descriptor)) == self.folder.visited[folder]:
                self._move_to(os.dup(descriptor), folder)
                return True
        return False

    def _move_to(self, descriptor: int | None, path: str) -> None:
        if self._inside and self._descriptor is not None:
            os.close(self._descriptor)
        self._descriptor, self._inside = descriptor, path

    def _return_to_root(self) -> None:
        self._move_to(self.folder.root, "")

    def _checked(self, folder: str) -> str:
        path = os.fspath(self.folder.path)
        for name in folder.split("/") if folder else ():
            path = f"{path}/{name}"
            if not status_of(os.lstat(path)).is_folder:
                raise OSError(errno.ENOTDIR, os.strerror(errno.ENOTDIR))
        return path


def join_adjacent(spans: Iterable[tuple[_Place, int, int]]) -> list[tuple[_Place, int, int]]:
    """Join the spans that follow without a gap. A span is a place, an offset in it and a size."""
    joined: list[tuple[_Place, int, int]] = []
    start = end = -1
    for place, offset, size in spans:
        if offset == end and place == joined[-1][0]:
            joined[-1] = place, start, end + size - start
        else:
            joined.append((place, offset, size))
            start = offset
        end = offset + size
    return joined


def read_at(descriptor: int, offset: int, size: int) -> bytes:
    os.lseek(descriptor, offset, os.SEEK_SET)
    data = os.read(descriptor, size)
    while len(data) < size and (more := os.read(descriptor, size - len(data))):
        data += more
    return data


def write_at(descriptor: int, offset: int, data: memoryview) -> None:
    os.lseek(descriptor, offset, os.SEEK_SET)
    while data:  # a short write comes before the error that explains it
        data = data[os.write(descriptor, data) :]


def clone_range(source: int, start: int, target: int, offset: int, size: int) -> bool:
    """Have a file share the whole blocks in a range of another, and say whether it now does.

    Btrfs, XFS and others under Linux can, if ``start`` and ``offset`` are whole blocks apart.
    """
    head = -offset % BLOCK
    size = (size - head) // BLOCK * BLOCK
    if sys.platform != "linux" or size <= 0:
        return False
    import fcntl

    request = struct.pack("qQQQ", source, start + head, size, offset + head)
    try:
        fcntl.ioctl(target, _FICLONERANGE, request)
    except OSError:
        return False
    return True


def data_spans(data: memoryview, offset: int) -> list[tuple[int, int]]:
    """The starts and ends, within ``data``, of all but its blocks of zeros.

    The blocks are those of a file in which the data lies at ``offset``. At either end the part of
    a block counts as one, since the rest of it may be zeros too.
    """
    head = min(-offset % BLOCK, len(data))
    if 0 not in data[head::BLOCK].tobytes() and any(data[:1]):  # no block starts with a zero
        return [(0, len(data))]
    spans, start = [], 0
    for begin, end in pairwise((0, *range(head or BLOCK, len(data), BLOCK), len(data))):
        if begin < end and not data[begin] and _ZEROS.startswith(data[begin:end]):
            if start < begin:
                spans.append((start, begin))
            start = end
    if start < len(data):
        spans.append((start, len(data)))
    return spans
