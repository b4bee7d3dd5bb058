"""What a client holds, wants and has cached. It outlives any one connection."""

from collections.abc import Iterable, Iterator, Sequence
from functools import lru_cache
from itertools import islice
from typing import Protocol

from bidcast.broadcast.errors import TransferError
from bidcast.broadcast.protocol.bitsets import to_bitmap
from bidcast.broadcast.protocol.manifest import Manifest
from bidcast.broadcast.protocol.messages import MAX_LIST
from bidcast.model.errors import quote

_HEADROOM = 8  # chunks that the cache can take between two trims
_RECENT_BYTES = 8 << 20  # a chunk that was just proven is about to be needed for decoding


class Shelf(Protocol):
    """Where the client's chunks lie."""

    def read(self, chunk: int) -> bytes | None:
        """The chunk, if it is there and matches the manifest."""

    def write(self, chunk: int, data: bytes) -> None: ...


class Inventory:
    """``stored`` flags the chunks on the shelf, and ``files`` are the wanted ones, in order."""

    def __init__(
        self, manifest: Manifest, shelf: Shelf, stored: bytearray, files: Sequence[int], cache: int
    ) -> None:
        self.manifest = manifest
        self.stored = stored
        self.wanted = bytearray(manifest.chunks)
        for file in files:
            span = manifest.chunks_of(file)
            self.wanted[span.start : span.stop] = b"\1" * len(span)
        self.lacking = bytearray(w > s for w, s in zip(self.wanted, stored, strict=True))
        self.total_bytes = sum(manifest.files[file].size for file in files)
        self.lacking_bytes = sum(manifest.chunk(chunk).size for chunk in flagged(self.lacking))
        self.received_bytes = 0
        self.files = len(files)
        self._places = {file: place for place, file in enumerate(files)}
        self._shelf = shelf
        self._cache: dict[int, bytes] = {}
        self._cache_limit, self._cache_bytes = cache, 0
        self._changes: dict[int, bool] = {}
        self._read_shelf = lru_cache(_RECENT_BYTES // manifest.chunk_size)(shelf.read)

    def __contains__(self, chunk: int) -> bool:
        return bool(self.stored[chunk]) or chunk in self._cache

    @property
    def ready(self) -> float:
        """How many of the wanted files are here without a gap from the start, with a fraction."""
        gap = self.lacking.find(1)
        if gap < 0:
            return float(self.files)
        file = self.manifest.file_of(gap)
        return self._places[file] + self.manifest.chunk(gap).offset / self.manifest.files[file].size

    def report(self) -> bytes:
        """A bitmap of all holdings; ``changes`` counts from here."""
        self._changes.clear()
        flags = bytearray(self.stored)
        for chunk in self._cache:
            flags[chunk] = 1
        return to_bitmap(flags)

    def changes(self) -> tuple[tuple[int, ...], tuple[int, ...]]:
        """The chunks gained and dropped since the last report, as many as fit a message."""
        chunks = list(islice(self._changes, MAX_LIST))
        held = {chunk: self._changes.pop(chunk) for chunk in chunks}
        return tuple(c for c in chunks if held[c]), tuple(c for c in chunks if not held[c])

    def read(self, chunk: int) -> bytes | None:
        if chunk in self._cache or not self.stored[chunk]:
            return self._cache.get(chunk)
        data = self._read_shelf(chunk)
        if data is None:
            if self.wanted[chunk]:
                path = quote(self.manifest.chunk(chunk).path)
                raise TransferError(f"{path} was changed during the fetch; fetch again to mend it")
            self.stored[chunk], self._changes[chunk] = 0, False
        return data

    def can_cache(self, chunk: int) -> bool:
        return self._cache_bytes + self.manifest.chunk(chunk).size <= self._cache_limit

    def keep(self, chunk: int, data: bytes) -> None:
        """Take a chunk that matches the manifest: onto the shelf if wanted, else into the cache."""
        if self.lacking[chunk]:
            self._shelf.write(chunk, data)
            self.stored[chunk], self.lacking[chunk] = 1, 0
            self.lacking_bytes -= len(data)
            self.received_bytes += len(data)
        elif chunk not in self and self.can_cache(chunk):
            self._cache[chunk] = data
            self._cache_bytes += len(data)
        else:
            return
        self._changes[chunk] = True

    def trim(self, pinned: Iterable[int]) -> None:
        """Make room in the cache, oldest first.

        This happens only just before a bid, so a round never counts on a chunk that has gone.
        """
        headroom = min(self._cache_limit // 2, _HEADROOM * self.manifest.chunk_size)
        if self._cache_bytes + headroom > self._cache_limit:
            spared = set(pinned)
            for chunk in [chunk for chunk in self._cache if chunk not in spared]:
                self._cache_bytes -= len(self._cache.pop(chunk))
                self._changes[chunk] = False
                if self._cache_bytes + headroom <= self._cache_limit:
                    break


def flagged(flags: bytearray) -> Iterator[int]:
    """The chunks whose flag is set, in order."""
    chunk = flags.find(1)
    while chunk >= 0:
        yield chunk
        chunk = flags.find(1, chunk + 1)
