"""Where a fetch puts a release. This has the interface, and the folder that is updated in place."""

import logging
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Protocol

from msgspec.structs import replace

from bidcast.broadcast.errors import TransferError, cause
from bidcast.broadcast.fs.folder import Folder
from bidcast.broadcast.fs.walk import ProgressCallback, walk
from bidcast.broadcast.install import lifecycle as life
from bidcast.broadcast.install.keeper import Keeper
from bidcast.broadcast.install.options import DestinationOptions
from bidcast.broadcast.install.record_file import CachedRecord
from bidcast.broadcast.mirror.apply import Mirror
from bidcast.broadcast.mirror.deletion import Baseline
from bidcast.broadcast.mirror.fetch_cache import FetchCache
from bidcast.broadcast.mirror.part_files import is_hidden
from bidcast.broadcast.mirror.seeds import Seed
from bidcast.broadcast.wire.chunking import Chunking
from bidcast.broadcast.wire.manifest import Manifest

log = logging.getLogger(__name__)

_LARGE_FILE_PIECES = 256  # the digests of fewer would fill no block of a manifest


class Destination(Protocol):
    """Gives a mirror for each manifest, which the caller fills between ``prepare`` and ``stage``.

    A mirror lasts until the next survey, or until ``close``. Every method is slow.
    """

    keeper: Keeper
    can_survey_ahead: bool  # a survey changes nothing, so it can be tried on an old manifest

    def take_stock(self, baseline: Baseline, progress: ProgressCallback) -> None:
        """Note what the folder holds. Call it before any long wait, and before a survey."""

    def likeness(self, cut: Chunking, progress: ProgressCallback) -> bytes:
        """Bytes that the server's manifest is likely to have, judging by what is here."""

    def survey(self, manifest: Manifest, baseline: Baseline, progress: ProgressCallback) -> Mirror:
        """Compare what is here with a manifest, or raise ``Declined``."""

    def prepare(self, mirror: Mirror, progress: ProgressCallback) -> None: ...

    def stage(self, mirror: Mirror, progress: ProgressCallback) -> bool:
        """Finish the mirror, and say whether it was of the offered release or mended another."""

    def close(self) -> None: ...


class InPlace:
    """The ``Destination`` that is the user's folder itself."""

    can_survey_ahead = True

    def __init__(self, path: Path, options: DestinationOptions, cache: FetchCache) -> None:
        self._path, self._options, self._cache = path, options, cache
        self._open = ExitStack()
        self.keeper = Keeper(path, options, CachedRecord(cache.record_file), folder=None)
        self._installer, self._gate = self.keeper.installer, self.keeper.gate

    def close(self) -> None:
        self._open.close()

    def take_stock(self, baseline: Baseline, progress: ProgressCallback) -> None:
        """Note what is here now, since nothing that comes later may be deleted."""
        options = self._options.mirror
        self._options.reclaim()
        if options.delete and baseline.found is None:
            with open_folder(self._path) as folder:
                baseline.found = walk(folder, options.excludes, options.private, progress).found

    def likeness(self, cut: Chunking, progress: ProgressCallback) -> bytes:
        """The digests and sizes of the large files' pieces. They are most of a manifest's bytes."""

        def advance(size: int) -> None:
            progress("hashing", 0, None)

        options, hashes, records = self._options.mirror, self._cache.hashes(cut), []
        with open_folder(self._path) as folder, folder.handle() as handle:
            found = walk(folder, options.excludes, options.private, progress).found
            hashes.check_devices({status.device for status in found.values()})
            if any(map(is_hidden, found)):  # only a survey knows what to believe after a failure
                return b""
            for path, status in sorted(found.items()):
                if status.is_file and status.size >= _LARGE_FILE_PIECES * cut.size:
                    with suppress(OSError):
                        known = hashes.known(path, status)
                        records.append(known or hashes.hash(handle, path, advance))
        return b"".join([*(each.digests for each in records), *(each.sizes for each in records)])

    def survey(self, manifest: Manifest, baseline: Baseline, progress: ProgressCallback) -> Mirror:
        self.close()
        options = self._options
        manifest, offered = self._gate.admit(manifest, has_seeds=bool(options.seeds))
        self.keeper.offered = offered = replace(offered, key=offered.key or offered.contents)
        self._gate.refuse_if_held(offered)
        return Mirror(
            self._open.enter_context(open_folder(self._path)),
            manifest,
            options.mirror,
            self._cache.hashes(manifest.cut),
            cache=options.cache,
            report=progress,
            baseline=baseline,
            seeds=open_seeds(options.seeds, self._path, self._cache, manifest.cut, self._open),
        )

    def prepare(self, mirror: Mirror, progress: ProgressCallback) -> None:
        offered = self.keeper.offered
        is_changing = not mirror.lacks_nothing or mirror.plan.delete
        if is_changing and offered.key != self._installer.record.current:
            if refusal := self._installer.ask_before(offered, progress):
                raise TransferError(f"release {offered.release} is not fetched, since {refusal}")
            self._installer.apply(life.Overwriting(offered.key), progress)
        mirror.prepare()

    def stage(self, mirror: Mirror, progress: ProgressCallback) -> bool:
        mirror.finish()
        mirror.check_whole()
        self.keeper.stage(progress)
        return True


def open_folder(path: Path) -> Folder:
    try:
        return Folder(path)
    except OSError as error:
        raise TransferError(f"{path}: cannot use it as a folder: {cause(error)}") from None


def open_seeds(
    paths: Sequence[Path], destination: Path, cache: FetchCache, cut: Chunking, stack: ExitStack
) -> list[Seed]:
    """Those of the user's seeds that can be opened. They stay open until ``stack`` closes."""
    seeds = []
    for path in paths:
        try:
            seed = Seed(path, cache.hashes_of_seed(path, cut), private=[destination])
            seeds.append(stack.enter_context(seed))
        except OSError as error:
            log.warning("%s: doing without this seed: %s", path, cause(error))
    return seeds
