"""Numbering millions of names without making a Python object for each mention.

Lookups in a dict of a million names wait on memory one after another, which would be most of the
time that a large file takes to load. NumPy overlaps those waits.
"""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from bidcast.model.arrays import Indices

Words = NDArray[np.uint64]

_MIX = np.uint64(0x9E3779B97F4A7C15)
_FIRST_BYTES = np.array([(1 << 8 * kept) - 1 for kept in range(9)], np.uint64)
_BLOCK = 1 << 16


def number_names(text: bytes) -> tuple[Indices, list[str]]:
    """Give equal names equal numbers. In ``text``, which is UTF-8, a NUL ends each name.

    >>> numbers, names = number_names(b"a\\0b\\0a\\0")
    >>> [names[number] for number in numbers], len(names)
    (['a', 'b', 'a'], 2)
    """
    mentions = _Mentions(text)
    count = len(mentions.start)
    blocks = [
        np.arange(at, min(at + _BLOCK, count), dtype=np.int32) for at in range(0, count, _BLOCK)
    ]
    bits = min(count.bit_length() + 1, 23)

    # Each slot of a hash table elects one mention, to lead all that spell the same name.
    slots = [mentions.slots(block, bits) for block in blocks]
    table = np.zeros(1 << bits, np.int32)
    for block, slot in zip(blocks, slots, strict=True):
        table[slot] = block
    leader = np.empty(count, np.int32)
    others: dict[bytes, int] = {}  # the few names that lost their slot to another
    for block, slot in zip(blocks, slots, strict=True):
        leader[block] = elected = table[slot]
        lost = block[mentions.differ(block, elected)]
        leader[lost] = list(map(others.setdefault, mentions.spell(lost), lost.tolist()))

    leads = leader == np.arange(count, dtype=np.int32)
    numbers = np.cumsum(leads, dtype=np.int32) - 1
    names = list(map(bytes.decode, mentions.spell(np.flatnonzero(leads).astype(np.int32))))
    return numbers[leader], names


class _Mentions:
    def __init__(self, text: bytes) -> None:
        self._text = text + bytes(8)
        ends = np.flatnonzero(np.frombuffer(text, np.uint8) == 0).astype(np.int32)
        self.length = np.diff(ends, prepend=np.int32(-1)) - 1
        self.start = ends - self.length
        # Entry i is the eight bytes from byte i on.
        self._words: Words = np.ndarray(len(text), "<u8", self._text, strides=(1,))

    def spell(self, which: Indices) -> list[bytes]:
        spans = zip(self.start[which].tolist(), self.length[which].tolist(), strict=True)
        return [self._text[start : start + length] for start, length in spans]

    def slots(self, which: Indices, bits: int) -> Indices:
        hashes = np.zeros(len(which), np.uint64)
        for places, words in self._by_word(self.start[which], self.length[which]):
            mixed = (hashes[places] ^ words) * _MIX
            hashes[places] = mixed ^ (mixed >> np.uint64(29))
        return (hashes * _MIX >> np.uint64(64 - bits)).astype(np.int32)

    def differ(self, these: Indices, those: Indices) -> NDArray[np.bool_]:
        differ: NDArray[np.bool_] = self.length[these] != self.length[those]
        length = np.where(differ, 0, self.length[these])
        ours, theirs = (self._by_word(self.start[side], length) for side in (these, those))
        for (places, our_words), (_, their_words) in zip(ours, theirs, strict=True):
            differ[places] |= our_words != their_words
        return differ

    def _by_word(self, start: Indices, length: Indices) -> Iterator[tuple[Indices, Words]]:
        """Eight bytes at a time: the places of the names that reach so far, and those bytes."""
        places = np.arange(len(start), dtype=np.int32)
        while len(places):
            yield places, self._words[start] & _FIRST_BYTES[np.minimum(length, 8)]
            longer = length > 8
            places, start, length = places[longer], start[longer] + 8, length[longer] - 8
