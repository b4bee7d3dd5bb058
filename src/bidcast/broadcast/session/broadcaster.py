"""The server's end of the broadcast: who listens, under which key, and what they report."""

import logging
import secrets

from bidcast.broadcast.session.membership import Event
from bidcast.broadcast.session.peer import Peer
from bidcast.broadcast.session.server_config import ServerConfig
from bidcast.broadcast.transport.keys import KeySchedule
from bidcast.broadcast.transport.path import PathController
from bidcast.broadcast.transport.rate_control import RateController
from bidcast.broadcast.transport.sender import Sender
from bidcast.broadcast.wire import messages as m
from bidcast.broadcast.wire.datagrams import Envelope, family_of
from bidcast.model.errors import quote

log = logging.getLogger(__name__)

_LONGEST_LINGER = 1.0  # seconds

Report = m.Hearing | m.Need | m.Slow | m.Progress


class Broadcaster:
    """Keeps the ``sender`` fitted to the admitted clients, and tells them what it has sent."""

    def __init__(self, config: ServerConfig, destination: tuple[str, int]) -> None:
        self.group, self.port = destination
        self.tag = secrets.token_bytes(m.TAG_SIZE)
        rate_control = RateController(floor=config.floor)
        self.sender = Sender(Envelope(self.tag), rate_control, family_of(self.group))
        self._paths = PathController(
            self.sender, config.ceiling, config.cautious_ceiling, config.mtu
        )
        self._keys = KeySchedule(self.sender) if config.encrypted else None
        self._clients: dict[str, Peer] = {}  # with the followers, who get only the keys

    @property
    def key(self) -> m.Key | None:
        return self._keys.current if self._keys else None

    def renew_key(self) -> None:
        """Change the key of the datagrams at once, as a token was revoked."""
        if self._keys:
            self._announce_key(self._keys.renew())

    def advance_key(self) -> None:
        if self._keys and (key := self._keys.advance()):
            self._announce_key(key)

    def on_admit(self, peer: Peer) -> None:
        if self._keys and self._keys.upcoming:
            peer.outbox.put(self._keys.upcoming)
        self._clients[peer.id] = peer
        self._paths.add(peer.path)

    def on_follow(self, peer: Peer) -> None:
        self._paths.remove(peer.path)
        self._paths.forget(peer.id)

    def on_leave(self, peer: Peer, event: Event) -> None:
        self._clients.pop(peer.id, None)
        if peer.id in self._paths.clients:
            self._paths.remove(peer.path, may_resume=event is Event.DISCONNECT)
        if event in (Event.BYE, Event.FAIL):
            self.forget(peer.id)

    def forget(self, client: str) -> None:
        """The client's fetch has ended."""
        self._paths.forget(client)

    def on_report(self, peer: Peer, report: Report, now: float) -> None:
        """Take what a client says of the datagrams that it gets."""
        paths, path = self._paths, peer.path
        match report:
            case m.Hearing():
                paths.set_hearing(path, hearing=True)
            case m.Need():
                if path.deaf:  # only a client that hears asks for repair
                    paths.set_hearing(path, hearing=True)
                if answer := self.sender.repair(peer.id, report):
                    peer.outbox.put(answer, now + m.LINGER)
            case m.Slow():
                paths.on_slow(path, report.rate, now)
            case m.Progress():
                for id in paths.on_progress(path, report):
                    self._clients[id].outbox.put(m.Detach())

    def on_too_big(self, peer: Peer, size: int) -> bool:
        """Take a report that datagrams of this size vanish, and say whether to start over."""
        return self._paths.on_too_big(peer.path, size)

    def on_deaf(self, peer: Peer) -> None:
        if not peer.path.deaf:
            self._paths.set_hearing(peer.path, hearing=False)
            log.warning("%s gets no datagrams; serving it over the control channel", quote(peer.id))

    def tick(self, now: float, direct_bytes: int) -> float:
        """Tell the listeners of each finished transmission, and say when to be called next."""
        paths = self._paths
        for sent, audience in self.sender.take_finished():
            ids = paths.clients if audience is None else paths.clients & audience
            due = now + self._linger(len(ids))
            for id in ids:
                self._clients[id].outbox.put(sent, due)
        paths.warn_of_waste(direct_bytes)
        for id in paths.clients & paths.slow_clients.tick(now):
            # This says nothing new, but a client that is woken reports its progress.
            self._clients[id].outbox.put(m.Sent(self.sender.serial, 0))
        return paths.slow_clients.due

    def _linger(self, listeners: int) -> float:
        """How long the news of a transmission may wait to share a frame.

        A frame to each of many listeners is costly, and on a busy link repair is in no hurry.
        """
        if not self.sender.backlog:
            return m.LINGER
        return min(m.LINGER * (1 + listeners // 4), _LONGEST_LINGER)

    def _announce_key(self, key: m.Key) -> None:
        for peer in self._clients.values():
            peer.outbox.put(key)
