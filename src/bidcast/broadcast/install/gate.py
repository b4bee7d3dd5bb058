"""Whether this machine takes the release that a server offers, and under which key."""

import os
from collections.abc import Callable
from pathlib import Path

from msgspec.structs import replace

from bidcast.broadcast.errors import Declined
from bidcast.broadcast.install import lifecycle
from bidcast.broadcast.install.options import DestinationOptions
from bidcast.broadcast.install.record import Entry, Record, State
from bidcast.broadcast.mirror.options import MirrorOptions, select
from bidcast.broadcast.mirror.trust import Admitted, Floor, Release, floor_in
from bidcast.broadcast.wire.manifest import Manifest, Node, digest
from bidcast.broadcast.wire.messages import pack
from bidcast.broadcast.wire.release import RELEASE_FILE, name_of, signature_id


class Gate:
    """Applies ``--trust``, ``--release`` and the record's holds. It needs only the manifest.

    ``in_use`` is the folder of the release in use, and ``record`` gives the latest record.
    ``is_exact``: the release is to hold nothing but the server's files.
    """

    def __init__(
        self,
        options: DestinationOptions,
        in_use: Path,
        record: Callable[[], Record],
        *,
        is_exact: bool,
    ) -> None:
        self._policy, self._options = options.policy, options.mirror
        self._in_use, self._record = in_use, record
        self._is_exact, self._following = is_exact, options.following
        self.hooks = options.hooks.identity  # a change of this lifts the hold on a failed release
        # A follower asks for its --release at every start, which must lift a hold only once.
        if options.following and options.policy.only:
            self.hooks += f" {options.policy.only}"

    def admit(self, manifest: Manifest, *, has_seeds: bool) -> tuple[Manifest, Entry]:
        """Check a manifest, or raise ``Declined``. The entry's key is empty if it is new here."""
        tree, policy = manifest.tree, self._policy
        is_strict = policy.key_files or policy.only or self._is_exact
        if (is_strict or has_seeds) and not manifest.cut.piece_size:
            raise Declined("--keep, --seed, --trust and --release need a server on --code erasure")
        if is_strict and tree.withheld:
            raise Declined(f"the server offers nothing just now, since {tree.withheld}")
        admitted = Admitted(manifest, Release(tree.release, name_of(tree.release, tree.signature)))
        if is_strict:
            admitted = policy.admit(manifest, self._floors)
        is_empty = not (tree.files or tree.links or tree.specials or tree.unread)
        if is_empty and self._following and (self._is_exact or self._options.delete):
            raise Declined("the served folder is empty, which a follower takes for an accident")
        id, name = admitted.release
        contents = _contents(admitted.manifest, id, self._options)
        return admitted.manifest, Entry(
            key=self._record().find(contents, id).key,
            id=id,
            name=name,
            contents=contents,
            signature=signature_id(tree.signature),
            floor=admitted.floor,
            hooks=self.hooks,
        )

    def why_held(self, offered: Entry) -> str:
        record = self._record()
        would_fail_for_ever = self._following and record[offered.key].state is State.FAILED
        is_asked_for = self._policy.only and not would_fail_for_ever
        return "" if is_asked_for else lifecycle.why_held(record, offered)

    def refuse_if_held(self, offered: Entry) -> None:
        if why := self.why_held(offered):
            raise Declined(
                f"release {offered.release} is not taken again, since {why}; wait for a newer "
                "one, sign it again, or fetch once with --release",
                has_lapsed=lambda: not self.why_held(offered),
            )

    def _floors(self) -> list[Floor]:
        """The release in use may be newer than the record knows, as after a fetch without keys."""
        return [floor for floor in (self._record().floor, floor_in(self._in_use)) if floor]


def _contents(manifest: Manifest, id: str, options: MirrorOptions) -> str:
    """What tells two releases apart on this machine: the id, or a digest of the part that it takes.

    That leaves out the times of folders, which a path that is not taken can change.
    """
    if id and not (options.patterns or options.excludes):
        return id
    selection = select(manifest.tree, options)
    numbers = [n for n in selection.files if manifest.files[n].path != RELEASE_FILE]
    folders = [replace(folder, mtime=0) for folder in selection.folders if folder.path]
    specials = selection.specials if options.archive else ()

    def described(node: Node) -> tuple[object, ...]:
        return (
            os.fsencode(node.path),
            os.fsencode(node.target),
            node.mode if options.perms else None,
            node.mtime if options.times else None,
            node.metadata if options.archive else None,
        )

    nodes = *(manifest.files[number] for number in numbers), *folders, *selection.links, *specials
    digests = [manifest.digests_of_file(number) for number in numbers]
    return digest(pack([list(map(described, nodes)), digests])).hex()[:32]
