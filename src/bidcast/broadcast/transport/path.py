"""Fits the broadcast to the clients that are connected: its rate, and the size of its datagrams."""

import logging
import math
from collections.abc import Set
from dataclasses import dataclass

from bidcast.broadcast.transport.rate_control import MBIT
from bidcast.broadcast.transport.sender import Sender
from bidcast.broadcast.transport.slow_clients import SlowClients
from bidcast.broadcast.wire.datagrams import FULL_SYMBOL, MTU
from bidcast.broadcast.wire.messages import Capabilities, Capability, Progress
from bidcast.model.errors import quote

log = logging.getLogger(__name__)

_SMALLER_MTUS = 1400, 1280, 576
_LARGE_SHARE, _LEAST_WASTE = 0.2, 1 << 18


@dataclass(eq=False)
class ClientPath:
    """What the server knows of the network's path to one client. ``PathController`` changes it."""

    id: str
    capabilities: Capabilities
    mtu: int  # as its control connection shows it
    buffer: int  # bytes that its socket can hold
    hearing: bool = False  # it has said that datagrams arrive
    deaf: bool = False  # it has said that none do
    detached: bool = False  # it is too slow, and has left the broadcast
    loss: float = 0.0
    trouble: str = ""  # its own account of that loss
    heard: int = 0  # datagrams, by its last report
    wants_data: bool = True


class PathController:
    """Chooses the datagram size and the highest rate that suit the connected clients.

    ``ceiling`` and ``mtu`` are the operator's, if given. Without a ceiling, the rate is held to
    ``cautious`` while a client is connected that cannot report congestion.
    """

    def __init__(
        self, sender: Sender, ceiling: float | None, cautious: float, mtu: int | None = None
    ) -> None:
        self.sender = sender
        self._ceiling, self._cautious = ceiling, cautious
        self._given_mtu = mtu and min(mtu, MTU)
        self._paths: dict[str, ClientPath] = {}
        self._lost: set[str] = set()
        # By client, since a smaller MTU must outlast its connection, and end with its fetch.
        self._probed_mtus: dict[str, int] = {}
        self.slow_clients = SlowClients(sender)
        self._before = 0, 0, 0  # bytes sent, repaired and sent directly when the first client came
        self._direct_bytes = 0
        self._warned = False

    @property
    def clients(self) -> Set[str]:
        """The ids of those that take part in the broadcast."""
        return self._paths.keys()

    def add(self, path: ClientPath) -> None:
        self._paths[path.id] = path
        self._lost.discard(path.id)
        self.sender.begin_probation()
        self._adjust()

    def remove(self, path: ClientPath, *, may_resume: bool = False) -> None:
        """The client's connection has ended. ``may_resume``: keep its repair until ``forget``."""
        if may_resume:
            self._lost.add(path.id)
        del self._paths[path.id]
        self.sender.rate_control.release(path.id)
        self._adjust()

    def forget(self, client: str) -> None:
        """The client's fetch has ended, so datagrams need no longer fit its path."""
        if client in self._probed_mtus or client in self._lost:
            self._probed_mtus.pop(client, None)
            self._lost.discard(client)
            self._adjust()

    def set_hearing(self, path: ClientPath, *, hearing: bool) -> None:
        path.hearing = hearing and not path.detached
        path.deaf = not path.hearing
        self._adjust()

    def on_progress(self, path: ClientPath, progress: Progress) -> list[str]:
        """Take a client's report, and give the ids of others that must now leave the broadcast."""
        has_heard_more = progress.heard > path.heard
        path.trouble, path.loss, path.heard = progress.trouble, progress.loss, progress.heard
        path.wants_data = progress.lacking > 0
        slow = self.slow_clients.on_progress(path.id) if has_heard_more and path.wants_data else {}
        leaving = [id for id in slow if id in self._paths]
        for id in leaving:
            self._paths[id].detached = True
            self.sender.rate_control.release(id)
            self.set_hearing(self._paths[id], hearing=False)
            log.warning(
                "%s takes only %.2f Mbit/s, less than --min-rate, and holds %s up; "
                "it goes on alone over TCP",
                *(quote(id), slow[id] / MBIT, quote(path.id)),
            )
        return leaving

    def on_slow(self, path: ClientPath, rate: int | None, now: float) -> None:
        """Take a report of congestion."""
        control = self.sender.rate_control
        if path.detached or rate is None:
            control.release(path.id)
            self.slow_clients.on_recovery(path.id)
        else:
            control.cut(rate, path.id)
            receiving = (
                each.id for each in self._paths.values() if each.hearing and each.wants_data
            )
            self.slow_clients.on_slow(path.id, rate, receiving, now)

    def on_too_big(self, path: ClientPath, size: int) -> bool:
        """Take a report that datagrams of ``size`` vanish, and say whether to start over."""
        family = self.sender.family
        packet = size + family.udp_overhead
        smaller = next((mtu for mtu in _SMALLER_MTUS if family.least_mtu <= mtu < packet), MTU)
        if (
            self._given_mtu
            or smaller >= self._probed_mtus.get(path.id, MTU)
            or not self._all_have(Capability.SMALL_DATAGRAMS)
        ):
            return False
        self._probed_mtus[path.id] = smaller
        self._adjust()
        log.warning(
            "packets of %d bytes do not reach %s; trying an MTU of %d (--mtu sets it at once)",
            packet,
            quote(path.id),
            smaller,
        )
        return True

    def warn_of_waste(self, direct_bytes: int) -> None:
        """Say once, while any client is here, that repair or direct fetches take a large share."""
        self._direct_bytes = direct_bytes
        now = self.sender.bytes, self.sender.repair_bytes, direct_bytes
        sent, repaired, direct = (new - old for new, old in zip(now, self._before, strict=True))
        if self._warned or repaired + direct < max(_LEAST_WASTE, _LARGE_SHARE * (sent + direct)):
            return
        troubled = [path for path in self._paths.values() if path.trouble]
        if worst := max(troubled, key=lambda path: path.loss, default=None):
            cause = f"{quote(worst.id)} says: {worst.trouble}"
        elif not self._all_have(Capability.FEEDBACK):
            cause = "clients of protocol 1 cannot say why; try a lower --rate, or upgrade them"
        else:
            return  # until a client has worked out the cause
        self._warned = True
        log.warning(
            "repair takes %.0f%% of the bytes sent, and direct fetches %.0f%%; %s",
            *(100 * repaired / (sent + direct), 100 * direct / (sent + direct), cause),
        )

    def _all_have(self, capability: Capability) -> bool:
        return all(capability in path.capabilities for path in self._paths.values())

    def _adjust(self) -> None:
        sender, paths = self.sender, self._paths.values()
        mtus = MTU, *self._probed_mtus.values(), *(path.mtu for path in paths)
        sender.symbol = FULL_SYMBOL
        if self._all_have(Capability.SMALL_DATAGRAMS):
            mtu = max(self._given_mtu or min(mtus), sender.family.least_mtu)
            sender.symbol = sender.envelope.symbol_size(mtu, sender.family)
        sender.groups = self._all_have(Capability.GROUPS)
        listening = [path for path in paths if not path.deaf]
        sender.buffer = min((path.buffer for path in listening), default=math.inf)
        sender.measured = any(Capability.FEEDBACK in path.capabilities for path in paths)
        sender.listened, sender.heard = bool(listening), any(path.hearing for path in listening)
        cautious = max(self._cautious, sender.rate_control.floor)
        unasked = math.inf if self._all_have(Capability.FEEDBACK) else cautious
        sender.rate_control.ceiling = self._ceiling or unasked
        if not paths:
            if not self._lost:
                sender.clear()
            sender.rate_control.restart()
            self.slow_clients.restart()
            self._before = sender.bytes, sender.repair_bytes, self._direct_bytes
            self._warned = False
