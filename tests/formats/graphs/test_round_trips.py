"""Seeded random graphs, as NetworkX, SciPy, NumPy and pandas write them, come back the same."""

import csv
import json
import random
from functools import partial
from itertools import product

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from scipy import io as scipy_io
from scipy import sparse
from support.graph_files import arcs, read

from bidcast import InputError

NAMINGS = {"numbers": lambda n: n + 10, "words": "n{}".format, "spaces": "Zoë {}".format}
THRESHOLD = 2


def random_graph(seed, name=int, *, directed=True):
    rng = random.Random(seed)
    size = rng.randint(5, 9)
    graph = nx.gnm_random_graph(size, rng.randint(size + 1, 2 * size), seed, directed)
    for *_, data in graph.edges(data=True):
        data["weight"] = rng.choice([1, 2, 3] if seed % 2 else [1.5, 2.0, 7.25])
    return nx.relabel_nodes(graph, name)


def expected(graph, least=0):
    weighted = graph.to_directed().edges(data="weight")
    return {(str(u), str(v)) for u, v, weight in weighted if weight >= least}


def check(path, graph, *, weighted=True, may_refuse=False):
    try:
        assert arcs(read(path)) == expected(graph), path.read_bytes()
        if weighted:
            assert arcs(read(path, threshold=THRESHOLD)) == expected(graph, THRESHOLD)
    except InputError:
        if not may_refuse:
            raise


@pytest.mark.parametrize(("seed", "naming"), list(product(range(3), NAMINGS)))
def test_networkx(tmp_path, seed, naming):
    graph, spaces = random_graph(seed, NAMINGS[naming]), naming == "spaces"
    for delimiter in " ,;\t":
        for write, weighted in [
            (nx.write_edgelist, True),
            (partial(nx.write_edgelist, data=False), False),
            (nx.write_weighted_edgelist, True),
            (nx.write_adjlist, False),
            (nx.write_multiline_adjlist, True),
        ]:
            write(graph, tmp_path / "graph", delimiter=delimiter)
            check(tmp_path / "graph", graph, weighted=weighted, may_refuse=spaces)
    for form, suffix in zip(
        [graph, graph.to_undirected(), nx.MultiDiGraph(graph)], ["", ".gz", ".bz2"], strict=True
    ):
        for write in (nx.write_graphml, nx.write_gml):
            write(form, tmp_path / f"graph{suffix}")
            check(tmp_path / f"graph{suffix}", form)


@pytest.mark.parametrize(
    "write", [nx.write_graphml, nx.write_gml, nx.write_edgelist, nx.write_multiline_adjlist]
)
def test_attributes_mean_the_same_in_every_format(tmp_path, write):
    graph, path = nx.DiGraph(), tmp_path / "graph"
    for tail, head, loss in [("a", "b", 0.0), ("b", "a", 0.01), ("a", "c", 0.99)]:
        graph.add_edge(tail, head, loss=loss, loss_pct=100 * loss, pdr=1 - loss, connected=True)
    graph.add_edge("c", "a", loss=0.0, loss_pct=0.0, pdr=1.0, connected=False)
    write(graph, path)
    for weight in ("loss", "loss_pct", "pdr"):
        imported = read(path, threshold=0.5, weight=weight)
        assert arcs(imported) == {("a", "b"), ("b", "a")}
        assert any(note.startswith("ignored the") for note in imported.notes)


@pytest.mark.parametrize(
    "name", [lambda n: (n // 3, n % 3), lambda n: ("a", n, 0), "[{}, 0]".format, "f(x, {})".format]
)
@pytest.mark.parametrize("comments", [True, False])
def test_names_with_brackets_are_read_whole_or_refused(tmp_path, name, comments):
    graph, path = random_graph(1, name), tmp_path / "graph.adjlist"
    for delimiter in " ,;\t":
        lines = nx.generate_adjlist(graph, delimiter)
        path.write_text("\n".join(lines))
        if comments:
            nx.write_adjlist(graph, path, delimiter=delimiter)
        if delimiter in " ,":
            with pytest.raises(InputError, match=r"line \d+: .* in double quotes"):
                read(path)
        else:
            check(path, graph, weighted=False)


def test_a_head_without_a_line_is_noted_and_quotes_keep_a_name_whole():
    (note,) = read("New York Boston\nBoston", "adjlist").notes
    assert note.startswith("line 1: 'York' has no line of its own")
    quoted = read('"(0, 0)" ":(" ":)"\n":("\n":)"', "adjlist")
    assert (arcs(quoted), quoted.notes) == ({("(0, 0)", ":("), ("(0, 0)", ":)")}, [])


@pytest.mark.parametrize(("delimiter", "naming"), list(product(",;|\t", NAMINGS)))
def test_adjacency_lists_of_mostly_lone_vertices(tmp_path, delimiter, naming):
    graph = nx.DiGraph([(0, 1), (1, 0)])
    graph.add_nodes_from(range(5))
    graph = nx.relabel_nodes(graph, NAMINGS[naming])
    nx.write_adjlist(graph, tmp_path / "graph", delimiter=delimiter)
    imported = read(tmp_path / "graph")
    assert imported.graph.names == tuple(map(str, graph))
    assert arcs(imported) == {(str(tail), str(head)) for tail, head in graph.edges}


@pytest.mark.parametrize("seed", range(4))
def test_graph6_and_sparse6(tmp_path, seed):
    graph = random_graph(seed, directed=False)
    for write, header in product([nx.write_graph6, nx.write_sparse6], [True, False]):
        write(graph, tmp_path / "graph", header=header)
        check(tmp_path / "graph", graph, weighted=False)
        assert len(read(tmp_path / "graph").graph.names) == len(graph)


def test_the_other_writers_are_refused(tmp_path):
    graph, path = random_graph(0), tmp_path / "graph"
    frame = nx.to_pandas_edgelist(graph)
    for write in [
        partial(nx.write_gexf, graph),
        partial(nx.write_pajek, nx.relabel_nodes(graph, str)),
        partial(nx.write_network_text, graph),
        partial(nx.write_network_text, graph, ascii_only=True),
        partial(nx.write_latex, graph),
        lambda path: path.write_text(json.dumps(nx.adjacency_data(graph))),
        lambda path: path.write_text(str(nx.to_dict_of_lists(graph))),
        lambda path: path.write_text(str(graph.edges)),
        lambda path: path.write_text(str(nx.to_numpy_array(graph))),
        partial(frame.to_xml, parser="etree"),
        partial(frame.to_json, orient="records", lines=True),
        partial(frame.to_json, orient="values"),
        frame.to_json,
        frame.to_html,
        frame.to_pickle,
    ]:
        write(path)
        with pytest.raises(InputError):
            read(path)


@pytest.mark.parametrize("seed", range(4))
def test_scipy_and_numpy(tmp_path, seed):
    path = tmp_path / "graph.mtx"
    for directed in (True, False):
        graph = random_graph(seed, lambda n: n + 1, directed=directed)
        matrix = nx.to_numpy_array(graph)
        kinds = [float, complex, *([np.int64, np.uint64] if seed % 2 else [])]
        for kind, form in product(kinds, [np.array, sparse.coo_array]):
            for symmetry in ["general"] if directed else ["general", "symmetric", "hermitian"]:
                scipy_io.mmwrite(path, form(matrix.astype(kind)), "a remark", symmetry=symmetry)
                check(path, graph)
        scipy_io.mmwrite(path, sparse.coo_array(matrix), field="pattern")
        check(path, graph, weighted=False)
        for delimiter, style in product(" ,", ["%.18e", "%g", "%f"]):
            np.savetxt(tmp_path / "graph", matrix, style, delimiter)
            check(tmp_path / "graph", graph)
    skew = np.triu(matrix) - np.tril(matrix)
    for form in (np.array, sparse.coo_array):
        scipy_io.mmwrite(path, form(skew), symmetry="skew-symmetric")
        assert arcs(read(path)) == expected(graph)
        assert arcs(read(path, threshold=1)) == {(u, v) for u, v in expected(graph) if u < v}


@pytest.mark.parametrize(("seed", "naming"), list(product(range(2), NAMINGS)))
def test_pandas(tmp_path, seed, naming):
    graph, path = random_graph(seed, NAMINGS[naming]), tmp_path / "graph"
    edges, matrix = nx.to_pandas_edgelist(graph), nx.to_pandas_adjacency(graph)
    sure = [edges, edges.iloc[::-1, ::-1], edges[["source", "target"]]]
    unsure = [edges.set_axis(["giver", "taker", "size"], axis=1), pd.DataFrame(graph.edges)]
    unsure += [pd.DataFrame(list(graph.edges(data=data))) for data in ("weight", True)]
    styles = [{"sep": sep} for sep in ", \t|"]
    styles += [{"sep": ";", "decimal": ","}, {"quoting": csv.QUOTE_ALL}, {"index_label": False}]
    for style in styles:
        for frame, index in product(sure + unsure, [True, False]):
            doubtful = not any(frame is one for one in sure)
            frame.to_csv(path, index=index, **style)
            check(path, graph, weighted=frame.shape[1] > 2, may_refuse=doubtful)
        for frame in (sure[0], sure[2]):
            for index in (True, False):
                frame.to_csv(path, index=index, header=False, **style)
                check(path, graph, weighted=frame is edges, may_refuse=index)
        for frame in (matrix, matrix.replace(0, np.nan), matrix.iloc[::-1]):
            frame.to_csv(path, **style)
            check(path, graph, may_refuse=style.get("sep") == " ")
    for frame in (edges, matrix, matrix.replace(0, np.nan)):
        for suffix in (".gz", ".bz2", ".xz"):
            frame.to_csv(path.with_suffix(suffix))
            check(path.with_suffix(suffix), graph)
        frame.to_excel(path.with_suffix(".xlsx"), startrow=seed, startcol=seed)
        check(path.with_suffix(".xlsx"), graph)
        frame.to_string(path)
        check(path, graph, may_refuse=naming == "spaces" or frame.isna().any(axis=None))
    (matrix > 0).to_csv(path)
    check(path, graph, weighted=False)
    pd.crosstab(edges.source, edges.target).to_csv(path)
    check(path, graph, weighted=False, may_refuse=True)


def test_of_a_workbook_the_sheet_of_edges_is_read(tmp_path):
    graph = random_graph(0)
    with pd.ExcelWriter(tmp_path / "graph.xlsx") as book:
        pd.DataFrame({"Id": graph.nodes, "Label": "x"}).to_excel(book, sheet_name="nodes")
        nx.to_pandas_edgelist(graph).to_excel(book, sheet_name="edges")
    with pytest.warns(UserWarning, match="only 'edges' was read"):
        check(tmp_path / "graph.xlsx", graph)
