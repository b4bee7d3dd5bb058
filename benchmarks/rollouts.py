"""Rollouts to followers, and the status of a large roster.

    python benchmarks/rollouts.py [--small] [TABLE ...]

It needs what benchmarks/broadcast.py needs, and counts bytes as that does.
"""

import json
import os
import subprocess
import sys
import time
from itertools import accumulate
from pathlib import Path
from tempfile import TemporaryDirectory

from harness import heading, row
from jobs import MB, main, random_files
from testbed import ERASURE, Processes, Testbed, issue, processor_seconds, wait_until

from bidcast.broadcast.fleet.roster import RosterEntry
from bidcast.broadcast.fleet.roster_file import RosterFile
from bidcast.broadcast.wire.messages import Installed


class Fleet:
    """A server and a follower on each host, whose checks write down when they begin and end."""

    def __init__(self, bed, run, *options):
        self.bed, self.run, self.trials = bed, run, bed.root / "trials"
        self.keys = run.root / "keys"
        passes = issue(self.keys, list(bed.hosts))
        self.server = run.serve(
            "--interface",
            "lan",
            "--credentials",
            self.keys,
            *ERASURE,
            *options,
            inside=bed.home.inside,
        )
        for id, host in bed.hosts.items():
            check = (
                f"echo begin {id} >> {self.trials}; sleep 1; echo end {id} >> {self.trials}; "
                'test ! -e "$BIDCAST_RELEASE_DIR/bad"'
            )
            args = "--into", bed.root / id, "--credentials", passes[id], "--check", check
            run.bidcast(
                "fetch", self.server.address, *args, "--follow", "--keep", 2, inside=host.inside
            )
        self.wait("--clients", len(bed.hosts)).ends()

    def status(self, *options):
        args = "status", self.server.address, "--credentials", self.keys, *options
        return self.run.bidcast(*args, inside=self.bed.home.inside)

    def wait(self, *options):
        return self.status("--wait", "--timeout", 280, *options)

    def ship(self, name, size):
        """Put new random bytes in the served folder, in one step."""
        self.trials.write_text("")
        random_files({"next": size})(self.bed.root)
        os.sync()
        (self.bed.root / "next").replace(self.bed.served / name)

    def events(self):
        return [line.split() for line in self.trials.read_text().splitlines()]


def waves(options):
    size, clients = 50 * MB // options.divisor, 8 if options.small else 20
    heading(
        f"A release of {size / MB:g} MB to {clients} followers",
        "Server",
        "Release",
        "Over the floor",
        "Machines that ran it",
        "Most on trial at once",
    )
    canaries = "--canary", "c0", "--canary", "c1", "--batch", 5
    with Testbed(clients, random_files({"file": 1000})) as bed:
        for name, serve in ("two canaries, --batch 5", canaries), ("no rollout", ()):
            with bed.fresh() as run:
                fleet = Fleet(bed, run, *serve)
                for kind, file in ("good", "file"), ("bad", "bad"):
                    before = bed.wire
                    fleet.ship(file, size)
                    fleet.wait().ends(0 if kind == "good" else 1)
                    if kind == "good":
                        bed.check(inside="current")
                    else:
                        wait_until(lambda fleet=fleet: _has_settled(fleet))
                    wire, events = bed.wire - before, fleet.events()
                    on_trial = accumulate(1 if word == "begin" else -1 for word, _ in events)
                    ran = {id for _, id in events}
                    row(name, kind, f"{wire / size:.3f}", len(ran), max(on_trial))
                (bed.served / "bad").unlink()


def _has_settled(fleet):
    """Whether every follower has the release staged, or has given its verdict."""
    time.sleep(2)
    status = json.loads(fleet.status("--json").ends().output)
    return all(c["hook_failure"] or c["staged"] == status["release"] for c in status["clients"])


def roster(options):
    heading(
        "bidcast status, of a server with a rollout and a large roster",
        "Absent machines",
        "Options",
        "Seconds",
        "Processor seconds",
        "Of the server",
        "Lines",
    )
    for machines in 0, 10_000:
        with TemporaryDirectory() as folder, Processes(Path(folder)) as run:
            run.served.mkdir()
            run.state.mkdir()
            entries = (
                RosterEntry(f"machine-{n}", time.time() - n, installed=Installed(f"{n % 3:032x}"))
                for n in range(machines)
            )
            RosterFile(run.state).save({entry.id: entry for entry in entries}, None)
            server = run.serve("--canary", "machine-1*", "--batch", 5)
            for flags in (), ("--json",):
                command = sys.executable, "-m", "bidcast", "status", server.address, *flags
                begun, spent, served = time.perf_counter(), os.times(), processor_seconds(server)
                output = subprocess.check_output(command)
                seconds, times = time.perf_counter() - begun, os.times()
                own = times.children_user + times.children_system
                own -= spent.children_user + spent.children_system
                figures = seconds, own, processor_seconds(server) - served
                lines = len(output.splitlines())
                row(f"{machines:,}", " ".join(flags), *(f"{s:.2f}" for s in figures), lines)


if __name__ == "__main__":
    main((waves, roster), __doc__)
