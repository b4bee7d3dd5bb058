"""The server's options, checked before any work is done."""

import math
from dataclasses import dataclass
from pathlib import Path

from bidcast.broadcast import udp
from bidcast.broadcast.errors import measure
from bidcast.broadcast.protocol.manifest import MAX_CHUNK_SIZE
from bidcast.broadcast.protocol.messages import MAX_CLIENTS
from bidcast.broadcast.protocol.rounds import Rules
from bidcast.model.errors import InputError, quote, whole_number
from bidcast.model.limits import MAX_WIDTH

LAN_RATE, LOOPBACK_RATE = 100.0, 400.0  # Mbit/s


@dataclass(frozen=True, kw_only=True)
class Settings:
    state: Path
    rules: Rules
    port: int
    chunk_size: int
    wait_for: int
    max_clients: int
    rate: float | None  # Mbit/s, or 0 for no cap
    interface: str | None
    group: str | None
    ttl: int | None
    credentials: Path | None

    def __post_init__(self) -> None:
        whole_number(self.port, "--port", 0, 65535)
        whole_number(self.chunk_size, "--chunk-size", 1, MAX_CHUNK_SIZE)
        whole_number(self.max_clients, "--max-clients", 1, MAX_CLIENTS)
        whole_number(self.wait_for, "--wait-for (at most --max-clients)", 0, self.max_clients)
        whole_number(self.rules.max_width, "--max-width", 1, MAX_WIDTH)
        whole_number(self.ttl or 0, "--ttl", 0, 255)
        measure(self.rate or 0, "--rate", zero=True)
        measure(self.rules.deadline, "--deadline")
        if self.rules.time_limit is not None:
            measure(self.rules.time_limit, "--time-limit")
        if self.interface is None and (self.group, self.ttl) != (None, None):
            raise InputError("--group and --ttl are for multicast, which needs --interface")
        if self.group is not None and not udp.is_multicast(self.group):
            raise InputError(
                f"--group must be an IPv4 multicast address such as {udp.DEFAULT_GROUP}, "
                f"not {quote(self.group)}"
            )
        if not udp.is_loopback(self.address) and self.credentials is None:
            raise InputError(
                "off loopback the server needs TLS and a token for each client: "
                "make them with 'bidcast credentials FOLDER ID...', and pass --credentials FOLDER"
            )

    @property
    def address(self) -> str:
        return udp.LOOPBACK if self.interface is None else udp.interface_address(self.interface)

    @property
    def destination(self) -> str:
        return udp.LOOPBACK_GROUP if self.interface is None else self.group or udp.DEFAULT_GROUP

    @property
    def bytes_per_second(self) -> float:
        default = LOOPBACK_RATE if self.interface is None else LAN_RATE
        return (default if self.rate is None else self.rate) * 1e6 / 8 or math.inf
