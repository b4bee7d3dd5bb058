"""Encryption, revocation, shared credentials and broken connections, over real TLS."""

import asyncio
import json
import os
import signal
import socket
import struct
import threading
from contextlib import closing, suppress
from datetime import UTC, datetime, timedelta
from pathlib import Path

import aiohttp
import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from support.broadcast_processes import random_files, read_tree, wait_until, write_tree

from bidcast.broadcast import TransferError, fetch
from bidcast.broadcast.client.status_client import StatusClient
from bidcast.broadcast.net import udp
from bidcast.broadcast.net.credentials import CredentialsFile, issue, read_client_credentials
from bidcast.broadcast.wire import messages as m


@pytest.fixture
def keys(run):
    write_tree(run.served, random_files(1, 30_000))
    issue(run.root / "keys", ["ada", "bo"])
    return run.root / "keys"


@pytest.mark.parametrize(
    ("options", "readable"),
    [((), True), (("--encrypt",), False), (("--code", "erasure"), False)],
    ids=["plain", "encrypt", "erasure"],
)
def test_an_eavesdropper_reads_only_a_plain_xor_code(run, keys, options, readable):
    server = run.serve("--credentials", keys, *options)
    port = int(server.log.split("127.255.255.255:")[1].split()[0].rstrip(","))
    udp_receiver = udp.UdpReceiver("127.255.255.255", port, "lo", 1 << 20)
    with udp_receiver.socket:
        fetch(server.address, run.root / "c", credentials=keys / "clients/ada.json")
        heard = b"".join(run for run, _, _ in udp_receiver.drain())
    assert read_tree(run.root / "c") == read_tree(run.served)
    assert len(heard) > 30_000
    assert ((run.served / "file-0").read_bytes()[:100] in heard) == readable


def test_sighup_admits_new_tokens_cuts_off_revoked_ones_and_renews_the_key(run, keys):
    server = run.serve("--credentials", keys, "--code", "erasure")
    revoked = run.fetch(server, "bo", "--credentials", keys / "clients/bo.json", "--bid", 0)
    server.says("'bo' joined")
    ada = read_client_credentials(keys / "clients/ada.json")

    async def keys_around_a_revocation():
        options = {"ssl": ada.tls(), "headers": {"Authorization": f"Bearer {ada.token}"}}
        url = f"https://{server.address}/v2/control"
        async with aiohttp.ClientSession() as http, http.ws_connect(url, **options) as control:
            await control.send_bytes(m.pack([m.Enter("ada", b"1")]))
            (terms,) = m.parse_from_server(await control.receive_bytes())
            tokens = json.loads((keys / "tokens.json").read_text())
            del tokens["clients"]["bo"]
            (keys / "tokens.json").write_text(json.dumps(tokens))
            issue(keys, ["cy"])
            server.send_signal(signal.SIGHUP)
            return terms.key, *m.parse_from_server(await control.receive_bytes())

    old, new = asyncio.run(keys_around_a_revocation())
    assert (old.id != new.id, old.secret != new.secret) == (True, True)
    assert "the token has been revoked" in revoked.ends(1).log
    with pytest.raises(TransferError, match="refused the token"):
        fetch(server.address, run.root / "bo", credentials=keys / "clients/bo.json")
    (keys / "tokens.json").write_text("{half an edit")
    server.send_signal(signal.SIGHUP)
    server.says("keeping the old tokens")
    shown = run.bidcast("status", server.address, "--credentials", keys).ends().output
    assert "Problem: keeping the old tokens" in shown
    assert fetch(server.address, run.root / "cy", credentials=keys / "clients/cy.json").won == 1


def test_machines_that_share_a_credential_are_billed_apart(run, keys):
    run.bidcast("credentials", keys, "lab", "--shared").ends()
    server = run.serve("--credentials", keys, "--code", "erasure")
    shared = {"credentials": keys / "clients/lab.json"}
    ids = [fetch(server.address, run.root / name, **shared).id for name in ("one", "two")]
    ids.append(fetch(server.address, run.root / "three", id="ada", **shared).id)
    assert [charge.client for charge in run.statement().charges] == ids
    assert (len(set(ids)), ids[2]) == (3, "lab/ada")
    assert len(StatusClient(server.address, keys).status()["clients"]) == 3

    forged = run.root / "forged.json"
    forged.write_text(
        json.dumps(json.loads((keys / "clients/bo.json").read_text()) | {"shared": True})
    )
    with pytest.raises(TransferError, match="the token is not that of 'bo/x'"):
        fetch(server.address, run.root / "bo", id="x", credentials=forged)


def test_a_certificate_is_good_whatever_the_clocks_say(run, keys):
    made = x509.load_pem_x509_certificate((keys / "server.crt").read_bytes())
    assert (made.not_valid_before_utc.year, made.not_valid_after_utc.year) == (1970, 9999)
    key = serialization.load_pem_private_key((keys / "server.key").read_bytes(), None)
    tomorrow = datetime.now(UTC) + timedelta(days=1)
    fields = made.issuer, made.subject, key.public_key(), 1, tomorrow, tomorrow + timedelta(days=1)
    early = x509.CertificateBuilder(*fields).sign(key, hashes.SHA256())
    (keys / "server.crt").write_bytes(early.public_bytes(serialization.Encoding.PEM))
    credential = issue(keys, ["cy"])["cy"]
    server = run.serve("--credentials", keys, "--code", "erasure")
    assert fetch(server.address, run.root / "c", credentials=credential).won == 1


def relay(listener, port, budgets):
    """Pass connections on. Each is reset, or left open on the server's side, after its budget."""

    def pump(source, target, budget):
        with suppress(OSError):
            while budget > 0 and (data := source.recv(min(budget, 4096))):
                target.sendall(data)
                budget -= len(data)
            target.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
            target.shutdown(socket.SHUT_RDWR)

    kept = []
    with suppress(OSError):  # the listener is shut once the fetch is done
        for budget in budgets:
            near, _ = listener.accept()
            kept += near, (far := socket.create_connection(("127.0.0.1", port)))
            threading.Thread(target=pump, args=(near, far, 1 << 30), daemon=True).start()
            pump(far, near, budget)
    for each in kept:
        each.close()


@pytest.mark.parametrize("code", ["mixed", "erasure"])
def test_a_connection_that_breaks_at_any_point_is_made_again(run, keys, code):
    write_tree(run.served, random_files(8, 3000))
    server = run.serve("--credentials", keys, "--code", code)
    budgets = [*range(1500, 0, -250), *range(1000, 1700, 70), 1 << 30]
    with closing(socket.create_server(("127.0.0.1", 0))) as listener:
        threading.Thread(target=relay, args=(listener, server.port, budgets), daemon=True).start()
        address = f"127.0.0.1:{listener.getsockname()[1]}"
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr("bidcast.broadcast.client.line._RETRY_SECONDS", 0.01)
            fetch(address, run.root / "c", credentials=keys / "clients/ada.json", patience=300)
        listener.shutdown(socket.SHUT_RDWR)
    assert read_tree(run.root / "c") == read_tree(run.served)
    charges = run.statement().charges
    assert (
        len({charge.chunk for charge in charges}) == len(charges) == (1 if code == "erasure" else 8)
    )


def test_a_client_that_sleeps_until_the_server_drops_it_comes_back(run, keys):
    impatient = "from bidcast.broadcast.net import liveness; liveness.BUSY_FACTOR = 0.3"
    options = "--credentials", keys, "--code", "erasure", "--wait-for", 2
    server = run.serve(*options, prelude=impatient)
    sleeper = run.fetch(server, "ada", "--credentials", keys / "clients/ada.json", "--patience", 5)
    server.says("'ada' joined")
    sleeper.send_signal(signal.SIGSTOP)
    fetch(server.address, run.root / "bo", credentials=keys / "clients/bo.json")
    wait_until(lambda: "'ada' is lost" in server.log)
    sleeper.send_signal(signal.SIGCONT)
    sleeper.ends()
    assert read_tree(run.root / "ada") == read_tree(run.served)


@pytest.mark.skipif(os.geteuid() != 0, reason="changing owners needs root")
def test_root_leaves_the_credentials_to_the_user_of_the_server(tmp_path):
    os.chown(tmp_path, 12, 34)
    issue(tmp_path, ["ada"])
    assert {(path.stat().st_uid, path.stat().st_gid) for path in tmp_path.rglob("*")} == {(12, 34)}
    os.chown(tmp_path / "tokens.json", 0, 56)
    (tmp_path / "tokens.json").chmod(0o640)
    issue(tmp_path, ["bo"])
    status = (tmp_path / "tokens.json").stat()
    assert (status.st_uid, status.st_gid, status.st_mode & 0o777) == (0, 56, 0o640)


@pytest.mark.parametrize(
    ("endless", "command"),
    [
        ("clients/ada.json", "fetch 127.0.0.1:1 --into into --credentials keys/clients/ada.json"),
        ("key.pub", "fetch 127.0.0.1:1 --into into --trust keys/key.pub"),
        ("key", "sign served --key keys/key"),
        ("tokens.json", "serve served --state state --port 0 --credentials keys"),
        ("server.crt", "serve served --state state --port 0 --credentials keys"),
        ("server.key", "serve served --state state --port 0 --credentials keys"),
        ("server.crt", "status 127.0.0.1:1 --credentials keys"),
        ("metrics.token", "status 127.0.0.1:1 --credentials keys"),
        ("server.crt", "credentials keys cy"),
    ],
)
def test_a_file_without_end_is_refused(run, keys, endless, command):
    (keys / endless).unlink(missing_ok=True)
    (keys / endless).symlink_to("/dev/zero")
    bounded = "import resource; resource.setrlimit(resource.RLIMIT_DATA, (1 << 31, 1 << 31))"
    log = run.bidcast(*command.split(), cwd=run.root, prelude=bounded).ends(2).log
    assert len(log.splitlines()) == 1
    assert "keys" in log


def test_a_follower_takes_new_credentials_without_a_restart(run, keys):
    never = "from bidcast.broadcast.client import standing; standing._FIRST_RETRY = 1e6"
    options, own = ("--code", "erasure", "--credentials"), run.root / "own.json"
    own.write_bytes((keys / "clients/ada.json").read_bytes())
    server = run.serve(*options, keys)
    follower = run.fetch(server, "ada", "--credentials", own, "--follow", prelude=never)
    follower.says("is complete")
    server.stop()

    renewed = issue(run.root / "renewed", ["ada", "bo"])
    write_tree(run.served, {"new": b"1"})
    run.serve(*options, run.root / "renewed", port=server.port)
    follower.says("does not show the certificate")
    own.write_bytes(b"{ half written")
    follower.says("keeping the old credentials")
    own.write_bytes(renewed["bo"].read_bytes())
    follower.says("these are for 'bo', which needs a restart")
    own.write_bytes(renewed["ada"].read_bytes())
    wait_until((run.root / "ada/new").exists)


def test_credentials_from_a_pipe_are_read_only_once(keys):
    reading, writing = os.pipe()
    os.write(writing, (keys / "clients/ada.json").read_bytes())
    os.close(writing)
    with open(reading):
        file = CredentialsFile(Path(f"/dev/fd/{reading}"))
        assert (file.reread(), file.current.id) == (False, "ada")
