"""Datagrams that are sealed sixteen at a time: their bytes, what counts, and when they are sent."""

from itertools import pairwise
from random import Random

import pytest
from cryptography.hazmat.primitives.ciphers.aead import AESGCM
from hypothesis import given
from hypothesis import strategies as st
from simulator.network import singly

from bidcast.broadcast.transport import sender as sending
from bidcast.broadcast.transport.rate_control import MBIT
from bidcast.broadcast.transport.receiver import Receiver
from bidcast.broadcast.wire.datagrams import SealedEnvelope
from bidcast.broadcast.wire.messages import Direct, Key
from bidcast.broadcast.wire.protocol2 import Protocol2
from bidcast.mechanisms import find

KEY = Key(b"1234", bytes(32))
DATA = Random(0).randbytes(50 * 256 - 3)


def wrapped(first):
    """Three groups, and two datagrams that are left over."""
    return singly(SealedEnvelope(KEY).wrap_groups(7, first, memoryview(DATA), 256))


def is_grouped(datagram):
    return datagram[8] >= 128


def test_a_group_has_the_bytes_that_the_protocol_describes():
    headers = [b"1234\0\0\0\7" + bytes([128 + 5, 0, 0, 21 + n]) for n in range(32)]
    sealed = AESGCM(KEY.secret).encrypt(headers[16], DATA[16 * 256 : 32 * 256], None)
    assert wrapped(21)[16:32] == [headers[16 + n] + sealed[n * 257 :][:257] for n in range(16)]
    assert wrapped(21)[48:] == singly(SealedEnvelope(KEY).wrap(7, 21 + 48, DATA[48 * 256 :], 256))


@given(
    st.integers(0, 40),
    st.dictionaries(st.integers(0, 47), st.sampled_from(["lost", "forged"]), max_size=3),
    st.sets(st.integers(1, 44)),
    st.integers(12, 268),
)
def test_exactly_the_intact_groups_open_wherever_the_reads_end(first, faults, cuts, byte):
    arrived = []
    for n, datagram in enumerate(wrapped(first)[:48]):
        if n not in faults:
            arrived.append(datagram)
        elif faults[n] == "forged":
            arrived.append(datagram[:byte] + bytes([datagram[byte] ^ 1]) + datagram[byte + 1 :])
    envelope, opened, ends = SealedEnvelope(KEY), {}, [0, *sorted(cuts), len(arrived)]
    for start, end in pairwise(ends):
        for serial, places, data, _ in envelope.open(b"".join(arrived[start:end]), 269):
            assert (serial, len(data)) == (7, 256 * len(places))
            opened |= {place: data[n * 256 :][:256] for n, place in enumerate(places)}
    intact = [n for n in range(48) if all(n // 16 != fault // 16 for fault in faults)]
    assert opened == {first + n: DATA[n * 256 :][:256] for n in intact}


def test_a_group_counts_as_heard_only_whole_under_its_own_headers_and_once():
    receiver, real = Receiver(), wrapped(0)[:32]
    receiver.accept(SealedEnvelope(KEY))
    moved = [header[:12] + body[12:] for header, body in zip(real[16:], real, strict=False)]
    swapped = [real[0][:12] + real[1][12:], real[1][:12] + real[0][12:], *real[2:16]]
    for datagrams, heard in (real[:15], 0), (moved, 0), (swapped, 0), (real, 32), (real, 32):
        receiver.datagrams(b"".join(datagrams), 269, 0.0, 0.0)
        assert receiver.heard == heard


@pytest.fixture
def fast(world, monkeypatch):
    """Makes a network of 400 Mbit/s with 4 MB to send, and a list of the datagrams."""
    monkeypatch.setattr(sending, "_PROBATION", 400)

    def make(rate=400 * MBIT, loss=0.0):
        net = world(40, 100_000, sealed=True, rate=rate, mechanism=find("erasure"))
        net.skip_slow_start()
        client, sent = net.client("a"), []
        client.hear = lambda d: sent.append(d) or (net.rng.random() >= loss and d)
        return net, sent

    return make


def test_a_fast_path_that_loses_nothing_gets_groups_after_a_while(fast):
    net, sent = fast()
    net.finish()
    assert not any(map(is_grouped, sent[:400]))
    assert sum(map(is_grouped, sent)) > 0.75 * len(sent)
    assert (net.sender.repairs, net.stations[0].got(Direct)) == (0, [])


def test_a_slow_path_gets_none(fast):
    net, sent = fast(100 * MBIT)
    net.finish()
    assert not any(map(is_grouped, sent))


def test_none_are_sent_while_a_released_client_is_here(fast):
    net, sent = fast()
    net.admit("old", protocol=Protocol2)
    net.finish()
    assert not any(map(is_grouped, sent))


def test_loss_ends_the_groups(fast):
    net, sent = fast(loss=0.01)
    net.finish()
    assert any(map(is_grouped, sent))
    assert not net.stations[0].got(Direct)
    sent.clear()
    net.stations[0].store.clear()
    net.stations[0].restart()
    while len(sent) < 2000:
        net.run(0.01)
    assert not any(map(is_grouped, sent))
