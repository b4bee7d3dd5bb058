"""Removing a whole folder of ours, as far as that is possible."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from bidcast.broadcast.errors import cause
from bidcast.broadcast.fs.folder import Folder, Status, status_of
from bidcast.broadcast.fs.paths import parent
from bidcast.broadcast.fs.walk import ProgressCallback


def remove_tree(
    path: Path,
    on_unlink: Callable[[str, Status], None],
    progress: ProgressCallback,
    is_spared: Callable[[str, Status], bool] = lambda path, status: False,
) -> dict[str, str]:
    """Remove a folder and all in it, and give the paths that could not be, each with the reason.

    ``on_unlink`` gets each file's path and the status that it had just before. Only folders are
    opened up, since files may have other names. No link is followed. Files that are spared
    stay, with their folders.
    """
    failures: dict[str, str] = {}

    @contextmanager
    def going_on(inside: str) -> Iterator[str]:
        """Give a path as the handle knows it, and note a failure."""
        try:
            yield f"{path.name}/{inside}" if inside else path.name
        except FileNotFoundError:
            pass
        except OSError as error:
            failures[inside] = cause(error)

    folders, occupied = [""], set()
    with Folder(path.parent) as above, above.handle() as handle:
        for folder in folders:  # which grows meanwhile
            progress("", 0, None)
            with going_on(folder) as folder_path:
                with suppress(OSError):
                    if ~handle.stat(folder_path).st_mode & 0o700:
                        handle.set_mode(folder_path, 0o700)
                for name, found in handle.list(folder_path):
                    child, status = f"{folder}/{name}" if folder else name, status_of(found)
                    if status.is_folder:
                        folders.append(child)
                    elif is_spared(child, status):
                        occupied.add(folder)
                    else:
                        with going_on(child) as child_path:
                            handle.remove(child_path)
                            on_unlink(child, status)
        for folder in reversed(folders):
            if folder in occupied:
                occupied.add(parent(folder))
                continue
            with going_on(folder) as folder_path:
                handle.remove(folder_path, folder=True)
    return failures
