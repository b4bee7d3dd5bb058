"""A true copy: attributes, links, changes of kind, and deletion."""

import errno
import os
import shutil
import stat
import subprocess
from contextlib import ExitStack
from itertools import count
from pathlib import Path
from random import Random

import pytest
from hypothesis import given
from hypothesis import strategies as st
from support.broadcast_folders import (
    CHUNKS,
    NOBODY,
    PIECES,
    acl,
    copy,
    describe,
    describe_wholly,
    source_of,
    supply,
    surveyed,
    unprivileged,
)
from support.broadcast_processes import random_files, read_tree, write_tree

from bidcast.broadcast import Change, TransferError
from bidcast.broadcast.fs.folder import DirHandle
from bidcast.broadcast.fs.hash_cache import HashCache
from bidcast.broadcast.fs.locks import FolderRegistry, Use, lock_folder
from bidcast.broadcast.fs.patterns import Excludes
from bidcast.broadcast.fs.source import Source
from bidcast.broadcast.mirror import preflight, space
from bidcast.broadcast.mirror.part_files import hidden_path
from bidcast.broadcast.wire.chunking import FixedChunks

as_root = pytest.mark.skipif(os.geteuid() != 0, reason="changing owners needs root")


@pytest.fixture
def served(tmp_path):
    return write_tree(tmp_path / "served", {"a": b"data", "d/b": b"more"})


@pytest.fixture
def into(tmp_path):
    return write_tree(tmp_path / "into", {})


def mode(path):
    return path.lstat().st_mode & 0o7777


def test_modes_times_and_links_arrive_also_when_only_they_change(served, into):
    (served / "link").symlink_to("../outside")
    for number, (file, folder) in enumerate([(0o600, 0o700), (0o755, 0o1755)]):
        (served / "a").chmod(file)
        (served / "d").chmod(folder)
        for name in ("a", "d", "link", "."):
            os.utime(served / name, ns=(0, 10**18 + 1 + number * 10**9), follow_symlinks=False)
        mirror = copy(source_of(served), into)
        assert describe(into) == describe(served)
    assert (mirror.plan.write, mirror.plan.links) == ([], [])


def test_setuid_and_setgid_are_never_copied_and_a_shared_folder_keeps_its_own(served, into):
    (served / "a").chmod(0o6755)
    (served / "d").chmod(0o2750)
    into.chmod(0o2775)
    copy(source_of(served), into)
    assert (mode(into / "a"), mode(into)) == (0o755, 0o2000 | mode(served))
    copy(source_of(served), plain := write_tree(into.with_name("plain"), {}))
    assert mode(plain / "d") == 0o750


@pytest.mark.parametrize("perms", [True, False])
@pytest.mark.parametrize("other_name", [False, True])
def test_an_unchanged_file_keeps_its_setuid_bit(tmp_path, served, into, perms, other_name, caplog):
    for root in (served, write_tree(into, {"a": b"data"})):
        (root / "a").chmod(0o4755)
    os.utime(into / "a", (5, 5))
    if other_name:  # then a new time means a new file
        os.link(into / "a", tmp_path / "outside")
    copy(source_of(served), into, perms=perms)
    assert (mode(into / "a"), (into / "a").stat().st_mtime > 5) == (0o4755, True)
    assert "has lost" not in caplog.text


@pytest.mark.parametrize(("contents", "served_mode"), [(b"older", 0o4755), (b"data", 0o755)])
def test_a_dropped_setuid_bit_is_reported(served, into, contents, served_mode, caplog):
    (served / "a").chmod(served_mode)
    (write_tree(into, {"a": contents}) / "a").chmod(0o4755)
    copy(source_of(served), into)
    assert mode(into / "a") == 0o755
    assert "'a' has lost its setuid bit; only --archive sets those" in caplog.messages


@as_root
@pytest.mark.parametrize("name", ["a", "d"])
def test_a_device_node_is_not_replaced(served, into, name):
    os.mknod(into / name, stat.S_IFCHR | 0o600, os.makedev(1, 3))
    with pytest.raises(TransferError, match=f"'{name}' is a device node here"):
        copy(source_of(served), into, delete=True)
    assert [(path.name, path.is_char_device()) for path in into.iterdir()] == [(name, True)]


def test_without_perms_a_new_file_gets_what_open_would_give_it_there(served, into, monkeypatch):
    default = acl((1, 7, -1), (2, 7, 1234), (4, 5, -1), (16, 7, -1), (32, 0, -1))
    (into / "d").mkdir()
    try:
        os.setxattr(into / "d", "system.posix_acl_default", default)
    except OSError:
        pytest.skip("this file system has no ACLs")
    monkeypatch.delattr(os, "umask")  # which other threads would feel
    copy(source_of(served), into, perms=False)
    write_tree(into, {"by open": b"", "d/by open": b""})
    found = describe_wholly(into)
    for ours, model in (("a", "by open"), ("d/b", "d/by open")):
        assert (found[ours][1], found[ours][6]) == (found[model][1], found[model][6])
    assert mode(into / "d/b") == 0o660


@as_root
def test_another_users_folder_stops_nothing_else(served, into, caplog):
    copy(source_of(served), into, delete=True)  # for the imports
    with unprivileged() as root:
        served = write_tree(root / "served", {"a": b"new", "theirs/x": b"new", "z/b": b"new"})
        into = write_tree(root / "into", {"gone": b"", "z/gone": b""})
        (served / "z").chmod(0o550)
        os.seteuid(0)
        write_tree(into, {"__pycache__/m.pyc": b"", "theirs/x": b"old", "closed/secret": b""})
        (into / "closed").chmod(0o700)
        os.seteuid(NOBODY)
        with pytest.raises(TransferError, match=r"3 paths failed, such as '__pycache__/m.pyc'"):
            copy(source_of(served), into, delete=True)
        assert [line.split(":")[0] for line in caplog.messages[-3:]] == [
            *("'__pycache__/m.pyc'", "'closed'", "'theirs/x'")
        ]
        assert sorted(os.listdir(into)) == ["__pycache__", "a", "closed", "theirs", "z"]
        assert describe(into / "z") == describe(served / "z")


@pytest.mark.parametrize("asked", [{"exclude": ["lost+found"]}, {"patterns": ["d"]}], ids=str)
def test_what_the_server_cannot_read_is_no_failure_if_it_is_not_wanted(served, into, asked):
    copy(source_of(served), into, delete=True, **asked)  # for the imports
    with unprivileged() as root:
        served = write_tree(root / "served", {"d/a": b"1", "lost+found/x": b""})
        into = write_tree(root / "into", {"d/gone": b"", "lost+found/mine": b""})
        (served / "lost+found").chmod(0)
        copy(source_of(served), into, delete=True, **asked)
        assert sorted(read_tree(into)) == ["d/a", "lost+found/mine"]


def test_more_deletions_than_allowed_means_none(served, into):
    write_tree(into, {"x": b"", "e/y": b""})
    with pytest.raises(
        TransferError, match=r"3 paths are to be deleted, .* --max-delete 2, so nothing"
    ):
        copy(source_of(served), into, delete=True, max_delete=2)
    assert sorted(read_tree(into)) == ["a", "d/b", "e/y", "x"]
    assert copy(source_of(served), into, delete=True, max_delete=3).tally.deleted == 3


def test_a_renamed_file_is_renamed_here_too_or_else_copied(tmp_path, into, monkeypatch):
    files = random_files(3, 5000)
    source = source_of(write_tree(tmp_path / "new/now", files).parent, PIECES)
    inode = (write_tree(into / "before", files) / "file-0").stat().st_ino
    replace, refused = os.replace, []

    def across_mounts(old, *args, **options):
        if old == "file-1":
            refused.append(old)
            raise OSError(errno.EXDEV, "Invalid cross-device link")
        replace(old, *args, **options)

    monkeypatch.setattr(os, "replace", across_mounts)
    mirror = copy(source, into, delete=True)
    assert refused
    assert (mirror.inventory.received_bytes, mirror.tally.deleted) == (0, 4)
    assert (describe(into), (into / "now/file-0").stat().st_ino) == (
        describe(tmp_path / "new"),
        inode,
    )


@pytest.mark.parametrize("cut", [CHUNKS, PIECES], ids=["chunks", "pieces"])
def test_the_calls_for_a_deep_tree_grow_in_step_with_its_depth(tmp_path, cut, monkeypatch):
    def opens(depth):
        root, calls, real = write_tree(tmp_path / str(depth), {}), count(), os.open
        for side, name in (("served", "d"), ("into", "e")):
            folder = root / side
            for _ in range(depth):
                folder = write_tree(folder, {"f": side.encode()}) / name
        with monkeypatch.context() as patch:
            patch.setattr(os, "open", lambda *a, **k: real(*a, **k) if next(calls) >= 0 else None)
            copy(source_of(root / "served", cut), root / "into", delete=True)
        assert describe(root / "into") == describe(root / "served")
        return next(calls)

    assert opens(200) < 2.2 * opens(100)


def test_a_private_folder_is_closed_before_anything_is_written_in_it(served, into):
    (served / "d").chmod(0o700)
    write_tree(into, {"d/old": b""})
    with surveyed(source_of(served), into) as mirror:
        mirror.prepare()
        assert mode(into / "d") == 0o700


def test_each_attribute_can_be_turned_off(served, into):
    (served / "link").symlink_to("a")
    (served / "a").chmod(0o600)
    (served / "d/b").chmod(0o700)
    os.utime(served / "a", (5, 5))
    write_tree(into, {"a": b"old"})
    (into / "a").chmod(0o640)
    umask = os.umask(0o027)
    try:
        copy(source_of(served), into, perms=False, times=False, links=False)
    finally:
        os.umask(umask)
    assert [mode(into / name) for name in ("a", "d", "d/b")] == [0o640, 0o750, 0o750]
    assert (into / "a").stat().st_mtime >= (served / "d/b").stat().st_mtime
    assert not os.path.lexists(into / "link")


@as_root
@pytest.mark.parametrize(("owner", "expected"), [(True, (12, 34)), (False, (0, 0))])
def test_a_replaced_file_keeps_its_owner(served, into, owner, expected):
    os.chown(write_tree(into, {"a": b"old"}) / "a", 12, 34)
    copy(source_of(served), into, owner=owner)
    assert ((into / "a").stat().st_uid, (into / "a").stat().st_gid) == expected


def test_attributes_never_reach_a_files_other_names(tmp_path, served, into):
    outside = write_tree(tmp_path / "outside", {"a": b"data"})
    os.link(outside / "a", into / "a")
    (served / "a").chmod(0o400)
    before = describe(outside)
    assert copy(source_of(served), into).inventory.received_bytes == 4
    assert (describe(into), describe(outside)) == (describe(served), before)


def test_the_top_keeps_its_own_mode_under_patterns_or_if_it_is_shared(served, into):
    for own, patterns in ((0o700, ["d"]), (0o1777, [])):
        into.chmod(own)
        copy(source_of(served), into, patterns=patterns)
        assert mode(into) == own


def test_read_only_folders_are_updated_by_an_ordinary_user(served, into):
    copy(source_of(served), into)  # for the imports, which that user may be unable to read
    with unprivileged() as root:
        served, into = write_tree(root / "served", {"d/a": b"1"}), write_tree(root / "into", {})
        for files in ({"d/gone": b"2"}, {"d/new": b"3"}):
            (served / "d").chmod(0o755)
            (served / "d/gone").unlink(missing_ok=True)
            write_tree(served, files)
            (served / "d").chmod(0o555)
            copy(source_of(served), into, delete=True)
            assert describe(into) == describe(served)


def test_a_file_and_a_folder_swap_kinds_and_files_are_lost_only_under_delete(served, into):
    write_tree(into, {"a/deep/precious": b"keep", "d": b"was a file"})
    before = describe(into)
    with pytest.raises(TransferError, match="would lose 'a/deep/precious', so it needs --delete"):
        copy(source_of(served), into)
    with pytest.raises(TransferError, match="which is protected"):
        copy(source_of(served), into, delete=True, exclude=["precious"])
    assert describe(into) == before
    with surveyed(source := source_of(served), into, delete=True) as mirror:
        mirror.prepare()
        supply(mirror, source)
        mirror.commit()
        assert (into / "a/deep/precious").exists()
        mirror.finish()
    assert describe(into) == describe(served)


def test_empty_folders_give_way_without_delete(served, into):
    (into / "a/empty/too").mkdir(parents=True)
    copy(source_of(served), into)
    assert describe(into) == describe(served)


def test_delete_keeps_to_the_patterns_and_spares_what_either_side_leaves_out(served, into):
    os.mkfifo(served / "d/pipe")
    spared = ["other", "d/x.log", "d/old/y.tmp", "d/pipe", "d/key.json", "d/cache/z"]
    write_tree(into, dict.fromkeys([*spared, "d/gone", "d/old/gone", "d/all/of/it"], b"?"))
    private = [into / "d/key.json", into / "d/cache"]
    options = {"patterns": ["d"], "exclude": ["*.tmp"], "private": private}
    mirror = copy(source_of(served, exclude=["*.log"]), into, delete=True, **options)
    assert (sorted(read_tree(into)), mirror.tally.deleted) == (sorted([*spared, "d/b"]), 5)


def test_delete_never_goes_through_a_link_nor_takes_what_has_changed_since(tmp_path, served, into):
    outside = write_tree(tmp_path / "outside", {"x": b"keep"})
    write_tree(into, {"swapped/x": b"keep", "edited": b"old", "filled/old": b""})
    (into / "link").symlink_to(outside)
    with surveyed(source := source_of(served), into, delete=True) as mirror:
        mirror.prepare()
        supply(mirror, source)
        shutil.rmtree(into / "swapped")
        (into / "swapped").symlink_to(outside)
        write_tree(into, {"edited": b"new work", "filled/new": b"work"})
        mirror.finish()
    assert read_tree(outside) == {"x": b"keep"}
    assert sorted(os.listdir(into)) == ["a", "d", "edited", "filled", "swapped"]


@pytest.mark.parametrize("closed", ["a", "d", "."])
def test_nothing_is_deleted_if_the_server_cannot_read_everything(served, into, closed):
    copy(source_of(served), into)
    with unprivileged() as root:
        served = write_tree(root / "served", {"a": b"1", "d/b": b"2", "c": b"3"})
        into, source = write_tree(root / "into", {"d/b": b"2", "extra": b"4"}), source_of(served)
        (served / closed).chmod(0)
        source.rescan()
        with pytest.raises(TransferError, match=r"(could not|cannot) read .* nothing was deleted"):
            copy(source, into, delete=True)
        assert {"d/b", "extra"} <= read_tree(into).keys()
        assert (into / "c").exists() == (closed != ".")


def test_a_plan_lists_every_change_and_makes_none(served, into):
    (served / "link").symlink_to("a")
    copy(source_of(served), into)
    write_tree(served, {"a": b"longer", "new/c": b"x"})
    write_tree(into, {"gone": b"123"})
    (into / "d/b").chmod(0o600)
    before = describe(into)
    with surveyed(source_of(served), into, delete=True, times=False) as mirror:
        assert mirror.dry_run() == [
            *(Change("update", "a", 6), Change("attributes", "d/b"), Change("delete", "gone", 3)),
            *(Change("create", "new/"), Change("create", "new/c", 1)),
        ]
    assert describe(into) == before


def test_partial_files_go_once_no_served_file_and_no_other_fetch_needs_them(served, into):
    kept = [hidden_path("a"), hidden_path("busy/x"), "mine.bidcast-part"]
    write_tree(into, dict.fromkeys([*kept, hidden_path("d/gone"), hidden_path("old/x")], b"da"))
    with ExitStack() as stack:
        assert lock_folder(into / "busy", into / "unused", Use.WRITTEN, stack)
        copy(source_of(served), into, exclude=["a"])
    assert sorted(read_tree(into)) == sorted([*kept, "d/b"])


@pytest.mark.parametrize("names", [("Readme", "README"), ("d/é", "d/e\u0301"), ("X/1", "x/2")])
def test_names_that_collide_are_refused_only_where_they_would_merge(
    served, into, monkeypatch, names
):
    source = source_of(write_tree(served, dict.fromkeys(names, b"")))
    with monkeypatch.context() as patch:
        exact = DirHandle.at
        patch.setattr(DirHandle, "at", lambda self, path: exact(self, preflight.fold(path)))
        with pytest.raises(TransferError, match="would be one name on this file system"):
            copy(source, into)
    assert list(into.iterdir()) == []
    copy(source, into)
    assert describe(into) == describe(served)


def test_delete_spares_a_served_file_that_is_spelt_otherwise_here(served, into, monkeypatch):
    copy(source := source_of(served), into)
    exact, listing = DirHandle.at, DirHandle.list
    monkeypatch.setattr(DirHandle, "at", lambda self, path: exact(self, path.lower()))
    monkeypatch.setattr(DirHandle, "list", lambda *a: ((n.title(), s) for n, s in listing(*a)))
    monkeypatch.setattr(DirHandle, "enter", lambda v, f, enter=DirHandle.enter: enter(v, f.lower()))
    with surveyed(source, into, delete=True) as mirror:
        assert "A" in mirror.plan.delete
        mirror.prepare()
        supply(mirror, source)
        mirror.finish()
    assert read_tree(into) == read_tree(served)


@pytest.mark.parametrize("name", ["..\\x", "c:x", "a:stream", "d/NUL", "com1.txt", "x./y", "a?"])
def test_windows_refuses_names_that_it_would_take_for_something_else(name):
    preflight.check_spelling(["console/null.txt", ".a b"], "win32")
    preflight.check_spelling([name], "linux")
    with pytest.raises(TransferError, match="Windows cannot have the name"):
        preflight.check_spelling([name], "win32")


NAMES = "a", "b", "é", os.fsdecode(b"\xff\n")


def disturb(root, outside, random):
    """Make one random change, without following a link."""
    folders = [Path(folder) for folder, _, _ in os.walk(root)]
    path = random.choice(folders) / random.choice(NAMES)
    files = [p for f in folders for p in f.iterdir() if p.is_file() and not p.is_symlink()]
    action = random.choice(["file", "file", "folder", "link", "remove", "mode", "time", "edit"])
    if action in ("mode", "time", "edit"):
        path = random.choice([p for p in files if p.stat().st_nlink == 1] or folders)
        if action == "mode":
            path.chmod(random.choice([0o700, 0o755, 0o711]))
        elif action == "time" or path.is_dir():
            os.utime(path, ns=(0, random.randrange(2 * 10**18)))
        else:
            data = path.read_bytes()
            path.write_bytes(data[:500] + random.randbytes(3) + data[random.choice([500, 503]) :])
        return
    data = random.choice([b"", bytes(5000), random.randbytes(3000), *map(Path.read_bytes, files)])
    shutil.rmtree(path) if path.is_dir() and not path.is_symlink() else path.unlink(True)
    if action == "folder":
        path.mkdir()
    elif action == "link":
        path.symlink_to(random.choice([outside, outside / "a", "..", "a", "nowhere"]))
    elif action == "file" and root.name == "into" and random.random() < 0.3:
        os.link(outside / "a", path)
    elif action == "file":
        path.write_bytes(data)


@given(st.integers(0, 2**32), st.sampled_from([CHUNKS, PIECES]))
def test_any_changes_on_both_sides_are_mirrored_and_nothing_outside_is_touched(
    tmp_path_factory, seed, cut
):
    root, random = tmp_path_factory.mktemp("trees"), Random(seed)
    served, into = write_tree(root / "served", {}), write_tree(root / "into", {})
    outside = write_tree(root / "outside", {"a": bytes(5000), "b/a": b"precious"})
    untouched, source = (
        describe(outside),
        source_of(served, cut if cut.piece_size else FixedChunks(1000)),
    )
    for _ in range(3):
        for _ in range(random.randint(0, 14)):
            disturb(random.choice([served, served, into]), outside, random)
        source.rescan()
        with surveyed(source, into, delete=True) as cut_short:
            cut_short.prepare()
            chunks = range(cut_short.manifest.chunks)
            supply(cut_short, source, random.sample(chunks, len(chunks) // 2))
            cut_short.commit()
        copy(source, into, delete=True)
        assert (describe(into), describe(outside)) == (describe(served), untouched)
    if shutil.which("rsync") and seed % 4 == 0:
        compare = "rsync", "-n", "-a", "-c", "-i", "--delete", f"{served}/", into
        assert subprocess.run(compare, capture_output=True, check=True).stdout == b""


@pytest.mark.parametrize(("pattern", "got"), [("/d", ["d/b"]), (".", ["a", "d/b"])])
def test_a_pattern_may_name_the_top(tmp_path, pattern, got):
    source = source_of(write_tree(tmp_path / "s", {"a": b"1", "d/b": b"2"}))
    copy(source, into := write_tree(tmp_path / "c", {}), patterns=[pattern])
    assert sorted(read_tree(into)) == got


@pytest.mark.parametrize("how", ["link", "rename", "link on the way"])
def test_delete_spares_whatever_stands_under_the_name_that_a_server_was_given(served, into, how):
    write_tree(into, {"v1/sub/x": b"1", "v2/sub/x": b"2", "stray": b""})
    named = into / "current"
    (into / "v1").rename(named) if how == "rename" else named.symlink_to("v1")
    with FolderRegistry() as registry:
        root = named / "sub" if how == "link on the way" else named
        Source(root, HashCache(None, CHUNKS), CHUNKS.size, Excludes(()), (), registry=registry)
        named.rename(into / "before")
        (into / "v2").rename(named) if how == "rename" else named.symlink_to("v2")
        copy(source_of(served), into, delete=True)
    assert ((named / "sub/x").read_bytes(), (into / "stray").exists()) == (b"2", False)


def test_delete_spares_every_link_of_a_chain_to_a_served_folder(tmp_path, served, into):
    write_tree(tmp_path / "elsewhere", {"x": b"1"})
    write_tree(into, {})
    for name, target in (("l1", "../elsewhere"), ("l2", "l1"), ("l3", "l2")):
        (into / name).symlink_to(target)
    with FolderRegistry() as registry:
        registry.mark_names(into / "l3", Use.SERVED)
        copy(source_of(served), into, delete=True)
    assert (into / "l3/x").read_bytes() == b"1"


def test_room_is_made_only_once_something_arrives_and_never_silently(
    served, into, monkeypatch, caplog
):
    write_tree(served, {"new": Random(1).randbytes(100_000)})
    write_tree(into, {"old": Random(2).randbytes(100_000)})
    monkeypatch.setattr(space, "free_space", lambda folder: 50_000)
    source = source_of(served, FixedChunks(10_000))
    with surveyed(source, into, delete=True) as mirror:
        mirror.dry_run()
        assert "would delete 'old' before the new ones are whole" in caplog.text
        mirror.prepare()
        mirror.commit()
        assert (into / "old").exists()
        supply(mirror, source)
        assert ("is deleting 'old'" in caplog.text, (into / "old").exists()) == (True, False)
