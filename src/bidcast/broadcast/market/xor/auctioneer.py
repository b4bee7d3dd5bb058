"""The server's rounds: call for bids, collect proofs, have the round cleared, announce it.

The next round runs while this one's data is still being sent.
"""

import logging
from collections import Counter
from collections.abc import Callable
from enum import Enum, auto
from functools import partial
from random import Random

from bidcast.broadcast.jobs import BlockingJob
from bidcast.broadcast.market.auction_config import AuctionConfig
from bidcast.broadcast.market.auctioneer import Auctioneer, Participant
from bidcast.broadcast.market.xor.advice import advise
from bidcast.broadcast.market.xor.bidder_state import RoundBidderState
from bidcast.broadcast.market.xor.clearing import Entry, RoundClearing, Settlement
from bidcast.broadcast.market.xor.erasure_hint import ErasureHint
from bidcast.broadcast.market.xor.turns import Turns
from bidcast.broadcast.transport.fec import FecEncoder
from bidcast.broadcast.transport.sender import Sender
from bidcast.broadcast.wire import messages as m
from bidcast.broadcast.wire.bitsets import bitset, from_bitmap, members
from bidcast.broadcast.wire.manifest import Manifest
from bidcast.model.errors import quote

log = logging.getLogger(__name__)

_BACKLOG = 2  # transmissions that may still wait when a round closes, to keep the link busy


class _Phase(Enum):
    BIDDING = auto()
    PROVING = auto()
    CLEARING = auto()


class RoundAuctioneer(Auctioneer[RoundBidderState]):
    """Runs one round after another: bidding, proving, and clearing."""

    _clearing: RoundClearing

    def __init__(
        self,
        manifest: Manifest,
        config: AuctionConfig,
        sender: Sender,
        clearing: RoundClearing,
        counts: Counter[str],
    ) -> None:
        super().__init__(manifest, config, sender, clearing, counts)
        self._phase = _Phase.BIDDING
        self._bids: dict[RoundBidderState, tuple[int, int]] = {}
        self._random = Random(0)
        self._turns = Turns(config.mechanism)
        self._hint = ErasureHint(manifest, counts)
        self._complaints: set[str] = set()

    def _join(self, peer: Participant, hello: m.Hello) -> None:
        holds, needs = (from_bitmap(b, self.manifest.chunks) for b in (hello.holds, hello.needs))
        owed = sorted(self._owed.get(peer.id, ()))
        self.bidders[peer.id] = RoundBidderState(peer, holds, needs & ~bitset(owed))
        peer.outbox.put(m.Owed(tuple(owed)))
        self._hint.start_over()

    def leave(self, peer: Participant) -> None:
        bidder = self.bidders.pop(peer.id, None)
        if bidder and self._phase is _Phase.PROVING:
            self._bids.pop(bidder, None)
        self._turns.on_leave(len(self.bidders))

    def _receive(self, bidder: RoundBidderState, message: m.FromClient) -> bool:
        match message:
            case m.Bid():
                self.manifest.check((message.chunk, *message.gained, *message.dropped))
                bidder.take_bid(message)
            case m.Proofs():
                bidder.take_proofs(message)
            case m.Stored():
                bidder.won.difference_update(message.chunks)
                self._stored(bidder.id, message.chunks)
            case _:
                return False
        return True

    def _reader(self, bidder: RoundBidderState, number: int) -> Callable[[], bytes] | None:
        is_owed = number in self._owed.get(bidder.id, ())
        return partial(self._clearing.read, number) if is_owed else None

    def _advance(self, now: float) -> None:
        deadline = self._config.deadline
        if self._phase is _Phase.BIDDING:
            self._call()
            answered = any(bidder.answer for bidder in self.bidders.values())
            silent = [bidder for bidder in self.bidders.values() if bidder.called]
            if not (answered and self._sender.backlog <= _BACKLOG):
                self._since = None
            elif self._waited_for(silent, deadline, now):
                self._close(now)
        if self._phase is _Phase.PROVING:
            challenged = [bidder for bidder in self._bids if bidder.challenge]
            if not self._waited_for(challenged, deadline, now):
                return
            if self._bids:
                self._phase = _Phase.CLEARING
                self._hint.look(self.bidders.values())
                clear = partial(self._clearing.clear, self._entries())
                self._jobs.append(BlockingJob(clear, self._settle))
            else:  # nobody bid, or every bidder has left
                self._end(now, empty=True)

    def _settle(self, result: Settlement, now: float) -> None:
        """Announce a round whose charges are safely in the ledger, and queue its data."""
        if result.failure:
            self._complain(result.failure)
            self._turns.narrow(len(self._bids))
        won = {}
        for bidder, (chunk, _) in self._bids.items():
            bidder.judge(result.checked[bidder.id], result.refuted[bidder.id])
            bidder.stuck = bidder.id not in result.prices
            if bidder.stuck:
                bidder.outbox.put(m.Waiting(result.failure), now + m.LINGER)
                if not result.failure:
                    bidder.pass_over(now)
                continue
            self._owed[bidder.id].add(chunk)
            won[bidder.id] = chunk, result.prices[bidder.id]
            bidder.won.add(chunk)
            bidder.on_win(now)
        if result.transmissions and self.bidders:
            for bidder in self.bidders.values():
                won_chunk, price = won.get(bidder.id, (None, 0))
                self._announce(bidder, result.transmissions, won_chunk, price)
            for payload in result.payloads:
                encoder = FecEncoder(payload, self._sender.symbol)
                self._sender.add(encoder, encoder.plain)
            self._hint.count(sum(map(len, result.payloads)), self._clearing.compressed)
        self._counts.update(
            rounds=bool(won),
            transmissions=len(result.transmissions),
            cost=len(result.transmissions) * self._config.cost,
            served=len(won),
            revenue=sum(result.prices.values()),
            proofs=sum(map(len, result.checked.values())),
            dropped_claims=sum(map(len, result.refuted.values())),
        )
        self._end(now, empty=not won)

    def _end(self, now: float, *, empty: bool) -> None:
        self._phase, self._bids = _Phase.BIDDING, {}
        self._pause(now, empty=empty)

    def _call(self) -> None:
        free = [bidder for bidder in self.bidders.values() if not (bidder.called or bidder.answer)]
        if free:
            widest = self._config.mechanism.coding.width(self._config.max_width)
            advice = advise([bidder.chunks for bidder in free], widest, self._random)
            for bidder, suggested in zip(free, advice, strict=True):
                bidder.call(suggested)

    def _close(self, now: float) -> None:
        self._bids = {}
        for bidder in self.bidders.values():
            if bid := bidder.answer:
                if bid.chunk is not None:
                    self._enter(bidder, bid.chunk, bid.amount)
                elif bidder.needs:
                    bidder.pass_over(now)
                bidder.answer, bidder.overtaken = None, set()
        left_out = self._turns.take({bidder: chunk for bidder, (chunk, _) in self._bids.items()})
        for bidder, reason in left_out.items():
            bidder.outbox.put(m.Waiting(reason))
            del self._bids[bidder]
        for reason in set(left_out.values()):
            self._complain(reason)
        self._phase = _Phase.PROVING
        wanted = self._wanted()
        for bidder in self._bids:
            bidder.ask_for_proofs(wanted)

    def _enter(self, bidder: RoundBidderState, chunk: int, amount: int) -> None:
        if chunk in self._owed.get(bidder.id, ()):
            bidder.outbox.put(m.Owed((chunk,)))  # never sold twice
        elif chunk not in bidder.overtaken:
            self._bids[bidder] = chunk, amount

    def _wanted(self) -> int:
        return bitset(chunk for chunk, _ in self._bids.values())

    def _entries(self) -> list[Entry]:
        """Only claims to chunks that a bidder wants can move the outcome or anyone's price."""
        wanted, entries = self._wanted(), []
        for bidder, (chunk, amount) in self._bids.items():
            claimed = bidder.claims & wanted
            unproven = list(members(claimed & ~bidder.proven))
            proofs = {claim: bidder.proofs[claim] for claim in unproven if claim in bidder.proofs}
            if late := len(unproven) - len(proofs):
                self._counts["dropped_claims"] += late
                log.info("dropped %d claims of %s: no proof in time", late, quote(bidder.id))
            proven = tuple(members(claimed & bidder.proven))
            entries.append(Entry(bidder.id, chunk, amount, proven, proofs, bidder.peer.nonce))
        return entries

    def _announce(
        self,
        bidder: RoundBidderState,
        transmissions: tuple[tuple[int, ...], ...],
        won: int | None,
        price: int,
    ) -> None:
        coming = {won} if won is not None else set()
        for chunks in transmissions:
            unknown = [chunk for chunk in chunks if not bidder.claims >> chunk & 1]
            if len(unknown) == 1:
                coming.update(unknown)
        needed = [chunk for chunk in coming if bidder.needs >> chunk & 1]
        if bidder.called or bidder.answer:
            bidder.overtaken.update(needed)
        bidder.needs &= ~bitset(coming)
        bidder.peer.on_announced(sum(map(self.manifest.sizes.item, needed)))
        bidder.fit(self._sender.symbol)
        bidder.outbox.put(m.Round(self._sender.serial, transmissions, won, price))

    def _complain(self, reason: str) -> None:
        self._counts["inapplicable"] += 1
        if reason not in self._complaints and len(self._complaints) < 100:
            self._complaints.add(reason)
            log.warning("%s", reason)
