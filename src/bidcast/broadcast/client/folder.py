"""The folder that a client fetches into.

Every path is opened one name at a time without following links, so nothing outside is touched.
Chunks gather in a hidden file beside the target, which takes its place once complete and synced.
"""

import errno
import fcntl
import os
import stat
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from bidcast.broadcast.errors import TransferError, cause
from bidcast.broadcast.protocol.manifest import PARTIAL_SUFFIX, digest
from bidcast.model.errors import InputError

_SAFELY = os.O_NOFOLLOW | os.O_NONBLOCK


class Folder:
    """A locked folder, and the plain operations on paths inside it."""

    def __init__(self, path: Path) -> None:
        self.path = path
        try:
            with suppress(FileExistsError):
                path.mkdir(parents=True)
            self._root = os.open(path, os.O_RDONLY | os.O_DIRECTORY)
        except OSError as error:
            raise InputError(f"{path}: cannot use it as a folder: {cause(error)}") from None
        try:
            fcntl.flock(self._root, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            self.close()
            raise InputError(f"{path}: another fetch is writing to this folder") from None
        except OSError:
            pass  # some network file systems have no locks

    def close(self) -> None:
        os.close(self._root)

    def free_bytes(self) -> int | None:
        status = os.statvfs(self._root)
        blocks = status.f_bavail if os.geteuid() else status.f_bfree
        return blocks * status.f_frsize if status.f_blocks else None

    @contextmanager
    def parent(self, path: str, *, create: bool = False) -> Iterator[tuple[int, str]]:
        """The open folder that holds ``path``, and the last name."""
        *names, last = path.split("/")
        folder = os.dup(self._root)
        try:
            for name in names:
                if create:
                    with suppress(FileExistsError):
                        os.mkdir(name, dir_fd=folder)
                        os.fsync(folder)
                inner = os.open(name, os.O_RDONLY | os.O_DIRECTORY | _SAFELY, dir_fd=folder)
                os.close(folder)
                folder = inner
            yield folder, last
        finally:
            os.close(folder)

    @contextmanager
    def reading(self, path: str) -> Iterator[int | None]:
        """A regular file's descriptor, or ``None`` if there is none to read."""
        descriptor = None
        with suppress(OSError), self.parent(path) as (folder, name):
            if stat.S_ISREG(os.stat(name, dir_fd=folder, follow_symlinks=False).st_mode):
                descriptor = os.open(name, os.O_RDONLY | _SAFELY, dir_fd=folder)
        try:
            yield descriptor
        finally:
            if descriptor is not None:
                os.close(descriptor)

    @contextmanager
    def complaining(self, path: str) -> Iterator[None]:
        """Turn a failure to write ``path`` into one clear error."""
        try:
            yield
        except OSError as error:
            problem = cause(error)
            if error.errno in (errno.ELOOP, errno.ENOTDIR):
                problem = "a symbolic link or a file stands where a folder is needed"
            elif error.errno in (errno.ENOSPC, errno.EDQUOT):
                problem = f"the disk is full ({problem}); make room and fetch again to resume"
            raise TransferError(f"{self.path / path}: cannot write it: {problem}") from None


def partial_path(path: str) -> str:
    """Where the chunks of ``path`` gather. A digest keeps the name short enough."""
    folder, slash, name = path.rpartition("/")
    return f"{folder}{slash}.{digest(name.encode()).hex()[:32]}{PARTIAL_SUFFIX}"
