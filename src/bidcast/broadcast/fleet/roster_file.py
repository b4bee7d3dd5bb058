"""The file in the state folder that keeps the roster and the rollout, and takes orders.

It is SQLite, so that a command can add an order whether or not a server is running. It is opened
for each use, and the server has all of it in memory, so one that is lost is simply written again.
"""

import logging
import os
import secrets
import sqlite3
import time
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

import msgspec
from msgspec import Struct

from bidcast.broadcast.errors import cause
from bidcast.broadcast.fleet.relay import RelayReporter
from bidcast.broadcast.fleet.rollout import Rollout
from bidcast.broadcast.fleet.roster import RosterEntry
from bidcast.model.errors import InputError

log = logging.getLogger(__name__)

FILE_NAME = "roster.sqlite"

_TABLES = (
    "machines (id TEXT PRIMARY KEY, entry BLOB NOT NULL)",
    "server (id INTEGER PRIMARY KEY, mark BLOB NOT NULL, rollout BLOB NOT NULL)",
    "orders (number INTEGER PRIMARY KEY AUTOINCREMENT, body BLOB NOT NULL)",
)
_DAMAGE = sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB, sqlite3.SQLITE_ERROR


class Promote(Struct, frozen=True, tag="promote"):
    """Go on with this release, in spite of the failures that the operator was shown."""

    release: str
    excused: tuple[str, ...]


class Forget(Struct, frozen=True, tag="forget"):
    """Take these machines off the roster."""

    ids: tuple[str, ...]


Order = Promote | Forget

_ENTRY = msgspec.json.Decoder(RosterEntry)
_ROLLOUT = msgspec.json.Decoder(Rollout | None)
_ORDER = msgspec.json.Decoder(Order)


class Remembered(NamedTuple):
    """What the file holds. Its orders are those that no server has yet carried out."""

    machines: dict[str, RosterEntry]
    rollout: Rollout | None
    orders: dict[int, Order]


class RosterFile:
    """A server's side of the file. Constructing it reads what is ``remembered``.

    ``problem`` says why the last ``save`` failed, if it did. ``clock`` gives the time of day.
    A ``relay`` also reports the roster's sums.
    """

    def __init__(
        self,
        state: Path,
        relay: RelayReporter | None = None,
        clock: Callable[[], float] = time.time,
    ) -> None:
        self.relay, self.clock, self.problem = relay, clock, ""
        self._path = state / FILE_NAME
        self.remembered = self._load()
        self._machines = dict(self.remembered.machines)
        self._unsaved: set[str] = set()
        self._mark, self._rollout = b"", self.remembered.rollout  # as we last wrote them

    def save(
        self,
        changes: Mapping[str, RosterEntry | None],
        rollout: Rollout | None,
        done_orders: Collection[int] = (),
    ) -> dict[int, Order] | None:
        """Write changes durably, and give the orders that are left; or ``None`` if it failed."""
        for id, entry in changes.items():
            if entry:
                self._machines[id] = entry
            else:
                self._machines.pop(id, None)
        self._unsaved.update(changes)
        try:
            with transaction(self._path) as db:
                mark = self._write(db, rollout, done_orders)
                orders = _orders(db)
        except (sqlite3.Error, msgspec.MsgspecError) as error:
            if _is_damage(error):
                self._set_aside()
            problem = f"the roster {self._path} cannot be written: {cause(error)}"
            if problem != self.problem:
                log.warning("%s", problem)
            self.problem = problem
            return None
        self._unsaved, self._mark, self._rollout = set(), mark, rollout
        self.problem = ""
        return orders

    def _write(
        self, db: sqlite3.Connection, rollout: Rollout | None, done_orders: Collection[int]
    ) -> bytes:
        """Gives the mark by which the next call knows that the file is as this one left it."""
        if db.execute("SELECT mark FROM server").fetchall() != [(self._mark,)]:
            db.execute("DELETE FROM machines")
            self._unsaved.update(self._machines)
        elif not (self._unsaved or done_orders or rollout != self._rollout):
            return self._mark
        for id in self._unsaved:
            if entry := self._machines.get(id):
                row = id, msgspec.json.encode(entry)
                db.execute("INSERT OR REPLACE INTO machines VALUES (?, ?)", row)
            else:
                db.execute("DELETE FROM machines WHERE id = ?", [id])
        db.executemany("DELETE FROM orders WHERE number = ?", [[number] for number in done_orders])
        mark = secrets.token_bytes(8)
        sql = "INSERT OR REPLACE INTO server VALUES (1, ?, ?)"
        db.execute(sql, (mark, msgspec.json.encode(rollout)))
        return mark

    def _load(self) -> Remembered:
        try:
            with transaction(self._path) as db:
                return read(db)
        except (sqlite3.Error, msgspec.MsgspecError) as error:
            if not _is_damage(error):
                raise InputError(f"{self._path}: cannot open it: {cause(error)}") from None
            log.warning(
                "%s is damaged (%s); the roster begins anew, and a rollout with its canaries",
                self._path,
                cause(error),
            )
        self._set_aside()
        return Remembered({}, None, {})

    def _set_aside(self) -> None:
        with suppress(OSError):
            self._path.replace(self._path.with_suffix(".damaged"))


@contextmanager
def transaction(path: Path) -> Iterator[sqlite3.Connection]:
    """Open the file, or make it, and shut other writers out until the block ends."""
    with closing(sqlite3.connect(path)) as db, db:
        db.execute("BEGIN IMMEDIATE")
        for table in _TABLES:
            db.execute(f"CREATE TABLE IF NOT EXISTS {table}")
        yield db


def read(db: sqlite3.Connection) -> Remembered:
    entries = (
        _ENTRY.decode(row) for (row,) in db.execute("SELECT CAST(entry AS BLOB) FROM machines")
    )
    rollouts = [
        _ROLLOUT.decode(row) for (row,) in db.execute("SELECT CAST(rollout AS BLOB) FROM server")
    ]
    machines = {entry.id: entry for entry in entries}
    return Remembered(machines, rollouts[0] if rollouts else None, _orders(db))


def standing_halt(state: Path) -> str:
    """Why the rollout in a state folder is halted, unless the operator has since promoted it."""
    if not os.path.isfile(state / FILE_NAME):
        return ""
    try:
        with transaction(state / FILE_NAME) as db:
            _, rollout, orders = read(db)
    except (sqlite3.Error, msgspec.MsgspecError):
        return ""  # ``RosterFile`` reports it
    promoted = {order.release for order in orders.values() if isinstance(order, Promote)}
    return rollout.halt if rollout and rollout.release not in promoted else ""


def add_order(db: sqlite3.Connection, order: Order) -> int:
    """Gives the order's number."""
    added = db.execute("INSERT INTO orders (body) VALUES (?)", [msgspec.json.encode(order)])
    return added.lastrowid or 0


def _orders(db: sqlite3.Connection) -> dict[int, Order]:
    rows = db.execute("SELECT number, CAST(body AS BLOB) FROM orders ORDER BY number")
    return {number: _ORDER.decode(body) for number, body in rows}


def _is_damage(error: Exception) -> bool:
    """Whether an error is one of the contents, and not of access or space."""
    return getattr(error, "sqlite_errorcode", sqlite3.SQLITE_CORRUPT) & 0xFF in _DAMAGE
