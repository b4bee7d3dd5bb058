"""The path that the operator serves: where it leads just now, and what is there."""

import os
import stat
from collections.abc import Collection, Mapping
from pathlib import Path

from msgspec.structs import replace

from bidcast.broadcast.errors import cause
from bidcast.broadcast.fs.folder import ABSENT, Folder, Identity, Status, status_of
from bidcast.broadcast.fs.locks import FolderRegistry, Use
from bidcast.broadcast.fs.paths import Subtrees
from bidcast.broadcast.fs.patterns import Excludes
from bidcast.broadcast.fs.walk import Contents, ProgressCallback, identities, walk
from bidcast.model.errors import InputError


class ServedPath:
    """Lists a folder, a link to one, or a single file, less the folders in ``private``.

    The ``registry`` learns which folder is served.
    """

    def __init__(
        self,
        given: Path,
        excludes: Excludes,
        private: Collection[Path],
        registry: FolderRegistry | None,
    ) -> None:
        self.given, self.excludes = given, excludes
        self._private, self._registry = private, registry
        self._marked: Identity | None = None
        self._scanned: dict[str, Status] = {}  # what the last scan found
        if registry:
            registry.mark_names(given, Use.SERVED)
        if not self.is_one_file and identities([given]) & identities(private):
            raise InputError(
                f"{given}: the served folder cannot also be the state or credentials folder"
            )
        try:
            with Folder(self.root) as folder, folder.handle() as handle:
                self._mark_served(status_of(handle.stat("")))
        except OSError as error:
            raise InputError(f"{given}: cannot read it: {cause(error)}") from None

    @property
    def root(self) -> Path:
        """The served folder itself, so that a snapshot stays readable when a link is switched."""
        return self.locate()[0]

    @property
    def is_one_file(self) -> bool:
        return os.path.isfile(self.given)

    def list_contents(self, progress: ProgressCallback = lambda *_: None) -> Contents:
        """What is in the folder, without hashing it. Any thread may ask."""
        root, only = self.locate()
        with Folder(root) as folder:
            return self._list(folder, only, progress)

    def ignores(self, path: str, is_folder: bool) -> bool:
        """Whether a path in the folder is never served."""
        root = os.path.realpath(self.root)
        private = {os.path.relpath(os.path.realpath(each), root) for each in self._private}

        def is_left_out(top: str) -> bool:
            return top in private or self.excludes.matches(top, is_folder or top != path)

        return path in Subtrees(is_left_out)

    def locate(self) -> tuple[Path, str]:
        """The folder that the served path stands for now, and the name of the one file, if any."""
        path = self.given
        if self.is_one_file:
            path = path.resolve()
            return path.parent, path.name
        if os.path.islink(path):
            return path.parent / os.readlink(path), ""
        return path, ""

    def list_for_scan(self, folder: Folder, only: str, progress: ProgressCallback) -> Contents:
        """List the folder that ``locate`` gave, and take it for the one that is now served."""
        contents = self._list(folder, only, progress)
        self._scanned = contents.found
        self._mark_served(contents.found[""])
        return contents

    def _list(self, folder: Folder, only: str, progress: ProgressCallback) -> Contents:
        if not only:
            contents = walk(folder, self.excludes, self._private, progress)
            if self.excludes:
                contents.found.update(_stirred_folders(self._scanned, contents.found))
            return contents
        with folder.handle() as handle:
            top, file = (status_of(handle.stat(path)) for path in ("", only))
        # The rest of the folder is not ours to show, and its changes are not the file's.
        top = replace(ABSENT, mode=stat.S_IFDIR | 0o755, device=top.device, inode=top.inode)
        return Contents({"": replace(top, mtime=file.mtime), only: file}, [], [], [], {})

    def _mark_served(self, root: Status) -> None:
        if self._registry and root.identity != self._marked:
            self._registry.mark(root.identity, Use.SERVED)
            if self._marked:
                self._registry.mark(self._marked, Use.SERVED, in_use=False)
            self._marked = root.identity


def _stirred_folders(before: Mapping[str, Status], now: Mapping[str, Status]) -> dict[str, Status]:
    """The folders that have new times, with their earlier ones, if nothing else has changed.

    An excluded file that comes or goes gives its folder a new time, and must make no release.
    """
    if before.keys() != now.keys():
        return {}
    stirred = {}
    for path, new in now.items():
        if new != (old := before[path]):
            # A time that was set on purpose, as by rsync, is not that of the last change.
            time_was_set = new.mtime not in (new.ctime, old.mtime)
            same_folder = new.is_folder and (new.identity, new.mode) == (old.identity, old.mode)
            if time_was_set or not same_folder:
                return {}
            stirred[path] = replace(new, mtime=old.mtime)
    return stirred
