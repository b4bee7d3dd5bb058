"""One client's claims, proofs and bid in the rounds."""

from collections.abc import Iterable

from bidcast.broadcast.errors import ProtocolError
from bidcast.broadcast.market.auctioneer import BidderState, Participant
from bidcast.broadcast.market.xor.advice import ClientChunks
from bidcast.broadcast.wire.bitsets import bitset, members
from bidcast.broadcast.wire.datagrams import FULL_SYMBOL
from bidcast.broadcast.wire.messages import Bid, Call, Challenge, Fit, Proofs


class RoundBidderState(BidderState):
    """One client's chunks as bitsets, the verdicts on its claims, and its latest bid."""

    def __init__(self, peer: Participant, holds: int, needs: int) -> None:
        super().__init__(peer)
        self.called = False  # it owes a bid
        self.claims = holds
        self.needs = needs & ~holds
        self.proven = self.refuted = 0
        self.proofs: dict[int, bytes] = {}  # received, and not yet checked
        self.challenge: tuple[int, ...] = ()

        self.answer: Bid | None = None
        self.won: set[int] = set()
        self.overtaken: set[int] = set()  # sent for others while its answer was on the way
        self.stuck = False
        self._suggested: int | None = None
        self._follows = True
        self._symbol = FULL_SYMBOL  # as it was last told

    @property
    def chunks(self) -> ClientChunks:
        """What the advice should take it to hold and need."""
        needs = self.needs
        if not self._follows:  # a client that ignores advice most likely reads in order
            needs &= -needs  # only the first
        return ClientChunks(self.claims, needs, self.stuck)

    def call(self, suggested: int | None) -> None:
        self.called, self._suggested = True, suggested
        self.outbox.put(Call(suggested))

    def fit(self, symbol: int) -> None:
        """Tell it the size of the coming symbols, if that has changed."""
        if symbol != self._symbol:
            self._symbol = symbol
            self.outbox.put(Fit(symbol))

    def take_bid(self, bid: Bid) -> None:
        if not self.called:
            raise ProtocolError("a bid came without a call")
        self.called, self.answer = False, bid
        gained = bitset(bid.gained)
        self.claims = (self.claims | gained) & ~bitset(bid.dropped) & ~self.refuted
        self.needs &= ~gained
        if bid.chunk is not None:
            # Held and wanted at once, it would be served for nothing and still be owed.
            self.claims &= ~(1 << bid.chunk)
            self.needs |= 1 << bid.chunk
            self._follows = bid.chunk == self._suggested or self._suggested is None
        self.answered(fully=not self.challenge)

    def ask_for_proofs(self, wanted: int) -> None:
        """Challenge the claims to chunks in ``wanted`` that were never challenged before."""
        if not self.challenge:
            unproven = members(self.claims & wanted & ~self.proven)
            self.challenge = tuple(chunk for chunk in unproven if chunk not in self.proofs)
            if self.challenge:
                self.outbox.put(Challenge(self.challenge))

    def take_proofs(self, answer: Proofs) -> None:
        if not self.challenge or len(answer.proofs) != len(self.challenge):
            raise ProtocolError("the proofs do not match a challenge")
        self.proofs.update(zip(self.challenge, answer.proofs, strict=True))
        self.challenge = ()
        self.answered(fully=not self.called)

    def judge(self, checked: Iterable[int], refuted: Iterable[int]) -> None:
        """Record the verdicts on its proofs. They last as long as the connection."""
        self.refuted |= bitset(refuted)
        self.claims &= ~self.refuted
        for chunk in checked:
            del self.proofs[chunk]
            self.proven |= (1 << chunk) & ~self.refuted
