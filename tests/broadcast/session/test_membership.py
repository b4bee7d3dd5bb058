"""The state machine of a client's place in a run, and what is derived from it."""

import pytest

from bidcast.broadcast.errors import ProtocolError
from bidcast.broadcast.session.membership import TRANSITIONS, Event, Membership, State
from bidcast.broadcast.wire.messages import Progress

pytestmark = pytest.mark.quick


def enter(membership, id, *events, now=0.0, instance=b"1"):
    member = membership.enter(id, instance, "here", now)
    for event in events:
        membership.apply(member, event, now)
    return member


JOIN = Event.ADMIT, Event.HELLO


def test_every_state_can_be_reached_and_none_is_a_trap():
    def reachable(state):
        seen, pending = {state}, [state]
        while pending:
            new = set(TRANSITIONS[pending.pop()].values()) - seen
            seen |= new
            pending += new
        return seen

    assert all(reachable(state) == set(State) for state in State)


def test_a_move_that_the_table_lacks_is_the_clients_fault():
    with pytest.raises(ProtocolError, match="Bye is out of place"):
        enter(Membership(), "a", Event.ADMIT, Event.BYE)


@pytest.mark.parametrize("departure", [Event.DISCONNECT, Event.SEND_AWAY])
@pytest.mark.parametrize("phase", range(3))
def test_a_client_that_goes_in_any_phase_is_awaited_for_twenty_seconds(phase, departure):
    membership = Membership(wait_for=2)
    gone = enter(membership, "gone", *JOIN[:phase], departure)
    enter(membership, "here", *JOIN)
    membership.tick(19.9)
    assert (membership.started, membership.settled, membership.due) == (False, 0, 20)
    assert membership.tick(20) == [gone]
    assert (membership.started, membership.settled, gone.state) == (True, 1, State.FAILED)


def test_a_client_that_is_back_and_waits_for_the_server_never_times_out():
    membership = Membership()
    enter(membership, "a", *JOIN, Event.SEND_AWAY)
    member = enter(membership, "a", now=1)
    assert (membership.tick(1000), member.state) == ([], State.CONNECTING)


def test_time_in_which_nobody_could_be_admitted_does_not_count():
    membership = Membership()
    enter(membership, "a", *JOIN, Event.SEND_AWAY)
    membership.pause_absences(5)
    assert membership.tick(30) == []
    membership.resume_absences(35)
    assert (membership.tick(49), len(membership.tick(50))) == ([], 1)


@pytest.mark.parametrize(
    ("timeout", "resumed", "start"), [(8, False, 8), (None, True, 5), (2, True, 2)]
)
def test_the_wait_ends_at_its_timeout_or_soon_after_a_restart(timeout, resumed, start):
    membership = Membership(3, timeout)
    membership.begin([], 0, resumed=resumed)
    enter(membership, "a", *JOIN)
    assert (membership.due, membership.awaited) == (start, 2)
    membership.tick(start)
    assert membership.started


def test_those_that_are_checking_when_the_wait_ends_get_ten_more_seconds():
    membership = Membership(3, 8)
    membership.begin([], 0, resumed=False)
    enter(membership, "a", Event.ADMIT)
    membership.tick(8)
    assert (membership.started, membership.awaited, membership.due) == (False, 0, 18)


def test_a_finisher_of_the_last_run_counts_until_it_fetches_again():
    membership = Membership(2)
    membership.begin(["a"], 0, resumed=True)
    assert (membership.settled, membership.awaited) == (1, 1)
    enter(membership, "a")
    assert (membership.settled, membership.awaited) == (0, 1)


def test_a_change_is_put_off_ever_longer_but_only_for_a_fetch_that_is_getting_somewhere():
    membership = Membership()
    member, waits = enter(membership, "a", *JOIN), []
    for _ in range(7):
        waits.append(membership.put_off)
        membership.apply(member, Event.SEND_AWAY, 0)
        assert membership.put_off == 0
        enter(membership, "a", *JOIN)
    assert waits == [0, 10, 20, 40, 80, 160, 160]
    membership.apply(member, Event.PASS_OVER, 0)
    assert (membership.put_off, membership.is_recovering) == (0, False)
    membership.apply(member, Event.WIN, 0)
    assert (membership.put_off, membership.is_recovering) == (160, True)
    membership.apply(member, Event.DISCONNECT, 0)
    enter(membership, "a", *JOIN, instance=b"another fetch")
    assert membership.put_off == 0


def test_a_losing_client_puts_nothing_off_while_it_waits_for_its_first_lot_again():
    membership = Membership()
    enter(membership, "a", *JOIN, Event.PASS_OVER, Event.SEND_AWAY)
    member = enter(membership, "a", *JOIN)
    assert (member.state, membership.put_off) == (State.FETCHING, 0)


def test_those_that_are_sent_away_while_fetching_are_awaited_for_ten_seconds():
    membership = Membership()
    for id in "quick", "slow", "frozen":
        enter(membership, id, *JOIN, Event.SEND_AWAY)
    for id in "quick", "slow":
        enter(membership, id, *JOIN, now=1.0)
    membership.tick(9.9)
    assert not membership.may_sell
    membership.tick(10.0)
    assert membership.may_sell


def test_selling_goes_on_once_all_are_back_but_for_a_losing_bidder():
    membership = Membership()
    enter(membership, "loser", *JOIN, Event.PASS_OVER, Event.SEND_AWAY)
    enter(membership, "winner", *JOIN, Event.SEND_AWAY)
    assert not membership.may_sell
    enter(membership, "winner", *JOIN)
    assert membership.may_sell


def join(membership, id, now, *, needs_data=True, following=False):
    """How long a client that says hello is held back."""
    member = enter(membership, id, *JOIN, now=now)
    return membership.join_wave(member, now, needs_data=needs_data, following=following)


def test_a_release_to_several_followers_opens_the_window_for_clients_on_timers():
    membership = Membership(gather=20)
    for id in "ab":
        enter(membership, id, Event.ADMIT, Event.FOLLOW, Event.SEND_AWAY)
    assert [join(membership, id, 1.0, following=True) for id in "ab"] == [20, 20]
    assert join(membership, "timer", 7.0) == 14
    assert not membership.may_sell


def test_only_a_client_that_is_still_buying_keeps_a_window_from_opening():
    membership = Membership(gather=20)
    assert join(membership, "current", 0.0, needs_data=False) == 0
    assert join(membership, "first", 0.0) == 20
    membership.tick(20.0)
    assert join(membership, "late", 21.0) == 0
    for id in "first", "late":  # they now run their hooks
        membership.members[id].on_progress(Progress(9, 0, 0, 0, 0, ""))
    assert join(membership, "next", 22.0) == 20
