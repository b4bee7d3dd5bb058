"""A read-only mapping, and the JSON layout that instances and outcomes share."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any, TypeVar

import msgspec

V = TypeVar("V")

_ENCODER = msgspec.json.Encoder(decimal_format="number")


class FrozenMap(Mapping[str, V]):
    """Like ``MappingProxyType``, but it can be hashed and pickled."""

    __slots__ = ("_items",)

    def __init__(self, items: Mapping[str, V] | Iterable[tuple[str, V]]) -> None:
        self._items = dict(items)

    def __getitem__(self, key: str) -> V:
        return self._items[key]

    def __iter__(self) -> Iterator[str]:
        return iter(self._items)

    def __len__(self) -> int:
        return len(self._items)

    def __hash__(self) -> int:
        return hash(frozenset(self._items.items()))

    def __repr__(self) -> str:
        return repr(self._items)


def json_text(document: Mapping[str, Any]) -> str:
    """Write an object with one line for each key, and for each element of its lists."""
    lines = []
    for key, value in document.items():
        if isinstance(value, list) and value:
            text = b"[\n    %b\n  ]" % b",\n    ".join(map(_one_line, value))
        else:
            text = _one_line(value)
        lines.append(b"  %b: %b" % (_one_line(key), text))
    return (b"{\n%b\n}" % b",\n".join(lines)).decode()


def _one_line(value: object) -> bytes:
    return msgspec.json.format(_ENCODER.encode(value), indent=0)
