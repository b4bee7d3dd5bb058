"""The history keeps its releases, stays within them, and survives what happens to its file."""

import shutil
import sqlite3
import stat
import threading
import time
from contextlib import closing
from random import Random
from types import SimpleNamespace

import pytest
from simulator.memory import MemorySource, manifest_of

from bidcast.broadcast.errors import SourceChanged
from bidcast.broadcast.fs.history import FILE_NAME, History
from bidcast.broadcast.wire.chunking import Pieces

SIZE = 20_000
COMMON = [b"text " * (SIZE // 5), Random("common").randbytes(SIZE)]


def release(number, signature=b""):
    """Two pieces that every release has, and ten of its own."""
    pieces = COMMON + [Random(f"{number} {n}").randbytes(SIZE) for n in range(10)]
    manifest = manifest_of(pieces, Pieces(SIZE), SIZE, f"{number:032x}")
    return MemorySource(manifest.with_tree(manifest.tree._replace(signature=signature)), pieces)


def serve(history, snapshot):
    past = history.add(snapshot)
    history.copy_pieces(snapshot, lambda *_: None)
    return past


def read(history, snapshot):
    return history.read(snapshot.manifest.digests, snapshot.manifest.sizes)


def test_it_keeps_so_many_earlier_releases_through_restarts_and_each_piece_once(tmp_path):
    for number in range(6):
        past = serve(history := History(tmp_path, 2), release(number))
    assert [each.digest for each in past] == [release(4).digest, release(3).digest]
    assert all(each.stored.all() for each in past)
    assert read(history, release(3)) == b"".join(release(3).data)
    assert read(history, release(2)) is None
    assert 31 * SIZE < (tmp_path / FILE_NAME).stat().st_size < 35 * SIZE
    assert stat.S_IMODE((tmp_path / FILE_NAME).stat().st_mode) == 0o600
    assert not history.problems.listed()

    serve(History(tmp_path, 1), release(5))
    assert (tmp_path / FILE_NAME).stat().st_size < 25 * SIZE


def test_neither_a_restart_nor_a_new_signature_counts_as_a_release(tmp_path):
    history = History(tmp_path, 1)
    for snapshot in (release(0), release(1), release(1), release(1, b"a"), release(1, b"b")):
        past = serve(history, snapshot)
    assert [each.digest for each in past] == [release(1, b"a").digest, release(0).digest]


def test_going_back_to_a_release_makes_it_the_newest(tmp_path):
    history = History(tmp_path, 1)
    for number in (0, 1, 0, 2):
        past = serve(history, release(number))
    assert [each.digest for each in past] == [release(0).digest]


def test_a_release_that_comes_hard_on_the_last_waits_for_its_pieces(tmp_path):
    history, has_begun = History(tmp_path, 1), threading.Event()

    def slowly(*progress):
        has_begun.set()
        time.sleep(0.1)

    history.add(release(0))
    copying = threading.Thread(target=history.copy_pieces, args=(release(0), slowly))
    copying.start()
    has_begun.wait()
    assert history.add(release(1))[0].stored.all()
    copying.join()


def test_a_release_whose_files_have_changed_has_no_stored_pieces(tmp_path):
    def changed(groups):
        raise SourceChanged("f0")

    history, first = History(tmp_path, 1), release(0)
    first.read = changed
    serve(history, first)
    assert not history.add(release(1))[0].stored.any()


def test_a_damaged_piece_is_reported_and_dropped(tmp_path):
    serve(history := History(tmp_path, 1), release(0))
    with closing(sqlite3.connect(tmp_path / FILE_NAME)) as database, database:
        database.execute("UPDATE pieces SET packed = 'damaged' WHERE rowid = 5")
    assert read(history, release(0)) is None
    assert "it is damaged" in history.problems.listed()[0]
    assert history.add(release(1))[0].stored.sum() == 11


@pytest.mark.parametrize("seed", range(15))
def test_no_damage_raises_or_gives_wrong_bytes_and_the_history_recovers(tmp_path, seed):
    serve(history := History(tmp_path, 2), release(0))
    random, data = Random(seed), bytearray((tmp_path / FILE_NAME).read_bytes())
    for _ in range(random.choice((1, 30, 300))):
        data[random.randrange(random.choice((100, 30_000, len(data))))] = random.randrange(256)
    (tmp_path / FILE_NAME).write_bytes(data[: random.choice((None, None, len(data) // 2))])
    assert read(history, release(0)) in (None, b"".join(release(0).data))
    for number in (1, 2):
        serve(history, release(number))
        read(history, release(number))
    serve(history, release(3))
    assert read(history, release(3)) == b"".join(release(3).data)


def test_a_full_disk_is_reported_until_the_next_release_fits(tmp_path, monkeypatch):
    history = History(tmp_path, 1)
    with monkeypatch.context() as full:
        full.setattr(shutil, "disk_usage", lambda path: SimpleNamespace(free=1 << 20))
        serve(history, release(0))
    assert "its disk is full" in history.problems.listed()[0]
    serve(history, release(1))
    assert read(history, release(1))
    assert not history.problems.listed()


def test_a_history_that_cannot_be_opened_is_reported(tmp_path):
    (tmp_path / FILE_NAME).mkdir()
    assert serve(history := History(tmp_path, 1), release(0)) == []
    assert FILE_NAME in history.problems.listed()[0]
