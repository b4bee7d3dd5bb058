"""The envelope of a datagram, plain or encrypted, and the beacons that measure the path.

Runs of datagrams are made and opened by calls that loop in C, since a gigabyte is 700,000 of them.
"""

from collections.abc import Iterable
from functools import lru_cache
from itertools import chain, pairwise, repeat, starmap
from struct import Struct
from typing import NamedTuple

import numpy as np

from bidcast.broadcast.errors import ProtocolError
from bidcast.broadcast.wire.messages import Key

MTU = 1500
FULL_SYMBOL = 1456  # the only size in protocol 1
BEACON = 1 << 24  # RaptorQ numbers its symbols below this
GROUP = 16  # symbols that are sealed as one; each datagram is then longer by a byte of the tag

_BEACON = Struct("!QQQH")
_AUTHENTICATOR = 16
_GROUPED = 1 << 31  # marks the place of a symbol that is sealed with others
_layout = lru_cache(64)(Struct)


class Family(NamedTuple):
    """What a version of IP means for the size of packets."""

    header: int  # bytes of IP
    least_mtu: int  # that every path must carry

    @property
    def udp_overhead(self) -> int:
        return self.header + 8

    @property
    def wire_overhead(self) -> int:
        """The bytes around a datagram on Ethernet."""
        return 14 + self.udp_overhead


IPV4, IPV6 = Family(header=20, least_mtu=576), Family(header=40, least_mtu=1280)


def family_of(address: str) -> Family:
    return IPV6 if ":" in address else IPV4


class Beacon(NamedTuple):
    """A datagram that says what was sent and when, so that a client can measure its path."""

    sent: int  # datagrams of data so far
    time: int  # the server's clock, in microseconds
    rate: int  # bytes a second
    size: int  # of the longest datagram since the last beacon

    def pack(self) -> bytes:
        return _BEACON.pack(*self)

    @classmethod
    def parse(cls, data: bytes) -> "Beacon":
        if len(data) != _BEACON.size:
            raise ProtocolError("a beacon has the wrong length")
        return cls._make(_BEACON.unpack(data))


class Datagrams(NamedTuple):
    """Datagrams of one size, end to end, as the kernel takes them."""

    data: bytes | memoryview
    size: int


class Symbols(NamedTuple):
    """Consecutive symbols of one transmission, out of authentic datagrams."""

    serial: int
    places: range
    data: bytes  # end to end
    size: int  # of each datagram


class Envelope:
    """Frames symbols as plain datagrams, and takes them apart again.

    A datagram is a tag, the transmission's serial number, the symbol's place, and the symbol.
    """

    def __init__(self, tag: bytes) -> None:
        self.tag = tag
        self._header = Struct(f"!{len(tag)}sII")
        self.overhead = self._header.size

    def symbol_size(self, mtu: int, family: Family) -> int:
        """The largest symbol that fits this MTU. RaptorQ wants a multiple of 8."""
        return (mtu - family.udp_overhead - self.overhead) // 8 * 8

    def wrap(
        self, serial: int, first: int, data: bytes | memoryview, symbol: int
    ) -> list[Datagrams]:
        """One datagram for each ``symbol`` bytes of the data, with places from ``first`` on."""
        whole, rest = divmod(len(data), symbol)
        symbols = _layout(f"{symbol}s" * whole + f"{rest}s" * bool(rest)).unpack(data)
        places = range(first, first + len(symbols))
        headers = list(map(self._header.pack, repeat(self.tag), repeat(serial), places))
        parts = zip(headers, self._seal(headers, symbols), strict=True)
        joined, size = memoryview(b"".join(chain.from_iterable(parts))), self.overhead + symbol
        full, short = joined[: whole * size], joined[whole * size :]
        return [run for run in (Datagrams(full, size), Datagrams(short, len(short))) if run.data]

    def wrap_groups(
        self, serial: int, first: int, data: memoryview, symbol: int
    ) -> list[Datagrams]:
        """Like ``wrap``, for clients that open groups. It is quicker where it makes any."""
        return self.wrap(serial, first, data, symbol)

    def open(self, run: bytes | memoryview, size: int) -> list[Symbols]:
        """What is authentic in datagrams of ``size`` bytes each.

        It raises ``ProtocolError`` if any has another tag, or a length that none can have.
        """
        if not self.overhead < size <= MTU - IPV4.udp_overhead or len(run) % size:
            raise ProtocolError("a datagram has the wrong length")
        count, tag = len(run) // size, self.tag
        if np.ndarray(count, f"V{len(tag)}", run, 0, (size,)).tobytes() != tag * count:
            raise ProtocolError("a datagram has another tag")
        numbers = np.ndarray(count, ">u8", run, len(tag), (size,))  # the serial, and then the place
        breaks = (numbers[1:] - numbers[:-1] != 1).nonzero()[0] + 1 if count > 1 else ()
        view, opened = memoryview(run), list[Symbols]()
        for start, end in pairwise([0, *map(int, breaks), count]):
            serial, first = divmod(numbers.item(start), 1 << 32)
            opened += self._open_stretch(serial, first, view[start * size : end * size], size)
        return opened

    def _open_stretch(self, serial: int, first: int, run: memoryview, size: int) -> list[Symbols]:
        """Open datagrams whose headers count up from this one."""
        count = len(run) // size
        data = np.ndarray((count, size), np.uint8, run)[:, self._header.size :].tobytes()
        return [Symbols(serial, range(first, first + count), data, size)]

    def _seal(self, headers: list[bytes], symbols: Iterable[bytes]) -> Iterable[bytes]:
        return symbols


class SealedEnvelope(Envelope):
    """An envelope that encrypts and authenticates symbols with AES-256-GCM.

    A call of the cipher costs three times as much as the symbol in it. So ``GROUP`` symbols may be
    sealed as one, and cut into as many datagrams, which are of use only if all arrive in order.
    The (first) header is the nonce, and the sender never uses a header twice.
    """

    def __init__(self, key: Key) -> None:
        # Imported here, so that clients of a plain broadcast start without it.
        from cryptography.exceptions import InvalidTag
        from cryptography.hazmat.primitives.ciphers.aead import AESGCM

        super().__init__(key.id)
        self.overhead += _AUTHENTICATOR
        self._cipher, self._forgery = AESGCM(key.secret), InvalidTag
        # The beginning of a group, and the serial, number and size of the datagram to follow.
        self._begun, self._awaited = b"", (0, 0, 0)

    def wrap_groups(
        self, serial: int, first: int, data: memoryview, symbol: int
    ) -> list[Datagrams]:
        count, size = len(data) // symbol // GROUP * GROUP, symbol + _AUTHENTICATOR // GROUP
        table = np.empty(count, [("tag", f"V{len(self.tag)}"), ("n", ">u8"), ("body", f"V{size}")])
        phase = first % GROUP  # by which a client tells where each group begins
        number = (serial << 32) + _GROUPED + phase * BEACON + first
        table["tag"], table["n"] = self.tag, np.arange(count, dtype=np.uint64) + number
        rows, bodies, skip = table.view(np.uint8).data, table["body"], self._header.size
        nonces = [rows[at : at + skip] for at in range(0, len(rows), GROUP * table.itemsize)]
        groups = [data[n * symbol : (n + GROUP) * symbol] for n in range(0, count, GROUP)]
        sealed = b"".join(map(self._cipher.encrypt, nonces, groups, repeat(None)))
        bodies[:] = np.frombuffer(sealed, bodies.dtype)
        runs = [Datagrams(rows, table.itemsize)] if count else []
        if rest := data[count * symbol :]:
            runs += self.wrap(serial, first + count, rest, symbol)
        return runs

    def _open_stretch(self, serial: int, first: int, run: memoryview, size: int) -> list[Symbols]:
        skip, body = self._header.size, size - self._header.size
        unit = GROUP if first >= _GROUPED else 1
        if unit == 1:
            sealed = list(_layout(f"{skip}s{body}s0s").iter_unpack(run))
        else:
            first, run = self._whole_groups(serial, first, run, size)
            bodies = np.frombuffer(run, np.uint8).reshape(-1, size)[:, skip:].ravel().data
            sealed = [
                (run[n * size : n * size + skip], bodies[n * body : (n + GROUP) * body], None)
                for n in range(0, len(run) // size, GROUP)
            ]
        opened = []
        pending = [(0, len(sealed))] if sealed else []
        while pending:
            start, stop = pending.pop()
            try:
                data = b"".join(starmap(self._cipher.decrypt, sealed[start:stop]))
            except self._forgery:  # halve them, until the forged ones are alone
                half = (start + stop) // 2
                pending += [(half, stop), (start, half)] if half > start else []
            else:
                places = range(first + start * unit, first + stop * unit)
                opened.append(Symbols(serial, places, data, size))
        return opened

    def _whole_groups(
        self, serial: int, number: int, run: memoryview, size: int
    ) -> tuple[int, memoryview]:
        """The first place of the whole groups in a stretch, and their datagrams."""
        if (serial, number, size) == self._awaited:
            number, run = number - len(self._begun) // size, memoryview(self._begun + run)
        phase, place = divmod(number, BEACON)
        orphans = (phase - place) % GROUP  # datagrams of a group whose beginning was lost
        self._awaited, run = (serial, number + len(run) // size, size), run[orphans * size :]
        end = len(run) - len(run) % (GROUP * size)
        self._begun = bytes(run[end:])
        return place + orphans, run[:end]

    def _seal(self, headers: list[bytes], symbols: Iterable[bytes]) -> Iterable[bytes]:
        return map(self._cipher.encrypt, headers, symbols, repeat(None))
