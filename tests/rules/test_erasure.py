"""``erasure``/``vcg`` against brute force."""

import random
from collections import Counter
from decimal import Decimal

import pytest
from hypothesis import given
from support import slow_erasure
from support.checking import fleet
from support.strategies import instances

import bidcast
from bidcast import Client, Instance
from bidcast.rules import erasure

pytestmark = pytest.mark.quick


def check_against_brute_force(instance):
    outcome = bidcast.solve(instance, "erasure")
    parities, results = slow_erasure.solve(instance)
    assert {c.id: (c.received, c.payment) for c in outcome.clients} == results
    wanted = sorted({want for client in instance.clients for want in client.bids})
    sent = Counter(wanted.index(max(row)) // 256 for row in outcome.transmissions)
    assert [sent[lot] for lot in range(len(parities))] == parities
    assert (outcome.rule, outcome.field) == ("vcg", 256)
    return outcome


@given(instances(8, multicast=True, bundles=True) | instances(8, bundles=True))
def test_one_lot(instance):
    check_against_brute_force(instance)


@pytest.mark.parametrize("seed", range(3))
def test_several_lots(seed):
    outcome = check_against_brute_force(fleet(seed))
    assert 0 < outcome.revenue < len(outcome.transmissions)


@pytest.mark.parametrize("chunks", [255, 256, 257])
def test_a_client_with_nothing_gets_a_whole_lot_at_cost(chunks):
    instance = Instance([Client("new", dict.fromkeys(range(chunks), 1))])
    outcome = bidcast.solve(instance, "erasure")
    assert (
        len(outcome.transmissions) == len(outcome.clients[0].received) == outcome.revenue == chunks
    )


def test_no_bid_and_no_hiding_pays_over_several_lots():
    rng = random.Random(0)
    for seed in range(3):
        instance = fleet(seed)
        honest = bidcast.solve(instance, "erasure")
        for client in instance.clients[1:]:
            _, _, received, payment = honest.client(client.id)
            utility = sum(client.bids[want] for want in received) - payment
            for _ in range(4):
                bids = {w: rng.choice([0, bid / 2, bid, 3]) for w, bid in client.bids.items()}
                shown = rng.sample(client.has, len(client.has) - rng.choice([0, 1, 3]))
                lying = bidcast.solve(
                    instance.with_client(Client(client.id, bids, shown)), "erasure"
                )
                sent = lying.transmissions
                got = (w for w in bids if slow_erasure.decodes(w, set(client.has), sent))
                assert sum(client.bids[w] for w in got) - lying.client(client.id).payment <= utility


def test_a_want_that_its_client_holds_still_counts_towards_the_lot():
    instance = Instance([Client("a", {"x": 1}), Client("owner", {"y": 5}, ["y"])])
    with pytest.warns(UserWarning, match="already holds"):
        outcome = check_against_brute_force(instance)
    assert [client.served for client in outcome.clients] == [False, True]


def test_the_largest_amounts_stay_exact():
    top = Decimal(10**9)
    clients = [Client(number, dict.fromkeys(range(256), top)) for number in range(40)]
    outcome = bidcast.solve(Instance(clients, top - Decimal("0.000001")), "erasure")
    assert outcome.welfare == 39 * 256 * top + Decimal("0.000256")
    assert outcome.revenue == 0


def test_an_outcome_too_large_to_hold_is_refused(monkeypatch):
    monkeypatch.setattr(erasure, "MAX_COEFFICIENTS", 8)
    with pytest.raises(bidcast.LimitError, match="9 coefficients"):
        bidcast.solve(Instance([Client("a", dict.fromkeys("xyz", 1))]), "erasure")
