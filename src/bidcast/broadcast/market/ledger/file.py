"""The open file of a server's ledger, which notices when it is removed, replaced or full.

SQLite would go on writing to a file that has lost its name, or over one that another program has
rewritten. So each transaction leaves a *mark*, by which we know our own ledger under its path.
"""

import os
import secrets
import sqlite3
import tempfile
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from typing import Any

from bidcast.broadcast.errors import TransferError, cause
from bidcast.broadcast.market.ledger.schema import (
    FIRST_TABLES,
    LATER_TABLES,
    check_intact,
    schema_version,
)
from bidcast.model.errors import InputError

_LOCK_WAIT_SECONDS = 30
_ROOM = 1 << 18  # bytes that a full disk must have again before anything is sold
_SIDE_FILES = "-wal", "-shm"  # SQLite's log of recent transactions, and its index


class Unrecordable(TransferError):
    """The ledger can take nothing just now. The message says why, and what to do."""


class LedgerFile:
    """A connection to the ledger at ``path``, which is made if there is none.

    Constructing it raises ``InputError``, ``OSError`` or ``sqlite3.Error``.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        self._target = os.path.realpath(path)  # if it is a link, SQLite's side files are there
        self._marks: list[bytes | None] = []  # since the file was last whole; it has one of them
        self._is_displaced = self._is_overwritten = False
        self._is_whole = False
        self._rescued: Path | None = None
        if not os.path.lexists(path):
            self._create()
        self._connect()

    @contextmanager
    def transaction(self) -> Iterator[sqlite3.Connection]:
        """Write durably, in the file that the path names, or raise ``Unrecordable``."""
        self.check()
        mark = secrets.token_bytes(8)
        with self._reporting_failure(), self.db:
            yield self.db
            self.db.execute("INSERT OR REPLACE INTO last_write VALUES (1, ?)", [mark])
        self._marks.append(mark)

    def query(self, sql: str, *values: object) -> list[Any]:
        """Rows of the ledger that we wrote. One that was overwritten has none left."""
        try:
            if self._identity("") == self._identities[""]:
                with suppress(Unrecordable):
                    self._check_contents()
            return [] if self._is_overwritten else self.db.execute(sql, values).fetchall()
        except sqlite3.Error as error:
            raise TransferError(f"the ledger cannot be read: {error}") from None

    def check(self) -> None:
        """Raise ``Unrecordable`` unless the path still names the ledger that we have written."""
        with self._reporting_failure():
            if self._is_overwritten or self._identity("") == self._identities[""]:
                self._check_contents()
            if any(self._identity(name) != ours for name, ours in self._identities.items()):
                self._let_go()
            if self._is_displaced:
                self._take_back()

    def check_room(self) -> None:
        """Raise ``Unrecordable`` if the disk is too full for a sale."""
        with self._reporting_failure(), tempfile.TemporaryFile(dir=self.path.parent) as probe:
            probe.write(os.urandom(_ROOM))
            probe.flush()
        with self.transaction():
            pass

    def make_whole(self) -> None:
        """Move the log into the file, so that a copy of that alone lacks nothing.

        While somebody reads an older state, this is left for the next call.
        """
        if len(self._marks) == 1 and self._is_whole:
            return
        with self._reporting_failure():
            self.db.execute("PRAGMA busy_timeout = 0")
            try:
                is_busy, _, _ = self.db.execute("PRAGMA wal_checkpoint(TRUNCATE)").fetchone()
            finally:
                self.db.execute(f"PRAGMA busy_timeout = {_LOCK_WAIT_SECONDS * 1000}")
        self._is_whole = not is_busy
        if self._is_whole:
            self._marks, self._last_change = self._marks[-1:], self._change()

    def close(self) -> None:
        with suppress(Unrecordable):
            self.check()
        with suppress(sqlite3.Error, OSError):  # every charge is already safe
            if self._is_displaced and not self._rescued:
                self.path.parent.mkdir(mode=0o700, exist_ok=True)
                self._rescue()
            elif not self._is_displaced:
                # At rest it is one file, which can be read from a read-only copy.
                self.db.execute("PRAGMA busy_timeout = 0")
                self.db.execute("PRAGMA journal_mode = DELETE")
        self.db.close()

    def _create(self) -> None:
        """The ledger appears in one step, so that an empty file is never a new one."""
        draft = self._named(".new")
        for leftover in (draft, *map(self._named, _SIDE_FILES)):
            leftover.unlink(missing_ok=True)
        with closing(sqlite3.connect(draft)) as db:
            db.executescript(FIRST_TABLES)
        draft.replace(self.path)

    def _connect(self) -> None:
        db = sqlite3.connect(self.path, timeout=_LOCK_WAIT_SECONDS, check_same_thread=False)
        try:
            schema_version(db, self.path)
            check_intact(db, self.path)
            db.execute("PRAGMA journal_mode = WAL")
            db.execute("PRAGMA synchronous = FULL")
            db.execute("PRAGMA fullfsync = ON")  # on macOS, past the drive's own cache
            db.executescript(LATER_TABLES)
        except BaseException:
            db.close()
            raise
        self.db, self._is_whole = db, False
        self._identities = {name: self._identity(name) for name in ("", *_SIDE_FILES)}
        self._last_change = self._change()
        self._marks = [self._mark_on_disk()]

    # When the file is written over in place, as by ``cp``.

    def _check_contents(self) -> None:
        if not self._is_overwritten and (change := self._change()) != self._last_change:
            # Another program may only have touched it, or moved the log into it.
            if self._mark_on_disk() in self._marks:
                self._last_change = change
            else:
                self._abandon()
        if self._is_overwritten:
            raise Unrecordable(
                f"the ledger {self.path} was overwritten while the server ran; restart the server "
                "to go on with what it now holds"
            )

    def _abandon(self) -> None:
        """Close it without letting our log spoil what it now holds."""
        self._is_overwritten = True
        aside = self._named(".aside")
        with suppress(OSError):
            os.replace(self._target, aside)  # on closing, SQLite leaves a moved file alone
            try:
                self.db.close()
                self._remove_side_files()
            finally:
                aside.replace(self._target)

    # When the path names another file or none, as after ``mv`` or ``rm``.

    def _let_go(self) -> None:
        if not self._is_displaced:
            with suppress(Unrecordable):
                self.make_whole()
            self._is_displaced = True
            self._remove_side_files()  # or SQLite would apply them to the file that is there now

    def _take_back(self) -> None:
        """Go on if our ledger is under the path again, and else keep a copy of it beside that."""
        if self._mark_on_disk() == self._marks[-1]:
            self.db.close()
            try:
                self._connect()
            except BaseException:
                self._is_overwritten = True
                raise
            self._is_displaced, self._rescued = False, None
            return
        if not self._rescued:
            with suppress(sqlite3.Error, OSError):
                self._rescue()
        remedy = f"move {self._rescued.name}, which has every sale," if self._rescued else "put it"
        raise Unrecordable(
            f"the ledger {self.path} was removed or replaced while the server ran; {remedy} back "
            "in its place, or restart the server to go on with what is there"
        )

    def _rescue(self) -> None:
        copy = self.path.with_stem(f"{self.path.stem}-rescued-{secrets.token_hex(4)}")
        copy_database(self.db, copy)
        self._rescued = copy

    def _remove_side_files(self) -> None:
        for suffix in _SIDE_FILES:
            if self._identity(suffix) == self._identities[suffix]:
                self._named(suffix).unlink(missing_ok=True)

    # What is under the path.

    def _named(self, suffix: str) -> Path:
        return Path(f"{self._target}{suffix}") if suffix else self.path

    def _identity(self, suffix: str) -> tuple[int, int] | None:
        try:
            status = self._named(suffix).stat()
        except OSError:
            return None
        return status.st_dev, status.st_ino

    def _change(self) -> tuple[int, int] | None:
        try:
            status = self.path.stat()
        except OSError:
            return None
        return status.st_size, status.st_ctime_ns

    def _mark_on_disk(self) -> bytes | None:
        """The mark in the file itself, whatever the log has."""
        uri = f"{self.path.absolute().as_uri()}?mode=ro&immutable=1"
        with suppress(sqlite3.Error), closing(sqlite3.connect(uri, uri=True)) as db:
            for (mark,) in db.execute("SELECT mark FROM last_write"):
                return bytes(mark)
        return None

    @contextmanager
    def _reporting_failure(self) -> Iterator[None]:
        try:
            yield
        except (sqlite3.IntegrityError, OverflowError) as error:  # waiting would not mend these
            raise TransferError(f"the ledger cannot be written: {error}") from None
        except (sqlite3.Error, OSError, InputError) as error:
            raise Unrecordable(
                f"the ledger {self.path} cannot be written: {cause(error)}"
            ) from None


def copy_database(db: sqlite3.Connection, target: Path) -> None:
    """Write a database as it is at one moment to a private file, which appears whole and synced."""
    descriptor, draft = tempfile.mkstemp(dir=target.parent, prefix=".", suffix=".bidcast-part")
    os.close(descriptor)
    try:
        with closing(sqlite3.connect(draft)) as copy:
            db.backup(copy)
            copy.execute("PRAGMA journal_mode = DELETE")
        os.replace(draft, target)
    finally:
        Path(draft).unlink(missing_ok=True)
