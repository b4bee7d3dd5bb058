"""The server's lots: compose one, call for bids and proofs, have it cleared, award it.

Lots are called far enough ahead that the link does not wait for the bids, so several may be open.
They are cleared one at a time, in order.
"""

import logging
import math
from collections import Counter, deque
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from bidcast.broadcast.errors import ProtocolError
from bidcast.broadcast.jobs import BlockingJob
from bidcast.broadcast.market.auction_config import AuctionConfig
from bidcast.broadcast.market.auctioneer import Auctioneer, Participant
from bidcast.broadcast.market.lots.clearing import LotClearing, LotEntry, PackedLot, Sale
from bidcast.broadcast.market.lots.composer import (
    ABSENT,
    HELD,
    LOT_SIZE,
    NEEDED,
    OFFERED,
    OWED,
    PAID,
    ClientDemand,
    compose,
)
from bidcast.broadcast.market.lots.open_lot import LotBidderState, OpenLot, Won
from bidcast.broadcast.transport.fec import FecEncoder
from bidcast.broadcast.transport.sender import Sender
from bidcast.broadcast.wire import messages as m
from bidcast.broadcast.wire.bitsets import from_bitmap, to_flags
from bidcast.broadcast.wire.compression import choose_level
from bidcast.broadcast.wire.manifest import Manifest, digest
from bidcast.model.amounts import format_amount

log = logging.getLogger(__name__)

_DEADLINES = 20  # by default 10 s, about when a dead client's connection is given up
_FEW = 2  # silent clients; more are likelier to be busy than frozen
_EXTENSIONS = 6  # deadlines for which a lot may stay open because bids keep coming
_LOT_SECONDS = 4.0  # on a slow link lots shrink, so that a crash loses little
_SMALL_JOB = 32 << 20  # bytes that are compressed thoroughly within a second
_SMALLEST_LOT = 1 << 16
_MOST_GROWTH = 8  # times ``LOT_SIZE``, for the largest fleets
_KEPT_LOTS = 8  # for repair
_OPEN_BYTES = 64 << 20  # in open lots, at which no more are called: clients keep their claims
_LEAD_SECONDS = 0.05  # by which a lot should be sold before the link needs it
_NOTICE_BYTES = 1 << 14  # copies of a lot's announcement, from which one broadcast is cheaper
_TELLING = 200  # chunks' worth, after which the revenue is judged even if clients still wait


class LotAuctioneer(Auctioneer[LotBidderState]):
    """Sells one lot after another, each composed for the client whose turn it is to lead."""

    _clearing: LotClearing

    def __init__(
        self,
        manifest: Manifest,
        config: AuctionConfig,
        sender: Sender,
        clearing: LotClearing,
        counts: Counter[str],
    ) -> None:
        super().__init__(manifest, config, sender, clearing, counts)
        self._number = 0
        self._left_unstored: dict[str, dict[int, Won]] = {}  # by clients that may come back
        self._open: deque[OpenLot] = deque()  # called, and not yet awarded
        self._packing = self._closing = False  # whether a job is out for the next or the first lot
        self._misses = 0  # lots since the last sale that closed without somebody's bid
        self._latency = 0.0  # of the last lot, from composing it to its award

    def leave(self, peer: Participant) -> None:
        if (bidder := self.bidders.get(peer.id)) and bidder.won:
            self._left_unstored[peer.id] = bidder.won
        super().leave(peer)

    def _join(self, peer: Participant, hello: m.Hello) -> None:
        chunks = self.manifest.chunks
        holds, needs = (
            to_flags(from_bitmap(b, chunks), chunks) for b in (hello.holds, hello.needs)
        )
        bidder = self.bidders[peer.id] = LotBidderState(peer, self.manifest.sizes, holds, needs)
        self._credit(bidder, list(self._owed.get(peer.id, ())))
        self._resume(bidder, hello.resuming)
        peer.outbox.put(m.Owed(tuple(bidder.won)))
        self._misses = 0  # or a newcomer would wait out deadlines that grew for others

    def _resume(self, bidder: LotBidderState, numbers: Sequence[int]) -> None:
        """Let a client go on with lots of which it has symbols, so that they are not sent anew."""
        for number, won in self._left_unstored.pop(bidder.id, {}).items():
            if number in numbers and all(map(self._sender.has, won.serials)):
                bidder.won[number] = won
                bidder.buy(bidder.among(won.pieces, OWED))

    def _credit(self, bidder: LotBidderState, paid: Sequence[int]) -> None:
        """Honour pieces that the client paid for on an earlier connection."""
        pieces = np.asarray(paid, np.int64)
        self._stored(bidder.id, bidder.among(pieces, HELD).tolist())
        bidder.mark(bidder.among(pieces, NEEDED, OFFERED), OWED)
        bidder.mark(bidder.among(pieces, ABSENT), PAID)

    def _receive(self, bidder: LotBidderState, message: m.FromClient) -> bool:
        match message:
            case m.LotBid():
                self.manifest.check([message.wish])
                bidder.wish = message.wish
                if lot := self._answer(bidder, message.lot):
                    lot.take_bid(bidder, message)
            case m.AskLot() if bidder.calls.get(message.lot):
                bidder.calls[message.lot] = False
                if lot := self._taking_bids(message.lot):
                    bidder.outbox.put(lot.packed.lot)
                else:
                    self._answer(bidder, message.lot)
            case m.Stored():
                for number in message.chunks:
                    if won := bidder.won.pop(number, None):
                        bidder.mark(won.pieces, HELD)
                        self._stored(bidder.id, won.pieces.tolist())
            case _:
                return False
        return True

    def _answer(self, bidder: LotBidderState, number: int) -> OpenLot | None:
        """Note that a call is answered, and give its lot unless that is too late."""
        if bidder.calls.pop(number, None) is None:
            raise ProtocolError("a bid came without a call")
        bidder.answered(fully=all(map(self._taking_bids, bidder.calls)))
        return self._taking_bids(number)

    def _taking_bids(self, number: int) -> OpenLot | None:
        lot = next((lot for lot in self._open if lot.number == number), None)
        return None if self._closing and lot is self._open[0] else lot

    def _reader(self, bidder: LotBidderState, number: int) -> Callable[[], bytes] | None:
        won = bidder.won.get(number)
        return partial(self._clearing.repack, won.parcels, won.needed) if won else None

    def _is_present(self, bidder: LotBidderState) -> bool:
        return self.bidders.get(bidder.id) is bidder

    def _advance(self, now: float) -> None:
        if self._open and not self._closing:
            self._await_bids(self._open[0], now)
        if not self._packing and (free := [each for each in self.bidders.values() if each.free]):
            self._compose_in_time(free, now)

    # Calling.

    def _compose_in_time(self, bidders: list[LotBidderState], now: float) -> None:
        """Compose the next lot, if it is time for one. What is owed comes first."""
        creditors = [each for each in bidders if self._owed.get(each.id) and OWED in each.marks]
        if self._open and (creditors or not self._may_call_ahead()):
            return
        if self._link_needs_more(now):
            self._compose(creditors or bidders, OWED if creditors else NEEDED, now)

    def _link_needs_more(self, now: float) -> bool:
        """Whether the link would run dry before another lot is sold.

        None is called sooner: a client that freezes misses all that it has won.
        """
        lots, queued, rate = self._open, self._sender.queued, self._sender.rate_control.rate
        if queued >= _OPEN_BYTES:
            return False
        work = (queued + sum(lot.expected for lot in lots)) / rate
        lead = _LEAD_SECONDS + 2 * max(self._latency, now - lots[0].begun if lots else 0)
        if work >= lead:  # the rate may grow meanwhile
            self.due = min(self.due, now + _LEAD_SECONDS / 2)
        return work < lead

    def _may_call_ahead(self) -> bool:
        """Whether another lot may be opened before the outcome of those that are open is known."""
        lots, bidders = self._open, self.bidders.values()
        return (
            len(lots) < m.MAX_OPEN_LOTS
            and sum(lot.size for lot in lots) < _OPEN_BYTES
            and not (self._empty_rounds or lots[-1].packed.lot.paid)
            and all(b.takes_large_lots and b.wish is None for b in bidders if b.remaining)
        )

    def _compose(self, bidders: list[LotBidderState], state: int, now: float) -> None:
        bidders.sort(key=lambda bidder: bidder.last_turn)
        self._number += 1
        self._packing, bidders[0].last_turn = True, self._number
        chunk_size, symbol, number = self.manifest.chunk_size, self._sender.symbol, self._number
        demands = [
            ClientDemand(s.marks, s.remaining, s.wish or 0, 0 if s.wish is None else chunk_size)
            for s in bidders
        ]
        capacity = self._capacity(bidders)
        self._sender.keep_at_least(_KEPT_LOTS * capacity)
        is_small = max(bidder.at_first for bidder in bidders) <= _SMALL_JOB
        level = choose_level({each.peer.enter.zstandard for each in bidders}, thorough=is_small)

        def pack() -> PackedLot | None:
            if parcels := compose(demands, self.manifest.sizes, capacity, symbol, state):
                return self._clearing.pack(number, symbol, parcels, paid=state == OWED, level=level)
            return None  # an earlier lot was awarded meanwhile, and left the leader no need

        self._jobs.append(BlockingJob(pack, partial(self._call, bidders, now)))

    def _capacity(self, bidders: Sequence[LotBidderState]) -> int:
        """The bytes of the next lot. The more clients, the more it takes for all to lack alike."""
        growth = min(max(1, math.isqrt(len(bidders) // 3)), _MOST_GROWTH)
        largest = LOT_SIZE * (growth if all(bidder.takes_large_lots for bidder in bidders) else 1)
        capacity = min(largest, _LOT_SECONDS * self._sender.rate_control.expected)
        if viewers := sum(bidder.wish is not None for bidder in bidders):
            capacity = min(capacity, self.manifest.chunk_size * max(2, viewers))
        # Low bidders may afford a smaller lot, and one that nobody buys should be cheap to make.
        return max(_SMALLEST_LOT, int(capacity) >> bidders[0].fruitless)

    def _call(
        self, bidders: list[LotBidderState], begun: float, packed: PackedLot | None, now: float
    ) -> None:
        """Announce a packed lot to the clients that need any of it."""
        self._packing = False
        if not packed:
            return
        self._open.append(lot := OpenLot(packed, bidders[0], begun))
        for bidder in bidders:
            if self._is_present(bidder) and not bidder.overdue:
                lot.invite(bidder)
        hearing = {b for b in lot.invited if b.takes_large_lots and not b.peer.path.deaf}
        notice = self._broadcast(packed.lot, {bidder.id for bidder in hearing})
        for bidder in lot.invited:
            bidder.calls[lot.number] = bool(notice) and bidder in hearing
            if notice and bidder in hearing:  # it can share a frame with the broadcast's ``Sent``
                bidder.outbox.put(notice, now + self._deadline / 4)
            else:
                bidder.outbox.put(packed.lot)

    def _broadcast(self, lot: m.Lot, audience: set[str]) -> m.LotNotice | None:
        """Send a lot's announcement once for all, if that is cheaper than a copy to each."""
        data, symbol, listeners = m.pack(lot), lot.symbol, len(audience)
        if (len(data) - m.NOTICE_SIZE) * (listeners - 2) < _NOTICE_BYTES or listeners < 3:
            return None
        if self._empty_rounds and self._sender.backlog:
            return None  # on a slow link, notices of lots that nobody buys would starve a sold one
        encoder = FecEncoder(data, symbol)
        # Spare symbols stand in for repair, which would hold up the lot.
        count = encoder.plain + encoder.plain // 4 + 2
        serial = self._sender.add(encoder, count, audience, urgent=True)
        return m.LotNotice(lot.number, serial, len(data), symbol, digest(data)[: m.NOTICE_DIGEST])

    # Closing.

    def _await_bids(self, lot: OpenLot, now: float) -> None:
        """Close a lot once all have answered, or no answer has come for a whole deadline."""
        silent = [b for b in lot.invited if lot.number in b.calls and self._is_present(b)]
        answering = (b for b in self.bidders.values() if lot.number not in b.calls)
        if silent and not any(bidder.is_waiting for bidder in answering):
            self._since = None  # nobody is kept waiting
            return
        # A fleet that is busy is not a client that is frozen.
        longest = self._longest_deadline
        if lot.take_news():
            lot.first_bid_at = min(lot.first_bid_at, now)
            if now < lot.first_bid_at + (_EXTENSIONS - 1) * longest:
                self._since = None
        if self._waited_for(silent, longest if len(silent) > _FEW else self._deadline, now):
            self._misses += bool(silent)
            self._closing = True
            entries = lot.entries(self._is_present, sealed=self._config.mechanism.sealed)
            clear = partial(self._clearing.clear, lot.packed, entries)
            self._jobs.append(BlockingJob(clear, partial(self._award, entries)))

    @property
    def _deadline(self) -> float:
        """How long a lot waits for the bids of a few.

        Whoever misses a lot needs it sent again, so waiting is cheaper until it takes longer than
        that would at the lowest rate. It grows while nothing is sold, or a client that is always
        late would never finish.
        """
        deadline, floor = self._config.deadline, self._sender.rate_control.floor
        usual = min(_DEADLINES * deadline, max(deadline, LOT_SIZE / max(floor, 1)))
        return usual * 2.0 ** min(self._misses, 16)

    @property
    def _longest_deadline(self) -> float:
        return _DEADLINES * self._config.deadline * 2.0 ** min(self._misses, 16)

    def _award(self, entries: Sequence[LotEntry], sale: Sale, now: float) -> None:
        """Announce a lot whose charges are safely in the ledger, and queue its symbols."""
        lot, audience = self._open.popleft(), set()
        serials = range(self._sender.serial, self._sender.serial + len(sale.streams))
        paid, bidders = lot.packed.lot.paid, {bidder.id: bidder for bidder in lot.invited}
        for entry in entries:
            bidder, price = bidders[entry.client], sale.prices.get(entry.client)
            # Short of a proof, a sealed lot that is paid for stays shut to it.
            if entry.client in sale.refuted or (paid and price is None):
                proven = [] if entry.client in sale.refuted else entry.held
                bidder.doubt(lot.pieces[~np.isin(lot.homes, proven)])
            if price is None:
                if not paid:
                    bidder.outbox.put(m.Waiting(), now + m.LINGER)
                continue
            self._owed[bidder.id].update(entry.pieces)
            bidder.on_win(now)
            if self._is_present(bidder):
                audience.add(bidder.id)
                coming = np.isin(lot.pieces, entry.pieces) | (bidder.states[lot.pieces] == OWED)
                needed = np.unique(lot.homes[coming]).tolist()
                bidder.won[lot.number] = Won(
                    lot.packed.parcels, needed, lot.pieces[coming], serials
                )
                unwanted = bidder.among(lot.pieces[~np.isin(lot.homes, entry.held)], ABSENT)
                bidder.buy(np.concatenate((lot.pieces[coming], unwanted)))
                won = m.LotWon(serials.start, price, sale.key, lot.number)
                bidder.outbox.put(won, now + m.LINGER / 4)
            elif successor := self.bidders.get(bidder.id):
                self._credit(successor, entry.pieces)
        for bidder in lot.invited:
            bidder.mark(bidder.among(lot.pieces, OFFERED), NEEDED)
        for encoder, count in sale.streams if audience else ():
            self._sender.add(encoder, count, audience)
        self._count(entries, sale, sold=0 if paid else len(sale.prices))
        leader = lot.leader
        if leader.id not in sale.prices and not paid:  # made for it, so a bid of the cost wins
            leader.pass_over(now)
        leader.fruitless = 0 if sale.prices else min(leader.fruitless + 1, 8)
        self._misses = 0 if sale.prices else self._misses
        self._closing, self._latency = False, now - lot.begun
        self._pause(now, empty=not sale.prices)

    def _count(self, entries: Sequence[LotEntry], sale: Sale, sold: int) -> None:
        """Keep the metrics, and suggest ``--rule cost-share`` once if they show a large deficit."""
        counts = self._counts
        counts.update(
            rounds=bool(sold),
            transmissions=sale.transmissions,
            cost=sale.cost,
            served=sold,
            revenue=sum(sale.prices.values()),
            proofs=sum(bool(entry.held) for entry in entries),
            dropped_claims=len(sale.refuted),
        )
        if counts["hints"] or 2 * counts["revenue"] >= counts["cost"]:
            return
        over = not (self._open or any(bidder.remaining for bidder in self.bidders.values()))
        if over or counts["transmissions"] >= _TELLING:
            counts["hints"] += 1
            log.warning(
                "clients have paid %s of a cost of %s, as under %s those that share a stream pay "
                "little; --rule cost-share would recover all of it",
                format_amount(counts["revenue"]),
                format_amount(counts["cost"]),
                self._config.mechanism.name,
            )
