"""Short vectors over a small field, each packed into one integer, for use in kernels.

Entry ``r`` of a vector is the ``bits`` bits from ``r * bits`` up.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from bidcast.algebra.fields import field_of
from bidcast.compiler import inner, lowest_bit
from bidcast.model.arrays import Longs

# The tables work on six bits at a time, which is a whole number of entries in every field.
_BLOCK = 6
_BLOCK_MASK = (1 << _BLOCK) - 1
# Where each table begins in ``Space.tables``. One array is cheaper to pass around than four.
_SUMS, _MULTIPLES, _NEGATIVES, _INVERSES = 0, 64 * 64, 72 * 64, 73 * 64


class Space(NamedTuple):
    """The arithmetic of packed vectors over one field, as tables for kernels."""

    order: int
    bits: int
    tables: Longs


@cache
def space_of(order: int) -> Space:
    """Packed arithmetic over GF(order)."""
    field, bits = field_of(order), (order - 1).bit_length()
    shifts = np.arange(0, _BLOCK, bits)
    # Bit patterns that are no element never occur, so any value will do for them.
    entries = (np.arange(64)[:, None] >> shifts & (1 << bits) - 1) % order
    sums = np.array(field.add)[entries[:, None], entries] << shifts
    multiples = np.array(field.multiply)[:, entries] << shifts
    tables = np.zeros(_INVERSES + order, np.int64)
    tables[_SUMS:_MULTIPLES] = sums.sum(axis=2).ravel()
    tables[_MULTIPLES : _MULTIPLES + 64 * order] = multiples.sum(axis=2).ravel()
    tables[_NEGATIVES : _NEGATIVES + order] = field.negate
    tables[_INVERSES:] = field.invert
    return Space(order, bits, tables)


def unpack(space: Space, vector: int, length: int) -> list[int]:
    """The entries of a vector."""
    return [vector >> row * space.bits & (1 << space.bits) - 1 for row in range(length)]


@inner
def entry_at(space: Space, vector: int, shift: int) -> int:
    return vector >> shift & (1 << space.bits) - 1


@inner
def leading_shift(space: Space, vector: int) -> int:
    """Where the first non-zero entry begins."""
    return lowest_bit(vector) // space.bits * space.bits


@inner
def add(space: Space, one: int, other: int) -> int:
    if space.order & 1 == 0:
        return one ^ other
    total = shift = 0
    while (one | other) >> shift:
        block, other_block = (one >> shift) & _BLOCK_MASK, (other >> shift) & _BLOCK_MASK
        pair = (block << _BLOCK) | other_block
        total |= space.tables[_SUMS + pair] << shift
        shift += _BLOCK
    return total


@inner
def scale(space: Space, factor: int, vector: int) -> int:
    if factor == 1:
        return vector
    product = shift = 0
    while vector >> shift:
        block = vector >> shift & _BLOCK_MASK
        product |= space.tables[_MULTIPLES + (factor << _BLOCK | block)] << shift
        shift += _BLOCK
    return product


@inner
def normalised(space: Space, vector: int) -> int:
    """The multiple of a non-zero vector whose first non-zero entry is 1."""
    if space.order == 2:
        return vector
    leading = entry_at(space, vector, leading_shift(space, vector))
    return scale(space, space.tables[_INVERSES + leading], vector)


@inner
def eliminate(space: Space, vector: int, pivot: int) -> int:
    """Subtract the multiple of a normalised ``pivot`` that clears the entry where it leads."""
    if space.order == 2:
        leading_bit = pivot & -pivot
        return vector ^ pivot if vector & leading_bit else vector
    factor = space.tables[_NEGATIVES + entry_at(space, vector, lowest_bit(pivot))]
    return add(space, vector, scale(space, factor, pivot))


@inner
def widen(space: Space, span: Longs, size: int, vector: int) -> int:
    """Extend the subspace listed in ``span[:size]`` by a vector outside it; return its new size."""
    for factor in range(1, space.order):
        step = scale(space, factor, vector)
        for place in range(size):
            span[factor * size + place] = add(space, span[place], step)
    return size * space.order
