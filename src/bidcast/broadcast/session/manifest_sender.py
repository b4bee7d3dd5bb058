"""Hands out the manifest: by one broadcast where several clients wait for it."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence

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
_MOST_PATCHED = 16 << 20  # bytes of earlier manifests, from which patches take about two seconds


Request = m.Ask | m.AskOutline | m.AskBlocks | m.AskHistory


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
            if (patched := patched + max(len(base), len(document))) > _MOST_PATCHED:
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
        self._waiting: dict[Peer, Request] = {}
        self._asked: dict[Peer, set[tuple[type, bool]]] = defaultdict(set)

    def ask(self, peer: Peer, request: Request, now: float) -> None:
        """Take a request. Each kind may come once, and once more if the broadcast failed."""
        kind = type(request), request.direct
        if kind in self._asked[peer] or (type(request), True) in self._asked[peer]:
            raise ProtocolError("the manifest was already sent")
        if isinstance(request, m.AskBlocks):
            if not self._blocks:
                raise ProtocolError("AskBlocks is out of place")
            self._blocks.parse_request(request.blocks)
        if isinstance(request, m.AskHistory) and not self.history:
            raise ProtocolError("AskHistory is out of place")
        self._asked[peer].add(kind)
        large = len(self._subject(peer, request)) > _SMALL
        if self._public and large and peer.member and not request.direct:
            self._waiting[peer] = request
            self._latest = min(self._latest, now + _LONGEST_GATHERING)
            self.due = min(now + _GATHER_SECONDS, self._latest)
        else:
            self._answer({peer: request}, now)

    def leave(self, peer: Peer) -> None:
        self._asked.pop(peer, None)
        self._waiting.pop(peer, None)

    def tick(self, now: float) -> None:
        if now < self.due:
            return
        audiences: dict[tuple[bytes, bool], dict[Peer, Request]] = defaultdict(dict)
        for peer, request in self._waiting.items():
            audiences[self._subject(peer, request), isinstance(request, m.AskBlocks)][peer] = (
                request
            )
        self._waiting, self.due, self._latest = {}, math.inf, math.inf
        for audience in audiences.values():
            self._answer(audience, now)

    def _answer(self, audience: Mapping[Peer, Request], now: float) -> None:
        answer = self._common_answer(audience)
        if len(audience) == 1 or len(answer) > m.MAX_PAYLOAD:
            for peer in audience:
                peer.deliveries.append(Delivery(lambda: answer, m.Listed))
            return
        encoder = FecEncoder(answer, self._sender.symbol)
        serial = self._sender.add(encoder, encoder.plain, {peer.id for peer in audience})
        for peer in audience:  # behind the first datagrams, or a busy server would seem walled off
            peer.outbox.put(m.Listing(serial, len(answer), encoder.symbol), now + m.LINGER / 4)

    def _common_answer(self, audience: Mapping[Peer, Request]) -> bytes:
        requests, blocks, wanted = audience.values(), self._blocks, 0
        if blocks and all(isinstance(request, m.AskBlocks) for request in requests):
            for request in requests:
                assert isinstance(request, m.AskBlocks)
                wanted |= blocks.parse_request(request.blocks)
            return blocks.patch(wanted)
        # Clients that must first hash their files would come back one by one, for a patch each.
        alone = len(audience) == 1
        if blocks and all(isinstance(r, m.AskOutline) and (r.quick or alone) for r in requests):
            return blocks.outline
        return self._subject(*next(iter(audience.items())))

    def _subject(self, peer: Peer, request: Request) -> bytes:
        """The whole of what a request is about."""
        if self.history and isinstance(request, m.AskHistory):
            return self.history.answer(request)
        return self._snapshot.encoding(type(peer.adapter))[0]
