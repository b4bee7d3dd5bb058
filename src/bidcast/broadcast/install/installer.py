"""The shell around ``lifecycle``: it writes each record, and then does what that step asks for."""

import logging
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from bidcast.broadcast.errors import TransferError, cause
from bidcast.broadcast.fs.walk import ProgressCallback
from bidcast.broadcast.install import lifecycle as life
from bidcast.broadcast.install.hooks import HookCall, Hooks
from bidcast.broadcast.install.kept_folder import KeptFolder
from bidcast.broadcast.install.listing import NO_LISTING
from bidcast.broadcast.install.record import Entry, Hook, Record, State
from bidcast.broadcast.install.record_file import RecordStore

log = logging.getLogger(__name__)


class Installer:
    """Takes one folder's releases through their lives. Other processes may do so beside it.

    ``folder`` is ``None`` for an update in place. ``record`` is the latest that was seen, and any
    thread may read it. All else is slow, is for one thread at a time, and may raise
    ``TransferError``. Long work ends when its ``progress`` raises.
    """

    def __init__(
        self,
        path: Path,
        store: RecordStore,
        folder: KeptFolder | None,
        hooks: Hooks,
        *,
        switches: bool = True,
    ) -> None:
        self.record = Record()
        self.repairs = 0  # times that the disk was found not to agree with the record
        self._path, self._store, self._folder, self._hooks = path, store, folder, hooks
        given = set(hooks.given) if folder else set(hooks.given) - {Hook.BEFORE}
        self._terms = life.Terms(given, in_place=not folder, switches=switches)
        self._has_read = False
        self._posted: deque[life.Event] = deque()
        self._hook_lock: int | None = None

    def post(self, event: life.TurnChanged) -> None:
        """Have an event applied before the next step. Any thread may, even while a hook runs."""
        self._posted.append(event)

    def refresh(self) -> Record:
        """Read the record, and make the disk agree with it."""
        with self.naming_errors():
            self._commit(None)
        return self.record

    def apply(self, event: life.Event, progress: ProgressCallback) -> None:
        """Take one step, and those that the answers to its actions lead to."""
        events = deque([event])
        with self.naming_errors():
            while events:
                for action in self._commit(events.popleft()):
                    if answer := self._perform(action, progress):
                        events.append(answer)

    def proceed(self, progress: ProgressCallback, *, may_switch: bool) -> None:
        """Run the hooks that are due, and with ``may_switch`` try once to use a staged release.

        Call ``refresh`` first. Where that record shows nothing to do, this reads nothing.
        """
        if self._has_work(may_switch):
            with self._running_hooks(progress):
                if (due := self.refresh().due) and due.starts:
                    self._warn_of_cut_hook(due.hook)
                while self._has_work(may_switch):
                    is_attempt = not self.record.due
                    self.apply(life.Proceed(may_switch), progress)
                    may_switch = may_switch and not is_attempt

    def ask_before(self, entry: Entry, progress: ProgressCallback) -> str:
        """Run ``--before`` for an update in place, and say how it failed, if it did."""
        if Hook.BEFORE not in self._hooks.given:
            return ""
        with self._running_hooks(progress):
            previous_id = self.record[self.record.current].id
            call = HookCall(Hook.BEFORE, entry.release, previous_id, self._path, self._hook_lock)
            return self._hooks.run(call, progress)

    @contextmanager
    def naming_errors(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise TransferError(f"{self._path}: cannot change it: {cause(error)}") from None

    def _warn_of_cut_hook(self, hook: Hook) -> None:
        release = self.record[self.record.current].release
        if hook is Hook.EXEC and Hook.CHECK in self._terms.hooks:
            sequel = "it is not started again, and --check must tell whether that release runs"
        else:
            sequel = "resuming"
        log.warning("%s was cut short for release %s; %s", hook, release, sequel)

    def _has_work(self, may_switch: bool) -> bool:
        return life.step(self.record, life.Proceed(may_switch), self._terms) != (self.record, [])

    @contextmanager
    def _running_hooks(self, progress: ProgressCallback) -> Iterator[None]:
        """Take the hooks' lock. A hook that the record then shows as started was cut short."""
        has_said = False

        def waiting() -> None:
            nonlocal has_said
            if not has_said:
                log.warning("waiting for a hook that another process runs in %s", self._path)
            has_said = True
            progress("", 0, None)

        with self.naming_errors(), self._store.running_hooks(waiting) as self._hook_lock:
            yield

    def _commit(self, event: life.Event | None) -> list[life.Action]:
        """Under the record's lock, take a step and move names. Gives the actions that are left."""
        with self._store.changing():
            self._load()
            if self._folder:
                before, repairs = self.record, self._take_step(self._folder.look())
                if repairs or self.record != before:
                    self.repairs += 1
                    log.warning("%s did not agree with its record; mending it", self._path)
            while self._posted:
                self._take_step(self._posted.popleft())
            return self._take_step(event) if event else []

    def _load(self) -> None:
        """Read the record. If its file is lost, write the last one again, with its holds."""
        if not (record := self._store.read()):
            record = self.record if self._has_read else self._store.recover()
            self._store.write(record)
        self.record, self._has_read = record, True

    def _take_step(self, event: life.Event) -> list[life.Action]:
        before = self.record
        record, actions = life.step(before, event, self._terms)
        if record != before:
            self._store.write(record)
        for action in actions:
            if self._folder:
                _move_names(self._folder, record, action)
        self.record = record
        _log_changes(before, record)
        return actions

    def _perform(self, action: life.Action, progress: ProgressCallback) -> life.Event | None:
        record, folder = self.record, self._folder
        match action:
            case life.Run(hook, key, previous_id):
                place = self._path
                if folder:
                    place = folder.path_of(key) if hook is Hook.BEFORE else folder.link
                call = HookCall(hook, record[key].release, previous_id, place, self._hook_lock)
                return life.HookEnded(hook, key, self._hooks.run(call, progress))
            case life.Inspect(key) if folder:
                altered = folder.inspect(key, progress)
                # Version 0.2 kept no listings, and a release that it proved is taken on trust.
                if altered is None and record[key].state is not State.PROVEN:
                    altered = NO_LISTING
                return life.Inspected(key, altered or "")
            case life.Prune() if folder:
                return life.Pruned(folder.empty_trash(record.next or record.current, progress))
        return None


def _move_names(folder: KeptFolder, record: Record, action: life.Action) -> None:
    """Do the part of an action that no other process may come between."""
    match action:
        case life.Adopt(key):
            folder.adopt(key)
        case life.Point(key):
            folder.point_at(key)
        case life.Prune():
            folder.discard_all_but([entry.key for entry in record.releases if entry.on_disk])


def _log_changes(before: Record, after: Record) -> None:
    """Warn of what no caller will report as its own failure."""
    old, new = before[after.current], after[after.current]
    if new.altered and new.altered != old.altered:
        log.warning("release %s is in use, and %s since it was fetched", new.release, new.altered)
    if before.due and before.due.hook is Hook.ON_ROLLBACK and new.reason and not after.due:
        log.warning("%s", new.reason)
    if after.pruning_problem and after.pruning_problem != before.pruning_problem:
        log.warning("%s", after.pruning_problem)
