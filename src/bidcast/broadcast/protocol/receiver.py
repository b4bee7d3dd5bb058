"""The client's side of the broadcast: collect symbols, ask for repair, notice deafness."""

import math

from bidcast.broadcast.errors import ProtocolError
from bidcast.broadcast.protocol.datagrams import Assembly, Datagram, parse_datagram
from bidcast.broadcast.protocol.messages import Need, Sent

_GRACE = 0.005  # seconds for datagrams that a control message overtook; grows while none come
_RESEND = 1.0  # seconds before an unanswered request is repeated
_TRIES = 3  # requests in a row that may bring nothing
_PROBE = 4  # symbols to ask for while it is unknown whether any can arrive
_EARLY = 4096  # datagrams kept ahead of their announcement


class _Reception:
    def __init__(self, size: int, mend: bool) -> None:
        self.assembly = Assembly(size)
        self.mend = mend
        self.seen = 0  # symbols that the server has said it sent
        self.due = math.inf
        self.asked = False
        self.fruitless = 0
        self.heard_at_first = -1  # the receiver's count when this one stopped making progress


class Receiver:
    """Puts each transmission that it listens to in ``ended``, with ``None`` if it was lost."""

    def __init__(self, tag: bytes) -> None:
        self.deaf = False
        self.heard = 0
        self.ended: list[tuple[int, bytes | None]] = []
        self._tag = tag
        self._open: dict[int, _Reception] = {}
        self._announced = 0
        self._early: list[Datagram] = []

    @property
    def due(self) -> float:
        return min((reception.due for reception in self._open.values()), default=math.inf)

    def listen(self, serial: int, size: int, *, mend: bool) -> None:
        """Collect a transmission. Without ``mend``, give it up at the first loss."""
        reception = self._open.setdefault(serial, _Reception(size, mend))
        reception.mend |= mend

    def announced(self, end: int, now: float) -> None:
        """Every transmission below ``end`` that is of interest is now listened to."""
        self._announced = end
        early, self._early = self._early, []
        for datagram in early:
            self._take(datagram, now)

    def datagram(self, data: bytes, now: float) -> None:
        try:
            datagram = parse_datagram(self._tag, data)
        except ProtocolError:
            return
        self.heard += 1
        self.deaf = False
        self._take(datagram, now)

    def sent(self, sent: Sent, now: float) -> None:
        if reception := self._open.get(sent.serial):
            reception.seen, reception.asked = sent.count, False
            reception.due = now + _GRACE * 4**reception.fruitless

    def give_up(self, serial: int) -> None:
        if self._open.pop(serial, None):
            self.ended.append((serial, None))

    def tick(self, now: float) -> list[Need]:
        """The requests for repair that are due."""
        needs = []
        for serial, reception in list(self._open.items()):
            if now < reception.due:
                continue
            if not reception.asked and reception.mend:
                self._count_try(reception)
            if self.deaf or not reception.mend or reception.fruitless > _TRIES:
                self.give_up(serial)
                continue
            missing = reception.assembly.missing
            # Repairs get lost too, and a little extra saves a round trip.
            count = max(missing + missing // 8, reception.fruitless) if self.heard else _PROBE
            needs.append(Need(serial, reception.seen, count))
            reception.asked, reception.due = True, now + _RESEND
        return needs

    def _count_try(self, reception: _Reception) -> None:
        if not reception.fruitless:
            reception.heard_at_first = self.heard
        reception.fruitless += 1
        if reception.fruitless > _TRIES and reception.heard_at_first == self.heard:
            self.deaf = True

    def _take(self, datagram: Datagram, now: float) -> None:
        serial, place, symbol = datagram
        reception = self._open.get(serial)
        if reception is None:
            if serial >= self._announced:
                if len(self._early) == _EARLY:
                    del self._early[: _EARLY // 2]
                self._early.append(datagram)
        elif reception.assembly.add(place, symbol):
            reception.fruitless = 0
            if reception.assembly.payload is not None:
                del self._open[serial]
                self.ended.append((serial, reception.assembly.payload))
            elif reception.seen and not reception.asked:
                reception.due = now + _GRACE
