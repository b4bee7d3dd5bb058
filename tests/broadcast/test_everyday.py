"""Conveniences: a server in Python, one file, quiet fetches, and options from the environment."""

import os

import pytest
from support.broadcast_processes import read_tree, write_tree

from bidcast.broadcast import Server, fetch
from bidcast.broadcast.net.addresses import parse_address
from bidcast.model.errors import InputError, LimitError


def test_a_server_runs_inside_a_program(tmp_path):
    served = write_tree(tmp_path / "served", {"a": b"1", "b.tmp": b"2"})
    options = {"code": "erasure", "port": 0, "exclude": "*.tmp"}
    with Server(served, tmp_path / "state", exit_after=1, **options) as server:
        with pytest.raises(InputError, match=r"another server|in use"):
            Server(served, tmp_path / "state", **options)
        assert server.status()["files"] == 1
        fetch(server.address, tmp_path / "into", id="c")
        assert [(c["id"], c["state"]) for c in server.wait()["clients"]] == [("c", "finished")]
    assert read_tree(tmp_path / "into") == {"a": b"1"}
    with pytest.raises(LimitError):
        Server(served, tmp_path / "state", timeout=1, **options).wait()
    with pytest.raises(InputError, match="no option 'prot'"):
        Server(served, tmp_path / "state", prot=1)


def test_one_file_is_served_without_its_neighbours_and_deletes_none(run, code):
    write_tree(run.served, {"image.iso": b"data", "secret": b"no"})
    run.served /= "image.iso"
    into = write_tree(run.root / "c", {"mine": b"kept"})
    into.chmod(0o750)
    server = run.serve(*code)
    for data in (b"data", b"changed"):
        run.served.write_bytes(data)
        run.fetch(server, "c", "--delete").ends()
        assert read_tree(into) == {"image.iso": data, "mine": b"kept"}
    assert into.stat().st_mode & 0o777 == 0o750


def test_a_quiet_fetch_prints_only_a_failure(run):
    write_tree(run.served, {"a": b"1"})
    server = run.serve("--code", "erasure")
    done, failed = run.fetch(server, "c", "-q").ends(), run.fetch(server, "d", "-q", "no").ends(2)
    assert (done.output, done.log, failed.output, len(failed.log.splitlines())) == ("", "", "", 1)


def test_options_come_from_the_environment_and_a_flag_wins(run):
    write_tree(run.served, {"a": b"1", "b.tmp": b"2"})
    server = run.serve(environment={"BIDCAST_CODE": "erasure", "BIDCAST_FETCH_EXCLUDE": "a"})
    assert "files: 2" in server.output
    variables = {
        "BIDCAST_SERVER": server.address,
        "BIDCAST_INTO": str(run.root / "c"),
        "BIDCAST_KEEP": "2",
        "BIDCAST_FETCH_EXCLUDE": "*.tmp",
        "BIDCAST_ID": "from-the-environment",
    }
    output = run.bidcast("fetch", "--id", "flag", env=os.environ | variables).ends().output
    assert (read_tree(run.root / "c/current"), "flag paid" in output) == ({"a": b"1"}, True)
    bad = run.bidcast("fetch", env=os.environ | variables | {"BIDCAST_KEEP": "two"}).ends(2)
    assert "'--keep': 'two'" in bad.log


def test_a_switch_in_the_environment_is_on_only_if_it_says_so(run):
    """Some versions of Typer and Click fail this, and ``make test-lowest`` tries the oldest."""
    write_tree(run.served, {"a": b"1"})
    server = run.serve("--code", "erasure")
    mine = write_tree(run.root / "c", {"mine": b"2"}) / "mine"
    for value, status, kept in ("0", 0, True), ("no", 0, True), ("nope", 2, True), ("1", 0, False):
        run.fetch(server, "c", env=os.environ | {"BIDCAST_DELETE": value}).ends(status)
        assert mine.exists() == kept, value


def test_the_port_is_optional():
    assert tuple(parse_address("127.0.0.1", secure=False)) == ("127.0.0.1", 7667)


@pytest.mark.parametrize(
    ("text", "host", "port"),
    [
        ("[2001:DB8:0::1]:80", "2001:db8::1", 80),
        ("[2001:db8::1]", "2001:db8::1", 7667),
        ("2001:db8::1", "2001:db8::1", 7667),
        ("[fe80::1%Eth0.5]:80", "fe80::1%Eth0.5", 80),
        ("fe80::1%2", "fe80::1%2", 7667),
    ],
)
def test_an_ipv6_address_is_read_and_written_back(text, host, port):
    address = parse_address(text, secure=True)
    assert address == (host, port) == parse_address(str(address), secure=True)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        *((text, "with brackets") for text in ("[::1", "[::1]:0", "[::1]:65536", "[::1]x", "[a]")),
        *((text, "with brackets") for text in ("fe80::1%lo:80", "[fe80::1%a@b]", "[fe80::1%]")),
        ("[fe80::1]:80", r"as in \[fe80::1%eth0\]:80"),
        ("[2001:db8::1]", "needs --credentials"),
    ],
)
def test_a_bad_ipv6_address_is_refused(text, message):
    with pytest.raises(InputError, match=message):
        parse_address(text, secure=False)


@pytest.mark.parametrize(
    ("name", "value", "message"),
    [
        ("BIDCAST_TRUSTS", "key.pub", "error: there is no variable BIDCAST_TRUSTS; is it"),
        ("BIDCAST_TRUST", "", "error: BIDCAST_TRUST is an empty path"),
        ("BIDCAST_SIGNER", "x", "warning: the variable BIDCAST_SIGNER means nothing"),
        ("BIDCAST_GATHER", "5", "error: Missing argument"),
    ],
)
def test_a_slip_in_the_environment_is_never_silent(run, name, value, message):
    log = run.bidcast("fetch", env=os.environ | {name: value}).ends(2).log
    assert message.lower() in log.lower()
    assert (name in log) == (name in message)
