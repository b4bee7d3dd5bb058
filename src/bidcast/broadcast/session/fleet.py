"""All that a server does because it remembers its machines: the roster, rollouts and debts."""

import logging
import math
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

from msgspec.structs import replace

from bidcast.broadcast.fleet.rollout import Policy, Rollout
from bidcast.broadcast.fleet.roster import RosterEntry
from bidcast.broadcast.fleet.roster_file import Forget, Order, Promote, RosterFile
from bidcast.broadcast.fs.source import Snapshot
from bidcast.broadcast.jobs import BlockingJob
from bidcast.broadcast.market.auctioneer import Auctioneer
from bidcast.broadcast.market.debts import DebtSettler
from bidcast.broadcast.market.ledger import Ledger
from bidcast.broadcast.session.membership import Member, Membership, State
from bidcast.broadcast.session.peer import Peer
from bidcast.broadcast.session.roll_call import RollCall
from bidcast.broadcast.session.snapshot_switch import SnapshotSwitch
from bidcast.broadcast.session.turn_giver import Answer, TurnGiver
from bidcast.broadcast.wire import messages as m
from bidcast.broadcast.wire.release import signature_id

log = logging.getLogger(__name__)

_BATCHING_SECONDS = 0.05  # so that a fleet's news is decided on, and saved, together
_POLL_SECONDS = 1.0  # between looks for the operator's orders, and at the rollout's deadlines


class Fleet:
    """Follows what the clients say of their releases, and keeps the roster's file up to date.

    The protocol reports each admission, message and departure, and calls ``tick``.
    """

    def __init__(
        self,
        file: RosterFile,
        policy: Policy | None,
        membership: Membership,
        ledger: Ledger,
        snapshots: SnapshotSwitch,
    ) -> None:
        remembered = file.remembered
        self.clock = file.clock
        self.release = self.signature = ""  # on offer
        self.roll_call = RollCall(remembered.machines, membership, file.clock)
        self.turns: TurnGiver | None = None
        if policy:
            entries, members = self.roll_call.entries, membership.members
            self.turns = TurnGiver(policy, remembered.rollout, entries, members)
        elif remembered.rollout:
            log.warning("without --canary, --soak or --batch, the last run's rollout is given up")
        self.due = -math.inf  # when ``tick`` must next be called, if nothing else happens
        self._file, self._relay, self._membership = file, file.relay, membership
        self._debts = DebtSettler(ledger)
        self._kept_release = ""
        self._unsaved: dict[str, RosterEntry | None] = {}
        self._is_saving = False
        self._has_news = True
        self._decided_at = -math.inf
        self._sums = m.Relayed()
        self._jobs: list[BlockingJob] = []
        self._snapshots = snapshots
        self._orders: dict[int, bool] = {}  # by their numbers in the file, whether each is done
        self._take_orders(remembered.orders, now=0.0)

    @property
    def problems(self) -> list[str]:
        """What the operator should mend."""
        unsaved = self._file.problem
        if unsaved and self.turns:
            unsaved = f"no machine gets its turn, since {unsaved}"
        unreported = self._relay.problem if self._relay else ""
        return [problem for problem in (unsaved, unreported) if problem]

    @property
    def is_switching(self) -> bool:
        """Whether a rollout still needs the server, though its clients need no more data."""
        return bool(self.turns and self.turns.is_under_way)

    def offer(self, snapshot: Snapshot) -> None:
        """A snapshot goes on sale."""
        self.release = snapshot.release
        self.signature = signature_id(snapshot.manifest.tree.signature)
        self._kept_release = snapshot.folder_name if self._relay else ""
        self._has_news = True
        if self.turns and self.release:
            self.turns.offer(self.release, self.signature, self.clock())

    def forget_revoked(self, has_token: Callable[[str], bool], *, keep_members: bool) -> None:
        """Take the machines off the roster that could not connect again."""
        revoked = [id for id in self.roll_call.entries if not has_token(id)]
        self.roll_call.forget(revoked, keep_members=keep_members)

    # The clients.

    def on_enter(self, peer: Peer, member: Member) -> None:
        member.follows, member.stages = peer.enter.following, peer.enter.stages
        if not member.has_reported and (entry := self.roll_call.entries.get(member.id)):
            member.installed, member.relayed = entry.installed, entry.relayed

    def on_admit(self, peer: Peer) -> None:
        if self.turns and self.release:
            self.roll_call.note_news()
            self.turns.on_admit(peer, self.clock())

    def on_leave(self, peer: Peer) -> None:
        if self.turns:
            self.turns.on_leave(peer)

    def holds_back(self, peer: Peer, message: m.FromClient, now: float) -> bool:
        """Whether a message must wait for the client's turn. ``tick`` gives it back then."""
        return bool(self.turns and self.turns.holds_back(peer, message, now))

    def on_installed(self, peer: Peer, member: Member, installed: m.Installed) -> None:
        """Take a client's report of its releases."""
        before = member.installed
        if installed.failed_release and not installed.failed_signature:
            # It does not say under which signature. A new failure was under the one on offer.
            is_known = before.failed_release == installed.failed_release
            is_old_news = is_known and member.state in (State.CHECKING, State.WAITING)
            signature = before.failed_signature if is_old_news else self.signature
            installed = replace(installed, failed_signature=signature)
        self._debts.on_installed(member.id, before, installed)
        self._note_report(peer, member, installed)

    def on_goodbye(self, peer: Peer, member: Member, snapshot: Snapshot) -> None:
        """Take a goodbye for the news that the client has the release. It settles no debt."""
        if not peer.abilities.reports_every_install:
            self._note_report(peer, member, m.Installed(snapshot.release, snapshot.name))

    def on_relayed(self, member: Member, sums: m.Relayed) -> None:
        self._membership.note_relayed(member, sums if sums.machines else None)

    def on_hello(self, member: Member, hello: m.Hello, auctioneer: Auctioneer[Any]) -> None:
        self._debts.on_hello(member.id, hello, auctioneer)

    def on_follow(
        self, peer: Peer, member: Member, follow: m.Follow, auctioneer: Auctioneer[Any]
    ) -> None:
        self._debts.on_follow(member.id, follow, auctioneer)
        if not peer.abilities.reports_every_install and member.installed.failed_release:
            # It has dealt with this signature, so its failure stands.
            installed = replace(member.installed, failed_signature=self.signature)
            self._membership.note_report(member, installed)

    def _note_report(self, peer: Peer, member: Member, installed: m.Installed) -> None:
        self._membership.note_report(member, installed)
        if self.turns:
            self.turns.on_installed(peer, self.clock())
            if not member.follows:  # it may be gone again in a moment
                self._decided_at = -math.inf

    # Deciding and saving.

    def tick(self, now: float) -> list[Answer]:
        """Act on the news, and answer the clients that need no longer be held back."""
        self.roll_call.update(now)
        self._has_news |= self.roll_call.has_changes
        answers = []
        if now >= self._decision_due:
            changes = self.roll_call.take_changes()
            self._unsaved |= changes
            if self._relay and self._has_news:
                self._sums = self.roll_call.sums(self.release, self.signature)
            if self.turns:
                self.turns.decide(changes, self.clock())
                answers = self.turns.tell_all(now)
            self._decided_at, self._has_news = now, False
            if not self._is_saving:
                self._is_saving = True
                self._jobs.append(self._save())
        self.due = self._decision_due
        return answers

    def take_jobs(self) -> list[BlockingJob]:
        """The debts come first: once the roster has a report, that is no longer news."""
        jobs, self._jobs = self._debts.take_jobs() + self._jobs, []
        return jobs

    def close(self) -> None:
        """Save what is left, once every job is done."""
        self.roll_call.note_news()
        self.roll_call.note_all_seen()
        self._unsaved |= self.roll_call.take_changes()
        self._save().work()

    @property
    def _decision_due(self) -> float:
        return self._decided_at + (_BATCHING_SECONDS if self._has_news else _POLL_SECONDS)

    def _save(self) -> BlockingJob:
        changes, self._unsaved = self._unsaved, {}
        rollout = self.turns.rollout if self.turns else None
        kept_release, sums = self._kept_release, self._sums
        done_orders = [number for number, is_done in self._orders.items() if is_done]

        def work() -> dict[int, Order] | None:
            if self._relay and kept_release:
                self._relay.report(kept_release, sums)
            return self._file.save(changes, rollout, done_orders)

        return BlockingJob(work, partial(self._on_saved, rollout))

    def _on_saved(
        self, rollout: Rollout | None, orders: dict[int, Order] | None, now: float
    ) -> None:
        self._is_saving = False
        if orders is None:
            return
        self._take_orders(orders, now)
        self._has_news |= bool(self._unsaved)
        if self.turns:
            self._has_news |= self.turns.saved != rollout or self.turns.rollout != rollout
            self.turns.saved = rollout

    # The operator's orders.

    def _take_orders(self, orders: Mapping[int, Order], now: float) -> None:
        known = self._orders
        self._orders = {number: known.get(number, False) for number in orders}
        for number, order in orders.items():
            if number in known:
                continue
            if isinstance(order, Forget):
                self.roll_call.forget(order.ids)
                self._orders[number] = self._has_news = True
            else:
                # An operator who has just shipped a fix does not mean the release that it replaces.
                self._snapshots.request(partial(self._promote, number, order), now, fresh=True)

    def _promote(self, number: int, order: Promote, snapshot: Snapshot, now: float) -> None:
        is_still_served = snapshot.release == order.release and not self._snapshots.problem
        if self.turns and is_still_served:
            self.turns.promote(order.excused)
        self._orders[number] = self._has_news = True
