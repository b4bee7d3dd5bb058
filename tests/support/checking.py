"""Small instances for the tests of verify, audit, explain, compare and the report."""

import random

from bidcast import Client, Instance
from bidcast.mechanisms import MECHANISMS

NAMES = [row.name for row in MECHANISMS]


def numbered(*rows):
    """Client c<i> wants d<i>; each row is its bid and the numbers of the chunks that it holds."""
    return Instance(
        Client(f"c{i}", {f"d{i}": bid}, [f"d{j}" for j in held])
        for i, (bid, *held) in enumerate(rows, 1)
    )


LONE_PAIR = numbered((0.7, 2), (0.6, 1))
EXAMPLE_1 = numbered((0.55, 2), (0.6, 1, 3), (0.6, 2, 4), (0.55, 3))
SQRT_PRICE = numbered((0.8, 2), (0.9, 1, 4), (0.85, 2), (0.9, 3))
PENTAGON = numbered(*((1, (i + 1) % 5 + 1, (i + 2) % 5 + 1) for i in range(5)))
BUNDLE = Instance(
    [Client("c1", {"d1": 0.5, "d2": 0.7}, ["d3"]), Client("c2", {"d3": 0.7}, ["d1", "d2"])]
)
# The last client could get x by combining the two pairs' transmissions.
COMBINER = Instance(
    [
        Client("a", {"x": 0.9}, ["y"]),
        Client("b", {"y": 0.9}, ["x"]),
        Client("c", {"y": 0.9}, ["z"]),
        Client("d", {"z": 0.9}, ["y"]),
        Client("e", {"x": 0.1}, ["z"]),
    ]
)


def tied(row, seed, clients=5):
    """A random instance full of ties; multicast or with a bundle, by turns, if ``row`` allows."""
    rng = random.Random(seed)
    multicast = row.multicast and seed % 2
    chunks = [f"d{i}" for i in range(clients - 2 if multicast else clients)]
    amounts = ["0", "0.25", "0.5", "0.5", "0.75", "0.75", "0.9", "1", "1.5"]
    reports = []
    for i in range(clients):
        wants = [chunks[i % len(chunks)]]
        if row.bundles and seed % 3 == 0 and i == 0:
            wants.append("extra")
        held = [c for c in [*chunks, "extra"] if c not in wants and rng.random() < 0.5]
        reports.append(Client(f"c{i}", {want: rng.choice(amounts) for want in wants}, held))
    return Instance(reports)
