import json
from decimal import Decimal
from itertools import combinations, permutations

import networkx
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bidcast import InputError, Instance, solve
from bidcast.builders.reductions import cycle_packing, index_coding, multicast_construction

TRIANGLE = [(1, 2), (2, 3), (1, 3)]


def stars(degrees):
    return [(f"hub{d}", f"leaf{d}.{leaf}") for d in degrees for leaf in range(d)]


def test_index_coding_takes_shared_wants():
    instance = index_coding({"a": ["y"], "b": ["x"], "c": []}, {"a": "x", "b": "y", "c": "x"})
    assert instance.to_dict() == {
        "cost": 1,
        "clients": [
            {"id": "a", "wants": "x", "has": ["y"], "bid": 1},
            {"id": "b", "wants": "y", "has": ["x"], "bid": 1},
            {"id": "c", "wants": "x", "has": [], "bid": 1},
        ],
    }


def test_networkx_graphs_can_be_passed_as_they_are():
    ring = networkx.cycle_graph(4, networkx.DiGraph)
    assert cycle_packing(ring.edges) == index_coding(ring.adj)


@given(st.sets(st.sampled_from(list(permutations(range(6), 2))), min_size=4, max_size=14))
def test_cycle_packing_welfare_counts_disjoint_cycles(arcs):
    def most(cycles):
        rests = ([c for c in cycles[i:] if c.isdisjoint(first)] for i, first in enumerate(cycles))
        return max((1 + most(rest) for rest in rests), default=0)

    cycles = list(map(set, networkx.simple_cycles(networkx.DiGraph(list(arcs)))))
    assert solve(cycle_packing(arcs), "cycles", "vcg", payments=False).welfare == most(cycles)


def test_a_loop_counts_as_a_cycle():
    with pytest.warns(UserWarning, match="already holds"):
        assert solve(cycle_packing([(1, 1), (1, 2), (2, 1)]), "cycles", "vcg").welfare == 1


def test_on_a_triangle_no_optimal_code_serves_every_client():
    printed = multicast_construction(TRIANGLE)
    for_all = solve(multicast_construction(TRIANGLE, "cost"), "pairs", "vcg", payments=False)
    assert all(client.served for client in for_all.clients)  # so no shorter code serves them all
    bids = sum(bid for client in printed.clients for bid in client.bids.values())
    assert bids / printed.cost - len(for_all.transmissions) == 1
    assert solve(printed, "pairs", "vcg", payments=False).welfare / printed.cost == 1.5


def test_the_triangle_is_the_reference_case(shared):
    case = json.loads((shared / "cases" / "reduction-triangle.json").read_text())
    assert multicast_construction(TRIANGLE) == Instance.from_dict(case)


@given(st.sets(st.sampled_from(list(combinations(range(5), 2))), min_size=1))
def test_with_bids_at_the_cost_welfare_gives_the_smallest_vertex_cover(edges):
    subsets = (set(chosen) for size in range(5) for chosen in combinations(range(5), size))
    cover = next(chosen for chosen in subsets if all(chosen & set(edge) for edge in edges))
    outcome = solve(multicast_construction(edges, "cost"), "pairs", "vcg", payments=False)
    assert outcome.welfare == 2 * len(edges) - len(cover)


@pytest.mark.parametrize(("vertices", "welfare"), [(8, 8), (16, 36), (32, 116)])
def test_welfare_follows_from_published_independence_numbers(shared, vertices, welfare):
    lines = (shared / "data" / f"1tc.{vertices}.txt").read_text().splitlines()
    edges = [line.split()[1:] for line in lines if line.startswith("e")]
    outcome = solve(multicast_construction(edges, "cost"), "pairs", "vcg", payments=False)
    assert outcome.welfare == welfare


@pytest.mark.parametrize(
    ("degrees", "cost"),
    [([2, 3, 4], "12"), ([16, 9, 25, 7, 11, 13, 17, 19, 23], "26771.1444")],
)
def test_the_bids_for_each_vertex_add_up_to_the_cost_exactly(degrees, cost):
    instance = multicast_construction(stars(degrees))
    assert instance.cost == Decimal(cost)
    for degree in degrees:
        assert sum(c.bids.get(f"vhub{degree}", 0) for c in instance.clients) == instance.cost


def test_degrees_that_no_cost_makes_exact_are_refused():
    edges = stars(range(1, 42))
    with pytest.raises(InputError, match="cannot all be exact"):
        multicast_construction(edges)
    assert len(multicast_construction(edges, "cost")) == 3 * len(edges)


def test_repeated_edges_count_once():
    assert multicast_construction([*TRIANGLE, (2, 1), ("1", "3")]) == (
        multicast_construction(TRIANGLE)
    )


def test_separators_in_names_cannot_merge_edges():
    instance = multicast_construction([("a-b", "c"), ("a", "b-c"), ("a", "b%2Dc"), ("a-b", "c:c")])
    assert len({want for client in instance.clients for want in client.bids}) == 4 + 6


@pytest.mark.parametrize(
    ("build", "arguments", "message"),
    [
        (index_coding, [[[2], [1]]], "holdings must map"),
        (index_coding, [{1: "23"}], "receiver 1: 'has' must be a list"),
        (index_coding, [{1: []}, {2: 1}], "2 is in wants but not in holdings"),
        (cycle_packing, [7], "arcs must be a list"),
        (cycle_packing, [["ab"]], "arc 1 must be a pair"),
        (cycle_packing, [[(1, 2), (1, 2, 3)]], "arc 2 must be a pair"),
        (multicast_construction, [[(1, None)]], "a vertex of edge 1 must be"),
        (multicast_construction, [[(1, 1)]], "no loops"),
        (multicast_construction, [TRIANGLE, "costs"], "did you mean 'cost'"),
    ],
)
def test_bad_input_names_its_cause(build, arguments, message):
    with pytest.raises(InputError, match=message):
        build(*arguments)
