"""What the user asked to have mirrored, and which of the served paths that comes to."""

from collections.abc import Collection, Sequence
from pathlib import Path
from typing import NamedTuple

from bidcast.broadcast.errors import TransferError
from bidcast.broadcast.fs.paths import Subtrees, with_parents
from bidcast.broadcast.fs.patterns import Excludes, Patterns
from bidcast.broadcast.wire.manifest import Node, Tree
from bidcast.model.errors import InputError, quote


class MirrorOptions(NamedTuple):
    """Which paths to mirror, which of their attributes, and whether to delete the rest."""

    patterns: Sequence[str] = ()
    excludes: Excludes = Excludes(())
    delete: bool = False
    max_delete: int | None = None
    perms: bool = True
    times: bool = True
    links: bool = True
    owner: bool = True
    archive: bool = False
    sparse: bool = True
    private: Sequence[Path] = ()  # our own files, should they lie in the folder
    only: Collection[str] | None = None  # exact paths, which take the place of the patterns
    dry_run: bool = False
    to_be_made_in: Path | None = None  # for a dry run, whose folder is an empty stand-in

    def within(self, tree: Tree) -> "MirrorOptions":
        """Leave out what an older server's manifest cannot tell, or refuse what depends on it."""
        if self.delete and not tree.attributes:
            raise TransferError(
                "--delete needs a newer server: one of protocol 1 does not list all it has"
            )
        if self.archive and not (tree.folders[0].metadata or "/" in tree.unread):
            raise TransferError(
                "--archive needs a newer server: one of protocol 1 or 2 sends no owners"
            )
        return self if tree.attributes else self._replace(perms=False, times=False, links=False)


class Selection(NamedTuple):
    """The served paths that were asked for. ``folders`` also has the parents of them all."""

    files: Sequence[int]
    folders: Sequence[Node]
    links: Sequence[Node]
    specials: Sequence[Node]  # which only ``--archive`` makes
    unread: Sequence[str]  # what the server could not read of all that


def select(tree: Tree, options: MirrorOptions) -> Selection:
    """Apply the user's patterns to the served tree."""
    links = tree.links if options.links else ()
    if options.only is not None:
        return _selection(tree, links, with_parents(options.only), unread=[])
    if not (options.patterns or options.excludes):
        return Selection(range(len(tree.files)), tree.folders, links, tree.specials, tree.unread)
    is_folder = {folder.path for folder in tree.folders}.__contains__
    paths = [node.path for node in tree.nodes()]
    for pattern in options.patterns:
        matches = Patterns([pattern]).matches
        if not (tree.unread or any(matches(path, is_folder(path)) for path in paths)):
            raise InputError(f"the pattern {quote(pattern)} matches none of the served files")
    patterns = Patterns(options.patterns)
    named = patterns.subtrees(is_folder) if patterns else Subtrees(lambda path: True)
    excluded = options.excludes.subtrees(is_folder)
    chosen = with_parents(path for path in paths if path in named and path not in excluded)

    def is_wanted(unread: str) -> bool:
        path = unread.rstrip("/")
        could_match = path in named or (path != unread and patterns.may_match_below(path))
        return could_match and path not in excluded

    return _selection(tree, links, chosen, unread=list(filter(is_wanted, tree.unread)))


def _selection(tree: Tree, links: Sequence[Node], chosen: set[str], unread: list[str]) -> Selection:
    return Selection(
        [number for number, file in enumerate(tree.files) if file.path in chosen],
        [folder for folder in tree.folders if folder.path in chosen],
        [link for link in links if link.path in chosen],
        [special for special in tree.specials if special.path in chosen],
        unread,
    )
