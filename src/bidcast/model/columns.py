"""The clients of an instance as arrays, and the checks that every client passes on its way in."""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from itertools import count
from typing import Any, NamedTuple

import numpy as np

from bidcast.model.amounts import to_millionths
from bidcast.model.arrays import Indices, Longs, Rows, starts
from bidcast.model.errors import InputError, quote
from bidcast.model.limits import MAX_NAME_LENGTH, check_size
from bidcast.model.names import to_name, to_object

_CLIENT_KEYS = ("id", "wants", "has", "bid", "bids")


class Columns(NamedTuple):
    """Clients in input order. Chunks are numbered by their place in ``chunks``."""

    ids: tuple[str, ...]
    chunks: tuple[str, ...]
    wants: Rows
    bids: Longs  # millionths, beside wants.items
    held: Rows  # as reported: in any order, perhaps with repeats


class ColumnBuilder:
    """Collects clients one at a time. Errors name the cause; the caller adds the place."""

    def __init__(self) -> None:
        self._ids: dict[str, None] = {}
        self._numbers: defaultdict[str, int] = defaultdict(count().__next__)
        self._wants: list[int] = []
        self._want_counts: list[int] = []
        self._bids: list[int] = []
        self._held: list[int] = []
        self._held_counts: list[int] = []

    def add(self, client: object, bids: Iterable[tuple[object, object]], has: Any) -> None:
        """Add a client, given its id, its (chunk, bid) pairs and its holdings."""
        name = to_name(client, "id")
        if name in self._ids:
            raise InputError("repeated id; each client needs its own, and 'bids' gives a bundle")
        wanted: dict[str, int] = {}
        for want, bid in bids:
            chunk = to_name(want, "wants")
            if chunk in wanted:
                raise InputError(f"wants the same chunk {quote(chunk)} twice")
            wanted[chunk] = to_millionths(bid, "bid")
        if not wanted:
            raise InputError("'bids' is empty; a client must want at least one chunk")
        held = _holdings(has)
        check_size(len(self._ids) + 1, len(self._held) + len(held))
        self._ids[name] = None
        self._wants.extend(map(self._numbers.__getitem__, wanted))
        self._bids.extend(wanted.values())
        self._want_counts.append(len(wanted))
        self._held.extend(map(self._numbers.__getitem__, held))
        self._held_counts.append(len(held))

    def add_object(self, value: object) -> None:
        """Add a client in its JSON form."""
        client = to_object(value, "the client", _CLIENT_KEYS)
        bundle = "bids" in client
        for key in ("id",) if bundle else ("id", "wants", "bid"):
            if key not in client:
                raise InputError(f"the key {key!r} is missing")
        if bundle and ("wants" in client or "bid" in client):
            raise InputError("give either 'bids', or 'wants' and 'bid', not both")
        bids = bid_pairs(client["bids"]) if bundle else ((client["wants"], client["bid"]),)
        self.add(client["id"], bids, client.get("has"))

    def finish(self) -> Columns:
        return Columns(
            tuple(self._ids),
            tuple(self._numbers),
            Rows(starts(_indices(self._want_counts)), _indices(self._wants)),
            np.array(self._bids, np.int64),
            Rows(starts(_indices(self._held_counts)), _indices(self._held)),
        )


def bid_pairs(bids: object) -> Iterable[tuple[object, object]]:
    """The (chunk, bid) pairs of a bundle."""
    if not isinstance(bids, Mapping):
        raise InputError(f"'bids' must map chunks to bids, not {quote(bids)}")
    return bids.items()


def _holdings(has: Any) -> list[str]:
    if has is None:
        return []
    if type(has) is not list:
        if isinstance(has, str | bytes | Mapping) or not isinstance(has, Iterable):
            raise InputError(f"'has' must be a list of chunks, not {quote(has)}")
        has = list(has)
    # Millions of names pass through here, so plain ones are checked in bulk.
    if set(map(type, has)) <= {str}:
        text = "".join(has)
        if text.isascii() and len(text) <= MAX_NAME_LENGTH and all(map(str.strip, has)):
            return list(has)
    return [to_name(chunk, "a chunk in 'has'") for chunk in has]


def _indices(values: list[int]) -> Indices:
    return np.array(values, np.int32)
