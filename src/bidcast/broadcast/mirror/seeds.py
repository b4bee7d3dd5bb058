"""Seeds: other local folders and files, whose pieces count as held. None is ever changed."""

import os
from collections.abc import Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from itertools import groupby
from pathlib import Path

from bidcast.broadcast.errors import ProtocolError
from bidcast.broadcast.fs.folder import DirHandle, Folder, Status, status_of
from bidcast.broadcast.fs.hash_cache import HashCache, Record
from bidcast.broadcast.fs.patterns import Excludes
from bidcast.broadcast.fs.walk import ProgressCallback, walk
from bidcast.broadcast.wire.manifest_format import files_with_pieces

Span = tuple[str, int, int]  # a path, an offset and a size


class Seed(AbstractContextManager["Seed"]):
    """One open folder or file, and the digests of what is in it. ``private`` paths are left out.

    If it was made from an encoded ``manifest``, that tells where to look for a piece.
    """

    def __init__(
        self, path: Path, hashes: HashCache, private: Sequence[Path] = (), manifest: bytes = b""
    ) -> None:
        self._manifest = manifest
        path = Path(os.path.realpath(path)) if path.is_symlink() and path.is_file() else path
        self._only = path.name if path.is_file() else None
        self.folder = Folder(path.parent if self._only else path)
        self._hashes, self._private = hashes, private

    def __exit__(self, *error: object) -> None:
        self.folder.__exit__()
        self._hashes.save()

    def records(self, sought: bytes, progress: ProgressCallback) -> Iterator[tuple[str, Record]]:
        """Each file that may have a piece with one of these short digests, with all its pieces.

        It hashes only as far as it is asked.
        """
        with self.folder.handle() as handle:
            found = self._listed(handle, sought) if self._manifest else None
            if found is None:
                found = self._all(handle, progress)
                self._hashes.keep_only(found)
            if found:
                self._hashes.check_devices({status.device for status in found.values()})
            for path, status in found.items():
                if status.size and (record := self.record(handle, path, status, progress)):
                    yield path, record

    def record(
        self, handle: DirHandle, path: str, status: Status, progress: ProgressCallback
    ) -> Record | None:
        """The pieces of one path, if it is a file that can be read."""
        if status.is_file:
            with suppress(OSError):
                known = self._hashes.known(path, status)
                return known or self._hashes.hash(
                    handle, path, lambda _: progress("checking", 0, None)
                )
        return None

    def forget(self, path: str) -> None:
        self._hashes.forget(path)

    def _listed(self, handle: DirHandle, sought: bytes) -> dict[str, Status] | None:
        try:
            paths = files_with_pieces(self._manifest, sought)
        except ProtocolError:
            return None
        found = {}
        for path in paths:
            with suppress(OSError):
                found[path] = status_of(handle.stat(path))
        return found

    def _all(self, handle: DirHandle, progress: ProgressCallback) -> dict[str, Status]:
        if self._only:
            return {self._only: status_of(handle.stat(self._only))}
        return walk(self.folder, Excludes(()), self._private, progress).found


def seed_path(number: int, path: str) -> str:
    """How holdings name a path in one of the seeds. No path in the mirror begins with a slash."""
    return f"/{number}/{path}"


def read_spans(handle: DirHandle, seeds: Sequence[Seed], spans: Iterable[Span]) -> bytes:
    """The bytes of spans end to end, whether they lie in the mirror or in a seed."""
    blocks = []
    for number, group in groupby(spans, lambda span: _split(span[0])[0]):
        if number is None:
            blocks.append(handle.read(group))
        else:
            with seeds[number].folder.handle() as inside:
                blocks.append(inside.read((_split(path)[1], at, size) for path, at, size in group))
    return b"".join(blocks)


@contextmanager
def open_source(handle: DirHandle, seeds: Sequence[Seed], path: str) -> Iterator[int]:
    """Open a file for reading, whether it lies in the mirror or in a seed."""
    number, inside = _split(path)
    home = nullcontext(handle) if number is None else seeds[number].folder.handle()
    with home as folder, folder.open(inside) as descriptor:
        yield descriptor


def forget_seed_file(seeds: Sequence[Seed], path: str) -> None:
    """Have a file hashed anew next time, if it lies in a seed."""
    number, inside = _split(path)
    if number is not None:
        seeds[number].forget(inside)


def _split(path: str) -> tuple[int | None, str]:
    if not path.startswith("/"):
        return None, path
    _, number, inside = path.split("/", 2)
    return int(number), inside
