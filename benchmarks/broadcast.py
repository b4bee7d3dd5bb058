"""Real transfers between network namespaces, with uftp and rsync beside them.

    python benchmarks/broadcast.py [--small] [--plot FILE.png] [TABLE ...]

It needs root, iproute2, nftables, uftp and rsync; for a delay, vde-switch and vde-wirefilter. Bytes
are those through the server's interface, both ways, with every header, the manifest and TLS.
"""

import json
import math
import os
import shutil
import signal
import subprocess
import sys
import sysconfig
import time
from functools import partial
from itertools import accumulate
from pathlib import Path
from random import Random
from unittest.mock import patch

from harness import heading, row
from jobs import (
    MB,
    copy_wholly,
    edit_in_the_middle,
    fleet_of,
    holding,
    main,
    many_files,
    megabytes,
    random_files,
    tree_size,
    unpacked_wheel,
    wheel_as_tar,
)
from simulated_fleet import simulate
from testbed import ERASURE, ROOT, Testbed, wait_until

from bidcast.broadcast.transport import fec

WITHOUT_RAPTORQ = "import sys; sys.modules['raptorq'] = None"


def fleet(options):
    names = "erasure", "XOR default", "uftp", "rsync -z to each", "floor"
    heading(
        "A fleet in which each lacks its own random part of 400 files (24 MB): MB on the wire",
        "Each lacks",
        "Clients",
        *names,
        "erasure over the floor",
    )
    curves = {}
    for part, title in ((2, "a half"), (5, "a fifth")):
        for clients in (5, 10) if options.small else (5, 20, 50, 100):
            bed, floor = fleet_of(clients, part)
            with bed:
                ours, xor = bed.bidcast(*ERASURE), bed.bidcast("--deadline", 5)
                sizes = [each.wire for each in (ours, xor, bed.uftp(100), bed.rsync("-z"))]
            row(title, clients, *megabytes(*sizes, floor), f"{ours.wire / floor:.3f}")
            curves.setdefault(title, {})[clients] = dict(zip(names, (*sizes, floor), strict=True))
    if options.plot:
        plot_fleet(curves, options.plot, (10, 20) if options.small else (100, 300, 1000))


def plot_fleet(curves, path, simulated):
    """Draw the measured curves, and go on with the erasure code for these numbers of clients."""
    from matplotlib.figure import Figure

    looks = {
        "rsync -z to each": ("#999999", "-v"),
        "uftp": ("#E69F00", "-s"),
        "XOR default": ("#009E73", "-^"),
        "erasure": ("#0072B2", "-o"),
        "floor": ("#000000", ":"),
    }
    figure = Figure((9, 3.8), dpi=110, layout="constrained")
    for axes, part, (title, points) in zip(
        figure.subplots(1, 2, sharey=True), (2, 5), curves.items(), strict=True
    ):
        for name, (colour, stroke) in looks.items():
            sizes = [point[name] / MB for point in points.values()]
            label = f"bidcast, {name}" if name in ("erasure", "XOR default") else name
            axes.plot(list(points), sizes, stroke, color=colour, label=label, markersize=4)
        runs = [simulate(clients, 400, part) for clients in simulated]
        sizes, floors = ([getattr(run, name) / MB for run in runs] for name in ("wire", "floor"))
        hollow = {"color": looks["erasure"][0], "markerfacecolor": "white", "markersize": 5}
        axes.plot(simulated, sizes, "--o", label="bidcast, erasure, simulated", **hollow)
        axes.plot(simulated, floors, ":", color=looks["floor"][0])
        axes.axvspan(simulated[0], simulated[-1] * 1.2, color="#000000", alpha=0.05, linewidth=0)
        axes.text((simulated[0] * simulated[-1]) ** 0.5, 150, "simulated", ha="center")
        axes.set(title=f"Each client lacks {title} of 24 MB", xlabel="clients")
        axes.set(xscale="log", yscale="log", xlim=(4, simulated[-1] * 1.2))
        axes.set_xticks(counts := sorted({*points, *simulated}), [f"{n:,}" for n in counts])
        axes.set_yticks(ticks := [5, 10, 20, 50, 100, 200, 500, 1000], map(str, ticks))
        axes.minorticks_off()
        axes.grid(alpha=0.25)
        axes.spines[["top", "right"]].set_visible(False)
    figure.axes[0].set_ylabel("MB through the server's interface")
    figure.legend(
        *axes.get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False
    )
    figure.savefig(path)


def thousand(options):
    heading(
        "Simulated fleets at 100 Mbit/s: bytes over the floor, each column with those before it",
        "Clients",
        "Files",
        "Each lacks",
        "Answers take",
        "Floor, MB",
        "Datagrams",
        "Control messages",
        "Their headers",
        "Handshakes",
        "Seconds",
    )
    many, files = 1000 // options.divisor, 4000 // options.divisor
    for clients, count, part, answers in (
        (many, files, 5, (0, 0)),
        (many, files, 2, (0, 0)),
        (many // 10, files // 10, 5, (1, 7)),
        (many // 10, files, 5, (1, 7)),
    ):
        run = simulate(clients, count, part, answer_seconds=answers)
        sums = accumulate((run.datagrams, run.messages, run.framing, run.connections))
        row(
            f"{clients:,}",
            f"{count:,}",
            f"1/{part}",
            "{} to {} s".format(*answers) if any(answers) else "no time",
            *megabytes(run.floor),
            *(f"{size / run.floor:.3f}" for size in sums),
            f"{run.seconds:.0f}",
        )


def crowd(options):
    """The files are small, and the clients yield to the server, as they share its machine."""
    heading(
        "A test of the server: each client lacks a fifth of 400 files, 6 MB in all",
        "Clients",
        "Finished",
        "Ever lost",
        "Server's processor seconds",
        "Server's peak, MB",
        "Seconds",
    )
    with fleet_of(300 // options.divisor, 5, shrink=4)[0] as bed:
        result = bed.bidcast(*ERASURE, politely=True)
    row(
        len(bed.hosts),
        len(result.receipts),
        bed.log.count(" is lost before "),
        f"{result.processor[0]:.1f}",
        f"{result.peaks[0]:.0f}",
        f"{result.seconds:.0f}",
    )


def pause(options):
    size = 48 * MB // (4 if options.small else 1)
    heading(
        f"{size / MB:g} MB to three empty clients at 100 Mbit/s, of which one is stopped",
        "Stopped for",
        "Over the floor",
        "Seconds for the others",
    )
    with Testbed(3, random_files({"file": size})) as bed:
        for seconds in (0, 7, math.inf):
            before, taken = bed.wire, []

            def meddle(server, clients, seconds=seconds, before=before, taken=taken):
                begun, (stopped, *others) = time.perf_counter(), clients
                wait_until(lambda: bed.wire - before > size / 4)
                # send_signal would reap it, and lose its usage.
                os.kill(stopped.pid, signal.SIGSTOP)
                end = time.perf_counter() + seconds
                while not all(each.output for each in others):  # which is their receipts
                    if time.perf_counter() > end:
                        os.kill(stopped.pid, signal.SIGCONT)
                    time.sleep(0.01)
                taken.append(time.perf_counter() - begun)
                time.sleep(max(0, end - time.perf_counter()) if seconds < math.inf else 0)
                os.kill(stopped.pid, signal.SIGCONT)

            result = bed.bidcast(*ERASURE, "--rate", 100, meddle=meddle)
            how_long = f"{seconds} s" if seconds < math.inf else "until the others are done"
            row(how_long, f"{result.wire / size:.3f}", f"{taken[0]:.1f}")


def billing(options):
    heading(
        "What each rule of the erasure code recovers; amounts are in costs of 512 KiB",
        "Job",
        "Rule",
        "Finished",
        "Revenue over cost",
        "Bills over cost",
        "Welfare",
        "MB on the wire",
        "Processor seconds",
    )

    def compare(job, bed, bids=None):
        fetch = ("--timeout", 20 + 2 * len(bed.hosts)) if bids else ()
        for rule in ("vcg", "cost-share"):
            result = bed.bidcast(*ERASURE, "--rule", rule, bids=bids, fetch=fetch)
            accounts, cost = result.statement.accounts(), result.statement.cost
            value = sum((bids[a.client] if bids else 1) * a.bytes / (1 << 19) for a in accounts)
            bills = sorted(account.amount / cost for account in accounts)
            row(
                job,
                rule,
                len(result.receipts),
                f"{result.statement.revenue / cost:.5f}",
                f"{bills[0]:.3f} to {bills[-1]:.3f}",
                f"{value - cost / 1e6:.1f}",
                *megabytes(result.wire),
                "" if bids else f"{sum(result.processor):.1f}",
            )

    with Testbed(5, random_files({f"file-{number}": 6 * MB for number in range(4)})) as bed:
        compare("5 empty machines", bed)
    clients, random = 4 if options.small else 50, Random(0)
    with fleet_of(clients, 2)[0] as bed:
        compare(f"a fleet of {clients}", bed)
        compare("the same, random bids", bed, {id: round(random.random(), 6) for id in bed.hosts})


def portable(options):
    heading(
        "That fleet under erasure, with the package raptorq and with it on neither side",
        "Each lacks",
        "Clients",
        "MB with it",
        "MB without",
        "Ratio",
        "A client's processor seconds with it",
        "Without",
    )
    for part, title in ((2, "a half"), (5, "a fifth")):
        for clients in (6,) if options.small else (6, 50):
            with fleet_of(clients, part)[0] as bed:
                both = [bed.bidcast(*ERASURE, prelude=code) for code in (None, WITHOUT_RAPTORQ)]
            sizes = [each.wire for each in both]
            seconds = [f"{sum(each.processor[1:]) / clients:.2f}" for each in both]
            row(title, clients, *megabytes(*sizes), f"{sizes[1] / sizes[0]:.3f}", *seconds)


def codecs(options):
    heading(
        "RaptorQ on one block, half of which is replaced by repair symbols: MB a processor second",
        "Block, MiB",
        "Symbol",
        "raptorq encodes",
        "Ours",
        "Ratio",
        "raptorq decodes",
        "Ours",
        "Ratio",
    )
    if not fec.raptorq:
        print("Skipped: it needs the package raptorq.")
        return
    blocks = (1 / 16, 1440), (1, 1440), (6, 1440), (24, 1440), (24, 520)
    for mebibytes, symbol in blocks[:3] if options.small else blocks:
        payload = os.urandom(int(mebibytes * 2**20) // symbol * symbol)
        theirs = coding_speeds(code_by_raptorq, payload, symbol)
        with patch.object(fec, "raptorq", None):
            ours = coding_speeds(code_by_bidcast, payload, symbol)
        cells = [
            (f"{a:.0f}", f"{b:.0f}", f"{b / a:.2f}") for a, b in zip(theirs, ours, strict=True)
        ]
        row(f"{mebibytes:g}", symbol, *cells[0], *cells[1])


def coding_speeds(code, payload, symbol):
    """For encoding and for decoding, the best of three."""
    times = []
    for _ in range(3):
        begun = time.process_time()
        decode = code(payload, symbol, len(payload) // symbol // 2)
        encoded, decoded = time.process_time(), decode()
        times.append((encoded - begun, time.process_time() - encoded))
        if decoded != payload:
            sys.exit(f"{code.__name__} decodes wrongly")
    return [len(payload) / MB / min(seconds) for seconds in zip(*times, strict=True)]


def code_by_raptorq(payload, symbol, lost):
    """Encode, and give a function that decodes without the first ``lost`` symbols."""
    packets = fec.raptorq.Encoder.with_defaults(payload, symbol).get_encoded_packets(lost + 2)
    decoder = fec.raptorq.Decoder.with_defaults(len(payload), symbol)
    return lambda: next(filter(None, map(decoder.decode, packets[lost:])))


def code_by_bidcast(payload, symbol, lost):
    places = range(len(payload) // symbol, len(payload) // symbol + lost + 2)
    repairs = fec.encode(payload, symbol, places)

    def decode():
        decoder = fec.FecDecoder(len(payload), symbol)
        decoder.hold(lost, payload[lost * symbol :])
        decoder.add(places, repairs)
        return decoder.decoding()()

    return decode


def zstandard(options):
    heading(
        "Four clients each lack a random fifth of the standard library's sources",
        "The first client has",
        "MB on the wire",
        "Its bill",
        "The others' mean bill",
    )
    library, random = Path(sysconfig.get_path("stdlib")), Random(0)
    names = [path for path in sorted(library.rglob("*.py")) if "site-packages" not in path.parts]
    held = {f"c{n}": {path for path in names if random.random() < 0.8} for n in range(4)}

    def copy(paths, folder):
        for path in paths:
            shutil.copy2(path, folder / "-".join(path.relative_to(library).parts))

    with Testbed(4, partial(copy, names), lambda id, folder: copy(held[id], folder)) as bed:
        install = sys.executable, "-m", "pip", "install", "--target", bed.root / "old"
        subprocess.run([*install, "zstandard==0.23.0"], check=True, capture_output=True)
        for name, prefix in (("the same", ()), ("0.23", ("env", f"PYTHONPATH={bed.root / 'old'}"))):
            bed.hosts["c0"].inside = *bed.hosts["c0"].inside, *prefix
            result = bed.bidcast(*ERASURE, "--rule", "cost-share")
            first, *others = (receipt["paid"] for receipt in result.receipts)
            row(name, *megabytes(result.wire), f"{first:.3f}", f"{sum(others) / 3:.3f}")


def loss(options):
    heading(
        "Sixteen clients of that fleet, each losing 5% of the datagrams independently",
        "Each lacks",
        "Code",
        "MB without loss",
        "MB with loss",
        "Ratio",
    )
    for part, title, code in (
        (2, "a half", "erasure"),
        (5, "a fifth", "erasure"),
        (2, "a half", "mixed"),
    ):
        with fleet_of(4 if options.small else 16, part)[0] as bed:
            clean = bed.bidcast("--code", code).wire
            for host in bed.hosts.values():
                host.lose(5)
            lossy = bed.bidcast("--code", code).wire
        row(title, code, *megabytes(clean, lossy), f"{lossy / clean:.3f}")


def update(options):
    heading(
        "Three clients go from NumPy 2.1.2 to 2.1.3: MB on the wire",
        "As",
        "Served",
        "erasure",
        "XOR default",
        "uftp",
        "rsync -z to each",
    )
    for form, download in ("a tree", unpacked_wheel), ("a tar", wheel_as_tar):
        old, new = download("numpy", "2.1.2"), download("numpy", "2.1.3")

        def seed(id, folder, old=old):
            copy_wholly(old, folder)

        with Testbed(3, partial(copy_wholly, new), seed) as bed:
            ours = [bed.bidcast(*code, fetch=["--delete"]) for code in (ERASURE, ())]
            sizes = [each.wire for each in (*ours, bed.uftp(100), bed.rsync("-z"))]
            row(form, *megabytes(tree_size(bed.served), *sizes))


def small(options):
    def fill(folder):
        unwanted = shutil.ignore_patterns(
            "__pycache__", "site-packages", "*.a", *["test"] * options.small
        )
        shutil.copytree(sysconfig.get_path("stdlib"), folder, ignore=unwanted, dirs_exist_ok=True)

    with Testbed(2, fill) as bed:
        size, count = tree_size(bed.served), sum(p.is_file() for p in bed.served.rglob("*"))
        heading(
            f"Python's standard library ({count:,} files, {size / MB:.0f} MB) to two empty "
            "clients at 100 Mbit/s",
            "Round trip",
            "Sender",
            "Of the files' bytes",
            "Seconds",
        )
        senders = {
            "erasure": lambda: bed.bidcast(*ERASURE, "--rate", 100),
            "XOR default": lambda: bed.bidcast("--rate", 100),
            "uftp": lambda: bed.uftp(100),
            "rsync -z to each": lambda: bed.rsync("-z", "--bwlimit", "6250KB"),
        }
        for delay in (0, 20) if shutil.which("wirefilter") else (0,):
            if delay:
                bed.delay(delay)
                del senders["XOR default"], senders["uftp"]  # a round trip for each file
            for name, send in senders.items():
                result = send()
                row(f"{delay} ms", name, f"{result.wire / size:.3f}", f"{result.seconds:.2f}")


def bulk(options):
    size = 1000 * MB // options.divisor
    heading(
        f"{size / 1e9:g} GB of random bytes to two empty clients: processor seconds, with start-up "
        "and hashing",
        "Interfaces",
        "Sender",
        "Server",
        "Each client",
        "Seconds",
        "Of the file's bytes",
    )
    for batches in (True, False):
        with Testbed(2, random_files({"file": size}), batches=batches) as bed:
            for name, result in (
                ("erasure", bed.bidcast(*ERASURE)),
                ("uftp", bed.uftp(0)),
                ("uftp, encrypting", bed.uftp(0, "-Y", "aes256-gcm", "-h", "sha256")),
            ):
                server, *clients = result.processor
                figures = server, sum(clients) / 2, result.seconds, result.wire / size
                row(
                    "as they come" if batches else "no offloads",
                    name,
                    *(f"{x:.2f}" for x in figures),
                )


def edit(options):
    size = 1000 * MB // options.divisor
    heading(
        f"One client has {size / 1e9:g} GB of random bytes, of which 4 kB have changed",
        "Sender",
        "MB on the wire",
        "Seconds",
    )

    def seed(id, folder):
        shutil.copyfile(bed.served / "file", folder / "file")
        edit_in_the_middle(folder / "file")

    with Testbed(1, random_files({"file": size}), seed) as bed:
        for name, result in (("erasure", bed.bidcast(*ERASURE)), ("rsync -z", bed.rsync("-z"))):
            row(name, f"{result.wire / MB:.3f}", f"{result.seconds:.1f}")


def unchanged(options):
    count = 100_000 // options.divisor
    heading(f"A second fetch of {count:,} unchanged files", "Tool", "Seconds", "MB on the wire")
    seed = lambda _, folder: shutil.copytree(bed.served, folder, dirs_exist_ok=True)  # noqa: E731
    with Testbed(1, many_files(count), seed) as bed:
        for name, result in (
            ("erasure", bed.bidcast(*ERASURE, again=True)),
            ("XOR default", bed.bidcast(again=True)),
            ("rsync", bed.rsync(again=True)),
        ):
            row(name, f"{result.seconds:.2f}", *megabytes(result.wire))


def scale(options):
    heading(
        "The erasure code to one empty client, as the job grows",
        "Job",
        "Seconds",
        "Server's peak, MB",
        "Client's peak, MB",
    )
    jobs = {}
    for size in (1000 * MB // options.divisor, 4000 * MB // options.divisor):
        jobs[f"{size / 1e9:g} GB"] = random_files({f"file-{n}": size // 4 for n in range(4)})
    for count in (50_000 // options.divisor, 200_000 // options.divisor):
        jobs[f"{count:,} files"] = many_files(count)
    for name, fill in jobs.items():
        with Testbed(1, fill, batches=True) as bed:
            result = bed.bidcast(*ERASURE)
        row(name, f"{result.seconds:.1f}", *(f"{peak:.0f}" for peak in result.peaks))


def pace(options):
    heading(
        "One client behind a slower link, without --rate: 8 s of the link, with start-up",
        "Link, Mbit/s",
        "Trouble",
        "Code",
        "Of the file's bytes",
        "Of the link",
    )
    tiny, capped = (("--receive-buffer", size) for size in (16384, 212992))
    for mbit, trouble, queue, prepare, fetch in (
        *((mbit, "", 20, None, ()) for mbit in (10, 100, 300)),
        (100, "a queue of 400 ms", 400, None, ()),
        (100, "a receive buffer of 16 KiB", 20, None, tiny),
        (300, "a receive buffer of 208 KiB", 20, None, capped),
        (100, "5% random loss", 20, lambda host: host.lose(5), ()),
        (100, "an MTU of 1,400", 20, lambda host: host.ip("link set lan mtu 1400"), ()),
        (
            100,
            "the same, hidden",
            20,
            lambda host: host.drop("ip protocol udp ip length > 1400"),
            (),
        ),
    ):
        size = mbit * MB // options.divisor
        with Testbed(1, random_files({"file": size})) as bed:
            bed.hosts["c0"].limit(mbit, queue)
            if prepare:
                prepare(bed.hosts["c0"])
            for code in ("erasure", "mixed"):
                result = bed.bidcast("--code", code, fetch=fetch)
                share = size * 8 / result.seconds / (mbit * MB)
                row(mbit, trouble, code, f"{result.wire / size:.2f}", f"{share:.0%}")


def showcase(options):
    size = 32 * MB // options.divisor
    heading(
        f"Five clients, each lacking its own one of five files of {size / MB:g} MB, at 100 Mbit/s",
        "Sender",
        "Of the missing bytes",
        "Seconds",
    )
    sizes = {f"file-{number}": size for number in range(5)}
    with holding(sizes, [sizes.keys() - {name} for name in sizes]) as bed:
        for name, result in (
            ("XOR default", bed.bidcast("--rate", 100)),
            ("erasure", bed.bidcast(*ERASURE, "--rate", 100)),
            ("uftp", bed.uftp(100)),
        ):
            row(name, f"{result.wire / (5 * size):.3f}", f"{result.seconds:.2f}")


def video(options):
    """Four viewers watch different stretches of one film, each having seen much of the others'."""
    data = ROOT.parent / "shared" / "data" / "bbb.json"
    if not data.exists():
        print("\nSkipped video: ../shared/data/bbb.json is absent.")
        return
    film, random = json.loads(data.read_text()), Random(0)
    quality, speed, length = film["bitrates_kbps"].index(991), 10, 6 if options.small else 45
    segment = film["segment_duration_ms"] / 1000 / speed
    wants = {f"c{number}": f"part-{number}/" for number in range(4)}
    sizes = {
        f"{part}{n}.m4s": film["segment_sizes_bits"][45 * number + n][quality] // 8
        for number, part in enumerate(wants.values())
        for n in range(length)
    }
    holdings = [
        [name for name in sizes if not name.startswith(part) and random.random() < 0.8]
        for part in wants.values()
    ]
    heading(
        f"Four viewers of {length} segments at 991 kbit/s, holding 80% of each other's "
        f"(Sabre's segment sizes, played {speed} times as fast)",
        "Link, Mbit/s of film time",
        "Sending",
        "MB on the wire",
        "Stalls",
        "Stalled, s of film",
    )
    fetch = "--video", segment, "--prefetch", 10 * segment
    codes = {
        "XOR default": (),
        "erasure": ERASURE,
        "uncoded": ("--code", "cliques", "--max-width", 1),
    }
    with holding(sizes, holdings) as bed:
        for rate in (3, 5):
            for name, code in codes.items():
                result = bed.bidcast(
                    "--rate", rate * speed, "--chunk-size", 1 << 17, *code, wants=wants, fetch=fetch
                )
                stalls, stalled = (
                    sum(r[k] for r in result.receipts) for k in ("stalls", "stalled")
                )
                row(rate, name, *megabytes(result.wire), stalls, f"{stalled * speed:.1f}")


TABLES = (
    fleet,
    thousand,
    crowd,
    pause,
    portable,
    codecs,
    billing,
    zstandard,
    loss,
    update,
    small,
    bulk,
    edit,
    unchanged,
    scale,
    pace,
    showcase,
    video,
)

if __name__ == "__main__":
    main(TABLES, __doc__)
