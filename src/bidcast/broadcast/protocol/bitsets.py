"""Sets of chunks as Python integers: one operation covers the whole folder."""

from collections.abc import Iterable, Iterator

import numpy as np

from bidcast.broadcast.errors import ProtocolError


def bitset(chunks: Iterable[int]) -> int:
    bits = 0
    for chunk in chunks:
        bits |= 1 << chunk
    return bits


def lowest(bits: int) -> int:
    return (bits & -bits).bit_length() - 1


def members(bits: int) -> Iterator[int]:
    """The chunks of a small set, in order."""
    while bits:
        yield lowest(bits)
        bits &= bits - 1


def to_bitmap(flags: bytes | bytearray) -> bytes:
    """Pack one byte for each chunk into one bit."""
    return np.packbits(np.frombuffer(flags, np.uint8), bitorder="little").tobytes()


def from_bitmap(bitmap: bytes, chunks: int) -> int:
    bits = int.from_bytes(bitmap, "little")
    if bits >> chunks:
        raise ProtocolError("a bitmap names a chunk that the manifest lacks")
    return bits
