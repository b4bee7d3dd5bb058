"""Lots for many clients, and for slow ones: stripes, notices, calls ahead, and patience."""

from itertools import accumulate
from random import Random
from unittest.mock import patch

import pytest
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes
from hypothesis import given, settings
from hypothesis import strategies as st
from msgspec.structs import replace
from simulator.scripted import ScriptedWorld

from bidcast.broadcast import Offer
from bidcast.broadcast.errors import ProtocolError
from bidcast.broadcast.market.lots import auctioneer, layout
from bidcast.broadcast.market.lots.layout import Parcel, Stripes
from bidcast.broadcast.transport.fec import FecEncoder
from bidcast.broadcast.wire import messages as m
from bidcast.broadcast.wire.adapter import Adapter
from bidcast.broadcast.wire.datagrams import FULL_SYMBOL
from bidcast.broadcast.wire.protocol2 import Protocol2
from bidcast.mechanisms import find
from bidcast.payload.proofs import prove

RULES = [find("erasure", rule, sealing=True) for rule in ("vcg", "cost-share")]
LOT = 1 << 16


@pytest.fixture
def model(world, monkeypatch):
    """Makes scale models, whose lots and stripes are a hundredth of the real ones."""
    monkeypatch.setattr(auctioneer, "LOT_SIZE", LOT)
    monkeypatch.setattr(auctioneer, "_NOTICE_BYTES", 200)
    monkeypatch.setattr(layout, "STRIPE_SIZE", LOT * 4 // 3)
    return lambda *args, mechanism=RULES[0], **options: world(*args, mechanism=mechanism, **options)


def fleet(net, clients):
    """Each lacks its own random half."""
    random, pieces = Random(0), range(len(net.data))
    return [net.client(f"c{n}", random.sample(pieces, len(pieces) // 2)) for n in range(clients)]


def first_sent(net):
    return net.sender.datagrams - net.sender.repairs


@given(st.lists(st.integers(1, 50), min_size=1, max_size=6), st.integers(1, 5), st.booleans())
def test_stripes_take_a_lots_symbols_in_turn(sizes, number, sealed):
    symbol, key, random = 8, bytes(range(16)) if sealed else None, Random(0)
    blobs, counts = [random.randbytes(size) for size in sizes], [-(-size // 8) for size in sizes]
    parcels = [
        Parcel([], size, size, b"", range(end - count, end), 3)
        for size, count, end in zip(sizes, counts, accumulate(counts), strict=True)
    ]
    whole = b""
    for blob, count in zip(blobs, counts, strict=True):
        padded = blob.ljust(count * symbol, b"\0")
        if key:  # block by block, as the protocol's page has it
            cipher = Cipher(algorithms.AES(key), modes.ECB()).encryptor()
            first = (len(whole) // symbol).to_bytes(8)
            stream = b"".join(cipher.update(first + n.to_bytes(8)) for n in range(count))
            padded = bytes(a ^ b for a, b in zip(padded, stream, strict=False))
        whole += padded
    symbols = [whole[at : at + symbol] for at in range(0, len(whole), symbol)]
    expected = [b"".join(symbols[stripe::number]) for stripe in range(number)]
    stripes = Stripes(symbol, len(symbols), number, key)
    assert [stripes.size(stripe) for stripe in range(number)] == list(map(len, expected))
    for parcel, blob in zip(parcels, blobs, strict=True):
        assert stripes.gather(parcel, expected) == blob
        for stripe, part in enumerate(stripes.scatter(parcel, blob)):
            places = stripes.places(parcel, stripe)
            assert part == expected[stripe][places.start * symbol : places.stop * symbol]


@pytest.mark.parametrize("mechanism", RULES, ids=lambda row: row.rule)
def test_a_fleet_gets_large_lots_in_stripes_announced_by_one_broadcast(model, mechanism):
    net = model(40, 4 * FULL_SYMBOL, mechanism=mechanism)
    stations = fleet(net, 48)
    statement = net.finish()
    assert statement.rounds == 1
    assert net.sender.serial == 1 + 3
    assert not any(station.got(m.Lot | m.Direct) for station in stations)
    # Each pays for, and is sent, what it lacks; but that is not quite even over the stripes.
    assert statement.cost == 20 * 10**6
    assert 20 * 4 <= first_sent(net) - 3 <= 20 * 4 + 15


def test_a_stripe_of_which_a_client_lacks_nothing_is_not_awaited(model):
    net = model(60, [FULL_SYMBOL] + [2 * FULL_SYMBOL] * 59)
    for number in range(26):
        net.client(f"c{number}")
    picky = net.client("picky", range(1, 60))
    net.finish()
    assert picky.protocol.receiver.bytes < net.stations[0].protocol.receiver.bytes * 0.6
    assert not picky.got(m.Direct)


def test_a_stripe_that_is_lost_for_good_makes_one_direct_fetch(model):
    net = model(40, 4 * FULL_SYMBOL)
    unlucky, *_ = fleet(net, 48)
    unlucky.hear = lambda datagram: None if datagram[8:12] == b"\0\0\0\2" else datagram
    net.finish()
    assert len(unlucky.got(m.Direct)) == 1


@pytest.mark.parametrize(
    "trouble",
    [lambda datagram: None, lambda datagram: datagram[:20] + b"?" + datagram[21:]],
    ids=["lost", "forged"],
)
def test_a_client_asks_for_an_announcement_that_did_not_reach_it(model, trouble):
    net = model(20, FULL_SYMBOL)
    unlucky, *others = fleet(net, 12)
    unlucky.hear = lambda datagram: trouble(datagram) if datagram[8:12] == bytes(4) else datagram
    assert net.finish().rounds == 1
    assert [len(station.got(m.Lot)) for station in net.stations] == [1] + [0] * len(others)
    with pytest.raises(ProtocolError, match="AskLot is out of place"):
        net.server.dispatch(unlucky.peer, m.AskLot(1), net.now)


def test_nobody_asks_for_an_announcement_that_is_only_slow_to_leave(model):
    net = model(20, FULL_SYMBOL, rate=1000)
    stations = fleet(net, 12)
    net.sender.add(FecEncoder(bytes(FULL_SYMBOL), FULL_SYMBOL), 1)  # which takes 1.5 s
    assert net.finish().rounds == 1
    assert not any(station.got(m.Lot) for station in stations)


def test_a_released_client_among_new_ones_gets_one_small_lot_at_a_time(model):
    net = model(40, 4 * FULL_SYMBOL)
    old = net.client("old", range(20), protocol=Protocol2)
    for station in fleet(net, 47):
        station.lag = 0.3
    net.finish()
    kinds = [
        type(each) for each in old.received if isinstance(each, m.Lot | m.LotWon | m.LotNotice)
    ]
    assert len(kinds) > 2
    assert kinds == [m.Lot, m.LotWon] * (len(kinds) // 2)
    assert all(sum(sum(runs[1::2]) for runs in lot.parcels) <= 11 for lot in old.got(m.Lot))
    assert not net.server.counts["dropped_claims"]


@pytest.mark.parametrize("forgery", ["another's proof", "last lot's tokens", "digests"])
def test_a_salted_proof_cannot_be_made_without_the_bytes(model, forgery):
    net = model(2, FULL_SYMBOL)
    honest, liar = net.client("honest", [0]), net.client("liar", [0])

    def forge(message):
        if not isinstance(message, m.LotBid):
            return message
        lot, held = liar.got(m.Lot)[-1], net.data[0]
        proofs = {
            "another's proof": (honest.nonce, "honest", layout.token(lot, 0, held)),
            "last lot's tokens": (liar.nonce, "liar", prove(bytes(32), "", 0, held)),
            "digests": (liar.nonce, "liar", net.manifest.digest_of(0)),
        }
        nonce, id, data = proofs[forgery]
        assert message.proof == prove(liar.nonce, "liar", lot.number, layout.token(lot, 0, held))
        return replace(message, proof=prove(nonce, id, lot.number, data))

    liar.tamper = forge
    net.client("empty")
    net.finish()
    assert [list(sale.refuted) for _, sale in net.rounds] == [["liar"]]


def test_clients_that_answer_in_seconds_get_each_lot_once_and_several_at_a_time(model):
    net, random = model(128, 4 * FULL_SYMBOL, wait_for=10), Random(0)
    for number in range(10):
        net.client(f"c{number}").lag = random.uniform(1, 7)
    net.finish()
    assert first_sent(net) < 128 * 4 + 12 * 3  # and the announcements
    assert not net.server.counts["late"]
    assert net.now < 7 * (2 + len(net.rounds) / m.MAX_OPEN_LOTS) + 1


@pytest.mark.parametrize("moment", [0.2, 0.25, 0.3, 0.35])
def test_a_client_that_is_paused_for_seven_seconds_misses_at_most_two_lots(model, moment):
    net = model(220, 2 * FULL_SYMBOL, rate=4e5)
    paused, *_ = (net.client(id) for id in "abc")
    net.run(moment)
    paused.freeze(7)
    assert net.finish().rounds == 10
    assert net.sender.datagrams < 440 + 2 * 44 * 1.13
    assert not paused.got(m.Direct)


def test_a_client_that_stays_frozen_holds_the_others_up_once(model):
    net = model(220, 2 * FULL_SYMBOL, rate=4e5)
    frozen, *others = (net.client(id) for id in "abc")
    net.run(0.3)
    frozen.freeze(1000)
    net.finish(others)
    assert 10 < net.now < 10 + 2.2


def test_a_client_that_is_always_too_late_is_soon_waited_for_only_briefly(model):
    net = model(880, 2 * FULL_SYMBOL, rate=1e5, deadline=0.05)
    late, prompt = net.client("late"), net.client("prompt")
    net.run(0.01)
    late.lag = 3
    net.finish([prompt], seconds=100)
    assert net.now < 880 * 2 * 1514 / 1e5 + 2 * 1 + 1


@pytest.mark.parametrize(("clients", "late"), [(7, 0), (11, 3)])
def test_a_lot_stays_open_while_bids_keep_coming_but_not_for_ever(model, clients, late):
    net = model(2, deadline=0.05, wait_for=clients)
    stations = [net.client(f"c{number}") for number in range(clients)]
    net.run(0.001)
    for number, station in enumerate(stations):
        station.lag = 0.8 * number
    net.finish()
    assert len(net.rounds[0][1].prices) == clients - late


@settings(max_examples=settings().max_examples // 3)
@given(st.integers(0, 2**32))
def test_any_mix_of_troubles_with_open_lots_bills_each_piece_once(tmp_path_factory, seed):
    random = Random(seed)
    data = [
        random.randbytes(random.choice((40, 700, 3000))) * random.choice((1, 2)) for _ in "x" * 30
    ]
    options = {"rate": random.choice((1e5, 1e8)), "deadline": random.choice((0.002, 0.5))}
    options["mechanism"] = mechanism = random.choice(RULES)
    with (
        patch.multiple(auctioneer, LOT_SIZE=6000, _SMALLEST_LOT=3000, _NOTICE_BYTES=0),
        patch.object(layout, "STRIPE_SIZE", 5000),
        ScriptedWorld(tmp_path_factory.mktemp("state"), 30, seed=seed, data=data, **options) as net,
    ):
        for n in range(random.randint(1, 6)):
            has, wants = (random.sample(range(30), random.randint(0, 30)) for _ in range(2))
            bid = random.choice((None, None, lambda now: Offer(now.suggested, now.losses / 4)))
            old = not mechanism.sealed and random.random() < 0.1
            station = net.client(f"c{n}", has, wants, bid=bid, protocol=(Adapter, Protocol2)[old])
            station.loss, station.lag = random.choice((0, 0, 0.3, 1)), random.choice((0, 0.05, 0.2))
        statement = net.finish_through_crashes(random, longest_calm=0.4)
    assert statement.revenue >= statement.cost or not mechanism.sealed
