"""What a client remembers of a folder between fetches. It lies in the user's cache."""

import os
import re
import sys
import time
from contextlib import suppress
from pathlib import Path
from tempfile import gettempdir

from bidcast.broadcast.fs.hash_cache import HashCache, recall, remember
from bidcast.broadcast.wire.chunking import Chunking
from bidcast.broadcast.wire.manifest import digest

_OLD = 90 * 86400  # seconds
_OURS = re.compile(r"[0-9a-f]{32}(-[0-9a-f]{8}\.manifest|\.pieces|\.chunks)")


def cache_folder() -> Path:
    if chosen := os.environ.get("BIDCAST_FOLDER_CACHE"):
        return Path(chosen)
    named = os.environ.get("LOCALAPPDATA" if sys.platform == "win32" else "XDG_CACHE_HOME", "")
    if not os.path.isabs(named):
        named = os.path.expanduser("~/Library/Caches" if sys.platform == "darwin" else "~/.cache")
    return Path(named if os.path.isabs(named) else gettempdir(), "bidcast", "folders")


class FetchCache:
    """The digests of one folder's files, and the manifest that each server last sent for it."""

    def __init__(self, into: Path, server: str, *, trust_hashes: bool = True) -> None:
        self._trust_hashes = trust_hashes
        self.folder = cache_folder()
        self._stem = digest(os.fsencode(os.path.realpath(into))).hex()[:32]
        self._manifest = self.folder / f"{self._stem}-{digest(server.encode()).hex()[:8]}.manifest"
        self._hashes: HashCache | None = None

    @property
    def lock_file(self) -> Path:
        return self.folder / f"{self._stem}.lock"

    @property
    def record_file(self) -> Path:
        """Where an update in place keeps its record, since a mirror has no room for one."""
        return self.folder / f"{self._stem}.release"

    def hashes(self, cut: Chunking) -> HashCache:
        if not (self._hashes and self._hashes.cut == cut):
            self._hashes = self._open(self._stem, cut)
        return self._hashes

    @property
    def open_hashes(self) -> HashCache | None:
        return self._hashes

    def hashes_of_seed(self, seed: Path, cut: Chunking) -> HashCache:
        return self._open(digest(b"seed " + os.fsencode(os.path.realpath(seed))).hex()[:32], cut)

    def _open(self, stem: str, cut: Chunking) -> HashCache:
        hashes = HashCache(self.folder / f"{stem}.{cut.unit}s", cut)
        if not self._trust_hashes:
            hashes.keep_only(())
        return hashes

    def manifest(self) -> bytes | None:
        return recall(self._manifest)

    def keep_manifest(self, data: bytes) -> None:
        remember(self._manifest, data)
        with suppress(OSError):  # most of these are of folders that are long gone
            for file in self.folder.iterdir():
                if _OURS.fullmatch(file.name) and time.time() - file.stat().st_mtime > _OLD:
                    file.unlink()

    def save(self) -> None:
        if self._hashes:
            self._hashes.save()
        self._hashes = None  # a follower need not hold them between releases
