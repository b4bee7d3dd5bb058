"""Formats that declare the vertices 1 to n: DIMACS and PrefLib."""

import re
from collections.abc import Iterable
from itertools import islice

from bidcast.formats.graphs.collector import COMMENT, COUNTS, INCOMPLETE, Collector
from bidcast.formats.graphs.lines import (
    content_lines,
    counts_up,
    is_whole,
    number_in,
    split_lines,
    whole_in,
)
from bidcast.formats.sources import TextFile
from bidcast.formats.tables import Row
from bidcast.model.errors import InputError, quote

PROBLEM_LINE = re.compile(r"^[ \t]*p[ \t]+[a-z]+[ \t]+[0-9]+[ \t]+[0-9]+[ \t]*$", re.MULTILINE)
ALTERNATIVES = re.compile(r"^# *NUMBER ALTERNATIVES: *([0-9]{1,18}) *$", re.MULTILINE)

_OLD_COUNTS = re.compile(r"\s*+([0-9]{1,9}) *, *([0-9]{1,18})[ \t]*\n")


def read_dimacs(file: TextFile, graph: Collector) -> None:
    """``p edge n m``, then ``e u v`` for an undirected edge or ``a u v`` for an arc."""
    sizes: list[int] = []
    rows, kinds = [], set()
    for line, text in content_lines(file, graph):
        kind, *cells = text.split()
        if kind == "p" and not sizes and PROBLEM_LINE.match(text):
            sizes = [whole_in(line, cell, "a count") for cell in cells[1:]]
        elif kind in ("e", "a") and sizes:
            # In a flow problem, a lower bound and a cost stand on either side of the capacity.
            rows.append(Row(line, [*cells[:2], cells[3]] if len(cells) == 5 else cells))
            kinds.add(kind)
        elif kind == "n" and sizes:
            graph.skip(line, ("vertex weight", "vertex weights"))
        elif kind.startswith("c"):
            graph.skip(line, COMMENT)
        else:
            expected = "'e u v' or 'a u v'" if sizes else "'p edge VERTICES EDGES' first"
            raise InputError(f"line {line}: expected {expected}, not {quote(text)}")
    if not sizes:
        raise InputError("the line 'p edge VERTICES EDGES' is missing")
    if len(kinds) > 1:
        raise InputError("the file mixes undirected edges (e) with arcs (a)")
    graph.undirected = kinds == {"e"}
    vertices, declared = sizes
    _read_arcs(rows, graph, vertices, declared)


def read_wmd(file: TextFile, graph: Collector) -> None:
    """PrefLib's weighted matching data: a header of comments, then ``source,target,weight``."""
    vertices = ALTERNATIVES.search(file.text)
    if not vertices and is_old_wmd(file):
        _read_old_wmd(file, graph)
        return
    if not vertices:
        raise InputError(
            "a PrefLib file has the line '# NUMBER ALTERNATIVES: n', or else begins with 'n,m' "
            "and a line 'number,name' for each vertex"
        )
    kind = re.search(r"^# *DATA TYPE: *(\w+)", file.text, re.MULTILINE)
    if kind and kind[1].lower() != "wmd":
        raise InputError(f"this PrefLib file has the type {quote(kind[1])}; only wmd is a graph")
    arcs = re.search(r"^# *NUMBER EDGES: *([0-9]{1,18}) *$", file.text, re.MULTILINE)
    _read_arcs(split_lines(file, graph), graph, int(vertices[1]), int(arcs[1]) if arcs else None)


def is_old_wmd(file: TextFile) -> bool:
    """``n,m``, then ``number,name`` for each of the n vertices, then arcs with their weights."""
    if not (counts := _OLD_COUNTS.match(file.text)):
        return False
    vertices = int(counts[1])
    rows = [row.cells for row in islice(split_lines(file, Collector()), 1, vertices + 2)]
    names, arcs = rows[:vertices], rows[vertices:]
    if not (0 < len(names) == vertices and counts_up([cells[0] for cells in names])):
        return False
    worded = all(len(cells) > 1 and not is_whole(cells[1]) for cells in names)
    if not arcs:
        return worded and int(counts[2]) == 0
    return len(arcs[0]) == 3 and (worded or file.suffix == ".wmd")


def _read_old_wmd(file: TextFile, graph: Collector) -> None:
    """The kidney pools list their vertices from 1, but count from 0 in their arcs."""
    rows = split_lines(file, graph)
    line, counts = next(rows)
    graph.skip(line, COUNTS)
    vertices, declared = (whole_in(line, cell, "a count") for cell in (*counts, "")[:2])
    listed = list(islice(rows, vertices))
    arcs = list(rows)
    used = {cell for row in arcs for cell in row.cells[:2]}
    pool = "".join(listed[0].cells[1:]).lower().startswith("pair")
    start = int(listed[0].cells[0])
    pool_counts_from_zero = pool and str(vertices) not in used
    from_zero = start == 0 or "0" in used or pool_counts_from_zero
    if from_zero and start:
        graph.notes.append("the arcs count from 0 and the list of vertices from 1, which is kept")
    graph.number_vertices(vertices, start)
    first = 0 if from_zero else 1
    for row in arcs:
        if len(row.cells) != 3:
            raise InputError(f"line {row.line}: expected 'source,target,weight'")
        tail, head = (str(end - first + start) for end in numbered_ends(row, vertices, first))
        graph.arc(row.line, tail, head, number_in(row.line, row.cells[2], "a weight"))
    graph.compare_count(declared, len(arcs))


def numbered_ends(row: Row, vertices: int, first: int = 1) -> tuple[int, int]:
    tail, head = (whole_in(row.line, cell, "a vertex") for cell in row.cells[:2])
    if not first <= min(tail, head) <= max(tail, head) < first + vertices:
        raise InputError(
            f"line {row.line}: the arc {tail} {head} is outside the vertices "
            f"{first} to {first + vertices - 1}"
        )
    return tail, head


def _read_arcs(rows: Iterable[Row], graph: Collector, vertices: int, declared: int | None) -> None:
    graph.number_vertices(vertices)
    found = 0
    for line, cells in rows:
        if len(cells) < 2 or not (cells[0] and cells[1]):
            graph.skip(line, INCOMPLETE)
            continue
        tail, head = numbered_ends(Row(line, cells), vertices)
        weight = number_in(line, cells[2], "a weight") if len(cells) > 2 else 1.0
        graph.arc(line, str(tail), str(head), weight)
        found += 1
    if declared is not None:
        graph.compare_count(declared, found)
