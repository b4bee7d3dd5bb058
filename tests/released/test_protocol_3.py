"""Protocol 3 and the metered ledger, against the third release's ledger, client and server."""

import json
import os
import shutil
from pathlib import Path

import pytest
from support.broadcast_folders import describe
from support.broadcast_processes import (
    PATIENCE,
    make_key,
    random_files,
    read_tree,
    rebuilt,
    wait_until,
    write_tree,
)

from bidcast.broadcast import TransferError, fetch, sign, wait_for_release
from bidcast.broadcast.client.status_client import StatusClient
from bidcast.broadcast.net.credentials import issue

HERE = Path(__file__).parent / "third"
LEDGER = json.loads((HERE / "ledger.json").read_text("utf-8"))

either_server = pytest.mark.parametrize("old_server", [False, True], ids=["ours", "released"])


@pytest.fixture
def released(releases):
    return releases[3]


def contains(whole, part):
    """Whether a JSON value has all that another has. Its objects may have more keys."""
    if isinstance(part, dict):
        return all(key in whole and contains(whole[key], part[key]) for key in part)
    if isinstance(part, list):
        return len(whole) == len(part) and all(map(contains, whole, part))
    return whole == part


def test_the_release_is_really_what_runs(run, released):
    assert run.bidcast("--version", env=os.environ | released).ends().output == "bidcast 0.2.0\n"


def test_a_released_ledger_opens_whole_and_the_sealed_lot_that_it_owes_is_delivered_free(run):
    write_tree(run.served, {name: text.encode() for name, text in LEDGER["files"].items()})
    run.state.mkdir()
    shutil.copyfile(HERE / "ledger.sqlite", run.state / "ledger.sqlite")
    statement = json.loads(run.bidcast("ledger", run.state, "--json").ends().output)
    assert contains(statement, LEDGER["statement"]), statement
    before = run.statement().charges
    (debt,) = (charge for charge in before if not charge.delivered)
    sizes = "--piece-size", LEDGER["piece_size"], "--chunk-size", LEDGER["chunk_size"]
    server = run.serve("--code", "erasure", "--rule", "cost-share", *sizes)
    assert fetch(server.address, run.root / "into", id=debt.client, bid=0).won == 0
    assert read_tree(run.root / "into") == read_tree(run.served)
    assert run.statement().charges == [charge._replace(delivered=True) for charge in before]


@either_server
@pytest.mark.parametrize(
    "mechanism",
    [("--code", "mixed", "--encrypt"), ("--code", "erasure", "--rule", "cost-share")],
    ids=["xor", "sealed"],
)
def test_released_and_new_clients_share_one_broadcast(run, released, old_server, mechanism):
    # Enough files for the manifest to be broadcast.
    files = random_files(100, 10, seed=1) | {"one": os.urandom(40_000), "two": os.urandom(40_000)}
    write_tree(run.served, files)
    (run.served / "link").symlink_to("one")
    clients = {"old": ("one", os.environ | released), "new": ("two", os.environ)}
    credential = issue(run.root / "keys", ["lab"], shared=True)["lab"]
    waiting = "--wait-for", 2, "--exit-after", 2, "--deadline", 60
    options = *mechanism, *waiting, "--credentials", run.root / "keys"
    server = run.serve(*options, environment=released if old_server else {})
    fetches = []
    for id, (lacking, environment) in clients.items():
        write_tree(run.root / id, {name: files[name] for name in files if name != lacking})
        fetches.append(run.fetch(server, id, "--credentials", credential, "-a", env=environment))
    for id, client in zip(clients, fetches, strict=True):
        client.ends()
        assert describe(run.root / id) == describe(run.served)
    assert "2 of 2 clients finished" in server.ends().output
    statement = run.statement()
    assert (statement.rounds, statement.transmissions) == (1, 1)
    assert [charge.delivered for charge in statement.charges] == [True, True]
    # The release can still read what a new server wrote.
    assert "lab/new" in run.bidcast("ledger", run.state, env=os.environ | released).ends().output


@either_server
def test_released_and_new_followers_take_signed_releases_together(run, released, old_server):
    public = make_key(run.root / "key")
    environments = {"old": os.environ | released, "new": os.environ}

    def ship(name, seed):
        files = random_files(2, 300_000, seed) | {"version": name.encode()}
        sign(write_tree(run.root / name, files), run.root / "key", name=name)
        (run.root / "next").symlink_to(name)
        (run.root / "next").replace(run.served)

    def statuses():
        """What each version's ``status`` makes of the server."""
        asking = [
            run.bidcast("status", server.address, "--json", env=environment)
            for environment in environments.values()
        ]
        return [json.loads(process.ends().output) for process in asking]

    ship("v1", seed=1)
    options = "--code", "erasure", "--deadline", 60
    server = run.serve(*options, environment=released if old_server else {})
    following = "--follow", "--keep", 2, "--trust", public
    hook = "--exec", 'test "$BIDCAST_RELEASE_NAME" != bad'
    followers = [
        run.fetch(server, id, *following, *hook, env=environment)
        for id, environment in environments.items()
    ]
    before = wait_for_release(server.address, "v1", clients=2, timeout=PATIENCE)
    ship("v2", seed=2)
    after = wait_for_release(server.address, "v2", clients=2, timeout=PATIENCE)
    assert after["sent"] - after["repair"] - before["sent"] + before["repair"] < 1.15 * 600_000

    ship("bad", seed=3)
    for follower in followers:
        follower.says("--exec exited with status 1")
    wait_until(lambda: all(row["hook_failure"] for s in statuses() for row in s["clients"]))
    for id, follower in zip(environments, followers, strict=True):
        follower.stop()
        assert read_tree(run.root / id / "current") == read_tree(run.root / "v2")


def test_a_released_client_gets_pieces_in_a_wave_in_which_a_new_one_gets_a_patch(run, released):
    first = random_files(4, 200_000)
    write_tree(run.served, first)
    server = run.serve("--history", 1, "--exit-after", 1)
    fetch(server.address, run.root / "new", id="new")
    server.ends()
    write_tree(run.served, second := rebuilt(first))
    write_tree(run.root / "old", second | {"file-0": first["file-0"]})
    server = run.serve("--history", 1, "--wait-for", 2, "--deadline", 60)
    clients = (
        run.fetch(server, "old", "--json", env=os.environ | released),
        run.fetch(server, "new", "--json"),
    )
    old, new = (json.loads(client.ends().output) for client in clients)
    assert read_tree(run.root / "old") == read_tree(run.root / "new") == second
    assert (old["received"], new["received"]) == (200_000, 800_000)
    assert 200_000 < run.statement().cost * 524_288 / 10**6 - 800_000 < 220_000


def test_released_followers_take_their_turns_in_a_rollout(run, released):
    write_tree(run.served, {"good": b"1"})
    server = run.serve("--canary", "canary")
    for id in "canary", "other":
        log = run.root / f"{id}.ran"
        hook = f'ls "$BIDCAST_RELEASE_DIR"/ >> {log}; ! grep -q bad {log}'
        run.fetch(server, id, "--follow", "--keep", 2, "--exec", hook, env=os.environ | released)
    wait_for_release(server.address, clients=2, timeout=PATIENCE)
    (run.served / "good").rename(run.served / "better")
    wait_for_release(server.address, timeout=PATIENCE)
    (run.served / "better").rename(run.served / "bad")
    with pytest.raises(TransferError, match="canary"):
        wait_for_release(server.address, timeout=PATIENCE)
    operator = StatusClient(server.address)
    wait_until(lambda: operator.status()["clients"][1]["state"] == "waiting")
    assert (run.root / "other.ran").read_text().split() == ["good", "better"]
