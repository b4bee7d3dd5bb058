"""What a machine durably knows of its releases: the state of each, and which hook is due."""

from enum import StrEnum

from msgspec import Struct
from msgspec.structs import replace

from bidcast.broadcast.mirror.trust import Floor, Release


class State(StrEnum):
    """Where a release stands on this machine."""

    STAGED = "staged"  # whole, checked and synced, and not in use
    ON_TRIAL = "on trial"  # in use, with no verdict yet
    PROVEN = "proven"  # its hooks succeeded; it stays so when a newer one replaces it
    FAILED = "failed"
    WITHDRAWN = "withdrawn"  # the operator left it by ``rollback``


class Hook(StrEnum):
    """A command of the user's. The values are the options that give them."""

    BEFORE = "--before"
    EXEC = "--exec"
    CHECK = "--check"
    ON_ROLLBACK = "--on-rollback"


class Entry(Struct, frozen=True, omit_defaults=True):
    """One release. Under ``--keep`` its ``key`` is the name of its folder."""

    key: str
    id: str = ""
    name: str = ""
    contents: str = ""  # its id, or a digest of the part of it that this machine takes
    signature: str = ""  # the id of its release file
    floor: Floor | None = None  # if that was signed with a trusted key
    hooks: str = ""  # a digest of the commands of the fetch that staged it
    state: State = State.STAGED
    reason: str = ""  # why a hook refused or failed it
    held: bool = False  # it is not taken again unless something changes
    on_disk: bool = True
    altered: str = ""  # how its files were found to differ from the manifest

    @property
    def release(self) -> Release:
        return Release(self.id, self.name)


class DueHook(Struct, frozen=True):
    """A hook that has yet to end, for the release in use."""

    hook: Hook
    previous_id: str = ""
    starts: int = 0  # counted before each, so that a crash counts too


class Record(Struct, frozen=True, kw_only=True):
    """All of one folder's releases. ``current``, ``next`` and ``running`` are keys, or empty.

    The record is written first, and the disk is then made to agree with it.
    """

    format: int = 2
    releases: tuple[Entry, ...] = ()  # the proven ones are in the order of their last use
    current: str = ""  # in use
    next: str = ""  # to be put in use
    has_turn: bool = False  # no rollout holds the next one back
    running: str = ""  # which the user's program is known to have been started from
    due: DueHook | None = None
    floor: Floor | None = None
    keep: int = 1
    pruning_problem: str = ""

    def __getitem__(self, key: str) -> Entry:
        """The release with this key, or a blank one."""
        return next((entry for entry in self.releases if entry.key == key), _NO_RELEASE)

    @property
    def way_back(self) -> Entry:
        """The last proven release other than the one in use, or a blank one."""
        for entry in reversed(self.releases):
            if entry.state is State.PROVEN and entry.key != self.current:
                return entry
        return _NO_RELEASE

    @property
    def spares(self) -> list[str]:
        """The releases whose space may be taken, the least useful first."""
        needed = {self.current, self.next}
        if self[self.current].state is not State.PROVEN:
            needed.add(self.way_back.key)
        entries = [entry for entry in self.releases if entry.on_disk and entry.key not in needed]
        entries.sort(key=lambda entry: entry.state is State.PROVEN)
        return [entry.key for entry in entries]

    def find(self, contents: str, id: str) -> Entry:
        """The release with these contents, or else the whole one with this id, or a blank one."""
        by_contents = {entry.contents: entry for entry in self.releases}
        return by_contents.get(contents) or by_contents.get(id) or _NO_RELEASE

    def changed(self, key: str, **changes: object) -> "Record":
        """The record with some fields of one release changed."""
        releases = (replace(e, **changes) if e.key == key else e for e in self.releases)
        return replace(self, releases=tuple(releases))

    def with_latest(self, entry: Entry) -> "Record":
        """The record with this release at the end, in place of any that has its key."""
        others = (other for other in self.releases if other.key != entry.key)
        return replace(self, releases=(*others, entry))


_NO_RELEASE = Entry("", on_disk=False)
