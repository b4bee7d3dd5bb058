"""A client's chunks on disk: reading them, adding to them, and making files of them.

Chunks gather in a part file beside the target, which takes its place once complete and synced. A
chunk is written where it is first wanted, and copied to its other places at the end.
"""

import os
import threading
import time
from collections import defaultdict, deque
from collections.abc import Callable, Collection, Container, Iterator, Sequence
from contextlib import contextmanager, suppress
from itertools import groupby
from operator import itemgetter

import numpy as np

from bidcast.broadcast.errors import TransferError
from bidcast.broadcast.fs.folder import (
    BLOCK,
    DirHandle,
    Folder,
    clone_range,
    data_spans,
    read_at,
    status_of,
    write_at,
)
from bidcast.broadcast.fs.hash_cache import HashCache
from bidcast.broadcast.fs.paths import parent
from bidcast.broadcast.fs.sync import sync
from bidcast.broadcast.fs.walk import ProgressCallback
from bidcast.broadcast.mirror import preflight
from bidcast.broadcast.mirror.attributes import Attributes
from bidcast.broadcast.mirror.bases import Bases
from bidcast.broadcast.mirror.failures import Failures
from bidcast.broadcast.mirror.part_files import write_layout
from bidcast.broadcast.mirror.seeds import (
    Span,
    forget_seed_file,
    open_source,
    read_spans,
    seed_path,
)
from bidcast.broadcast.mirror.survey import Holdings
from bidcast.broadcast.wire.bitsets import as_flags

_BATCH = 4 << 20  # bytes copied in one go
_LEAST_CLONE = 1 << 16  # bytes; less would only fragment the file


class Store:
    """The ``ChunkStore`` of a real folder. Any thread may read and write, while one commits.

    It makes the ``files``, and holds back those whose names are ``blocked`` by folders, or
    whose old versions are the bases of patches. It calls ``make_room`` before it writes anything.
    """

    def __init__(
        self,
        folder: Folder,
        holdings: Holdings,
        files: Sequence[int],
        blocked: Container[str],
        attributes: Attributes,
        hashes: HashCache,
        failures: Failures,
        *,
        sparse: bool,
        make_room: Callable[[DirHandle], None],
    ) -> None:
        self._folder, self._holdings, self._attributes = folder, holdings, attributes
        self._manifest = manifest = holdings.manifest
        self._hashes, self._blocked, self._failures = hashes, blocked, failures
        self._sparse, self._make_room = sparse, make_room
        self._sync_failure: TransferError | None = None
        self._lock = threading.RLock()
        self._stored = holdings.stored()
        self._seeded: dict[str, list[int]] = defaultdict(list)  # the chunks that lie in each seed
        self._stamps = {file: status.contents for file, status in holdings.resumed.items()}
        self._suspect: set[int] = set()
        self._dirty: set[int] = set()  # files whose part files are not synced
        self._laid_out: set[int] = set()
        self._base_files: set[str] = set()
        self._cloned: set[int] = set()  # files that share blocks, which a needless write would end
        for number in files:
            if holdings.right[number]:
                self._demote_to_seed(number)
        for chunk, (path, _) in holdings.seed_locations.items():
            self._seeded[path].append(chunk)

        to_write = np.zeros(len(manifest.files), np.bool_)
        to_write[list(files)] = True
        positions = np.flatnonzero(to_write[manifest.owners])
        self._uses = positions[np.argsort(manifest.refs[positions], kind="stable")]
        self._use_starts = np.searchsorted(
            manifest.refs[self._uses], np.arange(manifest.chunks + 1)
        )
        absent = positions[~as_flags(self._stored)[manifest.refs[positions]]]
        lacks = np.bincount(manifest.owners[absent], minlength=len(manifest.files))[list(files)]
        # The files that are not yet in place, and how many positions of each lack their chunk.
        self.unfinished = dict(zip(files, lacks.tolist(), strict=True))
        self.complete = deque(number for number, count in self.unfinished.items() if not count)
        self.held_back: list[int] = []  # whole, while something else must keep the name

    def read(self, chunks: Sequence[int]) -> bytes | None:
        """The chunks end to end, if all are there and match the manifest."""
        with self._folder.handle() as handle:
            return self._read(handle, chunks)

    def write(self, chunks: Sequence[int], data: bytes | memoryview) -> None:
        """Keep those of these chunks that are wanted and not yet here."""
        numbers, view = np.asarray(chunks, np.int64), memoryview(data)
        starts, ends = self._use_starts[numbers], self._use_starts[numbers + 1]
        bounds = np.cumsum(self._manifest.sizes[numbers]) - self._manifest.sizes[numbers]
        with self._lock, self._folder.handle() as handle:
            new = (starts < ends) & ~as_flags(self._stored)[numbers]
            if new.any():
                self._make_room(handle)
            self._put(handle, self._uses[starts[new]].tolist(), bounds[new].tolist(), view)
            as_flags(self._stored)[numbers[new]] = True
            counts = (ends - starts)[new]
            uses = np.repeat(starts[new] - np.cumsum(counts) + counts, counts) + np.arange(
                counts.sum()
            )
            files, gains = np.unique(self._manifest.owners[self._uses[uses]], return_counts=True)
            for file, gain in zip(files.tolist(), gains.tolist(), strict=True):
                self.unfinished[file] -= gain
                if not self.unfinished[file]:
                    self.complete.append(file)

    def find_bases(self, catalogue: bytes, report: ProgressCallback) -> Bases:
        """The pieces of a server's catalogue that are here. Their files then stay until the end."""
        holdings, files = self._holdings, {}
        for number, seed in enumerate(holdings.seeds):
            with suppress(OSError):
                for path, record in seed.records(catalogue, report):
                    files[seed_path(number, path)] = record
        if holdings.others and self._has_room_for_both_versions():
            files |= holdings.others
        bases = Bases(catalogue, files, self._folder, holdings.seeds)
        self._base_files = bases.paths
        return bases

    def commit(self, report: ProgressCallback) -> None:
        """Put the complete files in place, and make all that was written survive a power cut."""
        if self._sync_failure:  # a second sync would succeed without writing anything
            raise self._sync_failure
        with self._lock:
            files = list(self.complete)
        with self._folder.handle() as handle:
            if files:
                with self._lock:
                    self._make_room(handle)
            for number in files:
                self._seal(handle, number, report)
            with self._lock:
                for number in files:  # before the sync, since their old versions are about to go
                    self._rescue(handle, self._manifest.files[number].path)
                for number in self._dirty.difference(files, self._laid_out):
                    self._write_layout(handle, number)
                dirty, self._dirty = self._dirty, set()
            written = [number for number in sorted(dirty.union(files)) if number in self.unfinished]
            parts = list(map(self._holdings.partial_path, written))
            self._sync(handle, parts, ())
            for number in files:
                path = self._manifest.files[number].path
                if path in self._blocked or path in self._base_files:
                    self.held_back.append(number)
                else:
                    self.publish(handle, number)
                with self._lock:
                    self.complete.popleft()
                    self._dirty.discard(number)
            self._sync(handle, (), set(map(parent, parts)))
            self._hashes.mark_synced(self._manifest.files[number].path for number in files)

    def publish(self, handle: DirHandle, number: int) -> None:
        """Give a whole, synced part file its name. If that fails, a later fetch finds the part."""
        path = self._manifest.files[number].path
        with self._lock, self._failures.tolerating(path, "replace it"):
            handle.replace(self._holdings.partial_path(number), path)
            del self.unfinished[number]
            status = status_of(handle.stat(path))
            if status.contents == self._stamps.pop(number):
                self._hashes.note(path, self._holdings.record_of(number, status), time.time_ns())

    def moved(self, old: str, new: str) -> None:
        """Note that a file in which chunks may lie has been renamed."""
        seed_locations = self._holdings.seed_locations
        for chunk in self._seeded.pop(old, ()):
            seed_locations[chunk] = new, seed_locations[chunk][1]

    def is_seed(self, path: str) -> bool:
        return path in self._seeded

    def _has_room_for_both_versions(self) -> bool:
        """Whether the disk can take all the new files before any old one is replaced."""
        holdings = self._holdings
        sizes = preflight.sizes_to_write(holdings, list(self.unfinished), sparse=self._sparse)
        writes = {holdings.partial_path(number): size for number, size in sizes.items()}
        with self._folder.handle() as handle:
            return not preflight.find_shortfall(handle, writes, (), holdings.found)

    def _read(self, handle: DirHandle, chunks: Sequence[int]) -> bytes | None:
        with self._lock:
            if not all(map(self._stored.__getitem__, chunks)):
                return None
            homes, data = self._homes(chunks), b""
            with suppress(OSError):
                data = read_spans(handle, self._holdings.seeds, homes)
        if (wrong := self._manifest.mismatch(chunks, data)) is None:
            return data
        self._hashes.forget(changed := homes[chunks.index(wrong)][0])
        forget_seed_file(self._holdings.seeds, changed)
        return None

    def _demote_to_seed(self, number: int) -> None:
        """Treat a file that is right, but must be written anew, as a mere source of chunks."""
        holdings = self._holdings
        for position in self._manifest.positions_of(number):
            holdings.filled[position] = 0
            chunk = self._manifest.chunk_at(position)
            if holdings.at[chunk.number] == position:
                holdings.at[chunk.number] = -1
                holdings.seed_locations[chunk.number] = chunk.path, chunk.offset

    def _homes(self, chunks: Sequence[int]) -> list[tuple[str, int, int]]:
        """The path, offset and size of each chunk."""
        holdings, homes = self._holdings, []
        positions = holdings.at[list(chunks)]
        spans = self._manifest.spans(positions)
        last, path = -1, ""
        for chunk, position, (file, offset, size) in zip(
            chunks, positions.tolist(), spans, strict=True
        ):
            if position < 0:
                homes.append((*holdings.seed_locations[chunk], self._manifest.sizes.item(chunk)))
                continue
            if file != last:
                gathering = file in self.unfinished
                path = holdings.partial_path(file) if gathering else self._manifest.files[file].path
                last = file
            homes.append((path, offset, size))
        return homes

    def _put(
        self, handle: DirHandle, positions: list[int], starts: list[int], data: memoryview
    ) -> None:
        """Write to each position the bytes of ``data`` from its start on."""
        holdings = self._holdings
        for file, runs in groupby(self._runs(positions, starts), itemgetter(0)):
            with self._partial(handle, file) as descriptor:
                end = 0
                for _, offset, start, size in runs:
                    self._write_run(descriptor, file, offset, data[start : start + size])
                    end = max(end, offset + size)
                if os.lseek(descriptor, 0, os.SEEK_END) < end:
                    os.ftruncate(descriptor, end)
        as_flags(holdings.filled)[positions] = True
        holdings.at[self._manifest.refs[positions]] = positions

    def _runs(self, positions: list[int], starts: list[int]) -> Iterator[tuple[int, int, int, int]]:
        """The file, offset, start and size of each stretch that can be written in one call."""
        manifest, at, start = self._manifest, np.array(positions, np.int64), np.array(starts)
        file, offset = manifest.owners[at], manifest.offsets[at]
        size = manifest.sizes[manifest.refs[at]]
        breaks = np.ones(len(at), np.bool_)
        breaks[1:] = (np.diff(file) != 0) | (np.diff([offset, start]) != size[:-1]).any(axis=0)
        firsts = np.flatnonzero(breaks)
        columns = file[firsts], offset[firsts], start[firsts], np.add.reduceat(size, firsts)
        return zip(*(column.tolist() for column in columns), strict=True)

    def _write_run(self, descriptor: int, file: int, offset: int, data: memoryview) -> None:
        """Write bytes into a part file, and leave holes for the blocks of zeros among them."""
        spans = [(0, len(data))]
        if file in self._cloned:
            there = read_at(descriptor, offset, len(data)).ljust(len(data), b"\0")
            differences = np.frombuffer(data, np.uint8) ^ np.frombuffer(there, np.uint8)
            spans = data_spans(differences.data, offset)
        elif self._sparse and self._manifest.files[file].size >= BLOCK:
            # An earlier fetch may have left other bytes there.
            earlier = (
                read_at(descriptor, offset, len(data)) if file in self._holdings.resumed else b""
            )
            if earlier == bytes(len(earlier)):
                spans = data_spans(data, offset)
        for start, end in spans:
            write_at(descriptor, offset + start, data[start:end])

    def _copy(self, handle: DirHandle, positions: list[int]) -> None:
        """Fill positions whose chunks lie elsewhere in the folder."""
        manifest = self._manifest
        refs = manifest.refs[positions].tolist()
        chunks = list(dict.fromkeys(refs))
        if (data := self._read(handle, chunks)) is None:
            raise self._changed(manifest.chunk_at(positions[0]).path, "a file that it is made from")
        sizes = manifest.sizes[chunks]
        starts = dict(zip(chunks, (np.cumsum(sizes) - sizes).tolist(), strict=True))
        self._clone(handle, positions, self._homes(refs))
        self._put(handle, positions, [starts[chunk] for chunk in refs], memoryview(data))

    def _clone(self, handle: DirHandle, positions: list[int], homes: list[Span]) -> None:
        """Share the blocks of long unchanged ranges, where the file system can.

        Nothing relies on it: the checked bytes are then written wherever the file differs.
        """
        runs: list[tuple[int, str, int, int, int]] = []  # a file, a source, both offsets, a size
        for (file, offset, size), (path, start, _) in zip(
            self._manifest.spans(positions), homes, strict=True
        ):
            before = runs[-1][4] if runs else 0
            if runs and runs[-1][:4] == (file, path, offset - before, start - before):
                runs[-1] = *runs[-1][:4], before + size
            else:
                runs.append((file, path, offset, start, size))
        for file, path, offset, start, size in runs:
            if self._sparse and size >= _LEAST_CLONE and not (start - offset) % BLOCK:
                with (
                    self._partial(handle, file) as target,
                    suppress(OSError),
                    open_source(handle, self._holdings.seeds, path) as source,
                ):
                    if clone_range(source, start, target, offset, size):
                        self._cloned.add(file)

    def _batches(self, positions: Sequence[int]) -> Iterator[list[int]]:
        count = max(1, _BATCH // self._manifest.cut.size)
        return (list(positions[at : at + count]) for at in range(0, len(positions), count))

    def _rescue(self, handle: DirHandle, path: str) -> None:
        """Before a file is replaced, copy out what other files still need of it."""
        holdings, positions = self._holdings, []
        leaving = [chunk for chunk in self._seeded.get(path, ()) if holdings.at[chunk] < 0]
        for chunk in leaving:
            if self._use_starts[chunk] < self._use_starts[chunk + 1]:
                positions.append(self._uses.item(self._use_starts[chunk]))
            else:
                self._stored[chunk] = 0
        for batch in self._batches(sorted(positions)):
            self._copy(handle, batch)
        for chunk in self._seeded.pop(path, ()):
            del holdings.seed_locations[chunk]

    def _write_layout(self, handle: DirHandle, number: int) -> None:
        """Let a part file that has to wait say which pieces belong in it."""
        if layout := self._holdings.layout_of(number):
            with self._partial(handle, number) as descriptor:
                write_layout(descriptor, self._manifest.files[number].size, *layout)
        self._laid_out.add(number)

    def _seal(self, handle: DirHandle, number: int, report: ProgressCallback) -> None:
        """Fill a complete part file's gaps, check it if need be, and give it its attributes."""
        manifest, file = self._manifest, self._manifest.files[number]
        span, partial = manifest.positions_of(number), self._holdings.partial_path(number)
        filled = self._holdings.filled
        gaps = (
            [p for p in span if not filled[p]] if filled.find(0, span.start, span.stop) >= 0 else []
        )
        report("fetching", 0, None)
        for batch in self._batches(gaps):
            report("fetching", 0, None)
            with self._lock:
                self._copy(handle, batch)
        with self._lock, self._partial(handle, number) as descriptor:
            if os.lseek(descriptor, 0, os.SEEK_END) != file.size:
                os.ftruncate(descriptor, file.size)
            resumed = number in self._holdings.resumed
            if resumed and file.size and not self._sparse and hasattr(os, "posix_fallocate"):
                os.posix_fallocate(descriptor, 0, file.size)  # its gaps passed for zeros
        with self._failures.fatal(file.path):
            for batch in self._batches(span) if number in self._suspect else ():
                data = handle.read(
                    (partial, offset, size) for _, offset, size in manifest.spans(batch)
                )
                if manifest.mismatch(manifest.refs[batch].tolist(), data) is not None:
                    raise self._changed(file.path, "its part file")
            unchanged = bool(self._holdings.right[number])
            self._attributes.apply_to_part(handle, partial, file, unchanged=unchanged)
            self._stamps[number] = status_of(handle.stat(partial)).contents

    @contextmanager
    def _partial(self, handle: DirHandle, number: int) -> Iterator[int]:
        """The open part file. If another hand has written to it since, it is read back."""
        path, stamp = self._holdings.partial_path(number), self._stamps.get(number)
        flags = os.O_RDWR if stamp else os.O_RDWR | os.O_CREAT | os.O_EXCL
        with (
            self._failures.fatal(self._manifest.files[number].path),
            handle.open(path, flags) as opened,
        ):
            status = status_of(os.fstat(opened))
            self._folder.watch_device(status.device, handle.enter(parent(path)))
            if stamp:
                if status.names > 1 or not status.is_file:
                    raise self._changed(self._manifest.files[number].path, "its part file")
                if status.contents != stamp:
                    self._suspect.add(number)
            self._dirty.add(number)
            try:
                yield opened
            finally:
                # With an old time on it, a write within the same tick of the clock shows too.
                with suppress(OSError, TypeError):
                    os.utime(opened, (10**9, 10**9))
                self._stamps[number] = status_of(os.fstat(opened)).contents

    def _sync(self, handle: DirHandle, files: Collection[str], folders: Collection[str]) -> None:
        try:
            with self._failures.fatal(""):
                sync(handle, files, folders)
        except TransferError as error:
            self._sync_failure = error
            raise

    def _changed(self, path: str, what: str) -> TransferError:
        return TransferError(
            f"{self._folder.path / path}: {what} was changed during the fetch; "
            "fetch again to mend it"
        )
