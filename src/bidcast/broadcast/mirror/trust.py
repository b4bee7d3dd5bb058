"""Whether a client takes a release: the checks of ``--trust`` and ``--release``.

They need only the manifest, so they come before anything is bought or replaced.
"""

import stat
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import NamedTuple

from msgspec import Struct
from msgspec.structs import replace

from bidcast.broadcast.errors import Declined, cause
from bidcast.broadcast.fs.folder import Folder
from bidcast.broadcast.wire.manifest import Manifest, Metadata, Node
from bidcast.broadcast.wire.release import (
    CLOCK_ALLOWANCE,
    MAX_RELEASE_FILE,
    RELEASE_FILE,
    SignedRelease,
    Statement,
    format_date,
    name_of,
    release_digests,
    without_label,
)
from bidcast.model.errors import InputError, quote

_MAX_KEY_FILE = 1 << 20


class Release(NamedTuple):
    """A release's id, and the name that its signer gave it. Either may be empty."""

    id: str = ""
    name: str = ""

    def __str__(self) -> str:
        return f"{quote(self.name)} ({self.id})" if self.name else self.id


class Floor(Struct, frozen=True):
    """The date below which signatures are refused, for as long as its key is trusted."""

    key: bytes
    signed: int  # in nanoseconds
    release: Release

    @staticmethod
    def of(signed: SignedRelease) -> "Floor":
        statement = signed.statement
        return Floor(signed.key, statement.signed, Release(statement.release, statement.name))


class Admitted(NamedTuple):
    """A release that may be taken. All that no signature covers is gone from its manifest."""

    manifest: Manifest
    release: Release
    floor: Floor | None = None  # that it sets, if its signature was checked


class ReleasePolicy(NamedTuple):
    """The files of the keys that a client trusts, if any, and the one release that it is to take.

    The files are read at each check, so that a follower sees a key come or go.
    """

    key_files: Sequence[Path] = ()
    only: str | None = None  # a name or an id

    def admit(self, manifest: Manifest, floors: Callable[[], list[Floor]]) -> Admitted:
        """Check a manifest, or raise ``Declined``."""
        signature, digests = manifest.tree.signature, release_digests(manifest)
        release = Release(digests.release, name_of(digests.release, signature))
        admitted = Admitted(manifest, release)
        if self.key_files:
            if not (signed := SignedRelease.parse(signature)):
                raise Declined("the server's release is not signed, and --trust takes no other")
            objection = partial(self._objection, signed, floors)
            if reason := objection():
                raise Declined(reason, has_lapsed=lambda: objection() != reason)
            if mismatch := signed.statement.mismatch(manifest, digests):
                raise Declined(f"the server's folder does not match its signature: {mismatch}")
            covered = _covered_part(manifest, signed.statement)
            admitted = Admitted(covered, release, Floor.of(signed))
        if self.only and self.only not in release:
            raise Declined(f"the server offers release {release}, and not {quote(self.only)}")
        return admitted

    def _objection(self, signed: SignedRelease, floors: Callable[[], list[Floor]]) -> str:
        """What speaks against a signature just now. The keys, the time and the floor all change."""
        try:
            keys = [key for file in self.key_files for key in read_public_keys(file)]
        except InputError as error:
            return str(error)
        if signed.key not in keys:
            return "the server's release is signed with a key that no --trust names"
        if not _is_genuine(signed):
            return "the signature of the server's release is wrong"
        offered, expires = Floor.of(signed), signed.statement.expires
        if expires is not None and time.time_ns() > expires:
            return f"release {offered.release} expired on {format_date(expires)}"
        for floor in [] if self.only else floors():
            if floor.key in keys and offered.signed < floor.signed:
                return _is_older(offered.release, floor)
        return ""


def floor_in(folder: Path) -> Floor | None:
    """The floor that the release file in a folder sets, if it has a genuine one."""
    with suppress(OSError), Folder(folder) as opened, opened.handle() as handle:
        signed = SignedRelease.parse(handle.read([(RELEASE_FILE, 0, MAX_RELEASE_FILE)]))
        return Floor.of(signed) if signed and _is_genuine(signed) else None
    return None


def read_public_keys(path: Path) -> list[bytes]:
    """The keys in a file as ``ssh-keygen`` writes one. It may have several, one on each line."""
    from cryptography.exceptions import UnsupportedAlgorithm
    from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PublicKey
    from cryptography.hazmat.primitives.serialization import load_ssh_public_key

    keys = []
    try:
        with path.open("rb") as file:
            data = file.read(_MAX_KEY_FILE)
        is_utf_16 = data[:2] in (b"\xff\xfe", b"\xfe\xff")
        text = data.decode("utf-16" if is_utf_16 else "utf-8-sig", "replace")
        if "PRIVATE KEY" in text:
            raise ValueError("it is a private key, which should not leave the signer; use its .pub")
        for line in filter(None, map(str.strip, text.splitlines())):
            if not line.startswith("#"):
                if not isinstance(key := load_ssh_public_key(line.encode()), Ed25519PublicKey):
                    raise ValueError("it is of another kind")
                keys.append(key.public_bytes_raw())
        if not keys:
            raise ValueError("it has none")
    except (OSError, ValueError, UnsupportedAlgorithm) as error:
        raise InputError(
            f"{path}: expected a public key from 'ssh-keygen -t ed25519': {cause(error)}"
        ) from None
    return keys


def _is_genuine(signed: SignedRelease) -> bool:
    # Imported here, so that other fetches start without it.
    from cryptography.exceptions import InvalidSignature
    from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PublicKey

    try:
        key = Ed25519PublicKey.from_public_bytes(signed.key)
        key.verify(signed.signature, signed.statement.signed_bytes())
    except (InvalidSignature, ValueError):
        return False
    return True


def _is_older(offered: Release, floor: Floor) -> str:
    if floor.signed > time.time_ns() + CLOCK_ALLOWANCE:
        advice = (
            f"that one is dated {format_date(floor.signed)}, so sign with a new key and take the "
            "old one out of --trust, or fetch once with --release"
        )
    else:
        advice = "to go back to it, sign it again, or fetch once with --release"
    return (
        f"the server's release {offered} was signed before {floor.release}, which is here; {advice}"
    )


def _covered_part(manifest: Manifest, statement: Statement) -> Manifest:
    """The manifest, with fixed values for all that the signature does not cover.

    That is the release file's attributes, the top folder's time, SELinux labels, and the list of
    paths that ``--delete`` is to spare.
    """
    tree = manifest.tree
    number = next((n for n, file in enumerate(tree.files) if file.path == RELEASE_FILE), None)
    span = range(0) if number is None else manifest.positions_of(number)
    chunks = manifest.refs[span.start : span.stop].tolist()
    if not chunks or manifest.mismatch(chunks, tree.signature) is not None:
        raise Declined(f"the server's {RELEASE_FILE} is not the signature that it shows")
    top = tree.folders[0].metadata

    def covered(node: Node) -> Node:
        if node.path == RELEASE_FILE:
            metadata = Metadata(stat.S_IFREG | 0o644, top.uid, top.gid) if top else None
            return Node(node.path, node.size, 0o644, statement.signed, metadata=metadata)
        node = node if node.path else replace(node, mtime=statement.signed)
        metadata = without_label(node.metadata)
        return node if metadata is node.metadata else replace(node, metadata=metadata)

    return manifest.with_tree(
        tree._replace(
            files=list(map(covered, tree.files)),
            folders=list(map(covered, tree.folders)),
            links=list(map(covered, tree.links)),
            specials=list(map(covered, tree.specials)),
            skipped=[node.path for node in tree.specials],
            single=False,
        )
    )
