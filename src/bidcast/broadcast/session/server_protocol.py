"""The server's side of the protocol, without I/O."""

import logging
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from functools import partial

from bidcast.broadcast.errors import ProtocolError, SourceChanged, TransferError
from bidcast.broadcast.fleet.roster_file import RosterFile
from bidcast.broadcast.fs.history import History
from bidcast.broadcast.fs.source import Snapshot, Source
from bidcast.broadcast.fs.walk import ProgressCallback
from bidcast.broadcast.jobs import BlockingJob
from bidcast.broadcast.market.ledger import Ledger, Unrecordable
from bidcast.broadcast.market.meter import TrafficMeter
from bidcast.broadcast.session.broadcaster import Broadcaster
from bidcast.broadcast.session.fleet import Fleet
from bidcast.broadcast.session.membership import Event, Member, Membership, State
from bidcast.broadcast.session.peer import ControlChannel, Peer
from bidcast.broadcast.session.reception import Reception
from bidcast.broadcast.session.seller import OpenSale, Seller
from bidcast.broadcast.session.server_config import ServerConfig
from bidcast.broadcast.session.snapshot_switch import SnapshotSwitch, Waiter
from bidcast.broadcast.transport.sender import Sender
from bidcast.broadcast.wire import messages as m
from bidcast.broadcast.wire.adapter import Adapter
from bidcast.model.errors import InputError, quote

log = logging.getLogger(__name__)

_MAX_BACKLOG = 2 * m.MAX_PAYLOAD  # bytes that a client may leave unread


class ServerProtocol:
    """Passes each message to the part that it concerns, and gives each part its turn to act.

    The caller reports each connection, frame and disconnection. It then calls ``tick``, runs the
    jobs from ``take_jobs``, and polls ``sender`` for datagrams, which go to ``destination``.
    """

    def __init__(
        self,
        config: ServerConfig,
        source: Source,
        ledger: Ledger,
        roster: RosterFile,
        destination: tuple[str, int],
        progress: ProgressCallback,
        history: History | None = None,
    ) -> None:
        self.config = config
        self.counts: Counter[str] = Counter()
        self.membership = Membership(config.wait_for, config.wait_timeout, config.gather)
        self.snapshots = SnapshotSwitch(source, progress)
        self.broadcaster = Broadcaster(config, destination)
        self.fleet = Fleet(roster, config.rollout, self.membership, ledger, self.snapshots)
        self.seller = Seller(config, ledger, history, self.membership, progress)
        self.reception = Reception(
            config=config,
            membership=self.membership,
            fleet=self.fleet,
            broadcaster=self.broadcaster,
            seller=self.seller,
            counts=self.counts,
        )
        self._ledger, self._meter = ledger, TrafficMeter(ledger, self.sender, self.counts)
        self._jobs: list[BlockingJob] = []

    @property
    def sender(self) -> Sender:
        return self.broadcaster.sender

    @property
    def is_done(self) -> bool:
        """Whether ``--exit-after`` is reached, and all who finished have been told so."""
        goal = self.config.exit_after
        if not goal or self.membership.settled < goal:
            return False
        return not (self.reception.leaving or self.seller.recording or self.fleet.is_switching)

    def close_ledger(self) -> None:
        """End the run in the ledger, once every job is done."""
        membership, goal = self.membership, self.config.exit_after or 0
        self.fleet.close()
        if snapshot := self.snapshots.current:
            with suppress(TransferError):  # every charge is already safe
                self._meter.take_note(snapshot.manifest.chunk_size).work()
        self._ledger.close(
            finished=self.seller.has_opened and membership.settled == len(membership.members),
            job_done=membership.settled >= max(goal, self.config.wait_for),
        )

    def request_snapshot(self, address: str, waiter: Waiter, now: float) -> None:
        """Serve a client that asks for the manifest before it connects.

        The folder is read again, unless the client was just sent away. Otherwise each one that came
        back would find a busy file changed, and send the others away, for ever.
        """
        is_returning = self.reception.claim_return(address, now)

        def answer(snapshot: Snapshot, now: float) -> None:
            self.membership.resume_absences(now)
            waiter(snapshot, now)

        self.membership.pause_absences(now)  # it has not said who it is
        self.snapshots.request(answer, now, fresh=not is_returning)

    def connect(self, channel: ControlChannel, adapter: Adapter, now: float) -> Peer:
        peer = Peer(channel, adapter, self.membership, self._meter)
        self.reception.connect(peer)
        self._take(peer, adapter.opening, now)
        return peer

    def receive(self, peer: Peer, frame: bytes, now: float) -> int:
        """Take a frame, and say how many messages it had. A bad one ends that connection only."""
        self._meter.count_control(len(frame))
        return self._take(peer, partial(peer.adapter.from_client, frame), now)

    def disconnect(self, peer: Peer, now: float) -> None:
        self.reception.disconnect(peer, now)

    def dispatch(self, peer: Peer, message: m.FromClient, now: float) -> None:
        """Act on one message, or raise ``ProtocolError``."""
        if self.fleet.holds_back(peer, message, now):
            return
        reception = self.reception
        sale = self.seller.sale if peer.admitted else None
        match message:
            case m.Enter() if not peer.entered or (sale and not peer.member):
                reception.enter(peer, message, now)
                if peer.connected:
                    admit = partial(reception.admit, peer)
                    self.snapshots.request(admit, now, fresh=not message.again)
            case _ if peer.is_superseding:
                pass  # it left before the client heard of the new release
            case _ if not peer.entered:
                raise ProtocolError("the first message must be an Enter")
            case m.Quit():
                self._jobs.append(reception.part(peer, Event.FAIL, now, message.reason))
            case m.Bye() if sale:
                self._jobs.append(reception.part(peer, Event.BYE, now))
                reception.note_finished(peer, sale.snapshot)
            case m.Installed() if peer.member:
                self.fleet.on_installed(peer, peer.member, message)
            case m.Relayed() if peer.member:
                self.fleet.on_relayed(peer.member, message)
            case m.Follow() if sale and peer.member:
                reception.follow(peer, peer.member, message.note, now)
                self.fleet.on_follow(peer, peer.member, message, sale.auctioneer)
            case m.Ask() | m.AskOutline() | m.AskBlocks() | m.AskHistory() if sale:
                awaits_more = not self.membership.is_past_waiting
                sale.manifest_sender.ask(peer, message, now, awaits_more=awaits_more)
                if not peer.deliveries:
                    self.seller.explain_wait(peer)
            case m.Hello() if sale and peer.member:
                self._join(peer, peer.member, message, sale, now)
            case _ if sale and peer.member and peer.member.state is not State.FOLLOWING:
                self._route(peer, peer.member, message, sale, now)
            case _ if sale and peer.member and peer.abilities.stays_between_releases:
                pass  # what is left of its transfer
            case _:
                raise ProtocolError(f"{type(message).__name__} is out of place")

    def tick(self, now: float) -> float:
        """Act on all that has happened, send what is due, and say when to be called next."""
        self.broadcaster.advance_key()
        for peer, messages, refusal in self.fleet.tick(now):
            self._take(peer, messages.copy, now)
            if refusal:
                self.reception.dismiss(peer, refusal, now)
        due = min(self.fleet.due, self._follow_folder(now))
        if self.seller.sale:
            for member in self.membership.tick(now):
                self.broadcaster.forget(member.id)
            due = min(due, self.broadcaster.tick(now, self.counts["direct_bytes"]))
            due = min(due, self.membership.due, self.seller.tick(now))
        for peer in list(self.reception.peers):
            due = min(due, peer.flush(self.sender, now))
            if peer.channel.backlog > _MAX_BACKLOG:
                self.reception.disconnect(peer, now, "it does not read its messages")
                due = now
            elif read := peer.take_read():
                self._jobs.append(self._guarded(read))
        if snapshot := self.snapshots.current:
            if now >= self._meter.due:
                self._jobs.append(self._meter.take_note(snapshot.manifest.chunk_size))
            due = min(due, self._meter.due)
        return due

    def take_jobs(self) -> list[BlockingJob]:
        """The jobs to start now. The ledger's come first, since the others may wait for them."""
        sale = self.seller.sale
        jobs = list(map(self._guarded, sale.auctioneer.take_jobs())) if sale else []
        if attendance := self.reception.take_attendance():
            jobs.append(BlockingJob(partial(self._ledger.note_attendance, attendance)))
        jobs += self.fleet.take_jobs() + self._jobs
        self._jobs = []
        return jobs

    def _take(self, peer: Peer, translate: Callable[[], list[m.FromClient]], now: float) -> int:
        messages = []
        try:
            for message in (messages := translate()):
                if peer.connected:
                    self.dispatch(peer, message, now)
        except (ProtocolError, InputError) as error:
            self.reception.refuse(peer, str(error), now)
        return len(messages)

    def _join(self, peer: Peer, member: Member, hello: m.Hello, sale: OpenSale, now: float) -> None:
        peer.on_hello(hello, sale.snapshot.manifest, now)
        sale.auctioneer.join(peer, hello)
        self.fleet.on_hello(member, hello, sale.auctioneer)
        log.info("%s joined from %s", quote(peer.id), peer.channel.address)
        self.seller.explain_wait(peer)
        held_back = self.membership.join_wave(
            member, now, needs_data=any(hello.needs), following=peer.enter.following
        )
        if held_back and (gather := self.config.gather):
            peer.outbox.put(m.Waiting(f"the server gathers clients for up to {gather:g} s"))

    def _route(
        self, peer: Peer, member: Member, message: m.FromClient, sale: OpenSale, now: float
    ) -> None:
        """Pass on a message of a client's transfer."""
        match message:
            case m.Hearing() | m.Need() | m.Slow():
                self.broadcaster.on_report(peer, message, now)
            case m.Progress():
                member.on_progress(message)
                self.broadcaster.on_report(peer, message, now)
            case m.TooBig():
                if self.broadcaster.on_too_big(peer, message.size):
                    self.reception.send_all_away("it is changing to smaller datagrams", now)
            case _:
                sale.auctioneer.receive(peer, message)
                if isinstance(message, m.Fetch) and message.deaf:
                    self.broadcaster.on_deaf(peer)

    # Following the served folder.

    def _follow_folder(self, now: float) -> float:
        snapshots, membership = self.snapshots, self.membership
        if now >= snapshots.scan_due(now):
            self._jobs.append(snapshots.begin_scan(now, forgive=not membership.is_recovering))
        if snapshot := snapshots.next_snapshot(now, lambda: membership.put_off):
            if self.seller.has_opened:
                files, release = len(snapshot.manifest.files), snapshot.release or "none"
                log.info("the folder has changed; it now has %d files (release %s)", files, release)
            self._end_sale(now)
            prepare = partial(self.seller.prepare, snapshot, self.sender, self.counts)
            self._jobs.append(BlockingJob(prepare, self._open_sale))
        return min(snapshots.due, snapshots.scan_due(now))

    def _end_sale(self, now: float) -> None:
        if self.seller.ledger_problem:
            self.reception.send_all_away("it cannot write its ledger", now)
        self.reception.announce_new_release(now)
        self._jobs = self.take_jobs()  # the next auction must find all deliveries in the ledger
        self.seller.end(now)

    def _open_sale(self, prepared: tuple[OpenSale, list[str]], now: float) -> None:
        sale, finishers = prepared
        self.seller.open(sale, finishers, now)
        self._jobs += self.seller.record(sale.snapshot)
        self.fleet.offer(sale.snapshot)
        self.snapshots.reopen(now)

    def _guarded(self, job: BlockingJob) -> BlockingJob:
        """Make a job that reads the snapshot on sale end that sale if it cannot go on."""
        sale = self.seller.sale

        def work() -> object:
            try:
                return job.work()
            except (SourceChanged, Unrecordable) as obstacle:
                return obstacle

        def done(result: object, now: float) -> None:
            if not isinstance(result, SourceChanged | Unrecordable):
                job.done(result, now)
            elif sale is self.seller.sale:
                if isinstance(result, SourceChanged):
                    log.info("%s changed while it was being served", quote(result.path))
                    self.snapshots.on_failed_read(result.path)
                else:
                    self.snapshots.withdraw()
                self._end_sale(now)

        return BlockingJob(work, done, job.ordered)
