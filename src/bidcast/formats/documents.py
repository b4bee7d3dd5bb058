"""JSON text to Python values: numbers stay exact, and no key is dropped."""

import json
import re
from decimal import Decimal
from typing import Any
from unicodedata import is_normalized, normalize

import numpy as np

from bidcast.model import limits
from bidcast.model.errors import InputError, quote

_NOT_STRUCTURE = bytes(set(range(256)) - set(b'"[]{},'))
_DEPTH_CHANGE = np.zeros(256, np.int8)
_DEPTH_CHANGE[list(b"[{")] = 1
_DEPTH_CHANGE[list(b"]}")] = -1
_BLOCK = 1 << 22


def check_structure(text: str) -> None:
    """Refuse JSON that is too deep or has far too many values, before any of them is built."""
    skeleton = _skeleton(text)
    depth = 0
    for start in range(0, len(skeleton), _BLOCK):
        block = np.frombuffer(skeleton[start : start + _BLOCK], np.uint8)
        depths = depth + np.cumsum(_DEPTH_CHANGE[block], dtype=np.int32)
        if depths.max() > limits.MAX_NESTING:
            raise InputError(f"nested deeper than the limit of {limits.MAX_NESTING} levels")
        depth = int(depths[-1])
    # A client has at most two objects, and six commas besides those between its chunks.
    objects = skeleton.count(b"{")
    limits.check_size((objects - 1) // 2, skeleton.count(b",") - 6 * objects - 16)


def parse_json(text: str) -> Any:
    """Parse text that passed ``check_structure``. Strings come back in composed form (NFC)."""
    objects = _Objects(compose="\\u" in text or not is_normalized("NFC", text))
    try:
        value = json.loads(
            text, object_pairs_hook=objects.build, parse_float=Decimal, parse_constant=Decimal
        )
    except json.JSONDecodeError as error:
        raise InputError(f"line {error.lineno}, column {error.colno}: {_cause(error)}") from None
    except InputError:
        raise
    except (ValueError, ArithmeticError):
        raise InputError("a number has too many digits, or too large an exponent") from None
    if objects.repeated is not None:
        raise InputError(f"the key {quote(objects.repeated)} is repeated in one object")
    return value


class _Objects:
    """Builds the parser's JSON objects, and notices a repeated key."""

    def __init__(self, *, compose: bool) -> None:
        self._compose = compose
        self.repeated: str | None = None

    def build(self, pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        if self._compose:
            pairs = [(_composed(key), _composed(value)) for key, value in pairs]
        built = dict(pairs)
        if len(built) < len(pairs) and self.repeated is None:
            seen: set[str] = set()
            for key, _ in pairs:
                if key in seen:
                    self.repeated = key
                seen.add(key)
        # Objects close from the inside out, so a bundle's fault is told with its client's id.
        if self.repeated is not None and "id" in built:
            raise InputError(
                f"client {quote(built['id'])}: the key {quote(self.repeated)} is repeated"
            )
        return built


def _composed(value: Any) -> Any:
    if type(value) is list:
        return [normalize("NFC", item) if type(item) is str else item for item in value]
    return normalize("NFC", value) if type(value) is str else value


def _skeleton(text: str) -> bytes:
    """The brackets and commas that are outside strings."""
    data = text.encode()
    if b"\\" in data:
        data = data.replace(b"\\\\", b"").replace(b'\\"', b"")
    # Dropping two adjacent quotes moves nothing into a string, or out of one.
    data = data.translate(None, _NOT_STRUCTURE).replace(b'""', b"")
    return re.sub(rb'"[^"]*"?', b"", data)


def _cause(error: json.JSONDecodeError) -> str:
    rest = error.doc[error.pos : error.pos + 20].strip()
    before = error.doc[max(error.pos - 200, 0) : error.pos].rstrip()
    if not rest or (error.msg.startswith("Unterminated") and "\n" not in error.doc[error.pos :]):
        return "the JSON ends too early; is the file truncated?"
    if rest.startswith(("//", "/*", "#")):
        return "JSON does not allow comments; remove this one"
    if "trailing comma" in error.msg or (rest[0] in "]}" and before.endswith(",")):
        return "JSON does not allow a comma after the last item; remove it"
    if rest[0] in "'‘’“”":
        return f"JSON needs straight double quotes, not {rest[0]}"
    if error.msg == "Extra data":
        return "more text follows the JSON value; the clients go in one list, [{...}, {...}]"
    if rest[0].isdigit() and re.search(r"[0-9],\Z", before) and "property name" in error.msg:
        return "JSON does not allow a decimal comma; write a point"
    expected = error.msg.removesuffix(" at").removesuffix(" starting")
    return f"not valid JSON at {quote(rest)}: {expected[0].lower()}{expected[1:]}"
