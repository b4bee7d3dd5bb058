"""The operator's orders to a server, given through its state folder: promote, and forget."""

import logging
import os
import sqlite3
import time
from collections.abc import Callable
from pathlib import Path

import msgspec

from bidcast.broadcast.errors import TransferError, cause, checked_path
from bidcast.broadcast.fleet import roster_file
from bidcast.broadcast.fleet.rollout import Rollout
from bidcast.broadcast.fleet.roster_file import Forget, Order, Promote, Remembered
from bidcast.broadcast.fs.locks import Use, is_held
from bidcast.model.errors import InputError, quote

log = logging.getLogger(__name__)

_PATIENCE = 15.0  # seconds for a running server to carry out an order
_POLL_SECONDS = 0.1


def promote(state: str | os.PathLike[str]) -> str:
    """Let a rollout go on to the rest of the fleet, past its canaries, its soak or a halt.

    A later failure halts it again. If the server is not running, it acts when it next starts.

    Args:
        state: The server's state folder.

    Returns:
        The id of the release.

    Raises:
        InputError: The folder has no rollout, or cannot be written.
        TransferError: The served folder has changed, so nothing is promoted.
    """
    folder, halt = checked_path(state, "state"), ""

    def order(remembered: Remembered) -> Promote:
        if not (rollout := remembered.rollout):
            raise InputError(
                f"{folder}: there is no rollout; serve with --canary, --soak or --batch for one"
            )
        nonlocal halt
        halt = rollout.halt
        return Promote(rollout.release, excused=tuple(rollout.failures))

    given, after = _give(folder, order)
    assert isinstance(given, Promote)
    if after and not _has_taken_effect(given, after.rollout):
        raise TransferError(
            f"release {given.release} is not promoted, since the served folder no longer holds it; "
            "'bidcast status' shows what is on offer"
        )
    if halt:
        log.warning("going on, although it had halted %s", halt)
    return given.release


def _has_taken_effect(order: Promote, rollout: Rollout | None) -> bool:
    if not rollout or rollout.release != order.release:
        return False
    return rollout.is_open and rollout.excused.issuperset(order.excused)


def forget(state: str | os.PathLike[str], *ids: str) -> None:
    """Take machines off a server's roster. One that connects again is on it again.

    If the server is not running, it acts when it next starts.

    Args:
        state: The server's state folder.
        ids: The machines.

    Raises:
        InputError: One is not on the roster, or the folder cannot be written. None is forgotten.
        TransferError: One is connected, and so stays. The others are forgotten.
    """
    folder = checked_path(state, "state")

    def order(remembered: Remembered) -> Forget:
        if unknown := [id for id in ids if id not in remembered.machines]:
            raise InputError(f"{folder}: the roster has no machine {quote(unknown[0])}")
        return Forget(ids)

    _, after = _give(folder, order)
    if after and (staying := [id for id in ids if id in after.machines]):
        raise TransferError(
            f"{quote(staying[0])} is connected, so it stays on the roster; stop it first, or "
            "revoke its token"
        )


def _give(state: Path, make: Callable[[Remembered], Order]) -> tuple[Order, Remembered | None]:
    """Add an order, and give it with what the file holds once a running server has acted."""
    path = state / roster_file.FILE_NAME
    if not os.path.isfile(path):
        raise InputError(f"{state}: no roster here; name the folder given to serve as --state")
    try:
        with roster_file.transaction(path) as db:
            order = make(roster_file.read(db))
            number = roster_file.add_order(db, order)
        give_up_at = time.monotonic() + _PATIENCE
        while is_held(state, Use.STATE) and time.monotonic() < give_up_at:
            time.sleep(_POLL_SECONDS)
            with roster_file.transaction(path) as db:
                if not db.execute("SELECT 1 FROM orders WHERE number = ?", [number]).fetchone():
                    return order, roster_file.read(db)
    except (OSError, sqlite3.Error, msgspec.MsgspecError) as error:
        raise InputError(f"{path}: cannot write it: {cause(error)}") from None
    log.warning("no server has acted on this yet; it will as soon as it runs")
    return order, None
