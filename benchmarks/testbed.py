"""A LAN of namespaces on which bidcast, uftp and rsync do the same job, measured by the kernel."""

import json
import os
import shutil
import subprocess
import sys
import time
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

ROOT = Path(__file__).resolve().parent.parent
sys.path.insert(0, str(ROOT / "tests"))

from support.broadcast_lan import Lan, obstacle  # noqa: E402, F401
from support.broadcast_processes import Processes, wait_until  # noqa: E402

from bidcast.broadcast.market.ledger import Statement  # noqa: E402
from bidcast.broadcast.net.credentials import issue  # noqa: E402

ERASURE = "--code", "erasure"


class Result(NamedTuple):
    wire: int  # bytes through the server's interface, both ways
    seconds: float
    processor: tuple[float, ...] = ()  # seconds from its start, the server's first
    peaks: tuple[float, ...] = ()  # MB, likewise
    receipts: tuple[dict, ...] = ()
    statement: Statement | None = None  # the ledger


class Testbed(ExitStack):
    """``fill(folder)`` makes the served tree, and ``seed(id, folder)`` what a client starts with.

    With ``batches`` the interfaces keep their offloads, and then count too few headers. With
    ``archive`` rsync must find no difference at all in the clients' folders. A ``branch`` is
    a number of clients, and the Mbit/s of one link that they share. ``lan`` has ``Lan``'s options.
    """

    def __init__(self, clients, fill, seed=None, *, batches=False, archive=False, branch=(), **lan):
        super().__init__()
        self._archive = archive
        self.root = Path(self.enter_context(TemporaryDirectory()))
        self.served, self._seed = self.root / "served", seed
        self.served.mkdir()
        fill(self.served)
        lan = self.enter_context(Lan(**lan))
        self.home = lan.host("server")
        bridges = [lan.branch(branch[1])] * branch[0] if branch else []
        bridges += ["hub"] * (clients - len(bridges))
        self.hosts = {f"c{n}": lan.host(f"c{n}", bridge) for n, bridge in enumerate(bridges)}
        if not batches:
            self.home.count_every_header()
        os.environ["BIDCAST_FOLDER_CACHE"] = str(self.root / "cache")
        self._runs = self._earlier_wire = 0

    def delay(self, milliseconds):
        """Add this much to the round trip between the server and everybody."""
        switch, hub = self.home.switch, self.root / "hub"
        switch.ip(
            *(f"tuntap add {tap} mode tap" for tap in ("near", "far")),
            "link add name stub type bridge mcast_snooping 0",
            *(f"link set {name} master stub" for name in (self.home.port, "near")),
            "link set far master hub",
            *(f"link set {name} addrgenmode none" for name in ("stub", "near", "far")),
            *(f"link set {name} up" for name in ("stub", "near", "far")),
        )
        quiet = {
            "stdin": subprocess.PIPE,
            "stdout": subprocess.DEVNULL,
            "stderr": subprocess.DEVNULL,
        }
        for command in (
            ("vde_switch", "--hub", "--tap", "near", "--sock", hub),
            ("wirefilter", "-v", f"{hub}:tap://far", "-d", str(milliseconds / 2)),
        ):
            self.callback(
                self.enter_context(subprocess.Popen([*switch.inside, *command], **quiet)).kill
            )
            wait_until(hub.exists)
            time.sleep(0.5)

    def bidcast(
        self,
        *options,
        fetch=(),
        wants=None,
        bids=None,
        again=False,
        prelude=None,
        meddle=None,
        politely=False,
    ):
        """The server is running; the clock goes from launching the clients to the last one's exit.

        With ``again`` it is a second fetch that is measured. With ``bids`` some may lose, and so
        ``fetch`` needs a timeout. ``prelude`` is Python code that every process runs first.
        ``meddle(server, clients)`` is called once all are launched. ``politely`` runs the clients
        at a lower priority than the server.
        """
        with self.fresh(keep=again) as run:
            passes = issue(run.root / "keys", list(self.hosts))
            lan = "--interface", "lan", "--credentials", run.root / "keys"
            waiting = "--wait-for", len(self.hosts)
            serving = *lan, *waiting, *options
            server = run.serve(*serving, compiled=True, inside=self.home.inside, prelude=prelude)
            server.says("ready")

            def client(id):
                args = "--into", self.root / id, "--credentials", passes[id], "--patience", 120
                args = *args, "--json", *fetch, *([wants[id]] if wants else [])
                args += ("--bid", bids[id]) if bids else ()
                inside = *self.hosts[id].inside, *["nice", "-n", "19"] * politely
                return run.bidcast("fetch", server.address, *args, inside=inside, prelude=prelude)

            def launch():
                clients = list(map(client, self.hosts))
                if meddle:
                    meddle(server, clients)
                return clients

            for _ in range(1 + again):
                result, clients = self._measure(launch, [server], may_time_out=bool(bids))
            self.log = server.stop().log + "".join(each.log for each in clients)
            done = {id: c for id, c in zip(self.hosts, clients, strict=True) if not c.returncode}
            if not again:
                self.check(wants, done)
            receipts = tuple(json.loads(each.output) for each in done.values())
            return result._replace(receipts=receipts, statement=run.statement())

    @contextmanager
    def standing(self, *options):
        """A server that is left running, and a function that starts a client of it."""
        with self.fresh() as run:
            passes = issue(run.root / "keys", list(self.hosts))
            lan = "--interface", "lan", "--credentials", run.root / "keys"
            server = run.serve(*lan, *ERASURE, *options, inside=self.home.inside)

            def client(id, *more):
                args = "--into", self.root / id, "--credentials", passes[id], "--json", *more
                return run.bidcast("fetch", server.address, *args, inside=self.hosts[id].inside)

            yield server, client

    @property
    def wire(self):
        """The bytes through the server's interface so far, both ways."""
        return self._earlier_wire + sum(self.home.counters())

    @contextmanager
    def without_interface(self, host):
        """Delete a host's interface, and make it again after the block."""
        host.ip("link set lan down")  # so that its counters stand still
        self._earlier_wire += sum(host.counters()) if host is self.home else 0
        host.disconnect()
        yield
        host.connect()
        self.home.count_every_header()

    def uftp(self, mbit, *extra):
        """The receivers are running; the clock covers the sender. By default it does not encrypt.

        Sync mode sends only what is missing. A closed group, full datagrams and a low first guess
        of the round trip spare uftp the seconds that its defaults would lose.
        """
        with self.fresh() as run:
            ids, daemons = [f"0x{number + 1:08x}" for number in range(len(self.hosts))], []
            for uid, (id, host) in zip(ids, self.hosts.items(), strict=True):
                options = "-d", "-q", "-I", "lan", "-U", uid, "-B", 4 << 20, "-D", self.root / id
                daemons.append(run.spawn("uftpd", *options, inside=host.inside))
                wait_until(lambda host=host: "230.4.4.1" in host.run("ip", "maddress"))
            options = "-z", "-q", "-I", "lan", "-H", ",".join(ids), "-b", 1440, "-r", 0.02
            options = *options, *extra, "-R", mbit * 1000 or -1, *sorted(self.served.iterdir())
            sender = lambda: [run.spawn("uftp", *options, inside=self.home.inside)]  # noqa: E731
            result, _ = self._measure(sender, daemons)
            self.check()
            return result._replace(processor=result.processor[::-1], peaks=result.peaks[::-1])

    def rsync(self, *options, again=False):
        """Each client pulls from a running daemon, without encryption."""
        with self.fresh(keep=again) as run:
            settings = run.root / "rsyncd.conf"
            as_root = "uid = 0\ngid = 0\nnumeric ids = yes\nuse chroot = yes\n"
            settings.write_text(f"{as_root}reverse lookup = no\n[all]\npath = {self.served}\n")
            daemon = "rsync", "--daemon", "--no-detach", f"--config={settings}"
            server = run.spawn(*daemon, "--sockopts=SO_REUSEADDR", inside=self.home.inside)
            wait_until(lambda: ":873" in self.home.run("ss", "-ltn"))
            pull = "rsync", "-a", "--delete", *options, f"rsync://{self.home.address}/all/"

            def clients():
                return [
                    run.spawn(*pull, self.root / id, inside=h.inside)
                    for id, h in self.hosts.items()
                ]

            for _ in range(1 + again):
                result, _ = self._measure(clients, [server])
            if not again:
                self.check()
            return result

    def fresh(self, keep=False):
        """The processes of a new run. Without ``keep`` the clients' folders start anew."""
        self._runs += 1
        run = Processes(self.root / f"run-{self._runs}")
        run.root.mkdir()
        run.served = self.served
        for id in () if keep and self._runs > 1 else self.hosts:
            shutil.rmtree(self.root / id, ignore_errors=True)
            (self.root / id).mkdir()
            if self._seed:
                self._seed(id, self.root / id)
        return run

    def _measure(self, start, running, *, may_time_out=False):
        os.sync()  # or the transfer's own syncs would wait for the set-up's writes
        before, begun = self.wire, time.perf_counter()
        started, usage = start(), {}
        peaks = dict.fromkeys([*running, *started], 0.0)
        while waiting := [process for process in started if process not in usage]:
            for process in (*running, *waiting) if len(started) < 8 else running[:1]:
                peaks[process] = max(peaks[process], peak_megabytes(process))
            for process in waiting:
                if (ended := os.wait4(process.pid, os.WNOHANG))[0]:
                    process.returncode = os.waitstatus_to_exitcode(ended[1])
                    usage[process] = ended[2].ru_utime + ended[2].ru_stime
            time.sleep(0.01)
        seconds, wire = time.perf_counter() - begun, self.wire - before
        for process in started:
            process.ends(3 if may_time_out and process.returncode else 0)
        processor = *map(processor_seconds, running), *map(usage.get, started)
        return Result(wire, seconds, processor, (*peaks.values(),)), started

    def check(self, wants=None, ids=None, inside=""):
        """Exit unless the clients' folders, or this one ``inside`` each, have the served files."""
        for id in self.hosts if ids is None else ids:
            copy = (self.root / id / inside).resolve()
            if self._archive:
                compare = "rsync", "-niaHAXc", "--numeric-ids", "--delete", f"{self.served}/"
                if wrong := subprocess.check_output([*compare, copy]).splitlines():
                    sys.exit(f"{id} differs from the server: {wrong[:5]}")
                continue
            part = wants[id] if wants else ""
            compare = "diff", "-rq", "--no-dereference", self.served.resolve() / part, copy / part
            lines = subprocess.run(compare, capture_output=True, text=True).stdout.splitlines()
            if wrong := [line for line in lines if not line.startswith(f"Only in {copy}")]:
                sys.exit(f"{id} ended with wrong files: {wrong[:5]}")


def peak_megabytes(process):
    with suppress(OSError, IndexError):  # it may just have ended
        status = Path(f"/proc/{process.pid}/status").read_text()
        return int(status.split("VmHWM:")[1].split()[0]) / 977
    return 0.0


def processor_seconds(process):
    fields = Path(f"/proc/{process.pid}/stat").read_text().rpartition(")")[2].split()
    return sum(map(int, fields[11:15])) / os.sysconf("SC_CLK_TCK")
