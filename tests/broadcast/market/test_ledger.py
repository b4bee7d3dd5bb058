import csv
import json
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path
from random import Random

import pytest
from support.broadcast_folders import unprivileged
from support.broadcast_processes import write_tree

from bidcast import InputError
from bidcast.broadcast import TransferError
from bidcast.broadcast.market.ledger import (
    FILE_NAME,
    Item,
    Ledger,
    LotExtent,
    Traffic,
    read_statement,
)
from bidcast.broadcast.server.status import server_status
from bidcast.mechanisms import find

RELEASE = "release", "release_name"
VERSION_1 = Path(__file__).with_name("ledger-v1.sql")


def execute(state, script):
    with closing(sqlite3.connect(state / FILE_NAME)) as db:
        db.executescript(script)
    return state


def released(state):
    """What the releases knew of a ledger."""
    statement = read_statement(state)
    return *statement[:3], [charge[:5] for charge in statement.charges]


@pytest.fixture
def old(tmp_path):
    return execute(tmp_path, VERSION_1.read_text("utf-8"))


def test_a_version_1_ledger_can_be_read_and_carried_on(old):
    assert released(old) == (
        *(2, 3, 5_000_000),
        [
            (1, "ada", "a.bin#0", 400_000, True),
            (1, "bo", "docs/é.txt#3", 300_000, False),
            (2, "ada", "a.bin#1", 2_000_000, True),
        ],
    )
    ledger = Ledger(old, "mixed/greedy", 1)
    assert ledger.owed() == [("bo", "docs/é.txt#3", b"\2")]
    ledger.deliver(ledger.owed())
    assert ledger.bill(1, [(Item("bo", "docs/é.txt#3", b"\2"), 7, 9)]) == 3
    ledger.close(finished=True)
    assert [charge.delivered for charge in read_statement(old).charges] == [True] * 3 + [False]


def test_a_new_ledger_has_the_schema_of_version_1_and_tables_that_releases_ignore(tmp_path, old):
    def schema(state):
        with closing(sqlite3.connect(state / FILE_NAME)) as db:
            return sorted(db.execute("SELECT name, sql FROM sqlite_master"))

    Ledger(tmp_path / "new", "mixed/greedy", 1).close(finished=True)
    added = "purchases", "traffic", "direct_fetches", "releases", "unclaimed_debts", "last_write"
    assert [row for row in schema(tmp_path / "new") if row[0] not in added] == schema(old)
    with closing(sqlite3.connect(tmp_path / "new" / FILE_NAME)) as db:
        assert db.execute("PRAGMA user_version").fetchone() == (1,)


def test_a_round_that_bills_an_owed_chunk_again_is_not_recorded_at_all(tmp_path):
    ledger = Ledger(tmp_path, "mixed/greedy", 1)
    ledger.bill(1, [(Item("a", "x#0", b"1"), 5, 9)])
    with pytest.raises(TransferError, match="the ledger cannot be written"):
        ledger.bill(1, [(Item("b", "x#0", b"1"), 5, 9), (Item("a", "x#0", b"1"), 5, 9)])
    assert released(tmp_path) == (1, 1, 1, [(1, "a", "x#0", 5, False)])
    ledger.close(finished=True)


def test_a_run_counts_as_interrupted_until_one_finishes(tmp_path):
    seen = []
    for number, (rounds, finished) in enumerate(
        [(0, False), (1, False), (0, False), (0, True)] * 2
    ):
        ledger = Ledger(tmp_path, "mixed/greedy", 1)
        seen.append(ledger.interrupted)
        if rounds:
            ledger.bill(1, [(Item("a", f"x#{number}", b""), 0, 9)])
        ledger.close(finished=finished)
    assert seen == [False, False, True, True] * 2


@pytest.mark.parametrize(
    ("damage", "complaint"),
    [
        (lambda state: execute(state, "PRAGMA user_version = 3"), "schema version 3"),
        (lambda state: execute(state, "PRAGMA application_id = 0"), "not a bidcast ledger"),
        (lambda state: (state / FILE_NAME).write_text("text" * 99), "not a database"),
    ],
)
def test_a_foreign_or_newer_file_is_refused_and_left_as_it_is(old, damage, complaint):
    damage(old)
    before = (old / FILE_NAME).read_bytes()
    for opening in (read_statement, lambda state: Ledger(state, "mixed/greedy", 1)):
        with pytest.raises(InputError, match=complaint):
            opening(old)
    assert (old / FILE_NAME).read_bytes() == before


def test_two_servers_cannot_share_a_ledger(tmp_path):
    ledger = Ledger(tmp_path, "mixed/greedy", 1)
    with pytest.raises(InputError, match="another server"):
        Ledger(tmp_path, "mixed/greedy", 1)
    ledger.close(finished=True)


def test_the_command_shows_balances_and_exports_json(cli, old):
    execute(old, "UPDATE rounds SET closed = '2030-01-0' || id || 'T08:00:59.000Z'")
    assert cli("ledger", old).stdout.splitlines() == [
        "client  chunks  undelivered  balance  bytes  direct  first             last",
        "ada          2            0      2.4      ?       0  2030-01-01 08:00  2030-01-02 08:00",
        "bo           1            1      0.3      ?       0  2030-01-01 08:00  2030-01-01 08:00",
        "",
        "rounds 2, transmissions 3",
        "revenue 2.7, cost 5, deficit 2.3",
        "rounds under mixed/greedy at a cost of 1 for each chunk: 1",
        "rounds under pairs/vcg at a cost of 2 for each chunk: 1",
        "'bo' paid 0.3 in rounds that it has not wholly got",
        "charges from an older release, whose bytes are not counted: 3",
    ]
    export = json.loads(cli("ledger", old, "--json").stdout)
    assert (export["transmissions"], export["cost"], export["revenue"]) == (3, 5, 2.7)
    assert export["charges"][1] == {
        "round": 1,
        "client": "bo",
        "chunk": "docs/é.txt#3",
        "amount": 0.3,
        "time": "2030-01-01T08:00:59.000Z",
        "bytes": None,
        "release": None,
        "release_name": None,
    }


@pytest.fixture
def dated(tmp_path):
    """Each of four moments has a lot and a note. ``bo`` only collects what it is owed."""
    ledger = Ledger(tmp_path, "erasure/vcg", 2_000_000)
    for size in (1, 2, 4, 8):
        ledger.bill_lot(LotExtent(size, 10, 10), b"", [("ada", size * 10**6, bytes(32), size)])
        ledger.note_traffic(Traffic(10 * size, 2 * size, 3 * size, 5 * size), {"bo": 3 * size}, 10)
    ledger.close(finished=True)
    times = "01-31T23:59:59.999", "02-01T00:00:00.000", "02-28T23:59:59.999", "03-01T00:00:00.000"
    for id, time in enumerate(times, 1):
        for change in ("rounds SET closed", "traffic SET noted"):
            execute(tmp_path, f"UPDATE {change} = '2030-{time}Z' WHERE id = {id}")
    return tmp_path


@pytest.mark.parametrize(
    ("period", "size"),
    [
        ("--until 2030-01-31", 1),
        ("--since 2030-02-01 --until 2030-02-28", 2 + 4),
        ("--since 2030-03-01 --until 2030-03-01", 8),
        ("--until 2030-01-31-05:00", 1 + 2),
        ("--since 2030-02-01+01:00 --until 2030-02-28+01:00", 1 + 2),
        ("--since 2030-03-01Z --until 9999-12-31", 8),
        ("--since 0001-01-02 --until 2030-02-01T00:00", 1),
        ("--since 2030-02-01T01:00+01:00 --until 2030-02-28T19:00-05:00", 2 + 4),
    ],
)
def test_a_period_covers_whole_days_or_ends_before_a_time(cli, dated, period, size):
    export = json.loads(cli("ledger", dated, "--json", *period.split()).stdout)
    assert (export["transmissions"], export["revenue"], export["cost"]) == (size, size, 2 * size)
    assert export["traffic"] == {
        "broadcast": 10 * size,
        "repair": 2 * size,
        "direct": 3 * size,
        "control": 5 * size,
        "cost": 4 * size,
    }
    ada, bo = export["clients"]
    assert (ada["amount"], ada["bytes"], ada["charges"]) == (size, size, size.bit_count())
    assert (ada["first"], ada["last"]) == tuple(export["charges"][n]["time"] for n in (0, -1))
    assert (bo["client"], bo["amount"], bo["direct"], bo["first"]) == ("bo", 0, 3 * size, None)


@pytest.mark.parametrize(
    ("period", "complaint"),
    [
        (("--since", "31/01/2030"), "--since must be a date such as"),
        (("--until", "2030-02-30"), "not '2030-02-30' (day"),
        (("--until", "2030-02-01_18:00"), "--until must be a date"),
        (("--until", ""), "--until must be a date"),
        (("--since", "0001-01-01T00:00+01:00"), "--since must be a date"),
        (("--since", "2030-02-02", "--until", "2030-02-01"), "is not before"),
    ],
)
def test_a_bad_period_gets_one_message(cli, dated, period, complaint):
    result = cli("ledger", dated, *period)
    assert (result.returncode, result.stdout, result.stderr.count("\n")) == (2, "", 1)
    assert complaint in result.stderr


def test_an_invoice_states_its_period_and_each_tariff(cli, dated):
    ledger = Ledger(dated, "erasure/cost-share", 20_000)
    ledger.bill_lot(LotExtent(1, 10, 1000), b"", [("cy", 200, bytes(32), 10)])
    ledger.close(finished=True)
    execute(dated, "UPDATE rounds SET closed = '2030-03-02T00:00:00.000Z' WHERE id = 5")
    assert {
        "period: from 2030-02-01 00:00:00 UTC until now",
        "rounds under erasure/vcg at a cost of 2 for each 10 bytes: 3",
        "rounds under erasure/cost-share at a cost of 0.02 for each 1,000 bytes: 1",
    } < set(cli("ledger", dated, "--since", "2030-02-01").stdout.splitlines())
    export = json.loads(cli("ledger", dated, "--json", "--since", "2030-03-02").stdout)
    assert (export["since"], export["until"]) == ("2030-03-02T00:00:00+00:00", None)
    assert export["tariffs"] == [
        {"mechanism": "erasure/cost-share", "cost": 0.02, "chunk_size": 1000, "rounds": 1}
    ]
    assert export["clients"][0]["undelivered_amount"] == 0.0002


@pytest.fixture
def tenants(old):
    ledger = Ledger(old, "erasure/vcg", 10**6)
    for release, name, amounts in (
        ("r1", "", {"acme-1": 1, "acme-2": 2, "zeta": 4}),
        ("r2", "v2", {"zeta": 8, "[odd]": 16}),
        ("r1", "v1", {"acme-1": 32}),
    ):
        ledger.put_on_sale(release, name)
        winners = [(id, amount * 10**6, bytes(32), amount) for id, amount in amounts.items()]
        ledger.bill_lot(LotExtent(1, 10, 10), b"", winners)
    ledger.deliver_releases([("acme-1", "r1"), ("zeta", "r2"), ("acme-2", "r2")])
    ledger.note_traffic(Traffic(direct=3), {"acme-2": 1, "zeta": 2}, 10)
    ledger.close(finished=True)
    return old


@pytest.mark.parametrize(
    ("patterns", "subtotals"),
    [
        ([], [(None, None, 2, 2.7, 0.3), ("r1", "v1", 3, 39, 6), ("r2", "v2", 2, 24, 16)]),
        (["acme-*"], [("r1", "v1", 2, 35, 2)]),
        (["acme-2", "[odd]"], [("r1", None, 1, 2, 2), ("r2", "v2", 1, 16, 16)]),
    ],
)
def test_an_invoice_has_a_subtotal_for_each_release(cli, tenants, patterns, subtotals):
    options = [word for pattern in patterns for word in ("--client", pattern)]
    export = json.loads(cli("ledger", tenants, "--json", *options).stdout)
    columns = *RELEASE, "clients", "amount", "undelivered_amount"
    assert [tuple(map(row.get, columns)) for row in export["releases"]] == subtotals
    assert export["revenue"] == pytest.approx(sum(row[3] for row in subtotals))
    rows = csv.DictReader(
        cli("ledger", tenants, "--csv", "--by", "release", *options).stdout.splitlines()
    )
    assert [float(row["amount"]) for row in rows] == [row[3] for row in subtotals]


def test_a_tenants_invoice_says_nothing_of_the_others(cli, tenants):
    execute(tenants, "UPDATE rounds SET closed = '2030-01-01T08:00:00.000Z'")
    assert cli("ledger", tenants, "--client", "acme-*", "--by", "release").stdout.splitlines() == [
        "release  name  clients  undelivered  amount  bytes  first             last",
        "r1       v1          2            1      35     35  2030-01-01 08:00  2030-01-01 08:00",
        "",
        "total 35, for the clients 'acme-*'",
        "rounds under erasure/vcg at a cost of 1 for each 10 bytes: 2",
        "'acme-2' paid 2 in rounds that it has not wholly got",
    ]
    assert "no charges for 'acne-*'" in cli("ledger", tenants, "--client", "acne-*").stderr
    assert "--by must be client or release" in cli("ledger", tenants, "--by", "day").stderr


def test_a_period_without_charges_says_where_they_are(cli, dated):
    result = cli("ledger", dated, "--until", "2029-12-31")
    assert "the ledger's are from 2030-01-31 23:59 to 2030-03-01 00:00" in result.stderr


def test_a_server_warns_of_a_changed_or_rounded_tariff(run):
    write_tree(run.served, {"a": b"1"})
    options = "--code", "erasure", "--chunk-size", 1000
    server = run.serve(*options, "--cost", "0.0000026")
    run.fetch(server, "a").ends()
    assert "--cost is rounded to 0.000003" in server.stop().log
    assert "has no sales yet" in server.log
    same = run.serve(*options, "--cost", "0.000003").stop().log
    assert "selling under erasure/vcg at a cost of 0.000003 for each 1,000 bytes\n" in same
    assert "rounded" not in same
    warning = "but the ledger's last sale was under erasure/vcg at a cost of 0.000003"
    assert warning in run.serve(*options, "-q").stop().log


@pytest.mark.parametrize("code", ["mixed", "erasure"])
def test_the_ledger_counts_all_that_the_link_carried(world, code):
    net = world(40, 10_000, mechanism=find(code))
    for id, loss in ("deaf-1", 1), ("deaf-2", 1), ("lossy", 0.2):
        net.client(id).loss = loss
    net.finish()
    net.run(1.2)  # without a clean end, as if the server were then killed
    statement, counts = net.statement(), net.server.counts
    repair = net.sender.repair_bytes
    assert statement.traffic == (
        *(net.sender.bytes - repair, repair),
        *(counts["direct_bytes"], counts["control_bytes"]),
    )
    assert all(statement.traffic)
    for account, station in zip(statement.accounts(), net.stations, strict=True):
        assert account.direct == station.protocol.direct_bytes
        assert account.bytes == (400_000 if code == "erasure" else 10_000 * account.charges)
    assert statement.traffic.direct >= 2 * 400_000


@pytest.mark.parametrize("code", ["mixed", "erasure"])
def test_the_status_shows_the_ledgers_balance_after_a_restart(world, code):
    net = world(4, mechanism=find(code))
    station = net.client("a")
    revenue, paid = net.finish().revenue, station.agent.paid
    net.restart_server()
    station.restart()
    (row,) = server_status(net.server, "")["clients"]
    assert row["paid"] * 10**6 == revenue == paid > 0


def test_names_stay_text_in_the_csv(cli, tmp_path):
    state = tmp_path / "a?b#c %41"
    ledger = Ledger(state, "mixed/greedy", 1)
    ledger.put_on_sale("ab12", "+v1")
    ledger.bill(1, [(Item("=1+1'); --", '@"x",\n#0', b""), 10**15, 9)])
    ledger.close(finished=True)
    time = read_statement(state).charges[0].time
    assert list(csv.reader(cli("ledger", state, "--csv").stdout.splitlines(True))) == [
        ["round", "client", "chunk", "amount", "delivered", "time", "bytes", *RELEASE],
        ["1", "'=1+1'); --", '\'@"x",\n#0', "1000000000", "False", time, "9", "ab12", "'+v1"],
    ]


def test_a_folder_without_a_ledger_is_bad_input(cli, tmp_path):
    result = cli("ledger", tmp_path)
    assert (result.returncode, list(tmp_path.iterdir())) == (2, [])
    assert "no ledger here" in result.stderr


@pytest.mark.parametrize("separator", ";\t")
def test_no_formula_appears_where_a_spreadsheet_expects_another_separator(cli, tmp_path, separator):
    ledger = Ledger(tmp_path, "mixed/greedy", 1)
    ledger.bill(1, [(Item(f'a{separator}=1{separator}"=2', f"b\n=3{separator}@4", b""), 1, 9)])
    ledger.close(finished=True)
    lines = cli("ledger", tmp_path, "--csv").stdout.splitlines(True)
    cells = [cell for row in csv.reader(lines, delimiter=separator) for cell in row]
    assert not any(cell.startswith(("=", "@")) for cell in cells)
    assert list(csv.reader(lines))[1][1] == f"a{separator}'=1{separator}'\"=2"


def test_lots_add_two_tables_and_keep_all_that_was_there(old):
    before, pieces = released(old), [bytes([n]) * 32 for n in range(3)]
    ledger = Ledger(old, "erasure/vcg", 1_000_000)
    winners = [("ada", 5, b"".join(pieces), 30), ("bo", 0, pieces[1], 10)]
    assert ledger.bill_lot(LotExtent(10, 1440, 4096), b"lot", winners) == 3
    ledger.deliver_pieces([("ada", {pieces[0], pieces[2]}), ("bo", set(pieces))])
    ledger.close(finished=False)
    ledger = Ledger(old, "mixed/greedy", 1)
    assert (ledger.owed_pieces(), len(ledger.owed())) == ([("ada", pieces[1])], 1)
    ledger.close(finished=True)
    lot = [(3, "ada", "lot#3", 5, False), (3, "bo", "lot#3", 0, True)]
    assert released(old) == (3, 3 + 4, before[2] + 3_515_625, before[3] + lot)


@pytest.mark.parametrize("copied", ["*.sqlite", "*.sqlite-wal", "*"])
def test_a_read_only_copy_of_a_live_state_folder_can_be_read(copied):
    with unprivileged() as root:
        ledger = Ledger(root / "live", "mixed/greedy", 1)
        ledger.bill(1, [(Item("a", "x#0", b""), 5, 9)])
        if copied == "*.sqlite":
            ledger.maintain()
        (copy := root / "copy").mkdir()
        for file in {root / "live" / FILE_NAME, *(root / "live").glob(copied)}:
            Path(shutil.copy(file, copy)).chmod(0o444)
        ledger.close(finished=True)
        copy.chmod(0o555)
        assert released(copy)[3] == [(1, "a", "x#0", 5, False)]


@pytest.fixture
def large(tmp_path):
    ledger = Ledger(tmp_path, "erasure/vcg", 1)
    for number in range(60):
        ledger.bill(1, [(Item(f"c{n}", f"file#{number}", bytes(32)), 5, 9) for n in range(3)])
        ledger.bill_lot(LotExtent(1, 1, 1), bytes(32), [("c", 1, bytes(320), 9)])
        ledger.note_traffic(Traffic(1, 2, 3, 4), {"c": 3}, 1)
    ledger.note_attendance({"c": None})
    ledger.close(finished=False)
    return tmp_path


@pytest.mark.parametrize("damage", [bytes, Random(0).randbytes], ids=["zeros", "noise"])
def test_any_damaged_page_is_refused_by_reader_and_writer_alike(large, damage):
    whole = (large / FILE_NAME).read_bytes()
    assert len(whole) > 15 * 4096
    for start in [100, *range(4096, len(whole), 4096)]:  # the first 100 bytes say what the file is
        end = start // 4096 * 4096 + 4096
        damaged = whole[:start] + damage(end - start) + whole[end:]
        (large / FILE_NAME).write_bytes(damaged)
        for opening in (read_statement, lambda state: Ledger(state, "mixed/greedy", 1)):
            with pytest.raises(InputError, match="the ledger is damaged"):
                opening(large)
        assert (large / FILE_NAME).read_bytes() == damaged


@pytest.mark.parametrize(
    "script",
    [
        "UPDATE charges SET amount = 'five' WHERE round = 1",
        "DELETE FROM rounds WHERE id = 1",
        "UPDATE traffic SET chunk_size = 0",
    ],
)
def test_rows_that_make_no_sense_give_one_message_from_both_commands(cli, large, script):
    execute(large, script)
    (large / "served").mkdir()
    for command in (("ledger", large), ("serve", large / "served", "--state", large, "--port", 0)):
        result = cli(*command)
        assert (result.returncode, result.stdout, result.stderr.count("\n")) == (2, "", 1)
        assert "the ledger is damaged" in result.stderr
