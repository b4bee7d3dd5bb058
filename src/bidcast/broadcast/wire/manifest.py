"""The manifest: the served tree, and a BLAKE3 digest for each chunk of its files.

An XOR code cuts files at fixed offsets, and every chunk has a number of its own. The erasure code
cuts them by content into *pieces*, which are chunks that share a number if their bytes are equal.
A *position* is one chunk's turn in one file; positions are numbered through all the files.
"""

import os
import stat
from collections.abc import Iterable, Sequence
from copy import copy
from functools import cached_property
from typing import Annotated, NamedTuple

import numpy as np
from blake3 import blake3
from msgspec import Meta, Struct
from numpy.typing import ArrayLike

from bidcast.broadcast.errors import ProtocolError
from bidcast.broadcast.wire.bitsets import to_flags
from bidcast.broadcast.wire.chunking import Chunking, Integers

DIGEST_SIZE = 32
SHORT_DIGEST = 5  # bytes by which to look for a piece, where a false match does no harm
MAX_MANIFEST_SIZE = 256 << 20
PIECE_SIZE = 16384  # by default
PIECE_SIZES = 256, 1 << 18  # the least and most that may be asked for
PARTIAL_SUFFIX = ".bidcast-part"
SPECIAL_KINDS = stat.S_IFCHR, stat.S_IFBLK, stat.S_IFIFO, stat.S_IFSOCK

_DeviceNumber = Annotated[int, Meta(ge=0, lt=2**31)]


class Metadata(Struct, array_like=True, frozen=True, gc=False):
    """What only ``--archive`` copies of a path. ``mode`` is whole, as ``stat`` gives it."""

    mode: Annotated[int, Meta(ge=0, le=0xFFFF)]
    uid: Annotated[int, Meta(ge=0, lt=2**32 - 1)]
    gid: Annotated[int, Meta(ge=0, lt=2**32 - 1)]
    device: tuple[_DeviceNumber, _DeviceNumber] = (0, 0)  # major and minor, of a device node
    xattrs: tuple[tuple[bytes, bytes], ...] = ()  # names and values, sorted


class Node(Struct, frozen=True, gc=False):
    """A file, a folder, a symbolic link or a special file. ``mtime`` is in nanoseconds."""

    path: str
    size: int = 0
    mode: int = 0o644  # without setuid and setgid
    mtime: int = 0
    target: str = ""
    metadata: Metadata | None = None  # older protocols have none, nor the fields below
    link_group: int = 0  # shared by the names of one inode, if it has several
    zeros: int = 0  # bytes in blocks of zeros, which need no space


class Tree(NamedTuple):
    """The paths of a served folder.

    ``folders`` lists parents first, from the root, whose path is empty.
    """

    files: Sequence[Node]
    folders: Sequence[Node] = (Node("", mode=0o755),)
    links: Sequence[Node] = ()
    excludes: Sequence[str] = ()  # patterns that the server leaves out
    skipped: Sequence[str] = ()  # paths that it has, and that a plain fetch leaves alone
    unread: Sequence[str] = ()  # paths that it failed to read; a folder's ends in a slash
    attributes: bool = True  # protocol 1 knows no modes, times or links
    specials: Sequence[Node] = ()  # devices, FIFOs and sockets, which ``skipped`` lists too
    release: str = ""  # the id of this state of the folder, as the server works it out
    signature: bytes = b""  # the contents of its release file
    withheld: str = ""  # why the server offers nothing just now
    single: bool = False  # it serves one file, and no folder

    def nodes(self) -> list[Node]:
        return [*self.files, *self.folders, *self.links, *self.specials]


class Chunk(NamedTuple):
    """A stretch of a served file.

    Attributes:
        number: Counts over all files.
        path: The file.
        offset: Where in it the chunk begins.
        size: Its length in bytes.
    """

    number: int
    path: str
    offset: int
    size: int


def digest(data: bytes | memoryview) -> bytes:
    """The BLAKE3 hash by which chunks and manifests are known."""
    return blake3(data).digest()


def shorten(digests: bytes) -> bytes:
    """The start of each digest."""
    return np.frombuffer(digests, np.uint8).reshape(-1, DIGEST_SIZE)[:, :SHORT_DIGEST].tobytes()


def short_keys(short_digests: bytes) -> Integers:
    """Each short digest as a number."""
    keys = np.zeros((len(short_digests) // SHORT_DIGEST, 8), np.uint8)
    keys[:, :SHORT_DIGEST] = np.frombuffer(short_digests, np.uint8).reshape(-1, SHORT_DIGEST)
    return keys.view(np.int64).ravel()


def join_names(names: Iterable[str]) -> bytes:
    """Paths or patterns as bytes, each ended by a NUL."""
    return os.fsencode("\0".join([*names, ""]))


def legible(path: str) -> str:
    """A path as valid Unicode, with any other bytes escaped."""
    return path if path.isascii() else os.fsencode(path).decode(errors="backslashreplace")


class Manifest:
    """A tree, and the chunks that make up each of its files.

    ``counts`` has each file's number of positions, and ``refs`` each position's chunk. Chunks are
    numbered in the order of their first positions. One bid buys ``chunk_size`` bytes.
    """

    def __init__(
        self,
        tree: Tree,
        cut: Chunking,
        chunk_size: int,
        counts: ArrayLike,
        refs: ArrayLike,
        sizes: ArrayLike,
        digests: bytes,
    ) -> None:
        self.tree, self.cut, self.chunk_size, self.digests = tree, cut, chunk_size, digests
        self.files = tree.files
        self.counts, self.refs, self.sizes = (
            np.asarray(column, np.int64) for column in (counts, refs, sizes)
        )
        self.chunks = len(self.sizes)
        self.starts = _running_sum(self.counts)
        self.owners: Integers = np.repeat(np.arange(len(self.counts)), self.counts)
        before = _running_sum(self.sizes[self.refs])
        self.offsets: Integers = before[:-1] - before[self.starts[self.owners]]
        self.file_sizes: Integers = np.diff(before[self.starts])

    @cached_property
    def firsts(self) -> Integers:
        """Each chunk's first position."""
        return np.flatnonzero(np.diff(np.maximum.accumulate(self.refs), prepend=-1))

    @cached_property
    def _digests_by_position(self) -> tuple[bytes, list[int]]:
        """The digests of all positions, and where each file's begin. A survey asks for them all."""
        return self.digests_of(self.refs), (self.starts * DIGEST_SIZE).tolist()

    def with_tree(self, tree: Tree) -> "Manifest":
        """The same chunks in the same files, under other attributes."""
        other = copy(self)
        other.tree, other.files = tree, tree.files
        return other

    def positions_of(self, file: int) -> range:
        return range(self.starts.item(file), self.starts.item(file + 1))

    def size_of(self, chunks: int) -> int:
        """The bytes of the chunks in a bitset."""
        return int(self.sizes[to_flags(chunks, self.chunks)].sum())

    def chunk(self, number: int) -> Chunk:
        return self.chunk_at(self.firsts.item(number))

    def chunk_at(self, position: int) -> Chunk:
        number, file = self.refs.item(position), self.files[self.owners.item(position)]
        return Chunk(number, file.path, self.offsets.item(position), self.sizes.item(number))

    def spans(self, positions: ArrayLike) -> Iterable[tuple[int, int, int]]:
        """The file, offset and size of each position."""
        return zip(*(column.tolist() for column in self.span_columns(positions)), strict=True)

    def span_columns(self, positions: ArrayLike) -> tuple[Integers, Integers, Integers]:
        """The same as ``spans``, as three arrays."""
        at = np.asarray(positions, np.int64)
        return self.owners[at], self.offsets[at], self.sizes[self.refs[at]]

    def name(self, number: int) -> str:
        """A fixed chunk's name in the ledger and the logs, such as ``a/b.iso#3``."""
        chunk = self.chunk(number)
        return f"{legible(chunk.path)}#{chunk.offset // self.chunk_size}"

    def digest_of(self, chunk: int) -> bytes:
        return self.digests[chunk * DIGEST_SIZE : (chunk + 1) * DIGEST_SIZE]

    def digests_of(self, chunks: ArrayLike) -> bytes:
        table = np.frombuffer(self.digests, f"V{DIGEST_SIZE}")
        return table[np.asarray(chunks, np.int64)].tobytes()

    def digests_of_file(self, file: int) -> bytes:
        digests, starts = self._digests_by_position
        return digests[starts[file] : starts[file + 1]]

    def mismatch(self, chunks: Sequence[int], data: bytes | memoryview) -> int | None:
        """The first of these chunks that ``data``, which should be them all, gets wrong."""
        view, start = memoryview(data), 0
        for chunk, size in zip(chunks, self.sizes[list(chunks)].tolist(), strict=True):
            at = chunk * DIGEST_SIZE
            if blake3(view[start : start + size]).digest() != self.digests[at : at + DIGEST_SIZE]:
                return chunk
            start += size
        return None if start == len(view) else chunks[-1]

    def check(self, chunks: Iterable[int | None]) -> None:
        """Refuse chunk numbers, sent by the other side, that name nothing."""
        for chunk in chunks:
            if chunk is not None and chunk >= self.chunks:
                raise ProtocolError(f"there is no chunk number {chunk}")


def _running_sum(values: Integers) -> Integers:
    return np.concatenate((np.zeros(1, np.int64), np.cumsum(values)))
