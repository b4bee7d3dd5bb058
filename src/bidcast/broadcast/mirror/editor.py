"""Carrying out all of a plan but the files' contents, which are the store's job."""

import logging
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress

from bidcast.broadcast.errors import TransferError
from bidcast.broadcast.fs.folder import ABSENT, DirHandle, Status
from bidcast.broadcast.fs.paths import parent
from bidcast.broadcast.fs.sync import evict, sync
from bidcast.broadcast.mirror.context import MirrorContext
from bidcast.broadcast.mirror.deletion import Deleter
from bidcast.broadcast.mirror.part_files import hidden_path
from bidcast.broadcast.mirror.plan import Plan
from bidcast.broadcast.mirror.survey import Holdings
from bidcast.broadcast.wire.manifest import Node
from bidcast.model.errors import quote

log = logging.getLogger(__name__)


class Editor:
    """Makes, renames and deletes paths, sets their attributes, and syncs what it has touched.

    ``delete_first`` are the files that must go early, to make room.
    """

    def __init__(
        self, context: MirrorContext, plan: Plan, holdings: Holdings, delete_first: Sequence[str]
    ) -> None:
        self._context, self._plan, self._holdings = context, plan, holdings
        self._deleter = Deleter(holdings.manifest.tree, plan.found, context.failures)
        self._delete_first = delete_first
        self._unlocked: dict[str, int] = {}  # folders that we made writable, and their modes
        self._set_aside: list[str] = []  # files that had the names of new folders
        self._touched_folders: set[str] = set()  # since the last sync
        self.deleted = 0

    # Before the files are written.

    def open_folders(self, handle: DirHandle) -> None:
        """Close folders to others as the server does, and let ourselves into those that change."""
        plan = self._plan
        made = (node.path for node in (*plan.leaves, *plan.make))
        changing = set(map(parent, (*made, *plan.delete, *plan.stale_parts)))
        served = {node.path: node.mode for node in plan.folders if self._context.options.perms}
        for path in sorted(changing.union(served)):
            if (status := plan.found.get(path)) and status.is_folder:
                present_mode = status.mode & 0o1777
                final_mode = served.get(path, present_mode)
                own_rights = 0o700 if path in changing else present_mode & 0o700
                working_mode = final_mode | own_rights
                if working_mode != final_mode and path not in served:
                    self._unlocked[path] = final_mode
                if working_mode != present_mode:
                    self._context.attributes.set_mode(handle, path, status.mode, working_mode)
                    self._touched_folders.add(path)

    def make_folders(self, handle: DirHandle, moved: Callable[[str, str], None]) -> set[str]:
        """Make the new folders, and give those that failed.

        A file that has a folder's name is set aside, and ``moved`` gets its old and new paths.
        """
        failed: set[str] = set()
        for node in self._plan.make:
            failed.add(node.path)
            if parent(node.path) not in failed:
                with self._context.failures.tolerating(node.path, "make it"):
                    if node.path in self._plan.found:  # kept until the end, for any chunks in it
                        handle.replace(node.path, aside := hidden_path(node.path, b"aside"))
                        moved(node.path, aside)
                        self._set_aside.append(aside)
                    self._make_folder(handle, node)
                    failed.remove(node.path)
        return failed

    def make_room(self, handle: DirHandle) -> None:
        """Delete early where the disk needs it, but only now that something is to be written."""
        if self._delete_first:
            self.warn_of_early_deletion("is deleting")
            paths, self._delete_first = self._delete_first, ()
            self._delete(handle, paths)

    def warn_of_early_deletion(self, verb: str) -> None:
        if paths := self._delete_first:
            more = f" and {len(paths) - 1:,} more" if len(paths) > 1 else ""
            log.warning(
                "the disk has no room for old and new files together, so the fetch %s %s before "
                "the new ones are whole",
                verb,
                quote(paths[0]) + more,
            )

    def remove_parts(self, handle: DirHandle, paths: list[str]) -> None:
        for path in self._deleter.unused(handle, paths):
            with suppress(OSError):
                if status := handle.status(path):
                    handle.remove(path, folder=status.is_folder)

    # After the files are written, in this order.

    def move_files(self, handle: DirHandle) -> list[int]:
        """Rename the files that have moved, and give those that must be copied after all."""
        plan, copies = self._plan, []
        with self._context.folder.handle() as source:
            unused = set(self._deleter.unused(source, plan.moves.values()))
            for number, old in sorted(plan.moves.items(), key=lambda move: move[1]):
                path = self._holdings.manifest.files[number].path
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
                    record = self._holdings.record_of(number, status)
                    self._context.hashes.note(path, record, status.ctime)
        return copies

    def make_links(self, handle: DirHandle, nodes: Iterable[Node]) -> None:
        """Make symbolic links and special files."""
        for node in nodes:
            draft = hidden_path(node.path, b"link")
            with self._context.failures.tolerating(node.path, "make it"):
                handle.remove(draft)
                if node.target:
                    handle.make_link(draft, node.target)
                elif node.metadata:
                    handle.make_special(draft, node.metadata.mode, node.metadata.device)
                try:
                    self._context.attributes.apply_to_draft(handle, draft, node)
                    handle.replace(draft, node.path)
                finally:
                    handle.remove(draft)

    def delete_leftovers(self, handle: DirHandle) -> None:
        """Remove our own stale files, what the plan deletes, and the folders in a file's way."""
        self.remove_parts(handle, self._plan.stale_parts + self._set_aside)
        self._delete(handle, self._plan.delete)
        for path in sorted(self._plan.blocked):
            with self._context.failures.tolerating(path, "replace it"):
                handle.remove(path, folder=True)

    def finish(self, handle: DirHandle) -> None:
        """Set the attributes that are left, make the hard links, and sync everything."""
        retouched = self._retouch_leaves(handle)
        for node, first in self._plan.hard_links:
            self._make_hard_link(handle, node, first)
        self._touched_folders.update(parent(node.path) for node in self._plan.leaves)
        self._sync_files(handle, retouched)
        self._close_folders(handle)
        self._sync(handle, [])

    def _make_folder(self, handle: DirHandle, node: Node) -> None:
        mode = node.mode | 0o700 if self._context.options.perms else 0o777
        try:
            handle.make_folder(node.path, mode)
        except FileExistsError:  # under another spelling
            handle.enter(node.path)
        self._touched_folders.add(node.path)

    def _make_hard_link(self, handle: DirHandle, node: Node, first: str) -> None:
        draft, failures = hidden_path(node.path, b"link"), self._context.failures
        if first in failures.reasons:  # it may still be the old version
            failures.add(node.path, f"it is to be another name of {quote(first)}, which failed")
            return
        with failures.tolerating(node.path, f"link it to {quote(first)}"):
            before = handle.status(first)
            handle.remove(draft)
            with self._context.folder.handle() as source:
                handle.make_hard_link(first, draft, source)
            try:
                handle.replace(draft, node.path)
            finally:
                handle.remove(draft)
            if before and (after := handle.status(first)):
                self._context.hashes.carry_over(first, before, after)

    def _delete(self, handle: DirHandle, paths: Sequence[str]) -> None:
        for path in self._deleter.delete(handle, paths):
            self.deleted += 1
            self._touched_folders.add(parent(path))
            self._touched_folders.discard(path)
            self._context.report("deleting", self.deleted, len(self._plan.delete))

    def _retouch_leaves(self, handle: DirHandle) -> list[str]:
        """Set the attributes of the paths that are in place, and give the files among them."""
        plan, files = self._plan, self._holdings.manifest.files
        unreadable = [files[number] for number in plan.write if not files[number].mode & 0o400]
        moved, retouched = [files[number] for number in plan.moves], []
        for node in (*plan.retouch, *unreadable, *moved):
            if node.path in self._context.failures.reasons:
                continue
            with self._context.failures.tolerating(node.path, "set its attributes"):
                before = handle.status(node.path)
                self._context.attributes.apply(handle, node)
                self._touched_folders.add(parent(node.path))
                if before and (after := handle.status(node.path)) and after.is_file:
                    self._context.hashes.carry_over(node.path, before, after)
                    retouched.append(node.path)
        return retouched

    def _sync_files(self, handle: DirHandle, retouched: list[str]) -> None:
        """Sync all that is not known to be on stable storage.

        That includes files that were right already, since whoever wrote them may not have synced.
        """
        files = self._holdings.manifest.files
        wanted = {files[number].path for number in self._plan.wanted}
        unsynced = sorted({*(self._holdings.unsynced & wanted), *retouched})
        unsynced = [path for path in unsynced if _status(handle, path).is_file]
        self._touched_folders.update(map(parent, unsynced))
        try:
            self._sync(handle, unsynced)
        except TransferError:
            for path in unsynced:  # so that the next fetch reads what the disk really has
                self._context.hashes.forget(path)
                with suppress(OSError), handle.open(path) as descriptor:
                    evict(descriptor)
            raise
        self._context.hashes.mark_synced(wanted)

    def _close_folders(self, handle: DirHandle) -> None:
        """Give the folders their final attributes. Children come first, or a parent hides them."""
        attributes = self._context.attributes
        for path, mode in sorted(self._unlocked.items(), reverse=True):
            with suppress(OSError):
                if (status := handle.status(path)) and status.is_folder:
                    attributes.set_mode(handle, path, status.mode, mode)
        for node in reversed(self._plan.folders):
            with self._context.failures.tolerating(node.path, "set its attributes"):
                if _status(handle, node.path).is_folder and attributes.apply(handle, node):
                    self._touched_folders.add(node.path)

    def _sync(self, handle: DirHandle, files: list[str]) -> None:
        folders, self._touched_folders = sorted(self._touched_folders), set()
        with self._context.failures.fatal(""):
            sync(handle, files, {folder for folder in folders if _can_enter(handle, folder)})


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
