"""The client's side of the protocol, without I/O."""

from contextlib import suppress

from bidcast.broadcast.errors import ProtocolError, SentAway, Superseded, TransferError
from bidcast.broadcast.jobs import BlockingJob
from bidcast.broadcast.market.agent import BiddingAgent
from bidcast.broadcast.market.bidder import Bidder
from bidcast.broadcast.transport.fec import FecDecoder
from bidcast.broadcast.transport.receiver import Receiver
from bidcast.broadcast.wire import messages as m
from bidcast.broadcast.wire.datagrams import Envelope, SealedEnvelope
from bidcast.broadcast.wire.manifest import MAX_MANIFEST_SIZE, digest
from bidcast.broadcast.wire.patches import HistoryAnswer, parse_history


class ClientProtocol:
    """The client's end of one connection: takes the server's terms, manifest and datagrams.

    The caller waits for ``admission``. If it lacks that manifest it calls ``ask`` and waits for
    ``manifest``. It then sets ``bidder``, which gets the messages of the auction. Once it wants
    nothing more it may ``follow``, until a new release raises ``Superseded``.
    """

    def __init__(self, agent: BiddingAgent) -> None:
        self.outbox: m.Outbox[m.FromClient] = m.Outbox()
        self.receiver = Receiver()
        self.admission: m.Admission | None = None
        self.acknowledged = False  # the server has recorded that the fetch finished
        self.manifest: bytes | None = None
        self.manifest_part: bytes | None = None  # an outline or a patch; empty if it was lost
        self.history: HistoryAnswer | None = None
        self.bidder: Bidder | None = None
        self.detached = False
        self.turn: m.Turn | None = None
        self.following: str | None = None  # the note that it last followed with
        self.direct_bytes = 0
        self._counted_bytes = 0
        self._told: dict[type, m.Message] = {}
        self._agent = agent
        self._listing: int | None = None
        self._awaits_part = False
        self._parts = bytearray()

    @property
    def welcome(self) -> m.Welcome | None:
        return self.admission.welcome if self.admission else None

    @property
    def due(self) -> float:
        """When ``tick`` must next be called, if nothing else happens."""
        return min(self.receiver.due, self.outbox.due)

    def set_bidder(self, bidder: Bidder) -> None:
        self.bidder = bidder

    def take_traffic(self) -> int:
        """The bytes of datagrams and direct data that have come since the last call."""
        before, self._counted_bytes = self._counted_bytes, self.receiver.bytes + self.direct_bytes
        return self._counted_bytes - before

    def tell(self, report: m.Installed | m.Relayed) -> bool:
        """Send a report if it has changed, and say whether it has."""
        if is_news := report != self._told.get(type(report)):
            self._told[type(report)] = report
            self.outbox.put(report)
        return is_news

    def follow(self, note: str) -> None:
        """Leave the auction and the broadcast. ``note`` says why the release is not in use."""
        if note != self.following:
            self.following, self.bidder, self.detached = note, None, True
            self.receiver.stop()
            self.outbox.put(m.Follow(note[: m.MAX_NOTE_LENGTH]))

    def ask(self, request: m.AskOutline | m.AskBlocks | m.AskHistory | None = None) -> None:
        """Ask for the manifest, or for a part, which may be answered with the whole."""
        self.manifest_part, self._awaits_part = None, request is not None
        self.outbox.put(request or m.Ask(direct=self.receiver.deaf))

    def take_history(self) -> None:
        """Read the answer to ``AskHistory``, unless it was lost or forged."""
        with suppress(ProtocolError):
            self.history = parse_history(self.manifest_part or b"")

    def receive(self, message: m.FromServer, now: float) -> None:
        match message:
            case m.Refused(reason, retry):
                if retry:
                    raise SentAway(reason)
                raise TransferError(f"the server ended the transfer: {reason}")
            case m.NewRelease():  # which may overtake the admission
                raise Superseded("the served folder has changed")
            case m.Admission(welcome, key) if not self.admission:
                self.admission = message
                self.receiver.accept(SealedEnvelope(key) if key else Envelope(welcome.tag))
            case _ if not self.welcome:
                raise ProtocolError("the first message must be a welcome")
            case m.Farewell():
                self.acknowledged = True
            case m.Turn():
                self.turn = message
            case _ if self.following is not None:
                pass  # it was on its way already
            case m.Key():
                self.receiver.accept(SealedEnvelope(message))
            case m.Sent():
                self.receiver.sent(message, now)
            case m.Gone():
                self.receiver.give_up(message.serial)
            case m.Waiting():
                self._agent.not_served(message.reason, self.welcome.cost, now)
            case m.Detach():
                self.detached = True
                self.receiver.stop()
            case m.Fragment():
                self._parts += message.data
                if len(self._parts) > MAX_MANIFEST_SIZE:
                    raise ProtocolError("a message in parts is too long")
            case m.Listing() if not self.bidder:
                self._listing = message.serial
                self.receiver.listen(message.serial, FecDecoder(message.size, message.symbol))
                self.receiver.announced(message.serial + 1, now)
            case m.Listed():
                if not self._take_manifest(self._whole(message.data)):
                    raise ProtocolError("the manifest does not match its digest")
            case m.Direct() if self.bidder:
                data = self._whole(message.data)
                self.direct_bytes += len(data)
                self.bidder.receive(m.Direct(message.chunk, data), now)
            case _ if self.bidder:
                self.bidder.receive(message, now)
            case _:
                raise ProtocolError(f"{type(message).__name__} is out of place")

    def tick(self, now: float) -> None:
        """Act on the messages and datagrams taken in since the last call."""
        receiver = self.receiver
        needs = receiver.tick(now)
        while receiver.reports:
            self.outbox.put(receiver.reports.pop(0))
        while receiver.ended:
            serial, payload = receiver.ended.pop(0)
            if serial == self._listing:
                if not self._take_manifest(payload):
                    self.outbox.put(m.Ask(direct=True))
            elif self.bidder:
                self.bidder.ended(serial, payload)
        if self.bidder:
            self.bidder.tick(now)
        for need in needs:
            sharing = self.bidder and self.bidder.will_speak
            self.outbox.put(need, now + m.LINGER if sharing else now)

    def take_jobs(self) -> list[BlockingJob]:
        return (self.bidder.take_jobs() if self.bidder else []) + self.receiver.take_jobs()

    def _whole(self, last: bytes) -> bytes:
        data, self._parts = bytes(self._parts) + last, bytearray()
        return data

    def _take_manifest(self, data: bytes | None) -> bool:
        """Take the answer to ``ask``, and say whether it may be what was asked for."""
        if data and self.welcome and digest(data) == self.welcome.manifest:
            self.manifest = data
        elif self._awaits_part:
            self.manifest_part = data or b""
        return bool(self.manifest or self._awaits_part)
