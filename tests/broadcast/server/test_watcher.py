"""The watcher notices every way in which the served path comes to name other contents."""

import errno
import logging
import os
import queue
import shutil
import subprocess
import sys
import time
from contextlib import ExitStack
from pathlib import Path

import pytest
from support.broadcast_folders import PIECES, source_of
from support.broadcast_processes import PATIENCE, make_key, read_tree, wait_until, write_tree

from bidcast.broadcast import sign, wait_for_release
from bidcast.broadcast.client.status_client import StatusClient
from bidcast.broadcast.errors import Problems
from bidcast.broadcast.server import watcher

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="only Linux has these events")


class Watched:
    """A running watcher, and what a server would have read each time that it reported stillness."""

    def __init__(self, root, **options):
        self.source, self.problems = source_of(root, **options), Problems(logging.getLogger())
        self._readings = queue.Queue()
        self.thread = watcher.FolderWatcher(self.source.served, self._on_settling, self.problems)
        self.thread.start()
        self.next_reading()

    def _on_settling(self, settling):
        if not settling:
            self._readings.put(
                {file.path: file.size for file in self.source.rescan().manifest.files}
            )

    def next_reading(self):
        return self._readings.get(timeout=60)

    def comes_to_read(self, sizes):
        while self.next_reading() != sizes:
            pass


@pytest.fixture
def watch(monkeypatch):
    """Starts a quick watcher. It makes no routine listing, which would hide a dead watch."""
    seconds = {"STILL": 0.05, "_STEP": 0.01, "_POLL": 0.05, "_CHECK": 1e6}
    for name, value in seconds.items():
        monkeypatch.setattr(watcher, f"{name}_SECONDS", value)
    monkeypatch.setattr(watcher, "_POLL_FACTOR", 1)
    with ExitStack() as stack:

        def start(root, **options):
            watched = Watched(root, **options)
            stack.callback(watched.thread.stop)
            return watched

        yield start


def switch(link, target):
    link.with_name("next").symlink_to(target)
    link.with_name("next").replace(link)


def remake(live):
    shutil.rmtree(live)
    live.mkdir()


def remake_above(live):
    shutil.rmtree(live.parent)
    time.sleep(0.2)
    live.mkdir(parents=True)


def move_away(live):
    live.rename(live.with_name("old"))
    live.mkdir()


def switch_above(live):
    live.parent.rename(live.parent.with_name("old"))
    (live.parent.with_name("new") / "live").mkdir(parents=True)
    live.parent.symlink_to("new")


def remake_inside(live):
    shutil.rmtree(live / "d")
    (live / "d").mkdir()


@pytest.mark.parametrize("replace", [remake, remake_above, move_away, switch_above, remake_inside])
def test_a_folder_that_takes_the_place_of_another_is_watched(tmp_path, watch, replace):
    live = write_tree(tmp_path / "site/live", {"d/a": b"1"})
    watched = watch(live)
    replace(live)
    for size in 2, 3:
        write_tree(live, {"d/a": bytes(size)})
        watched.comes_to_read({"d/a": size})
    assert watched.problems.listed() == []


def test_a_folder_is_not_still_while_it_is_filled_where_there_was_no_watch(
    tmp_path, watch, monkeypatch
):
    """The copy goes on in the watcher's own pauses, so a busy machine cannot interrupt it."""
    live = write_tree(tmp_path / "live", {"old": b"1"})
    watched, names = watch(live), [f"new/file-{number}" for number in range(25)]
    steps = [lambda: remake(live), *(lambda n=n: write_tree(live, {n: b"1"}) for n in names)]
    sleep = watched.thread._sleep

    def copy_a_file_and_sleep(seconds):
        if seconds and steps:
            steps.pop(0)()
        sleep(seconds)

    monkeypatch.setattr(watched.thread, "_sleep", copy_a_file_and_sleep)
    assert watched.next_reading() == dict.fromkeys(names, 1)


def test_a_link_to_one_file_is_followed_wherever_it_is_switched(tmp_path, watch):
    write_tree(tmp_path, {"v1/app": b"1", "v2/app": b"22", "v2/other": b"333"})
    (live := tmp_path / "live").symlink_to("v1/app")
    watched = watch(live)
    for target, sizes in (
        ("v2/app", {"app": 2}),
        ("v2/other", {"other": 3}),
        ("v2", {"app": 2, "other": 3}),
        ("v1/app", {"app": 1}),
    ):
        switch(live, target)
        watched.comes_to_read(sizes)
    assert watched.source.snapshot.read([[0]]) == [b"1"]


@pytest.mark.parametrize(("name", "has_events"), [("d", True), ("longer", False)])
def test_a_tree_that_is_1100_folders_deep_is_followed(tmp_path, watch, name, has_events):
    """With the longer name its paths pass the system's limit, and cannot be watched."""
    live = write_tree(tmp_path / "live", {})
    watched, bottom = watch(live), os.open(live, os.O_RDONLY)
    try:
        for _ in range(1100):
            os.mkdir(name, dir_fd=bottom)
            above, bottom = bottom, os.open(name, os.O_RDONLY, dir_fd=bottom)
            os.close(above)
        for size in 1, 2:
            Path(f"/proc/self/fd/{bottom}/file").write_bytes(bytes(size))
            watched.comes_to_read({f"{name}/" * 1100 + "file": size})
        assert len(watched.problems.listed()) == (not has_events)
    finally:
        os.close(bottom)
        subprocess.run(["rm", "-rf", live], check=True)  # Python's own would recurse too deep


def test_past_the_limit_of_watches_it_lists_and_leaks_nothing(tmp_path, watch, monkeypatch):
    from inotify_simple import INotify

    def add_watch(self, path, mask, add=INotify.add_watch):
        if (watch := add(self, path, mask)) > 3:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        return watch

    monkeypatch.setattr(INotify, "add_watch", add_watch)
    (live := tmp_path / "live").symlink_to(write_tree(tmp_path / "small", {"a": b"1"}))
    descriptors = len(os.listdir("/proc/self/fd"))
    watched = watch(live)
    for size in range(1, 6):
        switch(live, write_tree(tmp_path / f"v{size}", {"a/b/c/d": bytes(size)}))
        watched.comes_to_read({"a/b/c/d": size})
    assert "fs.inotify.max_user_watches" in watched.problems.listed()[0]
    wait_until(lambda: len(os.listdir("/proc/self/fd")) <= descriptors)
    switch(live, "small")
    watched.comes_to_read({"a": 1})
    assert watched.problems.listed() == []


def test_a_mount_over_a_served_subfolder_is_noticed(run, mounts):
    write_tree(run.served, {"data/old": b"1"})
    write_tree(run.root / "image", {"new": b"2"})
    no_routine = "from bidcast.broadcast.server import watcher; watcher._CHECK_SECONDS = 1e6"
    server = run.serve("--code", "erasure", inside=mounts.inside, prelude=no_routine)
    follower = run.fetch(server, "c", "--follow", "--delete")
    wait_for_release(server.address, timeout=PATIENCE)
    mounts.run("mount", "--bind", run.root / "image", run.served / "data")
    wait_until(lambda: follower.output.count("is complete") == 2)
    assert read_tree(run.root / "c") == {"data/new": b"2"}


BROKEN_WATCHER = """
from bidcast.broadcast.server.watcher import FolderWatcher
FolderWatcher._look = lambda self: 1 / 0
"""
BROKEN_CALLBACK = """
import asyncio
from bidcast.broadcast.server import main
def prepare(*args, prepare=main._prepare):
    asyncio.get_running_loop().call_soon(lambda: 1 / 0)
    prepare(*args)
main._prepare = prepare
"""


@pytest.mark.parametrize("fault", [BROKEN_WATCHER, BROKEN_CALLBACK], ids=["watcher", "callback"])
def test_a_background_task_that_fails_shows_in_the_status_and_releases_go_on(run, fault):
    write_tree(run.served, {"a": b"1"})
    server = run.serve("--code", "erasure", prelude=fault)
    follower = run.fetch(server, "c", "--follow")
    (problem,) = wait_until(lambda: StatusClient(server.address).status()["problems"])
    assert "failed: ZeroDivisionError" in problem
    follower.says("is complete")
    write_tree(run.served, {"a": b"2"})
    wait_until(lambda: follower.output.count("is complete") == 2)


def edit_with_a_swap_file(folder):
    time.sleep(0.02)  # for the file system's clock to move
    (folder / ".a.swp").write_bytes(b"unsaved")
    yield
    time.sleep(0.02)
    (folder / ".a.swp").unlink()
    yield


@pytest.mark.parametrize("signed", [False, True])
@pytest.mark.parametrize("inside", ["", "d"])
def test_an_excluded_file_that_comes_and_goes_makes_no_release(tmp_path, inside, signed):
    live = write_tree(tmp_path / "live", {"d/a": b"1"})
    if signed:
        make_key(tmp_path / "key")
        sign(live, tmp_path / "key", exclude=["*.swp"], piece_size=PIECES.size)
    source = source_of(live, PIECES, exclude=["*.swp"])
    first = source.snapshot
    for _ in edit_with_a_swap_file(live / inside):
        assert (source.rescan().digest, source.problem) == (first.digest, "")
    if signed:  # the new signature covers the true times
        release = sign(live, tmp_path / "key", exclude=["*.swp"], piece_size=PIECES.size)
        assert (source.rescan().release, source.problem) == (release, "")


@pytest.mark.parametrize(
    "change",
    [
        lambda live: (live / "d/a").write_bytes(b"22"),
        lambda live: (live / "d").chmod(0o700),
        lambda live: os.utime(live / "d", (1, 1)),
    ],
    ids=["contents", "mode", "time"],
)
def test_any_other_change_gives_the_release_that_a_new_server_would(tmp_path, change):
    live = write_tree(tmp_path / "live", {"d/a": b"1"})
    source = source_of(live, PIECES, exclude=["*.swp"])
    first = source.snapshot.release
    for _ in edit_with_a_swap_file(live / "d"):
        source.rescan()
    change(live)
    fresh = source_of(live, PIECES, exclude=["*.swp"]).snapshot
    assert first != source.rescan().release == fresh.release
