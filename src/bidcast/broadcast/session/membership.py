"""Each client's place in a run of the server, as one state machine.

Everything that depends on the clients as a whole is derived from their states: when the rounds
may run, when ``--exit-after`` is reached, and how long a change of the folder is put off.
"""

import logging
import math
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field
from enum import Enum, StrEnum, auto

from bidcast.broadcast.errors import ProtocolError
from bidcast.broadcast.wire.messages import Installed, Progress, Relayed
from bidcast.model.errors import quote

log = logging.getLogger(__name__)

RETURN_SECONDS = 20.0  # for a client that is lost or was sent away, after which it has failed
REJOIN_SECONDS = 5.0  # of waiting after a run that was cut short, whose clients may be long done
CHECKING_SECONDS = 10.0  # for those that are on their way when a wait ends
FOLLOWER_SECONDS = 3.0  # for other followers to reconnect, after one has come back by itself
COMEBACK_SECONDS = 10.0  # for the followers of the last run to reconnect
GRACE_SECONDS, LONGEST_GRACE = 10.0, 160.0  # for which a change of the folder may be put off
_REMEMBERED = 10_000  # clients


class State(StrEnum):
    """Where a client stands. The values are the words that the operator sees."""

    CONNECTING = "connecting"  # it waits while the server reads the folder
    CHECKING = "checking"  # it gets the manifest, and compares its own folder with it
    WAITING = "waiting"  # it cannot stage a release, so it gets none before its turn
    FETCHING = "fetching"
    IDLE = "idle"  # it is connected and gets nothing, as its bids lose or do not come
    FOLLOWING = "following"  # it is connected, and waits for the next release
    SENT_AWAY = "sent away"  # it was told to connect again
    LOST = "lost"
    FINISHED = "finished"
    FAILED = "failed"


class Event(Enum):
    """What can happen to a client."""

    ENTER = auto()
    ADMIT = auto()
    HOLD = auto()
    LET_IN = auto()
    HELLO = auto()
    FOLLOW = auto()
    WIN = auto()
    PASS_OVER = auto()
    BYE = auto()
    FAIL = auto()  # it gives up, or is refused
    SEND_AWAY = auto()
    DISCONNECT = auto()
    TIME_OUT = auto()


_LEAVING = {
    Event.FAIL: State.FAILED,
    Event.SEND_AWAY: State.SENT_AWAY,
    Event.DISCONNECT: State.LOST,
}
_BIDDING = {Event.WIN: State.FETCHING, Event.PASS_OVER: State.IDLE}
_ENDING = {Event.FOLLOW: State.FOLLOWING, Event.BYE: State.FINISHED, **_LEAVING}

TRANSITIONS: dict[State, dict[Event, State]] = {
    State.CONNECTING: {Event.ADMIT: State.CHECKING, **_LEAVING},
    State.CHECKING: {
        Event.HOLD: State.WAITING,
        Event.HELLO: State.FETCHING,
        Event.FOLLOW: State.FOLLOWING,
        **_LEAVING,
    },
    State.WAITING: {Event.LET_IN: State.CHECKING, **_LEAVING},
    State.FETCHING: {**_BIDDING, **_ENDING},
    State.IDLE: {**_BIDDING, **_ENDING},
    # A lot that was being cleared as it finished may still be awarded.
    State.FOLLOWING: {**dict.fromkeys(_BIDDING, State.FOLLOWING), **_ENDING},
    State.SENT_AWAY: {Event.ENTER: State.CONNECTING, Event.TIME_OUT: State.FAILED},
    State.LOST: {Event.ENTER: State.CONNECTING, Event.TIME_OUT: State.FAILED},
    State.FINISHED: {Event.ENTER: State.CONNECTING},
    State.FAILED: {Event.ENTER: State.CONNECTING},
}

ABSENT = frozenset({State.SENT_AWAY, State.LOST})  # expected back
ARRIVING = frozenset({State.SENT_AWAY, State.CONNECTING, State.CHECKING})  # a wave waits for them
# Those that are sent away together are awaited, or the first one back would have a stream alone.
SHARING = frozenset({State.FOLLOWING, State.FETCHING})
GONE = frozenset({State.FINISHED, State.FAILED})
SETTLED = GONE | {State.FOLLOWING}  # counts towards --exit-after
READY = SETTLED | {State.WAITING, State.FETCHING, State.IDLE}  # counts towards --wait-for


@dataclass
class Member:
    """What the operator may know of one client, which is never its bid.

    ``needed``, ``found`` and ``lacking`` are bytes of its latest fetch, which ``instance`` names.
    """

    id: str
    state: State
    note: str = ""
    address: str = ""
    instance: bytes = b""
    restarts: int = 0  # times that this fetch was sent away
    is_losing: bool = False  # its last bid lost, perhaps on an earlier connection
    in_wave: bool = False  # this fetch has been gathered with others
    buying: bool = False  # it said hello with needs, and has not reported that they are met
    follows: bool = False
    stages: bool = False
    has_timed_out: bool = False  # it has failed by not coming back
    has_reported: bool = False  # until it has, ``installed`` is what the roster remembers
    installed: Installed = field(default_factory=Installed)
    relayed: Relayed | None = None
    needed: int = 0
    found: int = 0
    lacking: int = 0
    loss: float = 0.0

    @property
    def has_said_goodbye(self) -> bool:
        """Whether its fetch is known to have ended, well or badly."""
        return self.state in GONE and not self.has_timed_out

    @property
    def is_progressing(self) -> bool:
        """Whether it is on its way to the end of its fetch, and so may put off a change."""
        return self.state in (State.CHECKING, State.FETCHING) and not self.is_losing

    def on_progress(self, progress: Progress) -> None:
        self.needed, self.found, self.lacking = progress.needed, progress.found, progress.lacking
        self.note = progress.trouble
        self.buying &= progress.lacking > 0
        if progress.sent:
            self.loss = progress.loss

    def on_installed(self, installed: Installed) -> None:
        if self.state is State.FOLLOWING and self.installed.staged and not installed.staged:
            self.note = ""  # it said why the release stayed staged
        self.installed, self.has_reported = installed, True


class Membership:
    """All the clients that a server has met, and the decisions that follow from their states.

    The rounds wait once for the clients of ``wait_for``. With ``gather`` they wait for every
    *wave* instead: from a client that finds the server idle until so many seconds have passed, or
    ``wait_for`` clients are in. After a restart they also wait for the followers that are
    ``expected``, or the first one back would have a stream alone.
    """

    def __init__(
        self, wait_for: int = 0, wait_timeout: float | None = None, gather: float | None = None
    ) -> None:
        self.members: dict[str, Member] = {}
        self.wait_for = wait_for
        self.started = bool(gather) or not wait_for  # whether that one wait is over
        self.expected: set[str] = set()
        self._expected_due = math.inf
        self._changed: dict[str, None] = {}  # the ids of which there is news for the roster
        self._forgotten: list[Member] = []
        self._gather = gather
        self._window_ends: float | None = None
        self._in_window: set[str] = set()
        self._stragglers: set[str] = set()  # for whom the wave waits a little longer
        self._stragglers_due = math.inf
        self._wait_timeout = wait_timeout or math.inf
        self._waiting_ends = self._checking_ends = math.inf
        self._in_state: Counter[State] = Counter()
        self._return_by: dict[str, float] = {}  # of the absent ones, earliest first
        self._pauses, self._paused_at = 0, 0.0
        self._needed = self._found = 0  # in fetches that are no longer listed

    @property
    def awaited(self) -> int:
        """How many clients have yet to connect before the rounds begin."""
        return 0 if self.started else max(0, self.wait_for - len(self.members))

    @property
    def may_sell(self) -> bool:
        return self.is_past_waiting and not (self._stragglers or self.expected)

    @property
    def followers(self) -> int:
        return self._in_state[State.FOLLOWING]

    @property
    def settled(self) -> int:
        """How many clients have finished or failed, or only follow."""
        return self._count(SETTLED)

    @property
    def put_off(self) -> float:
        """The seconds for which a change of the folder should wait, so that fetches can finish.

        It doubles each time that a fetch is sent away, or a busy folder would starve it.
        """
        if not self.is_past_waiting:
            return 0.0
        moving = (each.restarts for each in self.members.values() if each.is_progressing)
        if not (restarts := max(moving, default=0)):
            return 0.0
        doublings = min(restarts - 1, 16)  # or the power could overflow
        return min(GRACE_SECONDS * 2.0**doublings, LONGEST_GRACE)

    @property
    def is_recovering(self) -> bool:
        """Whether any fetch that was sent away is still trying to finish."""
        resting = SETTLED | {State.IDLE, State.WAITING}
        return any(each.restarts and each.state not in resting for each in self.members.values())

    @property
    def totals(self) -> tuple[int, int]:
        """The bytes that all fetches needed, and found in their own folders."""
        listed = self.members.values()
        return (
            self._needed + sum(member.needed for member in listed),
            self._found + sum(member.found for member in listed),
        )

    @property
    def due(self) -> float:
        """When ``tick`` must next be called, if nothing else happens."""
        deadlines = [self._next_return, self._window_ends or math.inf]
        if not self.started:
            deadlines += self._waiting_ends, self._checking_ends
        if self._stragglers:
            deadlines.append(self._stragglers_due)
        if self.expected:
            deadlines.append(self._expected_due)
        return min(deadlines)

    def expect(self, followers: Iterable[str]) -> None:
        """Name those that were connected when the last run ended."""
        self.expected = set(followers)

    def begin(self, finishers: Iterable[str], now: float, *, resumed: bool) -> None:
        """Start the clock of ``--wait-for``. ``resumed``: the run before was cut short."""
        for id in finishers:
            if id not in self.members:
                self._add(Member(id, State.FINISHED, "it finished before the server restarted"))
        self._expected_due, self._stragglers_due = now + COMEBACK_SECONDS, now + CHECKING_SECONDS
        self._waiting_ends = now + min(self._wait_timeout, REJOIN_SECONDS if resumed else math.inf)

    def enter(self, id: str, instance: bytes, address: str, now: float) -> Member:
        """Take in a client that has no other connection."""
        if member := self.members.get(id):
            # A fetch that has no name of its own is new if the last one has finished.
            if member.instance != instance or (not instance and member.state is State.FINISHED):
                self._retire_fetch(member)
            self.apply(member, Event.ENTER, now)
        else:
            self._add(member := Member(id, State.CONNECTING))
        member.instance, member.address, member.note = instance, address, ""
        self._changed[id] = None
        if id in self.expected:
            self.expected.remove(id)
            self._await_straggler(member, now)
        return member

    def note_report(self, member: Member, installed: Installed) -> None:
        member.on_installed(installed)
        self._changed[member.id] = None

    def note_relayed(self, member: Member, sums: Relayed | None) -> None:
        member.relayed = sums
        self._changed[member.id] = None

    def take_changed(self) -> list[str]:
        """The clients that have come, gone or reported since the last call."""
        changed, self._changed = list(self._changed), {}
        return changed

    def forget(self, id: str) -> None:
        """Neither list nor await a client that is not connected."""
        self.expected.discard(id)
        self._stragglers.discard(id)
        self._return_by.pop(id, None)
        if member := self.members.get(id):
            self._remove(member)
            self._forgotten.append(member)

    def apply(self, member: Member, event: Event, now: float, note: str = "") -> None:
        """Move a client as the table says, or raise ``ProtocolError`` if it has no such move."""
        state = TRANSITIONS[member.state].get(event)
        if state is None:
            raise ProtocolError(f"{event.name.title()} is out of place")
        self._in_state[member.state] -= 1
        self._in_state[state] += 1
        before, member.state, member.note = member.state, state, note or member.note
        self._return_by.pop(member.id, None)
        member.has_timed_out = event is Event.TIME_OUT
        if event in (Event.WIN, Event.PASS_OVER):
            member.is_losing = event is Event.PASS_OVER
        else:
            self._changed[member.id] = None
        if event is Event.LET_IN:  # with others of its batch
            self._await_straggler(member, now)
        if state in ABSENT:
            self._return_by[member.id] = now + RETURN_SECONDS
        if state is State.SENT_AWAY:
            if before in SHARING:
                self._await_straggler(member, now)
            if before is State.FOLLOWING:  # there is a new release
                member.in_wave = not self._gather
            else:
                member.restarts += 1
        elif state not in ARRIVING:
            self._stragglers.discard(member.id)
        if state is State.FINISHED:
            member.lacking = 0
        elif event is Event.FOLLOW:
            self._retire_fetch(member)

    def join_wave(self, member: Member, now: float, *, needs_data: bool, following: bool) -> float:
        """Count a client that has said hello, and give the seconds for which it is held back."""
        seconds = self._gather or (FOLLOWER_SECONDS if following else 0)
        member.buying = False
        if seconds and needs_data and not member.in_wave and self._is_idle:
            self._window_ends, self._in_window = now + seconds, set()
        member.in_wave, member.buying = True, needs_data
        if self._window_ends is None:
            return 0.0
        self._in_window.add(member.id)
        if 1 < self.wait_for <= len(self._in_window):
            self._window_ends = None
        return max(0.0, (self._window_ends or now) - now)

    def pause_absences(self, now: float) -> None:
        """Stop the clocks of the absent, who may be back and unable to say so. Pauses nest."""
        if not self._pauses:
            self._paused_at = now
        self._pauses += 1

    def resume_absences(self, now: float) -> None:
        self._pauses -= 1
        if not self._pauses:
            seconds = now - self._paused_at
            self._return_by = {id: end + seconds for id, end in self._return_by.items()}
            self._stragglers_due += seconds

    def tick(self, now: float) -> list[Member]:
        """Apply the deadlines, and start the rounds if it is time. Returns those given up on."""
        overdue, self._forgotten = self._forgotten, []
        while self._next_return <= now:
            overdue.append(member := self.members[next(iter(self._return_by))])
            note = f"{member.note}, and it was not back in {RETURN_SECONDS:g} s"
            self.apply(member, Event.TIME_OUT, now, note)
            log.warning("%s failed: %s", quote(member.id), note)
        if not self.started and now >= self._waiting_ends:
            self._stop_waiting(now)
        if self._count(READY) >= self.wait_for or now >= self._checking_ends:
            self.started = True
        if self._window_ends is not None and now >= self._window_ends:
            self._window_ends, self._stragglers_due = None, now + CHECKING_SECONDS
            self._stragglers.update(id for id, m in self.members.items() if m.state in ARRIVING)
        if now >= self._expected_due:
            self.expected.clear()
        if now >= self._stragglers_due:
            self._stragglers.clear()
        return overdue

    @property
    def is_past_waiting(self) -> bool:
        """Whether the first wait is over, and no wave is being gathered."""
        return self.started and self._window_ends is None

    @property
    def _is_idle(self) -> bool:
        """Whether there is neither a window nor a stream for a newcomer to share."""
        buying = (each.buying and each.state is State.FETCHING for each in self.members.values())
        return self.is_past_waiting and not any(buying)

    @property
    def _next_return(self) -> float:
        return math.inf if self._pauses else next(iter(self._return_by.values()), math.inf)

    def _await_straggler(self, member: Member, now: float) -> None:
        self._stragglers.add(member.id)
        self._stragglers_due = now + CHECKING_SECONDS

    def _stop_waiting(self, now: float) -> None:
        self._waiting_ends, self._checking_ends = math.inf, now
        if self.awaited:
            came = len(self.members)
            log.warning("starting with %d of the %d awaited clients", came, self.wait_for)
            # They may only now get the manifest, and should still share the first lot.
            self.wait_for, self._checking_ends = came, now + CHECKING_SECONDS

    def _count(self, states: Iterable[State]) -> int:
        return sum(self._in_state[state] for state in states)

    def _add(self, member: Member) -> None:
        self.members[member.id] = member
        self._in_state[member.state] += 1
        if len(self.members) > _REMEMBERED and self._count(GONE):
            self._remove(next(each for each in self.members.values() if each.state in GONE))

    def _remove(self, member: Member) -> None:
        self._retire_fetch(self.members.pop(member.id))
        self._in_state[member.state] -= 1

    def _retire_fetch(self, member: Member) -> None:
        self._needed += member.needed
        self._found += member.found
        member.needed = member.found = member.lacking = member.restarts = 0
        member.loss, member.in_wave, member.is_losing = 0.0, False, False
