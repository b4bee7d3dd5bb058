"""Prices from a snapshot of the LP, against those of the full search."""

import pytest

from bidcast import generate, solve
from bidcast.relaxation.simplex.factors import IllConditioned
from bidcast.rules.vcg import optimum, quick_prices
from bidcast.rules.vcg.lp_snapshot import LpSnapshot
from bidcast.rules.vcg.quick_prices import QuickPrices

INSTANCES = [generate("dense", 30, seed=seed) for seed in range(4)] + [generate("radio", 80)]


@pytest.fixture(scope="module")
def expected():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(QuickPrices, "cheapest", lambda *_: None)
        return [[c.payment for c in solve(one, "mixed", "vcg").clients] for one in INSTANCES]


def assert_same(expected):
    for instance, payments in zip(INSTANCES, expected, strict=True):
        assert [c.payment for c in solve(instance, "mixed", "vcg").clients] == payments


@pytest.mark.parametrize("reach", [12, 10**6])
def test_snapshots_and_narrow_searches_give_the_same_prices(expected, monkeypatch, spy, reach):
    narrow_searches = spy(quick_prices, "BranchAndCut")
    monkeypatch.setattr(quick_prices, "_SHRINKING", 0)
    monkeypatch.setattr(quick_prices, "_FIRST_REACH", reach)
    assert_same(expected)
    assert narrow_searches


def test_so_they_do_among_generated_groups(monkeypatch, spy):
    monkeypatch.setattr(optimum, "FEW_GROUPS", 1)
    snapshot_solves = spy(LpSnapshot, "solve")
    quick = [solve(instance, "mixed", "vcg") for instance in INSTANCES]
    assert snapshot_solves
    monkeypatch.setattr(QuickPrices, "cheapest", lambda *_: None)
    assert quick == [solve(instance, "mixed", "vcg") for instance in INSTANCES]


def test_a_snapshot_that_fails_leaves_the_price_to_the_search(expected, spy):
    def failing(*_):
        raise IllConditioned

    failures = spy(LpSnapshot, "solve", instead=failing)
    assert_same(expected)
    assert failures
