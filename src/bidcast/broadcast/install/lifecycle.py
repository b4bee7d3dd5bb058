"""The life of a release, as one plain function from a record and an event to the next record.

    staged -> on trial -> proven -> withdrawn
                 |
                 +-> failed

``step`` also says what is to be done. Its caller writes the record before it does any of that, and
a crash may come at any point. So nothing depends on an action having happened: ``Found`` has the
disk made to agree with the record, and ``Proceed`` starts whatever hook is still due.
"""

from collections.abc import Collection
from dataclasses import dataclass
from typing import NamedTuple, assert_never

from msgspec.structs import replace

from bidcast.broadcast.install.record import DueHook, Entry, Hook, Record, State

MOST_STARTS = 3  # of one hook; if all are cut short, it has failed
ROLLED_BACK = "it was rolled back here"

_MOST_HOLDS = 100  # that are remembered after their folders have gone


class Terms(NamedTuple):
    """What the process that takes the steps was asked to do."""

    hooks: Collection[Hook] = ()
    in_place: bool = False  # there is one folder, and so no way back
    switches: bool = True  # false under --stage


# Events.


@dataclass(frozen=True)
class Found:
    """The releases' folders that exist, and the one that the link names."""

    folders: Collection[str]
    link: str


@dataclass(frozen=True)
class Offered:
    """The server offers the release with this key, and so no longer any other."""

    key: str


@dataclass(frozen=True)
class Overwriting:
    """An update in place is about to change files, on its way to the release with this key."""

    key: str


@dataclass(frozen=True)
class Staged:
    """A release is whole. ``rewritten``: it was here before, and some of its files were wrong."""

    entry: Entry
    has_turn: bool
    keep: int = 1
    rewritten: bool = False


@dataclass(frozen=True)
class Mended:
    """Files of a release that is not on offer were put right. ``altered`` says what is left."""

    key: str
    altered: str


@dataclass(frozen=True)
class AskedFor:
    """The operator names a kept release, which is then next whatever was said against it."""

    key: str


@dataclass(frozen=True)
class TurnChanged:
    """A rollout has granted this machine's turn for a release, or taken it back."""

    id: str
    granted: bool


@dataclass(frozen=True)
class Proceed:
    """No hook is running. ``may_switch``: a staged release may be put on trial."""

    may_switch: bool


@dataclass(frozen=True)
class HookEnded:
    """A hook has ended by itself, or has run out of time. One that is stopped causes no event."""

    hook: Hook
    key: str
    failure: str


@dataclass(frozen=True)
class Inspected:
    """A release's files were compared with its manifest. ``altered`` says how they differ."""

    key: str
    altered: str


@dataclass(frozen=True)
class FilesRemoved:
    """Files of the release in use have gone since its program was started."""

    key: str
    altered: str


@dataclass(frozen=True)
class RollBack:
    """The operator asks for the release before."""


@dataclass(frozen=True)
class MakeRoom:
    """The disk needs the space of these releases."""

    keys: Collection[str]


@dataclass(frozen=True)
class Pruned:
    """Old releases were removed. ``problem`` names what could not be."""

    problem: str


Event = (Found | Offered | Overwriting | Staged | Mended | AskedFor | TurnChanged) | (
    Proceed | HookEnded | Inspected | FilesRemoved | RollBack | MakeRoom | Pruned
)


# Actions.


@dataclass(frozen=True)
class Adopt:
    """Give the folder that was just built this name."""

    key: str


@dataclass(frozen=True)
class Point:
    """Make the link name this folder, or with an empty key remove it."""

    key: str


@dataclass(frozen=True)
class Run:
    """Run a hook for a release, and answer with ``HookEnded``."""

    hook: Hook
    key: str
    previous_id: str


@dataclass(frozen=True)
class Inspect:
    """Compare a release's files with its manifest, and answer with ``Inspected``."""

    key: str


@dataclass(frozen=True)
class Prune:
    """Remove the folders that the record does not list, and answer with ``Pruned``."""


Action = Adopt | Point | Run | Inspect | Prune
Step = tuple[Record, list[Action]]


def step(record: Record, event: Event, terms: Terms) -> Step:
    """The record after an event, and what is to be done once that is written."""
    match event:
        case Found(folders, link):
            return _agree_with_disk(record, folders, link)
        case Offered(key):
            return (record if key == record.next else replace(record, next="")), []
        case Overwriting(key):
            return _overwrite(record, key), []
        case Staged():
            return _stage(record, event, terms)
        case Mended(key, altered):
            return _after_mending(record.changed(key, altered=altered), key), []
        case AskedFor(key):
            return _ask_for(record, key), []
        case TurnChanged(id, granted):
            concerns_next = record.next and record[record.next].id == id
            return (replace(record, has_turn=granted) if concerns_next else record), []
        case Proceed(may_switch):
            if record.due:
                return _start_due_hook(record, record.due, terms)
            return record, _approach_switch(record, terms) if may_switch else []
        case HookEnded(Hook.BEFORE, key, failure):
            if not _may_switch_to(record, key, terms):
                return record, []
            return record.changed(key, reason=failure), [] if failure else [Inspect(key)]
        case HookEnded(hook, key, failure):
            if not (record.due and (record.due.hook, record.current) == (hook, key)):
                return record, []  # the operator has rolled back meanwhile
            if failure:
                return _hook_failed(record, record.due, failure, terms)
            return _hook_succeeded(record, record.due, terms)
        case Inspected(key, altered):
            record = record.changed(key, altered=altered)
            if _may_switch_to(record, key, terms):
                return _begin_trial(record, key), [Point(key)]
            return (
                replace(record, running="") if altered and key == record.running else record
            ), []
        case FilesRemoved(key, altered):
            return record.changed(key, altered=altered), []
        case RollBack():
            return _withdraw(record)
        case MakeRoom(keys):
            return _drop(record, set(keys).intersection(record.spares)), [Prune()]
        case Pruned(problem):
            return replace(record, pruning_problem=problem), []
        case _:
            assert_never(event)


def why_held(record: Record, offered: Entry) -> str:
    """Why not to take a release again. A new signature lifts a hold, as does a changed hook."""
    known = record[offered.key]
    if not known.held or known.signature != offered.signature:
        return ""
    if known.state is State.FAILED and known.hooks != offered.hooks:
        return ""
    return known.reason


# Staging.


def _overwrite(record: Record, key: str) -> Record:
    if key == record.current:
        return record
    record = replace(record, current="", running="", due=None)
    return _drop(record, record.spares)


def _stage(record: Record, event: Staged, terms: Terms) -> Step:
    key, known = event.entry.key, record[event.entry.key]
    record = replace(record, keep=event.keep)
    if key == record.current and known.state is not State.FAILED:
        return _renew(record, event, terms), [] if terms.in_place else [Prune()]
    if terms.in_place:
        return _begin_trial(_overwrite(record, key).with_latest(event.entry), key), []

    if known.state is State.PROVEN:  # an older one, which may still be the way back
        entry = replace(event.entry, state=State.PROVEN)
        releases = tuple(entry if other.key == key else other for other in record.releases)
        record = replace(record, releases=releases)
    else:
        record = record.with_latest(event.entry)
    record = replace(record, next=key, has_turn=event.has_turn)
    if known.on_disk:
        return record, [Prune()]
    superseded = [spare for spare in record.spares if record[spare].state is State.STAGED]
    return _drop(record, superseded), [Adopt(key), Prune()]


def _renew(record: Record, event: Staged, terms: Terms) -> Record:
    """The release in use is offered again, perhaps with another signature, name or id."""
    key, state = record.current, record[record.current].state
    record = replace(record.with_latest(replace(event.entry, state=state)), next="")
    if state is State.PROVEN:
        record = replace(record, floor=event.entry.floor or record.floor)
    if event.rewritten:
        record = replace(record, running="")
    if record.running != key and terms.switches and Hook.EXEC in terms.hooks:
        record = replace(record, due=record.due or DueHook(Hook.EXEC))
    return record


def _after_mending(record: Record, key: str) -> Record:
    """A program that was started from damaged files is started again, once all are right."""
    if key != record.current or key == record.running or record[key].altered:
        return record
    return replace(record, due=record.due or DueHook(Hook.ON_ROLLBACK))


# The switch.


def _ask_for(record: Record, key: str) -> Record:
    if key == record.current or not record[key].on_disk:
        return record
    if record[key].state is not State.PROVEN:
        record = record.changed(key, state=State.STAGED, held=False)
    return replace(record.changed(key, reason="", altered=""), next=key, has_turn=True)


def _may_switch_to(record: Record, key: str, terms: Terms) -> bool:
    is_next = bool(key) and key == record.next and record.has_turn
    return is_next and terms.switches and not record.due and not record[key].altered


def _approach_switch(record: Record, terms: Terms) -> list[Action]:
    """Ask ``--before``, and then check the files, since they may have lain there for hours."""
    if not _may_switch_to(record, record.next, terms):
        return []
    if Hook.BEFORE in terms.hooks:
        return [Run(Hook.BEFORE, record.next, record[record.current].id)]
    return [Inspect(record.next)]


def _begin_trial(record: Record, key: str) -> Record:
    record = record.with_latest(replace(record[key], state=State.ON_TRIAL, reason=""))
    record = replace(record, current=key, next="", running="")
    return replace(record, due=DueHook(Hook.EXEC, previous_id=record.way_back.id))


# The hooks that follow it.


def _start_due_hook(record: Record, due: DueHook, terms: Terms) -> Step:
    """Start the hook that is due. Any earlier start of it was cut short."""
    if not (terms.switches or terms.hooks):
        return record, []  # the trial is that of ``activate``, whose hooks this process lacks
    # With a check, --exec may reboot the machine, so it is never started twice.
    is_past_exec = due.hook is Hook.EXEC and due.starts and Hook.CHECK in terms.hooks
    if due.hook not in terms.hooks or is_past_exec:
        return _hook_succeeded(record, due, terms)
    if due.starts >= MOST_STARTS:
        failure = f"{due.hook} was cut short {MOST_STARTS} times"
        return _hook_failed(record, due, failure, terms, is_final=True)
    record = replace(record, due=replace(due, starts=due.starts + 1))
    return record, [Run(due.hook, record.current, due.previous_id)]


def _hook_succeeded(record: Record, due: DueHook, terms: Terms) -> Step:
    """Go on to the next hook, or to the verdict. A hook that was not given counts as a success."""
    key, on_trial = record.current, record[record.current].state is State.ON_TRIAL
    # Under --keep a switch is all that it takes, unless the user names a command.
    if due.hook in terms.hooks or (on_trial and not terms.in_place):
        record = replace(record, running=key)
    if on_trial and due.hook is Hook.EXEC and Hook.CHECK in terms.hooks:
        return replace(record, due=DueHook(Hook.CHECK, due.previous_id)), []
    record = replace(record, due=None)
    return _prove(record, terms) if on_trial else (record, _after_restart(key, due))


def _hook_failed(
    record: Record, due: DueHook, failure: str, terms: Terms, *, is_final: bool = False
) -> Step:
    key = record.current
    record = replace(record, due=None, running="").changed(key, reason=failure)
    if record[key].state is not State.ON_TRIAL:  # it was proven, and only had to be started again
        return replace(record, running=key if is_final else ""), _after_restart(key, due)
    if terms.in_place:  # with no way back, starting it again is the best that can be done
        held = is_final or due.hook is Hook.CHECK
        return record.changed(key, state=State.FAILED, held=held), []
    # Only the latest failure keeps its folder, so that a new signature need not fetch it again.
    older_failures = [spare for spare in record.spares if record[spare].state is State.FAILED]
    record = _drop(record.changed(key, state=State.FAILED, held=True), older_failures)
    record = _go_back(record)
    if record.current:
        record = replace(record, due=DueHook(Hook.ON_ROLLBACK, previous_id=record[key].id))
    return record, [Point(record.current), Prune()]


def _after_restart(key: str, due: DueHook) -> list[Action]:
    """The hooks of a failed release may have written to this one, through a hard link."""
    return [Inspect(key)] if due.hook is Hook.ON_ROLLBACK else []


def _prove(record: Record, terms: Terms) -> Step:
    key = record.current
    record = replace(record, floor=record[key].floor or record.floor)
    record = record.changed(key, state=State.PROVEN)
    proven = [entry.key for entry in record.releases if entry.state is State.PROVEN]
    surplus = set(record.spares).difference(proven[-record.keep :])
    return _drop(record, surplus), [] if terms.in_place else [Prune()]


# Going back, and letting go.


def _withdraw(record: Record) -> Step:
    if not (record.current and record.way_back.key):
        return record, []
    record = record.changed(record.current, state=State.WITHDRAWN, held=True, reason=ROLLED_BACK)
    record = _go_back(replace(record, due=None, running="", floor=record.way_back.floor))
    return record, [Point(record.current), Inspect(record.current)]


def _go_back(record: Record) -> Record:
    """Return to the last proven release, or to none."""
    key = record.way_back.key
    record = replace(record, current=key, next="" if record.next == key else record.next)
    return record.changed(key, reason="")


def _agree_with_disk(record: Record, folders: Collection[str], link: str) -> Step:
    gone = {entry.key for entry in record.releases if entry.on_disk}.difference(folders)
    record = _drop(record, gone)
    if record.next in gone:
        record = replace(record, next="")
    if record.current in gone:  # the server may no longer offer it, and an older one beats none
        record = _go_back(replace(record, running="", due=None))
    return record, [Point(record.current)] if link != record.current else []


def _drop(record: Record, keys: Collection[str]) -> Record:
    """Give up the folders of these releases. A hold outlasts its folder."""
    releases = [
        replace(entry, on_disk=False) if entry.key in keys else entry
        for entry in record.releases
        if entry.held or entry.key not in keys
    ]
    forgotten = [entry.key for entry in releases if not entry.on_disk][:-_MOST_HOLDS]
    return replace(record, releases=tuple(e for e in releases if e.key not in forgotten))
