"""CSV in which users' text stays text."""

import csv
import io
from collections.abc import Iterable

# A spreadsheet runs a cell that begins with one of these. The apostrophe is our own escape.
_FORMULA = tuple("=+-@＝＋－＠'")


def spreadsheet_csv(header: str, rows: Iterable[Iterable[object]]) -> str:
    """Every string is quoted, and one that a spreadsheet would run gets an apostrophe in front."""
    text = io.StringIO()
    text.write(f"{header}\n")
    writer = csv.writer(text, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n")
    writer.writerows(map(_defused, row) for row in rows)
    return text.getvalue()


def _defused(cell: object) -> object:
    if isinstance(cell, str) and (cell[:1].isspace() or cell.startswith(_FORMULA)):
        return f"'{cell}"
    return cell
