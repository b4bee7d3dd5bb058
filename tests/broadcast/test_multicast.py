"""Real multicast, between network namespaces made here."""

import sys
from random import Random

import pytest
from support.broadcast_lan import Lan, obstacle
from support.broadcast_processes import random_files, read_tree, wait_until, write_tree

from bidcast.broadcast.net.credentials import issue

# Sends the group's datagrams again, late and backwards. Where the original was lost, the copy is
# a reordered datagram, and elsewhere a duplicate.
ECHO = """
import socket, sys
from bidcast.broadcast.net import medium, udp
lan, port = medium.find_medium(sys.argv[1]), int(sys.argv[2])
receiver = udp.UdpReceiver(str(lan.group), port, "lan", 4 << 20).socket
receiver.setsockopt(socket.IPPROTO_UDP, 104, 0)  # one datagram at a time
sender = udp.UdpSender(lan, 0).socket
sender.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_LOOP, 0)
receiver.setblocking(True)
sender.setblocking(True)
print("listening", flush=True)
while True:
    for datagram in [receiver.recv(2000) for _ in range(20)][::-2]:
        sender.sendto(datagram, (str(lan.group), port))
    print("echoed", flush=True)
"""


@pytest.fixture
def lan(run):
    if obstacle():
        pytest.skip(obstacle())
    with Lan() as lan:
        yield lan
        run.close()


def serve(run, host, ids, *options):
    issue(run.root / "keys", list(ids))
    access = "--interface", "lan", "--credentials", run.root / "keys", "--wait-for", len(ids)
    return run.serve(*access, *options, inside=host.inside)


def fetch(run, server, id, host, *options):
    credential = run.root / f"keys/clients/{id}.json"
    return run.fetch(server, id, "--credentials", credential, *options, inside=host.inside)


def test_multicast_keeps_to_the_named_interface_when_the_default_route_is_another(run, lan):
    size = 2 << 20
    lacks = run.each_lacks_one(random_files(3, size))
    home, hosts = lan.host("server"), {id: lan.host(id) for id in lacks}
    for host in (home, hosts["c0"]):
        host.add_default_route_elsewhere()
    for host in hosts.values():  # any other group, TTL or fragment would leave them deaf
        host.drop("meta l4proto udp ip daddr . ip ttl != { 239.1.2.3 . 1 }")
        host.drop("ip protocol udp ip length > 1500")
    server = serve(run, home, lacks, "--group", "239.1.2.3", "--deadline", 60, "--rate", 20)
    for client in [fetch(run, server, id, host) for id, host in hosts.items()]:
        assert "no datagram" not in client.ends().log
    run.assert_exact(lacks, 4)
    assert run.statement().transmissions == 4
    assert size < sum(home.counters()) < 1.5 * size
    assert home.counters("wan")[1] == hosts["c0"].counters("wan")[1] == 0


def test_loss_duplicates_reordering_and_a_firewall_are_all_overcome(run, lan):
    lacks = run.each_lacks_one(random_files(3, 1 << 20))
    home, hosts = lan.host("server"), {id: lan.host(id) for id in lacks}
    hosts["c0"].lose(20)
    hosts["c1"].lose(20)
    hosts["c2"].drop("meta l4proto udp")
    server = serve(run, home, lacks, "--chunk-size", 65536, "--ttl", 2)
    mirror = lan.host("mirror")
    echo = run.spawn(sys.executable, "-c", ECHO, mirror.address, server.port, inside=mirror.inside)
    echo.says("listening")
    clients = [fetch(run, server, id, host) for id, host in hosts.items()]
    assert "no datagram from 239.255.66.67" in clients[2].ends().log
    for client in clients:
        client.ends()
    run.assert_exact(lacks, 16)
    echo.says("echoed")
    assert "'c2' gets no datagrams" in server.stop().log


@pytest.mark.parametrize("end", ["client", "server"])
def test_a_link_cut_in_mid_send_fails_clearly_and_the_fetch_resumes(run, lan, end):
    lacks = run.each_lacks_one(random_files(1, 40 * 16384))
    home, host = lan.host("server"), lan.host("c0")
    server = serve(run, home, lacks, "--chunk-size", 16384, "--rate", 0.1)
    server.says("ready")
    client = fetch(run, server, "c0", host, "--patience", 1.5)
    wait_until(lambda: run.statement().charges or client.poll() is not None)
    host.plug(False) if end == "client" else home.ip("link set lan down")
    assert f"lost the server at {server.address}" in client.ends(1).log
    assert not (run.root / "c0/file-0").exists()
    server.stop()
    host.plug(True) if end == "client" else home.ip("link set lan up")
    host.ip("neighbour flush all")
    fetch(run, serve(run, home, lacks, "--chunk-size", 16384), "c0", host).ends()
    run.assert_exact(lacks, 40)


def test_off_loopback_the_server_needs_credentials(run, lan):
    options = "--state", run.state, "--interface", "lan"
    folder, home = write_tree(run.served, {}), lan.host("server")
    assert "needs TLS" in run.bidcast("serve", folder, *options, inside=home.inside).ends(2).log


def test_a_fleet_is_updated_near_the_floor_whatever_troubles_one_of_them(run, lan):
    files, random = random_files(60, 50_000), Random(0)
    write_tree(run.served, files)
    home, hosts = lan.host("server"), {id: lan.host(id) for id in ("a", "b", "lossy", "narrow")}
    for id in hosts:
        write_tree(run.root / id, dict(random.sample(sorted(files.items()), 30)))
    home.count_every_header()
    hosts["lossy"].lose(5)
    hosts["narrow"].ip("link set lan mtu 1400")
    server = serve(run, home, hosts, "--code", "erasure", "--deadline", 60, "--rate", 20)
    for client in [fetch(run, server, id, host) for id, host in hosts.items()]:
        client.ends()
    assert all(read_tree(run.root / id) == files for id in hosts)
    assert sum(home.counters()) < 1.4 * 30 * 50_000
    assert "do not reach" not in server.stop().log


def test_a_slow_link_and_a_silent_limit_on_length_are_found_out(run, lan):
    write_tree(run.served, files := random_files(1, 3_000_000))
    home, host = lan.host("server"), lan.host("c")
    host.limit(16)
    host.drop("ip protocol udp ip length > 1400")
    server = serve(run, home, ["c"], "--code", "erasure")
    fetch(run, server, "c", host).ends()
    assert read_tree(run.root / "c") == files
    assert sum(home.counters()) < 1.5 * 3_000_000
    assert "trying an MTU of 1400" in server.stop().log


def test_both_sides_name_the_cause_of_much_repair(run, lan):
    write_tree(run.served, random_files(1, 2_000_000))
    home, host = lan.host("server"), lan.host("c")
    host.lose(35)
    server = serve(run, home, ["c"], "--min-rate", 0)
    assert "the link is lossy" in fetch(run, server, "c", host).ends().log
    assert "% of the bytes sent" in server.stop().log
    assert "'c' says: " in server.log


def test_two_machines_with_one_personal_credential_are_told_so(run, lan):
    write_tree(run.served, {"a": b"data"})
    server = serve(run, lan.host("server"), ["ada"], "--code", "erasure")
    fetch(run, server, "ada", lan.host("first"), "--bid", 0)
    server.says("'ada' joined")
    options = "--into", run.root / "clone", "--credentials", run.root / "keys/clients/ada.json"
    clone = run.bidcast("fetch", server.address, *options, inside=lan.host("second").inside)
    clone.says("from 10.77.0.2, so two machines use one personal credential")


def test_a_lot_whose_link_is_cut_is_paid_once_and_comes_when_the_link_is_back(run, lan):
    write_tree(run.served, files := random_files(1, 400_000))
    home, host = lan.host("server"), lan.host("c")
    server = serve(run, home, ["c"], "--code", "erasure", "--rate", 1)
    client = fetch(run, server, "c", host, "--patience", 8)
    wait_until(lambda: run.statement().charges)
    host.plug(False)
    client.says("trying again")
    host.plug(True)
    host.ip("neighbour flush all")
    client.ends()
    assert read_tree(run.root / "c") == files
    assert [charge.delivered for charge in run.statement().charges] == [True]
