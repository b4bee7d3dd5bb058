"""The real installer on every sequence of six events, with a crash between any two of its actions.

Its disk and its hooks are made up. The machine keeps its own account of what really happened, and
judges the installer by that, never by the record. States that were seen before are not tried again.
"""

import logging
from contextlib import nullcontext
from pathlib import Path
from typing import NamedTuple
from unittest.mock import patch

import pytest

from bidcast.broadcast.install import lifecycle as life
from bidcast.broadcast.install.installer import Installer
from bidcast.broadcast.install.record import Entry, Hook, Record, State

DEPTH = 6


class Setup(NamedTuple):
    hooks: tuple
    keep: int | None = 1  # or in place
    rollout: bool = False


class World(NamedTuple):
    """All that outlasts a process."""

    record: Record = Record()
    folders: frozenset = frozenset()
    link: str = ""  # in place, the release whose files are there
    spoilt: frozenset = frozenset()  # folders whose files were written to
    newest: int = 0  # the number of the server's latest release
    signature: str = "first"  # of that release
    turn: str = ""  # the release for which the rollout has granted it
    program: str = ""  # the release that runs, if that is known
    passed: frozenset = frozenset()  # releases that have passed their hooks
    last_passed: str = ""
    starts: tuple = ()  # of hooks, since the last switch


class Machine:
    """A disk and hooks for one process. ``choices`` decide each hook's fate.

    ``history`` has every world that it passes through, any of which a crash would leave.
    """

    identity = ""

    def __init__(self, setup, world, choices=()):
        self.setup, self.world, self.given = setup, world, setup.hooks
        self._choices, self.taken, self.untried = choices, [], []
        self.history = []
        self._agreed = ""  # the release that --before has just let through
        self.link = Path("current")
        self.installer = Installer(Path(), self, self if setup.keep else None, self)

    def choose(self, *options):
        """The first option, unless ``choices`` says otherwise. The others are tried later."""
        if len(self.taken) < len(self._choices):
            choice = self._choices[len(self.taken)]
        else:
            choice = options[0]
            self.untried += [(*self.taken, other) for other in options[1:]]
        self.taken.append(choice)
        return choice

    def change(self, **changes):
        self.world = world = self.world._replace(**changes)
        self.history.append(world)
        if self.setup.keep and world.last_passed:
            assert world.last_passed in world.folders, "the last proven release is gone"

    # The record's store.

    def changing(self):
        return nullcontext()

    def running_hooks(self, waiting):
        return nullcontext()

    def read(self):
        return self.world.record

    def write(self, record):
        world, key = self.world, record.current
        news = {"record": record}
        if record[key].state is State.ON_TRIAL and world.record[key].state is not State.ON_TRIAL:
            self._check_switch(key)
            news |= {"starts": (), "passed": world.passed - {key}}
        elif not record.due:
            news["starts"] = ()
        if key and record[key].state is State.PROVEN:
            assert key in world.passed, "it is proven without having passed"
            news["last_passed"] = key
        self.change(**news)

    def _check_switch(self, key):
        if self.setup.keep:
            assert key not in self.world.spoilt, "a spoilt release is put in use"
            assert not self.setup.rollout or self.world.turn == key, "it switches out of turn"
            assert Hook.BEFORE not in self.given or self._agreed == key, "--before was not asked"

    # The folder.

    def look(self):
        return life.Found(self.world.folders, self.world.link)

    def path_of(self, key):
        return Path(key)

    def adopt(self, key):
        self.change(folders=self.world.folders | {key})

    def point_at(self, key):
        assert not key or key in self.world.folders, "the link dangles"
        self.change(link=key)

    def inspect(self, key, progress):
        return "spoilt" if key in self.world.spoilt else ""

    def discard_all_but(self, keys):
        for key in sorted(self.world.folders.difference(keys)):
            assert key != self.world.link, "the release in use is removed"
            self.change(folders=self.world.folders - {key}, spoilt=self.world.spoilt - {key})

    def empty_trash(self, survivor, progress):
        return ""

    # The hooks.

    def run(self, call, progress):
        hook, key = call.hook, call.release.id
        if hook is Hook.BEFORE:
            self._agreed = key if self.choose("agree", "refuse") == "agree" else ""
            return "" if self._agreed else "refused"
        assert self.world.link == key, "a hook runs for a release that is not in use"
        most = 1 if hook is Hook.EXEC and Hook.CHECK in self.given else 3
        assert self.world.starts.count(hook) < most, f"{hook} is started too often"
        self.change(starts=(*self.world.starts, hook), program="")
        fate = self.choose("succeed", "fail")
        if fate == "succeed":
            judges = hook is (Hook.CHECK if Hook.CHECK in self.given else Hook.EXEC)
            passed = self.world.passed | {key} if judges else self.world.passed
            self.change(program=key, passed=passed)
        return "" if fate == "succeed" else "failed"

    # The events.

    def apply(self, event):
        self.installer.apply(event, None)

    def start(self):
        self.installer.refresh()
        self.installer.proceed(None, may_switch=True)

    def fetch(self, number):
        """What a destination does when the server offers this release."""
        installer, key = self.installer, f"v{number}"
        signature = self.world.signature if number == self.world.newest else "first"
        offered = Entry(key, key, contents=key, signature=signature)
        self.apply(life.Offered(key))
        if life.why_held(installer.record, offered):
            return
        if not self.setup.keep:
            self.apply(life.Overwriting(key))
            self.change(link=key)
        rewritten = key in self.world.spoilt
        self.change(spoilt=self.world.spoilt - {key})
        has_turn = not self.setup.rollout or self.world.turn == key
        self.apply(life.Staged(offered, has_turn, self.setup.keep or 1, rewritten))

    def new_release(self):
        self.change(newest=self.world.newest + 1, signature="first")
        self.fetch(self.world.newest)

    def same_release(self):
        if self.world.newest:
            self.fetch(self.world.newest)

    def older_release(self):
        if self.world.newest > 1:
            self.fetch(self.world.newest - 1)

    def renewal(self):
        before, key = self.world, f"v{self.world.newest}"
        self.change(signature="second")
        self.same_release()
        if before.record.running == before.link == key and not before.record.due:
            after = self.world
            is_quiet = after.link == key and not (after.record.due or after.record.next)
            assert is_quiet or key in before.spoilt, "a renewal changes more than the signature"

    def turn_changes(self):
        key = self.world.record.next
        if key and self.setup.rollout:
            granted = self.world.turn != key
            self.installer.post(life.TurnChanged(key, granted))
            self.installer.refresh()
            self.history.clear()  # a turn counts once the machine has noted it
            self.change(turn=key if granted else "")

    def rollback(self):
        if self.setup.keep:
            self.apply(life.RollBack())

    def full_disk(self):
        if self.setup.keep:
            self.apply(life.MakeRoom(self.world.folders))

    def staged_release_is_spoilt(self):
        if (key := self.world.record.next) in self.world.folders:
            self.change(spoilt=self.world.spoilt | {key})

    def release_in_use_is_removed(self):
        world = self.world
        if self.setup.keep and world.link:
            last_passed = "" if world.last_passed == world.link else world.last_passed
            folders = world.folders - {world.link}
            self.change(folders=folders, last_passed=last_passed, link="")


EVENTS = [
    Machine.start,
    Machine.new_release,
    Machine.same_release,
    Machine.older_release,
    Machine.renewal,
    Machine.turn_changes,
    Machine.rollback,
    Machine.full_disk,
    Machine.staged_release_is_spoilt,
    Machine.release_in_use_is_removed,
]


def outcomes(setup, world, event):
    """Every world that an event can leave."""
    untried = [()]
    while untried:
        machine = Machine(setup, world, untried.pop())
        event(machine)
        untried += machine.untried
        yield from machine.history


def check_recovery(setup, world):
    """With no further fault, and no network, one start leaves a proven release in use."""
    machine = Machine(setup, world)
    machine.start()
    world, record = machine.world, machine.world.record
    assert not record.due
    assert record[record.current].state is not State.ON_TRIAL
    if setup.keep:
        assert world.link == record.current
        assert not world.last_passed or world.link in ("", world.last_passed)
        assert not world.link or world.link in world.passed
    gave_up = record[record.current].reason
    if record.running and not gave_up and Hook.CHECK not in setup.hooks:
        assert world.program == record.running, "another program runs than the record says"


def explore(setup, depth):
    """Try every sequence, and give the number of different worlds that they lead to."""
    seen, frontier = {World()}, {World()}
    for _ in range(depth):
        after = {w for world in frontier for e in EVENTS for w in outcomes(setup, world, e)}
        frontier = after - seen
        seen |= frontier
        for world in frontier:
            check_recovery(setup, world)
    return len(seen)


@pytest.fixture(autouse=True)
def _silent(caplog):
    caplog.set_level(logging.ERROR, "bidcast")


EXEC = Setup((Hook.EXEC, Hook.ON_ROLLBACK))
CANARY = Setup((Hook.BEFORE, Hook.EXEC, Hook.CHECK), keep=2, rollout=True)
SETUPS = {
    "exec": EXEC,
    "rollout": CANARY,
    "in place": Setup((Hook.EXEC,), keep=None),
    "in place with a check": Setup((Hook.EXEC, Hook.CHECK), keep=None),
}


@pytest.mark.parametrize("name", SETUPS)
def test_the_invariants_hold_after_every_sequence(name):
    assert explore(SETUPS[name], DEPTH) > 1000


@pytest.mark.parametrize(
    ("setup", "fault", "symptom"),
    [
        (EXEC, patch.object(life, "MOST_STARTS", 4), "started too often"),
        (EXEC, patch.object(Record, "way_back", Entry("")), "last proven release is gone"),
        (CANARY, patch.object(life, "_may_switch_to", lambda r, key, t: key), "out of turn"),
    ],
)
def test_a_fault_in_the_installer_is_found(setup, fault, symptom):
    with fault, pytest.raises(AssertionError, match=symptom):
        explore(setup, DEPTH)
