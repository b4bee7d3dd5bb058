"""IPv6, slow links, and interfaces that change, between network namespaces made here."""

import json
import shutil
import signal
import sys
import time
from contextlib import ExitStack
from ipaddress import ip_address

import pytest
from support.broadcast_lan import Lan, obstacle
from support.broadcast_processes import random_files, read_tree, wait_until, write_tree

from bidcast.broadcast.net.credentials import issue


class Site:
    """A server's host and those of some clients, on a LAN of one family."""

    def __init__(self, run, lan, ids):
        self.run, self.home = run, lan.host("server")
        self.hosts = {id: lan.host(id) for id in ids}
        self._credentials = issue(run.root / "keys", list(ids))

    def serve(self, *options, interface="lan", code="erasure", prelude=None):
        access = "--interface", interface, "--credentials", self.run.root / "keys"
        waiting = "--wait-for", len(self.hosts), "--deadline", 60
        self.server = self.run.serve(
            *access, *waiting, "--code", code, *options, inside=self.home.inside, prelude=prelude
        )
        return self.server

    def fetch(self, id, *options, address=None):
        place = "--into", self.run.root / id, "--credentials", self._credentials[id]
        args = "fetch", address or self.server.address, *place, *options
        return self.run.bidcast(*args, inside=self.hosts[id].inside)

    def status(self, address=None):
        args = address or self.server.address, "--credentials", self.run.root / "keys", "--json"
        return json.loads(self.run.bidcast("status", *args, inside=self.home.inside).ends().output)

    def assert_all_came_by_multicast(self, address=None):
        assert all(read_tree(self.run.root / id) == read_tree(self.run.served) for id in self.hosts)
        status = self.status(address)
        assert (status["direct"], status["problems"]) == (0, [])


@pytest.fixture
def site(run):
    if obstacle():
        pytest.skip(obstacle())
    write_tree(run.served, random_files(2, 300_000))
    with ExitStack() as stack:
        yield lambda family, ids="a": Site(run, stack.enter_context(Lan(family)), ids)
        run.close()


@pytest.mark.parametrize(
    ("family", "code", "options"),
    [("ipv6", "erasure", ()), ("link-local", "mixed", ("--group", "ff12::1:2"))],
)
def test_an_ipv6_network_carries_the_broadcast_in_packets_that_fit(site, family, code, options):
    lan = site(family, "ab")
    lan.home.count_every_header()
    lan.hosts["b"].ip("link set lan mtu 1400")
    for host in lan.hosts.values():  # a fragment or a longer reach would leave them deaf
        host.drop("meta l4proto udp ip6 hoplimit != 1")
        host.drop("meta l4proto udp ip6 length > 1360")
    server = lan.serve(*options, code=code)
    zone = "%lan" * (family == "link-local")
    assert server.address == f"[{ip_address(lan.home.address)}{zone}]:{server.port}"
    for client in [lan.fetch(id) for id in lan.hosts]:
        client.ends()
    lan.assert_all_came_by_multicast()
    assert "do not reach" not in server.log


def test_a_name_with_only_an_ipv6_address_is_found(run, site):
    lan = site("ipv6")
    server = lan.serve()
    (hosts := run.root / "hosts").write_text(f"{lan.home.address} mirror.test\n")
    lan.hosts["a"].resolve_names_by(hosts)
    lan.fetch("a", address=f"mirror.test:{server.port}").ends()
    lan.assert_all_came_by_multicast()


def test_the_ipv6_loopback_address_needs_no_credentials(run, site):
    inside = site("ipv6").home.inside
    server = run.serve("--code", "erasure", "--interface", "::1", inside=inside)
    assert server.address.startswith("[::1]:")
    assert "datagram" not in run.fetch(server, "c", inside=inside).ends().log
    assert read_tree(run.root / "c") == read_tree(run.served)


CHOICES = """
from bidcast import InputError
from bidcast.broadcast.net.medium import find_medium, multicast_group
for interface, group in [
    ("lan", None), ("lan", "ff15::1"), ("fd77::9", None), ("[fe80::9%lan]", None), ("lo", None),
    ("127.0.0.2", None), ("fd77::9", "239.1.1.1"), ("fe80::9%lo", None),
    ("::", None), ("wan", None),
]:
    try:
        medium = find_medium(interface, multicast_group(group))
        print(medium.host, medium.group, len(medium.addresses))
    except InputError:
        print("refused")
"""


def test_ipv4_is_chosen_unless_an_address_or_the_group_says_otherwise(site):
    home = site("ipv4").home
    home.ip(*(f"address add {address}/64 dev lan nodad" for address in ("fd77::9", "fe80::9")))
    assert home.run(sys.executable, "-c", CHOICES).splitlines() == [
        "10.77.0.1 239.255.66.67 1",
        "fd77::9 ff15::1 2",
        "fd77::9 ff15::efff:4243 1",
        "fe80::9%lan ff15::efff:4243 1",
        "127.0.0.1 239.255.66.67 1",
        "127.0.0.2 239.255.66.67 1",
        *["refused"] * 4,
    ]


def test_without_credentials_no_other_address_of_the_loopback_interface_is_served(run, site):
    home = site("ipv4").home
    home.ip("address add 10.79.0.1/32 dev lo")
    server = run.serve("--code", "erasure", "--interface", "lo", inside=home.inside)
    listening = [line.split()[3] for line in home.run("ss", "-Hltn").splitlines()]
    assert listening == [f"127.0.0.1:{server.port}"]


@pytest.mark.parametrize(
    ("family", "end"),
    [("ipv4", "server"), ("ipv6", "client"), ("link-local", "server")],
)
def test_the_broadcast_goes_on_when_an_interface_is_made_again_in_mid_send(run, site, family, end):
    lan = site(family)
    lan.serve("--rate", 2)
    client = lan.fetch("a", "--interface", "lan", "--patience", 8)
    wait_until(lambda: lan.hosts["a"].counters()[0] > 100_000)
    host = lan.home if end == "server" else lan.hosts["a"]
    host.disconnect()
    if end == "server":
        lan.server.says("clients may not get through: 'lan' is not an interface")
    host.connect()
    assert "no datagram" not in client.ends().log
    lan.assert_all_came_by_multicast()


@pytest.mark.parametrize(("family", "new"), [("ipv4", "10.77.9.9"), ("ipv6", "fd77::99")])
def test_the_server_listens_on_the_new_address_of_its_interface(site, family, new):
    lan = site(family)
    server = lan.serve()
    lan.home.change_address(new)
    address = f"[{new}]:{server.port}" if family == "ipv6" else f"{new}:{server.port}"
    server.says(f"listening on {address}")
    lan.fetch("a", address=address).ends()
    lan.assert_all_came_by_multicast(address)
    assert len(lan.home.run("ss", "-Hltn").splitlines()) == 1


def test_a_server_that_was_given_an_address_waits_for_that_one(site):
    lan = site("ipv4")
    server = lan.serve(interface=(given := lan.home.address))
    lan.home.change_address("10.77.9.9")
    server.says(f"clients may not get through: '{given}' is not an interface")
    lan.home.change_address(given)
    lan.fetch("a").ends()
    lan.assert_all_came_by_multicast()


def test_a_busy_peer_is_waited_for_and_a_machine_that_has_gone_is_not(site):
    lan = site("ipv4")
    brief = "from bidcast.broadcast.server import connection; connection._SILENCE = 2"
    server = lan.serve(prelude=brief)
    server.send_signal(signal.SIGSTOP)
    follower = lan.fetch("a", "--follow", "--patience", 4)  # so a silence of 2 s is the limit
    wait_until(lambda: lan.hosts["a"].run("ss", "-Htn"))
    time.sleep(3)
    server.send_signal(signal.SIGCONT)
    wait_until(lambda: [each["state"] for each in lan.status()["clients"]] == ["following"])
    for busy in server, follower:
        busy.send_signal(signal.SIGSTOP)
        time.sleep(3)
        busy.send_signal(signal.SIGCONT)
    assert "trying again" not in follower.log
    assert "is lost" not in server.log
    lan.hosts["a"].plug(False)
    follower.says("the connection broke")
    server.says("'a' is lost")


def test_a_slow_link_costs_a_copy_only_for_the_sake_of_a_faster_client(run, site):
    write_tree(run.served, random_files(2, 1_200_000))
    lan = site("ipv4", "ab")
    for host in lan.hosts.values():
        host.limit(8)
    server = lan.serve("--min-rate", 20)
    for client in [lan.fetch(id) for id in lan.hosts]:
        client.ends()
    lan.assert_all_came_by_multicast()

    server.stop()
    lan.hosts["a"].limit(1)
    shutil.rmtree(run.state)
    write_tree(run.served, random_files(2, 1_200_000, seed=1))
    server = lan.serve("--min-rate", 20)  # which waits for both again
    for id in lan.hosts:
        lan.fetch(id)
    server.says("and holds 'b' up; it goes on alone over TCP")
    assert "'b' takes only" not in server.log


def test_a_client_whose_connection_breaks_in_mid_lot_needs_only_the_rest(run, site):
    lan = site("ipv4")
    server, host = lan.serve("--rate", 2), lan.hosts["a"]
    client = lan.fetch("a")
    wait_until(lambda: host.counters()[0] > 300_000)
    listing = "ss", "--no-header", "--tcp", "dport", "=", f":{server.port}"
    assert host.run(*listing)
    if not host.run(*listing, "--kill") and host.run(*listing):
        pytest.skip("this kernel cannot close a socket from outside")
    assert "trying again" in client.ends().log
    lan.assert_all_came_by_multicast()
    assert lan.status()["sent"] < 1.3 * 600_000
