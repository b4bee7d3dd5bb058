"""The ledger: every round's charges, and which paid chunks are still owed, in SQLite."""

import fcntl
import os
import sqlite3
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

from bidcast.broadcast.errors import TransferError, cause
from bidcast.model.errors import InputError

FILE_NAME = "ledger.sqlite"
SCHEMA_VERSION = 1

_APPLICATION_ID = int.from_bytes(b"bidc", "big")
_NOW = "strftime('%Y-%m-%dT%H:%M:%fZ', 'now')"
_SCHEMA = f"""
BEGIN;
CREATE TABLE runs (
    id INTEGER PRIMARY KEY,
    started TEXT NOT NULL DEFAULT ({_NOW}),
    mechanism TEXT NOT NULL,
    cost INTEGER NOT NULL,
    finished INTEGER NOT NULL DEFAULT 0
);
CREATE TABLE rounds (
    id INTEGER PRIMARY KEY,
    run INTEGER NOT NULL REFERENCES runs,
    closed TEXT NOT NULL DEFAULT ({_NOW}),
    transmissions INTEGER NOT NULL
);
CREATE TABLE charges (
    round INTEGER NOT NULL REFERENCES rounds,
    client TEXT NOT NULL,
    chunk TEXT NOT NULL,
    digest BLOB NOT NULL,
    amount INTEGER NOT NULL CHECK (amount >= 0),
    delivered INTEGER NOT NULL DEFAULT 0,
    PRIMARY KEY (round, client)
) WITHOUT ROWID;
CREATE UNIQUE INDEX owed ON charges (client, chunk, digest) WHERE NOT delivered;
PRAGMA application_id = {_APPLICATION_ID};
PRAGMA user_version = {SCHEMA_VERSION};
COMMIT;
"""


class Item(NamedTuple):
    """A chunk for a client. The digest tells it from other bytes served under the same name."""

    client: str
    chunk: str
    digest: bytes


class Charge(NamedTuple):
    round: int
    client: str
    chunk: str
    amount: int  # millionths
    delivered: bool


class Statement(NamedTuple):
    rounds: int
    transmissions: int
    cost: int  # of all the transmissions, in millionths
    charges: list[Charge]


class Ledger:
    """The one writer of a state folder. Use it from one thread at a time."""

    def __init__(self, state: Path, mechanism: str, cost: int) -> None:
        self._path = state / FILE_NAME
        with ExitStack() as stack:
            try:
                state.mkdir(mode=0o700, parents=True, exist_ok=True)
                lock = os.open(state, os.O_RDONLY)
                stack.callback(os.close, lock)
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
                self._db = sqlite3.connect(self._path, timeout=30, check_same_thread=False)
                stack.callback(self._db.close)
                self._open(mechanism, cost)
            except BlockingIOError:
                raise InputError(f"{state}: another server is using this state folder") from None
            except (OSError, sqlite3.Error) as error:
                raise InputError(f"{self._path}: cannot open it: {cause(error)}") from None
            self._release = stack.pop_all()

    def owed(self) -> list[Item]:
        rows = self._db.execute("SELECT client, chunk, digest FROM charges WHERE NOT delivered")
        return [Item(*row) for row in rows]

    def bill(self, transmissions: int, charges: Iterable[tuple[Item, int]]) -> int:
        """Record a round and all its charges, durably or not at all. Returns its number."""
        with self._transaction():
            number = self._db.execute(
                "INSERT INTO rounds (run, transmissions) VALUES (?, ?)", (self._run, transmissions)
            ).lastrowid
            self._db.executemany(
                "INSERT INTO charges (round, client, chunk, digest, amount) VALUES (?, ?, ?, ?, ?)",
                [(number, *item, amount) for item, amount in charges],
            )
        return number or 0

    def deliver(self, items: Iterable[Item]) -> None:
        with self._transaction():
            self._db.executemany(
                "UPDATE charges SET delivered = 1 "
                "WHERE client = ? AND chunk = ? AND digest = ? AND NOT delivered",
                items,
            )

    def close(self, *, finished: bool) -> None:
        """``finished``: no transfer was cut short."""
        with self._release, suppress(sqlite3.Error):  # every charge is already safe
            with self._db:
                self._db.execute("UPDATE runs SET finished = ? WHERE id = ?", (finished, self._run))
            # At rest it is one file, which can be read from a read-only copy.
            self._db.execute("PRAGMA busy_timeout = 0")
            self._db.execute("PRAGMA journal_mode = DELETE")

    def _open(self, mechanism: str, cost: int) -> None:
        if _is_blank(self._db, self._path):
            self._db.executescript(_SCHEMA)
        self._db.execute("PRAGMA journal_mode = WAL")
        self._db.execute("PRAGMA synchronous = FULL")
        last = self._db.execute(
            "SELECT finished FROM runs WHERE finished OR id = "
            "(SELECT run FROM rounds ORDER BY id DESC LIMIT 1) ORDER BY id DESC LIMIT 1"
        ).fetchone()
        self.interrupted = last == (0,)  # the last server stopped with transfers under way
        with self._db:
            self._run = self._db.execute(
                "INSERT INTO runs (mechanism, cost) VALUES (?, ?)", (mechanism, cost)
            ).lastrowid

    @contextmanager
    def _transaction(self) -> Iterator[None]:
        try:
            with self._db:
                yield
        except sqlite3.Error as error:
            raise TransferError(f"the ledger cannot be written: {error}") from None


def read_statement(state: Path) -> Statement:
    """Read a ledger as of one moment, also while a server writes it."""
    path = state / FILE_NAME
    if not os.path.isfile(path):
        raise InputError(f"{state}: no ledger here; name the folder given to serve as --state")
    try:
        with closing(sqlite3.connect(f"{path.resolve().as_uri()}?mode=ro", uri=True)) as db:
            db.execute("BEGIN")
            if _is_blank(db, path):
                return Statement(0, 0, 0, [])
            runs = db.execute(
                "SELECT count(*), sum(transmissions), cost "
                "FROM rounds JOIN runs ON run = runs.id GROUP BY run"
            ).fetchall()
            rows = db.execute(
                "SELECT round, client, chunk, amount, delivered FROM charges ORDER BY round, client"
            )
            # Summed here: SQLite's 64 bits are too few for many large amounts.
            return Statement(
                rounds=sum(rounds for rounds, _, _ in runs),
                transmissions=sum(sent for _, sent, _ in runs),
                cost=sum(sent * cost for _, sent, cost in runs),
                charges=[Charge(r, who, what, x, bool(done)) for r, who, what, x, done in rows],
            )
    except sqlite3.Error as error:
        raise InputError(f"{path}: cannot read it: {error}") from None


def _is_blank(db: sqlite3.Connection, path: Path) -> bool:
    """Whether the database is still empty. If not, it must be a ledger that we can read."""
    if not db.execute("SELECT 1 FROM sqlite_master").fetchone():
        return True
    if db.execute("PRAGMA application_id").fetchone()[0] != _APPLICATION_ID:
        raise InputError(f"{path}: this database is not a bidcast ledger")
    version = db.execute("PRAGMA user_version").fetchone()[0]
    if version != SCHEMA_VERSION:
        raise InputError(
            f"{path}: the ledger has schema version {version}, and this bidcast reads only "
            f"version {SCHEMA_VERSION}; upgrade bidcast"
        )
    return False
