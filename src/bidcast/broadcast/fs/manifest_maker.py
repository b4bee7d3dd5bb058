"""Turns a listing of the served folder into its manifest, reading only what has changed."""

import re
import stat
from collections.abc import Mapping

import numpy as np

from bidcast.broadcast.errors import cause, is_shortage
from bidcast.broadcast.fs.folder import DirHandle, Status
from bidcast.broadcast.fs.hash_cache import HashCache, Record
from bidcast.broadcast.fs.metadata import MetadataReader, link_groups
from bidcast.broadcast.fs.served_path import ServedPath
from bidcast.broadcast.fs.walk import Contents, ProgressCallback
from bidcast.broadcast.wire.manifest import DIGEST_SIZE, SPECIAL_KINDS, Manifest, Node, Tree
from bidcast.model.errors import LimitError

_NUMBERS = re.compile("([0-9]+)")


class ManifestMaker:
    """Hashes the files and describes the paths. With ``checksum`` it trusts no earlier hash."""

    def __init__(
        self, served: ServedPath, hashes: HashCache, chunk_size: int, *, checksum: bool
    ) -> None:
        self.records: dict[str, Record] = {}  # of the files that it last read
        self._served, self._hashes, self._chunk_size = served, hashes, chunk_size
        self._checksum, self._metadata = checksum, MetadataReader()

    def forget_if_in_doubt(self, contents: Contents) -> bool:
        """Forget what earlier scans read if it cannot be trusted, and say whether it could not."""
        swapped = self._hashes.check_devices({s.device for s in contents.found.values()})
        if self._checksum:
            self._hashes.keep_only(())
        if is_in_doubt := swapped or self._checksum:
            self._metadata = MetadataReader()
        return is_in_doubt

    def read(
        self,
        handle: DirHandle,
        found: Mapping[str, Status],
        unread: dict[str, str],
        progress: ProgressCallback,
    ) -> dict[str, Node]:
        """Describe each path. Those that cannot be read are added to ``unread`` instead."""
        files = {path: status for path, status in found.items() if status.is_file}
        self.records = self._hash(handle, files, unread, progress)
        statuses = {path: status for path, status in found.items() if not status.is_file}
        statuses |= {path: record.status for path, record in self.records.items()}
        nodes, groups = {}, link_groups(statuses)
        for path in sorted(statuses):
            status, record = statuses[path], self.records.get(path)
            try:
                nodes[path] = Node(
                    path,
                    size=status.size if record else 0,
                    mode=_public_mode(status),
                    mtime=status.mtime,
                    target=handle.read_link(path) if status.is_link else "",
                    metadata=self._metadata.read(handle, path, status),
                    link_group=groups.get(path, 0),
                    zeros=record.zeros if record else 0,
                )
            except OSError as error:
                if is_shortage(error):
                    raise
                if not isinstance(error, FileNotFoundError):
                    unread[path] = cause(error)
        self._metadata.keep_only(nodes)
        return nodes

    def tree(
        self,
        nodes: dict[str, Node],
        contents: Contents,
        unread: list[str],
        *,
        is_one_file: bool,
    ) -> Tree:
        found = contents.found

        def of_kind(*kinds: int) -> list[Node]:
            return [node for path, node in nodes.items() if stat.S_IFMT(found[path].mode) in kinds]

        specials = of_kind(*SPECIAL_KINDS)
        excludes = self._served.excludes
        # A client that reads the patterns as fnmatch does would delete these, unless it is told.
        misread = [path for path in contents.excluded if not excludes.matched_in_protocol_2(path)]
        return Tree(
            files=sorted(of_kind(stat.S_IFREG), key=lambda file: _natural(file.path)),
            folders=of_kind(stat.S_IFDIR),
            links=of_kind(stat.S_IFLNK),
            excludes=["*"] if is_one_file else excludes.patterns,  # so nothing is deleted
            skipped=sorted([*(node.path for node in specials), *contents.private, *misread]),
            unread=unread,
            specials=specials,
            single=is_one_file,
        )

    def manifest(self, tree: Tree) -> Manifest:
        """The manifest of a tree whose files have just been read."""
        cut, records = self._hashes.cut, [self.records[file.path] for file in tree.files]
        counts = [len(record.digests) // DIGEST_SIZE for record in records]
        self._check_size(sum(counts))
        sizes = np.frombuffer(b"".join(record.sizes for record in records), np.uint32)
        digests = np.frombuffer(b"".join(r.digests for r in records), f"V{DIGEST_SIZE}")
        firsts, refs = cut.number(digests)
        return Manifest(
            tree, cut, self._chunk_size, counts, refs, sizes[firsts], digests[firsts].tobytes()
        )

    def update_cache(self, found: Mapping[str, Status]) -> bool:
        """Keep only the files just read in the hash cache, and say whether it now has them all."""
        self._hashes.keep_only(self.records)
        self._hashes.mark_synced(self.records)  # which concerns only a client
        return all(self._hashes.known(path, s) for path, s in found.items() if s.is_file)

    def _hash(
        self,
        handle: DirHandle,
        files: dict[str, Status],
        unread: dict[str, str],
        progress: ProgressCallback,
    ) -> dict[str, Record]:
        hashes, cut = self._hashes, self._hashes.cut
        self._check_size(sum(-(-status.size // cut.largest) for status in files.values()))
        records = {p: record for p, s in files.items() if (record := hashes.known(p, s))}
        done, total = 0, sum(status.size for path, status in files.items() if path not in records)

        def advance(size: int) -> None:
            nonlocal done
            done += size
            progress("hashing", min(done, total), total)

        for path in [path for path in files if path not in records]:
            try:
                records[path] = hashes.hash(handle, path, advance)
            except FileNotFoundError:
                pass
            except OSError as error:
                if is_shortage(error):
                    raise
                unread[path] = cause(error)
        return records

    def _check_size(self, chunks: int) -> None:
        cut = self._hashes.cut
        if chunks > cut.most:
            raise LimitError(
                f"{self._served.given}: it has more than the limit of {cut.most:,} {cut.unit}s; "
                f"raise --{cut.unit}-size, or serve fewer files"
            )


def _public_mode(status: Status) -> int:
    """What any client may copy of a mode: no setuid or setgid, and only a folder is sticky."""
    if status.is_link:
        return 0o777
    return status.mode & (0o1777 if status.is_folder else 0o777)


def _natural(path: str) -> tuple[list[str | int], str]:
    """2 comes before 10."""
    parts: list[str | int] = _NUMBERS.split(path)
    parts[1::2] = map(int, parts[1::2])
    return parts, path
