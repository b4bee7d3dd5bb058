"""Making and locking the folder that a fetch fills, and doing so again if it is removed."""

import os
from contextlib import AbstractContextManager, ExitStack, suppress
from pathlib import Path

from bidcast.broadcast.errors import TransferError, cause
from bidcast.broadcast.fs.folder import Folder, Identity, identity_of
from bidcast.broadcast.fs.locks import FolderRegistry, Use, lock_folder
from bidcast.broadcast.fs.sync import sync
from bidcast.model.errors import InputError


class HeldFolder(AbstractContextManager["HeldFolder"]):
    """A folder that no other fetch may write to. A dry run passes no ``lock_file``."""

    def __init__(self, path: Path, lock_file: Path | None) -> None:
        self._path, self._lock_file = path, lock_file
        self._locks = ExitStack()
        self._identity = self._take()

    def __exit__(self, *error: object) -> None:
        self._locks.close()

    def reclaim(self) -> bool:
        """Take the folder anew if the path now names another or none, and say whether it did."""
        with suppress(OSError):
            if identity_of(os.stat(self._path)) == self._identity:
                return False
        try:
            self._identity = self._take()
        except InputError as error:
            raise TransferError(str(error)) from None
        return True

    def _take(self) -> Identity:
        path = self._path
        with ExitStack() as locks:
            try:
                with suppress(FileExistsError):
                    _make_lasting(path)
                locks.enter_context(Folder(path))  # while it is open, no other gets its inode
                identity = identity_of(os.stat(path))
            except OSError as error:
                problem = cause(error)
                if path.is_block_device() or path.is_char_device():
                    problem = "it is a device node, and bidcast writes only files"
                raise InputError(f"{path}: cannot use it as a folder: {problem}") from None
            with FolderRegistry() as registry:
                if any(registry.is_used(identity, use) for use in (Use.STATE, Use.CREDENTIALS)):
                    raise InputError(
                        f"{path}: a running server keeps its state or credentials in this folder"
                    )
            self._locks.close()
            if self._lock_file and not lock_folder(path, self._lock_file, Use.WRITTEN, locks):
                raise InputError(
                    f"{path}: another fetch is writing to this folder, or has locked it"
                )
            self._locks = locks.pop_all()
        return identity


def nearest_existing(path: Path) -> Path:
    return next(folder for folder in (path, *path.absolute().parents) if folder.exists())


def _make_lasting(folder: Path) -> None:
    """Make a folder with its parents, and sync each of the folders that gets a new name."""
    top = nearest_existing(folder).absolute()
    folder.mkdir(parents=True)
    for above in folder.absolute().parents:
        with suppress(PermissionError), Folder(above) as opened, opened.handle() as handle:
            sync(handle, (), [""])
        if above == top:
            break
