"""The client's side of a session: its table of states, and the news of a release."""

import pytest

from bidcast.broadcast.errors import Superseded
from bidcast.broadcast.market.agent import BiddingAgent
from bidcast.broadcast.market.policies import constant
from bidcast.broadcast.session.client_protocol import ClientProtocol
from bidcast.broadcast.session.client_states import TRANSITIONS, State
from bidcast.broadcast.wire.messages import NewRelease


@pytest.mark.parametrize("start", TRANSITIONS)
def test_from_every_state_every_other_can_be_reached(start):
    seen, pending = {start}, [start]
    while pending:
        new = set(TRANSITIONS.get(pending.pop(), {}).values()) - seen
        seen |= new
        pending += new
    assert seen == set(State)


def test_a_new_release_may_be_announced_before_the_admission_has_left():
    with pytest.raises(Superseded):
        ClientProtocol(BiddingAgent(constant(None), 0)).receive(NewRelease(), 0)
