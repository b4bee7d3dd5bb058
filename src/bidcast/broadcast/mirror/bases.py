"""The old pieces on a client's disk from which a patch can make new ones."""

from collections.abc import Mapping, Sequence
from contextlib import suppress

import numpy as np

from bidcast.broadcast.fs.folder import Folder
from bidcast.broadcast.fs.hash_cache import Record
from bidcast.broadcast.mirror.seeds import Seed, Span, read_spans
from bidcast.broadcast.wire.manifest import DIGEST_SIZE, short_keys, shorten
from bidcast.broadcast.wire.patches import MAX_PART


class Bases:
    """Finds the pieces of a server's ``catalogue`` in these ``files``. ``held`` flags them."""

    def __init__(
        self, catalogue: bytes, files: Mapping[str, Record], folder: Folder, seeds: Sequence[Seed]
    ) -> None:
        self._folder, self._seeds = folder, seeds
        paths, records = list(files), files.values()
        counts = [len(record.digests) // DIGEST_SIZE for record in records]
        sizes = np.frombuffer(b"".join(record.sizes for record in records), np.uint32)
        starts = np.cumsum(sizes, dtype=np.int64) - sizes
        owners = np.repeat(np.arange(len(paths)), counts)
        offsets = starts - starts[np.searchsorted(owners, owners)]
        listed = short_keys(catalogue)
        local = short_keys(shorten(b"".join(record.digests for record in records)))
        _, numbers, found = np.intersect1d(listed, local, return_indices=True)
        self._spans: dict[int, Span] = {
            number: (paths[owners[at]], offsets.item(at), sizes.item(at))
            for number, at in zip(numbers.tolist(), found.tolist(), strict=True)
        }
        self.held = np.zeros(len(listed), np.bool_)
        self.held[numbers] = True

    @property
    def paths(self) -> set[str]:
        """The files in which they lie."""
        return {path for path, _, _ in self._spans.values()}

    def read(self, numbers: Sequence[int]) -> bytes:
        """These pieces end to end as they now are, or nothing if any is gone."""
        spans = [self._spans[number] for number in numbers if number in self._spans]
        if len(spans) == len(numbers) and sum(size for _, _, size in spans) <= MAX_PART:
            with suppress(OSError), self._folder.handle() as handle:
                return read_spans(handle, self._seeds, spans)
        return b""
