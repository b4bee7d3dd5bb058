"""Fixes taken out again, one at a time, to show that the simulator finds the fault of each."""

from collections.abc import Callable
from contextlib import contextmanager
from typing import NamedTuple
from unittest.mock import patch

import numpy as np
from msgspec.structs import replace

from bidcast.broadcast.client.session import Session
from bidcast.broadcast.fleet.roster_file import RosterFile
from bidcast.broadcast.fs.hash_cache import HashCache
from bidcast.broadcast.fs.source import BusyFiles
from bidcast.broadcast.install import hooks, lifecycle
from bidcast.broadcast.install.keeper import Keeper
from bidcast.broadcast.install.record import State as ReleaseState
from bidcast.broadcast.market.ledger import Ledger
from bidcast.broadcast.market.lots import clearing, composer, layout, open_lot
from bidcast.broadcast.market.patches.auctioneer import PatchAuctioneer
from bidcast.broadcast.mirror.part_writer import PartWriter
from bidcast.broadcast.session import membership
from bidcast.broadcast.session.membership import Membership, State
from bidcast.broadcast.session.server_protocol import ServerProtocol
from bidcast.broadcast.session.turn_giver import TurnGiver
from bidcast.broadcast.wire.messages import BadPatch
from bidcast.broadcast.wire.patches import apply_patch


class Undone(NamedTuple):
    patch: Callable  # gives a context in which the fault is back
    symptom: str  # what the simulator then says
    seed: int  # one that finds it; a change of the simulator or the protocol may move it


def _lost_clients_are_awaited_for_ever():
    """Only those that said hello, or said that they failed, count towards ``--wait-for``."""
    count = Membership._count

    def without_the_lost(self, states):
        timed_out = sum("not back" in member.note for member in self.members.values())
        return count(self, states) - timed_out * (states is membership.READY)

    return patch.object(Membership, "_count", without_the_lost)


def _only_a_sale_makes_a_run_count_as_cut_short():
    return patch.object(Ledger, "note_attendance", lambda self, clients: None)


def _finishers_are_forgotten():
    return patch.object(Ledger, "finishers", lambda self, manifest: [])


@contextmanager
def _waiting_for_the_scan_counts_as_absence():
    """A client that was sent away is back only once it is admitted, and its time runs on."""
    tick, apply = ServerProtocol.tick, Membership.apply

    def tick_while_closed(self, now):
        self.membership.tick(now)
        return min(tick(self, now), self.membership.due)

    def apply_without_return(self, member, event, now, note=""):
        deadline = self._return_by.get(member.id)
        apply(self, member, event, now, note)
        if deadline and member.state is State.CONNECTING:
            self._return_by = dict(
                sorted([*self._return_by.items(), (member.id, deadline)], key=_second)
            )

    moves = {membership.Event.TIME_OUT: State.FAILED}
    with (
        patch.object(Membership, "pause_absences", lambda self, now: None),
        patch.object(Membership, "resume_absences", lambda self, now: None),
        patch.object(ServerProtocol, "tick", tick_while_closed),
        patch.object(Membership, "apply", apply_without_return),
        patch.dict(membership.TRANSITIONS[State.CONNECTING], moves),
    ):
        yield


def _second(pair):
    return pair[1]


def _strikes_expire_in_three_seconds():
    strike = BusyFiles.strike

    def strike_afresh(self, paths, now):
        if now - self._last_strike >= 3:
            self.forgive()
        strike(self, paths, now)

    return patch.object(BusyFiles, "strike", strike_afresh)


def _any_client_puts_off_a_change():
    connected = State.CHECKING, State.FETCHING, State.IDLE
    is_connected = property(lambda member: member.state in connected)
    return patch.object(membership.Member, "is_progressing", is_connected)


def _part_files_have_no_layout():
    return patch.object(PartWriter, "_write_layout", lambda self, handle, number: None)


@contextmanager
def _pieces_on_their_way_count_as_lacking():
    with (
        patch.object(composer, "_bills_nobody_twice", lambda table: np.ones(len(table), bool)),
        patch.object(open_lot.OpenLot, "_would_pay_again", lambda self, bidder, held: False),
    ):
        yield


def _a_restart_forgets_the_rollout():
    load = RosterFile._load
    return patch.object(RosterFile, "_load", lambda self: load(self)._replace(rollout=None))


def _clients_that_cannot_stage_are_let_in():
    return patch.object(TurnGiver, "holds_back", lambda self, peer, message, now: False)


def _lots_are_not_encrypted():
    return patch.object(layout, "_cipher", lambda data, key, parcel: bytes(data))


def _any_creditor_gets_the_key():
    return patch.object(clearing, "_has_paid", lambda entry, packed_lot, lacks: True)


def _a_failed_patch_is_not_owed():
    receive = PatchAuctioneer._receive

    def receive_and_forget(self, bidder, message):
        is_taken = receive(self, bidder, message)
        if isinstance(message, BadPatch):
            self._owed[bidder.id].clear()
            bidder.mark((bidder.states == composer.OWED).nonzero()[0], composer.NEEDED)
        return is_taken

    return patch.object(PatchAuctioneer, "_receive", receive_and_forget)


def _patches_are_trusted():
    unpack = layout.Parcel.unpack

    def unpack_unchecked(self, packed, manifest, base=b""):
        return apply_patch(base, packed, self.size) if self.base else unpack(self, packed, manifest)

    return patch.object(layout.Parcel, "unpack", unpack_unchecked)


def _change_times_are_ignored(*also_ignored):
    def known(self, path, status, exactly=HashCache.known):
        if self._file and self._file.name == "index":  # the server's
            return exactly(self, path, status)
        record = self._records.get(path)
        ignored = {name: getattr(status, name) for name in ("ctime", "names", *also_ignored)}
        if record and replace(record.status, **ignored) == status:
            return replace(record, status=status)
        return None

    return patch.object(HashCache, "known", known)


def _inodes_are_reused_unnoticed():
    """ext4 gives a new file the inode of a removed one. tmpfs does not, so it is ignored here."""
    return _change_times_are_ignored("inode")


def _a_renewal_is_a_new_trial():
    renew = lifecycle._renew

    def renew_and_restart(record, event, terms):
        if record[record.current].signature != event.entry.signature:
            record = replace(record, running="")
        return renew(record, event, terms)

    return patch.object(lifecycle, "_renew", renew_and_restart)


def _a_stop_is_a_verdict():
    return patch.object(hooks, "_STOP_SECONDS", 0)


@contextmanager
def _a_trial_waits_for_the_server():
    tend = Session._tend

    async def tend_only_online(self):
        if self._line.connection:
            await tend(self)

    with (
        patch.object(Keeper, "resume", lambda self, progress: None),
        patch.object(Session, "_tend", tend_only_online),
    ):
        yield


@contextmanager
def _any_earlier_release_is_a_way_back():
    stage = lifecycle._stage

    def stage_over_a_trial(record, event, terms):
        if event.entry.key != record.current:
            record = replace(record, due=None).changed(record.current, state=ReleaseState.PROVEN)
        return stage(record, event, terms)

    with _a_trial_waits_for_the_server(), patch.object(lifecycle, "_stage", stage_over_a_trial):
        yield


UNDONE = {
    "reused-inode": Undone(_inodes_are_reused_unnoticed, "holds another version", 59),
    "hidden-write": Undone(_change_times_are_ignored, "has altered bytes", 3),
    "renewal": Undone(_a_renewal_is_a_new_trial, "quiet renewal", 43),
    "stopped-hook": Undone(_a_stop_is_a_verdict, "fair verdicts", 19),
    "unproven-way-back": Undone(_any_earlier_release_is_a_way_back, "never passed", 75),
    "offline-check": Undone(_a_trial_waits_for_the_server, "is stranded", 67),
    "lost-client": Undone(_lost_clients_are_awaited_for_ever, "did not finish", 133),
    "restart-wait": Undone(_only_a_sale_makes_a_run_count_as_cut_short, "did not finish", 22),
    "restart-exit": Undone(_finishers_are_forgotten, "the server did not exit", 78),
    "slow-hashing": Undone(_waiting_for_the_scan_counts_as_absence, "counts as failed", 13),
    "busy-file": Undone(_strikes_expire_in_three_seconds, "did not finish", 157),
    "low-bid": Undone(_any_client_puts_off_a_change, "held a fetch up", 9),
    "double-bill": Undone(_part_files_have_no_layout, "one bill", 246),
    "in-flight": Undone(_pieces_on_their_way_count_as_lacking, "counts again", 45),
    "lost-turns": Undone(_a_restart_forgets_the_rollout, "more than a batch", 599),
    "no-waiting": Undone(_clients_that_cannot_stage_are_let_in, "order: ", 47),
    "failed-patch": Undone(_a_failed_patch_is_not_owed, "did not finish", 124),
    "trusted-patch": Undone(_patches_are_trusted, "whole ", 124),
    "open-lot": Undone(_lots_are_not_encrypted, "in the clear", 1),
    "owed-key": Undone(_any_creditor_gets_the_key, "has not paid for", 2252),
}
