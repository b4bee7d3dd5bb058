"""Finding the manifest's chunks in the client's folder. It changes nothing."""

import os
import time
from abc import ABC, abstractmethod
from array import array
from collections.abc import Container, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from typing import ClassVar

import numpy as np

from bidcast.broadcast.fs.folder import DirHandle, Status, read_at
from bidcast.broadcast.fs.hash_cache import HashCache, Record
from bidcast.broadcast.fs.paths import parent
from bidcast.broadcast.fs.sync import evict, has_earlier_failure
from bidcast.broadcast.fs.walk import ProgressCallback
from bidcast.broadcast.mirror.part_files import hidden_path, is_hidden, read_layout
from bidcast.broadcast.mirror.seeds import Seed, Span, seed_path
from bidcast.broadcast.wire.bitsets import as_flags
from bidcast.broadcast.wire.chunking import Chunking, FixedChunks, Pieces
from bidcast.broadcast.wire.manifest import DIGEST_SIZE, Manifest, digest, shorten

_REMEMBERED_PATHS = 4096


class Holdings:
    """Where each chunk lies in the client's folder.

    That is its own position in a served file or its part file, or else a *seed location*: a place
    in some other file, from which it must be copied.
    """

    def __init__(
        self, manifest: Manifest, found: Mapping[str, Status], seeds: Sequence[Seed]
    ) -> None:
        self.manifest, self.found, self.seeds = manifest, found, seeds
        self.others: dict[str, Record] = {}  # files in the folder that may be a patch's base
        self.right = bytearray(len(manifest.files))  # files that are as they should be
        self.filled = bytearray(len(manifest.refs))  # positions in those, or in partial files
        self.at = np.full(manifest.chunks, -1)  # a filled position of each chunk
        self.seed_locations: dict[int, tuple[str, int]] = {}  # or else a path and an offset
        self.resumed: dict[int, Status] = {}  # files with a partial one from an earlier fetch
        self.unsynced: set[str] = set()  # right files that may not be on stable storage yet
        self._partial_paths: dict[int, str] = {}

    def stored(self) -> bytearray:
        flags = self.at >= 0
        flags[list(self.seed_locations)] = True
        return bytearray(flags.tobytes())

    def locate(self, chunks: Sequence[int], gathering: Container[int]) -> list[Span]:
        """The path, offset and size of each chunk. The ``gathering`` files are still part files."""
        manifest, homes = self.manifest, []
        positions = self.at[list(chunks)]
        last, path = -1, ""
        for chunk, position, (file, offset, size) in zip(
            chunks, positions.tolist(), manifest.spans(positions), strict=True
        ):
            if position < 0:
                homes.append((*self.seed_locations[chunk], manifest.sizes.item(chunk)))
                continue
            if file != last:
                path = self.partial_path(file) if file in gathering else manifest.files[file].path
                last = file
            homes.append((path, offset, size))
        return homes

    def note_filled(self, positions: Sequence[int]) -> None:
        """These positions have been written to their part files."""
        as_flags(self.filled)[positions] = True
        self.at[self.manifest.refs[positions]] = positions

    def demote_to_seed(self, file: int) -> None:
        """Treat a file that is right, but must be written anew, as a mere source of chunks."""
        for position in self.manifest.positions_of(file):
            self.filled[position] = 0
            chunk = self.manifest.chunk_at(position)
            if self.at[chunk.number] == position:
                self.at[chunk.number] = -1
                self.seed_locations[chunk.number] = chunk.path, chunk.offset

    def note_move(self, file: int) -> None:
        """A seed has been renamed, and is now this served file."""
        span = self.manifest.positions_of(file)
        self.at[self.manifest.refs[span.start : span.stop]] = span

    def forget_seeds(self, paths: Container[str]) -> None:
        """Do without the chunks that lie in these files."""
        places = self.seed_locations.items()
        self.seed_locations = {chunk: place for chunk, place in places if place[0] not in paths}

    def forget_seed_locations(self, chunks: Iterable[int]) -> None:
        for chunk in chunks:
            del self.seed_locations[chunk]

    def move_seed_locations(self, chunks: Iterable[int], path: str) -> None:
        """The seed in which these chunks lie has been renamed to ``path``."""
        for chunk in chunks:
            _, offset = self.seed_locations[chunk]
            self.seed_locations[chunk] = path, offset

    def sizes_of(self, file: int) -> bytes:
        span = self.manifest.positions_of(file)
        sizes = self.manifest.sizes[self.manifest.refs[span.start : span.stop]]
        return sizes.astype(np.uint32).tobytes()

    def record_of(self, file: int, status: Status) -> Record:
        return Record(status, self.sizes_of(file), self.manifest.digests_of_file(file))

    def partial_path(self, file: int) -> str:
        """Where a file gathers. That is asked often while it does, and takes a hash to tell."""
        if not (path := self._partial_paths.get(file)):
            if len(self._partial_paths) >= _REMEMBERED_PATHS:
                self._partial_paths.clear()
            path = self._partial_paths[file] = self._name_part(file)
        return path

    def layout_of(self, file: int) -> tuple[bytes, bytes] | None:
        """The sizes and digests that its part file must list, if offsets do not tell its chunks."""
        return None

    def _name_part(self, file: int) -> str:
        return hidden_path(self.manifest.files[file].path)


class PieceHoldings(Holdings):
    """Pieces move between the versions of a file, so each version has a part file of its own."""

    def _name_part(self, file: int) -> str:
        return hidden_path(self.manifest.files[file].path, salt=self.manifest.digests_of_file(file))

    def layout_of(self, file: int) -> tuple[bytes, bytes] | None:
        return self.sizes_of(file), self.manifest.digests_of_file(file)


class Surveyor(ABC):
    """Finds the holdings in a folder. ``SURVEYORS`` has the one for each way of cutting files."""

    looks_everywhere: ClassVar[bool]  # or only in the files that have a served name
    _holdings_kind: ClassVar[type[Holdings]]

    def __init__(
        self,
        manifest: Manifest,
        found: Mapping[str, Status],
        handle: DirHandle,
        hashes: HashCache,
        report: ProgressCallback,
        seeds: Sequence[Seed],
    ) -> None:
        self._manifest, self._found, self._handle, self._hashes = manifest, found, handle, hashes
        self._report, self._done = report, 0
        self._holdings = self._holdings_kind(manifest, found, seeds)
        self._records: dict[str, Record] = {}  # of files that are not right

    def survey(self, wanted: Sequence[int]) -> Holdings:
        manifest, holdings, chosen = self._manifest, self._holdings, set(wanted)
        parts = {self._found[path].device: path for path in filter(is_hidden, self._found)}
        # Part files show that a fetch was cut short. If a write of that fetch failed unnoticed,
        # then what it had not synced is doubtful. Asking also keeps the error from our own syncs.
        doubtful = sum(has_earlier_failure(self._handle, parent(path)) for path in parts.values())
        for path in list(self._hashes.unsynced) if doubtful else ():
            self._hashes.forget(path)
        for number, file in enumerate(manifest.files):
            status = self._found.get(file.path)
            record = status and self._hashes.known(file.path, status)
            if record and record.digests == manifest.digests_of_file(number):
                holdings.right[number] = 1
                if file.path in self._hashes.unsynced:
                    holdings.unsynced.add(file.path)
            elif status and status.is_file:
                with suppress(OSError):  # what cannot be read is not held
                    if doubtful and not record:
                        self._reread_from_disk(file.path)
                    self._examine(number, status, record or None)
                if holdings.right[number]:
                    holdings.unsynced.add(file.path)
        if parts:
            for number in (n for n in range(len(manifest.files)) if not holdings.right[n]):
                with suppress(OSError):
                    self._resume(number, wanted=number in chosen)

        settled = as_flags(holdings.right)[manifest.owners]
        as_flags(holdings.filled)[settled] = True
        for positions in (np.flatnonzero(as_flags(holdings.filled)), np.flatnonzero(settled)):
            holdings.at[manifest.refs[positions]] = positions
        if not all(map(holdings.right.__getitem__, wanted)):
            self._search(wanted)
        return holdings

    def find_moves(self, files: Sequence[int], leaving: Iterable[str]) -> dict[int, str]:
        """Pair files with ``leaving`` paths that have the same contents, where there are any."""
        manifest, moves = self._manifest, {}
        wanting: dict[bytes, list[int]] = {}
        for number in files:
            wanting.setdefault(manifest.digests_of_file(number), []).append(number)
        sizes = {manifest.files[number].size for number in files} - {0}
        for path in leaving:
            if (status := self._found[path]).size in sizes:
                with suppress(OSError):
                    record = self._hashes.known(path, status)
                    record = record or self._hashes.hash(self._handle, path, self._advance)
                    if record.status == status and wanting.get(record.digests):
                        moves[wanting[record.digests].pop()] = path
        for number, path in moves.items():  # that file stays until the end, unlike some seeds
            self._note_seeds(path, manifest.positions_of(number))
        return moves

    @abstractmethod
    def _examine(self, number: int, status: Status, record: Record | None) -> None:
        """Compare a served file with the one that has its name here."""

    @abstractmethod
    def _search(self, wanted: Sequence[int]) -> None:
        """Look elsewhere for what the wanted files still lack."""

    def _resume(self, number: int, *, wanted: bool) -> None:
        """Take up what an earlier fetch left in a file's part file."""
        path = self._holdings.partial_path(number)
        status = self._found.get(path)
        # One with a second name elsewhere would carry our writes out of the folder.
        if status and status.is_file and status.names == 1:
            self._reread_from_disk(path)
            matching = self._matching(path, number)
            if wanted:
                self._holdings.resumed[number] = status
                as_flags(self._holdings.filled)[matching] = True
            else:
                self._note_seeds(path, matching)

    def _reread_from_disk(self, path: str) -> None:
        """Trust a file only for what the disk has, as its last sync may have failed."""
        with self._handle.open(path) as descriptor:
            with suppress(OSError):  # what failed to be written then fails to match
                os.fsync(descriptor)
            evict(descriptor)

    def _matching(self, path: str, file: int) -> list[int]:
        """The positions of a served file whose bytes ``path`` has in the same place."""
        manifest, matching = self._manifest, []
        positions = manifest.positions_of(file)
        with self._handle.open(path) as descriptor:
            for position, (_, offset, size) in zip(
                positions, manifest.spans(positions), strict=True
            ):
                data = read_at(descriptor, offset, size)
                self._advance(len(data))
                if len(data) < size:
                    break
                if digest(data) == manifest.digest_of(manifest.refs.item(position)):
                    matching.append(position)
        return matching

    def _note_seeds(self, path: str, positions: Iterable[int]) -> None:
        for position in positions:
            chunk = self._manifest.chunk_at(position)
            self._holdings.seed_locations[chunk.number] = path, chunk.offset

    def _advance(self, size: int) -> None:
        self._done += size
        self._report("checking", self._done, None)


class ChunkSurveyor(Surveyor):
    """Fixed chunks count only at their own offset, in a file of their own name."""

    looks_everywhere = False
    _holdings_kind = Holdings

    def _examine(self, number: int, status: Status, record: Record | None) -> None:
        holdings, file = self._holdings, self._manifest.files[number]
        begun, matching = time.time_ns(), self._matching(file.path, number)
        if status.size == file.size and len(matching) == self._manifest.counts[number]:
            holdings.right[number] = 1
            self._hashes.note(file.path, holdings.record_of(number, status), begun)
        else:
            self._note_seeds(file.path, matching)

    def _search(self, wanted: Sequence[int]) -> None:
        """There is nowhere else to look."""


class PieceSurveyor(Surveyor):
    """Pieces count wherever they lie: in any file, part file or seed."""

    looks_everywhere = True
    _holdings_kind = PieceHoldings

    def _examine(self, number: int, status: Status, record: Record | None) -> None:
        holdings, file = self._holdings, self._manifest.files[number]
        record = record or self._hashes.hash(self._handle, file.path, self._advance)
        holdings.right[number] = record.digests == self._manifest.digests_of_file(number)
        self._records[file.path] = record

    def _search(self, wanted: Sequence[int]) -> None:
        manifest, holdings = self._manifest, self._holdings
        taken = {
            file.path for file, right in zip(manifest.files, holdings.right, strict=True) if right
        }
        taken.update(map(holdings.partial_path, holdings.resumed))
        taken.update(path for path, s in self._found.items() if s.names > 1 and is_hidden(path))
        others = [
            (path, status)
            for path, status in self._found.items()
            if status.is_file and status.size and path not in taken
        ]
        absent = np.flatnonzero(holdings.at < 0).tolist() if others or holdings.seeds else []
        missing = {manifest.digest_of(piece): piece for piece in absent}
        for path, status in others:
            if not missing:
                break
            with suppress(OSError):
                if not (is_hidden(path) and self._search_part(path, missing)):
                    record = self._records.get(path) or self._hashes.known(path, status)
                    record = record or self._hashes.hash(self._handle, path, self._advance)
                    if not is_hidden(path):
                        holdings.others[path] = record
                    for piece, offset, _ in _pieces_of(record):
                        if piece in missing:
                            holdings.seed_locations[missing.pop(piece)] = path, offset
        if holdings.seeds:
            needed = np.unique(manifest.refs[np.isin(manifest.owners, wanted)]).tolist()
            self._search_seeds(missing, missing.keys() & set(map(manifest.digest_of, needed)))

    def _search_seeds(self, missing: dict[bytes, int], wanted: set[bytes]) -> None:
        """Look in the seeds, which may be large, until all the ``wanted`` pieces are found."""
        holdings, sought = self._holdings, shorten(b"".join(missing))
        for number, seed in enumerate(holdings.seeds):
            for path, record in seed.records(sought, self._report) if wanted else ():
                for piece, offset, _ in _pieces_of(record):
                    if piece in missing:
                        location = seed_path(number, path), offset
                        holdings.seed_locations[missing.pop(piece)] = location
                        wanted.discard(piece)
                if not wanted:
                    return

    def _search_part(self, path: str, missing: dict[bytes, int]) -> bool:
        """Look in a part file of another version, and say whether it had a layout to go by."""
        self._reread_from_disk(path)
        with self._handle.open(path) as descriptor:
            layout = read_layout(descriptor)
            for piece, offset, size in _pieces_of(layout) if layout else ():
                if piece in missing and size == self._manifest.sizes[missing[piece]]:
                    self._advance(size)
                    if digest(read_at(descriptor, offset, size)) == piece:
                        self._holdings.seed_locations[missing.pop(piece)] = path, offset
        return layout is not None


SURVEYORS: dict[type[Chunking], type[Surveyor]] = {
    FixedChunks: ChunkSurveyor,
    Pieces: PieceSurveyor,
}


def _pieces_of(record: Record) -> Iterator[tuple[bytes, int, int]]:
    """The digest, offset and size of each piece of a file."""
    offset = 0
    for number, size in enumerate(array("I", record.sizes)):
        yield record.digests[number * DIGEST_SIZE : (number + 1) * DIGEST_SIZE], offset, size
        offset += size
