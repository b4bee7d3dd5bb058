"""Files that look like plain edge lists and are not: read rightly, or refused by name."""

import json

import networkx as nx
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support.graph_files import arcs, pairs, read

from bidcast import InputError

pytestmark = pytest.mark.quick


@given(st.integers(2, 9), st.integers(0, 99), st.sampled_from(["", "1", "10", "011", "111 2"]))
def test_metis_is_refused_by_name_with_or_without_weights(vertices, seed, form):
    graph = nx.gnm_random_graph(vertices, 1 + seed % vertices, seed)
    own, each = {"": (0, 0), "1": (0, 1), "10": (1, 0), "011": (1, 1), "111 2": (3, 1)}[form]
    lines = [
        "7 " * own + " ".join(f"{other + 1}{' 3' * each}" for other in graph[vertex])
        for vertex in graph
    ]
    with pytest.raises(InputError, match="METIS"):
        read("\n".join(["% a mesh", f"{vertices} {graph.size()} {form}", *lines]))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("5 5\n2 5\n1 3\n2 4\n3 5\n1 4", "METIS"),
        ("11\tpp\t12\n13\tpd\t14", "SIF; give --columns 1,3"),
        ("1 binds 2\n2 binds 3\n4", "SIF; give --columns 1,3"),
        ("1 pp 2 3 4\n2 pp 3", "SIF; save the graph as an edge list"),
        ("source,target\nann,#ops\n#ops,bob", "line 3 reads as a comment, but '#ops' is a vertex"),
        ("a %b\n  %b a", "line 2 reads as a comment"),
        ("a;#x y\n#x y;b", "'#x y' is a vertex"),
        ("a: #b\n#b: a", "'#b' is a vertex"),
    ],
)
def test_a_lookalike_is_refused_by_name(text, cause):
    with pytest.raises(InputError, match=cause):
        read(text)


@pytest.mark.parametrize(("suffix", "cause"), [(".sif", "SIF"), (".ndds", "non-directed donors")])
def test_an_extension_is_enough_to_refuse(tmp_path, suffix, cause):
    (path := tmp_path / f"graph{suffix}").write_text("1 2 3\n")
    with pytest.raises(InputError, match=cause):
        read(path)


@pytest.mark.parametrize(
    ("text", "options", "expected"),
    [
        ("11 pp 12\n12 pp 11", {"columns": "1,3"}, "11-12"),
        ("5 5\n2 5\n1 3\n2 4\n3 5\n1 4", {"format": "edges"}, "2>5 1>3 2>4 3>5 1>4"),
        ("4 3\n0 1 0.001\n1 2 0.001\n2 0 0.001\n-1 -1 -1\n", {}, "0>1 1>2 2>0"),
        ("3\t2\n0\t1\t1\n1\t0\t1\n-1\t-1\t-1.0", {}, "0-1"),
        ('ann,#ops\n"#ops",ann\n# a remark', {}, "ann-#ops"),
        ("a b 1\nb c 2\nc a 1", {}, "a>b b>c c>a"),
    ],
)
def test_what_is_settled_is_read(text, options, expected):
    assert arcs(read(text, **options)) == pairs(expected)


@pytest.mark.parametrize("kind", ["'String'", '"DOUBLE"', '"liststring"', '"date"'])
def test_a_graphml_key_of_an_odd_type_does_not_stop_an_import(kind):
    text = f"""<graphml><key id="k" for="node" attr.name="note" attr.type={kind}/>
        <key id="w" for="edge" attr.name="weight" attr.type={kind}/>
        <graph edgedefault="directed"><node id="a"/><node id="b"/>
        <edge source="a" target="b"/><edge source="b" target="a"><data key="w">0</data></edge>
        </graph></graphml>"""
    assert arcs(read(text)) == pairs("a>b")


def test_the_reference_files(shared):
    folder = shared / "inputs" / "lookalikes"
    refusals = {"metis-ring.graph": "METIS", "cytoscape.sif": "SIF", "hash-in-name.csv": "#ops"}
    cases = json.loads((folder / "expected.json").read_text())
    assert cases
    for name, case in cases.items():
        if name in refusals:
            with pytest.raises(InputError, match=refusals[name]):
                read(folder / name)
        else:
            assert arcs(read(folder / name)) == set(map(tuple, case["arcs"]))
