"""The client's part in the lots: claim and prove what it holds, bid, decode, and store."""

from collections import deque
from collections.abc import Callable, Iterable, Sequence
from enum import Enum, auto
from functools import partial
from typing import NamedTuple

from bidcast.broadcast.errors import ProtocolError
from bidcast.broadcast.jobs import BlockingJob
from bidcast.broadcast.market.bidder import Bidder, BidderContext
from bidcast.broadcast.market.lots.layout import Parcel, Stripes, lay_out, token
from bidcast.broadcast.transport.fec import FecDecoder
from bidcast.broadcast.wire import messages as m
from bidcast.broadcast.wire.bitsets import bitmap_of, bitset, from_bitmap, members
from bidcast.broadcast.wire.manifest import digest
from bidcast.broadcast.wire.patches import base_token, pack_bases
from bidcast.payload.proofs import prove

# Lots on their way, or their bytes, at which the client stops bidding.
WINDOW, _WINDOW_BYTES = 4, 64 << 20


class _Announced(NamedTuple):
    """A lot that the server has announced, with its parcels laid out."""

    lot: m.Lot
    parcels: Sequence[Parcel]


class _Claims(NamedTuple):
    """The parcels of a lot that the client holds, and its proof of that."""

    blobs: dict[int, bytes]  # of the parcels that it holds
    proof: bytes
    vanished: list[int]  # pieces
    unmatched: int = 0  # parcels that it holds, and compresses otherwise than the server


class _Incoming(NamedTuple):
    """A won lot whose stripes are being collected."""

    won: _Announced
    stripes: Stripes
    unclaimed: Sequence[int]  # parcels
    serials: range
    payloads: list[bytes]  # empty for a stripe that has not come, or is not needed
    decoders: dict[int, FecDecoder]  # of the stripes that are awaited, by their serials


class _Failure(Enum):
    """Why a lot did not give its pieces."""

    BAD_DATAGRAM = auto()  # forged or damaged
    BAD_PATCH = auto()  # or its base has changed since the bid


class LotBidder(Bidder):
    """Bids for each lot, and stores the pieces of those that it wins."""

    def __init__(self, context: BidderContext) -> None:
        earlier = context.earlier
        self._resumable = earlier.unfinished(context) if isinstance(earlier, LotBidder) else {}
        super().__init__(context, resuming=tuple(self._resumable))
        self._notices: dict[int, m.LotNotice] = {}  # by serial
        self._calls: deque[_Announced] = deque()
        self._pending: dict[int, tuple[_Announced, _Claims]] = {}  # by the number of the lot
        self._coming: dict[int, _Announced] = {}  # likewise
        self._incoming: dict[int, _Incoming] = {}  # by each serial that is awaited
        self._fetching: set[int] = set()
        self._wish = 0 if context.agent.ordered else None
        self._bases = self._inventory.bases
        if self._bases:
            self._outbox.put(m.Bases(pack_bases(self._bases.held)))

    def unfinished(self, successor: BidderContext) -> dict[int, _Incoming]:
        """The lots that were on their way, if the next connection is to the same run and files."""
        if successor.welcome.tag != self._welcome.tag or successor.inventory is not self._inventory:
            return {}
        return self._resumable | {each.won.lot.number: each for each in self._incoming.values()}

    def receive(self, message: m.FromServer, now: float) -> None:
        room = len(self._calls) + len(self._notices) < m.MAX_OPEN_LOTS
        match message:
            case m.Owed():
                for number in self._resumable.keys() & message.chunks:
                    self._resume(self._resumable[number], now)
                self.admitted, self._resumable = True, {}
            case m.Lot() if room:
                self._take_call(message)
            case m.LotNotice() if room:
                self._take_notice(message, now)
            case m.LotWon() if self._pending:
                number = max(self._pending) if message.lot is None else message.lot
                if number not in self._pending:
                    raise ProtocolError("a lot was awarded without a bid")
                self._follow(*self._pending[number], message, now)
                self._pending = {n: bid for n, bid in self._pending.items() if n > number}
            case m.Direct() if message.chunk in self._fetching:
                self._fetching.remove(message.chunk)
                won = self._coming[message.chunk]
                blobs = _split(message.data, won.parcels)
                self._store_lot(won, blobs, blobs.__getitem__, direct=True)
            case _:
                raise ProtocolError(f"{type(message).__name__} is out of place")

    def tick(self, now: float) -> None:
        while self._calls and len(self._coming) < WINDOW:
            coming = (parcel.size for won in self._coming.values() for parcel in won.parcels)
            if sum(coming) >= _WINDOW_BYTES:
                break
            self._consider(self._calls.popleft(), now)

    def ended(self, serial: int, payload: bytes | None) -> None:
        if notice := self._notices.pop(serial, None):
            if payload and digest(payload).startswith(notice.digest):
                self._take_call(m.parse_lot(payload))
            else:
                self._outbox.put(m.AskLot(notice.lot))
        elif incoming := self._incoming.pop(serial, None):
            del incoming.decoders[serial]
            if payload is None:
                for other in incoming.serials:
                    self._incoming.pop(other, None)
                    self._receiver.give_up(other)
                self._fetch(incoming.won)
            else:
                incoming.payloads[incoming.serials.index(serial)] = payload
                self._store_if_whole(incoming)

    # Bidding.

    def _take_call(self, lot: m.Lot) -> None:
        self._calls.append(_Announced(lot, lay_out(lot, self._manifest)))

    def _take_notice(self, notice: m.LotNotice, now: float) -> None:
        """Listen for a lot's announcement, which is broadcast once and never repaired."""
        receiver = self._receiver
        if receiver.deaf:
            self._outbox.put(m.AskLot(notice.lot))
            return
        self._notices[notice.serial] = notice
        receiver.listen(notice.serial, FecDecoder(notice.size, notice.symbol), repair=False)
        receiver.announced(notice.serial + 1, now)

    def _consider(self, call: _Announced, now: float) -> None:
        amount = 0 if call.lot.paid else self._value(call, now)
        if amount is None:
            self._outbox.put(m.LotBid(call.lot.number, None, wish=self._wish))
            return
        stored = self._inventory.stored.__getitem__
        held = [n for n, parcel in enumerate(call.parcels) if all(map(stored, parcel.pieces))]
        bid = partial(self._bid, call, amount)
        if call.lot.base:
            self._jobs.append(BlockingJob(partial(self._claim_base, call), bid))
        elif held:
            self._jobs.append(BlockingJob(partial(self._claim, call, held), bid))
        else:
            bid(_Claims({}, b"", []), now)

    def _value(self, call: _Announced, now: float) -> int | None:
        """What the policy bids for each chunk's worth of the lot."""
        needed = {p for parcel in call.parcels for p in parcel.pieces if self._needed[p]}
        suggested, cost = min(needed, default=None), self._welcome.cost
        choice, amount = self._agent.choose(self._inventory, self._needed, suggested, cost, now)
        if choice is None or not needed:
            return None
        if choice != suggested:  # the policy has an order of its own
            self._wish = choice
        return amount

    def _claim(self, call: _Announced, held: Sequence[int]) -> _Claims:
        store, blobs, vanished, unmatched = self._inventory.store, {}, [], 0
        for number in held:
            parcel = call.parcels[number]
            if (data := store.read(parcel.pieces)) is None:
                vanished += [piece for piece in parcel.pieces if store.read([piece]) is None]
            elif (blob := parcel.pack(data)) is not None:
                blobs[number] = blob
            else:
                unmatched += 1
        tokens = b"".join(token(call.lot, number, blob) for number, blob in blobs.items())
        proof = prove(self._welcome.nonce, self._id, call.lot.number, tokens)
        return _Claims(blobs, proof, vanished, unmatched)

    def _claim_base(self, call: _Announced) -> _Claims:
        """Prove that it can apply a patch. If it cannot, the server offers the pieces instead."""
        token = base_token(self._read_base(call.parcels[0]))
        return _Claims({}, prove(self._welcome.nonce, self._id, call.lot.number, token), [])

    def _read_base(self, parcel: Parcel) -> bytes:
        return self._bases.read(parcel.base) if self._bases and parcel.base else b""

    def _bid(self, call: _Announced, amount: int, claims: _Claims, now: float) -> None:
        self._inventory.lose(claims.vanished)
        self.compresses_otherwise |= bool(claims.unmatched)
        held = bitmap_of(bitset(claims.blobs), len(call.parcels))
        self._outbox.put(m.LotBid(call.lot.number, amount, held, claims.proof, self._wish))
        self._pending[call.lot.number] = call, claims
        if len(self._pending) > m.MAX_OPEN_LOTS:  # so the earliest is closed, and was lost
            del self._pending[min(self._pending)]

    # Receiving.

    def _follow(self, won: _Announced, claims: _Claims, award: m.LotWon, now: float) -> None:
        stripes = Stripes.of(won.lot, won.parcels, award.key)
        serials = range(award.serial, award.serial + stripes.number)
        if won.lot.number in self._coming or self._incoming.keys() & serials:
            raise ProtocolError("a lot or a transmission was awarded twice")
        if not won.lot.paid:
            self._agent.served(award.price)
        self._expect(won)
        if self._receiver.deaf:
            self._fetch(won)
        else:
            unclaimed = [n for n in range(len(won.parcels)) if n not in claims.blobs]
            payloads = [b""] * len(serials)
            self._listen(_Incoming(won, stripes, unclaimed, serials, payloads, decoders={}), claims)
        self._receiver.announced(serials.stop, now)

    def _resume(self, incoming: _Incoming, now: float) -> None:
        self._expect(incoming.won)
        for serial, decoder in incoming.decoders.items():
            self._incoming[serial] = incoming
            self._receiver.resume(serial, decoder, now)

    def _expect(self, won: _Announced) -> None:
        self._coming[won.lot.number] = won
        for parcel in won.parcels:
            for piece in parcel.pieces:
                self._needed[piece] = 0

    def _listen(self, incoming: _Incoming, claims: _Claims) -> None:
        """Collect each stripe of which it lacks anything, with what it holds filled in."""
        stripes, parcels = incoming.stripes, incoming.won.parcels
        decoders = {
            stripe: FecDecoder(stripes.size(stripe), stripes.symbol)
            for stripe in range(stripes.number)
            if any(stripes.places(parcels[number], stripe) for number in incoming.unclaimed)
        }
        while claims.blobs:  # each is freed as it is copied
            number, blob = claims.blobs.popitem()
            for stripe, symbols in enumerate(stripes.scatter(parcels[number], blob)):
                if stripe in decoders:
                    decoders[stripe].hold(stripes.places(parcels[number], stripe).start, symbols)
        for stripe, decoder in decoders.items():
            serial = incoming.serials[stripe]
            self._incoming[serial], incoming.decoders[serial] = incoming, decoder
            self._receiver.listen(serial, decoder)
        self._store_if_whole(incoming)

    def _store_if_whole(self, incoming: _Incoming) -> None:
        won, stripes, unclaimed, serials, payloads, _ = incoming
        if not self._incoming.keys() & serials:
            self._store_lot(
                won, unclaimed, lambda n: stripes.gather(won.parcels[n], payloads), direct=False
            )

    def _fetch(self, won: _Announced) -> None:
        self._fetching.add(won.lot.number)
        self._outbox.put(m.Fetch(won.lot.number, self._receiver.deaf))

    def _store_lot(
        self,
        won: _Announced,
        numbers: Iterable[int],
        blob: Callable[[int], bytes | memoryview],
        *,
        direct: bool,
    ) -> None:
        manifest, store, lacking = self._manifest, self._inventory.store, self._inventory.lacking

        def write() -> list[int] | _Failure:
            pieces: list[int] = []
            for number in numbers:
                parcel = won.parcels[number]
                if any(map(lacking.__getitem__, parcel.pieces)):
                    packed = blob(number)
                    try:
                        data = parcel.unpack(packed, manifest, self._read_base(parcel))
                    except ProtocolError:
                        if parcel.base and (direct or parcel.is_intact(packed)):
                            return _Failure.BAD_PATCH
                        if direct:
                            raise
                        return _Failure.BAD_DATAGRAM
                    store.write(parcel.pieces, data)
                    pieces += parcel.pieces
            return pieces

        def written(pieces: list[int] | _Failure, now: float) -> None:
            if pieces is _Failure.BAD_DATAGRAM:
                self._fetch(won)
                return
            del self._coming[won.lot.number]
            if pieces is _Failure.BAD_PATCH:
                self._outbox.put(m.BadPatch(won.lot.number))
            else:
                self._inventory.mark_stored(pieces)
                self._receipts.append(won.lot.number)

        self._jobs.append(BlockingJob(write, written))


def _split(data: bytes, parcels: Sequence[Parcel]) -> dict[int, memoryview]:
    """The parcels in a direct answer: a bitmap of them, and then their bytes."""
    end, blobs = -(-len(parcels) // 8), {}
    for number in members(from_bitmap(data[:end], len(parcels))):
        start, end = end, end + parcels[number].packed
        blobs[number] = memoryview(data)[start:end]
    if end != len(data):
        raise ProtocolError("the parcels of a lot have the wrong length")
    return blobs
