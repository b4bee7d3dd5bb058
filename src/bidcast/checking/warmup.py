"""Warms up the solvers on made-up auctions that reach every kernel, so that no real one waits."""

import itertools
from collections.abc import Callable, Iterator
from functools import partial
from random import Random

from bidcast import mechanisms
from bidcast.auction import solve
from bidcast.compiler import compiling
from bidcast.compiler.kernels import any_uncached, prefer_cached
from bidcast.formats.plain_json import read_plain
from bidcast.model.instance import Instance
from bidcast.rounds.solving import solve_rounds
from bidcast.shortest.classic import shortest_code


def warm_up(mechanism: mechanisms.Mechanism) -> None:
    """Load or compile one mechanism's kernels. They stay native for the life of the process."""
    with compiling():
        for instance in instances(mechanism):
            solve(instance, mechanism.code, mechanism.rule, threads=1)


def load_cached(mechanism: mechanisms.Mechanism) -> bool:
    """Load one mechanism's kernels, and say whether the cache had them all. It compiles none."""
    prefer_cached()
    for instance in instances(mechanism):
        solve(instance, mechanism.code, mechanism.rule, threads=1)
        if any_uncached():
            return False
    return True


def warm_ups() -> Iterator[tuple[str, Callable[[], object]]]:
    """Named pieces of work that together compile everything."""
    for mechanism in mechanisms.MECHANISMS:
        yield mechanism.name, partial(warm_up, mechanism)
    yield "the rounds", partial(solve_rounds, _made_up(4, 4, 2, False))
    yield "the reader", partial(read_plain, _made_up(4, 4, 2, False).to_json())
    # The last two have a part too wide for one lot of parities, and one too large for the cache.
    for shape in ((5, 5, 2), (16, 16, 4), (260, 260, 257), (4500, 4500, 4)):
        yield "the shortest code", partial(shortest_code, _made_up(*shape, True), effort=0.05)


def instances(mechanism: mechanisms.Mechanism) -> Iterator[Instance]:
    """Instances of each kind that the mechanism takes: sparse and dense, with and without ties."""
    sizes = ((8, 4), (16, 6), (70, 3)) if mechanism.coding.groups else ((6, 2), (11, 4))
    for (clients, held), tied in itertools.product(sizes, (False, True)):
        yield _made_up(clients, clients, held, tied)
        if mechanism.multicast and clients < 20:
            yield _made_up(clients, clients - 2, held - 1, tied)
    if mechanism.pricing.any_code:  # no code for two pentagons meets the LP, so every search runs
        rings = ((n, [n // 5 * 5 + (n + step) % 5 for step in (1, 4)]) for n in range(10))
        yield Instance.from_dict([{"id": n, "wants": n, "has": has, "bid": 1} for n, has in rings])


def _made_up(clients: int, chunks: int, held: int, tied: bool) -> Instance:
    random, rows = Random(0), []
    for client in range(clients):
        want = client % chunks
        has = [chunk + (chunk >= want) for chunk in random.sample(range(chunks - 1), held)]
        bid = 1 if tied else random.randint(40, 100) / 100
        rows.append({"id": client, "wants": want, "has": has, "bid": bid})
    return Instance.from_dict(rows)
