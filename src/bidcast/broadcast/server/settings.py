"""The server's options, checked before any work is done."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

from bidcast.broadcast.errors import measure
from bidcast.broadcast.fleet.rollout import Policy
from bidcast.broadcast.market.auction_config import AuctionConfig
from bidcast.broadcast.net.addresses import DEFAULT_PORT
from bidcast.broadcast.net.listener import most_clients
from bidcast.broadcast.net.medium import (
    DEFAULT_GROUPS,
    LOOPBACK,
    Medium,
    find_medium,
    multicast_group,
)
from bidcast.broadcast.session.server_config import ServerConfig
from bidcast.broadcast.transport.rate_control import MBIT
from bidcast.broadcast.wire.chunking import Chunking, FixedChunks, Pieces
from bidcast.broadcast.wire.manifest import PIECE_SIZE, PIECE_SIZES
from bidcast.broadcast.wire.messages import MAX_CLIENTS, MAX_PAYLOAD
from bidcast.model.errors import InputError, quote, whole_number
from bidcast.model.limits import MAX_WIDTH

# Mbit/s while a client is here that cannot report congestion.
LAN_RATE, LOOPBACK_RATE = 100.0, 400.0
MIN_RATE = 0.25
MAX_HISTORY = 100

_NEEDS_CREDENTIALS = (
    "the server needs TLS and a token for each client: make them with "
    "'bidcast credentials FOLDER ID...', and pass --credentials FOLDER"
)


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The options of ``bidcast serve``, with rates in Mbit/s. Constructing it checks them."""

    folder: Path
    state: Path
    auction: AuctionConfig
    port: int = DEFAULT_PORT
    chunk_size: int = 524288
    piece_size: int | None = None
    exclude: Sequence[str] = ()
    checksum: bool = False
    wait_for: int = 1
    wait_timeout: float | None = None
    gather: float | None = None
    canary: Sequence[str] = ()
    soak: float | str | None = None  # seconds, or "manual"
    batch: int | None = None
    exit_after: int | None = None
    timeout: float | None = None
    max_clients: int = field(default_factory=most_clients)
    rate: float | None = None  # 0 for no ceiling at all
    min_rate: float | None = None
    mtu: int | None = None
    interface: str | None = None
    group: str | None = None
    ttl: int | None = None
    credentials: Path | None = None
    encrypt: bool = False
    history: int = 0

    def __post_init__(self) -> None:
        self._check_numbers()
        if self.gather and self.wait_timeout:
            raise InputError("--gather limits every wait, so it cannot go with --wait-timeout")
        if self.rollout and not self.auction.lots:
            raise InputError("--canary, --soak and --batch are for --code erasure")
        if self.rate and (self.min_rate or 0) > self.rate:
            raise InputError("--min-rate cannot be above --rate")
        if self.piece_size is not None and not self.auction.lots:
            raise InputError("--piece-size is for --code erasure; an XOR code has --chunk-size")
        if self.history and not self.auction.lots:
            raise InputError("--history is for --code erasure; an XOR code sends no patches")
        if self.interface is None and (self.group, self.ttl) != (None, None):
            raise InputError("--group and --ttl are for multicast, which needs --interface")
        if self.group is not None and not multicast_group(self.group):
            raise InputError(
                f"--group must be a multicast address such as {DEFAULT_GROUPS[4]} or "
                f"{DEFAULT_GROUPS[6]}, not {quote(self.group)}"
            )
        least_mtu = self.medium.family.least_mtu
        if self.mtu is not None:
            whole_number(self.mtu, "--mtu", least_mtu, 65535)
        if self.encrypt and self.credentials is None:
            raise InputError(f"with --encrypt {_NEEDS_CREDENTIALS}")

    def _check_numbers(self) -> None:
        whole_number(self.port, "--port", 0, 65535)
        whole_number(self.chunk_size, "--chunk-size", 1, MAX_PAYLOAD)
        whole_number(self.max_clients, "--max-clients", 1, MAX_CLIENTS)
        whole_number(self.wait_for, "--wait-for (at most --max-clients)", 0, self.max_clients)
        whole_number(self.auction.max_width, "--max-width", 1, MAX_WIDTH)
        whole_number(self.history, "--history", 0, MAX_HISTORY)
        measure(self.rate or 0, "--rate", zero=True)
        measure(self.min_rate or 0, "--min-rate", zero=True)
        for number, flag, least, most in (
            (self.piece_size, "--piece-size", *PIECE_SIZES),
            (self.exit_after, "--exit-after", 1, 10_000),
            (self.ttl, "--ttl", 0, 255),
        ):
            if number is not None:
                whole_number(number, flag, least, most)
        for seconds, flag in (
            (self.auction.deadline, "--deadline"),
            (self.auction.time_limit, "--time-limit"),
            (self.wait_timeout, "--wait-timeout"),
            (self.gather, "--gather"),
            (self.timeout, "--timeout"),
        ):
            if seconds is not None:
                measure(seconds, flag)

    @cached_property
    def medium(self) -> Medium:
        """Where to listen and to send, as things stood at the start."""
        return LOOPBACK if self.interface is None else self._find(self.interface, self.group)

    def find_medium_again(self) -> Medium:
        """The same as things stand now, in the same family, or ``InputError``."""
        if self.interface is None or not self.medium.group.is_multicast:
            return self.medium
        return self._find(self.interface, str(self.medium.group))

    def _find(self, interface: str, group: str | None) -> Medium:
        medium = find_medium(interface, multicast_group(group))
        local = tuple(address for address in medium.addresses if address.is_loopback)
        if self.credentials is not None:
            return medium
        if not local:
            raise InputError(f"off loopback {_NEEDS_CREDENTIALS}")
        return medium._replace(addresses=local)  # the loopback interface may have others too

    @property
    def cut(self) -> Chunking:
        if self.auction.lots:
            return Pieces(self.piece_size or PIECE_SIZE)
        return FixedChunks(self.chunk_size)

    @cached_property
    def rollout(self) -> Policy | None:
        if not self.canary and self.soak is None and self.batch is None:
            return None
        if not all(isinstance(pattern, str) and pattern for pattern in self.canary):
            raise InputError("--canary needs a pattern of ids, such as 'test-*'")
        return Policy(
            canaries=tuple(self.canary),
            soak=_soak_seconds(0 if self.soak is None else self.soak),
            batch=None if self.batch is None else whole_number(self.batch, "--batch", 1),
        )

    @property
    def encrypted(self) -> bool:
        return self.encrypt or (self.auction.lots and self.credentials is not None)

    @property
    def server_config(self) -> ServerConfig:
        """What the protocol needs of these, with rates in bytes a second."""
        most = self.rate or math.inf
        least = min(MIN_RATE, most / 10) if self.min_rate is None else self.min_rate
        return ServerConfig(
            auction=self.auction,
            wait_for=self.wait_for,
            wait_timeout=self.wait_timeout,
            gather=self.gather,
            exit_after=self.exit_after,
            ceiling=None if self.rate is None else most * MBIT,
            cautious_ceiling=(LOOPBACK_RATE if self.interface is None else LAN_RATE) * MBIT,
            floor=least * MBIT,
            mtu=self.mtu,
            encrypted=self.encrypted,
            has_credentials=self.credentials is not None,
            rollout=self.rollout,
        )


def _soak_seconds(soak: float | str) -> float:
    if soak == "manual":
        return math.inf
    try:
        return measure(float(soak) if isinstance(soak, str) else soak, "--soak", zero=True)
    except (ValueError, InputError):
        raise InputError(f"--soak must be seconds, or 'manual', not {quote(soak)}") from None
