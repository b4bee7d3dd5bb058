"""A fast lane for large JSON instances of the usual shape.

It takes only what it is sure of. For anything else, faults included, it gives ``None``, and the
general reader decides and words the message.
"""

from collections.abc import Iterable, Sequence
from itertools import chain
from unicodedata import is_normalized

import msgspec
import numpy as np
from msgspec import UNSET, Raw, UnsetType

from bidcast.formats.numbering import number_names
from bidcast.model.amounts import UNIT, to_cost, to_millionths
from bidcast.model.arrays import Longs, Rows, starts
from bidcast.model.columns import Columns
from bidcast.model.errors import InputError
from bidcast.model.instance import Instance, from_columns
from bidcast.model.limits import MAX_NAME_LENGTH, check_size

# Clients are decoded a batch at a time, so the names of their holdings never pile up.
_BATCH = 512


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
    if not entries or "\\u0000" in text:
        return None

    ids, wants, held, bids, held_counts = [], [], [], [], []
    for start in range(0, len(entries), _BATCH):
        clients = _CLIENTS.decode(b"[%b]" % b",".join(entries[start : start + _BATCH]))
        holdings = [client.has or () for client in clients]
        ids.append(_packed([client.id for client in clients]))
        wants.append(_packed([client.wants for client in clients]))
        held.append(_packed(chain.from_iterable(holdings)))
        bids.append(_millionths([client.bid for client in clients]))
        held_counts.append(np.fromiter(map(len, holdings), np.int32))
        strings += 6 * len(clients) - [client.has for client in clients].count(UNSET)
    held_start = starts(np.concatenate(held_counts))
    total = int(held_start[-1])
    check_size(len(entries), total)

    # msgspec keeps the last of two equal keys. A dropped key leaves quotes unaccounted for.
    if text.count('"') != 2 * (strings + total):
        return None
    names = b"".join(ids).decode().split("\0")[:-1]
    numbers, chunks = number_names(b"".join(held + wants))
    if len(set(names)) < len(names) or not (_are_names(names) and _are_names(chunks)):
        return None
    columns = Columns(
        tuple(names),
        tuple(chunks),
        Rows(np.arange(len(names) + 1, dtype=np.int64), numbers[total:]),
        np.concatenate(bids),
        Rows(held_start, numbers[:total]),
    )
    return from_columns(columns, to_cost(cost.decode() or 1))


def _packed(names: Iterable[str]) -> bytes:
    return "\0".join([*names, ""]).encode()


def _are_names(names: Sequence[str]) -> bool:
    """Whether the general reader would take them all as they are."""
    return (
        all(map(str.strip, names))
        and max(map(len, names)) <= MAX_NAME_LENGTH
        and is_normalized("NFC", "\n".join(names))
    )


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
