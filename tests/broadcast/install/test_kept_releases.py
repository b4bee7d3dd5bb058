"""``keep``, ``exec``, ``rollback`` and ``seed``: releases side by side, and other holdings."""

import os
import shlex
from itertools import count
from random import Random

import pytest
from support.broadcast_folders import describe
from support.broadcast_processes import make_key, random_files, read_tree, write_tree

from bidcast.broadcast import Server, TransferError, fetch, rollback, sign
from bidcast.model.errors import InputError

FILES = random_files(3, 60_000)


@pytest.fixture
def served(tmp_path):
    return write_tree(tmp_path / "served", FILES | {"d/version": b"1"})


@pytest.fixture
def address(tmp_path, served):
    with Server(served, tmp_path / "state", code="erasure", port=0) as server:
        yield server.address


@pytest.fixture
def into(tmp_path):
    return tmp_path / "into"


def kept(into):
    return {path.name for path in (into / "releases").iterdir() if path.name[0] != "."}


def version(into):
    return (into / "current/d/version").read_text()


def test_each_release_is_built_beside_the_last_and_old_ones_are_pruned(served, address, into):
    ids = []
    for number in "1234":
        write_tree(served, {"d/version": number.encode()})
        receipt = fetch(address, into, keep=2)
        ids.append(receipt.release)
        assert os.readlink(into / "current") == f"releases/{ids[-1]}"
        assert describe(into / "releases" / ids[-1]) == describe(served)
        assert kept(into) == set(ids[-2:])
        assert receipt.received == (1 if ids[1:] else 180_001)
    assert (into / "current/file-0").stat().st_nlink == 2


def test_building_a_release_alters_no_other_not_even_a_mode_or_a_time(served, address, into):
    first = into / "releases" / fetch(address, into, keep=3).release
    before = describe(first)
    (served / "file-0").chmod(0o600)
    os.utime(served / "file-1", (5, 5))
    (served / "file-2").write_bytes(FILES["file-2"] + b"more")
    (served / "d/version").unlink()
    receipt = fetch(address, into, keep=3)
    assert describe(first) == before
    assert describe(into / "releases" / receipt.release) == describe(served)
    assert receipt.received < 60_000


def test_a_release_that_was_damaged_here_is_fetched_again(served, address, into):
    fetch(address, into, keep=2)
    (into / "current/file-0").write_bytes(b"edited in place")
    assert fetch(address, into, keep=2).received == 60_000
    assert read_tree(into / "current") == read_tree(served)


KILL_AT_STEP = """
import os, signal
steps = iter(range({}))
def dying(call):
    def step(*args, **options):
        if next(steps, None) is None:
            os.kill(os.getpid(), signal.SIGKILL)
        return call(*args, **options)
    return step
import bidcast.broadcast.fs.folder
for name in ("rename", "replace", "symlink", "link", "unlink", "rmdir"):
    setattr(os, name, dying(getattr(os, name)))
"""


def test_after_a_kill_at_any_step_current_is_one_whole_release(run, served, address, into):
    write_tree(served, {"d/version": b"start", "d/twin": b"start"})
    fetch(address, into, keep=1)
    for steps in count():
        old = read_tree(served)
        write_tree(served, {"d/version": b"%d" % steps, "d/twin": b"%d" % steps})
        args = "fetch", address, "--into", into, "--keep", 1
        status = run.bidcast(*args, prelude=KILL_AT_STEP.format(steps), fresh=False).wait()
        assert read_tree(into / "current") in (old, read_tree(served))
        release = fetch(address, into, keep=1).release
        assert read_tree(into / "current") == read_tree(served)
        assert {path.name for path in (into / "releases").iterdir() if path.is_dir()} == {release}
        if status == 0:
            break
    assert steps > 10


def test_a_rollback_needs_no_server_and_holds_until_that_release_is_asked_for(
    served, address, into
):
    first = fetch(address, into, keep=3).release
    with pytest.raises(InputError, match="no earlier release"):
        rollback(into)
    write_tree(served, {"d/version": b"2"})
    second = fetch(address, into, keep=3).release
    assert (rollback(into), version(into)) == (first, "1")
    with pytest.raises(TransferError, match="not taken again, since it was rolled back here"):
        fetch(address, into, keep=3)
    assert version(into) == "1"
    assert fetch(address, into, keep=3, release=second).received == 0
    assert version(into) == "2"


def test_a_failed_hook_switches_back_and_a_newer_release_is_taken(tmp_path, served, address, into):
    log = shlex.quote(str(tmp_path / "log"))
    record = f'cat "$BIDCAST_RELEASE_DIR/d/version" >> {log}'
    hooks = {
        "exec": f'{record}; ! grep -q 2 "$BIDCAST_RELEASE_DIR/d/version"',
        "on_rollback": record,
    }
    for _ in range(2):
        fetch(address, into, keep=1, **hooks)
    write_tree(served, {"d/version": b"2"})
    with pytest.raises(TransferError, match="rolled back, since --exec exited with status 1"):
        fetch(address, into, keep=1, **hooks)
    with pytest.raises(TransferError, match="not taken again"):
        fetch(address, into, keep=1, **hooks)
    assert version(into) == "1"
    write_tree(served, {"d/version": b"3"})
    release = fetch(address, into, keep=1, **hooks).release
    assert ((tmp_path / "log").read_text(), kept(into)) == ("1213", {release})


def test_a_hook_that_a_kill_cut_short_runs_again(run, tmp_path, address, into):
    args = "fetch", address, "--into", into, "--keep", 2, "--exec"
    assert run.bidcast(*args, "kill -9 $PPID").wait() == -9
    assert "ran" in run.bidcast(*args, "echo ran").ends().log
    assert "ran" not in run.bidcast(*args, "echo ran").ends().log


def test_in_place_a_hook_runs_until_it_has_once_succeeded(tmp_path, address, into):
    with pytest.raises(TransferError, match="are here, but --exec exited with status 7"):
        fetch(address, into, exec="exit 7")
    for _ in range(2):
        fetch(address, into, exec=f"echo ran >> {shlex.quote(str(tmp_path / 'log'))}")
    assert (tmp_path / "log").read_text() == "ran\n"


def test_a_name_reaches_the_hook_only_as_text(tmp_path, monkeypatch, served, address, into):
    monkeypatch.chdir(tmp_path)
    name = "$(touch x); `touch x` '\" ../%s"
    make_key(tmp_path / "key")
    sign(served, tmp_path / "key", name=name)
    fetch(address, into, keep=1, exec='printf %s "$BIDCAST_RELEASE_NAME" > name')
    assert ((tmp_path / "name").read_text(), (tmp_path / "x").exists()) == (name, False)


def test_keep_and_a_plain_fetch_never_displace_each_other(address, into):
    write_tree(into, {"current/mine": b"data"})
    with pytest.raises(InputError, match="--keep needs this name"):
        fetch(address, into, keep=2)
    (into / "current").rename(into / "moved")
    fetch(address, into, keep=2)
    with pytest.raises(InputError, match="needs --keep"):
        fetch(address, into, delete=True)
    assert (into / "moved/mine").read_bytes() == b"data"


def test_under_keep_a_dry_run_and_max_delete_compare_with_the_release_in_use(served, address, into):
    fetch(address, into, keep=2)
    for name in ("file-0", "file-1"):
        (served / name).unlink()
    changes = fetch(address, into, keep=2, dry_run=True).changes
    assert [c.path for c in changes if c.action == "delete"] == ["file-0", "file-1"]
    with pytest.raises(TransferError, match="drops 2 paths"):
        fetch(address, into, keep=2, max_delete=1)
    assert len(kept(into)) == 1


@pytest.mark.parametrize("keep", [None, 2])
def test_seeds_count_as_held_and_are_never_changed(tmp_path, served, address, into, keep):
    seeds = write_tree(tmp_path / "seeds", {"folder/other-name": FILES["file-0"]})
    (seeds / "archive").write_bytes(FILES["file-1"] + Random(5).randbytes(50_000))
    before = describe(seeds)
    receipt = fetch(address, into, seed=[seeds / "folder", seeds / "archive"], keep=keep)
    assert 60_001 <= receipt.received < 110_000
    assert read_tree(into / "current" if keep else into) == read_tree(served)
    assert describe(seeds) == before
    assert (seeds / "folder/other-name").stat().st_nlink == 1


def test_a_seed_inside_the_folder_is_spared_by_delete(served, address, into):
    write_tree(into, {"old/copy": FILES["file-0"], "stray": b"x"})
    assert fetch(address, into, seed=[into / "old"], delete=True).received == 120_001
    assert read_tree(into) == read_tree(served) | {"old/copy": FILES["file-0"]}


def test_an_xor_server_is_refused_by_name(run, served, into):
    with pytest.raises(TransferError, match="need a server on --code erasure"):
        fetch(run.serve().address, into, keep=2)


def test_a_damaged_release_is_mended_where_it_lies(served, address, into, caplog):
    first = fetch(address, into, keep=2).release
    write_tree(served, {"d/version": b"2"})
    second = fetch(address, into, keep=2).release
    for path in ("d/version", "file-0"):  # of which the first release shares one
        (into / "current" / path).write_bytes(b"junk")
    fetch(address, into, keep=2)
    assert kept(into) == {first, second}
    assert read_tree(into / "current") == read_tree(served)
    assert rollback(into) == first
    assert "'file-0' has been written to" in caplog.text


@pytest.mark.parametrize("kept_bytes", [0, 100, None])
def test_a_listing_that_is_cut_short_or_gone_is_written_again(address, into, kept_bytes):
    listing = into / f"releases/.{fetch(address, into, keep=2).release}.listing"
    whole, inode = listing.read_bytes(), listing.stat().st_ino
    fetch(address, into, keep=2)
    assert listing.stat().st_ino == inode
    listing.unlink() if kept_bytes is None else os.truncate(listing, kept_bytes)
    fetch(address, into, keep=2)
    assert listing.read_bytes() == whole


@pytest.mark.parametrize("inside", ["current", "current/d", "current/new"])
def test_no_fetch_goes_into_a_kept_release(address, into, inside):
    fetch(address, into, keep=2)
    with pytest.raises(InputError, match="is in a kept release"):
        fetch(address, into / inside)


def test_a_mended_hook_or_a_new_signature_lifts_a_hold(tmp_path, served, address, into):
    with pytest.raises(TransferError, match="none is in use"):
        fetch(address, into, keep=2, exec="no-such-command")
    assert fetch(address, into, keep=2, exec="true").received == 0
    write_tree(served, {"d/version": b"2"})
    fetch(address, into, keep=2, exec="true")
    rollback(into)
    with pytest.raises(TransferError, match="not taken again"):
        fetch(address, into, keep=2, exec="exit 0")
    make_key(tmp_path / "key")
    sign(served, tmp_path / "key")
    fetch(address, into, keep=2)
    assert version(into) == "2"


def test_a_rollback_works_on_a_full_disk(tmp_path, served, address, mounts):
    disk = mounts.tmpfs(tmp_path / "disk", 1 << 20)
    first = fetch(address, disk / "app", keep=2).release
    write_tree(served, {"d/version": b"2"})
    fetch(address, disk / "app", keep=2)
    with pytest.raises(OSError, match="No space"):
        (disk / "log").write_bytes(bytes(1 << 20))
    assert rollback(disk / "app") == first
