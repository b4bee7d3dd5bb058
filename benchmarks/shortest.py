"""``shortest_code``: lengths, bounds and times, beside the default mechanism and ``linear``.

python benchmarks/shortest.py [--quick] [rates]
"""

import json
import math
import random
import re
import sys
from itertools import combinations
from pathlib import Path

from harness import heading, isolated, memory_mb, row, timed, yardstick

import bidcast
from bidcast import Client, Instance

SHARED = Path(__file__).resolve().parents[2] / "shared"
QUICK = "--quick" in sys.argv


def digraph(holdings):
    return Instance(
        Client(f"c{k}", {f"d{k}": 1}, [f"d{other}" for other in held])
        for k, held in enumerate(holdings)
    )


def circulant(size, steps):
    return digraph([(k + step) % size for step in steps] for k in range(size))


def ring(size, ahead):
    return circulant(size, range(1, ahead + 1))


def petersen():
    pairs = list(map(set, combinations(range(5), 2)))
    return digraph([k for k in range(10) if not own & pairs[k]] for own in pairs)


def graphs(name):
    for line in (SHARED / "data" / name).read_text().split()[:: 50 if QUICK else 1]:
        yield digraph([k - 1 for k in json.loads(held)] for held in re.findall(r"\[.*?\]", line))


def drawn(clients, chunks, held, wants_all):
    """Each client holds a chunk with probability ``held``, and wants one or all of the others."""
    rng, names, made = random.Random(0), [f"d{k}" for k in range(chunks)], []
    for number in range(clients):
        first, *others = rng.sample(names, chunks)
        has = {name for name in others if rng.random() < held}
        wants = [name for name in names if name not in has] if wants_all else [first]
        made.append(Client(f"c{number}", dict.fromkeys(wants, 1), sorted(has)))
    return Instance(made)


def cases():
    yield "Complete graph of 40", ring(40, 39)
    yield "Path of 61", digraph({k - 1, k + 1} & set(range(61)) for k in range(61))
    yield "Petersen", petersen()
    yield "Ring of 7, each holds the next 2", ring(7, 2)
    yield "`caching`, K = 7, t = 3", bidcast.generate("caching", 7, held=3, bid=1)
    for name in ("intel-lab",) if QUICK else ("intel-lab", "kidney-256", "email-1005"):
        if SHARED.is_dir():
            clients = bidcast.load(SHARED / "cases" / f"{name}.json").clients
            yield f"`{name}`", Instance(c._replace(bids=dict.fromkeys(c.bids, 1)) for c in clients)
    sizes = [("radio", 1_000), ("paper", 1_000), ("dense", 150), ("crowded", 60)]
    for workload, clients in [("radio", 60)] if QUICK else sizes:
        yield f"`{workload}` {clients:,}", bidcast.generate(workload, clients, bid=1)
    if not QUICK:
        yield "Multicast 2,000, 100, 0.8", drawn(2_000, 100, 0.8, wants_all=False)
        yield "100 clients want a fifth of 400", drawn(100, 400, 0.8, wants_all=True)


def checked(instance, **options):
    seconds, code = timed(lambda: bidcast.shortest_code(instance, **options))
    assert bidcast.verify(instance, code)
    return seconds, code


def default_length(instance):
    if instance.has_bundles or not instance.unicast:  # refused, or minutes of clique search
        return "–"
    return f"{len(bidcast.solve(instance, payments=False).transmissions):,}"


def lengths():
    heading(
        "The shortest code",
        "Instance",
        "Sent",
        "Bound",
        "Field",
        "Seconds",
        "Yardsticks",
        "The default sends",
    )
    for name, instance in cases():
        bidcast.shortest_code(instance, effort=0.01)  # compiles
        seconds, code = checked(instance)
        row(
            name,
            len(code.transmissions),
            code.lower_bound,
            code.field,
            f"{seconds:.2f}",
            f"{seconds / yardstick():.1f}",
            default_length(instance),
        )


def beside_the_lp():
    heading("Beside the LP over groups", "Instance", "LP, rounded up", "Sent", "Ratio")
    clients = 60 if QUICK else 1_000
    for seed in range(2):
        instance = bidcast.generate("radio", clients, seed=seed, bid=1)
        least = clients - bidcast.welfare_bound(instance)
        sent = len(checked(instance)[1].transmissions)
        row(f"`radio` {clients:,}, seed {seed}", least, sent, f"{sent / least:.3f}")


def small_graphs():
    heading(
        "Every problem of 4 and 5 receivers",
        "Graphs",
        "Count",
        "As short as `linear`/`vcg`",
        "Shorter",
        "Longer",
        "Bound met",
        "With `--split auto`",
    )
    for name in ("graphs4.txt", "graphs5.txt"):
        gaps, met, rates_met = [], 0, 0
        for instance in graphs(name):
            code, split = checked(instance)[1], checked(instance, split="auto")[1]
            linear = bidcast.solve(instance, "linear", "vcg", payments=False)
            gaps.append(len(code.transmissions) - len(linear.transmissions))
            met += code.optimal
            rates_met += split.rate == split.rate_bound
        counts = len(gaps), gaps.count(0), sum(g < 0 for g in gaps), sum(g > 0 for g in gaps), met
        row(f"`{name}`", *(f"{number:,}" for number in (*counts, rates_met)))


def known_rates():
    """The target is that rate and bound meet, within 20 yardsticks each."""
    problems = {f"Ring of {size}, both neighbours": circulant(size, (1, -1)) for size in (5, 7, 9)}
    problems["The complement of that ring of 7"] = circulant(7, range(2, 6))
    problems["Ring of 8, the next two and the one before"] = circulant(8, (1, 2, -1))
    problems["Petersen"] = petersen()
    if not QUICK:
        problems["Ring of 20, the next four and the two before"] = circulant(
            20, (1, 2, 3, 4, -1, -2)
        )
    heading(
        "Broadcast rates",
        "Problem",
        "Unsplit",
        "Acyclic bound",
        "Split",
        "Rate",
        "Its bound",
        "Seconds",
        "Yardsticks",
    )
    for name, instance in problems.items():
        bidcast.shortest_code(instance, split="auto", effort=0.01)  # compiles
        seconds, code = checked(instance, split="auto")
        unsplit = len(bidcast.shortest_code(instance).transmissions)
        row(
            name,
            unsplit,
            len(code.witness),
            code.split,
            code.rate,
            code.rate_bound,
            f"{seconds:.2f}",
            f"{seconds / yardstick():.1f}",
        )


def repeated_demands():
    heading("Coded caching with repeated demands", "K, t, N", "Optimum", "Sent", "Bound", "Seconds")
    for users, held, files in (5, 2, 2), (8, 3, 3), (10, 4, 4):
        seconds, code = checked(bidcast.generate("caching", users, held=held, files=files))
        optimum = math.comb(users, held + 1) - math.comb(users - files, held + 1)
        row(
            f"{users}, {held}, {files}",
            optimum,
            len(code.transmissions),
            code.lower_bound,
            f"{seconds:.2f}",
        )


def large(clients, limit):
    instance = bidcast.generate("radio", clients, bid=1)
    bidcast.shortest_code(bidcast.generate("radio", 5_000), effort=0.001)  # loads the kernels
    seconds, code = timed(lambda: bidcast.shortest_code(instance, time_limit=limit))
    peak = memory_mb()
    assert bidcast.verify(instance, code)
    return len(code.transmissions), code.lower_bound, seconds, peak


def at_scale():
    clients = 5_000 if QUICK else 100_000
    heading(f"`radio` {clients:,}", "Time limit", "Sent", "Bound", "Seconds", "Yardsticks", "MB")
    for limit in (1,) if QUICK else (3, None):
        sent, bound, seconds, peak = isolated(large, clients, limit)
        row(
            limit or "none",
            f"{sent:,}",
            f"{bound:,}",
            f"{seconds:.1f}",
            f"{seconds / yardstick():.1f}",
            f"{peak:.0f}",
        )
    print(f"\nThe default sends {default_length(bidcast.generate('radio', clients, bid=1))}.")


if __name__ == "__main__":
    print(f"One yardstick is {yardstick():.2f} s.")
    if "rates" in sys.argv:
        known_rates()
        repeated_demands()
        sys.exit()
    lengths()
    known_rates()
    repeated_demands()
    beside_the_lp()
    if SHARED.is_dir():
        small_graphs()
    else:
        print("\n../shared is absent, so the real networks and the small graphs are skipped.")
    at_scale()
