"""Congestion control and the size of datagrams, on a simulated network."""

import math

import pytest
from simulator.scripted import Bottleneck

from bidcast.broadcast.transport.rate_control import MBIT
from bidcast.broadcast.wire import messages as m
from bidcast.broadcast.wire.protocols import Adapter, Protocol1, Protocol2
from bidcast.mechanisms import find

both_codes = pytest.mark.parametrize("code", ["mixed", "erasure"])


def transfer(world, megabytes, code="erasure", rate=math.inf, **options):
    return world(4 * megabytes, 250_000, mechanism=find(code), rate=rate, **options)


@pytest.mark.parametrize("queue", [0.005, 0.5], ids=["shallow", "deep"])
@pytest.mark.parametrize(("mbit", "code"), [(10, "mixed"), (10, "erasure"), (60, "erasure")])
def test_the_pace_settles_near_a_bottleneck(world, mbit, code, queue):
    megabytes = mbit // 3
    net = transfer(world, megabytes, code)
    station = net.client("a")
    station.bottleneck = Bottleneck(mbit * MBIT, queue)
    net.finish()
    assert net.wire_bytes < 1.15e6 * megabytes
    assert 1e6 * megabytes / station.finished > 0.72 * mbit * MBIT


@pytest.mark.parametrize(("loss", "share"), [(0.05, 0.75), (0.2, 0.5), (0.4, 0.25)])
def test_random_loss_is_not_taken_for_congestion(world, loss, share):
    net = transfer(world, 6, rate=40 * MBIT)
    for n in range(3):
        net.client(f"c{n}").loss = loss
    net.finish()
    assert net.wire_bytes / max(s.finished for s in net.stations) > share * 40 * MBIT


@pytest.mark.parametrize("queue", [0.01, 1])
def test_a_link_far_below_the_first_pace_is_not_taken_for_a_lossy_one(world, queue):
    net = transfer(world, 2, "mixed")
    net.client("a").bottleneck = Bottleneck(0.5 * MBIT, queue)
    net.finish()
    assert net.wire_bytes < 1.5 * 2e6


def test_the_pace_recovers_when_the_bottleneck_goes(world):
    net = transfer(world, 12, rate=40 * MBIT)
    station = net.client("a")
    station.bottleneck = Bottleneck(5 * MBIT, 0.02)
    net.run(1.5)
    assert net.sender.rate_control.rate < 6 * MBIT
    station.bottleneck = None
    net.run(2.5)
    assert net.sender.rate_control.rate == 40 * MBIT


def behind(net, links):
    """A client behind each of these links, where ``None`` is a fast one."""
    for number, link in enumerate(links):
        net.client(f"c{number}").bottleneck = link
    return net.stations


def detached(net):
    return [station.id for station in net.stations if station.got(m.Detach)]


@pytest.mark.parametrize(
    ("code", "mbit", "queue"),
    [("mixed", 2, 0.02), ("erasure", 2, 0.5), ("erasure", 0.05, 0.5), ("erasure", 12, 0.02)],
)
def test_a_client_below_the_lowest_rate_leaves_if_it_holds_another_up(
    world, code, mbit, queue, caplog
):
    net = transfer(world, 8, code, rate=25 * MBIT, floor=20 * MBIT)
    good, _ = behind(net, [None, Bottleneck(mbit * MBIT, queue)])
    net.finish([good])
    assert good.finished < 8e6 / (20 * MBIT) + 3.5
    assert detached(net) == ["c1"]
    assert "'c1' takes only" in caplog.text


@pytest.mark.parametrize("queue", [0.02, 0.5])
@pytest.mark.parametrize(("clients", "mbit"), [(1, 10), (4, 10), (4, 2)])
def test_clients_behind_one_slow_link_stay_on_one_stream(world, clients, mbit, queue):
    net = transfer(world, mbit // 2 + 1, floor=20 * MBIT)
    behind(net, [Bottleneck(mbit * MBIT, queue)] * clients)
    net.finish()
    assert detached(net) == []
    assert net.wire_bytes < 1.15 * sum(map(len, net.data))


def test_a_slow_client_leaves_for_one_that_is_faster_but_also_below_the_lowest_rate(world):
    net = transfer(world, 5, floor=20 * MBIT)
    faster, _ = behind(net, [Bottleneck(8 * MBIT, 0.02), Bottleneck(1 * MBIT, 0.02)])
    net.finish([faster])
    assert detached(net) == ["c1"]


def test_nobody_leaves_for_a_client_that_is_frozen(world):
    net = transfer(world, 4, floor=20 * MBIT)
    frozen, *slow = behind(net, [None, *[Bottleneck(10 * MBIT, 0.02)] * 2])
    net.run_until(lambda: frozen.peer.path.hearing, 5)
    frozen.freeze(1000)
    net.finish(slow)
    assert detached(net) == []


def test_the_pace_does_not_grow_while_nobody_could_object(world):
    net = transfer(world, 10, "mixed")
    net.client("deaf").loss = 1
    net.finish()
    assert net.wire_bytes < 2e6


@both_codes
@pytest.mark.parametrize("mtu", [1400, 1300])
def test_datagrams_shrink_until_they_pass_a_silent_limit(world, code, mtu, caplog):
    net = transfer(world, 6, code, rate=40 * MBIT, sealed=True)
    net.client("a").hear = lambda datagram: len(datagram) + 28 <= mtu and datagram
    net.client("b")
    net.finish()
    direct = sum(len(one.data) for station in net.stations for one in station.got(m.Direct))
    assert net.wire_bytes + direct < (1.15 if code == "erasure" else 2.2) * 6e6
    assert "packets of 1496 bytes do not reach 'a'" in caplog.text


def test_datagrams_fit_the_smallest_path_unless_a_released_client_is_here(world):
    net = world(1, rate=None)
    symbols = []
    for id, protocol, mtu in (("a", Adapter, 1500), ("b", Protocol2, 1400), ("c", Protocol1, 1500)):
        net.admit(id, mtu, protocol)
        symbols.append((net.sender.symbol, net.sender.rate_control.ceiling))
    assert symbols == [(1456, math.inf), (1352, math.inf), (1456, 100 * MBIT)]


@both_codes
def test_datagrams_grow_again_when_the_client_on_a_narrow_path_has_gone(world, code):
    net = transfer(world, 3, code, rate=40 * MBIT)
    narrow = net.client("narrow")
    narrow.hear = lambda datagram: len(datagram) + 28 <= 600 and datagram
    net.client("stays", bid=lambda now: None)
    assert net.run_until(lambda: narrow.finished, 60)
    assert net.sender.symbol == 528
    net.finish([narrow])
    assert net.sender.symbol == 1456
