"""Names of clients and chunks, and the keys of the objects that carry them."""

from collections.abc import Collection, Mapping
from decimal import Decimal
from numbers import Integral
from typing import Any

from bidcast.model.errors import InputError, quote, suggest
from bidcast.model.limits import MAX_NAME_LENGTH


def to_name(value: object, what: str) -> str:
    """Read a name: a string, or a whole number as its string."""
    if isinstance(value, str):
        if not value or value.isspace():
            raise InputError(f"{what} is empty")
        if len(value) > MAX_NAME_LENGTH:
            raise InputError(f"{what} is longer than {MAX_NAME_LENGTH:,} characters")
        if not value.isascii():
            try:
                value.encode()
            except UnicodeEncodeError:
                raise InputError(f"{what} is not valid Unicode: {quote(value)}") from None
        return str(value)
    if isinstance(value, Integral) and not isinstance(value, bool):
        if abs(int(value)) < 10**100:
            return str(int(value))
    elif isinstance(value, float | Decimal):
        number = Decimal(value)
        # Past 15 digits a float no longer says which whole number was meant.
        if number.is_finite() and number.adjusted() < 15 and number == int(number):
            return str(int(number))
    raise InputError(f"{what} must be a string or a whole number, not {quote(value)}")


def to_object(value: object, what: str, keys: Collection[str]) -> Mapping[str, Any]:
    """Check that ``value`` is a mapping with no key outside ``keys``.

    An unknown key is refused, since skipping a misspelt one would silently change the auction.
    """
    if not isinstance(value, dict | Mapping):
        raise InputError(f"{what} must be an object, not {quote(value)}")
    for key in value:
        if key not in keys:
            raise InputError(f"unknown key {quote(key)} in {what}; {suggest(key, keys)}")
    return value
