import json
import pickle

import pytest
from hypothesis import given
from hypothesis import strategies as st
from support.strategies import instances

from bidcast import Client, InputError, Instance, LimitError
from bidcast.model import limits

pytestmark = pytest.mark.quick

GOOD = {"id": "a", "wants": "x", "has": ["y"], "bid": 1}


@given(instances(multicast=True, bundles=True))
def test_an_instance_survives_json_and_pickle(instance):
    assert Instance.from_dict(json.loads(json.dumps(instance.to_dict()))) == instance
    assert Instance.from_dict(json.loads(instance.to_json())) == instance
    assert pickle.loads(pickle.dumps(instance)) == instance


def test_whole_numbers_are_names_and_repeated_holdings_count_once():
    instance = Instance.from_dict([{"id": 1, "wants": 2.0, "has": [3, "3", 4], "bid": "0.5"}])
    assert instance.clients == (Client("1", {"2": 0.5}, ("3", "4")),)


def test_with_client_leaves_the_original_alone():
    instance = Instance.from_dict([GOOD])
    changed = instance.with_client(Client("a", {"x": 2, "z": 1}))
    assert (changed.has_bundles, instance.has_bundles) == (True, False)
    with pytest.raises(TypeError):
        instance.client("a").bids["x"] = 5
    with pytest.raises(InputError, match="no client has the id 'b'"):
        instance.with_client(Client("b", {"x": 1}))


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        ("text", "must be an object"),
        ({}, "'clients' is missing"),
        ({"clients": [], "cots": 2}, "unknown key 'cots'.*did you mean 'cost'"),
        ({"clients": {}}, "must be a list"),
        ({"clients": [], "cost": 1e-7}, "above zero"),
        ([GOOD, GOOD], r"client 'a' \(number 2\): repeated id"),
        ([{**GOOD, "hsa": []}], "did you mean 'has'"),
        ([{**GOOD, "has": "y z"}], "must be a list of chunks"),
        ([{**GOOD, "has": [1, True]}], "string or a whole number, not True"),
        ([{**GOOD, "has": [" "]}], "is empty"),
        ([{**GOOD, "has": [["y"]]}], "string or a whole number"),
        ([{**GOOD, "id": "\ud800"}], "not valid Unicode"),
        ([{**GOOD, "id": 1.5}], "string or a whole number"),
        ([{**GOOD, "wants": "x" * 5000}], "longer than"),
        ([{**GOOD, "bids": {"x": 1}}], "not both"),
        ([{"id": "a", "bids": {}}], "'bids' is empty"),
        ([{"id": "a", "bids": {1: 1, "1": 2}}], "same chunk '1' twice"),
        ([{"id": "a", "wants": "x"}], "'bid' is missing"),
        ([3], "must be an object"),
    ],
)
def test_bad_input_is_refused_with_its_cause(data, cause):
    with pytest.raises(InputError, match=cause):
        Instance.from_dict(data)


@pytest.mark.parametrize("limit", ["MAX_CLIENTS", "MAX_HOLDINGS"])
def test_sizes_past_the_limits_are_refused(limit, monkeypatch):
    monkeypatch.setattr(limits, limit, 1)
    assert len(Instance.from_dict([GOOD])) == 1
    with pytest.raises(LimitError, match="limit of 1 "):
        Instance.from_dict([GOOD, {**GOOD, "id": "b"}])


@given(st.lists(st.floats(0, 2e6) | st.integers(0, 99).map(lambda n: n / 2e6), min_size=1))
def test_a_large_bundle_rounds_its_bids_as_a_lone_bid_is_rounded(bids):
    bundle = {f"d{number}": bid for number, bid in enumerate(bids * 65)}
    rounded = Instance([Client("a", bundle)]).client("a").bids
    for number, bid in enumerate(bids):
        alone = Instance([Client("a", {"x": bid})]).client("a").bids["x"]
        assert rounded[f"d{number}"] == alone


@pytest.mark.parametrize("bid", [float("nan"), float("inf"), -1.0, True])
def test_a_bad_bid_is_found_in_a_large_bundle(bid):
    with pytest.raises(InputError, match="bid"):
        Instance([Client("a", {**dict.fromkeys(range(99), 0.5), "x": bid})])
