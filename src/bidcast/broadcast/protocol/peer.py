"""What the server knows about one connected client."""

from collections.abc import Iterable

from bidcast.broadcast.errors import ProtocolError
from bidcast.broadcast.protocol.advice import Standing
from bidcast.broadcast.protocol.bitsets import bitset, members
from bidcast.broadcast.protocol.messages import Bid, Call, Challenge, FromServer, Outbox, Proofs

_PROBATION = 10  # answers in time that restore a late client's full deadline
_PROBATION_SHARE = 0.1


class Peer:
    def __init__(self, id: str, nonce: bytes, holds: int, needs: int) -> None:
        self.id = id
        self.nonce = nonce
        self.outbox: Outbox[FromServer] = Outbox()
        self.requested: list[int] = []  # chunks to send over the control channel
        self.fetched: set[int] = set()
        self.deaf = False

        self.claims = holds
        self.needs = needs & ~holds
        self.proven = self.refuted = 0
        self.proofs: dict[int, bytes] = {}  # received, and not yet checked
        self.challenge: tuple[int, ...] = ()

        self.called = False
        self.answer: Bid | None = None
        self.overtaken: set[int] = set()  # sent for others while its answer was on the way
        self.stuck = False
        self.last_turn = 0
        self._suggested: int | None = None
        self._follows = True
        self._overdue = False
        self._probation = 0

    @property
    def standing(self) -> Standing:
        # A client that ignores advice most likely reads in order.
        needs = self.needs if self._follows else self.needs & -self.needs
        return Standing(self.claims, needs, self.stuck)

    def patience(self, deadline: float) -> float:
        """How long a round waits for it. Being late once must not cost the others every round."""
        if self._overdue:
            return 0.0
        return deadline * _PROBATION_SHARE if self._probation else deadline

    def miss_deadline(self) -> bool:
        """Note that a round went on without it, and say whether that is news."""
        news = not self._probation
        self._overdue, self._probation = True, _PROBATION
        return news

    def call(self, suggested: int | None) -> None:
        self.called, self._suggested = True, suggested
        self.outbox.put(Call(suggested))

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
        self._answered()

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
        self._answered()

    def judge(self, checked: Iterable[int], refuted: Iterable[int]) -> None:
        """Record the verdicts on its proofs. They last as long as the connection."""
        self.refuted |= bitset(refuted)
        self.claims &= ~self.refuted
        for chunk in checked:
            del self.proofs[chunk]
            self.proven |= 1 << chunk & ~self.refuted

    def _answered(self) -> None:
        if not self._overdue:
            self._probation = max(0, self._probation - 1)
        self._overdue = self._overdue and (self.called or bool(self.challenge))
