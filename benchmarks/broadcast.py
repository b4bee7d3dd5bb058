"""Real transfers between network namespaces, measured by the kernel, with uftp beside them.

    python benchmarks/broadcast.py [--small] [bytes] [time] [loss] [memory] [video]

It needs root, iproute2 and nftables. Bytes are those through the server's interface in both
directions, with every header, the manifest and TLS.
"""

import argparse
import filecmp
import json
import os
import shutil
import sys
import time
from contextlib import contextmanager, suppress
from pathlib import Path
from random import Random
from tempfile import TemporaryDirectory
from typing import NamedTuple

from harness import heading, row

ROOT = Path(__file__).resolve().parent.parent
sys.path.insert(0, str(ROOT / "tests"))

from support.broadcast_lan import Lan, obstacle  # noqa: E402
from support.broadcast_processes import Processes, wait_until  # noqa: E402

from bidcast.broadcast.credentials import issue  # noqa: E402

MB = 10**6


class Result(NamedTuple):
    wire: int  # bytes
    seconds: float
    transmissions: int = 0
    peaks: tuple[float, ...] = ()  # MB, the server's first
    receipts: tuple[dict, ...] = ()


@contextmanager
def testbed(sizes, holdings):
    """A served folder of files with these sizes, and a host and a folder for each client."""
    with TemporaryDirectory() as root, Lan() as lan, Processes(Path(root)) as run:
        for name, size in sizes.items():
            (run.served / name).parent.mkdir(parents=True, exist_ok=True)
            with (run.served / name).open("wb") as file:
                for start in range(0, size, 16 * MB):
                    file.write(os.urandom(min(16 * MB, size - start)))
        for id, held in holdings.items():
            (run.root / id).mkdir()
            for name in held:
                (run.root / id / name).parent.mkdir(exist_ok=True)
                shutil.copy2(run.served / name, run.root / id / name)
        os.sync()  # or the transfer's own syncs would wait for this
        yield run, lan.host("server"), {id: lan.host(id) for id in holdings}


def check(run, id, names):
    _, different, absent = filecmp.cmpfiles(run.served, run.root / id, names, shallow=False)
    if different or absent:
        sys.exit(f"{id} ended with wrong files: {different + absent}")


def peak_mb(process):
    with suppress(OSError, IndexError):  # it may just have ended
        return (
            int(Path(f"/proc/{process.pid}/status").read_text().split("VmHWM:")[1].split()[0]) / 977
        )
    return 0.0


def by_bidcast(sizes, holdings, *options, loss=0, wants=None, fetch=()):
    """The server is running; the clock goes from launching the clients to the last one's exit."""
    with testbed(sizes, holdings) as (run, home, hosts):
        passes = issue(run.root / "keys", list(hosts))
        lan = "--interface", "lan", "--credentials", run.root / "keys", "--wait-for", len(hosts)
        server = run.serve(*lan, *options, compiled=True, inside=home.inside)
        server.says("ready")
        for host in hosts.values() if loss else ():
            host.lose(loss)
        before, begun = sum(home.counters()), time.perf_counter()
        clients = [
            run.fetch(
                *(server, id, "--credentials", passes[id], "--json", *fetch),
                *([wants[id]] if wants else []),
                inside=host.inside,
            )
            for id, host in hosts.items()
        ]
        peaks = dict.fromkeys([server, *clients], 0.0)
        while any(client.poll() is None for client in clients):
            peaks = {process: max(peak, peak_mb(process)) for process, peak in peaks.items()}
            time.sleep(0.02)
        seconds, wire = time.perf_counter() - begun, sum(home.counters()) - before
        receipts = tuple(json.loads(client.ends().output) for client in clients)
        server.stop()
        for id in hosts:
            check(run, id, [name for name in sizes if not wants or name.startswith(wants[id])])
        return Result(wire, seconds, run.statement().transmissions, (*peaks.values(),), receipts)


def by_uftp(sizes, holdings, rate):
    """The receivers are running; the clock covers the sender.

    Sync mode sends only what is missing. A closed group, full datagrams and a low first guess of
    the round trip spare uftp the seconds that its defaults would lose.
    """
    with testbed(sizes, holdings) as (run, home, hosts):
        ids = [f"0x{number:08x}" for number in range(1, len(hosts) + 1)]
        for uid, (id, host) in zip(ids, hosts.items(), strict=True):
            options = "-d", "-q", "-I", "lan", "-U", uid, "-B", 4 << 20, "-D", run.root / id
            run.spawn("uftpd", *options, inside=host.inside)
            wait_until(lambda host=host: "230.4.4.1" in host.run("ip", "maddress"))
        options = "-z", "-q", "-I", "lan", "-H", ",".join(ids), "-b", 1440, "-r", 0.02
        files = [run.served / name for name in sizes]
        before, begun = sum(home.counters()), time.perf_counter()
        run.spawn("uftp", *options, "-R", rate * 1000 or -1, *files, inside=home.inside).ends()
        result = Result(sum(home.counters()) - before, time.perf_counter() - begun)
        for id in hosts:
            check(run, id, list(sizes))
        return result


def each_lacks_one(clients, size):
    sizes = {f"file-{number}": size for number in range(clients)}
    return sizes, {f"c{n}": sizes.keys() - {f"file-{n}"} for n in range(clients)}


def bytes_sent(scale):
    size = int(32 * MB * scale)
    job = each_lacks_one(5, size)
    heading(
        f"Five clients, each lacking a different one of five files of {size / MB:g} MB",
        *("Sender", "Bytes on the wire", "Of the missing bytes", "Target"),
    )
    wire = by_bidcast(*job).wire
    row("bidcast", f"{wire:,}", f"{wire / (5 * size):.3f}", "at most 0.23")
    if shutil.which("uftp"):
        wire = by_uftp(*job, 100).wire
        row("uftp", f"{wire:,}", f"{wire / (5 * size):.3f}", "")


def time_taken(scale):
    size = int(32 * MB * scale)
    job = each_lacks_one(5, size)
    heading(
        f"Seconds for five clients to get their missing {size / MB:g} MB",
        *("Rate", "bidcast, with the clients' start-up", "uftp", "Times sooner", "Target"),
    )
    for rate, name, target in ((100, "100 Mbit/s", "at least 3"), (0, "uncapped", "")):
        ours = by_bidcast(*job, "--rate", rate).seconds
        if shutil.which("uftp"):
            theirs = by_uftp(*job, rate).seconds
            row(name, f"{ours:.2f}", f"{theirs:.2f}", f"{theirs / ours:.2f}", target)
        else:
            row(name, f"{ours:.2f}", "not installed", "", target)


def loss(scale):
    heading(
        "Sixteen clients, each losing 5% of the datagrams independently",
        *("Each lacks", "Bytes without loss", "Bytes with loss", "Ratio", "Target"),
    )
    whole, part = int(32 * MB * scale), int(4 * MB * scale)
    for name, job in (
        (f"the same {whole / MB:g} MB", ({"file": whole}, {f"c{n}": () for n in range(16)})),
        (f"a different one of 16 files of {part / MB:g} MB", each_lacks_one(16, part)),
    ):
        clean, lossy = (by_bidcast(*job, loss=percent).wire for percent in (0, 5))
        row(name, f"{clean:,}", f"{lossy:,}", f"{lossy / clean:.3f}", "at most 1.15")


def memory(scale):
    sizes = {f"file-{number}": int(500 * MB * scale) for number in range(4)}
    result = by_bidcast(sizes, {"empty": (), "half": ("file-0", "file-2")}, "--rate", 0)
    heading(
        f"A folder of {sum(sizes.values()) / 1e9:g} GB, uncapped, in {result.seconds:.0f} s",
        *("Process", "Peak memory, MB", "Target"),
    )
    names = "server", "client that starts empty", "client that starts with half"
    for name, peak in zip(names, result.peaks, strict=True):
        row(name, f"{peak:.0f}", "under 500")


def video(scale):
    """Four viewers watch different stretches of one film, each having seen much of the others'."""
    data = ROOT.parent / "shared" / "data" / "bbb.json"
    if not data.exists():
        print("\nSkipped video: ../shared/data/bbb.json is absent.")
        return
    film, random = json.loads(data.read_text()), Random(0)
    quality, speed, length = film["bitrates_kbps"].index(991), 10, max(6, int(45 * scale))
    segment = film["segment_duration_ms"] / 1000 / speed
    wants = {f"viewer-{number}": f"part-{number}/" for number in range(4)}
    sizes = {
        f"{part}{n}.m4s": film["segment_sizes_bits"][45 * number + n][quality] // 8
        for number, part in enumerate(wants.values())
        for n in range(length)
    }
    holdings = {
        id: [name for name in sizes if not name.startswith(part) and random.random() < 0.8]
        for id, part in wants.items()
    }
    heading(
        f"Four viewers of {length} segments at 991 kbit/s, holding 80% of each other's "
        f"(Sabre's segment sizes, played {speed} times as fast)",
        *("Link, Mbit/s of film time", "Sending", "Transmissions", "Stalls", "Stalled, s of film"),
    )
    fetch = "--video", segment, "--prefetch", 10 * segment
    for rate in (3, 5):
        for name, code in (("coded", ()), ("uncoded", ("--code", "cliques", "--max-width", 1))):
            options = "--rate", rate * speed, "--chunk-size", 1 << 17, *code
            result = by_bidcast(sizes, holdings, *options, wants=wants, fetch=fetch)
            stalls, stalled = (
                sum(r[key] for r in result.receipts) for key in ("stalls", "stalled")
            )
            row(rate, name, result.transmissions, stalls, f"{stalled * speed:.1f}")


ROWS = {"bytes": bytes_sent, "time": time_taken, "loss": loss, "memory": memory, "video": video}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("rows", nargs="*", metavar="ROW", help=f"{', '.join(ROWS)}; default all")
    parser.add_argument("--small", action="store_true", help="a sixteenth of the sizes")
    arguments = parser.parse_args()
    if unknown := set(arguments.rows) - ROWS.keys():
        parser.error(f"unknown row {unknown.pop()!r}; expected {', '.join(ROWS)}")
    if obstacle():
        print(f"Skipped the broadcast benchmarks: {obstacle()}.")
        return
    with testbed({"file": 1}, {}) as (run, home, _):  # the solver compiles now, if it has to
        run.serve(compiled=True, inside=home.inside).says("ready")
    for name in arguments.rows or ROWS:
        ROWS[name](1 / 16 if arguments.small else 1)


if __name__ == "__main__":
    main()
