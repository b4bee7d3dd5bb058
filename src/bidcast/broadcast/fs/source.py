"""The served folder, and a snapshot of it for each state that it is found in."""

import logging
import time
from collections import Counter
from collections.abc import Callable, Collection, Mapping, Sequence
from pathlib import Path
from typing import TypeVar

from bidcast.broadcast.errors import SourceChanged, Stopped, TransferError, cause, is_shortage
from bidcast.broadcast.fs.folder import DirHandle, Folder, Identity, Status
from bidcast.broadcast.fs.hash_cache import HashCache, Record
from bidcast.broadcast.fs.locks import FolderRegistry
from bidcast.broadcast.fs.manifest_maker import ManifestMaker
from bidcast.broadcast.fs.mounts import MountWatch, mount_points
from bidcast.broadcast.fs.paths import Subtrees, parent
from bidcast.broadcast.fs.patterns import Excludes
from bidcast.broadcast.fs.served_path import ServedPath
from bidcast.broadcast.fs.walk import Contents, ProgressCallback
from bidcast.broadcast.wire.adapter import Adapter
from bidcast.broadcast.wire.manifest import PARTIAL_SUFFIX, Manifest, Tree, digest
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
        return struck | {path for path, count in self._rewrites.items() if count >= _STRIKES - 1}


class SignatureCheck:
    """Tells whether a folder that is signed, or was until now, matches its signature."""

    def __init__(self) -> None:
        self.is_dated_ahead = False  # which the clock, and no change of the folder, may mend
        self._was_signed = False

    def problem(self, manifest: Manifest, digests: Digests, signature: bytes) -> str:
        """Why it does not match, if it does not."""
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


class Source:
    """Scans the served folder, or file, and decides which state of it is on offer.

    ``ServedPath`` and ``ManifestMaker`` explain the arguments. Scan from one thread at a time.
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
        self.served = ServedPath(root, excludes, private, registry)
        self.signature_check = SignatureCheck()
        self._hashes = hashes
        self._maker = ManifestMaker(self.served, hashes, chunk_size, checksum=checksum)
        self._heed_signature = heed_signature and hashes.cut.piece_size  # which a signature names
        self._busy, self._mounts = BusyFiles(), MountWatch()
        self._warned: set[str] = set()
        self._latest: Snapshot | None = None
        self._settled: Contents | None = None  # its listing, if that alone shows any change

    def scan(
        self, failed: Collection[str], now: float, progress: ProgressCallback, *, forgive: bool
    ) -> Snapshot:
        """The folder as it is now.

        The ``failed`` files did not match their digests when they were read, and are hashed again
        whatever their status says. With ``forgive``, earlier failures no longer count.
        Only the first scan raises if the folder cannot be served; later ones tell the clients.
        """
        if failed:
            self._busy.strike(failed, now)
            self._settled = None
        elif forgive:
            self._busy.forgive()
        for path in failed:
            self._hashes.forget(path)
        before, busy = self._maker.records, self._busy.left_out(now)
        try:
            snapshot = _outlast_shortage(lambda: self._read(busy, progress))
        except (OSError, LimitError) as error:
            if isinstance(error, Stopped):
                raise
            if not self._latest:
                if isinstance(error, LimitError):
                    raise
                raise InputError(f"{self.served.given}: cannot read it: {cause(error)}") from None
            self._settled = None
            self._warn(f"cannot serve {self.served.given} just now: {cause(error)}")
            self.problem, self._latest = f"it cannot read its folder: {cause(error)}", None
            snapshot = None
        finally:
            self._hashes.save()
        if failed:
            self._busy.note_rewrites(before, self._maker.records)
        # The last release stays on offer beside a half-made one, for as long as it can be read.
        if snapshot:
            self._latest = snapshot
        elif failed or not (self._latest and self._latest.release):
            nothing = Tree([], unread=["/"], withheld=self.problem)
            self._latest = Snapshot(self.served.given, self._maker.manifest(nothing))
        return self._latest

    def _read(self, busy: Collection[str], progress: ProgressCallback) -> Snapshot | None:
        """A snapshot of the folder, unless it is a half-made release."""
        maker, mounted = self._maker, mount_points()
        root, only = self.served.locate()
        with Folder(root) as folder, folder.handle() as handle:
            contents = self.served.list_for_scan(folder, only, progress)
            for path in self._mounts.unmounted(root, contents.found, mounted):
                contents.unread[path] = (
                    "it has been unmounted; mount it again, or restart the server"
                )
            if maker.forget_if_in_doubt(contents):
                self._settled = None
            if contents == self._settled:
                return None if self.problem else self._latest
            if "" in contents.unread:
                raise OSError(contents.unread[""])
            found = self._servable(contents)
            unread = {f"{path}/": why for path, why in contents.unread.items()}
            for path in busy:
                if path in found and found[path].is_file:
                    del found[path]
                    unread[path] = "it keeps changing"
            nodes = maker.read(handle, found, unread, progress)
            signature = b""
            if self._heed_signature and (record := maker.records.get(RELEASE_FILE)):
                size = min(record.status.size, MAX_RELEASE_FILE)
                signature = handle.read([(RELEASE_FILE, 0, size)])
        for path, why in unread.items():
            self._warn(
                f"cannot read {quote(path)}: {why}; clients that want it get the rest, and delete "
                "nothing"
            )
        tree = maker.tree(nodes, contents, sorted(unread), is_one_file=bool(only))
        manifest = maker.manifest(tree)
        digests = release_digests(manifest)
        manifest = manifest.with_tree(tree._replace(release=digests.release, signature=signature))
        self._note_problem(self.signature_check.problem(manifest, digests, signature))
        is_cached = maker.update_cache(found)
        may_mend_unseen = unread or self.signature_check.is_dated_ahead
        self._settled = contents if is_cached and not may_mend_unseen else None
        return None if self.problem else Snapshot(root, manifest)

    def _note_problem(self, problem: str) -> None:
        if problem and problem != self.problem:
            log.warning("the server offers nothing new, since %s", problem)
        self.problem = problem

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

    def _warn(self, message: str) -> None:
        if message not in self._warned:
            if len(self._warned) > 10_000:
                self._warned.clear()
            self._warned.add(message)
            log.warning("%s", message)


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
