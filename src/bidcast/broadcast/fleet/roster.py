"""The roster: a server's lasting list of machines, with when each was seen and what it runs."""

from collections.abc import Iterable
from typing import Annotated

from msgspec import Meta, Struct

from bidcast.broadcast.wire.messages import Installed, Relayed

FORGOTTEN_SECONDS = 30 * 86_400  # away, after which a machine leaves the roster
MOST_MACHINES = 100_000  # beyond which those that have been away longest leave it too


class RosterEntry(Struct, frozen=True, omit_defaults=True):
    """One machine, as it was last seen."""

    id: str
    last_seen: Annotated[float, Meta(ge=0, le=2**37)]  # seconds since 1970
    follows: bool = False
    is_here: bool = False  # it is connected, or expected back at any moment
    installed: Installed = Installed()
    relayed: Relayed | None = None


def long_gone(entries: Iterable[RosterEntry], now: float) -> list[str]:
    """The machines that are to leave the roster."""
    by_age = sorted(entries, key=lambda entry: entry.last_seen, reverse=True)
    return [
        entry.id
        for rank, entry in enumerate(by_age)
        if not entry.is_here
        if rank >= MOST_MACHINES or now > entry.last_seen + FORGOTTEN_SECONDS
    ]


def failure_of(installed: Installed, release: str, signature: str) -> str | None:
    """How a release failed on a machine, unless it has since been signed anew."""
    has_failed = (installed.failed_release, installed.failed_signature) == (release, signature)
    return installed.failure if release and has_failed else None


def sums_behind(entry: RosterEntry, release: str, signature: str) -> Relayed:
    """How the clients of a relay stand towards a release. Those of any other machine are none."""
    relayed = entry.relayed or Relayed()
    if (relayed.release, relayed.signature) == (release, signature):
        return relayed
    behind = relayed.behind if relayed.release == release else relayed.machines - relayed.absent
    return Relayed(release, signature, relayed.machines, max(0, behind), absent=relayed.absent)
