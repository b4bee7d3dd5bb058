"""The served folder: its manifest, and its chunks, checked on every read."""

import logging
import os
import re
import stat
from collections.abc import Callable, Collection
from pathlib import Path

from bidcast.broadcast.errors import TransferError, cause
from bidcast.broadcast.protocol.manifest import (
    DIGEST_SIZE,
    MAX_CHUNKS,
    MAX_MANIFEST_SIZE,
    PARTIAL_SUFFIX,
    File,
    Manifest,
    count_chunks,
    digest,
)
from bidcast.model.errors import InputError, LimitError, quote

log = logging.getLogger(__name__)

# A file swapped for a link or a pipe must neither be followed nor block.
_READ = os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK


class Source:
    """Reads and hashes the whole folder, less the folders in ``private``."""

    def __init__(
        self,
        root: Path,
        chunk_size: int,
        private: Collection[Path] = (),
        progress: Callable[[str, int, int | None], None] | None = None,
    ) -> None:
        self._root = root
        try:
            files, folders = _list(root, private)
            chunks = sum(count_chunks(file.size, chunk_size) for file in files)
            if chunks > MAX_CHUNKS:
                raise LimitError(
                    f"{root}: {chunks:,} chunks are more than the limit of {MAX_CHUNKS:,}; "
                    "raise --chunk-size, or serve fewer files"
                )
            digests = bytearray()
            for file in files:
                with open(os.open(root / file.path, _READ), "rb") as stream:
                    for offset in range(0, file.size, chunk_size):
                        size = min(chunk_size, file.size - offset)
                        if len(data := stream.read(size)) != size:
                            raise InputError(f"{root / file.path}: changed while it was read")
                        digests += digest(data)
                        if progress:
                            progress("hashing", len(digests) // DIGEST_SIZE, chunks)
        except OSError as error:
            raise InputError(f"{error.filename or root}: cannot read it: {cause(error)}") from None
        self.manifest = Manifest(chunk_size, files, folders, bytes(digests))
        if len(self.manifest.encoded) > MAX_MANIFEST_SIZE:
            raise LimitError(f"{root}: the list of files is over {MAX_MANIFEST_SIZE >> 20} MiB")

    def read(self, number: int) -> bytes:
        chunk = self.manifest.chunk(number)
        try:
            descriptor = os.open(os.path.join(self._root, chunk.path), _READ)
            try:
                data = os.pread(descriptor, chunk.size, chunk.offset)
            finally:
                os.close(descriptor)
        except OSError as error:
            problem = f"cannot be read any more ({cause(error)})"
        else:
            if self.manifest.matches(number, data):
                return data
            problem = "changed while it was being served"
        raise TransferError(
            f"the source file {quote(chunk.path)} {problem}; "
            "restart the server to serve the folder as it is now"
        )


def _list(root: Path, private: Collection[Path]) -> tuple[list[File], list[str]]:
    """The regular files in natural order (2 before 10), and the empty folders."""
    hidden = {_identity(os.stat(folder)) for folder in private if folder.exists()}
    if _identity(os.stat(root)) in hidden:
        raise InputError(
            f"{root}: the served folder cannot also be the state or credentials folder"
        )
    files: list[File] = []
    folders: list[str] = []
    pending = [""]
    while pending:
        folder = pending.pop()
        found = len(files) + len(pending)
        with os.scandir(root / folder) as entries:
            for entry in entries:
                path = f"{folder}/{entry.name}" if folder else entry.name
                status = entry.stat(follow_symlinks=False)
                if entry.name.endswith(PARTIAL_SUFFIX) or _identity(status) in hidden:
                    continue
                if re.search("[\ud800-\udfff]", path):
                    raise InputError(f"{root}: the name {quote(path)} is not UTF-8; rename it")
                if stat.S_ISDIR(status.st_mode):
                    pending.append(path)
                elif stat.S_ISREG(status.st_mode):
                    files.append(File(path, status.st_size, bool(status.st_mode & stat.S_IXUSR)))
                else:
                    log.warning("skipping %s: it is a link or a special file", quote(path))
        if folder and len(files) + len(pending) == found:
            folders.append(folder)
    return sorted(files, key=lambda file: (_natural(file.path), file.path)), sorted(folders)


def _identity(status: os.stat_result) -> tuple[int, int]:
    return status.st_dev, status.st_ino


def _natural(path: str) -> list[str | int]:
    parts = re.split("([0-9]+)", path)
    return [int(part) if place % 2 else part for place, part in enumerate(parts)]
