"""Reads an adjacency matrix that is written out in full, and tells one from a short edge list.

The reader comes first, then the test for a matrix, and last how both find the square of entries
among the titles and labels around it.
"""

import re
from collections.abc import Sequence
from itertools import islice
from typing import NamedTuple

from bidcast.formats.graphs.collector import BLANK, HEADER, Collector
from bidcast.formats.graphs.column_names import ROW_NUMBER, plain, sound_like_columns
from bidcast.formats.graphs.lines import (
    SAMPLE,
    as_number,
    as_vertex,
    attributed_rows,
    cell_at,
    counts_up,
    margin,
)
from bidcast.formats.graphs.missing import is_gap
from bidcast.formats.sources import TextFile
from bidcast.formats.tables import Row
from bidcast.model.errors import InputError, quote

_AMBIGUOUS = "so few numbers are ambiguous; give --format edges, links or matrix"
_CORNERS = ("", "id", "node", "name", "vertex", "from", "source", "index", "unnamed: 0")
_TRUTH = {"true": 1.0, "false": 0.0}


class _Square(NamedTuple):
    """The rows of entries, which may stop short of their last blanks, and their labels."""

    rows: list[Row]
    columns: list[str] | None = None
    tails: list[str] | None = None


def read_matrix(file: TextFile, graph: Collector) -> None:
    """Row u, column v is the weight of the arc from u to v. Labels are optional."""
    rows = _matrix_rows(file, graph)
    if not rows:
        return
    square = _find_square(rows, graph.choices.header)
    if square.columns:
        graph.skip(rows[0].line, HEADER)
    tails, heads = _vertices(square)
    if len(set(map(graph.vertex, heads))) < len(heads):
        raise InputError("two columns of the matrix have the same label")
    if square.tails and heads == ["0", "1"]:  # as pandas labels any frame of two arcs
        graph.notes.append("if the two rows are arcs with their row numbers, give --format edges")
    # Among zeros and without labels, a blank is as likely a slip as a way to say "no arc".
    labelled = bool(square.columns)
    zeros = any(_as_entry(cell) == 0 for row in square.rows for cell in row.cells)
    blanks, trimmed = labelled or not zeros, bool(square.tails) and not zeros
    for tail, (line, cells) in zip(tails, square.rows, strict=True):
        if (len(cells) < len(heads) and not trimmed) or any(cells[len(heads) :]):
            raise InputError(
                f"line {line}: a matrix must be square, but this row has {len(cells):,} "
                f"entries and there are {len(heads):,} rows"
            )
        for head, cell in zip(heads, cells, strict=False):
            if cell == "0":
                continue
            if weight := _as_entry(cell):
                graph.arc(line, tail, head, weight)
            elif weight is None:
                harmless = (blanks or tail == head) if not cell else labelled and tail == head
                _skip_entry(Row(line, [cell]), graph, harmless=harmless)


def _vertices(square: _Square) -> tuple[list[str], list[str]]:
    """The vertex of each row, and of each column."""
    columns = square.columns or [str(number) for number in range(1, len(square.rows) + 1)]
    tails = square.tails
    if tails is None or sorted(tails) == sorted(columns):
        return tails or columns, columns
    if _numbered_by_r(columns) or [f"X{tail}" for tail in tails] == columns:
        return tails, tails
    if counts_up(tails) and set(tails).isdisjoint(columns):
        return columns, columns
    raise InputError(
        "the rows of the matrix do not have the same labels as its columns; "
        "if it is a list of edges, give --format edges"
    )


def _skip_entry(entry: Row, graph: Collector, *, harmless: bool) -> None:
    line, (cell,) = entry
    gap = is_gap(cell) or cell in ("-", ".")
    if not (gap and (harmless or graph.choices.na == "missing")):
        remedy = "; --na missing reads it as no arc" if gap else ""
        raise InputError(
            f"line {line}: an entry of the matrix must be a number, not {quote(cell)}{remedy}"
        )
    graph.skip(line, BLANK)


def is_matrix(file: TextFile, header: bool | None) -> bool:
    """Whether the file is a matrix, or so like one that its reader should name the fault."""
    rows = _matrix_rows(file, Collector(), SAMPLE)
    if len(rows) == SAMPLE:
        return len(rows[-1].cells) >= SAMPLE - 1
    if len(rows) < 2:
        return False
    try:
        square = _find_square(rows, header)
    except InputError:
        return _is_cross_table(rows)
    return _is_filled_square(square, rows[0].cells) or _is_cross_table(rows)


def _is_filled_square(square: _Square, top: list[str]) -> bool:
    size, last = len(square.rows), square.rows[-1].cells
    if len(last) < size or any(last[size:]):
        return False
    if square.tails and sorted(square.tails) == sorted(square.columns or ()):
        if size > 3 or not counts_up(square.columns or [], (0,)):  # else as pandas labels any frame
            return True
    elif square.tails and size <= 3 and len(top) > size and top[0]:
        return False  # a header of three or four words, above as many edges
    entries = [row.cells[:size] for row in square.rows]
    if not square.columns and any(top) and all(_as_entry(cell) is None for cell in top):
        return False
    # A few spoilt entries leave it a matrix, whose reader then names them.
    spoilt = sum(bool(cell) and _as_entry(cell) is None for row in entries for cell in row)
    if 3 * spoilt >= size * size:
        return False
    if square.columns and not _can_label(square.columns):
        hollow = all(_as_entry(cell_at(row, place)) == 0 for place, row in enumerate(entries))
        if hollow and size == 3:
            raise InputError(_AMBIGUOUS)
        return hollow and size > 3
    return size > 3 or _is_small_matrix(square, entries)


def _is_small_matrix(square: _Square, entries: list[list[str]]) -> bool:
    """Two or three numbers on each line could as well be a very short list of edges."""
    size = len(entries)
    numbers = [[_as_entry(cell) for cell in row] for row in entries]
    diagonal = [cell_at(row, place) for place, row in enumerate(entries)]
    binary = all(number in (0, 1, None) for row in numbers for number in row)
    hollow = all(not cell or _as_entry(cell) == 0 for cell in diagonal)
    if size == 1:
        return False
    if square.tails:
        fractions = any((number or 0) % 1 for row in numbers for number in row[:2])
        if square.tails == square.columns and not (binary or hollow or fractions):
            if 3 * sum(not number for row in numbers for number in row) >= size * size:
                return True
            raise InputError(_AMBIGUOUS)
        numbered = square.columns and set(square.tails).isdisjoint(square.columns)
        if numbered and hollow and not binary and sound_like_columns((square.columns or [])[:2]):
            raise InputError(_AMBIGUOUS)
        return binary or hollow or fractions
    if not any(diagonal):
        return True
    if size == 3 and binary and not (square.columns and square.columns[0].isdecimal()):
        return True
    if hollow:
        raise InputError(_AMBIGUOUS)
    return False


def _can_label(cells: list[str]) -> bool:
    """Words, or the numbers from 0 or 1 in order."""
    return counts_up(cells) or all(as_number(cell) is None for cell in cells)


# Finding the square of entries, and its labels.


def _matrix_rows(file: TextFile, graph: Collector, most: int | None = None) -> list[Row]:
    """Without the empty rows and the margin, unless they are a matrix's blank entries."""
    rows = [row for row, _ in islice(attributed_rows(file, graph, blanks=True), most)]
    filled = [row for row in rows if any(row.cells)]
    labelled = len(filled) > 1 and all(row.cells[0] for row in filled[1:])
    square = {len(row.cells) for row in rows} in ({len(rows)}, {len(rows) - 1})
    entries = (cell for row in rows[1:] for cell in row.cells if cell)
    if square and not labelled and all(map(_as_entry, entries)):
        return rows
    while len(filled) > 2 and _is_heading(filled[0], filled[1:]):
        graph.skip(filled.pop(0).line, HEADER)
    left = margin(filled) or int(_is_saved_twice(filled))
    return [Row(line, cells[left:]) for line, cells in filled] if left else filled


def _is_saved_twice(rows: list[Row]) -> bool:
    """Whether row numbers stand before the labels of a matrix that was read and written again."""
    top = rows[0].cells if len(rows) > 2 else []
    if len(top) != len(rows) + 1 or not ROW_NUMBER.fullmatch(plain(top[0])):
        return False
    return top[1].lower() in (*_CORNERS, "x") and counts_up([row.cells[0] for row in rows[1:]])


def _is_heading(row: Row, below: list[Row]) -> bool:
    """A title, or the size of the matrix."""
    cells, size = list(filter(None, row.cells)), len(below)
    if len(cells) == 1 and _as_entry(cells[0]) is None:
        return len(below[-1].cells) > 2
    return size > 2 and cells in ([str(size)], [str(size)] * 2) and len(below[0].cells) == size


def _find_square(rows: list[Row], header: bool | None) -> _Square:
    first, body = list(rows[0].cells), rows[1:]
    while first and not first[-1]:
        first.pop()
    if header is False or not body or not first:
        return _Square(rows)
    firsts = [as_vertex(row.cells[0]) for row in body]
    labels = list(map(as_vertex, first))
    beside = [Row(line, cells[1:]) for line, cells in body]
    if len(labels) == len(body) + 1 and all(labels[1:]) and all(firsts):
        same_labels = sorted(firsts) == sorted(labels[1:]) and _as_entry(first[0]) is None
        # In a smaller table they may agree by chance.
        telling = len(body) > 2 or (len(body) == 2 and _as_entry(labels[2]) is None)
        if header or (same_labels and telling) or first[0].lower() in _CORNERS:
            return _Square(beside, labels[1:], firsts)
    if len(labels) == len(body) and all(labels):
        longer = any(any(row.cells[len(labels) :]) for row in body)  # R leaves out the corner
        if longer or (sorted(firsts) == sorted(labels) and len(body[0].cells) > len(labels)):
            return _Square(beside, labels, firsts)
        if not _is_cross_table(rows):
            return _Square(body, labels)
    blank_corner = not first[0] and all(first[1:]) and len(rows[0].cells) != len(rows)
    corner = blank_corner or _is_cross_table(rows)
    if header or corner:
        raise InputError(
            f"a matrix must be square, but this one has {len(first) - corner:,} column labels "
            f"and {len(body):,} rows; if it is a list of edges, give --format edges"
        )
    return _Square(rows)


def _is_cross_table(rows: list[Row]) -> bool:
    """Numbers between labels of rows and of columns, though not the same labels."""
    (corner, *labels), firsts = rows[0].cells, [row.cells[0] for row in rows[1:]]
    labels = list(filter(None, labels))
    cells = {cell for row in rows[1:] for cell in row.cells[1:] if cell}
    if len(labels) < 2 or len(set(firsts)) < len(firsts) or None in map(_as_entry, cells):
        return False
    if len(labels) <= 3 and (counts_up(labels, (0,)) or _numbered_by_r(labels)):
        return False  # the columns of an edge list, as pandas and R call them
    if not corner:
        binary = {_as_entry(cell) for cell in cells} <= {0, 1} and len(labels) > 2
        if binary or None in map(as_number, firsts):
            return True
    shared = 2 * len(set(labels).intersection(firsts)) >= len(labels)
    heading = as_number(corner) is None and corner not in (*labels, *firsts)
    unlike_an_arc = len(labels) > 2 or as_number(labels[-1]) is None
    return shared and heading and unlike_an_arc


def _as_entry(cell: str) -> float | None:
    number = as_number(cell)
    return _TRUTH.get(cell.lower()) if number is None else number


def _numbered_by_r(labels: Sequence[str]) -> bool:
    """V1, V2 and so on."""
    found = [re.fullmatch(r"[VX]([0-9]+)", label) for label in labels]
    return counts_up([number[1] if number else "" for number in found], (1,))
