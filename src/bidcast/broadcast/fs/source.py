"""The served folder, and a snapshot of it for each state that it is found in."""

import logging
import os
import re
import stat
import time
from collections import Counter
from collections.abc import Callable, Collection, Mapping, Sequence
from pathlib import Path
from typing import TypeVar

import numpy as np
from msgspec.structs import replace

from bidcast.broadcast.errors import SourceChanged, Stopped, TransferError, cause, is_shortage
from bidcast.broadcast.fs.folder import ABSENT, DirHandle, Folder, Identity, Status, status_of
from bidcast.broadcast.fs.hash_cache import HashCache, Record
from bidcast.broadcast.fs.locks import FolderRegistry, Use
from bidcast.broadcast.fs.metadata import MetadataReader, link_groups
from bidcast.broadcast.fs.mounts import MountWatch, mount_points
from bidcast.broadcast.fs.paths import Subtrees, parent
from bidcast.broadcast.fs.patterns import Excludes
from bidcast.broadcast.fs.walk import Contents, ProgressCallback, identities, walk
from bidcast.broadcast.wire.adapter import Adapter
from bidcast.broadcast.wire.manifest import (
    DIGEST_SIZE,
    PARTIAL_SUFFIX,
    Manifest,
    Node,
    Tree,
    digest,
)
from bidcast.broadcast.wire.release import (
    CLOCK_ALLOWANCE,
    MAX_RELEASE_FILE,
    RELEASE_FILE,
    Digests,
    SignedRelease,
    format_date,
    name_of,
    release_digests,
)
from bidcast.model.errors import InputError, LimitError, quote

log = logging.getLogger(__name__)

T = TypeVar("T")

_STRIKES = 3  # failed reads after which a file is left out
_LEFT_OUT_SECONDS = 10.0  # after its last one, a new fetch has it tried again
_SHORTAGE_SECONDS = 30.0  # for which a lack of descriptors is waited out
_NUMBERS = re.compile("([0-9]+)")

Reader = Callable[[Sequence[Sequence[int]]], list[bytes]]


class Snapshot:
    """One state of the served folder: its manifest, and reads that are checked against it."""

    def __init__(self, root: Path, manifest: Manifest) -> None:
        self._root, self.manifest = root, manifest
        self.release = manifest.tree.release
        self.name = name_of(self.release, manifest.tree.signature)
        self._visited: dict[str, Identity] = {}  # so that each read need not go down step by step
        self._encodings: dict[type[Adapter], tuple[bytes, bytes]] = {}
        self.encoded, self.digest = self.encoding(Adapter)

    @property
    def folder_name(self) -> str:
        """The name of the folder that was read, where the served path is a link to it."""
        return self._root.name

    def encoding(self, protocol: type[Adapter]) -> tuple[bytes, bytes]:
        """The manifest as this protocol sends it, and the digest of that."""
        if protocol not in self._encodings:
            encoded = protocol.encode_manifest(self.manifest)
            self._encodings[protocol] = encoded, digest(encoded)
        return self._encodings[protocol]

    def read(self, groups: Sequence[Sequence[int]]) -> list[bytes]:
        """Each group of chunks end to end, or ``SourceChanged``."""

        def read_all() -> list[bytes]:
            with Folder(self._root, self._visited) as folder, folder.handle() as handle:
                return [self._read(handle, chunks) for chunks in groups]

        try:
            return _outlast_shortage(read_all)
        except OSError:
            raise SourceChanged(self.manifest.chunk(groups[0][0]).path) from None

    def _read(self, handle: DirHandle, chunks: Sequence[int]) -> bytes:
        manifest, files = self.manifest, self.manifest.files
        spans = manifest.spans(manifest.firsts[list(chunks)])
        try:
            data = handle.read((files[file].path, offset, size) for file, offset, size in spans)
        except OSError as error:
            if is_shortage(error):
                raise
            data = b"".join(self._read(handle, [chunk]) for chunk in chunks if len(chunks) > 1)
        if (wrong := manifest.mismatch(chunks, data)) is not None:
            raise SourceChanged(manifest.chunk(wrong).path)
        return data


class BusyFiles:
    """Decides which files are rewritten faster than they can be sent, and so must be left out.

    Each failed read sends every client away. Strikes are counted for as long as those clients are
    still fetching, not for some time, since on a slow link a restart may take any time.
    """

    def __init__(self) -> None:
        self._strikes: Counter[str] = Counter()
        self._rewrites: Counter[str] = Counter()  # of files that changed while those were struck
        self._last_strike = 0.0

    def forgive(self) -> None:
        self._strikes.clear()
        self._rewrites.clear()

    def strike(self, paths: Collection[str], now: float) -> None:
        self._strikes.update(paths)
        self._last_strike = now

    def note_rewrites(self, before: Mapping[str, Record], after: Mapping[str, Record]) -> None:
        """Count the files that changed without growing. What was there of a log can be sent."""
        self._rewrites.update(
            path
            for path, new in after.items()
            if (old := before.get(path)) and old.digests != new.digests
            if new.status.size <= old.status.size
        )

    def left_out(self, now: float) -> set[str]:
        """Those that were struck out, and with them all that were rewritten just as often."""
        struck = {path for path, count in self._strikes.items() if count >= _STRIKES}
        if not struck or now - self._last_strike > _LEFT_OUT_SECONDS:
            return set()
        return struck.union(p for p, count in self._rewrites.items() if count >= _STRIKES - 1)


class Source:
    """Lists and hashes the served folder, or file, less the folders in ``private``.

    With ``checksum`` every scan hashes every file. The ``registry`` learns which folder is served.
    Use it from one thread at a time.
    """

    def __init__(
        self,
        root: Path,
        hashes: HashCache,
        chunk_size: int,
        excludes: Excludes,
        private: Collection[Path],
        *,
        checksum: bool = False,
        registry: FolderRegistry | None = None,
        heed_signature: bool = True,
    ) -> None:
        self.problem = ""  # why the folder as it stands is not on offer
        if registry:
            registry.mark_names(root, Use.SERVED)
        self._root, self._hashes, self._chunk_size = root, hashes, chunk_size
        self._heed_signature = heed_signature and hashes.cut.piece_size  # which a signature names
        self._was_signed = False
        self.is_dated_ahead = False  # which the clock, and no change of the folder, may mend
        self._excludes, self._private = excludes, private
        self._checksum, self._registry = checksum, registry
        self._marked: Identity | None = None
        self._busy, self._mounts, self._metadata = BusyFiles(), MountWatch(), MetadataReader()
        self._warned: set[str] = set()
        self._latest: Snapshot | None = None
        self._records: dict[str, Record] = {}  # of the files in that snapshot
        self._settled: Contents | None = None  # if every file in it is in the hash cache
        self._listed: dict[str, Status] = {}  # by the last scan
        if not self.is_one_file and identities([root]) & identities(private):
            raise InputError(
                f"{root}: the served folder cannot also be the state or credentials folder"
            )
        try:
            with Folder(self.root) as folder, folder.handle() as handle:
                self._mark_served(status_of(handle.stat("")))
        except OSError as error:
            raise InputError(f"{root}: cannot read it: {cause(error)}") from None

    @property
    def root(self) -> Path:
        """The served folder itself, so that a snapshot stays readable when a link is switched."""
        return self._locate()[0]

    @property
    def is_one_file(self) -> bool:
        return os.path.isfile(self._root)

    def list_contents(self, progress: ProgressCallback = lambda *_: None) -> Contents:
        """What is in the folder, without hashing it. Any thread may ask."""
        root, only = self._locate()
        with Folder(root) as folder:
            return self._list(folder, only, progress)

    def ignores(self, path: str, is_folder: bool) -> bool:
        """Whether a path in the folder is never served."""
        root = os.path.realpath(self.root)
        private = {os.path.relpath(os.path.realpath(each), root) for each in self._private}
        return path in Subtrees(
            lambda top: top in private or self._excludes.matches(top, is_folder or top != path)
        )

    def scan(
        self, failed: Collection[str], now: float, progress: ProgressCallback, *, forgive: bool
    ) -> Snapshot:
        """The folder as it is now.

        The ``failed`` files did not match their digests when they were read, and are hashed again
        whatever their status says. ``forgive``: nobody is left who suffered from earlier failures.
        Only the first scan raises if the folder cannot be served; later ones tell the clients.
        """
        if failed:
            self._busy.strike(failed, now)
            self._settled = None
        elif forgive:
            self._busy.forgive()
        for path in failed:
            self._hashes.forget(path)
        before, busy = self._records, self._busy.left_out(now)
        try:
            snapshot = _outlast_shortage(lambda: self._read(busy, progress))
        except (OSError, LimitError) as error:
            if isinstance(error, Stopped) or (not self._latest and isinstance(error, LimitError)):
                raise
            if not self._latest:
                raise InputError(f"{self._root}: cannot read it: {cause(error)}") from None
            self._settled = None
            self._warn(f"cannot serve {self._root} just now: {cause(error)}")
            self.problem, self._latest = f"it cannot read its folder: {cause(error)}", None
            snapshot = None
        finally:
            self._hashes.save()
        if failed:
            self._busy.note_rewrites(before, self._records)
        # The last release stays on offer beside a half-made one, for as long as it can be read.
        last = self._latest if self._latest and self._latest.release and not failed else None
        nothing = Tree([], unread=["/"], withheld=self.problem)
        self._latest = snapshot or last or Snapshot(self._root, self._manifest(nothing, []))
        return self._latest

    def _read(self, busy: Collection[str], progress: ProgressCallback) -> Snapshot | None:
        """A snapshot of the folder, unless it is a half-made release."""
        mounted, (root, only) = mount_points(), self._locate()
        with Folder(root) as folder, folder.handle() as handle:
            contents = self._list(folder, only, progress)
            self._listed = contents.found
            self._mark_served(contents.found[""])
            for path in self._mounts.unmounted(root, contents.found, mounted):
                contents.unread[path] = (
                    "it has been unmounted; mount it again, or restart the server"
                )
            swapped = self._hashes.check_devices({s.device for s in contents.found.values()})
            if swapped or self._checksum:
                self._settled, self._metadata = None, MetadataReader()
            if self._checksum:
                self._hashes.keep_only(())
            if contents == self._settled:
                return None if self.problem else self._latest
            if "" in contents.unread:
                raise OSError(contents.unread[""])
            found = self._servable(contents)
            unread = {f"{path}/": why for path, why in contents.unread.items()}
            files = {path: status for path, status in found.items() if status.is_file}
            unread |= {path: "it keeps changing" for path in busy if files.pop(path, None)}
            self._records = records = self._hash(handle, files, unread, progress)
            others = {path: status for path, status in found.items() if not status.is_file}
            nodes = self._nodes(handle, others | {p: r.status for p, r in records.items()}, unread)
            signature = b""
            if RELEASE_FILE in records and self._heed_signature:
                size = min(records[RELEASE_FILE].status.size, MAX_RELEASE_FILE)
                signature = handle.read([(RELEASE_FILE, 0, size)])
        for path, why in unread.items():
            self._warn(
                f"cannot read {quote(path)}: {why}; clients that want it get the rest, and delete "
                "nothing"
            )
        tree = self._tree(nodes, found, contents, sorted(unread), is_one_file=bool(only))
        manifest = self._manifest(tree, [records[file.path] for file in tree.files])
        digests = release_digests(manifest)
        manifest = manifest.with_tree(tree._replace(release=digests.release, signature=signature))
        self._note_problem(self._signature_problem(manifest, digests, signature))
        self._hashes.keep_only(records)
        self._hashes.mark_synced(records)  # which concerns only a client
        indexed = all(self._hashes.known(path, status) for path, status in files.items())
        self._settled = contents if indexed and not (unread or self.is_dated_ahead) else None
        return None if self.problem else Snapshot(root, manifest)

    def _locate(self) -> tuple[Path, str]:
        """The folder that the served path stands for now, and the name of the one file, if any."""
        path = self._root
        if self.is_one_file:
            path = path.resolve()
            return path.parent, path.name
        return path.parent / os.readlink(path) if os.path.islink(path) else path, ""

    def _list(self, folder: Folder, only: str, progress: ProgressCallback) -> Contents:
        if not only:
            contents = walk(folder, self._excludes, self._private, progress)
            if self._excludes:
                contents.found.update(_stirred_folders(self._listed, contents.found))
            return contents
        with folder.handle() as handle:
            top, file = (status_of(handle.stat(path)) for path in ("", only))
        # The rest of the folder is not ours to show, and its changes are not the file's.
        top = replace(ABSENT, mode=stat.S_IFDIR | 0o755, device=top.device, inode=top.inode)
        return Contents({"": replace(top, mtime=file.mtime), only: file}, [], [], [], {})

    def _signature_problem(self, manifest: Manifest, digests: Digests, signature: bytes) -> str:
        """Why a folder that is signed, or was until now, does not match its signature."""
        self._was_signed |= bool(signature)
        self.is_dated_ahead = False
        if not self._was_signed:
            return ""
        if not signature:
            return f"its {RELEASE_FILE} is missing; sign it, or restart the server to do without"
        if not (signed := SignedRelease.parse(signature)):
            return f"its {RELEASE_FILE} is not as 'bidcast sign' writes one"
        if unread := manifest.tree.unread:
            return f"its folder is signed, and it cannot read {quote(unread[0])}"
        if signed.statement.signed > time.time_ns() + CLOCK_ALLOWANCE:
            self.is_dated_ahead = True
            return (
                f"its signature is dated {format_date(signed.statement.signed)}, and clients that "
                "took it would refuse all earlier ones; mend the wrong clock, and sign again"
            )
        mismatch = signed.statement.mismatch(manifest, digests)
        return mismatch and f"its folder does not match the signature: {mismatch}"

    def _note_problem(self, problem: str) -> None:
        if problem and problem != self.problem:
            log.warning("the server offers nothing new, since %s", problem)
        self.problem = problem

    def _mark_served(self, root: Status) -> None:
        if self._registry and root.identity != self._marked:
            self._registry.mark(root.identity, Use.SERVED)
            if self._marked:
                self._registry.mark(self._marked, Use.SERVED, in_use=False)
            self._marked = root.identity

    def _servable(self, contents: Contents) -> dict[str, Status]:
        """What was found, less part files and what lies in a folder that cannot be trusted."""
        parts = Subtrees(lambda path: path.endswith(PARTIAL_SUFFIX))
        unread, found = Subtrees(contents.unread.__contains__), {}
        for path, status in contents.found.items():
            if PARTIAL_SUFFIX in path and (top := parts.top_of(path)):
                self._warn(f"skipping {quote(top)}: its name is that of a fetch's part file")
            elif not (contents.unread and parent(path) in unread):
                found[path] = status
        return found

    def _nodes(
        self, handle: DirHandle, statuses: Mapping[str, Status], unread: dict[str, str]
    ) -> dict[str, Node]:
        """Describe each path. Those that cannot be read are added to ``unread`` instead."""
        nodes, groups = {}, link_groups(statuses)
        for path in sorted(statuses):
            status, record = statuses[path], self._records.get(path)
            try:
                nodes[path] = Node(
                    path,
                    size=status.size if record else 0,
                    mode=0o777
                    if status.is_link
                    else status.mode & (0o1777 if status.is_folder else 0o777),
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

    def _tree(
        self,
        nodes: dict[str, Node],
        found: dict[str, Status],
        contents: Contents,
        unread: list[str],
        *,
        is_one_file: bool,
    ) -> Tree:
        def of_kind(*kinds: int) -> list[Node]:
            return [node for path, node in nodes.items() if stat.S_IFMT(found[path].mode) in kinds]

        specials = of_kind(stat.S_IFCHR, stat.S_IFBLK, stat.S_IFIFO, stat.S_IFSOCK)
        # An older client reads some patterns otherwise, and would delete what these leave out.
        misread = [p for p in contents.excluded if not self._excludes.matched_in_protocol_2(p)]
        return Tree(
            files=sorted(of_kind(stat.S_IFREG), key=lambda file: _natural(file.path)),
            folders=of_kind(stat.S_IFDIR),
            links=of_kind(stat.S_IFLNK),
            excludes=["*"] if is_one_file else self._excludes.patterns,  # so nothing is deleted
            skipped=sorted([*(node.path for node in specials), *contents.private, *misread]),
            unread=unread,
            specials=specials,
            single=is_one_file,
        )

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

    def _manifest(self, tree: Tree, records: Sequence[Record]) -> Manifest:
        cut = self._hashes.cut
        counts = [len(record.digests) // DIGEST_SIZE for record in records]
        self._check_size(sum(counts))
        sizes = np.frombuffer(b"".join(record.sizes for record in records), np.uint32)
        digests = np.frombuffer(b"".join(r.digests for r in records), f"V{DIGEST_SIZE}")
        firsts, refs = cut.number(digests)
        table = refs, sizes[firsts], digests[firsts].tobytes()
        return Manifest(tree, cut, self._chunk_size, counts, *table)

    def _check_size(self, chunks: int) -> None:
        cut = self._hashes.cut
        if chunks > cut.most:
            raise LimitError(
                f"{self._root}: it has more than the limit of {cut.most:,} {cut.unit}s; "
                f"raise --{cut.unit}-size, or serve fewer files"
            )

    def _warn(self, message: str) -> None:
        if message not in self._warned:
            if len(self._warned) > 10_000:
                self._warned.clear()
            self._warned.add(message)
            log.warning("%s", message)


def _stirred_folders(before: Mapping[str, Status], now: Mapping[str, Status]) -> dict[str, Status]:
    """The folders that have new times, with their earlier ones, if nothing else has changed.

    An excluded file that comes or goes gives its folder a new time, and must make no release.
    """
    if before.keys() != now.keys():
        return {}
    stirred = {}
    for path, new in now.items():
        if new != (old := before[path]):
            # A time that was set on purpose, as by rsync, is not that of the last change.
            time_was_set = new.mtime not in (new.ctime, old.mtime)
            same_folder = new.is_folder and (new.identity, new.mode) == (old.identity, old.mode)
            if time_was_set or not same_folder:
                return {}
            stirred[path] = replace(new, mtime=old.mtime)
    return stirred


def _outlast_shortage(work: Callable[[], T]) -> T:
    """Repeat work that fails for lack of descriptors or memory, which is no fault of the folder."""
    end = time.monotonic() + _SHORTAGE_SECONDS
    while True:
        try:
            return work()
        except OSError as error:
            if not is_shortage(error):
                raise
            if time.monotonic() > end:
                raise TransferError(
                    f"cannot read the served folder: {cause(error)}; raise the system's limit"
                ) from None
        time.sleep(0.1)


def _natural(path: str) -> tuple[list[str | int], str]:
    """2 comes before 10."""
    parts: list[str | int] = _NUMBERS.split(path)
    parts[1::2] = map(int, parts[1::2])
    return parts, path
