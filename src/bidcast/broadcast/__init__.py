"""Serve, fetch, sign, activate and roll back folders from Python."""

from typing import TYPE_CHECKING

from bidcast.runtime.lazy import export

if TYPE_CHECKING:
    from bidcast.broadcast.client.fetching import fetch as fetch
    from bidcast.broadcast.client.receipt import Receipt as Receipt
    from bidcast.broadcast.client.status_client import wait_for_release as wait_for_release
    from bidcast.broadcast.errors import TransferError as TransferError
    from bidcast.broadcast.fleet.orders import forget as forget
    from bidcast.broadcast.fleet.orders import promote as promote
    from bidcast.broadcast.install.commands import activate as activate
    from bidcast.broadcast.install.commands import rollback as rollback
    from bidcast.broadcast.market.policies import Offer as Offer
    from bidcast.broadcast.market.policies import Situation as Situation
    from bidcast.broadcast.market.policies import Video as Video
    from bidcast.broadcast.mirror.plan import Change as Change
    from bidcast.broadcast.server.embedded import Server as Server
    from bidcast.broadcast.signing import sign as sign
    from bidcast.broadcast.wire.manifest import Chunk as Chunk

# Loaded on first use, so that reading a ledger does not import the network stack.
export(
    __name__,
    {
        "Change": "mirror.plan",
        "Chunk": "wire.manifest",
        "Offer": "market.policies",
        "Receipt": "client.receipt",
        "Server": "server.embedded",
        "Situation": "market.policies",
        "TransferError": "errors",
        "Video": "market.policies",
        "activate": "install.commands",
        "fetch": "client.fetching",
        "forget": "fleet.orders",
        "promote": "fleet.orders",
        "rollback": "install.commands",
        "sign": "signing",
        "wait_for_release": "client.status_client",
    },
)
