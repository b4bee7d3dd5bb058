"""``bidcast ledger``."""

import logging
import re
from collections.abc import Sequence
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from bidcast.cli.terminal import write_utf8
from bidcast.model.errors import InputError, quote
from bidcast.model.text import table

if TYPE_CHECKING:
    from bidcast.broadcast.market.ledger.statement import Account, ReleaseTotal, Statement

log = logging.getLogger(__name__)

# Stricter than ``fromisoformat``, which takes the offset after a bare date for a time of day.
_MOMENT = re.compile(r"([0-9]{4}-[0-9]{2}-[0-9]{2})(?:[T ]([0-9:.]+))?(Z|[+-][0-9]{2}:?[0-9]{2})?")


def command(
    state: Annotated[
        Path, Argument(metavar="STATE_DIR", help="The server's --state folder, or a backup.")
    ],
    json: Annotated[bool, Option("--json", help="Print totals and every charge as JSON.")] = False,
    csv: Annotated[
        bool, Option("--csv", help="Print every charge, or with --by each subtotal.")
    ] = False,
    since: Annotated[
        str | None, Option(metavar="DATE", help="The first day to cover, or a time to begin at.")
    ] = None,
    until: Annotated[
        str | None, Option(metavar="DATE", help="The last day to cover, or a time to end before.")
    ] = None,
    client: Annotated[
        list[str] | None,
        Option(metavar="PATTERN", help="Only the clients with such an id; may be repeated."),
    ] = None,
    by: Annotated[
        str | None, Option(metavar="client|release", help="What to give subtotals for.")
    ] = None,
    backup: Annotated[
        Path | None, Option(metavar="FILE", help="Write a copy of the whole ledger instead.")
    ] = None,
) -> None:
    """Show each client's charges and bytes, revenue against cost, and what the link carried.

    Dates and times are as 2030-01-31 and 2030-01-31T18:00, in UTC unless they end in an offset
    such as +01:00. It is safe to run while the server does.
    """
    from bidcast.broadcast.market.ledger import back_up, read_statement

    if json and csv:
        raise InputError("choose one of --json and --csv")
    if by not in (None, "client", "release"):
        raise InputError(f"--by must be client or release, not {quote(by)}")
    if backup:
        if any((json, csv, since, until, client, by)):
            raise InputError("--backup copies the whole ledger, so it goes with no other option")
        back_up(state, backup)
        return
    start = None if since is None else _moment(since, "--since", days_later=0)
    end = None if until is None else _moment(until, "--until", days_later=1)
    if start and end and start >= end:
        raise InputError(f"--since {since} is not before --until {until}")
    patterns = client or []
    statement = read_statement(state, start, end, patterns)
    if json:
        write_utf8(_json(statement, start, end))
    elif csv:
        write_utf8(_subtotals_csv(statement, by) if by else _charges_csv(statement))
    else:
        subtotals = _release_table(statement) if by == "release" else _client_table(statement)
        print("\n".join([subtotals, "", *_summary(statement, start, end, patterns)]))
    if not statement.charges and (start or end or patterns):
        _explain_no_charges(statement, patterns)


def _explain_no_charges(statement: "Statement", patterns: Sequence[str]) -> None:
    if statement.charged_between:
        first, last = map(_minute, statement.charged_between)
        whose = "those clients'" if patterns else "the ledger's"
        log.warning("this period has no charges; %s are from %s to %s", whose, first, last)
    elif patterns:
        log.warning("the ledger has no charges for %s", " or ".join(map(quote, patterns)))


def _moment(text: str, option: str, *, days_later: int) -> datetime:
    """The time that an option names. A bare date means the midnight so many days later."""
    problem = ""
    if match := _MOMENT.fullmatch(text):
        day, time, offset = match.groups()
        try:
            moment = datetime.fromisoformat(f"{day}T{time or '00:00'}{offset or 'Z'}")
            if not time and moment.date() < datetime.max.date():
                moment += timedelta(days_later)
            return moment.astimezone(UTC)
        except (ValueError, OverflowError) as error:
            problem = f" ({error})"
    raise InputError(
        f"{option} must be a date such as 2030-01-31, or a time such as "
        f"2030-01-31T18:00+01:00, not {quote(text)}{problem}"
    )


def _client_table(statement: "Statement") -> str:
    from bidcast.model.amounts import format_amount

    rows = [
        (
            each.client,
            f"{each.charges:,}",
            f"{each.undelivered:,}",
            format_amount(each.amount),
            _size(each.bytes),
            f"{each.direct:,}",
            _minute(each.first),
            _minute(each.last),
        )
        for each in statement.accounts()
    ]
    header = "client", "chunks", "undelivered", "balance", "bytes", "direct", "first", "last"
    return table(header, rows, "<>>>>><<")


def _release_table(statement: "Statement") -> str:
    from bidcast.model.amounts import format_amount

    rows = [
        (
            each.release or "?",
            each.release_name or "",
            f"{each.clients:,}",
            f"{each.undelivered:,}",
            format_amount(each.amount),
            _size(each.bytes),
            _minute(each.first),
            _minute(each.last),
        )
        for each in statement.releases()
    ]
    header = "release", "name", "clients", "undelivered", "amount", "bytes", "first", "last"
    return table(header, rows, "<<>>>><<")


def _summary(
    statement: "Statement", start: datetime | None, end: datetime | None, patterns: Sequence[str]
) -> list[str]:
    """The lines under the table. Those for chosen clients say nothing of the others."""
    from bidcast.model.amounts import format_amount

    accounts, revenue = statement.accounts(), format_amount(statement.revenue)
    surplus, traffic = statement.revenue - statement.cost, statement.traffic
    kinds = ", ".join(f"{kind} {size:,}" for kind, size in traffic._asdict().items())
    if patterns:
        lines = [f"total {revenue}, for the clients {' and '.join(map(quote, patterns))}"]
    else:
        lines = [
            f"rounds {statement.rounds:,}, transmissions {statement.transmissions:,}",
            f"revenue {revenue}, cost {format_amount(statement.cost)}, "
            f"{'deficit' if surplus < 0 else 'surplus'} {format_amount(abs(surplus))}",
        ]
    if start or end:
        since, until = (time and f"{time:%Y-%m-%d %H:%M:%S} UTC" for time in (start, end))
        lines.append(f"period: from {since or 'the start'} until {until or 'now'}")
    lines += [f"rounds under {tariff}: {count:,}" for tariff, count in statement.tariffs.items()]
    lines += [
        f"{quote(each.client)} paid {format_amount(owed)} in rounds that it has not wholly got"
        for each in accounts
        if (owed := each.undelivered_amount)
    ]
    if any(traffic) and not patterns:
        lines += [
            f"the link carried {sum(traffic):,} bytes: {kinds}",
            f"at the same cost a byte, those come to {format_amount(statement.traffic_cost)}",
        ]
    if older := sum(charge.bytes is None for charge in statement.charges):
        lines.append(f"charges from an older release, whose bytes are not counted: {older:,}")
    return lines


def _size(size: int | None) -> str:
    return "?" if size is None else f"{size:,}"


def _minute(time: str | None) -> str:
    return time[:16].replace("T", " ") if time else ""


def _json(statement: "Statement", start: datetime | None, end: datetime | None) -> str:
    from bidcast.model.amounts import to_decimal
    from bidcast.model.json_layout import json_text

    tariffs = [
        tariff._asdict() | {"cost": to_decimal(tariff.cost), "rounds": rounds}
        for tariff, rounds in statement.tariffs.items()
    ]
    charges = [
        {"round": c.round, "client": c.client, "chunk": c.chunk, "amount": to_decimal(c.amount)}
        | {"time": c.time, "bytes": c.bytes, "release": c.release, "release_name": c.release_name}
        for c in statement.charges
    ]
    return json_text(
        {
            "since": start and start.isoformat(),
            "until": end and end.isoformat(),
            "tariffs": tariffs,
            "transmissions": statement.transmissions,
            "cost": to_decimal(statement.cost),
            "revenue": to_decimal(statement.revenue),
            "traffic": statement.traffic._asdict() | {"cost": to_decimal(statement.traffic_cost)},
            "clients": list(map(_fields, statement.accounts())),
            "releases": list(map(_fields, statement.releases())),
            "charges": charges,
        }
    )


def _fields(total: "Account | ReleaseTotal") -> dict[str, Any]:
    from bidcast.model.amounts import to_decimal

    amounts = {name: to_decimal(getattr(total, name)) for name in ("amount", "undelivered_amount")}
    return total._asdict() | amounts


def _charges_csv(statement: "Statement") -> str:
    from bidcast.formats.spreadsheets import spreadsheet_csv
    from bidcast.model.amounts import to_decimal

    header = "round,client,chunk,amount,delivered,time,bytes,release,release_name"
    rows = (
        (
            c.round,
            c.client,
            c.chunk,
            to_decimal(c.amount),
            c.delivered,
            c.time,
            c.bytes,
            c.release,
            c.release_name,
        )
        for c in statement.charges
    )
    return spreadsheet_csv(header, rows).removesuffix("\n")


def _subtotals_csv(statement: "Statement", by: str) -> str:
    from bidcast.broadcast.market.ledger.statement import Account, ReleaseTotal
    from bidcast.formats.spreadsheets import spreadsheet_csv

    columns = ReleaseTotal._fields if by == "release" else Account._fields
    totals = statement.releases() if by == "release" else statement.accounts()
    rows = (tuple(_fields(total).values()) for total in totals)
    return spreadsheet_csv(",".join(columns), rows).removesuffix("\n")
