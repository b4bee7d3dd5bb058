import json
from dataclasses import replace
from decimal import Decimal

import pytest
from support.checking import BUNDLE, EXAMPLE_1, LONE_PAIR, NAMES, SQRT_PRICE, numbered, tied
from support.slow_erasure import combination

from bidcast import Client, InputError, Instance, solve
from bidcast.mechanisms import MECHANISMS
from bidcast.presenting.explanation import explain


def told(instance, client, *mechanism, **options):
    return explain(instance, solve(instance, *mechanism, **options), client)


@pytest.mark.parametrize("row", MECHANISMS, ids=NAMES)
def test_the_winning_bid_is_the_least_that_wins(row):
    for seed in (2, 3):
        instance = tied(row, seed)
        priced = solve(instance, row.code, row.rule)
        outcome = solve(instance, row.code, row.rule, payments=seed == 2)
        for client in instance.clients:
            explanation = explain(instance, outcome, client.id)
            assert explanation.price == priced.client(client.id).payment
            assert client.id not in explanation.rivals
            assert explanation.winning_bids.keys() == client.bids.keys()
            for want, least in explanation.winning_bids.items():
                for bid in {least, max(least - Decimal("0.000001"), 0)}:
                    changed = instance.with_client(client._replace(bids={**client.bids, want: bid}))
                    result = solve(changed, row.code, row.rule, payments=False).client(client.id)
                    assert (want in result.received) == (bid == least)
            for chunk, places, weights, held in explanation.decoding:
                sent = [outcome.transmissions[place] for place in places]
                assert combination([*zip(weights, sent, strict=True), (1, held)]) == {chunk: 1}
                assert set(held) <= set(client.has)


def test_a_winner_learns_its_rivals_and_how_to_decode():
    explanation = told(SQRT_PRICE, "c1", "cycles", "sqrt")
    assert str(explanation).splitlines() == [
        "c1 bid 0.8 for d1 and won. It pays 0.630723.",
        "It shares 1 transmission with c2, as a pair.",
        "It decodes from transmission 1 and its own d2: d1 = (d1 ⊕ d2) ⊕ d2.",
        "It won because its bid reaches its threshold: any bid of 0.630723 or more wins, "
        "at this price.",
        "c3 and c4 set that price: with any lower bid, c2, c3 and c4 are served together instead.",
    ]
    document = json.loads(json.dumps(explanation.to_dict()))
    assert (document["rivals"], document["winning_bid"]) == (["c3", "c4"], 0.630723)


def test_a_loser_learns_the_bid_that_would_have_won_ties_included():
    first, last = told(EXAMPLE_1, "c1"), told(EXAMPLE_1, "c4")
    assert (first.served, first.winning_bid, first.rivals) == (False, Decimal("0.6"), ("c3",))
    assert (last.winning_bid, last.rivals) == (Decimal("0.600001"), ("c2",))
    assert "a bid of 0.6 or more would have won, together with c2" in str(first)


def test_a_rival_that_is_served_either_way_is_still_named():
    instance = numbered((0.9, 2), (0.9, 1, 3), (0.8, 2, 4), (0.5, 3))
    assert solve(instance).client("c3").served
    assert told(instance, "c1").rivals == ("c3",)


def test_of_two_groups_that_take_its_partners_the_first_pick_is_the_rival():
    instance = numbered((0.9, 2, 3), (0.6, 1, 3, 4), (0.6, 1, 2, 5), (0.7, 2), (0.9, 3))
    explanation = told(instance, "c1")
    assert (explanation.price, explanation.rivals) == (Decimal("0.3"), ("c5",))


@pytest.mark.filterwarnings("ignore:client .* already holds")
@pytest.mark.parametrize(
    ("instance", "rule", "words"),
    [
        (LONE_PAIR, "greedy", "serving it with c2 is not worth the cost"),
        (LONE_PAIR, "cost-share", "an equal share of the cost"),
        (numbered((2,)), "greedy", "must pay for a transmission of its own"),
        (numbered((0.1, 2), (1.5, 1)), "greedy", "no rival sets a price"),
        (numbered((0.1, 1)), "vcg", "already holds d1"),
        (
            numbered((0.5, 2), (0.3, 1, 3, 4), (0.9, 2, 4), (0.9, 2, 3)),
            "greedy",
            "goes with c3 and c4",
        ),
    ],
)
def test_a_price_without_a_rival_has_its_own_reason(instance, rule, words):
    explanation = told(instance, "c1", "mixed", rule)
    assert explanation.rivals == ()
    assert words in str(explanation)


def test_a_bundle_is_explained_as_a_whole():
    explanation = told(BUNDLE, "c1", "pairs", "vcg")
    assert (explanation.price, explanation.winning_bid) == (Decimal("0.3"), None)
    assert set(explanation.winning_bids) == {"d1", "d2"}
    assert "0 with its bids at 0, against -0.3 now" in str(explanation)


def test_names_cannot_steer_the_terminal():
    instance = Instance([Client("a\x1b[2J\n", {"x\x07": 2})])
    assert all(line.isprintable() for line in str(told(instance, "a\x1b[2J\n")).split("\n"))
    assert "a\\x1b[2J\\n bid 2" in str(told(instance, "a\x1b[2J\n"))


def test_an_outcome_of_another_instance_is_refused():
    outcome = solve(LONE_PAIR)
    with pytest.raises(InputError, match="no client has the id"):
        explain(LONE_PAIR, outcome, "c9")
    for instance, other in (
        (EXAMPLE_1, outcome),
        (LONE_PAIR, replace(outcome, transmissions=())),
        (numbered((0.7, 2), (0.9, 1)), outcome),
    ):
        with pytest.raises(InputError, match="does not fit"):
            explain(instance, other, "c1")
