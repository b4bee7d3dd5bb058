"""Real servers and clients on loopback."""

import json
import os
import re
import resource
import signal
import socket
import sys
import time
from contextlib import closing
from decimal import Decimal
from http.client import HTTPConnection
from random import Random

import pytest
from support.broadcast_processes import random_files, read_tree, wait_until, write_tree

from bidcast import InputError, LimitError
from bidcast.broadcast import Offer, TransferError, fetch


def metric(server, name):
    with closing(HTTPConnection(server.address)) as connection:
        connection.request("GET", "/metrics")
        lines = connection.getresponse().read().decode().splitlines()
    return next(float(line.split()[1]) for line in lines if line.startswith(f"bidcast_{name} "))


def test_three_clients_share_each_datagram_and_pay_their_prices(run):
    lacks = run.each_lacks_one(random_files(3, 4 * 65536))
    server = run.serve("--wait-for", 3, "--chunk-size", 65536, "--deadline", 60, compiled=True)
    clients = [run.fetch(server, id, "--bid", 0.4, "--json") for id in lacks]
    for id, client in zip(lacks, clients, strict=True):
        receipt = json.loads(client.ends().output)
        assert receipt == {"id": id, "files": 3, "received": 4 * 65536, "won": 4, "paid": 0.8}
    run.assert_exact(lacks, 4)
    assert {charge.amount for charge in run.statement().charges} == {200_000}
    assert metric(server, "transmissions_total") == run.statement().transmissions == 4
    assert metric(server, "datagrams_total") - metric(server, "repair_datagrams_total") == 4 * 46
    assert (metric(server, "revenue_total"), metric(server, "owed")) == (2.4, 0)
    server.stop()


def test_all_kinds_of_files_arrive_and_only_what_is_missing_is_bought(run):
    files = {"empty": b"", "a/b/c/ünï 码.txt": b"x", "run": b"#!", "big": Random(0).randbytes(5000)}
    write_tree(run.served, files | {"[1]\n.txt": b"odd"})
    (run.served / "hollow/deep").mkdir(parents=True)
    (run.served / "run").chmod(0o755)
    into = write_tree(run.root / "into", {"big": files["big"][:2500]})
    server = run.serve("--chunk-size", 1000, "--cost", "0.5")

    receipt = fetch(server.address, into, ["a/", "b?g"])
    assert receipt[1:] == (2, 3001, 4, Decimal(2))
    assert set(read_tree(into)) == {"big", "a/b/c/ünï 码.txt"}
    with pytest.raises(InputError, match=r"'\*.iso' matches none"):
        fetch(server.address, into, "*.iso")
    again = fetch(server.address, into, bid=lambda now: Offer(now.earliest, now.cost))
    assert (again.id, again.won, read_tree(into)) == (receipt.id, 2, read_tree(run.served))
    assert (into / "hollow/deep").is_dir()
    assert [(into / name).stat().st_mode & 0o100 for name in ("run", "big")] == [0o100, 0]
    assert fetch(server.address, into).won == 0

    code = "import sys, bidcast.broadcast as b; b.fetch(*sys.argv[1:]); print(*sys.modules)"
    modules = run.spawn(sys.executable, "-c", code, server.address, run.root / "new").ends().output
    assert "raptorq" in modules
    assert "numba" not in modules
    viewer = run.fetch(server, "viewer", "--video", 0.01).ends()
    assert "Playback stalls" in viewer.output


def test_a_losing_client_says_why_until_its_timeout_or_a_signal(run):
    write_tree(run.served, {"a": b"data"})
    server = run.serve()
    client = run.fetch(server, "cheap", "--bid", 0.3)
    client.says("waiting: the bid of 0.3 is below the cost of 1")
    client.terminate()
    client.ends(130)
    with pytest.raises(LimitError, match=r"the timeout of 0\.3 s ran out"):
        fetch(server.address, run.root / "cheap", bid=0.3, timeout=0.3)
    assert run.fetch(server, "cheap", "--bid", 0.3, "--timeout", 0.1).ends(3).output == ""
    assert (read_tree(run.root / "cheap"), run.statement().charges) == ({}, [])


def test_a_fetch_that_fails_says_what_it_has_paid(run):
    write_tree(run.served, random_files(1, 1_000_000))
    client = run.fetch(server := run.serve("--rate", 0.5, "--chunk-size", 10_000), "a")
    wait_until(lambda: any(charge.delivered for charge in run.statement().charges))
    client.terminate()
    assert re.search("this fetch has paid [1-9][0-9]* for a part", client.ends(130).log)
    server.stop()


def test_a_stopped_client_does_not_hold_up_another_and_a_shutdown_is_announced(run):
    lacks = run.each_lacks_one(random_files(2, 20_000))
    server = run.serve("--wait-for", 2, "--chunk-size", 1000, "--deadline", 0.2)
    frozen = run.fetch(server, "c0", "--patience", 300)
    frozen.says("the server starts once 2 clients have joined")
    frozen.send_signal(signal.SIGSTOP)
    run.fetch(server, "c1").ends()
    frozen.send_signal(signal.SIGCONT)
    frozen.ends()
    run.assert_exact(lacks, 20)
    waiting = run.fetch(server, "late", "--bid", 0, "--patience", 3)
    server.says("'late' joined")
    server.send_signal(signal.SIGINT)
    server.ends()
    assert "lost the server" in waiting.ends(1).log
    assert "the server is shutting down" in waiting.log


@pytest.mark.parametrize("python", [sys.executable, ""], ids=["siphon", "no siphon"])
def test_a_slow_receiver_with_a_small_socket_buffer_gets_everything(run, monkeypatch, python):
    lacks = run.each_lacks_one(random_files(2, 6 * 262144))
    server = run.serve("--wait-for", 2, "--rate", 0, "--chunk-size", 262144)
    other = run.fetch(server, "c1")
    dawdle = {"receive_buffer": 4096, "progress": lambda *_: time.sleep(0.005)}
    monkeypatch.setattr(sys, "executable", python)
    fetch(server.address, run.root / "c0", id="c0", **dawdle)
    other.ends()
    run.assert_exact(lacks, 6)
    assert python or metric(server, "repair_datagrams_total") > 0


@pytest.mark.parametrize("seed", range(2))
def test_sigkill_of_either_side_at_random_moments_leaves_the_ledger_exact(run, seed):
    random, chunks = Random(seed), 100
    lacks = run.each_lacks_one(random_files(2, chunks * 8192))
    options = "--chunk-size", 8192, "--rate", 4, "--wait-for", 2
    server = run.serve(*options)
    clients = {id: run.fetch(server, id, "--patience", 300) for id in lacks}
    for victim in random.sample(["server", *lacks], 3):
        more = min(len(run.statement().charges) + 1, 2 * chunks)
        wait_until(lambda more=more: len(run.statement().charges) >= more)
        time.sleep(random.random() * 0.05)
        process = clients.get(victim, server)
        process.kill()
        process.wait()
        if victim == "server":
            server = run.serve(*options, port=server.port)
        else:
            clients[victim] = run.fetch(server, victim, "--patience", 300)
    for id, client in clients.items():
        client.ends()
        # One that finished while the server was down has yet to confirm its last chunks.
        assert fetch(server.address, run.root / id, id=id).won == 0
    run.assert_exact(lacks, chunks)


def test_a_client_follows_a_server_that_comes_back_with_other_files(run):
    write_tree(run.served, {"a": b"first"})
    server = run.serve("--wait-for", 2)
    client = run.fetch(server, "c", "--patience", 300)
    server.says("'c' joined")
    server.stop()
    write_tree(run.served, {"a": b"second", "b": b"more"})
    run.serve(port=server.port)
    client.ends()
    assert read_tree(run.root / "c") == read_tree(run.served)


def test_a_write_that_fails_is_reported_and_its_chunk_stays_owed(run):
    def limit_file_size():
        resource.setrlimit(resource.RLIMIT_FSIZE, (25_000, 25_000))

    # Under the limit, Python would leave truncated bytecode files behind.
    limited = {"preexec_fn": limit_file_size, "env": os.environ | {"PYTHONDONTWRITEBYTECODE": "1"}}
    lacks = run.each_lacks_one(random_files(1, 50_000))
    server = run.serve("--chunk-size", 10_000)
    assert "file-0: cannot write it" in run.fetch(server, "c0", **limited).ends(1).log
    assert not (run.root / "c0/file-0").exists()
    assert not all(charge.delivered for charge in run.statement().charges)
    assert fetch(server.address, run.root / "c0", id="c0").received == 30_000
    run.assert_exact(lacks, 5)


def test_an_absent_server_is_a_failed_transfer(tmp_path):
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        with pytest.raises(TransferError, match=r"cannot reach the server .* connection refused"):
            fetch(f"127.0.0.1:{closed.getsockname()[1]}", tmp_path, patience=0.1)


def test_the_demo_checks_its_files_and_counts_the_bytes(cli):
    result = cli("demo", "--clients", 3, "--size", 1_200_000, "--fleet", 4)
    assert result.returncode == 0, result.stderr
    lines = result.stdout.splitlines()
    assert lines[4].split() == ["client-1", "file-1.bin", "3", "0.78"]
    sent = next(line.split()[2] for line in lines if line.startswith("bidcast sent"))
    assert 600_000 < int(sent.replace(",", "")) < 1_800_000
    fleet = {line[:16]: float(line.split()[-1]) for line in lines[-14:-10]}
    assert 1 < fleet["the erasure code"] < fleet["plain multicast "] < fleet["a connection to "]
    assert lines[-2].endswith(" copies.")
    assert float(lines[-2].split()[-2]) < 0.05
