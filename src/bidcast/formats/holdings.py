"""The ``has`` cell of a table: separated names, or a list as some program printed it."""

import json
import re
from collections import defaultdict
from collections.abc import Set
from unicodedata import normalize

from bidcast.model.errors import InputError, quote

# Python, NumPy, JSON, PostgreSQL and R.
_LIST = re.compile(r"\[(.*)\]|\{(.*)\}|c?\((.*)\)|frozenset\(\{(.*)\}\)", re.DOTALL)
_EMPTY = {"set()", "frozenset()", "character(0)"}
_ITEM = re.compile(
    r"""(?:np\.\w+\()?
    (?: '(?P<single>(?:[^'\\]|\\.)*+)' | "(?P<double>(?:[^"\\]|\\.)*+)"
      | (?P<bare>[^\s,;|'"()\[\]{}]++) )
    \)? (?:[\s,;|]++|\Z)""",
    re.VERBOSE | re.DOTALL,
)
_ESCAPE = re.compile(r"\\(?:x([0-9a-f]{2})|U([0-9a-f]{8})|(.))|(\")", re.DOTALL)
_PADDING = re.compile(r"^[\s'\"]+|[\s'\".]+$|^0+(?=[0-9]+$)|(?<=[0-9])\.0$|[\u200b-\u200f\ufeff]")
_WHOLE = re.compile(r"([0-9]+)\.0*")


def split(cell: str) -> list[str]:
    """Names between spaces, commas, semicolons or bars."""
    return cell.replace(",", " ").replace(";", " ").replace("|", " ").split()


def loose_spelling(name: str) -> str:
    """What is left of a name without case, width, padding and stray marks."""
    if name.isascii() and name.isalnum() and name[0] != "0":
        return name.lower()
    return _PADDING.sub("", normalize("NFKC", name)).casefold()


class HoldingsReader:
    """Reads cells, knowing the wanted chunks: only a misreading of those can change a price."""

    def __init__(self, wanted: Set[str]) -> None:
        self._wanted = wanted
        self._divisible: defaultdict[str, dict[tuple[str, ...], str]] = defaultdict(dict)
        for name in wanted:
            if (parts := split(name)) and parts != [name]:
                self._divisible[parts[0]][tuple(parts)] = name
        self._lengths = {len(parts) for names in self._divisible.values() for parts in names}

    def read(self, cell: str) -> list[str]:
        names = split(cell)
        if cell in self._wanted and len(names) == 1:
            return [cell]
        if not all(map(self._wanted.__contains__, names)):
            if cell in _EMPTY:
                return []
            if listed := _LIST.fullmatch(cell):
                return self._items(listed[listed.lastindex or 0].strip(), cell)
            if cell.startswith(("[", "'", '"')) and names[0] not in self._wanted:
                return self._items(cell, cell)
            names = list(map(self._whole, names))
        self._check_whole(names)
        return names

    def _items(self, text: str, cell: str) -> list[str]:
        names, bare, place = [], [], 0
        while place < len(text):
            item = _ITEM.match(text, place)
            if item is None:
                raise InputError(f"'has' is not a well-formed list: {quote(cell)}")
            if item["bare"] == "...":
                raise InputError("the list in 'has' was shortened with '...' when it was printed")
            if item["bare"]:
                bare.append(self._whole(item["bare"]))
                names.append(bare[-1])
            else:
                names.append(_unescape(item["single"] or item["double"] or ""))
            place = item.end()
        self._check_whole(bare)
        return names

    def _whole(self, name: str) -> str:
        """A data frame writes 3 as 3.0 in a column that has gaps."""
        number = None if name in self._wanted else _WHOLE.fullmatch(name)
        return number[1] if number and number[1] in self._wanted else name

    def _check_whole(self, names: list[str]) -> None:
        """Refuse a cell in which splitting cut a wanted chunk's name to pieces."""
        if not self._divisible:
            return
        for place, first in enumerate(names):
            for length in self._lengths if first in self._divisible else ():
                if name := self._divisible[first].get(tuple(names[place : place + length])):
                    raise InputError(
                        f"'has' is ambiguous, since the chunk {quote(name)} has a separator in "
                        f"its name; write the cell as a list, such as [{quote(name)}]"
                    )


def _unescape(text: str) -> str:
    """Python's escapes are JSON's and a few more, which are rewritten first."""

    def as_json(escape: re.Match[str]) -> str:
        short_code, long_code, escaped, bare_quote = escape.groups()
        if code := short_code or long_code:
            return json.dumps(chr(int(code, 16)))[1:-1]
        if bare_quote:
            return '\\"'
        return "'" if escaped == "'" else escape[0]

    if "\\" not in text:
        return text
    try:
        return normalize("NFC", json.loads(f'"{_ESCAPE.sub(as_json, text)}"', strict=False))
    except (ValueError, OverflowError):
        raise InputError(f"a name in 'has' has an unknown escape: {quote(text)}") from None
