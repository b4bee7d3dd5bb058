"""Datagrams, and the RaptorQ code (RFC 6330) whose symbols they carry.

The first symbols of a transmission are plain slices of it, so nothing is encoded or decoded until
something is lost. Any repair symbol then stands in for any lost one.
"""

from struct import Struct
from typing import Any, NamedTuple

import raptorq

from bidcast.broadcast.errors import ProtocolError
from bidcast.broadcast.protocol.messages import TAG_SIZE

_HEADER = Struct(f"!{TAG_SIZE}sII")
_ID_SIZE = 4  # raptorq leads each symbol with its number
_MAX_INDEX = 1 << 24

MAX_DATAGRAM = 1500 - 20 - 8  # the MTU less the IPv4 and UDP headers
SYMBOL_SIZE = MAX_DATAGRAM - _HEADER.size
WIRE_OVERHEAD = 14 + 20 + 8  # Ethernet, IPv4 and UDP


class Datagram(NamedTuple):
    serial: int  # of the transmission
    place: int  # of the symbol
    symbol: bytes


def pack_datagram(tag: bytes, serial: int, place: int, symbol: bytes) -> bytes:
    return _HEADER.pack(tag, serial, place) + symbol


def parse_datagram(tag: bytes, data: bytes) -> Datagram:
    """Read a datagram of the server that chose ``tag``, or raise ``ProtocolError``."""
    if not _HEADER.size < len(data) <= MAX_DATAGRAM:
        raise ProtocolError("a datagram has the wrong length")
    theirs, serial, place = _HEADER.unpack_from(data)
    if theirs != tag or place >= _MAX_INDEX:
        raise ProtocolError("a stray datagram")
    return Datagram(serial, place, data[_HEADER.size :])


def count_symbols(size: int) -> int:
    return -(-size // SYMBOL_SIZE)


class Fountain:
    """Gives any symbol of one transmission."""

    def __init__(self, payload: bytes) -> None:
        self.payload = payload
        self.sources = count_symbols(len(payload))
        self._repairs: list[bytes] = []

    def symbol(self, place: int) -> bytes:
        if place < self.sources:
            return self.payload[place * SYMBOL_SIZE : (place + 1) * SYMBOL_SIZE]
        repair = place - self.sources
        if repair >= len(self._repairs):
            # Setting the encoder up is the costly part, so make more than is asked for.
            count = max(2 * repair, self.sources // 4) + 8
            encoder = raptorq.Encoder.with_defaults(self.payload, SYMBOL_SIZE)
            self._repairs = encoder.get_encoded_packets(count)[self.sources :]
        return self._repairs[repair][_ID_SIZE:]


class Assembly:
    """Collects symbols, in any order and with duplicates, until ``payload`` is known."""

    def __init__(self, size: int) -> None:
        self.size = size
        self.sources = count_symbols(size)
        self.payload: bytes | None = None
        self._symbols: dict[int, bytes] = {}
        self._repairs = 0
        self._decoder: Any = None

    @property
    def missing(self) -> int:
        """How many more symbols are likely to be enough."""
        return max(1, self.sources - len(self._symbols))

    def add(self, place: int, symbol: bytes) -> bool:
        """Take a symbol, and say whether it was of any use."""
        last = place == self.sources - 1
        expected = self.size - place * SYMBOL_SIZE if last else SYMBOL_SIZE
        if self.payload is not None or place in self._symbols or len(symbol) != expected:
            return False
        self._symbols[place] = symbol
        self._repairs += place >= self.sources
        if len(self._symbols) >= self.sources:
            self._assemble(place)
        return True

    def _assemble(self, newest: int) -> None:
        if not self._repairs:
            self.payload = b"".join(map(self._symbols.__getitem__, range(self.sources)))
        elif self._decoder is None:
            self._decoder = raptorq.Decoder.with_defaults(self.size, SYMBOL_SIZE)
            for place in self._symbols:
                self._feed(place)
        else:
            self._feed(newest)
        if self.payload is not None:
            self._symbols, self._decoder = {}, None

    def _feed(self, place: int) -> None:
        packet = place.to_bytes(_ID_SIZE, "big") + self._symbols[place].ljust(SYMBOL_SIZE, b"\0")
        self.payload = self.payload or self._decoder.decode(packet)
