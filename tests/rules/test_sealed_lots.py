"""``erasure``/``cost-share``, and the catalogue under both rules of ``erasure``."""

import io
import random
from decimal import Decimal
from itertools import combinations, product

import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import slow_erasure
from support.checking import fleet

import bidcast
from bidcast import Client, InputError, Instance, Outcome, solve
from bidcast.rules.lot_auction import share_lot

pytestmark = [pytest.mark.quick, pytest.mark.filterwarnings("ignore:client .* already holds")]


def test_one_lot_goes_as_under_a_clock_that_ticks():
    for seed in range(3000):
        rng = random.Random(seed)
        cost, most = rng.choice([1, 2, 6, 12]), rng.choice([2, 4, 9])
        lacking = [rng.randint(seed % 7 > 0, most) for _ in range(rng.randint(0, 8))]
        values = [rng.randint(0, rng.choice([cost, cost * most])) for _ in lacking]
        sent, paid = slow_erasure.ticking_clock(lacking, values, cost)
        clients = range(len(lacking))
        expected = sent, [paid.get(c, 0) for c in clients], [c in paid for c in clients]
        assert share_lot(lacking, values, cost) == expected


@given(
    st.lists(st.tuples(st.integers(1, 256), st.integers(0, 10**24)), max_size=30),
    st.integers(1, 10**21),
)
def test_revenue_covers_the_cost_by_less_than_a_unit_for_each_winner(clients, cost):
    parities, prices, winners = share_lot([m for m, _ in clients], [v for _, v in clients], cost)
    assert 0 <= sum(prices) - parities * cost < max(sum(winners), 1)
    for (lacking, value), price, won in zip(clients, prices, winners, strict=True):
        assert price <= min(value, lacking * cost)
        assert won or value < lacking * cost
        assert not won or lacking <= parities


@pytest.mark.parametrize("liars", [1, 2, 3])
def test_no_lie_makes_every_liar_better_off(liars):
    def utilities(lacking, values):
        _, prices, winners = share_lot(lacking, values, cost)
        return [true * won - price for true, won, price in zip(truth, winners, prices, strict=True)]

    cost, tried = 4, 0
    for seed in range(150 // liars**2):
        rng = random.Random(seed)
        lacks = [rng.randint(1, 4) for _ in range(4)]
        truth = [rng.randint(0, 9) for _ in lacks]
        honest = utilities(lacks, truth)
        for coalition in combinations(range(4), liars):
            reports = [list(product(range(lacks[c], 6), [*range(11), 20])) for c in coalition]
            every = (
                product(*reports)
                if liars == 1
                else zip(*(rng.choices(r, k=150) for r in reports), strict=True)
            )
            for lie in every:
                lacking, values = list(lacks), list(truth)
                for client, report in zip(coalition, lie, strict=True):
                    lacking[client], values[client] = report
                lying = utilities(lacking, values)
                assert any(lying[client] <= honest[client] for client in coalition), (seed, lie)
                tried += 1
    assert tried > 9000


def test_two_clients_can_still_trade_favours_between_two_lots():
    """The limit of that guarantee, which docs/truthfulness.md states."""

    def utilities(little):
        spare = range(1, 256)
        bids = {"a": {0: 2, 256: little}, "b": {0: little, 256: 2}}
        clients = (Client(id, own, spare) for id, own in bids.items())
        outcome = solve(Instance(clients, chunks=range(257)), "erasure", "cost-share")
        return [2 + Decimal("0.4") * (len(c.received) - 1) - c.payment for c in outcome.clients]

    assert (utilities("0.4"), utilities("0.5")) == ([1, 1], [Decimal("1.4")] * 2)


def in_millionths(instance, chunks=None):
    """The same with a cost of four millionths, for the clock."""
    tiny = Decimal("0.000004")
    clients = (c._replace(bids={w: b * tiny for w, b in c.bids.items()}) for c in instance.clients)
    return Instance(clients, tiny, chunks)


@pytest.mark.parametrize("catalogue", [False, True])
@pytest.mark.parametrize(
    ("rule", "slow"), [("cost-share", slow_erasure.share), ("vcg", slow_erasure.solve)]
)
def test_bundles_over_several_lots_agree_with_the_slow_rule(rule, slow, catalogue):
    for seed in range(12 if rule == "cost-share" else 1):
        instance, chunks = fleet(seed, clients=6 if rule == "cost-share" else 3), None
        if catalogue:  # in no order, and with chunks that nobody wants
            chunks = random.Random(seed).sample(sorted(instance.clients[0].bids), 530)
            instance = Instance(instance.clients[1:])
        instance = in_millionths(instance, chunks)
        outcome, (parities, results) = solve(instance, "erasure", rule), slow(instance)
        assert {c.id: (c.received, c.payment) for c in outcome.clients} == results
        lots = slow_erasure.lots_of(instance)
        assert [
            sum(sent.keys() <= lot for sent in outcome.transmissions) for lot in lots
        ] == parities
        assert outcome.sealed == (rule == "cost-share")


def test_five_like_machines_each_pay_a_fifth():
    machines = Instance(Client(n, dict.fromkeys(range(300), 1)) for n in range(5))
    assert solve(machines, "erasure").revenue == 0
    outcome = solve(machines, "erasure", "cost-share")
    assert {client.payment for client in outcome.clients} == {60}
    assert outcome.to_dict()["sealed"] is True
    assert Outcome.from_dict(outcome.to_dict()) == outcome


def test_a_loser_is_not_served_though_enough_parities_are_sent():
    instance = Instance([Client("a", {"x": 2}), Client("listener", {"x": 0})])
    assert solve(instance, "erasure", "cost-share").client("listener") == ("listener", False, (), 0)


def test_every_chunk_of_a_catalogue_is_coded_and_counts_as_lacking():
    instance = Instance([Client("a", {"x": 3}, ["spare", "stray"])], chunks=["z", "spare", "x"])
    assert bidcast.load(io.StringIO(instance.to_json())) == instance != Instance(instance.clients)
    assert instance.with_client(Client("a", {"z": 1})).chunks == ("z", "spare", "x")
    outcome = solve(instance, "erasure")
    assert outcome.transmissions == ({"z": 1, "spare": 1, "x": 1}, {"spare": 1, "x": 2})
    chunks = {name: name.encode() * 3 for name in instance.chunks}
    payloads = bidcast.encode(outcome, chunks)
    assert bidcast.decode(outcome, payloads, "x", {"spare": chunks["spare"]}) == b"xxx"
    assert solve(instance) == solve(Instance(instance.clients))


@pytest.mark.parametrize(
    ("chunks", "cause"),
    [
        (["x"], "client 'b' wants 'z', which is not in the catalogue"),
        ([], "client 'a' wants 'x'"),
        (["x", "z", 7, "7"], "lists '7' twice"),
        ({"x", "z"}, "must be a list of chunks, in order"),
        ("x z", "must be a list"),
        (["x", "z", None], "a chunk in 'chunks' must be a string"),
    ],
)
def test_a_bad_catalogue_is_refused(chunks, cause):
    clients = [{"id": "a", "wants": "x", "bid": 1}, {"id": "b", "bids": {"x": 1, "z": 1}}]
    with pytest.raises(InputError, match=cause):
        Instance.from_dict({"chunks": chunks, "clients": clients})
