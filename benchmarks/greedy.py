"""The greedy rules with all payments, in yardsticks, and beside the paper's own method."""

import random
from functools import partial

import paper_method
from harness import heading, isolated, memory_mb, row, timed, yardstick

import bidcast

# Mechanism, workload, clients, everyone's bid.
JOBS = [
    ("cycles/greedy", "dense", 1_000, None),
    ("mixed/greedy", "dense", 1_000, None),
    ("cycles/sqrt", "dense", 1_000, None),
    ("mixed/greedy", "radio", 100_000, None),
    ("mixed/greedy", "radio", 10_000, 1),
    ("mixed/greedy", "crowded", 200, None),
    ("mixed/greedy", "crowded", 200, 1),
    ("mixed/greedy", (100, 0.1), 1_000, None),
    ("mixed/greedy", "dense", 1_000, 1),
    ("cycles/greedy", "dense", 1_000, 1),
    ("cycles/sqrt", "dense", 1_000, 1),
    ("mixed/greedy", "paper", 10_000, None),
    ("mixed/cost-share", "radio", 100_000, None),
    ("mixed/greedy", "dense", 2_000, None),
    ("mixed/greedy", "dense", 3_000, None),
    ("mixed/greedy", "paper", 4_000, 1),
    ("mixed/greedy", (100, 0.8), 200, None),
]
# Prices take nearly all the time of these.
THREADED = [("dense", 2_000, None), ("paper", 4_000, 1), ((100, 0.8), 200, None)]
# Where the default is slow, each beside what to use instead.
SLOW = [
    ("dense", 4_000, None),
    ("paper", 10_000, 1),
    ((100, 0.8), 200, 1),
    ((100, 0.8), 2_000, None),
]
SLOW_LIMIT = 15


def build(workload, clients, bid):
    """A named workload, or given (chunks, chance) a multicast one."""
    if isinstance(workload, str):
        return bidcast.generate(workload, clients, bid=bid)
    chunks, chance = workload
    rng, rows = random.Random(0), []
    for number in range(clients):
        want = rng.randrange(chunks)
        has = [chunk for chunk in range(chunks) if chunk != want and rng.random() < chance]
        rows.append({"id": number, "wants": want, "has": has, "bid": bid or rng.random()})
    return bidcast.Instance.from_dict(rows)


def label(workload, clients, bid):
    name = workload if isinstance(workload, str) else "{} chunks held at {}".format(*workload)
    return f"{name}, {clients:,}" + (", bids at the cost" if bid else "")


def measure(mechanism, workload, clients, bid):
    code, rule = mechanism.split("/")
    bidcast.solve(bidcast.generate("dense", 20), code, rule)
    instance = build(workload, clients, bid)
    seconds, _ = timed(lambda: len(bidcast.solve(instance, code, rule).clients), repeats=2)
    return seconds, memory_mb()


def timings():
    heading(
        f"Greedy rules, all payments (yardstick {yardstick():.2f} s)",
        "Mechanism",
        "Workload",
        "Seconds",
        "Yardsticks",
        "Peak MB",
    )
    for mechanism, *job in JOBS:
        seconds, peak = isolated(measure, mechanism, *job)
        ratio = f"{seconds / yardstick():.2f}"
        row(mechanism, label(*job), f"{seconds:.3f}", ratio, f"{peak:.0f}")


def threads():
    heading("mixed/greedy by threads: seconds", "Workload", "One", "Two", "Ratio")
    bidcast.solve(bidcast.generate("dense", 20))
    for job in THREADED:
        solve = partial(bidcast.solve, build(*job))
        one, two = (timed(partial(solve, threads=count), repeats=2)[0] for count in (1, 2))
        row(label(*job), f"{one:.2f}", f"{two:.2f}", f"{one / two:.2f}")


def against_the_paper():
    instance = bidcast.generate("dense", 200)
    ours, outcome = timed(lambda: bidcast.solve(instance, "cycles", "greedy"), repeats=5)
    theirs, prices = timed(lambda: paper_method.auction(instance))
    assert prices == {c.id: c.payment * 10**6 for c in outcome.clients if c.served}
    heading("cycles/greedy on dense, 200: the same prices", "Paper's method", "bidcast", "Ratio")
    row(f"{theirs:.1f} s", f"{ours * 1000:.1f} ms", f"{theirs / ours:,.0f}")


def slow_cases():
    choices = {
        "mixed/greedy": {},
        "no payments": {"payments": False},
        "max_width 3": {"max_width": 3},
        "cycles/greedy": {"code": "cycles"},
        "cliques/greedy": {"code": "cliques"},
    }
    heading("Where the default is slow: seconds (welfare)", "Workload", *choices)
    for job in SLOW:
        instance = build(*job)
        row(label(*job), *(attempt(instance, options) for options in choices.values()))


def attempt(instance, options):
    try:
        seconds, outcome = timed(lambda: bidcast.solve(instance, time_limit=SLOW_LIMIT, **options))
    except bidcast.LimitError:
        return f"over {SLOW_LIMIT}"
    return f"{seconds:.2f} ({outcome.welfare:,.0f})"


if __name__ == "__main__":
    timings()
    threads()
    against_the_paper()
    slow_cases()
