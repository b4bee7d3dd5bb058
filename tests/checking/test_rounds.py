"""``verify`` and ``audit`` of several rounds."""

import json
from decimal import Decimal
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support.slow_rounds import timed_instances

import bidcast
from bidcast import Client, InputError, Instance, RoundsOutcome, audit, solve_rounds, verify
from bidcast.rounds import window_prices

EXAMPLE = bidcast.load(Path(__file__).parents[2] / "examples" / "windows.json")
FEWER = settings(max_examples=max(settings().max_examples // 4, 1))


@FEWER
@given(timed_instances(multicast=True), st.sampled_from(["window", "round"]), st.data())
def test_a_right_outcome_passes_and_one_millionth_fails_it(instance, pricing, data):
    outcome = solve_rounds(instance, pricing=pricing)
    verdict = verify(instance, outcome)
    assert verdict.ok
    assert verdict.prices_rerun == sum(client.served for client in outcome.clients)
    document = json.loads(outcome.to_json(), parse_float=Decimal)
    client = data.draw(st.sampled_from(document["clients"]))
    step = data.draw(st.sampled_from([-1, 1])) * Decimal("0.000001")
    client["payment"] += step
    document["revenue"] += step
    violations = verify(instance, RoundsOutcome.from_dict(document)).violations
    assert [(v.check, v.client) for v in violations] == [("prices", client["id"])]


def serve_late(document):
    document["rounds"][1]["round"] = document["clients"][3]["round"] = 4


def skip_a_round(document):
    del document["rounds"][1]
    document["clients"][3].update(served=False, received=[], payment=0, round=None)
    document["revenue"] = 0.3


@pytest.mark.parametrize(
    ("tamper", "check", "reason"),
    [
        (serve_late, "clients", "served in round 4, but takes part only in round 3"),
        (skip_a_round, "allocation", "in round 3, client 'di' is left out"),
        (lambda d: d["rounds"].pop(), "decoding", "in round 3, client 'di' cannot decode"),
        (lambda d: d["rounds"].append(d["rounds"][0]), "transmissions", "round 0 is listed 2"),
        (
            lambda d: d["rounds"].append({"round": 99, "transmissions": [{"red": 1}]}),
            "transmissions",
            "in round 99, transmission 1 has 'red', which nobody wants",
        ),
        (lambda d: d["clients"][0].update(round=1), "decoding", "in round 0, client 'ada' can"),
        (lambda d: d["clients"][0].update(round=None), "clients", "served, but in no round"),
        (lambda d: d["clients"][2].update(round=2), "clients", "not served, but has the round"),
        (lambda d: d["clients"].pop(), "clients", "'ed' is missing"),
        (lambda d: d.update(welfare=0.3), "totals", "come to 0.2"),
        (lambda d: d.update(revenue=2), "totals", "come to 1.3"),
        (lambda d: d.update(pricing="round"), "prices", "in round 0, client 'ada' pays 0.2"),
        (lambda d: d.update(rule="vcg"), "terms", "no prices by window"),
        (lambda d: d.update(cost=2), "terms", "the outcome's cost is 2"),
    ],
)
def test_each_fault_is_named(tamper, check, reason):
    document = solve_rounds(EXAMPLE).to_dict()
    tamper(document)
    violations = verify(EXAMPLE, RoundsOutcome.from_dict(document)).violations
    assert any(v.check == check and reason in v.reason for v in violations), violations


@pytest.mark.parametrize(("error", "reason"), [(1, "just below"), (-1, "just above")])
def test_a_fault_in_our_own_pricing_cannot_hide(monkeypatch, error, reason):
    right = window_prices.window_prices

    def wrong(*args):
        prices = right(*args)
        prices[0] += error
        return prices

    monkeypatch.setattr(window_prices, "window_prices", wrong)
    (violation,) = verify(EXAMPLE, solve_rounds(EXAMPLE)).violations
    assert reason in violation.reason


def test_the_verdict_names_the_pricing_and_a_sample():
    verdict = verify(EXAMPLE, solve_rounds(EXAMPLE, pricing="round"), samples=2, seed=5)
    assert str(verdict).startswith("The outcome is right for mixed/greedy with pricing round")
    assert (verdict.prices, verdict.prices_rerun, verdict.seed) == (3, 2, 5)
    plain = Instance(Client(*client) for client in EXAMPLE.clients)
    assert not verify(plain, bidcast.solve(plain), pricing="window")


def test_waiting_pays_when_each_round_is_priced_alone():
    (lie,) = audit(EXAMPLE, pricing="round").lies
    assert lie.story == (
        "ada values red at 0.9, in rounds 0 to 2.",
        "If it tells the truth, it gets red and pays 0.7: utility 0.2.",
        "If it waits until round 1, it gets red and pays 0.2: utility 0.7.",
        "The lie gains 0.5.",
    )


def test_a_late_deadline_is_tried_only_on_request():
    assert audit(EXAMPLE)
    result = audit(EXAMPLE, late_deadlines=True)
    (lie,) = result.lies
    assert (lie.client, lie.window, lie.gain) == ("di", (3, 4), Decimal("0.4"))
    assert result.to_dict()["lies"][0]["true_window"] == {"arrives": 3, "deadline": 3}


def test_a_chunk_that_comes_after_the_true_deadline_is_worth_nothing():
    poor = EXAMPLE.with_client(EXAMPLE.client("di")._replace(bids={"gold": 0.7}))
    (lie,) = audit(poor, late_deadlines=True).lies
    assert lie.lying.bids["gold"] >= 1  # its true bid would win round 4, too late


@settings(max_examples=max(settings().max_examples // 15, 1))
@given(st.booleans().flatmap(lambda multicast: timed_instances(4, 3, multicast=multicast)))
def test_no_lie_pays_under_prices_by_window(instance):
    result = audit(instance, samples=12)
    assert result.ok, str(result)


def test_a_users_mechanism_and_sealed_lots_are_audited_too():
    assert audit(EXAMPLE, mechanism=bidcast.solve, pricing="round", clients="ada").lies
    pair = [Client("a", {"x": 1}, deadline=1), Client("b", {"x": 1}, arrives=1)]
    options = {"code": "erasure", "rule": "cost-share", "pricing": "round", "clients": "a"}
    (lie,) = audit(Instance(pair, chunks=["x"]), **options).lies
    assert (lie.window, lie.gain) == ((1, 1), Decimal("0.5"))
    (lie,) = audit(Instance(pair, chunks=["x"]), **options, ignore_seal=True).lies
    assert (lie.free_ride, lie.gain) == (("x",), 1)


@pytest.mark.parametrize("option", [{"twins": True}, {"payments": "vcg"}, {"rule": "vcg"}])
def test_an_audit_that_does_not_go_with_windows_is_refused(option):
    with pytest.raises(InputError, match="round"):
        audit(EXAMPLE, **option)
