"""The command ``bidcast import``: make an instance from a graph or a link trace."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from bidcast.cli.options import Encoding, Seed
from bidcast.cli.terminal import notice, write_utf8
from bidcast.runtime.files import check_writable, write_file

if TYPE_CHECKING:
    from bidcast.formats.graphs.named_arcs import NamedArcs
    from bidcast.model.instance import Instance

_REDUCTIONS = ("index-coding", "cycle-packing", "vertex-cover", "independent-set")


def command(
    file: Annotated[str, Argument(metavar="FILE", help="A graph or trace; - for standard input.")],
    format: Annotated[
        str | None,
        Option(
            metavar="F",
            help="edges, adjlist, matrix, mtx, graphml, gml, graph6, wmd, kep, dimacs, lists, "
            "links, losses or k7; by default told from the content.",
        ),
    ] = None,
    bid: Annotated[
        str | None, Option(metavar="X", help="Everyone's bid; by default uniform below the cost.")
    ] = None,
    bids: Annotated[
        str | None, Option(metavar="FILE", help="A bid for each vertex, as two columns or JSON.")
    ] = None,
    seed: Seed = 0,
    cost: Annotated[
        str | None, Option(metavar="X", help="Cost of one transmission; default 1.")
    ] = None,
    reverse: Annotated[
        bool, Option("--reverse", help="Read an arc u -> v as: u holds v's chunk.")
    ] = False,
    undirected: Annotated[bool, Option("--undirected", help="Count each arc both ways.")] = False,
    threshold: Annotated[
        float | None,
        Option(
            metavar="P", help="Keep exactly the arcs with this delivery rate or weight, or more."
        ),
    ] = None,
    line: Annotated[
        int | None, Option(metavar="N", help="The line to take, in a file with a graph on each.")
    ] = None,
    header: Annotated[
        bool | None,
        Option(
            "--header/--no-header",
            help="Skip the first row, or read it as data; by default told from the content.",
            show_default=False,
        ),
    ] = None,
    columns: Annotated[
        str | None,
        Option(metavar="U,V", help="The columns of the two ends, by name or counted from 1."),
    ] = None,
    weight: Annotated[
        str | None, Option(metavar="W", help="The column or attribute of the weights or rates.")
    ] = None,
    na: Annotated[
        str | None,
        Option(metavar="missing|vertex", help="What NA, NaN, NULL and their like stand for."),
    ] = None,
    reduction: Annotated[
        str | None,
        Option(
            metavar="R",
            help=f"Build one of the paper's reductions: {', '.join(_REDUCTIONS)}.",
            autocompletion=lambda: _REDUCTIONS,
        ),
    ] = None,
    encoding: Encoding = None,
    out: Annotated[
        Path | None, Option("--out", "-o", metavar="FILE", help="Write here, not to the screen.")
    ] = None,
) -> None:
    """Make an instance from a graph or a link trace.

    Each vertex becomes a client that wants the chunk of its own name. Direction: an arc u -> v
    means that v holds the chunk that u wants. In a matrix, u is the row. In a link trace, u is the
    sender, and the receiver v overhears its chunk with the link's delivery rate, drawn from the
    seed. An undirected edge counts both ways.

    Comments, self-loops and incomplete lines are counted, and reported on standard error. A file
    that can be read in two ways is refused, with the flag that settles it.
    """
    from bidcast.formats.graphs.files import read_graph
    from bidcast.formats.graphs.import_choices import ImportChoices
    from bidcast.model.amounts import to_cost
    from bidcast.model.errors import InputError, quote, suggest
    from bidcast.model.instance import to_columns

    if bid is not None and bids is not None:
        raise InputError("give either --bid or --bids, not both")
    if reduction is not None and reduction not in _REDUCTIONS:
        raise InputError(f"unknown reduction {quote(reduction)}; {suggest(reduction, _REDUCTIONS)}")
    if reduction and (bid, bids, cost) != (None, None, None):
        raise InputError("a reduction sets the bids and the cost; drop --bid, --bids and --cost")
    to_cost(cost := "1" if cost is None else cost)
    if out:
        check_writable(out)

    choices = ImportChoices(line, header, columns, weight, na)
    graph, name, title, notes = read_graph(
        file, format, choices=choices, threshold=threshold, seed=seed, encoding=encoding
    )
    if undirected:
        graph = graph.both_ways()
    elif reverse:
        graph = graph.reversed()
    if reduction:
        instance = _reduce(graph, reduction)
    elif bids is None:
        instance = graph.to_instance(bid, cost, seed)
    else:
        instance = _with_bids(graph, bids, cost, encoding)

    if out:
        write_file(out, instance.to_json() + "\n")
    else:
        write_utf8(instance.to_json())
    held = len(to_columns(instance)[0].held.items)
    notice(f"{name}: read as {title}: {len(instance):,} clients, {held:,} held chunks")
    for note in notes:
        notice(f"{name}: {note}")


def _with_bids(graph: "NamedArcs", source: str, cost: str, encoding: str | None) -> "Instance":
    from bidcast.formats.graphs.bids import read_bids
    from bidcast.formats.sources import reading

    with reading(source, encoding) as file:
        return graph.to_instance(read_bids(file), cost, 0)


def _reduce(graph: "NamedArcs", reduction: str) -> "Instance":
    from bidcast.builders.reductions import multicast_construction

    if reduction in ("index-coding", "cycle-packing"):
        return graph.to_instance(1, 1, 0)  # one instance; the mechanism makes the difference
    edges = sorted({(min(arc), max(arc)) for arc in graph.holdings()})
    return multicast_construction(edges, "cost" if reduction == "vertex-cover" else "paper")
