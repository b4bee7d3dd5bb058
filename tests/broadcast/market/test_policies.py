from decimal import Decimal

import pytest

from bidcast import InputError
from bidcast.broadcast import Situation, Video
from bidcast.broadcast.market.policies import constant

pytestmark = pytest.mark.quick


def situation(elapsed=0.0, ready=0.0):
    return Situation(
        cost=Decimal(2),
        elapsed=elapsed,
        losses=0,
        ready=ready,
        files=100,
        suggested="suggested",
        earliest="earliest",
        missing=list,
    )


def test_a_constant_bid_follows_advice_and_defaults_to_the_cost():
    assert constant(None)(situation()) == ("suggested", 2)
    assert constant(0)(situation()) == ("suggested", 0)
    assert constant(0.3)(situation()) == ("suggested", Decimal("0.3"))


def test_the_video_bid_rises_to_the_cost_as_the_queue_drains():
    viewer = Video(segment=2, prefetch=16)
    offers = [viewer(situation(elapsed, ready=10)) for elapsed in (0, 4, 7, 10, 16, 30)]
    assert [offer.amount for offer in offers] == [0, 0, 0.5, 1, 2, 2]
    assert {offer.chunk for offer in offers} == {"earliest"}


def test_stalls_count_from_an_empty_queue_until_a_segment_is_back():
    viewer = Video(segment=2, prefetch=16)
    for elapsed, ready in ((5, 0), (6, 1), (7, 2), (11, 2.5), (13, 3), (14, 4), (99, 4)):
        viewer.observe(elapsed, ready, files=4)
    # Neither the wait for the first segment nor the end of the film is a stall.
    assert (viewer.stalls, viewer.stalled) == (1, 3)


@pytest.mark.parametrize("seconds", [0, -1, float("nan"), float("inf"), "3"])
def test_a_segment_must_last_some_time(seconds):
    with pytest.raises(InputError, match="segment"):
        Video(seconds)


def test_viewers_stall_less_on_a_narrow_link_when_it_is_coded(world):
    stalled = {}
    for width in (1, 8):
        net = world(60, 10_000, rate=1.5e5, max_width=width)
        viewers = [Video(segment=0.1, prefetch=0.6) for _ in range(3)]
        for n, viewer in enumerate(viewers):
            own = range(20 * n, 20 * n + 20)
            net.client(f"v{n}", set(range(60)).difference(own), own, bid=viewer)
        net.finish()
        stalled[width] = sum(viewer.stalled for viewer in viewers)
    assert stalled[8] == 0 < stalled[1]
