"""``--archive``: owners, setuid, hard links, extended attributes and special files."""

import os
import shutil
import stat
import struct
import subprocess
from pathlib import Path
from random import Random

import pytest
from hypothesis import given
from hypothesis import strategies as st
from support.broadcast_folders import (
    PIECES,
    acl,
    copy,
    describe_wholly,
    source_of,
    supply,
    surveyed,
)
from support.broadcast_processes import write_tree

from bidcast.broadcast import TransferError
from bidcast.broadcast.wire.chunking import FixedChunks

pytestmark = pytest.mark.skipif(os.geteuid() != 0, reason="owners and devices need root")

NAMES = "a", "b", "c", os.fsdecode(b"\xff")
ACL = acl((1, 7, -1), (2, 5, 1234), (4, 4, -1), (16, 5, -1), (32, 0, -1))
CAPABILITY = struct.pack("<5I", 0x02000001, 1 << 13, 0, 0, 0)  # cap_net_raw, as ping has


@pytest.fixture
def served(tmp_path):
    served = write_tree(
        tmp_path / "served", {"bin/su": b"su", "bin/ping": b"ping", "home/u/f": b"f"}
    )
    os.chown(served / "home/u", 1000, 1000)
    (served / "bin/su").chmod(0o4755)
    os.link(served / "bin/su", served / "su-too")
    os.mkfifo(served / "pipe")
    try:
        os.mknod(served / "null", stat.S_IFCHR | 0o666, os.makedev(1, 3))
        os.setxattr(served / "bin/ping", "security.capability", CAPABILITY)
        os.setxattr(served / "home", "system.posix_acl_default", ACL)
    except OSError as error:
        pytest.skip(f"this file system cannot hold a root file system: {error}")
    return served


@pytest.fixture
def into(tmp_path):
    return write_tree(tmp_path / "into", {})


def test_a_second_archive_fetch_has_nothing_to_do(served, into, caplog):
    copy(source := source_of(served, PIECES), into, archive=True)
    assert describe_wholly(into) == describe_wholly(served)
    with surveyed(source, into, archive=True, delete=True) as mirror:
        assert mirror.dry_run() == []
    assert caplog.messages == []


def test_a_plain_fetch_says_once_what_it_did_not_copy_and_leaves_it_alone(served, into, caplog):
    for _ in range(2):
        copy(source := source_of(served), into)
    assert caplog.messages == [
        "not copied: owners; setuid and setgid bits; hard links; extended attributes and ACLs; "
        "devices, FIFOs and sockets. --archive copies those"
    ]
    copy(source, into, archive=True)
    copy(source, into, delete=True)
    assert describe_wholly(into) == describe_wholly(served)


def test_setuid_is_never_put_on_a_file_of_another_owner(served, into):
    os.chown(served / "bin/su", 1000, 0)
    (served / "bin/su").chmod(0o6755)
    copy(source_of(served), into, archive=True, owner=False)
    assert ((into / "bin/su").stat().st_uid, (into / "bin/su").stat().st_mode) == (0, 0o102755)


def test_an_attribute_that_cannot_be_set_fails_the_fetch_after_all_else(served, into, monkeypatch):
    def refuse(*args, **options):
        raise PermissionError(1, "Operation not permitted")

    monkeypatch.setattr(os, "chown", refuse)
    with pytest.raises(TransferError, match="'home/u': cannot set the owner: Operation not perm"):
        copy(source_of(served), into, archive=True)
    assert (into / "bin/su").stat().st_nlink == 2


def disturb(root, outside, random):
    """Make one random change, without following a link."""
    folders = [Path(folder) for folder, _, _ in os.walk(root)]
    leaves = [p for f in folders for p in sorted(f.iterdir()) if p.is_symlink() or not p.is_dir()]
    leaves = [path for path in leaves if path.lstat().st_ino != (outside / "a").stat().st_ino]
    action = random.choice(["make"] * 5 + ["owner", "mode", "time", "xattr", "xattr", "edit"])
    path = random.choice(folders + 2 * leaves)
    plain = not path.is_symlink() and (path.is_file() or path.is_dir())
    if action == "owner":
        os.lchown(path, random.choice([0, 7, 70_000]), random.choice([0, 8]))
    elif action == "mode" and not path.is_symlink():
        path.chmod(random.choice([0, 0o640, 0o4755, 0o2755, 0o6711]))
    elif action == "time":
        os.utime(path, ns=(0, random.randrange(2 * 10**18)), follow_symlinks=False)
    elif action == "xattr":
        choices = [("trusted.t", random.randbytes(2))]
        choices += [("user.u", b""), ("system.posix_acl_access", ACL)] * plain
        choices += [("system.posix_acl_default", ACL)] * (plain and path.is_dir())
        choices += [("security.capability", CAPABILITY)] * (plain and path.is_file())
        os.setxattr(path, *random.choice(choices), follow_symlinks=False)
    elif action == "edit" and plain and path.is_file():
        path.write_bytes(path.read_bytes() + random.randbytes(3))
    elif action == "make":
        make(random.choice(folders) / random.choice(NAMES), leaves, outside, random)


def make(path, leaves, outside, random):
    shutil.rmtree(path) if path.is_dir() and not path.is_symlink() else path.unlink(True)
    leaves = [leaf for leaf in leaves if os.path.lexists(leaf)]
    kind = random.choice(["file", "file", "folder", "symbolic", "hard", "hard", "special", "none"])
    if kind == "file":
        path.write_bytes(random.choice([b"", b"same", bytes(9000), Random(1).randbytes(3000)]))
    elif kind == "folder":
        path.mkdir()
    elif kind == "symbolic":
        path.symlink_to(random.choice([outside / "a", "nowhere"]))
    elif kind == "hard" and (others := leaves + [outside / "a"] * ("into" in path.parts)):
        os.link(random.choice(others), path, follow_symlinks=False)
    elif kind == "special":
        mode = random.choice([stat.S_IFCHR, stat.S_IFBLK, stat.S_IFIFO, stat.S_IFSOCK])
        os.mknod(path, mode | 0o640, os.makedev(1, random.choice([3, 5])))


@given(st.integers(0, 2**32), st.sampled_from([FixedChunks(1000), PIECES]))
def test_any_changes_on_both_sides_are_mirrored_wholly(tmp_path_factory, seed, cut):
    root, random = tmp_path_factory.mktemp("trees"), Random(seed)
    served, into = write_tree(root / "served", {}), write_tree(root / "into", {})
    outside = write_tree(root / "outside", {"a": b"same"})
    untouched, source = describe_wholly(outside), source_of(served, cut)
    for _ in range(4):
        for _ in range(random.randint(0, 20)):
            disturb(random.choice([served, served, into]), outside, random)
        source.rescan()
        if random.random() < 0.5:
            with surveyed(source, into, archive=True, delete=True) as cut_short:
                cut_short.prepare()
                chunks = range(cut_short.manifest.chunks)
                supply(cut_short, source, random.sample(chunks, len(chunks) // 2))
                cut_short.commit()
        copy(source, into, archive=True, delete=True)
        assert describe_wholly(into) == describe_wholly(served)
        assert describe_wholly(outside) == untouched
    with surveyed(source, into, archive=True, delete=True) as again:
        assert again.dry_run() == []
    if shutil.which("rsync") and seed % 4 == 0:
        compare = "rsync", "-niaHAXc", "--numeric-ids", "--delete", f"{served}/", into
        assert subprocess.run(compare, capture_output=True, check=True).stdout == b""
