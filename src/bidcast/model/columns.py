"""The clients of an instance as arrays, and the checks that every client passes on its way in."""

from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Mapping, Set
from itertools import count, islice
from typing import Any, NamedTuple

import numpy as np

from bidcast.model.amounts import UNIT, to_millionths
from bidcast.model.arrays import Indices, Integers, Longs, Rows, select_rows, starts
from bidcast.model.errors import InputError, LimitError, quote
from bidcast.model.limits import MAX_CATALOGUE, MAX_NAME_LENGTH, check_size
from bidcast.model.names import composed, to_name, to_object
from bidcast.model.offers import Offers, read_offers
from bidcast.model.windows import WINDOW_KEYS, Window, Windows, to_window, to_windows

_CLIENT_KEYS = ("id", "wants", "has", "bid", "bids", "offers", *WINDOW_KEYS)

NumberedOffer = tuple[tuple[int, ...], int]  # its chunks, and its bid in millionths


class Columns(NamedTuple):
    """An instance's clients as arrays, in input order.

    Chunks are numbered by their place in ``chunks``.
    """

    ids: tuple[str, ...]
    chunks: tuple[str, ...]
    wants: Rows
    bids: Longs  # millionths, beside wants.items; 0 for a client with offers
    held: Rows  # as reported: in any order, perhaps with repeats
    offers: Mapping[int, tuple[NumberedOffer, ...]] = {}  # by the client's place
    catalogue: Indices | None = None
    windows: Windows | None = None  # if any client gave one


def select_clients(columns: Columns, places: Integers) -> Columns:
    """Some of the clients, without their windows, and with only the chunks that they name."""
    wants, held = select_rows(columns.wants, places), select_rows(columns.held, places)
    first_request = np.repeat(columns.wants.start[places] - wants.start[:-1], np.diff(wants.start))
    catalogue = _indices([]) if columns.catalogue is None else columns.catalogue
    named = np.unique(np.concatenate((wants.items, held.items, catalogue)))

    def renumbered(chunks: Indices | tuple[int, ...]) -> Indices:
        return np.searchsorted(named, chunks).astype(np.int32)

    offers = {
        number: tuple((tuple(renumbered(chunks).tolist()), bid) for chunks, bid in own)
        for number, place in enumerate(places.tolist())
        if (own := columns.offers.get(place))
    }
    return Columns(
        ids=tuple(map(columns.ids.__getitem__, places.tolist())),
        chunks=tuple(map(columns.chunks.__getitem__, named.tolist())),
        wants=Rows(wants.start, renumbered(wants.items)),
        bids=columns.bids[first_request + np.arange(len(wants.items))],
        held=Rows(held.start, renumbered(held.items)),
        offers=offers,
        catalogue=None if columns.catalogue is None else renumbered(catalogue),
    )


class ColumnBuilder:
    """Collects clients one at a time. Errors name the cause; the caller adds the place."""

    def __init__(self) -> None:
        self._ids: dict[str, None] = {}
        self._numbers: defaultdict[str, int] = defaultdict(count().__next__)
        self._spellings: dict[str, str] = {}
        self._wants: list[int] = []
        self._want_counts: list[int] = []
        self._bids: list[int] = []
        self._held: list[int] = []
        self._held_counts: list[int] = []
        self._offers: dict[int, tuple[NumberedOffer, ...]] = {}
        self._windows: dict[int, Window] = {}

    def add(self, client: object, bids: Collection[tuple[object, object]], has: Any) -> None:
        """Add a client, given its id, its (chunk, bid) pairs and its holdings."""
        name = to_name(client, "id")
        if name in self._ids:
            raise InputError("repeated id; each client needs its own, and 'bids' gives a bundle")
        if len(bids) == 1:  # by far the commonest
            ((want, bid),) = bids
            wanted, amounts = [self._spelt(to_name(want, "wants"))], [to_millionths(bid, "bid")]
        else:
            wanted = self._chunks([want for want, _ in bids], "wants")
            if len(set(wanted)) < len(wanted):
                twice = next(chunk for chunk, times in Counter(wanted).items() if times > 1)
                raise InputError(f"wants the same chunk {quote(twice)} twice")
            amounts = _amounts([bid for _, bid in bids])
        if not wanted:
            raise InputError("'bids' is empty; a client must want at least one chunk")
        held = self._chunks(_holdings(has), "a chunk in 'has'")
        check_size(len(self._ids) + 1, len(self._held) + len(held))
        self._ids[name] = None
        self._wants.extend(map(self._numbers.__getitem__, wanted))
        self._bids.extend(amounts)
        self._want_counts.append(len(wanted))
        self._held.extend(map(self._numbers.__getitem__, held))
        self._held_counts.append(len(held))

    def add_report(self, client: object, bids: object, has: Any) -> None:
        """Add a client, given its id, its ``Offers`` or bid for each chunk, and its holdings."""
        if not isinstance(bids, Offers):
            self.add(client, bid_pairs(bids), has)
            return
        offers = [(self._chunks(list(wants), "wants"), bid) for wants, bid in bids.listed]
        self.add(client, {chunk: 0 for wants, _ in offers for chunk in wants}.items(), has)
        self._offers[len(self._ids) - 1] = tuple(
            (tuple(map(self._numbers.__getitem__, wants)), to_millionths(bid))
            for wants, bid in offers
        )

    def add_window(self, arrives: object, deadline: object) -> None:
        """Give the client that was added last a window, unless both ends are ``None``."""
        if window := to_window(arrives, deadline):
            self._windows[len(self._ids) - 1] = window

    def add_object(self, value: object) -> None:
        """Add a client in its JSON form."""
        client = to_object(value, "the client", _CLIENT_KEYS)
        bundle = "bids" in client
        for key in ("id",) if bundle or "offers" in client else ("id", "wants", "bid"):
            if key not in client:
                raise InputError(f"the key {key!r} is missing")
        if "offers" in client:
            if bundle or "wants" in client or "bid" in client:
                raise InputError("give only one of 'offers', 'bids', and 'wants' with 'bid'")
            self.add_report(client["id"], read_offers(client["offers"]), client.get("has"))
        elif bundle and ("wants" in client or "bid" in client):
            raise InputError("give either 'bids', or 'wants' and 'bid', not both")
        else:
            bids = bid_pairs(client["bids"]) if bundle else ((client["wants"], client["bid"]),)
            self.add(client["id"], bids, client.get("has"))
        self.add_window(client.get("arrives"), client.get("deadline"))

    def finish(self, catalogue: object = None) -> Columns:
        """The clients so far, and the server's catalogue, which must have all that they want."""
        listed = None if catalogue is None else self._catalogue(catalogue)
        return Columns(
            tuple(self._ids),
            tuple(self._numbers),
            Rows(starts(_indices(self._want_counts)), _indices(self._wants)),
            np.array(self._bids, np.int64),
            Rows(starts(_indices(self._held_counts)), _indices(self._held)),
            self._offers,
            listed,
            to_windows(self._windows, len(self._ids)) if self._windows else None,
        )

    def _catalogue(self, value: object) -> Indices:
        if isinstance(value, str | bytes | Mapping | Set) or not isinstance(value, Iterable):
            raise InputError(f"'chunks' must be a list of chunks, in order, not {quote(value)}")
        names = list(islice(value, MAX_CATALOGUE + 1))
        if len(names) > MAX_CATALOGUE:
            raise LimitError(f"more than the limit of {MAX_CATALOGUE:,} chunks in the catalogue")
        names = self._chunks(names, "a chunk in 'chunks'")
        if len(set(names)) < len(names):
            twice = next(chunk for chunk, times in Counter(names).items() if times > 1)
            raise InputError(f"'chunks' lists {quote(twice)} twice")
        listed = _indices(list(map(self._numbers.__getitem__, names)))
        for request in np.flatnonzero(~np.isin(self._wants, listed))[:1].tolist():
            client = list(self._ids)[
                np.searchsorted(np.cumsum(self._want_counts), request, "right")
            ]
            chunk = list(self._numbers)[self._wants[request]]
            raise InputError(
                f"client {quote(client)} wants {quote(chunk)}, which is not in the catalogue, "
                "'chunks'"
            )
        return listed

    def _chunks(self, values: list[Any], what: str) -> list[str]:
        # Millions of names pass through here, so plain ones are checked in bulk.
        if set(map(type, values)) <= {str}:
            text = "".join(values)
            short = len(text) <= MAX_NAME_LENGTH or max(map(len, values)) <= MAX_NAME_LENGTH
            if text.isascii() and short and all(map(str.strip, values)):
                return values
        return [self._spelt(to_name(value, what)) for value in values]

    def _spelt(self, chunk: str) -> str:
        """All spellings of an accent are one chunk, which keeps the first that the caller used."""
        key = composed(chunk)
        return key if key.isascii() else self._spellings.setdefault(key, chunk)


def bid_pairs(bids: object) -> Collection[tuple[object, object]]:
    """The (chunk, bid) pairs of a bundle."""
    if isinstance(bids, Offers):  # as a mapping they would pass for bids that add up
        raise InputError("'bids' cannot hold Offers here; use 'offers' in JSON, or a Client")
    if not isinstance(bids, Mapping):
        raise InputError(f"'bids' must map chunks to bids, not {quote(bids)}")
    return bids.items()


def _amounts(bids: list[Any]) -> list[int]:
    """``to_millionths`` of each, with its shortcut for floats taken in bulk for a large bundle."""
    if len(bids) > 64 and set(map(type, bids)) == {float}:
        amounts = np.array(bids)
        if ((amounts >= 0) & (amounts <= 1e6)).all():
            nearest = np.rint(amounts * UNIT)
            rounded: list[int] = nearest.astype(np.int64).tolist()
            for place in np.flatnonzero(abs(amounts * UNIT - nearest) >= 0.25).tolist():
                rounded[place] = to_millionths(bids[place])
            return rounded
    return [to_millionths(bid, "bid") for bid in bids]


def _holdings(has: Any) -> list[Any]:
    if type(has) is list:
        return has
    if has is None:
        return []
    if isinstance(has, str | bytes | Mapping) or not isinstance(has, Iterable):
        raise InputError(f"'has' must be a list of chunks, not {quote(has)}")
    return list(has)


def _indices(values: list[int]) -> Indices:
    return np.array(values, np.int32)
