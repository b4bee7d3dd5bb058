"""The served folder."""

import os

import pytest
from support.broadcast_processes import write_tree

from bidcast import InputError, LimitError
from bidcast.broadcast import TransferError
from bidcast.broadcast.server.source import Source


def test_files_are_listed_in_natural_order_and_cut_into_named_chunks(tmp_path):
    write_tree(tmp_path, {"s10": b"abcde", "s2": b"f", "s3": b"", "d/x": b"gh"})
    (tmp_path / "d/e/f").mkdir(parents=True)
    source = Source(tmp_path, 3)
    manifest = source.manifest
    assert [file.path for file in manifest.files] == ["d/x", "s2", "s3", "s10"]
    assert manifest.folders == ["d/e/f"]
    assert {manifest.name(n): source.read(n) for n in range(manifest.chunks)} == {
        "d/x#0": b"gh",
        "s2#0": b"f",
        "s10#0": b"abc",
        "s10#1": b"de",
    }


def test_links_pipes_partial_files_and_the_servers_secrets_are_not_served(tmp_path, caplog):
    write_tree(tmp_path, {"a": b"1", "state/ledger": b"2", ".x.bidcast-part": b"3"})
    (tmp_path / "link").symlink_to("state/ledger")
    os.mkfifo(tmp_path / "pipe")
    manifest = Source(tmp_path, 4, [tmp_path / "state"]).manifest
    assert ([file.path for file in manifest.files], manifest.folders) == (["a"], [])
    assert len(caplog.messages) == 2
    with pytest.raises(InputError, match="cannot also be the state"):
        Source(tmp_path, 4, [tmp_path])


@pytest.mark.parametrize(
    "change",
    [lambda path: path.write_bytes(b"evil"), lambda path: path.write_bytes(b""), os.unlink],
)
def test_a_changed_file_is_never_read(tmp_path, change):
    source = Source(write_tree(tmp_path, {"a": b"good"}), 4)
    change(tmp_path / "a")
    with pytest.raises(TransferError, match="the source file 'a'"):
        source.read(0)


def test_too_many_chunks_are_refused_before_hashing(tmp_path):
    with (tmp_path / "huge").open("wb") as file:
        file.truncate(2**31)
    with pytest.raises(LimitError, match="raise --chunk-size"):
        Source(tmp_path, 1)
