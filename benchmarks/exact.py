"""``vcg`` over cycles and cliques, beside a fresh solve for each price and beside kep_solver."""

import random
from importlib.util import find_spec

from greedy import build, label
from harness import heading, isolated, memory_mb, row, timed, yardstick

import bidcast

SEEDS = 5
LIMIT = 30
SAMPLED_WINNERS = 5

# Code, workload, clients, everyone's bid, payments.
JOBS = [
    ("cycles", "radio", 200, None, True),
    ("cycles", "dense", 100, None, True),
    ("mixed", "radio", 200, None, True),
    ("cycles", "radio", 1_000, None, False),
    ("cycles", "radio", 200, 1, True),
    ("cycles", "dense", 100, 1, True),
    ("mixed", "radio", 200, 1, True),
    ("cycles", "radio", 1_000, 1, False),
    ("cliques", "radio", 200, None, True),
    ("cycles", "radio", 1_000, None, True),
]
# Code, then workload, clients and everyone's bid.
HARD = [
    ("mixed", "dense", 200, None),
    ("mixed", "crowded", 50, None),
    ("cycles", "dense", 500, None),
    ("cycles", "paper", 100, 1),
    ("cycles", "paper", 300, 1),
    ("cycles", (50, 0.1), 150, None),
    ("pairs", (100, 0.1), 1_000, None),
]
BOUNDS = [("radio", 1_000), ("radio", 10_000), ("dense", 300), ("paper", 10_000)]


def warm_up():
    for code in ("mixed", "cycles"):
        for bid in (None, 1):
            bidcast.solve(bidcast.generate("dense", 40, bid=bid), code, "vcg")
    bidcast.solve(build((8, 0.3), 20, None), "cycles", "vcg")


def solved(instance, code, payments):
    return timed(lambda: bidcast.solve(instance, code, "vcg", payments=payments, time_limit=LIMIT))


def measure(code, workload, clients, bid, payments):
    """The seconds for each seed, up to the first that a limit stops."""
    warm_up()
    times = []
    for seed in range(SEEDS):
        try:
            instance = bidcast.generate(workload, clients, seed=seed, bid=bid)
            times.append(solved(instance, code, payments)[0])
        except bidcast.LimitError:
            break
    return times, memory_mb()


def timings():
    heading(
        f"`vcg` on {SEEDS} seeds (yardstick {yardstick():.2f} s)",
        "Code",
        "Workload",
        "Bids",
        "Payments",
        "Solved",
        "Median, yardsticks",
        "Slowest",
        "Peak MB",
    )
    for code, workload, clients, bid, payments in JOBS:
        times, peak = isolated(measure, code, workload, clients, bid, payments)
        ratios = sorted(seconds / yardstick() for seconds in times)
        row(
            f"`{code}`",
            f"`{workload}` {clients:,}",
            "at cost" if bid else "uniform",
            "all" if payments else "none",
            len(times),
            *([f"{ratios[len(ratios) // 2]:.2f}", f"{ratios[-1]:.2f}"] if times else ["", ""]),
            f"{peak:.0f}",
        )


def from_scratch(instance, code, outcome):
    """Seconds for one fresh solve for each winner, from a sample whose prices it checks."""
    winners = [result for result in outcome.clients if result.served]
    spent = 0
    for winner in random.Random(0).sample(winners, SAMPLED_WINNERS):
        client = instance.client(winner.id)
        silent = instance.with_client(client._replace(bids=dict.fromkeys(client.bids, 0)))
        seconds, without = solved(silent, code, False)
        spent += seconds
        if without.welfare - outcome.welfare + sum(client.bids.values()) != winner.payment:
            raise SystemExit(f"a fresh solve gives {winner.id} another price")
    return spent / SAMPLED_WINNERS * (len(winners) + 1)


def baselines():
    heading(
        "Baselines on seed 0: seconds (welfare)",
        "Code",
        "Workload",
        "No payments",
        "kep_solver, no payments",
        "All payments",
        "A fresh solve for each winner",
    )
    warm_up()
    for code, workload, clients, *_ in JOBS[:4]:
        instance = bidcast.generate(workload, clients)
        alone, _ = solved(instance, code, False)
        priced, outcome = solved(instance, code, True)
        row(
            f"`{code}`",
            f"`{workload}` {clients:,}",
            f"{alone:.3f} ({outcome.welfare:.3f})",
            by_kep_solver(instance) if code == "cycles" else "",
            f"{priced:.2f}",
            f"{from_scratch(instance, code, outcome):.1f}",
        )


def by_kep_solver(instance):
    if not find_spec("kep_solver"):
        return "not installed"
    import kidney_solver

    seconds, welfare = timed(kidney_solver.prepare(instance))
    return f"{seconds:.2f} ({welfare:.3f})"


def hard_cases():
    heading("Near the edge, on seed 0: seconds", "Code", "Workload", "No payments", "All payments")
    for code, *job in HARD:
        instance = build(*job)
        row(f"`{code}`", label(*job), *(attempt(instance, code, paid) for paid in (False, True)))


def attempt(instance, code, payments):
    try:
        return f"{solved(instance, code, payments)[0]:.2f}"
    except bidcast.LimitError as error:
        return f"over {LIMIT}" if "time limit" in str(error) else "too many groups"


def bounds():
    heading("The bound for `mixed`", "Workload", "Seconds", "Bound", "`greedy` reaches")
    for workload, clients in BOUNDS:
        instance = bidcast.generate(workload, clients)
        seconds, bound = timed(lambda instance=instance: bidcast.welfare_bound(instance))
        share = bidcast.solve(instance, payments=False).welfare / bound
        row(f"`{workload}` {clients:,}", f"{seconds:.2f}", f"{bound:,.2f}", f"{share:.1%}")


if __name__ == "__main__":
    timings()
    baselines()
    hard_cases()
    bounds()
