"""Keeping a second process out of a folder, and telling others which folders are in use."""

import os
import re
import struct
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from enum import IntEnum
from pathlib import Path

from blake3 import blake3

from bidcast.broadcast.fs.folder import Identity, identity_of

try:
    import fcntl
except ImportError:
    fcntl = None  # type: ignore[assignment]

_LOCK_POLL_SECONDS = 0.02
_MOST_LINKS = 100  # since links may form a loop
_FLOCK = struct.Struct("hhqqi4x")  # the kind, whence, start, length and process of a lock

Place = Identity | tuple[int, int, str]  # a folder, or a name in one


class Use(IntEnum):
    """Why a process has a folder in use."""

    SERVED = 0
    WRITTEN = 1  # a fetch is filling it
    STATE = 2
    CREDENTIALS = 3


class FolderRegistry(AbstractContextManager["FolderRegistry"]):
    """Lets the bidcast processes of one machine see which folders the others use. Linux only.

    A mark is a shared lock on one byte of the root directory, at an offset that is a hash of the
    folder's identity. Any user can set and test those, they end with their process, and unlike a
    lock on the folder itself they do not keep its file system from being unmounted.
    """

    def __init__(self) -> None:
        self._root = None
        if hasattr(fcntl, "F_OFD_GETLK"):
            with suppress(OSError):
                self._root = os.open("/", os.O_RDONLY)

    def __exit__(self, *error: object) -> None:
        if self._root is not None:
            os.close(self._root)
            self._root = None

    def mark(self, folder: Place, use: Use, *, in_use: bool = True) -> None:
        if self._root is not None:
            with suppress(OSError):
                kind = fcntl.F_RDLCK if in_use else fcntl.F_UNLCK
                fcntl.fcntl(self._root, fcntl.F_OFD_SETLK, _lock_on(folder, kind, use))

    def mark_names(self, path: Path, use: Use) -> None:
        """Mark a path's last name and the links on the way, whatever they come to stand for."""
        pending = [path.absolute()]
        seen: set[Path] = set()
        while pending and len(seen) < _MOST_LINKS:
            step = pending.pop()
            for name in {step, *filter(os.path.islink, step.parents)} - seen:
                seen.add(name)
                with suppress(OSError):
                    self.mark((*identity_of(os.stat(name.parent)), name.name), use)
                    target = name.parent / os.readlink(name)
                    # A folder that a link names has a mark of its own, for as long as it is served.
                    pending.append(target if target.is_symlink() else target.parent)

    def is_used(self, folder: Place, use: Use | None = None) -> bool:
        """Whether another registry has marked a folder: for this use, or by default for any."""
        if self._root is not None:
            with suppress(OSError):
                probe = _lock_on(folder, fcntl.F_WRLCK, use)
                found = fcntl.fcntl(self._root, fcntl.F_OFD_GETLK, probe)
                return bool(_FLOCK.unpack(found)[0] != fcntl.F_UNLCK)
        return False


def _lock_on(folder: Place, kind: int, use: Use | None) -> bytes:
    """A lock on the byte that stands for one use of a folder, or on those for all its uses."""
    name = os.fsencode(" ".join(map(str, folder)))
    first_byte = int.from_bytes(blake3(name).digest(7), "big") * len(Use)
    start, length = (first_byte, len(Use)) if use is None else (first_byte + use, 1)
    return _FLOCK.pack(kind, os.SEEK_SET, start, length, 0)


def lock_folder(folder: Path, lock_file: Path, use: Use, stack: ExitStack) -> bool:
    """Hold a folder until ``stack`` closes, unless another process does.

    Where the system can, the folder itself is locked: that shuts out older releases and other
    users too, and leaves no file in a mirror. A lock that was taken for us, as by
    ``flock DIR bidcast ...``, counts as ours.
    """
    registry = stack.enter_context(FolderRegistry())
    try:
        identity = identity_of(os.stat(folder))
        registry.mark(identity, use)
        if registry.is_used(identity, use):
            return False
        if fcntl is not None:
            descriptor = os.open(folder, os.O_RDONLY)
            stack.callback(os.close, descriptor)
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        else:
            import filelock

            stack.enter_context(filelock.FileLock(lock_file, timeout=0, thread_local=False))
    except BlockingIOError:
        return _is_locked_for_us(identity[1])
    except TimeoutError:
        return False
    except OSError:
        pass  # some network file systems have no locks
    return True


@contextmanager
def file_lock(path: Path, waiting: Callable[[], object] = lambda: None) -> Iterator[int | None]:
    """Hold the lock on a file, and give its descriptor, by which a child process can share it.

    ``waiting`` is called for as long as another has the lock, and may raise.
    """
    if fcntl is None:
        import filelock

        with filelock.FileLock(path):
            yield None
        return
    descriptor = os.open(path, os.O_RDWR | os.O_CREAT | os.O_NOFOLLOW, 0o660)
    try:
        while True:
            with suppress(BlockingIOError):
                fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
                break
            waiting()
            time.sleep(_LOCK_POLL_SECONDS)
        yield descriptor
    finally:
        os.close(descriptor)


def is_locked(folder: int | str) -> bool:
    """Whether some process holds the folder with this descriptor, as older releases do."""
    if fcntl is not None and isinstance(folder, int):
        try:
            fcntl.flock(folder, fcntl.LOCK_SH | fcntl.LOCK_NB)
            fcntl.flock(folder, fcntl.LOCK_UN)
        except OSError as error:
            return isinstance(error, BlockingIOError)
    return False


def is_held(folder: Path, use: Use) -> bool:
    """Whether a process has a folder in use, as ``lock_folder`` takes it."""
    with FolderRegistry() as registry, ExitStack() as stack:
        if hasattr(fcntl, "F_OFD_GETLK"):  # trying the lock itself could turn that process away
            return registry.is_used(identity_of(os.stat(folder)), use)
        return not lock_folder(folder, folder / "lock", use, stack)


def _is_locked_for_us(inode: int) -> bool:
    """Whether we inherited the lock on an inode, or a process that started us holds it."""
    holders = re.compile(rf"(?<!-> )FLOCK +\w+ +\w+ +(\d+) +\w+:\w+:{inode} ").findall
    for descriptor in _entries("/proc/self/fdinfo"):
        if holders(_read(f"/proc/self/fdinfo/{descriptor}")):
            return True
    holding, process = set(holders(_read("/proc/locks"))), str(os.getppid())
    while process not in holding and (status := _read(f"/proc/{process}/stat")):
        process = status.rpartition(")")[2].split()[1]
    return process in holding and process != "0"


def _entries(folder: str) -> list[str]:
    try:
        return os.listdir(folder)
    except OSError:
        return []


def _read(path: str) -> str:
    try:
        return Path(path).read_text("latin-1")
    except OSError:
        return ""
