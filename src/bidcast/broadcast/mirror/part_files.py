"""Part files: the hidden files in which chunks gather until a file is whole.

Under the erasure code a part file that has to wait ends in a *layout*: the sizes and digests of the
pieces that belong in it. Its pieces can then be found when the server has moved on to another
version, although the gaps between them would mislead any attempt to cut it anew.
"""

import os
import re
from struct import Struct

from bidcast.broadcast.fs.folder import read_at, status_of, write_at
from bidcast.broadcast.fs.hash_cache import Record
from bidcast.broadcast.wire.chunking import MAX_PIECES
from bidcast.broadcast.wire.manifest import DIGEST_SIZE, PARTIAL_SUFFIX, digest

_HIDDEN = re.compile(rf"(?:.*/)?\.[0-9a-f]{{32}}{re.escape(PARTIAL_SUFFIX)}\Z", re.DOTALL)
_FOOTER, _MAGIC = Struct("<I8s"), b"bidcast1"  # after the layout: its number of pieces, and a mark
_SIZE_BYTES = 4


def hidden_path(path: str, salt: bytes = b"") -> str:
    """A name of ours beside ``path``. A digest keeps it short enough."""
    folder, slash, name = path.rpartition("/")
    code = digest(name.encode(errors="surrogatepass") + salt).hex()[:32]
    return f"{folder}{slash}.{code}{PARTIAL_SUFFIX}"


def is_hidden(path: str) -> bool:
    """Whether ``hidden_path`` made this path."""
    return path.endswith(PARTIAL_SUFFIX) and bool(_HIDDEN.match(path))


def write_layout(descriptor: int, file_size: int, sizes: bytes, digests: bytes) -> None:
    """Put a layout behind the last byte of the file to be, where finishing it cuts it off."""
    layout = sizes + digests + _FOOTER.pack(len(digests) // DIGEST_SIZE, _MAGIC)
    write_at(descriptor, file_size, memoryview(layout))


def read_layout(descriptor: int) -> Record | None:
    """The pieces that belong in a part file, if it says. Any of them may be missing."""
    status = status_of(os.fstat(descriptor))
    end = status.size - _FOOTER.size
    if end < 0 or len(footer := read_at(descriptor, end, _FOOTER.size)) < _FOOTER.size:
        return None
    count, magic = _FOOTER.unpack(footer)
    length = count * (_SIZE_BYTES + DIGEST_SIZE)
    if magic != _MAGIC or count > MAX_PIECES or length > end:
        return None
    layout = read_at(descriptor, end - length, length)
    sizes, digests = layout[: count * _SIZE_BYTES], layout[count * _SIZE_BYTES :]
    return Record(status, sizes, digests) if len(layout) == length else None
