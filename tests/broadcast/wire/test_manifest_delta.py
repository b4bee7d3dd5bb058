"""A large manifest is rebuilt from what a client has, and only the rest is sent."""

from random import Random

import pytest
from hypothesis import given
from hypothesis import strategies as st
from support.broadcast_processes import read_tree, write_tree

from bidcast.broadcast import Server, fetch, wait_for_release
from bidcast.broadcast.errors import ProtocolError
from bidcast.broadcast.wire.chunking import FixedChunks
from bidcast.broadcast.wire.compression import QUICK_PORTABLE, compress
from bidcast.broadcast.wire.manifest_delta import BlockSource, Reassembly

OLD = Random(0).randbytes(150_000) + bytes(50_000)
edits = st.lists(st.tuples(st.integers(0, len(OLD)), st.integers(0, 99), st.binary()), max_size=4)


def edited(changes):
    data = bytearray(OLD)
    for start, length, new in changes:
        data[start : start + length] = new
    return bytes(data)


@given(edits, st.lists(edits, min_size=1, max_size=3))
def test_one_patch_completes_the_manifest_for_clients_with_different_earlier_ones(new, olds):
    encoded = compress(edited(new), QUICK_PORTABLE)
    source, wanted = BlockSource(encoded, FixedChunks(1024)), 0
    clients = [Reassembly(source.outline) for _ in olds]
    for client, old in zip(clients, olds, strict=True):
        client.search(edited(old))
        wanted |= source.parse_request(client.request())
    patch = source.patch(wanted)
    assert [client.finish(patch) for client in clients] == [encoded] * len(olds)
    assert len(patch) < 100 + 10_000 * (len(new) + sum(map(len, olds)))


@given(st.binary())
def test_noise_for_an_outline_or_a_patch_is_refused(noise):
    with pytest.raises(ProtocolError):
        Reassembly(noise)
    with pytest.raises(ProtocolError):
        Reassembly(BlockSource(compress(OLD), FixedChunks(1024)).outline).finish(noise)


@pytest.fixture
def server(tmp_path):
    """Serves a file whose manifest is over half a megabyte."""
    write_tree(tmp_path / "served", {"image": Random(1).randbytes(5_000_000)})
    options = {"code": "erasure", "port": 0, "piece_size": 256}
    with Server(tmp_path / "served", tmp_path / "state", **options) as server:
        yield server


def sent_for_an_edit(server, root):
    with (root / "served/image").open("r+b") as file:
        file.seek(3_000_000)
        file.write(b"edited")
    before = server.status()["sent"]
    fetch(server.address, root / "into")
    assert read_tree(root / "into") == read_tree(root / "served")
    return server.status()["sent"] - before


@pytest.mark.parametrize("had_the_manifest", [True, False])
def test_a_small_edit_of_a_large_file_costs_little(tmp_path, server, had_the_manifest):
    write_tree(tmp_path / "into", read_tree(tmp_path / "served"))
    if had_the_manifest:
        fetch(server.address, tmp_path / "into")
    assert sent_for_an_edit(server, tmp_path) < 50_000


def test_a_wrong_patch_only_makes_the_manifest_come_whole(tmp_path, server, monkeypatch):
    fetch(server.address, tmp_path / "into")
    patch = BlockSource.patch
    monkeypatch.setattr(BlockSource, "patch", lambda self, wanted: patch(self, 1))
    assert sent_for_an_edit(server, tmp_path) > 500_000


def test_followers_share_one_outline_and_one_patch(run):
    write_tree(run.served, {"image": Random(1).randbytes(3_000_000)})
    server = run.serve("--code", "erasure", "--piece-size", 256)
    for id in "abcd":
        run.fetch(server, id, "--follow")
    before = wait_for_release(server.address, clients=4)
    write_tree(run.served, {"new": b"1"})
    after = wait_for_release(server.address)
    assert after["sent"] - before["sent"] < 50_000
    assert after["sent"] - after["control"] - (before["sent"] - before["control"]) > 3000
