"""Giving a release that is being built hard links to the files that earlier ones have right."""

from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from bidcast.broadcast.fs.folder import DirHandle, Folder, Status
from bidcast.broadcast.fs.hash_cache import HashCache
from bidcast.broadcast.fs.paths import parent
from bidcast.broadcast.fs.patterns import Excludes
from bidcast.broadcast.fs.walk import ProgressCallback, walk
from bidcast.broadcast.mirror.attributes import Attributes, open_closed_folders
from bidcast.broadcast.mirror.failures import Failures
from bidcast.broadcast.mirror.options import MirrorOptions, Selection, select
from bidcast.broadcast.mirror.part_files import hidden_path
from bidcast.broadcast.wire.manifest import Manifest


def share_unchanged_files(
    bases: Sequence[Path],
    building: Folder,
    manifest: Manifest,
    options: MirrorOptions,
    hashes: HashCache,
    progress: ProgressCallback,
) -> None:
    """Link each file to the first of the ``bases`` that has it. One that fails is copied later.

    The attributes must be right too, since changing them would change the earlier release.
    """
    selection = select(manifest.tree, options)
    attributes = Attributes(options.within(manifest.tree), Failures(building.path))
    made = {""}

    def share(old: DirHandle, number: int) -> bool:
        file = manifest.files[number]
        status = old.status(file.path)
        if not (status and status.is_file and status.size == file.size):
            return False
        if attributes.differ(old, file, status):
            return False
        record = hashes.known(file.path, status) or hashes.hash(
            old, file.path, lambda _: progress("checking", 0, None)
        )
        if record.digests != manifest.digests_of_file(number):
            return False
        _make_folders(new, parent(file.path), made)
        _link(old, new, file.path, record.status, hashes, record.digests)
        return True

    with building.handle() as new:
        open_closed_folders(new, selection.folders)
        files = _take_over(new, manifest, selection, hashes, progress)
        for base in bases:
            with suppress(OSError), Folder(base) as folder, folder.handle() as old:
                closed, unshared = open_closed_folders(old, selection.folders), []
                try:
                    for count, number in enumerate(files):
                        progress("checking", count, None)
                        is_shared = False
                        with suppress(OSError):
                            is_shared = share(old, number)
                        if not is_shared:
                            unshared.append(number)
                finally:
                    for path, mode in reversed(closed.items()):
                        old.set_mode(path, mode)
                files = unshared


def _take_over(
    new: DirHandle,
    manifest: Manifest,
    selection: Selection,
    hashes: HashCache,
    progress: ProgressCallback,
) -> list[int]:
    """Drop the links that an earlier build or release left and this one has no use for.

    Gives the files that are not yet there. One that has no other name was paid for, and stays.
    """
    found = walk(new.folder, Excludes(()), (), progress).found
    missing = []
    for number in selection.files:
        path = manifest.files[number].path
        status = found.pop(path, None)
        record = status and hashes.known(path, status)
        if not (record and record.digests == manifest.digests_of_file(number)):
            missing.append(number)
    wanted_folders = {folder.path for folder in selection.folders}
    for path in sorted(found.keys() - wanted_folders, reverse=True):
        if path and (found[path].is_folder or found[path].names > 1):
            with suppress(OSError):
                new.remove(path, folder=found[path].is_folder)
    return missing


def _link(
    old: DirHandle, new: DirHandle, path: str, status: Status, hashes: HashCache, salt: bytes
) -> None:
    try:
        new.make_hard_link(path, path, old)
    except FileExistsError:  # from a build that was cut short
        there = new.status(path)
        if there and there.identity == status.identity:
            return
        if there and there.names == 1:  # it was paid for, so it stays as a seed
            new.replace(path, hidden_path(path, salt))
        else:
            new.remove(path)
        new.make_hard_link(path, path, old)
    hashes.relinked(path, status, new.status(path))


def _make_folders(handle: DirHandle, folder: str, made: set[str]) -> None:
    missing = []
    while folder not in made:
        missing.append(folder)
        folder = parent(folder)
    for folder in reversed(missing):
        with suppress(FileExistsError):
            handle.make_folder(folder, 0o777)
        made.add(folder)
