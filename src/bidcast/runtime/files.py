"""Writing output files whole or not at all, and reading small ones."""

import errno
import os
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from bidcast.model.errors import InputError

_SMALL_MIB = 16  # the tokens of 100,000 clients fit


def read_small_file(path: Path) -> bytes:
    """Read a key or the like, or raise ``OSError``. A user may have named a device or an image."""
    most = _SMALL_MIB << 20
    with path.open("rb") as file:
        data = file.read(most + 1)
    if len(data) > most:
        raise OSError(errno.EFBIG, f"it is longer than {_SMALL_MIB} MiB", str(path))
    return data


def replace_file(
    path: Path,
    data: bytes,
    mode: int = 0o666,
    *,
    sync: bool = False,
    prepare: Callable[[int], None] | None = None,
) -> None:
    """Write a temporary file beside ``path`` and rename it, so a failure leaves the old one.

    ``prepare`` gets its descriptor first, and with ``sync`` its contents survive a power cut.
    """
    draft = path.with_name(f".{os.urandom(16).hex()}.bidcast-part")  # which no server serves
    try:
        with open(draft, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            file.write(data)
            file.flush()
            if prepare:
                prepare(file.fileno())
            if sync:
                os.fsync(file.fileno())
        draft.replace(path)
    finally:
        with suppress(OSError):
            draft.unlink()


def write_file(path: Path, content: str | bytes) -> None:
    """``replace_file`` for a path that a user gave, which may be a link or a device."""
    data = content.encode() if isinstance(content, str) else content
    try:
        if os.path.exists(path) and not os.path.isfile(path):  # such as /dev/stdout
            path.write_bytes(data)
        else:
            replace_file(Path(os.path.realpath(path)), data)
    except OSError as error:
        raise InputError(f"{path}: cannot write it: {error.strerror}") from None


def check_writable(path: Path) -> None:
    """Refuse an output file before the work that would fill it."""
    if os.path.isdir(path):
        raise InputError(f"{path}: is a folder, not a file")
    if not os.path.isdir(path.parent):
        raise InputError(f"{path}: the folder {path.parent} does not exist")
    if not os.access(path if os.path.exists(path) else path.parent, os.W_OK):
        raise InputError(f"{path}: no permission to write it")
