"""Puts one snapshot after another on sale, and decides when its auction may run."""

import logging
import math
from collections import Counter
from functools import partial
from typing import Any, NamedTuple

from bidcast.broadcast.fs.history import History
from bidcast.broadcast.fs.source import Snapshot
from bidcast.broadcast.fs.walk import ProgressCallback
from bidcast.broadcast.jobs import BlockingJob
from bidcast.broadcast.market.auctioneer import Auctioneer
from bidcast.broadcast.market.ledger import Ledger
from bidcast.broadcast.market.patches.catalogue import Catalogue
from bidcast.broadcast.market.patches.maker import PatchMaker
from bidcast.broadcast.market.setup import open_auction
from bidcast.broadcast.session.manifest_sender import HistoryAnswers, ManifestSender
from bidcast.broadcast.session.membership import Membership
from bidcast.broadcast.session.peer import Peer
from bidcast.broadcast.session.server_config import ServerConfig
from bidcast.broadcast.transport.sender import Sender
from bidcast.broadcast.wire import messages as m
from bidcast.model.errors import quote

log = logging.getLogger(__name__)


class OpenSale(NamedTuple):
    """All that belongs to the snapshot on sale."""

    snapshot: Snapshot
    auctioneer: Auctioneer[Any]
    manifest_sender: ManifestSender


class Seller:
    """Holds the ``sale``, of which there is none while the server switches snapshots."""

    def __init__(
        self,
        config: ServerConfig,
        ledger: Ledger,
        history: History | None,
        membership: Membership,
        progress: ProgressCallback,
    ) -> None:
        self.sale: OpenSale | None = None
        self.has_opened = False
        self.history = history
        self.recording = 0  # releases whose pieces are being copied into the history
        self._config, self._ledger = config, ledger
        self._membership, self._progress = membership, progress
        self._is_ready = False

    @property
    def ledger_problem(self) -> str:
        """Why no sale can be recorded, and so none is made."""
        return self._ledger.problem

    def balance(self, client: str) -> int:
        """All that the ledger has charged a client, in this run and in earlier ones."""
        return self._ledger.balances[client]

    def set_ready(self) -> None:
        """Let the rounds begin, since they can now be cleared at full speed."""
        self._is_ready = True

    def prepare(
        self, snapshot: Snapshot, sender: Sender, counts: Counter[str]
    ) -> tuple[OpenSale, list[str]]:
        """Runs as a job. Also gives the clients that finished before the server restarted."""
        config, ledger = self._config, self._ledger
        maker = answers = None
        if self.history and snapshot.release and (past := self.history.add(snapshot)):
            catalogue = Catalogue(snapshot.manifest, past)
            maker = PatchMaker(catalogue, self.history, snapshot.read)
            answers = HistoryAnswers(snapshot, past, catalogue)
        auctioneer = open_auction(
            snapshot, config.auction, ledger, sender, counts, self._progress, maker
        )
        # An XOR code is not encrypted by default, and must not give away the files' names.
        public = config.auction.lots or config.encrypted
        manifests = ManifestSender(snapshot, sender, public=public, history=answers)
        is_resuming = config.counts_clients and not self.has_opened
        finishers = ledger.finishers(snapshot.digest) if is_resuming else []
        return OpenSale(snapshot, auctioneer, manifests), finishers

    def open(self, sale: OpenSale, finishers: list[str], now: float) -> None:
        """Put on sale what ``prepare`` gave."""
        self.sale, membership = sale, self._membership
        if self.has_opened:
            membership.resume_absences(now)
            return
        self.has_opened = True
        membership.begin(finishers, now, resumed=self._ledger.interrupted or bool(finishers))
        if finishers:
            log.info(
                "resuming a run in which %d clients had finished this release, such as %s",
                len(finishers),
                quote(finishers[0]),
            )
        installed = m.Installed(sale.snapshot.release, sale.snapshot.name)
        for id in finishers:
            membership.members[id].on_installed(installed)

    def record(self, snapshot: Snapshot) -> list[BlockingJob]:
        """The job, if any, that copies a release into the history while it is being sold."""

        def done(result: None, now: float) -> None:
            self.recording -= 1

        if not (self.history and snapshot.release):
            return []
        self.recording += 1
        copy = partial(self.history.copy_pieces, snapshot, self._progress)
        return [BlockingJob(copy, done, ordered=False)]

    def end(self, now: float) -> None:
        if self.sale:
            self._membership.pause_absences(now)
        self.sale = None

    def on_leave(self, peer: Peer) -> None:
        if self.sale:
            self.sale.manifest_sender.leave(peer)
            if peer.member:
                self.sale.auctioneer.leave(peer)

    def explain_wait(self, peer: Peer) -> None:
        if self.ledger_problem:
            peer.outbox.put(m.Waiting("the server sells nothing until it can write its ledger"))
        elif self._membership.awaited:
            count = self._membership.wait_for
            peer.outbox.put(m.Waiting(f"the server starts once {count} clients have joined"))

    def tick(self, now: float) -> float:
        """Hand out the manifest and run the rounds, if it is time, and say when next to do so."""
        sale, membership, due = self.sale, self._membership, math.inf
        if sale and not (membership.awaited or membership.expected):
            sale.manifest_sender.tick(now)
            due = sale.manifest_sender.due
        if sale and self._is_ready and membership.may_sell and not self.ledger_problem:
            sale.auctioneer.tick(now)
            due = min(due, sale.auctioneer.due)
        return due
