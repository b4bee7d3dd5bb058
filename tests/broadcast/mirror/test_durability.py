"""Nothing is trusted, or called complete, that a failed or missing sync covered."""

import errno
import os
import sys
from types import SimpleNamespace

import pytest
from support.broadcast_folders import PIECES, copy, source_of, supply, surveyed
from support.broadcast_processes import random_files, write_tree

from bidcast.broadcast import TransferError
from bidcast.broadcast.fs import sync


@pytest.fixture
def into(tmp_path):
    return write_tree(tmp_path / "into", {})


@pytest.fixture
def synced(monkeypatch):
    """The inodes that get an ``fsync``."""
    inodes, fsync = [], os.fsync
    monkeypatch.setattr(os, "fsync", lambda fd: inodes.append(os.fstat(fd).st_ino) or fsync(fd))
    return inodes


def fail(descriptor):
    raise OSError(errno.EIO, "Input/output error")


def aged(root):
    for path in root.rglob("*"):
        os.utime(path, (1000, 1000))
    return root


def test_a_failed_sync_is_never_retried(tmp_path, into, monkeypatch):
    source = source_of(write_tree(tmp_path / "served", {"a": b"data"}))
    with surveyed(source, into) as mirror:
        mirror.prepare()
        supply(mirror, source)
        with monkeypatch.context() as patch:
            patch.setattr(os, "fsync", fail)
            with pytest.raises(TransferError, match="Input/output error"):
                mirror.commit()
        with pytest.raises(TransferError, match="Input/output error"):
            mirror.finish()
    assert not (into / "a").exists()


def test_files_that_were_right_already_are_synced_once_even_across_a_failed_fetch(
    tmp_path, into, synced
):
    source = source_of(aged(write_tree(tmp_path / "served", {"d/a": b"data"})))
    aged(write_tree(into, {"d/a": b"data"}))
    with surveyed(source, into):
        pass  # which leaves the file in the hash cache
    copy(source, into)
    assert {(into / "d/a").stat().st_ino, (into / "d").stat().st_ino} <= set(synced)
    synced.clear()
    copy(source, into)
    assert synced == []


def test_a_deletion_and_a_new_mode_are_synced(tmp_path, into, synced):
    served = aged(write_tree(tmp_path / "served", {"d/a": b"1", "e/b": b"2"}))
    copy(source_of(served), into)
    write_tree(into, {"d/gone": b""})
    (served / "e/b").chmod(0o600)
    synced.clear()
    copy(source_of(served), into, delete=True, times=False)
    assert {(into / name).stat().st_ino for name in ("d", "e/b")} <= set(synced)


@pytest.mark.parametrize("doubt", ["an unknown file system", "an old kernel"])
def test_where_syncfs_proves_nothing_every_file_is_synced(
    tmp_path, into, synced, monkeypatch, doubt
):
    if doubt == "an old kernel":
        monkeypatch.setattr(sync, "_syncfs_reports_errors", lambda: False)
    else:
        monkeypatch.setattr(sync, "_SYNCFS_IS_WHOLE", ())
    copy(source_of(write_tree(tmp_path / "served", random_files(50, 10)), PIECES), into)
    assert {path.stat().st_ino for path in into.iterdir()} <= set(synced)


def test_macos_flushes_the_drive_before_a_file_gets_its_name(tmp_path, into, monkeypatch):
    source, names = source_of(write_tree(tmp_path / "served", {"a": b"data"})), []
    macos = SimpleNamespace(F_FULLFSYNC=51, fcntl=lambda fd, how: names.append(os.listdir(into)))
    monkeypatch.setitem(sys.modules, "fcntl", macos)
    monkeypatch.setattr(sync, "sys", SimpleNamespace(platform="darwin"))
    copy(source, into)
    assert (names[0][0].endswith("-part"), names[-1]) == (True, ["a"])
