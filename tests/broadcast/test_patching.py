"""``serve --history`` with real processes: every kind of client gets an update as a patch."""

import json
import os
import shutil

import pytest
from support.broadcast_processes import (
    PATIENCE,
    random_files,
    read_tree,
    rebuilt,
    wait_until,
    write_tree,
)

from bidcast.broadcast import Server, fetch, wait_for_release
from bidcast.broadcast.client.status_client import StatusClient
from bidcast.broadcast.fs.history import FILE_NAME
from bidcast.broadcast.install import kept_folder
from bidcast.broadcast.market.patches import catalogue
from bidcast.model.errors import InputError

SIZE = 150_000
FIRST = {
    f"{'ab'[n % 2]}/{name}": data for n, (name, data) in enumerate(random_files(4, SIZE).items())
}
SECOND = rebuilt(FIRST)
THIRD = rebuilt(SECOND, 2)
PATCH = 20_000  # bytes that a patch and its manifest stay under, where the pieces take 600,000


def publish(run, files):
    """Switch the served link to a new folder."""
    folder = write_tree(run.root / f"release-{len(list(run.root.glob('release-*')))}", files)
    (run.root / "next").symlink_to(folder)
    (run.root / "next").replace(run.served)


def serve_once(run, files, into="earlier", history=2, **options):
    """Serve a release to one client, and end once it is in the history. Gives the receipt."""
    publish(run, files)
    with Server(run.served, run.state, port=0, history=history, exit_after=1) as server:
        receipt = fetch(server.address, run.root / into, id="ada", **options)
        server.wait()
    return receipt


@pytest.mark.parametrize("rule", ["vcg", "cost-share"])
def test_followers_in_place_and_with_kept_releases_share_one_patch(run, rule):
    publish(run, FIRST)
    server = run.serve("--history", 2, "--rule", rule, "--chunk-size", 1000, "--deadline", 60)
    followers = [
        run.fetch(server, "ada", "--follow", "--json"),
        run.fetch(server, "bo", "--follow", "--json", "--keep", 2),
    ]
    before = wait_for_release(server.address, clients=2, timeout=PATIENCE)
    rounds = run.statement().rounds
    publish(run, SECOND)
    wait_until(lambda: all(each.output.count("\n") == 2 for each in followers))
    after = wait_for_release(server.address, clients=2, timeout=PATIENCE)
    assert read_tree(run.root / "ada") == read_tree(run.root / "bo/current") == SECOND
    assert after["sent"] - before["sent"] < PATCH
    charges = [charge for charge in run.statement().charges if charge.round > rounds]
    assert [(charge.round, charge.bytes) for charge in charges] == [(rounds + 1, 4 * SIZE)] * 2
    assert sum(charge.amount for charge in charges) < PATCH * 1000
    wait_until(lambda: all(charge.delivered for charge in run.statement().charges))


def test_a_timer_gets_a_patch_over_two_releases_from_a_server_that_has_restarted(run):
    serve_once(run, FIRST, "ada")
    serve_once(run, SECOND)
    assert serve_once(run, THIRD, "ada").sent < PATCH
    assert read_tree(run.root / "ada") == THIRD


def test_a_release_that_has_left_the_history_is_no_base(run):
    serve_once(run, FIRST, "ada", history=1)
    serve_once(run, SECOND, history=1)
    assert serve_once(run, THIRD, "ada", history=1).sent > 4 * SIZE
    assert read_tree(run.root / "ada") == THIRD


def test_a_seed_is_a_base_whatever_its_files_are_called(run):
    serve_once(run, FIRST)
    seed = write_tree(run.root / "seed", {name[::-1]: data for name, data in FIRST.items()})
    assert serve_once(run, SECOND, "ada", seed=[seed]).sent < PATCH
    assert read_tree(run.root / "ada") == SECOND


def test_an_older_kept_release_is_a_base(run):
    serve_once(run, FIRST, "ada", keep=3)
    serve_once(run, {"other": b"things"}, "ada", keep=3)
    assert serve_once(run, SECOND, "ada", keep=3).sent < PATCH
    assert read_tree(run.root / "ada/current") == SECOND


def test_a_pruned_release_gives_the_next_build_its_links_and_nothing_else(run, monkeypatch):
    monkeypatch.setattr(kept_folder, "_WORTH_REUSING", 1)
    files = {"a/same": b"same", "a/changing": b"1", "b/dropped": b"gone", "c/unwanted": b"later"}
    folder, building = write_tree(run.served, files), run.root / "ada/releases/.building"
    for path in folder.rglob("*"):
        os.utime(path, (10**9, 10**9))
    with Server(run.served, run.state, port=0, code="erasure") as server:
        fetch(server.address, run.root / "ada", keep=1)
        write_tree(run.root / "ada/current", {"a/added": b"by the program"})
        write_tree(folder, {"a/changing": b"22"})
        fetch(server.address, run.root / "ada", keep=1)
        assert read_tree(building).keys() == files.keys() - {"a/changing"}
        inode = (building / "a/same").stat().st_ino
        shutil.rmtree(folder / "b")
        receipt = fetch(server.address, run.root / "ada", keep=1, exclude=["c"])
    assert read_tree(run.root / "ada/current") == {"a/same": b"same", "a/changing": b"22"}
    assert [path.name for path in (run.root / "ada/current").iterdir()] == ["a"]
    assert (run.root / "ada/current/a/same").stat().st_ino == inode
    assert (receipt.received, receipt.deleted) == (0, 0)


def test_a_client_of_a_part_of_the_tree_gets_a_patch_of_that_part(run):
    serve_once(run, FIRST, "ada", patterns=["a"])
    receipt = serve_once(run, SECOND, "ada", patterns=["a"])
    assert (receipt.received, receipt.sent < PATCH) == (2 * SIZE, True)
    assert read_tree(run.root / "ada") == {p: d for p, d in SECOND.items() if p.startswith("a/")}


def test_a_missing_file_spoils_only_its_own_share(run):
    serve_once(run, FIRST, "ada")
    (run.root / "ada/a/file-0").unlink()
    assert SIZE < serve_once(run, SECOND, "ada").sent < SIZE + PATCH
    assert read_tree(run.root / "ada") == SECOND


def test_an_old_file_stays_for_as_long_as_later_parts_need_it(run, monkeypatch):
    monkeypatch.setattr(catalogue, "PART_SIZE", SIZE + 1)
    monkeypatch.setattr("bidcast.broadcast.client.transfer._COMMIT_SECONDS", 0.001)
    serve_once(run, FIRST, "ada")
    receipt = serve_once(run, SECOND, "ada")
    assert (receipt.won, receipt.sent < PATCH) == (4, True)
    assert read_tree(run.root / "ada") == SECOND


def test_the_manifest_comes_as_a_patch(run):
    files = random_files(400, 10)  # their digests alone take 12,800 bytes
    publish(run, files)
    with Server(run.served, run.state, port=0, history=1) as server:
        fetch(server.address, run.root / "ada")
        before = server.status()["sent"]
        publish(run, files | {"file-7": b"changed"})
        fetch(server.address, run.root / "ada")
        assert server.status()["sent"] - before < 8000


def test_a_relay_makes_patches_for_its_own_clients(run):
    serve_once(run, FIRST, "relay", keep=2)
    with Server(run.root / "relay/current", run.root / "relay-state", port=0, history=1) as relay:
        fetch(relay.address, run.root / "far")
        assert serve_once(run, SECOND, "relay", keep=2).sent < PATCH
        assert fetch(relay.address, run.root / "far").sent < PATCH
    assert read_tree(run.root / "far") == SECOND


def test_a_damaged_history_is_reported_and_the_next_update_is_a_patch_again(run):
    serve_once(run, FIRST, "ada")
    (run.state / FILE_NAME).write_bytes(b"not a database" * 1000)
    publish(run, SECOND)
    server = run.serve("--history", 2, "--exit-after", 1)
    assert "it is damaged" in StatusClient(server.address).status()["problems"][0]
    assert json.loads(run.fetch(server, "ada", "--json").ends().output)["sent"] > 4 * SIZE
    server.ends()
    assert serve_once(run, THIRD, "ada").sent < PATCH


def test_a_full_history_leaves_room_for_the_ledger(run, mounts):
    state = mounts.tmpfs(run.state, 10 << 20)
    publish(run, files := random_files(12, 1 << 20))
    server = run.serve("--history", 2, inside=mounts.inside)
    server.says("its disk is full")
    run.fetch(server, "ada").ends()
    assert read_tree(run.root / "ada") == files
    assert shutil.disk_usage(state).free > 4 << 20


def test_an_xor_code_refuses_a_history(tmp_path):
    with pytest.raises(InputError, match="--history is for --code erasure"):
        Server(tmp_path, tmp_path / "state", code="mixed", history=1)
