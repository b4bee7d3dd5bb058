"""Rounds, prices and proofs, on a simulated network."""

import logging
from decimal import Decimal
from random import Random

import pytest
from msgspec.structs import replace

import bidcast
from bidcast.broadcast import Offer
from bidcast.broadcast.errors import ProtocolError
from bidcast.broadcast.market.xor import clearing as clearing
from bidcast.broadcast.wire import messages as m
from bidcast.broadcast.wire.bitsets import to_bitmap
from bidcast.mechanisms import MECHANISMS, find
from bidcast.payload.proofs import prove


def prices(statement):
    return {charge.client: charge.amount for charge in statement.charges}


def claim_everything_but(station, lacking, proof):
    """Make a client report every chunk but one, and answer challenges with ``proof(chunk)``."""

    def tamper(message):
        if isinstance(message, m.Hello):
            flags = bytes(chunk != lacking for chunk in range(len(station.world.data)))
            return replace(message, holds=to_bitmap(flags))
        if isinstance(message, m.Proofs):
            return m.Proofs(tuple(map(proof, station.got(m.Challenge)[-1].chunks)))
        return message

    station.tamper = tamper


def test_five_clients_that_each_lack_a_fifth_share_every_transmission(world):
    net = world(40)
    net.each_lacks_one_part(5)
    statement = net.finish()
    assert (statement.transmissions, len(statement.charges)) == (8, 40)
    assert net.sender.repairs == 0


def test_a_pair_pays_what_the_other_leaves_of_the_cost(world):
    net = world(2)
    net.client("a", [1], bid="0.7")
    net.client("b", [0], bid="0.6")
    assert prices(net.finish()) == {"a": 400_000, "b": 300_000}


def test_a_cycle_is_decoded_from_several_transmissions_of_unequal_chunks(world):
    net = world(4, [1, 5000, 1456 - 8, 2913])
    for n in range(4):
        net.client(f"c{n}", [(n + 1) % 4], [n], bid="0.8")
    statement = net.finish()
    assert statement.transmissions == 3
    assert set(prices(statement).values()) == {600_000}
    assert not any(station.got(m.Direct) for station in net.stations)


@pytest.mark.parametrize(
    "mechanism", [row for row in MECHANISMS if not row.coding.lot], ids=lambda row: row.name
)
def test_every_mechanism_delivers_and_bills_what_solve_says(world, mechanism):
    net, random = world(10, 500, mechanism=mechanism, cost=2_000_000), Random(5)
    bids = {"a": "2", "b": "2.5", "c": "2"}
    for id, bid in bids.items():
        net.client(id, random.sample(range(10), 6), bid=bid)
    statement = net.finish()
    expected, sent = [], 0
    for number, (entries, _) in enumerate(net.rounds, 1):
        reports = [
            bidcast.Client(e.client, {e.chunk: bids[e.client]}, [*e.proven, *e.proofs])
            for e in entries
        ]
        outcome = bidcast.solve(bidcast.Instance(reports, 2), mechanism.code, mechanism.rule)
        sent += len(outcome.transmissions)
        expected += [
            (number, c.id, f"f{c.received[0]}#0", c.payment * 10**6) for c in outcome.clients
        ]
    assert [charge[:4] for charge in statement.charges] == sorted(expected)
    assert (statement.transmissions, statement.cost) == (sent, sent * 2_000_000)


@pytest.mark.parametrize(("clients", "most"), [(5, 0.62), (12, 0.85)])
def test_advice_beats_uncoded_multicast_on_random_holdings(world, clients, most):
    net, random = world(120, 100), Random(1)
    for n in range(clients):
        net.client(f"c{n}", random.sample(range(120), 60))
    uncoded = len({c for s in net.stations for c in range(120) if c not in s.store})
    assert net.finish().transmissions <= most * uncoded


def test_low_bidders_find_the_one_exchange_that_they_can_afford(world):
    net = world(12, 100)
    a = net.client("a", [11], range(6), bid="0.6")
    b = net.client("b", [4], range(6, 12), bid="0.6")
    net.client("c", range(12), bid="0.1")
    net.run(3)
    assert (set(a.store), set(b.store)) == ({4, 11}, {4, 11})


def test_clients_that_lack_the_same_chunks_get_each_once_even_if_one_joins_late(world):
    net = world(60, 20_000)
    net.skip_slow_start()
    net.client("a")
    net.client("b")
    net.run(0.04)
    early = net.sender.serial
    net.client("late")
    assert 0 < early < 60
    assert net.finish().transmissions <= 60 + early + 2


def test_a_client_may_leave_at_any_moment(world):
    for step in range(14):
        net = world(9)
        leaver, *rest = net.each_lacks_one_part(3)
        net.run(step / 1000)
        leaver.disconnect()
        assert net.finish(rest).transmissions == 3


@pytest.mark.parametrize("kind", [m.Bid, m.Proofs])
def test_a_silent_client_costs_the_others_one_deadline(world, kind):
    net = world(90, deadline=1.0)
    silent, *rest = net.each_lacks_one_part(3)
    silent.tamper = lambda message: None if isinstance(message, kind) else message
    net.finish(rest)
    assert 1.0 < net.now < 1.6


def test_a_client_that_is_always_late_is_served_and_barely_slows_the_others(world):
    net = world(150, 20_000, deadline=0.2, rate=1e6)
    slow, *rest = net.each_lacks_one_part(3)
    slow.lag = 0.25
    net.finish(rest)
    assert net.now < 1.8  # the data alone takes 1.05 s
    net.finish()


def test_a_losing_client_says_why_and_the_server_does_not_spin(world, caplog):
    net = world(1)
    net.client("a", bid="0.4")
    net.run(5)
    assert caplog.messages == [
        "waiting: the bid of 0.4 is below the cost of 1, "
        "and too low to win together with other clients"
    ]
    assert len(net.rounds) < 80
    assert net.sender.datagrams == 0


def test_a_unicast_mechanism_says_when_it_cannot_apply(world, caplog):
    net = world(4, mechanism=find("cycles", "sqrt"))
    net.client("cheap", bid="0.1")
    net.client("dear")
    statement = net.finish()
    said = {
        record.name.rpartition(".")[2] for record in caplog.records if "cannot" in record.message
    }
    assert said == {"auctioneer", "agent"}
    assert [charge[1:4:2] for charge in statement.charges] == [("dear", 1_000_000)] * 4


def test_a_round_that_runs_out_of_time_is_void_and_says_so(world, caplog):
    net = world(1, time_limit=1e-9)
    station = net.client("a")
    net.run(0.05)
    assert "time limit" in station.agent.waiting
    assert "mixed/greedy gave no outcome" in caplog.text
    assert (net.sender.datagrams, net.ledger.owed()) == (0, [])


@pytest.mark.parametrize("forgery", ["digest", "other client's", "none"])
def test_a_false_claim_is_dropped_before_it_can_move_any_price(world, caplog, forgery):
    net = world(2)
    honest = net.client("honest", [1])
    liar = net.client("liar", [], [1])
    proofs = {
        "digest": lambda chunk: net.manifest.digest_of(chunk)[:16],
        "other client's": lambda chunk: prove(honest.nonce, "honest", chunk, net.data[chunk]),
        "none": lambda chunk: b"",
    }
    claim_everything_but(liar, 1, proofs[forgery])
    # Believed, the claim would have made a pair in which both pay 0.
    assert prices(net.finish()) == {"honest": 1_000_000, "liar": 1_000_000}
    assert "dropped the claim of 'liar' to hold 'f0#0'" in caplog.text


def test_a_claim_whose_proof_is_late_does_not_count_until_it_comes(world, caplog):
    caplog.set_level(logging.INFO)
    net = world(2, deadline=0.1)
    net.client("a", [1], bid="0.6")
    slow = net.client("slow", [0], bid="0.6")
    net.clock.after(0.0045, lambda: setattr(slow, "lag", 0.3))
    net.run(0.25)
    assert net.rounds
    assert not any(result.prices for _, result in net.rounds)
    assert "dropped 1 claims of 'slow'" in caplog.text
    slow.lag = 0
    assert prices(net.finish()) == {"a": 400_000, "slow": 400_000}


def test_only_claims_that_matter_are_checked_and_each_once(world, monkeypatch):
    checked, check = [], clearing.check
    monkeypatch.setattr(clearing, "check", lambda *a: checked.append(a[2:4]) or check(*a))
    net = world(30)
    net.client("a", range(1, 30), bid="0.3")
    net.client("b", [0, *range(2, 30)], bid="0.3")
    claim_everything_but(net.client("liar", [], [2], bid=0), 2, lambda chunk: bytes(16))
    net.run(1)
    assert len(net.rounds) > 10
    assert sorted(checked) == [("a", 1), ("a", 2), ("b", 0), ("b", 2), ("liar", 0), ("liar", 1)]


def test_claiming_to_hold_the_wanted_chunk_does_not_make_it_free(world):
    net = world(2)
    claim_everything_but(net.client("a", [], [0]), 1, lambda chunk: b"")
    assert prices(net.finish()) == {"a": 1_000_000}


def test_an_overheard_chunk_is_cached_and_then_used_for_coding(world):
    net = world(2)
    a = net.client("a", [], [0], bid=lambda now: Offer(now.earliest, 0.6))
    net.client("first", [], [1])
    net.run(0.2)
    net.client("b", [0], [1], bid="0.6")
    assert prices(net.finish()) == {"first": 1_000_000, "a": 400_000, "b": 400_000}
    assert set(a.store) == {0}


def test_the_cache_is_bounded_and_the_server_learns_what_it_drops(world):
    net = world(41, 1000)
    listener = net.client("listener", [], [40], bid=0, cache=6000)
    net.finish([net.client("a", [], range(40))])
    net.run(0.3)
    cached = [chunk for chunk in range(41) if chunk in listener.inventory]
    assert 1 <= len(cached) <= 6
    assert min(cached) > 20
    assert listener.bidder.claims == sum(1 << chunk for chunk in cached)


def test_no_message_carries_another_clients_id_or_bid(world):
    net = world(2)
    net.client("rival", [1], bid="1.234567")
    station = net.client("b", [0])
    net.finish()
    wire = m.pack(station.received)
    assert b"rival" not in wire
    assert m.pack(1_234_567) not in wire


def test_a_policy_chooses_the_chunk_and_the_amount(world):
    seen = []

    def backwards(now):
        seen.append((now.cost, now.losses))
        return Offer(max(now.missing()), Decimal("0.5") * (1 + now.losses))

    net = world(3)
    net.client("a", bid=backwards)
    assert [charge.chunk for charge in net.finish().charges] == ["f2#0", "f1#0", "f0#0"]
    assert seen == [(1, 0), (1, 1)] * 3


@pytest.mark.parametrize(
    ("policy", "complaint"),
    [
        (lambda now: 0.5, "must return an Offer or None"),
        (lambda now: Offer(now.earliest, -1), "the policy's bid is negative"),
        (lambda now: Offer(now.earliest._replace(number=0), 1), "which is not missing"),
    ],
)
def test_a_faulty_policy_is_named(world, policy, complaint):
    net = world(2)
    net.client("a", [0], bid=policy)
    with pytest.raises(bidcast.InputError, match=complaint):
        net.run(1)


@pytest.mark.parametrize(
    "message",
    [m.Bid(0), m.Bid(99), m.Proofs((b"",)), m.Proofs(()), m.Fetch(0), m.Hello("a", b"", b"")],
    ids=repr,
)
def test_a_message_out_of_turn_is_refused(world, message):
    net = world(2)
    peer = net.admit("a")
    net.server.dispatch(peer, m.Hello("a", b"", b"\3"), 0.0)
    with pytest.raises(ProtocolError):
        net.server.dispatch(peer, message, 0.0)


def test_a_mechanism_that_cannot_cope_says_so_at_once_and_takes_turns(world, caplog):
    net = world(2, 100, mechanism=find("linear"))
    for n in range(20):
        net.client(f"c{n}", [n % 2])
    net.finish()
    assert "linear/vcg cannot cope with more than 18 clients" in caplog.messages[0]
    assert len(net.rounds[0][0]) == 18


def test_after_a_void_round_fewer_clients_take_part(world, monkeypatch):
    def choosy(instance, *args, **options):
        if len(instance.clients) > 3:
            raise bidcast.LimitError("too hard")
        return bidcast.solve(instance, *args, **options)

    monkeypatch.setattr(clearing, "solve", choosy)
    net = world(12, 100)
    net.each_lacks_one_part(12)
    net.finish()
    assert [len(entries) for entries, _ in net.rounds[:3]] == [12, 6, 3]


@pytest.mark.parametrize(("job", "hints"), [("fleet", 1), ("text", 1), ("showcase", 0)])
def test_the_server_says_once_when_the_erasure_code_would_send_far_less(world, caplog, job, hints):
    random = Random(0)
    data = [random.randbytes(100) * 200 for _ in range(40)] if job == "text" else None
    net = world(40 if job == "fleet" else 80, 20_000, data=data)
    if job == "showcase":
        net.each_lacks_one_part(4)
    for n in range({"fleet": 24, "text": 1}.get(job, 0)):
        net.client(f"c{n}", random.sample(range(40), 20))
    net.finish()
    assert caplog.text.count("--code erasure would") == hints


def test_owed_chunks_share_the_rate_with_the_broadcast_and_nobody_seems_deaf(world):
    rate, size = 2e5, 100_000
    net = world(16, size, rate=rate)
    stations = [net.client("a"), net.client("b")]
    net.run(0.2)
    net.restart_server()
    begun, deaf = net.now, []
    assert net.server.seller.sale.auctioneer.owed * size > 2 * rate  # seconds of direct fetches
    while net.now < begun + 6:
        net.run(0.05)
        deaf += [station.id for station in stations if station.protocol.receiver.deaf]
    assert not deaf
    assert 0.85 < (net.sender.bytes + net.server.counts["direct_bytes"]) / (6 * rate) < 1.03
    net.finish()
