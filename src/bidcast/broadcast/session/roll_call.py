"""Keeps the roster in step with the clients of this run."""

import logging
import math
from collections.abc import Callable, Iterable

from msgspec.structs import replace

from bidcast.broadcast.fleet.roster import RosterEntry, failure_of, long_gone, sums_behind
from bidcast.broadcast.session.membership import ABSENT, GONE, Membership
from bidcast.broadcast.wire.messages import MAX_NOTE_LENGTH, Relayed
from bidcast.model.errors import quote

log = logging.getLogger(__name__)

_REVIEW_SECONDS = 60.0  # by which a killed server's ``last_seen`` may be early


class RollCall:
    """The roster of a running server. ``clock`` gives the time of day.

    A client is a *member* for one run of the server, and an *entry* of the roster across them.
    """

    def __init__(
        self, entries: dict[str, RosterEntry], membership: Membership, clock: Callable[[], float]
    ) -> None:
        self.entries = entries
        self._membership, self._clock = membership, clock
        self._changes: dict[str, RosterEntry | None] = {}  # not yet saved
        self._review_due = -math.inf
        self._expected = {id for id, entry in entries.items() if entry.follows and entry.is_here}
        for entry in list(entries.values()):
            if entry.is_here and not entry.follows:
                self._put(replace(entry, is_here=False))
        membership.expect(self._expected)

    @property
    def absent(self) -> list[RosterEntry]:
        """The machines that have not come since the server started, the longest away first."""
        members = self._membership.members
        away = (entry for id, entry in self.entries.items() if id not in members)
        return sorted(away, key=lambda entry: (entry.last_seen, entry.id))

    @property
    def has_changes(self) -> bool:
        return bool(self._changes)

    def last_seen(self, entry: RosterEntry) -> float:
        member = self._membership.members.get(entry.id)
        is_connected = member and member.state not in ABSENT | GONE
        return self._clock() if is_connected else entry.last_seen

    def sums(self, release: str, signature: str) -> Relayed:
        """The whole roster towards a release, with the clients behind its relays."""
        machines = behind = failed = absent = 0
        example = ""
        for entry in self.entries.values():
            below = sums_behind(entry, release, signature)
            is_missing = entry.follows and not entry.is_here
            is_absent = is_missing or entry.id not in self._membership.members
            is_behind = entry.installed.release != release and not is_absent
            failure = failure_of(entry.installed, release, signature)
            machines += 1 + below.machines
            absent += is_absent + below.absent
            behind += is_behind + below.behind
            failed += (failure is not None) + below.failed
            if not example:
                example = below.example or (f"{quote(entry.id)}: {failure}" if failure else "")
        most = 2**32 - 1
        return Relayed(
            release,
            signature,
            machines=min(machines, most),
            behind=min(behind, most),
            failed=min(failed, most),
            absent=min(absent, most),
            example=example[:MAX_NOTE_LENGTH],
        )

    def update(self, now: float) -> None:
        """Take in the news, and apply the deadlines."""
        membership = self._membership
        self.note_news()
        if self._expected and not membership.expected:
            for id in self._expected.difference(membership.members):
                log.warning("the follower %s has not come back since the restart", quote(id))
                self._put(replace(self.entries[id], is_here=False))
            self._expected = set()
        if now >= self._review_due:
            self._review_due = now + _REVIEW_SECONDS
            self.note_all_seen()
            self.forget(long_gone(self.entries.values(), self._clock()))

    def note_news(self) -> None:
        self._note(self._membership.take_changed())

    def note_all_seen(self) -> None:
        members = self._membership.members.values()
        self._note(member.id for member in members if member.state not in ABSENT | GONE)

    def forget(self, ids: Iterable[str], *, keep_members: bool = False) -> None:
        """Take machines off the roster, unless they are connected."""
        membership = self._membership
        self.note_news()
        for id in ids:
            member = membership.members.get(id)
            if id in self.entries and (not member or member.state in ABSENT | GONE):
                log.info("%s has left the roster", quote(id))
                del self.entries[id]
                self._changes[id] = None
                self._expected.discard(id)
                if not (member and keep_members):
                    membership.forget(id)

    def take_changes(self) -> dict[str, RosterEntry | None]:
        """The entries that have changed since the last call; ``None`` for one that has left."""
        changes, self._changes = self._changes, {}
        return changes

    def _note(self, ids: Iterable[str]) -> None:
        time, members = self._clock(), self._membership.members
        for member in (members[id] for id in ids if id in members):
            before = self.entries.get(member.id)
            entry = RosterEntry(
                member.id,
                last_seen=before.last_seen if before and member.has_timed_out else time,
                follows=member.follows,
                is_here=member.state not in GONE,
                installed=member.installed,
                relayed=member.relayed,
            )
            self._put(entry)

    def _put(self, entry: RosterEntry) -> None:
        self.entries[entry.id] = self._changes[entry.id] = entry
