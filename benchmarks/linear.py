"""``linear``/``vcg`` with all payments, on random instances up to its size limits.

python benchmarks/linear.py [--quick]
"""

import random
import statistics
import sys

from harness import heading, isolated, memory_mb, row, timed, yardstick

import bidcast

SEEDS = 5
ROW_SECONDS = 10  # a row's instances share this time, so that a hard one cannot stall the run

# Field, chunks, clients, chunks held by each, and the bid of all or None.
ROWS = [
    (2, 8, 8, 4, None),
    (2, 8, 1_000, 4, None),
    (2, 10, 10, 3, None),
    (2, 10, 10, 4, None),
    (2, 10, 10, 4, 1),
    (2, 10, 100, 4, None),
    (2, 12, 36, 4, None),
    (2, 16, 16, 4, 1),
    (2, 18, 18, 4, None),
    (2, 18, 18, 9, None),
    (2, 18, 18, 4, 1),
    (3, 12, 12, 4, 1),
    (4, 11, 11, 4, 1),
    (8, 8, 8, 4, 1),
]


def draw(chunks, clients, held, bid, seed):
    """Clients want the chunks in turn. Uniform bids shrink as more clients share a chunk."""
    rng, drawn = random.Random(seed), []
    for number in range(clients):
        want = number % chunks
        has = rng.sample([chunk for chunk in range(chunks) if chunk != want], held)
        drawn.append(bidcast.Client(number, {want: bid or rng.random() * chunks / clients}, has))
    return bidcast.Instance(drawn)


def measure(field, *shape):
    bidcast.solve(draw(11, 11, 5, 1, seed=0), "linear", "vcg")
    times = []
    for seed in range(SEEDS):
        instance, left = draw(*shape, seed), max(ROW_SECONDS - sum(times), 1e-3)
        try:
            seconds, _ = timed(
                lambda instance=instance, left=left: bidcast.solve(
                    instance, "linear", "vcg", field=field, time_limit=left
                )
            )
        except bidcast.LimitError:
            break
        times.append(seconds)
    return times, memory_mb()


def main():
    heading(
        f"`linear`/`vcg` with all payments, {SEEDS} instances in each row",
        "Field",
        "Chunks",
        "Clients",
        "Held",
        "Bids",
        f"Solved in {ROW_SECONDS} s",
        "Median seconds",
        "Slowest seconds",
        "Slowest, yardsticks",
        "Peak MB",
    )
    for *shape, bid in ROWS[2:5] if "--quick" in sys.argv else ROWS:
        times, memory = isolated(measure, *shape, bid)
        figures = [statistics.median(times), max(times), max(times) / yardstick()] if times else []
        cells = [f"{figure:.3f}" for figure in figures] or ["", "", ""]
        row(*shape, "at cost" if bid else "uniform", len(times), *cells, f"{memory:.0f}")
    print("\nTimes are those of the instances solved.")


if __name__ == "__main__":
    main()
