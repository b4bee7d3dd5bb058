"""A *release* is one state of the served folder. This has its id, and the file that signs it."""

from datetime import UTC, datetime
from typing import Annotated, Any

import msgspec
import numpy as np
from blake3 import blake3
from msgspec import Meta, Struct
from msgspec.structs import replace

from bidcast.broadcast.wire.manifest import Manifest, Metadata, join_names
from bidcast.broadcast.wire.messages import pack

RELEASE_FILE = ".bidcast-release"
MAX_RELEASE_FILE = 1 << 14
MAX_NAME_LENGTH = 100
CLOCK_ALLOWANCE = 86_400 * 10**9  # nanoseconds by which a signer's clock may be ahead
SELINUX_LABEL = b"security.selinux"  # which each machine gives by its own policy

_CONTEXT = b"bidcast release, format 1\n"  # so that the key signs nothing else by accident

_Hex = Annotated[str, Meta(pattern=r"\A[0-9a-f]{64}\Z")]
_Nanoseconds = Annotated[int, Meta(ge=0, le=2**63 - 1)]


class Digests(Struct, frozen=True, forbid_unknown_fields=True):
    """All that a fetch can change on disk, in parts, so that a mismatch can say which differs.

    The release file itself is left out, and so is the top folder's time, which writing it changes.
    """

    contents: _Hex  # with the paths, the targets of links, and what is left out
    attributes: _Hex  # permissions and times
    metadata: _Hex  # what only --archive copies

    @property
    def release(self) -> str:
        """The release's id."""
        return blake3(f"{self.contents}{self.attributes}{self.metadata}".encode()).hexdigest(16)


class Statement(Struct, frozen=True, forbid_unknown_fields=True):
    """What a signer vouches for. Times are in nanoseconds since 1970."""

    format: Annotated[int, Meta(ge=1, le=1)]
    release: str
    name: Annotated[str, Meta(max_length=MAX_NAME_LENGTH)]
    signed: _Nanoseconds
    expires: _Nanoseconds | None
    piece_size: int
    digests: Digests

    def signed_bytes(self) -> bytes:
        return _CONTEXT + msgspec.json.encode(self)

    def mismatch(self, manifest: Manifest, found: Digests) -> str:
        """How a manifest with the digests ``found`` differs from what was signed, if it does."""
        if manifest.cut.piece_size != self.piece_size:
            return f"it was signed for --code erasure --piece-size {self.piece_size}"
        if found.contents != self.digests.contents:
            return "its files, their contents or the --exclude patterns differ from those signed"
        if found.attributes != self.digests.attributes:
            return (
                "its permissions or times differ from those signed; sign it again if it was "
                "touched, or else copy it with rsync -a --modify-window=-1"
            )
        if found.metadata != self.digests.metadata or found.release != self.release:
            return (
                "its owners, hard links or extended attributes differ from those signed; copy it "
                "as root with rsync -aHAX --numeric-ids, or sign it where it lies"
            )
        return ""


class SignedRelease(Struct, frozen=True, forbid_unknown_fields=True):
    """The release file: a statement, an Ed25519 public key, and that key's signature of it."""

    statement: Statement
    key: bytes
    signature: bytes

    def encode(self) -> bytes:
        return msgspec.json.format(msgspec.json.encode(self)) + b"\n"

    @staticmethod
    def parse(data: bytes) -> "SignedRelease | None":
        """Read a release file, if it is exactly as ``encode`` makes one. It checks no signature."""
        try:
            found = msgspec.json.decode(data[:MAX_RELEASE_FILE], type=SignedRelease)
        except (msgspec.MsgspecError, ValueError, RecursionError):
            return None
        return found if found.encode() == data and found.statement.name.isprintable() else None


def release_digests(manifest: Manifest) -> Digests:
    """Digest a manifest's tree. No compressor, price or protocol has a part in it."""
    tree = manifest.tree
    counted = np.array([file.path != RELEASE_FILE for file in tree.files], np.bool_)
    files = [file for file in tree.files if file.path != RELEASE_FILE]
    kinds = files, tree.folders, tree.links, tree.specials
    nodes = [node for kind in kinds for node in kind]
    chunks = manifest.refs[counted[manifest.owners]]
    table: dict[Metadata | None, int] = {}
    numbers = [table.setdefault(node.metadata, len(table)) for node in nodes]
    unlabelled = [blake3(pack(without_label(metadata))).digest() for metadata in table]
    return Digests(
        contents=_digest_of(
            *(join_names(node.path for node in kind) for kind in kinds),
            join_names(link.target for link in tree.links),
            join_names(sorted(tree.excludes)),
            join_names(tree.unread),
            manifest.counts[counted].astype("<u4").tobytes(),
            manifest.sizes[chunks].astype("<u4").tobytes(),
            manifest.digests_of(chunks),
        ),
        attributes=_digest_of(
            [node.mode for node in nodes], [node.mtime if node.path else 0 for node in nodes]
        ),
        metadata=_digest_of(
            b"".join(map(unlabelled.__getitem__, numbers)), [node.link_group for node in nodes]
        ),
    )


def without_label(metadata: Metadata | None) -> Metadata | None:
    if metadata and any(name == SELINUX_LABEL for name, _ in metadata.xattrs):
        return replace(metadata, xattrs=tuple(x for x in metadata.xattrs if x[0] != SELINUX_LABEL))
    return metadata


def name_of(release: str, signature: bytes) -> str:
    """The name that a release file gives to this release, or else nothing."""
    signed = SignedRelease.parse(signature)
    return signed.statement.name if signed and signed.statement.release == release else ""


def format_date(nanoseconds: int) -> str:
    return f"{datetime.fromtimestamp(nanoseconds // 10**9, UTC):%Y-%m-%d %H:%M} UTC"


def signature_id(signature: bytes) -> str:
    """A short digest of a release file, which tells one signing of a release from the next."""
    return blake3(signature).hexdigest(8)


def _digest_of(*columns: Any) -> str:
    return blake3(pack(columns)).hexdigest()
