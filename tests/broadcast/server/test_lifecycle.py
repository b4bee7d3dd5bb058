"""Real servers through restarts, signals, slow hashing and floods of connections."""

import json
import os
import resource
import signal
import socket
import subprocess
from contextlib import ExitStack
from http.client import HTTPSConnection
from random import Random

import pytest
from support.broadcast_processes import (
    hashing_held_by,
    random_files,
    read_tree,
    wait_until,
    write_tree,
)

from bidcast.broadcast import TransferError, fetch
from bidcast.broadcast.client.status_client import StatusClient
from bidcast.broadcast.net.credentials import issue, read_client_credentials

ERASURE = "--code", "erasure"
IMPATIENT = "from bidcast.broadcast.session import membership; membership.RETURN_SECONDS = 1"


def states(server):
    return {c["id"]: c["state"] for c in StatusClient(server.address).status()["clients"]}


def restart(run, server, *options):
    server.kill()
    server.wait()
    return run.serve(*options, port=server.port)


def limited_to(soft, hard):
    return {"preexec_fn": lambda: resource.setrlimit(resource.RLIMIT_NOFILE, (soft, hard))}


def test_a_client_that_is_killed_while_it_waits_counts_as_failed(run):
    write_tree(run.served, random_files(100, 10))  # a list long enough to be held back
    server = run.serve(*ERASURE, "--wait-for", 2, "--exit-after", 2, prelude=IMPATIENT)
    first = run.fetch(server, "first")
    first.says("the server starts once 2 clients have joined")
    first.kill()
    run.fetch(server, "second").ends()
    assert "1 of 2 clients finished" in server.ends(1).output
    assert "'first' failed: its connection broke, and it was not back" in server.log


@pytest.mark.parametrize("changed", [False, True])
def test_a_restart_does_not_wait_for_a_client_that_had_nothing_to_fetch(run, changed):
    write_tree(run.served, {"a": b"data"})
    server = run.serve(*ERASURE, "--wait-for", 2)
    fetch(server.address, write_tree(run.root / "done", {"a": b"data"}), id="done")
    write_tree(run.served, {"b": b"more"} if changed else {})
    server = restart(run, server, *ERASURE, "--wait-for", 2)
    run.fetch(server, "other").ends()
    assert ("starting with" in server.log) == changed


@pytest.mark.parametrize("ending", [signal.SIGKILL, signal.SIGTERM])
def test_a_run_that_was_cut_short_remembers_who_finished_and_a_whole_one_does_not(run, ending):
    write_tree(run.served, {"a": b"data"})
    options = *ERASURE, "--exit-after", 2
    server = run.serve(*options)
    fetch(server.address, run.root / "one", id="one")
    server.send_signal(ending)
    server.wait()
    server = run.serve(*options)
    assert states(server) == {"one": "finished"}
    fetch(server.address, run.root / "two", id="two")
    assert "2 of 2 clients finished" in server.ends().output
    assert states(run.serve(*options)) == {}


def test_a_finisher_of_another_version_is_not_remembered(run):
    write_tree(run.served, {"a": b"data"})
    server = run.serve(*ERASURE, "--exit-after", 2)
    fetch(server.address, run.root / "one", id="one")
    write_tree(run.served, {"a": b"newer"})
    assert states(restart(run, server, *ERASURE, "--exit-after", 2)) == {}


def test_clients_that_were_sent_away_outlast_slow_hashing(run):
    write_tree(run.served, {"a": Random(0).randbytes(900_000)})
    gate, options = run.root / "gate", (*ERASURE, "--exit-after", 1, "--rate", 0.3)
    server = run.serve(*options, prelude=hashing_held_by(gate) + IMPATIENT)
    client = run.fetch(server, "c", "--patience", 300)
    wait_until(lambda: run.statement().charges)
    gate.touch()
    write_tree(run.served, {"a": b"short"})
    server.says("hashing is held")
    wait_until(lambda: states(server) == {"c": "connecting"})
    with pytest.raises(subprocess.TimeoutExpired):
        server.wait(2)
    gate.unlink()
    client.ends()
    assert "1 of 1 clients finished" in server.ends().output


def test_a_sighup_before_the_imports_are_done_is_kept(run):
    write_tree(run.served, {})
    hang_up = """
import os, signal, sys
sys.addaudithook(lambda event, args: event == "import" and args[0] == "typer"
                 and os.kill(os.getpid(), signal.SIGHUP))
"""
    issue(run.root / "keys", ["ada"])
    server = run.serve(*ERASURE, "--credentials", run.root / "keys", prelude=hang_up)
    server.says("read the tokens again")
    server.stop()


def test_a_sighup_during_the_first_hashing_revokes_a_token(run):
    write_tree(run.served, {"a": b"secret"})
    keys, gate = run.root / "keys", run.root / "gate"
    credential = issue(keys, ["bo"])["bo"]
    gate.touch()
    server = run.start_server(*ERASURE, "--credentials", keys, prelude=hashing_held_by(gate))
    server.says("hashing is held")
    tokens = json.loads((keys / "tokens.json").read_text())
    (keys / "tokens.json").write_text(json.dumps(tokens | {"clients": {}}))
    server.send_signal(signal.SIGHUP)
    server.says("read the tokens again; there are 0")
    gate.unlink()
    server.says("Serving")
    with pytest.raises(TransferError, match="refused the token"):
        fetch(server.output.split()[-1], run.root / "bo", credentials=credential)


def test_real_clients_are_served_among_more_idle_connections_than_descriptors(run):
    write_tree(run.served, random_files(3, 50_000))
    credential = issue(run.root / "keys", ["ada"])["ada"]
    server = run.serve(*ERASURE, "--credentials", run.root / "keys", **limited_to(200, 200))
    tls = read_client_credentials(credential).tls()
    with ExitStack() as stack:
        for _ in range(300):
            stack.enter_context(socket.create_connection(("127.0.0.1", server.port)))
        for _ in range(40):
            guess = HTTPSConnection(server.address, context=tls)
            stack.callback(guess.close)
            guess.request("GET", "/v3/control")
            assert guess.getresponse().status == 401
        fetch(server.address, run.root / "c", credentials=credential)
        assert len(os.listdir(f"/proc/{server.pid}/fd")) < 200
    assert read_tree(run.root / "c") == read_tree(run.served)
    assert len(server.stop().log.splitlines()) < 10


def test_the_most_clients_fit_or_the_server_says_what_to_raise(run):
    write_tree(run.served, {})
    options = *ERASURE, "--max-clients", 1024
    refused = run.start_server(*options, **limited_to(1024, 1024)).ends(2)
    assert "raise that to 1,320, with 'ulimit -n'" in refused.log
    if resource.getrlimit(resource.RLIMIT_NOFILE)[1] < 2048:
        pytest.skip("the hard limit of open files is below 2,048")
    server = run.serve(*options, **limited_to(1024, 2048))
    assert resource.prlimit(server.pid, resource.RLIMIT_NOFILE) == (1320, 2048)


@pytest.mark.parametrize(("files", "clients"), [(200, 64), (1024, 728)])
def test_by_default_as_many_clients_may_come_as_the_limit_of_files_allows(run, files, clients):
    write_tree(run.served, {})
    refused = run.start_server(*ERASURE, "--wait-for", clients + 1, **limited_to(100, files))
    assert str(clients) in refused.ends(2).log.replace(str(clients + 1), "")
    run.serve(*ERASURE, "--wait-for", clients, **limited_to(100, files))
