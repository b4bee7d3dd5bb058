"""The fast reader of large JSON instances of the usual shape.

It takes only what it is sure of. For anything else, faults included, it gives ``None``, and the
general reader decides and words the message. benchmarks/README.md compares it with msgspec.
"""

import re
from collections.abc import Sequence
from unicodedata import is_normalized

import msgspec
import numpy as np

from bidcast.compiler import solver_named
from bidcast.formats.client_scanner import Scan, new_scan, scan_clients
from bidcast.formats.numbering import Bytes, Numbering, Spans
from bidcast.model.amounts import to_cost, to_millionths
from bidcast.model.arrays import Indices, Longs, Rows, starts
from bidcast.model.columns import Columns
from bidcast.model.errors import InputError
from bidcast.model.instance import Instance, from_columns
from bidcast.model.limits import MAX_NAME_LENGTH, check_size

_BLOCK = 1 << 20  # characters

_NUMBER = r"-?(?:0|[1-9][0-9]{0,99})(?:\.[0-9]++)?(?:[eE][+-]?[0-9]{1,9})?"
_COST = rf'"cost" : (?P<cost>{_NUMBER})'
_HEAD, _TAIL = (
    re.compile(pattern.replace(" ", r"[ \t\n]*+"))
    for pattern in (
        rf' (?P<brace>\{{ (?:{_COST} , )?"clients" : )?\[(?= \{{ ")',
        rf" (?:(?:, {_COST} )?(?P<brace>\}}) )?",
    )
)
_BID = re.compile(rf"{_NUMBER}(?=[ \t\n,}}])".encode())


class _Declined(Exception):
    """The text is not of the usual shape, so the general reader must take it."""


@solver_named("the reader of large JSON files", seconds=5)
def read_plain(text: str) -> Instance | None:
    """The instance, if every client has string names, one want and a number for a bid."""
    try:
        return _read(text)
    except (_Declined, InputError, msgspec.DecodeError):
        return None


def _read(text: str) -> Instance:
    head = _HEAD.match(text)
    if not head:
        raise _Declined
    clients, data, at, closed = _Clients(), b"", head.end(), False
    while not closed:
        if at >= len(text):
            raise _Declined
        step = max(_BLOCK, len(data))  # a client may be longer than a block
        data, at = data + text[at : at + step].encode(), at + step
        done, closed = clients.scan(data)
        data = data[done:]
    tail = _TAIL.fullmatch(data.decode() + text[at:])
    if not tail:
        raise _Declined
    braces_match = bool(head["brace"]) == bool(tail["brace"])
    has_two_costs = head["cost"] and tail["cost"]
    if not braces_match or has_two_costs:
        raise _Declined
    return from_columns(clients.columns(), to_cost(head["cost"] or tail["cost"] or 1))


class _Clients:
    """The clients that the blocks of text so far have given."""

    def __init__(self) -> None:
        self._ids, self._chunks = Numbering(), Numbering()
        self._wants: list[Indices] = []
        self._held: list[Indices] = []
        self._held_counts: list[Indices] = []
        self._bids: list[Longs] = []
        self._count = self._holdings = 0

    def scan(self, data: bytes) -> tuple[int, bool]:
        """Take the whole clients at the start. Says where they end, and if the list did too."""
        text, scan = np.frombuffer(bytearray(data + b"\0"), np.uint8), new_scan(len(data))
        count, done, closed = scan_clients(text, scan)
        holdings = int(scan.held_start[count])
        self._count, self._holdings = self._count + count, self._holdings + holdings
        check_size(self._count, self._holdings)
        _numbers(self._ids, text[:done], scan.ids, count)
        self._wants.append(_numbers(self._chunks, text[:done], scan.wants, count))
        self._held.append(_numbers(self._chunks, text[:done], scan.held, holdings))
        self._held_counts.append(np.diff(scan.held_start[: count + 1]))
        self._bids.append(_bids(data, scan, count))
        return done, closed

    def columns(self) -> Columns:
        if self._ids.count < self._count:
            raise _Declined
        return Columns(
            _names(self._ids),
            _names(self._chunks),
            Rows(np.arange(self._count + 1, dtype=np.int64), np.concatenate(self._wants)),
            np.concatenate(self._bids),
            Rows(starts(np.concatenate(self._held_counts)), np.concatenate(self._held)),
        )


def _numbers(numbering: Numbering, text: Bytes, spans: Spans, count: int) -> Indices:
    numbers = numbering.add(text, Spans(spans.start[:count], spans.end[:count]))
    if numbers is None:
        raise _Declined
    return numbers


def _bids(data: bytes, scan: Scan, count: int) -> Longs:
    bids = scan.bids[:count].copy()
    for client in np.flatnonzero(bids < 0).tolist():
        number = _BID.match(data, -bids[client])
        if not number:
            raise _Declined
        bids[client] = to_millionths(number[0].decode())
    return bids


def _names(numbering: Numbering) -> tuple[str, ...]:
    text = numbering.spelt()[:-1].decode()
    if "\\" in text:
        names = msgspec.json.decode('["{}"]'.format(text.replace("\0", '","')), type=list[str])
        text = "\0".join(names)
        if len(set(names)) < len(names):  # two spellings of one name
            raise _Declined
    else:
        names = text.split("\0")
    if not (_are_names(names) and is_normalized("NFC", text)):
        raise _Declined
    return tuple(names)


def _are_names(names: Sequence[str]) -> bool:
    return all(map(str.strip, names)) and max(map(len, names)) <= MAX_NAME_LENGTH
