"""What the operator is shown of a running server: its status and its metrics, but never a bid."""

import math
from collections import Counter
from collections.abc import Iterable, Iterator

from prometheus_client import CollectorRegistry, Metric, ProcessCollector, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily
from prometheus_client.registry import Collector

from bidcast.broadcast.fleet.roster import failure_of
from bidcast.broadcast.server import fleet_status
from bidcast.broadcast.session.fleet import Fleet
from bidcast.broadcast.session.membership import Member, State
from bidcast.broadcast.session.server_protocol import ServerProtocol
from bidcast.broadcast.transport.rate_control import MBIT
from bidcast.broadcast.wire.manifest import legible
from bidcast.broadcast.wire.status import ServerStatus
from bidcast.model.amounts import UNIT, to_decimal
from bidcast.model.errors import quote

_IDLE_NOTE = "its last bid lost, or did not come"

METRICS_TYPE = "text/plain; version=0.0.4; charset=utf-8"

_LABELS = "release", "name"
_COUNTS = {
    "rounds": "Rounds that sent something.",
    "transmissions": "Coded chunks sent, without repairs.",
    "served": "Chunks or lots sold.",
    "proofs": "Proofs of holding checked.",
    "dropped_claims": "Claims dropped for a wrong, missing or late proof.",
    "late": "Times that a client began to miss deadlines.",
    "inapplicable": "Rounds to which the mechanism did not apply, or that ran out of time.",
    "refused": "Requests and connections refused.",
    "control_bytes": "Bytes of manifests and control messages, in both directions.",
    "direct_bytes": "Bytes of chunks sent over the control channel.",
}


class Metrics(Collector):
    """Prometheus metrics, read from the protocol's counters at each scrape."""

    def __init__(self, protocol: ServerProtocol) -> None:
        self._protocol = protocol
        self._registry = CollectorRegistry()
        self._registry.register(self)
        ProcessCollector(registry=self._registry)

    def render(self) -> bytes:
        return generate_latest(self._registry)

    def collect(self) -> Iterator[Metric]:
        protocol = self._protocol
        counts, sender, seller = protocol.counts, protocol.sender, protocol.seller
        needed, found = protocol.membership.totals
        owed = seller.sale.auctioneer.owed if seller.sale else math.nan
        for name, meaning, value in (
            *((name, meaning, counts[name]) for name, meaning in _COUNTS.items()),
            ("revenue", "Sum of the prices charged.", counts["revenue"] / UNIT),
            ("cost", "Cost of the transmissions.", counts["cost"] / UNIT),
            ("datagrams", "Datagrams sent, with repairs.", sender.datagrams),
            ("repair_datagrams", "Datagrams sent as repairs.", sender.repairs),
            ("datagram_bytes", "Bytes of UDP payload sent.", sender.bytes),
        ):
            yield CounterMetricFamily(f"bidcast_{name}", meaning, value)
        for name, meaning, value in (
            ("clients", "Connected clients.", len(protocol.reception.clients)),
            ("owed", "Paid chunks or pieces not yet delivered.", owed),
            ("rate_bytes", "The pace of the broadcast, a second.", sender.rate_control.rate),
            ("needed_bytes", "Size of the files that all fetches wanted.", needed),
            ("found_bytes", "How much of that they found in their own folders.", found),
            ("ledger_failing", "1 while no sale can be recorded.", bool(seller.ledger_problem)),
        ):
            yield GaugeMetricFamily(f"bidcast_{name}", meaning, value)
        yield from self._release_metrics()
        yield from fleet_status.fleet_metrics(protocol.fleet)

    def _release_metrics(self) -> Iterator[Metric]:
        snapshot, membership = self._protocol.snapshots.current, self._protocol.membership
        release, members = snapshot.release if snapshot else "", membership.members.values()
        behind = sum(_is_behind(member, release) for member in members)
        failed = sum(bool(_hook_failure(member, self._protocol.fleet)) for member in members)
        is_withheld = bool(self._protocol.snapshots.problem)
        for name, meaning, value in (
            ("followers", "Clients that wait for the next release.", membership.followers),
            ("clients_behind", "Clients without this release.", behind),
            ("hooks_failed", "Clients whose hook failed for it.", failed),
            ("release_withheld", "1 if the folder as it stands is not on offer.", is_withheld),
        ):
            yield GaugeMetricFamily(f"bidcast_{name}", meaning, int(value))
        offered = GaugeMetricFamily("bidcast_release_info", "The release on offer.", labels=_LABELS)
        if snapshot and release:
            offered.add_metric([release, snapshot.name], 1)
        held = GaugeMetricFamily("bidcast_release_clients", "Clients with each.", labels=_LABELS)
        counts = Counter((member.installed.release, member.installed.name) for member in members)
        for labels, count in sorted(counts.items()):
            held.add_metric(labels, count)
        yield from (offered, held)


def server_status(protocol: ServerProtocol, task_problems: Iterable[str]) -> ServerStatus:
    """The whole server at this moment."""
    sender, snapshot = protocol.sender, protocol.snapshots.current
    needed, found = protocol.membership.totals
    fleet, seller = protocol.fleet, protocol.seller
    fleet.roll_call.note_news()
    problems = [legible(problem) for problem in task_problems]
    problems += map(legible, seller.history.problems.listed() if seller.history else ())
    release = snapshot.release if snapshot else ""
    if seller.ledger_problem:
        problems.append(f"nothing is sold, since {legible(seller.ledger_problem)}")
    problems += map(legible, fleet.problems)
    if protocol.snapshots.problem:
        problems.append(f"nothing new is on offer, since {legible(protocol.snapshots.problem)}")
    elif snapshot and (unread := snapshot.manifest.tree.unread):
        what = quote(legible(unread[0]))
        more = f" and {len(unread) - 1:,} more" if len(unread) > 1 else ""
        problems.append(f"cannot read {what}{more}; the log says why")
    return {
        "mechanism": protocol.config.auction.mechanism.name,
        "files": len(snapshot.manifest.files) if snapshot else 0,
        "release": release or None,
        "release_name": (snapshot and snapshot.name) or None,
        "waiting_for": protocol.membership.awaited,
        "rate": round(sender.rate_control.rate / MBIT, 2),
        "needed": needed,
        "found": found,
        "sent": sender.bytes + protocol.counts["direct_bytes"] + protocol.counts["control_bytes"],
        "repair": sender.repair_bytes,
        "direct": protocol.counts["direct_bytes"],
        "control": protocol.counts["control_bytes"],
        "problems": problems,
        "rollout": fleet_status.rollout_status(fleet),
        "relayed": fleet_status.relay_status(fleet, fleet.roll_call.entries.values()),
        "absent": fleet_status.absent_machines(fleet),
        "clients": [
            {
                "id": id,
                "address": member.address,
                "state": member.state.value,
                "needed": member.needed,
                "found": member.found,
                "lacking": member.lacking,
                "loss": round(member.loss, 4),
                "paid": to_decimal(seller.balance(id)),
                "note": _note(member, fleet),
                "last_seen": fleet_status.last_seen(fleet, id),
                "relayed": fleet_status.relayed_by(fleet, id),
                "release": member.installed.release or None,
                "release_name": member.installed.name or None,
                "behind": _is_behind(member, release),
                "hook_failure": _hook_failure(member, fleet),
                "staged": member.installed.staged or None,
                "on_trial": member.installed.on_trial or None,
            }
            for id, member in sorted(protocol.membership.members.items())
        ],
    }


def _note(member: Member, fleet: Fleet) -> str:
    idle = _IDLE_NOTE if member.state is State.IDLE else ""
    note = member.note or idle or member.installed.why_staged or _hook_failure(member, fleet)
    return "; ".join(dict.fromkeys(filter(None, (note, member.installed.problem))))


def _is_behind(member: Member, release: str) -> bool:
    return bool(release) and member.installed.release != release


def _hook_failure(member: Member, fleet: Fleet) -> str | None:
    return failure_of(member.installed, fleet.release, fleet.signature)
