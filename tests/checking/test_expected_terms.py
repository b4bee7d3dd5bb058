"""A verdict names the terms that it holds under, and fails on any but the expected ones."""

import json
from dataclasses import replace

import pytest
from support.checking import LONE_PAIR, PENTAGON, numbered

from bidcast import Client, InputError, Instance, Offers, shortest_code, solve, verify

TRIANGLE = numbered((0.6, 2, 3), (0.6, 1, 3), (0.6, 1, 2))


def verdict(result):
    return str(result).splitlines()[0]


def test_a_width_chosen_after_the_bids_is_named_and_can_be_refused():
    usual, narrow = solve(TRIANGLE), solve(TRIANGLE, max_width=2)
    assert usual.revenue == 0 < narrow.revenue
    assert (
        verdict(verify(TRIANGLE, usual)) == "The outcome is right for mixed/greedy: no violations."
    )
    trusting = verify(TRIANGLE, narrow)
    assert "right for mixed/greedy with max_width 2:" in verdict(trusting)
    assert "--max-width" in trusting.notes[-1]
    assert json.loads(json.dumps(trusting.to_dict()))["terms"] == {"max_width": 2}
    assert "--max-width" not in str(verify(TRIANGLE, narrow, max_width=2))
    refused = verify(TRIANGLE, narrow, max_width=8)
    assert refused.violations == (("terms", "its max_width is 2, but 8 was expected", None),)


TERMS = {"code": "linear", "rule": "vcg", "field": 3, "split": 2}


@pytest.mark.parametrize("other", [{"code": "pairs"}, {"rule": "lp"}, {"field": 2}, {"split": 1}])
def test_each_term_must_be_the_expected_one(other):
    outcome = solve(LONE_PAIR, **TERMS)
    passed = verify(LONE_PAIR, outcome, **TERMS)
    assert verdict(passed).startswith(
        "The outcome is right for linear/vcg with field 3 and split 2"
    )
    (violation,) = verify(LONE_PAIR, outcome, **TERMS | other).violations
    assert violation.reason.startswith(f"its {next(iter(other))} is ")


def test_terms_that_a_code_fixes_or_ignores_are_not_unusual():
    assert verify(LONE_PAIR, solve(LONE_PAIR, "erasure"), field=256).terms == {}
    assert verify(LONE_PAIR, solve(LONE_PAIR, "pairs", max_width=3), max_width=3).ok


def test_a_verdict_says_when_it_could_not_check_everything():
    unpriced = verify(TRIANGLE, solve(TRIANGLE, payments=False))
    assert "no prices to check" in verdict(unpriced)
    relabelled = replace(solve(TRIANGLE, max_width=2), code="custom")
    assert "only in its decoding and totals" in verdict(verify(TRIANGLE, relabelled))
    assert not verify(TRIANGLE, relabelled, code="mixed")


def test_a_shortest_code_is_no_outcome_of_an_auction():
    code = shortest_code(PENTAGON, split=2)
    assert "shortest with split 2" in verdict(verify(PENTAGON, code, split=2))
    assert not verify(PENTAGON, code, split=1)
    assert not verify(PENTAGON, code, rule="vcg")


@pytest.mark.parametrize(
    "bad", [{"code": "mixd"}, {"rule": "vgc"}, {"max_width": 0}, {"field": 6}, {"split": "2"}]
)
def test_a_mistyped_expectation_is_bad_input(bad):
    with pytest.raises(InputError):
        verify(LONE_PAIR, solve(LONE_PAIR), **bad)


@pytest.mark.parametrize("sent", [["x"], ["x", "y"]])
def test_no_code_is_judged_shortest_for_a_client_with_a_choice(sent):
    code = shortest_code(Instance([Client("a", dict.fromkeys(sent, 1))]))
    either = Instance([Client("a", Offers({"x": 1, "y": 1}))])
    with pytest.raises(InputError, match="any one will do"):
        verify(either, code)
    assert verify(Instance([Client("a", Offers({tuple(sent): 1}))]), code).ok
