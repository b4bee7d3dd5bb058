"""Protocol 1 and the ledger, against a recording of the release and, given git, the release."""

import asyncio
import json
import os
import shutil
import subprocess
from pathlib import Path

import aiohttp
import pytest
from support.broadcast_processes import hashing_held_by, random_files, read_tree, write_tree

from bidcast.broadcast import TransferError, fetch
from bidcast.broadcast.market.ledger import read_statement
from bidcast.broadcast.net import udp
from bidcast.broadcast.net.credentials import issue
from bidcast.broadcast.wire import messages as m

HERE = Path(__file__).parent / "first"
RECORDING = json.loads((HERE / "exchange.json").read_text("utf-8"))
FILES = {name: text.encode() for name, text in RECORDING["files"].items()}


@pytest.fixture
def released(releases):
    return releases[1]


def test_the_server_answers_a_recorded_client_as_the_release_did(run):
    write_tree(run.served, FILES)
    server = run.serve("--chunk-size", RECORDING["chunk_size"], "--cost", RECORDING["cost"])

    async def replay():
        url, said = f"http://{server.address}/v1", []
        async with aiohttp.ClientSession() as http, http.ws_connect(f"{url}/control") as control:
            manifest = await (await http.get(f"{url}/manifest")).read()
            (welcome,) = m.parse_from_server(await control.receive_bytes())
            udp_receiver = udp.UdpReceiver(welcome.group, welcome.port, "lo", 1 << 20)
            with udp_receiver.socket:
                for step in RECORDING["steps"]:
                    await control.send_bytes(bytes.fromhex(step["client"]))
                    answers = []
                    while len(answers) < len(step["server"]):
                        answers += m.parse_from_server(await control.receive_bytes())
                    said.append(sorted(m.pack(answer).hex() for answer in answers))
                assert (await control.receive()).type is aiohttp.WSMsgType.CLOSE
                runs = [(bytes(data), size) for data, size, _ in udp_receiver.drain()]
        datagrams = [
            data[at : at + size] for data, size in runs for at in range(0, len(data), size)
        ]
        assert all(datagram.startswith(welcome.tag) for datagram in datagrams)
        return manifest.hex(), welcome.manifest.hex(), said, [d[8:].hex() for d in datagrams]

    answers = [step["server"] for step in RECORDING["steps"]]
    expected = RECORDING["manifest"], RECORDING["digest"], answers, RECORDING["datagrams"]
    assert asyncio.run(replay()) == expected
    assert [list(charge[:5]) for charge in run.statement().charges] == RECORDING["charges"]


@pytest.mark.parametrize("lots_first", [False, True])
def test_a_released_ledger_opens_whole_and_its_debt_is_delivered_free(run, lots_first):
    write_tree(run.served, FILES)
    run.state.mkdir()
    shutil.copyfile(HERE / "ledger.sqlite", run.state / "ledger.sqlite")
    before = read_statement(run.state)
    assert [list(charge[:5]) for charge in before.charges] == RECORDING["charges"]
    (debt,) = (charge for charge in before.charges if not charge.delivered)
    if lots_first:
        server = run.serve("--code", "erasure")
        assert fetch(server.address, run.root / "other", id="other").won == 1
        server.stop()
    server = run.serve("--chunk-size", RECORDING["chunk_size"])
    receipt = fetch(server.address, run.root / "into", debt.chunk[0], id=debt.client, bid=0)
    assert (receipt.won, receipt.received) == (0, len(FILES[debt.chunk[0]]))
    delivered = [charge._replace(delivered=True) for charge in before.charges]
    assert run.statement().charges[: len(delivered)] == delivered


def test_released_and_new_clients_share_the_xors_of_a_new_server(run, released):
    lacks = run.each_lacks_one(random_files(2, 40_000))
    permits = issue(run.root / "keys", list(lacks))
    options = "--wait-for", 2, "--chunk-size", 10_000, "--deadline", 60
    server = run.serve("--credentials", run.root / "keys", *options)

    def client(id, **environment):
        args = "--credentials", permits[id], "--bid", 0.6
        return run.fetch(server, id, *args, env=os.environ | environment)

    for process in [client("c0", **released), client("c1")]:
        process.ends()
    run.assert_exact(lacks, 4)
    assert {charge.amount for charge in run.statement().charges} == {400_000}
    write_tree(run.served, {"added": b"since", os.fsdecode(b"\xff"): b"odd"})
    run.fetch(server, "c0", "--credentials", permits["c0"], env=os.environ | released).ends()
    assert read_tree(run.root / "c0").keys() == {"file-0", "file-1", "added", "\\xff"}
    assert "'c0' finished" in server.stop().log


def test_a_new_client_fetches_from_a_released_server_but_deletes_nothing(run, released):
    write_tree(run.served, random_files(2, 5000) | {"d/e": b""})
    (run.served / "file-0").chmod(0o755)
    server = run.serve("--chunk-size", 2000, environment=released)
    into = write_tree(run.root / "into", {"file-1": (run.served / "file-1").read_bytes()[:2000]})
    with pytest.raises(TransferError, match="--delete needs a newer server"):
        fetch(server.address, into, delete=True)
    assert fetch(server.address, into)[1:4] == (3, 8000, 5)
    assert read_tree(into) == read_tree(run.served)
    assert (into / "file-0").stat().st_mode & 0o100
    assert [charge.delivered for charge in run.statement().charges] == [True] * 5


@pytest.mark.parametrize("options", [("--code", "erasure"), ("--encrypt",)], ids=" ".join)
def test_a_released_client_is_told_to_upgrade(run, released, options):
    write_tree(run.served, FILES)
    credential = issue(run.root / "keys", ["old"])["old"]
    server = run.serve("--credentials", run.root / "keys", *options)
    client = run.fetch(server, "old", "--credentials", credential, env=os.environ | released)
    assert "upgrade bidcast on this client, which speaks protocol 1" in client.ends(1).log
    assert read_tree(run.root / "old") == {}


def test_a_released_client_outlasts_a_scan_that_is_longer_than_its_patience(run, released):
    write_tree(run.served, {"a": b"first"})
    server = run.serve(prelude=hashing_held_by(gate := run.root / "gate"))
    gate.touch()
    write_tree(run.served, {"b": b"slow to hash"})
    client = run.fetch(server, "old", "--patience", 3, env=os.environ | released)
    server.says("hashing is held")
    with pytest.raises(subprocess.TimeoutExpired):
        client.wait(5)
    gate.unlink()
    client.ends()
    assert read_tree(run.root / "old") == read_tree(run.served)
