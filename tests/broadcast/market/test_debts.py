"""A client gets its data, and loses its connection before it can confirm that."""

import pytest

from bidcast.broadcast.wire import messages as m
from bidcast.mechanisms import find


@pytest.fixture(params=["mixed", "erasure"])
def net(request, world):
    """``a`` has all of the release ``r1``, and has confirmed none of it."""
    net = world(3, mechanism=find(request.param))
    net.ledger.put_on_sale("r1", "")
    station = net.client("a")
    station.tamper = lambda message: None if isinstance(message, m.Stored | m.Bye) else message
    net.run_until(lambda: station.finished, 10)
    station.disconnect()
    assert delivered(net) == {False}
    return net


def delivered(net):
    net.run(0.1)
    return {charge.delivered for charge in net.statement().charges}


def come_back(net, *messages):
    peer = net.admit("a")
    for message in messages:
        net.server.dispatch(peer, message, net.now)
    net.run(0.01)
    net.server.disconnect(peer, net.now)


@pytest.mark.parametrize("restart", [False, True])
def test_a_follower_that_comes_back_with_the_release_has_got_it(net, restart):
    if restart:
        net.restart_server()
    come_back(net, m.Follow("its disk is full"))
    assert delivered(net) == {False}
    come_back(net, m.Follow())
    assert (delivered(net), net.server.seller.sale.auctioneer.owed) == ({True}, 0)


@pytest.mark.parametrize("field", ["release", "staged", "on_trial", "failed_release"])
def test_so_has_one_that_names_it_when_another_is_on_sale(net, field):
    come_back(net, m.Installed(**{field: "r0"}))
    assert delivered(net) == {False}
    come_back(net, m.Installed(**{field: "r1"}))
    assert delivered(net) == {True}


def test_what_a_client_has_stopped_asking_for_stays_owed(net):
    come_back(net, m.Hello("a", b"\0", b"\1"))
    net.restart_server()
    come_back(net, m.Installed("r1"), m.Follow())
    assert delivered(net) == {False}
    come_back(net, m.Hello("a", b"\0", b"\7"))
    come_back(net, m.Follow())
    assert delivered(net) == {True}
