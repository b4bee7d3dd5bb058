"""Which datagrams count as heard. Any other would hide loss from congestion control."""

import math
import os
from random import Random

import pytest
from hypothesis import given
from hypothesis import strategies as st
from simulator.network import singly

from bidcast.broadcast.transport import receiver as receiving
from bidcast.broadcast.transport.fec import FecDecoder, encode
from bidcast.broadcast.transport.receiver import Receiver
from bidcast.broadcast.wire.datagrams import BEACON, Beacon, SealedEnvelope
from bidcast.broadcast.wire.messages import Key, Need, Sent, Slow

pytestmark = pytest.mark.quick

KEY = Key(b"1234", bytes(32))
SYMBOLS = bytes(range(256)) * 8


@pytest.fixture
def receiver():
    """Transmission 0 is past, 1 is listened to, and 2 is not announced yet."""
    receiver = Receiver()
    receiver.accept(SealedEnvelope(KEY))
    receiver.listen(1, FecDecoder(100 * 256, 256))
    receiver.announced(2, 0.0)
    return receiver


def hear(receiver, datagrams):
    receiver.datagrams(b"".join(datagrams), len(datagrams[0]), 0.0, 0.0)


@pytest.mark.parametrize("serial", [0, 1, 2])
def test_only_authentic_datagrams_count_and_each_once(receiver, serial):
    real = singly(SealedEnvelope(KEY).wrap(serial, 0, SYMBOLS, 256))
    forged = singly(SealedEnvelope(Key(KEY.id, os.urandom(32))).wrap(serial, 8, SYMBOLS, 256))
    hear(receiver, forged)
    assert receiver.heard == 0
    hear(receiver, [*real[:3], *forged, *real[3:5]])
    assert receiver.heard == 5
    hear(receiver, real)
    hear(receiver, real)
    assert receiver.heard == 8


def test_a_datagram_that_is_too_old_to_be_remembered_does_not_count_again(receiver, monkeypatch):
    monkeypatch.setattr(receiving, "_REMEMBERED", 5)
    receiver.announced(10, 0.0)
    for serial in [*range(10), *range(10)]:
        hear(receiver, singly(SealedEnvelope(KEY).wrap(serial, 0, SYMBOLS, 256)))
    assert receiver.heard == 80


@given(st.lists(st.tuples(st.integers(0, 2), st.integers(0, 20), st.integers(1, 8)), min_size=1))
def test_overlapping_runs_count_each_datagram_once(runs):
    receiver, envelope, distinct = Receiver(), SealedEnvelope(KEY), set()
    receiver.accept(envelope)
    for pair in zip(runs, runs[1:] + runs[:1], strict=True):
        parts = [singly(envelope.wrap(s, first, SYMBOLS[: 256 * n], 256)) for s, first, n in pair]
        hear(receiver, parts[0] + parts[1])
        distinct.update(*parts)
        assert receiver.heard == len(distinct)


def test_a_job_decodes_and_only_its_failure_leads_to_a_request_for_more(receiver):
    payload, envelope = Random(0).randbytes(100 * 256), SealedEnvelope(KEY)
    repairs = singly(envelope.wrap(1, 100, encode(payload, 256, range(100, 104)), 256))
    hear(receiver, singly(envelope.wrap(1, 0, payload, 256))[3:] + repairs[:3])
    receiver.sent(Sent(1, 103), 0.0)
    assert receiver.has_news
    (job,) = receiver.take_jobs()
    assert (receiver.tick(9.0), receiver.take_jobs(), receiver.due) == ([], [], math.inf)
    job.done(None, 9.0)
    assert (receiver.tick(9.0), receiver.take_jobs()) == ([Need(1, 103, 1)], [])
    hear(receiver, repairs[3:])
    (job,) = receiver.take_jobs()
    job.done(job.work(), 9.0)
    assert receiver.ended == [(1, payload)]


def test_one_backlog_is_reported_once_and_only_against_a_known_rate(receiver):
    receiver.falling_behind(0.0)
    hear(receiver, singly(SealedEnvelope(KEY).wrap(0, BEACON, Beacon(0, 0, 1000, 0).pack(), 256)))
    for now in 1.0, 1.01, 1.03, 1.05:
        receiver.falling_behind(now)
    assert receiver.reports == [Slow(850)] * 2
