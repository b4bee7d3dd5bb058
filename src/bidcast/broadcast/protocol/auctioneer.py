"""The server's rounds: call for bids, collect proofs, have the round cleared, announce it.

Clearing (checking proofs, solving, billing) is the caller's job: ``tick`` returns the entries, and
``settle`` takes the result. The next round runs while this one's data is still being sent.
"""

import logging
import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping
from enum import Enum, auto
from random import Random

from bidcast.broadcast.errors import ProtocolError
from bidcast.broadcast.protocol import messages as m
from bidcast.broadcast.protocol.advice import advise
from bidcast.broadcast.protocol.bitsets import bitset, from_bitmap, members
from bidcast.broadcast.protocol.manifest import Manifest
from bidcast.broadcast.protocol.peer import Peer
from bidcast.broadcast.protocol.rounds import Entry, Rules, Settlement
from bidcast.broadcast.protocol.sender import Sender
from bidcast.model.errors import quote

log = logging.getLogger(__name__)

_LONGEST_PAUSE = 0.1  # seconds between rounds that send nothing


class _Phase(Enum):
    HELD = auto()
    PAUSED = auto()
    BIDDING = auto()
    PROVING = auto()
    CLEARING = auto()


class Auctioneer:
    def __init__(
        self, manifest: Manifest, rules: Rules, sender: Sender, owed: Mapping[str, Iterable[int]]
    ) -> None:
        self.peers: dict[str, Peer] = {}
        self.counts: Counter[str] = Counter()
        self.delivered: list[tuple[str, int]] = []  # for the caller to record and clear
        self.due = math.inf  # when ``tick`` must next be called, if nothing else happens
        self._manifest, self._rules, self._sender = manifest, rules, sender
        self._owed = defaultdict(set, {client: set(chunks) for client, chunks in owed.items()})
        self._phase = _Phase.HELD
        self._since: float | None = None  # when the phase's deadline began to run
        self._bids: dict[Peer, tuple[int, int]] = {}
        self._closed = self._empty_rounds = 0
        self._random = Random(0)
        self._complaint = ""

    @property
    def owed(self) -> int:
        return sum(map(len, self._owed.values()))

    def start(self) -> None:
        """Let the rounds begin."""
        if self._phase is _Phase.HELD:
            self._phase = _Phase.BIDDING

    def join(self, hello: m.Hello, nonce: bytes) -> Peer:
        """Admit a client whose id is not in ``peers``."""
        holds, needs = (from_bitmap(b, self._manifest.chunks) for b in (hello.holds, hello.needs))
        owed = sorted(self._owed.get(hello.id, ()))
        peer = self.peers[hello.id] = Peer(hello.id, nonce, holds, needs & ~bitset(owed))
        peer.outbox.put(m.Owed(tuple(owed)))
        return peer

    def leave(self, peer: Peer) -> None:
        del self.peers[peer.id]
        if self._phase is _Phase.PROVING:
            self._bids.pop(peer, None)

    def receive(self, peer: Peer, message: m.FromClient, now: float) -> None:
        match message:
            case m.Bid():
                self._manifest.check((message.chunk, *message.gained, *message.dropped))
                peer.take_bid(message)
            case m.Proofs():
                peer.take_proofs(message)
            case m.Need():
                if answer := self._sender.repair(peer.id, message):
                    peer.outbox.put(answer, now + m.LINGER)
            case m.Fetch():
                self._fetch(peer, message)
            case m.Stored():
                stored = self._owed[peer.id].intersection(message.chunks)
                self._owed[peer.id] -= stored
                self.delivered.extend((peer.id, chunk) for chunk in stored)
            case _:
                raise ProtocolError(f"{type(message).__name__} is out of place")

    def tick(self, now: float) -> list[Entry] | None:
        """Move on as far as possible. Entries that are returned must be cleared and settled."""
        self._report_bursts(now)
        if self._phase is _Phase.PAUSED:
            if now < self.due:
                return None
            self._phase = _Phase.BIDDING
        self.due = math.inf
        if self._phase is _Phase.BIDDING:
            self._call()
            answered = any(peer.answer for peer in self.peers.values())
            silent = [peer for peer in self.peers.values() if peer.called]
            if not (answered and self._sender.has_room):
                self._since = None
            elif self._waited_for(silent, now):
                self._close()
        if self._phase is _Phase.PROVING and self._waited_for(
            [peer for peer in self._bids if peer.challenge], now
        ):
            if self._bids:
                self._phase = _Phase.CLEARING
                return self._entries()
            self._pause(now, empty=True)  # nobody bid, or every bidder has left
        return None

    def settle(self, result: Settlement, now: float) -> None:
        """Announce a round whose charges are safely in the ledger, and queue its data."""
        if result.failure:
            self._complain(result.failure)
        won = {}
        for peer, (chunk, _) in self._bids.items():
            peer.judge(result.checked[peer.id], result.refuted[peer.id])
            peer.stuck = peer.id not in result.prices
            if peer.stuck:
                peer.outbox.put(m.Waiting(result.failure), now + m.LINGER)
                continue
            self._owed[peer.id].add(chunk)
            won[peer.id] = chunk, result.prices[peer.id]
        if result.transmissions:
            for peer in self.peers.values():
                self._announce(peer, result.transmissions, *won.get(peer.id, (None, 0)))
            for payload in result.payloads:
                self._sender.add(payload)
        self.counts.update(
            rounds=bool(won),
            transmissions=len(result.transmissions),
            served=len(won),
            revenue=sum(result.prices.values()),
            proofs=sum(map(len, result.checked.values())),
            dropped_claims=sum(map(len, result.refuted.values())),
        )
        self._pause(now, empty=not won)

    def _report_bursts(self, now: float) -> None:
        for sent, askers in self._sender.finished:
            for client in self.peers.keys() if askers is None else askers & self.peers.keys():
                self.peers[client].outbox.put(sent, now + m.LINGER)
        self._sender.finished.clear()

    def _call(self) -> None:
        free = [peer for peer in self.peers.values() if not (peer.called or peer.answer)]
        if free:
            advice = advise([peer.standing for peer in free], self._rules.width, self._random)
            for peer, suggested in zip(free, advice, strict=True):
                peer.call(suggested)

    def _waited_for(self, silent: list[Peer], now: float) -> bool:
        self._since = now if self._since is None else self._since
        waits = (peer.patience(self._rules.deadline) for peer in silent)
        deadline = self._since + max(waits, default=0.0)
        if now < deadline:
            self.due = deadline
            return False
        for peer in silent:
            if peer.miss_deadline():
                self.counts["late"] += 1
                log.info("%s missed a deadline; the rounds go on without it", quote(peer.id))
        self._since = None
        return True

    def _close(self) -> None:
        self._closed += 1
        self._bids = {}
        for peer in self.peers.values():
            if bid := peer.answer:
                if bid.chunk is not None:
                    self._enter(peer, bid.chunk, bid.amount)
                peer.answer, peer.overtaken = None, set()
        if not self._rules.mechanism.multicast:
            self._take_turns()
        self._phase = _Phase.PROVING
        wanted = self._wanted()
        for peer in self._bids:
            peer.ask_for_proofs(wanted)

    def _enter(self, peer: Peer, chunk: int, amount: int) -> None:
        if chunk in self._owed.get(peer.id, ()):
            peer.outbox.put(m.Owed((chunk,)))  # never sold twice
        elif chunk not in peer.overtaken:
            self._bids[peer] = chunk, amount

    def _take_turns(self) -> None:
        """Keep one bidder for each chunk, chosen without a look at the amounts, and say so."""
        chunks, reason = set(), ""
        for peer in sorted(self._bids, key=lambda peer: (peer.last_turn, peer.id)):
            if self._bids[peer][0] not in chunks:
                chunks.add(self._bids[peer][0])
                peer.last_turn = self._closed
                continue
            reason = (
                f"{self._rules.mechanism.name} cannot apply to a round in which several clients "
                "want the same chunk, so they take turns; mixed/greedy would take them all"
            )
            peer.outbox.put(m.Waiting(reason))
            del self._bids[peer]
        if reason:
            self._complain(reason)

    def _wanted(self) -> int:
        return bitset(chunk for chunk, _ in self._bids.values())

    def _entries(self) -> list[Entry]:
        """Only claims to chunks that a bidder wants can move the outcome or anyone's price."""
        wanted, entries = self._wanted(), []
        for peer, (chunk, amount) in self._bids.items():
            claimed = peer.claims & wanted
            unproven = list(members(claimed & ~peer.proven))
            proofs = {claim: peer.proofs[claim] for claim in unproven if claim in peer.proofs}
            if late := len(unproven) - len(proofs):
                self.counts["dropped_claims"] += late
                log.info("dropped %d claims of %s: no proof in time", late, quote(peer.id))
            proven = tuple(members(claimed & peer.proven))
            entries.append(Entry(peer.id, chunk, amount, proven, proofs, peer.nonce))
        return entries

    def _announce(
        self, peer: Peer, transmissions: tuple[tuple[int, ...], ...], won: int | None, price: int
    ) -> None:
        coming = {won} if won is not None else set()
        for chunks in transmissions:
            unknown = [chunk for chunk in chunks if not peer.claims >> chunk & 1]
            if len(unknown) == 1:
                coming.update(unknown)
        if peer.called or peer.answer:
            peer.overtaken.update(chunk for chunk in coming if peer.needs >> chunk & 1)
        peer.needs &= ~bitset(coming)
        peer.outbox.put(m.Round(self._sender.serial, transmissions, won, price))

    def _pause(self, now: float, *, empty: bool) -> None:
        """End a round. After ones that sent nothing, wait a little longer each time."""
        self._empty_rounds = self._empty_rounds + 1 if empty else 0
        self._phase, self._bids = _Phase.PAUSED, {}
        self.due = now + min(_LONGEST_PAUSE, 0.005 * max(0, self._empty_rounds - 1))

    def _fetch(self, peer: Peer, fetch: m.Fetch) -> None:
        if fetch.chunk not in self._owed.get(peer.id, ()) or fetch.chunk in peer.fetched:
            raise ProtocolError(f"chunk number {fetch.chunk} is not owed, or was already sent")
        if fetch.deaf and not peer.deaf:
            peer.deaf = True
            log.warning("%s gets no datagrams; serving it over the control channel", quote(peer.id))
        peer.fetched.add(fetch.chunk)
        peer.requested.append(fetch.chunk)

    def _complain(self, reason: str) -> None:
        self.counts["inapplicable"] += 1
        if reason != self._complaint:
            self._complaint = reason
            log.warning("%s", reason)
