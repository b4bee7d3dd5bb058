"""Bringing a local folder up to date with one manifest: survey it, prepare it, and finish it."""

import logging
import os
from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

from bidcast.broadcast.errors import TransferError
from bidcast.broadcast.fs.folder import ABSENT, DirHandle, Folder, Status
from bidcast.broadcast.fs.hash_cache import HashCache
from bidcast.broadcast.fs.locks import FolderRegistry
from bidcast.broadcast.fs.paths import parent
from bidcast.broadcast.fs.sync import evict, sync
from bidcast.broadcast.fs.walk import Contents, ProgressCallback, walk
from bidcast.broadcast.mirror import preflight
from bidcast.broadcast.mirror.attributes import Attributes, left_uncopied, open_closed_folders
from bidcast.broadcast.mirror.deletion import Baseline, Deleter, served_names
from bidcast.broadcast.mirror.failures import Failures
from bidcast.broadcast.mirror.inventory import Inventory
from bidcast.broadcast.mirror.options import MirrorOptions, select
from bidcast.broadcast.mirror.part_files import hidden_path
from bidcast.broadcast.mirror.plan import Change, Plan
from bidcast.broadcast.mirror.seeds import Seed
from bidcast.broadcast.mirror.store import Store
from bidcast.broadcast.mirror.survey import SURVEYORS, Surveyor
from bidcast.broadcast.wire.manifest import Manifest, Node
from bidcast.model.errors import quote

log = logging.getLogger(__name__)


class Tally(NamedTuple):
    """What a mirror has done, or would do. ``needed`` and ``missing`` are bytes."""

    files: int
    needed: int
    missing: int  # when it began
    deleted: int


class Mirror:
    """Brings a local folder up to date with a manifest. Constructing it changes no file.

    The caller then calls ``prepare``, fills the ``inventory``, and calls ``finish`` and
    ``check_whole``. Every method is slow, and stops when ``report`` raises.
    """

    def __init__(
        self,
        folder: Folder,
        manifest: Manifest,
        options: MirrorOptions,
        hashes: HashCache,
        cache: int,
        report: ProgressCallback,
        baseline: Baseline | None = None,
        seeds: Sequence[Seed] = (),
    ) -> None:
        self.manifest, self.deleted = manifest, 0
        self.prepared = self.finished = False
        self._folder, self._hashes, self._cache, self._report = folder, hashes, cache, report
        self._options = options = options.within(manifest.tree)
        self._surveyor_kind = SURVEYORS[type(manifest.cut)]
        self.selection = select(manifest.tree, options)
        self._failures = Failures(folder.path)
        self._attributes = Attributes(options, self._failures)
        self._unlocked: dict[str, int] = {}  # folders that we made writable, and their modes
        self._set_aside: list[str] = []  # files that had the names of new folders
        self._touched_folders: set[str] = set()  # since the last sync
        self._delete_first: list[str] = []  # to make room
        preflight.check_spelling(self._selected_paths())
        if options.perms and not options.dry_run:  # ``finish`` closes them again
            with folder.handle() as handle:
                open_closed_folders(handle, self.selection.folders)
        contents, baseline = self._walk(), baseline or Baseline()
        if options.delete and baseline.found is None:
            baseline.found = contents.found
        hashes.check_devices({status.device for status in contents.found.values()})
        self._deleter = Deleter(manifest.tree, contents.found, self._failures)
        with folder.handle() as handle:
            folder.watch_device(contents.found[""].device, handle.enter(""))
            surveyor = self._surveyor_kind(manifest, contents.found, handle, hashes, report, seeds)
            self._holdings = holdings = surveyor.survey(self.selection.files)
            self.plan = Plan(
                holdings=holdings,
                selection=self.selection,
                contents=contents,
                options=options,
                handle=handle,
                baseline=baseline,
                attributes=self._attributes,
                failures=self._failures,
            )
            self._plan_moves(surveyor)
            self.shortfall = self._plan_space(handle)
        hashes.keep_only(contents.found)
        self._open_store()

    @property
    def has_every_chunk(self) -> bool:
        return self.prepared and not self.inventory.lacking_bytes

    @property
    def lacks_nothing(self) -> bool:
        """Whether every wanted path is there as it should be, folders' attributes aside."""
        plan = self.plan
        return not (plan.leaves or plan.make or plan.retouch or self.problem())

    @property
    def has_files_to_commit(self) -> bool:
        return bool(self.store.complete)

    @property
    def tally(self) -> Tally:
        inventory = self.inventory
        return Tally(
            files=len(self.selection.files),
            needed=inventory.total_bytes,
            missing=inventory.received_bytes + inventory.lacking_bytes,
            deleted=len(self.plan.delete) if self._options.dry_run else self.deleted,
        )

    @property
    def may_use_patches(self) -> bool:
        """Whether pieces are missing, and there are other files from which they might be made."""
        holdings = self._holdings
        return bool(self.inventory.lacking_bytes and (holdings.others or holdings.seeds))

    def find_bases(self, catalogue: bytes) -> None:
        """Look for the old pieces from which a server offers patches."""
        self.inventory.bases = self.store.find_bases(catalogue, self._report)

    def commit(self) -> None:
        """Put the complete files in place, and make all that has come survive a power cut."""
        self.store.commit(self._report)

    def hand_over(self, baseline: Baseline) -> int:
        """Give way to the mirror of a newer manifest, and say how many bytes this one received."""
        if not self.prepared:
            return 0
        self.commit()  # what was stored must be found again
        baseline.ours.update(node.path for node in (*self.plan.leaves, *self.plan.make))
        return self.inventory.received_bytes

    def dry_run(self) -> list[Change]:
        """List what a fetch would change. ``problem`` says whether it would fail."""
        self._check_space()
        self._warn_of_early_deletion("would delete")
        self._warn_if_emptying("would be")
        with self._folder.handle() as handle:
            return self.plan.changes(handle)

    def prepare(self) -> None:
        """Check the space and make the folders, before anything is paid for."""
        plan, failures = self.plan, self._failures
        self._check_space()
        with self._folder.handle() as handle:
            self._open_folders(handle)
            if plan.leaves or plan.make:
                with failures.fatal(""):
                    preflight.check_collisions(handle, self._selected_paths(), plan.found)
            self._remove_parts(handle, [p for p in plan.stale_parts if not self.store.is_seed(p)])
            failed = self._make_folders(handle)
            with failures.fatal(""):
                sync(handle, (), {parent(node.path) for node in plan.make})
            for number, status in self._holdings.resumed.items():
                path = self._holdings.partial_path(number)
                self._attributes.set_mode(handle, path, status.mode, 0o600)
        if failed:
            self._open_store()
        self.prepared = True

    def finish(self) -> None:
        """Once every chunk is here: put all in place, delete, set the attributes, and sync."""
        if self.finished:
            return
        plan, store, blocked = self.plan, self.store, self.plan.blocked
        store.commit(self._report)
        with self._folder.handle() as handle:
            self._move_files(handle)
            for node in (node for node in plan.links if node.path not in blocked):
                self._make_link(handle, node)
            self._remove_parts(handle, plan.stale_parts + self._set_aside)
            self._delete(handle, plan.delete)
            for path in sorted(blocked):
                with self._failures.tolerating(path, "replace it"):
                    handle.remove(path, folder=True)
            for number in store.held_back:
                store.publish(handle, number)
            for node in (node for node in plan.links if node.path in blocked):
                self._make_link(handle, node)
            retouched = self._retouch_leaves(handle)
            for node, first in plan.hard_links:
                self._make_hard_link(handle, node, first)
            self._touched_folders.update(parent(node.path) for node in plan.leaves)
            self._sync_all(handle, retouched)
        self.finished = True
        self._warn_if_emptying("was")
        self._warn_of_uncopied()

    def check_whole(self) -> None:
        """Raise if anything that was asked for could not be done."""
        if problem := self.problem():
            raise TransferError(
                problem if self.manifest.tree.withheld else f"{problem}; all else is here"
            )

    # Planning.

    def _selected_paths(self) -> list[str]:
        files, selection = self.manifest.files, self.selection
        specials = selection.specials if self._options.archive else ()
        leaves = *map(files.__getitem__, selection.files), *selection.links, *specials
        return [node.path for node in (*selection.folders[1:], *leaves)]

    def _walk(self) -> Contents:
        tree, options = self.manifest.tree, self._options
        everything = self._surveyor_kind.looks_everywhere or options.delete or not options.patterns
        served = set() if everything else {node.path for node in tree.nodes()}
        folders = set() if everything else {folder.path for folder in tree.folders}

        def matters(path: str) -> bool:
            return everything or path in served or parent(path) not in folders

        with FolderRegistry() as registry:
            rest = self._report, matters, registry.is_used
            contents = walk(self._folder, options.excludes, options.private, *rest)
            if options.delete and (named := served_names(tree, contents, registry)):
                # Whatever stands under such a name now is what that server serves next.
                private = [*options.private, *(self._folder.path / path for path in named)]
                contents = walk(self._folder, options.excludes, private, *rest)
                contents.in_use.extend(path for path in named if contents.found.pop(path, None))
            return contents

    def _plan_moves(self, surveyor: Surveyor) -> None:
        """A file that was renamed on the server is renamed here too, which takes no space."""
        plan, files, options = self.plan, self.manifest.files, self._options
        if not (plan.delete and surveyor.looks_everywhere and options.perms):
            return
        user = os.geteuid() if hasattr(os, "geteuid") else 0
        leaving = [
            path
            for path in reversed(plan.delete)
            if (status := plan.found[path]).is_file and status.names == 1
            # A new file would be ours, and have no special bits.
            if options.archive or (status.uid == user and not status.mode & 0o7000)
        ]
        resumed = self._holdings.resumed
        new = [n for n in plan.write if files[n].path not in plan.found and n not in resumed]
        plan.move_instead_of_writing(surveyor.find_moves(new, leaving))

    def _plan_space(self, handle: DirHandle) -> preflight.Shortfall | None:
        """Find the room for the files, by deleting early if nothing else makes it."""
        plan, holdings, options = self.plan, self._holdings, self._options
        if shortfall := self._lack_of_inodes(handle):
            return shortfall
        if not plan.write:
            return None
        sizes = preflight.sizes_to_write(holdings, plan.write, sparse=options.sparse)
        writes = {self.manifest.files[number].path: size for number, size in sizes.items()}
        seeds = {path for path, _ in holdings.seed_locations.values()}
        moving, useless = set(plan.moves.values()), [p for p in plan.stale_parts if p not in seeds]
        doomed = [path for path in plan.delete if plan.found[path].is_file and path not in moving]
        # Seeds go last, since what they hold must then be fetched.
        for early in ([], [path for path in doomed if path not in seeds], doomed):
            rest = plan.found, options.to_be_made_in
            if not (shortfall := preflight.find_shortfall(handle, writes, useless + early, *rest)):
                self._delete_first = early
                holdings.forget_seeds(set(early))
                break
        return shortfall

    def _lack_of_inodes(self, handle: DirHandle) -> preflight.Shortfall | None:
        """A file that is replaced gives its inode back, so only new paths count."""
        plan, files = self.plan, self.manifest.files
        unstarted = (files[n] for n in plan.write if n not in self._holdings.resumed)
        new = sum(node.path not in plan.found for node in (*unstarted, *plan.links, *plan.make))
        free = preflight.free_inodes(self._options.to_be_made_in or handle.enter(""))
        is_one_disk = len({status.device for status in plan.found.values()}) == 1
        if free is None or new <= free or not is_one_disk:
            return None
        return preflight.Shortfall("", new, free, unit="inodes")

    def _check_space(self) -> None:
        if short := self.shortfall:
            place = self._options.to_be_made_in or self._folder.path / short.folder
            raise TransferError(
                f"{place}: the disk is too full: the fetch needs {short.needed:,} {short.unit}, "
                f"and there is space for {short.free:,}"
            )

    def _open_store(self) -> None:
        plan = self.plan
        self.store = self._new_store(plan.write)
        stored = self._holdings.stored()
        self.inventory = Inventory(self.manifest, self.store, stored, plan.wanted, self._cache)

    def _new_store(self, files: list[int]) -> Store:
        rest = self.plan.blocked, self._attributes, self._hashes, self._failures
        return Store(
            self._folder,
            self._holdings,
            files,
            *rest,
            sparse=self._options.sparse,
            make_room=self._make_room,
        )

    # Preparing.

    def _make_room(self, handle: DirHandle) -> None:
        """Delete early where the disk needs it, but only now that something is to be written."""
        if self._delete_first:
            self._warn_of_early_deletion("is deleting")
            paths, self._delete_first = self._delete_first, []
            self._delete(handle, paths)

    def _open_folders(self, handle: DirHandle) -> None:
        """Close folders to others as the server does, and let ourselves into those that change."""
        plan = self.plan
        made = (node.path for node in (*plan.leaves, *plan.make))
        busy = set(map(parent, (*made, *plan.delete, *plan.stale_parts)))
        served = {node.path: node.mode for node in plan.folders if self._options.perms}
        for path in sorted(busy.union(served)):
            if (status := plan.found.get(path)) and status.is_folder:
                mode = served.get(path, status.mode & 0o1777)
                if path in busy and ~mode & 0o700 and path not in served:
                    self._unlocked[path] = mode
                wanted = mode | 0o700 if path in busy else mode | status.mode & 0o700
                if wanted != status.mode & 0o1777:
                    self._attributes.set_mode(handle, path, status.mode, wanted)
                    self._touched_folders.add(path)

    def _make_folders(self, handle: DirHandle) -> bool:
        """Make the new folders, and say whether the plan had to give up on any."""
        failed: set[str] = set()
        for node in self.plan.make:
            failed.add(node.path)
            if parent(node.path) not in failed:
                with self._failures.tolerating(node.path, "make it"):
                    self._make_folder(handle, node)
                    failed.remove(node.path)
        if failed:
            self.plan.leave_out(failed)
        return bool(failed)

    def _make_folder(self, handle: DirHandle, node: Node) -> None:
        if node.path in self.plan.found:  # kept until the end, with any chunks in it
            handle.replace(node.path, aside := hidden_path(node.path, b"aside"))
            self.store.moved(node.path, aside)
            self._set_aside.append(aside)
        try:
            handle.make_folder(node.path, node.mode | 0o700 if self._options.perms else 0o777)
        except FileExistsError:  # under another spelling
            handle.enter(node.path)
        self._touched_folders.add(node.path)

    # Finishing.

    def _move_files(self, handle: DirHandle) -> None:
        """Rename the files that have moved. Those that cannot be renamed are copied after all."""
        plan, copies = self.plan, []
        with self._folder.handle() as source:
            unused = set(self._deleter.unused(source, plan.moves.values()))
            for number, old in sorted(plan.moves.items(), key=lambda move: move[1]):
                path = self.manifest.files[number].path
                try:
                    if old not in unused or source.status(old) != plan.found[old]:
                        raise OSError("it is no longer ours to take")
                    handle.replace(old, path, source)
                except OSError:
                    copies.append(number)
                    continue
                self.deleted += 1
                self._touched_folders.add(parent(old))
                self._holdings.note_move(number)
                if status := handle.status(path):
                    self._hashes.note(path, self._holdings.record_of(number, status), status.ctime)
        if copies:
            self._new_store(copies).commit(self._report)

    def _make_link(self, handle: DirHandle, node: Node) -> None:
        """Make a symbolic link or a special file."""
        draft = hidden_path(node.path, b"link")
        with self._failures.tolerating(node.path, "make it"):
            handle.remove(draft)
            if node.target:
                handle.make_link(draft, node.target)
            elif node.metadata:
                handle.make_special(draft, node.metadata.mode, node.metadata.device)
            try:
                self._attributes.apply_to_draft(handle, draft, node)
                handle.replace(draft, node.path)
            finally:
                handle.remove(draft)

    def _make_hard_link(self, handle: DirHandle, node: Node, first: str) -> None:
        draft, failures = hidden_path(node.path, b"link"), self._failures
        if first in failures.reasons:  # it may still be the old version
            failures.add(node.path, f"it is to be another name of {quote(first)}, which failed")
            return
        with failures.tolerating(node.path, f"link it to {quote(first)}"):
            before = handle.status(first)
            handle.remove(draft)
            with self._folder.handle() as source:
                handle.make_hard_link(first, draft, source)
            try:
                handle.replace(draft, node.path)
            finally:
                handle.remove(draft)
            if before and (after := handle.status(first)):
                self._hashes.carry_over(first, before, after)

    def _remove_parts(self, handle: DirHandle, paths: list[str]) -> None:
        for path in self._deleter.unused(handle, paths):
            with suppress(OSError):
                if status := handle.status(path):
                    handle.remove(path, folder=status.is_folder)

    def _delete(self, handle: DirHandle, paths: list[str]) -> None:
        for path in self._deleter.delete(handle, paths):
            self.deleted += 1
            self._touched_folders.add(parent(path))
            self._touched_folders.discard(path)
            self._report("deleting", self.deleted, len(self.plan.delete))

    def _retouch_leaves(self, handle: DirHandle) -> list[str]:
        """Set the attributes of what is in place already, and give the files among that."""
        plan, files = self.plan, self.manifest.files
        unreadable = [files[number] for number in plan.write if not files[number].mode & 0o400]
        moved, retouched = [files[number] for number in plan.moves], []
        for node in (*plan.retouch, *unreadable, *moved):
            if node.path in self._failures.reasons:
                continue
            with self._failures.tolerating(node.path, "set its attributes"):
                before = handle.status(node.path)
                self._attributes.apply(handle, node)
                self._touched_folders.add(parent(node.path))
                if before and (after := handle.status(node.path)) and after.is_file:
                    self._hashes.carry_over(node.path, before, after)
                    retouched.append(node.path)
        return retouched

    def _sync_all(self, handle: DirHandle, retouched: list[str]) -> None:
        """Sync all that is not known to be on stable storage, and close the folders last.

        That includes files that were right already, since whoever wrote them may not have synced.
        """
        files = self.manifest.files
        wanted = {files[number].path for number in self.plan.wanted}
        unsynced = sorted({*(self._holdings.unsynced & wanted), *retouched})
        unsynced = [path for path in unsynced if _status(handle, path).is_file]
        self._touched_folders.update(map(parent, unsynced))
        try:
            self._sync(handle, unsynced)
        except TransferError:
            for path in unsynced:  # so that the next fetch reads what the disk really has
                self._hashes.forget(path)
                with suppress(OSError), handle.open(path) as descriptor:
                    evict(descriptor)
            raise
        self._hashes.mark_synced(wanted)
        for path, mode in sorted(self._unlocked.items(), reverse=True):
            with suppress(OSError):
                if (status := handle.status(path)) and status.is_folder:
                    self._attributes.set_mode(handle, path, status.mode, mode)
        for node in reversed(self.plan.folders):  # children first, which a closed parent would hide
            with self._failures.tolerating(node.path, "set its attributes"):
                if _status(handle, node.path).is_folder and self._attributes.apply(handle, node):
                    self._touched_folders.add(node.path)
        self._sync(handle, [])

    def _sync(self, handle: DirHandle, files: list[str]) -> None:
        folders, self._touched_folders = sorted(self._touched_folders), set()
        with self._failures.fatal(""):
            sync(handle, files, {folder for folder in folders if _can_enter(handle, folder)})

    # Reporting.

    def problem(self) -> str:
        """All that keeps the folder from being what was asked for, in a sentence."""
        problems = [self._failures.report()]
        if unread := self.selection.unread:
            more = f" and {len(unread) - 1:,} more" if len(unread) > 1 else ""
            what = "its folder" if unread[0] == "/" else f"{quote(unread[0])}{more}"
            busy = "" if unread[0].endswith("/") else " (it may keep changing)"
            deleting = ", so nothing was deleted" if self._options.delete else ""
            if withheld := self.manifest.tree.withheld:
                return f"the server offers nothing just now, since {withheld}{deleting}"
            problems.append(f"the server could not read {what}{busy}{deleting}")
        if self.plan.why_not_deleting:
            problems.append(f"{self.plan.why_not_deleting}, so nothing was deleted")
        return "; ".join(filter(None, problems))

    def _warn_if_emptying(self, verb: str) -> None:
        tree = self.manifest.tree
        if self.plan.delete and not (tree.files or tree.links or tree.specials):
            log.warning(
                "the served folder is empty, so all that %s held %s deleted; --max-delete guards "
                "against that",
                *(self._folder.path, verb),
            )

    def _warn_of_early_deletion(self, verb: str) -> None:
        if paths := self._delete_first:
            more = f" and {len(paths) - 1:,} more" if len(paths) > 1 else ""
            log.warning(
                "the disk has no room for old and new files together, so the fetch %s %s%s before "
                "the new ones are whole",
                *(verb, quote(paths[0]), more),
            )

    def _warn_of_uncopied(self) -> None:
        plan, options = self.plan, self._options
        if not options.archive:
            kinds = left_uncopied((*plan.leaves, *plan.make), len(self.selection.specials), options)
            if kinds:
                log.warning("not copied: %s. --archive copies those", "; ".join(kinds))


def _status(handle: DirHandle, path: str) -> Status:
    try:
        return handle.status(path) or ABSENT
    except PermissionError:
        return ABSENT


def _can_enter(handle: DirHandle, folder: str) -> bool:
    try:
        handle.enter(folder)
    except OSError:
        return False
    return True
