"""What must change for the folder to become a copy. Making the plan changes nothing."""

import errno
import os
import stat
from collections import Counter
from collections.abc import Iterable
from contextlib import suppress
from typing import NamedTuple

from bidcast.broadcast.errors import TransferError
from bidcast.broadcast.fs.folder import ABSENT, DirHandle, Identity, Status
from bidcast.broadcast.fs.metadata import read_metadata
from bidcast.broadcast.fs.paths import Subtrees, parent
from bidcast.broadcast.fs.walk import Contents
from bidcast.broadcast.mirror import preflight
from bidcast.broadcast.mirror.attributes import SPECIAL_BITS
from bidcast.broadcast.mirror.context import MirrorContext
from bidcast.broadcast.mirror.deletion import Baseline, extraneous
from bidcast.broadcast.mirror.failures import Failures
from bidcast.broadcast.mirror.options import Selection
from bidcast.broadcast.mirror.part_files import is_hidden
from bidcast.broadcast.mirror.survey import Holdings, Surveyor
from bidcast.broadcast.wire.manifest import Node
from bidcast.model.errors import quote


class Change(NamedTuple):
    """What a fetch does to one path.

    Attributes:
        action: ``create``, ``update``, ``attributes`` or ``delete``; or ``spare``, for what a guard
            keeps from being deleted.
        path: Within the folder. A folder's path ends in a slash.
        size: Of the file that is written or deleted.
    """

    action: str
    path: str
    size: int = 0


class _Leaf(NamedTuple):
    """A served path that is no folder, with its number if it is a file."""

    node: Node
    number: int | None = None


class Plan:
    """The files to write, the folders and links to make, and the paths to delete.

    Constructing it raises ``TransferError`` if going on would destroy something. A path that merely
    cannot be changed is left out, and added to the failures.
    """

    def __init__(
        self,
        context: MirrorContext,
        holdings: Holdings,
        selection: Selection,
        contents: Contents,
        handle: DirHandle,
        baseline: Baseline,
    ) -> None:
        self._holdings, self._tree, self._contents = holdings, holdings.manifest.tree, contents
        self._options, self._attributes = context.options, context.attributes
        self.found = contents.found
        self.wanted = list(selection.files)  # the files whose chunks must be here in the end
        self.write: list[int] = []  # files
        self.moves: dict[int, str] = {}  # files that a path to be deleted can simply become
        self.links: list[Node] = []  # symbolic links and special files to make
        self.hard_links: list[tuple[Node, str]] = []  # each with the path whose inode it shares
        self.retouch: list[Node] = []  # of which only the attributes differ
        self._compare_leaves(handle, selection)
        self.make = [node for node in selection.folders if not self._at(node.path).is_folder]
        self.folders = self._folders_to_set(selection)
        self.stale_parts = self._stale_parts()
        self.delete: list[str] = []  # children first
        self.why_not_deleting = ""
        self._spared: Iterable[str] = ()  # for that reason
        if self._options.delete:
            self._plan_deletion(selection, baseline, context.failures)
        self._check_obstacles()
        self._leave_out_unwritable(handle, context.failures)

    @property
    def leaves(self) -> list[Node]:
        """All that is to be made or replaced, except folders."""
        files = [self._tree.files[number] for number in (*self.write, *self.moves)]
        return [*files, *self.links, *(node for node, _ in self.hard_links)]

    @property
    def blocked(self) -> set[str]:
        """The leaves whose names folders have for now."""
        return {node.path for node in self.leaves if self._at(node.path).is_folder}

    def changes(self, handle: DirHandle) -> list[Change]:
        """The plan as a dry run lists it."""
        changes = [self._deletion(path) for path in self.delete]
        changes += [self._deletion(path)._replace(action="spare") for path in self._spared]
        changes += [Change("create", f"{node.path}/") for node in self.make if node.path]
        for node in self.leaves:
            action = "update" if node.path in self.found else "create"
            changes.append(Change(action, node.path, node.size))
        changes += [Change("attributes", node.path) for node in self.retouch]
        for node in self.folders:
            status = self._at(node.path)
            if status.is_folder and self._attributes.differ(handle, node, status):
                changes.append(Change("attributes", f"{node.path or '.'}/"))
        return sorted(changes, key=lambda change: change.path)

    def move_instead_of_writing(self, surveyor: Surveyor) -> None:
        """Plan to rename the files that were renamed on the server, which takes no space."""
        if not (self.delete and surveyor.looks_everywhere and self._options.perms):
            return
        user = os.geteuid() if hasattr(os, "geteuid") else 0

        def can_pass_for_new(status: Status) -> bool:
            is_plainly_ours = status.uid == user and not status.mode & SPECIAL_BITS
            return (
                status.is_file and status.names == 1 and (self._options.archive or is_plainly_ours)
            )

        leaving = [path for path in reversed(self.delete) if can_pass_for_new(self.found[path])]
        files, resumed = self._tree.files, self._holdings.resumed
        new = [n for n in self.write if files[n].path not in self.found and n not in resumed]
        self.moves = surveyor.find_moves(new, leaving)
        self.write = [number for number in self.write if number not in self.moves]

    def leave_out(self, failed: Iterable[str]) -> None:
        """Give up on making these paths, and all that would lie in them."""
        lost, files = Subtrees(set(failed).__contains__), self._tree.files
        dropped = {number for number in (*self.write, *self.moves) if files[number].path in lost}
        self.wanted = [number for number in self.wanted if number not in dropped]
        self.write = [number for number in self.write if number not in dropped]
        self.moves = {number: path for number, path in self.moves.items() if number not in dropped}
        self.links = [node for node in self.links if node.path not in lost]
        self.hard_links = [pair for pair in self.hard_links if pair[0].path not in lost]
        self.make = [node for node in self.make if node.path not in lost]
        self.folders = [node for node in self.folders if node.path not in lost]

    def _at(self, path: str) -> Status:
        return self.found.get(path, ABSENT)

    def _deletion(self, path: str) -> Change:
        status = self.found[path]
        shown = f"{path}/" if status.is_folder else path
        return Change("delete", shown, status.size if status.is_file else 0)

    def _compare_leaves(self, handle: DirHandle, selection: Selection) -> None:
        manifest, right = self._holdings.manifest, self._holdings.right
        files, archive = manifest.files, self._options.archive
        leaves = [*map(_Leaf, selection.links), *map(_Leaf, selection.specials if archive else ())]
        for number in selection.files:
            file = files[number]
            if right[number] and not archive:
                status = self.found[file.path]
                if status.mtime == file.mtime and status.mode & 0o7777 == file.mode:
                    continue  # most files of most fetches
            leaves.append(_Leaf(file, number))
        # Names share an inode only if the server groups them and they really are alike.
        groups: dict[object, list[_Leaf]] = {}
        for leaf in sorted(leaves, key=lambda leaf: leaf.number or 0):
            node, key = leaf.node, None
            if archive and node.link_group:
                contents = None if leaf.number is None else manifest.digests_of_file(leaf.number)
                key = node.link_group, contents, node.target, node.metadata, node.mtime
            groups.setdefault(key or node.path, []).append(leaf)
        kept: set[Identity] = set()
        for names in groups.values():
            self._compare_inode(handle, names, kept)
        if further_names := {node.path for node, _ in self.hard_links}:
            self.wanted = [n for n in self.wanted if files[n].path not in further_names]

    def _compare_inode(self, handle: DirHandle, names: list[_Leaf], kept: set[Identity]) -> None:
        """Keep an inode that is right for these names, or make one, and link the others to it."""
        here = Counter(self._at(leaf.node.path).identity for leaf in names)
        first, identity = names[0], None
        for leaf in names:
            node, status = leaf.node, self._at(leaf.node.path)
            if status.identity in kept or not self._has_right_contents(handle, leaf, status):
                continue
            differs = self._attributes.differ(handle, node, status)
            has_other_names = status.names > here[status.identity]  # perhaps outside the folder
            if not (differs and has_other_names):  # which new attributes would change too
                first, identity = leaf, status.identity
                if differs:
                    self.retouch.append(node)
                if self._options.archive:  # then no inode may serve two of the server's
                    kept.add(identity)
                break
        else:
            if first.number is None:
                self.links.append(first.node)
            else:
                self.write.append(first.number)
        for node, _ in names:
            if node is not first.node and self._at(node.path).identity != identity:
                self.hard_links.append((node, first.node.path))

    def _has_right_contents(self, handle: DirHandle, leaf: _Leaf, status: Status) -> bool:
        node = leaf.node
        if leaf.number is not None:
            return bool(self._holdings.right[leaf.number])
        with suppress(OSError):
            if node.target:
                return status.is_link and handle.read_link(node.path) == node.target
            if node.metadata and stat.S_IFMT(status.mode) == stat.S_IFMT(node.metadata.mode):
                return read_metadata(handle, node.path, status).device == node.metadata.device
        return False

    def _folders_to_set(self, selection: Selection) -> list[Node]:
        """The folders that get the server's attributes."""
        # The mode that locked the server out of a folder would lock us out of our good copy.
        unread = set(self._tree.unread)
        # The top is the user's own if they ask for part of the tree, or share it, as /tmp.
        own_top = self._options.patterns or self._tree.single or self._at("").mode & stat.S_ISVTX
        folders = selection.folders[1:] if own_top else selection.folders
        return [node for node in folders if f"{node.path}/" not in unread]

    def _stale_parts(self) -> list[str]:
        """The part files that no served file gathers in, now or in a later fetch."""
        holdings, hidden = self._holdings, set(filter(is_hidden, self.found))
        if not hidden:
            return []
        unwanted = {n for n, right in enumerate(holdings.right) if not right} - set(self.wanted)
        resumed = holdings.resumed.keys() & self.write
        hidden.difference_update(map(holdings.partial_path, (*unwanted, *resumed)))
        # A file that the server has left out for now may come back with the same pieces.
        unread = set(self._tree.unread)
        waiting_in = {parent(path) for path in unread if not path.endswith("/")}
        unknown = Subtrees(lambda path: f"{path}/" in unread)
        return sorted(p for p in hidden if parent(p) not in waiting_in and p not in unknown)

    def _plan_deletion(self, selection: Selection, baseline: Baseline, failures: Failures) -> None:
        if selection.unread:
            return  # which is reported as a failure of its own
        doomed = extraneous(self._tree, self._contents, self._options, baseline)
        most = self._options.max_delete
        if doomed and (doubt := baseline.doubt_about(self._tree)):
            self.why_not_deleting = doubt
        elif most is not None and len(doomed) > most:
            self.why_not_deleting = (
                f"{len(doomed):,} paths are to be deleted, which is more than --max-delete {most}"
            )
        else:
            self.delete = sorted(doomed, reverse=True)
            served = {node.path for node in selection.folders}
            for path, why in self._contents.unread.items():
                if path in doomed or (path in served and not _is_ours(self.found[path])):
                    failures.add(path, f"cannot read it, so nothing in it is deleted: {why}")
        self._spared = doomed if self.why_not_deleting else ()

    def _check_obstacles(self) -> None:
        """Refuse, before anything is paid for, to replace what the user cannot have meant."""
        contents, options = self._contents, self._options
        own, in_use, excluded = map(set, (contents.private, contents.in_use, contents.excluded))
        for node in (*self.leaves, *self.make):
            path, status = node.path, self._at(node.path)
            if path in own:
                problem = "is this fetch's own; leave it out with --exclude"
            elif path in in_use:
                problem = "is in use by another bidcast process; leave it out with --exclude"
            elif path in excluded:
                problem = "is an excluded folder here, and no folder on the server; exclude it too"
            elif status.is_device and not self._may_replace_device_by(node):
                problem = (
                    "is a device node here. bidcast would replace the node, and not write to the "
                    "device; remove it, or leave it out with --exclude"
                )
            else:
                continue
            raise TransferError(f"{quote(path)} {problem}")
        for node in self.make if not options.links else ():
            if self._at(node.path).is_link:
                raise TransferError(
                    f"{quote(node.path)}: a symbolic link stands where a folder is needed"
                )
        if blocked := self.blocked:
            self._clear_blocking_folders(Subtrees(blocked.__contains__))

    def _may_replace_device_by(self, node: Node) -> bool:
        return self._options.archive and (self._options.delete or _is_device(node))

    def _clear_blocking_folders(self, blocking: Subtrees) -> None:
        """A folder gives way to a file only if nothing in it would be lost."""
        contents, doomed = self._contents, set(self.delete)
        inside = [p for p in self.found if parent(p) in blocking and not is_hidden(p)]
        losses = [path for path in inside if not (self.found[path].is_folder or path in doomed)]
        unseen = *contents.excluded, *contents.private, *contents.in_use, *contents.unread
        for path in (*losses, *unseen):
            if folder := blocking.top_of(path):
                advice = "which is protected" if self._options.delete else "so it needs --delete"
                advice = f"and {self.why_not_deleting}" if self.why_not_deleting else advice
                raise TransferError(
                    f"{quote(folder)} is a folder here and not on the server; replacing it would "
                    f"lose {quote(path)}, {advice}"
                )
        self.delete = sorted(doomed.union(inside), reverse=True)

    def _leave_out_unwritable(self, handle: DirHandle, failures: Failures) -> None:
        """Buy nothing for a folder that we can neither write in nor open to ourselves."""
        nodes = *self.leaves, *self.make
        closed = {}
        for folder in sorted({parent(node.path) for node in nodes}):
            status = self._at(folder)
            can_be_opened = _is_ours(status) and ~status.mode & 0o700
            with suppress(OSError):
                if not status.is_folder or can_be_opened or handle.may_write(folder):
                    continue
            is_read_only = preflight.is_read_only(handle, folder)
            closed[folder] = (
                os.strerror(errno.EROFS) if is_read_only else "no permission to write in its folder"
            )
        failed = [node.path for node in nodes if parent(node.path) in closed]
        for path in failed:
            failures.add(path, f"cannot write it: {closed[parent(path)]}")
        if failed:
            self.leave_out(failed)


def _is_ours(status: Status) -> bool:
    return not hasattr(os, "geteuid") or status.uid == os.geteuid()


def _is_device(node: Node) -> bool:
    return bool(node.metadata and stat.S_IFMT(node.metadata.mode) in (stat.S_IFCHR, stat.S_IFBLK))
