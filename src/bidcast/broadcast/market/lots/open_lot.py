"""What the server knows while it sells lots: each client's pieces, and each open lot's bids."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bidcast.broadcast.market.auctioneer import BidderState, Participant
from bidcast.broadcast.market.lots.clearing import LotEntry, PackedLot
from bidcast.broadcast.market.lots.composer import ABSENT, HELD, NEEDED, OFFERED, OWED, PAID
from bidcast.broadcast.market.lots.layout import Parcel
from bidcast.broadcast.wire import messages as m
from bidcast.broadcast.wire.bitsets import Flags, from_bitmap, to_flags
from bidcast.broadcast.wire.chunking import Integers


class Won(NamedTuple):
    """A lot that a client has won: the numbers of the parcels that it needs, and its pieces."""

    parcels: Sequence[Parcel]
    needed: Sequence[int]
    pieces: Integers
    serials: range  # of its transmissions


class LotBidderState(BidderState):
    """What each piece is to one client, and which lots it has been called to or has won."""

    forgiven = 1  # every lot that it misses must be sent again

    def __init__(self, peer: Participant, sizes: Integers, holds: Flags, needs: Flags) -> None:
        super().__init__(peer)
        self._sizes = sizes
        self.marks = bytearray(len(sizes))
        self.states = np.frombuffer(self.marks, np.uint8)
        self.states[needs], self.states[holds] = NEEDED, HELD
        # Bytes that it needs or is owed, and that are neither on offer to it nor won.
        self.remaining = self.at_first = int(sizes[self.states == NEEDED].sum())
        self.wish: int | None = 0 if peer.enter.ordered else None
        self.takes_large_lots = m.Capability.LARGE_LOTS in peer.enter.capabilities
        self.calls: dict[int, bool] = {}  # unanswered lots, and whether it has only a notice
        self._bought = np.zeros(len(sizes), np.bool_)  # on this connection
        self.won: dict[int, Won] = {}  # lots that are not yet stored
        self.fruitless = 0  # lots in a row that it led and that nobody won

    @property
    def free(self) -> bool:
        """Whether it can be called now. A call would queue behind data on the control channel."""
        return self.remaining > 0 and not self.overdue and len(self.peer.deliveries) < 2

    @property
    def is_waiting(self) -> bool:
        """Whether it would get on sooner if the open lots were closed."""
        return self.free or (not self.overdue and OFFERED in self.marks)

    def among(self, pieces: Integers, *states: int) -> Integers:
        """Those of these pieces that are in one of these states."""
        return pieces[_is_in(self.states[pieces], *states)]

    def mark(self, pieces: Integers, state: int) -> None:
        self.remaining -= int(self._sizes[self.among(pieces, NEEDED, OWED)].sum())
        self.states[pieces] = state
        self.remaining += int(self._sizes[self.among(pieces, NEEDED, OWED)].sum())

    def buy(self, pieces: Integers) -> None:
        """Note that these pieces have counted towards its price, which they must not do again."""
        self._bought[pieces] = True
        self.mark(pieces, PAID)

    def doubt(self, pieces: Integers) -> None:
        """Stop counting on it to hold these pieces, so that the lots that it leads do without."""
        doubted = self.among(pieces, HELD)
        self.mark(doubted, ABSENT)
        self.mark(doubted[self._bought[doubted]], PAID)


class OpenLot:
    """A lot from its call to its award. ``homes`` has the parcel of each of its ``pieces``."""

    def __init__(self, packed: PackedLot, leader: LotBidderState, begun: float) -> None:
        self.packed, self.number, self.leader, self.begun = packed, packed.lot.number, leader, begun
        counts = [len(parcel.pieces) for parcel in packed.parcels]
        self.pieces = np.array([piece for parcel in packed.parcels for piece in parcel.pieces])
        self.homes = np.repeat(np.arange(len(counts)), counts)
        self.size = sum(parcel.size for parcel in packed.parcels)
        self.expected = 0  # bytes that it is likely to send
        self.invited: list[LotBidderState] = []
        self._starts = np.cumsum(counts) - counts
        self._packed_sizes = np.array([parcel.packed for parcel in packed.parcels])
        self._bids: dict[LotBidderState, tuple[m.LotBid, Flags]] = {}
        self._news = False
        self.first_bid_at = math.inf  # when the auctioneer saw it

    def invite(self, bidder: LotBidderState) -> None:
        """Offer it to a client, if that needs any of it."""
        wanted = bidder.states[self.pieces] == (OWED if self.packed.lot.paid else NEEDED)
        if wanted.any():
            self.invited.append(bidder)
            self.expected = max(self.expected, int(self._packed_sizes[self._any(wanted)].sum()))
            if not self.packed.lot.paid:
                bidder.mark(self.pieces[wanted], OFFERED)

    def take_bid(self, bidder: LotBidderState, bid: m.LotBid) -> None:
        parcels = len(self.packed.parcels)
        self._bids[bidder] = bid, to_flags(from_bitmap(bid.held, parcels), parcels)
        self._news = True

    def take_news(self) -> bool:
        """Whether a bid has come since this was last asked."""
        news, self._news = self._news, False
        return news

    def entries(self, present: Callable[[LotBidderState], bool], *, sealed: bool) -> list[LotEntry]:
        """The bids, each for what its client needs now that all earlier lots are awarded."""
        wanted_states: tuple[int, ...] = NEEDED, OFFERED
        if self.packed.lot.paid:  # unless it is sealed, what others are owed may come too
            wanted_states = (OWED,) if sealed else (OWED, NEEDED)
        entries = []
        for bidder in filter(present, self.invited):
            bid, claimed = self._bids.get(bidder, (None, None))
            if bid is None or claimed is None or bid.amount is None:
                continue
            states, peer = bidder.states[self.pieces], bidder.peer
            wanted = _is_in(states, *wanted_states)
            # Held and wanted at once, a parcel would be served for nothing and still be owed.
            needed = self._any(wanted)
            held = claimed & ~needed
            # It cannot make the server's bytes of these, though it has them.
            bidder.doubt(self.pieces[~(held | self._any(states != HELD))[self.homes]])
            if needed.any() and not self._would_pay_again(bidder, held):
                entry = LotEntry(
                    client=bidder.id,
                    amount=bid.amount,
                    pieces=self.pieces[wanted].tolist(),
                    needed=np.flatnonzero(needed).tolist(),
                    held=np.flatnonzero(held).tolist(),
                    proof=bid.proof,
                    nonce=peer.nonce,
                    salted=bidder.takes_large_lots,
                    deaf=peer.path.deaf,
                )
                entries.append(entry)
        return entries

    def _would_pay_again(self, bidder: LotBidderState, held: Flags) -> bool:
        """Whether it lacks a parcel with a piece that it has bought. It then sits this lot out.

        The composer avoids that, but cannot know which claims will fail.
        """
        bought = self._any(_is_in(bidder.states[self.pieces], PAID, OWED))
        return not self.packed.lot.paid and bool((bought & ~held).any())

    def _any(self, flags: Flags) -> Flags:
        """For each parcel, whether any of its pieces is flagged."""
        return np.logical_or.reduceat(flags, self._starts)


def _is_in(values: NDArray[np.uint8], *states: int) -> Flags:
    flags: Flags = np.logical_or.reduce([values == state for state in states])
    return flags
