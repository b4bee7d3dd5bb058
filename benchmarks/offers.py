"""``vcg`` with offers, and ``linear``/``vcg`` with a split, with all payments.

python benchmarks/offers.py
"""

import random
import time

from harness import heading, row, yardstick

import bidcast
from bidcast.compiler import compiling

SEEDS = 3
SECONDS = 10  # for each instance

# Code, clients, chunks, and chunks held by each.
OFFERS = [
    ("pairs", 100, 100, 10),
    ("pairs", 400, 400, 20),
    ("cliques", 40, 40, 12),
    ("cliques", 100, 100, 10),
    ("cycles", 20, 20, 4),
    ("cycles", 40, 40, 4),
    ("linear", 8, 8, 3),
    ("linear", 30, 8, 3),
]
# Clients in a ring that hold both neighbours' chunks, and the split.
RINGS = [(5, 2), (5, 3), (7, 2), (9, 2)]


def draw(clients, chunks, held, seed):
    """Each client wants two random chunks: half of them need both, and half either."""
    rng, drawn = random.Random(seed), []
    for number in range(clients):
        first, second, *has = rng.sample(range(chunks), 2 + held)
        both = [((first, second), 2 * rng.random())]
        either = [(first, rng.random()), (second, rng.random())]
        drawn.append(bidcast.Client(number, bidcast.Offers(either if number % 2 else both), has))
    return bidcast.Instance(drawn)


def ring(size):
    neighbours = ([(n - 1) % size, (n + 1) % size] for n in range(size))
    return bidcast.Instance(bidcast.Client(n, {n: 0.55}, has) for n, has in enumerate(neighbours))


def slowest(instances, code, split=1):
    """Processor time in yardsticks."""
    times = []
    for instance in instances:
        begun = time.process_time()
        try:
            bidcast.solve(instance, code, "vcg", split=split, time_limit=SECONDS, threads=1)
        except bidcast.LimitError:
            return f"over {SECONDS} s"
        times.append(time.process_time() - begun)
    return f"{max(times) / yardstick():.2f}"


def main():
    with compiling():
        for code in dict.fromkeys(code for code, *_ in OFFERS):
            slowest([draw(size, size, 3, seed=0) for size in (6, 8)], code)
    heading(
        f"`vcg` with offers: the slowest of {SEEDS} draws, in yardsticks of {yardstick():.2f} s",
        "Code",
        "Clients",
        "Chunks",
        "Held",
        "Time",
    )
    for code, *shape in OFFERS:
        row(code, *shape, slowest([draw(*shape, seed) for seed in range(SEEDS)], code))
    heading("`linear`/`vcg` on a ring that bids 0.55", "Clients", "Split", "Time")
    for size, split in RINGS:
        row(size, split, slowest([ring(size)], "linear", split))


if __name__ == "__main__":
    main()
