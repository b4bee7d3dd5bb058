"""The client's side of a session, as one state machine. ``client/session.py`` acts in each state.

A fetch goes from top to bottom. A follower then waits, and begins again for each release.
"""

from enum import Enum, auto


class State(Enum):
    """What the client is doing."""

    OFFLINE = auto()  # it tries to reach the server
    ENTERING = auto()  # it says who it is, and waits to hear what is on offer
    SURVEYING = auto()  # it gets the manifest, and compares its folder with it
    BUYING = auto()  # it bids, and stores what comes
    INSTALLING = auto()  # it finishes the folder, and runs the hooks that are due
    FOLLOWING = auto()  # it waits for its turn, for ``--before``, or for another release
    LEAVING = auto()  # it says that it has finished
    DONE = auto()


class Event(Enum):
    """How the work of a state ends."""

    CONNECTED = auto()
    NEW_OFFER = auto()
    KNOWN_OFFER = auto()  # it has dealt with this manifest, or failed to
    SURVEYED = auto()
    LISTED = auto()  # a dry run has found the changes
    ARRIVED = auto()  # every byte is here, even if the server no longer is
    WAIT = auto()
    DECLINED = auto()  # a follower will not take this release
    SUPERSEDED = auto()  # the server has announced a new release
    HUNG_UP = auto()  # the connection broke, or the client ended it in order to begin afresh
    FINISHED = auto()
    LEFT = auto()


_AT_ANY_TIME = {Event.HUNG_UP: State.OFFLINE, Event.FINISHED: State.LEAVING}
_WHILE_CONNECTED = {Event.SUPERSEDED: State.ENTERING, **_AT_ANY_TIME}

TRANSITIONS: dict[State, dict[Event, State]] = {
    State.OFFLINE: {
        Event.CONNECTED: State.ENTERING,
        Event.WAIT: State.OFFLINE,
        Event.ARRIVED: State.INSTALLING,
        **_AT_ANY_TIME,
    },
    State.ENTERING: {
        Event.NEW_OFFER: State.SURVEYING,
        Event.KNOWN_OFFER: State.FOLLOWING,
        **_WHILE_CONNECTED,
    },
    State.SURVEYING: {
        Event.SURVEYED: State.BUYING,
        Event.LISTED: State.DONE,
        Event.DECLINED: State.FOLLOWING,
        **_WHILE_CONNECTED,
    },
    State.BUYING: {Event.ARRIVED: State.INSTALLING, **_WHILE_CONNECTED},
    State.INSTALLING: {Event.WAIT: State.FOLLOWING, **_WHILE_CONNECTED},
    State.FOLLOWING: {Event.WAIT: State.FOLLOWING, **_WHILE_CONNECTED},
    State.LEAVING: {Event.LEFT: State.DONE, **_WHILE_CONNECTED},
}
