"""Lets clients in and sees them out, and tells each part of the server that must know."""

import logging
from collections import Counter, deque

from bidcast.broadcast.errors import ProtocolError, WarningLimiter
from bidcast.broadcast.fs.source import Snapshot
from bidcast.broadcast.jobs import BlockingJob
from bidcast.broadcast.session.broadcaster import Broadcaster
from bidcast.broadcast.session.fleet import Fleet
from bidcast.broadcast.session.membership import Event, Member, Membership, State
from bidcast.broadcast.session.peer import Peer
from bidcast.broadcast.session.seller import Seller
from bidcast.broadcast.session.server_config import ServerConfig
from bidcast.broadcast.wire import messages as m
from bidcast.broadcast.wire.abilities import server_capabilities
from bidcast.model.amounts import format_amount
from bidcast.model.errors import quote

log = logging.getLogger(__name__)

_RETURN_SECONDS = 2.0  # within which a request for the manifest is that of one just sent away


class Reception:
    """Keeps the connections, from a client's ``Enter`` to its last word."""

    def __init__(
        self,
        *,
        config: ServerConfig,
        membership: Membership,
        fleet: Fleet,
        broadcaster: Broadcaster,
        seller: Seller,
        counts: Counter[str],
    ) -> None:
        self.peers: dict[Peer, None] = {}  # every connection, oldest first
        self.clients: dict[str, Peer] = {}  # those that have a member
        self.leaving = 0  # clients that wait for the ledger before their connection closes
        self._config, self._membership, self._counts = config, membership, counts
        self._fleet, self._broadcaster, self._seller = fleet, broadcaster, seller
        self._attendance: dict[str, bytes | None] = {}  # not yet in the ledger
        self._sent_away: deque[tuple[float, str]] = deque(maxlen=m.MAX_CLIENTS)
        self._refusals = WarningLimiter(log)

    def take_attendance(self) -> dict[str, bytes | None]:
        """Who has come or finished since the last call, and which manifest they finished."""
        attendance, self._attendance = self._attendance, {}
        return attendance

    # Coming.

    def connect(self, peer: Peer) -> None:
        self.peers[peer] = None

    def claim_return(self, address: str, now: float) -> bool:
        """Whether a request for the manifest by HTTP is that of a client just sent away."""
        for sent_at, sent_from in self._sent_away:
            if sent_from == address and sent_at > now - _RETURN_SECONDS:
                self._sent_away.remove((sent_at, sent_from))
                return True
        return False

    def enter(self, peer: Peer, enter: m.Enter, now: float) -> None:
        """Take a client in, or refuse it, or raise ``ProtocolError``."""
        if feature := self._config.features.missing_from(enter.capabilities):
            raise ProtocolError(f"this server uses {feature}; {peer.adapter.upgrade_advice()}")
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
            self._fleet.on_enter(peer, peer.member)

    def admit(self, peer: Peer, snapshot: Snapshot, now: float) -> None:
        """Tell a client that has entered what is on sale, and on what terms."""
        if not peer.connected:
            return
        if (unread := snapshot.manifest.tree.unread) and not peer.abilities.takes_partial_trees:
            reason = f"it cannot read {quote(unread[0])}, and would send the rest"
            self.refuse(peer, f"{reason}; {peer.adapter.upgrade_advice()}", now)
            return
        config, broadcaster, sale = self._config, self._broadcaster, self._seller.sale
        _, digest = snapshot.encoding(type(peer.adapter))
        welcome = m.Welcome(
            manifest=digest,
            nonce=peer.nonce,
            cost=config.auction.cost,
            group=broadcaster.group,
            port=broadcaster.port,
            tag=broadcaster.tag,
        )
        has_history = bool(sale and sale.manifest_sender.history)
        admission = m.Admission(
            welcome,
            key=broadcaster.key,
            capabilities=server_capabilities(has_history=has_history),
            counting=bool(config.exit_after),
            rollout=bool(config.rollout) and peer.enter.stages,
        )
        peer.on_admit(admission, now)
        if peer.member:
            broadcaster.on_admit(peer)
            self._fleet.on_admit(peer)

    # Going.

    def follow(self, peer: Peer, member: Member, note: str, now: float) -> None:
        """Take a client off the auction and the broadcast, until there is a new release."""
        if member.state is not State.FOLLOWING:
            self._seller.on_leave(peer)
            self._broadcaster.on_follow(peer)
        if member.state in (State.FETCHING, State.IDLE):
            _log_finish(member, self._seller.balance(member.id))
        awaits_its_turn = member.installed.staged and not member.installed.why_staged
        if note and note != member.note and not awaits_its_turn:
            log.warning("%s: %s", quote(member.id), note)
        peer.move(Event.FOLLOW, now)
        member.note = note

    def part(self, peer: Peer, event: Event, now: float, note: str = "") -> BlockingJob:
        """Take a client's last word. The job closes once the ledger has all that it confirmed."""

        def close(result: None, now: float) -> None:
            self.leaving -= 1
            peer.close(m.Farewell() if event is Event.BYE else None)

        self._leave(peer, event, now, note)
        self.leaving += 1
        return BlockingJob(lambda: None, close)

    def note_finished(self, peer: Peer, snapshot: Snapshot) -> None:
        if peer.member:
            self._fleet.on_goodbye(peer, peer.member, snapshot)
        self._note_attendance(peer, snapshot.digest)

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
        self._counts["refused"] += 1
        if not peer.member:
            self._refusals.warn(f"refused a client at {peer.channel.address}: {reason}", now)
        self.dismiss(peer, m.Refused(reason, retry), now)

    def send_all_away(self, reason: str, now: float) -> None:
        for peer in [peer for peer in self.peers if peer.admitted]:
            self.dismiss(peer, m.Refused(reason, retry=True), now)

    def announce_new_release(self, now: float) -> None:
        """Have every client enter again: on the same connection if it can, or else on a new one."""
        reason = "the served folder has changed"
        for peer in list(self.clients.values()):
            if peer.admitted and peer.abilities.stays_between_releases:
                self._leave(peer, Event.SEND_AWAY, now, reason)
                self.peers[peer.supersede()] = None
        self.send_all_away(reason, now)

    def _leave(self, peer: Peer, event: Event, now: float, note: str) -> None:
        was_following = bool(peer.member and peer.member.state is State.FOLLOWING)
        peer.on_leave(event, now, note)
        del self.peers[peer]
        self._seller.on_leave(peer)
        # One that hangs up on its welcome has found that it has another manifest.
        coming_back = event is Event.SEND_AWAY or (event is Event.DISCONNECT and not peer.member)
        if coming_back and peer.abilities.gets_manifest_by_http:
            self._sent_away.append((now, peer.channel.address))
        if member := peer.member:
            del self.clients[peer.id]
            self._fleet.on_leave(peer)
            self._broadcaster.on_leave(peer, event)
            if was_following and event is Event.DISCONNECT:
                log.warning("the follower %s is lost: %s", quote(member.id), member.note)
            elif not (was_following and event is Event.SEND_AWAY):
                _log_departure(member, self._seller.balance(member.id))

    def _note_attendance(self, peer: Peer, finished: bytes | None) -> None:
        if peer.member and self._config.counts_clients:
            self._attendance[peer.id] = finished

    def _id_in_use(self, other: Peer, peer: Peer) -> str:
        reason = f"a client with the id {quote(other.id)} is already connected"
        if (address := other.channel.address) == peer.channel.address:
            return reason
        if self._config.has_credentials and "/" not in other.id:
            return (
                f"{reason} from {address}, so two machines use one personal credential; "
                "give each its own, or make one with 'bidcast credentials --shared'"
            )
        return f"{reason} from {address}; give each machine its own --id"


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
