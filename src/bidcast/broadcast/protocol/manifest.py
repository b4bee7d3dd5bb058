"""The manifest: the served files, and a BLAKE3 digest for each of their chunks."""

from bisect import bisect_right
from collections.abc import Iterable, Sequence
from itertools import accumulate
from typing import Annotated, NamedTuple

from blake3 import blake3
from msgspec import Meta, Struct, msgpack

from bidcast.broadcast.errors import ProtocolError
from bidcast.broadcast.protocol.messages import pack, parse
from bidcast.model.errors import quote
from bidcast.payload.xor import HEADER

DIGEST_SIZE = 32
MAX_CHUNK_SIZE = 8 << 20  # RaptorQ interleaves larger blocks, and source symbols stop being slices
MAX_CHUNKS = 1 << 20
MAX_MANIFEST_SIZE = 128 << 20
PARTIAL_SUFFIX = ".bidcast-part"


class File(Struct, array_like=True, frozen=True, forbid_unknown_fields=True):
    path: str
    size: Annotated[int, Meta(ge=0, le=MAX_CHUNKS * MAX_CHUNK_SIZE)]
    executable: bool = False


class _Document(Struct, array_like=True, forbid_unknown_fields=True):
    chunk_size: Annotated[int, Meta(ge=1, le=MAX_CHUNK_SIZE)]
    files: list[File]
    folders: list[str]
    digests: bytes


_DECODER = msgpack.Decoder(_Document)


class Chunk(NamedTuple):
    """``size`` bytes of the file ``path`` from ``offset`` on; ``number`` counts over all files."""

    number: int
    path: str
    offset: int
    size: int


def digest(data: bytes) -> bytes:
    return blake3(data).digest()


def count_chunks(size: int, chunk_size: int) -> int:
    return -(-size // chunk_size)


class Manifest:
    """Chunks are numbered through all the files. ``folders`` lists the empty ones."""

    def __init__(
        self, chunk_size: int, files: Sequence[File], folders: Sequence[str], digests: bytes
    ) -> None:
        self.chunk_size = chunk_size
        self.files = list(files)
        self.folders = list(folders)
        self._digests = digests
        self._starts = [0, *accumulate(count_chunks(file.size, chunk_size) for file in files)]
        self.chunks = self._starts[-1]
        self.encoded = pack(_Document(chunk_size, self.files, self.folders, digests))
        self.digest = digest(self.encoded)

    @classmethod
    def parse(cls, data: bytes) -> "Manifest":
        """Read a server's manifest, or raise ``ProtocolError``."""
        document = parse(_DECODER, data)
        manifest = cls(document.chunk_size, document.files, document.folders, document.digests)
        if manifest.chunks > MAX_CHUNKS or len(document.digests) != manifest.chunks * DIGEST_SIZE:
            raise ProtocolError("the manifest's digests do not match its files")
        _check_paths([file.path for file in document.files] + document.folders)
        return manifest

    def chunks_of(self, file: int) -> range:
        return range(self._starts[file], self._starts[file + 1])

    def file_of(self, chunk: int) -> int:
        return bisect_right(self._starts, chunk) - 1

    def chunk(self, number: int) -> Chunk:
        place = self.file_of(number)
        file, offset = self.files[place], (number - self._starts[place]) * self.chunk_size
        return Chunk(number, file.path, offset, min(self.chunk_size, file.size - offset))

    def name(self, number: int) -> str:
        """The chunk's name in the ledger and the logs, such as ``a/b.iso#3``."""
        chunk = self.chunk(number)
        return f"{chunk.path}#{chunk.offset // self.chunk_size}"

    def digest_of(self, chunk: int) -> bytes:
        return self._digests[chunk * DIGEST_SIZE : (chunk + 1) * DIGEST_SIZE]

    def matches(self, chunk: int, data: bytes) -> bool:
        return digest(data) == self.digest_of(chunk)

    def payload_size(self, chunks: Iterable[int]) -> int:
        """The bytes in the transmission that XORs these chunks."""
        return HEADER + max(self.chunk(chunk).size for chunk in chunks)

    def check(self, chunks: Iterable[int | None]) -> None:
        """Refuse chunk numbers, sent by the other side, that name nothing."""
        for chunk in chunks:
            if chunk is not None and chunk >= self.chunks:
                raise ProtocolError(f"there is no chunk number {chunk}")


def _check_paths(paths: list[str]) -> None:
    """Every path must stay inside the folder, and name something of its own."""
    previous: list[str] = []
    for parts in sorted(path.split("/") for path in paths):
        if any(p in ("", ".", "..") or "\0" in p or p.endswith(PARTIAL_SUFFIX) for p in parts):
            raise ProtocolError(f"the manifest has the unsafe name {quote('/'.join(parts))}")
        if previous and parts[: len(previous)] == previous:
            raise ProtocolError(f"the manifest uses the name {quote('/'.join(previous))} twice")
        previous = parts
