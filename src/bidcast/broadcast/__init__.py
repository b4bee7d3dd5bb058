"""Fetch a served folder from Python, with a bidding policy of your own if you like."""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from bidcast.broadcast.client.transfer import Receipt as Receipt
    from bidcast.broadcast.client.transfer import fetch as fetch
    from bidcast.broadcast.errors import TransferError as TransferError
    from bidcast.broadcast.policies import Offer as Offer
    from bidcast.broadcast.policies import Situation as Situation
    from bidcast.broadcast.policies import Video as Video

# Loaded on first use, so that reading a ledger does not import the network stack.
_HOMES = {
    "Offer": "policies",
    "Receipt": "client.transfer",
    "Situation": "policies",
    "TransferError": "errors",
    "Video": "policies",
    "fetch": "client.transfer",
}

if not TYPE_CHECKING:
    __all__ = sorted(_HOMES)

    def __getattr__(name: str) -> object:
        if name not in _HOMES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)

    def __dir__() -> list[str]:
        return __all__
