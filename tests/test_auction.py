"""Choosing a mechanism, and the options of ``solve``."""

import re
from itertools import product

import pytest

import bidcast
from bidcast.mechanisms import CODES, MECHANISMS, RULES

ONE = {"id": "a", "wants": "x", "bid": 1}
KINDS = {
    "unicast": [ONE],
    "multicast": [ONE, {**ONE, "id": "b"}],
    "bundle": [{"id": "a", "bids": {"x": 1, "y": 1}}],
    "multicast bundle": [ONE, {"id": "b", "bids": {"x": 1, "y": 1}}],
}
VCG = {f"{code}/vcg" for code in ("pairs", "cycles", "cliques", "linear")}
APPLIES = {
    "unicast": {row.name for row in MECHANISMS},
    "multicast": VCG | {f"{code}/greedy" for code in ("pairs", "cycles", "cliques", "mixed")},
    "bundle": VCG | {"mixed/vcg"},
    "multicast bundle": VCG,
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
        ({"rule": None}, "unknown rule None"),
        ({"max_width": 0}, "from 1 to 64"),
        ({"max_width": 2.5}, "whole number"),
        ({"field": 6}, "one of 2, 3, 4, 5, 7, 8"),
        ({"field": 3}, "only linear/vcg"),
        ({"time_limit": -1}, "time limit"),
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
