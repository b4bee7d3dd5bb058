"""Reading a ledger, also while a server writes it: statements, their subtotals, and backups."""

import os
import shutil
import sqlite3
from collections import Counter, defaultdict
from collections.abc import Callable, Mapping, Sequence
from contextlib import closing
from datetime import UTC, datetime
from fnmatch import fnmatchcase
from functools import cache, partial
from operator import add
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple, TypeVar

from bidcast.broadcast.errors import cause
from bidcast.broadcast.market.ledger.file import copy_database
from bidcast.broadcast.market.ledger.schema import (
    FILE_NAME,
    LotExtent,
    Tariff,
    Traffic,
    check_intact,
    rounds_query,
    schema_version,
    table_names,
)
from bidcast.model.errors import InputError
from bidcast.runtime.files import check_writable

T = TypeVar("T")


class Charge(NamedTuple):
    """What one client was billed in one round."""

    round: int
    client: str
    chunk: str
    amount: int  # millionths
    delivered: bool
    time: str  # in UTC, as ISO 8601 writes it
    bytes: int | None  # of the files; older releases did not record them
    release: str | None  # that was on sale; likewise
    release_name: str | None


class Account(NamedTuple):
    """One client's totals. ``first`` and ``last`` are the times of its charges, if it has any."""

    client: str
    charges: int
    undelivered: int
    amount: int  # millionths
    bytes: int | None  # that it bought, unless an older release wrote one of the charges
    direct: int  # bytes that were sent to it alone
    first: str | None
    last: str | None
    undelivered_amount: int  # the part of ``amount`` for charges that are not wholly delivered


class ReleaseTotal(NamedTuple):
    """The totals of one release, or with ``None`` of the charges that name none."""

    release: str | None
    release_name: str | None  # the latest
    clients: int
    charges: int
    undelivered: int
    amount: int  # millionths
    bytes: int | None
    first: str
    last: str
    undelivered_amount: int


class Statement(NamedTuple):
    """A ledger over some period, as it is shown to the operator. Amounts are in millionths."""

    rounds: int
    transmissions: int
    cost: int  # of the transmissions that were sold
    charges: list[Charge]
    traffic: Traffic
    traffic_cost: int  # of all that traffic, at the same cost for each chunk's worth
    direct: Mapping[str, int]  # bytes for each client
    tariffs: Mapping[Tariff, int]  # the rounds that were sold under each
    # If the period has no charges: the times of the chosen clients' first and last, if any.
    charged_between: tuple[str, str] | None

    @property
    def revenue(self) -> int:
        return sum(charge.amount for charge in self.charges)

    def accounts(self) -> list[Account]:
        """The totals of each client that was charged or sent anything, in the order of the ids."""
        charges: dict[str, list[Charge]] = {client: [] for client in self.direct}
        for charge in self.charges:
            charges.setdefault(charge.client, []).append(charge)
        return [
            Account(client, direct=self.direct.get(client, 0), **_totals(own))
            for client, own in sorted(charges.items())
        ]

    def releases(self) -> list[ReleaseTotal]:
        """The totals of each release, in the order of their first sales."""
        charges: dict[str | None, list[Charge]] = defaultdict(list)
        for charge in self.charges:
            charges[charge.release].append(charge)
        return [
            ReleaseTotal(
                release,
                release_name=own[-1].release_name,
                clients=len({charge.client for charge in own}),
                **_totals(own),
            )
            for release, own in charges.items()
        ]


def _totals(charges: Sequence[Charge]) -> dict[str, Any]:
    sizes = [charge.bytes for charge in charges if charge.bytes is not None]
    return {
        "charges": len(charges),
        "undelivered": sum(not charge.delivered for charge in charges),
        "amount": sum(charge.amount for charge in charges),
        "bytes": sum(sizes) if len(sizes) == len(charges) else None,
        "first": min((charge.time for charge in charges), default=None),
        "last": max((charge.time for charge in charges), default=None),
        "undelivered_amount": sum(charge.amount for charge in charges if not charge.delivered),
    }


def read_statement(
    state: Path,
    start: datetime | None = None,
    end: datetime | None = None,
    clients: Sequence[str] = (),
) -> Statement:
    """Read a ledger as of one moment.

    It covers the period from ``start`` to just before ``end``, so periods that meet add up. With
    patterns in ``clients`` it has only their charges, and only the rounds that those are in.
    """

    @cache
    def is_chosen(client: str) -> bool:
        return client in clients or any(fnmatchcase(client, pattern) for pattern in clients)

    period = _stamp(start) if start else "", _stamp(end) if end else "~"  # beyond any date
    return _reading(state, partial(_read, period=period, is_chosen=is_chosen if clients else None))


def back_up(state: Path, target: Path) -> None:
    """Copy a ledger as of one moment, unless it is damaged. A failure leaves an older copy."""
    real_target = Path(os.path.realpath(target))
    database = str(real_target).removesuffix("-wal").removesuffix("-shm")  # its side files too
    if database == os.path.realpath(_file_of(state)):
        raise InputError(f"{target}: that is the ledger itself; name another file for the backup")
    check_writable(target)
    if target.exists() and not target.is_file():
        raise InputError(f"{target}: a backup must be an ordinary file")

    def copy(db: sqlite3.Connection) -> None:
        try:
            copy_database(db, real_target)
        except (sqlite3.Error, OSError) as error:
            raise InputError(f"{target}: cannot write it: {cause(error)}") from None

    _reading(state, copy)


def _file_of(state: Path) -> Path:
    """The ledger in a state folder. A backup is named by its own path."""
    return state if os.path.isfile(state) else state / FILE_NAME


def _reading(state: Path, read: Callable[[sqlite3.Connection], T]) -> T:
    """Call ``read`` in one transaction, on a ledger that has been checked."""
    path = _file_of(state)
    if not os.path.isfile(path):
        raise InputError(f"{state}: no ledger here; name the folder given to serve as --state")

    def open_and_read(file: Path, mode: str) -> T:
        with closing(sqlite3.connect(f"{file.resolve().as_uri()}?mode={mode}", uri=True)) as db:
            db.execute("BEGIN")
            schema_version(db, path)
            check_intact(db, path)
            return read(db)

    try:
        try:
            return open_and_read(path, "ro")
        except sqlite3.OperationalError:
            # A copy of a live ledger has a log, which SQLite can replay only where it may write.
            with TemporaryDirectory() as scratch:
                for suffix in "", "-wal", "-journal":
                    if os.path.exists(f"{path}{suffix}"):
                        shutil.copyfile(f"{path}{suffix}", Path(scratch, FILE_NAME + suffix))
                return open_and_read(Path(scratch, FILE_NAME), "rw")
    except (sqlite3.Error, OSError) as error:
        raise InputError(f"{path}: cannot read it: {cause(error)}") from None


def _stamp(time: datetime) -> str:
    """A time as the ledger writes it, which sorts as text."""
    return time.astimezone(UTC).isoformat(timespec="milliseconds").replace("+00:00", "Z")


def _read(
    db: sqlite3.Connection, period: tuple[str, str], is_chosen: Callable[[str], bool] | None
) -> Statement:
    tables = table_names(db)

    def select(columns: str, table: str, joins: str, time: str = "closed") -> list[Any]:
        """Rows of the period. An older ledger lacks some tables, and so has none of theirs."""
        sql = f"SELECT {columns} FROM {table} {joins} WHERE {time} >= ? AND {time} < ?"
        return db.execute(sql, period).fetchall() if table in tables else []

    to_round, to_run = "JOIN rounds ON round = rounds.id", "JOIN runs ON run = runs.id"
    to_note = "JOIN traffic ON direct_fetches.traffic = traffic.id"
    in_period = f"{rounds_query(tables)} WHERE closed >= ? AND closed < ? ORDER BY rounds.id"
    rounds = db.execute(in_period, period).fetchall()
    extents = select("round, symbols, symbol_size, chunk_size", "lots", to_round)
    charges = select("round, client, chunk, amount, delivered, closed", "charges", to_round)
    purchases = select("round, client, bytes", "purchases", to_round)
    sold = select("round, release, name", "releases", to_round)
    notes = select(f"cost, chunk_size, {', '.join(Traffic._fields)}", "traffic", to_run, "noted")
    fetches = select("client, bytes", "direct_fetches", to_note, "noted")
    if is_chosen:
        charges = [row for row in charges if is_chosen(row[1])]
        fetches = [(client, size) for client, size in fetches if is_chosen(client)]
        theirs = {number for number, *_ in charges}
        rounds = [row for row in rounds if row[0] in theirs]

    releases = {number: release for number, release, _ in sold}
    names = {number: name for number, _, name in sold if name}
    lots = {number: LotExtent._make(extent) for number, *extent in extents}
    # Summed here: SQLite's 64 bits are too few for many large amounts.
    cost_of_sales = sum(
        lots[number].worth(cost) if number in lots else transmissions * cost
        for number, transmissions, _, cost, _ in rounds
    )
    sizes = {(number, client): size for number, client, size in purchases}
    carried: Counter[tuple[int, int]] = Counter()  # bytes at each cost and chunk size
    traffic = Traffic()
    for cost, chunk_size, *noted in notes:
        carried[cost, chunk_size] += sum(noted)
        traffic = Traffic._make(map(add, traffic, noted))
    direct: Counter[str] = Counter()
    for client, size in fetches:
        direct[client] += size
    return Statement(
        rounds=len(rounds),
        transmissions=sum(transmissions for _, transmissions, *_ in rounds),
        cost=cost_of_sales,
        charges=[
            Charge(
                round=number,
                client=client,
                chunk=chunk,
                amount=amount,
                delivered=bool(done),
                time=time,
                bytes=sizes.get((number, client)),
                release=releases.get(number),
                release_name=names.get(number),
            )
            for number, client, chunk, amount, done, time in sorted(charges)
        ],
        traffic=traffic,
        traffic_cost=sum(-(-cost * size // chunk) for (cost, chunk), size in carried.items()),
        direct=direct,
        tariffs=Counter(Tariff._make(terms) for _, _, *terms in rounds),
        charged_between=None if charges else _charged_between(db, is_chosen),
    )


def _charged_between(
    db: sqlite3.Connection, is_chosen: Callable[[str], bool] | None
) -> tuple[str, str] | None:
    """The times of the chosen clients' first and last charges in the whole ledger."""
    ends = db.execute("SELECT client, min(round), max(round) FROM charges GROUP BY client")
    rounds: list[int] = []
    for client, first_round, last_round in ends:
        if not is_chosen or is_chosen(client):
            rounds += first_round, last_round
    if not rounds:
        return None
    time_of = "(SELECT closed FROM rounds WHERE id = ?)"
    first, last = db.execute(f"SELECT {time_of}, {time_of}", (min(rounds), max(rounds))).fetchone()
    return first, last
