"""The key of the datagrams is renewed by volume, and nobody misses a datagram for it."""

from collections import Counter

import pytest

from bidcast.broadcast.transport import keys
from bidcast.broadcast.transport.rfc6330 import MAX_SOURCES
from bidcast.broadcast.wire import messages as m


@pytest.fixture
def net(world, monkeypatch):
    """Sixty transmissions of 21 datagrams each, and a key for every 300."""
    monkeypatch.setattr(keys, "KEY_DATAGRAMS", 300)
    return world(60, 30_000, sealed=True)


def overhear(station):
    """A count of the datagrams under each key, as they come."""
    tags = Counter()
    station.hear = lambda datagram: tags.update([datagram[:4]]) or datagram
    return tags


def test_the_limit_of_aes_gcm_leaves_room_for_the_longest_transmission():
    assert keys.KEY_DATAGRAMS + 4 * MAX_SOURCES < 2**23


def test_no_key_is_used_for_long_and_no_datagram_overtakes_its_key(net):
    client = net.client("a")
    tags = overhear(client)
    client.downward_lag = 0.01  # behind the datagrams, as when TCP has to repeat itself
    net.finish()
    assert len(tags) >= 4
    assert all(300 <= count < 300 + 50 for count in list(tags.values())[:-1])
    assert client.protocol.receiver.heard == net.sender.datagrams
    assert len({key.secret for key in client.got(m.Key)}) == len(client.got(m.Key))


def test_a_client_that_joins_after_the_next_key_was_announced_gets_both(net):
    first = net.client("first")
    while not first.got(m.Key):
        net.run(0.001)
    late = net.client("late")
    tags = overhear(late)
    net.finish()
    assert list(tags)[:2] == [first.protocol.admission.key.id, first.got(m.Key)[0].id]
    assert late.protocol.receiver.heard + late.protocol.receiver.bandwidth.beacons == tags.total()


def test_a_revocation_also_drops_the_key_that_was_announced_ahead(net):
    client = net.client("a")
    while not client.got(m.Key):
        net.run(0.001)
    known = {client.protocol.admission.key.id, client.got(m.Key)[0].id}
    net.server.broadcaster.renew_key()
    tags = overhear(client)
    net.finish()
    assert len(tags) > 1
    assert known.isdisjoint(tags)
