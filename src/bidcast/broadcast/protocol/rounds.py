"""What passes between the auctioneer and whoever clears its rounds."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from bidcast.mechanisms import DEFAULT, Mechanism
from bidcast.model.amounts import UNIT
from bidcast.model.outcome import DEFAULT_WIDTH


class Rules(NamedTuple):
    mechanism: Mechanism = DEFAULT
    cost: int = UNIT
    max_width: int = DEFAULT_WIDTH
    deadline: float = 0.5  # seconds that a round waits for bids, and again for proofs
    time_limit: float | None = None  # for one solve

    @property
    def width(self) -> int:
        """The most chunks in one XOR that advice should aim for."""
        return 2 if self.mechanism.code in ("pairs", "cycles") else self.max_width


class Entry(NamedTuple):
    """One client's part in a round. Its holdings are ``proven`` and the ``proofs`` that hold."""

    client: str
    chunk: int
    amount: int
    proven: tuple[int, ...]
    proofs: Mapping[int, bytes]
    nonce: bytes


class Settlement(NamedTuple):
    """A cleared round. ``prices`` has the served clients; ``failure`` says why it is void."""

    checked: Mapping[str, Sequence[int]]
    refuted: Mapping[str, Sequence[int]]
    prices: Mapping[str, int]
    transmissions: tuple[tuple[int, ...], ...] = ()
    payloads: Sequence[bytes] = ()
    failure: str = ""
