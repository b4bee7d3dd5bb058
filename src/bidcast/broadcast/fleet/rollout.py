"""The policy of a rollout, as one plain function from the machines and the time to their turns.

Everybody downloads a release at once. Only the switch to it goes in waves:

1. The canaries switch.
2. Once they have proven it and the soak is over, the rest switch, a batch at a time.
3. Any failure halts it, until the operator promotes it or signs it anew.

Times are in seconds since 1970, since a rollout outlasts the server.
"""

import math
from collections.abc import Collection, Iterable, Mapping
from enum import Enum, StrEnum, auto
from fnmatch import fnmatchcase
from typing import NamedTuple

from msgspec import Struct
from msgspec.structs import replace

from bidcast.model.errors import quote

SILENCE_SECONDS = 600.0  # after which a machine that went away with its turn counts as a failure
DECLINING_SECONDS = 60.0  # for which one that puts off its switch may keep others waiting
RECALL_SECONDS = 60.0  # by which one that stays connected has heard that its turn is taken back


class Policy(NamedTuple):
    """The operator's choices. An endless ``soak`` lasts until the release is promoted."""

    canaries: tuple[str, ...] = ()  # patterns of ids
    soak: float = 0.0
    batch: int | None = None

    def is_canary(self, id: str) -> bool:
        return id in self.canaries or any(fnmatchcase(id, pattern) for pattern in self.canaries)


class Step(Enum):
    """How far a machine has come with the release."""

    BEHIND = auto()  # it cannot switch yet
    READY = auto()  # it has staged it; or it cannot stage, or will not stay, and asks for it
    SWITCHING = auto()
    PROVEN = auto()
    FAILED = auto()


class Machine(NamedTuple):
    """One machine of the roster, as it stands towards the release."""

    id: str
    step: Step
    is_canary: bool = False
    is_empty: bool = False  # it has no release, and so nothing to lose
    follows: bool = True  # one that does not is away between its fetches
    is_here: bool = True  # it is connected, or expected back at any moment
    heard_since: float | None = 0.0  # its first report since it last connected, if any
    last_seen: float = 0.0
    is_declining: bool = False  # it is ready for a turn, and would not use one at once
    is_parked: bool = False  # it leaves the release staged between its fetches, with any turn
    note: str = ""  # why it has failed, declines or is behind


class Failure(Struct, frozen=True):
    """Why a machine has halted the rollout. Without a signature, it has only gone silent."""

    reason: str
    signature: str = ""


class Rollout(Struct, frozen=True):
    """All that must be remembered of one release's rollout."""

    release: str
    signature: str  # the id of the one on offer
    proven_at: float | None = None  # by the canaries, which begins the soak
    is_open: bool = False  # to the rest
    turns: dict[str, float] = {}  # when each got a turn that has no verdict yet
    recalled: dict[str, float] = {}  # when one was last taken back
    failures: dict[str, Failure] = {}
    excused: frozenset[str] = frozenset()  # machines whose failures the operator has accepted

    @property
    def halt(self) -> str:
        """Why it is halted, if it is. A new signature lets the machines that failed try again."""
        standing = [
            (id, failure.reason)
            for id, failure in self.failures.items()
            if failure.signature in ("", self.signature)
        ]
        if not standing:
            return ""
        id, reason = standing[0]
        more = f" and {len(standing) - 1:,} more" if len(standing) > 1 else ""
        return f"on {quote(id)}{more}, {reason}"

    def has_turn(self, id: str) -> bool:
        return id in self.turns and self.recalled.get(id, -math.inf) < self.turns[id]


class Wave(StrEnum):
    """Where a rollout stands. The values are the words that the operator sees."""

    CANARIES = "canaries"
    SOAK = "soak"
    REST = "rest"
    RETRY = "retry"  # of the machines that failed under an earlier signature
    HALTED = "halted"
    DONE = "done"  # for the machines that are here


class Decision(NamedTuple):
    """The rollout from now on, and for the operator its wave and what that waits for."""

    rollout: Rollout
    wave: Wave
    waits_for: str


def decide(
    policy: Policy, rollout: Rollout, machines: Mapping[str, Machine], now: float
) -> Decision:
    """Take in what the machines have reported, and give a turn to those that may switch now."""
    rollout = _note_verdicts(rollout, machines, now)
    if rollout.halt:
        return Decision(rollout, Wave.HALTED, "'bidcast promote', or a newer release")
    if rollout.failures:
        failed = [machines[id] for id in rollout.failures]
        return Decision(_grant(rollout, failed, policy.batch, now), Wave.RETRY, _name(failed))

    if not rollout.is_open:
        canaries = [machine for machine in machines.values() if machine.is_canary]
        unproven = _unproven(rollout, canaries)
        has_proof = any(_is_proof(canary) for canary in canaries)
        if unproven or (policy.canaries and not has_proof):
            rollout = _grant(replace(rollout, proven_at=None), unproven, policy.batch, now)
            awaited = f"a canary to connect ({', '.join(map(quote, policy.canaries))})"
            return Decision(rollout, Wave.CANARIES, _name(unproven) or awaited)
        proven_at = now if rollout.proven_at is None else rollout.proven_at
        rollout = replace(rollout, proven_at=proven_at)
        if policy.soak == math.inf:
            return Decision(rollout, Wave.SOAK, "'bidcast promote'")
        if (left := proven_at + policy.soak - now) > 0:
            return Decision(rollout, Wave.SOAK, f"the soak to end, in {math.ceil(left):,} s")
        if unheard := [each for each in canaries if each.is_here and each.heard_since is None]:
            return Decision(rollout, Wave.SOAK, _name(unheard))

    rest = _unproven(rollout, machines.values())
    rollout = _grant(replace(rollout, is_open=True), rest, policy.batch, now)
    switching = [machine for machine in rest if machine.id in rollout.turns]
    return Decision(rollout, Wave.REST if rest else Wave.DONE, _name(switching or rest))


def may_switch(rollout: Rollout, machine: Machine) -> bool:
    """Whether a machine may put the release in use now, or go on using it."""
    if needs_no_turn(rollout, machine):
        return machine.step is Step.PROVEN or not rollout.halt
    return rollout.has_turn(machine.id) and not rollout.halt


def needs_no_turn(rollout: Rollout, machine: Machine) -> bool:
    """Whether it has just said that it has nothing to lose, or has run the release already."""
    is_excused = machine.step is Step.FAILED and machine.id in rollout.excused
    is_safe = machine.is_empty or machine.step is Step.PROVEN or is_excused
    return is_safe and machine.heard_since is not None


def promote(rollout: Rollout, excused: Collection[str]) -> Rollout:
    """Go on to the rest, in spite of the failures of these machines."""
    return replace(
        rollout,
        is_open=True,
        turns={id: time for id, time in rollout.turns.items() if id not in excused},
        failures={id: failure for id, failure in rollout.failures.items() if id not in excused},
        excused=rollout.excused.union(excused),
    )


def _note_verdicts(rollout: Rollout, machines: Mapping[str, Machine], now: float) -> Rollout:
    """Bring the failures up to date, and end the turns that are over."""
    turns = {
        id: time
        for id, time in rollout.turns.items()
        if id in machines and _may_be_switching(rollout, machines[id], now)
    }
    failures = {}
    for id, failure in rollout.failures.items():
        has_passed = id not in machines or machines[id].step is Step.PROVEN
        awaits_retry = failure.signature and not has_passed
        if failure.signature == rollout.signature or awaits_retry:
            failures[id] = failure
    for id, machine in machines.items():
        if machine.step is Step.FAILED and id not in rollout.excused:
            failures[id] = Failure(machine.note, rollout.signature)
        elif id in turns and _is_silent(machine, now):
            failures.setdefault(id, Failure("nothing has been heard since it got its turn"))
    return replace(rollout, turns=turns, failures=failures)


def _is_silent(machine: Machine, now: float) -> bool:
    is_missed = not (machine.is_here or machine.is_parked)
    return is_missed and now > machine.last_seen + SILENCE_SECONDS


def _may_be_switching(rollout: Rollout, machine: Machine, now: float) -> bool:
    """Whether a machine that got a turn must still be counted. It may use that while it is away."""
    if machine.step is Step.READY and not rollout.has_turn(machine.id):
        if machine.heard_since is None:
            return True
        return now < max(rollout.recalled[machine.id], machine.heard_since) + RECALL_SECONDS
    return machine.step in (Step.READY, Step.SWITCHING)


def _unproven(rollout: Rollout, machines: Iterable[Machine]) -> list[Machine]:
    """Those that a wave waits for. One that is away counts only if it left with its turn."""
    return [
        machine
        for machine in machines
        if machine.step not in (Step.PROVEN, Step.FAILED)
        if machine.is_here or machine.id in rollout.turns
    ]


def _is_proof(canary: Machine) -> bool:
    """A follower that has gone since is no good sign."""
    return canary.step is Step.PROVEN and (canary.is_here or not canary.follows)


def _grant(rollout: Rollout, wave: Collection[Machine], batch: int | None, now: float) -> Rollout:
    """Give turns to as many of a wave as the batch allows. Those that decline go to the back."""
    turns, recalled = dict(rollout.turns), dict(rollout.recalled)
    for machine in wave:
        if machine.step is Step.SWITCHING and not machine.is_empty:  # as by ``bidcast activate``
            turns.setdefault(machine.id, now)
    queue = [
        machine
        for machine in wave
        if machine.step is Step.READY and machine.heard_since is not None
        if not (machine.is_empty or machine.id in turns)
    ]
    queue.sort(key=lambda each: (each.is_declining, recalled.get(each.id, 0.0), each.id))
    room = len(queue) if batch is None else max(0, batch - len(turns))
    for machine in queue[:room]:
        turns[machine.id] = now
        recalled.pop(machine.id, None)
    for machine in wave:
        is_overdue = rollout.has_turn(machine.id) and now > turns[machine.id] + DECLINING_SECONDS
        if machine.is_parked:  # it is never here for long enough to give way
            recalled.pop(machine.id, None)
        elif machine.is_declining and is_overdue and len(queue) > room:
            recalled[machine.id] = now
    return replace(rollout, turns=turns, recalled=recalled)


def _name(machines: Collection[Machine]) -> str:
    """A few of these machines, with the first reason that one of them has for being slow."""
    ids = sorted(machine.id for machine in machines)
    names = ", ".join(map(quote, ids[:5]))
    if len(ids) > 5:
        names += f" and {len(ids) - 5:,} more"
    for machine in machines:
        if reason := machine.note if machine.is_here else "it is away":
            return f"{names} ({quote(machine.id)}: {reason})"
    return names
