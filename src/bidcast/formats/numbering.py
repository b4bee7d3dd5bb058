"""Numbering millions of names without making a Python object for each mention."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bidcast.compiler import inner, kernel, prefetch
from bidcast.model.arrays import Indices, Longs

Bytes = NDArray[np.uint8]

_SHORT = 7  # a name of so many bytes is its own key
_HASH_MASK = (1 << 42) - 1  # so that the next step of a hash cannot overflow
_AHEAD = 16  # mentions between asking for a slot and reading it
_PROBES = 64  # for each mention; beyond that, the names were made to collide


class Spans(NamedTuple):
    """Mentions of names in a text."""

    start: Indices
    end: Indices


class _NameTable(NamedTuple):
    """A hash table of names, with open addressing."""

    slots: Longs  # pairs of a key, or 0, and a name's number
    spelt: Bytes  # the names, each followed by a NUL
    start: Indices  # of each name in ``spelt``, and of the next one to come


class Numbering:
    """Gives equal names equal numbers, in the order of their first mentions.

    >>> names = Numbering()
    >>> text = np.frombuffer(b"aba", np.uint8).copy()
    >>> names.add(text, Spans(np.int32([0, 1, 2]), np.int32([1, 2, 3]))).tolist(), names.spelt()
    ([0, 1, 0], b'a\\x00b\\x00')
    """

    def __init__(self) -> None:
        self._table = _NameTable(
            np.zeros(0, np.int64), np.zeros(0, np.uint8), np.zeros(1, np.int32)
        )
        self.count = 0

    def add(self, text: Bytes, spans: Spans) -> Indices | None:
        """The numbers of names that are not empty and have no NUL; ``None`` if they collide."""
        old, used = self._table, int(self._table.start[self.count])
        needed = self.count + len(spans.start)
        if used + len(text) + len(spans.start) > len(old.spelt):
            spelt = np.empty(2 * (used + len(text) + len(spans.start)), np.uint8)
            spelt[:used] = old.spelt[:used]
            self._table = old._replace(spelt=spelt)
        if 3 * needed >= len(old.slots):
            size = 1 << (2 * needed).bit_length()
            known = Spans(old.start[: self.count], old.start[1 : self.count + 1] - 1)
            slots, start = np.zeros(2 * size, np.int64), np.zeros(size, np.int32)
            self._table, self.count = _NameTable(slots, self._table.spelt, start), 0
            if self._look_up(old.spelt, known) is None:
                return None
        return self._look_up(text, spans)

    def spelt(self) -> bytes:
        """The names in order, each followed by a NUL."""
        return self._table.spelt[: self._table.start[self.count]].tobytes()

    def _look_up(self, text: Bytes, spans: Spans) -> Indices | None:
        numbers, keys = np.empty(len(spans.start), np.int32), np.empty(len(spans.start), np.int64)
        self.count = _number(text, spans, self._table, self.count, keys, numbers)
        return None if self.count < 0 else numbers


@kernel
def _number(
    text: Bytes, spans: Spans, table: _NameTable, count: int, keys: Longs, numbers: Indices
) -> int:
    """Look up or add each mention. Returns the new count of names, or -1."""
    slots, probes = table.slots, _PROBES * len(keys)
    for mention in range(len(keys)):
        keys[mention] = _key(text, spans.start[mention], spans.end[mention])
    for mention in range(len(keys)):
        prefetch(slots, _home(keys[min(mention + _AHEAD, len(keys) - 1)], len(slots)))
        key, start, end = keys[mention], spans.start[mention], spans.end[mention]
        at = _home(key, len(slots))
        is_own_key = key > 0  # otherwise it is a hash, which another name may share
        while slots[at]:
            if slots[at] == key and (is_own_key or _spells(table, slots[at + 1], text, start, end)):
                break
            at = (at + 2) & (len(slots) - 1)
            probes -= 1
            if probes < -_PROBES * _PROBES:
                return -1
        if not slots[at]:
            slots[at], slots[at + 1] = key, count
            for place in range(end - start):
                table.spelt[table.start[count] + place] = text[start + place]
            table.start[count + 1] = table.start[count] + end - start + 1
            table.spelt[table.start[count + 1] - 1] = 0
            count += 1
        numbers[mention] = slots[at + 1]
    return count


@inner
def _key(text: Bytes, start: int, end: int) -> int:
    """A short name's bytes, or a negative hash of a longer one."""
    key = 0
    if end - start <= _SHORT:
        for place in range(start, end):
            key = key << 8 | text[place]
        return key
    for place in range(start, end):
        key = (key * 1_000_003 + (key >> 23) + text[place]) & _HASH_MASK
    return -1 - key


@inner
def _home(key: int, size: int) -> int:
    """The even place in ``slots`` at which the search for a key begins."""
    low, high = key & 0xFFFFFFF, (key >> 28) & 0xFFFFFFF
    mixed = low * 0x3C6EF372F + high * 0x2545F4915
    folded = (mixed ^ (mixed >> 31)) & 0xFFFFFFFF
    return ((folded * 0x5BD1E995) >> 24) & (size - 2)


@inner
def _spells(table: _NameTable, number: int, text: Bytes, start: int, end: int) -> bool:
    if table.start[number + 1] - table.start[number] - 1 != end - start:
        return False
    for place in range(end - start):
        if table.spelt[table.start[number] + place] != text[start + place]:
            return False
    return True
