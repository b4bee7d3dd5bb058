"""``lp`` against an LP over all listed groups, and against lies."""

import json
import random
from decimal import Decimal
from itertools import combinations

import pytest
from hypothesis import given
from hypothesis import strategies as st
from support.exhaustive_groups import AMOUNTS, draw, instance_of
from support.listed_lp import float_packing, listed_groups, listed_prices, threshold
from support.slow_greedy import decodes
from support.strategies import amount, instances, millionths

import bidcast
from bidcast import Client, Instance, LimitError, Outcome, generate, solve, verify
from bidcast.auction import check_terms
from bidcast.relaxation import column_pricer, cover_lp
from bidcast.relaxation.exact import ExactRelaxation
from bidcast.rules.lp import lp_rule, posted_prices
from bidcast.rules.lp.definition import DefinedPrices, posted_price
from bidcast.runtime.budget import Budget

CODES = ["pairs", "cycles", "cliques", "mixed"]


def graph(bids, edges, cost=1):
    """Clients at the two ends of an edge hold each other's chunks."""
    return Instance(
        [
            Client(f"c{n}", {f"d{n}": bid}, [f"d{a + b - n}" for a, b in edges if n in (a, b)])
            for n, bid in enumerate(bids)
        ],
        cost,
    )


def ring(*bids):
    return graph(bids, [(n, (n + 1) % len(bids)) for n in range(len(bids))])


def bidding(instance, client, millionths):
    return instance.with_client(
        client._replace(bids=dict.fromkeys(client.bids, amount(millionths)))
    )


def check(instance, code, width=8):
    outcome, prices = (
        solve(instance, code, "lp", max_width=width),
        listed_prices(instance, code, width),
    )
    sent = {chunk for xor in outcome.transmissions for chunk in xor}
    for client, result in zip(instance.clients, outcome.clients, strict=True):
        ((want, bid),), price = client.bids.items(), amount(prices[client.id])
        assert result.served == (bid >= price) or bid == price < instance.cost
        assert result.payment == price * result.served
        assert result.served == (want in sent) == decodes(want, client.has, outcome.transmissions)


@pytest.mark.parametrize("amounts", AMOUNTS)
@pytest.mark.parametrize("code", CODES)
def test_winners_and_prices_are_those_of_the_listed_lp(code, amounts):
    for seed in range(8):
        instance = instance_of(*draw(seed, amounts, chunks=4 + seed % 4))
        check(instance, code, width=[8, 3, 8, 1, 2][seed % 5])


@given(instance=instances(), code=st.sampled_from(CODES), width=st.integers(1, 4))
def test_so_they_are_on_instances_full_of_ties(instance, code, width):
    check(instance, code, width)


def test_so_they_are_if_every_client_counts_as_a_hub(monkeypatch):
    monkeypatch.setattr(column_pricer, "_HUB", 1)
    for seed in range(6):
        check(instance_of(*draw(seed, "spread", chunks=7)), "cliques")


@pytest.mark.parametrize(
    ("workload", "clients", "bid", "code"),
    [("radio", 150, None, "cliques"), ("radio", 70, 1, "cliques"), ("paper", 20, 1, "cycles"),
     ("dense", 13, None, "mixed"), ("crowded", 11, 1, "cliques")],
)  # fmt: skip
def test_larger_instances_match_scipy(workload, clients, bid, code):
    instance = generate(workload, clients, bid=bid)
    groups = listed_groups(instance, code, 4)
    winners = [r for r in solve(instance, code, "lp", max_width=4).clients if r.served]
    assert winners
    for winner in random.Random(0).sample(winners, min(len(winners), 8)):
        exact = threshold(instance, winner.id, groups, float_packing)
        assert -1e-4 < millionths(winner.payment) - exact < 1 - 1e-4


@pytest.mark.parametrize(("workload", "clients", "bid"), [("dense", 40, None), ("radio", 60, 1)])
def test_a_price_does_not_depend_on_the_clients_own_bid(workload, clients, bid):
    """Each bid leads to another first basis, other columns and another unit."""
    instance = generate(workload, clients, bid=bid)
    outcome = solve(instance, "mixed", "lp")
    winners = [client for client in instance.clients if outcome.client(client.id).served]
    assert len(winners) >= 3
    for client in winners[:3]:
        price = millionths(outcome.client(client.id).payment)
        for raised in (price + 1, (price + 10**6) // 2 + 1, 10**6, 10**7):
            again = solve(bidding(instance, client, raised), "mixed", "lp").client(client.id)
            assert (again.served, again.payment) == (True, amount(price))


@pytest.mark.parametrize("code", CODES)
def test_no_lie_pays_where_bids_tie(code):
    for seed in range(5):
        instance = instance_of(*draw(seed, "ties", chunks=6))
        client = instance.clients[seed]
        ((want, worth),) = client.bids.items()

        def utility(report, instance=instance, client=client, want=want, worth=worth):
            outcome = solve(report, code, "lp", max_width=3)
            gets = decodes(want, client.has, outcome.transmissions)
            return worth * gets - outcome.client(client.id).payment

        honest = utility(instance)
        for hidden in [(), *combinations(client.has, 1), client.has[1:]]:
            hiding = client._replace(has=sorted(set(client.has) - set(hidden)))
            assert max(utility(bidding(instance, hiding, bid)) for bid in range(5)) <= honest


def test_the_pentagon_loses_welfare_and_still_verifies():
    instance = ring(*["0.55"] * 5)
    outcome = solve(instance, "mixed", "lp")
    assert {result.payment for result in outcome.clients} == {Decimal("0.5")}
    assert (len(outcome.transmissions), outcome.welfare) == (3, Decimal("-0.25"))
    assert verify(instance, Outcome.from_dict(json.loads(outcome.to_json()))).ok
    assert bidcast.audit(instance, "mixed", "lp").ok
    story = str(bidcast.explain(instance, outcome, "c0"))
    assert "gains 0.7 if it bids the cost, and 0.2 if it bids 0" in story
    assert "-0.25" in bidcast.report(instance, outcome)


def test_verify_catches_a_rule_that_leaves_out_a_winner(monkeypatch):
    instance = graph(["0.9", "0.8", "0.1"], [(0, 1), (1, 2)])
    monkeypatch.setattr(posted_prices.PostedPrices, "may_win", lambda *_: False)
    found = verify(instance, solve(instance, "pairs", "lp")).violations
    assert [(v.check, v.client) for v in found] == [("allocation", "c0"), ("allocation", "c1")]
    assert "bids above its price of 0.2" in found[0].reason


def test_verify_runs_the_rule_once_however_many_prices_it_tests(monkeypatch):
    instance, runs, run = generate("radio", 60), [], lp_rule.run
    outcome = solve(instance, "mixed", "lp")
    monkeypatch.setattr(lp_rule, "run", lambda *args: runs.append(args) or run(*args))
    result = verify(instance, outcome)
    assert (result.ok, result.prices_rerun > 20, len(runs)) == (True, True, 1)


def test_a_price_is_rounded_up():
    instance = graph([1] * 4, list(combinations(range(4), 2)))
    outcome = solve(instance, "cliques", "lp", max_width=3)
    assert {result.payment for result in outcome.clients} == {Decimal("0.333334")}


def test_ties_are_dropped_where_serving_them_costs_more_than_they_bid():
    assert solve(ring(*["0.5"] * 5), "pairs", "lp").welfare == 0
    # All three are offered 0.5, and a pair can take only two.
    triangle = ring("0.5", "0.5", "0.5")
    assert solve(triangle, "pairs", "lp").welfare == 0


def test_verify_takes_either_side_of_a_tie_but_no_other_loser():
    instance = graph(["0.7", "0.7", "0.7", "0.2"], [(0, 1), (1, 2), (1, 3)])
    outcome = solve(instance, "pairs", "lp").to_dict()

    def pairing(other, price):
        paid = {f"c{other}": price, "c1": 0.3}
        clients = [
            {"id": id, "served": id in paid, "payment": paid.get(id, 0)}
            | {"received": [f"d{id[1]}"] * (id in paid)}
            for id in ("c0", "c1", "c2", "c3")
        ]
        totals = {"welfare": price - 0.3, "revenue": price + 0.3}
        sent = {"transmissions": [{"d1": 1, f"d{other}": 1}], "clients": clients}
        return verify(instance, Outcome.from_dict(outcome | totals | sent))

    assert pairing(0, 0.7).ok
    assert pairing(2, 0.7).ok
    assert "'c3' loses under pairs/lp" in str(pairing(3, 0.2))


@pytest.mark.parametrize(
    ("width", "sends", "price"), [(8, 5, "0.125"), (17, 3, "0.058824"), (64, 1, "0")]
)
def test_a_complete_graph_has_too_many_groups_to_list(width, sends, price):
    instance = graph([1] * 40, list(combinations(range(40), 2)))
    outcome = solve(instance, "mixed", "lp", max_width=width)
    assert len(outcome.transmissions) == sends
    assert {result.payment for result in outcome.clients} == {Decimal(price)}


@pytest.mark.parametrize("bid", [None, 1])
def test_threads_give_the_same_outcome(bid, monkeypatch, spy):
    instance = generate("paper", 80, held=4, bid=bid)
    expected = solve(instance, "mixed", "lp", threads=1)
    monkeypatch.setattr(posted_prices, "_TRIAL_SECONDS", -1)
    copies = spy(ExactRelaxation, "copy")
    assert solve(instance, "mixed", "lp", threads=3) == expected
    assert copies


@given(st.integers(0, 10**6), st.sampled_from(["pairs", "cycles", "mixed"]))
def test_a_warm_start_does_not_change_a_defined_price(seed, code):
    rng, terms = random.Random(seed), check_terms(code, "lp", 3, 2, True)
    clients = generate("paper", 7, held=rng.randint(2, 5), seed=seed).clients
    bids = [rng.choice([0, 0.25, 0.5, 0.5, 0.7, 1, 2]) for _ in clients]
    instance = Instance(
        c._replace(bids=dict.fromkeys(c.bids, b)) for c, b in zip(clients, bids, strict=True)
    )
    warm = DefinedPrices(instance, terms, Budget())
    for client in rng.sample(clients, 4):
        assert warm(client.id) == posted_price(client.id, instance, terms, Budget()).price


def test_a_large_lp_runs_in_a_thread_to_the_same_prices(monkeypatch):
    instance = generate("radio", 100)
    expected = [result.payment for result in solve(instance, "mixed", "lp").clients]
    monkeypatch.setattr(cover_lp, "_LARGE_LP", 0)
    assert [result.payment for result in solve(instance, "mixed", "lp").clients] == expected
    with pytest.raises(LimitError, match="time limit"):
        solve(generate("paper", 2_000, bid=1), "cycles", "lp", time_limit=0.2)


def test_a_tie_that_the_lp_leaves_out_may_join_a_clique_that_is_sent_anyway():
    """The last two are offered 0.25, and the seven others take two XORs with room for eight."""
    instance = graph([1] * 7 + ["0.25"] * 2, list(combinations(range(9), 2)))
    outcome = solve(instance, "cliques", "lp", max_width=4)
    assert (sorted(map(len, outcome.transmissions)), outcome.welfare) == ([4, 4], Decimal("5.25"))


def test_the_time_limit_leaves_no_outcome():
    with pytest.raises(LimitError, match=r"time limit.*try mixed/greedy"):
        solve(generate("dense", 300, bid=1), "mixed", "lp", time_limit=0.01)
