"""Bad options get one clear message, before anything is opened or sent."""

import os
import socket
from pathlib import Path

import pytest
from support.broadcast_processes import write_tree

from bidcast import InputError
from bidcast.broadcast import fetch
from bidcast.cli import fetch as fetch_command
from bidcast.cli import serve


@pytest.mark.parametrize(
    ("options", "complaint"),
    [
        ({"port": 70000}, "--port"),
        ({"chunk_size": 0}, "--chunk-size"),
        ({"chunk_size": 2**23 + 1}, "--chunk-size"),
        ({"rate": -1}, "--rate"),
        ({"rate": float("nan")}, "--rate"),
        ({"wait_for": 1025}, "--max-clients"),
        ({"deadline": 0}, "--deadline"),
        ({"time_limit": 0}, "--time-limit"),
        ({"cost": "0"}, "cost"),
        ({"max_width": 0}, "--max-width"),
        ({"code": "pairs", "rule": "sqrt"}, "there is no mechanism"),
        ({"min_rate": 5, "rate": 1}, "--min-rate"),
        ({"mtu": 100}, "--mtu"),
        ({"piece_size": 4096}, "is for --code erasure"),
        ({"piece_size": 1, "code": "erasure"}, "--piece-size"),
        ({"exit_after": 0}, "--exit-after"),
        ({"wait_timeout": 0}, "--wait-timeout"),
        ({"encrypt": True}, "with --encrypt the server needs TLS"),
        ({"exclude": ["/"]}, "a pattern to exclude"),
        ({"ttl": 2}, "needs --interface"),
        ({"interface": "127.0.0.1", "group": "127.0.0.2"}, "multicast address"),
        ({"interface": "no-such-one"}, "not an interface"),
        ({"interface": "0.0.0.0"}, "not an interface"),
        ({"credentials": Path("absent")}, "bidcast credentials"),
        ({}, "absent: cannot read it"),
    ],
)
def test_serve_refuses(tmp_path, options, complaint, caplog):
    caplog.set_level("WARNING", "bidcast.broadcast")  # which undoes what the command sets
    with pytest.raises(InputError, match=complaint):
        serve.command(tmp_path / "absent", tmp_path / "state", **options)
    assert not list(tmp_path.iterdir())


def test_serve_names_a_port_that_is_taken(run):
    write_tree(run.served, {})
    with socket.create_server(("127.0.0.1", 0)) as taken:
        options = "--state", run.state, "--port", taken.getsockname()[1]
        assert "choose another --port" in run.bidcast("serve", run.served, *options).ends(2).log


@pytest.fixture
def address():
    """A port of our own, on which nothing listens."""
    with socket.socket() as held:
        held.bind(("127.0.0.1", 0))
        yield f"127.0.0.1:{held.getsockname()[1]}"


@pytest.mark.parametrize("form", ["localhost:", ":", "localhost:0", "http://{}", "{}/x", "a@{}"])
def test_an_address_is_a_host_and_a_port(tmp_path, address, form):
    with pytest.raises(InputError, match="HOST:PORT"):
        fetch(form.format(address), tmp_path)


@pytest.mark.parametrize(
    ("options", "complaint"),
    [
        ({"bid": "-1"}, "the bid is negative"),
        ({"bid": "cheap"}, "finite number"),
        ({"id": ""}, "an id has"),
        ({"id": "a\x1b[2J"}, "an id has"),
        ({"timeout": 0}, "timeout"),
        ({"cache": -1}, "cache"),
        ({"max_delete": 1}, "needs --delete"),
        ({"max_delete": -1, "delete": True}, "--max-delete"),
        ({"credentials": "absent.json"}, "bidcast credentials"),
    ],
)
def test_fetch_refuses(tmp_path, address, options, complaint):
    with pytest.raises(InputError, match=complaint):
        fetch(address, tmp_path / "into", **options)
    assert not list(tmp_path.iterdir())


def test_video_and_a_constant_bid_exclude_each_other(tmp_path, address):
    with pytest.raises(InputError, match="cannot go with --bid"):
        fetch_command.command(server=address, into=tmp_path, bid="1", video=3)


@pytest.mark.parametrize(
    "command",
    [
        ("fetch", "127.0.0.1:1", "--into", "", "--delete"),
        ("fetch", "127.0.0.1:1", "--into=", "--delete"),
        ("fetch", "127.0.0.1:1", "--into", "x", "--credentials", ""),
        ("serve", "", "--state", "x"),
        ("serve", ".", "--state", ""),
        ("credentials", "", "ada"),
        ("ledger", ""),
        ("reproduce", "--out", ""),
        ("solve", ""),
    ],
    ids=" ".join,
)
def test_an_empty_path_is_refused(cli, tmp_path, command):
    result = cli(*command, cwd=tmp_path)
    assert (result.returncode, os.listdir(tmp_path)) == (2, [])
    assert "is an empty path" in result.stderr


def test_fetch_refuses_an_empty_path_or_a_device_for_its_folder(address):
    with pytest.raises(InputError, match="the path given as into is empty"):
        fetch(address, "", dry_run=True)
    with pytest.raises(InputError, match="it is a device node"):
        fetch(address, os.devnull)
