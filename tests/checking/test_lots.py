"""verify, audit, explain and the commands, on sealed lots and on lies about the list of wants."""

import random
import warnings
from dataclasses import replace
from decimal import Decimal

import pytest
from support.checking import fleet

import bidcast
from bidcast import Client, InputError, Instance, audit, explain, solve, verify
from bidcast.rules import erasure, lot_auction

STEP = Decimal("0.000001")
RULES = ("vcg", "cost-share")
LISTENER = Instance([Client("a", {"x": 2}), Client("b", {"x": 0.6})], chunks=["x"])
DROPPER = [
    Client("a", {"x": 1, "y": 1, "z": 0.1}),
    *(Client(id, {"x": 1, "y": 1}, ["z"]) for id in "bc"),
]


def sealed(instance):
    return solve(instance, "erasure", "cost-share")


def changed(outcome, id, **fields):
    return replace(
        outcome, clients=tuple(c._replace(**fields) if c.id == id else c for c in outcome.clients)
    )


@pytest.mark.parametrize("seed", range(3))
def test_sealed_lots_verify_and_a_millionth_off_a_bundle_does_not(seed):
    instance = fleet(seed)
    outcome = sealed(instance)
    assert verify(instance, outcome).violations == ()
    payer = max(outcome.clients, key=lambda client: client.payment)
    wrong = replace(
        changed(outcome, payer.id, payment=payer.payment - STEP), revenue=outcome.revenue - STEP
    )
    (violation,) = verify(instance, wrong).violations
    assert f"the least bids that win its lots come to {payer.payment};" in violation.reason


@pytest.mark.parametrize(("error", "cause"), [(1, "still wins lot 1"), (-1, "loses lot 1")])
def test_verify_would_notice_a_fault_in_our_own_shares(monkeypatch, error, cause):
    def faulty(*lot):
        award = lot_auction.share_lot(*lot)
        return award._replace(prices=[price and price + error for price in award.prices])

    monkeypatch.setattr(erasure, "share_lot", faulty)
    instance = Instance(Client(id, {"x": 1, "y": 1}) for id in "ab")
    assert cause in verify(instance, sealed(instance)).violations[0].reason


def test_verify_keeps_a_loser_out_and_insists_on_the_seal():
    instance = LISTENER.with_client(Client("b", {"x": 0}))
    outcome = sealed(instance)
    assert verify(instance, outcome)
    (violation,) = verify(instance, changed(outcome, "b", served=True, received=("x",))).violations
    assert violation.reason == "client 'b' receives 'x', but loses it under erasure/cost-share"
    assert "always sealed" in verify(instance, replace(outcome, sealed=False)).violations[0].reason
    forged = replace(solve(instance, "erasure"), sealed=True)
    assert "never sealed" in verify(instance, forged).violations[0].reason


def test_the_audit_finds_the_listener_only_if_the_seal_is_ignored():
    def unsealed(instance):
        return replace(sealed(instance), sealed=False)

    assert audit(LISTENER, "erasure", "cost-share")
    assert audit(LISTENER, mechanism=sealed)
    for result in (
        audit(LISTENER, "erasure", "cost-share", ignore_seal=True),
        audit(LISTENER, mechanism=unsealed),
    ):
        lie = next(lie for lie in result.lies if lie.client == "b")
        assert (lie.gain, lie.lying.payment, lie.lying.decoded) == (Decimal("0.5"), 0, ("x",))


@pytest.mark.parametrize("rule", RULES)
def test_dropping_a_want_pays_only_without_a_catalogue(rule):
    (lie,) = audit(Instance(DROPPER), "erasure", rule, clients=["a"]).lies
    assert "drops its bid for z" in lie.story[2]
    assert lie.honest.payment == 1
    assert lie.lying.payment == (0 if rule == "vcg" else Decimal("0.666667"))
    assert audit(Instance(DROPPER, chunks=["x", "y", "z"]), "erasure", rule)


@pytest.mark.parametrize("rule", RULES)
@pytest.mark.parametrize(("own", "rivals"), ["xy", "yx"])
def test_padding_the_list_pays_only_without_a_catalogue(rule, own, rivals):
    clients = [Client("a", {own: 1.5}), Client("b", {rivals: 0.1})]
    (lie,) = audit(Instance(clients), "erasure", rule).lies
    assert "adds 255 wants at a bid of 0" in lie.story[2]
    held = [chunk for chunk in lie.lying.decoded if chunk != own]
    assert bool(held) == ("all of which it holds" in lie.story[2]) == (own == "x")
    with warnings.catch_warnings(action="ignore"):  # tell it as the audit reports it
        told = solve(Instance([Client("a", lie.lying.bids, held), clients[1]]), "erasure", rule)
    assert own in told.client("a").received
    assert (told.client("a").payment, lie.gain) == (1, 0.5)
    assert audit(Instance(clients, chunks=["x", "y"]), "erasure", rule)


@pytest.mark.parametrize("rule", RULES)
def test_no_lie_pays_with_a_catalogue(rule):
    gamed = 0
    for seed in range(6):
        rng, clients = random.Random(seed), []
        for number in range(3):
            lacks = rng.sample(range(6), rng.randint(1, 4))
            bids = {
                want: rng.choice([0, 0.5, 1, 1.5]) for want in lacks[rng.random() < 0.3 :] or lacks
            }
            clients.append(Client(number, bids, set(range(6)).difference(lacks)))
        assert audit(Instance(clients, chunks=range(6)), "erasure", rule, samples=9)
        gamed += not audit(Instance(clients), "erasure", rule, samples=3)
    assert gamed


@pytest.mark.parametrize("seed", range(3))
def test_each_winning_bid_of_a_sealed_lot_wins_and_a_millionth_less_does_not(seed):
    instance = fleet(seed, clients=3, chunks=270)
    outcome = sealed(instance)
    for client in instance.clients[1:]:
        told = explain(instance, outcome, client.id)
        assert told.price == outcome.client(client.id).payment
        assert told.winning_bids
        for want, least in list(told.winning_bids.items())[-2:]:
            for bid in {least, max(least - STEP, 0)}:
                again = sealed(
                    instance.with_client(client._replace(bids={**client.bids, want: bid}))
                )
                assert (want in again.client(client.id).received) == (bid == least)


def test_shares_and_the_seal_are_explained():
    lacking = {"a": 2, "b": 2, "c": 5, "d": 9, "e": 1}
    instance = Instance(
        (Client(id, {0: 3 * (id != "e")}, range(m, 9)) for id, m in lacking.items()),
        chunks=range(9),
    )
    outcome = sealed(instance)
    told = {id: " ".join(explain(instance, outcome, id).sentences) for id in lacking}
    assert "pays 1: the cost of 2 parities, shared among 2 clients." in told["a"]
    assert "pays 3: the cost of 3 parities, alone." in told["c"]
    assert "drops out at its bids of 3. 4 or more would have won" in told["d"]
    assert ["sealed" in told[id] for id in "de"] == [False, True]
    assert "Each lot is sealed" in bidcast.report(instance, outcome)
    with pytest.raises(InputError, match="does not fit"):
        explain(instance, changed(outcome, "e", served=True, received=("0",)), "e")


def test_solve_notes_a_missing_catalogue(cli):
    for chunks in (None, ["x", "y", "z"]):
        text = Instance(DROPPER, chunks=chunks).to_json()
        done = cli("solve", "-", "--code", "erasure", "--rule", "cost-share", "--json", input=text)
        assert (done.returncode, "no catalogue" in done.stderr) == (0, chunks is None)
