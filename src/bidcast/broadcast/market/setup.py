"""Sets up the kind of auction that the server was asked for."""

import logging
from collections import Counter
from importlib.util import find_spec
from typing import Any

from bidcast.broadcast.fs.source import Snapshot
from bidcast.broadcast.fs.walk import ProgressCallback
from bidcast.broadcast.market.auction_config import AuctionConfig
from bidcast.broadcast.market.auctioneer import Auctioneer
from bidcast.broadcast.market.ledger import Ledger
from bidcast.broadcast.market.lots.auctioneer import LotAuctioneer
from bidcast.broadcast.market.lots.clearing import LotClearing
from bidcast.broadcast.market.patches.auctioneer import PatchAuctioneer
from bidcast.broadcast.market.patches.maker import PatchMaker
from bidcast.broadcast.transport.sender import Sender
from bidcast.model.errors import InputError

log = logging.getLogger(__name__)


def open_auction(
    snapshot: Snapshot,
    config: AuctionConfig,
    ledger: Ledger,
    sender: Sender,
    counts: Counter[str],
    progress: ProgressCallback,
    maker: PatchMaker | None = None,
) -> Auctioneer[Any]:
    """An auctioneer for one snapshot. This reads the ledger, so it belongs in a thread."""
    manifest = snapshot.manifest
    ledger.put_on_sale(snapshot.release, snapshot.name)
    if config.lots:
        lots = LotClearing(manifest, snapshot.read, ledger, config)
        if maker:
            return PatchAuctioneer(manifest, config, sender, lots, counts, maker)
        return LotAuctioneer(manifest, config, sender, lots, counts)
    # Imported here, since they load the solvers.
    from bidcast.broadcast.market.xor.auctioneer import RoundAuctioneer
    from bidcast.broadcast.market.xor.clearing import RoundClearing

    rounds = RoundClearing(manifest, snapshot.read, ledger, config, progress)
    return RoundAuctioneer(manifest, config, sender, rounds, counts)


def require_solver(config: AuctionConfig) -> None:
    """Refuse an XOR code at once on an installation that has no solvers."""
    if not (config.lots or find_spec("numba")):
        raise InputError(
            f"--code {config.mechanism.code} needs the solvers, which this installation leaves "
            "out; use --code erasure, or install all of bidcast"
        )


def compile_solver(config: AuctionConfig) -> None:
    """Load the compiled solver of an XOR code, so that the first round is not held up.

    If it is not in the cache, it is compiled only once the rounds prove too much to interpret.
    """
    from bidcast.checking.warmup import load_cached
    from bidcast.compiler import NEVER_COMPILE

    mechanism = config.mechanism
    if not (NEVER_COMPILE or load_cached(mechanism)):
        log.info(
            "%s is not compiled yet, so a long transfer will pause for about %d s; "
            "'bidcast compile' prevents that",
            mechanism.name,
            mechanism.compile_seconds,
        )
