import json
import random
import re
from functools import cache

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support.index_coding import (
    assert_carries_bytes,
    digraph,
    fleet,
    longest_chain,
    minrank,
    path,
    petersen,
    ring,
)
from support.strategies import instances

import bidcast
from bidcast import Client, Instance, ShortestCode, shortest_code
from bidcast.runtime.clock import CLOCK
from bidcast.shortest import minrank as exact
from bidcast.shortest import reduction


def checked(instance, **options):
    code = shortest_code(instance, **options)
    assert bidcast.verify(instance, code).violations == ()
    assert code.optimal == (len(code.transmissions) == code.lower_bound)
    return code


def figures(instance, **options):
    code = checked(instance, **options)
    return len(code.transmissions), code.lower_bound, code.field


@st.composite
def crowds(draw):
    """Many clients for a few chunks, where cliques and cycles are of little use."""
    rng, chunks = draw(st.randoms(use_true_random=True)), "abcde"
    orders = [rng.sample(chunks, 5) for _ in range(rng.choice([8, 15, 30]))]
    held = rng.choice([(2,), (2, 3), (3, 4)])
    return Instance(
        Client(f"c{k}", {want: 1}, rest[: rng.choice(held)])
        for k, (want, *rest) in enumerate(orders)
    )


@given(instances(6) | instances(7, multicast=True, bundles=True) | crowds())
def test_a_small_instance_gets_its_minrank_and_its_longest_chain(instance):
    code = checked(instance)
    assert code.lower_bound == longest_chain(instance)
    if code.field == 2:
        assert len(code.transmissions) == minrank(instance)
    else:
        assert len(code.transmissions) < minrank(instance)
    assert_carries_bytes(instance, code)


@pytest.mark.parametrize(
    ("instance", "expected"),
    [
        (Instance(), (0, 0, 2)),
        (ring(300, 299), (1, 1, 2)),
        (path(61), (31, 31, 2)),
        (petersen(), (5, 4, 2)),
        (digraph([[4], [2, 3, 4], [0, 1, 3], [0, 1, 2], [1, 3]]), (3, 3, 2)),
        (ring(7, 2), (5, 5, 2)),
        (ring(23, 5), (18, 18, 2)),
        (ring(100, 7), (93, 93, 256)),
        (ring(270, 23), (247, 247, 256)),
        (ring(1500, 1), (1499, 1499, 2)),
        (bidcast.generate("caching", 7, held=3), (35, 35, 2)),
        (bidcast.generate("caching", 9, held=4), (126, 126, 2)),
        (fleet(30, 4, 2), (2, 2, 256)),  # no MDS code of this shape is binary
        (fleet(30, 5, 4), (4, 4, 2)),
        (fleet(40, 200, 50), (50, 50, 256)),
        (fleet(20, 400, 80), (80, 80, 256)),
    ],
    ids=lambda value: str(value) if isinstance(value, tuple) else "",
)
def test_known_instances_get_their_known_lengths(instance, expected):
    code = checked(instance, effort=0.2)
    assert (len(code.transmissions), code.lower_bound, code.field) == expected
    assert_carries_bytes(instance, code, clients=4, wants=2)


@pytest.mark.parametrize(
    ("case", "most", "least"),
    [("intel-lab", 30, 29), ("kidney-256", 178, 178), ("email-1005", 547, 540)],
)
def test_real_networks_get_short_codes(shared, case, most, least):
    length, bound, _ = figures(bidcast.load(shared / "cases" / f"{case}.json"), effort=0.25)
    assert least <= bound <= length <= most


def test_every_problem_of_four_receivers_is_as_short_as_under_linear(shared):
    lines = (shared / "data" / "graphs4.txt").read_text().split()
    assert len(lines) == 218
    for line in lines:
        instance = digraph(
            [k - 1 for k in json.loads(held)] for held in re.findall(r"\[.*?\]", line)
        )
        best = len(bidcast.solve(instance, "linear", "vcg", payments=False).transmissions)
        assert figures(instance) == (best, best, 2)


@given(st.integers(0, 10**6), st.sampled_from([61, 400]), st.sampled_from([1, 5]))
def test_a_path_or_a_tree_is_solved_whatever_its_names(seed, size, reach):
    rng, holdings = random.Random(seed), [[] for _ in range(size)]
    names = rng.sample(range(size), size)
    for place in range(1, size):
        child, parent = names[place], names[rng.randrange(max(place - reach, 0), place)]
        holdings[child].append(parent)
        holdings[parent].append(child)
    assert checked(digraph(holdings), time_limit=1e-9).optimal


def test_coded_caching_is_solved_whatever_its_names():
    rng = random.Random(0)
    name = cache(lambda _: str(rng.random()))
    clients = [
        Client(name(c.id), dict.fromkeys(map(name, c.bids), 1), list(map(name, c.has)))
        for c in bidcast.generate("caching", 10, held=4).clients
    ]
    assert figures(Instance(clients), effort=0.01) == (252, 252, 2)


def test_fields_mix_and_a_chunk_that_cannot_be_coded_spoils_nothing():
    bare = Client("bare", {"xd0": 1, "other": 1})
    instance = Instance([*fleet(60, 70, 12, prefix="x").clients, *ring(50, 1).clients, bare])
    code = checked(instance)
    assert (len(code.transmissions), code.field) == (12 + 49 + 2, 256)
    assert_carries_bytes(instance, code, wants=1)


@pytest.mark.parametrize("options", [{"effort": 0.01}, {"time_limit": 1e-9}])
def test_a_fleet_too_wide_for_one_matrix_is_no_longer_than_under_erasure(options):
    instance = fleet(25, 1100, 300)
    erasure = bidcast.solve(instance, "erasure", payments=False)
    assert all(len(result.received) == 300 for result in erasure.clients)
    length, bound, field = figures(instance, **options)
    assert (bound, field) == (300, 256)
    assert length <= len(erasure.transmissions)


def test_a_draw_that_fails_one_of_many_clients_is_not_used():
    assert figures(fleet(1200, 258, 4), effort=0.1)[:2] == (5, 4)


@settings(max_examples=settings().max_examples // 3)
@given(st.integers(0, 10**6), st.sampled_from([0.2, 0.4, 0.7]), st.booleans())
def test_larger_instances_verify(seed, chance, multicast):
    rng = random.Random(seed)
    chunks = [f"d{k}" for k in range(rng.randrange(13, 40))]
    wanted = [rng.sample(chunks, rng.randint(1, 3)) if multicast else [own] for own in chunks]
    clients = [
        Client(
            f"c{k}",
            dict.fromkeys(wants, 0),
            [c for c in chunks if c not in wants and rng.random() < chance],
        )
        for k, wants in enumerate(wanted)
    ]
    checked(Instance(clients), effort=0.01)


def test_local_search_alone_finds_the_minrank_of_small_graphs(monkeypatch):
    rng = random.Random(1)
    graphs = [
        digraph([j for j in range(11) if j != k and rng.random() < 0.45] for k in range(11))
        for _ in range(25)
    ]
    expected = [figures(graph) for graph in graphs]
    monkeypatch.setattr(exact, "EXACT_CHUNKS", 0)
    assert [figures(graph) for graph in graphs] == expected


def test_renumbering_for_the_cache_keeps_the_parts_apart(monkeypatch, spy):
    renumberings = spy(reduction, "breadth_first_places")
    monkeypatch.setattr(reduction, "_CACHED_CHUNKS", 0)
    instance = Instance([*fleet(60, 30, 6, prefix="x").clients, *ring(23, 5).clients])
    assert figures(instance, effort=0.2)[:2] == (24, 24)
    assert renumberings


def test_the_code_ignores_bids_row_order_and_a_generous_limit():
    instance = bidcast.generate("radio", 120)
    turned = Instance(
        (Client(c.id, dict.fromkeys(c.bids, 0), c.has[::-1]) for c in instance.clients[::-1]),
        cost=7,
    )
    code = checked(instance, effort=0.1)
    assert not code.optimal
    assert shortest_code(turned, effort=0.1, time_limit=10**6) == code


@pytest.mark.parametrize(
    "instance", [bidcast.generate("radio", 200), fleet(20, 90, 30), petersen()]
)
@pytest.mark.parametrize("looks", [1, 30, 300])
def test_a_time_limit_gives_the_best_so_far(instance, looks, monkeypatch):
    ticks = iter(range(looks + 10_000))  # a search that ignored the clock would run out of these
    monkeypatch.setattr(CLOCK, "now", lambda: next(ticks))
    code = shortest_code(instance, time_limit=looks, effort=1000 if len(instance) > 100 else 1)
    monkeypatch.undo()
    assert bidcast.verify(instance, code)
    assert 0 < code.lower_bound <= len(code.transmissions)


def test_a_held_want_needs_no_transmission():
    instance = Instance([Client("a", {"x": 1, "y": 1}, ["x"]), Client("b", {"z": 1}, ["z"])])
    with pytest.warns(UserWarning, match="already holds") as caught:
        code = checked(instance)
    assert caught[0].filename == __file__
    assert code.to_dict() == {
        "field": 2,
        "transmissions": [{"y": 1}],
        "lower_bound": 1,
        "optimal": True,
        "witness": [{"client": "a", "chunk": "y"}],
    }
    assert ShortestCode.from_dict(json.loads(code.to_json())) == code


@pytest.mark.parametrize(
    "options",
    [{"time_limit": 0}, *({"effort": bad} for bad in (0, -1, "1", True, float("nan"), 10**400))],
    ids=lambda options: str(options)[:20],
)
def test_bad_options_are_refused(options):
    with pytest.raises(bidcast.InputError, match="above 0"):
        shortest_code(petersen(), **options)


def test_a_code_has_a_coding_matrix():
    pytest.importorskip("scipy")
    matrix, chunks = bidcast.coding_matrix(shortest_code(ring(3, 2)))
    assert (matrix.toarray().tolist(), chunks) == ([[1, 1, 1]], ["d0", "d1", "d2"])


@pytest.mark.parametrize("split", [None, 2])
def test_offers_count_as_wants_only_if_one_covers_them_all(split):
    def with_bids(bids):
        return Instance([Client("a", bids, ["z"]), Client("b", {"z": 1}, ["x"])])

    expected = checked(with_bids({"x": 0, "y": 0}), split=split)
    for offers in {("x", "y"): 0}, {"x": 5, ("y", "x"): 1}:
        assert checked(with_bids(bidcast.Offers(offers)), split=split) == expected
    with pytest.raises(bidcast.InputError, match="'a' makes offers of which any one will do"):
        shortest_code(with_bids(bidcast.Offers({"x": 1, "y": 1})), split=split)


def test_a_file_name_is_no_instance():
    with pytest.raises(bidcast.InputError, match="needs an Instance"):
        shortest_code("round.json")
