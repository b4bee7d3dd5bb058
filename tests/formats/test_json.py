import io
import json
import math
from decimal import Decimal

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bidcast import InputError, Instance, generate, load
from bidcast.compiler import interpreter
from bidcast.formats import numbering, plain_json
from bidcast.formats.documents import parse_json
from bidcast.formats.numbering import Numbering, Spans
from bidcast.formats.plain_json import read_plain

pytestmark = pytest.mark.filterwarnings("ignore:.*is ignored")

CLIENT = '{"id": "a", "wants": "x", "has": ["y"], "bid": 0.5}'


@pytest.fixture(autouse=True, scope="module")
def fast_lane_for_any_size():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("bidcast.formats.instances._WORTH_NUMBA", 0)
        yield


def read(text):
    return load(io.StringIO(text))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('[{"id": "a", "wants": "x", "bid": 1, "bid": 2}]', "client 'a': the key 'bid' is rep"),
        ('[{"id": "a", "wants": "x", "bid": 1, "b\\u0069d": 2}]', "the key 'bid' is repeated"),
        ('[{"id": "a", "wants": "x", "has": ["y"], "has": [], "bid": 1}]', "'has' is repeated"),
        ('[{"bids": {"x": 1, "x": 2}, "id": "a"}]', "client 'a': the key 'x' is repeated"),
        (f'{{"clients": [], "clients": [{CLIENT}]}}', "the key 'clients' is repeated"),
        (f'{{"cost": 1, "clients": [{CLIENT}], "cost": 2}}', "the key 'cost' is repeated"),
        (f'{{"cots": 2, "clients": [{CLIENT}]}}', "'cots'.*did you mean 'cost'"),
        (f'{{"cost": null, "clients": [{CLIENT}]}}', "cost is empty"),
        ('[{"id": "a", "wants": "x", "Has": ["y"], "bid": 1}]', "did you mean 'has'"),
        ('[{"id": "a", "wants": "x", "bid": true}]', "finite number, not True"),
        ('[{"id": "a", "wants": "x", "bid": -1e-400}]', "negative"),
        ('[{"id": "a", "wants": "x", "bid": 1e99999999999999999999}]', "exponent"),
        ('[{"id": "a", "wants": "x", "bid": ' + "9" * 5000 + "}]", "too many digits"),
        ('[{"id": "\\ud800", "wants": "x", "bid": 1}]', "not valid Unicode"),
        ('[{"id": "a", "wants": " ", "bid": 1}]', "wants is empty"),
        ('[{"id": "a", "wants": "x", "bid": 0,5}]', "decimal comma"),
        (f"[{CLIENT},\n]", "comma after the last item"),
        (f"// round 12\n[{CLIENT}]", "line 1, column 1: JSON does not allow comments"),
        ("[{'id': 'a'}]", "double quotes"),
        (f"{CLIENT}\n{CLIENT}", "line 2.*the clients go in one list"),
        ('[{"id": "a', "truncated"),
        ('{"transmissions": [], "clients": []}', "this is an outcome"),
    ],
    ids=lambda value: value[:30],
)
def test_faults_are_refused_and_no_key_is_dropped(text, cause):
    with pytest.raises(InputError, match=cause):
        read(text)


@pytest.mark.parametrize("name", ['"a"', "1"], ids=["fast lane", "general reader"])
@pytest.mark.parametrize(
    ("written", "rounded"),
    [
        ("0.0000005", "0"),
        ("0.00000050000000000000000001", "0.000001"),
        ("0.0000015", "0.000002"),
        ("0.00000149999999999999999999", "0.000001"),
        ("999999999.9999985000000001", "999999999.999999"),
        ("25e-2", "0.25"),
    ],
)
def test_amounts_are_rounded_once_from_their_digits(name, written, rounded):
    (client,) = read(f'[{{"id": {name}, "wants": "x", "bid": {written}}}]').clients
    assert client.bids["x"] == Decimal(rounded)


def test_the_fast_lane_takes_generated_files_of_several_blocks():
    instance = generate("radio", 6000, seed=1)
    assert read_plain(instance.to_json()) == instance


NAMES = st.sampled_from(
    ["a", "b", "é", "e\u0301", "a:b", 'q"', "\\", "[{", "", "\0", "eight ch", "eight chs", 7]
)
VALUES = {
    "id": NAMES,
    "wants": NAMES,
    "bid": st.floats(0, 2) | st.sampled_from([0, 1, 2.5e-6, 1e9, 2e9, "0.5"]),
    "has": st.lists(NAMES, max_size=3),
}


@st.composite
def client_texts(draw):
    keys = [
        "id",
        "wants",
        "bid",
        *draw(st.lists(st.sampled_from(["has"] * 6 + ["id"]), max_size=2)),
    ]
    ascii_only = draw(st.booleans())
    pairs = [f'"{key}": {json.dumps(draw(VALUES[key]), ensure_ascii=ascii_only)}' for key in keys]
    return "{" + ", ".join(draw(st.permutations(pairs))) + "}"


def test_the_fast_lane_agrees_with_the_general_reader_or_declines():
    accepted = []

    @given(st.lists(client_texts(), min_size=4, max_size=4))
    def check(clients):
        texts = [f"[{client}]" for client in clients]
        texts.append(f'{{"cost": 2.5, "clients": [{clients[0]}, {clients[1]}]}}')
        for text in texts:
            if (fast := read_plain(text)) is not None:
                assert fast == Instance.from_dict(parse_json(text))
                accepted.append(text)

    check()
    assert len(accepted) >= 10


@settings(max_examples=15)
@given(st.data(), st.sampled_from([7, 1000]))
def test_a_damaged_file_is_declined_or_read_as_the_general_reader_would(data, block):
    second = '{"bid":12.0000015e0,"has":[ ],"wants":"\\u00e9\\"","id":"b"}'
    whole = f'{{"clients": [{CLIENT},\n{second}], "cost": 2}}'
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(plain_json, "_BLOCK", block)
        assert read_plain(whole) == Instance.from_dict(parse_json(whole))
        stray = data.draw(st.text('"\\,:[]{}0.e- aé\n', max_size=1))
        for at in range(len(whole)):
            for text in (whole[:at] + stray + whole[at + cut :] for cut in (0, 1)):
                if (fast := read_plain(text)) is not None:
                    assert fast == Instance.from_dict(parse_json(text))


@given(st.from_regex(r"(0|[1-9][0-9]{0,8})\.[0-9]{1,6}(5|4999|50*1?|[0-9]{0,9})", fullmatch=True))
def test_the_fast_lane_rounds_any_decimal_exactly(bid):
    (client,) = read_plain(f'[{{"id": "a", "wants": "x", "bid": {bid}}}]').clients
    assert client.bids["x"] == Decimal(bid).quantize(Decimal("0.000001"))


def numbered(numbering, mentions):
    spelt = [mention.encode() for mention in mentions]
    ends = np.cumsum([len(name) for name in spelt], dtype=np.int32)
    spans = Spans(ends - np.array([len(name) for name in spelt], np.int32), ends)
    return numbering.add(np.frombuffer(bytearray(b"".join(spelt)), np.uint8), spans)


STEMMED = st.builds(
    str.__add__, st.sampled_from(["1", "123456", "1234567812345678"]), st.text("aé", max_size=3)
)


@given(st.lists(st.lists(STEMMED), min_size=1))
def test_numbering_tells_apart_exactly_the_names_that_differ(batches):
    numbering = Numbering()
    numbers = [number for batch in batches for number in numbered(numbering, batch)]
    names = numbering.spelt().decode().split("\0")[:-1]
    assert [names[number] for number in numbers] == [name for batch in batches for name in batch]
    assert len(names) == len(set(names))


def test_long_names_with_one_hash_stay_apart():
    def digest(name):
        text = np.frombuffer(name.encode(), np.uint8)
        return interpreter.call(numbering._key, (text, 0, len(text)), math.inf)

    twins = ["eyijckvmms", "eylmqnieet"]
    assert digest(twins[0]) == digest(twins[1])
    assert numbered(Numbering(), twins * 2).tolist() == [0, 1, 0, 1]
