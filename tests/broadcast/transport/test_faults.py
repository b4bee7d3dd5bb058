"""Loss, disorder and crashes, on a simulated network."""

from random import Random

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from simulator.network import place_of
from simulator.scripted import ScriptedWorld

from bidcast.broadcast import Offer
from bidcast.broadcast.errors import TransferError
from bidcast.broadcast.wire import messages as m
from bidcast.mechanisms import MECHANISMS


def drop_first(unwanted):
    dropped = []

    def let_through(item):
        if not dropped and unwanted(item):
            return dropped.append(item)
        return item

    return let_through, dropped


@pytest.mark.parametrize("seed", range(3))
def test_a_fifth_lost_with_duplicates_and_reordering_is_mended_by_broadcast(world, seed):
    net = world(24, 30_000, seed=seed)
    for station in net.each_lacks_one_part(4):
        station.loss, station.duplicates, station.jitter = 0.2, 0.2, 0.01
    statement = net.finish()
    assert (statement.transmissions, len(statement.charges)) == (6, 24)
    assert not any(station.got(m.Direct) for station in net.stations)


def test_one_repair_datagram_mends_a_different_loss_at_each_client(world):
    net = world(1, 20_000)
    for n in range(6):
        net.client(f"c{n}").hear = lambda data, n=n: place_of(data) != n and data
    net.finish()
    assert net.sender.repairs == 1


def test_sixteen_clients_losing_a_twentieth_need_little_repair(world):
    net = world(6, 262_144)
    for n in range(16):
        net.client(f"c{n}").loss = 0.05
    assert net.finish().transmissions == 6
    assert net.sender.repairs < 0.125 * (net.sender.datagrams - net.sender.repairs)


def test_losing_the_last_datagram_and_the_first_request_hangs_nothing(world):
    net = world(1, 3000)
    station = net.client("a")
    station.hear, datagrams = drop_first(lambda d: place_of(d) == 2)
    station.tamper, requests = drop_first(lambda message: isinstance(message, m.Need))
    net.finish()
    assert (len(datagrams), len(requests), station.got(m.Direct)) == (1, 1, [])


def test_losing_the_only_datagram_is_not_taken_for_deafness(world, caplog):
    net = world(1, 10)
    station = net.client("a")
    station.hear, dropped = drop_first(lambda datagram: place_of(datagram) == 0)
    net.finish()
    assert (len(dropped), station.got(m.Direct), caplog.messages) == (1, [], [])


def test_a_client_without_udp_is_served_over_the_control_channel(world, caplog):
    net = world(60)
    deaf, hearing = net.each_lacks_one_part(2)
    deaf.loss = 1
    assert len(net.finish().charges) == 60
    assert (len(deaf.got(m.Direct)), len(hearing.got(m.Direct))) == (30, 0)
    assert sum("'c0' gets no datagrams" in line for line in caplog.messages) == 1


def test_a_client_returns_to_the_broadcast_when_it_hears_again(world):
    net = world(200, 10_000, rate=1e6)
    station = net.client("a")
    station.loss = 1
    net.run(1)
    assert station.protocol.receiver.deaf
    station.loss = 0
    net.finish()
    assert len(station.got(m.Direct)) < 100


def test_a_very_lossy_client_at_most_doubles_the_broadcast(world):
    net = world(4, 100_000)
    net.client("good")
    net.client("bad").loss = 0.9
    net.finish()
    assert net.sender.repairs <= 4 * (69 + 32)


@pytest.mark.parametrize("place", [16, 100])
def test_a_forged_datagram_never_reaches_the_disk(world, place):
    net = world(4)
    station, _ = net.each_lacks_one_part(2)
    station.hear = lambda d: len(d) > 100 and d[:place] + bytes([d[place] ^ 1]) + d[place + 1 :]
    net.finish()
    assert len(station.got(m.Direct)) == 2


def test_stray_datagrams_are_dropped(world):
    net, random = world(6), Random(0)
    station = net.client("a")

    def with_strays(data):
        too_long, unannounced = data + b"x" * 2000, data[:8] + b"\xff" * 4 + data[12:]
        for stray in b"", data[:10], random.randbytes(900), data[:-1], too_long, unannounced:
            station.protocol.receiver.datagrams(stray, len(stray), net.now, net.now)
        return data

    station.hear = with_strays
    net.finish()
    assert (net.sender.repairs, station.got(m.Direct)) == (0, [])


def test_the_rate_holds_and_rounds_keep_the_link_full(world):
    net = world(150, 50_000, rate=5e6)
    net.skip_slow_start()
    stations = net.each_lacks_one_part(5)
    net.finish()
    seconds = max(station.finished for station in stations)
    assert net.wire_bytes / 5e6 - 0.011 < seconds < net.wire_bytes / 5e6 + 0.02


@pytest.mark.parametrize("seed", range(12))
def test_crashes_at_any_moment_bill_each_chunk_exactly_once(world, seed):
    net, random = world(45, 6000, seed=seed, rate=5e5), Random(seed)
    stations = net.each_lacks_one_part(3)
    for station in stations:
        station.loss = 0.1
    for _ in range(10):
        net.run(random.random() * 0.04)
        random.choice([net.restart_server, *(station.restart for station in stations)])()
    charges = net.finish().charges
    assert sorted((c.chunk, c.client) for c in charges) == sorted(
        (f"f{chunk}#0", f"c{chunk % 3}") for chunk in range(45)
    )


@pytest.mark.parametrize("step", range(24))
def test_a_client_that_returns_while_its_old_bid_clears_is_billed_once(world, step):
    net = world(1)
    station = net.client("a")
    net.run(step / 2000)
    station.restart()
    assert len(net.finish().charges) == 1


def test_a_paid_chunk_stays_owed_until_its_client_is_back_whatever_it_then_bids(world):
    net = world(1)
    station = net.client("a")
    station.loss = 1
    net.run(0.02)
    station.disconnect()
    assert [item.chunk for item in net.ledger.owed()] == ["f0#0"]
    station.policy = lambda now: None
    net.restart_server()
    station.restart()
    assert len(net.finish().charges) == 1


def test_a_held_chunk_that_vanishes_is_withdrawn_or_reported(world):
    net = world(2)
    a = net.client("a", [1], [0])
    net.client("b", [0], [1])
    del a.store[1]
    assert net.finish().transmissions == 2

    net = world(2)
    a = net.client("a", [1])
    net.client("b", [0])
    del a.store[1]
    with pytest.raises(TransferError, match="'f1' was changed during the fetch"):
        net.finish()


@pytest.mark.parametrize("step", range(20))
def test_rounds_go_on_after_every_client_has_crashed_at_once(world, step):
    net = world(4)
    stations = net.each_lacks_one_part(2)
    net.run(step / 2000)
    for station in stations:
        station.restart()
    assert len(net.finish().charges) == 4


@settings(max_examples=settings().max_examples // 2)
@given(st.integers(0, 2**32))
def test_any_mix_of_troubles_ends_with_the_right_files_and_no_double_bill(tmp_path_factory, seed):
    random = Random(seed)
    sizes = [random.choice((1, 700, 6000)) for _ in range(12)]
    quick = [row for row in MECHANISMS if row.rule in ("greedy", "sqrt", "cost-share")]
    options = {
        "sealed": random.random() < 0.5,
        "rate": random.choice((2e5, 1e8)),
        "mechanism": random.choice([row for row in quick if not row.coding.lot]),
        "deadline": random.choice((0.005, 0.5)),
    }
    with ScriptedWorld(tmp_path_factory.mktemp("state"), 12, sizes, seed=seed, **options) as net:
        for n in range(random.randint(1, 5)):
            has, wants = (random.sample(range(12), random.randint(0, 12)) for _ in range(2))
            bid = random.choice((None, lambda now: Offer(now.earliest, now.losses / 4)))
            cache = random.choice((0, 7000, 10**6))
            station = net.client(f"c{n}", has, wants, bid=bid, cache=cache)
            station.loss, station.jitter = random.choice((0, 0.3, 1)), random.choice((0, 0.03))
            station.lag = random.choice((0, 0, 0.02))
        net.finish_through_crashes(random, longest_calm=0.05)
