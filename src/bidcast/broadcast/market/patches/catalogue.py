"""The old pieces that can be the base of a patch, and which of them suit which new ones."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bidcast.broadcast.fs.history import PastRelease, keys_of
from bidcast.broadcast.market.lots.layout import MAX_BASE_PIECES, MAX_LOT_PIECES
from bidcast.broadcast.wire.bitsets import Flags
from bidcast.broadcast.wire.chunking import Integers
from bidcast.broadcast.wire.manifest import DIGEST_SIZE, Manifest, shorten
from bidcast.broadcast.wire.patches import MAX_CATALOGUE

PART_SIZE = 16 << 20  # bytes that one patch makes; two threads make two halves sooner than a whole

_SPREAD, _MARGIN = 1.25, 4 << 20  # a base may be so many times its result's size, and so much more
_OLDER = 3  # releases before its last one of which a client is told, as it may have kept them


class Recipe(NamedTuple):
    """Which ``pieces`` of the manifest a patch makes, from which ``base`` in the catalogue."""

    pieces: tuple[int, ...]
    base: tuple[int, ...]


class _Dropped(NamedTuple):
    """What the new release has dropped of an earlier one, and what it ``kept``."""

    numbers: Integers  # in the catalogue
    places: Integers  # the byte of the new release at which each of those would lie
    kept: Flags  # for each new piece


class Catalogue:
    """Numbers the pieces of earlier releases that the manifest lacks, the newest release first."""

    def __init__(self, manifest: Manifest, past: Sequence[PastRelease]) -> None:
        self._new_sizes = manifest.sizes
        self._new_places = np.cumsum(manifest.sizes) - manifest.sizes
        self._releases: list[_Dropped] = []
        numbers: dict[bytes, int] = {}
        sizes: dict[bytes, int] = {}
        ends = []
        for release in past:
            dropped, places, kept = self._compare(release, manifest)
            room = MAX_CATALOGUE - len(numbers)
            dropped, places = dropped[:room], places[:room]
            digests = np.frombuffer(release.digests, f"V{DIGEST_SIZE}")[dropped].tolist()
            sizes.update(zip(digests, release.sizes[dropped].tolist(), strict=True))
            listed = [numbers.setdefault(digest, len(numbers)) for digest in digests]
            self._releases.append(_Dropped(np.array(listed, np.int64), places, kept))
            ends.append(len(numbers))
        self.sizes = np.array(list(sizes.values()), np.int64)
        self._digests = b"".join(numbers)
        self._ends = {
            release.digest: ends[min(age + _OLDER, len(ends) - 1)]
            for age, release in enumerate(past)
        }

    def listing(self, last_manifest: bytes) -> bytes:
        """The catalogue as it is sent to a client whose last manifest had this digest."""
        return shorten(
            self._digests[: self._ends.get(last_manifest, len(self.sizes)) * DIGEST_SIZE]
        )

    def digests_of(self, numbers: Sequence[int]) -> bytes:
        return np.frombuffer(self._digests, f"V{DIGEST_SIZE}")[list(numbers)].tobytes()

    def recipes(self, wanted: Flags, held: Flags, bases: Flags) -> list[Recipe]:
        """The patches that would give one client the ``wanted`` pieces.

        It has the ``held`` pieces of the manifest, and the ``bases`` in the catalogue.
        """
        usable = [release for release in self._releases if bases[release.numbers].any()]
        if not (usable and wanted.any()):
            return []
        release = max(usable, key=lambda each: self._fitness(each, wanted, held, bases))
        numbers, places = (column[bases[release.numbers]] for column in release[:2])
        recipes = []
        for part in self._parts(np.flatnonzero(wanted)):
            near = self._nearest(places, self.sizes[numbers], part)[:MAX_BASE_PIECES]
            recipes.append(Recipe(tuple(part.tolist()), tuple(sorted(numbers[near].tolist()))))
        return recipes

    def _compare(self, release: PastRelease, new: Manifest) -> tuple[Integers, Integers, Flags]:
        """The stored pieces that were dropped, their places, and the new pieces that were kept.

        A dropped piece belongs between the kept ones around it, wherever those have gone.
        """
        _, in_old, in_new = np.intersect1d(
            keys_of(release.digests), keys_of(new.digests), return_indices=True
        )
        order = np.argsort(in_old)
        old_places = np.cumsum(release.sizes) - release.sizes
        places = np.interp(
            old_places,
            [-1, *old_places[in_old[order]], release.sizes.sum()],
            [-1, *self._new_places[in_new[order]], new.sizes.sum()],
        ).astype(np.int64)
        kept, spare = np.zeros(new.chunks, np.bool_), release.stored.copy()
        kept[in_new], spare[in_old] = True, False
        dropped, added = np.flatnonzero(spare), np.flatnonzero(~kept)
        if not len(added):
            return added, added, kept
        # A release that drops much and adds little must not have a long catalogue.
        dropped = np.sort(dropped[self._nearest(places[dropped], release.sizes[dropped], added)])
        return dropped, places[dropped], kept

    def _fitness(self, release: _Dropped, wanted: Flags, held: Flags, bases: Flags) -> float:
        """How nearly a client has an earlier release, in the parts of the tree that it follows.

        One that has dropped far less than the client wants counts for less, however whole it is.
        """
        sizes, has = self.sizes[release.numbers], bases[release.numbers]
        beside = (np.searchsorted(self._new_places, release.places, "right") - 1).clip(0)
        lacks = ~has & (wanted | held)[beside]
        lacking = sizes[lacks].sum() + self._new_sizes[release.kept & wanted].sum()
        base_size = sizes[has].sum()
        wholeness = base_size / (base_size + lacking)
        return float(wholeness * min(1, 2 * base_size / self._new_sizes[wanted].sum()))

    def _parts(self, pieces: Integers) -> list[Integers]:
        """Cut pieces into parts of like size, each of which fits a lot."""
        ends = np.cumsum(self._new_sizes[pieces])
        count = -(-ends[-1] // PART_SIZE)
        part_numbers = (ends - 1) * count // ends[-1]
        parts = np.split(pieces, np.flatnonzero(np.diff(part_numbers)) + 1)
        return [
            stretch
            for part in parts
            for stretch in np.array_split(part, -(-len(part) // MAX_LOT_PIECES))
        ]

    def _nearest(self, places: Integers, sizes: Integers, new_pieces: Integers) -> Integers:
        """As many old pieces as make a base for these new ones, by index, the nearest first."""
        targets = self._new_places[new_pieces]
        after = np.searchsorted(targets, places).clip(max=len(targets) - 1)
        neighbours = targets[np.stack((after, (after - 1).clip(0)))]
        order = np.argsort(np.abs(neighbours - places).min(axis=0), kind="stable")
        most = _SPREAD * self._new_sizes[new_pieces].sum() + _MARGIN
        nearest: Integers = order[np.cumsum(sizes[order]) <= most]
        return nearest
