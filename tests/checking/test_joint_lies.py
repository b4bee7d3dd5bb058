"""The audit's search for twins and coalitions."""

import json
from decimal import Decimal
from itertools import count

import pytest
from support.checking import BOTH_OR_EITHER, LONE_PAIR, numbered

from bidcast import Client, InputError, Instance, audit, generate, solve


def replayed_gains(instance, lie, *mechanism):
    """Each liar's gain by ``solve`` alone, for a lie that hides nothing."""
    clients = {client.id: client for client in instance.clients}
    first = clients[lie.honest[0].id]
    for member in lie.lying:
        assert not member.hidden
        clients[member.id] = Client(member.id, member.bids, clients.get(member.id, first).has)
    before = solve(instance, *mechanism)
    after = solve(Instance(clients.values(), instance.cost, instance.chunks), *mechanism)

    def utility(outcome, id):
        _, _, received, payment = outcome.client(id)
        return sum(instance.client(id).bids[chunk] for chunk in received) - payment

    twins_pay = sum(after.client(twin.id).payment for twin in lie.lying[len(lie.honest) :])
    return [utility(after, m.id) - twins_pay - utility(before, m.id) for m in lie.honest]


@pytest.mark.parametrize(
    "mechanism", [("mixed", "greedy"), ("cliques", "vcg"), ("cycles", "vcg"), ("linear", "vcg")]
)
def test_a_twin_erases_the_bill(mechanism):
    result = audit(LONE_PAIR, *mechanism, twins=True, clients=["c1"])
    assert (result.ok, result.lies, result.coalitions) == (False, (), None)
    (lie,) = result.twins.lies
    assert [member.payment for member in lie.lying] == [0, 0]
    assert replayed_gains(LONE_PAIR, lie, *mechanism) == [lie.gain] == [Decimal("0.4")]


def test_the_best_lies_are_told():
    result = audit(LONE_PAIR, twins=True, coalitions=True)
    assert result.twins.lies[0].story == (
        "c1 values d1 at 0.7.",
        "If it tells the truth, it gets d1 and pays 0.4: utility 0.3.",
        "Instead it keeps its report, and adds a second id with the same holdings, "
        "which bids 0.7 for d1.",
        "It then gets d1, and its ids pay 0 and 0: utility 0.7.",
        "The lie gains 0.4.",
    )
    (together,) = result.coalitions.lies
    assert "Instead, c1 bids 1 for d1; c2 bids 1 for d2." in together.story
    assert replayed_gains(LONE_PAIR, together) == [Decimal("0.4"), Decimal("0.3")]
    assert all(sentence in str(result) for sentence in together.story)
    document = json.loads(json.dumps(result.to_dict()))
    assert document["coalitions"]["lies"][0]["story"] == " ".join(together.story)


def test_a_clique_of_three_needs_all_three():
    triangle = numbered((0.4, 2, 3), (0.4, 1, 3), (0.4, 1, 2))
    best = audit(triangle, coalitions=True).coalitions.lies[0]
    assert replayed_gains(triangle, best) == [Decimal("0.2")] * 3


@pytest.mark.parametrize("seed", range(3))
def test_no_coalition_gains_within_one_sealed_lot(seed):
    drawn = generate("crowded", 4, seed=seed)
    instance = Instance(drawn.clients, chunks=[f"d{n}" for n in range(1, 5)])
    result = audit(instance, "erasure", "cost-share", coalitions=True)
    assert (result.ok, result.coalitions.tried) == (True, 11)


def test_across_sealed_lots_two_clients_trade_favours():
    chunks = [f"d{number:03}" for number in range(257)]
    first, *held, last = chunks
    instance = Instance(
        [Client("a", {first: 2, last: 0.4}, held), Client("b", {first: 0.4, last: 2}, held)],
        chunks=chunks,
    )
    result = audit(instance, "erasure", "cost-share", coalitions=True, samples=1)
    (lie,) = result.coalitions.lies
    assert replayed_gains(instance, lie, "erasure", "cost-share") == [Decimal("0.4")] * 2


def test_a_mechanism_that_refuses_a_twin_is_not_called_safe():
    result = audit(LONE_PAIR, "mixed", "cost-share", twins=True)
    assert result.ok
    assert result.twins.refused == result.twins.reports > 0
    assert "a twin can stop the auction" in str(result).splitlines()[0]
    assert "needs a unicast instance" in result.twins.refusal


def test_offers_have_twins_too():
    result = audit(BOTH_OR_EITHER, "pairs", "vcg", twins=True, clients=["either"], samples=1)
    (lie,) = result.twins.lies
    assert lie.gain == lie.honest[0].payment > 0


def list_price(reported):
    won = {
        client.id: [want for want, bid in client.bids.items() if bid >= Decimal("0.5")]
        for client in reported.clients
    }
    sent = [[want] for want in sorted({want for wants in won.values() for want in wants})]
    return sent, {id: Decimal("0.5") * len(wants) for id, wants in won.items()}


def surcharge(reported):
    """A second chunk costs one id more than the first."""
    sent, payments = list_price(reported)
    return sent, {id: paid + Decimal("0.1") * (paid > 0.5) for id, paid in payments.items()}


def test_a_function_of_the_users_own_is_searched():
    assert audit(LONE_PAIR, mechanism=list_price, twins=True, coalitions=True).ok
    bundle = Instance([Client("a", {"x": 1, "y": 1})])
    (lie,) = audit(bundle, mechanism=surcharge, twins=True).twins.lies
    assert lie.gain == Decimal("0.1")


def test_a_function_that_wavers_only_with_a_twin_is_not_accused():
    calls = count()

    def wavering(reported):
        sent, payments = list_price(reported)
        return sent, {} if len(reported) > 2 and next(calls) % 2 else payments

    with pytest.raises(InputError, match="does not repeat itself"):
        audit(LONE_PAIR, mechanism=wavering, twins=True)


def test_a_twin_takes_nobodys_id():
    instance = Instance([Client("a", {"x": 2}), Client("a twin", {"y": 3})])
    assert {lie.lying[1].id for lie in audit(instance, twins=True).twins.lies} == {
        "a twin 2",
        "a twin twin",
    }


def test_a_large_instance_gets_a_seeded_sample():
    instance = generate("dense", 12, seed=1)
    first, again = (audit(instance, "pairs", coalitions=True, samples=3) for _ in range(2))
    assert first == again
    assert first.coalitions.tried == 3
