"""The destination under ``--keep``: each release is built beside the others, and then staged.

A release that is already here is brought up to date where it lies, one whole file at a time. That
is how a signature is renewed, and how damage is mended, without touching anything else.
"""

import logging
from collections.abc import Callable, Collection
from contextlib import ExitStack
from functools import partial
from pathlib import Path

from msgspec.structs import replace

from bidcast.broadcast.errors import Declined, is_disk_full
from bidcast.broadcast.fs.folder import Status
from bidcast.broadcast.fs.paths import Subtrees
from bidcast.broadcast.fs.walk import ProgressCallback, walk
from bidcast.broadcast.install import lifecycle as life
from bidcast.broadcast.install.destination import open_folder, open_seeds
from bidcast.broadcast.install.keeper import Keeper
from bidcast.broadcast.install.kept_folder import KeptFolder
from bidcast.broadcast.install.listing import NO_LISTING, Listing
from bidcast.broadcast.install.options import DestinationOptions
from bidcast.broadcast.install.record import Entry
from bidcast.broadcast.mirror.apply import Mirror
from bidcast.broadcast.mirror.deletion import Baseline
from bidcast.broadcast.mirror.fetch_cache import FetchCache
from bidcast.broadcast.mirror.options import MirrorOptions
from bidcast.broadcast.mirror.sharing import share_unchanged_files
from bidcast.broadcast.wire.chunking import Chunking
from bidcast.broadcast.wire.manifest import Manifest, Tree
from bidcast.broadcast.wire.manifest_delta import uncompressed
from bidcast.broadcast.wire.manifest_format import encode_manifest
from bidcast.broadcast.wire.release import RELEASE_FILE

log = logging.getLogger(__name__)


class KeptReleases:
    """The ``Destination`` that is a ``KeptFolder``."""

    can_survey_ahead = False

    def __init__(self, path: Path, options: DestinationOptions, cache: FetchCache) -> None:
        self._path, self._options, self._cache = path, options, cache
        self._open = ExitStack()
        self._folder = folder = KeptFolder(path, cache)
        folder.claim()
        self.keeper = Keeper(path, options, store=folder, folder=folder)
        self._installer, self._gate = self.keeper.installer, self.keeper.gate
        self._mending = ""  # the release that the latest mirror mends, if it is not the offered one
        # The offer from which it was last mended. Using one twice could go on for ever, since the
        # program may spoil its files again.
        self._mended_from = ""

    def close(self) -> None:
        self._open.close()

    def take_stock(self, baseline: Baseline, progress: ProgressCallback) -> None:
        self.keeper.refresh()

    def likeness(self, cut: Chunking, progress: ProgressCallback) -> bytes:
        """The manifest of the release in use."""
        listing = self._folder.listing(self._installer.record.current)
        return uncompressed(encode_manifest(listing.manifest)) if listing else b""

    def survey(self, manifest: Manifest, baseline: Baseline, progress: ProgressCallback) -> Mirror:
        self.close()
        self.keeper.refresh()
        manifest, offered = self._gate.admit(manifest, has_seeds=True)
        # A release holds only what the server sends, so no other path is spared from deletion.
        manifest = manifest.with_tree(manifest.tree._replace(excludes=(), skipped=()))
        self.keeper.offered = offered
        self._installer.apply(life.Offered(offered.key), progress)
        with self._installer.naming_errors():
            if mirror := self._mend_release_in_use(manifest, offered, progress):
                return mirror
            self._gate.refuse_if_held(offered)
            self._check_losses(manifest, offered, baseline, progress)
            self.keeper.offered = offered = replace(offered, key=self._key_for(offered))
            is_here = self._installer.record[offered.key].on_disk
            open_mirror = self._update if is_here else self._build
            return self._with_room(partial(open_mirror, offered.key, manifest, progress), progress)

    def prepare(self, mirror: Mirror, progress: ProgressCallback) -> None:
        mirror.prepare()

    def stage(self, mirror: Mirror, progress: ProgressCallback) -> bool:
        mirror.finish()
        mirror.check_whole()
        if self._mending:
            with self._installer.naming_errors():
                left = self._folder.inspect(self._mending, progress) or ""
            self._installer.apply(life.Mended(self._mending, left), progress)
            self._mended_from = self.keeper.offered.contents
            return False
        self.keeper.stage(progress, keep=self._options.keep or 1, rewritten=_rewrites(mirror))
        return True

    def _key_for(self, offered: Entry) -> str:
        record = self._installer.record
        if record[offered.key].on_disk:
            return offered.key
        taken = {entry.key for entry in record.releases} - {offered.key}
        id_of_key = offered.key.partition(".")[0]
        return self._folder.unused_key(id_of_key or offered.id, taken)

    def _check_losses(
        self, manifest: Manifest, offered: Entry, baseline: Baseline, progress: ProgressCallback
    ) -> None:
        """Refuse a release that would drop more than it may."""
        options, current = self._options.mirror, self._installer.record.current
        if not self._options.policy.key_files and (doubt := baseline.doubt_about(manifest.tree)):
            raise Declined(doubt)
        if options.max_delete is None or current in ("", offered.key):
            return
        if listing := self._folder.listing(current):
            paths = listing.paths
        else:  # version 0.2 kept no listings, so the files that the program added count too
            with open_folder(self._folder.path_of(current)) as folder:
                paths = set(walk(folder, options.excludes, (), progress).found)
        dropped = len(paths - {node.path for node in manifest.tree.nodes()})
        if dropped > options.max_delete:
            raise Declined(
                f"release {offered.release} drops {dropped:,} paths, which is more than "
                f"--max-delete {options.max_delete}"
            )

    # The three kinds of mirror.

    def _build(self, key: str, manifest: Manifest, progress: ProgressCallback) -> Mirror:
        """A mirror for a new release, which shares the files that have not changed."""
        options = self._options.mirror._replace(delete=True, max_delete=None)
        self._folder.keep_listing(key, manifest, options)
        path, hashes = self._folder.make_building(), self._cache.hashes(manifest.cut)
        with open_folder(path) as building:
            share_unchanged_files(self._bases(), building, manifest, options, hashes, progress)
        return self._mirror(path, manifest, options, None, progress)

    def _update(self, key: str, manifest: Manifest, progress: ProgressCallback) -> Mirror:
        """A mirror for a release that is here already."""
        options = self._options.mirror._replace(delete=True, max_delete=None)
        entry = self._installer.record[key]
        lacks_listing = entry.altered == NO_LISTING or not self._folder.has_listing(key)
        if lacks_listing or entry.id != self.keeper.offered.id:
            self._folder.keep_listing(key, manifest, options)
        path = self._folder.path_of(key)
        mirror = self._mirror(path, manifest, options, _Obstacles(manifest.tree), progress)
        if _rewrites(mirror):
            log.warning("%s is no longer as it was fetched; mending it", path)
        return mirror

    def _mend_release_in_use(
        self, manifest: Manifest, offered: Entry, progress: ProgressCallback
    ) -> Mirror | None:
        """A mirror for those damaged files of the release in use that the offered one has too.

        A hook that writes to a file of its release also writes to every release that shares it.
        """
        self._mending, record = "", self._installer.record
        current = record[record.current]
        has_cause = current.altered or self._gate.why_held(offered)
        is_another = current.key not in ("", offered.key)
        if not (has_cause and is_another) or self._mended_from == offered.contents:
            return None
        if not (listing := self._folder.listing(current.key)):
            return None
        faults = self._folder.faults(current.key, listing, progress)
        if not (paths := _same_files(listing.manifest, manifest, faults)):
            return None
        log.warning("mending %s files of release %s", f"{len(paths):,}", current.release)
        self._mending = current.key
        options = self._options.mirror._replace(only=paths, delete=False)
        path = self._folder.path_of(current.key)
        return self._mirror(path, _dressed_as(listing, manifest), options, None, progress)

    def _mirror(
        self,
        path: Path,
        manifest: Manifest,
        options: MirrorOptions,
        baseline: Baseline | None,
        progress: ProgressCallback,
    ) -> Mirror:
        cut, hashes = manifest.cut, self._cache.hashes(manifest.cut)
        kept = [entry.key for entry in reversed(self._installer.record.releases) if entry.on_disk]
        seeds = [
            self._open.enter_context(self._folder.as_seed(key, hashes.copy()))
            for key in kept
            if self._folder.path_of(key) != path
        ]
        seeds += open_seeds(self._options.seeds, self._path, self._cache, cut, self._open)
        return Mirror(
            self._open.enter_context(open_folder(path)),
            manifest,
            options,
            hashes,
            cache=self._options.cache,
            report=progress,
            baseline=baseline,
            seeds=seeds,
        )

    def _bases(self) -> list[Path]:
        """The releases that the next one is likely to resemble: the one in use, and the latest."""
        record = self._installer.record
        latest = [entry.key for entry in record.releases if entry.on_disk][-1:]
        keys = filter(None, dict.fromkeys([record.current, *latest]))
        return list(map(self._folder.path_of, keys))

    def _with_room(self, open_mirror: Callable[[], Mirror], progress: ProgressCallback) -> Mirror:
        """Open a mirror. While the disk is too full, give up spare releases if that helps."""
        while True:
            spares = [k for k in self._installer.record.spares if k != self.keeper.offered.key]
            try:
                mirror = open_mirror()
            except OSError as error:
                if not (is_disk_full(error) and spares):
                    raise
            else:
                if not ((short := mirror.shortfall) and spares):
                    return mirror
                lacking = short.needed - short.free if short.unit == "bytes" else 0
                if self._folder.space_of(spares, progress) < lacking:
                    return mirror
            self.close()
            release = self._installer.record[spares[0]].release
            log.warning("the disk is full, so release %s goes before its time", release)
            self._installer.apply(life.MakeRoom(spares[:1]), progress)


class _Obstacles(Baseline):
    """Lets a mirror delete only what stands in a served file's way. Added files are to stay."""

    def __init__(self, tree: Tree) -> None:
        super().__init__()
        leaves = {RELEASE_FILE, *(node.path for node in (*tree.files, *tree.links))}
        self._in_the_way = Subtrees(leaves.__contains__)

    def has(self, path: str, status: Status) -> bool:
        return path in self._in_the_way


def _rewrites(mirror: Mirror) -> bool:
    """Whether a mirror changes anything that a program could notice."""
    plan = mirror.plan
    return any(node.path != RELEASE_FILE for node in (*plan.leaves, *plan.make))


def _same_files(one: Manifest, other: Manifest, paths: Collection[str]) -> set[str]:
    """Those of the paths that are files with the same contents in both manifests."""

    def contents(manifest: Manifest) -> set[tuple[str, bytes]]:
        numbered = enumerate(manifest.files)
        return {(f.path, manifest.digests_of_file(n)) for n, f in numbered if f.path in paths}

    return {path for path, _ in contents(one) & contents(other)}


def _dressed_as(listing: Listing, manifest: Manifest) -> Manifest:
    """A manifest whose paths have the modes and times that they have in another release."""
    files = {file.path: file for file in listing.manifest.files}
    folders = {folder.path: folder for folder in listing.manifest.tree.folders}
    tree = manifest.tree._replace(
        files=[replace(files.get(file.path, file), size=file.size) for file in manifest.files],
        folders=[folders.get(folder.path, folder) for folder in manifest.tree.folders],
    )
    return manifest.with_tree(tree)
