"""Hands out the manifest: by one broadcast where several clients wait for it."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from functools import reduce
from operator import or_
from typing import NamedTuple

from bidcast.broadcast.errors import ProtocolError
from bidcast.broadcast.fs.history import PastRelease
from bidcast.broadcast.fs.source import Snapshot
from bidcast.broadcast.market.auctioneer import Delivery
from bidcast.broadcast.market.patches.catalogue import Catalogue
from bidcast.broadcast.session.peer import Peer
from bidcast.broadcast.transport.fec import FecEncoder
from bidcast.broadcast.transport.sender import Sender
from bidcast.broadcast.wire import messages as m
from bidcast.broadcast.wire.manifest_delta import WORTHWHILE, BlockSource, uncompressed
from bidcast.broadcast.wire.patches import HistoryAnswer, make_patch

_SMALL = 2048  # bytes, for which announcing a broadcast would save nothing
_GATHER_SECONDS, _LONGEST_GATHERING = 0.1, 2.0
_GATHER_SECONDS_PER_CLIENT = 0.02  # that has asked, while the server awaits more
_MOST_PATCHED = 16 << 20  # bytes of earlier manifests, from which patches take about two seconds


Request = m.Ask | m.AskOutline | m.AskBlocks | m.AskHistory


class _Asked(NamedTuple):
    """A request that has been checked."""

    request: Request
    whole: bytes  # the manifest, or the history's answer, of which it may want only a part
    blocks: int | None  # the bitset of those that it wants, if it asks for blocks


class HistoryAnswers:
    """The catalogue, and the manifest as a patch from each recent one. Constructing it is slow."""

    def __init__(
        self, snapshot: Snapshot, past: Sequence[PastRelease], catalogue: Catalogue
    ) -> None:
        document, patched = uncompressed(snapshot.encoded), 0
        self._for_strangers = m.pack(HistoryAnswer(catalogue.listing(b"")))
        self._answers: dict[bytes, bytes] = {}
        for release in past:
            base = uncompressed(release.encoded)
            patched += max(len(base), len(document))
            if patched > _MOST_PATCHED:
                break
            patch, listing = make_patch(base, document), catalogue.listing(release.digest)
            self._answers[release.digest] = m.pack(HistoryAnswer(listing, patch, len(document)))

    def answer(self, request: m.AskHistory) -> bytes:
        return self._answers.get(request.manifest, self._for_strangers)


class ManifestSender:
    """Answers the requests for one snapshot's manifest, in each client's own protocol.

    ``public``: the manifest may be broadcast, as the files are. Constructing it is slow.
    """

    def __init__(
        self,
        snapshot: Snapshot,
        sender: Sender,
        *,
        public: bool,
        history: HistoryAnswers | None = None,
    ) -> None:
        self.history = history
        self.due = self._latest = math.inf
        self._snapshot, self._sender, self._public = snapshot, sender, public
        large = len(snapshot.encoded) >= WORTHWHILE
        self._blocks = BlockSource(snapshot.encoded, snapshot.manifest.cut) if large else None
        self._waiting: dict[Peer, _Asked] = {}
        self._asked: dict[Peer, set[tuple[type, bool]]] = defaultdict(set)

    def ask(self, peer: Peer, request: Request, now: float, *, awaits_more: bool) -> None:
        """Take a request. Each kind may come once, and once more if the broadcast failed.

        ``awaits_more``: nothing is sold until more clients are in, so a fleet that trickles in can
        be gathered for longer.
        """
        kind = type(request), request.direct
        if kind in self._asked[peer] or (type(request), True) in self._asked[peer]:
            raise ProtocolError("the manifest was already sent")
        asked = self._check(peer, request)
        self._asked[peer].add(kind)
        large = len(asked.whole) > _SMALL
        if self._public and large and peer.member and not request.direct:
            self._waiting[peer] = asked
            self._latest = min(self._latest, now + _LONGEST_GATHERING)
            for_the_fleet = len(self._asked) * _GATHER_SECONDS_PER_CLIENT if awaits_more else 0.0
            self.due = min(now + max(_GATHER_SECONDS, for_the_fleet), self._latest)
        else:
            self._answer({peer: asked}, now)

    def leave(self, peer: Peer) -> None:
        self._asked.pop(peer, None)
        self._waiting.pop(peer, None)

    def tick(self, now: float) -> None:
        if now < self.due:
            return
        audiences: dict[tuple[bytes, bool], dict[Peer, _Asked]] = defaultdict(dict)
        for peer, asked in self._waiting.items():
            audiences[asked.whole, asked.blocks is None][peer] = asked
        self._waiting, self.due, self._latest = {}, math.inf, math.inf
        for audience in audiences.values():
            self._answer(audience, now)

    def _check(self, peer: Peer, request: Request) -> _Asked:
        if isinstance(request, m.AskHistory):
            if not self.history:
                raise ProtocolError("AskHistory is out of place")
            return _Asked(request, self.history.answer(request), None)
        blocks = None
        if isinstance(request, m.AskBlocks):
            if not self._blocks:
                raise ProtocolError("AskBlocks is out of place")
            blocks = self._blocks.parse_request(request.blocks)
        manifest, _ = self._snapshot.encoding(type(peer.adapter))
        return _Asked(request, manifest, blocks)

    def _answer(self, audience: Mapping[Peer, _Asked], now: float) -> None:
        answer = self._common_answer(list(audience.values()))
        if len(audience) == 1 or len(answer) > m.MAX_PAYLOAD:
            for peer in audience:
                peer.deliveries.append(Delivery(lambda: answer, m.Listed))
            return
        encoder = FecEncoder(answer, self._sender.symbol)
        serial = self._sender.add(encoder, encoder.plain, {peer.id for peer in audience})
        # This follows the first datagrams, or a client would take a busy server for a firewall.
        for peer in audience:
            peer.outbox.put(m.Listing(serial, len(answer), encoder.symbol), now + m.LINGER / 4)

    def _common_answer(self, audience: Sequence[_Asked]) -> bytes:
        if self._blocks:
            if wanted := [asked.blocks for asked in audience if asked.blocks is not None]:
                return self._blocks.patch(reduce(or_, wanted))
            # Clients that must first hash their files would come back one by one, for a patch each.
            alone, requests = len(audience) == 1, (asked.request for asked in audience)
            if all(isinstance(each, m.AskOutline) and (each.quick or alone) for each in requests):
                return self._blocks.outline
        return audience[0].whole
