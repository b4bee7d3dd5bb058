"""Clients that reconnect in the middle of a lot, and fleets that are slow to bid."""

import pytest

from bidcast.broadcast.market.lots import layout
from bidcast.broadcast.transport.rate_control import MBIT
from bidcast.broadcast.wire import messages as m
from bidcast.broadcast.wire.protocols import Protocol2
from bidcast.mechanisms import find

ERASURE, SEALED = find("erasure"), find("erasure", "cost-share", sealing=True)
PIECES, SIZE = 60, 20_000
FLOOR = PIECES * SIZE // 2


def fleet(world, mechanism=ERASURE, **options):
    """Two clients that each lack a half, so that both must decode."""
    net = world(PIECES, SIZE, mechanism=mechanism, rate=8 * MBIT, wait_for=2)
    net.each_lacks_one_part(2, **options)
    return net


def break_off(net, stations, after, seconds=0.05):
    net.run_until(lambda: net.wire_bytes > after * FLOOR, 60)
    for station in stations:
        station.disconnect()
    net.run(seconds)
    for station in stations:
        station.connect()


@pytest.mark.parametrize("mechanism", [ERASURE, SEALED], ids=["open", "sealed"])
@pytest.mark.parametrize("leaving", [1, 2])
@pytest.mark.parametrize("seconds", [0.02, 2])
def test_a_client_that_reconnects_keeps_its_symbols(world, mechanism, leaving, seconds):
    net = fleet(world, mechanism)
    break_off(net, net.stations[:leaving], after=0.9, seconds=seconds)
    assert len(net.finish().charges) == 2
    assert net.wire_bytes < 1.25 * FLOOR
    assert [len(each.got(m.LotWon) + each.got(m.Direct)) for each in net.stations] == [1, 1]


def test_so_it_does_twice_in_a_row_and_between_the_stripes_of_a_lot(world, monkeypatch):
    monkeypatch.setattr(layout, "STRIPE_SIZE", FLOOR)
    net = fleet(world)
    for after in 0.2, 0.2, 0.7:
        break_off(net, net.stations[:1], after, seconds=0)
    net.finish()
    assert net.sender.serial > 2
    assert net.wire_bytes < 1.25 * FLOOR


@pytest.mark.parametrize("why", ["new server", "new client", "old protocol", "forgotten"])
def test_what_cannot_be_resumed_is_broadcast_anew_and_not_billed_again(world, why):
    net = fleet(world, **({"protocol": Protocol2} if why == "old protocol" else {}))
    net.run_until(lambda: net.wire_bytes > FLOOR / 2, 60)
    if why == "new server":
        net.restart_server()
    elif why == "new client":
        net.stations[0].restart()
    else:
        break_off(net, net.stations, after=0, seconds=30 if why == "forgotten" else 0.05)
    assert len(net.finish().charges) == 2
    assert len(net.stations[0].got(m.LotWon)) > 1
    assert net.stations[0].got(m.Direct) == []


def test_a_busy_fleet_is_waited_for_even_under_a_high_lowest_rate(world):
    net = world(PIECES, SIZE, mechanism=ERASURE, floor=20 * MBIT, wait_for=6)
    stations = net.each_lacks_one_part(6)
    net.run_until(lambda: len(net.server.seller.sale.auctioneer.bidders) == 6, 60)
    for station, lag in zip(stations, (70, 75, 80, 85, 85, 86), strict=True):
        station.lag = lag
    net.run_until(lambda: net.rounds, 100)
    ((bids, _),) = net.rounds
    assert len(bids) == 6
