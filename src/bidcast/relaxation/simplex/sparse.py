"""Vectors and matrices whose work is in proportion to their non-zeros, not to their size."""

from typing import NamedTuple

import numpy as np

from bidcast.compiler import inner
from bidcast.model.arrays import Floats, Indices, Longs

ALMOST_ZERO = 1e-300  # keeps an entry listed after it has cancelled


class Sparse(NamedTuple):
    """A vector that lists where it is not zero: at ``places[:size[0]]``."""

    values: Floats
    places: Longs
    size: Longs


def new_sparse(length: int) -> Sparse:
    return Sparse(np.zeros(length), np.empty(length, np.int64), np.zeros(1, np.int64))


@inner
def add(vector: Sparse, place: int, value: float) -> None:
    if vector.values[place] == 0:
        vector.places[vector.size[0]] = place
        vector.size[0] += 1
    total = vector.values[place] + value
    vector.values[place] = total if total else ALMOST_ZERO


@inner
def clear(vector: Sparse) -> None:
    for entry in range(vector.size[0]):
        vector.values[vector.places[entry]] = 0
    vector.size[0] = 0


class MatrixLines(NamedTuple):
    """The rows or the columns of a matrix. A line that outgrows its limit moves to the top."""

    begin: Longs
    end: Longs
    limit: Longs
    items: Indices
    values: Floats
    top: Longs  # how much of ``items`` is in use, and how much there is


def new_lines(count: int, room: int) -> MatrixLines:
    begin, end, limit = np.zeros((3, count), np.int64)
    return MatrixLines(
        begin, end, limit, np.empty(room, np.int32), np.empty(room), np.array([0, room])
    )


@inner
def append(lines: MatrixLines, line: int, item: int, value: float) -> bool:
    """Say whether there was room. Lines that only grow never take eight times their entries."""
    if lines.end[line] == lines.limit[line]:
        length, top = lines.end[line] - lines.begin[line], lines.top[0]
        if top + 2 * length + 4 > lines.top[1]:
            return False
        for offset in range(length):
            lines.items[top + offset] = lines.items[lines.begin[line] + offset]
            lines.values[top + offset] = lines.values[lines.begin[line] + offset]
        lines.begin[line], lines.end[line] = top, top + length
        lines.limit[line] = lines.top[0] = top + 2 * length + 4
    lines.items[lines.end[line]], lines.values[lines.end[line]] = item, value
    lines.end[line] += 1
    return True
