import gzip
import io
import json
import warnings
from decimal import Decimal
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from bidcast import InputError, Instance, load, solve
from bidcast.formats.outcomes import load_outcome

pytestmark = pytest.mark.quick

INPUTS = Path(__file__).parent / "inputs"
GOOD = sorted((INPUTS / "good").iterdir())
CLEAN = Instance.from_dict(json.loads((INPUTS / "good" / "clean.json").read_bytes()))
CSV = (INPUTS / "good" / "clean.csv").read_text("utf-8")
CAUSES = {
    "decimal-comma-splits-row.csv": "line 3: .*decimal comma",
    "empty-bid.csv": "line 3, client 'c2': bid is empty",
    "empty.json": "is empty",
    "huge-bid.json": "'c2'.*too large",
    "misspelt-has.json": "'c1'.*'hsa'.*did you mean 'has'",
    "nan-bid.json": "'c2'.*NaN",
    "negative-bid.csv": "line 3, client 'c2': bid is negative",
    "no-bid-column.csv": "line 1: the column 'bid' is missing",
    "repeated-id.json": "'c1'.*repeated id",
    "same-want-twice.csv": "line 6, client 'c4': .*'d4' twice",
    "truncated.json": "line 15.*truncated",
    "zero-cost.json": "cost must be above zero",
}


def read(data, **options):
    return load(io.BytesIO(data.encode() if isinstance(data, str) else data), **options)


@pytest.mark.filterwarnings("ignore:.*Windows-1252")
@pytest.mark.parametrize("path", GOOD, ids=lambda path: path.name)
def test_every_good_file_is_the_same_instance_also_gzipped(path):
    assert load(path) == load(str(path)) == read(gzip.compress(path.read_bytes())) == CLEAN


def test_the_good_instance_has_the_known_prices():
    paid = {client.id: client.payment for client in solve(CLEAN).clients if client.served}
    assert paid == {"Zoë": Decimal("0.4"), "c4": Decimal("0.5")}


@pytest.mark.parametrize("path", sorted((INPUTS / "bad").iterdir()), ids=lambda path: path.name)
def test_every_bad_file_is_refused_with_its_name_place_and_cause(path):
    with pytest.raises(InputError, match=f"{path.name}: .*{CAUSES[path.name]}"):
        load(path)


@pytest.mark.parametrize("text", [CSV, CLEAN.to_json()], ids=["csv", "json"])
@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r", "\r\r\n"])
@pytest.mark.parametrize("mark", ["", "\ufeff"])
def test_unicode_encodings_and_line_endings(text, ending, mark):
    for encoding in ("utf-8", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"):
        assert read((mark + text.replace("\n", ending)).encode(encoding)) == CLEAN


def test_windows_1252_is_announced():
    with pytest.warns(UserWarning, match="line 4: .*read as Windows-1252"):
        assert read(CSV.replace("Zoë", "Conceição").encode("cp1252")).client("Conceição")


@pytest.mark.parametrize(
    ("name", "encoding"),
    [("Ия", "cp1251"), ("Мария", "koi8-r"), ("王", "gbk"), ("カエ", "cp932"), ("김", "cp949")],
)
def test_other_code_pages_must_be_named(name, encoding):
    data = CSV.replace("Zoë", name).encode(encoding)
    with pytest.raises(InputError, match=r"line 4: .*--encoding"):
        read(data)
    assert read(data, encoding=encoding).client(name).has == ("d2", "d4")


@pytest.mark.parametrize(
    ("data", "options", "cause"),
    [
        (CSV.encode() + b"Ren\xe9,d5,,1\n", {}, "line 6: the byte 0xE9 is not UTF-8"),
        (CSV.encode("utf-16")[:-1], {}, "cut short"),
        (CSV.encode(), {"encoding": "klingon"}, "unknown text encoding 'klingon'"),
        (CSV.encode(), {"encoding": "base64"}, "unknown text encoding"),
        (CSV.encode(), {"cost": 0}, "cost must be above zero"),
        (gzip.compress(CSV.encode(), mtime=0)[:-9], {}, "gzip data is damaged"),
        (gzip.compress(gzip.compress(CSV.encode(), mtime=0), mtime=0), {}, "compressed twice"),
        (b"PK\x03\x04 and so on", {}, "workbook is damaged"),
        (b"id,wants,has,bid\na,x\0,,1", {}, "line 2: a NUL"),
        (b"1 2\n2 1\n", {}, "bidcast import"),
        (b" \n\t\n", {}, "empty"),
    ],
)
def test_unreadable_bytes_name_their_cause(data, options, cause):
    with pytest.raises(InputError, match=cause):
        read(data, **options)


def test_paths_that_are_not_files(tmp_path):
    for source, cause in [
        (tmp_path / "gone.json", "gone.json: no such file"),
        (tmp_path, "is a folder"),
        ("a\0b", "cannot read it"),
        (3, "expected a path or an open file"),
    ]:
        with pytest.raises(InputError, match=cause):
            load(source)


def test_standard_input(monkeypatch):
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(CSV.encode("utf-16"))))
    assert load("-") == CLEAN


@pytest.mark.parametrize("text", [CSV, CLEAN.to_json(), json.dumps(CLEAN.to_dict())])
def test_a_code_fence_and_decomposed_accents_make_no_difference(text):
    assert read(f"```text\n{text}\n```\n") == CLEAN
    assert read(text.replace("ë", "e\u0308").replace("\\u00eb", "e\\u0308")) == CLEAN


def test_the_cost_option_replaces_the_files():
    assert read('{"cost": 3, "clients": []}').cost == 3
    assert read('{"cost": 3, "clients": []}', cost="0.5").cost == Decimal("0.5")
    assert read(CSV, cost=2).cost == 2


@pytest.mark.parametrize(
    ("want", "held"), [("d1", "D1"), ("7", "007"), ("d1", "d1 "), ("3.0", "3")]
)
def test_a_holding_that_nearly_matches_a_want_gets_a_warning(want, held):
    clients = [{"id": 1, "wants": want, "bid": 1}, {"id": 2, "wants": "z", "has": [held], "bid": 1}]
    with pytest.warns(UserWarning, match=f"{held!r} is ignored.*did you mean {want!r}"):
        read(json.dumps(clients))


SAMPLES = [path.read_bytes() for path in GOOD] + [gzip.compress(CSV.encode(), mtime=0)]
PIECES = st.sampled_from([bytes([byte]) for byte in b"\"',;|\t\n\r[]{}:\\ -.e09#\xff\xc3"])


@st.composite
def damaged_samples(draw):
    data = draw(st.sampled_from(SAMPLES))
    for _ in range(draw(st.integers(1, 4))):
        start = draw(st.integers(0, len(data)))
        end = start + draw(st.integers(0, 6))
        data = data[:start] + draw(PIECES | st.binary(max_size=3)) + data[end:]
    return data


@given(st.lists(st.binary() | damaged_samples(), min_size=8, max_size=8))
def test_any_bytes_load_or_raise_input_error(files):
    for data in files:
        with pytest.raises(InputError):
            load_outcome(io.BytesIO(data))
        try:
            with warnings.catch_warnings(action="ignore"):
                instance = read(data)
        except InputError:
            continue
        assert Instance.from_dict(instance.to_dict()) == instance
