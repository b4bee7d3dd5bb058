"""An instance from a data frame of clients and bids."""

import warnings
from collections.abc import Mapping
from typing import Any

from bidcast.formats.client_table import COLUMNS, NUMBERED_COLUMN, WindowColumns, collect_clients
from bidcast.formats.holdings import HoldingsReader
from bidcast.formats.numbers import NumberFormat
from bidcast.model.amounts import Amount, to_cost
from bidcast.model.columns import bid_pairs
from bidcast.model.errors import InputError, quote
from bidcast.model.instance import Instance, check_default_bid, from_columns
from bidcast.model.limits import check_size
from bidcast.model.names import to_name
from bidcast.model.windows import WINDOW_KEYS

_KNOWN = (*COLUMNS, "bids", *WINDOW_KEYS)


def is_frame(value: object) -> bool:
    return hasattr(value, "columns") and hasattr(value, "loc")


def from_dataframe(frame: Any, *, cost: Amount = 1, default_bid: Amount | None = None) -> Instance:
    """An instance from a pandas data frame, which is read as a CSV table is.

    Columns may come in any order and case, and rows that repeat an id make a bundle. ``id`` may be
    the index. A cell of ``has`` is a collection of chunks, text as in CSV, or missing. A column
    ``bids`` may map chunks to bids, in place of ``wants`` and ``bid``. The columns ``arrives`` and
    ``deadline`` give windows of rounds.

    Args:
        frame: With the columns ``id``, ``wants``, ``has`` and ``bid``.
        cost: What one transmission costs.
        default_bid: The bid for each want that has none. Without it, a missing bid is an error.

    Returns:
        The instance, with the clients in the order of the rows.

    Raises:
        InputError: The frame is malformed. The message names the row and the cause.
        LimitError: The input is past a size limit.

    Examples:
        >>> import pandas as pd
        >>> rows = {"id": ["a", "b"], "wants": ["x", "y"], "has": [["y"], None], "bid": [0.7, 0.6]}
        >>> from_dataframe(pd.DataFrame(rows)).client("a").has
        ('y',)
    """
    if not is_frame(frame):
        raise InputError(f"from_dataframe needs a pandas data frame, not {quote(frame)}")
    millionths = to_cost(cost)
    check_size(len(frame) // 2, 0)  # as many rows as a CSV table may have
    check_default_bid(default_bid)
    columns = _columns(frame, bids_needed=default_bid is None)
    return from_columns(collect_clients(_FrameRows(frame, columns, default_bid)), millionths)


class _FrameRows:
    """The ``ClientRows`` of a data frame. A row is known by its position."""

    def __init__(self, frame: Any, columns: dict[str, list[Any]], default: Amount | None) -> None:
        self.rows, self._labels = list(range(len(frame))), list(frame.index)
        self._has = columns["has"]
        ends = {name: list(map(_trimmed, columns[name])) for name in WINDOW_KEYS if name in columns}
        self._windows = WindowColumns(ends, _names(frame), ",", _warn)
        numbers = NumberFormat([bid.strip() for bid in columns["bid"] if isinstance(bid, str)], ",")
        self._ids: list[str] = []
        self._bids: list[list[tuple[str, object]]] = []
        cells = zip(columns["id"], columns["wants"], columns["bid"], columns["bids"], strict=True)
        for row, (client, want, bid, bundle) in enumerate(cells):
            try:
                self._ids.append(_name(client, "id"))
                bids = _bids(want, bid, bundle, numbers)
            except InputError as error:
                raise InputError(f"{self.place_of(row)}: {error}") from None
            self._bids.append([(chunk, default if own is None else own) for chunk, own in bids])
        self._holdings = HoldingsReader({want for bids in self._bids for want, _ in bids})

    def place_of(self, row: int) -> str:
        return f"row {quote(self._labels[row])}"

    def id_of(self, row: int) -> str:
        return self._ids[row]

    def bids_of(self, row: int) -> list[tuple[str, object]]:
        return self._bids[row]

    def held_by(self, row: int) -> list[Any]:
        cell = self._has[row]
        if cell is None:
            return []
        if isinstance(cell, str):
            return self._holdings.read(cell.strip())
        if isinstance(cell, Mapping | bytes):
            raise InputError(f"'has' must be a list of chunks, not {quote(cell)}")
        if isinstance(cell, set | frozenset):
            return sorted(cell, key=str)  # a set's own order differs between processes
        return list(cell) if hasattr(cell, "__iter__") else [cell]

    def window_of(self, row: int) -> dict[str, int]:
        return self._windows.read(row)


def _columns(frame: Any, *, bids_needed: bool) -> dict[str, list[Any]]:
    """The cells of id, wants, has, bid and bids, and of any window; ``None`` is a missing one."""
    levels = [level for level in frame.index.names if level not in frame.columns]
    if levels := [level for level in levels if str(level).strip().casefold() in _KNOWN]:
        frame = frame.reset_index(levels)
    names = _names(frame)
    _check_names(names, ("id", "wants", "bid") if bids_needed else ("id", "wants"))
    columns: dict[str, list[Any]] = {name: [None] * len(frame) for name in (*COLUMNS, "bids")}
    for name in filter(names.__contains__, _KNOWN):
        if names.count(name) > 1:
            raise InputError(f"the column {name!r} is repeated")
        column = frame.iloc[:, names.index(name)]
        # The array keeps each type: a float32 bid of 0.1 must not widen to 0.10000000149.
        cells = zip(column.array, column.isna(), strict=True)
        columns[name] = [None if missing else cell for cell, missing in cells]
    return columns


def _names(frame: Any) -> list[str]:
    return [str(label).strip().casefold() for label in frame.columns]


def _trimmed(cell: object) -> object:
    return cell.strip() or None if isinstance(cell, str) else cell


def _warn(message: str) -> None:
    warnings.warn(message, stacklevel=5)


def _check_names(names: list[str], needed: tuple[str, ...]) -> None:
    found = ", ".join(map(quote, names[:12])) or "none"
    if "offers" in names:
        raise InputError("a data frame cannot give offers; use Instance.from_dict, or Client")
    for name in ("id",) if "bids" in names else needed:
        if name not in names:
            raise InputError(f"the column {name!r} is missing; found {found}")
    for name in filter(NUMBERED_COLUMN.fullmatch, names):
        raise InputError(f"the column {quote(name)} would be ignored; list all holdings in 'has'")
    if "has" not in names and set(names).difference(_KNOWN):
        raise InputError(f"the column 'has' is missing; found {found}. Rename one, or add it empty")
    if "has" not in names:
        warnings.warn("there is no column 'has', so no client holds anything", stacklevel=4)
    if "cost" in names:
        warnings.warn("the column 'cost' is not read; give the cost as cost=", stacklevel=4)


def _bids(want: Any, bid: Any, bundle: Any, numbers: NumberFormat) -> list[tuple[str, object]]:
    if bundle is None:
        amount = numbers.plain(bid.strip()) if isinstance(bid, str) else bid
        return [(_name(want, "wants"), amount)]
    if want is not None or bid is not None:
        raise InputError("give either 'bids', or 'wants' and 'bid', not both")
    return [(_name(chunk, "wants"), amount) for chunk, amount in bid_pairs(bundle)]


def _name(cell: object, what: str) -> str:
    if cell is None:
        raise InputError(f"{what} is missing")
    return to_name(cell.strip() if isinstance(cell, str) else cell, what)
