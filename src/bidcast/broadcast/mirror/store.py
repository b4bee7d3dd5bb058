"""A client's chunks on disk: reading them, adding to them, and making files of them.

Chunks gather in a part file beside the target, which takes its place once complete and synced. A
chunk is written where it is first wanted, and copied to its other places at the end.
"""

import threading
from collections import defaultdict, deque
from collections.abc import Callable, Collection, Container, Sequence
from contextlib import suppress

import numpy as np

from bidcast.broadcast.errors import TransferError
from bidcast.broadcast.fs.folder import DirHandle
from bidcast.broadcast.fs.paths import parent
from bidcast.broadcast.fs.sync import sync
from bidcast.broadcast.mirror.bases import Bases
from bidcast.broadcast.mirror.context import MirrorContext
from bidcast.broadcast.mirror.part_writer import PartWriter, batches
from bidcast.broadcast.mirror.seeds import forget_seed_file, read_spans, seed_path
from bidcast.broadcast.mirror.space import has_room_for_both_versions
from bidcast.broadcast.mirror.survey import Holdings
from bidcast.broadcast.wire.bitsets import Flags, as_flags
from bidcast.broadcast.wire.chunking import Integers
from bidcast.broadcast.wire.manifest import Manifest


class Backlog:
    """The ``files`` that are still to be put in place, and the chunks for which they wait.

    A *use* of a chunk is a position in one of these files at which it belongs.
    """

    def __init__(self, manifest: Manifest, files: Sequence[int], stored: Flags) -> None:
        self._owners, refs = manifest.owners, manifest.refs
        to_write = np.zeros(len(manifest.files), np.bool_)
        to_write[list(files)] = True
        positions = np.flatnonzero(to_write[self._owners])
        # The uses sorted by their chunks, and where those of each chunk begin.
        self._uses = positions[np.argsort(refs[positions], kind="stable")]
        self._use_starts = np.searchsorted(refs[self._uses], np.arange(manifest.chunks + 1))
        absent = positions[~stored[refs[positions]]]
        lacks = np.bincount(self._owners[absent], minlength=len(manifest.files))[list(files)]
        # For each file, how many of its positions lack their chunk.
        self.unfinished = dict(zip(files, lacks.tolist(), strict=True))
        self.complete = deque(number for number, count in self.unfinished.items() if not count)

    def has_use_for(self, chunks: Integers) -> Flags:
        return self._use_starts[chunks] < self._use_starts[chunks + 1]

    def first_uses(self, chunks: Integers) -> list[int]:
        positions: list[int] = self._uses[self._use_starts[chunks]].tolist()
        return positions

    def note_stored(self, chunks: Integers) -> None:
        """These chunks have come, which may complete some files."""
        starts = self._use_starts[chunks]
        counts = self._use_starts[chunks + 1] - starts
        uses_before = np.cumsum(counts) - counts
        uses = self._uses[np.repeat(starts - uses_before, counts) + np.arange(counts.sum())]
        files, gains = np.unique(self._owners[uses], return_counts=True)
        for file, gain in zip(files.tolist(), gains.tolist(), strict=True):
            self.unfinished[file] -= gain
            if not self.unfinished[file]:
                self.complete.append(file)

    def note_committed(self) -> None:
        """The first of the complete files needs no further commit."""
        self.complete.popleft()

    def note_published(self, file: int) -> None:
        del self.unfinished[file]


class Store:
    """The ``ChunkStore`` of a real folder. Any thread may read and write, while one commits.

    It makes the ``files``, and holds back those whose names are ``blocked`` by folders, or
    whose old versions are the bases of patches. It calls ``make_room`` before it writes anything.
    """

    def __init__(
        self,
        context: MirrorContext,
        holdings: Holdings,
        files: Sequence[int],
        blocked: Container[str],
        make_room: Callable[[DirHandle], None],
    ) -> None:
        self._context, self._holdings, self._manifest = context, holdings, holdings.manifest
        self._blocked, self._make_room = blocked, make_room
        self._base_files: set[str] = set()
        self._held_back: list[int] = []  # whole, while something else must keep the name
        self._sync_failure: TransferError | None = None
        self._lock = threading.RLock()
        self._stored = holdings.stored()
        self._backlog = Backlog(self._manifest, files, as_flags(self._stored))
        self._parts = PartWriter(context, holdings)
        for number in files:
            if holdings.right[number]:
                holdings.demote_to_seed(number)
        self._seeded: dict[str, list[int]] = defaultdict(list)  # the chunks that lie in each seed
        for chunk, (path, _) in holdings.seed_locations.items():
            self._seeded[path].append(chunk)

    @property
    def has_complete_files(self) -> bool:
        return bool(self._backlog.complete)

    def read(self, chunks: Sequence[int]) -> bytes | None:
        """The chunks end to end, if all are there and match the manifest."""
        with self._context.folder.handle() as handle:
            return self._read(handle, chunks)

    def write(self, chunks: Sequence[int], data: bytes | memoryview) -> None:
        """Keep those of these chunks that are wanted and not yet here."""
        numbers, backlog = np.asarray(chunks, np.int64), self._backlog
        sizes = self._manifest.sizes[numbers]
        starts = np.cumsum(sizes) - sizes
        with self._lock, self._context.folder.handle() as handle:
            is_new = backlog.has_use_for(numbers) & ~as_flags(self._stored)[numbers]
            new = numbers[is_new]
            if len(new):
                self._make_room(handle)
            positions = backlog.first_uses(new)
            self._parts.write(handle, positions, starts[is_new].tolist(), memoryview(data))
            as_flags(self._stored)[new] = True
            backlog.note_stored(new)

    def find_bases(self, catalogue: bytes) -> Bases:
        """The pieces of a server's catalogue that are here. Their files then stay until the end."""
        holdings, files = self._holdings, {}
        for number, seed in enumerate(holdings.seeds):
            with suppress(OSError):
                for path, record in seed.records(catalogue, self._context.report):
                    files[seed_path(number, path)] = record
        if holdings.others and self._has_room_for_both_versions():
            files |= holdings.others
        bases = Bases(catalogue, files, self._context.folder, holdings.seeds)
        self._base_files = bases.paths
        return bases

    def commit(self) -> None:
        """Put the complete files in place, and make all that was written survive a power cut."""
        if self._sync_failure:  # a second sync would succeed without writing anything
            raise self._sync_failure
        with self._lock:
            files = list(self._backlog.complete)
        paths = [self._manifest.files[number].path for number in files]
        with self._context.folder.handle() as handle:
            if files:
                with self._lock:
                    self._make_room(handle)
            for number in files:
                self._make_whole(handle, number)
            with self._lock:
                for path in paths:  # before the sync, since their old versions are about to go
                    self._rescue(handle, path)
                written = self._parts.take_unsynced(handle, complete=files).union(files)
            gathering = [number for number in sorted(written) if number in self._backlog.unfinished]
            parts = list(map(self._holdings.partial_path, gathering))
            self._sync(handle, parts, ())
            for number, path in zip(files, paths, strict=True):
                if path in self._blocked or path in self._base_files:
                    self._held_back.append(number)
                else:
                    self._publish(handle, number)
                with self._lock:
                    self._backlog.note_committed()
            self._sync(handle, (), set(map(parent, parts)))
            self._context.hashes.mark_synced(paths)

    def publish_held_back(self, handle: DirHandle) -> None:
        for number in self._held_back:
            self._publish(handle, number)

    def moved(self, old: str, new: str) -> None:
        """Note that a file in which chunks may lie has been renamed."""
        self._holdings.move_seed_locations(self._seeded.pop(old, ()), new)

    def is_seed(self, path: str) -> bool:
        return path in self._seeded

    def _has_room_for_both_versions(self) -> bool:
        files, sparse = list(self._backlog.unfinished), self._context.options.sparse
        with self._context.folder.handle() as handle:
            return has_room_for_both_versions(handle, self._holdings, files, sparse=sparse)

    def _read(self, handle: DirHandle, chunks: Sequence[int]) -> bytes | None:
        with self._lock:
            if not all(map(self._stored.__getitem__, chunks)):
                return None
            homes, data = self._holdings.locate(chunks, self._backlog.unfinished), b""
            with suppress(OSError):
                data = read_spans(handle, self._holdings.seeds, homes)
        if (wrong := self._manifest.mismatch(chunks, data)) is None:
            return data
        self._context.hashes.forget(changed := homes[chunks.index(wrong)][0])
        forget_seed_file(self._holdings.seeds, changed)
        return None

    def _copy(self, handle: DirHandle, positions: list[int]) -> None:
        """Fill positions whose chunks lie elsewhere in the folder."""
        manifest = self._manifest
        refs = manifest.refs[positions].tolist()
        chunks = list(dict.fromkeys(refs))
        if (data := self._read(handle, chunks)) is None:
            path = manifest.chunk_at(positions[0]).path
            raise self._context.failures.changed(path, "a file that it is made from")
        if self._context.options.sparse:
            homes = self._holdings.locate(refs, self._backlog.unfinished)
            self._parts.clone(handle, positions, homes)
        sizes = manifest.sizes[chunks]
        starts = dict(zip(chunks, (np.cumsum(sizes) - sizes).tolist(), strict=True))
        self._parts.write(handle, positions, [starts[chunk] for chunk in refs], memoryview(data))

    def _make_whole(self, handle: DirHandle, number: int) -> None:
        """Copy into a complete file's part file the chunks that lie elsewhere, and seal it."""
        span, filled = self._manifest.positions_of(number), self._holdings.filled
        has_gaps = filled.find(0, span.start, span.stop) >= 0
        gaps = [position for position in span if not filled[position]] if has_gaps else []
        self._context.report("fetching", 0, None)
        for batch in batches(self._manifest, gaps):
            self._context.report("fetching", 0, None)
            with self._lock:
                self._copy(handle, batch)
        with self._lock:
            self._parts.cut_to_size(handle, number)
        self._parts.seal(handle, number)

    def _rescue(self, handle: DirHandle, path: str) -> None:
        """Before a file is replaced, copy out what other files still need of it."""
        if path not in self._seeded:
            return
        inside = np.array(self._seeded[path], np.int64)
        only_here = inside[self._holdings.at[inside] < 0]
        is_needed = self._backlog.has_use_for(only_here)
        as_flags(self._stored)[only_here[~is_needed]] = False
        positions = sorted(self._backlog.first_uses(only_here[is_needed]))
        for batch in batches(self._manifest, positions):
            self._copy(handle, batch)
        self._holdings.forget_seed_locations(self._seeded.pop(path))

    def _publish(self, handle: DirHandle, number: int) -> None:
        """Give a whole, synced part file its name. If that fails, a later fetch finds the part."""
        path = self._manifest.files[number].path
        with self._lock, self._context.failures.tolerating(path, "replace it"):
            handle.replace(self._holdings.partial_path(number), path)
            self._backlog.note_published(number)
            self._parts.note_published(handle, number)

    def _sync(self, handle: DirHandle, files: Collection[str], folders: Collection[str]) -> None:
        try:
            with self._context.failures.fatal(""):
                sync(handle, files, folders)
        except TransferError as error:
            self._sync_failure = error
            raise
