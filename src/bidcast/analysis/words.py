"""Wording that the results share."""

from collections.abc import Iterable, Mapping, Sequence
from decimal import Decimal
from typing import Any

from bidcast.model.amounts import to_json_number
from bidcast.model.text import printable


class Result:
    """A result that shows its text at a prompt or in a notebook, as well as under ``print``."""

    def __str__(self) -> str:
        return "\n".join(map(printable, self._lines()))

    __repr__ = __str__

    def _lines(self) -> Iterable[str]:
        raise NotImplementedError


def count(number: int, noun: str, plural: str = "") -> str:
    """A number with its noun.

    >>> count(1, "client"), count(2000, "client")
    ('1 client', '2,000 clients')
    """
    return f"{number:,} {noun if number == 1 else plural or noun + 's'}"


def listing(names: Sequence[str], most: int = 8) -> str:
    """Names as in a sentence, cut short after ``most``.

    >>> listing("abc"), listing("abcde", most=2)
    ('a, b and c', 'a, b and 3 more')
    """
    if len(names) > most + 1:
        names = [*names[:most], f"{len(names) - most:,} more"]
    if len(names) < 2:
        return names[0] if names else "nothing"
    return f"{', '.join(names[:-1])} and {names[-1]}"


def formula(terms: Mapping[str, int], field: int, most: int = 12) -> str:
    """A sum of named terms; over GF(2), an XOR.

    >>> formula({"x": 1, "y": 1}, 2), formula({"x": 1, "y": 2}, 3)
    ('x ⊕ y', 'x + 2·y')
    """
    parts = [name if weight == 1 else f"{weight}·{name}" for name, weight in terms.items()]
    if len(parts) > most + 1:
        parts[most:] = [f"… ({len(parts) - most:,} more)"]
    return (" ⊕ " if field == 2 else " + ").join(parts)


def plain(value: Any) -> Any:
    """Nested named tuples, mappings and amounts as what ``json.dumps`` accepts."""
    if isinstance(value, Decimal):
        return to_json_number(value)
    if hasattr(value, "_asdict"):
        value = value._asdict()
    if isinstance(value, Mapping):
        return {key: plain(item) for key, item in value.items()}
    return [plain(item) for item in value] if isinstance(value, tuple | list) else value
