"""``mixed``/``lp``: its time and welfare, and what its relaxation does for ``vcg`` and the bound.

python benchmarks/lp.py [time] [verify] [welfare] [highs] [shared] [bundles] [prefetch]

Times are processor time.
"""

import math
import sys
import time
from statistics import fmean, stdev

import numpy as np
from harness import heading, row, yardstick
from networks import (
    PUBLIC,
    fresh_bids,
    network,
    processor_seconds,
    processor_yardstick,
    warm_up,
    with_bids,
    yardsticks,
)

import bidcast

LIMIT = 20
TIMED = ["radio 1,000", "radio 10,000", "radio 1,000 at cost", "crowded 60", "dense 150"]
HARD = ["dense 300", "crowded 150", "paper 300 at cost"]
DRAWS = {"dense 150": 60, "radio 1,000": 20, "email-1005": 12}  # the others get 40
SAMPLED_WINNERS = 40


def shown(ratio, most=LIMIT):
    return f"over {most}" if ratio is None else f"{ratio:.2f}"


def times():
    warm_up("lp")
    heading(
        f"`mixed`/`lp` with all prices (yardstick {processor_yardstick():.2f} s)",
        "Network",
        "Yardsticks",
        "Winners",
        "Welfare",
        "Welfare of `greedy`",
    )
    for name in [*PUBLIC[3:], *TIMED, *HARD]:
        instance = network(name)
        ratio, outcome = yardsticks(bidcast.solve, instance, "mixed", "lp", most=LIMIT)
        figures = (sum(c.served for c in outcome.clients), outcome.welfare) if outcome else ("", "")
        row(name, shown(ratio), *figures, bidcast.solve(instance, payments=False).welfare)


def verification():
    """The target is three times the solve at most, on the kidney pool."""
    warm_up("lp")
    heading("`verify` of `mixed`/`lp`: seconds", "Network", "`solve`", "`verify`", "Ratio")
    for name in ("kidney 1,024", "radio 1,000", "dense 150", "crowded 60"):
        solving, outcome = processor_seconds(bidcast.solve, network(name), "mixed", "lp")
        checking, verdict = processor_seconds(bidcast.verify, network(name), outcome)
        assert verdict
        row(name, f"{solving:.2f}", f"{checking:.2f}", f"{checking / solving:.1f}")


def best_possible(instance, outcome):
    """No code for these winners has more welfare: it sends at least their LP's length."""
    winners = bidcast.Instance(c for c in instance.clients if outcome.client(c.id).served)
    length = len(winners) - bidcast.welfare_bound(with_bids(winners, [1] * len(winners)))
    return outcome.welfare + len(outcome.transmissions) - math.ceil(length)


def welfare():
    warm_up("lp", "greedy")
    heading(
        "Mean welfare over fresh bids, as a share of `welfare_bound`",
        "Network",
        "Draws",
        "`greedy`",
        "`lp`",
        "Its standard error",
        "Its worst draw",
        "The most that any cover of its winners could give",
    )
    for name in [*PUBLIC, "radio 1,000", "dense 150", "nearly complete 20"]:
        holdings, shares = network(name), []
        for seed in range(DRAWS.get(name, 40)):
            instance = fresh_bids(holdings, seed)
            greedy, lp = (bidcast.solve(instance, rule=r, payments=False) for r in ("greedy", "lp"))
            reached = greedy.welfare, lp.welfare, best_possible(instance, lp)
            bound = bidcast.welfare_bound(instance)
            shares.append([float(one / bound) for one in reached])
        greedy, lp, ceiling = zip(*shares, strict=True)
        figures = fmean(greedy), fmean(lp), stdev(lp) / len(lp) ** 0.5, min(lp), fmean(ceiling)
        row(name, len(lp), *(f"{share:.1%}" for share in figures))


def menus(workload, clients, draws):
    """Three wants each. Threads share the menus, so the clock and the processor differ."""
    warm_up("lp")
    heading(
        f"`mixed`/`lp` on `{workload}` {clients:,} with three wants each, and every price",
        "Seed",
        "Share of the bound",
        "Yardsticks by the clock",
        "Yardsticks of processor time",
    )
    shares = []
    for seed in range(draws):
        instance = bidcast.generate(workload, clients, seed=seed, wants=3)
        begun = time.perf_counter()
        seconds, outcome = processor_seconds(bidcast.solve, instance, "mixed", "lp")
        elapsed = time.perf_counter() - begun
        by_clock = elapsed / yardstick()
        shares.append(float(outcome.welfare / bidcast.welfare_bound(instance)))
        row(seed, f"{shares[-1]:.1%}", f"{by_clock:.2f}", f"{seconds / processor_yardstick():.2f}")
    row("mean", f"{fmean(shares):.1%}", "", "")


def bundles():
    """The target is a mean of 94% of the bound, in at most 5 yardsticks each."""
    menus("bundles", 40, draws=20)


def prefetch():
    """The target is 30 yardsticks."""
    menus("radio", 1_000, draws=1)


def highs():
    """What HiGHS alone would take: no search for groups and no proof, only the warm solves."""
    from bidcast.auction import check_terms
    from bidcast.groups.surplus.demand import split
    from bidcast.model.market import open_market
    from bidcast.relaxation.column_pricer import ColumnPricer
    from bidcast.relaxation.cover_lp import CoverLp
    from bidcast.runtime.budget import Budget

    warm_up()
    heading(
        f"One warm HiGHS solve for each covered client, from a sample of {SAMPLED_WINNERS}",
        "Network",
        "Milliseconds each",
        "Yardsticks in all",
    )
    for name in ("radio 1,000", "radio 10,000"):
        part = max(split(open_market(network(name))[0]), key=lambda part: len(part.requests))
        finder = ColumnPricer(part.demand, check_terms("mixed", "lp", 8, 2, True), Budget())
        rows = len(part.requests)
        lp = CoverLp(rows, part.demand.cost, Budget())
        lp._large = False  # no thread and no callback
        lp.add_columns(*finder.problem.singles().joined(finder.everything(40)))
        amounts, duals = lp.solve()
        covered = np.flatnonzero((amounts[:rows] < 1e-9) & (duals > 1e-9))
        spent = 0
        for client in np.random.default_rng(0).choice(covered, SAMPLED_WINNERS):
            lp.set_need((np.arange(rows) != client).astype(np.int64))
            spent += processor_seconds(lp._highs.run)[0] / SAMPLED_WINNERS
        row(name, f"{spent * 1e3:.1f}", f"{spent * len(covered) / processor_yardstick():.1f}")


def shared():
    warm_up("vcg")
    heading("Yardsticks", "Network", "`welfare_bound`", "`mixed`/`vcg` with all prices")
    for name in [*PUBLIC[2:], "radio 1,000", "radio 3,000", "dense 150"]:
        instance = network(name)
        bound = min(yardsticks(bidcast.welfare_bound, instance, most=LIMIT)[0] for _ in range(3))
        priced, _ = yardsticks(bidcast.solve, instance, "mixed", "vcg", most=60)
        row(name, f"{bound:.3f}", shown(priced, 60))


if __name__ == "__main__":
    tables = {
        "time": times,
        "verify": verification,
        "welfare": welfare,
        "highs": highs,
        "shared": shared,
        "bundles": bundles,
        "prefetch": prefetch,
    }
    for table in sys.argv[1:] or tables:
        tables[table]()
