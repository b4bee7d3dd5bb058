"""The manifest on the wire: compressed columns, with paths as bytes."""

import os
import stat
from collections.abc import Sequence
from itertools import chain, repeat
from typing import Annotated, Any

import numpy as np
from msgspec import Meta, Struct, msgpack
from numpy.typing import ArrayLike

from bidcast.broadcast.errors import ProtocolError
from bidcast.broadcast.wire.chunking import Chunking, FixedChunks, Integers, Pieces
from bidcast.broadcast.wire.compression import QUICK_PORTABLE, compress, expand
from bidcast.broadcast.wire.manifest import (
    DIGEST_SIZE,
    MAX_MANIFEST_SIZE,
    PARTIAL_SUFFIX,
    PIECE_SIZES,
    SPECIAL_KINDS,
    Manifest,
    Metadata,
    Node,
    Tree,
    join_names,
    legible,
    short_keys,
    shorten,
)
from bidcast.broadcast.wire.messages import MAX_PAYLOAD, pack, parse
from bidcast.model.errors import LimitError, quote

# A path with a slash at each end has none of these.
_UNSAFE = "//", "/./", "/../", f"{PARTIAL_SUFFIX}/"


class _ArchiveColumns(Struct):
    """What ``--archive`` needs. Each column has the files, folders, links and specials in turn."""

    specials: bytes
    special_mtimes: bytes
    metadata: list[Metadata]  # each different one, once
    metadata_refs: bytes
    link_groups: bytes


class ManifestColumns(Struct):
    """A manifest as it is sent. A reader ignores the columns that it does not know."""

    chunk_size: Annotated[int, Meta(ge=1, le=MAX_PAYLOAD)]
    piece_size: Annotated[int, Meta(ge=PIECE_SIZES[0], le=PIECE_SIZES[1])] | None
    files: bytes
    folders: bytes
    links: bytes
    targets: bytes
    modes: bytes
    mtimes: bytes
    counts: bytes
    refs: bytes
    sizes: bytes
    excludes: bytes
    skipped: bytes
    unread: bytes
    digests: bytes
    zeros: bytes | None = None
    archive: _ArchiveColumns | None = None
    release: Annotated[str, Meta(pattern=r"\A([0-9a-f]{32})?\Z")] = ""
    signature: bytes = b""
    withheld: str = ""
    single: bool = False


_DECODER = msgpack.Decoder(ManifestColumns)


def encode_manifest(manifest: Manifest) -> bytes:
    """The manifest as the current protocol sends it."""
    return pack_document(to_columns(manifest))


def parse_manifest(data: bytes) -> Manifest:
    """Read what ``encode_manifest`` made, or raise ``ProtocolError``."""
    return from_columns(_parse_columns(data))


def parse_pieces(data: bytes) -> tuple[bytes, Integers]:
    """Only the digests and sizes of an encoded manifest's pieces, which is far quicker."""
    columns = _parse_columns(data)
    return columns.digests, _numbers(columns.sizes, "<u4", len(columns.digests) // DIGEST_SIZE)


def files_with_pieces(data: bytes, short_digests: bytes) -> list[str]:
    """The files of an encoded manifest that have any of these pieces, likewise."""
    columns = _parse_columns(data)
    digests = columns.digests[: len(columns.digests) // DIGEST_SIZE * DIGEST_SIZE]
    is_sought = np.isin(short_keys(shorten(digests)), short_keys(short_digests))
    if not is_sought.any():
        return []
    paths = _split(columns.files)
    counts = _numbers(columns.counts, "<u4", len(paths))
    coded = _numbers(columns.refs, "<u4", int(counts.sum()))
    refs = _resolve(coded, len(is_sought), Pieces(PIECE_SIZES[0]))
    files = np.unique(np.repeat(np.arange(len(paths)), counts)[is_sought[refs]])
    return [paths[file] for file in files if not _is_unsafe(paths[file])]


def pack_document(document: object) -> bytes:
    """Pack and compress a manifest's columns, or raise ``LimitError``."""
    if len(packed := pack(document)) > MAX_MANIFEST_SIZE:
        raise LimitError(f"the list of files is over {MAX_MANIFEST_SIZE >> 20} MiB")
    return compress(packed, QUICK_PORTABLE)  # a client that is sent a delta compresses it again


def to_columns(manifest: Manifest) -> ManifestColumns:
    """Lay a manifest out in columns, which compress far better than a record for each file."""
    tree, cut = manifest.tree, manifest.cut
    kinds = tree.files, tree.folders, tree.links
    nodes = [node for kind in kinds for node in kind]
    refs = manifest.refs + 1
    refs[manifest.firsts] = 0  # "the next new chunk", which compresses to nothing
    files, folders, links = (join_names(node.path for node in kind) for kind in kinds)
    return ManifestColumns(
        chunk_size=manifest.chunk_size,
        piece_size=cut.piece_size,
        files=files,
        folders=folders,
        links=links,
        targets=join_names(link.target for link in tree.links),
        modes=_column([node.mode for node in nodes], "<u2"),
        mtimes=_column([node.mtime for node in nodes], "<i8"),
        counts=_column(manifest.counts, "<u4"),
        refs=_column(refs, "<u4"),
        sizes=_column(manifest.sizes, "<u4"),
        excludes=join_names(tree.excludes),
        skipped=join_names(tree.skipped),
        unread=join_names(tree.unread),
        digests=manifest.digests,
        zeros=_column([file.zeros for file in tree.files], "<i8"),
        archive=_archive_columns(tree) if tree.folders[0].metadata else None,
        release=tree.release,
        signature=tree.signature,
        withheld=legible(tree.withheld),
        single=tree.single,
    )


def from_columns(columns: ManifestColumns) -> Manifest:
    """Check a server's columns and make a manifest of them, or raise ``ProtocolError``."""
    files, folders, links = map(_split, (columns.files, columns.folders, columns.links))
    specials = _split(columns.archive.specials) if columns.archive else []
    check_paths(files + links + specials, folders)
    cut = Pieces(columns.piece_size) if columns.piece_size else FixedChunks(columns.chunk_size)
    counts = _numbers(columns.counts, "<u4", len(files))
    sizes = _numbers(columns.sizes, "<u4", len(columns.digests) // DIGEST_SIZE)
    refs = _resolve(_numbers(columns.refs, "<u4", int(counts.sum())), len(sizes), cut)
    targets = _split(columns.targets)
    if (
        len(columns.digests) % DIGEST_SIZE
        or not np.all((sizes > 0) & (sizes <= cut.largest))
        or len(targets) != len(links)
        or not all(targets)
    ):
        raise ProtocolError("the manifest's chunks or links make no sense")

    paths = files + folders + links
    modes = (_numbers(columns.modes, "<u2", len(paths)) & 0o1777).tolist()  # never setuid or setgid
    mtimes = _numbers(columns.mtimes, "<i8", len(paths)).tolist()
    ends = np.cumsum(np.append(0, sizes[refs]))[np.cumsum(counts)]
    lengths = np.diff(ends, prepend=0).tolist()
    zeros = _numbers(columns.zeros, "<i8", len(files)).clip(0).tolist() if columns.zeros else []
    targets = [""] * (len(paths) - len(links)) + targets
    metadata: list[Metadata] = []
    groups: list[int] = []
    if archive := columns.archive:
        metadata, groups = _parse_archive(archive, len(paths), len(specials))
        modes += [each.mode & 0o777 for each in metadata[len(paths) :]]
        mtimes += _numbers(archive.special_mtimes, "<i8", len(specials)).tolist()
    nodes = list(
        map(
            Node,
            paths + specials,
            chain(lengths, repeat(0)),  # some columns end early, as only files have a length
            modes,
            mtimes,
            chain(targets, repeat("")),
            chain(metadata, repeat(None)),
            chain(groups, repeat(0)),
            chain(zeros, repeat(0)),
        )
    )
    split = len(files) + len(folders)
    tree = Tree(
        files=nodes[: len(files)],
        folders=sorted(nodes[len(files) : split], key=lambda node: node.path),
        links=nodes[split : len(paths)],
        specials=nodes[len(paths) :],
        release=columns.release,
        signature=columns.signature,
        withheld=columns.withheld,
        single=columns.single,
        excludes=_split(columns.excludes),
        skipped=_split(columns.skipped),
        unread=_split(columns.unread),
    )
    return Manifest(tree, cut, columns.chunk_size, counts, refs, sizes, columns.digests)


def check_paths(leaves: Sequence[str], folders: Sequence[str]) -> None:
    """Refuse a path that is unsafe, repeated, or outside the listed folders."""
    known = set(folders)
    paths = [*leaves, *(path for path in folders if path)]
    if paths and _is_unsafe("/".join(paths)):
        unsafe = next(filter(_is_unsafe, paths))
        raise ProtocolError(f"the manifest has the unsafe name {quote(unsafe)}")
    if len(known.union(leaves)) != len(leaves) + len(folders):
        raise ProtocolError("the manifest uses a name twice")
    if "" not in known or not known.issuperset(path.rpartition("/")[0] for path in paths):
        raise ProtocolError("the manifest has a name outside the folders that it lists")


def _is_unsafe(path: str) -> bool:
    enclosed = f"/{path}/"
    return any(mark in enclosed for mark in (*_UNSAFE, "\0"))


def _parse_columns(data: bytes) -> ManifestColumns:
    return parse(_DECODER, expand(data, MAX_MANIFEST_SIZE, "the manifest"))


def _archive_columns(tree: Tree) -> _ArchiveColumns:
    nodes = tree.nodes()
    table: dict[Any, int] = {}
    refs = [table.setdefault(node.metadata, len(table)) for node in nodes]
    return _ArchiveColumns(
        specials=join_names(node.path for node in tree.specials),
        special_mtimes=_column([node.mtime for node in tree.specials], "<i8"),
        metadata=list(table),
        metadata_refs=_column(refs, "<u4"),
        link_groups=_column([node.link_group for node in nodes], "<u4"),
    )


def _parse_archive(
    archive: _ArchiveColumns, plain: int, specials: int
) -> tuple[list[Metadata], list[int]]:
    """The metadata and the group of hard links of each of so many plain and special nodes."""
    refs = _numbers(archive.metadata_refs, "<u4", plain + specials)
    names = (name for each in archive.metadata for name, _ in each.xattrs)
    if np.any(refs >= len(archive.metadata)) or any(not n or b"\0" in n for n in names):
        raise ProtocolError("the manifest's owners or extended attributes make no sense")
    metadata = list(map(archive.metadata.__getitem__, refs.tolist()))
    if any(stat.S_IFMT(each.mode) not in SPECIAL_KINDS for each in metadata[plain:]):
        raise ProtocolError("the manifest has a special file of no known kind")
    return metadata, _numbers(archive.link_groups, "<u4", len(refs)).tolist()


def _resolve(coded: Integers, chunks: int, cut: Chunking) -> Integers:
    new = coded == 0
    seen = np.cumsum(new)
    if len(coded) > cut.most_positions(chunks) or new.sum() != chunks or np.any(coded > seen):
        raise ProtocolError("the manifest's digests do not match its files")
    return np.where(new, seen, coded) - 1


def _column(values: ArrayLike, kind: str) -> bytes:
    return np.asarray(values, kind).tobytes()


def _numbers(column: bytes, kind: str, count: int) -> Integers:
    if len(column) != count * np.dtype(kind).itemsize:
        raise ProtocolError("a column of the manifest has the wrong length")
    return np.frombuffer(column, kind).astype(np.int64)


def _split(column: bytes) -> list[str]:
    try:
        return os.fsdecode(column).split("\0")[:-1]
    except UnicodeError:
        raise ProtocolError("the manifest has a name that this system cannot spell") from None
