"""The server's history: its last releases, from which it makes patches.

It is an SQLite file with each release's manifest, and each piece once. Nothing depends on it, so
no failure of it is raised: the server says so, and sends pieces where it has no base for a patch.
"""

import logging
import os
import shutil
import sqlite3
import threading
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np

from bidcast.broadcast.errors import Problems, ProtocolError, SourceChanged, TransferError, cause
from bidcast.broadcast.fs.source import Snapshot
from bidcast.broadcast.fs.walk import ProgressCallback
from bidcast.broadcast.wire.bitsets import Flags
from bidcast.broadcast.wire.chunking import Integers
from bidcast.broadcast.wire.compression import expand, shrink
from bidcast.broadcast.wire.manifest import DIGEST_SIZE, digest
from bidcast.broadcast.wire.manifest_format import parse_pieces

log = logging.getLogger(__name__)

FILE_NAME = "history.sqlite"

_BATCH = 4 << 20  # bytes that are added in one transaction
_LONGEST_WAIT = 10.0  # seconds
_RESERVE = 8 << 20  # bytes of the disk that are left to the ledger
# A kill loses at most one transaction. A power cut may damage the file, which costs only traffic,
# whereas syncing it would hold up the ledger.
_SET_UP = """
PRAGMA auto_vacuum = INCREMENTAL;
PRAGMA synchronous = OFF;
PRAGMA secure_delete = OFF;
CREATE TABLE IF NOT EXISTS manifests (
    number INTEGER PRIMARY KEY,
    release TEXT NOT NULL,
    digest BLOB NOT NULL UNIQUE,
    encoded BLOB NOT NULL
);
CREATE TABLE IF NOT EXISTS pieces (key INTEGER NOT NULL UNIQUE, packed BLOB NOT NULL);
"""
# A release that is signed again has a second manifest, and its followers still have the first.
_FORGET_RENEWED = """
DELETE FROM manifests WHERE release = ?1 AND number NOT IN
    (SELECT number FROM manifests WHERE release = ?1 ORDER BY number DESC LIMIT 2)
"""
_FORGET_OLD = """
DELETE FROM manifests WHERE release NOT IN
    (SELECT release FROM manifests GROUP BY release ORDER BY max(number) DESC LIMIT ?)
"""
_ACCESS_ERRORS = (
    sqlite3.SQLITE_FULL,
    sqlite3.SQLITE_IOERR,
    sqlite3.SQLITE_CANTOPEN,
    sqlite3.SQLITE_BUSY,
    sqlite3.SQLITE_NOMEM,
)


class PastRelease(NamedTuple):
    """An earlier manifest, with the digest and size of each piece, and whether that is stored."""

    digest: bytes
    encoded: bytes
    digests: bytes
    sizes: Integers
    stored: Flags


class History:
    """Keeps the release on offer and so many ``earlier`` ones in a state folder.

    Any thread may use it.
    """

    def __init__(self, state: Path, earlier: int) -> None:
        self.problems = Problems(log)  # since the release on offer came
        self._path, self._earlier = state / FILE_NAME, earlier
        self._file_lock, self._copying = threading.Lock(), threading.Lock()

    def add(self, snapshot: Snapshot) -> list[PastRelease]:
        """Note a release, drop what is now too old, and give the others, the newest first.

        It waits a little for the last release to be copied. ``copy_pieces`` does the rest.
        """
        if self._copying.acquire(timeout=_LONGEST_WAIT):
            self._copying.release()
        self.problems.clear("history")
        for _ in range(2):  # a damaged file is replaced
            with self._reporting_failure():
                return self._add(snapshot)
        return []

    def copy_pieces(self, snapshot: Snapshot, progress: ProgressCallback) -> None:
        """Store the pieces of a release that are new, as far as the folder still has them."""
        manifest = snapshot.manifest
        keys = keys_of(manifest.digests)
        with self._copying, self._reporting_failure():
            with self._database() as database:
                new = np.flatnonzero(~np.isin(keys, _stored_keys(database)))
            batch_numbers = np.cumsum(manifest.sizes[new]) // _BATCH
            for batch in np.split(new, np.flatnonzero(np.diff(batch_numbers)) + 1):
                progress("", 0, None)
                with suppress(SourceChanged, TransferError):  # the sale notices those by itself
                    (data,) = snapshot.read([batch.tolist()]) if len(batch) else [b""]
                    self._store(keys[batch], manifest.sizes[batch], data)
            with self._database() as database:
                database.executescript("PRAGMA incremental_vacuum")

    def read(self, digests: bytes, sizes: Integers) -> bytes | None:
        """These pieces end to end, if all are there and intact."""
        pieces: list[bytes] = []
        keys = keys_of(digests).tolist()
        with self._reporting_failure(), self._database() as database:
            for number, (key, size) in enumerate(zip(keys, sizes.tolist(), strict=True)):
                row = database.execute("SELECT packed FROM pieces WHERE key = ?", [key]).fetchone()
                if not row:
                    continue
                piece = _unpack(row[0], size)
                if digests.startswith(digest(piece), number * DIGEST_SIZE):
                    pieces.append(piece)
                else:
                    database.execute("DELETE FROM pieces WHERE key = ?", [key])
                    self._report("it is damaged")
        return b"".join(pieces) if len(pieces) == len(keys) else None

    def _add(self, snapshot: Snapshot) -> list[PastRelease]:
        with self._database() as database:
            database.execute(
                "INSERT OR REPLACE INTO manifests "
                "VALUES ((SELECT coalesce(max(number), 0) + 1 FROM manifests), ?, ?, ?)",
                (snapshot.release, snapshot.digest, snapshot.encoded),
            )
            database.execute(_FORGET_RENEWED, [snapshot.release])
            database.execute(_FORGET_OLD, [self._earlier + 1])
            stored = _stored_keys(database)
            rows = database.execute("SELECT digest, encoded FROM manifests ORDER BY number DESC")
            releases = [_past_release(name, encoded, stored) for name, encoded in rows.fetchall()]
            in_use = np.concatenate([keys_of(release.digests) for release in releases])
            unused = stored[~np.isin(stored, in_use)]
            database.executemany("DELETE FROM pieces WHERE key = ?", unused[:, None].tolist())
        return releases[1:]

    def _store(self, keys: Integers, sizes: Integers, data: bytes) -> None:
        ends = np.cumsum(sizes)
        spans = zip((ends - sizes).tolist(), ends.tolist(), strict=True)
        packed = [shrink(data[start:end]) for start, end in spans]
        with self._database() as database:
            ((free_pages, page_size),) = database.execute(
                "SELECT * FROM pragma_freelist_count, pragma_page_size"
            )
            growth = sum(map(len, packed)) - free_pages * page_size
            if growth > 0 and shutil.disk_usage(self._path.parent).free < growth + _RESERVE:
                raise OSError("its disk is full")
            rows = zip(keys.tolist(), packed, strict=True)
            database.executemany("INSERT OR IGNORE INTO pieces VALUES (?, ?)", rows)

    @contextmanager
    def _database(self) -> Iterator[sqlite3.Connection]:
        """One transaction. The file is opened each time, so it may be removed at any moment."""
        with self._file_lock:
            os.close(os.open(self._path, os.O_RDWR | os.O_CREAT, 0o600))
            with closing(sqlite3.connect(self._path)) as database:
                database.executescript(_SET_UP)
                with database:
                    yield database

    @contextmanager
    def _reporting_failure(self) -> Iterator[None]:
        try:
            yield
        except (OSError, sqlite3.Error, ProtocolError, ValueError, TypeError) as error:
            if _is_damage(error):
                self._report("it is damaged, and starts afresh")
                with self._file_lock, suppress(OSError):
                    self._path.unlink()
            else:
                self._report(cause(error))

    def _report(self, problem: str) -> None:
        outcome = "clients get pieces where no patch can be made"
        self.problems.note("history", f"{self._path}: {problem}; {outcome}")


def keys_of(digests: bytes) -> Integers:
    """The start of each digest, as a number."""
    return np.frombuffer(digests, "<i8")[:: DIGEST_SIZE // 8]


def _stored_keys(database: sqlite3.Connection) -> Integers:
    return np.fromiter((key for (key,) in database.execute("SELECT key FROM pieces")), np.int64)


def _past_release(name: bytes, encoded: bytes, stored: Integers) -> PastRelease:
    if digest(encoded) != name:
        raise ProtocolError("a manifest does not match its digest")
    digests, sizes = parse_pieces(encoded)
    return PastRelease(name, encoded, digests, sizes, np.isin(keys_of(digests), stored))


def _unpack(packed: object, size: int) -> bytes:
    """A piece from its row. SQLite has no checksums, so that may hold anything."""
    if isinstance(packed, bytes):
        with suppress(ProtocolError):
            return packed if len(packed) == size else expand(packed, size, "a piece")
    return b""


def _is_damage(error: Exception) -> bool:
    """Whether the file's contents are at fault, rather than the disk or a permission."""
    if isinstance(error, OSError):
        return False
    code = getattr(error, "sqlite_errorcode", sqlite3.SQLITE_CORRUPT) & 0xFF
    return code not in _ACCESS_ERRORS
