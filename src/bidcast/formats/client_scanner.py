"""Finding the names and bids of plain clients in a stretch of JSON.

The text ends with a NUL, which matches nothing, so no step can run past it. Each step returns
where the next one begins, or -1 if the text is not what it expects.
"""

from typing import NamedTuple

import numpy as np

from bidcast.compiler import bare, inner, kernel
from bidcast.formats.numbering import Bytes, Spans
from bidcast.model.amounts import UNIT
from bidcast.model.arrays import Indices, Longs

_QUOTE, _BACKSLASH, _COMMA, _COLON, _POINT, _ZERO, _SPACE, _TAB, _NEWLINE = b'"\\,:.0 \t\n'
_OPEN_LIST, _CLOSE_LIST, _OPEN_OBJECT, _CLOSE_OBJECT, _PLUS, _MINUS, _E = b"[]{}+-e"
_ID, _WANTS, _HAS, _BID = (int.from_bytes(key) for key in (b"id", b"wants", b"has", b"bid"))
_REQUIRED, _OPTIONAL = 0b0111, 0b1000  # a bit for each key


class Scan(NamedTuple):
    """What the scanner found in a stretch of text: where the names are, and the bids."""

    ids: Spans
    wants: Spans
    held: Spans
    held_start: Indices  # for each client, and one more
    bids: Longs  # millionths; or, for a number in a rare form, minus its place in the text


def new_scan(length: int) -> Scan:
    """Room for all that a text of this length can hold."""
    clients = length // len('{"id":"a","wants":"b","bid":1}') + 2
    ids, wants, held = (
        Spans(np.empty(size, np.int32), np.empty(size, np.int32))
        for size in (clients, clients, length // len('"a",') + 2)
    )
    return Scan(ids, wants, held, np.zeros(clients + 1, np.int32), np.empty(clients, np.int64))


@kernel
def scan_clients(data: Bytes, room: Scan) -> tuple[int, int, bool]:
    """Read whole clients, each with its comma. Returns their count and where they end.

    The last value says whether the list's closing bracket came in place of the last comma.
    """
    text, scan = bare(data), bare(room)
    count = done = 0
    while True:
        at = _client(text, done, scan, count)
        at = _skip(text, at) if at >= 0 else at
        if at < 0 or (text[at] != _COMMA and text[at] != _CLOSE_LIST):
            return count, done, False
        count, done = count + 1, at + 1
        if text[at] == _CLOSE_LIST:
            return count, done, True


@inner
def _client(text: Bytes, at: int, scan: Scan, client: int) -> int:
    at, seen, mark = _skip(text, at), 0, _OPEN_OBJECT
    scan.held_start[client + 1] = scan.held_start[client]
    while text[at] == mark:
        at, key = _key(text, _skip(text, at + 1))
        if key == _ID:
            at, bit = _name(text, at, scan.ids, client), 1
        elif key == _WANTS:
            at, bit = _name(text, at, scan.wants, client), 2
        elif key == _BID:
            at, bit = _amount(text, at, scan.bids, client), 4
        elif key == _HAS:
            at, bit = _holdings(text, at, scan, client), _OPTIONAL
        else:
            return -1
        if at < 0 or seen & bit:
            return -1
        at, seen, mark = _skip(text, at), seen | bit, _COMMA
    is_complete = (seen & _REQUIRED) == _REQUIRED
    return at + 1 if text[at] == _CLOSE_OBJECT and is_complete else -1


@inner
def _key(text: Bytes, at: int) -> tuple[int, int]:
    """Where the value begins, and the key's bytes as a number; 0 if it is no short key."""
    if text[at] != _QUOTE:
        return -1, 0
    key, at = 0, at + 1
    while text[at] > _QUOTE and key < 1 << 40:
        key, at = key << 8 | text[at], at + 1
    if text[at] != _QUOTE:
        return -1, 0
    at = _skip(text, at + 1)
    return (_skip(text, at + 1), key) if text[at] == _COLON else (-1, 0)


@inner
def _holdings(text: Bytes, at: int, scan: Scan, client: int) -> int:
    if text[at] != _OPEN_LIST:
        return -1
    if text[_skip(text, at + 1)] == _CLOSE_LIST:
        return _skip(text, at + 1) + 1
    while True:
        at = _name(text, _skip(text, at + 1), scan.held, scan.held_start[client + 1])
        if at < 0:
            return -1
        scan.held_start[client + 1] += 1
        at = _skip(text, at)
        if text[at] != _COMMA:
            return at + 1 if text[at] == _CLOSE_LIST else -1


@inner
def _name(text: Bytes, at: int, spans: Spans, place: int) -> int:
    """A string that is not empty. Its escapes are left as they are."""
    if text[at] != _QUOTE:
        return -1
    end = at + 1
    while text[end] != _QUOTE:
        if text[end] == _BACKSLASH:
            end += 1
        if text[end] < _SPACE:
            return -1
        end += 1
    spans.start[place], spans.end[place] = at + 1, end
    return end + 1 if end > at + 1 else -1


@inner
def _amount(text: Bytes, start: int, bids: Longs, client: int) -> int:
    """Round a plain decimal from its digits, halves to even."""
    at, amount = start, 0
    while _is_digit(text[at]) and at < start + 9:
        at, amount = at + 1, 10 * amount + (text[at] - _ZERO) * UNIT
    has_leading_zero = text[start] == _ZERO and at > start + 1
    plain = at > start and not has_leading_zero
    if text[at] == _POINT:
        point, step, rest = at, UNIT, 0
        at += 1
        while _is_digit(text[at]):
            step //= 10
            amount += (text[at] - _ZERO) * step
            if at == point + 7:
                rest = 2 * (text[at] - _ZERO)  # twentieths of a millionth
            elif not step and text[at] != _ZERO:
                rest |= 1
            at += 1
        rounds_up = rest + (amount & 1) > 10  # exactly half does so only after an odd digit
        amount += rounds_up
        plain = plain and at > point + 1
    while _may_be_in_number(text[at]):
        at, plain = at + 1, False
    bids[client] = amount if plain else -start
    return at if at > start else -1


@inner
def _is_digit(byte: int) -> bool:
    return _ZERO <= byte <= _ZERO + 9


@inner
def _may_be_in_number(byte: int) -> bool:
    is_digit_sign_or_point = _PLUS <= byte <= _ZERO + 9 and byte != _COMMA
    lower_case = byte | 32
    return is_digit_sign_or_point or lower_case == _E


@inner
def _skip(text: Bytes, at: int) -> int:
    while text[at] == _SPACE or text[at] == _NEWLINE or text[at] == _TAB:
        at += 1
    return at
