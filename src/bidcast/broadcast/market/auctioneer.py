"""What the auctions of chunks and of lots share: bidders, deadlines, pauses and what is owed."""

import logging
import math
from abc import ABC, abstractmethod
from collections import Counter, defaultdict, deque
from collections.abc import Callable, Iterable, Mapping, Sequence, Sized
from functools import partial
from typing import Generic, NamedTuple, Protocol, TypeVar

from bidcast.broadcast.errors import ProtocolError
from bidcast.broadcast.jobs import BlockingJob
from bidcast.broadcast.market.auction_config import AuctionConfig
from bidcast.broadcast.transport.path import ClientPath
from bidcast.broadcast.transport.sender import Sender
from bidcast.broadcast.wire import messages as m
from bidcast.broadcast.wire.bitsets import bitset, from_bitmap
from bidcast.broadcast.wire.manifest import Manifest
from bidcast.model.errors import quote

log = logging.getLogger(__name__)

_PAUSE_STEP = 0.005  # seconds by which the pause grows with each round that sends nothing
_LONGEST_PAUSE, _LONGEST_IDLE_PAUSE = 0.1, 1.0
_PROBATION = 10  # answers in time that restore a late client's full deadline
_PROBATION_SHARE = 0.1


class Delivery(NamedTuple):
    """Data for the control connection: what reads it, and what wraps its last part."""

    read: Callable[[], bytes]
    wrap: Callable[[bytes], m.FromServer]


class Participant(Protocol):
    """A connected client, as far as an auction needs to know it."""

    id: str
    nonce: bytes  # for its proofs
    enter: m.Enter
    path: ClientPath
    outbox: m.Outbox[m.FromServer]
    deliveries: deque[Delivery]

    def on_win(self, now: float) -> None:
        """It has won and been charged, perhaps after its connection ended."""

    def on_idle(self, now: float) -> None:
        """A round has passed it over, and nothing that it won is on its way."""

    def on_announced(self, size: int) -> None:
        """So many of the bytes that it lacks are about to be broadcast."""


class Clearing(Protocol):
    """The ledger's side of an auction, in the manifest's chunk numbers."""

    def owed(self) -> Mapping[str, Iterable[int]]: ...

    def deliver(self, delivered: Sequence[tuple[str, int]]) -> None: ...


class BidderState:
    """What an auction knows of one client for as long as its connection lasts."""

    won: Sized  # what it has won on this connection, and not yet stored
    forgiven = 0  # deadlines that it may miss before they shrink

    def __init__(self, peer: Participant) -> None:
        self.peer, self.id, self.outbox = peer, peer.id, peer.outbox
        self.idle = False
        self.last_turn = 0
        self.fetched: set[int] = set()  # over the control connection
        self.overdue = False  # it has missed a deadline, and still owes that answer
        self._probation = self._missed = 0

    def patience(self, deadline: float) -> float:
        """How long a round waits for it. Being late once must not cost the others every round."""
        if self.overdue:
            return 0.0
        slow = self._missed > self.forgiven or self.peer.path.detached
        return deadline * _PROBATION_SHARE if slow else deadline

    def miss_deadline(self, now: float) -> bool:
        """Note that a round went on without it, and say whether that is news."""
        news = not self._probation
        if not self.overdue:
            self._missed += 1
        self.overdue, self._probation = True, _PROBATION
        self.pass_over(now)
        return news

    def answered(self, *, fully: bool = True) -> None:
        """Note an answer. ``fully``: it owes no other."""
        if not self.overdue:
            self._probation = max(0, self._probation - 1)
            self._missed = self._missed if self._probation else 0
        self.overdue = self.overdue and not fully

    def on_win(self, now: float) -> None:
        self.idle = False
        self.peer.on_win(now)

    def pass_over(self, now: float) -> None:
        """Note that it had its chance in a round, and got nothing."""
        if not self.won:
            self.idle = True
            self.peer.on_idle(now)


S = TypeVar("S", bound=BidderState)


class Auctioneer(ABC, Generic[S]):
    """Sells the chunks of one manifest to the connected clients, without I/O.

    Constructing it asks the clearing what is owed, which reads the ledger.
    """

    def __init__(
        self,
        manifest: Manifest,
        config: AuctionConfig,
        sender: Sender,
        clearing: Clearing,
        counts: Counter[str],
    ) -> None:
        self.manifest = manifest
        self.bidders: dict[str, S] = {}
        self.due = math.inf  # when ``tick`` must next be called, if nothing else happens
        self._config, self._sender, self._clearing, self._counts = config, sender, clearing, counts
        self._owed = defaultdict(set, {id: set(chunks) for id, chunks in clearing.owed().items()})
        self._delivered: list[tuple[str, int]] = []
        self._jobs: list[BlockingJob] = []
        self._since: float | None = None  # when the deadline began to run
        self._paused_until = -math.inf
        self._empty_rounds = 0

    @property
    def owed(self) -> int:
        """How many paid chunks or pieces are not yet delivered."""
        return sum(map(len, self._owed.values()))

    def join(self, peer: Participant, hello: m.Hello) -> None:
        """Let a client bid, and tell it what it is owed."""
        self._join(peer, hello)
        self._paused_until, self._empty_rounds = -math.inf, 0

    def claims_its_debts(self, id: str, hello: m.Hello) -> bool:
        """Whether a client holds or wants all that it is owed."""
        if not (owed := self._owed.get(id)):
            return True
        holds, needs = (from_bitmap(b, self.manifest.chunks) for b in (hello.holds, hello.needs))
        return not bitset(owed) & ~(holds | needs)

    def settle(self, id: str) -> None:
        """Note that a client has stored all that it is owed."""
        self._stored(id, list(self._owed.get(id, ())))

    def leave(self, peer: Participant) -> None:
        self.bidders.pop(peer.id, None)

    def receive(self, peer: Participant, message: m.FromClient) -> None:
        bidder = self.bidders.get(peer.id)
        if bidder and isinstance(message, m.Fetch):
            self._fetch(bidder, message)
        elif not (bidder and self._receive(bidder, message)):
            raise ProtocolError(f"{type(message).__name__} is out of place")

    def tick(self, now: float) -> None:
        """Move on as far as possible."""
        self.due = math.inf
        if now >= self._paused_until:
            self._advance(now)
        else:
            self.due = self._paused_until

    def take_jobs(self) -> list[BlockingJob]:
        jobs, self._jobs = self._jobs, []
        if self._delivered:  # first, as a round may sell one of these chunks again
            jobs.insert(0, BlockingJob(partial(self._clearing.deliver, self._delivered)))
            self._delivered = []
        return jobs

    @abstractmethod
    def _join(self, peer: Participant, hello: m.Hello) -> None: ...

    @abstractmethod
    def _receive(self, bidder: S, message: m.FromClient) -> bool:
        """Take a message, if it belongs to this kind of auction."""

    @abstractmethod
    def _advance(self, now: float) -> None: ...

    @abstractmethod
    def _reader(self, bidder: S, number: int) -> Callable[[], bytes] | None:
        """What reads this chunk or lot for the control connection, if it is owed."""

    def _stored(self, id: str, chunks: Iterable[int]) -> None:
        stored = self._owed[id].intersection(chunks)
        self._owed[id] -= stored
        self._delivered.extend((id, chunk) for chunk in stored)

    def _waited_for(self, silent: Sequence[S], deadline: float, now: float) -> bool:
        """Whether the round has waited long enough for the bidders that have not answered."""
        self._since = now if self._since is None else self._since
        end = self._since + max((bidder.patience(deadline) for bidder in silent), default=0.0)
        if now < end:
            self.due = end
            return False
        for bidder in silent:
            if bidder.miss_deadline(now):
                self._counts["late"] += 1
                log.info("%s missed a deadline; the rounds go on without it", quote(bidder.id))
        self._since = None
        return True

    def _pause(self, now: float, *, empty: bool) -> None:
        """End a round. After ones that sent nothing, wait a little longer each time."""
        self._empty_rounds = self._empty_rounds + 1 if empty else 0
        all_idle = all(bidder.idle for bidder in self.bidders.values())
        longest = _LONGEST_IDLE_PAUSE if all_idle else _LONGEST_PAUSE
        pause = min(longest, _PAUSE_STEP * max(0, self._empty_rounds - 1))
        self.due = self._paused_until = now + pause

    def _fetch(self, bidder: S, fetch: m.Fetch) -> None:
        read = self._reader(bidder, fetch.chunk)
        if read is None or fetch.chunk in bidder.fetched:
            raise ProtocolError(f"number {fetch.chunk} is not owed, or was already sent")
        bidder.fetched.add(fetch.chunk)
        bidder.peer.deliveries.append(Delivery(read, partial(m.Direct, fetch.chunk)))
