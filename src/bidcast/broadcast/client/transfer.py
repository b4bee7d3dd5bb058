"""Getting one release's bytes: its manifest, a survey of the folder, and the auction."""

import asyncio
import logging
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from typing import NamedTuple

from bidcast.broadcast.client.connection import ClientConnection, ListenOptions
from bidcast.broadcast.client.disk_work import DiskWork
from bidcast.broadcast.client.http_client import HttpClient
from bidcast.broadcast.client.receipt import Receipt
from bidcast.broadcast.client.reporter import ProgressReporter
from bidcast.broadcast.errors import Interrupted, ProtocolError, TransferError
from bidcast.broadcast.fs.walk import ProgressCallback
from bidcast.broadcast.install.destination import Destination
from bidcast.broadcast.market.agent import BiddingAgent
from bidcast.broadcast.market.bidder import Bidder, BidderContext
from bidcast.broadcast.market.lots.bidder import LotBidder
from bidcast.broadcast.market.policies import Policy
from bidcast.broadcast.market.xor.bidder import RoundBidder
from bidcast.broadcast.mirror.apply import Mirror
from bidcast.broadcast.mirror.deletion import Baseline
from bidcast.broadcast.mirror.fetch_cache import FetchCache
from bidcast.broadcast.mirror.plan import Change
from bidcast.broadcast.wire import messages as m
from bidcast.broadcast.wire.chunking import Chunking, FixedChunks, Pieces
from bidcast.broadcast.wire.manifest import Manifest, digest
from bidcast.broadcast.wire.manifest_delta import Reassembly, uncompressed
from bidcast.broadcast.wire.patches import HistoryAnswer
from bidcast.model.amounts import format_amount, to_decimal
from bidcast.model.errors import InputError
from bidcast.runtime.memory import collector_paused

log = logging.getLogger(__name__)

_BIDDERS: dict[type[Chunking], Callable[[BidderContext], Bidder]] = {
    FixedChunks: RoundBidder,
    Pieces: LotBidder,
}
_COMMIT_SECONDS = 0.5  # paid chunks are synced and confirmed in batches


class ClientOptions(NamedTuple):
    """How the client deals with the server."""

    id: str
    policy: Policy
    listen: ListenOptions
    dry_run: bool
    patience: float | None
    progress: ProgressCallback


class Transfer:
    """One whole fetch, over as many connections and manifests as it takes, and its account."""

    def __init__(
        self, options: ClientOptions, destination: Destination, cache: FetchCache, disk: DiskWork
    ) -> None:
        self._options, self._destination, self._cache = options, destination, cache
        self._disk = disk
        self._now = asyncio.get_running_loop().time
        self.agent = BiddingAgent(options.policy, self._now())
        self.reporter = ProgressReporter(self.agent, options.listen.buffer, options.progress)
        self.manifest = b""  # the digest of the manifest that is being mirrored
        self.is_staged = False
        self._mirror: Mirror | None = None
        self._bidder: Bidder | None = None  # the latest, which may have a part of a lot
        self._baseline = Baseline()
        self._received = self._sent = 0  # under earlier manifests, and on earlier connections
        self._changes: Sequence[Change] = ()  # that a dry run found

    @property
    def is_under_way(self) -> bool:
        return self._mirror is not None

    @property
    def has_every_byte(self) -> bool:
        return bool(self._mirror and self._mirror.has_every_chunk)

    def count_traffic(self, connection: ClientConnection) -> None:
        self._sent += connection.protocol.take_traffic()

    async def take_stock(self) -> None:
        """Disk work: note what the folder holds."""
        work = partial(self._destination.take_stock, self._baseline, self._disk.report)
        await self._disk.in_thread(work)

    async def look_ahead(self, parse: Callable[[bytes], Manifest]) -> None:
        """Disk work: while the server reads its folder, survey ours by the last manifest."""
        known = self._cache.manifest() if self._destination.can_survey_ahead else None
        if known and not self._mirror:
            with suppress(ProtocolError, TransferError, InputError):
                await self._survey(known, parse, keep=False)
        await self.take_stock()

    async def survey(self, connection: ClientConnection, http: HttpClient) -> None:
        """Learn what is served, and what of it is here."""
        admission, options = connection.protocol.admission, self._options
        assert admission
        await self._disk.do(self.take_stock, connection)
        self._baseline.note_offer(admission.welcome.manifest)
        if not options.dry_run:
            connection.listen(admission.welcome, options.listen)
        if not (self._mirror and self.manifest == admission.welcome.manifest):
            data = await self._get_manifest(connection, admission, http)
            parse = connection.adapter.parse_manifest
            survey = partial(self._survey, data, parse, keep=not options.dry_run)
            await self._disk.do(survey, connection)

    async def list_changes(self) -> None:
        assert self._mirror
        self._changes = await self._disk.in_thread(self._mirror.dry_run)

    async def buy(self, connection: ClientConnection) -> None:
        """Bid until every chunk is here."""
        mirror, protocol, disk = self._mirror, connection.protocol, self._disk
        assert mirror
        assert protocol.welcome
        commit = partial(disk.in_thread, mirror.commit)
        prepare = partial(disk.in_thread, partial(self._destination.prepare, mirror, disk.report))
        # A hello settles what is owed, so all that it claims must be synced.
        await disk.do(commit if mirror.prepared else prepare, connection)
        # A viewer wants its pieces in order, and at once.
        wants_patches = mirror.may_use_patches and not self.agent.ordered
        history = await _ask_history(connection) if wants_patches else None
        mirror.inventory.bases = None
        if history and history.catalogue:
            find_bases = partial(mirror.find_bases, history.catalogue)
            await disk.do(partial(disk.in_thread, find_bases), connection)
        context = BidderContext(
            id=self._options.id,
            welcome=protocol.welcome,
            outbox=protocol.outbox,
            receiver=protocol.receiver,
            inventory=mirror.inventory,
            agent=self.agent,
            earlier=self._bidder,
        )
        self._bidder = bidder = _BIDDERS[type(mirror.manifest.cut)](context)
        protocol.set_bidder(bidder)
        self.reporter.follow(context.inventory, self._received)
        connection.wake()

        def has_arrived() -> bool:
            return bidder.admitted and mirror.has_every_chunk

        def is_pressing() -> bool:
            return has_arrived() or (self.agent.ordered and mirror.has_files_to_commit)

        while True:
            await connection.until(is_pressing, _COMMIT_SECONDS)
            is_last = has_arrived()
            if (receipts := bidder.take_receipts()) or mirror.has_files_to_commit:
                await disk.do(commit, connection)
                bidder.confirm(receipts, self._now() + _COMMIT_SECONDS)
                connection.wake()
            if is_last:
                return

    async def stage(self) -> bool:
        """Disk work: finish the folder. It gives false if the release is yet to be surveyed."""
        assert self._mirror
        if not self.is_staged:
            work = partial(self._destination.stage, self._mirror, self._disk.report)
            self.is_staged = await self._disk.in_thread(work)
            if not self.is_staged:
                await self.drop_mirror()
        return self.is_staged

    async def drop_mirror(self) -> None:
        """Disk work: let go of the mirror. Two of a large tree would double the memory."""
        old, self._mirror, self.is_staged = self._mirror, None, False
        self._bidder = None
        if old:
            self._received += await self._disk.in_thread(partial(old.hand_over, self._baseline))

    def receipt(self) -> Receipt:
        """The account so far. The caller adds which release it was."""
        mirror, agent = self._mirror, self.agent
        assert mirror
        tally = mirror.tally
        received = self._received + tally.missing
        receipt = Receipt(
            self._options.id, tally.files, received, agent.won, to_decimal(agent.paid)
        )
        receipt.needed, receipt.found = tally.needed, max(0, tally.needed - received)
        receipt.sent, receipt.deleted = self._sent, tally.deleted
        receipt.lots = _BIDDERS[type(mirror.manifest.cut)] is LotBidder
        if self._options.dry_run:
            receipt.changes, receipt.problem = self._changes, mirror.problem()
        return receipt

    def warn_if_unfinished(self) -> None:
        if self.agent.paid and self._mirror and not self._mirror.finished:
            log.warning(
                "this fetch has paid %s for a part of its files, which stays for the next one",
                format_amount(self.agent.paid),
            )

    async def _survey(self, data: bytes, parse: Callable[[bytes], Manifest], *, keep: bool) -> None:
        """Compare the folder with an encoded manifest, which becomes the one to mirror."""

        def survey() -> Mirror:
            if keep:
                self._cache.keep_manifest(data)
            with collector_paused():
                return self._destination.survey(parse(data), self._baseline, self._disk.report)

        if self._mirror and self.manifest in self._baseline.offered:
            self._baseline.note_tree(self._mirror.manifest.tree)
        await self.drop_mirror()
        self._mirror, self.manifest = await self._disk.in_thread(survey), digest(data)

    async def _get_manifest(
        self, connection: ClientConnection, admission: m.Admission, http: HttpClient
    ) -> bytes:
        wanted = admission.welcome.manifest
        if (known := self._cache.manifest()) and digest(known) == wanted:
            return known
        if known and (history := await _ask_history(connection, digest(known))) and history.patch:
            with suppress(ProtocolError):
                data = await self._disk.in_thread(partial(history.manifest, known))
                if digest(data) == wanted:
                    return data
        if m.Capability.MANIFEST_DELTAS in admission.capabilities:
            with suppress(ProtocolError):  # as after a forged datagram; it then comes whole
                if digest(data := await self._reassemble_manifest(connection, known)) == wanted:
                    return data
        if m.Capability.CONTROL_MANIFEST in admission.capabilities:
            connection.protocol.ask()
            connection.wake()
            return await connection.until(lambda: connection.protocol.manifest) or b""
        if digest(data := await http.manifest()) != wanted:
            raise Interrupted("it now serves other files")
        return data

    async def _reassemble_manifest(
        self, connection: ClientConnection, known: bytes | None
    ) -> bytes:
        """Make the manifest from the last one, or from what the folder holds."""
        protocol, disk = connection.protocol, self._disk

        async def ask(request: m.AskOutline | m.AskBlocks) -> bytes:
            protocol.ask(request)
            connection.wake()
            await connection.until(lambda: protocol.manifest or protocol.manifest_part is not None)
            return protocol.manifest or protocol.manifest_part or b""

        outline = await ask(m.AskOutline(protocol.receiver.deaf, quick=bool(known)))
        if protocol.manifest:
            return outline
        reassembly = Reassembly(outline)

        def search() -> None:
            if known:
                reassembly.search(uncompressed(known))
            elif size := reassembly.piece_size:
                reassembly.search(self._destination.likeness(Pieces(size), disk.report))

        await disk.do(partial(disk.in_thread, search), connection)
        patch = await ask(m.AskBlocks(protocol.receiver.deaf, reassembly.request()))
        return await asyncio.get_running_loop().run_in_executor(
            None, partial(reassembly.finish, patch)
        )


async def _ask_history(
    connection: ClientConnection, last_manifest: bytes = b""
) -> HistoryAnswer | None:
    """What the server's history offers, if it has one. A connection asks for that only once."""
    protocol = connection.protocol
    if protocol.admission and m.Capability.PATCHES in protocol.admission.capabilities:
        ways = [True] if protocol.receiver.deaf else [False, True]  # by broadcast first
        for direct in ways:
            if not protocol.history:
                protocol.ask(m.AskHistory(direct, last_manifest))
                connection.wake()
                await connection.until(lambda: protocol.manifest_part is not None)
                protocol.take_history()
        if not protocol.history:
            raise ProtocolError("its history is malformed")
    return protocol.history
