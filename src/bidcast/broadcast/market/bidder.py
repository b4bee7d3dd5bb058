"""What the bidders for chunks and for lots share: the hello, receipts and direct fetches."""

from abc import ABC, abstractmethod
from typing import NamedTuple

from bidcast.broadcast.jobs import BlockingJob
from bidcast.broadcast.market.agent import BiddingAgent
from bidcast.broadcast.mirror.inventory import Inventory
from bidcast.broadcast.transport.receiver import Receiver
from bidcast.broadcast.wire import messages as m
from bidcast.broadcast.wire.bitsets import to_bitmap


class BidderContext(NamedTuple):
    """All that a bidder works with."""

    id: str
    welcome: m.Welcome
    outbox: m.Outbox[m.FromClient]
    receiver: Receiver
    inventory: Inventory
    agent: BiddingAgent
    earlier: "Bidder | None" = None  # of the connection before


class Bidder(ABC):
    """The client's side of an auction, for one connection. Constructing it says hello."""

    def __init__(self, context: BidderContext, resuming: tuple[int, ...] = ()) -> None:
        self._id, self._welcome, self._outbox = context.id, context.welcome, context.outbox
        self._receiver, self._inventory = context.receiver, context.inventory
        self._agent = context.agent
        self.admitted = False
        self.compresses_otherwise = False  # than the server, so that some holdings do not count
        self._jobs: list[BlockingJob] = []
        self._manifest = self._inventory.manifest
        self._needed = bytearray(self._inventory.lacking)  # lacking, and not on its way
        self._receipts: list[int] = []
        holds, needs = self._inventory.report(), to_bitmap(self._needed)
        self._outbox.put(m.Hello(self._id, holds, needs, resuming=resuming))

    @property
    def will_speak(self) -> bool:
        """Whether a bid is about to follow, with which other messages could share a frame."""
        return False

    @abstractmethod
    def receive(self, message: m.FromServer, now: float) -> None: ...

    @abstractmethod
    def ended(self, serial: int, payload: bytes | None) -> None:
        """A transmission that it listened to has arrived, or is lost."""

    @abstractmethod
    def tick(self, now: float) -> None: ...

    def take_jobs(self) -> list[BlockingJob]:
        jobs, self._jobs = self._jobs, []
        return jobs

    def take_receipts(self) -> list[int]:
        """The paid chunks or lots that were written. Sync the store, and then ``confirm`` them."""
        receipts, self._receipts = self._receipts, []
        return receipts

    def confirm(self, receipts: list[int], due: float) -> None:
        """Tell the server, no later than ``due``, that these are safely stored."""
        for start in range(0, len(receipts), m.MAX_LIST):
            self._outbox.put(m.Stored(tuple(receipts[start : start + m.MAX_LIST])), due)
