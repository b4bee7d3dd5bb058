"""The ledger's file is removed, replaced, copied or full, under a server that goes on running."""

import os
import shutil
import sqlite3
from contextlib import closing

import pytest
from support.broadcast_processes import random_files, read_tree, wait_until, write_tree

from bidcast import InputError
from bidcast.broadcast.client.status_client import StatusClient
from bidcast.broadcast.market.ledger import (
    FILE_NAME,
    Item,
    Ledger,
    Unrecordable,
    back_up,
    read_statement,
)
from bidcast.broadcast.server.status import server_status
from bidcast.mechanisms import find


def sell(ledger, client):
    ledger.bill(1, [(Item(client, "x#0", b""), 5, 9)])


def buyers(state):
    return "".join(charge.client for charge in read_statement(state).charges)


@pytest.fixture
def state(tmp_path):
    return tmp_path / "state"


@pytest.fixture
def backup(tmp_path):
    return write_tree(tmp_path / "backup", {}) / FILE_NAME


@pytest.fixture(params=["idle", "busy"])
def ledger(request, state, backup):
    """It has sold to ``a`` and ``b``, and the backup has only ``a``."""
    ledger = Ledger(state, "mixed/greedy", 1)
    sell(ledger, "a")
    back_up(state, backup)
    ledger.note_attendance({"b": None})
    ledger.maintain()
    sell(ledger, "b")
    if request.param == "idle":
        ledger.maintain()
    return ledger


@pytest.mark.parametrize("put", [os.replace, shutil.copyfile], ids=["mv", "cp"])
def test_a_backup_that_is_put_over_it_stops_the_sales_and_stays_as_it_is(
    ledger, state, backup, put
):
    put(backup, state / FILE_NAME)
    with pytest.raises(Unrecordable, match="while the server ran"):
        sell(ledger, "c")
    ledger.deliver([Item("a", "x#0", b"")])
    ledger.maintain()
    assert "restart the server" in ledger.problem
    assert (buyers(state), ledger.balances["c"]) == ("a", 0)
    ledger.close(finished=True)
    ledger = Ledger(state, "mixed/greedy", 1)
    sell(ledger, "d")
    ledger.close(finished=True)
    assert buyers(state) == "ad"


def test_sales_go_on_once_the_rescued_copy_is_put_in_place(ledger, state, backup):
    os.replace(backup, state / FILE_NAME)
    ledger.deliver([Item("b", "x#0", b"")])
    (rescued,) = state.glob("ledger-rescued-*")
    assert rescued.name in ledger.problem
    rescued.replace(state / FILE_NAME)
    ledger.maintain()
    sell(ledger, "c")
    ledger.close(finished=True)
    charges = [(charge.client, charge.delivered) for charge in read_statement(state).charges]
    assert charges == [("a", False), ("b", True), ("c", False)]


def test_a_state_folder_that_is_moved_away_and_back_loses_nothing(ledger, state):
    away = state.rename(state.with_name("away"))
    with pytest.raises(Unrecordable, match="removed or replaced"):
        sell(ledger, "c")
    away.rename(state)
    ledger.maintain()
    sell(ledger, "d")
    assert buyers(state) == "abd"
    ledger.close(finished=True)


def test_the_sales_of_a_removed_state_folder_are_saved_when_the_server_stops(ledger, state):
    shutil.rmtree(state)
    with pytest.raises(Unrecordable, match="removed or replaced"):
        sell(ledger, "c")
    ledger.close(finished=True)
    (rescued,) = state.iterdir()
    rescued.rename(state / FILE_NAME)
    assert buyers(state) == "ab"


def test_an_emptied_file_is_not_a_new_ledger(ledger, state):
    os.truncate(state / FILE_NAME, 0)
    with pytest.raises(Unrecordable, match="overwritten"):
        sell(ledger, "c")
    ledger.close(finished=True)
    for opening in (read_statement, lambda state: Ledger(state, "mixed/greedy", 1)):
        with pytest.raises(InputError, match="the ledger is empty"):
            opening(state)


@pytest.mark.parametrize("meddling", ["touch", "checkpoint", "-wal", "-shm"])
def test_harmless_meddling_stops_nothing(ledger, state, meddling):
    if meddling == "touch":
        os.utime(state / FILE_NAME, (1, 1))
    elif meddling == "checkpoint":
        with closing(sqlite3.connect(state / FILE_NAME)) as db:
            db.execute("PRAGMA wal_checkpoint")
    else:
        os.unlink(state / f"{FILE_NAME}{meddling}")
    sell(ledger, "c")
    assert buyers(state) == "abc"
    ledger.close(finished=True)


def test_a_backup_is_whole_and_private_and_never_replaces_the_ledger(cli, ledger, state, backup):
    assert cli("ledger", state, "--backup", backup).returncode == 0
    assert (os.listdir(backup.parent), buyers(backup.parent)) == ([FILE_NAME], "ab")
    assert backup.stat().st_mode & 0o077 == 0
    assert buyers(backup) == "ab"
    for target in (state / FILE_NAME, state / f"{FILE_NAME}-wal", state, state / "no/where"):
        with pytest.raises(InputError):
            back_up(state, target)
    sell(ledger, "c")
    ledger.close(finished=True)


@pytest.mark.parametrize("code", ["mixed", "erasure"])
def test_a_plain_copy_is_whole_soon_after_the_last_sale(world, backup, code):
    net = world(7, mechanism=find(code))
    net.client("a")
    charges = net.finish().charges
    net.run(2)
    shutil.copyfile(net.state / FILE_NAME, backup)
    assert read_statement(backup.parent).charges == charges


@pytest.mark.parametrize("code", ["mixed", "erasure"])
def test_nothing_is_sold_while_the_ledger_is_away(world, code):
    net = world(7, mechanism=find(code))
    station = net.client("a")
    away = net.state.rename(net.state.with_name("away"))
    net.run(3)
    problem = server_status(net.server, ())["problems"][0]
    assert problem.startswith("nothing is sold, since the ledger")
    assert (station.agent.paid, len(station.store)) == (0, 0)
    assert "its ledger" in station.agent.waiting
    away.rename(net.state)
    net.run_until(lambda: station.finished, 10)
    assert net.statement().revenue == station.agent.paid > 0
    net.run(1)
    assert not server_status(net.server, ())["problems"]


def test_a_server_whose_disk_is_full_stays_up_and_goes_on_when_there_is_room(run, mounts):
    disk = mounts.tmpfs(run.state, 2 << 20)
    write_tree(run.served, random_files(3, 100_000))
    server = run.serve("--code", "erasure", inside=mounts.inside)
    with pytest.raises(OSError, match="No space"):
        (disk / "filler").write_bytes(bytes(2 << 20))
    fetch = run.fetch(server, "a")
    fetch.says("until it can write its ledger")
    operator = StatusClient(server.address)
    assert "cannot be written" in operator.status()["problems"][0]
    assert not any(read_tree(run.root / "a").get(name) for name in read_tree(run.served))
    (disk / "filler").unlink()
    fetch.ends()
    wait_until(lambda: not operator.status()["problems"])
    server.stop()
    shutil.copyfile(disk / FILE_NAME, run.state / FILE_NAME)
    assert [(charge.client, charge.delivered) for charge in run.statement().charges] == [
        ("a", True)
    ]
