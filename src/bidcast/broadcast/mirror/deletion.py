"""What ``--delete`` may remove, and removing it. When in doubt, a path is kept."""

import errno
from collections.abc import Iterable, Iterator, Mapping, Sequence

from bidcast.broadcast.fs.folder import DirHandle, Status
from bidcast.broadcast.fs.locks import FolderRegistry, is_locked
from bidcast.broadcast.fs.paths import Subtrees, parent, with_parents
from bidcast.broadcast.fs.patterns import Excludes, Patterns
from bidcast.broadcast.fs.walk import Contents
from bidcast.broadcast.mirror.failures import Failures
from bidcast.broadcast.mirror.options import MirrorOptions
from bidcast.broadcast.mirror.part_files import is_hidden
from bidcast.broadcast.mirror.preflight import fold
from bidcast.broadcast.wire.manifest import Tree


class Baseline:
    """How both folders looked earlier in a fetch, which limits what it may delete.

    What has come or changed here since is not ours to delete, and a served folder that shrinks
    under a fetch may be only half there.
    """

    def __init__(self) -> None:
        self.found: dict[str, Status] | None = None
        self.ours: set[str] = set()  # what the fetch was to make, under earlier manifests
        self.offered: set[bytes] = set()  # the digests of the server's manifests
        self._most_served = 0

    def note_offer(self, manifest: bytes) -> None:
        """The server has offered the manifest with this digest."""
        self.offered.add(manifest)

    def note_tree(self, tree: Tree) -> None:
        self._most_served = max(self._most_served, _count_leaves(tree))

    def has(self, path: str, status: Status) -> bool:
        seen = (self.found or {}).get(path)
        return path in self.ours or bool(seen and is_same(status, seen))

    def doubt_about(self, tree: Tree) -> str:
        """Why not to believe this tree when it says that files have gone, if there is cause."""
        count = _count_leaves(tree)
        if not count and len(self.offered) > 1:
            happened = "was emptied"
        elif 2 * count < self._most_served:
            happened = f"went from {self._most_served:,} files to {count:,}"
        else:
            return ""
        return f"the served folder {happened} during this fetch (fetch again if that was meant)"


def is_same(now: Status, seen: Status) -> bool:
    """Whether a path is still what it was when it was ``seen``."""
    return now.is_folder if seen.is_folder else now.contents == seen.contents and not now.is_folder


def extraneous(
    tree: Tree, contents: Contents, options: MirrorOptions, baseline: Baseline
) -> set[str]:
    """The paths that the server does not have, and that nothing protects.

    A folder stays if anything in it does.
    """
    found, served = contents.found, {node.path for node in tree.nodes()}
    others = [path for path in found if path not in served and not is_hidden(path)]
    excludes = Excludes([*options.excludes.patterns, *tree.excludes])
    withheld = {*tree.skipped, *(path.rstrip("/") for path in tree.unread)}
    withheld.difference_update(node.path for node in tree.specials if options.archive)

    def is_protected(path: str) -> bool:
        return path in withheld or (
            bool(excludes) and excludes.protects(path, found[path].is_folder)
        )

    scopes = [Subtrees(lambda path: True)]
    if patterns := Patterns(options.patterns):
        is_folder = {path for path, status in found.items() if status.is_folder}.__contains__
        scopes = [patterns.subtrees(is_folder), Subtrees(patterns.matched_in_protocol_2)]
    protected = Subtrees(is_protected)
    doomed = {
        path
        for path in others
        if all(path in scope for scope in scopes) and path not in protected
        if baseline.has(path, found[path])
    }
    unseen = *contents.excluded, *contents.private, *contents.in_use
    return doomed - with_parents([*unseen, *(path for path in others if path not in doomed)])


def served_names(tree: Tree, contents: Contents, registry: FolderRegistry) -> list[str]:
    """The paths that our server does not have, and by which another server finds its folder."""
    found, ours = contents.found, {node.path for node in tree.nodes()}
    return [
        path
        for path in found
        if path not in ours
        if registry.is_used((*found[parent(path)].identity, path.rpartition("/")[2]))
    ]


class Deleter:
    """Removes paths that are still as the survey saw them, and that no other process is using."""

    def __init__(self, tree: Tree, found: Mapping[str, Status], failures: Failures) -> None:
        self._tree, self._found, self._failures = tree, found, failures

    def delete(self, handle: DirHandle, paths: Sequence[str]) -> Iterator[str]:
        """Delete these, children first, and give each one that has gone."""
        spellings = {fold(node.path): node.path for node in self._tree.nodes()} if paths else {}
        for path in self.unused(handle, paths):
            with self._failures.tolerating(path, "delete it"):
                status, twin = handle.status(path), spellings.get(fold(path))
                if not (status and is_same(status, self._found[path])):
                    continue
                if twin and twin != path and _aliases(handle, path, twin):
                    continue
                try:
                    handle.remove(path, folder=status.is_folder)
                except OSError as error:
                    if error.errno not in (errno.ENOTEMPTY, errno.EEXIST):
                        raise
                else:
                    yield path

    def unused(self, handle: DirHandle, paths: Iterable[str]) -> list[str]:
        """Those of the paths that lie in no folder that another process has taken meanwhile."""

        def is_taken(path: str) -> bool:
            status = self._found.get(path)
            if not (path and status and status.is_folder):
                return False
            try:
                return registry.is_used(status.identity) or is_locked(handle.enter(path))
            except OSError:
                return False

        with FolderRegistry() as registry:
            taken = Subtrees(is_taken)
            return [path for path in paths if path not in taken]


def _count_leaves(tree: Tree) -> int:
    return len(tree.files) + len(tree.links) + len(tree.specials)


def _aliases(handle: DirHandle, path: str, served: str) -> bool:
    """Whether two spellings are one entry, as on a file system that ignores case."""
    ours, theirs = handle.status(path), handle.status(served)
    if not (ours and theirs and ours.identity == theirs.identity):
        return False
    if ours.is_folder or ours.names == 1:
        return True
    names = {name for name, _ in handle.list(parent(served))}
    return served.rpartition("/")[2] not in names or parent(path) != parent(served)
