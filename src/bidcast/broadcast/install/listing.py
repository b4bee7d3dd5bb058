"""What a kept release is to hold, so that it can be checked without the network."""

import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from msgspec import MsgspecError, Struct, msgpack

from bidcast.broadcast.errors import ProtocolError, is_shortage
from bidcast.broadcast.fs.folder import DirHandle
from bidcast.broadcast.fs.hash_cache import HashCache
from bidcast.broadcast.fs.patterns import Excludes
from bidcast.broadcast.fs.walk import ProgressCallback
from bidcast.broadcast.mirror.options import MirrorOptions, Selection, select
from bidcast.broadcast.wire.manifest import Manifest, Node
from bidcast.broadcast.wire.manifest_format import encode_manifest, parse_manifest
from bidcast.broadcast.wire.release import RELEASE_FILE
from bidcast.model.errors import InputError, quote
from bidcast.runtime.files import replace_file

NO_LISTING = "its listing is missing"

_MISSING, _WRITTEN = "is missing", "has been written to"


class _Stored(Struct, array_like=True):
    manifest: bytes
    patterns: list[bytes]
    excludes: list[bytes]
    links: bool


class Listing(NamedTuple):
    """A release's manifest, and the part of it that was asked for."""

    manifest: Manifest
    selection: Selection

    @staticmethod
    def write(path: Path, manifest: Manifest, options: MirrorOptions) -> "Listing":
        stored = _Stored(
            encode_manifest(manifest),
            patterns=list(map(os.fsencode, options.patterns)),
            excludes=list(map(os.fsencode, options.excludes.patterns)),
            links=options.links,
        )
        # It names what lies in closed folders, so only its owner may read it.
        replace_file(path, msgpack.encode(stored), 0o600, sync=True)
        return Listing(manifest, select(manifest.tree, options))

    @staticmethod
    def read(path: Path) -> "Listing | None":
        """The listing in a file, if that is intact."""
        with suppress(OSError, MsgspecError, ProtocolError, InputError):
            if path.is_file():
                stored = msgpack.decode(path.read_bytes(), type=_Stored)
                manifest = parse_manifest(stored.manifest)
                options = MirrorOptions(
                    patterns=list(map(os.fsdecode, stored.patterns)),
                    excludes=Excludes(list(map(os.fsdecode, stored.excludes))),
                    links=stored.links,
                )
                return Listing(manifest, select(manifest.tree, options))
        return None

    @staticmethod
    def read_manifest(path: Path) -> bytes:
        """Only the encoded manifest in a file, or nothing."""
        with suppress(OSError, MsgspecError):
            if path.is_file():
                return msgpack.decode(path.read_bytes(), type=_Stored).manifest
        return b""

    @property
    def paths(self) -> set[str]:
        files, selection = self.manifest.files, self.selection
        others = *selection.folders, *selection.links, *selection.specials
        return {*(files[number].path for number in selection.files), *(n.path for n in others)}

    def faults(
        self, handle: DirHandle, hashes: HashCache | None, progress: ProgressCallback
    ) -> dict[str, str]:
        """The paths that are not as listed, and how. Without ``hashes``, only the missing ones.

        Added files are ignored, and so is the release file, which a renewal replaces.
        """
        faults = {}
        for node, number in self._nodes():
            progress("checking", 0, None)
            try:
                if fault := self._fault(handle, node, number, hashes, progress):
                    faults[node.path] = fault
            except PermissionError:
                pass  # it was served closed to its owner
            except OSError as error:
                if is_shortage(error):
                    raise
                faults[node.path] = "cannot be read"
        return faults

    def _nodes(self) -> Iterator[tuple[Node, int | None]]:
        """Each path to check, with its number if it is a file."""
        for number in self.selection.files:
            if self.manifest.files[number].path != RELEASE_FILE:
                yield self.manifest.files[number], number
        for node in (*self.selection.links, *self.selection.folders):
            yield node, None

    def _fault(
        self,
        handle: DirHandle,
        node: Node,
        number: int | None,
        hashes: HashCache | None,
        progress: ProgressCallback,
    ) -> str:
        if not (status := handle.status(node.path)):
            return _MISSING
        if not hashes:
            return ""
        if node.target:
            is_right = status.is_link and handle.read_link(node.path) == node.target
        elif number is None:
            is_right = status.is_folder
        elif is_right := status.is_file and status.size == node.size:
            record = hashes.known(node.path, status) or hashes.hash(
                handle, node.path, lambda _: progress("checking", 0, None)
            )
            is_right = record.digests == self.manifest.digests_of_file(number)
        return "" if is_right else _WRITTEN


def describe_faults(faults: dict[str, str]) -> str:
    """The first of a release's faults in words, or nothing if it has none."""
    if not faults:
        return ""
    path = min(faults)
    more = f" (and {len(faults) - 1:,} more)" if len(faults) > 1 else ""
    return f"{quote(path)} {faults[path]}{more}"
