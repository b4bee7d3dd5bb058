"""A standing server that ships releases to followers and to clients on timers.

    python benchmarks/releases.py [--small] [TABLE ...]

It needs what benchmarks/broadcast.py needs, and counts bytes as that does.
"""

import os
import shutil
import subprocess
import time
from pathlib import Path

from harness import heading, row
from jobs import MB, await_releases, copy_wholly, debian_states, main, megabytes, random_files
from testbed import Testbed, processor_seconds, wait_until


def publish(bed, size):
    """Replace the served file with new random bytes, in one step."""
    random_files({"next": size})(bed.root)
    os.sync()
    (bed.root / "next").replace(bed.served / "file")


def waves(options):
    size, clients, apart = 50 * MB // options.divisor, 10, 5 / options.divisor
    heading(
        f"Three releases of {size / MB:g} MB to {clients} clients that start {apart:g} s apart",
        "Sender",
        "Each release, over the floor",
        "First byte, s after the change",
    )

    def staggered(start):
        started = []
        for id in bed.hosts:
            started.append(start(id))
            time.sleep(apart)
        return started

    def show(name, wires, delays=()):
        floors = ", ".join(f"{wire / size:.3f}" for wire in wires)
        row(name, floors, ", ".join(f"{delay:.1f}" for delay in delays))

    with Testbed(clients, random_files({"file": 1000})) as bed:
        with bed.standing() as (_, client):
            followers = staggered(lambda id: client(id, "--follow", "--keep", 2))
            wires, delays = [], []
            for number in (1, 2, 3):
                await_releases(followers, number)
                time.sleep(1)
                publish(bed, size)
                before, begun = bed.wire, time.perf_counter()
                # More than all the control messages and the manifest can be.
                wait_until(lambda before=before: bed.wire - before > size // 50 + 300_000)
                delays.append(time.perf_counter() - begun)
                await_releases(followers, number + 1)
                wires.append(bed.wire - before)
                bed.check(inside="current")
            show("followers", wires, delays)
        gather = "--gather", 12 * apart
        for name, serve in (("timers, with --gather", gather), ("timers alone", ())):
            with bed.standing(*serve) as (_, client):
                wires = []
                for _ in range(3 if serve else 1):
                    publish(bed, size)
                    before = bed.wire
                    for process in staggered(client):
                        process.ends()
                    wires.append(bed.wire - before)
                    bed.check()
                show(name, wires)
        show("rsync -z to each", [bed.rsync("-z").wire])
        show("uftp, to receivers that are running", [bed.uftp(100).wire])


def idle(options):
    clients, seconds = (4, 10) if options.small else (50, 65)
    heading(
        f"{clients} idle followers, for {seconds} s",
        "Server, of a core",
        "Each follower, of a core",
        "Bytes a second for each",
    )
    files = random_files({f"file-{number}": 1000 for number in range(400)})
    with Testbed(clients, files) as bed, bed.standing() as (server, client):
        followers = [client(id, "--follow") for id in bed.hosts]
        await_releases(followers, 1)
        time.sleep(3)

        def counters():
            return processor_seconds(server), processor_seconds(followers[0]), bed.wire

        before = counters()
        time.sleep(seconds)
        ours, theirs, wire = ((b - a) / seconds for a, b in zip(before, counters(), strict=True))
        row(f"{ours:.2%}", f"{theirs:.2%}", f"{wire / clients:.0f}")


def months(options):
    count = 200 // options.divisor
    heading(
        f"{count} releases of 1 MB to a follower with --keep 3: the server's, and the follower's",
        "After release",
        "Memory, MB",
        "Descriptors",
        "Disk, MB",
    )

    def memory(process):
        status = Path(f"/proc/{process.pid}/status").read_text()
        return f"{int(status.split('VmRSS:')[1].split()[0]) / 977:.1f}"

    def disk(*paths):
        total = subprocess.check_output(["du", "-scB1", *paths]).split()[-2]
        return f"{int(total) / MB:.2f}"

    with Testbed(1, random_files({"file": MB})) as bed, bed.standing() as (server, client):
        both = server, (follower := client("c0", "--follow", "--keep", 3, "--exec", "true"))
        stores = [bed.root / "run-1/state"], [bed.root / "c0", bed.root / "cache"]
        for number in range(1, count + 1):
            await_releases([follower], number)
            if number in (count // 10, count // 2, count):
                time.sleep(1)
                row(
                    number,
                    "; ".join(map(memory, both)),
                    "; ".join(str(len(os.listdir(f"/proc/{p.pid}/fd"))) for p in both),
                    "; ".join(disk(*paths) for paths in stores),
                )
            publish(bed, MB)


def kept_rootfs(options):
    heading(
        "One client takes a Debian root file system with more packages, under --archive",
        "Client",
        "MB on the wire",
        "MB more on its disk",
        "Unchanged files with a second copy",
    )
    if not shutil.which("debootstrap"):
        print("Skipped: it needs debootstrap, and a Debian mirror.")
        return
    with Testbed(1, lambda folder: None, archive=True) as bed:
        *_, old, new = debian_states()
        for name, fetch in (("in place", ["--delete"]), ("--keep 2", ["--keep", 2])):
            with bed.standing() as (_, client):
                for state in (old, new):
                    shutil.rmtree(bed.served)
                    copy_wholly(state, bed.served)
                    used, before = disk_usage(bed.root / "c0"), bed.wire
                    client("c0", "--archive", *fetch).ends()
                    wire = bed.wire - before
                    bed.check(inside="current" * ("--keep" in fetch))
            grown = disk_usage(bed.root / "c0") - used
            row(name, *megabytes(wire, grown), second_copies(bed.root / "c0/releases"))


def disk_usage(path):
    return int(subprocess.check_output(["du", "-sB1", path]).split()[0])


def second_copies(releases):
    """How many files are alike in two releases, to their attributes, and yet are two files."""
    if not releases.exists():
        return ""
    first, second = releases.glob("[!.]*")
    compare = "rsync", "-niiaHAXc", "--numeric-ids", f"{first}/", second
    lines = subprocess.check_output(compare, text=True).splitlines()
    alike = [line[12:] for line in lines if line.startswith(".f" + " " * 10)]
    assert alike
    return sum(not (first / name).samefile(second / name) for name in alike)


if __name__ == "__main__":
    main((waves, idle, months, kept_rootfs), __doc__)
