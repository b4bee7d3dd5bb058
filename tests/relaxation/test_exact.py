"""The exact LP: its values, and that nothing in floats can change them."""

import numpy as np
import pytest
from support.exhaustive_groups import AMOUNTS, draw, instance_of
from support.listed_lp import listed_groups, threshold

from bidcast import LimitError, generate, solve
from bidcast.auction import check_terms
from bidcast.groups.surplus.demand import split
from bidcast.model.errors import InternalError
from bidcast.model.market import open_market
from bidcast.relaxation import exact, generation
from bidcast.relaxation.column_pricer import ColumnPricer
from bidcast.relaxation.exact import ExactRelaxation
from bidcast.relaxation.simplex import warm
from bidcast.runtime.budget import Budget

INSTANCES = [generate("dense", 25), generate("dense", 25, bid=1), generate("crowded", 14, seed=1)]


def margins(instance, width=3):
    """For each client, what a bid of the cost adds to the cover, as a fraction of millionths."""
    market, origins = open_market(instance)
    (part,), budget = split(market), Budget()
    terms = check_terms("mixed", "lp", width, 2, True)
    lp = ExactRelaxation(ColumnPricer(part.demand, terms, budget), budget)
    ids = [instance.clients[place].id for place in origins.client[part.requests]]
    return {id: part.unit * (lp.fall_at_zero(n) + lp.rise_at_cost(n)) for n, id in enumerate(ids)}


@pytest.fixture(scope="module")
def expected():
    return [margins(instance) for instance in INSTANCES]


@pytest.mark.parametrize("amounts", AMOUNTS)
def test_values_are_those_of_the_listed_lp_before_any_rounding(amounts):
    for seed in range(3):
        instance = instance_of(*draw(100 + seed, amounts, chunks=7))
        groups = listed_groups(instance, "mixed", 3)
        found = margins(instance)
        assert found
        for client, margin in found.items():
            assert margin == threshold(instance, client, groups)


@pytest.mark.parametrize(
    ("module", "name", "value"),
    [
        (warm, "_COST_TOLERANCE", 0.05),  # the floats stop far from the optimum
        (warm, "_MOST_UPDATES", 1),  # a factorisation after each pivot
    ],
)
def test_a_worse_route_gives_the_same_values(expected, monkeypatch, module, name, value):
    monkeypatch.setattr(module, name, value)
    assert [margins(instance) for instance in INSTANCES] == expected


@pytest.mark.parametrize(
    ("owner", "name", "worse"),
    [
        (exact, "_search_steps", lambda cost, width: 1),  # most ties are in doubt
        (generation.ColumnPricer, "improving_columns", lambda *_: exact.pool_of(())),  # no groups
    ],
)
def test_so_does_a_worse_search(expected, spy, owner, name, worse):
    calls = spy(owner, name, instead=worse)
    assert [margins(instance) for instance in INSTANCES] == expected
    assert calls


def test_a_simplex_that_never_moves_gives_a_limit_and_no_price(monkeypatch):
    monkeypatch.setattr(warm.WarmSimplex, "reoptimise", lambda *_: 0)
    with pytest.raises(LimitError, match="too ill-conditioned to certify; try mixed/greedy"):
        solve(INSTANCES[0], "mixed", "lp")


def test_a_wrong_exact_solution_is_caught(monkeypatch):
    honest = warm.WarmSimplex.solve_rounded

    def halving(simplex, sides, *, transposed):
        step, left = honest(simplex, sides, transposed=transposed)
        return ({at: n // 2 for at, n in step.items()} if transposed else step), left

    monkeypatch.setattr(warm.WarmSimplex, "solve_rounded", halving)
    with pytest.raises((InternalError, LimitError)):
        margins(INSTANCES[0])


def test_too_many_groups_in_doubt_are_refused(monkeypatch):
    monkeypatch.setattr(exact, "_search_steps", lambda cost, width: 1)
    monkeypatch.setattr(exact, "MAX_DOUBTFUL", 2)
    with pytest.raises(LimitError, match="over 2 groups"):
        margins(generate("crowded", 14, bid=1))


def test_search_steps_hold_small_denominators_and_leave_room():
    for cost in (1, 10**6, 10**15):
        steps = exact._search_steps(cost, 17)
        assert steps % 34 == 0
        assert 64 * cost * steps <= np.iinfo(np.int64).max
