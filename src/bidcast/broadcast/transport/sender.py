"""The server's side of the broadcast: a paced queue of transmissions, and their repair."""

import math
from collections import deque
from collections.abc import Set
from functools import partial

from bidcast.broadcast.jobs import BlockingJob
from bidcast.broadcast.transport.fec import FecEncoder
from bidcast.broadcast.transport.rate_control import MBIT, RateController, batch_size
from bidcast.broadcast.wire.datagrams import (
    BEACON,
    FULL_SYMBOL,
    GROUP,
    IPV4,
    Beacon,
    Datagrams,
    Envelope,
    Family,
)
from bidcast.broadcast.wire.messages import Gone, Need, Sent

PROBE = 4  # symbols that are enough to tell whether any can arrive

_BURST_SECONDS = 0.004  # every burst wakes every client, and must fit the network's queues
_MAX_BURST = 256  # datagrams
_STARVED_BURST, _STARVED_SECONDS = 64, 0.02  # how far, and by what steps, a late sender speeds up
_BEACON_SECONDS, _BEACON_DATAGRAMS = 0.01, 8  # the least between two beacons
_KEPT_BYTES = 48 << 20
_KEPT_TRANSMISSIONS = 4096
# A lost datagram takes its whole group with it, so groups are for fast paths that lose nothing.
_GROUPING_RATE = 200 * MBIT
_PROBATION = 1 << 13  # datagrams that go singly at first, so that a lossy client shows
_PENALTY, _LONGEST_PENALTY = 100, 1 << 17  # more of them, for each symbol of repair


class _Transmission:
    """A block of bytes that is being sent, or is kept for repair."""

    def __init__(self, serial: int, encoder: FecEncoder, count: int, to: Set[str] | None) -> None:
        self.serial, self.encoder, self.audience = serial, encoder, to
        self.sent, self.goal = 0, count
        # Past this a lossy client is cheaper to serve alone than to make everyone wait for.
        self.allowance = 2 * max(count, encoder.plain) + 32
        self.askers: set[str] = set()


class Sender:
    """Turns queued transmissions into datagrams at the current rate, and repairs them on request.

    Serial numbers are never used twice, which the encryption relies on.
    """

    def __init__(
        self, envelope: Envelope, rate_control: RateController, family: Family = IPV4
    ) -> None:
        self.envelope, self.rate_control, self.family = envelope, rate_control, family
        self.symbol = FULL_SYMBOL  # for new transmissions
        self.buffer = math.inf  # the smallest among the clients' sockets, in bytes
        self.measured = False  # whether any client reads beacons
        self.listened = True  # whether any client may hear
        self.heard = True  # whether one does, and would object to too high a rate
        self.groups = False  # whether every client can open a group of datagrams
        self.serial = 0  # of the next transmission
        self.datagrams = self.repairs = self.bytes = self.repair_bytes = 0
        # Bursts that have ended, and who waits to hear it: None for everybody.
        self.finished: list[tuple[Sent, Set[str] | None]] = []
        self._ready_at = self._beacon_at = -math.inf
        self._booked_until = -math.inf  # when all that is sent or reserved has passed the ceiling
        self._sharing_until = -math.inf  # until then the broadcast leaves room for reserved bytes
        self._beacons = self._since_beacon = self._longest = 0
        self._singly = _PROBATION  # datagrams before the next group
        self._unfinished = False  # whether the last burst left anything to send
        self._fresh: deque[_Transmission] = deque()
        self._repairing: deque[_Transmission] = deque()
        self._encoding: set[_Transmission] = set()  # their repair waits for a job
        self._jobs: list[BlockingJob] = []
        self._kept: dict[int, _Transmission] = {}
        self._kept_bytes, self._most_kept = 0, _KEPT_BYTES

    @property
    def backlog(self) -> int:
        """Transmissions that are not yet sent in full."""
        return len(self._fresh)

    @property
    def queued(self) -> int:
        """The bytes that those have yet to send."""
        return sum((each.goal - each.sent) * each.encoder.symbol for each in self._fresh)

    @property
    def wrapped(self) -> int:
        """All datagrams so far, with the beacons."""
        return self.datagrams + self._beacons

    @property
    def batch(self) -> int:
        """Datagrams to hand the kernel as one."""
        return 2 * GROUP if self._grouping else batch_size(self.rate_control.rate)

    @property
    def due(self) -> float:
        return self._ready_at if self._fresh or self._repairing else math.inf

    def add(
        self,
        encoder: FecEncoder,
        count: int,
        audience: Set[str] | None = None,
        *,
        urgent: bool = False,
    ) -> int:
        """Queue ``count`` symbols. Only the audience, if one is named, may ask for more."""
        place = 0 if urgent else len(self._fresh)
        self._fresh.insert(place, _Transmission(self.serial, encoder, count, audience))
        self.serial += 1
        return self.serial - 1

    def has(self, serial: int) -> bool:
        """Whether a transmission is yet to be sent, or is kept for repair."""
        return serial in self._kept or any(each.serial == serial for each in self._fresh)

    def keep_at_least(self, size: int) -> None:
        """Keep so many bytes of the latest transmissions for repair, from now on."""
        self._most_kept = max(self._most_kept, size)

    def clear(self) -> None:
        """Forget every transmission, as nobody is left to hear them."""
        for held in (self._fresh, self._repairing, self._encoding, self._kept, self.finished):
            held.clear()
        self._kept_bytes = 0

    def begin_probation(self) -> None:
        """Send no group for a while, as there is a new client whose losses are not known."""
        self._singly = max(self._singly, _PROBATION)

    def take_finished(self) -> list[tuple[Sent, Set[str] | None]]:
        finished, self.finished = self.finished, []
        return finished

    def take_jobs(self) -> list[BlockingJob]:
        jobs, self._jobs = self._jobs, []
        return jobs

    def reserve(self, size: int, now: float) -> float:
        """Count bytes sent by other means against the ceiling, and say when they may leave.

        The broadcast keeps half of the ceiling meanwhile. If it had to wait for them, its clients
        would hear nothing for seconds, and take that for a firewall.
        """
        self._sharing_until = self._book(size, now)
        return self._sharing_until

    def repair(self, client: str, need: Need) -> Sent | Gone | None:
        """Take a request for more symbols, and answer it now unless some must be sent first.

        Requests count from what their client had seen, so the largest covers all the others.
        """
        kept = self._kept.get(need.serial)
        if kept is None:
            return None if self.has(need.serial) else Gone(need.serial)
        goal = min(need.seen + need.count, kept.allowance)
        if goal <= need.seen or not (kept.audience is None or client in kept.audience):
            return Gone(need.serial)
        if goal <= kept.sent == kept.goal:
            return Sent(need.serial, kept.sent)
        kept.goal = max(kept.goal, goal)
        kept.askers.add(client)
        if kept not in self._encoding:
            self._queue_repair(kept)
        return None

    def poll(self, now: float) -> list[Datagrams]:
        """The datagrams to send now, repairs first."""
        if now < self.due:
            return []
        rate, before = self.rate_control.rate, self.bytes
        if sharing := now < self._sharing_until:
            rate = min(rate, self.rate_control.ceiling / 2)
        burst = self._beacon(now) if self._beacon_is_due(now) else []
        # The kernel charges a socket for much more than a datagram's length.
        fitting = min(rate * _BURST_SECONDS, self.buffer / 3) / self.symbol
        room = max(1, int(min(fitting, _MAX_BURST)))
        room -= room % GROUP if room > GROUP and self._grouping else 0
        while room and (queue := self._repairing or self._fresh):
            runs = self._take(queue, room)
            burst += runs
            room = max(0, room - _count(runs))
        size = self.bytes - before + self.family.wire_overhead * _count(burst)
        booked_until, seconds = self._book(size, now), size / rate
        if sharing:  # until it has made up for going ahead of the reserved bytes
            self._sharing_until = booked_until
        if self.heard and not sharing:
            late = now - self._ready_at
            if late < max(seconds, 0.002):
                self.rate_control.grow(seconds)
            elif self._unfinished and fitting < _STARVED_BURST < self.buffer / 3 / self.symbol:
                # The processor holds it back, and only a higher rate makes fewer, longer bursts.
                self.rate_control.grow(min(late, _STARVED_SECONDS))
        self._unfinished = bool(self._repairing or self._fresh)
        self._ready_at = max(self._ready_at, now - seconds / 2) + seconds
        return burst

    def _book(self, size: int, now: float) -> float:
        ceiling = self.rate_control.ceiling
        start = max(self._booked_until, now) if ceiling < math.inf else now
        self._booked_until = start + size / ceiling
        return self._booked_until

    @property
    def _grouping(self) -> bool:
        return self.groups and not self._singly and self.rate_control.rate >= _GROUPING_RATE

    def _queue_repair(self, kept: _Transmission) -> None:
        """Send what was asked for once it is encoded. Meanwhile the others go ahead."""
        queued, count = kept in self._repairing, kept.goal - kept.sent
        if count > kept.encoder.ready:
            if queued:
                self._repairing.remove(kept)
            self._encoding.add(kept)
            work, done = kept.encoder.encoding(count), partial(self._encoded, kept)
            self._jobs.append(BlockingJob(work, done, ordered=False))
        elif not queued:
            self._repairing.append(kept)

    def _encoded(self, kept: _Transmission, repairs: bytes, now: float) -> None:
        if kept in self._encoding:
            self._encoding.remove(kept)
            kept.encoder.extend(repairs)
            self._queue_repair(kept)

    def _take(self, queue: deque[_Transmission], most: int) -> list[Datagrams]:
        head = queue[0]
        if not self.listened:
            head.goal = min(head.goal, head.sent + PROBE)
            most = max(most, PROBE)
        first, symbols = head.encoder.take(min(most, head.goal - head.sent))
        grouping = self._grouping and queue is self._fresh
        wrap = self.envelope.wrap_groups if grouping else self.envelope.wrap
        runs = wrap(head.serial, first, symbols, head.encoder.symbol)
        count, size = _count(runs), sum(len(run.data) for run in runs)
        self.datagrams += count
        self.bytes += size
        self._since_beacon += count
        self._longest = max(self._longest, *(run.size for run in runs))
        self._singly = max(0, self._singly - count)
        if queue is self._repairing:
            self.repairs += count
            self.repair_bytes += size
            self._singly = min(self._singly + _PENALTY * count, _LONGEST_PENALTY)
        head.sent += count
        if head.sent == head.goal:
            self._finish(queue.popleft(), first=queue is self._fresh)
        return runs

    def _beacon_is_due(self, now: float) -> bool:
        waited = now - self._beacon_at
        enough = self._since_beacon >= _BEACON_DATAGRAMS or waited > 20 * _BEACON_SECONDS
        return self.measured and waited >= _BEACON_SECONDS and enough

    def _beacon(self, now: float) -> list[Datagrams]:
        beacon = Beacon(self.datagrams, int(now * 1e6), int(self.rate_control.rate), self._longest)
        high, low = divmod(self._beacons, 1 << 32)
        runs = self.envelope.wrap(low, BEACON + high, beacon.pack(), self.symbol)
        self._beacons += 1
        self._beacon_at, self._since_beacon, self._longest = now, 0, 0
        self.bytes += runs[0].size
        return runs

    def _finish(self, done: _Transmission, *, first: bool) -> None:
        self.finished.append(
            (Sent(done.serial, done.sent), done.audience if first else done.askers)
        )
        done.askers = set()
        if first:
            self._kept[done.serial] = done
            self._kept_bytes += len(done.encoder.payload)
            while self._kept_bytes > self._most_kept or len(self._kept) > _KEPT_TRANSMISSIONS:
                self._kept_bytes -= len(self._kept.pop(next(iter(self._kept))).encoder.payload)


def _count(runs: list[Datagrams]) -> int:
    return sum(len(run.data) // run.size for run in runs)
