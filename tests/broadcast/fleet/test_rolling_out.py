"""Rollouts and the roster, with real servers, followers and commands."""

import json
import os
import signal

import pytest
from support.broadcast_processes import PATIENCE, wait_until, write_tree

from bidcast import InputError
from bidcast.broadcast import Server, wait_for_release
from bidcast.broadcast.client.status_client import StatusClient
from bidcast.broadcast.fleet import roster_file
from bidcast.broadcast.net.credentials import issue

KEEP = "--keep", 2


def follow(run, server, id, *options):
    """A follower whose hook notes each version that it runs, and fails on a bad one."""
    version = '"$BIDCAST_RELEASE_DIR/version"'
    hook = f"cat {version} >> {run.root}/{id}.ran; ! grep -q bad {version}"
    return run.fetch(server, id, "--follow", "--exec", hook, *options)


def ran(run, id):
    return (run.root / f"{id}.ran").read_text().split()


def ship(run, version):
    write_tree(run.root, {"next": f"{version}\n".encode()})
    os.replace(run.root / "next", write_tree(run.served, {}) / "version")


def wait(run, server, *options):
    return run.bidcast("status", server.address, "--wait", "--timeout", PATIENCE, *options)


def test_a_bad_release_stops_at_the_canary_and_a_good_one_goes_on_when_promoted(run):
    ship(run, "v1")
    options = "--canary", "test-*", "--soak", "manual", "--batch", 1
    server = run.serve(*options)
    for id, placing in ("test-1", KEEP), ("kept", KEEP), ("in-place", ()):
        follow(run, server, id, *placing)
    wait_for_release(server.address, clients=3, timeout=PATIENCE)

    ship(run, "bad")
    assert "the rollout is halted: on 'test-1'" in wait(run, server).ends(1).log
    server.kill()
    server.wait()
    server = run.serve(*options, port=server.port)
    assert "the rollout is halted" in wait(run, server).ends(1).log

    ship(run, "v2")
    operator = StatusClient(server.address)
    wait_until(lambda: operator.status(fresh=True)["rollout"]["wave"] == "soak")
    assert ran(run, "kept") == ran(run, "in-place") == ["v1"]
    run.bidcast("promote", run.state).ends()
    assert "Rollout: " in wait(run, server, "--all").ends().output
    assert ran(run, "test-1") == ["v1", "bad", "v2"]
    assert ran(run, "kept") == ran(run, "in-place") == ["v1", "v2"]


def halted_fleet(run):
    """A server whose bad release has failed on the canary, and which ``web`` has staged."""
    ship(run, "v1")
    server = run.serve("--canary", "test")
    for id in "test", "web":
        follow(run, server, id, *KEEP)
    wait_for_release(server.address, clients=2, timeout=PATIENCE)
    ship(run, "bad")
    assert "the rollout is halted" in wait(run, server).ends(1).log
    return server


def test_promote_straight_after_a_fix_does_not_promote_the_release_before(run):
    server = halted_fleet(run)
    # The order is to come before the server sees the fix. It must not stop with the file locked.
    with roster_file.transaction(run.state / roster_file.FILE_NAME):
        server.send_signal(signal.SIGSTOP)
    ship(run, "v2")
    promotion = run.bidcast("promote", run.state)

    def is_ordered():
        with roster_file.transaction(run.state / roster_file.FILE_NAME) as db:
            return roster_file.read(db).orders

    wait_until(is_ordered)
    server.send_signal(signal.SIGCONT)
    assert "is not promoted, since the served folder no longer" in promotion.ends(1).log
    wait(run, server).ends()
    assert ran(run, "web") == ["v1", "v2"]


def test_a_halt_is_not_lost_by_a_restart_without_the_options_of_the_rollout(run):
    server = halted_fleet(run)
    server.stop()
    refused = run.bidcast("serve", run.served, "--state", run.state, "--port", server.port)
    assert "the last run's rollout is halted on 'test'" in refused.ends(2).log
    assert ran(run, "web") == ["v1"]
    run.bidcast("promote", run.state).ends()
    run.serve("--code", "erasure", port=server.port)
    wait_until(lambda: "bad" in ran(run, "web"))


def test_a_push_ends_only_when_every_fetch_has_had_its_turn(run):
    ship(run, "v1")
    server = run.serve("--batch", 1, "--exit-after", 2)
    for fetch in [run.fetch(server, id, *KEEP) for id in "ab"]:
        fetch.ends()
    server.ends()
    ship(run, "v2")
    server = run.serve("--canary", "a", "--soak", 1, "--exit-after", 2)
    for fetch in [run.fetch(server, id, *KEEP) for id in "ab"]:
        fetch.ends()
    assert "2 of 2 clients finished" in server.ends().output
    assert (run.root / "b/current/version").read_text() == "v2\n"


def test_an_absent_machine_is_awaited_until_it_is_forgotten_or_revoked(run):
    ship(run, "v1")
    keys = run.root / "keys"
    passes = issue(keys, ["ada", "bo", "cy"])
    options = "--code", "erasure", "--credentials", keys
    server = run.serve(*options)
    for fetch in [run.fetch(server, id, "--credentials", passes[id]) for id in passes]:
        fetch.ends()
    server.stop()
    server = run.serve(*options)
    run.fetch(server, "ada", "--credentials", passes["ada"]).ends()
    asking = "status", server.address, "--credentials", keys, "--wait", "--timeout"
    status = json.loads(run.bidcast(*asking, PATIENCE, "--json").ends().output)
    assert {(row["id"], row["release"]) for row in status["absent"]} == {
        (id, status["release"]) for id in ("bo", "cy")
    }
    assert "1 of 3 clients have the release" in run.bidcast(*asking, 0.1, "--all").ends(3).log

    run.bidcast("forget", run.state, "bo").ends()
    assert [row["id"] for row in StatusClient(server.address, keys).status()["absent"]] == ["cy"]
    tokens = json.loads((keys / "tokens.json").read_text())
    del tokens["clients"]["cy"]
    (keys / "tokens.json").write_text(json.dumps(tokens))
    server.send_signal(signal.SIGHUP)
    run.bidcast(*asking, PATIENCE, "--all").ends()


def test_a_failure_behind_a_relay_shows_on_the_server_above(run):
    ship(run, "bad")
    server = run.serve("--code", "erasure")
    run.fetch(server, "relay", "--follow", *KEEP)
    wait_for_release(server.address, timeout=PATIENCE)
    run.served, run.state = run.root / "relay/current", run.root / "relay-state"
    follow(run, run.serve("--code", "erasure"), "leaf", *KEEP)
    operator = StatusClient(server.address)
    wait_until(lambda: operator.status()["relayed"]["hooks_failed"])
    assert "behind: 1; hooks failed: 1" in wait(run, server).ends().output
    assert "behind a relay, on 'leaf'" in wait(run, server, "--all").ends(1).log


@pytest.mark.parametrize(
    ("options", "complaint"),
    [
        ({"soak": "soon"}, "--soak must be seconds, or 'manual'"),
        ({"soak": -1}, "--soak must be seconds"),
        ({"soak": "nan"}, "--soak must be seconds"),
        ({"batch": 0}, "--batch"),
        ({"canary": ""}, "--canary needs a pattern"),
        ({"canary": "a", "code": "mixed"}, "are for --code erasure"),
    ],
)
def test_bad_options_are_refused(tmp_path, options, complaint):
    with pytest.raises(InputError, match=complaint):
        Server(tmp_path, tmp_path / "state", port=0, **options)
