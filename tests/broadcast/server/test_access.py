"""Tokens, TLS and the caps, against real servers on loopback."""

import asyncio
import json
import socket
import ssl
import time
from contextlib import asynccontextmanager, closing
from http.client import HTTPConnection, HTTPSConnection
from random import Random

import aiohttp
import pytest
from support.broadcast_processes import Processes, read_tree, write_tree

from bidcast import InputError
from bidcast.broadcast import TransferError, fetch
from bidcast.broadcast.net.addresses import parse_address
from bidcast.broadcast.net.credentials import (
    issue,
    read_client_credentials,
    read_server_credentials,
)
from bidcast.broadcast.net.token_bucket import TokenBucket
from bidcast.broadcast.server.connection import MAX_FRAME, MESSAGE_RATE
from bidcast.broadcast.wire import messages as m
from bidcast.broadcast.wire.protocol1 import Protocol1
from bidcast.broadcast.wire.protocols import MANIFEST_PATH

FILES = {"a": b"some data"}


@pytest.fixture(scope="module")
def plain(tmp_path_factory):
    with Processes(tmp_path_factory.mktemp("plain")) as run:
        write_tree(run.served, FILES)
        server = run.serve()
        yield server
        server.stop()


@pytest.fixture(scope="module")
def secure(tmp_path_factory):
    with Processes(tmp_path_factory.mktemp("secure")) as run:
        keys = write_tree(run.served, FILES) / "keys"  # inside, and still not served
        run.bidcast("credentials", keys, "ada", "bo").ends()
        server = run.serve("--credentials", keys)
        server.keys, server.ada = keys, keys / "clients/ada.json"
        yield server
        server.stop()


@asynccontextmanager
async def connect(server, credential=None):
    """A WebSocket that has had its welcome."""
    url = f"{'https' if credential else 'http'}://{server.address}{Protocol1.control_path()}"
    options = credential and {
        "ssl": credential.tls(),
        "headers": {"Authorization": f"Bearer {credential.token}"},
    }
    async with aiohttp.ClientSession() as http, http.ws_connect(url, **options or {}) as control:
        await control.receive_bytes()
        yield control


def last_words(server, *frames, credential=None):
    """Send frames. Gives what the server says before it closes, and its closing code."""

    async def converse():
        async with connect(server, credential) as control:
            for frame in frames:
                await (control.send_str if isinstance(frame, str) else control.send_bytes)(frame)
            said = [one async for frame in control for one in m.parse_from_server(frame.data)]
            return [one.reason for one in said if isinstance(one, m.Refused)], control.close_code

    return asyncio.run(converse())


def status(connection, path, **headers):
    with closing(connection):
        connection.request("GET", path, headers=headers)
        return connection.getresponse().status


def hello(id):
    return m.pack([m.Hello(id, b"", b"")])


def test_credentials_are_private_and_adding_a_client_keeps_the_others(tmp_path):
    first = issue(tmp_path, ["ada"])["ada"]
    before = read_tree(tmp_path)
    assert issue(tmp_path, ["ada", "bo"]) == {"ada": None, "bo": tmp_path / "clients/bo.json"}
    changed = {name for name, data in read_tree(tmp_path).items() if before.get(name) != data}
    assert changed == {"tokens.json", "clients/bo.json"}
    assert all((tmp_path / name).stat().st_mode & 0o077 == 0 for name in read_tree(tmp_path))
    token = read_client_credentials(first).token
    assert (
        read_server_credentials(tmp_path).client(token),
        read_server_credentials(tmp_path).client(""),
    ) == ("ada", None)
    assert token not in (tmp_path / "tokens.json").read_text()
    with pytest.raises(InputError, match="name of a file"):
        issue(tmp_path, ["../x"])


def test_a_client_is_billed_under_the_id_of_its_token(secure, tmp_path):
    assert fetch(secure.address, tmp_path, credentials=secure.ada).id == "ada"
    assert read_tree(tmp_path) == FILES
    with pytest.raises(InputError, match="these are for 'ada'"):
        fetch(secure.address, tmp_path, id="bo", credentials=secure.ada)
    reasons, _ = last_words(secure, hello("bo"), credential=read_client_credentials(secure.ada))
    assert reasons == ["the token is not that of 'bo'"]


def test_wrong_or_missing_credentials_get_nothing(secure, plain, tmp_path):
    into, forged = tmp_path / "into", tmp_path / "forged.json"
    forged.write_text(json.dumps(json.loads(secure.ada.read_text()) | {"token": "guess"}))
    with pytest.raises(TransferError, match="refused the token"):
        fetch(secure.address, into, credentials=forged)
    with pytest.raises(TransferError, match="does not show the certificate"):
        fetch(secure.address, into, credentials=issue(tmp_path / "other", ["ada"])["ada"])
    with pytest.raises(TransferError, match="does it need --credentials"):
        fetch(secure.address, into, patience=0.1)
    with pytest.raises(TransferError, match="does not speak TLS"):
        fetch(plain.address, into, credentials=secure.ada)
    assert read_tree(into) == {}


def test_a_client_does_not_go_off_loopback_in_the_clear():
    with pytest.raises(InputError, match="needs --credentials"):
        parse_address("server.invalid:7667", secure=False)


def test_metrics_need_the_operators_token_which_buys_nothing(secure):
    def get(path, token):
        tls = ssl.create_default_context(cafile=secure.keys / "server.crt")
        connection = HTTPSConnection(secure.address, context=tls)
        return status(connection, path, Authorization=f"Bearer {token}")

    tokens = (
        (secure.keys / "metrics.token").read_text().strip(),
        read_client_credentials(secure.ada).token,
        "é",
    )
    assert [get("/metrics", token) for token in tokens] == [200, 401, 401]
    assert [get(MANIFEST_PATH, token) for token in tokens] == [401, 200, 401]


@pytest.mark.parametrize(
    ("frames", "reason"),
    [
        ([b"\xc1"], "malformed message"),
        (["text"], "frames must be binary"),
        ([m.pack([m.Bid(0)])], "must be a hello"),
        ([hello("\x1b[2J")], "an id has"),
        ([m.pack([m.Hello("x", b"\2", b"")])], "a chunk that the manifest lacks"),
        ([hello("y"), m.pack([m.Fetch(0)])], "is not owed"),
    ],
)
def test_a_malformed_message_ends_only_that_connection(plain, tmp_path, frames, reason):
    (said,), _ = last_words(plain, *frames)
    assert reason in said
    assert fetch(plain.address, tmp_path).won == 1


def test_an_oversized_frame_is_refused(plain):
    assert last_words(plain, bytes(MAX_FRAME + 1))[1] == aiohttp.WSCloseCode.MESSAGE_TOO_BIG


def test_noise_on_both_ports_harms_nobody(plain, tmp_path):
    random = Random(0)
    with socket.create_connection(("127.0.0.1", plain.port)) as connection:
        connection.sendall(random.randbytes(500) + b"\r\n\r\n")
        assert b" 400 " in connection.recv(100)
    plain.says("datagrams go to")
    port = int(plain.log.split("127.255.255.255:")[1].split()[0])
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as noise:
        noise.setsockopt(socket.SOL_SOCKET, socket.SO_BROADCAST, 1)

        def make_noise(*_):
            for address in ("127.255.255.255", "127.0.0.1"):
                noise.sendto(random.randbytes(random.randrange(3000)), (address, port))

        fetch(plain.address, tmp_path, progress=make_noise)
    assert read_tree(tmp_path) == FILES


def test_other_versions_and_web_pages_are_turned_away(plain):
    def get(path=MANIFEST_PATH, **headers):
        return status(HTTPConnection(plain.address), path, **headers)

    assert (get(), get("/v4/control"), get(Protocol1.control_path())) == (200, 404, 400)
    assert (get(Origin="null"), get(Host="page.invalid")) == (403, 403)


def test_a_chunk_that_was_confirmed_can_be_bought_again_at_once(plain):
    async def buy_three_times():
        wins, confirmation = [], []
        async with connect(plain) as control:
            await control.send_bytes(hello("forgetful"))
            while len(wins) < 3:
                for message in m.parse_from_server(await control.receive_bytes()):
                    if isinstance(message, m.Round) and message.won is not None:
                        wins.append(message.price)
                        confirmation = [m.Stored((0,))]
                    elif isinstance(message, m.Call):
                        await control.send_bytes(m.pack([*confirmation, m.Bid(0, 10**6)]))
        return wins

    assert asyncio.run(buy_three_times()) == [10**6] * 3


def test_a_chatty_client_is_read_no_faster_than_the_cap(plain):
    frames = [m.pack([m.Stored(())] * 1000)] * 8
    begun = time.monotonic()
    assert last_words(plain, hello("chatty"), *frames, m.pack([m.Bye()]))[0] == []
    assert time.monotonic() - begun > (8000 - MESSAGE_RATE) / MESSAGE_RATE


def test_an_id_in_use_is_not_taken_over(plain):
    async def twice():
        async with connect(plain) as first:
            await first.send_bytes(hello("twin"))
            await first.receive_bytes()
            return await asyncio.to_thread(last_words, plain, hello("twin"))

    assert asyncio.run(twice())[0] == ["a client with the id 'twin' is already connected"]


def test_clients_and_requests_are_capped(run):
    write_tree(run.served, FILES)
    server = run.serve("--max-clients", 1)

    async def crowd():
        async with connect(server):
            with pytest.raises(aiohttp.WSServerHandshakeError, match="503"):
                async with connect(server):
                    pass

    asyncio.run(crowd())
    # Sent in one piece, so that they arrive faster than the cap however slow the machine is.
    with socket.create_connection(("127.0.0.1", server.port)) as connection:
        connection.sendall(b"GET /v1/manifest HTTP/1.1\r\nHost: localhost\r\n\r\n" * 300)
        replies = b""
        while b" 429 " not in replies and (more := connection.recv(65536)):
            replies += more
    assert b" 429 " in replies
    assert fetch(server.address, run.root / "into").won == 1


def test_a_bucket_allows_a_burst_and_then_the_rate():
    bucket, allowed = TokenBucket(rate=8, burst=16), 0
    for step in range(10 * 64):
        while bucket.ready_at < step / 64:
            bucket.spend(1, step / 64)
            allowed += 1
    assert allowed == 16 + 8 * 10
