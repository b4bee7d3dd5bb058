"""Whether a release still costs one stream when the network is slow, changing, busy or IPv6.

    python benchmarks/disruptions.py [--small] [TABLE ...]

It needs what benchmarks/broadcast.py needs, and counts bytes as that does. Servers and followers
have the options of the guide, docs/lan.md.
"""

import re
import sys
import time
from contextlib import contextmanager

from harness import heading, row
from jobs import MB, await_releases, fleet_of, main, megabytes, random_files
from support.broadcast_processes import make_key
from testbed import Testbed, wait_until

from bidcast.broadcast import sign
from bidcast.broadcast.net.credentials import issue

GUIDE = "--history", 3, "--min-rate", 20
PORT = 7667
_LONGEST_BUSY_RUN = 1200  # seconds

# Imports once, and forks a fetch for each client, so that all of them start at the same moment.
FORKED_FLEET = """
import logging, os, sys
from bidcast.broadcast import fetch
address, root, keys, *ids = sys.argv[1:]
logging.basicConfig(format="%(message)s")
for id in ids:
    if not os.fork():
        fetch(address, f"{root}/{id}", credentials=f"{keys}/clients/{id}.json")
        os._exit(0)
statuses = [os.wait()[1] for _ in ids]
sys.exit(any(statuses))
"""


class Fleet:
    """A server of signed releases behind a link, and a follower on each of the testbed's hosts."""

    def __init__(self, bed, run, server_name=None):
        self.bed, self.run, self.shipped = bed, run, 0
        run.served = run.root / "live"
        credentials, public = issue(run.root / "keys", list(bed.hosts)), make_key(run.root / "key")
        self.ship(1000)
        self.start_server()
        self.followers = {
            id: run.bidcast(
                "fetch",
                server_name or self.server.address,
                "--into",
                bed.root / id,
                "--json",
                "--credentials",
                credentials[id],
                "--follow",
                "--keep",
                3,
                "--trust",
                public,
                inside=host.inside,
            )
            for id, host in bed.hosts.items()
        }
        self.await_release()
        time.sleep(1)

    def start_server(self):
        lan = "--interface", "lan", "--credentials", self.run.root / "keys"
        self.server = self.run.serve(*GUIDE, *lan, port=PORT, inside=self.bed.home.inside)

    def ship(self, size):
        """Sign a release of new random bytes, and switch the link to it."""
        self.shipped += 1
        self.bed.served = self.run.root / f"v{self.shipped}"
        random_files({"file": size})(self.bed.served)
        sign(self.bed.served, self.run.root / "key")
        (self.run.root / "next").symlink_to(self.bed.served)
        (self.run.root / "next").replace(self.run.served)

    def await_release(self, ids=None):
        await_releases([self.followers[id] for id in ids or self.followers], self.shipped)
        self.bed.check(ids=ids, inside="current")

    def await_connections(self):
        """Wait until every follower is connected to the server's present address."""
        home = self.bed.home
        listing = "ss", "-Htn", "state", "established", "src", f"[{home.address}]"
        wait_until(lambda: len(home.run(*listing).splitlines()) == len(self.followers))
        time.sleep(1)

    def copies(self, size, meanwhile=lambda: None):
        """Ship a release, and give the bytes that it took over its size."""
        before = self.bed.wire
        self.ship(size)
        meanwhile()
        self.await_release()
        return f"{(self.bed.wire - before) / size:.3f}"

    @property
    def on_tcp(self):
        """How many followers were moved off the broadcast, or did not hear it."""
        return len(set(re.findall(r"'(\w+)' (?:takes only|gets no datagrams)", self.server.log)))


@contextmanager
def following(clients=4, **network):
    with Testbed(clients, lambda folder: None, **network) as bed, bed.fresh() as run:
        yield Fleet(bed, run)


def slow_link(options):
    size = 20 * MB // (4 if options.small else 1)
    heading(
        f"{size / MB:g} MB to four followers, under --min-rate 20",
        "Behind one link of 10 Mbit/s",
        "Copies",
        "Moved to TCP",
        "Seconds for the others",
    )
    with following(branch=(4, 10)) as fleet:
        row("all", fleet.copies(size), fleet.on_tcp, "")
    with following(branch=(1, 10)) as fleet:
        seconds = []

        def time_the_others():
            begun = time.perf_counter()
            fleet.await_release(list(fleet.followers)[1:])
            seconds.append(time.perf_counter() - begun)

        row("one", fleet.copies(size, time_the_others), fleet.on_tcp, f"{seconds[0]:.1f}")


def outage(options):
    size, seconds = (5 * MB, 10) if options.small else (20 * MB, 30)
    heading(
        f"The server is down for {seconds} s, and comes back with {size / MB:g} MB for 4 followers",
        "How it went down",
        "Copies",
    )
    with following() as fleet:
        fleet.server.stop()
        time.sleep(seconds)
        row("stopped", fleet.copies(size, fleet.start_server))
        with fleet.bed.without_interface(fleet.bed.home):
            fleet.server.kill()
            time.sleep(seconds)
        row("killed, with its link dead", fleet.copies(size, fleet.start_server))


def interfaces(options):
    size = 20 * MB // (4 if options.small else 1)
    heading(
        f"An interface is deleted, and made again after a second: {size / MB:g} MB to 4 followers",
        "Network",
        "Whose",
        "Copies of the next release",
        "If it is in mid-send",
        "Moved to TCP",
    )
    for family in "ipv4", "ipv6":
        for whose in "the server's", "a client's":
            with following(family=family) as fleet:
                bed = fleet.bed
                host = bed.hosts["c0"] if whose == "a client's" else bed.home

                def remake(after=0, bed=bed, host=host):
                    before = bed.wire
                    wait_until(lambda: bed.wire - before >= after)
                    with bed.without_interface(host):
                        time.sleep(1)

                remake()
                later = fleet.copies(size)
                during = fleet.copies(size, lambda remake=remake: remake(after=size // 4))
                row(family, whose, later, during, fleet.on_tcp)


def address(options):
    size = 20 * MB // (4 if options.small else 1)
    heading(
        f"The server's address changes, and its name with it: {size / MB:g} MB to four followers",
        "Network",
        "Copies of the next release",
    )
    for family, new in ("ipv4", "10.77.9.9"), ("ipv6", "fd77::99"):
        with Testbed(4, lambda folder: None, family=family) as bed, bed.fresh() as run:
            (names := run.root / "hosts").write_text(f"{bed.home.address} mirror.test\n")
            for host in bed.hosts.values():
                host.resolve_names_by(names)
            fleet = Fleet(bed, run, "mirror.test")
            bed.home.change_address(new)
            names.write_text(f"{new} mirror.test\n")
            fleet.await_connections()
            row(family, fleet.copies(size))


def ipv6(options):
    size = 20 * MB // (4 if options.small else 1)
    heading(
        f"{size / MB:g} MB to four followers, through a switch that snoops",
        "Network",
        "Copies",
        "Over IPv4",
        "Moved to TCP",
    )
    copies = {}
    for family in "ipv4", "ipv6", "link-local":
        with following(family=family, snoops=True) as fleet:
            copies[family] = float(fleet.copies(size))
            row(family, copies[family], f"{copies[family] / copies['ipv4']:.3f}", fleet.on_tcp)


def busy(options):
    clients = 20 if options.small else 100
    heading(
        f"{clients} clients forked from one process, on loopback; each lacks a fifth of 400 files",
        "MB on loopback",
        "Over the floor",
        "Repair, MB",
        "Direct, MB",
        "Reconnections",
        "Seconds",
    )
    bed, floor = fleet_of(clients, 5)
    with bed:
        home = bed.home
        for _ in range(1 if options.small else 3):
            with bed.fresh() as run:
                issue(keys := run.root / "keys", list(bed.hosts))
                server = run.serve(
                    *GUIDE, "--credentials", keys, "--wait-for", clients, inside=home.inside
                )
                before, begun = home.counters("lo")[1], time.perf_counter()
                command = sys.executable, "-c", FORKED_FLEET, server.address, bed.root, keys
                fleet = run.spawn(*command, *bed.hosts, inside=home.inside)
                fleet.wait(_LONGEST_BUSY_RUN)
                wire, seconds = home.counters("lo")[1] - before, time.perf_counter() - begun
                server.stop()
                bed.check()
                traffic = run.statement().traffic
                row(
                    *megabytes(wire),
                    f"{wire / floor:.3f}",
                    *megabytes(traffic.repair, traffic.direct),
                    fleet.ends().log.count("trying again"),
                    f"{seconds:.0f}",
                )


if __name__ == "__main__":
    main((slow_link, outage, interfaces, address, ipv6, busy), __doc__)
