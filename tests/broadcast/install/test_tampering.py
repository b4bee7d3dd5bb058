"""Whatever is written to, removed from or planted in a folder of ``--keep``, and full disks."""

import os
import shutil
import subprocess
import time
from pathlib import Path
from random import Random
from types import SimpleNamespace

import pytest
from support.broadcast_folders import describe
from support.broadcast_processes import make_key, read_tree, wait_until, write_tree
from support.broadcast_site import SHARED, fails_for, logging_as

from bidcast.broadcast import TransferError, rollback
from bidcast.broadcast.fs import source
from bidcast.broadcast.fs.hash_cache import HashCache
from bidcast.broadcast.server import watcher

DAY = 86_400 * 10**9


def overwrite_unnoticeably(path):
    before = path.stat()
    with path.open("r+b") as file:
        file.write(b"evil")
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))


def test_a_cache_that_missed_some_releases_is_not_believed(site, monkeypatch, tmp_path):
    def with_cache(name, **options):
        monkeypatch.setenv("BIDCAST_FOLDER_CACHE", str(tmp_path / name))
        site.take(keep=1, **options)

    with_cache("one")
    for version in ("v2", "v3"):
        site.ship(version)
        with_cache("other")
    site.ship("v1")
    with_cache("one", release="v1")
    assert read_tree(site.into / "current") == read_tree(site.served)


def test_a_write_that_puts_the_time_back_does_not_reach_the_next_release(site):
    site.take()
    overwrite_unnoticeably(site.into / "current/file-0")
    site.ship("v2")
    site.take()
    assert read_tree(site.into / "current") == read_tree(site.served)


def test_linking_and_pruning_have_no_unchanged_file_hashed_again(site, monkeypatch):
    hashed, hash = [], HashCache.hash

    def noting(self, handle, path, advance):
        if site.into in handle.folder.path.parents:
            hashed.append(path)
        return hash(self, handle, path, advance)

    monkeypatch.setattr(HashCache, "hash", noting)
    for version in ("v2", "v3", "v4"):
        site.ship(version)
        site.take(keep=1)
    assert not set(hashed) & set(SHARED)
    overwrite_unnoticeably(site.into / "current/file-0")
    site.take(keep=1)
    assert "file-0" in hashed


def test_added_files_are_ignored(site, caplog):
    site.take()
    write_tree(site.into / "current", {f"__pycache__/{n}.pyc": b"code" for n in range(3)})
    site.take(exec="false")
    site.ship("v2")
    site.take(max_delete=0)
    assert not (site.into / "current/__pycache__").exists()
    rollback(site.into)
    assert (site.into / "current/__pycache__/0.pyc").exists()
    assert "written to" not in caplog.text


def test_what_a_failed_hook_wrote_through_a_hard_link_is_mended(site):
    hook = f'{fails_for("v2")} || {{ echo junk >> "$BIDCAST_RELEASE_DIR/file-0"; false; }}'
    follower = site.follow("--exec", hook, "--on-rollback", logging_as("undo"))
    before = describe((site.into / "current").resolve())
    site.ship("v2")
    follower.says("'file-0' has been written to")
    wait_until(lambda: site.log() == ["undo-v1"] * 2)
    assert describe((site.into / "current").resolve()) == before


def test_a_release_that_cannot_be_made_whole_is_not_restarted(site):
    hooks = {"exec": fails_for("v2"), "on_rollback": logging_as("undo")}
    site.ship("v1", {"own": b"1"})
    site.take(**hooks)
    site.ship("v2", {"own": b"2"})
    for name in ("file-0", "own"):
        site.remove(f"current/{name}")
    for message in ("is rolled back", "is not taken again"):
        with pytest.raises(TransferError, match=message):
            site.take(**hooks)
    assert ((site.into / "current/file-0").exists(), site.log()) == (True, ["undo-v1"])
    assert "'own' is missing" in site.client()["note"]


def test_if_the_release_in_use_is_gone_the_one_before_stands_in(site):
    site.take()
    site.ship("v2")
    site.remove(f"releases/{site.take().release}")
    with pytest.raises(TransferError, match="and not 'v7'"):
        site.take(release="v7")
    assert site.version() == "v1"
    site.take()
    assert site.version() == "v2"


def _plant_link(site, name):
    if os.path.lexists(site.into / name):
        site.remove(name)
    (site.into / name).symlink_to(site.root / "outside")


def _plant_folder(site, name):
    site.remove(name)
    write_tree(site.into / name, {"mine": b"data"})


def _plant_pipe(site, name):
    site.remove(name)
    os.mkfifo(site.into / name)


SLIPS = [
    lambda site: shutil.rmtree(site.into),
    lambda site: site.remove("releases"),
    lambda site: site.remove("releases/.state.json"),
    lambda site: site.remove("current/file-0"),
    lambda site: (site.into / "releases/.state.json").write_text("{}"),
    lambda site: _plant_link(site, "releases/.building"),
    lambda site: _plant_link(site, "releases/.state.json"),
    lambda site: _plant_link(site, "releases/.lock"),
    lambda site: _plant_link(site, "releases/.0.removing"),
    lambda site: _plant_link(site, os.readlink(site.into / "current")),
    lambda site: _plant_link(site, "releases"),
    lambda site: _plant_link(site, "current"),
    lambda site: _plant_folder(site, "current"),
    lambda site: _plant_folder(site, "releases/.hook"),
    lambda site: _plant_pipe(site, "releases/.state.json"),
]
LOOKS_SOONER = "from bidcast.broadcast.install import keeper; keeper._LOOK_SECONDS = 0.9"


def test_a_follower_recovers_from_any_slip_keeps_its_guards_and_touches_nothing_outside(
    site, monkeypatch
):
    monkeypatch.setattr(watcher, "STILL_SECONDS", 0.2)
    monkeypatch.setattr(watcher, "_STEP_SECONDS", 0.05)
    outside = write_tree(site.root / "outside", {"precious": b"data"})
    shutil.copytree(site.served, site.root / "oldest")
    before = describe(outside)
    site.ship("v2")
    follower = site.follow(prelude=LOOKS_SOONER)
    for number, slip in enumerate(SLIPS, 3):
        slip(site)
        if number % 3 == 0:  # it needs no new release to notice
            wait_until(lambda: site.version() and (site.into / "current/file-0").exists())
        site.ship(f"v{number}")
        site.comes_to_run(f"v{number}")
        assert read_tree(site.into / "current") == read_tree(site.served)
    assert describe(outside) == before
    assert [path.read_bytes() for path in site.into.glob("current.*/mine")] == [b"data"]

    shutil.rmtree(site.served)
    shutil.rmtree(site.into)
    (site.root / "oldest").rename(site.served)
    follower.says("was signed before")
    assert "another fetch is writing" in site.start().ends(2).log


def test_a_folder_in_the_place_of_a_file_gives_way(site):
    site.take()
    _plant_folder(site, "current/version")
    site.take()
    assert read_tree(site.into / "current") == read_tree(site.served)


@pytest.mark.parametrize("damage", [b"", b'{"format": 2, "current": 7}', b"\xff\0", None])
def test_a_damaged_record_costs_no_release(site, damage, caplog):
    for version in ("v1", "v2", "v3"):
        site.ship(version)
        site.take(keep=3)
    record = site.into / "releases/.state.json"
    record.unlink() if damage is None else record.write_bytes(damage)
    assert site.take(keep=3, exec="false").received == 0
    assert ("is damaged, so it is made anew" in caplog.text) == bool(damage)
    assert site.kept() == ["v1", "v2", "v3"]
    rollback(site.into)
    assert site.version() == "v2"


def test_a_release_that_is_dated_ahead_is_withheld(site, monkeypatch):
    site.take()
    with monkeypatch.context() as wrong_clock:
        later = time.time_ns() + 365 * DAY
        wrong_clock.setattr(time, "time_ns", lambda: later)
        site.ship("v2")
    assert site.take().release_name == "v1"
    assert "its signature is dated" in site.server.status()["problems"][0]
    site.sign("v2")
    assert site.take().release_name == "v2"


def test_a_server_whose_clock_was_behind_offers_the_release_once_it_is_right(site, monkeypatch):
    site.follow()
    behind = SimpleNamespace(time_ns=lambda: time.time_ns() - 9 * DAY, monotonic=time.monotonic)
    with monkeypatch.context() as wrong_clock:
        wrong_clock.setattr(source, "time", behind)
        site.ship("v2")
        wait_until(lambda: site.server.status()["problems"])
    site.comes_to_run("v2")


def test_a_key_that_is_no_longer_trusted_sets_no_floor(site, monkeypatch):
    with monkeypatch.context() as wrong_clocks:
        later = time.time_ns() + 365 * DAY
        wrong_clocks.setattr(time, "time_ns", lambda: later)
        site.sign("v1")
        site.take()
    follower = site.follow()
    old, new = site.trust[0].read_bytes(), make_key(site.root / "new").read_bytes()
    site.ship("v2", key="new")
    follower.says("a key that no --trust names")
    site.trust[0].write_bytes(old + b"\n" + new)
    follower.says("sign with a new key and take the old one out of --trust")
    site.trust[0].write_bytes(new)
    site.comes_to_run("v2")


CLOCK_AHEAD = """
import os, time
real = time.time_ns
time.time_ns = lambda: real() + 10**17 * os.path.exists("clock-is-ahead")
"""


def test_a_release_that_seemed_expired_is_taken_once_the_clock_is_right(site):
    site.sign("v1", expires=30)
    Path("clock-is-ahead").touch()
    site.follow(prelude=CLOCK_AHEAD).says("expired on")
    Path("clock-is-ahead").unlink()
    site.comes_to_run("v1")


def _ship_large(site, number):
    site.ship(f"v{number}", {"large": Random(number).randbytes(1_000_000)})


@pytest.mark.parametrize(("keep", "kept"), [(3, ["v2", "v3", "v4"]), (1, ["v4"])])
def test_spare_releases_make_room_for_a_new_one(site, mounts, keep, kept):
    site.into = mounts.tmpfs(site.root / "disk", 3_600_000) / "into"
    for number in (1, 2, 3):
        _ship_large(site, number)
        site.take(keep=3)
    _ship_large(site, 4)
    site.take(keep=keep)
    assert site.kept() == kept


def test_no_release_goes_for_one_that_cannot_fit_anyway(site, mounts):
    site.into = mounts.tmpfs(site.root / "disk", 2_600_000) / "into"
    for number in (1, 2):
        _ship_large(site, number)
        site.take()
    site.ship("v3", {"large": Random(3).randbytes(2_000_000)})
    with pytest.raises(TransferError, match="the disk is too full"):
        site.take()
    assert site.kept() == ["v1", "v2"]


@pytest.mark.parametrize("keep", [2, None])
@pytest.mark.parametrize(
    ("option", "cause"), [("ro", "Read-only file system"), ("nr_inodes=40", "inodes|No space")]
)
def test_a_disk_that_takes_nothing_is_named_as_the_cause(site, mounts, option, cause, keep):
    site.into = mounts.tmpfs(site.root / "disk", 1 << 20) / "into"
    site.take(keep=keep)
    mounts.run("mount", "-o", f"remount,{option}", site.root / "disk")
    site.ship("v2", {f"new/{number}": b"x" for number in range(39)})
    with pytest.raises(TransferError, match=cause):
        site.take(keep=keep)


def test_pruning_goes_on_past_a_file_that_it_cannot_delete(site):
    site.ship("v1", {"a/stuck": b"1", "z/other": b"1"})
    stuck = site.into / "releases" / site.take(keep=1).release / "a/stuck"
    if subprocess.run(["chattr", "+i", stuck], capture_output=True).returncode:
        pytest.skip("files cannot be made immutable here")
    try:
        site.ship("v2", {"a/stuck": b"2"})
        site.take(keep=1)
        [left] = site.into.glob("releases/.*.removing")
        assert read_tree(left) == {"a/stuck": b"1"}
        assert "a/stuck: Operation not permitted" in site.client()["note"]
    finally:
        subprocess.run(["chattr", "-i", *site.into.rglob("stuck")], check=True)
    site.take(keep=1)
    assert (left.exists(), site.client()["note"]) == (False, "")


# Root keeps its number, and so reaches the test's files, but loses its power to ignore modes.
UNPRIVILEGED = "setpriv", "--bounding-set=-all", "--inh-caps=-all"


@pytest.mark.skipif(os.geteuid() or not shutil.which("setpriv"), reason="it needs root and setpriv")
@pytest.mark.parametrize("keep", [("--keep", 2), ()])
def test_without_privileges_closed_files_and_folders_are_fetched_once(site, run, keep):
    def ship(version, label):
        write_tree(site.served, {"closed/inside": b"secret" * 1000})
        os.setxattr(site.served / "file-0", "user.label", label)
        (site.served / "file-0").chmod(0o444)
        (site.served / "closed").chmod(0)
        site.ship(version)

    def take():
        args = "fetch", site.address, "--into", site.into, *keep, "--archive", "--exec", "echo ran"
        return run.bidcast(*args, inside=UNPRIVILEGED).ends()

    ship("v1", b"one")
    take()
    again = take()
    assert ("bytes received: 0)" in again.output, again.log) == (True, "")
    ship("v2", b"two")
    take()
    here = site.into / "current" if keep else site.into
    assert os.getxattr(here / "file-0", "user.label") == b"two"
    assert describe(f"{here}/") == describe(site.served)
