"""The adapter for protocol 1, which has only XOR rounds, and a manifest that comes by HTTP."""

from collections.abc import Mapping, Sequence
from typing import Annotated, ClassVar

import numpy as np
from msgspec import Meta, Struct, msgpack

from bidcast.broadcast.errors import ProtocolError
from bidcast.broadcast.wire import messages as m
from bidcast.broadcast.wire.chunking import MAX_CHUNKS, FixedChunks
from bidcast.broadcast.wire.manifest import DIGEST_SIZE, Manifest, Node, Tree, legible
from bidcast.broadcast.wire.manifest_format import check_paths
from bidcast.broadcast.wire.messages import MAX_PAYLOAD, pack, parse
from bidcast.broadcast.wire.protocol2 import Protocol2

_LONGEST_PATH = 1 << 14


class _File(Struct, array_like=True, forbid_unknown_fields=True):
    path: Annotated[str, Meta(max_length=_LONGEST_PATH)]
    size: Annotated[int, Meta(ge=0, le=MAX_CHUNKS * MAX_PAYLOAD)]
    executable: bool = False


class _Document(Struct, array_like=True, forbid_unknown_fields=True):
    chunk_size: Annotated[int, Meta(ge=1, le=MAX_PAYLOAD)]
    files: list[_File]
    empty_folders: list[Annotated[str, Meta(min_length=1, max_length=_LONGEST_PATH)]]
    digests: bytes


_DECODER = msgpack.Decoder(_Document)


class Protocol1(Protocol2):
    """Translates a connection on which the server speaks first, and the client never enters.

    So connecting counts as a look at the manifest, and the client enters with its ``Hello``.
    """

    number = 1
    capabilities: ClassVar[tuple[str, ...]] = ()
    _fields: ClassVar[Mapping[type[m.Message], int]] = {
        m.Hello: 3, m.Bid: 4, m.Proofs: 1, m.Need: 3, m.Fetch: 2, m.Stored: 1, m.Bye: 0,
        m.Welcome: 6, m.Owed: 1, m.Call: 1, m.Challenge: 1, m.Round: 4, m.Waiting: 1,
        m.Sent: 2, m.Gone: 1, m.Direct: 2, m.Refused: 2,
    }  # fmt: skip

    def __init__(self) -> None:
        self._entered = self._welcomed = False
        self._fragments: list[bytes] = []

    @staticmethod
    def encode_manifest(manifest: Manifest) -> bytes:
        return _encode_manifest(manifest)

    @staticmethod
    def parse_manifest(data: bytes) -> Manifest:
        return _parse_manifest(data)

    def opening(self) -> list[m.FromClient]:
        return [m.Enter("", b"", again=True, looking=True)]

    def from_client(self, frame: bytes) -> list[m.FromClient]:
        messages = super().from_client(frame)
        if self._entered or not messages:
            return messages
        if not isinstance(hello := messages[0], m.Hello):
            raise ProtocolError("the first message must be a hello")
        self._entered = True
        # It cannot say whether datagrams arrive, so it is taken to hear them.
        return [m.Enter(hello.id, b"", again=True), m.Hearing(), *messages]

    def to_client(self, messages: Sequence[m.FromServer]) -> bytes:
        translated: list[m.FromServer] = []
        for message in messages:
            match message:
                case m.Admission(welcome) if not self._welcomed:
                    self._welcomed = True
                    translated.append(welcome)
                case m.Fragment(data):
                    self._fragments.append(data)
                case m.Direct(chunk, data):
                    translated.append(m.Direct(chunk, b"".join([*self._fragments, data])))
                    self._fragments = []
                case _:
                    translated.append(message)
        return self._pack(translated)

    def from_server(self, frame: bytes) -> list[m.FromServer]:
        messages = super().from_server(frame)
        return [m.Admission(one) if isinstance(one, m.Welcome) else one for one in messages]


def _encode_manifest(manifest: Manifest) -> bytes:
    """The same chunks under the same numbers, without what protocol 1 cannot express."""
    tree = manifest.tree
    parents = {"", *(node.path.rpartition("/")[0] for node in (*tree.files, *tree.folders))}
    files = [_File(legible(f.path), f.size, bool(f.mode & 0o100)) for f in tree.files]
    empty = [legible(folder.path) for folder in tree.folders if folder.path not in parents]
    return pack(_Document(manifest.chunk_size, files, empty, manifest.digests))


def encode_decoy(manifest: Manifest) -> bytes:
    """A made-up manifest for a client that must upgrade, and shows why only once it has read one.

    No bytes match these digests, so it cannot take itself for complete.
    """
    paths = [legible(file.path) for file in manifest.files[:MAX_CHUNKS]] or ["upgrade"]
    return pack(_Document(1, [_File(p, 1) for p in paths], [], bytes(DIGEST_SIZE * len(paths))))


def _parse_manifest(data: bytes) -> Manifest:
    """Read an older server's manifest, or raise ``ProtocolError``."""
    document = parse(_DECODER, data)
    size, paths = document.chunk_size, [file.path for file in document.files]
    counts = [-(-file.size // size) for file in document.files]
    chunks = sum(counts)
    if chunks > MAX_CHUNKS or len(document.digests) != chunks * DIGEST_SIZE:
        raise ProtocolError("the manifest's digests do not match its files")
    folders = {"", *document.empty_folders}
    for path in (*paths, *document.empty_folders):
        while (path := path.rpartition("/")[0]) not in folders:
            folders.add(path)
    check_paths(paths, list(folders))

    sizes = np.full(chunks, size)
    for file, end in zip(document.files, np.cumsum(counts).tolist(), strict=True):
        if file.size % size:
            sizes[end - 1] = file.size % size
    tree = Tree(
        [Node(f.path, f.size, 0o755 if f.executable else 0o644) for f in document.files],
        [Node(path) for path in sorted(folders)],
        attributes=False,
    )
    return Manifest(
        tree, FixedChunks(size), size, counts, np.arange(chunks), sizes, document.digests
    )
