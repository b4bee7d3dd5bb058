"""The client's side of the broadcast: collect symbols, ask for repair, notice deafness."""

import math
from bisect import bisect_left, bisect_right
from collections import deque
from contextlib import suppress
from functools import partial

from bidcast.broadcast.errors import ProtocolError
from bidcast.broadcast.jobs import BlockingJob
from bidcast.broadcast.transport.bandwidth import BandwidthEstimator
from bidcast.broadcast.transport.fec import FecDecoder
from bidcast.broadcast.transport.sender import PROBE
from bidcast.broadcast.wire.datagrams import BEACON, Beacon, Envelope, Symbols
from bidcast.broadcast.wire.messages import FromClient, Hearing, Need, Sent

_GRACE = 0.005  # seconds for datagrams that a control message overtook; grows while none come
_RESEND = 1.0  # seconds before an unanswered request is repeated
_TRIES = 3  # requests in a row that may bring nothing
_SILENCE = 1.0  # seconds after which a client that has heard nothing at all is deaf
_EARLY_BYTES = 8 << 20  # of datagrams kept ahead of their announcement
_REMEMBERED = 1 << 16  # ends of the ranges of datagrams that were heard


class _ReplayFilter:
    """Tells new datagrams from repeated ones, which anybody can make without the key."""

    def __init__(self) -> None:
        # By the transmission's serial: where each range of heard places starts and stops, in order.
        self._edges: dict[int, list[int]] = {}
        self._count = 0  # of edges
        self._forgotten = 0  # serials below this are too old to tell

    def count_new(self, serial: int, places: range, announced: int) -> int:
        if serial < self._forgotten and serial not in self._edges:
            return 0
        edges, start, stop = self._edges.setdefault(serial, []), places.start, places.stop
        low, high = bisect_left(edges, start), bisect_right(edges, stop)  # odd within a range
        overlaps = [start] * (low % 2) + edges[low:high] + [stop] * (high % 2)
        edges[low:high] = merged = [start] * (1 - low % 2) + [stop] * (1 - high % 2)
        self._count += len(merged) - (high - low)
        while self._count > _REMEMBERED:
            oldest = next(iter(self._edges))
            self._count -= len(self._edges.pop(oldest))
            self._forgotten = max(self._forgotten, min(oldest + 1, announced))
        return len(places) - sum(overlaps[1::2]) + sum(overlaps[::2])


class _Reception:
    """One transmission that is being collected, and the requests for its repair."""

    def __init__(self, decoder: FecDecoder, repair: bool) -> None:
        self.decoder = decoder
        self.repair = repair
        self.seen = 0  # symbols that the server has said it sent
        self.due = math.inf
        self.asked = False
        self.fruitless = 0
        self.heard_at_first = -1  # the receiver's count when this one stopped making progress
        self.decoding = False  # a job is out

    @property
    def decodable(self) -> bool:
        return not (self.decoding or self.decoder.missing)

    @property
    def waiting(self) -> bool:
        """Whether it needs more symbols, as far as is known."""
        return not self.decoding and self.decoder.missing > 0


class Receiver:
    """Collects the transmissions that the client listens to, and asks for their repair.

    Each ends up in ``ended``, with ``None`` if it was lost. ``reports`` gathers what the server
    should be told about the path. The caller runs the jobs from ``take_jobs``, which decode.
    """

    def __init__(self) -> None:
        self.deaf = False
        self.heard = 0  # datagrams of data
        self.bytes = 0  # of those that it listened to
        self.bandwidth = BandwidthEstimator()
        self.ended: list[tuple[int, bytes | None]] = []
        self.reports: list[FromClient] = []
        self._envelopes: list[Envelope] = []
        self._open: dict[int, _Reception] = {}
        self._announced = 0
        self._deaf_at = math.inf
        self._said_hearing = False
        self._early: deque[Symbols] = deque()
        self._early_bytes = 0
        self._replays = _ReplayFilter()

    @property
    def due(self) -> float:
        return min([self._deaf_at, *(each.due for each in self._open.values() if each.waiting)])

    @property
    def has_news(self) -> bool:
        """Whether there is anything in ``ended``, ``reports`` or ``take_jobs``."""
        return bool(self.ended or self.reports) or any(r.decodable for r in self._open.values())

    def accept(self, envelope: Envelope) -> None:
        """Datagrams under the envelope before may still be on their way."""
        self._envelopes = [envelope, *self._envelopes[:1]]

    def listen(self, serial: int, decoder: FecDecoder, *, repair: bool = True) -> None:
        """Collect a transmission. Without ``repair``, give it up at the first loss."""
        reception = self._open.setdefault(serial, _Reception(decoder, False))
        reception.repair |= repair

    def resume(self, serial: int, decoder: FecDecoder, now: float) -> None:
        """Go on with a transmission of an earlier connection, whose end may have been missed."""
        self.listen(serial, decoder)
        self._open[serial].due = now
        if (payload := decoder.payload) is not None:
            self._end(serial, payload)
        self._collect_early(now)

    def announced(self, end: int, now: float) -> None:
        """Every transmission below ``end`` that is of interest is now listened to."""
        self._announced = end
        if self._open and not (self.heard or self.bandwidth.beacons):
            self._deaf_at = min(self._deaf_at, now + _SILENCE)
        self._collect_early(now)

    def datagrams(self, run: bytes | memoryview, size: int, now: float, arrival: float) -> None:
        """Take datagrams of ``size`` bytes each, which reached this machine at ``arrival``."""
        envelope = next((e for e in self._envelopes if run[: len(e.tag)] == e.tag), None)
        try:
            if envelope is None:
                raise ProtocolError("a stray datagram")
            # Opened even if they are of no interest: counting forged ones would hide a real loss.
            opened = envelope.open(run, size)
        except ProtocolError:  # halve the run until the odd ones are alone
            if (half := len(run) // max(size, 1) // 2 * size) > 0:
                self.datagrams(run[:half], size, now, arrival)
                self.datagrams(run[half:], size, now, arrival)
            return
        for symbols in opened:
            if symbols.places.stop > BEACON:
                self._take_beacon(symbols.data, arrival)
            else:
                self._collect(symbols, now)
                self._count(symbols)

    def falling_behind(self, now: float) -> None:
        """Datagrams pile up in the socket."""
        if report := self.bandwidth.falling_behind(now):
            self.reports.append(report)

    def take_jobs(self) -> list[BlockingJob]:
        """Begin to decode the transmissions that have enough symbols."""
        jobs = []
        for serial, reception in self._open.items():
            if reception.decodable:
                reception.decoding = True
                jobs.append(
                    BlockingJob(reception.decoder.decoding(), partial(self._decoded, serial))
                )
        return jobs

    def sent(self, sent: Sent, now: float) -> None:
        if reception := self._open.get(sent.serial):
            reception.seen, reception.asked = sent.count, False
            reception.due = now + _GRACE * 4**reception.fruitless

    def give_up(self, serial: int) -> None:
        self._end(serial, None)

    def stop(self) -> None:
        """No more datagrams will come."""
        self._envelopes = []
        self._go_deaf()

    def tick(self, now: float) -> list[Need]:
        """The requests for repair that are due."""
        needs = []
        if now >= self._deaf_at:
            self._go_deaf()
        for serial, reception in list(self._open.items()):
            if now < reception.due or not reception.waiting or serial not in self._open:
                continue
            if not reception.asked and reception.repair:
                self._count_try(reception)
            if self.deaf or not reception.repair or reception.fruitless > _TRIES:
                self.give_up(serial)
                continue
            missing = reception.decoder.missing
            # Repairs get lost too, and a little extra saves a round trip.
            count = max(missing + missing // 8, reception.fruitless) if self.heard else PROBE
            needs.append(Need(serial, reception.seen, count))
            reception.asked, reception.due = True, now + _RESEND
        return needs

    def _count_try(self, reception: _Reception) -> None:
        if not reception.fruitless:
            reception.heard_at_first = self.heard
        reception.fruitless += 1
        if reception.fruitless > _TRIES and reception.heard_at_first == self.heard:
            self._go_deaf()

    def _go_deaf(self) -> None:
        self.deaf, self._said_hearing, self._deaf_at = True, False, math.inf
        for serial in list(self._open):
            self.give_up(serial)

    def _take_beacon(self, data: bytes, arrival: float) -> None:
        with suppress(ProtocolError):  # on a plain broadcast anybody can send one
            if report := self.bandwidth.beacon(Beacon.parse(data), arrival):
                self.reports.append(report)
            self._deaf_at = math.inf

    def _count(self, run: Symbols) -> None:
        if new := self._replays.count_new(run.serial, run.places, self._announced):
            self.heard += new
            self.deaf, self._deaf_at = False, math.inf
            self.bandwidth.count(new, run.size)
            if not self._said_hearing and self.bandwidth.beacons:  # so it can report congestion
                self._said_hearing = True
                self.reports.append(Hearing())

    def _decoded(self, serial: int, payload: bytes | None, now: float) -> None:
        if reception := self._open.get(serial):
            reception.decoding = False
            if payload is not None:
                self._end(serial, payload)

    def _end(self, serial: int, payload: bytes | None) -> None:
        if self._open.pop(serial, None):
            self.ended.append((serial, payload))

    def _collect_early(self, now: float) -> None:
        early, self._early, self._early_bytes = self._early, deque(), 0
        for run in early:
            self._collect(run, now)

    def _collect(self, run: Symbols, now: float) -> None:
        """Add symbols to their transmission, or keep them until it is announced."""
        if reception := self._open.get(run.serial):
            self.bytes += run.size * len(run.places)
            if reception.decoder.add(run.places, run.data):
                reception.fruitless = 0
                if (payload := reception.decoder.payload) is not None:
                    self._end(run.serial, payload)
                elif reception.seen and not reception.asked:
                    reception.due = now + _GRACE
        elif run.serial >= self._announced:
            self._early.append(run)
            self._early_bytes += len(run.data) + 200
            while self._early_bytes > _EARLY_BYTES:
                self._early_bytes -= len(self._early.popleft().data) + 200
