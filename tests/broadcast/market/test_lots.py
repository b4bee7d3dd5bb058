"""Lots of the erasure code, on a simulated network."""

from decimal import Decimal
from fractions import Fraction
from math import ceil
from random import Random

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from msgspec.structs import replace
from simulator.memory import MemoryStore
from simulator.network import place_of
from simulator.scripted import Newcomer, ScriptedWorld

from bidcast.broadcast import Offer, Video
from bidcast.broadcast.errors import ProtocolError, TransferError
from bidcast.broadcast.market.lots import auctioneer, layout
from bidcast.broadcast.market.lots.composer import HELD, LOT_SIZE, NEEDED, ClientDemand, compose
from bidcast.broadcast.wire import messages as m
from bidcast.broadcast.wire.bitsets import to_bitmap
from bidcast.broadcast.wire.compression import compress
from bidcast.broadcast.wire.datagrams import FULL_SYMBOL
from bidcast.mechanisms import find

ERASURE = find("erasure")
SHARED = find("erasure", "cost-share", sealing=True)
UNIT = 10**6


@pytest.fixture
def lots(world):
    return lambda *args, **options: world(*args, mechanism=ERASURE, **options)


@pytest.fixture
def small_lots(monkeypatch):
    monkeypatch.setattr(auctioneer, "LOT_SIZE", 1 << 16)


def paid(statement):
    return {charge.client: charge.amount for charge in statement.charges}


def slow_prices(lacking, needed, bids, cost, chunk):
    """VCG by its definition, in fractions. Values and prices are rounded up to a millionth."""
    share = Fraction(FULL_SYMBOL, chunk)
    values = [ceil(bid * n * share) for bid, n in zip(bids, needed, strict=True)]

    def welfare(t, without=None):
        served = (v for i, v in enumerate(values) if lacking[i] <= t and i != without)
        return sum(served) - t * cost * share

    lengths = range(max(lacking) + 1)
    t = max(lengths, key=lambda t: (welfare(t), t))
    return t, {
        i: ceil(max(welfare(other, i) for other in lengths) - welfare(t, i))
        for i, count in enumerate(lacking)
        if count <= t
    }


@settings(max_examples=settings().max_examples // 2)
@given(st.integers(0, 2**32))
def test_a_lot_is_billed_at_vcg_prices_in_symbols(tmp_path_factory, seed):
    random = Random(seed)
    lengths = [random.randint(1, 3) for _ in range(6)]
    cost, chunk = random.choice((1, 7, UNIT)), random.choice((FULL_SYMBOL, 5000))
    sizes, state = [n * FULL_SYMBOL for n in lengths], tmp_path_factory.mktemp("state")
    terms = {"mechanism": ERASURE, "cost": cost, "chunk_size": chunk}
    with ScriptedWorld(state, 6, sizes, seed=seed, **terms) as net:
        holds, wants, bids = [], [], []
        for number in range(4):
            holds.append(set(random.sample(range(6), random.randint(0, 5))))
            wants.append(set(range(6)) - holds[-1])
            wants[-1] -= {min(wants[-1])} if number and len(wants[-1]) > 1 else set()
            bids.append(cost * random.choice((0, 1, 1, 2, 3, 4, 5)) // 4)
            net.client(str(number), holds[-1], wants[-1], bid=Decimal(bids[-1]) / UNIT)
        while not net.rounds:
            net.run(0.001)
        statement = net.statement()
    lot = set().union(*wants)
    lacking = [sum(lengths[p] for p in lot - held) for held in holds]
    needed = [sum(lengths[p] for p in wanted) for wanted in wants]
    t, prices = slow_prices(lacking, needed, bids, cost, chunk)
    assert paid(statement) == {str(number): price for number, price in prices.items()}
    assert statement.cost == ceil(Fraction(t * FULL_SYMBOL * cost, chunk))
    assert statement.transmissions == ceil(Fraction(t * FULL_SYMBOL, chunk))


def test_one_stream_serves_every_client_in_what_the_neediest_lacks(lots):
    net, random = lots(60, 5 * FULL_SYMBOL), Random(0)
    for n in range(12):
        net.client(f"c{n}", random.sample(range(60), 30))
    assert len(net.finish().charges) == 12
    assert net.sender.datagrams - net.sender.repairs == 30 * 5
    assert net.sender.repairs <= 2  # RaptorQ now and then needs one more


def test_what_nobody_holds_goes_plain_and_compressed(lots):
    net, places = lots(40, data=[b"%d bottles of beer " % n * 300 for n in range(40)]), []
    net.client("a").hear = lambda datagram: places.append(place_of(datagram)) or datagram
    net.client("b")
    net.finish()
    assert [place for place in places if place is not None] == [0]


@pytest.mark.parametrize(("lacking", "most"), [(2, 1.03), (5, 1.05)])
def test_lots_are_balanced_for_fifty_clients(lacking, most):
    random = np.random.default_rng(lacking)
    sizes = random.integers(10_000, 110_000, 400)
    marks = [bytearray([HELD]) * 400 for _ in range(50)]
    states = [np.frombuffer(each, np.uint8) for each in marks]
    for state in states:
        state[random.choice(400, 400 // lacking, replace=False)] = NEEDED
    floor, sent = max(sizes[state == NEEDED].sum() for state in states), 0
    while needy := [n for n, state in enumerate(states) if NEEDED in state]:
        demands = [ClientDemand(marks[n], sizes[states[n] == NEEDED].sum()) for n in needy]
        lot = np.concatenate(compose(demands, sizes, LOT_SIZE, 1440))
        assert sizes[lot].sum() <= LOT_SIZE
        sent += max(sizes[lot][state[lot] == NEEDED].sum() for state in states)
        for state in states:
            state[lot] = HELD
    assert floor <= sent <= most * floor


def test_tiny_files_are_not_padded_to_more_than_all_of_them(lots):
    net, random = lots(300, 50), Random(0)
    for n in range(10):
        net.client(f"c{n}", random.sample(range(300), 150))
    net.finish()
    assert net.sender.datagrams == ceil(300 * 50 / FULL_SYMBOL)


def test_a_bid_of_the_cost_finishes_among_clients_that_want_other_things(lots, small_lots):
    net = lots(90, 5000)
    for n in range(2):
        net.client(f"idle{n}", range(60, 70), range(30 * n, 30 * n + 30), bid=0)
    statement = net.finish([net.client("z", [3, 40], range(60, 90))])
    assert {charge.client for charge in statement.charges if charge.amount} == {"z"}


def test_a_false_claim_never_lowers_a_price(lots, caplog):
    def lie(message):
        if isinstance(message, m.Hello):
            return replace(message, holds=to_bitmap(b"\1\1\1\0"))
        return replace(message, held=b"\1") if isinstance(message, m.LotBid) else message

    bills = []
    for tamper in (lambda message: message, lie):
        net = lots(4, FULL_SYMBOL)
        net.client("a", [3], bid="0.1")
        net.client("liar", [], [3], bid=9).tamper = tamper
        net.run(0.012)
        bills.append(paid(net.statement()).get("liar", 0))
    # Believed, it would lack one symbol of four, and pay for one.
    assert bills[1] == 3_700_000
    assert bills[0] <= bills[1]
    assert "dropped the claims of 'liar'" in caplog.text


def test_only_winners_get_repair_or_direct_data(lots):
    net = lots(4)
    net.client("a").loss = 1
    loser = net.admit("loser")
    net.server.dispatch(loser, m.Hello("loser", b"", b""), 0.0)
    net.run(0.03)
    assert net.sender.repair("loser", m.Need(0, 0, 5)) == m.Gone(0)
    assert net.sender.repair("a", m.Need(0, 0, 5)) != m.Gone(0)
    with pytest.raises(ProtocolError, match="not owed"):
        net.server.dispatch(loser, m.Fetch(1), net.now)


def test_a_client_whose_compressor_differs_counts_its_parcels_as_lacking(lots, monkeypatch):
    monkeypatch.setattr(layout, "compress", lambda data, level: compress(data + b"?"))
    net = lots(6, data=[Random(n).randbytes(2000) * 4 for n in range(6)])
    stations = net.each_lacks_one_part(2)
    net.finish()
    assert not any(entry.held for entries, _ in net.rounds for entry in entries)
    assert not any(station.got(m.Direct) for station in stations)


def test_loss_duplicates_and_reordering_are_mended_by_the_same_stream(lots):
    net, random = lots(100, 15_000, sealed=True), Random(0)
    for n in range(16):
        station = net.client(f"c{n}", random.sample(range(100), 50))
        station.loss, station.duplicates, station.jitter = 0.05, 0.1, 0.002
    net.finish()
    assert not any(station.got(m.Direct) for station in net.stations)
    assert net.sender.repairs < 0.11 * (net.sender.datagrams - net.sender.repairs)


@pytest.mark.parametrize(("sealed", "direct"), [(False, 1), (True, 0)])
def test_a_forged_datagram_is_dropped_or_found_out(lots, sealed, direct):
    net, seen = lots(8, sealed=sealed), []

    def forge(data):
        seen.append(data)
        return data[:-1] + bytes([data[-1] ^ 1]) if len(seen) == 3 else data

    net.client("a").hear = forge
    net.finish()
    assert len(net.stations[0].got(m.Direct)) == direct
    assert bool(net.sender.repairs) == sealed  # a dropped one is mended like any loss


def test_sealed_datagrams_show_nothing_and_repeat_no_nonce(lots, small_lots):
    net, wire = lots(40, 10_000, sealed=True), []
    net.client("a").loss = 0.2
    net.client("spy", bid=lambda now: None).hear = wire.append
    net.finish(net.stations[:1])
    net.restart_server()
    net.finish([net.client("b")])
    assert len({datagram[:12] for datagram in wire}) == len(wire) > 2 * 280
    assert not any(chunk[:16] in b"".join(wire) for chunk in net.data)


def test_deaf_clients_are_served_directly_and_little_is_broadcast_for_them(lots, small_lots):
    net = lots(300, 10_000)
    net.client("deaf", range(50)).loss = 1
    net.finish()
    assert net.sender.bytes < 0.25 * 250 * 10_000


def test_those_that_are_here_when_the_wait_ends_share_the_first_lot(lots, caplog):
    net = lots(100, 1000, wait_for=9, wait_timeout=5)  # a list long enough to be held back
    for id, lag in ("a", 0), ("b", 0.3):
        net.add(Newcomer(net, id, MemoryStore(net.manifest.sizes, {}), range(100))).lag = lag
    net.run(4.9)
    assert not any(station.protocol.bidder for station in net.stations)
    assert caplog.text.count("the server starts once 9 clients have joined") == 2
    assert [(charge.round, charge.amount) for charge in net.finish().charges] == [(1, 0)] * 2
    assert "starting with 2 of the 9 awaited" in caplog.text


def test_a_fleet_that_trickles_in_while_it_is_awaited_shares_the_manifest(lots):
    net = lots(100, 1000, wait_for=40)
    for number in range(40):
        newcomer = Newcomer(net, f"c{number}", MemoryStore(net.manifest.sizes, {}), range(100))
        net.add(newcomer).lag = 0.15 * number
    net.finish()
    answers = [each for s in net.stations for each in s.received if type(each) is m.Listing]
    assert len(answers) == 40
    assert len({answer.serial for answer in answers}) <= 4


def test_a_late_joiner_shares_what_is_still_to_come(lots, small_lots):
    net = lots(100, 10_000, rate=1e6)
    net.client("early")
    net.run(0.5)
    sent = net.sender.datagrams
    net.client("late")
    net.finish()
    assert 200 < sent < 500
    assert net.sender.datagrams < 700 + sent + 120


def test_a_silent_client_costs_the_others_one_deadline(lots, small_lots):
    net = lots(90, deadline=0.1)
    silent, *rest = net.each_lacks_one_part(3)
    silent.tamper = lambda message: None if isinstance(message, m.LotBid) else message
    net.finish(rest)
    assert 2.0 < net.now < 2.4


def test_a_client_that_is_always_late_finishes_beside_one_that_never_wins(lots):
    net = lots(4, deadline=0.001)
    net.client("prompt", [], [0], bid=0)
    slow = net.client("slow", [], [1, 2])
    slow.lag = 0.1
    assert set(paid(net.finish([slow], seconds=5))) == {"slow"}


def test_a_viewer_gets_its_files_in_order(lots):
    net, random = lots(120, 30_000, chunk_size=30_000, rate=2e6), Random(0)
    net.client("other", random.sample(range(120), 60))
    viewer = net.client("viewer", random.sample(range(120), 60), bid=Video(1, 1000))
    write, arrived = viewer.store.write, []
    viewer.store.write = lambda chunks, data: arrived.extend(chunks) or write(chunks, data)
    net.finish()
    wanted = sorted(arrived)
    assert len(wanted) == 60
    assert all(arrived.index(chunk) <= 2 * place + 2 for place, chunk in enumerate(wanted))


def test_a_policy_sets_the_amount_and_steers_the_next_lot(lots, small_lots):
    net = lots(40, 30_000)
    net.client("a", bid=lambda now: Offer(max(now.missing()), now.cost * now.losses / 2))
    net.finish()
    won = [entries[0].pieces for entries, sale in net.rounds if sale.prices]
    assert won[:2] == [[39], [38]]
    assert len(net.rounds) == 3 * len(won)


def test_what_was_paid_for_comes_piece_by_piece_whatever_is_then_bid(lots):
    net = lots(6)
    station = net.client("a")
    station.loss = 1
    net.run(0.02)
    station.disconnect()
    assert len(net.ledger.owed_pieces()) == 6
    station.store.update({0: net.data[0], 4: net.data[4]})
    station.policy, station.loss, station.wants = (lambda now: None), 0, [0, 1, 2]
    net.restart_server()
    station.restart()
    net.run(0.2)
    assert sorted(net.ledger.owed_pieces()) == sorted(
        ("a", net.manifest.digest_of(piece)) for piece in (3, 5)
    )
    station.wants = range(6)
    station.restart()
    assert len(net.finish().charges) == 1


def test_a_held_piece_that_vanishes_is_withdrawn_or_reported(lots):
    net = lots(2)
    del net.client("a", [1], [0]).store[1]
    net.client("b", [0], [1])
    assert net.finish().transmissions == 3
    net = lots(2)
    del net.client("a", [1]).store[1]
    net.client("b", [0])
    with pytest.raises(TransferError, match="'f1' was changed during the fetch"):
        net.finish()


@pytest.mark.parametrize("step", range(24))
def test_a_client_that_returns_while_its_old_bid_clears_is_billed_once(lots, step):
    net = lots(2)
    station = net.client("a")
    net.run(step / 2000)
    station.restart()
    assert len(net.finish().charges) == 1


@settings(max_examples=settings().max_examples // 2)
@given(st.integers(0, 2**32))
def test_any_mix_of_troubles_ends_with_the_right_files_and_no_double_bill(tmp_path_factory, seed):
    random = Random(seed)
    sizes = [random.choice((1, 700, 6000, 30_000)) + n for n in range(16)]
    data = [random.randbytes(size) * random.choice((1, 2)) for size in sizes]
    options = {"rate": random.choice((2e4, 1e8)), "deadline": random.choice((0.0005, 0.5))}
    options |= {"sealed": random.random() < 0.5, "mechanism": random.choice((ERASURE, SHARED))}
    state = tmp_path_factory.mktemp("state")
    with ScriptedWorld(state, 16, seed=seed, data=data, **options) as net:
        for n in range(random.randint(1, 5)):
            has, wants = (random.sample(range(16), random.randint(0, 16)) for _ in range(2))
            bid = random.choice((None, lambda now: Offer(now.earliest, now.losses / 4)))
            station = net.client(f"c{n}", has, wants, bid=bid)
            station.loss, station.jitter = random.choice((0, 0.3, 1)), random.choice((0, 0.03))
            station.lag = random.choice((0, 0, 0.02))
        net.finish_through_crashes(random, longest_calm=0.05)
