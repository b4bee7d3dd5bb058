"""The client's part in the rounds: bid, prove, decode, and claim what is owed."""

from collections.abc import Iterable
from typing import NamedTuple

from bidcast.algebra.decoding import Decoder
from bidcast.broadcast.errors import ProtocolError
from bidcast.broadcast.market.bidder import Bidder, BidderContext
from bidcast.broadcast.transport.fec import FecDecoder
from bidcast.broadcast.wire import messages as m
from bidcast.broadcast.wire.datagrams import FULL_SYMBOL
from bidcast.model.errors import InputError
from bidcast.payload.proofs import prove
from bidcast.payload.xor import HEADER, recover

WINDOW = 8  # chunks on their way, at which the client stops bidding
_OVERHEARD_BYTES = 32 << 20  # unpaid chunks on their way


class _Goal(NamedTuple):
    """A chunk is the XOR of these transmissions, which are filled in, and these held chunks."""

    payloads: dict[int, bytes | None]
    held: tuple[int, ...]


class RoundBidder(Bidder):
    """Bids for one chunk in each round, and decodes what it wins or overhears."""

    def __init__(self, context: BidderContext) -> None:
        super().__init__(context)
        self._symbol = FULL_SYMBOL
        self._goals: dict[int, _Goal] = {}
        self._paid: set[int] = set()
        self._to_fetch: list[int] = []
        self._fetching: set[int] = set()
        self._call: m.Call | None = None

    @property
    def will_speak(self) -> bool:
        return not self._call

    def receive(self, message: m.FromServer, now: float) -> None:
        match message:
            case m.Call():
                self._manifest.check([message.suggested])
                self._call = message
            case m.Challenge():
                self._manifest.check(message.chunks)
                self._outbox.put(m.Proofs(tuple(map(self._prove, message.chunks))))
            case m.Round():
                self._follow(message, now)
            case m.Owed():
                self._manifest.check(message.chunks)
                self.admitted = True
                for chunk in message.chunks:
                    self._claim(chunk)
            case m.Fit():
                self._symbol = message.symbol
            case m.Direct():
                self._take_direct(message)
            case _:
                raise ProtocolError(f"{type(message).__name__} is out of place")

    def tick(self, now: float) -> None:
        while self._to_fetch and len(self._fetching) < WINDOW:
            chunk = self._to_fetch.pop()
            self._fetching.add(chunk)
            self._outbox.put(m.Fetch(chunk, self._receiver.deaf))
        if self._call and len(self._goals) + len(self._fetching) < WINDOW:
            self._bid(self._call.suggested, now)

    def _bid(self, suggested: int | None, now: float) -> None:
        cost = self._welcome.cost
        chunk, amount = self._agent.choose(self._inventory, self._needed, suggested, cost, now)
        self._inventory.trim(held for goal in self._goals.values() for held in goal.held)
        gained, dropped = self._inventory.changes()
        self._outbox.put(m.Bid(chunk, amount, gained, dropped))
        self._call = None

    def _prove(self, chunk: int) -> bytes:
        data = self._inventory.read(chunk)
        return b"" if data is None else prove(self._welcome.nonce, self._id, chunk, data)

    def _follow(self, round: m.Round, now: float) -> None:
        """Listen for the chunk that was won, and for whatever else can be overheard."""
        chunks = dict.fromkeys(chunk for sent in round.transmissions for chunk in sent)
        self._manifest.check((round.won, *chunks))
        decoder = Decoder([dict.fromkeys(sent, 1) for sent in round.transmissions])
        held = {chunk for chunk in chunks if chunk in self._inventory}
        if round.won is not None:
            self._agent.served(round.price)
            if self._needed[round.won]:
                self._aim(round.won, decoder, held, round, instant=False)
            self._claim(round.won)
        uncoded = {sent[0] for sent in round.transmissions if len(sent) == 1}
        for chunk in chunks:
            if len(self._goals) * self._manifest.chunk_size >= _OVERHEARD_BYTES:
                break
            spare = chunk in uncoded and chunk not in held and not self._inventory.wanted[chunk]
            if self._needed[chunk] or (spare and self._inventory.can_cache(chunk)):
                self._aim(chunk, decoder, held, round, instant=True)
        self._receiver.announced(round.serial + len(round.transmissions), now)

    def _aim(
        self, chunk: int, decoder: Decoder[int], held: set[int], round: m.Round, *, instant: bool
    ) -> None:
        if self._receiver.deaf or chunk in self._goals:
            return
        if recipe := decoder.recipe(chunk, held, instant=instant):
            serials = [round.serial + number for number in recipe.transmissions]
            for serial in serials:
                sizes = map(self._manifest.sizes.item, round.transmissions[serial - round.serial])
                symbols = FecDecoder(HEADER + max(sizes), self._symbol)
                self._receiver.listen(serial, symbols, repair=bool(self._needed[chunk]))
            self._goals[chunk] = _Goal(dict.fromkeys(serials), tuple(recipe.held))
            self._needed[chunk] = 0

    def _claim(self, chunk: int) -> None:
        """See to it that a paid chunk arrives, and is confirmed."""
        if self._inventory.stored[chunk]:
            self._receipts.append(chunk)
        elif self._inventory.lacking[chunk]:
            self._paid.add(chunk)
            if self._needed[chunk]:
                self._needed[chunk] = 0
                self._to_fetch.append(chunk)

    def ended(self, serial: int, payload: bytes | None) -> None:
        for chunk, goal in list(self._goals.items()):
            if serial in goal.payloads:
                goal.payloads[serial] = payload
                if payload is None or None not in goal.payloads.values():
                    del self._goals[chunk]
                    self._finish(chunk, self._decode(goal.payloads.values(), goal.held))

    def _decode(self, payloads: Iterable[bytes | None], held: tuple[int, ...]) -> bytes | None:
        parts = [*payloads, *map(self._inventory.read, held)]
        known = [part for part in parts if part is not None]
        if len(known) < len(parts):
            return None
        received = len(known) - len(held)
        try:
            return recover(known[:received], known[received:])
        except InputError:  # a forged or damaged datagram
            return None

    def _finish(self, chunk: int, data: bytes | None) -> None:
        if data is not None and self._manifest.mismatch([chunk], data) is None:
            self._keep(chunk, data)
        elif chunk in self._paid:
            self._to_fetch.append(chunk)
        else:
            self._needed[chunk] = self._inventory.lacking[chunk]

    def _take_direct(self, direct: m.Direct) -> None:
        chunk, data = direct.chunk, direct.data
        if chunk not in self._fetching or self._manifest.mismatch([chunk], data) is not None:
            raise ProtocolError("a chunk was not asked for, or does not match the manifest")
        self._fetching.remove(chunk)
        self._keep(chunk, data)

    def _keep(self, chunk: int, data: bytes) -> None:
        self._inventory.keep(chunk, data)
        if chunk in self._paid:
            self._paid.remove(chunk)
            self._receipts.append(chunk)
