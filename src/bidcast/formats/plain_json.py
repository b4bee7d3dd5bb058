"""A fast lane for large JSON instances of the usual shape.

It takes only what it is sure of. For anything else, faults included, it gives ``None``, and the
general reader decides and words the message.
"""

from collections import defaultdict
from itertools import chain, count
from operator import attrgetter
from unicodedata import is_normalized

import msgspec
import numpy as np
from msgspec import UNSET, Raw, UnsetType

from bidcast.model.amounts import UNIT, to_cost, to_millionths
from bidcast.model.arrays import Indices, Longs, Rows, starts
from bidcast.model.columns import Columns
from bidcast.model.errors import InputError
from bidcast.model.instance import Instance, from_columns
from bidcast.model.limits import check_size
from bidcast.model.names import to_name

# Clients are decoded a batch at a time, so the names of their holdings never pile up.
_BATCH = 2048


class _Document(msgspec.Struct, forbid_unknown_fields=True):
    clients: list[Raw]
    cost: Raw = Raw()


class _Client(msgspec.Struct, forbid_unknown_fields=True, gc=False):
    id: str
    wants: str
    bid: Raw
    has: list[str] | UnsetType = UNSET


_DOCUMENT = msgspec.json.Decoder(_Document | list[Raw])
_CLIENTS = msgspec.json.Decoder(list[_Client])


def read_plain(text: str) -> Instance | None:
    """The instance, if every client has string names, one want and a number for a bid."""
    try:
        return _read(text)
    except (msgspec.DecodeError, InputError):
        return None


def _read(text: str) -> Instance | None:
    document = _DOCUMENT.decode(text)
    if isinstance(document, list):
        entries, cost, strings = document, b"", 0
    else:
        entries, cost = document.clients, bytes(document.cost)
        strings = 2 if cost else 1
    check_size(len(entries), 0)
    if not entries:
        return None

    numbers: defaultdict[str, int] = defaultdict(count().__next__)
    ids: list[str] = []
    wants, bids, held, held_counts = [], [], [], []
    for start in range(0, len(entries), _BATCH):
        clients = _CLIENTS.decode(b"[%b]" % b",".join(entries[start : start + _BATCH]))
        holdings = [client.has or () for client in clients]
        ids += map(attrgetter("id"), clients)
        wants.append(_numbered(numbers, [client.wants for client in clients]))
        bids.append(_millionths([client.bid for client in clients]))
        held.append(_numbered(numbers, list(chain.from_iterable(holdings))))
        held_counts.append(np.fromiter(map(len, holdings), np.int32))
        strings += len(held[-1]) + sum(5 if client.has is UNSET else 6 for client in clients)

    # msgspec keeps the last of two equal keys. A dropped key leaves quotes unaccounted for.
    if text.count('"') != 2 * strings or len(set(ids)) < len(ids):
        return None
    if not all(is_normalized("NFC", to_name(name, "a name")) for name in chain(ids, numbers)):
        return None
    columns = Columns(
        tuple(ids),
        tuple(numbers),
        Rows(np.arange(len(ids) + 1, dtype=np.int64), np.concatenate(wants)),
        np.concatenate(bids),
        Rows(starts(np.concatenate(held_counts)), np.concatenate(held)),
    )
    check_size(len(ids), len(columns.held.items))
    return from_columns(columns, to_cost(cost.decode() or 1))


def _numbered(numbers: defaultdict[str, int], names: list[str]) -> Indices:
    return np.fromiter(map(numbers.__getitem__, names), np.int32, len(names))


def _millionths(bids: list[Raw]) -> Longs:
    """Round in floats where their error cannot matter, and from the digits elsewhere."""
    values = np.array(msgspec.json.decode(b"[%b]" % b",".join(bids), type=list[float]))
    scaled = values.clip(0, 1e6) * UNIT
    nearest = np.rint(scaled)
    millionths: Longs = nearest.astype(np.int64)
    unsure = (values <= 0) | (values >= 1e6) | (np.abs(scaled - nearest) > 0.499)
    for place in np.flatnonzero(unsure).tolist():
        millionths[place] = to_millionths(bytes(bids[place]).decode())
    return millionths
