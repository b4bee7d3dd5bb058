"""Pieces that were stored for one version of a file are found again for the next."""

from random import Random

import pytest
from support.broadcast_folders import PIECES, copy, source_of, supply, surveyed
from support.broadcast_processes import read_tree, write_tree

from bidcast.broadcast import TransferError
from bidcast.broadcast.mirror.inventory import flagged

DATA = Random(0).randbytes(60_000)


def store_every_other_piece(source, into):
    """Gives the digests of those stored. Each of them lies between two gaps."""
    with surveyed(source, into) as mirror:
        mirror.prepare()
        pieces = list(flagged(mirror.inventory.lacking))[::2]
        supply(mirror, source, pieces)
        mirror.commit()
        return set(map(mirror.manifest.digest_of, pieces))


def lacking(source, into):
    with surveyed(source, into) as mirror:
        mirror.prepare()
        return set(map(mirror.manifest.digest_of, flagged(mirror.inventory.lacking)))


@pytest.mark.parametrize(
    "versions",
    [
        [{"f": DATA + b"more"}],
        [{"f": b"new" + DATA}, {"f": b"newer" + DATA}],
        [{"f": b"", "g": DATA}],
    ],
    ids=["appended", "shifted twice", "moved"],
)
def test_no_stored_piece_is_lacking_after_the_file_changes(tmp_path, versions):
    served = write_tree(tmp_path / "served", {"f": DATA})
    source, into = source_of(served, PIECES), write_tree(tmp_path / "into", {"f": DATA[:30_000]})
    stored = set()
    for files in versions:
        stored |= store_every_other_piece(source, into)
        write_tree(served, files)
        source.rescan()
        assert len(stored) > 40
        assert lacking(source, into).isdisjoint(stored)
    copy(source, into)
    assert read_tree(into) == read_tree(served)


def test_the_pieces_of_a_file_that_is_left_out_for_a_while_are_kept(tmp_path):
    served = write_tree(tmp_path / "served", {"busy": DATA})
    source, into = source_of(served, PIECES), write_tree(tmp_path / "into", {})
    stored = store_every_other_piece(source, into)
    for _ in range(3):
        source.rescan(["busy"])
    with pytest.raises(TransferError, match="could not read 'busy'"):
        copy(source, into)
    source.rescan(forgive=True)
    assert lacking(source, into).isdisjoint(stored)
