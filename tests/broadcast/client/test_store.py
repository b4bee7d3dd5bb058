"""The client's folder."""

import asyncio
import errno
import os
from contextlib import closing

import pytest
from support.broadcast_processes import read_tree, write_tree

from bidcast import InputError
from bidcast.broadcast import TransferError
from bidcast.broadcast.client.folder import Folder, partial_path
from bidcast.broadcast.client.session import commit
from bidcast.broadcast.client.store import Store
from bidcast.broadcast.server.source import Source

FILES = {"a/b/データ.bin": b"0123456789", "empty": b"", "n" * 255: b"xyz"}
DATA = "a/b/データ.bin"


@pytest.fixture
def source(tmp_path):
    return Source(write_tree(tmp_path / "served", FILES), 4)


@pytest.fixture
def into(tmp_path):
    return write_tree(tmp_path / "into", {})


@pytest.fixture
def scan(source, into):
    with closing(Folder(into)) as folder:

        def scanned():
            store = Store(folder, source.manifest, range(len(FILES)))
            list(store.scan())
            store.prepare(source.manifest.folders, 0)
            return store

        yield scanned


def complete(store, source):
    for chunk, stored in enumerate(store.stored):
        if not stored:
            store.write(chunk, source.read(chunk))
    store.commit(range(len(store.stored)), store.complete)


def test_a_file_appears_only_once_it_is_whole_and_a_fetch_resumes(source, into, scan):
    store = scan()
    for chunk in (2, 0):
        store.write(chunk, source.read(chunk))
    store.commit([0, 2], store.complete)
    assert not (into / DATA).exists()
    store = scan()
    assert list(store.stored) == [1, 0, 1, 0]
    assert store.read(2) == b"89"
    complete(store, source)
    assert read_tree(into) == FILES


@pytest.mark.parametrize(
    ("old", "right"),
    [(b"0123XXXX89", [1, 0, 1]), (b"012345", [1, 0, 0]), (b"0123456789 and more", [1, 1, 1])],
)
def test_a_partly_right_file_counts_and_stays_until_it_is_replaced(source, into, scan, old, right):
    write_tree(into, {DATA: old, "empty": b"not empty", "mine": b"kept"})
    (into / DATA).chmod(0o600)
    store = scan()
    assert list(store.stored[:3]) == right
    assert (into / DATA).read_bytes() == old
    complete(store, source)
    assert read_tree(into) == FILES | {"mine": b"kept"}
    assert (into / DATA).stat().st_mode & 0o777 == 0o600


def test_a_right_file_is_left_alone(source, into, scan):
    write_tree(into, FILES | {partial_path(DATA): b"stale"})
    before = (into / DATA).stat().st_ino
    complete(scan(), source)
    assert (read_tree(into), (into / DATA).stat().st_ino) == (FILES, before)


@pytest.mark.parametrize("link", ["a", "a/b"])
def test_a_linked_folder_is_refused_before_anything_is_bought(tmp_path, into, scan, link):
    outside = write_tree(tmp_path / "outside", {})
    (into / link).parent.mkdir(exist_ok=True)
    (into / link).symlink_to(outside)
    with pytest.raises(TransferError, match="symbolic link"):
        scan()
    assert not list(outside.iterdir())


def test_a_folder_swapped_for_a_link_in_mid_fetch_is_not_followed(tmp_path, source, into, scan):
    store, outside = scan(), write_tree(tmp_path / "outside", {})
    (into / "a/b").rmdir()
    (into / "a/b").symlink_to(outside)
    with pytest.raises(TransferError, match="symbolic link"):
        complete(store, source)
    assert not list(outside.iterdir())


@pytest.mark.parametrize("name", [DATA, partial_path(DATA)], ids=["final", "partial"])
@pytest.mark.parametrize("plant", [os.symlink, os.link, lambda _, path: os.mkfifo(path)])
def test_a_link_or_pipe_in_a_files_place_is_replaced(tmp_path, source, into, scan, name, plant):
    outside = write_tree(tmp_path / "outside", {"precious": b"keep"})
    (into / "a/b").mkdir(parents=True)
    plant(outside / "precious", into / name)
    complete(scan(), source)
    assert (read_tree(outside), read_tree(into)) == ({"precious": b"keep"}, FILES)


def test_a_folder_in_a_files_place_is_named(into, scan):
    (into / "empty").mkdir()
    with pytest.raises(TransferError, match="empty: cannot write it: a folder has its name"):
        scan()


def test_a_damaged_partial_file_is_never_put_in_place(source, into, scan):
    store = scan()
    store.write(0, source.read(0))
    store.stored[0] = 1
    (into / partial_path(DATA)).write_bytes(b"oops")
    with pytest.raises(TransferError, match="changed during the fetch"):
        complete(store, source)
    assert not (into / DATA).exists()


def test_a_full_disk_is_named_and_the_old_file_survives(source, into, scan, monkeypatch):
    def full(*args):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    write_tree(into, {DATA: b"old"})
    store = scan()
    with pytest.raises(TransferError, match="the disk is too full"):
        store.prepare([], 10**18)
    monkeypatch.setattr(os, "pwrite", full)
    with pytest.raises(TransferError, match="the disk is full"):
        complete(store, source)
    assert (into / DATA).read_bytes() == b"old"


def test_a_file_that_could_not_be_put_in_place_is_tried_again(into, scan):
    store = scan()
    (into / "empty").mkdir()
    with pytest.raises(TransferError, match="empty: cannot write it"):
        asyncio.run(commit(store, []))
    (into / "empty").rmdir()
    asyncio.run(commit(store, []))
    assert read_tree(into) == {"empty": b""}


def test_two_fetches_cannot_share_a_folder(into, scan):
    with pytest.raises(InputError, match="another fetch"):
        Folder(into)
