"""How a lot's pieces become symbols.

Pieces that the same clients hold, and the same clients need, form a *parcel*. It is compressed as
a whole and starts on a new symbol, so a client that holds it knows those symbols without hearing.

A lot that is too large for one transmission has several, its *stripes*, which take its symbols in
turn. So a client lacks nearly the same number in each, and they cost what one long code would.

A lot with a *base* has one parcel, which is sent as a patch from those old pieces.
"""

import secrets
from collections.abc import Iterable, Sequence
from hmac import compare_digest
from typing import NamedTuple

import numpy as np

from bidcast.broadcast.errors import ProtocolError
from bidcast.broadcast.transport.fec import count_symbols
from bidcast.broadcast.wire.compression import compress, expand, shrink
from bidcast.broadcast.wire.manifest import Manifest, digest
from bidcast.broadcast.wire.messages import MAX_LOT, MAX_PAYLOAD, Lot
from bidcast.broadcast.wire.patches import MAX_PART, apply_patch
from bidcast.payload.proofs import NONCE_SIZE, prove

MAX_LOT_PIECES = 4096
MAX_BASE_PIECES = 4 * MAX_LOT_PIECES
STRIPE_SIZE = MAX_PAYLOAD
_CHECK_SIZE = 8


class Parcel(NamedTuple):
    """Pieces of a lot that are compressed together, and the symbols that they fill."""

    pieces: Sequence[int]  # in order
    size: int
    packed: int  # bytes as it is sent
    check: bytes  # a hash of those, if they are compressed
    symbols: range
    level: int
    base: Sequence[int] = ()  # pieces of the catalogue

    def pack(self, data: bytes) -> bytes | None:
        """The bytes that the server made of it, unless this compressor makes others."""
        if not self.check:
            return data
        packed = compress(data, self.level)
        return packed if self.is_intact(packed) else None

    def is_intact(self, packed: bytes | memoryview) -> bool:
        """Whether these are the bytes of a compressed parcel, as the server sent them."""
        return compare_digest(_check(packed), self.check)

    def unpack(
        self, packed: bytes | memoryview, manifest: Manifest, base: bytes = b""
    ) -> bytes | memoryview:
        """The pieces end to end, or ``ProtocolError``. A patch needs the bytes of its ``base``."""
        data = packed
        if self.base:
            data = apply_patch(base, packed, self.size)
        elif self.check:
            data = expand(packed, self.size, "a parcel")
        if manifest.mismatch(self.pieces, data) is not None:
            raise ProtocolError("a parcel does not match the manifest")
        return data


class Stripes(NamedTuple):
    """The transmissions of one lot, and the way between them and its packed parcels.

    A sealed lot is encrypted under ``key`` before it is coded. So a winner can turn what it holds
    into symbols, and what a loser holds tells it nothing about any symbol.
    """

    symbol: int  # its size
    symbols: int  # of the whole lot
    number: int
    key: bytes | None

    @classmethod
    def of(cls, lot: Lot, parcels: Sequence[Parcel], key: bytes | None) -> "Stripes":
        symbols = parcels[-1].symbols.stop
        return cls(lot.symbol, symbols, -(-symbols // (STRIPE_SIZE // lot.symbol)), key)

    def size(self, stripe: int) -> int:
        """A stripe's bytes."""
        return len(range(stripe, self.symbols, self.number)) * self.symbol

    def places(self, parcel: Parcel, stripe: int) -> range:
        """Where a parcel's symbols lie in a stripe."""
        start, stop = parcel.symbols.start - stripe, parcel.symbols.stop - stripe
        return range(-(-start // self.number), -(-stop // self.number))

    def scatter(self, parcel: Parcel, packed: bytes) -> list[bytes]:
        """A parcel's symbols in each stripe."""
        padded = packed + bytes(-len(packed) % self.symbol)
        padded = _cipher(padded, self.key, parcel) if self.key else padded
        if self.number == 1:
            return [padded]
        rows = np.frombuffer(padded, np.uint8).reshape(-1, self.symbol)
        return [rows[self._rows(parcel, stripe)].tobytes() for stripe in range(self.number)]

    def gather(self, parcel: Parcel, payloads: Sequence[bytes]) -> bytes | memoryview:
        """A packed parcel, from the stripes. Those that have none of it may be empty."""
        if self.number == 1:
            padded = memoryview(payloads[0])[parcel.symbols.start * self.symbol :]
        else:
            rows = np.empty((len(parcel.symbols), self.symbol), np.uint8)
            for stripe, payload in enumerate(payloads):
                places, symbols = self.places(parcel, stripe), np.frombuffer(payload, np.uint8)
                symbols = symbols.reshape(-1, self.symbol)
                rows[self._rows(parcel, stripe)] = symbols[places.start : places.stop]
            padded = rows.ravel().data
        packed = padded[: parcel.packed]
        return _cipher(packed, self.key, parcel) if self.key else packed

    def _rows(self, parcel: Parcel, stripe: int) -> slice:
        return slice((stripe - parcel.symbols.start) % self.number, None, self.number)


def _cipher(data: bytes | memoryview, key: bytes, parcel: Parcel) -> bytes:
    """AES in counter mode, which is its own inverse. The manifest vouches for the result."""
    # Imported here, so that clients of a plain broadcast start without it.
    from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes

    counter = (parcel.symbols.start << 64).to_bytes(16, "big")
    return Cipher(algorithms.AES(key), modes.CTR(counter)).encryptor().update(data)


def token(lot: Lot, number: int, packed: bytes) -> bytes:
    """What stands for a parcel in a proof of holding: in a salted lot, a keyed hash of all of it.

    That is the same for every client, so a server hashes a lot once, however many claim it.
    """
    return prove(lot.salt, "", number, packed) if lot.salt else packed


def pack_lot(
    number: int,
    symbol: int,
    contents: Iterable[tuple[Sequence[int], bytes]],
    *,
    paid: bool,
    level: int,
) -> tuple[Lot, list[bytes]]:
    """Announce parcels of these pieces and bytes, and give each as it is sent."""
    runs, sizes, checks, blobs = [], [], [], []
    for pieces, data in contents:
        blobs.append(blob := shrink(data, level))
        runs.append(_to_runs(pieces))
        sizes.append(len(blob) if len(blob) < len(data) else 0)
        checks.append(_check(blob) if sizes[-1] else b"")
    lot = Lot(
        number=number,
        symbol=symbol,
        parcels=tuple(runs),
        sizes=tuple(sizes),
        checks=b"".join(checks),
        paid=paid,
        level=level,
        salt=secrets.token_bytes(NONCE_SIZE),
    )
    return lot, blobs


def patch_lot(
    number: int,
    symbol: int,
    pieces: Sequence[int],
    base: Sequence[int],
    patch: bytes,
    *,
    paid: bool,
) -> Lot:
    """Announce a patch that makes these pieces."""
    return Lot(
        number,
        symbol,
        parcels=(_to_runs(pieces),),
        sizes=(len(patch),),
        checks=_check(patch),
        paid=paid,
        base=_to_runs(base),
    )


def lay_out(lot: Lot, manifest: Manifest) -> list[Parcel]:
    """The parcels of an announced lot, or ``ProtocolError``."""
    compressed = sum(map(bool, lot.sizes))
    if len(lot.sizes) != len(lot.parcels) or len(lot.checks) != compressed * _CHECK_SIZE:
        raise ProtocolError("a lot's sizes or checks do not match its parcels")
    if sum(sum(runs[1::2]) for runs in lot.parcels) > MAX_LOT_PIECES:
        raise ProtocolError("a lot has too many pieces")
    checks = (lot.checks[at : at + _CHECK_SIZE] for at in range(0, len(lot.checks), _CHECK_SIZE))
    parcels, end = [], 0
    for runs, packed in zip(lot.parcels, lot.sizes, strict=True):
        pieces = _from_runs(runs)
        manifest.check(pieces[-1:])
        size = int(manifest.sizes[pieces].sum())
        start, end = end, end + count_symbols(packed or size, lot.symbol)
        check = next(checks) if packed else b""
        parcels.append(Parcel(pieces, size, packed or size, check, range(start, end), lot.level))
    if max(end * lot.symbol, sum(parcel.size for parcel in parcels)) > MAX_LOT:
        raise ProtocolError("a lot is too large")
    return [_as_patch(parcels, lot.base)] if lot.base else parcels


def _as_patch(parcels: Sequence[Parcel], base: Sequence[int]) -> Parcel:
    parcel, *others = parcels
    if others or not parcel.check or parcel.size > MAX_PART or sum(base[1::2]) > MAX_BASE_PIECES:
        raise ProtocolError("a lot's patch is malformed or too large")
    return parcel._replace(base=_from_runs(base))


def _check(packed: bytes | memoryview) -> bytes:
    return digest(packed)[:_CHECK_SIZE]


def _to_runs(pieces: Sequence[int]) -> tuple[int, ...]:
    runs: list[int] = []
    end = 0
    for piece in pieces:
        if runs and piece == end:
            runs[-1] += 1
        else:
            runs += piece - end, 1
        end = piece + 1
    return tuple(runs)


def _from_runs(runs: Sequence[int]) -> list[int]:
    if not runs or len(runs) % 2 or not all(runs[1::2]):
        raise ProtocolError("a parcel's list of pieces is malformed")
    pieces: list[int] = []
    end = 0
    for skip, take in zip(runs[::2], runs[1::2], strict=True):
        pieces += range(end + skip, end := end + skip + take)
    return pieces
