"""What the operator is shown of the roster, the relays and the rollout."""

from collections.abc import Iterable, Iterator
from datetime import UTC, datetime

from prometheus_client import Metric
from prometheus_client.core import GaugeMetricFamily

from bidcast.broadcast.fleet.rollout import Wave
from bidcast.broadcast.fleet.roster import RosterEntry, sums_behind
from bidcast.broadcast.session.fleet import Fleet
from bidcast.broadcast.wire.status import AbsentStatus, RelayStatus, RolloutStatus

_MOST_SERIES = 1000  # of one metric, since each costs the monitoring system memory


def absent_machines(fleet: Fleet) -> list[AbsentStatus]:
    return [
        {
            "id": entry.id,
            "last_seen": _iso_time(entry.last_seen),
            "release": entry.installed.release or None,
            "release_name": entry.installed.name or None,
        }
        for entry in fleet.roll_call.absent
    ]


def last_seen(fleet: Fleet, id: str) -> str | None:
    entry = fleet.roll_call.entries.get(id)
    return _iso_time(fleet.roll_call.last_seen(entry)) if entry else None


def relayed_by(fleet: Fleet, id: str) -> RelayStatus | None:
    entry = fleet.roll_call.entries.get(id)
    return relay_status(fleet, [entry]) if entry and entry.relayed else None


def relay_status(fleet: Fleet, entries: Iterable[RosterEntry]) -> RelayStatus:
    sums = [
        sums_behind(entry, fleet.release, fleet.signature) for entry in entries if entry.relayed
    ]
    return {
        "machines": sum(each.machines for each in sums),
        "behind": sum(each.behind for each in sums),
        "hooks_failed": sum(each.failed for each in sums),
        "absent": sum(each.absent for each in sums),
        "hook_failure": next((each.example for each in sums if each.failed), None),
    }


def rollout_status(fleet: Fleet) -> RolloutStatus | None:
    if not (fleet.release and fleet.turns and (decision := fleet.turns.decision)):
        return None
    return {
        "wave": decision.wave.value,
        "waits_for": decision.waits_for,
        "halt": decision.rollout.halt or None,
        "turns": sorted(decision.rollout.turns),
    }


def fleet_metrics(fleet: Fleet) -> Iterator[Metric]:
    roll_call, now = fleet.roll_call, fleet.clock()
    entries, absent = roll_call.entries.values(), roll_call.absent
    away = [entry for entry in entries if not entry.is_here]
    relayed, rollout = relay_status(fleet, entries), rollout_status(fleet)
    longest = max((now - entry.last_seen for entry in away), default=0)
    missing = sum(entry.follows for entry in away)
    for name, meaning, value in (
        ("roster_machines", "Machines that the server remembers.", len(entries)),
        ("clients_absent", "Those that have not come since it started.", len(absent)),
        ("followers_missing", "Followers that are neither connected nor on their way.", missing),
        ("longest_absence_seconds", "The longest that any machine has been away.", longest),
        ("relayed_clients", "Machines behind relays.", relayed["machines"]),
        ("relayed_clients_behind", "Those without this release.", relayed["behind"]),
        ("relayed_hooks_failed", "Those whose hook failed for it.", relayed["hooks_failed"]),
        ("relayed_clients_absent", "Those that are absent or missing.", relayed["absent"]),
        ("rollout_halted", "1 while a failure halts it.", bool(rollout and rollout["halt"])),
    ):
        yield GaugeMetricFamily(f"bidcast_{name}", meaning, value)
    waves = GaugeMetricFamily("bidcast_rollout_wave", "1 for the present one.", labels=["wave"])
    for wave in Wave if rollout else ():
        waves.add_metric([wave.value], bool(rollout and rollout["wave"] == wave))
    seen = GaugeMetricFamily(
        "bidcast_absent_last_seen_timestamp_seconds",
        "When each absent machine was last seen, and what it ran.",
        labels=["client", "release", "name"],
    )
    for entry in absent[:_MOST_SERIES]:
        seen.add_metric([entry.id, entry.installed.release, entry.installed.name], entry.last_seen)
    yield from (waves, seen)


def _iso_time(seconds: float) -> str:
    return datetime.fromtimestamp(int(seconds), UTC).isoformat().replace("+00:00", "Z")
