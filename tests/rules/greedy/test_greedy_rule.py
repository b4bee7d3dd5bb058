"""The compiled greedy rules against their definition, and against reruns at larger sizes."""

import json
import os
import random
import subprocess
import sys
from decimal import Decimal

import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import slow_greedy
from support.strategies import amount, instances, millionths

import bidcast
from bidcast.groups.best import clique_space
from bidcast.rules.greedy import greedy_rule
from bidcast.rules.greedy.state import new_run
from bidcast.runtime import spreading

CODES = ("pairs", "cycles", "cliques", "mixed")
COSTS = (1, 3, 4, 12, 10**6, 8 * 10**14)


def result(outcome):
    prices = {client.id: millionths(client.payment) for client in outcome.clients if client.served}
    return len(outcome.transmissions), prices


def scattered(seed, clients, chunks, chance, bids):
    """A multicast instance, unless there are as many chunks as clients."""
    rng = random.Random(seed)
    rows = []
    for number in range(clients):
        want = number if number < chunks else rng.randrange(chunks)
        has = [other for other in range(chunks) if other != want and rng.random() < chance]
        rows.append({"id": number, "wants": want, "has": has, "bid": rng.choice(bids)})
    return bidcast.Instance.from_dict(rows)


@pytest.mark.parametrize("multicast", [False, True])
@pytest.mark.parametrize("code", CODES)
@given(data=st.data(), width=st.sampled_from([1, 2, 3, 8]))
def test_greedy_matches_its_definition(code, multicast, data, width):
    instance = data.draw(instances(8, multicast, costs=COSTS))
    outcome = bidcast.solve(instance, code, "greedy", max_width=width)
    assert result(outcome) == slow_greedy.greedy(instance, code, "greedy", width)


@given(instances(8, costs=COSTS))
def test_sqrt_matches_its_definition(instance):
    outcome = bidcast.solve(instance, "cycles", "sqrt")
    assert result(outcome) == slow_greedy.greedy(instance, "cycles", "sqrt")


@pytest.mark.parametrize("code", CODES)
@given(instance=instances(8, costs=(1, 2, 3, 5, 12, 10**6)), width=st.sampled_from([1, 3, 8]))
def test_cost_share_matches_its_definition(code, instance, width):
    outcome = bidcast.solve(instance, code, "cost-share", max_width=width)
    assert result(outcome) == slow_greedy.cost_share(instance, code, width)


FINE = [step / 1000 for step in range(1100)]
COARSE = [0, 0.25, 0.5, 0.75, 1]
LARGER = {
    "long cycles": (scattered(1, 70, 70, 0.04, FINE[750:]), "cycles", "greedy"),
    "long cycles, sqrt": (scattered(2, 70, 70, 0.05, FINE[700:]), "cycles", "sqrt"),
    "long cycles, tied": (scattered(3, 70, 70, 0.04, [0.9, 1]), "mixed", "greedy"),
    "long cycles, at cost": (scattered(9, 70, 70, 0.04, [1]), "mixed", "greedy"),
    "long cycles, level": (scattered(10, 70, 70, 0.04, [0.9]), "cycles", "sqrt"),
    "multicast, at cost": (scattered(11, 80, 70, 0.03, [0.9, 1, 1]), "cycles", "greedy"),
    "wide cliques": (scattered(4, 90, 90, 0.9, FINE), "mixed", "greedy"),
    "wide cliques, tied": (scattered(5, 90, 90, 0.9, COARSE), "cliques", "greedy"),
    "multicast": (scattered(6, 100, 40, 0.25, FINE[:500]), "mixed", "greedy"),
    "multicast, tied": (scattered(7, 90, 70, 0.1, COARSE), "cycles", "greedy"),
    "multicast, crowded": (scattered(8, 100, 40, 0.8, FINE[:300]), "mixed", "greedy"),
}


@pytest.mark.parametrize("name", LARGER)
def test_replayed_prices_are_the_thresholds_of_full_reruns(name):
    instance, *mechanism = LARGER[name]
    outcome = bidcast.solve(instance, *mechanism)
    assert sum(client.payment > 0 for client in outcome.clients) >= 5
    for client, paid in zip(instance.clients, outcome.clients, strict=True):
        for step in [1] * paid.served + [-1] * (paid.payment > 0):
            bids = dict.fromkeys(client.bids, paid.payment + amount(step))
            changed = instance.with_client(client._replace(bids=bids))
            rerun = bidcast.solve(changed, *mechanism, payments=False)
            assert rerun.client(client.id).served == (step > 0), client.id


@pytest.mark.parametrize("name", LARGER)
def test_running_out_of_scratch_space_changes_nothing(name, monkeypatch, spy):
    expected = bidcast.solve(*LARGER[name])
    monkeypatch.setattr(greedy_rule, "FIRST_ROOM", 1)
    monkeypatch.setattr(clique_space, "_CACHE_WORDS", 1)
    attempts = spy(greedy_rule, "new_run")
    assert bidcast.solve(*LARGER[name]) == expected
    assert max(room for *_, room in attempts) > 1


@pytest.mark.parametrize("name", LARGER)
def test_threads_change_nothing(name, monkeypatch, spy):
    expected = bidcast.solve(*LARGER[name], threads=1)
    monkeypatch.setattr(spreading, "_SLICE_SECONDS", 0)
    monkeypatch.setattr(spreading, "_WORTH_A_THREAD", 1e-9)
    monkeypatch.setattr(greedy_rule, "_SMALL", 0)
    twins = spy(greedy_rule, "copy_for_thread")
    assert bidcast.solve(*LARGER[name], threads=4) == expected
    assert twins


@pytest.mark.parametrize("bids", [FINE, COARSE], ids=["fine", "coarse"])
def test_learnt_ceilings_change_nothing(bids, monkeypatch):
    instance, runs = scattered(9, 300, 300, 0.4, bids), []

    def without_room_to_learn(*args):
        runs.append(new_run(*args))
        runs[0].cliques.ceilings.effort[:] = -(2**62)
        return runs[-1]

    monkeypatch.setattr(greedy_rule, "new_run", without_room_to_learn)
    assert bidcast.solve(instance, threads=1) == bidcast.solve(instance, threads=1)
    assert not runs[0].cliques.ceilings.above.any()
    assert runs[1].cliques.ceilings.above.any()


def test_kernels_agree_as_plain_python_where_every_index_is_checked():
    jobs = [
        (scattered(seed, 16, chunks, chance, bids).to_dict(), code, name)
        for seed, (chunks, chance, bids, code, name) in enumerate(
            [
                (16, 0.15, FINE[700:], "cycles", "sqrt"),
                (16, 0.7, COARSE, "mixed", "greedy"),
                (9, 0.3, COARSE, "mixed", "greedy"),
                (16, 0.2, [1], "mixed", "cost-share"),
            ]
            * 3
        )
    ]
    script = """if True:
        import json, sys, bidcast, bidcast.rules.greedy.greedy_rule
        bidcast.rules.greedy.greedy_rule.FIRST_ROOM = 1
        print(json.dumps([
            bidcast.solve(bidcast.Instance.from_dict(data), *rest).to_dict()
            for data, *rest in json.load(sys.stdin)
        ]))
    """
    plain = subprocess.check_output(
        [sys.executable, "-W", "error", "-c", script],
        input=json.dumps(jobs).encode(),
        env={**os.environ, "NUMBA_DISABLE_JIT": "1"},
        timeout=300,
    )
    compiled = [bidcast.solve(bidcast.Instance.from_dict(d), *rest).to_dict() for d, *rest in jobs]
    assert json.loads(plain) == compiled


def test_one_long_ring_is_one_cycle():
    ring = [{"id": k, "wants": k, "has": [(k + 1) % 500], "bid": 0.999} for k in range(500)]
    outcome = bidcast.solve(bidcast.Instance.from_dict(ring))
    assert (len(outcome.transmissions), outcome.welfare) == (499, Decimal("0.5"))
    assert {client.payment for client in outcome.clients} == {Decimal("0.499")}


def test_sums_that_would_overflow_are_refused():
    crowd = [{"id": k, "wants": "x", "bid": 10**9} for k in range(5000)]
    with pytest.raises(bidcast.LimitError, match="larger unit"):
        bidcast.solve(bidcast.Instance.from_dict({"cost": 10**9, "clients": crowd}))


def best_packing(groups, cost):
    if not groups:
        return 0
    first, *rest = groups
    apart = [group for group in rest if not group.members & first.members]
    return max(best_packing(rest, cost), slow_greedy.gain(first, cost) + best_packing(apart, cost))


@given(instances(7))
def test_the_approximation_bounds_hold(instance):
    cost, crowd = millionths(instance.cost), slow_greedy.people(instance)
    groups = slow_greedy.all_groups(crowd, "cycles")
    longest = max(len(group.members) for group in groups)
    best = best_packing([group for group in groups if slow_greedy.gain(group, cost) > 0], cost)
    best += sum(max(person.bid - cost, 0) for person in crowd)
    greedy = millionths(bidcast.solve(instance, "cycles", "greedy").welfare)
    sqrt = millionths(bidcast.solve(instance, "cycles", "sqrt").welfare)
    assert greedy <= best <= longest * greedy
    assert sqrt**2 <= best**2 <= len(crowd) * sqrt**2
