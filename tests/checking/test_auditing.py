import json
from decimal import Decimal
from fractions import Fraction
from itertools import permutations

import pytest
from support.checking import (
    BUNDLE,
    COMBINER,
    EXAMPLE_1,
    LONE_PAIR,
    NAMES,
    SQRT_PRICE,
    numbered,
    tied,
)

import bidcast
from bidcast import Client, InputError, Instance, LimitError
from bidcast.checking.auditing.auditor import audit
from bidcast.checking.auditing.paper_payments import algorithm_3
from bidcast.mechanisms import MECHANISMS
from bidcast.runtime.budget import Budget

SINGLE = Instance([Client("c", {"d1": 0.6}, ["d2", "d3"])])


def failing(result):
    return [condition.number for condition in result.conditions if condition.holds is False]


def lie_of(result, client):
    return next(lie for lie in result.lies if lie.client == client)


@pytest.mark.parametrize("row", MECHANISMS, ids=NAMES)
def test_no_false_alarm_on_our_mechanisms(row):
    for seed in (2, 3):
        instance = tied(row, seed, clients=4)
        catalogue = sorted({want for client in instance.clients for want in client.bids})
        result = audit(Instance(instance.clients, chunks=catalogue), row.code, row.rule)
        assert result.ok, result
        assert result.exhaustive
        assert [condition.holds for condition in result.conditions] == [True] * 4


def test_finds_the_papers_example_1():
    result = audit(EXAMPLE_1, "cycles", "greedy", payments="vcg")
    assert lie_of(result, "c1").story == (
        "c1 values d1 at 0.55.",
        "If it tells the truth, it gets nothing and pays 0: utility 0.",
        "If it bids 0.7 for d1, it gets d1 and pays 0.45: utility 0.1.",
        "The lie gains 0.1.",
    )
    assert failing(result) == [2]
    assert json.loads(json.dumps(result.to_dict()))["lies"][0]["gain"] == 0.1
    assert audit(EXAMPLE_1, "cycles", "greedy")


def test_finds_the_missing_last_step_of_algorithm_3():
    result = audit(LONE_PAIR, payments="printed")
    assert [(lie.client, lie.honest.payment, lie.gain) for lie in result.lies] == [
        ("c2", 1, Decimal("0.4")),
        ("c1", 1, Decimal("0.3")),
    ]
    assert failing(result) == [2]


def test_finds_the_unscaled_sqrt_price():
    result = audit(SQRT_PRICE, rule="sqrt", payments="printed", clients=["c1"])
    assert not result.ok
    assert result.conditions[1].breaches == (
        (
            "c1",
            "it wins with 0.630723 and loses with 0.630722, but is charged 0.75 when it bids 0.8",
        ),
    )
    assert audit(SQRT_PRICE, rule="sqrt")


def test_theorem_6_is_false_as_printed_for_two_separate_reasons():
    assert audit(LONE_PAIR, rule="sqrt", payments="printed").lies[0].gain == Decimal("0.4")
    modest = SQRT_PRICE.with_client(Client("c1", {"d1": 0.7}, ["d2"]))
    (lie,) = audit(modest, rule="sqrt", payments="printed", clients=["c1"]).lies
    assert (lie.honest.payment, lie.gain) == (Decimal("0.75"), Decimal("0.05"))
    # Without c1 its only partner is taken, so a last step would not mend this price.
    assert bidcast.solve(Instance(modest.clients[1:]), "cycles", "sqrt").client("c2").served
    assert audit(modest, rule="sqrt").ok


def test_finds_the_lie_against_a_bundle_priced_chunk_by_chunk():
    lie = lie_of(audit(BUNDLE, payments="printed"), "c1")
    assert (lie.honest.payment, lie.lying.payment) == (Decimal("0.5"), Decimal("0.3"))
    exact = audit(BUNDLE, "cycles", "vcg", clients="c1")
    assert exact.ok
    assert [condition.holds for condition in exact.conditions] == [None] * 4


def slow_algorithm_3(instance, id, sqrt):
    """The printed rule over a list of every cycle, for bids without ties."""
    clients = {client.id: client for client in instance.clients}
    costs = {}
    for size in range(2, len(clients) + 1):
        for ring in permutations(clients, size):
            if all("d" + ring[i - 1][1:] in clients[ring[i]].has for i in range(size)):
                bids = [Fraction(*clients[m].bids.values()) for m in ring if m != id]
                costs[frozenset(ring)] = size - sum(bids)

    def score(ring):
        return float(1 - costs[ring]) / (len(ring) ** 0.5 if sqrt else 1)

    payment = 1
    while any(cost <= 1 for cost in costs.values()) and any(id in ring for ring in costs):
        pick = max(costs, key=score)
        own = [ring for ring in costs if id in ring]
        # Algorithm 4 sees only the cheapest cycle up to each length.
        seen = [r for r in own if not any(len(o) <= len(r) and costs[o] < costs[r] for o in own)]
        payment = min(payment, costs[max(seen, key=score)] - costs[pick])
        costs = {ring: cost for ring, cost in costs.items() if not ring & pick}
    return payment * 10**6


@pytest.mark.parametrize("sqrt", [False, True])
def test_algorithm_3_matches_a_list_of_all_cycles(sqrt):
    prices = set()
    for seed in range(25):
        instance = bidcast.generate("paper", 5, held=2 + seed % 2, seed=seed)
        for client in instance.clients:
            price = algorithm_3(instance, client.id, sqrt=sqrt, budget=Budget())
            assert price == slow_algorithm_3(instance, client.id, sqrt)
            prices.add(price)
    assert len(prices) > 20


def test_instant_mechanisms_say_what_they_assume():
    result = audit(COMBINER, "pairs", "vcg", clients=["e"])
    assert result.ok
    assert "Only instant decoding" in str(result)
    assert "Only instant" not in str(audit(COMBINER, "pairs", "greedy", clients=["e"]))
    # With a bid that buys it a transmission, e would do better to lose and combine.
    eager = COMBINER.with_client(Client("e", {"x": 2}, ["z"]))
    assert audit(eager, "pairs", "vcg", clients=["e"])
    assert not audit(eager, "pairs", "vcg", clients=["e"], decoding="general")


def test_finds_the_counterexample_of_the_papers_introduction():
    def by_holdings(instance):
        (client,) = instance.clients
        threshold = {("d2", "d3"): 0.5, ("d2",): 0.4}.get(tuple(sorted(client.has)), 1)
        if client.bids["d1"] > Decimal(str(threshold)):
            return [["d1", *client.has]], {client.id: threshold}
        return [], {}

    result = audit(SINGLE, mechanism=by_holdings)
    (lie,) = result.lies
    assert (lie.hidden, lie.lying.bids, lie.gain) == (("d3",), lie.honest.bids, Decimal("0.1"))
    assert failing(result) == [3]
    assert (result.exhaustive, result.holdings_tried) == (True, 4)
    assert "If it hides d3, it gets d1 and pays 0.4: utility 0.2." in str(result)


def test_finds_a_free_ride():
    def careless(instance):
        (client,) = instance.clients
        return [{"d1": 1, "d2": 2}] * (client.bids["d1"] >= 0.5), {"c": 0.5 * charged(client)}

    def charged(client):
        return client.bids["d1"] >= 0.5 and "d2" in client.has

    result = audit(SINGLE, mechanism=careless, field=3)
    (lie,) = result.lies
    assert (lie.hidden, lie.free_ride, lie.gain) == (("d2",), ("d1",), Decimal("0.5"))
    assert failing(result) == [4]


@pytest.mark.parametrize(
    ("wins", "pays", "broken", "gain"),
    [
        (lambda bid: bid >= 0.25, lambda bid: 0.25 * (bid >= 0.25), [], None),
        (lambda bid: bid > 7, lambda bid: 7 * (bid > 7), [], None),
        (lambda bid: False, lambda bid: 0, [], None),
        (lambda bid: 0.25 <= bid < 0.5, lambda bid: 0.25 * (0.25 <= bid < 0.5), [1], "0.35"),
        (lambda bid: bid >= 0.25, lambda bid: bid * (bid >= 0.25), [2], "0.35"),
        (lambda bid: bid >= 0.25, lambda bid: 0.250001 * (bid >= 0.25), [2], None),
        (lambda bid: bid >= 0.25, lambda bid: 0.25, [2], None),
    ],
    ids=["posted", "dear", "never", "window", "first price", "a millionth", "losers pay"],
)
def test_each_condition_fails_alone(wins, pays, broken, gain):
    def uncoded(instance):
        bid = instance.clients[0].bids["d1"]
        return [["d1"]] * wins(bid), {"c": pays(bid)}

    result = audit(SINGLE, mechanism=uncoded)
    assert failing(result) == broken
    assert [str(lie.gain) for lie in result.lies] == ([gain] if gain else [])
    assert result.ok == (not broken)


def test_a_mechanism_may_return_an_outcome():
    assert audit(LONE_PAIR, mechanism=bidcast.solve)


def test_a_large_instance_is_sampled_and_says_so():
    instance = bidcast.generate("radio", 80)
    result = audit(instance, samples=10, seed=3)
    assert (result.ok, result.exhaustive, result.holdings_tried) == (True, False, 10)
    assert "Sampled (seed 3)" in str(result)
    assert result == audit(Instance(reversed(instance.clients)), samples=10, seed=3)
    assert not audit(instance, payments="vcg", samples=40)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"payments": "print"}, "did you mean 'printed'"),
        ({"payments": "printed", "code": "mixed"}, "use --code cycles"),
        ({"payments": "vcg", "rule": "cost-share"}, "use --rule greedy"),
        ({"decoding": "magic"}, "unknown decoding"),
        ({"clients": ["nobody"]}, "no client has the id"),
        ({"clients": []}, "clients is empty"),
        ({"samples": 0}, "samples"),
        ({"code": print}, "by keyword"),
        ({"mechanism": "mine"}, "must be a function"),
        ({"mechanism": print, "rule": "vcg"}, "either"),
        ({"mechanism": lambda _: None}, "expected an Outcome"),
        ({"mechanism": lambda _: (["d1"], {})}, "must list chunks"),
        ({"mechanism": lambda _: ([{"d1": 2}], {})}, "GF.2."),
        ({"mechanism": lambda _: ([], {"c9": 1})}, "no client has the id 'c9'"),
        ({"mechanism": lambda _: ([], {"c1": float("nan")})}, "finite"),
        ({"mechanism": lambda i: bidcast.solve(i, payments=False)}, "no payments"),
    ],
)
def test_bad_options_are_refused(options, words):
    with pytest.raises(InputError, match=words):
        audit(LONE_PAIR, **options)


def test_limits():
    with pytest.raises(InputError, match="unicast"):
        audit(COMBINER, payments="printed")
    with pytest.raises(LimitError, match="up to 200 clients"):
        audit(numbered(*[(1,)] * 201), payments="printed")
    with pytest.raises(LimitError, match="time limit"):
        audit(LONE_PAIR, time_limit=1e-9)
