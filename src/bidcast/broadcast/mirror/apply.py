"""Bringing a local folder up to date with one manifest: survey it, prepare it, and finish it."""

import logging
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from bidcast.broadcast.errors import TransferError
from bidcast.broadcast.fs.folder import Folder
from bidcast.broadcast.fs.hash_cache import HashCache
from bidcast.broadcast.fs.locks import FolderRegistry
from bidcast.broadcast.fs.paths import parent
from bidcast.broadcast.fs.sync import sync
from bidcast.broadcast.fs.walk import Contents, ProgressCallback, walk
from bidcast.broadcast.mirror import preflight
from bidcast.broadcast.mirror.attributes import Attributes, left_uncopied, open_closed_folders
from bidcast.broadcast.mirror.context import MirrorContext
from bidcast.broadcast.mirror.deletion import Baseline, served_names
from bidcast.broadcast.mirror.editor import Editor
from bidcast.broadcast.mirror.failures import Failures
from bidcast.broadcast.mirror.inventory import Inventory
from bidcast.broadcast.mirror.options import MirrorOptions, select
from bidcast.broadcast.mirror.plan import Change, Plan
from bidcast.broadcast.mirror.seeds import Seed
from bidcast.broadcast.mirror.space import plan_space
from bidcast.broadcast.mirror.store import Store
from bidcast.broadcast.mirror.survey import SURVEYORS
from bidcast.broadcast.wire.manifest import Manifest, Tree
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
        self.manifest, self._cache = manifest, cache
        self.prepared = self.finished = False
        options, baseline = options.within(manifest.tree), baseline or Baseline()
        failures = Failures(folder.path)
        attributes = Attributes(options, failures)
        self._context = MirrorContext(folder, options, hashes, attributes, failures, report)
        self.selection = select(manifest.tree, options)
        preflight.check_spelling(self._selected_paths())
        if options.perms and not options.dry_run:  # ``finish`` closes them again
            with folder.handle() as handle:
                open_closed_folders(handle, self.selection.folders)
        surveyor_kind = SURVEYORS[type(manifest.cut)]
        contents = _list_folder(self._context, manifest.tree, whole=surveyor_kind.looks_everywhere)
        if options.delete and baseline.found is None:
            baseline.found = contents.found
        hashes.check_devices({status.device for status in contents.found.values()})
        with folder.handle() as handle:
            folder.watch_device(contents.found[""].device, handle.enter(""))
            surveyor = surveyor_kind(manifest, contents.found, handle, hashes, report, seeds)
            self._holdings = holdings = surveyor.survey(self.selection.files)
            self.plan = Plan(self._context, holdings, self.selection, contents, handle, baseline)
            self.plan.move_instead_of_writing(surveyor)
            self.shortfall, delete_first = plan_space(handle, self.plan, holdings, options)
        if delete_first:
            holdings.forget_seeds(set(delete_first))
        hashes.keep_only(contents.found)
        self._editor = Editor(self._context, self.plan, holdings, delete_first)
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
        return self.store.has_complete_files

    @property
    def tally(self) -> Tally:
        inventory, is_dry_run = self.inventory, self._context.options.dry_run
        return Tally(
            files=len(self.selection.files),
            needed=inventory.total_bytes,
            missing=inventory.received_bytes + inventory.lacking_bytes,
            deleted=len(self.plan.delete) if is_dry_run else self._editor.deleted,
        )

    @property
    def may_use_patches(self) -> bool:
        """Whether pieces are missing, and there are other files from which they might be made."""
        holdings = self._holdings
        return bool(self.inventory.lacking_bytes and (holdings.others or holdings.seeds))

    def find_bases(self, catalogue: bytes) -> None:
        """Look for the old pieces from which a server offers patches."""
        self.inventory.bases = self.store.find_bases(catalogue)

    def commit(self) -> None:
        """Put the complete files in place, and make all that has come survive a power cut."""
        self.store.commit()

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
        self._editor.warn_of_early_deletion("would delete")
        self._warn_if_emptying("would be")
        with self._context.folder.handle() as handle:
            return self.plan.changes(handle)

    def prepare(self) -> None:
        """Check the space and make the folders, before anything is paid for."""
        plan, editor, failures = self.plan, self._editor, self._context.failures
        self._check_space()
        with self._context.folder.handle() as handle:
            editor.open_folders(handle)
            if plan.leaves or plan.make:
                with failures.fatal(""):
                    preflight.check_collisions(handle, self._selected_paths(), plan.found)
            editor.remove_parts(handle, [p for p in plan.stale_parts if not self.store.is_seed(p)])
            if failed := editor.make_folders(handle, self.store.moved):
                plan.leave_out(failed)
            with failures.fatal(""):
                sync(handle, (), {parent(node.path) for node in plan.make})
            for number, status in self._holdings.resumed.items():
                path = self._holdings.partial_path(number)
                self._context.attributes.set_mode(handle, path, status.mode, 0o600)
        if failed:
            self._open_store()
        self.prepared = True

    def finish(self) -> None:
        """Once every chunk is here: put all in place, delete, set the attributes, and sync."""
        if self.finished:
            return
        links, blocked, editor = self.plan.links, self.plan.blocked, self._editor
        self.store.commit()
        with self._context.folder.handle() as handle:
            if copies := editor.move_files(handle):
                self._new_store(copies).commit()
            editor.make_links(handle, (node for node in links if node.path not in blocked))
            editor.delete_leftovers(handle)
            self.store.publish_held_back(handle)
            editor.make_links(handle, (node for node in links if node.path in blocked))
            editor.finish(handle)
        self.finished = True
        self._warn_if_emptying("was")
        self._warn_of_uncopied()

    def check_whole(self) -> None:
        """Raise if anything that was asked for could not be done."""
        if problem := self.problem():
            raise TransferError(
                problem if self.manifest.tree.withheld else f"{problem}; all else is here"
            )

    def problem(self) -> str:
        """All that keeps the folder from being what was asked for, in a sentence."""
        problems = [self._context.failures.report()]
        if unread := self.selection.unread:
            more = f" and {len(unread) - 1:,} more" if len(unread) > 1 else ""
            what = "its folder" if unread[0] == "/" else f"{quote(unread[0])}{more}"
            busy = "" if unread[0].endswith("/") else " (it may keep changing)"
            deleting = ", so nothing was deleted" if self._context.options.delete else ""
            if withheld := self.manifest.tree.withheld:
                return f"the server offers nothing just now, since {withheld}{deleting}"
            problems.append(f"the server could not read {what}{busy}{deleting}")
        if self.plan.why_not_deleting:
            problems.append(f"{self.plan.why_not_deleting}, so nothing was deleted")
        return "; ".join(filter(None, problems))

    def _selected_paths(self) -> list[str]:
        files, selection = self.manifest.files, self.selection
        specials = selection.specials if self._context.options.archive else ()
        leaves = *map(files.__getitem__, selection.files), *selection.links, *specials
        return [node.path for node in (*selection.folders[1:], *leaves)]

    def _check_space(self) -> None:
        if short := self.shortfall:
            place = self._context.options.to_be_made_in or self._context.folder.path / short.folder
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
        return Store(
            self._context, self._holdings, files, self.plan.blocked, self._editor.make_room
        )

    def _warn_if_emptying(self, verb: str) -> None:
        tree = self.manifest.tree
        if self.plan.delete and not (tree.files or tree.links or tree.specials):
            log.warning(
                "the served folder is empty, so all that %s held %s deleted; --max-delete guards "
                "against that",
                self._context.folder.path,
                verb,
            )

    def _warn_of_uncopied(self) -> None:
        plan, options = self.plan, self._context.options
        if not options.archive:
            kinds = left_uncopied((*plan.leaves, *plan.make), len(self.selection.specials), options)
            if kinds:
                log.warning("not copied: %s. --archive copies those", "; ".join(kinds))


def _list_folder(context: MirrorContext, tree: Tree, *, whole: bool) -> Contents:
    """What the folder holds: the ``whole`` of it, or at least all that the options concern."""
    folder, options = context.folder, context.options
    whole = whole or options.delete or not options.patterns
    served = set() if whole else {node.path for node in tree.nodes()}
    served_folders = set() if whole else {node.path for node in tree.folders}

    def matters(path: str) -> bool:
        return whole or path in served or parent(path) not in served_folders

    def walk_without(private: Sequence[Path]) -> Contents:
        return walk(folder, options.excludes, private, context.report, matters, registry.is_used)

    with FolderRegistry() as registry:
        contents = walk_without(options.private)
        if options.delete and (named := served_names(tree, contents, registry)):
            # Another server finds its folder by such a name, and serves whatever is put there.
            contents = walk_without([*options.private, *(folder.path / path for path in named)])
            contents.in_use.extend(path for path in named if contents.found.pop(path, None))
        return contents
