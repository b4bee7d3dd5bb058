"""Fetch a served folder from Python, with a bidding policy of your own if you like."""

from typing import TYPE_CHECKING

from bidcast.runtime.lazy import export

if TYPE_CHECKING:
    from bidcast.broadcast.client.transfer import Receipt as Receipt
    from bidcast.broadcast.client.transfer import fetch as fetch
    from bidcast.broadcast.errors import TransferError as TransferError
    from bidcast.broadcast.policies import Offer as Offer
    from bidcast.broadcast.policies import Situation as Situation
    from bidcast.broadcast.policies import Video as Video

# Loaded on first use, so that reading a ledger does not import the network stack.
export(
    __name__,
    {
        "Offer": "policies",
        "Receipt": "client.transfer",
        "Situation": "policies",
        "TransferError": "errors",
        "Video": "policies",
        "fetch": "client.transfer",
    },
)
