"""Fixes taken out again, one at a time, to show that the simulator finds the fault of each."""

from collections.abc import Callable
from contextlib import contextmanager
from typing import NamedTuple
from unittest.mock import patch

import numpy as np

from bidcast.broadcast.fleet.roster_file import RosterFile
from bidcast.broadcast.fs.source import BusyFiles
from bidcast.broadcast.market.ledger import Ledger
from bidcast.broadcast.market.lots import clearing, composer, layout, open_lot
from bidcast.broadcast.market.patches.auctioneer import PatchAuctioneer
from bidcast.broadcast.mirror.store import Store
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
    return patch.object(membership, "PROGRESSING", membership.PROGRESSING | {State.IDLE})


def _part_files_have_no_layout():
    return patch.object(Store, "_write_layout", lambda self, handle, number: None)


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


def _a_failed_patch_is_bought_again():
    receive = PatchAuctioneer._receive

    def receive_and_forget(self, bidder, message):
        is_taken = receive(self, bidder, message)
        if isinstance(message, BadPatch):
            bidder.states[bidder.states == composer.OWED] = composer.NEEDED
        return is_taken

    return patch.object(PatchAuctioneer, "_receive", receive_and_forget)


def _patches_are_trusted():
    unpack = layout.Parcel.unpack

    def unpack_unchecked(self, packed, manifest, base=b""):
        return apply_patch(base, packed, self.size) if self.base else unpack(self, packed, manifest)

    return patch.object(layout.Parcel, "unpack", unpack_unchecked)


UNDONE = {
    "lost-client": Undone(_lost_clients_are_awaited_for_ever, "did not finish", 22),
    "restart-wait": Undone(_only_a_sale_makes_a_run_count_as_cut_short, "did not finish", 160),
    "restart-exit": Undone(_finishers_are_forgotten, "the server did not exit", 2),
    "slow-hashing": Undone(_waiting_for_the_scan_counts_as_absence, "counts as failed", 13),
    "busy-file": Undone(_strikes_expire_in_three_seconds, "did not finish", 157),
    "low-bid": Undone(_any_client_puts_off_a_change, "held a fetch up", 9),
    "double-bill": Undone(_part_files_have_no_layout, "one bill", 129),
    "in-flight": Undone(_pieces_on_their_way_count_as_lacking, "counts again", 54),
    "lost-turns": Undone(_a_restart_forgets_the_rollout, "more than a batch", 599),
    "no-waiting": Undone(_clients_that_cannot_stage_are_let_in, "order: ", 47),
    "failed-patch": Undone(_a_failed_patch_is_bought_again, "one bill", 43),
    "trusted-patch": Undone(_patches_are_trusted, "whole ", 19),
    "open-lot": Undone(_lots_are_not_encrypted, "in the clear", 8),
    "owed-key": Undone(_any_creditor_gets_the_key, "has not paid for", 149),
}
