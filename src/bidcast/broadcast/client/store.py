"""A client's chunks on disk: finding them, adding to them, and making files of them."""

import errno
import os
import stat
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress

from bidcast.broadcast.client.folder import Folder, partial_path
from bidcast.broadcast.errors import TransferError
from bidcast.broadcast.protocol.manifest import Manifest

_WRITE = os.O_RDWR | os.O_CREAT | os.O_NOFOLLOW | os.O_NONBLOCK


class Store:
    """``commit`` may run in a thread beside ``read`` and ``write``."""

    def __init__(self, folder: Folder, manifest: Manifest, wanted: Iterable[int]) -> None:
        self.stored = bytearray(manifest.chunks)  # as found by ``scan``
        self.unfinished: dict[int, int] = {}  # wanted files, and how many chunks each lacks
        self.complete: list[int] = []  # files that only need to be put in place
        self._folder, self._manifest, self._wanted = folder, manifest, set(wanted)
        self._in_partial = bytearray(manifest.chunks)

    def scan(self) -> Iterator[int]:
        """Find every right chunk, in any file that is served. Yields the chunks looked at."""
        for number, file in enumerate(self._manifest.files):
            chunks = self._manifest.chunks_of(number)
            with self._folder.reading(file.path) as final:
                for chunk in chunks if final is not None else ():
                    self.stored[chunk] = self._read(final, chunk) is not None
                    yield chunk
                sized = final is not None and os.fstat(final).st_size == file.size
            if sized and self.stored.find(0, chunks.start, chunks.stop) < 0:
                if number in self._wanted:
                    self._discard_partial(file.path)
                continue
            with self._folder.reading(partial_path(file.path)) as partial:
                # One with a second name elsewhere would carry our writes out of the folder.
                if partial is None or os.fstat(partial).st_nlink > 1:
                    chunks_there: Iterable[int] = ()
                    if number in self._wanted:
                        self._discard_partial(file.path)
                else:
                    chunks_there = chunks
                for chunk in chunks_there:
                    if self._read(partial, chunk) is not None:
                        self.stored[chunk] = self._in_partial[chunk] = 1
                    yield chunk
            if number in self._wanted:
                self.unfinished[number] = self.stored.count(0, chunks.start, chunks.stop)
                if not self.unfinished[number]:
                    self.complete.append(number)

    def prepare(self, folders: Iterable[str], lacking_bytes: int) -> None:
        """Make the folders, and find what would stop the fetch before anything is paid for."""
        free = self._folder.free_bytes()
        if free is not None and lacking_bytes > free:
            raise TransferError(
                f"{self._folder.path}: the disk is too full: {lacking_bytes:,} bytes are to come, "
                f"and there is space for {free:,}"
            )
        for path in folders:
            with self._folder.complaining(path), self._folder.parent(f"{path}/", create=True):
                pass
        for path in (self._manifest.files[number].path for number in self.unfinished):
            with (
                self._folder.complaining(path),
                self._folder.parent(path, create=True) as (at, name),
            ):
                if not os.access(".", os.W_OK, dir_fd=at):
                    raise OSError(errno.EACCES, "no permission to write in its folder")
                with suppress(FileNotFoundError):
                    if stat.S_ISDIR(os.stat(name, dir_fd=at, follow_symlinks=False).st_mode):
                        raise OSError(errno.EISDIR, "a folder has its name")

    def read(self, chunk: int) -> bytes | None:
        path = self._manifest.chunk(chunk).path
        # In this order, a rename in between cannot hide the chunk.
        for name in (partial_path(path), path) if self._in_partial[chunk] else (path,):
            with self._folder.reading(name) as descriptor:
                if (data := self._read(descriptor, chunk)) is not None:
                    return data
        return None

    def write(self, chunk: int, data: bytes) -> None:
        file = self._manifest.file_of(chunk)
        with self._partial(file) as (descriptor, _):
            _write_all(descriptor, data, self._manifest.chunk(chunk).offset)
        self._in_partial[chunk] = 1
        self.unfinished[file] -= 1
        if not self.unfinished[file]:
            self.complete.append(file)

    def commit(self, chunks: Iterable[int], files: Iterable[int]) -> None:
        """Put these complete files in place, and make these chunks survive a power cut."""
        for file in files:
            self._publish(file)
        for file in {self._manifest.file_of(c) for c in chunks if self._in_partial[c]}:
            with self._partial(file) as (descriptor, folder):
                os.fsync(descriptor)
                os.fsync(folder)

    def _publish(self, number: int) -> None:
        file, chunks = self._manifest.files[number], self._manifest.chunks_of(number)
        name = file.path.rpartition("/")[2]
        with self._partial(number) as (descriptor, folder):
            # Read back, since the partial file may have been tampered with for hours.
            for chunk in chunks:
                if self._in_partial[chunk] and self._read(descriptor, chunk) is not None:
                    continue
                if (data := self.read(chunk)) is None:
                    raise TransferError(
                        f"{self._folder.path / file.path}: was changed during the fetch; "
                        "fetch again to mend it"
                    )
                _write_all(descriptor, data, self._manifest.chunk(chunk).offset)
            os.ftruncate(descriptor, file.size)
            with suppress(
                FileNotFoundError, PermissionError
            ):  # a file that is mended keeps its mode
                old = os.stat(name, dir_fd=folder, follow_symlinks=False)
                if stat.S_ISREG(old.st_mode):
                    os.fchmod(descriptor, old.st_mode & 0o777)
            os.fsync(descriptor)
            os.replace(partial_path(name), name, src_dir_fd=folder, dst_dir_fd=folder)
            os.fsync(folder)
        self._in_partial[chunks.start : chunks.stop] = bytes(len(chunks))

    @contextmanager
    def _partial(self, number: int) -> Iterator[tuple[int, int]]:
        """The open partial file, and its folder."""
        file = self._manifest.files[number]
        with (
            self._folder.complaining(file.path),
            self._folder.parent(partial_path(file.path), create=True) as (folder, name),
        ):
            descriptor = os.open(name, _WRITE, 0o777 if file.executable else 0o666, dir_fd=folder)
            try:
                yield descriptor, folder
            finally:
                os.close(descriptor)

    def _discard_partial(self, path: str) -> None:
        with suppress(OSError), self._folder.parent(partial_path(path)) as (folder, name):
            os.unlink(name, dir_fd=folder)

    def _read(self, descriptor: int | None, number: int) -> bytes | None:
        if descriptor is not None:
            chunk = self._manifest.chunk(number)
            with suppress(OSError):
                data = os.pread(descriptor, chunk.size, chunk.offset)
                if self._manifest.matches(number, data):
                    return data
        return None


def _write_all(descriptor: int, data: bytes, offset: int) -> None:
    done = 0
    while done < len(data):  # a short write comes before the error that explains it
        done += os.pwrite(descriptor, memoryview(data)[done:], offset + done)
