"""The server's side of the protocol, without I/O."""

import logging
import math
import secrets
from collections import Counter, deque
from collections.abc import Callable, Collection
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

from bidcast.broadcast.errors import ProtocolError, SourceChanged, TransferError, WarningLimiter
from bidcast.broadcast.fleet.rollout import Policy
from bidcast.broadcast.fleet.roster_file import RosterFile
from bidcast.broadcast.fs.history import History
from bidcast.broadcast.fs.source import Snapshot, Source
from bidcast.broadcast.fs.walk import ProgressCallback
from bidcast.broadcast.jobs import BlockingJob
from bidcast.broadcast.market.auction_config import AuctionConfig
from bidcast.broadcast.market.auctioneer import Auctioneer
from bidcast.broadcast.market.ledger import Ledger, Unrecordable
from bidcast.broadcast.market.meter import TrafficMeter
from bidcast.broadcast.market.patches.catalogue import Catalogue
from bidcast.broadcast.market.patches.maker import PatchMaker
from bidcast.broadcast.market.setup import open_auction
from bidcast.broadcast.session.fleet import Fleet
from bidcast.broadcast.session.manifest_sender import HistoryAnswers, ManifestSender
from bidcast.broadcast.session.membership import Event, Member, Membership, State
from bidcast.broadcast.session.peer import ControlChannel, Peer
from bidcast.broadcast.session.snapshot_switch import SnapshotSwitch, Waiter
from bidcast.broadcast.transport.keys import KeySchedule
from bidcast.broadcast.transport.path import PathController
from bidcast.broadcast.transport.rate_control import RateController
from bidcast.broadcast.transport.sender import Sender
from bidcast.broadcast.wire import messages as m
from bidcast.broadcast.wire.adapter import Adapter
from bidcast.broadcast.wire.datagrams import Envelope, family_of
from bidcast.model.amounts import format_amount
from bidcast.model.errors import InputError, quote

log = logging.getLogger(__name__)

_MAX_BACKLOG = 2 * m.MAX_PAYLOAD  # bytes that a client may leave unread
_RETURN_SECONDS = 2.0  # within which a request for the manifest is that of one just sent away


class ServerConfig(NamedTuple):
    """The operator's choices, as far as the protocol needs them. Rates are in bytes a second."""

    auction: AuctionConfig
    wait_for: int = 0
    wait_timeout: float | None = None
    gather: float | None = None
    exit_after: int | None = None
    ceiling: float | None = None
    cautious_ceiling: float = math.inf  # while a client cannot report congestion
    floor: float = 0.0
    mtu: int | None = None
    encrypted: bool = False
    has_credentials: bool = False
    rollout: Policy | None = None


class OpenSale(NamedTuple):
    """All that belongs to the snapshot on sale."""

    snapshot: Snapshot
    auctioneer: Auctioneer[Any]
    manifest_sender: ManifestSender


class ServerProtocol:
    """Admits clients, routes their messages, and tells them when the folder changes.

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
        self.config, self.history = config, history
        self._recording = 0  # releases whose pieces are being copied into the history
        self.counts: Counter[str] = Counter()
        self.membership = Membership(config.wait_for, config.wait_timeout, config.gather)
        self.snapshots = SnapshotSwitch(source, progress)
        self.peers: dict[Peer, None] = {}  # every connection, oldest first
        self.clients: dict[str, Peer] = {}  # those that have a member
        self.sale: OpenSale | None = None
        self.ready = False  # whether rounds can be cleared at full speed
        self.has_opened = False
        self._ledger, self._destination, self._progress = ledger, destination, progress
        self._tag = secrets.token_bytes(m.TAG_SIZE)
        rate_control, family = RateController(floor=config.floor), family_of(destination[0])
        self.sender = Sender(Envelope(self._tag), rate_control, family)
        self._paths = PathController(
            self.sender, config.ceiling, config.cautious_ceiling, config.mtu
        )
        self._meter = TrafficMeter(ledger, self.sender, self.counts)
        self.fleet = Fleet(roster, config.rollout, self.membership, ledger)
        self._keys = KeySchedule(self.sender) if config.encrypted else None
        self._jobs: list[BlockingJob] = []
        self._attendance: dict[str, bytes | None] = {}  # not yet in the ledger
        self._leaving = 0  # clients that wait for the ledger before their connection closes
        self._sent_away: deque[tuple[float, str]] = deque(maxlen=m.MAX_CLIENTS)
        self._refusals = WarningLimiter(log)

    @property
    def is_done(self) -> bool:
        """Whether ``--exit-after`` is reached, and all who finished have been told so."""
        goal = self.config.exit_after
        if not goal or self.membership.settled < goal:
            return False
        return not (self._leaving or self._recording or self.fleet.is_switching)

    def close_ledger(self) -> None:
        """End the run in the ledger, once every job is done."""
        membership, goal = self.membership, self.config.exit_after or 0
        self.fleet.close()
        if snapshot := self.snapshots.current:
            with suppress(TransferError):  # every charge is already safe
                self._meter.take_note(snapshot.manifest.chunk_size).work()
        self._ledger.close(
            finished=self.has_opened and membership.settled == len(membership.members),
            job_done=membership.settled >= max(goal, self.config.wait_for),
        )

    @property
    def ledger_problem(self) -> str:
        """Why no sale can be recorded, and so none is made."""
        return self._ledger.problem

    def balance(self, client: str) -> int:
        """All that the ledger has charged a client, in this run and in earlier ones."""
        return self._ledger.balances[client]

    def set_ready(self) -> None:
        self.ready = True

    def renew_key(self) -> None:
        """Change the key of the datagrams at once, as a token was revoked."""
        if self._keys:
            self._announce_key(self._keys.renew())

    def missing_feature(self, capabilities: Collection[str]) -> str | None:
        """What this server uses that a client with these capabilities lacks, if anything."""
        for used, capability, feature in (
            (self.config.auction.lots, m.Capability.LOTS, "the erasure code"),
            (self.config.auction.mechanism.sealed, m.Capability.SEALED_LOTS, "sealed lots"),
            (self.config.encrypted, m.Capability.ENCRYPTION, "encryption"),
        ):
            if used and capability not in capabilities:
                return feature
        return None

    def request_snapshot(self, address: str, waiter: Waiter, now: float) -> None:
        """Serve a client that asks for the manifest before it connects.

        The folder is read again, unless the client was just sent away. If each of those had it
        read, one busy file would restart them all for ever.
        """
        recent = (entry for entry in self._sent_away if entry[0] > now - _RETURN_SECONDS)
        if returning := next((entry for entry in recent if entry[1] == address), None):
            self._sent_away.remove(returning)

        def answer(snapshot: Snapshot, now: float) -> None:
            self.membership.resume_absences(now)
            waiter(snapshot, now)

        self.membership.pause_absences(now)  # it has not said who it is
        self.snapshots.request(answer, now, fresh=not returning)

    def connect(self, channel: ControlChannel, adapter: Adapter, now: float) -> Peer:
        peer = Peer(channel, adapter, self.membership, self._meter)
        self.peers[peer] = None
        self._take(peer, adapter.opening, now)
        return peer

    def receive(self, peer: Peer, frame: bytes, now: float) -> int:
        """Take a frame, and say how many messages it had. A bad one ends that connection only."""
        self._meter.count_control(len(frame))
        return self._take(peer, partial(peer.adapter.from_client, frame), now)

    def disconnect(self, peer: Peer, now: float, note: str = "its connection broke") -> None:
        if peer.connected:
            self._leave(peer, Event.DISCONNECT, now, note)
            peer.close()

    def dismiss(self, peer: Peer, refusal: m.Refused, now: float) -> None:
        """Close a connection, and tell the client why and whether to come back."""
        if peer.connected:
            self._leave(peer, Event.SEND_AWAY if refusal.retry else Event.FAIL, now, refusal.reason)
            peer.close(refusal)

    def refuse(self, peer: Peer, reason: str, now: float, *, retry: bool = False) -> None:
        """Dismiss a client for something that it did."""
        self.counts["refused"] += 1
        if not peer.member:
            self._refusals.warn(f"refused a client at {peer.channel.address}: {reason}", now)
        self.dismiss(peer, m.Refused(reason, retry), now)

    def dispatch(self, peer: Peer, message: m.FromClient, now: float) -> None:
        """Act on one message, or raise ``ProtocolError``."""
        if self.fleet.holds_back(peer, message, now):
            return
        sale = self.sale if peer.admitted else None
        match message:
            case m.Enter() if not peer.entered or (sale and not peer.member):
                self._enter(peer, message, now)
            case _ if peer.is_superseding:
                pass  # it left before the client heard of the new release
            case _ if not peer.entered:
                raise ProtocolError("the first message must be an Enter")
            case m.Quit():
                self._part(peer, Event.FAIL, now, message.reason)
            case m.Bye() if sale:
                self._part(peer, Event.BYE, now)
                self._note_finished(peer, sale.snapshot)
            case m.Installed() if peer.member:
                self.fleet.on_installed(peer, peer.member, message)
            case m.Relayed() if peer.member:
                self.fleet.on_relayed(peer.member, message)
            case m.Follow() if sale and peer.member:
                self._follow(peer, peer.member, message.note, sale, now)
                self.fleet.on_follow(peer, peer.member, message, sale.auctioneer)
            case m.Ask() | m.AskOutline() | m.AskBlocks() | m.AskHistory() if sale:
                sale.manifest_sender.ask(peer, message, now)
                if not peer.deliveries:
                    self._explain_wait(peer)
            case m.Hello() if sale and peer.member:
                peer.on_hello(message, sale.snapshot.manifest, now)
                sale.auctioneer.join(peer, message)
                self.fleet.on_hello(peer.member, message, sale.auctioneer)
                log.info("%s joined from %s", quote(peer.id), peer.channel.address)
                self._explain_wait(peer)
                terms = {"needs_data": any(message.needs), "following": peer.enter.following}
                if self.membership.join_wave(peer.member, now, **terms) and self.config.gather:
                    wait = f"the server gathers clients for up to {self.config.gather:g} s"
                    peer.outbox.put(m.Waiting(wait))
            case _ if sale and peer.member and peer.member.state is not State.FOLLOWING:
                self._route(peer, peer.member, message, sale.auctioneer, now)
            case _ if sale and peer.member and peer.can(m.Capability.STAYING):
                pass  # what is left of its transfer
            case _:
                raise ProtocolError(f"{type(message).__name__} is out of place")

    def tick(self, now: float) -> float:
        """Act on all that has happened, send what is due, and say when to be called next."""
        if self._keys and (key := self._keys.advance()):
            self._announce_key(key)
        for peer, messages, refusal in self.fleet.tick(now):
            self._take(peer, messages.copy, now)
            if refusal:
                self.dismiss(peer, refusal, now)
        due = min(self.fleet.due, self._follow_folder(now))
        due = min(due, self._run_sale(self.sale, now) if self.sale else math.inf)
        for peer in list(self.peers):
            due = min(due, peer.flush(self.sender, now))
            if peer.channel.backlog > _MAX_BACKLOG:
                self.disconnect(peer, now, "it does not read its messages")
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
        jobs = list(map(self._guarded, self.sale.auctioneer.take_jobs())) if self.sale else []
        if self._attendance:
            jobs.append(BlockingJob(partial(self._ledger.note_attendance, self._attendance)))
        jobs += self.fleet.take_jobs() + self._jobs
        self._attendance, self._jobs = {}, []
        return jobs

    def _take(self, peer: Peer, translate: Callable[[], list[m.FromClient]], now: float) -> int:
        messages = []
        try:
            for message in (messages := translate()):
                if peer.connected:
                    self.dispatch(peer, message, now)
        except (ProtocolError, InputError) as error:
            self.refuse(peer, str(error), now)
        return len(messages)

    # Coming and going.

    def _enter(self, peer: Peer, enter: m.Enter, now: float) -> None:
        if feature := self.missing_feature(enter.capabilities):
            raise ProtocolError(f"this server uses {feature}; {_upgrade(peer)}")
        if not enter.looking:
            if not peer.channel.allows(m.check_id(enter.id)):
                raise ProtocolError(f"the token is not that of {quote(enter.id)}")
            if other := self.clients.get(enter.id):
                if not enter.instance or enter.instance != other.enter.instance:
                    self.refuse(peer, self._id_in_use(other, peer), now, retry=True)
                    return
                self.disconnect(other, now)  # the client noticed first that it is dead
        peer.on_enter(enter, now)
        if peer.member:
            self.clients[peer.id] = peer
            self._note_attendance(peer, None)
            self.fleet.on_enter(peer, peer.member)
        self.snapshots.request(partial(self._admit, peer), now, fresh=not enter.again)

    def _admit(self, peer: Peer, snapshot: Snapshot, now: float) -> None:
        if not peer.connected:
            return
        if (unread := snapshot.manifest.tree.unread) and not peer.can(m.Capability.PARTIAL_TREES):
            reason = f"it cannot read {quote(unread[0])}, and would send the rest; {_upgrade(peer)}"
            self.refuse(peer, reason, now)
            return
        _, manifest = snapshot.encoding(type(peer.adapter))
        terms = self.config.auction.cost, *self._destination, self._tag
        welcome, counting = m.Welcome(manifest, peer.nonce, *terms), bool(self.config.exit_after)
        key, upcoming = (self._keys.current, self._keys.upcoming) if self._keys else (None, None)
        rollout = bool(self.config.rollout) and peer.enter.stages
        peer.on_admit(m.Admission(welcome, key, self._capabilities, counting, rollout), now)
        if peer.member:
            if upcoming:
                peer.outbox.put(upcoming)
            self._paths.add(peer.path)
            self.fleet.on_admit(peer)

    @property
    def _capabilities(self) -> tuple[str, ...]:
        has_bases = self.sale and self.sale.manifest_sender.history
        return tuple(c for c in Adapter.capabilities if has_bases or c != m.Capability.PATCHES)

    def _follow(self, peer: Peer, member: Member, note: str, sale: OpenSale, now: float) -> None:
        """Take a client off the auction and the broadcast, until there is a new release."""
        if member.state is not State.FOLLOWING:
            sale.auctioneer.leave(peer)
            sale.manifest_sender.leave(peer)
            self._paths.remove(peer.path)
            self._paths.forget(peer.id)
        if member.state in (State.FETCHING, State.IDLE):
            _log_finish(member, self.balance(member.id))
        is_in_line = member.installed.staged and not member.installed.why_staged
        if note and note != member.note and not is_in_line:
            log.warning("%s: %s", quote(member.id), note)
        peer.move(Event.FOLLOW, now)
        member.note = note

    def _part(self, peer: Peer, event: Event, now: float, note: str = "") -> None:
        """Take a client's last word, and close once the ledger has all that it confirmed."""

        def close(result: None, now: float) -> None:
            self._leaving -= 1
            peer.close(m.Farewell() if event is Event.BYE else None)

        self._leave(peer, event, now, note)
        self._leaving += 1
        self._jobs.append(BlockingJob(lambda: None, close))

    def _leave(self, peer: Peer, event: Event, now: float, note: str) -> None:
        was_following = bool(peer.member and peer.member.state is State.FOLLOWING)
        peer.on_leave(event, now, note)
        del self.peers[peer]
        if self.sale:
            self.sale.manifest_sender.leave(peer)
        # One that hangs up on its welcome has found that it has another manifest.
        coming_back = event is Event.SEND_AWAY or (event is Event.DISCONNECT and not peer.member)
        if coming_back and not peer.can(m.Capability.CONTROL_MANIFEST):
            self._sent_away.append((now, peer.channel.address))
        if member := peer.member:
            del self.clients[peer.id]
            self.fleet.on_leave(peer)
            if self.sale:
                self.sale.auctioneer.leave(peer)
            if peer.admitted and not was_following:
                self._paths.remove(peer.path, may_resume=event is Event.DISCONNECT)
            if event in (Event.BYE, Event.FAIL):
                self._paths.forget(peer.id)
            if was_following and event is Event.DISCONNECT:
                log.warning("the follower %s is lost: %s", quote(member.id), member.note)
            elif not (was_following and event is Event.SEND_AWAY):
                _log_departure(member, self.balance(member.id))

    def _announce_key(self, key: m.Key) -> None:
        for peer in self.clients.values():
            if peer.admitted:
                peer.outbox.put(key)

    def _send_all_away(self, reason: str, now: float) -> None:
        for peer in [peer for peer in self.peers if peer.admitted]:
            self.dismiss(peer, m.Refused(reason, retry=True), now)

    def _announce_new_release(self, now: float) -> None:
        """Have every client enter again: on the same connection if it can, or else on a new one."""
        reason = "the served folder has changed"
        for peer in list(self.clients.values()):
            if peer.admitted and peer.can(m.Capability.STAYING):
                self._leave(peer, Event.SEND_AWAY, now, reason)
                self.peers[peer.supersede()] = None
        self._send_all_away(reason, now)

    def _note_finished(self, peer: Peer, snapshot: Snapshot) -> None:
        if peer.member and not peer.can(m.Capability.TURNS):  # the others say what they have
            implied = m.Installed(snapshot.release, snapshot.name)
            self.fleet.on_older_goodbye(peer, peer.member, implied)
        self._note_attendance(peer, snapshot.digest)

    def _note_attendance(self, peer: Peer, finished: bytes | None) -> None:
        if peer.member and self._counts_clients:
            self._attendance[peer.id] = finished

    @property
    def _counts_clients(self) -> bool:
        """Whether a restart would need to know who has been here."""
        return bool(self.config.exit_after) or (self.config.wait_for > 1 and not self.config.gather)

    def _explain_wait(self, peer: Peer) -> None:
        if self.ledger_problem:
            peer.outbox.put(m.Waiting("the server sells nothing until it can write its ledger"))
        elif self.membership.awaited:
            count = self.membership.wait_for
            peer.outbox.put(m.Waiting(f"the server starts once {count} clients have joined"))

    def _id_in_use(self, other: Peer, peer: Peer) -> str:
        reason = f"a client with the id {quote(other.id)} is already connected"
        if (address := other.channel.address) == peer.channel.address:
            return reason
        if self.config.has_credentials and "/" not in other.id:
            return (
                f"{reason} from {address}, so two machines use one personal credential; "
                "give each its own, or make one with 'bidcast credentials --shared'"
            )
        return f"{reason} from {address}; give each machine its own --id"

    # Selling.

    def _route(
        self,
        peer: Peer,
        member: Member,
        message: m.FromClient,
        auctioneer: Auctioneer[Any],
        now: float,
    ) -> None:
        paths, path = self._paths, peer.path
        match message:
            case m.Hearing():
                paths.set_hearing(path, hearing=True)
            case m.Need():
                if path.deaf:  # only a client that hears asks for repair
                    paths.set_hearing(path, hearing=True)
                if answer := self.sender.repair(peer.id, message):
                    peer.outbox.put(answer, now + m.LINGER)
            case m.Slow():
                paths.on_slow(path, message.rate, now)
            case m.TooBig():
                if paths.on_too_big(path, message.size):
                    self._send_all_away("it is changing to smaller datagrams", now)
            case m.Progress():
                member.on_progress(message)
                for id in paths.on_progress(path, message):
                    self.clients[id].outbox.put(m.Detach())
            case _:
                auctioneer.receive(peer, message)
                if isinstance(message, m.Fetch) and message.deaf and not path.deaf:
                    paths.set_hearing(path, hearing=False)
                    log.warning(
                        "%s gets no datagrams; serving it over the control channel", quote(peer.id)
                    )

    def _run_sale(self, sale: OpenSale, now: float) -> float:
        for member in self.membership.tick(now):
            self._paths.forget(member.id)
        for sent, audience in self.sender.take_finished():
            ids = self._paths.clients if audience is None else self._paths.clients & audience
            # A frame to each of a fleet is dear, and while the link is busy repair is in no hurry.
            linger = min(m.LINGER * (1 + len(ids) // 4 * bool(self.sender.backlog)), 1.0)
            for id in ids:
                self.clients[id].outbox.put(sent, now + linger)
        self._paths.warn_of_waste(self.counts["direct_bytes"])
        for id in self._paths.clients & self._paths.slow_clients.tick(now):
            # This says nothing new, but a client that is woken reports its progress.
            self.clients[id].outbox.put(m.Sent(self.sender.serial, 0))
        due = min(self.membership.due, self._paths.slow_clients.due)
        if not (self.membership.awaited or self.membership.expected):
            sale.manifest_sender.tick(now)
            due = min(due, sale.manifest_sender.due)
        if self.ready and self.membership.may_sell and not self.ledger_problem:
            sale.auctioneer.tick(now)
            due = min(due, sale.auctioneer.due)
        return due

    # Following the served folder.

    def _follow_folder(self, now: float) -> float:
        snapshots, membership = self.snapshots, self.membership
        if now >= snapshots.scan_due(now):
            self._jobs.append(snapshots.begin_scan(now, forgive=not membership.is_recovering))
        if snapshot := snapshots.next_snapshot(now, lambda: membership.put_off):
            if self.has_opened:
                files, release = len(snapshot.manifest.files), snapshot.release or "none"
                log.info("the folder has changed; it now has %d files (release %s)", files, release)
            self._end_sale(now)
            self._jobs.append(BlockingJob(partial(self._prepare_sale, snapshot), self._open_sale))
        return min(snapshots.due, snapshots.scan_due(now))

    def _end_sale(self, now: float) -> None:
        if self.ledger_problem:
            self._send_all_away("it cannot write its ledger", now)
        self._announce_new_release(now)
        self._jobs = self.take_jobs()  # the next auction must find all deliveries in the ledger
        if self.sale:
            self.membership.pause_absences(now)
        self.sale = None

    def _prepare_sale(self, snapshot: Snapshot) -> tuple[OpenSale, list[str]]:
        """Runs as a job. Also gives the clients that finished before the server restarted."""
        config, ledger, sender = self.config, self._ledger, self.sender
        maker = answers = None
        if self.history and snapshot.release and (past := self.history.add(snapshot)):
            catalogue = Catalogue(snapshot.manifest, past)
            maker = PatchMaker(catalogue, self.history, snapshot.read)
            answers = HistoryAnswers(snapshot, past, catalogue)
        auction = open_auction(
            snapshot, config.auction, ledger, sender, self.counts, self._progress, maker
        )
        # An XOR code's datagrams are readable by default, and the names in it were never public.
        public = config.auction.lots or config.encrypted
        manifests = ManifestSender(snapshot, sender, public=public, history=answers)
        resuming = self._counts_clients and not self.has_opened
        return OpenSale(snapshot, auction, manifests), ledger.finishers(snapshot.digest) * resuming

    def _open_sale(self, prepared: tuple[OpenSale, list[str]], now: float) -> None:
        self.sale, finishers = prepared
        if not self.has_opened:
            self.has_opened = True
            resumed = self._ledger.interrupted or bool(finishers)
            snapshot = self.sale.snapshot
            self.membership.begin(finishers, now, resumed=resumed)
            if finishers:
                log.info(
                    "resuming a run in which %d clients had finished this release, such as %s",
                    *(len(finishers), quote(finishers[0])),
                )
            for id in finishers:
                self.membership.members[id].on_installed(
                    m.Installed(snapshot.release, snapshot.name)
                )
        else:
            self.membership.resume_absences(now)
        self._record(self.sale.snapshot)
        self.fleet.offer(self.sale.snapshot)
        self.snapshots.reopen(now)

    def _record(self, snapshot: Snapshot) -> None:
        """Copy a release into the history while it is being sold."""

        def done(result: None, now: float) -> None:
            self._recording -= 1

        if self.history and snapshot.release:
            self._recording += 1
            copy = partial(self.history.copy_pieces, snapshot, self._progress)
            self._jobs.append(BlockingJob(copy, done, ordered=False))

    def _guarded(self, job: BlockingJob) -> BlockingJob:
        """Make a job that reads the snapshot on sale end that sale if it cannot go on."""
        sale = self.sale

        def work() -> object:
            try:
                return job.work()
            except (SourceChanged, Unrecordable) as obstacle:
                return obstacle

        def done(result: object, now: float) -> None:
            if not isinstance(result, SourceChanged | Unrecordable):
                job.done(result, now)
            elif sale is self.sale:
                if isinstance(result, SourceChanged):
                    log.info("%s changed while it was being served", quote(result.path))
                    self.snapshots.on_failed_read(result.path)
                else:
                    self.snapshots.withdraw()
                self._end_sale(now)

        return BlockingJob(work, done, job.ordered)


def _upgrade(peer: Peer) -> str:
    return f"upgrade bidcast on this client, which speaks protocol {peer.adapter.number}"


def _log_finish(member: Member, balance: int) -> None:
    log.info(
        "%s finished: it needed %s bytes, found %s locally, and has paid %s in all",
        quote(member.id),
        f"{member.needed:,}",
        f"{member.found:,}",
        format_amount(balance),
    )


def _log_departure(member: Member, balance: int) -> None:
    who = quote(member.id)
    if member.state is State.FINISHED:
        _log_finish(member, balance)
    elif member.state is State.FAILED:
        log.warning("%s failed: %s", who, member.note)
    elif member.state is State.SENT_AWAY:
        log.info("%s is sent away before it has finished: %s", who, member.note)
    else:
        log.warning("%s is lost before it has finished: %s", who, member.note)
