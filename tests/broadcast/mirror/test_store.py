"""Chunks on disk, and files made of them."""

import errno
import os
import shutil
import socket
from contextlib import ExitStack
from random import Random

import pytest
from hypothesis import given
from hypothesis import strategies as st
from support.broadcast_folders import CHUNKS, PIECES, copy, source_of, supply, surveyed
from support.broadcast_processes import read_tree, write_tree

from bidcast import InputError
from bidcast.broadcast import TransferError, fetch
from bidcast.broadcast.fs.folder import data_spans
from bidcast.broadcast.fs.locks import Use, lock_folder
from bidcast.broadcast.mirror import space
from bidcast.broadcast.mirror.part_files import hidden_path
from bidcast.broadcast.wire.chunking import FixedChunks, Pieces

pytestmark = pytest.mark.quick

FILES = {"a/b/データ.bin": b"0123456789", "empty": b"", "n" * 255: b"xyz"}
DATA = "a/b/データ.bin"
BIG = Random(0).randbytes(40_000)


@pytest.fixture
def source(tmp_path):
    return source_of(write_tree(tmp_path / "served", FILES))


@pytest.fixture
def into(tmp_path):
    return write_tree(tmp_path / "into", {})


@pytest.fixture
def mirror(source, into):
    with surveyed(source, into) as mirror:
        mirror.prepare()
        yield mirror


def test_a_file_appears_only_once_it_is_whole_and_a_fetch_resumes(source, into, mirror):
    supply(mirror, source, [2, 0])
    mirror.commit()
    assert not (into / DATA).exists()
    assert (into / hidden_path(DATA)).stat().st_mode & 0o777 == 0o600
    with surveyed(source, into) as again:
        assert list(again.inventory.stored) == [1, 0, 1, 0]
        assert again.store.read([2]) == b"89"
    assert copy(source, into).inventory.received_bytes == 7
    assert read_tree(into) == FILES


@pytest.mark.parametrize(
    ("old", "right"),
    [(b"0123XXXX89", [1, 0, 1]), (b"012345", [1, 0, 0]), (b"0123456789 and more", [1, 1, 1])],
)
def test_a_partly_right_file_counts_and_stays_until_it_is_replaced(source, into, old, right):
    write_tree(into, {DATA: old, "empty": b"not empty", "mine": b"kept"})
    with surveyed(source, into) as mirror:
        mirror.prepare()
        assert list(mirror.inventory.stored[:3]) == right
        assert (into / DATA).read_bytes() == old
    copy(source, into)
    assert read_tree(into) == FILES | {"mine": b"kept"}


def test_a_right_file_is_left_alone(source, into):
    write_tree(into, FILES | {hidden_path(DATA): b"stale"})
    before = (into / DATA).stat().st_ino
    copy(source, into)
    assert (read_tree(into), (into / DATA).stat().st_ino) == (FILES, before)


@pytest.mark.parametrize(
    ("old", "new", "most"),
    [
        ({"a": BIG}, {"a": BIG[:100] + b"!" + BIG[100:]}, 2100),
        ({"deep/old": BIG}, {"new": BIG}, 0),
        ({"a": BIG}, {"a": BIG, "b": BIG, "c": BIG}, 0),
        ({"a": BIG[:20_000], "b": BIG[20_000:]}, {"b": BIG[:20_000], "a": BIG[20_000:]}, 0),
        ({"a": BIG}, {"a/b": BIG}, 0),
        ({}, {"a": BIG, "b": BIG}, len(BIG)),
    ],
    ids=["insertion", "move", "copies", "swap", "into a folder", "twins"],
)
def test_pieces_are_found_wherever_they_lie(tmp_path, into, old, new, most):
    source = source_of(write_tree(tmp_path / "new", new), PIECES)
    assert copy(source, write_tree(into, old), delete=True).inventory.received_bytes <= most
    assert read_tree(into) == new


def test_what_a_waiting_file_needs_of_a_replaced_one_is_kept(tmp_path, into):
    new = {"a": b"short", "b": BIG + b"a new end"}
    source = source_of(write_tree(tmp_path / "new", new), PIECES)
    with surveyed(source, write_tree(into, {"a": BIG})) as mirror:
        mirror.prepare()
        supply(mirror, source, [0])
        mirror.commit()
        assert (into / "a").read_bytes() == b"short"
    assert copy(source, into).inventory.received_bytes < 2100
    assert read_tree(into) == new


def test_pieces_in_the_partial_file_of_an_older_version_still_count(tmp_path, into):
    served = write_tree(tmp_path / "new", {"a": BIG})
    with surveyed(source := source_of(served, PIECES), into) as mirror:
        mirror.prepare()
        supply(mirror, source, range(mirror.manifest.chunks - 1))
    write_tree(served, {"a": b"a new start" + BIG})
    assert copy(source_of(served, PIECES), into).inventory.received_bytes < 4200
    assert read_tree(into) == read_tree(served)


@pytest.mark.parametrize("cut", [FixedChunks(65536), Pieces(16384)], ids=["chunks", "pieces"])
def test_zeros_become_holes_and_need_no_space(tmp_path, into, cut, monkeypatch):
    files = {"image": BIG + bytes(8 << 20) + BIG + bytes(1 << 20)}
    with (probe := tmp_path / "probe").open("wb") as file:
        file.truncate(1 << 20)
    monkeypatch.setattr(space, "free_space", lambda path: 1 << 20)
    copy(source_of(write_tree(tmp_path / "new", files), cut), into)
    assert read_tree(into) == files
    assert probe.stat().st_blocks or (into / "image").stat().st_blocks * 512 < 400_000


@given(
    st.lists(st.tuples(st.booleans(), st.sampled_from([1, 100, 4095, 4096, 9000]))),
    st.integers(0, 9000),
)
def test_the_spans_of_data_are_those_of_a_block_by_block_search(runs, offset):
    data = b"".join(bytes(size) if zero else bytes(size - 1) + b"x" for zero, size in runs)
    blocks = {(offset + at) // 4096 for at, byte in enumerate(data) if byte}
    expected = [at for at in range(len(data)) if (offset + at) // 4096 in blocks]
    assert [at for span in data_spans(memoryview(data), offset) for at in range(*span)] == expected


def test_zeros_replace_what_an_older_partial_file_has_there(tmp_path, into):
    files = {"a": bytes(8192) + b"end"}
    write_tree(into, {hidden_path("a"): BIG})
    copy(source_of(write_tree(tmp_path / "new", files), FixedChunks(4096)), into)
    assert read_tree(into) == files


@pytest.mark.parametrize("cut", [FixedChunks(1000), PIECES], ids=["chunks", "pieces"])
def test_space_is_needed_for_whole_files_and_only_until_the_old_ones_go(
    tmp_path, into, cut, monkeypatch
):
    random = Random(1)
    old = {name: random.randbytes(40_000) for name in "abcdef"}
    write_tree(into, old)
    monkeypatch.setattr(space, "free_space", lambda path: 30_000)
    grown = write_tree(tmp_path / "grown", old | {"a": old["a"] + b"!"})
    with pytest.raises(TransferError, match="too full: the fetch needs 40,960 bytes"):
        copy(source_of(grown, cut), into)
    monkeypatch.setattr(space, "free_space", lambda path: 50_000)
    other = write_tree(tmp_path / "other", {name: random.randbytes(40_000) for name in old})
    assert copy(source_of(other, cut), into).inventory.received_bytes == 240_000


@pytest.mark.parametrize("link", ["a", "a/b"])
def test_a_link_in_a_folders_place_is_replaced_or_refused(tmp_path, source, into, link):
    outside = write_tree(tmp_path / "outside", {})
    (into / link).parent.mkdir(exist_ok=True)
    (into / link).symlink_to(outside)
    with pytest.raises(TransferError, match="symbolic link"):
        copy(source, into, links=False)
    copy(source, into)
    assert (read_tree(into), list(outside.iterdir())) == (FILES, [])


def test_a_link_planted_far_down_a_known_path_is_not_followed(tmp_path, into):
    deep, outside = "d/" * 40, tmp_path / "outside"
    source = source_of(write_tree(tmp_path / "new", {f"{deep}f": b"data"}))
    with surveyed(source, into) as mirror:
        mirror.prepare()
        (outside / deep).mkdir(parents=True)
        shutil.rmtree(into / "d/d")
        (into / "d/d").symlink_to(outside / "d/d")
        with pytest.raises(TransferError, match="symbolic link"):
            supply(mirror, source)
    assert read_tree(outside) == {}


def test_a_folder_swapped_for_a_link_in_mid_fetch_is_not_followed(tmp_path, source, into, mirror):
    outside = write_tree(tmp_path / "outside", {})
    (into / "a/b").rmdir()
    (into / "a/b").symlink_to(outside)
    with pytest.raises(TransferError, match="symbolic link"):
        supply(mirror, source)
    assert not list(outside.iterdir())


@pytest.mark.parametrize("name", [DATA, hidden_path(DATA)], ids=["final", "partial"])
@pytest.mark.parametrize("plant", [os.symlink, os.link, lambda _, path: os.mkfifo(path)])
def test_a_link_or_pipe_in_a_files_place_is_replaced(tmp_path, source, into, name, plant):
    outside = write_tree(tmp_path / "outside", {"precious": b"keep"})
    (into / "a/b").mkdir(parents=True)
    plant(outside / "precious", into / name)
    copy(source, into)
    assert (read_tree(outside), read_tree(into)) == ({"precious": b"keep"}, FILES)


def test_a_damaged_partial_file_is_never_put_in_place(source, into, mirror):
    supply(mirror, source, [0])
    (into / hidden_path(DATA)).write_bytes(b"oops")
    supply(mirror, source)
    with pytest.raises(TransferError, match="changed during the fetch"):
        mirror.finish()
    assert not (into / DATA).exists()
    copy(source, into)
    assert read_tree(into) == FILES


def test_a_source_that_changes_in_mid_fetch_is_never_copied(tmp_path, into):
    source = source_of(write_tree(tmp_path / "new", {"new": BIG}), PIECES)
    with surveyed(source, write_tree(into, {"old": BIG})) as mirror:
        mirror.prepare()
        write_tree(into, {"old": BIG[::-1]})
        with pytest.raises(TransferError, match="changed during the fetch"):
            mirror.finish()
    assert not (into / "new").exists()


def test_a_full_disk_is_named_and_the_old_file_survives(source, into, monkeypatch):
    def full(*args):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    write_tree(into, {DATA: b"old"})
    with monkeypatch.context() as patch:
        patch.setattr(os, "write", full)
        with pytest.raises(TransferError, match="the disk is full"):
            copy(source, into)
    assert (into / DATA).read_bytes() == b"old"


def test_a_file_that_cannot_be_put_in_place_stops_no_other(source, into, mirror):
    write_tree(into, {"empty/in the way": b""})
    supply(mirror, source)
    mirror.finish()
    with pytest.raises(TransferError, match=r"'empty': cannot replace it: .*; all else is here"):
        mirror.check_whole()
    assert read_tree(into)[DATA] == FILES[DATA]


@pytest.mark.parametrize(("code", "fatal"), [(errno.EINVAL, 0), (errno.ENOTSUP, 0), (errno.EIO, 1)])
def test_a_folder_that_cannot_be_synced_is_no_failure(source, into, monkeypatch, code, fatal):
    refused = []

    def fsync(descriptor):
        if os.path.isdir(descriptor):
            refused.append(descriptor)
            raise OSError(code, os.strerror(code))

    monkeypatch.setattr(os, "fsync", fsync)
    if fatal:
        with pytest.raises(TransferError, match="cannot write it"):
            copy(source, into)
    else:
        copy(source, into)
        assert read_tree(into) == FILES
    assert refused


@pytest.mark.parametrize("cut", [CHUNKS, PIECES], ids=["chunks", "pieces"])
def test_an_unchanged_folder_is_not_hashed_again_and_a_disguised_change_is(tmp_path, into, cut):
    served, stages = write_tree(tmp_path / "new", FILES), []
    for name in FILES:
        os.utime(served / name, (1000, 1000))
    copy(source := source_of(served, cut), into)
    copy(source, into, report=lambda stage, *_: stages.append(stage))
    assert "checking" not in stages
    changed = (into / DATA).stat().st_ctime_ns
    while (into / DATA).stat().st_ctime_ns == changed:
        (into / DATA).write_bytes(b"9876543210")
        os.utime(into / DATA, (1000, 1000))
    copy(source, into)
    assert read_tree(into) == FILES


def test_two_fetches_cannot_share_a_folder(into):
    with ExitStack() as stack, socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        assert lock_folder(into, into / "unused", Use.WRITTEN, stack)
        with pytest.raises(InputError, match="another fetch"):
            fetch(f"127.0.0.1:{closed.getsockname()[1]}", into)


def test_nothing_relies_on_what_a_clone_put_in_the_file(tmp_path, monkeypatch):
    def wrong_clone(source, start, target, offset, size):
        os.pwrite(target, b"?" * size, offset)
        return True

    monkeypatch.setattr("bidcast.broadcast.mirror.part_writer.clone_range", wrong_clone)
    old = Random(0).randbytes(100_000) + bytes(100_000) + Random(1).randbytes(100_000)
    served = write_tree(tmp_path / "served", {"file": old + b"more"})
    mirror = copy(source_of(served, PIECES), into := write_tree(tmp_path / "into", {"file": old}))
    assert mirror.store._parts._cloned
    assert (into / "file").read_bytes() == old + b"more"
