"""Linux's file events for a tree of folders.

Only the folders that the caller names are watched, and every failure reaches the caller. A library
that follows a tree by itself, in threads of its own, can lose a watch without saying so.
"""

import errno
import select
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, suppress
from pathlib import Path

from inotify_simple import INotify, flags

_CHANGES = (
    (flags.MODIFY | flags.ATTRIB | flags.CLOSE_WRITE)
    | (flags.CREATE | flags.DELETE | flags.MOVED_FROM | flags.MOVED_TO)
    | (flags.DELETE_SELF | flags.MOVE_SELF)
)
# The watch on the folder above tells when any of these is mended.
_OUT_OF_REACH = FileNotFoundError, NotADirectoryError, PermissionError
_LIMITS = {
    errno.ENOSPC: "it has more folders than sysctl fs.inotify.max_user_watches allows",
    errno.EMFILE: "the limit of sysctl fs.inotify.max_user_instances is reached",
}


class FileEvents:
    """Tells which paths under ``root`` have changed. Its methods may raise ``OSError``."""

    def __init__(self, root: Path) -> None:
        self._root = root
        self._folders: dict[int, str] = {}  # by their watches
        self._mounts = select.poll()
        with ExitStack() as stack:
            try:
                self._inotify = stack.enter_context(INotify())
            except OSError as error:
                raise _explained(error) from None
            with suppress(OSError):
                table = stack.enter_context(open("/proc/self/mountinfo", "rb"))
                self._mounts.register(table, select.POLLPRI)
            self.close = stack.pop_all().close

    def watch_only(self, folders: Iterable[str]) -> bool:
        """Watch these folders and no others, and say whether any had no watch until now."""
        before, self._folders = self._folders, {}
        for folder in folders:
            try:
                watch = self._inotify.add_watch(self._root / folder, _CHANGES | flags.ONLYDIR)
            except OSError as error:
                if not (folder and isinstance(error, _OUT_OF_REACH)):
                    raise _explained(error) from None
            else:
                self._folders[watch] = folder
        for watch in before.keys() - self._folders.keys():
            with suppress(OSError):  # it went with its folder
                self._inotify.rm_watch(watch)
        return not self._folders.keys() <= before.keys()

    def take_changes(self) -> Iterator[tuple[str, bool]]:
        """Each path that has changed since the last call, and whether it is a folder.

        The end of a watch counts as a change of its folder, and lost events as one of the root.
        """
        for event in self._inotify.read(timeout=0):
            if event.mask & flags.Q_OVERFLOW:
                yield "", True
            elif (folder := self._folders.get(event.wd)) is not None:
                path = "/".join(filter(None, (folder, event.name)))
                yield path, not event.name or bool(event.mask & flags.ISDIR)

    def have_mounts_changed(self) -> bool:
        """Whether anything was mounted since the last call. That replaces a folder silently."""
        return bool(self._mounts.poll(0))


def _explained(error: OSError) -> OSError:
    return OSError(error.errno, _LIMITS.get(error.errno or 0, error.strerror))
