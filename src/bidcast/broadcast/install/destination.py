"""Where a fetch puts a release. This has the interface, and the folder that is updated in place."""

import logging
from collections.abc import Callable, Sequence
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import NamedTuple, Protocol

from msgspec.structs import replace

from bidcast.broadcast.errors import TransferError, cause
from bidcast.broadcast.fs.folder import Folder
from bidcast.broadcast.fs.walk import ProgressCallback, walk
from bidcast.broadcast.install import lifecycle as life
from bidcast.broadcast.install.gate import Gate
from bidcast.broadcast.install.hooks import Hooks
from bidcast.broadcast.install.installer import Installer
from bidcast.broadcast.install.keeper import Keeper
from bidcast.broadcast.install.record_file import CachedRecord
from bidcast.broadcast.mirror.apply import Mirror
from bidcast.broadcast.mirror.deletion import Baseline
from bidcast.broadcast.mirror.fetch_cache import FetchCache
from bidcast.broadcast.mirror.options import MirrorOptions
from bidcast.broadcast.mirror.part_files import is_hidden
from bidcast.broadcast.mirror.seeds import Seed
from bidcast.broadcast.mirror.trust import ReleasePolicy
from bidcast.broadcast.wire.chunking import Chunking
from bidcast.broadcast.wire.manifest import Manifest

log = logging.getLogger(__name__)

_LARGE_FILE_PIECES = 256  # the digests of fewer would fill no block of a manifest


class DestinationOptions(NamedTuple):
    """How releases are chosen, built and put in use."""

    mirror: MirrorOptions
    hooks: Hooks
    cache: int = 0  # bytes for overheard chunks
    policy: ReleasePolicy = ReleasePolicy()
    seeds: Sequence[Path] = ()
    keep: int | None = None
    stage: bool = False
    following: bool = False
    reclaim: Callable[[], bool] = lambda: False  # makes and locks the folder again if it has gone


class Destination(Protocol):
    """Gives a mirror for each manifest, which the caller fills between ``prepare`` and ``stage``.

    A mirror lasts until the next survey, or until ``close``. Every method is slow.
    """

    keeper: Keeper
    can_survey_ahead: bool  # whether a survey changes nothing, so that it may be a guess

    def take_stock(self, baseline: Baseline, progress: ProgressCallback) -> None:
        """Note what the folder holds. Call it before any long wait, and before a survey."""

    def likeness(self, cut: Chunking, progress: ProgressCallback) -> bytes:
        """Bytes that the server's manifest is likely to have, judging by what is here."""

    def survey(self, manifest: Manifest, baseline: Baseline, progress: ProgressCallback) -> Mirror:
        """Compare what is here with a manifest, or raise ``Declined``."""

    def prepare(self, mirror: Mirror, progress: ProgressCallback) -> None: ...

    def stage(self, mirror: Mirror, progress: ProgressCallback) -> bool:
        """Finish the mirror. It gives false if that only mended another release than this one."""

    def close(self) -> None: ...


class InPlace:
    """The ``Destination`` that is the user's folder itself."""

    can_survey_ahead = True

    def __init__(self, path: Path, options: DestinationOptions, cache: FetchCache) -> None:
        self._path, self._options, self._cache = path, options, cache
        self._open = ExitStack()
        self._installer = Installer(path, CachedRecord(cache.record_file), None, options.hooks)
        self._gate = Gate(
            options.policy,
            options.mirror,
            path,
            lambda: self._installer.record,
            hooks=options.hooks.identity,
            is_exact=False,
            following=options.following,
        )
        self.keeper = Keeper(
            self._installer,
            self._gate,
            None,
            options.reclaim,
            switches=True,
            following=options.following,
        )

    def close(self) -> None:
        self._open.close()

    def take_stock(self, baseline: Baseline, progress: ProgressCallback) -> None:
        """Only what is here now may be deleted, whatever comes meanwhile."""
        options = self._options.mirror
        self._options.reclaim()
        if options.delete and baseline.found is None:
            with open_folder(self._path) as folder:
                baseline.found = walk(folder, options.excludes, options.private, progress).found

    def likeness(self, cut: Chunking, progress: ProgressCallback) -> bytes:
        """The digests and sizes of the large files' pieces, which is most of a manifest of them."""
        options, hashes, records = self._options.mirror, self._cache.hashes(cut), []
        with open_folder(self._path) as folder, folder.handle() as handle:
            found = walk(folder, options.excludes, options.private, progress).found
            hashes.check_devices({status.device for status in found.values()})
            if any(map(is_hidden, found)):  # only a survey knows what to believe after a failure
                return b""
            for path, status in sorted(found.items()):
                if status.is_file and status.size >= _LARGE_FILE_PIECES * cut.size:
                    with suppress(OSError):
                        records.append(
                            hashes.known(path, status)
                            or hashes.hash(handle, path, lambda _: progress("hashing", 0, None))
                        )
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
