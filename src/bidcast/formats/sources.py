"""The one place where files are read: paths, standard input, gzip and the size limit."""

import gzip
import io
import os
import sys
import warnings
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import IO, Any, NamedTuple

from bidcast.formats.encodings import decode_text
from bidcast.model import limits
from bidcast.model.errors import InputError, LimitError, quote
from bidcast.runtime.memory import collector_paused

Source = str | os.PathLike[str] | IO[bytes] | IO[str]

_BLOCK = 1 << 20
_GZIP = b"\x1f\x8b"
_SAVE_AS_CSV = "; save the sheet as CSV, or unpack the file"
_UNREADABLE = {
    b"PK\x03\x04": "a workbook or a zip archive" + _SAVE_AS_CSV,
    b"\xd0\xcf\x11\xe0": "an old Excel workbook" + _SAVE_AS_CSV,
    b"BZh91AY": "compressed with bzip2; unpack it, or use gzip",
    b"\xfd7zXZ\0": "compressed with xz; unpack it, or use gzip",
    b"\x28\xb5\x2f\xfd": "compressed with Zstandard; unpack it, or use gzip",
    b"\x93NUMPY": "a NumPy array; load it in Python and pass it to bidcast.from_matrix",
    _GZIP: "compressed twice; unpack it once",
}


class TextFile(NamedTuple):
    """A file's name, and its text with every line ending in a line feed."""

    name: str
    text: str

    @property
    def suffix(self) -> str:
        """The extension in lower case, looking past ``.gz``."""
        return os.path.splitext(self.name.lower().removesuffix(".gz"))[1]

    def lines(self) -> Iterator[str]:
        # StringIO would take four bytes for each character.
        return io.TextIOWrapper(io.BytesIO(self.text.encode()), "utf-8", newline="\n")

    def warn(self, message: str) -> None:
        warnings.warn(f"{self.name}: {message}", stacklevel=2)


@contextmanager
def reading(source: Source, encoding: str | None = None) -> Iterator[TextFile]:
    """Read a file, and put its name on every error that the block raises."""
    name = _name(source)
    try:
        with collector_paused():
            text, doubt = decode_text(_content(source), encoding)
            file = TextFile(name, text)
            yield file
        if doubt:
            file.warn(doubt)
    except InputError as error:
        raise InputError(f"{name}: {error}") from None
    except LimitError as error:
        raise LimitError(f"{name}: {error}") from None
    except MemoryError:
        raise LimitError(f"{name}: too large for the memory that is available") from None


def _name(source: object) -> str:
    if isinstance(source, str | os.PathLike):
        return "standard input" if source == "-" else os.fsdecode(source)
    if not hasattr(source, "read"):
        raise InputError(f"expected a path or an open file, not {quote(source)}")
    name = getattr(source, "name", None)
    return name if isinstance(name, str) else "the stream"


def _content(source: Source) -> bytes | str:
    try:
        data = _read(source)
    except FileNotFoundError:
        raise InputError("no such file") from None
    except IsADirectoryError:
        raise InputError("is a folder, not a file") from None
    except (OSError, ValueError) as error:
        raise InputError(f"cannot read it: {getattr(error, 'strerror', None) or error}") from None
    if isinstance(data, bytes):
        if data.startswith(_GZIP):
            data = _unpack(data)
        for magic, kind in _UNREADABLE.items():
            if data.startswith(magic):
                raise InputError(f"the file is {kind}")
    return data


def _read(source: Source) -> bytes | str:
    if source == "-":
        if sys.stdin is None:
            raise OSError("it is closed")
        return _drain(getattr(sys.stdin, "buffer", sys.stdin))
    if not isinstance(source, str | os.PathLike):
        return _drain(source)
    with open(source, "rb") as stream:
        _check_length(os.fstat(stream.fileno()).st_size)
        return _drain(stream)


def _drain(stream: IO[Any]) -> bytes | str:
    """Read in blocks, since a pipe or a device may never end."""
    blocks, length = [], 0
    while block := stream.read(_BLOCK):
        blocks.append(block)
        length += len(block)
        _check_length(length)
    return "".join(blocks) if blocks and isinstance(blocks[0], str) else b"".join(blocks)


def _unpack(data: bytes) -> bytes:
    """Measure first and keep nothing, so that a file which expands hugely costs no memory."""
    try:
        with gzip.GzipFile(fileobj=io.BytesIO(data)) as stream:
            length = 0
            for block in iter(partial(stream.read, _BLOCK), b""):
                length += len(block)
                _check_length(length, " once unpacked")
            stream.seek(0)
            return stream.read(length)
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"the gzip data is damaged or cut short ({error})") from None


def _check_length(length: int, state: str = "") -> None:
    if length > limits.MAX_FILE_BYTES:
        raise LimitError(f"larger than the limit of {limits.MAX_FILE_BYTES:,} bytes{state}")
