"""An instance from a table with the columns id, wants, has and bid."""

import re
from collections.abc import Callable, Mapping, Sequence, Set
from numbers import Number
from typing import Any, Protocol, TypeVar

from bidcast.formats.holdings import HoldingsReader, split
from bidcast.formats.numbers import NumberFormat
from bidcast.formats.sources import TextFile
from bidcast.formats.tables import Header, Row, locate, read_rows
from bidcast.model import limits
from bidcast.model.amounts import Amount, to_millionths
from bidcast.model.columns import ColumnBuilder, Columns
from bidcast.model.errors import InputError, quote
from bidcast.model.names import to_name
from bidcast.model.windows import WINDOW_KEYS, to_round

R = TypeVar("R")

COLUMNS = ("id", "wants", "has", "bid")

NUMBERED_COLUMN = re.compile(r"(has|wants|bid)[ ._-]?[0-9]+")
_LIKE_HAS = re.compile(r"[has]{2,4}|has\W.*|haves?|hold(s|ings?)?|held|cached?")
_LIKE_WINDOW = {
    "arrives": re.compile(r"arr+iv.*|starts?"),
    "deadline": re.compile(r"dead.?lin.*|due"),
}
_NUMBER = re.compile(r"[0-9]++(?:[.,][0-9]++)?|[.,][0-9]++")


class ClientRows(Protocol[R]):
    """What the rows of some kind of table say: those of a CSV file, or of a data frame."""

    rows: list[R]

    def place_of(self, row: R) -> str: ...

    def id_of(self, row: R) -> str: ...

    def bids_of(self, row: R) -> list[tuple[str, object]]: ...

    def held_by(self, row: R) -> list[Any]: ...

    def window_of(self, row: R) -> dict[str, int]: ...


class WindowColumns:
    """The columns ``arrives`` and ``deadline``, as far as a table has them. A blank is ``None``."""

    def __init__(
        self,
        columns: Mapping[str, Sequence[Any]],
        names: Sequence[str],
        separator: str,
        warn: Callable[[str], None],
    ) -> None:
        self._columns: dict[str, tuple[Sequence[Any], NumberFormat]] = {}
        for name, cells in columns.items():
            filled = [cell for cell in cells if cell is not None]
            if any(map(_is_number, filled)):
                texts = [cell for cell in filled if isinstance(cell, str)]
                self._columns[name] = cells, NumberFormat(texts, separator)
            elif filled:  # such as dates, in a table from before there were rounds
                warn(f"the column {name!r} is ignored, since it has no numbers of rounds")
        for missing in _LIKE_WINDOW.keys() - columns.keys() if self._columns else ():
            for name in filter(_LIKE_WINDOW[missing].fullmatch, names):
                warn(f"the column {quote(name)} is ignored; did you mean {missing!r}?")

    def read(self, place: int) -> dict[str, int]:
        """The ends of a window that the row at this place gives."""
        return {
            name: to_round(numbers.plain(cell) if isinstance(cell, str) else cell, name)
            for name, (cells, numbers) in self._columns.items()
            if (cell := cells[place]) is not None
        }


def _is_number(cell: object) -> bool:
    if isinstance(cell, str):
        return bool(_NUMBER.fullmatch(cell.lstrip("+-")))
    return isinstance(cell, Number)


def collect_clients(table: ClientRows[R]) -> Columns:
    """A table's clients. Rows that share an id make a bundle, which holds what any row lists."""
    bundles: dict[str, list[R]] = {}
    for row in table.rows:
        bundles.setdefault(table.id_of(row), []).append(row)
    limits.check_size(len(bundles), 0)
    builder = ColumnBuilder()
    for name, rows in bundles.items():
        bids, held = [], []
        try:
            for row in rows:
                bids += table.bids_of(row)
                held += table.held_by(row)
            builder.add(name, bids, held)
            window = _common_window(table, rows)
            builder.add_window(window.get("arrives"), window.get("deadline"))
        except InputError as error:
            raise _at_faulty_row(table, rows, error) from None
    return builder.finish()


def _common_window(table: ClientRows[R], rows: list[R]) -> dict[str, int]:
    """Any row of a bundle may give its window, but no two may differ."""
    window: dict[str, int] = {}
    for row in rows:
        for end, number in table.window_of(row).items():
            if window.setdefault(end, number) != number:
                raise InputError(
                    f"its rows give both {window[end]} and {number} for {end!r}; a client has one "
                    "window, so give the other want an id of its own"
                )
    return window


def _at_faulty_row(table: ClientRows[R], rows: list[R], error: InputError) -> InputError:
    """Find which of a client's rows is wrong, and name it in the error."""
    wanted, name = set(), table.id_of(rows[0])
    for row in rows:
        try:
            to_name(name, "id")
            for want, bid in table.bids_of(row):
                if to_name(want, "wants") in wanted:
                    raise InputError(f"wants the same chunk {quote(want)} twice")
                wanted.add(want)
                to_millionths(bid, "bid")
            for chunk in table.held_by(row):
                to_name(chunk, "a chunk in 'has'")
            table.window_of(row)
        except InputError as own:
            error = own
            break
    client = f", client {quote(name)}" if name else ""
    return InputError(f"{table.place_of(row)}{client}: {error}")


def read_clients(
    file: TextFile, header: Header, *, cost_given: bool, default_bid: Amount | None = None
) -> Columns:
    """The clients of a CSV file."""
    table = _CsvRows(file, header, default_bid)
    if not cost_given and (line := table.line_with_cost()):
        file.warn(f"line {line}: a cost in a table is not read, so it is 1; give it with --cost")
    limits.check_size(0, table.surplus_holdings())
    return collect_clients(table)


class _CsvRows:
    """The ``ClientRows`` of a CSV file, checked to have their cells under the right columns."""

    def __init__(self, file: TextFile, header: Header, default_bid: Amount | None) -> None:
        self._header, self._default_bid = header, default_bid
        self.id, self._wants = locate(header, "id"), locate(header, "wants")
        needed = "bid" in header.names or default_bid is None
        self._bid = locate(header, "bid") if needed else None
        self._has = locate(header, "has") if "has" in header.names else None
        self._titles, self.rows = read_rows(file, header)
        ragged = len({len(row.cells) for row in self.rows} | {len(header.names)}) > 1
        wanted = {cells[self._wants] for _, cells in self.rows if len(cells) > self._wants}
        self._check_header(wanted)
        self._named = max(place for place, name in enumerate(header.names, 1) if name)
        if ragged or self._named < len(header.names):
            for row in self.rows:
                self._fit(row, wanted, ragged=ragged)
        if self._has is None:
            self._check_no_holdings(wanted)
            file.warn("there is no column 'has', so no client holds anything")
        self._holdings = HoldingsReader(wanted)
        self._numbers = NumberFormat(
            [self._bid_cell(row.cells) for row in self.rows], header.separator
        )
        places = {name: locate(header, name) for name in WINDOW_KEYS if name in header.names}
        ends = {name: [row.cells[at] or None for row in self.rows] for name, at in places.items()}
        self._windows = WindowColumns(ends, header.names, header.separator, file.warn)
        self._place_of_line = {row.line: n for n, row in enumerate(self.rows)} if ends else {}

    def place_of(self, row: Row) -> str:
        return f"line {row.line}"

    def id_of(self, row: Row) -> str:
        return row.cells[self.id]

    def bids_of(self, row: Row) -> list[tuple[str, object]]:
        cell = self._bid_cell(row.cells)
        if not cell and self._default_bid is not None:
            return [(row.cells[self._wants], self._default_bid)]
        return [(row.cells[self._wants], self._numbers.plain(cell))]

    def held_by(self, row: Row) -> list[str]:
        return [] if self._has is None else self._holdings.read(row.cells[self._has])

    def window_of(self, row: Row) -> dict[str, int]:
        return self._windows.read(self._place_of_line[row.line]) if self._place_of_line else {}

    def surplus_holdings(self) -> int:
        """The held chunks, counted ahead only if the cells have room for too many."""
        cells = [] if self._has is None else [row.cells[self._has] for row in self.rows]
        if sum(map(len, cells)) + len(cells) <= 2 * limits.MAX_HOLDINGS:
            return 0
        return sum(len(split(cell)) for cell in cells)

    def line_with_cost(self) -> int | None:
        if "cost" in self._header.names:
            return self._header.line
        mentions = (row for row in self._titles if re.search(r"(?i)\bcost\b", " ".join(row.cells)))
        return next((row.line for row in mentions), None)

    def _bid_cell(self, cells: list[str]) -> str:
        return "" if self._bid is None or self._bid >= len(cells) else cells[self._bid]

    def _check_header(self, wanted: Set[str]) -> None:
        for name in filter(NUMBERED_COLUMN.fullmatch, self._header.names):
            raise InputError(
                f"line {self._header.line}: the column {quote(name)} would be ignored; list all "
                "holdings in 'has', and give each want of a bundle a row of its own"
            )
        for line, cells in self._titles:
            needed = cells[self.id : self.id + 1] + cells[self._wants : self._wants + 1]
            if self._bid is None:  # only its holding a wanted chunk tells a client from a title
                held = [] if self._has is None else split("".join(cells[self._has :][:1]))
                alike = not wanted.isdisjoint(held)
            else:
                alike = bool(_NUMBER.fullmatch(self._bid_cell(cells)))
            if len(needed) == 2 and all(needed) and alike:
                raise InputError(
                    f"line {line} looks like a client, but the header comes later, on line "
                    f"{self._header.line}; move the header to the top"
                )

    def _fit(self, row: Row, wanted: Set[str], *, ragged: bool) -> None:
        """Pad a row that stops early; refuse one whose cells have slipped."""
        line, cells = row
        separator, names = self._header.separator, self._header.names
        bid = len(cells) if self._bid is None else self._bid
        pair = cells[bid : bid + 2]
        split_bid = separator == "," and len(pair) == 2 and all(map(str.isdecimal, pair))
        split_bid = split_bid and not (self._has == bid + 1 and pair[1] in wanted)
        spilt = any(cells[self._named :])
        if split_bid and (ragged or spilt):
            raise InputError(
                f"line {line}: the rows differ in length, and a decimal comma seems to split the "
                f"bid {','.join(pair)} into two cells; write {'.'.join(pair)}, or quote it"
            )
        if spilt:
            raise InputError(
                f"line {line}: more cells than the header's {self._named} columns; "
                f"put quotes around a cell that contains {separator!r}"
            )
        last = max(self.id, self._wants, bid if self._default_bid is None else 0)
        needed = self._named if separator == " " else last + 1
        if len(cells) < needed:
            raise InputError(
                f"line {line}: the row ends before the column {quote(names[needed - 1])}; "
                f"it has {len(cells)} of {self._named} cells, separated by {separator!r}"
            )
        cells += [""] * (len(names) - len(cells))

    def _check_no_holdings(self, wanted: Set[str]) -> None:
        """Without a column 'has', refuse one that holds the holdings under another name."""
        for place, name in enumerate(self._header.names):
            is_index = place == 0 and not name  # a data frame's has no name
            if name in COLUMNS or name in WINDOW_KEYS or is_index:
                continue
            words = (re.findall(r"[^\s,;|'\"\[\]]+", row.cells[place]) for row in self.rows)
            if _LIKE_HAS.fullmatch(name) or not all(map(wanted.isdisjoint, words)):
                raise InputError(
                    f"line {self._header.line}: the column 'has' is missing; did you mean it by "
                    f"{quote(name)}? Rename that column, or add an empty 'has'"
                )
