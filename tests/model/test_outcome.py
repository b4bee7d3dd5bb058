import json
import pickle
from dataclasses import FrozenInstanceError
from decimal import Decimal

import pytest

import bidcast

# Users have stored outcomes in this form, so it must always open.
STORED = {
    "code": "cycles",
    "rule": "greedy",
    "field": 2,
    "cost": 1,
    "welfare": 0.3,
    "revenue": 0.7,
    "transmissions": [{"x": 1, "y": 1}],
    "clients": [
        {"id": "b", "served": True, "received": ["y"], "payment": 0.3},
        {"id": "c", "served": False, "received": [], "payment": 0},
        {"id": "a", "served": True, "received": ["x"], "payment": 0.4},
    ],
}
INSTANCE = bidcast.Instance(
    [
        bidcast.Client("b", {"y": 0.6}, ["x"]),
        bidcast.Client("c", {"z": 0.1}),
        bidcast.Client("a", {"x": 0.7}, ["y", "unwanted"]),
    ]
)


def test_the_json_form_is_fixed():
    outcome = bidcast.solve(INSTANCE, "cycles")
    assert json.dumps(outcome.to_dict()) == json.dumps(STORED)
    assert json.loads(outcome.to_json()) == STORED
    assert bidcast.Outcome.from_dict(STORED) == outcome


def test_an_outcome_is_frozen_hashable_and_picklable():
    outcome = bidcast.Outcome.from_dict(STORED)
    assert {pickle.loads(pickle.dumps(outcome))} == {outcome}
    with pytest.raises(FrozenInstanceError):
        outcome.welfare = 1
    with pytest.raises(TypeError):
        outcome.transmissions[0]["x"] = 0


def test_a_chosen_width_is_kept_so_that_the_outcome_can_be_checked():
    outcome = bidcast.solve(INSTANCE, max_width=3)
    assert bidcast.Outcome.from_dict(outcome.to_dict()).max_width == 3


def test_totals_beyond_floats_and_64_bits_stay_exact():
    clients = [bidcast.Client(str(k), {str(k): "999999999.999999"}) for k in range(10_001)]
    text = bidcast.solve(bidcast.Instance(clients, "0.000002")).to_json()
    assert json.loads(text, parse_float=Decimal)["welfare"] == Decimal("10000999999999.969997")


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"welfare": "much"}, "welfare must be a finite number"),
        ({"transmissions": [["x"]]}, "entry 1 of 'transmissions'"),
        ({"clients": [{"id": "a"}]}, "'served' is missing"),
        ({"prices": []}, "unknown key 'prices'"),
    ],
)
def test_a_malformed_outcome_is_refused(change, cause):
    with pytest.raises(bidcast.InputError, match=cause):
        bidcast.Outcome.from_dict(STORED | change)
