"""The two ways in which files are cut. A server chooses one, and its manifest says which."""

from typing import ClassVar

import numpy as np
from msgspec import Struct
from numpy.typing import NDArray

MAX_CHUNKS = 1 << 20  # rounds keep sets of them as integers
MAX_PIECES = 1 << 22

Integers = NDArray[np.int64]


class FixedChunks(Struct, array_like=True, frozen=True, tag=True):
    """Chunks of ``size`` bytes at fixed offsets, for an XOR code. Each has a number of its own."""

    size: int

    unit: ClassVar[str] = "chunk"
    most: ClassVar[int] = MAX_CHUNKS  # in one manifest

    @property
    def largest(self) -> int:
        return self.size

    @property
    def piece_size(self) -> int | None:
        return None

    def lengths(self, block: memoryview, *, is_last: bool) -> list[int]:
        """The lengths of the chunks with which a block of a file begins."""
        return [min(self.size, len(block) - start) for start in range(0, len(block), self.size)]

    def number(self, digests: NDArray[np.void]) -> tuple[Integers, Integers]:
        """For the digests of all positions: each chunk's first position, and each one's chunk."""
        return np.arange(len(digests)), np.arange(len(digests))

    def most_positions(self, chunks: int) -> int:
        """How many positions so many chunks can fill."""
        return min(chunks, self.most)


class Pieces(Struct, array_like=True, frozen=True, tag=True):
    """Pieces of about ``size`` bytes, cut by content, for the erasure code.

    Equal pieces share a number. The methods are those of ``FixedChunks``.
    """

    size: int

    unit: ClassVar[str] = "piece"
    most: ClassVar[int] = MAX_PIECES

    @property
    def largest(self) -> int:
        return 4 * self.size

    @property
    def piece_size(self) -> int | None:
        return self.size

    def lengths(self, block: memoryview, *, is_last: bool) -> list[int]:
        if is_last and 0 < len(block) <= self.size // 4:  # no piece is cut shorter than that
            return [len(block)]
        from pyfastcdc import FastCDC

        lengths = [piece.length for piece in FastCDC(self.size).cut_buf(block)]
        # A block's last piece ends only because the block does, so it is cut again.
        return lengths if is_last else lengths[:-1]

    def number(self, digests: NDArray[np.void]) -> tuple[Integers, Integers]:
        _, unsorted, kinds = np.unique(digests, return_index=True, return_inverse=True)
        firsts = np.sort(unsorted)
        return firsts, np.searchsorted(firsts, unsorted[kinds])

    def most_positions(self, chunks: int) -> int:
        return self.most


Chunking = FixedChunks | Pieces
