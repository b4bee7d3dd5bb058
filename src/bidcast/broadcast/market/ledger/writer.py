"""What a server records in its ledger: sales, deliveries, traffic and who came."""

import logging
import sqlite3
from collections import Counter, deque
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence, Set
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

from bidcast.broadcast.errors import cause
from bidcast.broadcast.fs.locks import Use, lock_folder
from bidcast.broadcast.market.ledger.file import LedgerFile, Unrecordable
from bidcast.broadcast.market.ledger.schema import (
    ATTENDANCE_TABLE,
    FILE_NAME,
    LOT_TABLES,
    Item,
    LotExtent,
    Tariff,
    Traffic,
    rounds_query,
    schema_version,
    table_names,
)
from bidcast.broadcast.wire.manifest import DIGEST_SIZE
from bidcast.model.errors import InputError

log = logging.getLogger(__name__)

_Write = Callable[[sqlite3.Connection], object]


class Ledger:
    """Writes the ledger of a state folder, which it locks. Use it from one thread at a time.

    While the file can take nothing, ``problem`` says why. A sale then raises ``Unrecordable``, and
    all else waits in memory until ``maintain`` finds the file well again.

    ``balances`` has all that each client was ever charged. Any thread may read that and
    ``problem``. ``last_tariff`` is that of the last sale before this run, if there was one.
    """

    def __init__(self, state: Path, mechanism: str, cost: int) -> None:
        self.balances: Counter[str] = Counter()
        self.problem = ""
        self._unwritten: deque[_Write] = deque()
        self._has_lots = False
        self._on_sale = "", ""  # a release, and its name
        with ExitStack() as stack:
            try:
                state.mkdir(mode=0o700, parents=True, exist_ok=True)
                if not lock_folder(state, state / "lock", Use.STATE, stack):
                    raise InputError(f"{state}: another server is using this state folder")
                self._file = LedgerFile(state / FILE_NAME)
                stack.callback(lambda: self._file.db.close())
                self._begin_run(mechanism, cost)
            except (OSError, sqlite3.Error) as error:
                raise InputError(f"{state / FILE_NAME}: cannot open it: {cause(error)}") from None
            except Unrecordable as error:
                raise InputError(str(error)) from None
            self._release = stack.pop_all()

    # Sales.

    def put_on_sale(self, release: str, name: str) -> None:
        """Say which release the following rounds sell."""
        self._on_sale = release, name

    def bill(self, transmissions: int, charges: Sequence[tuple[Item, int, int]]) -> int:
        """Record a round and all its charges, durably or not at all. Returns its number.

        A charge is an item, its price and its size.
        """
        with self._transaction() as db:
            number = self._add_round(db, transmissions)
            _charge(db, number, charges)
        self.balances.update({item.client: price for item, price, _ in charges})
        return number

    def bill_lot(
        self, parities: LotExtent, digest: bytes, winners: Sequence[tuple[str, int, bytes, int]]
    ) -> int:
        """Record a lot and its charges, likewise.

        A winner is a client, its price, the digests of the pieces that it bought, and their size.
        """
        with self._transaction() as db:
            if not self._has_lots:
                db.executescript(LOT_TABLES)
                self._has_lots = True
            number = self._add_round(db, parities.worth(1))
            db.execute("INSERT INTO lots VALUES (?, ?, ?, ?)", (number, *parities))
            for client, price, digests, size in winners:
                _charge(db, number, [(Item(client, f"lot#{number}", digest), price, size)])
                db.execute("INSERT INTO owed_pieces VALUES (?, ?, ?)", (client, number, digests))
        self.balances.update({client: price for client, price, *_ in winners})
        return number

    # Debts.

    def owed(self) -> list[Item]:
        """The chunks that rounds of an XOR code still owe."""
        others = "AND round NOT IN (SELECT round FROM owed_pieces)" if self._has_lots else ""
        sql = f"SELECT client, chunk, digest FROM charges WHERE NOT delivered {others}"
        return list(map(Item._make, self._file.query(sql)))

    def owed_pieces(self) -> list[tuple[str, bytes]]:
        """The clients and digests of the pieces that lots still owe."""
        if not self._has_lots:
            return []
        rows = self._file.query("SELECT client, digests FROM owed_pieces")
        return [(client, digest) for client, digests in rows for digest in _split(digests)]

    def deliver(self, items: Sequence[Item]) -> None:
        """Record that these chunks of an XOR code are safely stored."""
        sql = (
            "UPDATE charges SET delivered = 1 "
            "WHERE client = ? AND chunk = ? AND digest = ? AND NOT delivered"
        )
        self._note(lambda db: db.executemany(sql, items))

    def deliver_pieces(self, stored: Collection[tuple[str, Set[bytes]]]) -> None:
        """Record that pieces are safely stored. A lot is delivered once all its pieces are."""

        def write(db: sqlite3.Connection) -> None:
            for client, digests in stored:
                sql = "SELECT round, digests FROM owed_pieces WHERE client = ?"
                for number, owed in db.execute(sql, [client]).fetchall():
                    rest = b"".join(digest for digest in _split(owed) if digest not in digests)
                    if not rest:
                        self._settle(db, client, number)
                    elif rest != owed:
                        sql = "UPDATE owed_pieces SET digests = ? WHERE client = ? AND round = ?"
                        db.execute(sql, (rest, client, number))

        self._note(write)

    def deliver_releases(self, whole: Iterable[tuple[str, str]]) -> None:
        """Record that each of these clients has stored all that it bought of a release."""
        sql = (
            "SELECT client, round FROM charges JOIN releases USING (round) "
            "WHERE client = ? AND release = ? AND NOT delivered"
        )
        debts = [row for client, release in whole for row in self._file.query(sql, client, release)]

        def write(db: sqlite3.Connection) -> None:
            for client, number in debts:
                self._settle(db, client, number)

        if debts:
            self._note(write)

    def note_unclaimed(self, client: str, *, unclaimed: bool) -> None:
        """Record whether a client is owed something that it no longer asks for."""
        add = "INSERT OR IGNORE INTO unclaimed_debts VALUES (?)"
        remove = "DELETE FROM unclaimed_debts WHERE client = ?"
        self._note(lambda db: db.execute(add if unclaimed else remove, [client]))

    # The rest.

    def note_traffic(self, traffic: Traffic, direct: Mapping[str, int], chunk_size: int) -> None:
        """Record what the link has carried since the last note, and who got the direct bytes."""

        def write(db: sqlite3.Connection) -> None:
            note = db.execute(
                "INSERT INTO traffic (run, chunk_size, broadcast, repair, direct, control) "
                "VALUES (?, ?, ?, ?, ?, ?)",
                (self._run, chunk_size, *traffic),
            ).lastrowid
            rows = [(note, client, size) for client, size in direct.items()]
            db.executemany("INSERT INTO direct_fetches VALUES (?, ?, ?)", rows)

        self._note(write)

    def note_attendance(self, clients: Mapping[str, bytes | None]) -> None:
        """Record clients that came, each with the digest of the manifest that it finished."""
        rows = [(client, self._run, manifest) for client, manifest in clients.items()]

        def write(db: sqlite3.Connection) -> None:
            db.execute(ATTENDANCE_TABLE)
            db.executemany("INSERT OR REPLACE INTO attendance VALUES (?, ?, ?)", rows)

        self._note(write)

    def finishers(self, manifest: bytes) -> list[str]:
        """The clients that finished this manifest in earlier runs that left their job undone."""
        return [client for client, _, finished in self._attendance() if finished == manifest]

    def maintain(self) -> None:
        """Look at the file, write what has had to wait, and make it whole. Call it every second."""
        with suppress(Unrecordable), self._noting_problem():
            self._file.check()
            if self.problem:
                self._file.check_room()
            while self._unwritten:
                with self._file.transaction() as db:
                    self._unwritten[0](db)
                self._unwritten.popleft()
            self._file.make_whole()
            if self.problem:
                log.info("the ledger can be written again, so sales go on")
                self.problem = ""

    def close(self, *, finished: bool, job_done: bool = True) -> None:
        """End the run, and release the state folder.

        ``finished``: no transfer was cut short. ``job_done``: all the clients that the server was
        to wait for, or to count, have come.
        """

        def write(db: sqlite3.Connection) -> None:
            db.execute("UPDATE runs SET finished = ? WHERE id = ?", (finished, self._run))
            if finished and job_done:
                db.execute("DROP TABLE IF EXISTS attendance")

        with self._release:
            self._note(write)
            self.maintain()
            self._file.close()

    def _begin_run(self, mechanism: str, cost: int) -> None:
        db, query = self._file.db, self._file.query
        self._has_lots = schema_version(db, self._file.path) > 1
        for client, amount in db.execute("SELECT client, amount FROM charges"):
            self.balances[client] += amount
        self.unclaimed = {client for (client,) in query("SELECT client FROM unclaimed_debts")}
        last_sale = query(f"{rounds_query(table_names(db))} ORDER BY rounds.id DESC LIMIT 1")
        self.last_tariff = Tariff._make(last_sale[0][2:]) if last_sale else None
        ((last_finished,),) = query("SELECT max(id) FROM runs WHERE finished")
        used = query("SELECT run FROM rounds ORDER BY id DESC LIMIT 1")
        used += [(run,) for _, run, _ in self._attendance()]
        # Whether the last server that had clients was cut short.
        self.interrupted = any(run > (last_finished or 0) for (run,) in used)
        with self._file.transaction() as db:
            sql = "INSERT INTO runs (mechanism, cost) VALUES (?, ?)"
            self._run = db.execute(sql, (mechanism, cost)).lastrowid
        self._file.make_whole()

    def _attendance(self) -> list[Any]:
        exists = self._file.query("SELECT 1 FROM sqlite_master WHERE name = 'attendance'")
        return exists and self._file.query("SELECT client, run, finished FROM attendance")

    def _add_round(self, db: sqlite3.Connection, transmissions: int) -> int:
        row = self._run, transmissions
        number = db.execute("INSERT INTO rounds (run, transmissions) VALUES (?, ?)", row).lastrowid
        release, name = self._on_sale
        if release:
            db.execute("INSERT INTO releases VALUES (?, ?, ?)", (number, release, name))
        return number or 0

    def _settle(self, db: sqlite3.Connection, client: str, number: int) -> None:
        row = "WHERE client = ? AND round = ?"
        if self._has_lots:
            db.execute(f"DELETE FROM owed_pieces {row}", (client, number))
        db.execute(f"UPDATE charges SET delivered = 1 {row}", (client, number))

    @contextmanager
    def _transaction(self) -> Iterator[sqlite3.Connection]:
        if self.problem:
            raise Unrecordable(self.problem)
        with self._noting_problem(), self._file.transaction() as db:
            yield db

    def _note(self, write: _Write) -> None:
        """Write now, or else when the file can take it."""
        try:
            with self._transaction() as db:
                write(db)
        except Unrecordable:
            self._unwritten.append(write)

    @contextmanager
    def _noting_problem(self) -> Iterator[None]:
        try:
            yield
        except Unrecordable as error:
            if str(error) != self.problem:
                log.warning("nothing is sold, since %s", error)
            self.problem = str(error)
            raise


def _charge(db: sqlite3.Connection, number: int, charges: Sequence[tuple[Item, int, int]]) -> None:
    db.executemany(
        "INSERT INTO charges (round, client, chunk, digest, amount) VALUES (?, ?, ?, ?, ?)",
        [(number, *item, amount) for item, amount, _ in charges],
    )
    db.executemany(
        "INSERT INTO purchases VALUES (?, ?, ?)",
        [(number, item.client, size) for item, _, size in charges],
    )


def _split(digests: bytes) -> list[bytes]:
    return [digests[at : at + DIGEST_SIZE] for at in range(0, len(digests), DIGEST_SIZE)]
