"""Instances, outcomes and codes that the releases wrote open whole."""

import json
import pickle
from pathlib import Path

import pytest

import bidcast
from bidcast.formats.outcomes import load_result

pytestmark = pytest.mark.quick

HERE = Path(__file__).parent
INSTANCES = sorted((HERE / "instances").glob("*.json"))
OUTCOMES = sorted(HERE.glob("*/outcomes/*.json"))
CODES = sorted(HERE.glob("*/codes/*.json"))


def stored(path):
    return json.loads(path.read_text("utf-8"))


def instance_of(outcome):
    return bidcast.load(HERE / "instances" / f"{outcome.name.partition('.')[0]}.json")


@pytest.mark.parametrize("path", INSTANCES, ids=lambda path: path.stem)
def test_an_instance_opens_whole(path):
    assert bidcast.load(path).to_dict() == stored(path)


@pytest.mark.parametrize("path", OUTCOMES, ids=lambda path: path.stem)
def test_an_outcome_opens_whole_and_is_still_the_answer(path):
    outcome, instance = bidcast.load_outcome(path), instance_of(path)
    assert outcome.to_dict() == stored(path)
    assert bidcast.verify(instance, outcome, samples=1).violations == ()
    options = {"max_width": outcome.max_width, "field": outcome.field, "split": outcome.split}
    priced = outcome.revenue is not None
    again = bidcast.solve(instance, outcome.code, outcome.rule, payments=priced, **options)
    assert (again.welfare, again.clients) == (outcome.welfare, outcome.clients)


@pytest.mark.parametrize("path", CODES, ids=lambda path: path.stem)
def test_a_shortest_code_opens_whole_and_still_verifies(path):
    code, instance = load_result(path), bidcast.load(HERE / "instances" / path.name)
    assert code.to_dict() == stored(path)
    assert bidcast.verify(instance, code).violations == ()
    options = {"split": code.split} if "split" in stored(path) else {}
    assert bidcast.shortest_code(instance, **options).to_dict().keys() == stored(path).keys()


def test_stored_payloads_of_a_split_code_are_still_made_and_decoded():
    code = load_result(HERE / "third/codes/pentagon.json")
    instance = bidcast.load(HERE / "instances/pentagon.json")
    payloads = list(map(bytes.fromhex, stored(HERE / "third/payloads.json")))
    chunks = {want: f"the {want}".encode() for c in instance.clients for want in c.bids}
    assert bidcast.encode(code, chunks) == payloads
    for client in instance.clients:
        (want,), held = client.bids, {name: chunks[name] for name in client.has}
        assert bidcast.decode(code, payloads, want, held) == chunks[want]


@pytest.mark.parametrize(
    ("release", "name"), [("first", "unicast.mixed-greedy"), ("second", "bundles.erasure-vcg")]
)
def test_stored_payloads_are_still_made_and_decoded(release, name):
    path = HERE / release / "outcomes" / f"{name}.json"
    outcome, instance = bidcast.load_outcome(path), instance_of(path)
    payloads = list(map(bytes.fromhex, stored(HERE / release / "payloads.json")))
    chunks = {want: f"the {want}".encode() for c in instance.clients for want in c.bids}
    assert bidcast.encode(outcome, chunks) == payloads
    assert any(client.received for client in outcome.clients)
    for client in instance.clients:
        for want in outcome.client(client.id).received:
            held = {name: chunks[name] for name in client.has if name in chunks}
            assert bidcast.decode(outcome, payloads, want, held) == chunks[want]


def test_a_pickled_transmission_still_loads():
    pickled = b"cbidcast.model.frozen\nFrozenMap\n)\x81(N}V_items\n}Vx\nI1\nsstb."
    bidcast.load_outcome(OUTCOMES[0])  # as unpickling a whole outcome would import its module first
    assert pickle.loads(pickled) == {"x": 1}
