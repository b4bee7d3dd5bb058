"""Reads adjacency lists: files that list the neighbours of each vertex."""

import re
from collections.abc import Iterator
from itertools import islice

from bidcast.formats.graphs.collector import Collector
from bidcast.formats.graphs.edge_attributes import Edge, collect_attributed, read_attributes
from bidcast.formats.graphs.lines import (
    SAMPLE,
    Dialect,
    as_number,
    as_vertex,
    attributed_rows,
    chosen_line,
    content_lines,
    is_whole,
    leading_comments,
    whole_in,
)
from bidcast.formats.graphs.lookalikes import CUT_NAMES_REMEDY
from bidcast.formats.graphs.missing import MissingVertices
from bidcast.formats.sources import TextFile
from bidcast.formats.tables import Row
from bidcast.model.errors import InputError, quote
from bidcast.model.limits import check_size

LISTS = re.compile(r"\s*\{\s*\[[\d\s,]*\](?:\s*,\s*\[[\d\s,]*\])*+\s*\}\s*")

_COLON = re.compile(r"([^:,;|]++):([^:]*+)")
_BRACKETED = re.compile(r"[\[({](.*)[\])}],?")


def has_colons(file: TextFile) -> bool:
    """Whether lines are ``u: v w``, and the colons no part of names such as ``host:80``."""
    found = [_COLON.fullmatch(line) for _, line in islice(content_lines(file, Collector()), SAMPLE)]
    parts = [(line[1].strip(), line[2]) for line in found if line]
    if not parts or len(parts) < len(found):
        return False
    heads = {name for _, rest in parts for name in re.split(r"[\s,;|]+", rest)}
    if not heads.isdisjoint(tail for tail, _ in parts):
        return not any(all(map(is_whole, tail.split())) and " " in tail for tail, _ in parts)
    return all(" " not in tail and not rest[:1].strip() for tail, rest in parts)


def is_from_networkx(file: TextFile) -> bool:
    """NetworkX begins adjacency lists with three comments, of which one is the time."""
    return any(line.startswith("# GMT ") for line in leading_comments(file)[:3])


def is_multiline(file: TextFile) -> bool:
    """NetworkX's other form has ``u degree``, then ``v {attributes}`` for each arc."""
    rows = list(islice(attributed_rows(file, Collector()), SAMPLE))
    heads = [row for row, attributes in rows if attributes]
    return bool(heads) and not rows[0][1] and all(len(row.cells) == 1 for row in heads)


def read_adjacency_lists(file: TextFile, graph: Collector) -> None:
    """``u v w ...``: a vertex, then the head of each of its arcs."""
    if is_multiline(file):
        collect_attributed(list(_multiline_edges(file, graph)), {}, graph)
        return
    if graph.choices.weight is not None:
        raise InputError("--weight does not apply to adjacency lists without attributes")
    read = _colon_rows if has_colons(file) else _plain_rows
    names = (cell for row in islice(read(file, Collector()), SAMPLE) for cell in row.cells)
    missing = MissingVertices(names, graph, quoted=Dialect.of(file).quotes_text)
    tails: set[str] = set()
    first_as_head: dict[str, int] = {}
    for line, cells in read(file, graph):
        cells[0] = cells[0].removesuffix(":")
        tail, *heads = (missing.name(line, as_vertex(cell)) for cell in cells)
        if not tail:
            raise InputError(f"line {line}: the vertex that begins the line is missing")
        graph.vertex(tail)
        tails.add(tail)
        for head in filter(None, heads):
            graph.arc(line, tail, head)
            first_as_head.setdefault(head, line)
    # A head that begins no line may be a piece of a name that has the separator in it.
    if unlisted := [head for head in first_as_head if head not in tails]:
        doubt = f"line {first_as_head[unlisted[0]]}: {quote(unlisted[0])} has no line of its own"
        if is_from_networkx(file):
            raise InputError(
                f"{doubt}, though NetworkX writes one for every vertex; add that line, or if it "
                f"is part of a name, {CUT_NAMES_REMEDY}"
            )
        graph.notes.append(f"{doubt}; if it is part of a name, {CUT_NAMES_REMEDY}")


def _plain_rows(file: TextFile, graph: Collector) -> Iterator[Row]:
    for row, attributes in attributed_rows(file, graph):
        if attributes:
            raise InputError(f"line {row.line}: attributes in braces, among adjacency lists")
        yield row


def _colon_rows(file: TextFile, graph: Collector) -> Iterator[Row]:
    """``u: v w``, ``u: v, w`` or ``'u': ['v', 'w']``."""
    spaced_names = any(
        " " in text.partition(":")[0].strip() for _, text in content_lines(file, Collector())
    )
    for line, text in content_lines(file, graph):
        tail, colon, rest = (part.strip() for part in text.partition(":"))
        rest = inner[1] if (inner := _BRACKETED.fullmatch(rest)) else rest
        if not colon or re.search(r"[:(\[{]", rest):
            raise InputError(f"line {line}: expected 'vertex: head head', not {quote(text)}")
        separator = next((mark for mark in ",;|" if mark in rest), "," if spaced_names else None)
        heads = Dialect(separator, tuples=True, quotes_text=False).split(line, rest) if rest else []
        if is_whole(tail) and any((as_number(head) or 0) % 1 for head in heads):
            raise InputError(f"line {line}: adjacency lists have no weights, but {quote(text)} has")
        yield Row(line, Dialect(":", tuples=True, quotes_text=False).split(line, tail) + heads)


def _multiline_edges(file: TextFile, graph: Collector) -> Iterator[Edge]:
    rows, found = attributed_rows(file, graph), 0
    for (line, cells), _ in rows:
        if len(cells) != 2:
            raise InputError(f"line {line}: expected a vertex and the number of its arcs")
        graph.vertex(tail := cells[0])
        degree = whole_in(line, cells[1], "the number of arcs")
        arcs = list(islice(rows, degree))
        if len(arcs) < degree or any(len(row.cells) != 1 for row, _ in arcs):
            raise InputError(f"line {line}: {degree:,} arcs should follow, one on each line")
        check_size(0, found := found + degree)
        for row, text in arcs:
            yield row.line, tail, row.cells[0], read_attributes(row.line, text)


def read_lists(file: TextFile, graph: Collector) -> None:
    """``{[2,3],[],[1]}``: a whole problem on each line, listing what each receiver holds."""
    line, problem = chosen_line(file, graph)
    if not LISTS.fullmatch(problem):
        raise InputError(f"line {line}: expected {{[2,3],[],[1]}}, not {quote(problem)}")
    holdings = re.findall(r"\[(.*?)\]", problem)
    graph.number_vertices(len(holdings))
    for holder, held in enumerate(holdings, 1):
        for cell in held.replace(",", " ").split():
            chunk = whole_in(line, cell, "a chunk")
            if not 1 <= chunk <= len(holdings):
                raise InputError(f"line {line}: chunks run from 1 to {len(holdings)}, not {chunk}")
            graph.arc(line, str(chunk), str(holder))
