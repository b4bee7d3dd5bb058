"""Followers and waves: a standing server whose clients take each release together."""

import json
import os
import shlex
import shutil
import signal
import sys
import urllib.request

import pytest
from support.broadcast_processes import (
    PATIENCE,
    make_key,
    random_files,
    read_tree,
    wait_until,
    write_tree,
)

from bidcast.broadcast import TransferError, wait_for_release
from bidcast.broadcast.client.status_client import StatusClient
from bidcast.model.errors import LimitError

ERASURE = "--code", "erasure"
NO_EVENTS = """
from inotify_simple import INotify
def refuse(*args):
    raise OSError(28, "No space left on device")
INotify.add_watch = refuse
"""


def clients_of(server):
    return {client["id"]: client for client in StatusClient(server.address).status()["clients"]}


def has_arrived(run, *ids):
    """Wait without asking the server, which would make it read its folder."""
    served = read_tree(run.served)

    def is_copy(id):
        try:
            return read_tree(run.root / id) == served
        except FileNotFoundError:
            return False

    return wait_until(lambda: all(map(is_copy, ids)))


def follow(run, server, ids, *args):
    followers = [run.fetch(server, id, "--follow", *args) for id in ids]
    wait_for_release(server.address, clients=len(ids), timeout=PATIENCE)
    return followers


@pytest.mark.parametrize("prelude", [None, NO_EVENTS], ids=["events", "listing"])
def test_the_server_notices_each_change_and_sends_it_once_to_all_followers(run, prelude):
    write_tree(run.served, {"old": b"1"})
    server = run.serve(*ERASURE, prelude=prelude)
    followers = follow(run, server, "abc", "--delete", "--json")
    for number in (1, 2):
        before = StatusClient(server.address).status()["sent"]
        (run.served / "old").unlink(missing_ok=True)
        write_tree(run.served / "deep/down", random_files(2, 300_000, seed=number))
        has_arrived(run, *"abc")
        status = wait_for_release(server.address, timeout=PATIENCE)
        assert status["sent"] - status["repair"] - before < 1.15 * 600_000
    assert ("no file events" in server.log) == bool(prelude)
    followers[0].says(status["release"])
    receipts = [json.loads(line) for line in followers[0].stop().output.splitlines()]
    assert [receipt["received"] for receipt in receipts] == [1, 600_000, 600_000]
    assert receipts[-1]["release"] == status["release"]


def test_a_follower_goes_on_through_restarts_of_the_server(run, code):
    write_tree(run.served, {"a": b"1"})
    server = run.serve(*code)
    [follower] = follow(run, server, ["c"])
    for number in (signal.SIGKILL, signal.SIGTERM):
        server.send_signal(number)
        server.wait()
        write_tree(run.served, {"a": b"version %d" % number})
        server = run.serve(*code, port=server.port)
        has_arrived(run, "c")
    assert follower.poll() is None


def test_a_served_link_that_is_switched_is_a_new_release(run):
    for name in ("v1", "v2"):
        write_tree(run.root / name, {"version": name.encode()})
    run.served.symlink_to("v1")
    follow(run, server := run.serve(*ERASURE), ["c"])
    (run.root / "next").symlink_to("v2")
    (run.root / "next").replace(run.served)
    has_arrived(run, "c")
    write_tree(run.root / "v2", {"version": b"and the new folder is watched"})
    has_arrived(run, "c")
    server.stop()


def test_a_follower_takes_an_emptied_folder_for_an_accident(run):
    write_tree(run.served, {"a": b"1"})
    [follower] = follow(run, run.serve(*ERASURE), ["c"], "--delete")
    (run.served / "a").unlink()
    follower.says("takes for an accident")
    assert read_tree(run.root / "c") == {"a": b"1"}
    write_tree(run.served, {"b": b"2"})
    has_arrived(run, "c")


def test_sigterm_ends_a_follower_that_ignores_ctrl_c(run):
    write_tree(run.served, {"a": b"1"})
    server = run.serve(*ERASURE)
    ignore = {"preexec_fn": lambda: signal.signal(signal.SIGINT, signal.SIG_IGN)}
    follower = run.fetch(server, "c", "--follow", **ignore)
    follower.says("is complete")
    follower.stop()


def test_every_wave_of_clients_is_gathered(run):
    write_tree(run.served, {})
    server = run.serve(*ERASURE, "--gather", 600, "--wait-for", 2)
    for number in (1, 2):
        before = StatusClient(server.address).status()["sent"]
        write_tree(run.served, random_files(2, 300_000, seed=number))
        first = run.fetch(server, "a")
        wait_until(lambda: clients_of(server).get("a", {}).get("state") in ("fetching", "idle"))
        run.fetch(server, "b").ends()
        first.ends()
        status = StatusClient(server.address).status()
        assert status["sent"] - status["repair"] - before < 1.15 * 600_000
    run.fetch(server, "a").ends()  # one that needs nothing does not wait


def test_a_relay_passes_each_signed_release_on(run):
    trust = "--keep", 2, "--trust", make_key(run.root / "key")

    def ship(name):
        write_tree(run.served, {"version": name.encode()})
        run.bidcast("sign", run.served, "--key", run.root / "key", "--name", name).ends()

    ship("v1")
    follow(run, run.serve(*ERASURE), ["relay"], "--archive", *trust)
    run.served, run.state, origin = run.root / "relay/current", run.root / "state-2", run.served
    follow(run, relay := run.serve(*ERASURE), ["end"], *trust)
    run.served = origin
    ship("v2")
    wait_for_release(relay.address, release="v2", timeout=PATIENCE)
    assert (run.root / "end/current/version").read_bytes() == b"v2"


def test_a_window_closes_by_itself(run):
    write_tree(run.served, {"a": b"1"})
    run.fetch(run.serve(*ERASURE, "--gather", 0.5, "--wait-for", 5), "c").ends()
    assert read_tree(run.root / "c") == {"a": b"1"}


def test_the_operator_sees_who_is_behind_and_whose_hook_failed(run):
    write_tree(run.served, {"version": b"1"})
    server = run.serve(*ERASURE)
    hook = 'test "$(cat "$BIDCAST_RELEASE_DIR/version")" != 2'
    run.fetch(server, "once").ends()
    follow(run, server, ["good"])
    run.fetch(server, "picky", "--follow", "--keep", 2, "--exec", hook)
    first = wait_for_release(server.address, clients=3, timeout=PATIENCE)["release"]

    write_tree(run.served, {"version": b"2"})
    with pytest.raises(TransferError, match="on 'picky', --exec exited with status 1"):
        wait_for_release(server.address, timeout=PATIENCE)
    second = wait_for_release(server.address, clients=1, timeout=PATIENCE)["release"]
    wait_until(lambda: clients_of(server)["picky"]["state"] == "following")
    shown = {id: (c["release"], c["behind"]) for id, c in clients_of(server).items()}
    assert shown == {"good": (second, False), "once": (first, True), "picky": (first, True)}
    with pytest.raises(LimitError, match="1 of 2 clients have the release; not 'once', 'picky'"):
        wait_for_release(server.address, clients=2, timeout=0.1)
    assert (
        "hook failed"
        in run.bidcast("status", server.address, "--wait", "--clients", 1).ends().output
    )
    run.bidcast("status", server.address, "--wait").ends(1)

    with urllib.request.urlopen(f"http://{server.address}/metrics") as reply:
        metrics = reply.read().decode().splitlines()
    assert {
        "bidcast_followers 2.0",
        "bidcast_clients_behind 2.0",
        "bidcast_hooks_failed 1.0",
        f'bidcast_release_clients{{name="",release="{first}"}} 2.0',
        f'bidcast_release_info{{name="",release="{second}"}} 1.0',
    } <= set(metrics)


def test_a_follower_does_not_undo_a_rollback_until_a_newer_release(run):
    write_tree(run.served, {"version": b"1"})
    server, current = run.serve(*ERASURE), run.root / "c/current"
    [follower] = follow(run, server, ["c"], "--keep", 3)
    write_tree(run.served, {"version": b"2"})
    wait_for_release(server.address, timeout=PATIENCE)
    run.bidcast("rollback", run.root / "c").ends()
    wait_until(lambda: clients_of(server)["c"]["behind"])

    follower.stop()
    follower = run.fetch(server, "c", "--follow", "--keep", 3)
    follower.says("is not taken again")
    assert read_tree(current) == {"version": b"1"}
    write_tree(run.served, {"version": b"3"})
    wait_for_release(server.address, timeout=PATIENCE)
    assert read_tree(current) == {"version": b"3"}


@pytest.mark.skipif(sys.platform != "linux", reason="it reads /proc")
def test_descriptors_threads_and_files_do_not_grow_with_the_releases(run, tmp_path):
    environment = os.environ | {"BIDCAST_FOLDER_CACHE": str(tmp_path / "cache")}
    write_tree(run.served, {"version": b"0"})
    server = run.serve(*ERASURE)
    follower = run.fetch(server, "c", "--follow", "--keep", 2, "--exec", "true", env=environment)

    def usage_after(releases):
        for number in releases:
            write_tree(run.served, {"version": b"%d" % number})
            wait_for_release(server.address, timeout=PATIENCE)
        wait_until(lambda: clients_of(server)["c"]["state"] == "following")
        folders = [f"/proc/{p.pid}/{kind}" for p in (server, follower) for kind in ("fd", "task")]
        files = [len(read_tree(tmp_path / name)) for name in ("cache", "state", "c/releases")]
        return [len(os.listdir(folder)) for folder in folders], files

    (early, files), (late, files_later) = usage_after(range(1, 4)), usage_after(range(4, 10))
    assert max(after - before for before, after in zip(early, late, strict=True)) <= 3
    assert files_later == files


@pytest.mark.parametrize("keep", [("--keep", 2), ()])
def test_a_hook_that_was_stopped_ends_whole_and_its_release_does_not_count(run, keep):
    write_tree(run.served, {"version": b"1"})
    server = run.serve(*ERASURE)
    os.mkfifo(fifo := run.root / "fifo")
    hook = f"sleep 600 > {shlex.quote(str(fifo))}; true"
    for is_resumed in (False, True):  # which happens before it looks for the server
        follower = run.fetch(server, "c", "--follow", *keep, "--exec", hook)
        with fifo.open() as held_by_the_hook:
            if not is_resumed:
                wait_until(lambda: "runs its hook" in clients_of(server)["c"]["note"])
            follower.stop()
            assert held_by_the_hook.read() == ""
        assert clients_of(server)["c"]["behind"]
    with pytest.raises(LimitError, match=r"0 of 1 clients .* it was stopped"):
        wait_for_release(server.address, timeout=0.1)


@pytest.mark.parametrize("remove", [os.unlink, lambda link: shutil.rmtree(link.resolve())])
def test_a_follower_restores_what_was_removed(run, remove):
    write_tree(run.served, {"version": b"1"})
    [follower] = follow(run, server := run.serve(*ERASURE), ["c"], "--keep", 2)
    wait_until(lambda: clients_of(server)["c"]["state"] == "following")
    remove(run.root / "c/current")
    wait_until(lambda: follower.output.count("is complete") == 2)
    assert read_tree(run.root / "c/current") == {"version": b"1"}


def test_a_follower_keeps_its_connection_through_good_and_bad_releases(run):
    write_tree(run.served, {"version": b"1"})
    server = run.serve(*ERASURE)
    count_connections = """
from bidcast.broadcast.client.http_client import HttpClient
def connect(self, connect=HttpClient.connect):
    print("connecting", flush=True)
    return connect(self)
HttpClient.connect = connect
"""
    args = "--follow", "--keep", 2, "--check", '! grep 2 "$BIDCAST_RELEASE_DIR/version"'
    follower = run.fetch(server, "c", *args, prelude=count_connections)
    wait_for_release(server.address, timeout=PATIENCE)
    write_tree(run.served, {"version": b"2"})
    follower.says("is rolled back")
    write_tree(run.served, {"version": b"3"})
    wait_for_release(server.address, timeout=PATIENCE)
    assert follower.output.count("connecting") == 1
