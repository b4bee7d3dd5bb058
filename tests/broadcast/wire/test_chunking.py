"""Files are cut exactly as FastCDC cuts them, since older peers must find the same pieces."""

from random import Random

import pytest
from pyfastcdc import FastCDC

from bidcast.broadcast.wire.chunking import Pieces


@pytest.mark.parametrize("size", [256, 259, 1000, 1024, 16_384])
def test_short_files_are_cut_as_the_library_cuts_them(size):
    random = Random(size)
    for length in (0, 1, *range(size // 4 - 3, size // 4 + 4), size // 2, size) * 40:
        block = memoryview(random.randbytes(length))
        expected = [piece.length for piece in FastCDC(size).cut_buf(block)]
        assert Pieces(size).lengths(block, is_last=True) == expected
