"""Instances too large for exhaustive search, limits, and the refusal to trust the solver."""

import math
import random
from decimal import Decimal
from itertools import combinations

import networkx as nx
import numpy as np
import pytest
from scipy.optimize import Bounds, LinearConstraint, milp
from support.exhaustive_groups import draw, instance_of

from bidcast import Client, Instance, LimitError, solve
from bidcast.builders.reductions import multicast_construction
from bidcast.builders.workloads import generate
from bidcast.relaxation.column_pricer import ColumnPricer
from bidcast.relaxation.cover_lp import CoverLp
from bidcast.rules.vcg import covering, optimum
from bidcast.runtime.clock import CLOCK


def packing_welfare(instance, code):
    """The best welfare without a given client, by listing every group for SciPy's MIP solver."""
    bid = {chunk: float(b) for client in instance.clients for chunk, b in client.bids.items()}
    graph = nx.DiGraph([(next(iter(c.bids)), held) for c in instance.clients for held in c.has])
    groups = []
    if code != "cycles":
        groups += [(g, 1) for g in nx.enumerate_all_cliques(graph.to_undirected(reciprocal=True))]
    if code != "cliques":
        groups += [(g, len(g) - 1) for g in nx.chordless_cycles(graph)]
    groups = [(g, gain) for g, sends in groups if (gain := sum(map(bid.get, g)) - sends) > 0]
    rows = LinearConstraint([[chunk in g for g, _ in groups] for chunk in bid], ub=1)

    def without(chunk):
        gains = np.array([gain * (chunk not in g) for g, gain in groups])
        whole = np.ones(len(groups))
        options = {"mip_rel_gap": 0}
        found = milp(
            -gains * 1e6, integrality=whole, bounds=Bounds(0, 1), constraints=rows, options=options
        )
        return Decimal(round(-found.fun)) / 10**6

    return without


@pytest.mark.parametrize("few", [40, 1, 0], ids=["listed", "some kept", "generated"])
@pytest.mark.parametrize(
    ("workload", "clients", "bid", "code"),
    [
        ("dense", 26, None, "cycles"),
        ("dense", 26, None, "mixed"),
        ("crowded", 11, None, "cliques"),
        ("radio", 22, 1, "mixed"),
        ("paper", 21, "0.9", "cycles"),
    ],
)
def test_optimum_and_prices_match_a_mip_over_all_groups(
    monkeypatch, few, workload, clients, bid, code
):
    monkeypatch.setattr(optimum, "FEW_GROUPS", few)
    instance = generate(workload, clients, seed=few, bid=bid)
    outcome, without = solve(instance, code, "vcg"), packing_welfare(instance, code)
    assert outcome.welfare == without(None) > 0
    for client, result in zip(instance.clients, outcome.clients, strict=True):
        for chunk in result.received:
            assert result.payment == without(chunk) - outcome.welfare + client.bids[chunk]


@pytest.mark.parametrize(("code", "extra"), [("mixed", 0), ("cliques", 3), ("cycles", 3)])
def test_independent_parts_add_up(code, extra):
    pieces = [draw(seed, "spread", chunks=6, extra=extra, bundles=True)[0] for seed in range(25)]
    pieces = [
        [
            r._replace(
                client=f"{n}{r.client}",
                chunk=f"{n}{r.chunk}",
                # Holding a chunk of the piece before can help nobody.
                has=frozenset({f"{n - 1}d0", *(f"{n}{chunk}" for chunk in r.has)}),
            )
            for r in piece
        ]
        for n, piece in enumerate(pieces)
    ]
    apart = [solve(instance_of(piece, 10**6), code, "vcg") for piece in pieces]
    together = solve(instance_of([r for piece in pieces for r in piece], 10**6), code, "vcg")
    assert together.welfare == sum(outcome.welfare for outcome in apart)
    assert together.clients == tuple(client for outcome in apart for client in outcome.clients)


def test_a_bundle_across_parts_has_one_price():
    bundle = Client("b", {"x": "0.7", "z": "0.9"}, ["y", "w"])
    partners = [Client("y", {"y": "0.6"}, ["x"]), Client("w", {"w": "0.8"}, ["v"])]
    ring = [Client(f"r{n}", {f"r{n}": "0.5"}, [f"r{(n + 1) % 70}"]) for n in range(70)]
    closer = Client("v", {"v": "0.95"}, ["z"])
    outcome = solve(Instance([bundle, *partners, closer, *ring]), "cycles", "vcg")
    assert outcome.client("b").received == ("x", "z")
    assert outcome.client("b").payment == Decimal("0.4") + Decimal("0.25")


def test_a_cycle_of_any_length_is_found():
    ring = [Client(f"c{n}", {f"d{n}": "0.999"}, [f"d{(n + 1) % 300}"]) for n in range(300)]
    outcome = solve(Instance(ring), "cycles", "vcg")
    assert (outcome.welfare, len(outcome.transmissions)) == (Decimal("0.7"), 299)
    assert {client.payment for client in outcome.clients} == {Decimal("0.299")}


@pytest.mark.parametrize(("vertices", "welfare"), [(8, 8), (16, 36), (32, 116)])
def test_the_multicast_construction_finds_published_independence_numbers(shared, vertices, welfare):
    lines = (shared / "data" / f"1tc.{vertices}.txt").read_text().splitlines()
    edges = [line.split()[1:] for line in lines if line.startswith("e")]
    assert solve(multicast_construction(edges, bids="cost"), "pairs", "vcg").welfare == welfare


def test_the_multicast_construction_finds_smallest_vertex_covers():
    edges = random.Random(0).sample(list(combinations(range(11), 2)), 24)
    cover = next(
        size
        for size in range(12)
        for chosen in combinations(range(11), size)
        if all(x in chosen or y in chosen for x, y in edges)
    )
    outcome = solve(multicast_construction(edges, bids="cost"), "pairs", "vcg")
    assert outcome.welfare == 2 * len(edges) - cover


def test_amounts_near_the_largest_are_told_apart_by_a_millionth():
    small = generate("radio", 60)
    factor = 10**9 - 1
    large = Instance(
        [Client(c.id, {d: b * factor for d, b in c.bids.items()}, c.has) for c in small.clients]
        + [Client("odd", {"odd": "0.000001"}, [])],
        factor,
    )
    expected, outcome = solve(small, "mixed", "vcg"), solve(large, "mixed", "vcg")
    assert outcome.welfare == expected.welfare * factor
    assert [c.payment for c in outcome.clients[:-1]] == [
        c.payment * factor for c in expected.clients
    ]


def test_the_choice_among_ties_depends_on_nothing_but_the_instance(cli, tmp_path):
    instance = generate("radio", 70, bid=1)
    outcome = solve(instance, "mixed", "vcg")
    assert all(client.served for client in outcome.clients)
    backwards = Instance(instance.clients[::-1])
    assert solve(backwards, "mixed", "vcg", payments=False).transmissions == outcome.transmissions
    (tmp_path / "ties.json").write_text(instance.to_json())
    run = cli("solve", tmp_path / "ties.json", "--rule", "vcg", "--json", "--time-limit", 250)
    assert run.stdout.strip() == outcome.to_json()


@pytest.mark.parametrize("few", [40, 0], ids=["listed", "generated"])
def test_a_solver_that_lies_cannot_change_a_price(monkeypatch, spy, few):
    instances = [generate("dense", 12, seed=seed) for seed in range(6)]
    expected = [solve(instance, "mixed", "vcg") for instance in instances]
    honest, rng = CoverLp.solve, np.random.default_rng(0)

    def noisy(lp):
        amounts, duals = honest(lp)
        return amounts * rng.random(len(amounts)), duals * rng.uniform(0.7, 1.4, len(duals))

    lies = spy(CoverLp, "solve", instead=noisy)
    monkeypatch.setattr(optimum, "FEW_GROUPS", few)
    assert [solve(instance, "mixed", "vcg") for instance in instances] == expected
    assert lies


def test_transmissions_that_miss_the_proven_welfare_are_refused(monkeypatch):
    xors = covering._xors
    monkeypatch.setattr(
        covering, "_xors", lambda *args, **options: list(xors(*args, **options))[1:]
    )
    with pytest.raises(RuntimeError, match=r"internal error.*check in integers") as fault:
        solve(generate("dense", 20), "mixed", "vcg")
    assert not isinstance(fault.value, LimitError)


@pytest.mark.parametrize("stage", ["proving the optimum", "pricing winners"])
def test_time_can_run_out_in_either_stage(monkeypatch, stage):
    def progress(now, done, total):
        if now == stage:
            monkeypatch.setattr(CLOCK, "now", lambda: math.inf)

    with pytest.raises(LimitError, match=f"ran out while {stage}; try mixed/greedy"):
        solve(generate("radio", 80), "cycles", "vcg", time_limit=1000, progress=progress)


def test_progress_counts_the_winners():
    seen = []
    outcome = solve(
        generate("radio", 80), "cycles", "vcg", progress=lambda *step: seen.append(step)
    )
    winners = sum(client.served for client in outcome.clients)
    assert seen[-1] == ("pricing winners", winners, winners)


def test_ctrl_c_stops_a_solve_that_would_take_very_long():
    looks = iter(range(30))

    def progress(stage, done, total):
        if next(looks, None) is None:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        solve(generate("crowded", 300), "mixed", "vcg", progress=progress)


def test_a_proof_that_needs_too_many_groups_is_refused(monkeypatch):
    monkeypatch.setattr(ColumnPricer, "everything", lambda pricer, each: None)
    monkeypatch.setattr(optimum, "MAX_GROUPS", 2)
    ring = [
        Client(f"c{n}", {f"d{n}": "0.9"}, [f"d{(n + 1) % 5}", f"d{(n - 1) % 5}"]) for n in range(5)
    ]
    with pytest.raises(LimitError, match="limit of 2 groups; try mixed/greedy"):
        solve(Instance(ring), "cycles", "vcg")


def test_amounts_too_fine_for_a_large_part_are_refused():
    bid = "999999999.999999"
    ring = [Client(f"c{n}", {f"d{n}": bid}, [f"d{(n + 1) % 600}"]) for n in range(600)]
    with pytest.raises(LimitError, match="600 linked requests; round the amounts"):
        solve(Instance(ring, 10**9), "cycles", "vcg")
