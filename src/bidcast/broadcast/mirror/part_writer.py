"""Writing chunks into part files, and noticing if another hand writes to one."""

import os
import time
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager, suppress
from itertools import groupby
from operator import itemgetter

import numpy as np

from bidcast.broadcast.fs.folder import (
    BLOCK,
    DirHandle,
    clone_range,
    data_spans,
    join_adjacent,
    read_at,
    status_of,
    write_at,
)
from bidcast.broadcast.fs.paths import parent
from bidcast.broadcast.mirror.context import MirrorContext
from bidcast.broadcast.mirror.part_files import write_layout
from bidcast.broadcast.mirror.seeds import Span, open_source
from bidcast.broadcast.mirror.survey import Holdings
from bidcast.broadcast.wire.manifest import Manifest

_BATCH = 4 << 20  # bytes copied or checked in one go
_LEAST_CLONE = 1 << 16  # bytes; less would only fragment the file


class PartWriter:
    """One mirror's part files, each known by its file's number. The caller does the locking."""

    def __init__(self, context: MirrorContext, holdings: Holdings) -> None:
        self._context, self._holdings, self._manifest = context, holdings, holdings.manifest
        # What each part file looked like when we last left it.
        self._stamps = {file: status.contents for file, status in holdings.resumed.items()}
        self._suspect: set[int] = set()  # those that looked otherwise when we came back
        self._unsynced: set[int] = set()
        self._laid_out: set[int] = set()
        self._cloned: set[int] = set()  # those that share blocks, which a needless write would end

    def write(
        self, handle: DirHandle, positions: list[int], starts: list[int], data: memoryview
    ) -> None:
        """Write to each position the bytes of ``data`` from its start on."""
        for file, runs in groupby(self._runs(positions, starts), itemgetter(0)):
            with self._partial(handle, file) as descriptor:
                end = 0
                for _, offset, start, size in runs:
                    self._write_run(descriptor, file, offset, data[start : start + size])
                    end = max(end, offset + size)
                if os.lseek(descriptor, 0, os.SEEK_END) < end:
                    os.ftruncate(descriptor, end)
        self._holdings.note_filled(positions)

    def clone(self, handle: DirHandle, positions: list[int], homes: list[Span]) -> None:
        """Share the blocks of long unchanged ranges, where the file system can.

        Nothing relies on it: the checked bytes are then written wherever the file differs.
        """
        # Ranges are joined only if both files are the same, and the shift between them too.
        ranges = join_adjacent(
            ((file, path, start - offset), offset, size)
            for (file, offset, size), (path, start, _) in zip(
                self._manifest.spans(positions), homes, strict=True
            )
        )
        for (file, path, shift), offset, size in ranges:
            if size >= _LEAST_CLONE and not shift % BLOCK:
                with (
                    self._partial(handle, file) as target,
                    suppress(OSError),
                    open_source(handle, self._holdings.seeds, path) as source,
                ):
                    if clone_range(source, offset + shift, target, offset, size):
                        self._cloned.add(file)

    def cut_to_size(self, handle: DirHandle, number: int) -> None:
        """Give a part file that has all its chunks its final size, which cuts off any layout."""
        size, resumed = self._manifest.files[number].size, number in self._holdings.resumed
        if not resumed and self._is_untouched(handle, number, size):
            return
        with self._partial(handle, number) as descriptor:
            if os.lseek(descriptor, 0, os.SEEK_END) != size:
                os.ftruncate(descriptor, size)
            if (
                resumed
                and size
                and not self._context.options.sparse
                and hasattr(os, "posix_fallocate")
            ):
                os.posix_fallocate(descriptor, 0, size)  # its gaps passed for zeros

    def seal(self, handle: DirHandle, number: int) -> None:
        """Check a whole part file if it is suspect, and give it its attributes."""
        manifest, file = self._manifest, self._manifest.files[number]
        partial = self._holdings.partial_path(number)
        with self._context.failures.fatal(file.path):
            if number in self._suspect:
                for batch in batches(manifest, manifest.positions_of(number)):
                    spans = ((partial, offset, size) for _, offset, size in manifest.spans(batch))
                    if (
                        manifest.mismatch(manifest.refs[batch].tolist(), handle.read(spans))
                        is not None
                    ):
                        raise self._context.failures.changed(file.path, "its part file")
            unchanged = bool(self._holdings.right[number])
            self._context.attributes.apply_to_part(handle, partial, file, unchanged=unchanged)
            self._stamps[number] = status_of(handle.stat(partial)).contents

    def take_unsynced(self, handle: DirHandle, complete: Collection[int]) -> set[int]:
        """The part files written since the last call. Those that must wait first get a layout."""
        for number in self._unsynced.difference(complete, self._laid_out):
            self._write_layout(handle, number)
        unsynced, self._unsynced = self._unsynced, set()
        return unsynced

    def note_published(self, handle: DirHandle, number: int) -> None:
        """A sealed part file has got its real name. Remember its digests, if it is untouched."""
        path = self._manifest.files[number].path
        status = status_of(handle.stat(path))
        if status.contents == self._stamps.pop(number):
            self._context.hashes.note(
                path, self._holdings.record_of(number, status), time.time_ns()
            )

    def _is_untouched(self, handle: DirHandle, number: int, size: int) -> bool:
        """Whether a part file is as we left it, has no other name, and has this size."""
        try:
            status = status_of(handle.stat(self._holdings.partial_path(number)))
        except OSError:
            return False
        is_ours = status.is_file and status.names == 1
        return is_ours and status.size == size and status.contents == self._stamps.get(number)

    def _runs(self, positions: list[int], starts: list[int]) -> Iterator[tuple[int, int, int, int]]:
        """The file, offset, start and size of each stretch that can be written in one call."""
        file, offset, size = self._manifest.span_columns(positions)
        start = np.array(starts)
        has_gap = (np.diff([offset, start]) != size[:-1]).any(axis=0)  # in the file or in the data
        begins_run = np.ones(len(positions), np.bool_)
        begins_run[1:] = (np.diff(file) != 0) | has_gap
        firsts = np.flatnonzero(begins_run)
        columns = file[firsts], offset[firsts], start[firsts], np.add.reduceat(size, firsts)
        return zip(*(column.tolist() for column in columns), strict=True)

    def _write_run(self, descriptor: int, file: int, offset: int, data: memoryview) -> None:
        """Write bytes into a part file, and leave holes for the blocks of zeros among them."""
        spans = [(0, len(data))]
        if file in self._cloned:
            there = read_at(descriptor, offset, len(data)).ljust(len(data), b"\0")
            differences = np.frombuffer(data, np.uint8) ^ np.frombuffer(there, np.uint8)
            spans = data_spans(differences.data, offset)
        elif self._context.options.sparse and self._manifest.files[file].size >= BLOCK:
            resumed = file in self._holdings.resumed  # then other bytes may be there already
            earlier = read_at(descriptor, offset, len(data)) if resumed else b""
            if earlier == bytes(len(earlier)):
                spans = data_spans(data, offset)
        for start, end in spans:
            write_at(descriptor, offset + start, data[start:end])

    def _write_layout(self, handle: DirHandle, number: int) -> None:
        """Let a part file that has to wait say which pieces belong in it."""
        if layout := self._holdings.layout_of(number):
            sizes, digests = layout
            with self._partial(handle, number) as descriptor:
                write_layout(descriptor, self._manifest.files[number].size, sizes, digests)
        self._laid_out.add(number)

    @contextmanager
    def _partial(self, handle: DirHandle, number: int) -> Iterator[int]:
        """The open part file. It becomes suspect if another hand has written to it."""
        path, stamp = self._holdings.partial_path(number), self._stamps.get(number)
        failures, real_path = self._context.failures, self._manifest.files[number].path
        flags = os.O_RDWR if stamp else os.O_RDWR | os.O_CREAT | os.O_EXCL
        with failures.fatal(real_path), handle.open(path, flags) as opened:
            status = status_of(os.fstat(opened))
            self._context.folder.watch_device(status.device, handle.enter(parent(path)))
            if stamp:
                if status.names > 1 or not status.is_file:
                    raise failures.changed(real_path, "its part file")
                if status.contents != stamp:
                    self._suspect.add(number)
            self._unsynced.add(number)
            try:
                yield opened
            finally:
                # Backdate it, so that even a write within this tick of the clock will show.
                with suppress(OSError, TypeError):
                    os.utime(opened, (10**9, 10**9))
                self._stamps[number] = status_of(os.fstat(opened)).contents


def batches(manifest: Manifest, positions: Sequence[int]) -> Iterator[list[int]]:
    """The positions, in lists whose bytes fit in memory."""
    count = max(1, _BATCH // manifest.cut.size)
    return (list(positions[at : at + count]) for at in range(0, len(positions), count))
