"""The served folder."""

import errno
import mmap
import os
from itertools import accumulate, count
from random import Random

import pytest
from pyfastcdc import FastCDC
from support.broadcast_folders import PIECES, source_of
from support.broadcast_processes import write_tree

from bidcast import InputError, LimitError
from bidcast.broadcast.errors import SourceChanged
from bidcast.broadcast.fs import hash_cache
from bidcast.broadcast.wire.chunking import FixedChunks
from bidcast.broadcast.wire.protocol1 import Protocol1

pytestmark = pytest.mark.quick


@pytest.fixture
def served(tmp_path):
    return write_tree(tmp_path / "served", {})


def paths(snapshot):
    return [file.path for file in snapshot.manifest.files]


def age(root):
    for path in root.rglob("*"):
        os.utime(path, (1000, 1000))


def test_files_are_listed_in_natural_order_and_cut_into_named_chunks(served):
    write_tree(served, {"s10": b"abcde", "s2": b"f", "s3": b"", "d/x": b"gh"})
    (served / "d/e/f").mkdir(parents=True)
    snapshot = source_of(served, FixedChunks(3)).snapshot
    for manifest in (snapshot.manifest, Protocol1.parse_manifest(snapshot.encoding(Protocol1)[0])):
        assert [file.path for file in manifest.files] == ["d/x", "s2", "s3", "s10"]
        assert [folder.path for folder in manifest.tree.folders] == ["", "d", "d/e", "d/e/f"]
        assert {manifest.name(n): snapshot.read([[n]])[0] for n in range(manifest.chunks)} == {
            "d/x#0": b"gh",
            "s2#0": b"f",
            "s10#0": b"abc",
            "s10#1": b"de",
        }


def test_a_file_is_cut_block_by_block_as_it_would_be_whole(served, monkeypatch):
    monkeypatch.setattr(hash_cache, "_BLOCK", 5000)
    data = Random(0).randbytes(30_000) + bytes(9000)
    manifest = source_of(write_tree(served, {"a": data}), PIECES).snapshot.manifest
    whole = [piece.length for piece in FastCDC(PIECES.size).cut_buf(data)]
    assert manifest.offsets.tolist() == [0, *accumulate(whole)][:-1]
    assert manifest.chunks < len(whole)


def test_pipes_partial_files_excludes_and_the_servers_secrets_are_not_served(served, caplog):
    write_tree(served, {"a": b"1", "state/ledger": b"2", ".x.bidcast-part": b"3", "d/.git/x": b"4"})
    (served / "link").symlink_to("state/ledger")
    os.mkfifo(served / "pipe")
    snapshot = source_of(served, exclude=[".git"], private=[served / "state"]).snapshot
    tree = snapshot.manifest.tree
    assert (paths(snapshot), tree.skipped) == (["a"], ["pipe", "state"])
    assert [(link.path, link.target) for link in tree.links] == [("link", "state/ledger")]
    assert [message.split(":")[0] for message in caplog.messages] == ["skipping '.x.bidcast-part'"]
    with pytest.raises(InputError, match="cannot also be the state"):
        source_of(served, private=[served])


@pytest.mark.parametrize(
    "change",
    [lambda path: path.write_bytes(b"evil"), lambda path: path.write_bytes(b""), os.unlink],
)
def test_a_changed_file_is_never_read(served, change):
    snapshot = source_of(write_tree(served, {"a": b"fine", "b": b"good"})).snapshot
    change(served / "b")
    with pytest.raises(SourceChanged) as raised:
        snapshot.read([[0, 1]])
    assert raised.value.path == "b"


def test_only_changed_files_are_hashed_again_across_restarts_too(served):
    def report(stage, done, total):
        hashed.extend([total] * (stage == "hashing"))

    hashed = []
    age(write_tree(served, {"a": b"1" * 100, "b": b"2" * 10}))
    source = source_of(served)
    first = source.snapshot
    assert source.rescan([], report) is first
    write_tree(served, {"c": b"345"})
    os.utime(served / "c", (1000, 1000))
    assert paths(source.rescan([], report)) == ["a", "b", "c"]
    assert source_of(served, report=report).snapshot.digest == source.snapshot.digest
    assert hashed == [3]
    served.with_name("served.index").write_bytes(b"damaged" * 9)
    assert source_of(served, report=report).snapshot.digest == source.snapshot.digest
    assert hashed[-1] == 113


def test_a_file_that_changes_as_it_is_read_is_served_whole_or_left_out(served):
    def meddle(stage, done, total):
        if stage == "hashing":
            with (served / "log").open("ab") as log:
                log.write(b"line\n")
            (served / "noise").write_bytes(os.urandom(20 + done % 2))
            os.utime(served / "noise", ns=(0, done))

    snapshot = source_of(
        write_tree(served, {"log": b"line\n", "noise": b"?"}), report=meddle
    ).snapshot
    assert (paths(snapshot), snapshot.manifest.tree.unread) == (["log"], ["noise"])
    assert (
        (served / "log")
        .read_bytes()
        .startswith(snapshot.read([range(snapshot.manifest.chunks)])[0])
    )


def test_a_file_that_fails_read_after_read_is_left_out_however_slowly_that_happens(served):
    source = source_of(write_tree(served, {"a": b"1", "busy": b"2"}))
    assert [len(paths(source.rescan(["busy"], now=100 * n))) for n in range(3)] == [2, 2, 1]
    assert source.snapshot.manifest.tree.unread == ["busy"]
    assert paths(source.rescan(now=205)) == ["a"]
    # A later fetch has it tried again, and one more failure is then enough.
    assert paths(source.rescan(now=300)) == ["a", "busy"]
    assert paths(source.rescan(["busy"], now=301)) == ["a"]
    assert paths(source.rescan(now=302, forgive=True)) == ["a", "busy"]
    assert paths(source.rescan(["busy"], now=303)) == ["a", "busy"]


def test_all_busy_files_are_left_out_together_but_not_a_log_that_only_grows(served):
    source = source_of(write_tree(served, {"log": b"", "still": b"1"}))
    for n in range(4):
        write_tree(served, {f"busy{k}": b"%d" % n for k in range(5)} | {"log": b"line" * n})
        source.rescan(["busy0"] if n else [])
    assert paths(source.snapshot) == ["log", "still"]


@pytest.mark.parametrize("call", ["open", "scandir"])
def test_a_lack_of_descriptors_is_waited_out_and_not_taken_for_a_change(served, monkeypatch, call):
    source = source_of(write_tree(served, {"d/a": b"fine"}))
    real, calls, waits = getattr(os, call), count(), []

    def scarce(*args, **options):
        if next(calls) in failing:
            raise OSError(errno.EMFILE, "Too many open files")
        return real(*args, **options)

    monkeypatch.setattr(os, call, scarce)
    monkeypatch.setattr("time.sleep", waits.append)
    for place in range(5):
        failing = {next(calls) + 1 + place}
        assert source.snapshot.read([[0]]) == [b"fine"]
        failing = {next(calls) + 1 + place}
        assert source.rescan().manifest.tree.unread == []
    assert waits


def test_too_many_chunks_are_refused_before_hashing(served):
    with (served / "huge").open("wb") as file:
        file.truncate(2**33)
    with pytest.raises(LimitError, match="raise --chunk-size"):
        source_of(served, FixedChunks(1))
    with pytest.raises(LimitError, match="raise --piece-size"):
        source_of(served, PIECES)


def test_a_change_that_leaves_no_trace_is_found_only_by_checksum(served):
    age(write_tree(served, {"a": b"old"}))
    with (served / "a").open("r+b") as file, mmap.mmap(file.fileno(), 0) as memory:
        memory[:1] = b"o"  # only the first write to a page changes the file's times
        age(served)
        trusting, careful = source_of(served), source_of(served, checksum=True)
        memory[:] = b"new"
        assert careful.rescan().read([[0]]) == [b"new"]
        if (served / "a").stat().st_mtime != 1000:
            pytest.skip("on this file system every write to a page changes the file's times")
        assert trusting.rescan().digest != careful.snapshot.digest


def test_private_folders_with_one_inode_number_on_two_devices_are_both_left_out(served, mounts):
    private = [
        write_tree(mounts.tmpfs(served / name, 1 << 20) / "p", {"key": b"x"}) for name in "ab"
    ]
    if private[0].stat().st_ino != private[1].stat().st_ino:
        pytest.skip("this kernel numbers the inodes of all tmpfs together")
    assert paths(source_of(mounts.seen(served), private=private).snapshot) == []
