"""Cuts and hashes files, and remembers the result for as long as they do not change."""

import logging
import os
import time
from array import array
from collections.abc import Callable, Container, Iterable, Iterator
from contextlib import suppress
from pathlib import Path

from blake3 import blake3
from msgspec import MsgspecError, Struct, msgpack
from msgspec.structs import replace

from bidcast.broadcast.errors import cause
from bidcast.broadcast.fs.folder import BLOCK, DirHandle, Status, data_spans, read_at, status_of
from bidcast.broadcast.fs.mounts import medium_of
from bidcast.broadcast.wire.chunking import Chunking
from bidcast.broadcast.wire.manifest import DIGEST_SIZE, digest
from bidcast.runtime.files import replace_file

log = logging.getLogger(__name__)

_BLOCK = 4 << 20
_PASSES = 3
_LEAST_SPARSE = 1 << 16  # bytes; the holes of a smaller file are not worth counting
_TICK, _COARSE_TICK = 20_000_000, 2_000_000_000  # nanoseconds in which two writes look like one


class Record(Struct, array_like=True, frozen=True, gc=False):
    """A file's chunks: their sizes as 32-bit numbers, and their digests."""

    status: Status
    sizes: bytes
    digests: bytes
    zeros: int = 0  # bytes in blocks of zeros


class _Saved(Struct, array_like=True):
    cut: Chunking
    paths: bytes
    records: list[Record]
    unsynced: bytes
    media: dict[int, int]


class HashCache:
    """The records of a folder's files, by path, which it keeps in ``file`` between runs.

    That file is only a cache: one that is absent, damaged or unwritable costs time alone.
    A record counts only while the file's change time stands, which no writer can put back.
    """

    def __init__(self, file: Path | None, cut: Chunking) -> None:
        self.cut = cut
        self._file = file
        self._records: dict[str, Record] = {}
        self.unsynced: set[str] = set()  # recorded, and not known to be on stable storage
        self._media: dict[int, int] = {}  # what each device held
        self._changed = False
        with suppress(MsgspecError, ValueError):
            saved = msgpack.decode((file and recall(file)) or b"", type=_Saved)
            if saved.cut == cut:
                self._records = dict(zip(os.fsdecode(saved.paths).split("\0"), saved.records))  # noqa: B905
                self.unsynced = self._records.keys() & os.fsdecode(saved.unsynced).split("\0")
                self._media = saved.media

    @property
    def files(self) -> int:
        return len(self._records)

    def check_devices(self, devices: Iterable[int]) -> bool:
        """Forget the files of any device that now holds another image, and say whether one does."""
        media = {device: medium_of(device) for device in devices}
        swapped = {device for device in media if self._media.get(device, 0) != media[device]}
        if swapped:
            self._media, self._changed = media, True
            self.keep_only({p for p, r in self._records.items() if r.status.device not in swapped})
        return bool(swapped)

    def mark_synced(self, paths: Iterable[str]) -> None:
        before = len(self.unsynced)
        self.unsynced.difference_update(paths)
        self._changed |= len(self.unsynced) != before

    def known(self, path: str, status: Status) -> Record | None:
        """The file's record, if its status shows no change since it was made."""
        record = self._records.get(path)
        return record if record and record.status == status else None

    def copy(self) -> "HashCache":
        """The same records, in a cache that is never saved."""
        other = HashCache(None, self.cut)
        other._records, other._media = dict(self._records), self._media
        return other

    def hash(self, handle: DirHandle, path: str, advance: Callable[[int], None]) -> Record:
        """Cut one version of a file, or raise ``OSError``. ``advance`` gets the bytes read."""
        previous = None
        with handle.open(path) as descriptor:
            for _ in range(_PASSES):
                status, begun = status_of(os.fstat(descriptor)), time.time_ns()
                if not status.is_file:
                    break
                if previous and previous.status.size <= status.size:
                    # Two passes that agree saw a whole version, as of a log that only grows.
                    if self._cut(descriptor, previous.status, advance) == previous:
                        return previous
                    status = status_of(os.fstat(descriptor))
                previous = record = self._cut(descriptor, status, advance)
                if record and status_of(os.fstat(descriptor)) == status:
                    self.note(path, record, begun)
                    return record
        raise OSError("it keeps changing")

    def note(self, path: str, record: Record, read_since: int) -> None:
        """Remember a file, unless a write right after it was read could leave no trace."""
        if _would_show_a_write(record.status, read_since):
            self._records[path], self._changed = record, True
            self.unsynced.add(path)
        else:
            self.forget(path)

    def carry_over(self, path: str, before: Status, after: Status) -> None:
        """Keep a file's record, although we have changed its attributes."""
        if record := self.known(path, before):
            self.note(path, replace(record, status=after), time.time_ns())

    def relinked(self, path: str, before: Status, after: Status | None) -> None:
        """Keep a file's record, although we have just made or removed another name of it."""
        record = self.known(path, before)
        if record and after and replace(after, ctime=before.ctime, names=before.names) == before:
            is_synced = path not in self.unsynced
            self.note(path, replace(record, status=after), time.time_ns())
            self.mark_synced([path] if is_synced else [])

    def forget(self, path: str) -> None:
        self._changed |= self._records.pop(path, None) is not None
        self.unsynced.discard(path)

    def keep_only(self, paths: Container[str]) -> None:
        for path in [path for path in self._records if path not in paths]:
            self.forget(path)

    def save(self) -> None:
        if self._changed and self._file:
            paths, unsynced = (os.fsencode("\0".join(p)) for p in (self._records, self.unsynced))
            saved = _Saved(self.cut, paths, [*self._records.values()], unsynced, self._media)
            remember(self._file, msgpack.encode(saved))
            self._changed = False

    def _cut(
        self, descriptor: int, status: Status, advance: Callable[[int], None]
    ) -> Record | None:
        sizes, digests, offset, zeros = array("I"), bytearray(), 0, 0
        for block, lengths in _cut_blocks(descriptor, status.size, self.cut):
            start = 0
            for length in lengths:
                digests += blake3(block[start : start + length]).digest()
                start += length
            sizes.extend(lengths)
            zeros += _count_zeros(block[:start], offset)
            offset += start
            advance(start)
        whole = offset == status.size
        return Record(status, sizes.tobytes(), bytes(digests), zeros) if whole else None


def _would_show_a_write(status: Status, now: int) -> bool:
    """Whether a file's times are old enough that a write from now on must change one of them."""
    # A time in whole seconds is the sign of a file system that keeps no finer ones.
    if status.ctime % 10**9 == 0 and abs(now - status.ctime) <= _COARSE_TICK:
        return False
    tick = _COARSE_TICK if status.mtime % 10**9 == 0 else _TICK
    return abs(now - status.mtime) > tick


def _cut_blocks(
    descriptor: int, size: int, cut: Chunking
) -> Iterator[tuple[memoryview, list[int]]]:
    """A file block by block, each with the lengths of the chunks at its start."""
    offset, block_size = 0, max(_BLOCK // cut.largest, 2) * cut.largest
    while offset < size:
        block = memoryview(read_at(descriptor, offset, min(block_size, size - offset)))
        last = len(block) < block_size or offset + len(block) == size
        lengths = cut.lengths(block, is_last=last)
        yield block, lengths
        offset = size if last else offset + sum(lengths)


def _count_zeros(data: memoryview, offset: int) -> int:
    """The bytes in whole blocks of zeros, for data that lies at ``offset`` in its file."""
    if len(data) < _LEAST_SPARSE:
        return 0
    aligned = data[-offset % BLOCK :]
    aligned = aligned[: len(aligned) // BLOCK * BLOCK]
    return len(aligned) - sum(end - start for start, end in data_spans(aligned, 0))


def recall(file: Path) -> bytes | None:
    """What ``remember`` wrote, if it is intact."""
    try:
        data = file.read_bytes()
    except OSError:
        return None
    body = data[DIGEST_SIZE:]
    return body if digest(body) == data[:DIGEST_SIZE] else None


def remember(file: Path, data: bytes) -> None:
    """Write a cache file as a whole, with a checksum. A failure is only logged."""
    try:
        file.parent.mkdir(0o700, parents=True, exist_ok=True)
        replace_file(file, digest(data) + data, 0o600)
    except OSError as error:
        log.info("cannot write %s, so the next run will hash again: %s", file, cause(error))
