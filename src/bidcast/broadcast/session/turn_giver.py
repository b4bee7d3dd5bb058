"""Runs a rollout among the connected clients: asks its policy, and tells each what it may do.

A client that can stage downloads at once, and is sent its ``Turn``. One that cannot would use a
release as soon as it had it, so its request for the manifest is held back until its turn.
"""

import logging
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from msgspec.structs import replace

from bidcast.broadcast.errors import ProtocolError
from bidcast.broadcast.fleet import rollout as rules
from bidcast.broadcast.fleet.rollout import Decision, Machine, Policy, Rollout, Step, Wave
from bidcast.broadcast.fleet.roster import RosterEntry, failure_of, sums_behind
from bidcast.broadcast.session.manifest_sender import Request
from bidcast.broadcast.session.membership import Event, Member, State
from bidcast.broadcast.session.peer import Peer
from bidcast.broadcast.wire import messages as m

log = logging.getLogger(__name__)

# What a client is told. It names no other client.
_NOTES = {
    Wave.CANARIES: "the canaries go first",
    Wave.SOAK: "the release is soaking on the canaries",
    Wave.RETRY: "the machines on which it failed try it again first",
    Wave.HALTED: "the rollout is halted, as the release has failed on a machine",
}
_BATCH_NOTE = "the machines switch in batches"

_REQUEST = Request | m.Hello  # which leads to having the release
_NEVER_HELD = m.Quit | m.Installed | m.Relayed | m.Progress | m.Hearing | m.Slow | m.TooBig
_MOST_HELD = 8  # messages


@dataclass
class _Connection:
    """What the rollout knows of an admitted client's present connection."""

    peer: Peer
    heard_since: float | None  # when it said what it has
    held: list[m.FromClient] = field(default_factory=list)
    is_let_in: bool = False  # it cannot stage, and has been given the release
    told: m.Turn | None = None


class Answer(NamedTuple):
    """The end of a client's wait: its messages, to be acted on now, or else why it is refused."""

    peer: Peer
    messages: list[m.FromClient]
    refusal: m.Refused | None = None


class TurnGiver:
    """The rollout of whichever release is on offer. Times are those of the day.

    A turn is passed on only once it is ``saved``, so that no restart can give it a second time.
    """

    def __init__(
        self,
        policy: Policy,
        rollout: Rollout | None,
        entries: Mapping[str, RosterEntry],
        members: Mapping[str, Member],
    ) -> None:
        self.rollout = self.saved = rollout
        self.decision: Decision | None = None
        self._policy, self._entries, self._members = policy, entries, members
        self._connections: dict[str, _Connection] = {}
        self._machines: dict[str, Machine] = {}
        self._is_offered = False  # until then, the machines are not known

    @property
    def is_under_way(self) -> bool:
        """Whether a connected client is about to switch, or to give its verdict."""
        if not self.rollout or self.rollout.halt:
            return False
        release = self.rollout.release
        reports = (self._members[id].installed for id in self._connections)
        return any(
            each.on_trial == release or (each.staged == release and not each.why_staged)
            for each in reports
        )

    def offer(self, release: str, signature: str, time: float) -> None:
        """A release goes on sale. Any other than the last starts afresh."""
        if self.rollout and self.rollout.release == release:
            self.rollout = replace(self.rollout, signature=signature)
        else:
            self.rollout = Rollout(release, signature)
        self._is_offered = True
        self.decide(list(self._entries), time)

    def promote(self, excused: Iterable[str]) -> None:
        if self.rollout:
            log.info("release %s is promoted", self.rollout.release)
            self.rollout = rules.promote(self.rollout, set(excused))

    # The clients.

    def on_admit(self, peer: Peer, time: float) -> None:
        heard_since = None if peer.abilities.says_what_it_has else time
        self._connections[peer.id] = _Connection(peer, heard_since)
        if self.rollout and _stages(peer):  # it may have a turn on disk that no longer holds
            self._tell(self._connections[peer.id], self._describe(self._entries[peer.id]))

    def on_installed(self, peer: Peer, time: float) -> None:
        if (connection := self._connections.get(peer.id)) and connection.heard_since is None:
            connection.heard_since = time

    def on_leave(self, peer: Peer) -> None:
        self._connections.pop(peer.id, None)

    def holds_back(self, peer: Peer, message: m.FromClient, now: float) -> bool:
        """Whether a message must wait for the client's turn. ``tell_all`` gives it back then."""
        connection = self._connections.get(peer.id) if peer.member else None
        if not connection or connection.peer is not peer or connection.is_let_in or _stages(peer):
            return False
        if not connection.held:
            if not isinstance(message, _REQUEST):
                return False
            peer.move(Event.HOLD, now)
        elif isinstance(message, _NEVER_HELD):
            return False
        elif len(connection.held) >= _MOST_HELD:
            raise ProtocolError(f"{type(message).__name__} is out of place")
        connection.held.append(message)
        return True

    def decide(self, changed: Iterable[str], time: float) -> None:
        """Ask the policy again. ``changed`` has the machines of which there is news."""
        if not (self.rollout and self._is_offered):
            return
        for id in changed:
            if id in self._entries:
                self._machines[id] = self._describe(self._entries[id])
            else:
                self._machines.pop(id, None)
        before = self.decision
        self.decision = rules.decide(self._policy, self.rollout, self._machines, time)
        self.rollout = self.decision.rollout
        _log_news(before, self.decision)

    def tell_all(self, now: float) -> list[Answer]:
        """Send the turns that have changed, and answer the clients that were held back."""
        if not self.decision:
            return []
        answers = []
        for id, connection in self._connections.items():
            peer, machine = connection.peer, self._machines[id]
            if _stages(peer):
                self._tell(connection, machine)
            elif connection.held:
                turn = self._turn(machine)
                if turn.granted:
                    answers.append(Answer(peer, connection.held))
                    connection.held, connection.is_let_in = [], True
                    peer.move(Event.LET_IN, now)
                elif turn.halted and not peer.enter.following:
                    answers.append(Answer(peer, [], m.Refused(turn.note)))
                elif turn != connection.told:
                    connection.told = turn
                    peer.outbox.put(m.Waiting(f"its turn has not come: {turn.note}"))
        return answers

    def _tell(self, connection: _Connection, machine: Machine) -> None:
        if (turn := self._turn(machine)) != connection.told:
            connection.told = turn
            connection.peer.outbox.put(turn)

    def _turn(self, machine: Machine) -> m.Turn:
        rollout, saved = self.rollout, self.saved
        assert rollout
        assert self.decision
        if rules.may_switch(rollout, machine):
            is_saved = saved and saved.release == rollout.release and machine.id in saved.turns
            if is_saved or rules.needs_no_turn(rollout, machine):
                return m.Turn(rollout.release, granted=True)
        note = _NOTES.get(self.decision.wave, _BATCH_NOTE)
        return m.Turn(rollout.release, granted=False, note=note, halted=bool(rollout.halt))

    # What the policy is told.

    def _describe(self, entry: RosterEntry) -> Machine:
        assert self.rollout
        release, signature = self.rollout.release, self.rollout.signature
        installed, member = entry.installed, self._members.get(entry.id)
        connection = self._connections.get(entry.id)
        heard_since = connection.heard_since if connection else None
        failure = failure_of(installed, release, signature)
        if (below := sums_behind(entry, release, signature)).failed:
            failure = f"it failed behind that relay, on {below.example}"
        step = Step.FAILED if failure is not None else self._step(entry, release)
        is_staged = step is Step.READY and installed.staged == release
        why_staged = installed.why_staged if is_staged else ""
        is_downloading = step is Step.READY and not is_staged and bool(member and member.stages)
        trouble = member.note if member and step is Step.BEHIND else ""
        return Machine(
            entry.id,
            step,
            is_canary=self._policy.is_canary(entry.id),
            is_empty=self._is_empty(entry, release),
            follows=entry.follows,
            is_here=entry.is_here,
            heard_since=heard_since,
            last_seen=entry.last_seen,
            is_declining=bool(why_staged) or is_downloading,
            is_parked=bool(why_staged) and not entry.follows,
            note=failure or why_staged or trouble,
        )

    def _is_empty(self, entry: RosterEntry, release: str) -> bool:
        """Whether a machine is without a release, or has this one on trial as its first."""
        installed, connection = entry.installed, self._connections.get(entry.id)
        if installed.on_trial == release:
            return entry.id in self._machines and self._machines[entry.id].is_empty
        if not (connection and connection.peer.abilities.says_what_it_has):
            return False
        has_failed_in_place = installed.failed_release and not _stages(connection.peer)
        return not (installed.release or installed.on_trial or has_failed_in_place)

    def _step(self, entry: RosterEntry, release: str) -> Step:
        """How far a machine is on which the release has not failed under its present signature."""
        assert self.rollout
        installed, member = entry.installed, self._members.get(entry.id)
        connection = self._connections.get(entry.id)
        if installed.on_trial == release:
            return Step.SWITCHING
        if installed.release == release and installed.failed_release != release:
            return Step.PROVEN
        if installed.staged == release and (entry.follows or installed.why_staged):
            return Step.READY
        if member and member.stages and not entry.follows and member.has_said_goodbye:
            return Step.BEHIND  # its next fetch asks again before it switches
        if installed.staged == release or (connection and connection.held):
            return Step.READY
        if member and connection and connection.heard_since is not None:
            if member.stages:  # a fetch with --stage leaves at once, so its turn must come first
                return Step.BEHIND if entry.follows else Step.READY
            if member.state is State.FOLLOWING:  # it has given up on this release
                return Step.BEHIND
        return Step.SWITCHING if entry.id in self.rollout.turns else Step.BEHIND


def _stages(peer: Peer) -> bool:
    return peer.enter.stages and peer.abilities.takes_turns


def _log_news(before: Decision | None, after: Decision) -> None:
    rollout = after.rollout
    if before and (before.rollout.release, before.wave) == (rollout.release, after.wave):
        return
    if after.wave is Wave.HALTED:
        log.warning("the rollout of %s is halted: %s", rollout.release, rollout.halt)
    elif after.wave is Wave.DONE:
        log.info("the rollout of %s is done, for the machines that are here", rollout.release)
    else:
        log.info("the rollout of %s waits for %s", rollout.release, after.waits_for)
