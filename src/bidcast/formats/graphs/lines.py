"""The lines of a graph file, split into fields."""

import csv
import math
import re
from collections.abc import Iterable, Iterator, Sequence
from decimal import Decimal
from itertools import islice
from typing import NamedTuple, Self
from unicodedata import normalize

from bidcast.formats.graphs.collector import COMMENT, HEADER, Collector
from bidcast.formats.sources import TextFile
from bidcast.formats.tables import Row
from bidcast.model.errors import InputError, quote

SAMPLE = 1000  # lines from which a file's layout is judged

COMMENT_MARKS = ("#", "%", "//", "sep=")
_TRAILER = re.compile(r"""\s#\s.*|\s(\{['"}].*)|[,;|](\{['"}].*)|[,;|\s]"(\{['"}].*)""")
_SPACED = re.compile(r"[^\s,;|]+(?:\s+[^\s,;|]+(?:\s+[-+.0-9eE]+(?:,[0-9]+)?)*)?")
_FLOATING = re.compile(r"[0-9]++\.0++|[0-9](?:\.[0-9]++)?[eE]\+[0-9]{2}")
_NUMBER = re.compile(r"[+-]?(?:[0-9]++[.,]?[0-9]*+|[.,][0-9]+)(?:[eE][+-]?[0-9]+)?")
_TUPLE = re.compile(r"\s*[(\[]([^()\[\]{]*+(?:\{.*\})?)[)\]],?\s*")
_QUOTED_OR_NA = re.compile(r'("[^"]*")|\bNA\b')
_QUOTED_FIRST = re.compile(r'"[0-9]+"[\s,;|]++[^"]')
_BARE_IN_R = re.compile(r"(?:[-+.0-9e\s,;|]|NA|NaN|TRUE|FALSE)*+")
_RULE = re.compile(r"[-+=:| ]*---[-+=:| ]*")  # under the header of a Markdown table


class Dialect(NamedTuple):
    """How the lines of one file are written."""

    separator: str | None  # None stands for any white space
    tuples: bool  # as Python prints them: ('a', 'b')
    quotes_text: bool  # as R does, so that a bare NA is no name
    quotes_first: bool = False  # whole numbers in quotes, before bare ones: R's row names

    @classmethod
    def of(cls, file: TextFile, first: int = 1) -> Self:
        lines = [line for _, line in islice(_uncommented(file, Collector(), first), SAMPLE)]
        tuples = all(map(_TUPLE.fullmatch, lines[1:] or lines))
        lines = [_with_plain_end(_unwrap(line) if tuples else line) for line in lines]
        quotes_text = any('"' in line for line in lines) and all(
            _BARE_IN_R.fullmatch(_QUOTED_OR_NA.sub("", line)) for line in lines
        )
        quotes_first = quotes_text and all(map(_QUOTED_FIRST.match, lines))
        return cls(file.separator or _separator(lines), tuples, quotes_text, quotes_first)

    def split(self, number: int, line: str) -> list[str]:
        """The fields of a line, with the blank ones."""
        if not line.isascii():
            line = normalize("NFC", line)
        if self.quotes_text and "NA" in line:
            line = _QUOTED_OR_NA.sub(lambda found: found[1] or '""', line)
        cells = _quoted(number, line, self.separator) if '"' in line else line.split(self.separator)
        if self.separator:
            cells = list(map(str.strip, cells))
        if self.tuples:
            cells = [cell[1:-1] if cell[:1] == "'" == cell[-1:] else cell for cell in cells]
        return cells


def content_lines(file: TextFile, graph: Collector, first: int = 1) -> Iterator[tuple[int, str]]:
    """Numbered lines that are neither blank nor comments."""
    return ((number, _cut(line)[0]) for number, line in _uncommented(file, graph, first))


def leading_comments(file: TextFile) -> list[str]:
    """The comments above the first line of content, with their marks."""
    start, _ = next(_uncommented(file, Collector(), 1), (SAMPLE, ""))
    return [line.strip() for line in islice(file.lines(), min(start - 1, SAMPLE)) if line.strip()]


def split_lines(file: TextFile, graph: Collector, first: int = 1) -> Iterator[Row]:
    """The fields of each line, between the separator that the file uses."""
    return (row for row, _ in attributed_rows(file, graph, first))


def attributed_rows(
    file: TextFile, graph: Collector, first: int = 1, *, blanks: bool = False
) -> Iterator[tuple[Row, str]]:
    """Each row, and the attributes in braces that end it. ``blanks`` keeps empty last fields."""
    dialect = Dialect.of(file, first)
    for number, line in _uncommented(file, graph, first):
        text, attributes = _cut(_unwrap(line) if dialect.tuples else line)
        if "---" in text and _RULE.fullmatch(text):
            graph.skip(number, HEADER)
            continue
        cells = dialect.split(number, text)
        while cells and not cells[-1] and not blanks:
            cells.pop()
        if cells:
            yield Row(number, cells), attributes


def cell_at(cells: Sequence[str], place: int | None) -> str:
    return cells[place] if place is not None and place < len(cells) else ""


def margin(rows: Iterable[Row]) -> int:
    """The empty columns to the left of rows, none of which is empty."""
    return min((next(n for n, cell in enumerate(row.cells) if cell) for row in rows), default=0)


def as_number(cell: str) -> float | None:
    """A finite number, with a decimal point or a decimal comma."""
    if not _NUMBER.fullmatch(cell):
        return None
    number = float(cell.replace(",", "."))
    return number if math.isfinite(number) else None


def as_vertex(cell: str) -> str:
    """Data frames, NumPy and R may write the vertex 100000 as 100000.0, 1.000e+05 or 1e+05."""
    floating = ("." in cell or "+" in cell) and _FLOATING.fullmatch(cell)
    if floating and (number := float(cell)).is_integer() and number < 1e15:
        return str(int(number))
    return cell


def is_whole(cell: str) -> bool:
    return cell.isascii() and cell.isdecimal() and len(cell) < 19


def counts_up(cells: list[str], starts: tuple[int, ...] = (0, 1)) -> bool:
    """Whether the cells merely number their rows or columns."""
    return any(cells == [str(start + step) for step in range(len(cells))] for start in starts)


def number_in(line: int, cell: str, what: str, remedy: str = "") -> float:
    number = as_number(cell)
    if number is None:
        raise InputError(f"line {line}: {what} must be a number, not {quote(cell)}{remedy}")
    return number


def delivery_rate(number: float, *, percent: bool, loss: bool) -> float:
    if not (percent or loss):
        return number
    share = Decimal(repr(number)) / (100 if percent else 1)  # in floats, 1 - 0.9 is below 0.1
    return float(1 - share if loss else share)


def whole_in(line: int, cell: str, what: str) -> int:
    if not is_whole(cell):
        raise InputError(f"line {line}: {what} must be a whole number, not {quote(cell)}")
    return int(cell)


def chosen_line(file: TextFile, graph: Collector) -> tuple[int, str]:
    """Of a file with a whole problem on each line, the one that ``--line`` names, or the first."""
    problems, line = dict(content_lines(file, graph)), graph.choices.line
    if line is None:
        line = min(problems, default=1)
        if len(problems) > 1:
            graph.notes.append(
                f"took the first of {len(problems):,} problems; choose another with --line"
            )
    if line not in problems:
        last = max(problems, default=0)
        raise InputError(f"line {line} has no problem; the last one is on line {last}")
    return line, problems[line]


def _uncommented(file: TextFile, graph: Collector, first: int) -> Iterator[tuple[int, str]]:
    for number, raw in enumerate(islice(file.lines(), first - 1, None), first):
        line = raw.strip(" \n")
        if line.lstrip().startswith(COMMENT_MARKS):
            graph.skip(number, COMMENT)
        elif line and not line.isspace():
            yield number, line


def _unwrap(line: str) -> str:
    return inner[1] if (inner := _TUPLE.fullmatch(line)) else line


def _cut(line: str) -> tuple[str, str]:
    """A line without a closing remark or NetworkX's attributes, and those attributes."""
    trailer = _TRAILER.search(line) if "#" in line or "{" in line else None
    if not trailer:
        return line, ""
    spaced, bare, quoted = trailer.groups("")
    if (bare or quoted) and not line.rstrip().endswith(("}", '}"')):
        return line, ""  # a column among others
    attributes = spaced or bare or quoted.replace('""', '"')
    return line[: trailer.start()], attributes[: attributes.rfind("}") + 1] or attributes


def _with_plain_end(line: str) -> str:
    """A 0 stands in for the attributes, so that the separator before them still counts."""
    text, attributes = _cut(line)
    return f"{line[: len(text) + 1]}0" if attributes else text


def _separator(sample: list[str]) -> str | None:
    tabs_alone = all("\t" in line and " " not in line for line in sample)
    if not tabs_alone and all(_SPACED.fullmatch(line.strip()) for line in sample):
        return None
    lines_with = {mark: sum(mark in line for line in sample) for mark in "\t;|,"}
    common = (mark for mark, lines in lines_with.items() if 2 * lines > len(sample))
    rare = (mark for mark, lines in lines_with.items() if lines and _parts_lists(mark, sample))
    return next(common, None) or next(rare, None)


def _parts_lists(mark: str, sample: list[str]) -> bool:
    """Whether the lines without the mark are lone vertices, as in adjacency lists."""
    rows = [[cell.strip() for cell in line.split(mark)] for line in sample]
    names = {cell for cells in rows for cell in cells}
    return names <= {cells[0] for cells in rows} or all(len(name.split()) < 2 for name in names)


def _quoted(number: int, line: str, separator: str | None) -> list[str]:
    if separator is None:
        line, separator = line.replace("\t", " ").strip(), " "
    try:
        return next(csv.reader([line], delimiter=separator, skipinitialspace=True, strict=True))
    except csv.Error:
        raise InputError(f"line {number}: a quote is not closed, or text follows it") from None
