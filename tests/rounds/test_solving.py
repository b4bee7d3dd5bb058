"""``solve_rounds`` and ``bidcast rounds``: who waits when, under every mechanism."""

import json
from dataclasses import replace
from decimal import Decimal
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support.slow_rounds import timed_instances

import bidcast
from bidcast import Client, InputError, Instance, LimitError, Offers, RoundsOutcome, solve_rounds
from bidcast.mechanisms import MECHANISMS

EXAMPLE = Path(__file__).parents[2] / "examples" / "windows.json"


def by_a_loop_around_solve(instance, code, rule):
    results, rounds = {}, []
    for round in range(max(client.deadline for client in instance.clients) + 1):
        waiting = [
            Client(*client)
            for client in instance.clients
            if client.arrives <= round <= client.deadline and client.id not in results
        ]
        outcome = bidcast.solve(Instance(waiting, instance.cost), code, rule)
        results |= {one.id: (*one, round) for one in outcome.clients if one.served}
        if outcome.transmissions:
            rounds.append((round, outcome.transmissions))
    return results, tuple(rounds)


# One mechanism for each solver.
@pytest.mark.parametrize(
    "row", {row.module: row for row in MECHANISMS}.values(), ids=lambda r: r.name
)
@settings(max_examples=max(settings().max_examples // 6, 1))
@given(data=st.data())
def test_pricing_by_round_is_a_loop_around_solve_and_verifies(row, data):
    instance = data.draw(timed_instances(5, multicast=row.multicast, bundles=row.bundles))
    outcome = solve_rounds(instance, row.code, row.rule, pricing="round")
    served = {client.id: client for client in outcome.clients if client.served}
    assert (served, outcome.rounds) == by_a_loop_around_solve(instance, row.code, row.rule)
    assert bidcast.verify(instance, outcome).violations == ()


@given(timed_instances(multicast=True), st.randoms())
def test_the_order_of_the_rows_changes_nothing(instance, rng):
    shuffled = solve_rounds(Instance(rng.sample(instance.clients, len(instance)), instance.cost))
    outcome = solve_rounds(instance)
    assert (shuffled.rounds, set(shuffled.clients)) == (outcome.rounds, set(outcome.clients))
    assert RoundsOutcome.from_dict(json.loads(outcome.to_json(), parse_float=Decimal)) == outcome


def test_the_example_by_hand():
    instance = bidcast.load(EXAMPLE)
    by_window, by_round = solve_rounds(instance), solve_rounds(instance, pricing="round")
    # ada pairs with bo for 0.7, but could have waited to pair with cy for 0.2.
    assert [str(c.payment) for c in by_window.clients] == ["0.2", "0.1", "0", "1", "0"]
    assert [str(c.payment) for c in by_round.clients] == ["0.7", "0.1", "0", "1", "0"]
    assert [client.round for client in by_window.clients] == [0, 0, None, 3, None]
    assert (by_window.welfare, by_window.revenue) == (Decimal("0.2"), Decimal("1.3"))


@pytest.mark.parametrize("pricing", ["window", "round"])
def test_quiet_rounds_cost_nothing(pricing):
    last = 10**9
    instance = Instance(
        [
            Client("a", {"x": 0.7}, ["y"], deadline=last),
            Client("b", {"y": 0.6}, ["x"], arrives=last),
            Client("c", {"z": 0.1}, arrives=5, deadline=last),
        ]
    )
    outcome = solve_rounds(instance, pricing=pricing)
    assert outcome.client("a") == ("a", True, ("x",), Decimal("0.4"), last)
    assert bidcast.verify(instance, outcome)
    assert not bidcast.audit(instance, pricing=pricing, clients="a").lies


def test_a_departure_alone_can_start_a_round():
    def only_when_alone(bids):
        return [list(client.bids) for client in bids.clients if len(bids) == 1], {}

    instance = Instance([Client("a", {"x": 1}, deadline=500), Client("b", {"y": 1}, deadline=70)])
    outcome = solve_rounds(instance, mechanism=only_when_alone, pricing="round")
    assert (outcome.rule, outcome.client("a").round) == ("only_when_alone", 71)
    assert bidcast.verify(instance, outcome, mechanism=only_when_alone).checked == "all"
    assert bidcast.verify(instance, outcome).checked == "decoding"


def test_a_users_function_sees_every_holding_and_may_charge_in_any_round():
    seen = []

    def entry_fee(bids):
        seen.extend(bids.clients)
        return [], {client.id: 0.25 for client in bids.clients}

    instance = Instance([Client("a", {"x": 1}, ["unwanted"], arrives=1, deadline=3)])
    assert solve_rounds(instance, mechanism=entry_fee, pricing="round").revenue == Decimal("0.75")
    assert seen == [Client("a", {"x": 1}, ("unwanted",))] * 3


def test_a_users_function_keeps_one_field():
    def fickle(bids):
        return bidcast.solve(bids, "erasure" if bids.clients[0].id == "ada" else "mixed")

    with pytest.raises(InputError, match="changes from round to round"):
        solve_rounds(bidcast.load(EXAMPLE), mechanism=fickle, pricing="round")


def test_offers_and_a_catalogue_reach_each_round():
    both = Client("a", Offers({("x", "y"): 1.5}), arrives=1, deadline=2)
    others = [Client("b", {"x": 1}, arrives=1), Client("c", {"y": 0.9}, arrives=2)]
    instance = Instance([*others, both])
    outcome = solve_rounds(instance, "linear", pricing="round")
    assert outcome.client("a") == ("a", True, ("x", "y"), 1, 1)
    poorer = instance.with_client(both._replace(bids=Offers({("x", "y"): 0.5})))
    outcome = solve_rounds(poorer, "linear", pricing="round")
    assert outcome.client("a") == ("a", False, (), 0, None)  # although it overhears x
    assert bidcast.verify(poorer, outcome)

    listed = Instance([Client("a", {"x": 5}, ["z"], arrives=4)], chunks=["z", "y", "x"])
    assert len(solve_rounds(listed, "erasure", pricing="round").rounds[0].transmissions) == 2


def test_a_client_that_holds_its_want_is_served_on_arrival():
    instance = Instance([Client("a", {"x": 0.5}, ["x"], arrives=2, deadline=4)])
    with pytest.warns(UserWarning, match="already holds"):
        outcome = solve_rounds(instance)
    assert (outcome.clients, outcome.rounds) == ((("a", True, ("x",), 0, 2),), ())
    assert bidcast.verify(instance, outcome)


def test_no_clients_and_no_payments():
    assert solve_rounds(Instance()).to_dict()["revenue"] == 0
    priced = solve_rounds(bidcast.load(EXAMPLE))
    unpriced = tuple(client._replace(payment=None) for client in priced.clients)
    expected = replace(priced, revenue=None, clients=unpriced)
    assert solve_rounds(bidcast.load(EXAMPLE), payments=False) == expected


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"rule": "vcg"}, "needs the rule greedy or sqrt; for mixed/vcg, .* --pricing round"),
        ({"mechanism": bidcast.solve}, "needs the rule greedy or sqrt"),
        ({"pricing": "windows"}, "did you mean 'window'"),
        ({"code": "cycles", "rule": "sqrt"}, "needs a unicast instance"),
    ],
)
def test_what_does_not_apply_is_refused(options, message):
    instance = Instance([Client("a", {"x": 1}), Client("b", {"x": 1}, arrives=1)])
    with pytest.raises(InputError, match=message):
        solve_rounds(instance, **options)


def test_one_time_limit_covers_all_rounds():
    instance = Instance([Client("a", {"x": 1}, deadline=10**9)])
    with pytest.raises(LimitError, match=r"0\.05 s ran out while running the rounds"):
        solve_rounds(instance, mechanism=lambda _: ([["y"]], {}), pricing="round", time_limit=0.05)


def test_the_command_prints_what_verify_reads(cli, tmp_path):
    done = cli("rounds", EXAMPLE, "--json", "--pricing", "round")
    expected = solve_rounds(bidcast.load(EXAMPLE), pricing="round")
    assert json.loads(done.stdout) == expected.to_dict()
    (tmp_path / "outcome.json").write_text(done.stdout)
    done = cli("verify", EXAMPLE, tmp_path / "outcome.json", "--pricing", "window")
    assert done.returncode == 1
    assert "its pricing is round, but window was expected" in done.stdout
    assert '"ada",True,"red",0.7,0\n' in bidcast.outcome_csv(expected)
