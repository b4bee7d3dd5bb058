"""``vcg`` for the group codes by trying every code, and small random instances for it."""

import random
from decimal import Decimal
from functools import cache
from itertools import combinations, permutations
from typing import NamedTuple

from bidcast import Client, Instance

MILLION = 1_000_000
AMOUNTS = {
    "spread": lambda rng: (MILLION, lambda: rng.randint(300_000, 1_100_000)),
    "ties": lambda rng: (4, lambda: rng.randint(0, 5)),
    "all at the cost": lambda rng: (MILLION, lambda: MILLION),
    "huge near ties": lambda rng: (
        10**15,
        lambda: rng.choice([5, 7, 10]) * 10**14 - rng.randint(0, 2),
    ),
}


class Request(NamedTuple):
    client: str
    chunk: str
    bid: int
    has: frozenset


def draw(seed, amounts, *, chunks, extra=0, bundles=False):
    """Requests for ``chunks`` chunks, ``extra`` of them for a chunk that is wanted already."""
    rng = random.Random(seed)
    cost, bid = AMOUNTS[amounts](rng)
    names = [f"d{number}" for number in range(chunks)]
    wants = names + rng.choices(names, k=extra)
    rng.shuffle(wants)
    density = rng.choice([0.3, 0.5, 0.8])
    requests = []
    while wants:
        own = {wants.pop() for _ in range(min(len(wants), rng.randint(1, 3) if bundles else 1))}
        has = frozenset(name for name in names if name not in own and rng.random() < density)
        requests += [Request(f"c{len(wants)}", chunk, bid(), has) for chunk in sorted(own)]
    return requests, cost


def instance_of(requests, cost):
    bids, has = {}, {}
    for request in requests:
        bids.setdefault(request.client, {})[request.chunk] = Decimal(request.bid) / MILLION
        has[request.client] = sorted(request.has)
    return Instance([Client(name, bids[name], has[name]) for name in bids], Decimal(cost) / MILLION)


def serves_instantly(xor, request):
    return set(xor) - request.has == {request.chunk}


def serves_by_combining(xors, request):
    span = {frozenset()}
    for xor in xors:
        unknown = frozenset(xor) - request.has
        span |= {vector ^ unknown for vector in span}
    return frozenset([request.chunk]) in span


def fewest_transmissions(requests, code, width):
    """For each set of requests that some code serves, as a bit mask, the length of the shortest."""
    chunks = sorted({request.chunk for request in requests})
    width = 2 if code in ("pairs", "cycles") else max(width, 2) if code == "mixed" else width
    xors = [xor for size in range(1, width + 1) for xor in combinations(chunks, size)]
    fewest = {0: 0}

    def mask(test):
        return sum(1 << place for place, request in enumerate(requests) if test(request))

    if code == "cycles" and len(chunks) < len(requests):
        for length in range(1, len(chunks) + 1):
            for sent in combinations(xors, length):
                fewest.setdefault(mask(lambda r, sent=sent: serves_by_combining(sent, r)), length)
        return fewest

    groups = {(mask(lambda r, xor=xor: serves_instantly(xor, r)), 1) for xor in xors}
    if code in ("cycles", "mixed"):
        for size in range(3, len(requests) + 1):
            for ring in permutations(range(len(requests)), size):
                arcs = zip(ring, ring[1:] + ring[:1], strict=True)
                if ring[0] == min(ring) and all(
                    requests[b].chunk in requests[a].has for a, b in arcs
                ):
                    groups.add((sum(1 << place for place in ring), size - 1))
    for members, length in groups:
        for served, before in list(fewest.items()):
            if not (code in ("cycles", "mixed") and served & members):
                union = served | members
                fewest[union] = min(fewest.get(union, before + length), before + length)
    return fewest


def best_welfare(requests, cost, code, width):
    """A function from a client to the best welfare with its bids at 0; ``None`` for nobody."""
    fewest = fewest_transmissions(requests, code, width)

    @cache
    def without(client):
        bids = [0 if request.client == client else request.bid for request in requests]
        return max(
            sum(bid for place, bid in enumerate(bids) if served >> place & 1) - cost * length
            for served, length in fewest.items()
        )

    return without
