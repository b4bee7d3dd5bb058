"""The on-disk cache of compiled kernels. Every failure here is a miss, never an error."""

import hashlib
import os
import re
import stat
import sys
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from pathlib import Path

import msgspec

from bidcast.runtime.files import replace_file

_IMPORT = re.compile(r"^(?:from|import) (bidcast\.[\w.]+)(?: import (\([^)]*|.*))?", re.MULTILINE)

Files = dict[str, bytes]

_CHECKSUM_BYTES = hashlib.sha256().digest_size
# They shape machine code too, though they are imported only when a kernel is compiled.
_COMPILER = ("native.py", "intrinsics.py")

_IN_PACKAGE = Path(__file__).parent / "__pycache__" / "kernels"

_kept_in: dict[str, Path | None] = {}


def entry_name(kernel: str, identity: str) -> str:
    """The file for a kernel, given all that its machine code depends on."""
    digest = hashlib.sha256(identity.encode("utf-8", "replace")).hexdigest()
    return f"{kernel.strip('_')}-{digest[:24]}"


def read_entry(name: str) -> Files | None:
    """The files of an entry, or ``None`` if it is missing, damaged, or not to be trusted."""
    for folder in _folders():
        with suppress(OSError), open(folder / name, "rb") as file:
            data = file.read()
            trusted = folder == _IN_PACKAGE or _is_safe(os.fstat(file.fileno()))
            if trusted and data[:_CHECKSUM_BYTES] == _checksum(name, data[_CHECKSUM_BYTES:]):
                _kept_in[name] = folder
                return msgspec.msgpack.decode(data[_CHECKSUM_BYTES:], type=Files)
    return None


def write_entry(name: str, files: Files) -> None:
    """Store an entry whole or not at all."""
    folder, data = writable_folder(), msgspec.msgpack.encode(files)
    _kept_in[name] = None
    if folder and files:
        with suppress(OSError):
            replace_file(folder / name, _checksum(name, data) + data, 0o644)
            _kept_in[name] = folder


def require_kept() -> list[Path]:
    """The folders that hold this process's kernels, or an error if one of them is in none."""
    if None in _kept_in.values():
        raise OSError(
            f"compiled code cannot be stored in {writable_folder() or 'any folder'}; make room, or "
            "set NUMBA_CACHE_DIR to a folder that you can write, and others cannot"
        )
    return sorted(set(filter(None, _kept_in.values())))


def writable_folder() -> Path | None:
    """Where new entries go, if anywhere."""
    return next(filter(_writable, _folders()), None)


@contextmanager
def staging(files: Files) -> Iterator[Path | None]:
    """A private folder that holds these files for a while, or ``None`` if there is no room."""
    for parent in (writable_folder(), None):
        with ExitStack() as stack:
            try:
                made = tempfile.TemporaryDirectory(".part", "bidcast-", parent, True)
                folder = Path(stack.enter_context(made))
                for name, content in files.items():
                    (folder / name).parent.mkdir(parents=True, exist_ok=True)
                    (folder / name).write_bytes(content)
            except OSError:
                continue
            yield folder
            return
    yield None


def files_in(folder: Path) -> Files:
    try:
        paths = filter(Path.is_file, folder.rglob("*"))
        return {path.relative_to(folder).as_posix(): path.read_bytes() for path in paths}
    except OSError:
        return {}


@cache
def source_of(path: str) -> str:
    """A source file as it was when first asked for; empty if there is none."""
    try:
        return Path(path).read_text("utf-8")
    except OSError:
        return ""


def fingerprint(module: str) -> str:
    """A digest of a module's source and of every bidcast module that it imports, however far.

    Numba notices only edits to a kernel's own file, and would keep stale callees and constants.
    """
    found, pending = {module}, [module]
    while pending:
        fresh = _read(pending.pop())[1] - found
        found |= fresh
        pending += fresh
    sources = [source_of(str(Path(__file__).with_name(name))) for name in _COMPILER]
    sources += [_read(name)[0] for name in sorted(found)]
    return hashlib.sha256("".join(sources).encode()).hexdigest()[:16]


@cache
def _read(module: str) -> tuple[str, set[str]]:
    """A module's source and imports. A constant does not know its home, so read the source."""
    source = source_of(getattr(sys.modules[module], "__file__", None) or "")
    imports = set()
    for home, names in _IMPORT.findall(source):
        imports |= {home, *(f"{home}.{name}" for name in re.findall(r"\w+", names))}
    return source, imports & sys.modules.keys()


def _checksum(name: str, data: bytes) -> bytes:
    return hashlib.sha256(name.encode() + data).digest()


def _folders() -> Iterator[Path]:
    """The first folder that can be written, after any that an image may have filled read-only."""
    for folder in filter(_is_safe_folder, _candidates()):
        yield folder
        if _writable(folder):
            return


def _is_safe_folder(folder: Path) -> bool:
    """Whether no stranger can replace what is in a folder. The cache holds code that we run."""
    if folder == _IN_PACKAGE:  # who can write there can change the source too
        return True
    real = Path(os.path.realpath(folder))
    for level in (real, *real.parents):
        with suppress(OSError):  # what does not exist yet will be ours
            found = level.stat()
            # In a sticky folder, as /tmp, strangers can add names but not replace ours.
            sticky = level != real and bool(found.st_mode & stat.S_ISVTX)
            if not _is_safe(found, open_to_all=sticky):
                return False
    return True


def _is_safe(found: os.stat_result, *, open_to_all: bool = False) -> bool:
    """Whether only we, root or whoever installed bidcast can write a file or folder."""
    if not hasattr(os, "geteuid"):
        return True
    if found.st_uid not in (0, os.geteuid(), os.stat(__file__).st_uid):
        return False
    anyone_writes = found.st_mode & stat.S_IWOTH
    shared_group_writes = found.st_mode & stat.S_IWGRP and not _is_own_group(found.st_gid)
    return open_to_all or not (anyone_writes or shared_group_writes)


@cache
def _is_own_group(gid: int) -> bool:
    """Whether a group is this user's alone, as many systems give each user one."""
    import grp
    import pwd

    with suppress(KeyError):
        group, user = grp.getgrgid(gid), pwd.getpwuid(os.geteuid())
        return group.gr_name == user.pw_name and set(group.gr_mem) <= {user.pw_name}
    return False


def _writable(folder: Path) -> bool:
    with suppress(OSError):
        for level in reversed((folder, *folder.parents)):
            if not level.is_dir():
                level.mkdir(0o755, exist_ok=True)  # whatever the umask, closed to strangers
        return os.access(folder, os.W_OK | os.X_OK)
    return False


def _candidates() -> Iterator[Path]:
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        yield Path(chosen, "bidcast")
    yield _IN_PACKAGE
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
