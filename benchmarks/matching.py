"""``pairs``/``vcg`` with all payments, beside one rustworkx matching for each winner.

python benchmarks/matching.py [--quick]
"""

import random
import sys
from pathlib import Path

from harness import heading, isolated, memory_mb, row, timed, yardstick

import bidcast

sys.path.insert(0, str(Path(__file__).parent.parent / "tests"))

# Workload, clients, the bid of all or None, winners in the sample.
ROWS = [
    ("radio", 1_000, None, 20),
    ("radio", 10_000, None, 3),
    ("radio", 1_000, 1, 20),
    ("radio", 10_000, 1, 3),
    ("dense", 1_000, None, 3),
    ("dense", 1_000, 1, 3),
    ("crowded", 1_000, None, 0),
    ("radio", 100_000, None, 0),
]
QUICK = [("radio", 200, None, 3), ("radio", 200, 1, 0)]


def ours(workload, clients, bid):
    bidcast.solve(bidcast.generate("radio", 200), "pairs", "vcg")
    instance = bidcast.generate(workload, clients, bid=bid)
    seconds, outcome = timed(lambda: bidcast.solve(instance, "pairs", "vcg"), repeats=3)
    prices = {client.id: client.payment for client in outcome.clients if client.served}
    return seconds, memory_mb(), outcome.welfare, prices


def baseline(instance, welfare, prices, sample):
    """Seconds for the optimum and every price, from a sample of winners, whose prices it checks."""
    from support.matching import SlowPairs  # here, so that rustworkx is not in our memory figure

    slow, spent = SlowPairs(instance), 0
    for winner in random.Random(0).sample(sorted(prices), sample):
        graph, alone = slow.graph(winner)
        seconds, gain = timed(lambda graph=graph: slow.best_gain(graph))
        spent += seconds
        if alone + gain + slow.bids[winner] != (welfare + prices[winner]) * 10**6:
            raise SystemExit(f"rustworkx gives {winner} another price")
    return spent / sample * (len(prices) + 1)


def main():
    heading(
        "`pairs`/`vcg` with all payments",
        "Workload",
        "Bids",
        "Winners",
        "Seconds",
        "Yardsticks",
        "Peak MB",
        "rustworkx, seconds",
        "Winners sampled",
        "Ratio",
    )
    for workload, clients, bid, sample in QUICK if "--quick" in sys.argv else ROWS:
        seconds, memory, welfare, prices = isolated(ours, workload, clients, bid)
        compared = ["", "", ""]
        if sample:
            slow = baseline(bidcast.generate(workload, clients, bid=bid), welfare, prices, sample)
            compared = [f"{slow:,.1f}", sample, f"{slow / seconds:,.0f}"]
        row(
            f"`{workload}` {clients:,}",
            "at cost" if bid else "uniform",
            f"{len(prices):,}",
            f"{seconds:.3f}",
            f"{seconds / yardstick():.3f}",
            f"{memory:.0f}",
            *compared,
        )
    print(
        "\nThe rustworkx time is an estimate: the mean matching time over the sampled winners, "
        "without building the graph, times the number of winners plus one."
    )


if __name__ == "__main__":
    main()
