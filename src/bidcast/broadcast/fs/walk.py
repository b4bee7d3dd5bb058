"""Listing all that a folder holds."""

import os
import stat
from collections.abc import Callable, Iterable
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from bidcast.broadcast.errors import cause, is_shortage
from bidcast.broadcast.fs.folder import Folder, Identity, Status, identity_of, status_of
from bidcast.broadcast.fs.patterns import Excludes

# It gets a stage, how much of that is done, and how much there is.
ProgressCallback = Callable[[str, int, int | None], None]


class Contents(NamedTuple):
    """All that a walk found in a folder, by path. ``found`` has the root too, as the empty path."""

    found: dict[str, Status]
    excluded: list[str]
    private: list[str]
    in_use: list[str]  # folders that another bidcast process has
    unread: dict[str, str]  # folders, and why


def walk(
    folder: Folder,
    excludes: Excludes,
    private: Iterable[Path],
    report: ProgressCallback,
    descend: Callable[[str], bool] = lambda path: True,
    is_used: Callable[[Identity], bool] = lambda folder: False,
) -> Contents:
    """List a folder and all below it.

    The ``private`` files and folders are left out under whatever name they appear, and so are
    the folders for which ``is_used`` holds.
    """
    hidden = identities(private)
    contents = Contents({"": status_of(os.stat(folder.root or folder.path))}, [], [], [], {})
    found, pending, excluding = contents.found, [""], bool(excludes)
    with folder.handle() as handle:
        while pending:
            inside = pending.pop()
            prefix = inside and f"{inside}/"
            report("listing", len(found), None)
            try:
                for name, raw in handle.list(inside):
                    path, status = prefix + name, status_of(raw)
                    is_folder = stat.S_ISDIR(status.mode)
                    if (status.device, status.inode) in hidden:
                        contents.private.append(path)
                    elif excluding and excludes.matches(path, is_folder):
                        contents.excluded.append(path)
                    elif is_folder and is_used(status.identity):
                        contents.in_use.append(path)
                    else:
                        found[path] = status
                        if is_folder and descend(path):
                            pending.append(path)
            except OSError as error:
                if is_shortage(error):
                    raise
                contents.unread[inside] = cause(error)
    return contents


def identities(paths: Iterable[Path]) -> set[Identity]:
    """The identity of each of these paths that exists."""
    found = set()
    for path in paths:
        with suppress(OSError):
            found.add(identity_of(os.stat(path)))
    return found
