"""``solve_rounds`` with every price, and one run of ``simulate``. Times are processor time.

python benchmarks/rounds.py

``timed`` 20,000 has 120 million holdings, and takes about 5 GB to generate.
"""

import time
from functools import partial

import numpy as np
from harness import floyd_warshall, heading, row

import bidcast

SIZES = (200, 2_000, 20_000)
REPEATS = 2


def seconds(work, calls=1):
    """The mean processor time of so many calls; the least over the repeats."""
    times = []
    for _ in range(REPEATS):
        begun = time.process_time()
        for _ in range(calls):
            work()
        times.append((time.process_time() - begun) / calls)
    return min(times)


def main():
    bidcast.solve_rounds(bidcast.generate("timed", 100))
    matrix = np.random.default_rng(0).random((1000, 1000))
    yardstick = seconds(lambda: floyd_warshall(matrix.copy()))
    heading(
        f"`timed` with every price; a yardstick is {yardstick:.2f} s",
        "Clients",
        "Rounds",
        "Seconds",
        "Yardsticks",
        "Growth",
    )
    before = None
    for clients in SIZES:
        instance = bidcast.generate("timed", clients)
        calls = SIZES[-1] // clients  # or only the short timings could fall into a quiet moment
        by_window = seconds(partial(bidcast.solve_rounds, instance), calls)
        growth = f"{by_window / before:.1f}×" if before else ""
        row(
            f"{clients:,}",
            f"{clients // 20:,}",
            f"{by_window:.2f}",
            f"{by_window / yardstick:.2f}",
            growth,
        )
        before = by_window

    heading("Ten viewers for 200 rounds, with the baseline", "Films", "By round, s", "By window, s")
    for films in (1, 10):
        runs = (partial(bidcast.simulate, films=films, pricing=p) for p in ("round", "window"))
        row(films, *(f"{seconds(run):.2f}" for run in runs))


if __name__ == "__main__":
    main()
