"""Sending only the parts of a large manifest that a client lacks, in the manner of zsync.

The server cuts the uncompressed manifest into blocks by content, and sends an *outline*: a short
hash of each. The client cuts what it has likewise, and asks for the other blocks. So the server
need not know, or keep, any earlier manifest.
"""

import math
from collections.abc import Iterator
from typing import Annotated

from blake3 import blake3
from msgspec import Meta, Struct, msgpack

from bidcast.broadcast.errors import ProtocolError
from bidcast.broadcast.wire.bitsets import bitmap_of, bitset, from_bitmap, members
from bidcast.broadcast.wire.chunking import Chunking
from bidcast.broadcast.wire.compression import QUICK_PORTABLE, compress, expand
from bidcast.broadcast.wire.manifest import MAX_MANIFEST_SIZE, PIECE_SIZES
from bidcast.broadcast.wire.messages import pack, parse

WORTHWHILE = 1 << 16  # bytes of an encoded manifest, below which it is sent whole

_HASH_SIZE = 8  # a collision only makes the manifest fail its digest, and come whole
_MAX_BLOCKS = 1 << 17
_LEAST_BLOCK, _LARGEST_BLOCK = 1 << 10, 1 << 16  # bytes


class _Outline(Struct, array_like=True):
    block_size: Annotated[int, Meta(ge=_LEAST_BLOCK, le=_LARGEST_BLOCK)]
    hashes: Annotated[bytes, Meta(max_length=_MAX_BLOCKS * _HASH_SIZE)]
    piece_size: Annotated[int, Meta(ge=PIECE_SIZES[0], le=PIECE_SIZES[1])] | None


class _Patch(Struct, array_like=True):
    numbers: bytes  # a bitmap
    blocks: list[bytes]


_OUTLINE, _PATCH = msgpack.Decoder(_Outline), msgpack.Decoder(_Patch)


class BlockSource:
    """The server's side: the ``outline`` of an encoded manifest, and any of its blocks."""

    def __init__(self, encoded: bytes, cut: Chunking) -> None:
        document = uncompressed(encoded)
        # At this size the outline is about as long as the few blocks that a small change touches.
        exponent = round(math.log2(len(document) * 2) / 2)
        size = min(max(1 << exponent, _LEAST_BLOCK), _LARGEST_BLOCK)
        self._blocks = list(_cut(document, size))
        hashes = b"".join(map(_hash, self._blocks))
        self.outline = pack(_Outline(size, hashes, cut.piece_size))

    def parse_request(self, bitmap: bytes) -> int:
        """The bitset of the blocks that a client asks for, or ``ProtocolError``."""
        return from_bitmap(bitmap, len(self._blocks))

    def patch(self, wanted: int) -> bytes:
        blocks = [self._blocks[number] for number in members(wanted)]
        return compress(pack([bitmap_of(wanted, len(self._blocks)), blocks]))


class Reassembly:
    """The client's side: gathers the blocks of an outline, from what it has and from a patch.

    A malformed outline or patch raises ``ProtocolError``.
    """

    def __init__(self, outline: bytes) -> None:
        parsed = parse(_OUTLINE, outline)
        self.piece_size, self._block_size = parsed.piece_size, parsed.block_size
        starts = range(0, len(parsed.hashes), _HASH_SIZE)
        self._hashes = [parsed.hashes[start : start + _HASH_SIZE] for start in starts]
        self._blocks: list[memoryview | bytes] = [b""] * len(starts)

    def search(self, data: bytes) -> None:
        have = {_hash(block): block for block in _cut(data, self._block_size)}
        self._blocks = [have.get(wanted, b"") for wanted in self._hashes]

    def request(self) -> bytes:
        """A bitmap of the blocks that are still missing."""
        missing = bitset(number for number, block in enumerate(self._blocks) if not block)
        return bitmap_of(missing, len(self._blocks))

    def finish(self, patch: bytes) -> bytes:
        """The encoded manifest, which the caller must check against its digest."""
        parsed = parse(_PATCH, expand(patch, 2 * MAX_MANIFEST_SIZE, "a patch"))
        numbers = members(from_bitmap(parsed.numbers, len(self._blocks)))
        for number, block in zip(numbers, parsed.blocks, strict=False):
            self._blocks[number] = block
        if sum(map(len, self._blocks)) > MAX_MANIFEST_SIZE:
            raise ProtocolError("the manifest's blocks are too long")
        return compress(b"".join(self._blocks), QUICK_PORTABLE)


def uncompressed(encoded: bytes) -> bytes:
    return expand(encoded, MAX_MANIFEST_SIZE, "the manifest")


def _cut(data: bytes, size: int) -> Iterator[memoryview | bytes]:
    from pyfastcdc import FastCDC

    view = memoryview(data)
    return (view[cut.offset : cut.offset + cut.length] for cut in FastCDC(size).cut_buf(data))


def _hash(block: memoryview | bytes) -> bytes:
    return blake3(block).digest(_HASH_SIZE)
