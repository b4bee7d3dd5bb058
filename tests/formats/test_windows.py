"""``arrives`` and ``deadline`` mean the same in JSON, CSV, a data frame and Python."""

import copy
import io
import json
import pickle

import pandas as pd
import pytest

import bidcast
from bidcast import Client, InputError, Instance, load

CLIENTS = [
    Client("a", {"x": 0.7}, ["y"], arrives=2, deadline=1200),
    Client("b", {"y": 0.6, "z": 0.1}, ["x"], arrives=3),
    Client("c", {"w": 1}, deadline=4),
    Client("d", {"v": 1}),
]
EXPECTED = Instance(CLIENTS)
TABLE = """id,wants,has,bid,arrives,deadline
a,x,y,0.7,2,1200
b,y,x,0.6,3,
b,z,,0.1,,
c,w,,1,,4
d,v,,1,,
"""
HEADER = "id,wants,has,bid,arrives,deadline\n"


def read(text):
    return load(io.StringIO(text))


def test_missing_ends_have_their_defaults():
    assert [(c.arrives, c.deadline) for c in EXPECTED.clients] == [
        (2, 1200),
        (3, 3),
        (0, 4),
        (0, 0),
    ]
    assert EXPECTED.has_windows
    assert Instance([*CLIENTS[:3], CLIENTS[3]._replace(deadline=1)]) != EXPECTED


def test_json_and_copies_keep_the_windows():
    assert read(EXPECTED.to_json()) == EXPECTED == pickle.loads(pickle.dumps(EXPECTED))
    lying = EXPECTED.with_client(EXPECTED.client("a")._replace(has=()))
    assert (lying.client("a").deadline, lying.client("b").arrives) == (1200, 3)


def test_a_large_file_keeps_its_windows():
    document = bidcast.generate("dense", 1100).to_dict()
    document["clients"][-1]["arrives"] = 7
    assert read(json.dumps(document)).clients[-1].arrives == 7


@pytest.mark.parametrize(
    "text",
    [
        TABLE,
        TABLE.replace("arrives,deadline", " Arrives ,DEADLINE"),
        TABLE.replace(",", ";").replace(".", ",").replace("1200", "1.200,0"),
        TABLE.replace(",,\n", "\n"),
        pd.read_csv(io.StringIO(TABLE)).to_csv(),  # blanks turn the rounds into 2.0 and 3.0
    ],
)
def test_tables_as_people_save_them(text):
    assert read(text) == EXPECTED


@pytest.mark.parametrize("dtype", [None, str])
def test_a_data_frame(dtype):
    assert bidcast.from_dataframe(pd.read_csv(io.StringIO(TABLE), dtype=dtype)) == EXPECTED


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("a,x,,1,3,2", "line 2, client 'a': the deadline, round 2, comes before it arrives"),
        ("a,x,,1,-1,2", "line 2, client 'a': arrives must be a round"),
        ("a,x,,1,1.5,2", "line 2, client 'a': arrives must be a round"),
        ("a,x,,1,0,2\nb,y,,1,0,soon", "line 3, client 'b': deadline must be a round"),
        ("a,x,,1,0,2\na,y,,1,0,3", "line 3, client 'a': its rows give both 2 and 3"),
    ],
)
def test_a_bad_window_in_a_table_names_its_line(rows, message):
    with pytest.raises(InputError, match=message):
        read(HEADER + rows)


@pytest.mark.parametrize("value", [-1, 1.5, True, "soon", "", [1], 10**9 + 1, float("nan")])
def test_a_bad_round_names_its_client(value):
    with pytest.raises(InputError, match=r"client 'a' \(number 1\): arrives must be a round"):
        Instance.from_dict([{"id": "a", "wants": "x", "bid": 1, "arrives": value}])


def test_a_column_of_dates_is_ignored_as_it_always_was():
    with pytest.warns(UserWarning, match="'deadline' is ignored"):
        assert not read("id,wants,has,bid,deadline\na,x,,1,2025-03-01").has_windows


def test_a_misspelt_partner_column_is_pointed_out():
    with pytest.warns(UserWarning, match="'arrival' is ignored; did you mean 'arrives'"):
        read("id,wants,has,bid,arrival,deadline\na,x,,1,2,3")


def test_a_client_is_still_a_tuple_of_three():
    client = CLIENTS[0]
    assert tuple(client) == ("a", {"x": 0.7}, ["y"])
    assert CLIENTS[3] == ("d", {"v": 1}, ())
    assert client != Client(*client)
    assert client == copy.deepcopy(client) == eval(repr(client))
    with pytest.raises(AttributeError):
        client.arrives = 1


PAIR = Instance([Client("a", {"x": 1}, ["y"]), Client("b", {"y": 1}, ["x"])])
TIMED_PAIR = Instance(client._replace(deadline=1) for client in PAIR.clients)


@pytest.mark.parametrize(
    "call",
    [
        bidcast.solve,
        bidcast.welfare_bound,
        bidcast.shortest_code,
        bidcast.compare,
        lambda instance: bidcast.solve(instance, mechanism=lambda _: ([], {})),
        lambda instance: bidcast.explain(instance, bidcast.solve(PAIR), "a"),
        lambda instance: bidcast.report(instance, bidcast.solve(PAIR)),
        lambda instance: bidcast.verify(instance, bidcast.solve(PAIR)),
        lambda instance: bidcast.verify(instance, bidcast.shortest_code(PAIR)),
        lambda instance: bidcast.sweep("mixed", instances=instance),
    ],
)
def test_what_deals_with_one_round_refuses_windows_and_names_rounds(call):
    with pytest.raises(InputError, match="bidcast rounds"):
        call(TIMED_PAIR)
