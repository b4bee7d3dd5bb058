"""``load``: an instance from JSON or from a table."""

import re

import numpy as np

from bidcast.formats.client_table import COLUMNS, read_clients
from bidcast.formats.documents import check_structure, parse_json
from bidcast.formats.frames import from_dataframe, is_frame
from bidcast.formats.holdings import loose_spelling
from bidcast.formats.plain_json import read_plain
from bidcast.formats.sources import Source, TextFile, reading
from bidcast.formats.tables import find_header
from bidcast.model.amounts import UNIT, Amount, to_cost
from bidcast.model.columns import Columns
from bidcast.model.errors import InputError, quote
from bidcast.model.instance import Instance, check_default_bid, from_columns, to_columns

_SURELY_JSON = re.compile(r'\s*+(?:\{\s*+["}]|\[\s*+[\[\]{])')
_PERHAPS_JSON = re.compile(r"\s*+(?:[\[{]|//|/\*)")
_WORTH_NUMBA = 1 << 21  # characters; the general reader takes less long over fewer


def load(
    source: Source,
    *,
    cost: Amount | None = None,
    encoding: str | None = None,
    default_bid: Amount | None = None,
) -> Instance:
    """Read an instance.

    The content decides between JSON, CSV and an .xlsx workbook, and between gzip, bzip2, xz and no
    compression.

    Args:
        source: A path, an open file, or ``"-"`` for standard input. A data frame is read as by
            ``from_dataframe``.
        cost: What one transmission costs; by default the file's own figure, or 1.
        encoding: Needed only for a legacy code page other than Windows-1252.
        default_bid: The bid for each want that has none. Without it, a missing bid is an error.

    Returns:
        The instance, with the clients in the file's order.

    Raises:
        InputError: The file cannot be read or is malformed. The message names place and cause.
        LimitError: The input is past a size limit.

    Examples:
        >>> import io
        >>> load(io.StringIO("id;wants;has;bid\\na;x;y;0,7\\nb;y;x;0,6")).client("a").bids["x"]
        Decimal('0.7')
    """
    if is_frame(source):
        return from_dataframe(source, cost=1 if cost is None else cost, default_bid=default_bid)
    given = None if cost is None else to_cost(cost)
    check_default_bid(default_bid)
    with reading(source, encoding, lambda sheet: find_header(sheet, COLUMNS)) as file:
        columns, stated = _read(file, default_bid, cost_given=given is not None)
        _warn_of_lookalikes(file, columns)
    return from_columns(columns, given or stated)


def _read(file: TextFile, default_bid: Amount | None, *, cost_given: bool) -> tuple[Columns, int]:
    if not _SURELY_JSON.match(file.text):
        header = find_header(file, COLUMNS)
        if header is None and default_bid is not None:
            header = find_header(file, COLUMNS[:-1])
        if header:
            return read_clients(file, header, cost_given=cost_given, default_bid=default_bid), UNIT
        if file.suffix != ".json" and not _PERHAPS_JSON.match(file.text):
            raise InputError(
                f"neither JSON nor a table: no header row names the columns {', '.join(COLUMNS)} "
                "(for a graph or a link trace, use bidcast import)"
            )
    instance = read_plain(file.text) if len(file.text) >= _WORTH_NUMBA else None
    if instance is None:
        check_structure(file.text)
        document = parse_json(file.text)
        if isinstance(document, dict) and ("transmissions" in document or "pricing" in document):
            raise InputError("this is an outcome, where an instance was expected")
        instance = Instance.from_dict(document, default_bid=default_bid)
    return to_columns(instance)


def _warn_of_lookalikes(file: TextFile, columns: Columns) -> None:
    """A held chunk that nobody wants is ignored, which would hide a slip in its spelling."""
    wanted = np.bincount(columns.wants.items, minlength=len(columns.chunks)) > 0
    ignored = ~wanted
    if columns.catalogue is not None:
        ignored[columns.catalogue] = False
    idle = [columns.chunks[place] for place in np.flatnonzero(ignored).tolist()]
    spellings = {loose_spelling(name): name for name in sorted(idle)}
    for place in np.flatnonzero(wanted).tolist() if idle else ():
        if held := spellings.get(loose_spelling(columns.chunks[place])):
            file.warn(
                f"the held chunk {quote(held)} is ignored, since nobody wants it; "
                f"did you mean {quote(columns.chunks[place])}?"
            )
            return
