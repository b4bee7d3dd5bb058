"""Repair symbols are encoded by a job, and the broadcast goes on meanwhile."""

from random import Random

import pytest
from simulator.network import place_of, singly

from bidcast.broadcast.transport import fec
from bidcast.broadcast.transport.fec import FecEncoder
from bidcast.broadcast.transport.rate_control import RateController
from bidcast.broadcast.transport.sender import Sender
from bidcast.broadcast.wire.datagrams import Envelope
from bidcast.broadcast.wire.messages import Need, Sent

pytestmark = pytest.mark.quick

PAYLOAD = Random(0).randbytes(40 * 256)


@pytest.fixture
def sender():
    """It has sent the 40 source symbols of transmission 0."""
    sender = Sender(Envelope(b"12345678"), RateController())
    sender.add(FecEncoder(PAYLOAD, 256), 40)
    assert places_sent(sender) == list(range(40))
    sender.take_finished()
    return sender


def places_sent(sender):
    """The places of all that it can send without encoding."""
    places = []
    with pytest.MonkeyPatch.context() as patch:
        patch.delattr(fec, "encode")
        while sender.due < float("inf"):
            places += map(place_of, singly(sender.poll(max(0.0, sender.due))))
    return places


def run_the_job(sender):
    (job,) = sender.take_jobs()
    job.done(job.work(), 0.0)


def test_new_data_goes_ahead_while_a_repair_is_encoded(sender):
    assert sender.repair("a", Need(0, 40, 3)) is None
    sender.add(FecEncoder(PAYLOAD, 256), 2)
    assert places_sent(sender) == [0, 1]
    run_the_job(sender)
    assert places_sent(sender) == [40, 41, 42]
    assert sender.take_finished() == [(Sent(1, 2), None), (Sent(0, 43), {"a"})]
    sender.repair("a", Need(0, 43, 2))
    assert (sender.take_jobs(), places_sent(sender)) == ([], [43, 44])


def test_larger_requests_during_and_after_the_encoding_are_answered_together(sender):
    sender.repair("a", Need(0, 40, 1))
    sender.repair("b", Need(0, 40, 30))
    run_the_job(sender)
    run_the_job(sender)
    sender.repair("c", Need(0, 40, 60))
    assert places_sent(sender) == []
    run_the_job(sender)
    assert places_sent(sender) == list(range(40, 100))
    assert sender.take_finished() == [(Sent(0, 100), {"a", "b", "c"})]


def test_a_repair_is_dropped_if_everybody_leaves_while_it_is_encoded(sender):
    sender.repair("a", Need(0, 40, 3))
    sender.clear()
    run_the_job(sender)
    assert places_sent(sender) == []


@pytest.mark.parametrize(("waiting", "least", "most"), [(True, 64, 80), (False, 3, 3)])
def test_a_sender_that_is_always_late_makes_longer_bursts_unless_it_was_idle(waiting, least, most):
    sender, payload = Sender(Envelope(b"12345678"), RateController()), bytes(4000 * 1456)
    for tenths in range(50):
        if not sender.backlog:
            sender.add(FecEncoder(payload, 1456), 4000 if waiting else 3)
        before = sender.datagrams
        sender.poll(tenths / 10)
    assert least <= sender.datagrams - before <= most
