import csv
import gzip
import io
import json
from dataclasses import replace
from decimal import Decimal

import pytest

from bidcast import Client, ClientResult, InputError, Instance, load, solve
from bidcast.formats.outcomes import load_outcome, outcome_csv

pytestmark = pytest.mark.quick


@pytest.fixture(scope="module")
def outcome(example):
    return solve(load(example))


def rows_of(outcome, **dialect):
    return list(csv.reader(io.StringIO(outcome_csv(outcome), newline=""), **dialect))


def test_a_saved_outcome_reads_back(outcome):
    assert load_outcome(io.StringIO(outcome.to_json())) == outcome
    packed = gzip.compress(json.dumps(outcome.to_dict()).encode("utf-16"))
    assert load_outcome(io.BytesIO(packed)) == outcome


def test_totals_beyond_a_floats_digits_stay_exact(outcome):
    large = replace(outcome, welfare=Decimal("123456789012345.678901"))
    assert load_outcome(io.StringIO(large.to_json())) == large


def test_other_files_are_refused_by_name(example, outcome):
    doubled = outcome.to_json().replace('"payment"', '"payment": 0, "payment"', 1)
    for source, cause in [
        (example, "round.json: this is an instance"),
        (io.StringIO(outcome_csv(outcome)), "solve --json"),
        (io.StringIO(doubled), "client 'attic': the key 'payment' is repeated"),
        (io.StringIO(outcome.to_json().replace('"field": 2', '"field": 2.5')), r"not 2\.5$"),
    ]:
        with pytest.raises(InputError, match=cause):
            load_outcome(source)


def test_csv_has_a_row_for_each_client():
    clients = [
        Client("a", {"x": 0.7}, ["y"]),
        Client("b", {"y": 0.6}, ["x"]),
        Client("c", {"z": 0}),
    ]
    assert rows_of(solve(Instance(clients))) == [
        ["id", "served", "received", "payment"],
        ["a", "True", "x", "0.4"],
        ["b", "True", "y", "0.3"],
        ["c", "False", "", "0"],
    ]
    assert rows_of(solve(Instance(clients), payments=False))[1] == ["a", "True", "x", ""]


@pytest.mark.parametrize(
    "name", ["=1+1", "+1", "-2", "@SUM(A1)", "＝1", "'x", "\t=1", "\r=1", " =1"]
)
def test_csv_keeps_a_formula_as_text(outcome, name):
    (_, row) = rows_of(replace(outcome, clients=(ClientResult(name, True, (name,), Decimal(1)),)))
    assert row[0] == f"'{name}"
    assert row[2] == (json.dumps([name]) if name[0].isspace() else f"'{name}")


def test_csv_keeps_apart_chunks_whose_names_have_separators(outcome):
    clients = (ClientResult("a", True, ("x", "y"), None), ClientResult("b", True, ("x y",), None))
    assert [row[2] for row in rows_of(replace(outcome, clients=clients))[1:]] == ["x y", '["x y"]']


@pytest.mark.parametrize("separator", ";\t")
def test_no_formula_appears_where_a_spreadsheet_expects_another_separator(outcome, separator):
    name = f"a{separator}=1+1"
    clients = (ClientResult(name, True, (name,), None),)
    (_, row) = rows_of(replace(outcome, clients=clients), delimiter=separator)
    assert not any(cell.startswith("=") for cell in row)
