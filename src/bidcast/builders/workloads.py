"""Seeded random instances, for benchmarks and experiments."""

import math
from itertools import product

import numpy as np

from bidcast.builders.caching import caching_instance, caching_wants
from bidcast.model.amounts import UNIT, Amount, to_millionths
from bidcast.model.arrays import Integers, Longs, Rows, sorted_rows, starts
from bidcast.model.columns import Columns
from bidcast.model.errors import InputError, LimitError, quote, suggest, whole_number
from bidcast.model.instance import Instance, from_columns
from bidcast.model.limits import MAX_ARRAY_CLIENTS, check_size
from bidcast.model.windows import Windows

WORKLOADS = ("paper", "radio", "dense", "crowded")  # client i wants chunk i
_NAMES = (*WORKLOADS, "bundles", "timed", "caching")

_HOLD_CHANCE = {"dense": 0.3, "crowded": 0.9, "bundles": 0.5, "timed": 0.3}
_BUNDLE_WANTS = 3
_ARRIVALS_IN_A_ROUND, _LONGEST_WAIT = 20, 4
_RADIO_NEIGHBOURS = 24
_POINTS_AT_ONCE = 4096

Pairs = tuple[Integers, Integers]


def generate(
    workload: str,
    clients: int,
    *,
    seed: int = 0,
    held: int | None = None,
    bid: Amount | None = None,
    files: int | None = None,
    wants: int | None = None,
) -> Instance:
    """A seeded instance in which a transmission costs 1, and client ``c<i>`` wants chunk ``d<i>``.

    - ``paper``: each client holds exactly ``held`` other chunks.
    - ``radio``: points in the unit square; each holds half of about 24 neighbours' chunks.
    - ``dense`` and ``crowded``: each holds any other chunk with probability 0.3 and 0.9.
    - ``bundles``: each wants three chunks of its own, and holds any other with probability 0.5.
    - ``timed``: ``dense`` with windows. About 20 arrive in each round, and stay for 0 to 4 more.
    - ``caching`` differs: each client asks for a file, cut into a part for every set of ``held``
      clients. It holds all parts whose set includes it, and wants its file's others.

    Args:
        workload: One of the names above.
        clients: How many there are.
        seed: Draws the holdings and the bids.
        held: For ``paper`` and ``caching`` only; by default 3.
        bid: Everyone's bid; by default each is uniform on (0, 1). The holdings do not depend on it.
        files: For ``caching`` only: the clients ask for so many different files, in turn. By
            default each has its own.
        wants: How many chunks of its own each client wants, in any workload but ``caching``. By
            default one, and three in ``bundles``. The chunks are numbered on from client to client.

    Returns:
        The instance.

    Raises:
        InputError: The workload is unknown, or an argument is out of range.
        LimitError: The instance would be past a size limit.
    """
    if workload not in _NAMES:
        raise InputError(f"unknown workload {quote(workload)}; {suggest(workload, _NAMES)}")
    if held is not None and workload not in ("paper", "caching"):
        raise InputError(f"held applies to the workloads paper and caching only, not to {workload}")
    if files is not None and workload != "caching":
        raise InputError(f"files applies to the workload caching only, not to {workload}")
    if wants is not None and workload == "caching":
        raise InputError("wants does not apply to the workload caching")
    if wants is None:
        wants = _BUNDLE_WANTS if workload == "bundles" else 1
    wants = whole_number(wants, "wants", 1)
    count = whole_number(clients, "the number of clients", 0)
    check_size(count, 0, from_arrays=True)
    if count * wants > MAX_ARRAY_CLIENTS:
        raise LimitError(f"more than the limit of {MAX_ARRAY_CLIENTS:,} wants in all")
    rng = np.random.default_rng(whole_number(seed, "seed", 0))
    if workload == "caching" and count:
        held = _checked_held(held, count)
        files = whole_number(
            count if files is None else files, f"files, with {count} clients,", 1, count
        )
        return caching_instance(count, held, files, _bids(rng, caching_wants(count, held), bid))
    bids = _bids(rng, count * wants, bid)
    if not count:
        return Instance()
    if workload == "paper":
        pairs = _exactly(rng, count, _checked_held(held, count, wants), wants)
    elif workload == "radio":
        pairs = _in_range(rng, count, wants)
    else:
        pairs = _by_chance(rng, count, _HOLD_CHANCE[workload], wants)
    columns = Columns(
        tuple(f"c{i}" for i in range(1, count + 1)),
        tuple(f"d{i}" for i in range(1, count * wants + 1)),
        Rows(
            np.arange(count + 1, dtype=np.int64) * wants, np.arange(count * wants, dtype=np.int32)
        ),
        bids,
        sorted_rows(*pairs, count),
        windows=_windows(rng, count) if workload == "timed" else None,
    )
    return from_columns(columns, UNIT)


def _checked_held(held: int | None, count: int, wants: int = 1) -> int:
    others = (count - 1) * wants
    return whole_number(3 if held is None else held, f"held, with {count} clients,", 0, others)


def _bids(rng: np.random.Generator, count: int, bid: Amount | None) -> Longs:
    bids = rng.integers(1, UNIT, count, np.int64)
    if bid is not None:
        bids[:] = to_millionths(bid, "bid")
    return bids


def _windows(rng: np.random.Generator, count: int) -> Windows:
    arrives = rng.integers(0, max(count // _ARRIVALS_IN_A_ROUND, 1), count, np.int64)
    return Windows(arrives, arrives + rng.integers(0, _LONGEST_WAIT + 1, count, np.int64))


def _exactly(rng: np.random.Generator, count: int, held: int, wants: int) -> Pairs:
    check_size(count, count * held, from_arrays=True)
    others = (count - 1) * wants
    if held > 64:
        chosen = np.stack([rng.choice(others, held, replace=False) for _ in range(count)])
    else:
        # Floyd's sampling without replacement, for all clients at once.
        chosen = np.empty((count, held), np.int64)
        for column, top in enumerate(range(others - held, others)):
            draw = rng.integers(0, top + 1, count)
            taken = (chosen[:, :column] == draw[:, None]).any(axis=1)
            chosen[:, column] = np.where(taken, top, draw)
    holder = np.repeat(np.arange(count), held)
    chunk = chosen.ravel()
    return holder, chunk + wants * (chunk >= holder * wants)


def _by_chance(rng: np.random.Generator, count: int, chance: float, wants: int) -> Pairs:
    check_size(count, int(count * (count - 1) * wants * chance), from_arrays=True)
    holds = np.stack([rng.random(count * wants) < chance for _ in range(count)])
    own = np.arange(count * wants)
    holds[own // wants, own] = False
    holder, chunk = np.nonzero(holds)
    return holder, chunk


def _in_range(rng: np.random.Generator, count: int, wants: int = 1) -> Pairs:
    """Compare each point with those in the three-by-three grid cells around it."""
    check_size(count, count * wants * min(count - 1, _RADIO_NEIGHBOURS) // 2, from_arrays=True)
    radius = math.sqrt(_RADIO_NEIGHBOURS / (math.pi * count))
    x, y = rng.random((2, count))
    stride = int(1 / radius) + 3
    cell = (x / radius).astype(np.int64) * stride + (y / radius).astype(np.int64)
    order = np.argsort(cell, kind="stable").astype(np.int32)
    x, y, cell = x[order], y[order], cell[order]
    holders, chunks = [], []
    for shift, first in product((-stride, 0, stride), range(0, count, _POINTS_AT_ONCE)):
        points = np.arange(first, min(first + _POINTS_AT_ONCE, count))
        low = np.searchsorted(cell, cell[points] + shift - 1)
        sizes = np.searchsorted(cell, cell[points] + shift + 2) - low
        near = np.repeat(points, sizes)
        far = np.arange(len(near)) + np.repeat(low - starts(sizes)[:-1], sizes)
        close = ((x[near] - x[far]) ** 2 + (y[near] - y[far]) ** 2 <= radius**2) & (near != far)
        neighbours = np.flatnonzero(close)
        caught = np.flatnonzero(rng.random(len(neighbours) * wants) < 0.5)
        heard, which = neighbours[caught // wants], (caught % wants).astype(np.int32)
        holders.append(order[near[heard]])
        chunks.append(order[far[heard]] * wants + which)
    return np.concatenate(holders), np.concatenate(chunks)
