"""What a client holds, wants and has cached. It outlives any one connection."""

from collections.abc import Iterable, Iterator, Sequence
from functools import lru_cache
from itertools import islice
from typing import Protocol

import numpy as np

from bidcast.broadcast.errors import TransferError
from bidcast.broadcast.mirror.bases import Bases
from bidcast.broadcast.wire.bitsets import as_flags, to_bitmap
from bidcast.broadcast.wire.manifest import Chunk, Manifest
from bidcast.broadcast.wire.messages import MAX_LIST
from bidcast.model.errors import quote

_HEADROOM = 8  # chunks that the cache can take between two trims
_RECENT_BYTES = 8 << 20  # a chunk that was just proven is about to be needed for decoding


class ChunkStore(Protocol):
    """Where the client's chunks lie. Any thread may use it."""

    def read(self, chunks: Sequence[int]) -> bytes | None:
        """The chunks end to end, if all are there and match the manifest."""

    def write(self, chunks: Sequence[int], data: bytes | memoryview) -> None: ...


class Inventory:
    """The bidder's view of the folder: which chunks it has, lacks and has overheard.

    ``stored`` flags the chunks in the store, and ``files`` are the wanted ones, in order.
    """

    def __init__(
        self,
        manifest: Manifest,
        store: ChunkStore,
        stored: bytearray,
        files: Sequence[int],
        cache: int,
    ) -> None:
        self.manifest, self.store, self.stored = manifest, store, stored
        self.files = len(files)
        self._files = np.asarray(files, np.int64)
        chosen = np.zeros(len(manifest.files), np.bool_)
        chosen[self._files] = True
        self._positions = np.flatnonzero(chosen[manifest.owners])
        refs = manifest.refs[self._positions]
        self._places = np.full(manifest.chunks, -1)  # each chunk's first wanted position
        self._places[refs[::-1]] = self._positions[::-1]
        self.wanted = bytearray((self._places >= 0).tobytes())
        self.lacking = bytearray((as_flags(self.wanted) > as_flags(stored)).tobytes())
        self.total_bytes = int(manifest.file_sizes[self._files].sum())
        self.lacking_bytes = int(manifest.sizes[as_flags(self.lacking)].sum())
        self.received_bytes = 0
        self.bases: Bases | None = None  # for patches; each connection has its own catalogue
        self._gap = 0  # no wanted position before this one is lacking
        self._cache: dict[int, bytes] = {}
        self._cache_limit, self._cache_bytes = cache, 0
        self._changes: dict[int, bool] = {}
        self._read_store = lru_cache(_RECENT_BYTES // manifest.chunk_size)(store.read)

    def __contains__(self, chunk: int) -> bool:
        return bool(self.stored[chunk]) or chunk in self._cache

    @property
    def ready(self) -> float:
        """How many of the wanted files are here without a gap from the start, with a fraction."""
        manifest, lacking = self.manifest, as_flags(self.lacking)
        while len(ahead := self._positions[self._gap : self._gap + 256]):
            gaps = np.flatnonzero(lacking[manifest.refs[ahead]])
            if len(gaps):
                self._gap += gaps.item(0)
                position = ahead.item(gaps.item(0))
                file = manifest.owners.item(position)
                share = manifest.offsets.item(position) / manifest.files[file].size
                return float(np.searchsorted(self._files, file)) + share
            self._gap += len(ahead)
        return float(self.files)

    def chunk(self, number: int) -> Chunk:
        """A wanted chunk, where it is first wanted."""
        return self.manifest.chunk_at(self._places.item(number))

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
        data = self._read_store((chunk,))
        if data is None:
            self.lose([chunk])
        return data

    def lose(self, chunks: Sequence[int]) -> None:
        """Give up chunks that could not be read from the store. Losing a wanted one is an error."""
        for chunk in chunks:
            if self.wanted[chunk]:
                path = quote(self.chunk(chunk).path)
                raise TransferError(f"{path} was changed during the fetch; fetch again to mend it")
            self.stored[chunk], self._changes[chunk] = 0, False

    def can_cache(self, chunk: int) -> bool:
        return self._cache_bytes + self.manifest.sizes.item(chunk) <= self._cache_limit

    def keep(self, chunk: int, data: bytes) -> None:
        """Take a chunk that matches the manifest: into the store if wanted, else into the cache."""
        if self.lacking[chunk]:
            self.store.write([chunk], data)
            self.mark_stored([chunk])
        elif chunk not in self and self.can_cache(chunk):
            self._cache[chunk] = data
            self._cache_bytes += len(data)
        else:
            return
        self._changes[chunk] = True

    def mark_stored(self, chunks: Sequence[int]) -> None:
        """Note that these wanted chunks have been written to the store."""
        new = [chunk for chunk in chunks if self.lacking[chunk]]
        for chunk in new:
            self.stored[chunk], self.lacking[chunk] = 1, 0
        size = int(self.manifest.sizes[new].sum())
        self.lacking_bytes -= size
        self.received_bytes += size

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
