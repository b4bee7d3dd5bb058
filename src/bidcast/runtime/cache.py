"""Where compiled kernels are kept between processes."""

import hashlib
import os
import stat
import sys
import tempfile
from collections.abc import Iterator
from functools import cache
from pathlib import Path


@cache
def cache_root() -> Path | None:
    """The first folder that we can write to, or ``None`` if there is none."""
    for folder in _candidates():
        try:
            folder.mkdir(parents=True, exist_ok=True)
        except OSError:
            continue
        if os.access(folder, os.W_OK | os.X_OK):
            return folder
    return None


def fingerprint(module: str) -> str:
    """A digest of a module's source and of every bidcast module that it draws on.

    Numba notices only edits to a kernel's own file, and would keep stale copies of its callees.
    """
    found, pending = {module}, [module]
    while pending:
        for value in list(vars(sys.modules[pending.pop()]).values()):
            home = getattr(value, "__module__", None) or getattr(value, "__name__", None)
            if isinstance(home, str) and home.startswith("bidcast.") and home not in found:
                found.add(home)
                pending.append(home)
    return hashlib.sha256(b"".join(map(_source_digest, sorted(found)))).hexdigest()[:16]


@cache
def _source_digest(module: str) -> bytes:
    return hashlib.sha256(Path(sys.modules[module].__file__ or "").read_bytes()).digest()


def _candidates() -> Iterator[Path]:
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        yield Path(chosen, "bidcast")
    yield Path(__file__).parent / "__pycache__" / "kernels"
    user = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    if os.path.isabs(user):
        yield Path(user, "bidcast")
    if hasattr(os, "getuid"):
        try:
            private = Path(tempfile.gettempdir(), f"bidcast-kernels-{os.getuid()}")
            private.mkdir(mode=0o700, exist_ok=True)
            found = private.lstat()
        except OSError:
            return
        # The cache holds code that we run, so nobody else may be able to write it.
        if stat.S_ISDIR(found.st_mode) and found.st_uid == os.getuid() and not found.st_mode & 0o77:
            yield private
