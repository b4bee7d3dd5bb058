"""Choosing a mechanism, and the options of ``solve``."""

import json
import re
from decimal import Decimal
from fractions import Fraction
from itertools import product

import numpy as np
import pytest

import bidcast
from bidcast.mechanisms import CODES, MECHANISMS, RULES

pytestmark = pytest.mark.quick

ONE = {"id": "a", "wants": "x", "bid": 1}
KINDS = {
    "unicast": [ONE],
    "multicast": [ONE, {**ONE, "id": "b"}],
    "bundle": [{"id": "a", "bids": {"x": 1, "y": 1}}],
    "multicast bundle": [ONE, {"id": "b", "bids": {"x": 1, "y": 1}}],
}
VCG = {f"{code}/vcg" for code in ("pairs", "cycles", "cliques", "linear", "erasure")}
ANY = VCG | {"erasure/cost-share"}
APPLIES = {
    "unicast": {row.name for row in MECHANISMS},
    "multicast": ANY | {f"{code}/greedy" for code in ("pairs", "cycles", "cliques", "mixed")},
    "bundle": ANY | {"mixed/vcg", "pairs/lp", "cycles/lp", "cliques/lp", "mixed/lp"},
    "multicast bundle": ANY,
}


@pytest.mark.parametrize("kind", KINDS)
def test_a_mechanism_runs_or_names_one_that_does(kind):
    instance = bidcast.Instance.from_dict(KINDS[kind])
    for code, rule in product(CODES, RULES):
        if f"{code}/{rule}" in APPLIES[kind]:
            assert all(client.served for client in bidcast.solve(instance, code, rule).clients)
        else:
            with pytest.raises(bidcast.InputError) as refusal:
                bidcast.solve(instance, code, rule)
            assert re.search(r"use (\S+)", str(refusal.value))[1] in APPLIES[kind]


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"code": "cycle"}, "did you mean 'cycles'"),
        ({"rule": ["vcg"]}, "unknown rule"),
        ({"max_width": 0}, "from 1 to 64"),
        ({"max_width": 2.5}, "whole number"),
        ({"field": 6}, "one of 2, 3, 4, 5, 7, 8"),
        ({"field": 3}, "only linear/vcg"),
        *(({"time_limit": bad}, "time limit") for bad in (-1, True, "9", Decimal("sNaN"))),
        ({"time_limit": float("nan")}, "time limit"),
    ],
)
def test_bad_options_are_refused(options, cause):
    with pytest.raises(bidcast.InputError, match=cause):
        bidcast.solve(bidcast.Instance.from_dict([ONE]), **options)


def test_progress_names_each_stage():
    stages = []
    bidcast.solve(bidcast.generate("dense", 30), progress=lambda stage, *_: stages.append(stage))
    assert list(dict.fromkeys(stages)) == ["choosing groups", "pricing winners"]


@pytest.mark.parametrize(
    "limit", [Decimal(99), Fraction(199, 2), np.int8(99), np.float32(99), 10**400], ids=type
)
def test_a_time_limit_is_any_kind_of_number(limit):
    instance = bidcast.Instance.from_dict([ONE])
    outcome = bidcast.solve(instance, time_limit=limit, max_width=np.int64(3), field=np.int64(2))
    assert bidcast.verify(instance, outcome, time_limit=limit).ok
    assert json.dumps(bidcast.compare(bidcast.Instance(), time_limit=limit).to_dict())


@pytest.mark.parametrize("payments", [True, False])
@pytest.mark.parametrize("row", MECHANISMS, ids=lambda row: row.name)
def test_advice_after_a_timeout_applies_and_names_what_it_gives_up(row, payments):
    for kind, clients in KINDS.items():
        if row.name not in APPLIES[kind]:
            continue
        instance = bidcast.Instance.from_dict(clients)
        with pytest.raises(bidcast.LimitError) as limit:
            bidcast.solve(instance, row.code, row.rule, time_limit=1e-9, payments=payments)
        if other := re.search(r"try ((\w+)/(\S+))", str(limit.value)):
            assert other[1] in APPLIES[kind] - {row.name}
            assert other[3] == row.rule or "which gives up" in str(limit.value)
            assert other[3] == row.rule or row.rule != "cost-share"
        else:
            assert ("--no-payments" in str(limit.value)) == payments


def test_a_code_with_one_rule_needs_none():
    instance = bidcast.Instance.from_dict([ONE])
    assert bidcast.solve(instance, "linear").rule == "vcg"
    assert bidcast.solve(instance, "pairs").rule == "greedy"
