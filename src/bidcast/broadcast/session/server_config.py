"""The operator's choices, as far as the server's protocol needs them."""

import math
from typing import NamedTuple

from bidcast.broadcast.fleet.rollout import Policy
from bidcast.broadcast.market.auction_config import AuctionConfig
from bidcast.broadcast.wire.abilities import Features


class ServerConfig(NamedTuple):
    """Most are the options of ``bidcast serve``. Rates are in bytes a second."""

    auction: AuctionConfig
    wait_for: int = 0
    wait_timeout: float | None = None
    gather: float | None = None
    exit_after: int | None = None
    ceiling: float | None = None
    cautious_ceiling: float = math.inf  # while a client cannot report congestion
    floor: float = 0.0
    mtu: int | None = None
    encrypted: bool = False
    has_credentials: bool = False
    rollout: Policy | None = None

    @property
    def features(self) -> Features:
        return Features(
            lots=self.auction.lots,
            sealed_lots=self.auction.mechanism.sealed,
            encryption=self.encrypted,
        )

    @property
    def counts_clients(self) -> bool:
        """Whether a restart would need to know who has been here."""
        return bool(self.exit_after) or (self.wait_for > 1 and not self.gather)
