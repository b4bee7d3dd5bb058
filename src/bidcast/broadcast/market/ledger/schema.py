"""The ledger's tables, the values that go into them, and the checks of a file that has them."""

import sqlite3
from collections.abc import Collection
from pathlib import Path
from typing import NamedTuple

from bidcast.broadcast.wire.manifest import legible
from bidcast.model.amounts import format_amount
from bidcast.model.errors import InputError

FILE_NAME = "ledger.sqlite"
SCHEMA_VERSION = 2

_APPLICATION_ID = int.from_bytes(b"bidc", "big")
_NOW = "strftime('%Y-%m-%dT%H:%M:%fZ', 'now')"
FIRST_TABLES = f"""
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
PRAGMA user_version = 1;
COMMIT;
"""
# Added when the first lot is sold, so that older releases can open the ledger until then.
LOT_TABLES = """
BEGIN;
CREATE TABLE lots (
    round INTEGER PRIMARY KEY REFERENCES rounds,
    symbols INTEGER NOT NULL,
    symbol_size INTEGER NOT NULL,
    chunk_size INTEGER NOT NULL
);
CREATE TABLE owed_pieces (
    client TEXT NOT NULL,
    round INTEGER NOT NULL REFERENCES rounds,
    digests BLOB NOT NULL,
    PRIMARY KEY (client, round)
);
PRAGMA user_version = 2;
COMMIT;
"""
# What older releases did not record. They ignore these tables, so the version stays.
LATER_TABLES = f"""
BEGIN;
CREATE TABLE IF NOT EXISTS purchases (
    round INTEGER NOT NULL REFERENCES rounds,
    client TEXT NOT NULL,
    bytes INTEGER NOT NULL,
    PRIMARY KEY (round, client)
) WITHOUT ROWID;
CREATE TABLE IF NOT EXISTS traffic (
    id INTEGER PRIMARY KEY,
    run INTEGER NOT NULL REFERENCES runs,
    noted TEXT NOT NULL DEFAULT ({_NOW}),
    chunk_size INTEGER NOT NULL,
    broadcast INTEGER NOT NULL,
    repair INTEGER NOT NULL,
    direct INTEGER NOT NULL,
    control INTEGER NOT NULL
);
CREATE TABLE IF NOT EXISTS direct_fetches (
    traffic INTEGER NOT NULL REFERENCES traffic,
    client TEXT NOT NULL,
    bytes INTEGER NOT NULL,
    PRIMARY KEY (traffic, client)
) WITHOUT ROWID;
CREATE TABLE IF NOT EXISTS releases (
    round INTEGER PRIMARY KEY REFERENCES rounds,
    release TEXT NOT NULL,
    name TEXT NOT NULL
);
CREATE TABLE IF NOT EXISTS unclaimed_debts (client TEXT PRIMARY KEY) WITHOUT ROWID;
CREATE TABLE IF NOT EXISTS last_write (id INTEGER PRIMARY KEY, mark BLOB NOT NULL);
COMMIT;
"""
_CHECKED_TABLES = (
    "runs", "rounds", "charges", "lots", "owed_pieces",
    "purchases", "traffic", "direct_fetches", "releases",
)  # fmt: skip
# Who came to a run that waits for its clients or counts them, and which manifest each finished.
# It is emptied when the run has done its job. Older releases ignore it.
ATTENDANCE_TABLE = """
CREATE TABLE IF NOT EXISTS attendance (
    client TEXT PRIMARY KEY,
    run INTEGER NOT NULL REFERENCES runs,
    finished BLOB
)
"""


class Item(NamedTuple):
    """A chunk for a client. The digest tells it from other bytes served under the same name."""

    client: str
    chunk: str
    digest: bytes


class LotExtent(NamedTuple):
    """What a lot sends, and the bytes to which the cost refers."""

    symbols: int
    symbol_size: int
    chunk_size: int

    def worth(self, amount: int) -> int:
        """So much for each chunk's worth of them, rounded up."""
        return -(-amount * self.symbols * self.symbol_size // self.chunk_size)


class Tariff(NamedTuple):
    """The terms of a sale. Older releases did not record the chunk size of an XOR code."""

    mechanism: str
    cost: int  # millionths
    chunk_size: int | None

    def __str__(self) -> str:
        unit = f"{self.chunk_size:,} bytes" if self.chunk_size else "chunk"
        return f"{legible(self.mechanism)} at a cost of {format_amount(self.cost)} for each {unit}"


class Traffic(NamedTuple):
    """Bytes that the link carried, without the headers of IP, UDP, TCP and TLS."""

    broadcast: int = 0  # datagrams, but for repair
    repair: int = 0
    direct: int = 0  # data on the clients' own connections
    control: int = 0  # all else on those, in both directions


def table_names(db: sqlite3.Connection) -> set[str]:
    """The tables that it has. An older ledger lacks some."""
    return {name for (name,) in db.execute("SELECT name FROM sqlite_master")}


def rounds_query(tables: Collection[str]) -> str:
    """A query for each round's number and transmissions, followed by the fields of its tariff.

    The chunk size is recorded with the round's lot, or else with its run's traffic.
    """
    joins = "JOIN runs ON rounds.run = runs.id"
    size_of_lot = size_of_run = "NULL"
    if "lots" in tables:
        joins += " LEFT JOIN lots ON round = rounds.id"
        size_of_lot = "lots.chunk_size"
    if "traffic" in tables:
        noted = "(SELECT run, max(chunk_size) AS size FROM traffic GROUP BY run) AS noted"
        joins += f" LEFT JOIN {noted} ON noted.run = runs.id"
        size_of_run = "noted.size"
    tariff = f"mechanism, cost, coalesce({size_of_lot}, {size_of_run})"
    return f"SELECT rounds.id, transmissions, {tariff} FROM rounds {joins}"


def check_intact(db: sqlite3.Connection, path: Path) -> None:
    """Refuse a damaged ledger as a whole, since any part of it may decide a bill."""
    try:
        (problem,) = db.execute("PRAGMA integrity_check(1)").fetchone()
        if problem == "ok" and not (problem := _misfit(db)):
            return
    except (sqlite3.DatabaseError, UnicodeError) as error:
        if _is_passing(error):
            raise
        problem = str(error)
    raise _damaged(path, problem.splitlines()[-1])


def _misfit(db: sqlite3.Connection) -> str:
    """What is wrong with the rows themselves. SQLite has no checksums, so this finds only some."""
    if row := db.execute("PRAGMA foreign_key_check").fetchone():
        return f"a row of {row[0]} refers to one of {row[2]} that is missing"
    for table in _CHECKED_TABLES:
        for _, column, kind, *_ in db.execute(f"PRAGMA table_info({table})").fetchall():
            name = column.replace('"', '""')
            wrong = f'SELECT 1 FROM {table} WHERE typeof("{name}") != ? LIMIT 1'
            if db.execute(wrong, [kind.lower()]).fetchone():
                return f"{table}.{column} has a value of the wrong type"
            empty = f"SELECT 1 FROM {table} WHERE chunk_size < 1 LIMIT 1"
            if column == "chunk_size" and db.execute(empty).fetchone():
                return f"{table}.chunk_size has a value below 1"
    return ""


def _is_passing(error: Exception) -> bool:
    """Whether an error is one of access, such as a lock or a read-only folder, and not damage."""
    code = getattr(error, "sqlite_errorcode", sqlite3.SQLITE_CORRUPT) & 0xFF
    return code not in (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_ERROR)


def _damaged(path: Path, problem: str) -> InputError:
    return InputError(
        f"{path}: the ledger is damaged ({problem}); restore it from a copy, or move it away and "
        "salvage it with sqlite3's .recover"
    )


def schema_version(db: sqlite3.Connection, path: Path) -> int:
    """The ledger's schema version, or ``InputError`` if the file is not a ledger."""
    try:
        if not db.execute("SELECT 1 FROM sqlite_master").fetchone():
            raise InputError(
                f"{path}: the ledger is empty, as after a failed copy; restore it from a backup, "
                "or remove it to begin a new one"
            )
    except (sqlite3.DatabaseError, UnicodeError) as error:
        if _is_passing(error):
            raise
        raise _damaged(path, str(error)) from None
    if db.execute("PRAGMA application_id").fetchone()[0] != _APPLICATION_ID:
        raise InputError(f"{path}: this database is not a bidcast ledger")
    version: int = db.execute("PRAGMA user_version").fetchone()[0]
    if not 1 <= version <= SCHEMA_VERSION:
        raise InputError(
            f"{path}: the ledger has schema version {version}, and this bidcast reads only "
            f"up to version {SCHEMA_VERSION}; upgrade bidcast"
        )
    return version
