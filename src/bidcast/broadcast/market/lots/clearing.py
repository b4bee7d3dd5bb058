"""Packing and clearing a lot: check the proofs, hold the auction, bill, and encode."""

import logging
import secrets
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from bidcast.broadcast.fs.source import Reader
from bidcast.broadcast.market.auction_config import AuctionConfig
from bidcast.broadcast.market.ledger import Ledger, LotExtent
from bidcast.broadcast.market.lots.layout import Parcel, Stripes, lay_out, pack_lot, token
from bidcast.broadcast.transport.fec import FecEncoder
from bidcast.broadcast.transport.sender import PROBE
from bidcast.broadcast.wire.bitsets import bitmap_of, bitset
from bidcast.broadcast.wire.compression import compress
from bidcast.broadcast.wire.manifest import Manifest, digest
from bidcast.broadcast.wire.messages import LOT_KEY_SIZE, Lot
from bidcast.model.amounts import format_amount
from bidcast.model.errors import quote
from bidcast.payload.proofs import check
from bidcast.rules.lot_auction import auction_lot, share_lot

log = logging.getLogger(__name__)


class PackedLot(NamedTuple):
    """A lot that is ready to be sold: its announcement, its parcels, and their bytes."""

    lot: Lot
    parcels: Sequence[Parcel]
    blobs: Sequence[bytes]  # each parcel as it is sent
    base_token: bytes = b""  # if it is a patch
    limits: Mapping[str, int] = {}  # the most symbols that a client counts as needing


class LotEntry(NamedTuple):
    """One client's part in a lot. ``needed`` and ``held`` are numbers of parcels."""

    client: str
    amount: int
    pieces: list[int]  # that it needs; in a sealed lot that is paid for, those that it is owed
    needed: Sequence[int]
    held: Sequence[int]
    proof: bytes
    nonce: bytes
    salted: bool  # its proof is of the parcels' tokens; an older client's is of their bytes
    deaf: bool


class Sale(NamedTuple):
    """A cleared lot. ``prices`` has the winners.

    ``streams`` has an encoder for each stripe, and how many of its symbols serve those that hear.
    """

    prices: Mapping[str, int]
    refuted: Sequence[str]
    transmissions: int = 0  # chunks' worth
    cost: int = 0
    streams: Sequence[tuple[FecEncoder, int]] = ()
    key: bytes | None = None  # of a sealed lot, for its winners alone


class LotClearing:
    """Packs, prices and bills the lots of one manifest. It runs off the event loop.

    The cost and the bids are for each chunk's worth of bytes.
    """

    def __init__(
        self, manifest: Manifest, read: Reader, ledger: Ledger, config: AuctionConfig
    ) -> None:
        self._manifest, self._read, self._ledger = manifest, read, ledger
        self._cost, self._sealed = config.cost, config.mechanism.sealed

    def owed(self) -> dict[str, list[int]]:
        """Each client's paid pieces that were never delivered, wherever they now lie."""
        debts, manifest = self._ledger.owed_pieces(), self._manifest
        numbers = {manifest.digest_of(n): n for n in range(manifest.chunks if debts else 0)}
        owed = defaultdict(list)
        for client, piece in debts:
            if piece in numbers:
                owed[client].append(numbers[piece])
        if gone := len(debts) - sum(map(len, owed.values())):
            log.warning("%d paid pieces stay owed, as their files have changed", gone)
        if chunks := len(self._ledger.owed()):
            log.warning("%d paid chunks stay owed until an XOR code is served again", chunks)
        return owed

    def deliver(self, delivered: Sequence[tuple[str, int]]) -> None:
        stored = defaultdict(set)
        for client, piece in delivered:
            stored[client].add(self._manifest.digest_of(piece))
        self._ledger.deliver_pieces(stored.items())

    def pack(
        self, number: int, symbol: int, parcels: Sequence[Sequence[int]], *, paid: bool, level: int
    ) -> PackedLot:
        """Read and compress the parcels of a lot."""
        contents = zip(parcels, self._read(parcels), strict=True)
        lot, blobs = pack_lot(number, symbol, contents, paid=paid, level=level)
        return PackedLot(lot, lay_out(lot, self._manifest), blobs)

    def repack(self, parcels: Sequence[Parcel], chosen: Sequence[int]) -> bytes:
        """Parcels for the control connection: a bitmap of the chosen ones, and then their bytes."""
        contents = zip(chosen, self._read([parcels[n].pieces for n in chosen]), strict=True)
        blobs = [
            compress(data, parcels[n].level) if parcels[n].check else data for n, data in contents
        ]
        return b"".join([bitmap_of(bitset(chosen), len(parcels)), *blobs])

    def clear(self, packed_lot: PackedLot, entries: Sequence[LotEntry]) -> Sale:
        """Check the proofs, hold the auction, bill the winners, and encode the lot for them.

        Nothing is billed unless its bytes are in hand, and nothing is sent unless billed.
        """
        # Before the auction: a false claim would lower a price, and come back as repair.
        tokens = cache(lambda number: token(packed_lot.lot, number, packed_lot.blobs[number]))
        refuted = [e.client for e in entries if e.held and not _proves(e, packed_lot, tokens)]
        if packed_lot.base_token:  # without the base it would pay for a patch, and be owed pieces
            refuted = [e.client for e in entries if not _proves_base(e, packed_lot)]
            entries = [entry for entry in entries if entry.client not in refuted]
        everything = set(range(len(packed_lot.parcels)))
        lacks = {
            e.client: everything.difference(() if e.client in refuted else e.held) for e in entries
        }
        if packed_lot.lot.paid:
            served = [e for e in entries if not self._sealed or _has_paid(e, packed_lot, lacks)]
            sale = Sale({entry.client: 0 for entry in served}, refuted)
        else:
            sale = self._sell(packed_lot, entries, lacks)._replace(refuted=refuted)
        if not sale.prices:
            return sale
        hearing = [lacks[e.client] for e in entries if e.client in sale.prices and not e.deaf]
        key = secrets.token_bytes(LOT_KEY_SIZE) if self._sealed else None  # never stored
        return sale._replace(streams=_encode(packed_lot, hearing, key), key=key)

    def _sell(
        self, packed_lot: PackedLot, entries: Sequence[LotEntry], lacks: Mapping[str, set[int]]
    ) -> Sale:
        manifest, symbol, chunk = self._manifest, packed_lot.lot.symbol, self._manifest.chunk_size
        lacking = [_symbols(packed_lot, lacks[entry.client]) for entry in entries]
        # A value is rounded up to a millionth, so that a bid of the cost covers its own symbols.
        values = [
            LotExtent(_needed_symbols(packed_lot, e), symbol, chunk).worth(e.amount)
            for e in entries
        ]
        # Counted in these smaller units, the cost of a symbol is a whole number too.
        scaled_values = [value * chunk for value in values]
        symbol_cost = self._cost * symbol
        if self._sealed:
            count, exact_prices, won = share_lot(lacking, scaled_values, symbol_cost)
        else:
            count, exact_prices = auction_lot(lacking, scaled_values, symbol_cost)
            won = [lack <= count for lack in lacking]
        prices, winners = {}, []
        for entry, price, wins in zip(entries, exact_prices, won, strict=True):
            if not wins:
                continue
            prices[entry.client] = -(-price // chunk)
            bought = manifest.digests_of(entry.pieces), int(manifest.sizes[entry.pieces].sum())
            winners.append((entry.client, prices[entry.client], *bought))
        parities = LotExtent(count, symbol, chunk)
        if winners:
            name = digest(
                manifest.digests_of([p for each in packed_lot.parcels for p in each.pieces])
            )
            round_number = self._ledger.bill_lot(parities, name, winners)
            log.debug(
                "round %d: %d of %d bidders served by %d symbols, revenue %s",
                round_number,
                len(winners),
                len(entries),
                count,
                format_amount(sum(prices.values())),
            )
        return Sale(prices, (), parities.worth(1), parities.worth(self._cost))


def _has_paid(entry: LotEntry, packed_lot: PackedLot, lacks: Mapping[str, set[int]]) -> bool:
    """Whether a client is owed every piece of a lot that it has not proved to hold.

    The key opens the whole lot, so being owed one piece must not be enough to get it.
    """
    owed = set(entry.pieces)
    return all(owed.issuperset(packed_lot.parcels[n].pieces) for n in lacks[entry.client])


def _proves(entry: LotEntry, packed_lot: PackedLot, tokens: Callable[[int], bytes]) -> bool:
    data = b"".join(map(tokens if entry.salted else packed_lot.blobs.__getitem__, entry.held))
    if not (right := check(entry.proof, entry.nonce, entry.client, packed_lot.lot.number, data)):
        log.warning("dropped the claims of %s in a lot: its proof is wrong", quote(entry.client))
    return right


def _proves_base(entry: LotEntry, packed_lot: PackedLot) -> bool:
    number = packed_lot.lot.number
    if not (right := check(entry.proof, entry.nonce, entry.client, number, packed_lot.base_token)):
        log.info("%s lacks the base of a patch, and is offered its pieces", quote(entry.client))
    return right


def _needed_symbols(packed_lot: PackedLot, entry: LotEntry) -> int:
    symbols = _symbols(packed_lot, entry.needed)
    return min(symbols, packed_lot.limits.get(entry.client, symbols))


def _symbols(packed_lot: PackedLot, parcels: Sequence[int] | set[int]) -> int:
    return sum(len(packed_lot.parcels[number].symbols) for number in parcels)


def _encode(
    packed_lot: PackedLot, lacks: Sequence[set[int]], key: bytes | None
) -> list[tuple[FecEncoder, int]]:
    """Each stripe's stream for clients that lack these parcels, and its length."""
    parcels, streams = packed_lot.parcels, []
    stripes = Stripes.of(packed_lot.lot, parcels, key)
    parts = zip(*map(stripes.scatter, parcels, packed_lot.blobs), strict=True)
    lacking = np.zeros((len(lacks), len(parcels)), np.int64)
    for row, lack in zip(lacking, lacks, strict=True):
        row[list(lack)] = 1
    lacked = np.flatnonzero(lacking.any(axis=0)).tolist()
    for stripe, symbols in enumerate(parts):
        payload, places = b"".join(symbols), [stripes.places(each, stripe) for each in parcels]
        count = int((lacking @ np.array(list(map(len, places)))).max(initial=0))
        plain = [places[number] for number in lacked if places[number]]
        if not count:  # a few symbols let a client notice that it can hear again
            encoder = FecEncoder(payload, stripes.symbol)
            count = min(PROBE, encoder.plain)
        elif sum(map(len, plain)) == count:  # then nobody has to decode
            encoder = FecEncoder(payload, stripes.symbol, plain)
        else:
            encoder = FecEncoder(payload, stripes.symbol, [])
            encoder.prepare(count)
        streams.append((encoder, count))
    return streams
