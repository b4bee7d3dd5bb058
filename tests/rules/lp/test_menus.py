"""Bundles under ``lp``, against a whole menu over listed groups, and against lies."""

import random
from dataclasses import replace
from decimal import Decimal
from itertools import combinations

import pytest
from hypothesis import assume, given
from hypothesis import strategies as st
from support.listed_lp import listed_menus, menu_choice
from support.slow_greedy import decodes
from support.strategies import amount, instances

import bidcast
from bidcast import Client, InputError, Instance, LimitError, generate, solve, verify
from bidcast.auction import check_terms
from bidcast.relaxation import column_pricer, subsets
from bidcast.relaxation.exact import ExactRelaxation
from bidcast.rules.lp import menus, posted_prices
from bidcast.rules.lp.definition import DefinedPrices
from bidcast.runtime.budget import Budget

CODES = ["pairs", "cycles", "cliques", "mixed"]
# b can pair its one want with either of a's, but not with both.
CHOICE = Instance([Client("a", {"x": 0.7, "y": 0.7}, ["z"]), Client("b", {"z": 0.6}, ["x", "y"])])


def drawn(seed, sizes, levels=("0", "0.25", "0.5", "0.5", "0.75", "1", "1.5")):
    """Clients with so many wants each, whose bids often tie."""
    rng = random.Random(seed)
    names = iter(rng.sample([f"d{number}" for number in range(sum(sizes))], sum(sizes)))
    wants = [[next(names) for _ in range(size)] for size in sizes]
    return Instance(
        Client(
            f"c{number}",
            {want: rng.choice(levels) for want in own},
            [w for other in wants if other is not own for w in other if rng.random() < 0.65],
        )
        for number, own in enumerate(wants)
    )


def check(instance, code, width=8):
    outcome = solve(instance, code, "lp", max_width=width)
    listed = listed_menus(instance, code, width)
    sent = {chunk for xor in outcome.transmissions for chunk in xor}
    for client, result in zip(instance.clients, outcome.clients, strict=True):
        wants = menu_choice(client.bids, listed[client.id])
        assert (result.received, result.payment) == (wants, amount(listed[client.id][wants]))
        assert sent & client.bids.keys() == set(wants)
        assert all(decodes(want, client.has, outcome.transmissions) for want in wants)


@pytest.mark.parametrize("code", CODES)
def test_sets_and_prices_are_those_of_the_listed_menu(code):
    for seed in range(6):
        check(drawn(seed, [3, 2, 1, 2]), code, width=[8, 3, 2][seed % 3])


@given(instance=instances(6, bundles=True), code=st.sampled_from(CODES), width=st.integers(1, 4))
def test_so_they_are_on_instances_full_of_ties(instance, code, width):
    assume(instance.has_bundles)
    check(instance, code, width)


@pytest.mark.parametrize("hubs", [False, True])
def test_so_they_are_if_every_value_is_first_enclosed(hubs, monkeypatch, spy):
    enclosures = spy(subsets.SubsetRelaxation, "_enclosed")
    monkeypatch.setattr(subsets, "_FAR_REACHING", 0)
    if hubs:
        monkeypatch.setattr(column_pricer, "_HUB", 1)
    for seed in range(4):
        check(drawn(seed, [2, 2, 2, 1, 1], ("0.31", "0.500001", "0.77", "1")), "cliques", width=3)
    assert enclosures


def test_a_bundle_of_eight_has_the_listed_menu():
    check(drawn(0, [8, 1, 1]), "pairs")


@pytest.mark.parametrize("margin", [subsets._DUAL_MARGIN, 2.0**-26, -(2.0**-30)])
def test_enclosed_prices_are_the_defined_ones_whatever_the_floats_give(margin, monkeypatch, spy):
    """The wide margin leaves many enclosures undecided; the negative one makes duals too high."""
    monkeypatch.setattr(subsets, "_DUAL_MARGIN", margin)
    monkeypatch.setattr(subsets, "_FAR_REACHING", 0)
    enclosures = spy(subsets.SubsetRelaxation, "_enclosed")
    instance = generate("bundles", 22, seed=1)
    defined = DefinedPrices(instance, check_terms("mixed", "lp", 8, 2, True), Budget())
    for result in solve(instance, "mixed", "lp").clients[:8]:
        assert result.payment == amount(defined(result.id, result.received))
    assert enclosures


def test_a_tie_goes_to_the_larger_set_and_then_by_names():
    assert solve(CHOICE, rule="lp").client("a") == ("a", True, ("x",), Decimal("0.4"))
    at_its_price = CHOICE.with_client(Client("a", {"x": 0.1, "y": 0.4}, ["z"]))
    assert solve(at_its_price, rule="lp").client("a").received == ("y",)


def test_few_of_a_long_menus_sets_are_solved(monkeypatch):
    solved, solve_one = [], subsets.SubsetRelaxation.subset_value

    def counted(*args):
        solved.append(args)
        return solve_one(*args)

    monkeypatch.setattr(subsets.SubsetRelaxation, "subset_value", counted)
    solve(generate("bundles", 5, wants=12), rule="lp")
    assert 5 <= len(solved) <= 5 * 12


def test_threads_give_the_same_outcome(monkeypatch, spy):
    instance = generate("bundles", 16)
    expected = solve(instance, rule="lp", threads=1)
    monkeypatch.setattr(posted_prices, "_TRIAL_SECONDS", -1)
    copies = spy(ExactRelaxation, "copy")
    assert solve(instance, rule="lp", threads=3) == expected
    assert copies


@pytest.mark.parametrize("code", ["cycles", "mixed"])
def test_no_lie_about_bids_holdings_or_wants_pays(code):
    for seed in range(3):
        *clients, absent = drawn(seed, [3, 2, 2, 1]).clients  # others hold a chunk that none wants
        instance, liar = Instance(clients), clients[0]
        liar = liar._replace(has=[chunk for chunk in liar.has if chunk not in absent.bids])

        def utility(report, instance=instance, liar=liar):
            outcome = solve(instance.with_client(report), code, "lp")
            gets = (want for want in liar.bids if decodes(want, liar.has, outcome.transmissions))
            return sum(liar.bids[want] for want in gets) - outcome.client(liar.id).payment

        honest, rng, wants = utility(liar), random.Random(seed), [*liar.bids, *absent.bids]
        for listed in (some for size in (1, 2, 3, 4) for some in combinations(wants, size)):
            bids = {want: rng.choice([liar.bids.get(want, 0), 0, 0.5, 1]) for want in listed}
            shown = [chunk for chunk in liar.has if rng.random() < 0.8]
            assert utility(Client(liar.id, bids, shown)) <= honest


def test_the_audit_finds_no_lie_and_deals_a_bundle_to_a_twin():
    assert bidcast.audit(CHOICE, "mixed", "lp").ok
    twins = bidcast.audit(CHOICE, "mixed", "lp", twins=True, clients=["a"], samples=1).twins
    assert 0 < twins.refused < twins.reports


def test_a_longer_bundle_is_refused_before_any_work():
    instance = Instance([Client("a", {f"d{number}": 1 for number in range(13)})])
    with pytest.raises(LimitError, match="up to 12 wants, and a client here has 13; use mixed/vcg"):
        solve(instance, rule="lp")
    with pytest.raises(InputError, match="use mixed/vcg"):
        solve(instance)
    with pytest.raises(InputError, match="use mixed/lp"):
        solve(CHOICE)


@pytest.mark.parametrize("seed", range(3))
def test_verify_and_explain_agree_with_the_listed_menu(seed):
    instance = drawn(seed, [4, 2, 1, 2])
    outcome, listed = solve(instance, "cliques", "lp"), listed_menus(instance, "cliques")
    assert verify(instance, outcome).ok
    for client in instance.clients:
        told = bidcast.explain(instance, outcome, client.id)
        assert told.price == outcome.client(client.id).payment
        assert told.winning_bids.keys() == client.bids.keys()
        for want, bid in told.winning_bids.items():
            assert want in menu_choice({**client.bids, want: bid}, listed[client.id])
            assert want not in menu_choice(
                {**client.bids, want: bid - amount(1)}, listed[client.id]
            )


def test_a_held_want_is_free_and_not_on_the_menu():
    instance = CHOICE.with_client(Client("b", {"z": 0.6, "y": 2}, ["x", "y"]))
    instance = instance.with_client(Client("a", {"x": 0.7, "w": 0.1}, ["z"]))
    with pytest.warns(UserWarning, match="already holds"):
        outcome = solve(instance, rule="lp")
    assert outcome.client("b") == ("b", True, ("y", "z"), Decimal("0.3"))
    assert verify(instance, outcome).ok
    assert bidcast.explain(instance, outcome, "b").winning_bids == {"y": 0, "z": Decimal("0.3")}


def test_verify_rejects_the_other_side_of_a_tie():
    outcome = solve(CHOICE, rule="lp")
    a, b = outcome.clients
    swapped = replace(
        outcome, transmissions=({"y": 1, "z": 1},), clients=(a._replace(received=("y",)), b)
    )
    (violation,) = verify(CHOICE, swapped).violations
    assert violation.reason == "client 'a' goes without 'x', but wins it under mixed/lp"


@pytest.mark.parametrize(
    ("choice", "reason"),
    [
        (lambda menu, bids: (0, 0), "is left out, but its menu has x for 0.4"),
        (lambda menu, bids: (1, menu.price(1) - 1), "its menu gives 0.4 for x"),
        (lambda menu, bids: (n := 2 ** len(bids) - 1, menu.price(n)), "its menu has y for 0.4"),
    ],
)
def test_verify_catches_a_fault_that_a_fresh_solve_shares(choice, reason, monkeypatch):
    monkeypatch.setattr(menus.Menu, "choice", choice)
    assert reason in str(verify(CHOICE, solve(CHOICE, rule="lp")))


def test_the_report_shows_the_menus():
    page = bidcast.report(CHOICE, solve(CHOICE, rule="lp"))
    assert "No set leaves it more than this one: x for 0.4, which leaves 0.3." in page
    assert "x and y for 1.4, which leaves 0." in page
