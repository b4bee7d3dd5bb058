"""The folder of a fetch with ``--keep``: whole releases side by side, and a link to the one in use.

    DIR/current -> releases/KEY
    DIR/releases/KEY/            a whole release
    DIR/releases/.KEY.listing    what it is to hold
    DIR/releases/.building/      the next one, until it is whole; a pruned one may give it a start
    DIR/releases/.state.json     the record

Anything here may have been removed, or replaced by something else. So no link is ever followed, and
whatever has taken one of these names is moved aside.
"""

import logging
import os
import re
import stat
from collections import Counter
from collections.abc import Callable, Collection, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from pathlib import Path

from bidcast.broadcast.errors import ProtocolError, is_disk_full
from bidcast.broadcast.fs.folder import BLOCK, Folder, Status, identity_of
from bidcast.broadcast.fs.hash_cache import HashCache
from bidcast.broadcast.fs.locks import FolderRegistry, file_lock
from bidcast.broadcast.fs.mounts import mount_points
from bidcast.broadcast.fs.patterns import Excludes
from bidcast.broadcast.fs.removal import remove_tree
from bidcast.broadcast.fs.sync import sync
from bidcast.broadcast.fs.walk import ProgressCallback, walk
from bidcast.broadcast.install.lifecycle import Found
from bidcast.broadcast.install.listing import Listing, describe_faults
from bidcast.broadcast.install.record import Record
from bidcast.broadcast.install.record_file import (
    is_of_first_format,
    read_bytes,
    read_record,
    write_record,
)
from bidcast.broadcast.install.recovery import recover
from bidcast.broadcast.mirror.fetch_cache import FetchCache
from bidcast.broadcast.mirror.options import MirrorOptions
from bidcast.broadcast.mirror.part_files import hidden_path
from bidcast.broadcast.mirror.seeds import Seed
from bidcast.broadcast.mirror.trust import floor_in
from bidcast.broadcast.wire.manifest import Manifest, legible
from bidcast.broadcast.wire.manifest_format import parse_pieces
from bidcast.model.errors import InputError

log = logging.getLogger(__name__)

CURRENT = "current"

_RELEASES, _BUILDING = "releases", ".building"
_RECORD, _RECORD_LOCK, _HOOK_LOCK = ".state.json", ".lock", ".hook"
_RESERVE, _RESERVE_SIZE = ".reserve", 1 << 16  # space to give up, for a rollback on a full disk
_KEY = re.compile(r"[0-9a-f]{32}(\.[0-9]+)?")  # an id, and a number if that name was taken
_TRASH = ".removing"
_WORTH_REUSING = 2000  # files in a release


def keeps_releases(root: Path) -> bool:
    return os.path.lexists(root / _RELEASES / _RECORD)


def release_around(path: Path) -> Path | None:
    """The folder of ``--keep`` in one of whose releases a path lies, if there is one."""
    above = (step.parent for step in path.resolve().parents if step.name == _RELEASES)
    return next(filter(keeps_releases, above), None)


class KeptFolder:
    """The files of one such folder, and the ``RecordStore`` in it. It decides nothing."""

    def __init__(self, root: Path, cache: FetchCache) -> None:
        self.link, self.releases = root / CURRENT, root / _RELEASES
        self.building = self.releases / _BUILDING
        self._cache = cache
        self._latest_listing: dict[str, Listing] = {}  # saves parsing what was just written

    def claim(self) -> None:
        """Refuse a folder in which something else has our names, unless it is ours already."""
        if keeps_releases(self.link.parent):
            return
        if os.path.lexists(self.link) and not self.linked:
            raise InputError(f"{self.link}: --keep needs this name for its link; move it away")
        if os.path.lexists(self.releases) and not _is_folder(self.releases):
            raise InputError(f"{self.releases}: --keep needs this name for a folder; move it away")

    # The record.

    def changing(self) -> AbstractContextManager[object]:
        self._clear_name(self.releases, stat.S_ISDIR)
        self.releases.mkdir(exist_ok=True)
        for name in (_RECORD, _RECORD_LOCK, _HOOK_LOCK):
            self._clear_name(self.releases / name, stat.S_ISREG)
        if not os.path.lexists(self.releases / _HOOK_LOCK):  # or root might come to own it
            (self.releases / _HOOK_LOCK).touch(0o660)
        return file_lock(self.releases / _RECORD_LOCK)

    def running_hooks(self, waiting: Callable[[], object]) -> AbstractContextManager[int | None]:
        return file_lock(self.releases / _HOOK_LOCK, waiting)

    def read(self) -> Record | None:
        record = read_record(self.releases / _RECORD)
        has_only_our_names = record and all(_KEY.fullmatch(each.key) for each in record.releases)
        return record if has_only_our_names else None

    def recover(self) -> Record:
        found = self.look()
        by_age = sorted(found.folders, key=lambda key: os.lstat(self.releases / key).st_ctime_ns)
        data = read_bytes(path := self.releases / _RECORD)
        if data and not is_of_first_format(data):
            log.warning(
                "%s is damaged, so it is made anew; a release that failed or was rolled back "
                "here may be taken again",
                path,
            )
        record = recover(data, by_age, found.link)
        for key in by_age:
            if floor := floor_in(self.path_of(key)):
                record = record.changed(key, name=floor.release.name, floor=floor)
        return record

    def write(self, record: Record) -> None:
        self._using_reserve(lambda: write_record(self.releases / _RECORD, record))

    # The releases.

    def look(self) -> Found:
        with os.scandir(self.releases) as entries:
            named = [entry for entry in entries if _KEY.fullmatch(entry.name)]
        keys = {entry.name for entry in named if entry.is_dir(follow_symlinks=False)}
        return Found(keys, self.linked)

    def path_of(self, key: str) -> Path:
        return self.releases / key

    def unused_key(self, id: str, taken: Collection[str]) -> str:
        """A name for a new release's folder, which is its id unless that is in use."""
        key, number = id, 1
        while key in taken or os.path.lexists(self.releases / key):
            number += 1
            key = f"{id}.{number}"
        return key

    def make_building(self) -> Path:
        self._clear_name(self.building, stat.S_ISDIR)
        self.building.mkdir(exist_ok=True)
        return self.building

    def adopt(self, key: str) -> None:
        self.building.rename(self.releases / key)
        with Folder(self.releases) as folder, folder.handle() as handle:
            sync(handle, (), [""])

    def point_at(self, key: str) -> None:
        """Move the link in one step, or with an empty key remove it."""
        self._clear_name(self.link, stat.S_ISLNK)
        with Folder(self.link.parent) as root, root.handle() as handle:
            if key:
                draft = hidden_path(CURRENT)
                self._clear_name(root.path / draft, stat.S_ISLNK)
                handle.remove(draft)
                self._using_reserve(lambda: handle.make_link(draft, f"{_RELEASES}/{key}"))
                handle.replace(draft, CURRENT)
            else:
                handle.remove(CURRENT)
            sync(handle, (), [""])

    def keep_listing(self, key: str, manifest: Manifest, options: MirrorOptions) -> None:
        """Note what a release is to hold, and forget that of any build that was abandoned."""
        for path in self.releases.glob(".*.listing"):
            if not _is_folder(self.releases / path.stem[1:]):
                with suppress(OSError):
                    path.unlink()
        self._clear_name(self._listing_path(key), stat.S_ISREG)
        self._latest_listing = {key: Listing.write(self._listing_path(key), manifest, options)}

    def listing(self, key: str) -> Listing | None:
        return self._latest_listing.pop(key, None) or Listing.read(self._listing_path(key))

    def has_listing(self, key: str) -> bool:
        """Whether a release has a listing that unpacks. That is far quicker than to parse it."""
        try:
            parse_pieces(Listing.read_manifest(self._listing_path(key)))
        except ProtocolError:
            return False
        return True

    def as_seed(self, key: str, hashes: HashCache) -> Seed:
        manifest = Listing.read_manifest(self._listing_path(key))
        return Seed(self.path_of(key), hashes, manifest=manifest)

    def faults(self, key: str, listing: Listing, progress: ProgressCallback) -> dict[str, str]:
        hashes = self._cache.hashes(listing.manifest.cut)
        with Folder(self.path_of(key)) as folder, folder.handle() as handle:
            return listing.faults(handle, hashes, progress)

    def inspect(self, key: str, progress: ProgressCallback) -> str | None:
        """How a release differs from its listing, or ``None`` if it has none."""
        listing = self.listing(key)
        return describe_faults(self.faults(key, listing, progress)) if listing else None

    def missing_from(self, key: str, progress: ProgressCallback) -> tuple[str, int]:
        """What has been removed from a release, and how many files it is to have."""
        if not (listing := self.listing(key)):
            return "", 0
        with Folder(self.path_of(key)) as folder, folder.handle() as handle:
            missing = listing.faults(handle, None, progress)
        return describe_faults(missing), len(listing.selection.files)

    # Pruning.

    def discard_all_but(self, keys: Collection[str]) -> None:
        """Take the other releases' names away, so that none is ever seen half removed."""
        for key in set(self.look().folders).difference(keys):
            if self._is_free(self.releases / key):
                with suppress(OSError):  # it is tried again with the next release
                    (self.releases / key).rename(self.releases / f".{key}.{_salt()}{_TRASH}")
                    self._listing_path(key).unlink()

    def empty_trash(self, survivor: str, progress: ProgressCallback) -> str:
        """Remove what was discarded, and name something that could not be.

        Most of those files are hard links to files of the ``survivor``, whose digests must stay
        valid. In a large release such links are kept, so that the next build need not make them.
        """
        problem = ""
        for path in sorted(self.releases.glob(f".*{_TRASH}")):
            if _is_folder(path) and self._is_free(path):
                with self._keeping_digests(survivor) as on_unlink:
                    failures = remove_tree(path, on_unlink, progress, self._reusable(survivor))
                for inside, why in failures.items():
                    problem = problem or f"cannot remove {legible(str(path / inside))}: {why}"
                if not failures:
                    with suppress(OSError):  # nothing was spared
                        path.rename(self.building)
        with suppress(OSError), (self.releases / _RESERVE).open("xb") as reserve:
            reserve.write(os.urandom(_RESERVE_SIZE))
        return problem

    def space_of(self, keys: Collection[str], progress: ProgressCallback) -> int:
        """About the most bytes that removing these releases would free."""
        files: Counter[Status] = Counter()
        for key in keys:
            with suppress(OSError), Folder(self.path_of(key)) as folder:
                files.update(walk(folder, Excludes(()), (), progress).found.values())
        unshared = [file for file, names in files.items() if file.is_folder or names >= file.names]
        return sum(file.size + BLOCK for file in unshared)

    def _reusable(self, survivor: str) -> Callable[[str, Status], bool]:
        """A test for the pruned files to keep: those that share their inode with the survivor."""
        hashes = self._cache.open_hashes
        is_large = hashes and hashes.files >= _WORTH_REUSING
        if not (survivor and hashes and is_large) or os.path.lexists(self.building):
            return lambda path, status: False
        return lambda path, status: status.names > 1 and bool(hashes.known(path, status))

    @contextmanager
    def _keeping_digests(self, key: str) -> Iterator[Callable[[str, Status], None]]:
        """Give what to call when a file has lost a name, which changes its change time."""
        hashes = self._cache.open_hashes
        if not (key and hashes and _is_folder(self.path_of(key))):
            yield lambda path, before: None
            return

        def on_unlink(path: str, before: Status) -> None:
            if hashes.known(path, before):
                with suppress(OSError):
                    hashes.relinked(path, before, handle.status(path))

        with Folder(self.path_of(key)) as folder, folder.handle() as handle:
            yield on_unlink

    @property
    def linked(self) -> str:
        """The key that the link names, or an empty string."""
        try:
            folder, _, key = os.readlink(self.link).partition("/")
        except OSError:
            return ""
        return key if folder == _RELEASES and _KEY.fullmatch(key) else ""

    def _listing_path(self, key: str) -> Path:
        return self.releases / f".{key}.listing"

    def _clear_name(self, path: Path, is_right_kind: Callable[[int], bool]) -> None:
        """Move aside what has one of our names, unless it is the kind of thing that should."""
        with suppress(FileNotFoundError):
            if not is_right_kind(os.lstat(path).st_mode):
                aside = path.with_name(f"{path.name}.displaced-{_salt()}")
                path.rename(aside)
                log.warning("%s was not made by bidcast; it is now %s", path, aside.name)

    def _using_reserve(self, write: Callable[[], None]) -> None:
        try:
            write()
        except OSError as error:
            if not (is_disk_full(error) and (self.releases / _RESERVE).is_file()):
                raise
            (self.releases / _RESERVE).unlink()
            write()

    def _is_free(self, path: Path) -> bool:
        """Whether an old release can go: nothing is mounted in it, and no server serves it."""
        inside = os.path.realpath(path) + "/"
        if any(f"{mount}/".startswith(inside) for mount in mount_points() or ()):
            log.warning("%s is kept, since something is mounted in it", path)
            return False
        with suppress(FileNotFoundError), FolderRegistry() as registry:
            return not registry.is_used(identity_of(os.stat(path)))
        return False


def _is_folder(path: Path) -> bool:
    return path.is_dir() and not path.is_symlink()


def _salt() -> str:
    return os.urandom(4).hex()
