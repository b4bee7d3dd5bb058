"""One client's control connection, as the server's protocol sees it."""

import math
import secrets
from collections import deque
from collections.abc import Sequence
from typing import Protocol

from bidcast.broadcast.jobs import BlockingJob
from bidcast.broadcast.market.auctioneer import Delivery
from bidcast.broadcast.market.meter import TrafficMeter
from bidcast.broadcast.session.membership import Event, Member, Membership
from bidcast.broadcast.transport.path import ClientPath
from bidcast.broadcast.transport.sender import Sender
from bidcast.broadcast.wire import messages as m
from bidcast.broadcast.wire.abilities import ClientAbilities
from bidcast.broadcast.wire.adapter import Adapter
from bidcast.broadcast.wire.bitsets import from_bitmap
from bidcast.broadcast.wire.manifest import Manifest
from bidcast.payload.proofs import NONCE_SIZE


class ControlChannel(Protocol):
    """The socket under a peer. None of its methods blocks."""

    peer: "Peer"  # which its frames are for
    address: str
    mtu: int  # of the path, as far as TCP has learnt it
    backlog: int  # bytes that were sent, and that the socket has not yet taken

    def allows(self, id: str) -> bool:
        """Whether the client's token is good for this id."""

    def send(self, frame: bytes) -> None: ...

    def close(self) -> None:
        """Close it once what was sent has left."""


class Peer:
    """Holds what is to be sent on one connection, and what its client has said of itself.

    A peer that only looks at the manifest has no ``member``. The client's state is the member's,
    which outlasts the connection.
    """

    def __init__(
        self,
        channel: ControlChannel,
        adapter: Adapter,
        membership: Membership,
        meter: TrafficMeter,
    ) -> None:
        self.channel, self.adapter = channel, adapter
        self.nonce = secrets.token_bytes(NONCE_SIZE)
        self.outbox: m.Outbox[m.FromServer] = m.Outbox()
        self.deliveries: deque[Delivery] = deque()
        self.member: Member | None = None
        self.connected = True
        self.entered = self.admitted = False
        self.is_superseding = False  # it has taken over a connection, and awaits its ``Enter``
        self._membership, self._meter = membership, meter
        self._reading = False  # whether the first delivery is read, or being read
        self._unsent: memoryview | None = None  # of that delivery
        self._part_due: float | None = None
        self._describe(m.Enter("", b""))

    def on_enter(self, enter: m.Enter, now: float) -> None:
        self._describe(enter)
        self.entered, self.admitted, self.is_superseding = True, False, False
        if not enter.looking:
            self.member = self._membership.enter(self.id, enter.instance, self.channel.address, now)

    def on_admit(self, admission: m.Admission, now: float) -> None:
        self.admitted = True
        self.outbox.put(admission)
        self.move(Event.ADMIT, now)

    def on_hello(self, hello: m.Hello, manifest: Manifest, now: float) -> None:
        self.move(Event.HELLO, now)
        if (member := self.member) and not self.abilities.reports_progress:
            held = manifest.size_of(from_bitmap(hello.holds, manifest.chunks))
            lacking = manifest.size_of(from_bitmap(hello.needs, manifest.chunks))
            if member.needed:  # the fetch began on an earlier connection
                member.on_progress(m.Progress(member.needed, member.found, lacking))
            else:
                member.on_progress(m.Progress(needed=held + lacking, found=held, lacking=lacking))

    def on_announced(self, size: int) -> None:
        """Estimate the progress of a client that does not report it."""
        if (member := self.member) and self.connected and not self.abilities.reports_progress:
            lacking = max(0, member.lacking - size)
            member.on_progress(m.Progress(member.needed, member.found, lacking))

    def on_win(self, now: float) -> None:
        self.move(Event.WIN, now)

    def on_idle(self, now: float) -> None:
        self.move(Event.PASS_OVER, now)

    def on_leave(self, event: Event, now: float, note: str) -> None:
        self.move(event, now, note)
        self.connected = False

    def move(self, event: Event, now: float, note: str = "") -> None:
        """Apply an event to the client's state, unless this connection no longer speaks for it."""
        if self.member and self.connected:
            self._membership.apply(self.member, event, now, note)

    def close(self, last: m.FromServer | None = None) -> None:
        self._send([last] if last else [])
        self.channel.close()

    def supersede(self) -> "Peer":
        """Announce a new release, and hand the connection over to a fresh peer."""
        self._send([m.NewRelease()])
        self.channel.peer = successor = Peer(
            self.channel, self.adapter, self._membership, self._meter
        )
        successor.is_superseding = True
        return successor

    def take_read(self) -> BlockingJob | None:
        """The job that reads the next delivery, if it is time for that."""
        if self._reading or not self.deliveries:
            return None
        self._reading = True
        return BlockingJob(self.deliveries[0].read, self._on_read, ordered=False)

    def flush(self, sender: Sender, now: float) -> float:
        """Send what is due, and say when more will be."""
        while messages := self.outbox.take(now):
            self._send(messages)
        return min(self.outbox.due, self._deliver(sender, now))

    def _describe(self, enter: m.Enter) -> None:
        self.id, self.enter = enter.id, enter
        self.abilities = ClientAbilities(enter.capabilities)
        self.path = ClientPath(enter.id, enter.capabilities, self.channel.mtu, enter.buffer)

    def _on_read(self, data: bytes, now: float) -> None:
        self._unsent = memoryview(data)

    def _deliver(self, sender: Sender, now: float) -> float:
        """Send a delivery in parts, within the operator's rate, so that messages pass between."""
        while self._unsent is not None and self.channel.backlog < m.PART_SIZE:
            part, rest = self._unsent[: m.PART_SIZE], self._unsent[m.PART_SIZE :]
            if self._part_due is None:
                self._part_due = sender.reserve(len(part), now)
            if now < self._part_due:
                return self._part_due
            wrap = self.deliveries[0].wrap
            if wrap is m.Listed:
                self._meter.count_control(len(part))
            else:
                self._meter.count_direct(self.id, len(part))
            message = m.Fragment(bytes(part)) if rest else wrap(bytes(part))
            self._send([message], counted=True)
            self._unsent, self._part_due = rest or None, None
            if not rest:
                self.deliveries.popleft()
                self._reading = False
                return now  # to read the next one, and to call this client again
        return math.inf

    def _send(self, messages: Sequence[m.FromServer], *, counted: bool = False) -> None:
        if frame := self.adapter.to_client(messages):
            self._meter.count_control(0 if counted else len(frame))
            self.channel.send(frame)
