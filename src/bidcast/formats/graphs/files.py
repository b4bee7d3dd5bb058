"""``read_graph``: recognises the format of a graph file, reads it, and chooses the arcs to keep.

A format is recognised by what the file announces, then by its extension, and last by the shape of
its rows. A file that fits several formats, or none, is refused.
"""

import re
from collections.abc import Callable
from functools import partial
from itertools import islice
from typing import NamedTuple, NoReturn

import numpy as np

from bidcast.formats.graphs import (
    adjacency,
    graphml_and_gml,
    kidney,
    matrices,
    matrix_market,
    numbered,
    traces,
)
from bidcast.formats.graphs import column_names as named
from bidcast.formats.graphs.collector import COMMENT, Collector
from bidcast.formats.graphs.edges import KONECT, EdgeTable, is_closed_list, named_header, read_edges
from bidcast.formats.graphs.graph6 import is_graph6, read_graph6
from bidcast.formats.graphs.import_choices import ImportChoices
from bidcast.formats.graphs.kidney import read_pool
from bidcast.formats.graphs.lines import (
    SAMPLE,
    as_number,
    as_vertex,
    content_lines,
    split_lines,
)
from bidcast.formats.graphs.lookalikes import (
    refuse_commented_vertices,
    refuse_cut_names,
    refuse_other_formats,
)
from bidcast.formats.graphs.matrices import read_matrix
from bidcast.formats.graphs.matrix_market import read_matrix_market
from bidcast.formats.graphs.missing import MISSING
from bidcast.formats.graphs.named_arcs import NamedArcs
from bidcast.formats.holdings import loose_spelling
from bidcast.formats.sources import Source, TextFile, reading
from bidcast.formats.tables import Row
from bidcast.model.errors import InputError, quote, suggest, whole_number

_BY_SUFFIX = {".wmd": "wmd", ".k7": "k7", ".mtx": "mtx", ".adjlist": "adjlist"}
_GRAPH6_SUFFIXES = (".g6", ".s6", ".d6", ".graph6", ".sparse6", ".digraph6")
_WEIGHTED_SUFFIXES = (".edgelist", ".edges", ".ncol")
_FOREIGN = re.compile(
    r"[\[{<╙╟]|(?:strict\s+)?(?:di)?graph\b[^,;]*[\[{]|\*(?:vertices|network)|creator \""
    r"|\\(?:begin|documentclass)|leda\.graph|nodedef>|dl\s+n\s*=|\+-- |igraph [0-9a-f]{7} ",
    re.IGNORECASE,
)
_DECORATED = re.compile(r"[(\[{][^)\]}]*|[0-9]+[:;,)\]}]+|[-=<>.?]+")
_LIST = re.compile(r"\[(?:[0-9]*|'.*'|.*,.*)\]|\{'.*'\}")
_LOSS_RATES = re.compile(r"(?i:(loss|drop|error|erasure)[ _-](rat|prob|frac)|column.*loss)|\bPER\b")
_DELIVERY = re.compile(r"deliver|success|recept|pdr|prr|\b1 *(-|minus)|\bnot?\b", re.IGNORECASE)
_COUNT_WORDS = ("total", "sum", "nodes", "vertices", "edges", "arcs")
_NEAR = 1 << 20  # characters within which a format announces itself


class Format(NamedTuple):
    """A graph format: its name in messages, its reader, and the flags that it takes."""

    title: str
    read: Callable[[TextFile, Collector], None]
    choices: tuple[str, ...] = ()  # those that apply to it
    chances: bool = False  # whether weights are probabilities of overhearing


_TABLE = ("header", "columns", "weight", "na")
FORMATS = {
    "edges": Format("an edge list", read_edges, _TABLE),
    "adjlist": Format("adjacency lists", adjacency.read_adjacency_lists, ("weight", "na")),
    "matrix": Format("an adjacency matrix", read_matrix, ("header", "na")),
    "mtx": Format("a Matrix Market file", read_matrix_market),
    "graphml": Format("GraphML", graphml_and_gml.read_graphml, ("weight",)),
    "gml": Format("GML", graphml_and_gml.read_gml, ("weight",)),
    "graph6": Format("graph6, sparse6 or digraph6", read_graph6, ("line",)),
    "wmd": Format("a PrefLib file", numbered.read_wmd),
    "kep": Format("a kidney exchange pool", read_pool),
    "dimacs": Format("a DIMACS graph", numbered.read_dimacs),
    "lists": Format("lists of holdings", adjacency.read_lists, ("line",)),
    "links": Format("a link trace", traces.read_links, _TABLE, chances=True),
    "losses": Format(
        "a trace of loss rates", partial(traces.read_links, losses=True), _TABLE, chances=True
    ),
    "k7": Format("a K7 trace", traces.read_k7, chances=True),
}
_ALIASES = {"sparse6": "graph6", "digraph6": "graph6"}


class Imported(NamedTuple):
    """A graph that was read, and what to tell the user about it."""

    graph: NamedArcs
    name: str  # of the file
    title: str  # of its format
    notes: list[str]


def read_graph(
    source: Source,
    format: str | None = None,
    *,
    choices: ImportChoices | None = None,
    threshold: float | None = None,
    seed: int = 0,
    encoding: str | None = None,
) -> Imported:
    """Read a graph. A trace keeps each link with its probability, unless there is a threshold."""
    format, choices = _ALIASES.get(format or "", format), choices or ImportChoices()
    choices.check()
    if format is not None and format not in FORMATS:
        raise InputError(f"unknown format {quote(format)}; {suggest(format, FORMATS)}")
    if threshold is not None and not np.isfinite(threshold):
        raise InputError(f"the threshold must be a finite number, not {threshold}")
    rng = np.random.default_rng([whole_number(seed, "seed", 0), 1])  # not the bids' stream
    collector = Collector(choices)
    with reading(source, encoding, _is_graph_sheet) as file:
        kind = FORMATS[format or _detect(file, choices, threshold=threshold is not None)]
        for choice in choices.given():
            if choice not in kind.choices:
                raise InputError(f"--{choice} does not apply to {kind.title}")
        kind.read(file, collector)
        if threshold and collector.possible_weights:
            listed = " or ".join(map(quote, collector.possible_weights[:12]))
            raise InputError(f"--threshold needs weights; choose {listed} with --weight")
        if kind.chances and not 0 <= (threshold or 0) <= 1:
            raise InputError(f"the threshold for a trace is from 0 to 1, not {threshold:g}")
        graph, weights = collector.finish()
        if collector.has_skipped(COMMENT):
            refuse_commented_vertices(file, graph.names)
        if "na" in kind.choices:  # those formats are lines of fields, with names among them
            refuse_cut_names(file, graph.names)
        skipped = ", ".join(collector.skipped())
        if not graph.names:
            raise InputError(f"no arc found, reading it as {kind.title}; skipped {skipped or 0}")

    notes = [f"skipped {skipped}", *collector.notes] if skipped else collector.notes
    spellings: dict[str, str] = {}
    for name in graph.names:
        if (other := spellings.setdefault(loose_spelling(name), name)) != name:
            notes.append(f"{quote(other)} and {quote(name)} look alike, but are two vertices")
            break
    kept = np.ones(len(weights), np.bool_)
    if threshold is not None:
        kept = weights >= threshold
        notes.append(f"kept {kept.sum():,} of {len(kept):,} arcs, those at {threshold:g} or more")
    elif kind.chances:
        kept = rng.random(len(weights)) < weights
        notes.append(f"drew {kept.sum():,} of {len(kept):,} links by their delivery rates")
    elif (weights != 1).any():
        notes.append("the weights are not used; --threshold keeps only the heavier arcs")
    graph = NamedArcs(graph.names, graph.tails[kept], graph.heads[kept])
    return Imported(
        graph.both_ways() if collector.undirected else graph, file.name, kind.title, notes
    )


# Recognising the format.


def _detect(file: TextFile, choices: ImportChoices, *, threshold: bool) -> str:
    """The format that the content shows, or else the extension."""
    if format := _announced(file):
        return format
    if file.suffix in _BY_SUFFIX:
        return _BY_SUFFIX[file.suffix]
    if konect := KONECT.match(file.text):
        return _konect(konect[1], konect[2])
    if (
        adjacency.is_from_networkx(file)
        or adjacency.has_colons(file)
        or adjacency.is_multiline(file)
    ):
        return "adjlist"
    sample = list(islice(split_lines(file, Collector()), SAMPLE))
    if not sample:
        return "edges"
    if {"wants", "bid"} <= {cell.lower() for cell in sample[0].cells}:
        raise InputError("this is an instance already; bidcast solve takes it as it is")
    if not named_header(sample):
        refuse_other_formats(file, sample, columns_chosen=bool(choices.columns))
    if is_closed_list(file, sample[0]):
        return "edges"  # its fractions are weights
    listed = choices.columns or choices.weight or named_header(sample)
    if not listed and matrices.is_matrix(file, choices.header):
        return "matrix"
    table = EdgeTable(file, Collector(choices))
    if not choices.columns:
        _check_rows(table, chosen=choices.weight is not None)
    return _by_values(table, file, choices, threshold=threshold)


def _is_graph_sheet(sheet: TextFile) -> bool:
    """Whether, among the sheets of a workbook, this one has source and target, or a matrix."""
    try:
        sample = list(islice(split_lines(sheet, Collector()), SAMPLE))
        return bool(named_header(sample)) or matrices.is_matrix(sheet, None)
    except InputError:
        return True  # let it be named among those that could be meant


def _announced(file: TextFile) -> str | None:
    lines = [line.strip() for _, line in islice(content_lines(file, Collector()), 2)]
    first, second = [*lines, "", ""][:2]
    if matrix_market.BANNER.match(file.text):
        return "mtx"
    if first.startswith("<") and graphml_and_gml.GRAPHML.search(file.text, 0, _NEAR):
        return "graphml"
    if graphml_and_gml.GML.search(file.text, 0, _NEAR):
        return "gml"
    if numbered.ALTERNATIVES.search(file.text, 0, _NEAR) or numbered.is_old_wmd(file):
        return "wmd"
    if numbered.PROBLEM_LINE.search(file.text, 0, _NEAR):
        return "dimacs"
    if adjacency.LISTS.fullmatch(first):
        return "lists"
    if first.startswith("{") and first.endswith("}") and "pdr" in second:
        return "k7"
    if kidney.is_pool(file):
        return "kep"
    if file.suffix in _GRAPH6_SUFFIXES or (lines and all(map(is_graph6, lines))):
        return "graph6"
    pairs = re.fullmatch(r"\[[^\[\]{}]+\],?", first) and second[:1] in ("", "[")
    foreign = _FOREIGN.match(f"{first} {second}") or file.suffix == ".lgl"
    if foreign and not pairs and file.suffix not in _BY_SUFFIX:
        raise InputError(
            "not in a graph format that import reads; bidcast solve takes an instance as it is, "
            "and bidcast.from_networkx takes whatever NetworkX can read"
        )
    return None


def _konect(structure: str, weights: str) -> str:
    if structure == "bip":
        raise InputError(
            "line 1: the graph is bipartite, so one number stands for two vertices; "
            "--format edges takes them for one"
        )
    if weights == "dynamic":
        raise InputError(
            "line 1: the file lists edges that come and go; --format edges takes all that ever were"
        )
    return "edges"


def _check_rows(table: EdgeTable, *, chosen: bool) -> None:
    """Refuse rows that an edge list would not have."""
    grid, layout = table.grid, table.layout
    widest = len(grid.names) if table.has_header else max(layout.head + 1, 3)
    if table.columns > max(widest, 3) and not chosen:
        raise InputError(
            "rows of more than three fields are ambiguous, unless they form a square; "
            "give --format edges, adjlist, links or matrix"
        )
    ends = zip(grid.rows, grid.column(layout.tail), grid.column(layout.head), strict=True)
    pairs = (Row(row.line, [as_vertex(tail), as_vertex(head)]) for row, tail, head in ends)
    _check_vertices([arc for arc in pairs if all(arc.cells) and MISSING.isdisjoint(arc.cells)])


def _check_vertices(arcs: list[Row]) -> None:
    for line, names in arcs:
        for name in filter(_DECORATED.fullmatch, names):
            _not_a_vertex(line, name, "is written like no vertex")
    if arcs and all(
        _LIST.fullmatch(head) and not _LIST.fullmatch(tail) for _, (tail, head) in arcs
    ):
        _not_a_vertex(arcs[0].line, arcs[0].cells[1], "looks like a list, not a vertex")
    tails, heads = ([as_number(arc.cells[end]) for arc in arcs] for end in (0, 1))
    if None not in heads and not any(tail and tail % 1 for tail in tails):
        for arc, head in zip(arcs, heads, strict=True):
            if head and head % 1:
                _not_a_vertex(arc.line, arc.cells[1], "looks more like a weight than a vertex")
    wordy = [arc for arc, *ends in zip(arcs, tails, heads, strict=True) if None in ends]
    remarks = all(arc.cells[0].lower().rstrip(":=") in _COUNT_WORDS for arc in wordy)
    if len(wordy) == 1 and len(arcs) > 2 and len(wordy[0].cells[0]) > 1:
        remarks = remarks or all(as_number(name) is None for name in wordy[0].cells)
    if remarks and 0 < len(wordy) < len(arcs):
        line, (name, _) = wordy[0]
        _not_a_vertex(line, name, "may be a header or a remark among the numbers")


def _not_a_vertex(line: int, name: str, cause: str) -> NoReturn:
    raise InputError(f"line {line}: {quote(name)} {cause}; if it is one, give --format edges")


def _by_values(table: EdgeTable, file: TextFile, choices: ImportChoices, *, threshold: bool) -> str:
    """Whether the numbers beside the arcs are weights, delivery rates or loss rates."""
    name, cells = table.value_name, table.grid.column(table.layout.value)
    percent = "percent" in name or any(cell.endswith("%") for cell in cells)
    found = (as_number(cell.removesuffix("%").strip()) for cell in cells)
    numbers = [number / (100 if percent else 1) for number in found if number is not None]
    in_range = all(0 <= number <= 1 for number in numbers)
    fractions = any(0 < number < 1 for number in numbers)
    if named.CHANCE.fullmatch(name) and (in_range or not table.has_attributes):
        return "links"
    if named.LOSS.fullmatch(name) and in_range:
        return "losses"
    like_loss = named.LIKE_LOSS.fullmatch(name) and in_range and (fractions or 0 in numbers)
    if like_loss or named.LOSS.fullmatch(name):
        _unknown_values(table)
    if not (fractions and in_range):
        short = 0 < sum(map(bool, cells)) < len(cells) * 0.9
        if short and not (fractions or name or table.has_header or choices.columns):
            raise InputError("rows of two and of three fields; give --format edges or adjlist")
        return "edges"
    if named.LIKE_CHANCE.fullmatch(name):
        return "links"
    weights = table.has_attributes or file.suffix in _WEIGHTED_SUFFIXES
    for remark in filter(_LOSS_RATES.search, table.remarks_on_loss()):
        if (threshold or not weights) and not _DELIVERY.search(remark):
            raise InputError(
                f"the file says {quote(remark)}, so its fractions may be loss rates; "
                "give --format losses, links or edges"
            )
    if weights or named.MEASURE.fullmatch(name):
        return "edges"
    if not (threshold or named.NAMELESS.fullmatch(name)):
        _unknown_values(table)
    return "links"


def _unknown_values(table: EdgeTable) -> NoReturn:
    title = table.grid.titles[table.layout.value or 0]
    raise InputError(
        f"the column {quote(title)} could hold delivery rates, loss rates (both from 0 to 1, or "
        "marked with %) or mere weights; give --format links, losses or edges"
    )
