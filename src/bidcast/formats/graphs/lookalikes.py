"""Refuses by name the files that would pass for a plain list of arcs, and give a wrong graph."""

import re
from itertools import islice

from bidcast.formats.graphs.lines import COMMENT_MARKS, SAMPLE, as_number, is_whole
from bidcast.formats.sources import TextFile
from bidcast.formats.tables import Row
from bidcast.model.errors import InputError, quote

_NEAR = 1 << 20  # characters within which TGF's list of vertices must end
_SIF_INTERACTIONS = {"pp", "pd", "pr", "rc", "cr", "gl", "pm", "mp"}  # Cytoscape's usual ones
_OPEN_BRACKET = re.compile(r"[(\[{][^()\[\]{}]*+$")
_FEW = 10  # names with an open bracket that are looked up in the text

CUT_NAMES_REMEDY = "put such names in double quotes, or write the file with ';' between the names"


def refuse_other_formats(file: TextFile, sample: list[Row], *, columns_chosen: bool) -> None:
    """Refuse TGF, METIS, SIF and lists of non-directed donors, given the file's first rows."""
    if _is_tgf(file):
        raise InputError(
            "vertices and their labels seem to stand above the line '#', as in TGF, which is not "
            "read; keep only the lines below it, or give --format edges if all are arcs"
        )
    if _is_metis(file, sample[0]):
        raise InputError(
            "each line seems to list the neighbours of one vertex, as in METIS, which is not read; "
            "save the graph as an edge list, or give --format edges if it is one"
        )
    if file.suffix == ".ndds":
        raise InputError(
            "this lists a kidney pool's non-directed donors, who are numbered apart from its "
            "pairs; import the pool's .input file, or its JSON"
        )
    single_targets = all(len(row.cells) <= 3 for row in sample)
    if _is_sif(file, sample) and not (columns_chosen and single_targets):
        remedy = "give --columns 1,3" if single_targets else "save the graph as an edge list"
        raise InputError(
            f"the second column seems to name an interaction, as in Cytoscape's SIF; {remedy}, "
            "or give --format edges if that column holds vertices"
        )


def refuse_commented_vertices(file: TextFile, vertices: tuple[str, ...]) -> None:
    """Refuse a file in which a line that was skipped as a comment begins with a vertex."""
    marked = {name for name in vertices if name.startswith(COMMENT_MARKS)}
    for number, line in enumerate(file.lines() if marked else (), 1):
        for name in (re.split(end, line.strip())[0].strip() for end in (r"[,;|\t]", r"[\s:]")):
            if name in marked:
                raise InputError(
                    f"line {number} reads as a comment, but {quote(name)} is a vertex elsewhere; "
                    "put that name in double quotes, or remove the line"
                )


def refuse_cut_names(file: TextFile, vertices: tuple[str, ...]) -> None:
    """Refuse a file in which a separator fell between a name's brackets, as in ``(0, 1)``."""
    opened = (name for name in vertices if _OPEN_BRACKET.search(name))
    for name in islice(opened, _FEW):
        if whole := re.search(rf'{re.escape(name)}[^\n")\]}}]{{0,200}}[)\]}}]', file.text):
            line = file.text.count("\n", 0, whole.start()) + 1
            raise InputError(
                f"line {line}: a separator inside the brackets would cut {quote(name)} from a "
                f"name; {CUT_NAMES_REMEDY}"
            )


def _is_tgf(file: TextFile) -> bool:
    """``id label`` for each vertex, a line ``#``, and then edges between those ids."""
    above, _, below = file.text[:_NEAR].partition("\n#\n")
    if not below:
        return False
    vertices, edges = (
        [line.split() for line in part.splitlines() if line.strip()] for part in (above, below)
    )
    ids, labels = {cells[0] for cells in vertices}, {cells[1] for cells in vertices if cells[1:]}
    between = all(len(cells) > 1 and ids.issuperset(cells[:2]) for cells in edges[:SAMPLE])
    labelled = not labels <= ids and (file.suffix == ".tgf" or not all(map(is_whole, labels)))
    return bool(edges) and between and labelled and len(ids) == len(vertices)


def _is_metis(file: TextFile, first: Row) -> bool:
    """``n m [format [weights]]``, then the neighbours of each vertex, with every edge both ways."""
    if not (2 <= len(first.cells) <= 4 and all(map(is_whole, first.cells))):
        return False
    vertices, edges, flags, weights = map(int, [*first.cells, *"01"[len(first.cells) - 2 :]])
    # The format's digits say whether vertices have sizes, and whether they and edges have weights.
    skipped, step = flags // 100 + flags // 10 % 10 * weights, 1 + flags % 10
    lines = (line for line in islice(file.lines(), first.line, None) if not line.startswith("%"))
    arcs: set[tuple[int, int]] = set()
    for vertex, line in enumerate(lines, 1):
        heads = line.split()[skipped::step]
        if heads and vertex > vertices:
            return False
        if not all(is_whole(head) and 0 < int(head) <= vertices for head in heads):
            return False
        arcs.update((vertex, int(head)) for head in heads)
    is_undirected = all(tail != head and (head, tail) in arcs for tail, head in arcs)
    return edges > 0 and len(arcs) == 2 * edges and is_undirected


def _is_sif(file: TextFile, sample: list[Row]) -> bool:
    """``source interaction target ...``: words that are no vertex, between two that are."""
    rows = [row.cells for row in sample if len(row.cells) > 1]
    if file.suffix == ".sif" or not rows or min(map(len, rows)) < 3:
        return file.suffix == ".sif"
    sources, middles = ({cells[place] for cells in rows} for place in (0, 1))
    targets = {cell for cells in rows for cell in cells[2:]}
    if not middles.isdisjoint(sources | targets):
        return False
    words = all(name[:1].isalpha() and as_number(name) is None for name in middles)
    linked = words and len(middles) < len(rows) and not sources.isdisjoint(targets)
    return linked or middles <= _SIF_INTERACTIONS
