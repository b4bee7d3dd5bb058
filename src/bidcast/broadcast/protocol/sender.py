"""The server's side of the broadcast: a paced queue of transmissions, and their repair."""

import math
from collections import deque

from bidcast.broadcast.protocol.bucket import Bucket
from bidcast.broadcast.protocol.datagrams import (
    MAX_DATAGRAM,
    WIRE_OVERHEAD,
    Fountain,
    pack_datagram,
)
from bidcast.broadcast.protocol.messages import Gone, Need, Sent

_BACKLOG = 2  # transmissions that may still wait when the next round closes
_BATCH = 64  # datagrams in one poll
_BURST_SECONDS = 0.01
_REST = 0.4  # of a burst: saved up before sending, since every batch wakes every client
_KEPT_BYTES = 48 << 20
_KEPT_TRANSMISSIONS = 4096


class _Transmission:
    def __init__(self, serial: int, payload: bytes) -> None:
        self.serial = serial
        self.fountain = Fountain(payload)
        self.sent = 0
        self.goal = self.fountain.sources
        # Past this a lossy client is cheaper to serve alone than to make everyone wait for.
        self.allowance = 2 * self.fountain.sources + 32
        self.askers: set[str] = set()


class Sender:
    """``rate`` is in bytes a second on the wire, and may be infinite."""

    def __init__(self, tag: bytes, rate: float) -> None:
        self.tag = tag
        self.serial = 0  # of the next transmission
        self.datagrams = self.repairs = self.bytes = 0
        # Bursts that have ended, and who waits to hear it: None for everybody.
        self.finished: list[tuple[Sent, set[str] | None]] = []
        burst = min(rate * _BURST_SECONDS, 96 * MAX_DATAGRAM)
        self.bucket = Bucket(rate, burst)
        self._rest = _REST * burst / rate
        self._fresh: deque[_Transmission] = deque()
        self._mending: deque[_Transmission] = deque()
        self._kept: dict[int, _Transmission] = {}
        self._kept_bytes = 0

    @property
    def has_room(self) -> bool:
        """Whether to auction more. A short backlog keeps the link busy while a round clears."""
        return len(self._fresh) <= _BACKLOG

    @property
    def due(self) -> float:
        return self.bucket.ready_at + self._rest if self._fresh or self._mending else math.inf

    def add(self, payload: bytes) -> None:
        self._fresh.append(_Transmission(self.serial, payload))
        self.serial += 1

    def repair(self, client: str, need: Need) -> Sent | Gone | None:
        """Take a request for more symbols, and answer it now unless some must be sent first.

        Requests count from what their client had seen, so the largest covers all the others.
        """
        kept = self._kept.get(need.serial)
        if kept is None:
            return None if any(t.serial == need.serial for t in self._fresh) else Gone(need.serial)
        goal = min(need.seen + need.count, kept.allowance)
        if goal <= need.seen:
            return Gone(need.serial)
        if kept.sent == kept.goal:
            if goal <= kept.sent:
                return Sent(need.serial, kept.sent)
            self._mending.append(kept)
        kept.goal = max(kept.goal, goal)
        kept.askers.add(client)
        return None

    def poll(self, now: float) -> list[bytes]:
        """The datagrams to send now, repairs first."""
        batch: list[bytes] = []
        if now < self.due:
            return batch
        while (queue := self._mending or self._fresh) and len(batch) < _BATCH:
            if now < self.bucket.ready_at:
                break
            head = queue[0]
            batch.append(
                pack_datagram(self.tag, head.serial, head.sent, head.fountain.symbol(head.sent))
            )
            self.bucket.spend(len(batch[-1]) + WIRE_OVERHEAD, now)
            self.bytes += len(batch[-1])
            self.repairs += queue is self._mending
            head.sent += 1
            if head.sent == head.goal:
                self._finish(queue.popleft(), first=queue is self._fresh)
        self.datagrams += len(batch)
        return batch

    def _finish(self, done: _Transmission, *, first: bool) -> None:
        self.finished.append((Sent(done.serial, done.sent), None if first else done.askers))
        done.askers = set()
        if first:
            self._kept[done.serial] = done
            self._kept_bytes += len(done.fountain.payload)
            while self._kept_bytes > _KEPT_BYTES or len(self._kept) > _KEPT_TRANSMISSIONS:
                self._kept_bytes -= len(self._kept.pop(next(iter(self._kept))).fountain.payload)
