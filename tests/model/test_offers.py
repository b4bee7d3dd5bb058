import io
import pickle
from decimal import Decimal

import pandas as pd
import pytest
from support.checking import BOTH_OR_EITHER

import bidcast
from bidcast import Client, InputError, Instance, LimitError, Offers
from bidcast.model.frozen_map import FrozenMap

pytestmark = pytest.mark.quick


def test_offers_survive_json_pickling_and_a_changed_report():
    assert BOTH_OR_EITHER.to_dict()["clients"][0] == {
        "id": "both",
        "offers": [{"wants": ["x", "y"], "bid": 1.2}],
        "has": ["p"],
    }
    assert bidcast.load(io.StringIO(BOTH_OR_EITHER.to_json())) == BOTH_OR_EITHER
    assert pickle.loads(pickle.dumps(BOTH_OR_EITHER)).clients == BOTH_OR_EITHER.clients
    hiding = BOTH_OR_EITHER.with_client(BOTH_OR_EITHER.client("both")._replace(has=()))
    assert hiding.client("both").offers == ((("x", "y"), Decimal("1.2")),)


def test_offers_equal_only_the_same_offers():
    both, alone = Offers({("x", "y"): 1}), {"x": 0, "y": 0}
    assert dict(both) == alone
    assert both == Offers([({"y", "x"}, "1.0000001")])
    assert all(a != b and b != a for a in [both] for b in (alone, FrozenMap(alone)))
    assert both != Offers({("x", "y"): 2})


def test_names_in_offers_take_every_form():
    instance = Instance(
        [Client("a", {"Zo\xeb": 1}), Client(7, Offers({("Zoe\u0308", 8): 2, 8: 1}))]
    )
    assert instance.client(7).offers == ((("Zo\xeb", "8"), 2), (("8",), 1))
    assert bidcast.solve(instance, "linear").client(7).received == ("8", "Zo\xeb")


def test_a_default_bid_fills_in_an_offer():
    instance = Instance.from_dict([{"id": "a", "offers": [{"wants": "x"}]}], default_bid=3)
    assert instance.client("a").offers == ((("x",), 3),)


@pytest.mark.parametrize(
    ("client", "cause"),
    [
        ({"offers": []}, "'offers' is empty"),
        ({"offers": None}, "'offers' must be a list"),
        ({"offers": {"wants": ["x"], "bid": 1}}, "'offers' must be a list"),
        ({"offers": [["x", 1]]}, "offer 1 must be an object"),
        ({"offers": [{"wants": ["x"]}]}, "'bid' is missing from offer 1"),
        ({"offers": [{"want": ["x"], "bid": 1}]}, "did you mean 'wants'"),
        ({"offers": [{"wants": [], "bid": 1}]}, "offer 1: 'wants' is empty"),
        ({"offers": [{"wants": {"x": 1}, "bid": 1}]}, "wants must be a string"),
        ({"offers": [{"wants": [7, "7"], "bid": 1}]}, "same chunk '7' twice"),
        ({"offers": [{"wants": "x", "bid": 1}, {"wants": "y", "bid": -1}]}, "offer 2: bid is neg"),
        ({"offers": [{"wants": "x", "bid": 1}], "bid": 1}, "only one of 'offers'"),
        ({"offers": [{"wants": "x", "bid": 1}], "bids": {"x": 1}}, "only one of 'offers'"),
        ({"bids": Offers({"x": 1})}, "cannot hold Offers"),
    ],
)
def test_bad_offers_are_refused_with_their_place(client, cause):
    with pytest.raises(InputError, match=f"client 'a' .number 1.: .*{cause}"):
        Instance.from_dict([{"id": "a", **client}])


def test_too_many_offers_are_refused():
    with pytest.raises(LimitError, match="4,096 offers"):
        Offers((number, 1) for number in range(10**12))


def test_what_cannot_read_offers_refuses_them():
    with pytest.raises(InputError, match="offers"):
        bidcast.welfare_bound(BOTH_OR_EITHER)
    with pytest.raises(InputError, match="cannot give offers"):
        bidcast.from_dataframe(pd.DataFrame(BOTH_OR_EITHER.to_dict()["clients"]))
    with pytest.raises(InputError, match="cannot hold Offers"):
        bidcast.from_dataframe(pd.DataFrame({"id": ["a"], "bids": [Offers({"x": 1})], "has": [[]]}))
