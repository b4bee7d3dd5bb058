"""The installer as a fetch sees it: the fate of the release on offer, and a follower's rounds."""

import math
from pathlib import Path

from bidcast.broadcast.errors import Declined, TransferError
from bidcast.broadcast.fleet.relay import read_report
from bidcast.broadcast.fs.walk import ProgressCallback
from bidcast.broadcast.install import lifecycle as life
from bidcast.broadcast.install import verdicts
from bidcast.broadcast.install.gate import Gate
from bidcast.broadcast.install.installer import Installer
from bidcast.broadcast.install.kept_folder import KeptFolder
from bidcast.broadcast.install.options import DestinationOptions
from bidcast.broadcast.install.record import Entry, Record, State
from bidcast.broadcast.install.record_file import RecordStore
from bidcast.broadcast.wire.messages import Installed, Relayed, Turn

_FIRST_RETRY, _LONGEST_RETRY = 1.0, 30.0  # seconds after --before has refused
# Between looks for files that were removed from the release in use. That takes under 1% of a core.
_LOOK_SECONDS, _LOOK_SECONDS_PER_FILE = 3.0, 0.002


class Keeper:
    """Hands each staged release to the installer, and says what became of it.

    ``folder`` is ``None`` for an update in place. ``refresh``, ``stage``, ``resume`` and ``tend``
    are slow. The other methods are for any thread.
    """

    def __init__(
        self, path: Path, options: DestinationOptions, store: RecordStore, folder: KeptFolder | None
    ) -> None:
        self._options, self._folder = options, folder
        self._switches = not (folder and options.stage)
        self.installer = Installer(path, store, folder, options.hooks, switches=self._switches)
        in_use = folder.link if folder else path
        self.gate = Gate(options, in_use, lambda: self.record, is_exact=folder is not None)
        self.offered = Entry("")
        self.relayed: Relayed | None = None  # the clients of any server of this folder
        self.has_hooks = bool(options.hooks.given)
        self.stages = folder is not None  # so it can download a release before its turn
        self._takes_turns = False
        self._turn: Turn | None = None
        self._ask_at, self._retry_seconds = -math.inf, _FIRST_RETRY
        self._look_at = -math.inf

    @property
    def record(self) -> Record:
        return self.installer.record

    @property
    def is_staged(self) -> bool:
        return bool(self.offered.key) and self.offered.key == self.record.next

    def installed(self) -> Installed:
        """What to tell the server of the releases here."""
        return verdicts.report(self.record, self.offered, self.gate.hooks, switches=self._switches)

    def on_admission(self, *, rollout: bool) -> None:
        self._takes_turns, self._turn = rollout, None

    def on_turn(self, turn: Turn) -> None:
        if turn != self._turn:
            self._turn = turn
            self.installer.post(life.TurnChanged(turn.release, turn.granted))

    def refresh(self) -> None:
        self._options.reclaim()
        self.installer.refresh()

    def resume(self, progress: ProgressCallback) -> None:
        """Finish whatever an earlier process left undone."""
        self.installer.refresh()
        self.installer.proceed(progress, may_switch=False)

    def stage(self, progress: ProgressCallback, *, keep: int = 1, rewritten: bool = False) -> None:
        """The release on offer is whole."""
        self.gate.refuse_if_held(self.offered)  # the operator may have rolled it back meanwhile
        turn = self._turn
        is_granted = bool(turn and turn.granted and turn.release == self.offered.id)
        has_turn = is_granted or not self._takes_turns
        self.installer.apply(life.Staged(self.offered, has_turn, keep, rewritten), progress)
        self._ask_at, self._retry_seconds = -math.inf, _FIRST_RETRY

    def tend(self, now: float, progress: ProgressCallback) -> bool:
        """Do what is due, and say whether something was removed or spoilt that a fetch can mend."""
        installer, before = self.installer, self.record
        repairs = installer.repairs

        def quietly(stage: str, done: int, total: int | None) -> None:
            progress("", 0, None)

        is_reclaimed = self._options.reclaim()
        record = installer.refresh()
        found_by_activate = record[record.next].altered and not before[record.next].altered
        may_switch = now >= self._ask_at
        installer.proceed(quietly, may_switch=may_switch)
        was_refused = self.record.has_turn and self.record[self.record.next].reason
        if may_switch and was_refused:
            self._ask_at = now + self._retry_seconds
            self._retry_seconds = min(2 * self._retry_seconds, _LONGEST_RETRY)
        if self._options.following:
            self._look_for_removals(now, quietly)
            if self._folder:
                self.relayed = read_report(self._folder.link, self.installed().release) or Relayed()
        current = self.record.current
        is_spoilt = self.record[current].altered and not before[current].altered
        return bool(is_reclaimed or installer.repairs > repairs or is_spoilt or found_by_activate)

    def why_waiting(self) -> str:
        """Why the offered release is not yet in use, if the fetch must wait. A failure raises."""
        record, offered = self.record, self.offered
        entry = record[offered.key]
        if failure := verdicts.failure_of(record, offered.key):
            if entry.held:
                raise Declined(failure, has_lapsed=lambda: not self.gate.why_held(offered))
            raise TransferError(failure)
        if offered.key == record.current:
            is_undecided = entry.state is State.ON_TRIAL and self._switches
            return "it is on trial" if is_undecided else ""
        if offered.key != record.next:
            raise TransferError(f"release {offered.release} was removed before it was put in use")
        if not self._switches:
            return ""
        if record.has_turn:
            why, is_lasting = verdicts.why_staged(record), True
        else:
            turn = self._turn
            why = "it waits for its turn" + (f": {turn.note}" if turn and turn.note else "")
            is_lasting = bool(turn and turn.halted)
        message = f"release {offered.release} stays staged, since {why or 'another is on trial'}"
        if entry.altered or (is_lasting and not self._options.following):
            raise TransferError(message)
        return message

    def _look_for_removals(self, now: float, progress: ProgressCallback) -> None:
        current = self.record[self.record.current]
        if not (self._folder and current.key and not current.altered):
            return
        if self._look_at == -math.inf:  # the first fetch is about to look at everything
            self._look_at = now + _LOOK_SECONDS
        if now >= self._look_at:
            with self.installer.naming_errors():
                missing, files = self._folder.missing_from(current.key, progress)
            self._look_at = now + max(_LOOK_SECONDS, files * _LOOK_SECONDS_PER_FILE)
            if missing:
                self.installer.apply(life.FilesRemoved(current.key, missing), progress)
