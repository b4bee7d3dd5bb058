"""Real updates under --history, with rsync, casync and zstd --patch-from beside them.

    python benchmarks/patches.py [--small] [TABLE ...]

It needs what benchmarks/broadcast.py needs, casync, zstd and a package index. Bytes are counted as
there, except that those of casync and zstd are the sizes of their files.
"""

import os
import resource
import shutil
import sqlite3
import subprocess
import time
from contextlib import closing, contextmanager
from functools import partial
from pathlib import Path
from random import Random
from tempfile import TemporaryDirectory

from harness import heading, row
from jobs import (
    MB,
    QUIETLY,
    await_releases,
    copy_wholly,
    debian_states,
    edit_in_the_middle,
    main,
    many_files,
    megabytes,
    random_files,
    tree_size,
    unpacked_wheel,
    wheel_as_tar,
    write_tar,
)
from testbed import ERASURE, Testbed, peak_megabytes, processor_seconds, wait_until

HISTORY = "--history", 3
WHEELS = {
    "numpy": ("2.1.2", "2.1.3"),
    "botocore": ("1.35.70", "1.35.71"),
    "pandas": ("2.2.2", "2.2.3"),
    "ruff": ("0.8.3", "0.8.4"),
}
SU_WORKS = 'touch /home/ada/note && rm /home/ada/note && test "$(su -c whoami)" = root'


def databases(scratch):
    """60,000 rows of about 350 bytes, and the same with a number changed in 300 of them."""
    random, old, new = Random(0), scratch / "database-old", scratch / "database-new"
    words = [random.randbytes(random.randint(2, 5)).hex() for _ in range(5000)]
    rows = ((n, random.random(), " ".join(random.choices(words, k=42))) for n in range(60_000))
    old.mkdir()
    with closing(sqlite3.connect(old / "data.sqlite")) as database, database:
        database.execute("CREATE TABLE items (id INTEGER PRIMARY KEY, price REAL, text TEXT)")
        database.executemany("INSERT INTO items VALUES (?, ?, ?)", rows)
    os.utime(old / "data.sqlite", (10**9,) * 2)
    shutil.copytree(old, new)
    with closing(sqlite3.connect(new / "data.sqlite")) as database, database:
        changes = [(random.random(), id) for id in random.sample(range(60_000), 300)]
        database.executemany("UPDATE items SET price = ? WHERE id = ?", changes)
    return old, new


def versions_of(name, scratch):
    if name in WHEELS:
        return [unpacked_wheel(name, version) for version in WHEELS[name]]
    if name == "django-tar":
        return [wheel_as_tar("django", version) for version in ("5.1.3", "5.1.4")]
    return databases(scratch)


@contextmanager
def serving(first, clients=1, **options):
    """A testbed whose served folder is a link, which ``switch`` moves on from the ``first``."""
    with Testbed(clients, lambda _: None, **options) as bed:
        bed.served.rmdir()
        bed.served.symlink_to(first)
        yield bed


def switch(bed, folder):
    (bed.root / "next").symlink_to(folder)
    (bed.root / "next").replace(bed.served)


def settle(bed):
    """Wait until the last messages of a release have passed, and give the bytes so far."""
    time.sleep(1.5)
    return bed.wire


def ship(bed, followers, folder, *, data_from=None):
    """Give followers their second release: its bytes, and the seconds until ``data_from`` bytes."""
    await_releases(followers, 1)
    before, begun = settle(bed), time.perf_counter()
    switch(bed, folder)
    wait_until(lambda: bed.wire - before > (data_from or 0))
    delay = time.perf_counter() - begun
    await_releases(followers, 2)
    wire = settle(bed) - before
    bed.check(inside="current")
    return wire, delay


def to_followers(old, new, *serve, clients=1, data_from=None):
    """The bytes, the delay, and the peak memory of the server and of a follower."""
    with serving(old, clients) as bed, bed.standing(*serve) as (server, client):
        followers = [client(id, "--follow", "--keep", 3, "--seed", old) for id in bed.hosts]
        wire, delay = ship(bed, followers, new, data_from=data_from)
        return wire, delay, peak_megabytes(server), peak_megabytes(followers[0])


def by_rsync(olds, new):
    def seed(id, folder):
        copy_wholly(olds[int(id[1:])], folder)

    with serving(new, len(olds), seed=seed) as bed:
        return bed.rsync("-z").wire


def by_casync(old, new, scratch):
    """The index, and the compressed chunks that the old version lacks."""
    with TemporaryDirectory(dir=scratch) as work:
        store, index = Path(work, "store"), Path(work, "index.caidx")
        sizes = []
        for folder in (old, new):
            subprocess.run(["casync", "make", f"--store={store}", index, folder], **QUIETLY)
            sizes.append(tree_size(store))
        return sizes[1] - sizes[0] + index.stat().st_size


def by_zstd(old, new, scratch):
    """A patch from a tar file of one version to that of the other, at level 9."""
    base, result = (write_tar(each, scratch / f"{each.name}.tar") for each in (old, new))
    command = "zstd", "-9", "--long=27", f"--patch-from={base}", "-c", result
    return len(subprocess.run(command, **QUIETLY).stdout)


def updates(options):
    heading(
        "Six updates to one follower with --keep 3: MB",
        "Update",
        "--history 3",
        "Without",
        "rsync -z",
        "casync",
        "zstd --patch-from",
    )
    for name in ("numpy", "database") if options.small else (*WHEELS, "django-tar", "database"):
        with TemporaryDirectory() as scratch:
            old, new = versions_of(name, Path(scratch))
            sizes = [to_followers(old, new, *serve)[0] for serve in (HISTORY, ())]
            sizes += by_rsync([old], new), by_casync(old, new, Path(scratch))
            sizes.append(by_zstd(old, new, Path(scratch)))
        row(name, *(f"{size / MB:.3f}" for size in sizes))


def followers(options):
    many = 5 if options.small else 50
    heading("numpy to followers", "kB for 1", f"kB for {many}", "kB for each further one")
    with TemporaryDirectory() as scratch:
        old, new = versions_of("numpy", Path(scratch))
        one, all_ = (to_followers(old, new, *HISTORY, clients=n)[0] for n in (1, many))
    row(f"{one / 1000:.0f}", f"{all_ / 1000:.0f}", f"{(all_ - one) / (many - 1) / 1000:.2f}")


def versions(options):
    heading(
        "ruff 0.8.4 to three clients on 0.8.1, 0.8.2 and 0.8.3, with --keep 3: MB",
        "--history 3",
        "Without",
        "rsync -z to each",
    )
    *olds, new = (unpacked_wheel("ruff", f"0.8.{n}") for n in (1, 2, 3, 4))
    sizes = []
    for serve in (HISTORY, ()):
        with (
            serving(olds[0], 3) as bed,
            bed.standing(*serve, "--gather", 10, "--wait-for", 3) as (_, client),
        ):
            everybody = list(bed.hosts)
            takers = everybody, everybody[1:], everybody[2:], everybody
            for folder, ids in zip((*olds, new), takers, strict=True):
                switch(bed, folder)
                before = bed.wire
                for fetch in [client(id, "--keep", 3) for id in ids]:
                    fetch.ends()
            sizes.append(bed.wire - before)
            bed.check(inside="current")
    row(*megabytes(*sizes, by_rsync(olds, new)))


def effort(options):
    heading(
        "What ruff takes, to one follower",
        "Server",
        "First byte, s after the change",
        "Server's peak, MB",
        "Follower's peak, MB",
    )
    with TemporaryDirectory() as scratch:
        old, new = versions_of("ruff", Path(scratch))
        for name, serve in (("--history 3", HISTORY), ("without", ())):
            _, delay, *peaks = to_followers(old, new, *serve, data_from=200_000)
            row(name, f"{delay:.1f}", *(f"{peak:.0f}" for peak in peaks))


def unrelated(options):
    size, large = 50 * MB // options.divisor, 1000 * MB // options.divisor
    heading(
        "Where patches cannot help, or have little to do",
        "Job",
        "Server",
        "MB on the wire",
        "First byte, s after the change",
    )
    with TemporaryDirectory() as scratch:
        waves = [Path(scratch, f"wave-{number}") for number in range(2)]
        edits = [Path(scratch, f"edit-{number}") for number in range(2)]
        for folder in waves:
            random_files({"file": size})(folder)
        random_files({"file": large})(edits[0])
        shutil.copytree(*edits)
        edit_in_the_middle(edits[1] / "file")
        for job, (old, new), clients, data_from in (
            (f"{size / MB:g} MB of new random bytes, to 10", waves, 10, size // 50 + 300_000),
            (f"4 kB changed in {large / MB:,g} MB, to 1", edits, 1, 4096),
        ):
            for name, serve in (("--history 3", HISTORY), ("without", ())):
                wire, delay, *_ = to_followers(
                    old, new, *serve, clients=clients, data_from=data_from
                )
                row(job, name, f"{wire / MB:.3f}", f"{delay:.1f}")


def rootfs(options):
    heading(
        "Four clients take a Debian root file system, from three earlier states and from nothing",
        "Sender",
        "Served MB",
        "MB on the wire",
        "Seconds",
    )
    if not shutil.which("debootstrap"):
        print("Skipped: it needs debootstrap, and a Debian mirror.")
        return
    *earlier, latest = debian_states()
    mirroring = ["--archive", "--delete"]
    seeds = {f"c{number}": state for number, state in enumerate(earlier)}

    def seed(id, folder):
        if id in seeds:
            copy_wholly(seeds[id], folder)

    with Testbed(4, partial(copy_wholly, latest), seed, archive=True) as bed:
        for name, send in (
            ("erasure", lambda: bed.bidcast(*ERASURE, fetch=mirroring)),
            ("rsync -z to each", lambda: bed.rsync("-zHAXS", "--numeric-ids")),
        ):
            result = send()
            for id in bed.hosts:
                login = ["chroot", "--userspec=1000", bed.root / id, "sh", "-c", SU_WORKS]
                subprocess.run(login, input=b"secret\n", **QUIETLY)
            row(name, *megabytes(tree_size(latest), result.wire), f"{result.seconds:.1f}")
    with (
        serving(earlier[0], 4, seed=seed, archive=True) as bed,
        bed.standing(*HISTORY, "--gather", 120, "--wait-for", 4) as (_, client),
    ):
        for state in (*earlier[1:], latest):
            switch(bed, state)
            client("c3", "--dry-run", "tmp").ends()  # so that the server reads it
        before = bed.wire
        for fetch in [client(id, *mirroring) for id in bed.hosts]:
            fetch.ends()
        row("--history 3", *megabytes(tree_size(latest), bed.wire - before), "")
        bed.check()


def one_of_many(options):
    count, releases = 30_000 // options.divisor, 6
    heading(
        f"One changed file among {count:,}, with three releases kept: processor seconds of each",
        "Follower",
        "Its server",
        "rsync --link-dest, at both ends",
        "Its pruning",
        "Ratio",
    )

    def change(bed):
        (bed.root / "next").write_bytes(os.urandom(1000))
        (bed.root / "next").replace(bed.served / "d0/file-0")

    def children_seconds():
        usage = resource.getrusage(resource.RUSAGE_CHILDREN)
        return usage.ru_utime + usage.ru_stime

    with Testbed(1, many_files(count)) as bed, bed.standing(*HISTORY) as (server, client):
        follower, copies, costs = client("c0", "--follow", "--keep", 3), bed.root / "copies", []
        copies.mkdir()
        await_releases([follower], 1)
        subprocess.run(["rsync", "-a", f"{bed.served}/", copies / "0"], check=True)
        for number in range(1, releases + 1):
            settle(bed)
            marks = [processor_seconds(follower), processor_seconds(server)]
            change(bed)
            await_releases([follower], number + 1)
            settle(bed)
            cost = [processor_seconds(follower) - marks[0], processor_seconds(server) - marks[1]]
            link = f"--link-dest={copies / str(number - 1)}"
            for command in (
                ("rsync", "-a", link, f"{bed.served}/", copies / str(number)),
                ("rm", "-rf", copies / str(number - 3)),
            ):
                before = children_seconds()
                subprocess.run(command, check=True)
                cost.append(children_seconds() - before)
            costs.append(cost)
        bed.check(inside="current")
    # From the third on, each release also prunes one.
    ours, server, rsync, pruning = (
        sum(each[2:]) / (releases - 2) for each in zip(*costs, strict=True)
    )
    row(*(f"{x:.2f}" for x in (ours, server, rsync, pruning, ours / (rsync + pruning))))


if __name__ == "__main__":
    main((updates, followers, versions, effort, unrelated, rootfs, one_of_many), __doc__)
