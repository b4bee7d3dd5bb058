"""Real processes keeping a folder mirrored, under both kinds of code."""

import json
import os
import shutil
import signal
import sqlite3
import subprocess
import time
from contextlib import closing
from random import Random

import pytest
from support.broadcast_folders import describe
from support.broadcast_processes import random_files, read_tree, wait_until, write_tree

from bidcast import InputError
from bidcast.broadcast import TransferError, fetch
from bidcast.broadcast.client.status_client import StatusClient
from bidcast.broadcast.market.ledger import Ledger, LotExtent

AUDIT = """
CREATE TABLE audit (client, size);
CREATE TRIGGER bought AFTER INSERT ON owed_pieces
BEGIN INSERT INTO audit VALUES (new.client, length(new.digests)); END;
"""


def assert_mirrored(run, into):
    assert describe(into) == describe(run.served)
    if shutil.which("rsync"):
        compare = "rsync", "-n", "-a", "-c", "-i", "--delete", f"{run.served}/", into
        assert subprocess.run(compare, capture_output=True, check=True).stdout == b""


def test_a_changing_tree_is_mirrored_without_a_signal(run, code):
    odd, into = os.fsdecode(b"caf\xe9 \x1b[2J"), run.root / "c"
    write_tree(run.served, {"secret": b"1", "kind": b"file", "d/gone": b"2", odd: b"3"})
    (run.served / "secret").chmod(0o600)
    (run.served / "link").symlink_to("../state")
    server = run.serve(*code)
    fetch(server.address, into, id="c")
    assert_mirrored(run, into)

    shutil.rmtree(run.served / "d")
    (run.served / "kind").unlink()
    write_tree(run.served, {"secret": b"edited", "kind/now": b"a folder", "d": b"now a file"})
    (run.served / odd).chmod(0o755)
    before, bills = describe(into), run.statement()
    plan = run.fetch(server, "c", "--delete", "--dry-run").ends().output
    assert [line.split()[0] for line in plan.splitlines() if "d/gone" in line] == ["delete"]
    assert "to fetch: 24." in plan
    assert "\x1b" not in plan
    assert (describe(into), run.statement().charges) == (before, bills.charges)
    with pytest.raises(TransferError, match="needs --delete"):
        fetch(server.address, into, id="c")
    receipt = json.loads(run.fetch(server, "c", "--delete", "--json").ends().output)
    assert (receipt["received"], receipt["deleted"]) == (24, 1)
    assert_mirrored(run, into)

    changes = fetch(server.address, run.root / "absent", dry_run=True).changes
    assert [change.action for change in changes] == ["create"] * 7
    assert not (run.root / "absent").exists()
    server.send_signal(signal.SIGHUP)
    assert fetch(server.address, into, id="c", exclude="kind").files == 3
    assert "'c' failed: 'd' is a folder here" in server.stop().log


def test_a_fetch_under_way_ends_with_whole_files_of_one_version(run, code):
    write_tree(run.served, old := random_files(8, 100_000))
    server = run.serve(*code, "--chunk-size", 50_000, "--rate", 0.4 if "erasure" in code else 4)
    client = run.fetch(server, "c", "--patience", 300)
    wait_until(lambda: run.statement().charges)
    write_tree(run.served, new := {name: bytes(data[:1]) * 99 for name, data in old.items()})
    client.ends()
    got = read_tree(run.root / "c")
    assert got.keys() == old.keys()
    assert all(data in (old[name], new[name]) for name, data in got.items())
    assert got["file-7"] == new["file-7"]
    assert "changed while it was being served" in server.stop().log


def test_the_erasure_code_finds_moved_bytes_and_says_what_it_sent(run):
    data, into = Random(0).randbytes(300_000), run.root / "c"
    write_tree(run.served, {"moved": data[:9] + b"!" + data[9:], "copy": data, "z": bytes(5 << 20)})
    write_tree(into, {"elsewhere/old": data})
    server = run.serve("--code", "erasure", "--exit-after", 1)
    receipt = fetch(server.address, into, id="c", delete=True)
    assert_mirrored(run, into)
    assert (receipt.needed, receipt.found) == (
        600_001 + (5 << 20),
        receipt.needed - receipt.received,
    )
    assert receipt.sent < receipt.received < 140_000
    summary = f"1 of 1 clients finished.\nBytes needed: {receipt.needed:,}; found locally: "
    assert f"{summary}{receipt.found:,}; sent: " in server.ends().output
    ((number, client, chunk, amount, delivered, *_),) = run.statement().charges
    assert (number, client, chunk, amount, delivered) == (
        1,
        "c",
        "lot#1",
        receipt.paid * 10**6,
        True,
    )


def test_sigkill_of_either_side_leaves_whole_folders_and_bills_no_piece_twice(run):
    random, files = Random(0), random_files(24, 60_000)
    write_tree(run.served, files)
    for id in ("a", "b"):
        write_tree(run.root / id, dict(random.sample(sorted(files.items()), 12)))
    lacked = {"a": 12 * 32, "b": 12 * 32}  # one digest for each file
    ledger = Ledger(run.state, "erasure/vcg", 1)
    ledger.bill_lot(LotExtent(1, 1, 1), b"", [])
    ledger._file.db.executescript(AUDIT)
    ledger.close(finished=True)
    # Viewers get small lots, so that there are many moments at which to be killed.
    options = "--code", "erasure", "--rate", 3, "--chunk-size", 60_000, "--piece-size", 1 << 18
    server, video = run.serve(*options), ("--patience", 300, "--video", 0.001)
    clients = {id: run.fetch(server, id, *video) for id in ("a", "b")}
    for victim in random.sample(["server", "a", "b"], 3):
        more = len(run.statement().charges) + 1
        wait_until(
            lambda more=more: (
                len(run.statement().charges) >= more
                or all(client.poll() is not None for client in clients.values())
            )
        )
        time.sleep(random.random() * 0.05)
        process = clients.get(victim, server)
        process.kill()
        process.wait()
        if victim == "server":
            server = run.serve(*options, port=server.port)
        else:
            clients[victim] = run.fetch(server, victim, *video)
    for id, client in clients.items():
        client.ends()
        assert fetch(server.address, run.root / id, id=id).won == 0
        assert_mirrored(run, run.root / id)
    assert all(charge.delivered for charge in run.statement().charges)
    with closing(sqlite3.connect(run.state / "ledger.sqlite")) as ledger:
        assert dict(ledger.execute("SELECT client, sum(size) FROM audit GROUP BY client")) == lacked


def test_a_full_disk_is_named_and_what_was_paid_for_stays_owed(run, code, mounts):
    into = mounts.tmpfs(run.root / "small", 1 << 20)
    write_tree(run.served, random_files(1, 600_000))
    server = run.serve(*code)

    def fill(stage, done, total):
        if stage == "fetching" and not (into / "filler").exists():
            (into / "filler").write_bytes(b"x" * 700_000)

    with pytest.raises(TransferError, match="the disk is full"):
        fetch(server.address, into, progress=fill)
    with pytest.raises(TransferError, match="the disk is too full"):
        fetch(server.address, into)
    (into / "filler").unlink()
    fetch(server.address, into)
    assert read_tree(into) == read_tree(run.served)
    assert [c.delivered for c in run.statement().charges] == [True] * (
        1 if "erasure" in code else 2
    )


def test_the_operator_sees_who_is_done_and_who_is_not(run, code, cli):
    write_tree(run.served, {"a": b"data", "b": b"more"})
    server = run.serve(*code, "--wait-for", 9, "--wait-timeout", 0.1, "--exit-after", 3)
    fetch(server.address, run.root / "good", id="good")
    with pytest.raises(InputError):
        fetch(server.address, run.root / "typo", "nothing", id="typo")
    cheap = run.fetch(server, "cheap", "--bid", "0.000123")
    wait_until(lambda: StatusClient(server.address).status()["needed"] == 16)
    cheap.says("waiting: the bid")
    status = cli("status", server.address, "--json").stdout
    assert "123" not in status.replace(server.address, "").replace(" ", "").partition("clients")[2]
    clients = {client.pop("id"): client for client in json.loads(status)["clients"]}
    assert [(id, c["state"], c["lacking"]) for id, c in clients.items()] == [
        *(("cheap", "idle", 8), ("good", "finished", 0), ("typo", "failed", 0))
    ]
    assert clients["good"]["paid"] * 10**6 == sum(c.amount for c in run.statement().charges)
    assert cli("status", server.address).stdout.splitlines()[5].split()[:4] == [
        *("cheap", "127.0.0.1", "idle", "0%")
    ]
    cheap.terminate()
    output = server.ends(1).output
    assert "1 of 3 clients finished" in output
    assert [line.split()[0] for line in output.splitlines()[-2:]] == ["cheap", "typo"]
    assert "'good' finished" in server.log
    assert "'cheap' failed: it was stopped" in server.log
    assert "of the 9 awaited" in server.log


def test_a_server_that_runs_out_of_time_says_who_never_came(run):
    write_tree(run.served, {})
    run.bidcast("credentials", run.root / "keys", "ada").ends()
    options = "--code", "erasure", "--credentials", run.root / "keys", "--exit-after", 1
    assert "Never came: ada" in run.serve(*options, "--timeout", 0.1).ends(3).output


def test_a_patient_client_may_start_before_the_server(run, monkeypatch):
    write_tree(run.served, {"a": b"data"})
    server = run.serve("--code", "erasure").stop()
    monkeypatch.setattr("bidcast.broadcast.client.line._FIRST_CONTACT", 0.01)
    with pytest.raises(TransferError, match="cannot reach"):
        fetch(server.address, run.root / "c")
    run.bidcast(
        "serve", run.served, "--state", run.state, "--port", server.port, "--code", "erasure"
    )
    assert fetch(server.address, run.root / "c", patience=300).received == 4


def test_delete_spares_what_came_or_changed_before_the_served_folder_did(run, code):
    write_tree(run.served, {"f": Random(0).randbytes(500_000)})
    into = write_tree(run.root / "c", {"edited": b"old", "stale": b"old", "d/stale": b"old"})
    server = run.serve(*code, "--rate", 0.1, "--min-rate", 0.1)

    def meddle(stage, done, total):
        if stage == "fetching" and not (into / "d/new").exists():
            write_tree(into, {"edited": b"edited", "d/new": b"new"})
            write_tree(run.served, {"f": b"short"})
            server.send_signal(signal.SIGHUP)

    assert fetch(server.address, into, delete=True, progress=meddle).deleted == 2
    assert read_tree(into) == {"f": b"short", "edited": b"edited", "d/new": b"new"}


def test_delete_spares_what_came_while_the_server_was_waiting(run):
    write_tree(run.served, random_files(100, 10))  # a list long enough to be held back
    into = write_tree(run.root / "c", {"stale": b"old"})
    server = run.serve("--code", "erasure", "--wait-for", 2)
    client = run.fetch(server, "c", "--delete")
    client.says("the server starts once 2 clients have joined")
    write_tree(into, {"new": b"new"})
    run.fetch(server, "other").ends()
    client.ends()
    assert read_tree(into) == read_tree(run.served) | {"new": b"new"}


def test_a_busy_file_cannot_starve_a_fetch_of_another(run):
    write_tree(run.served, files := random_files(1, 400_000))
    server = run.serve("--code", "erasure", "--rate", 1)
    client = run.fetch(server, "c", "file-0", "--patience", 300)
    for count in range(600):
        if client.poll() is None:
            write_tree(run.served, {"stamp": bytes(count)})
            server.send_signal(signal.SIGHUP)
            time.sleep(0.2)
    assert client.poll() == 0
    assert read_tree(run.root / "c") == files


def test_a_client_that_fails_is_not_waited_for(run, code):
    write_tree(run.served, {"f": b"data"})
    write_tree(run.root / "bad", {"f/mine": b"in the way"})
    server = run.serve(*code, "--wait-for", 2, "--exit-after", 2)
    good = run.fetch(server, "good")
    run.fetch(server, "bad").ends(1)
    good.ends()
    assert "1 of 2 clients finished" in server.ends(1).output


def test_delete_removes_what_this_fetch_got_and_the_server_then_dropped(run, code):
    write_tree(run.served, {"a/first": b"1", "z": Random(0).randbytes(500_000)})
    options = "--rate", 0.5, "--chunk-size", 4096
    server, into = run.serve(*code, *options), run.root / "c"
    client = run.fetch(server, "c", "--delete", "--video", 0.001, "--patience", 300)
    wait_until((into / "a/first").exists)
    (run.served / "a").rename(run.root / "away")
    write_tree(run.served, {"z": b"short"})
    server.send_signal(signal.SIGHUP)
    client.ends()
    assert_mirrored(run, into)


def test_a_dry_run_that_can_make_no_stand_in_folder_says_so(tmp_path, monkeypatch):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path / "no such place"))
    with pytest.raises(InputError, match="cannot use it as a folder"):
        fetch("127.0.0.1:1", tmp_path / "absent", dry_run=True)


def test_past_max_delete_a_dry_run_fails_and_lists_and_a_fetch_shows_as_whole(run, code):
    write_tree(run.served, {"f": b"data"})
    write_tree(run.root / "c", {"1": b"", "2": b""})
    server = run.serve(*code, "--exit-after", 1)
    dry = run.fetch(server, "c", "--delete", "--max-delete", 1, "-n").ends(1)
    assert [line.split() for line in dry.output.splitlines()[2:4]] == [
        ["spare", "1"],
        ["spare", "2"],
    ]
    run.fetch(server, "c", "--delete", "--max-delete", 1).ends(1)
    assert server.ends(1).output.splitlines()[-1].split()[2:5] == ["failed", "100%", "0"]


def test_the_server_hears_that_a_timeout_ran_out(run):
    write_tree(run.served, {"f": b"data"})
    server = run.serve("--code", "erasure")
    run.fetch(server, "c", "--bid", 0, "--timeout", 4).ends(3)
    server.says("its timeout ran out")
