"""Optima and prices against exhaustive search."""

import random
from decimal import Decimal

import pytest

from bidcast import Client, Instance, solve
from bidcast.rules.vcg.finder import Finder
from support.exhaustive_groups import Request, best_welfare, serves_by_combining, serves_instantly

SEEDS = 10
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


def check(requests, cost, code, width=8):
    outcome = solve(instance_of(requests, cost), code, "vcg", max_width=width)
    without = best_welfare(requests, cost, code, width)
    assert outcome.welfare * MILLION == without(None)

    sent = [tuple(xor) for xor in outcome.transmissions]
    widest = {"cliques": width, "mixed": max(width, 2)}.get(code, 2)
    assert all(1 <= len(xor) <= widest for xor in sent)
    won = dict.fromkeys((request.client for request in requests), 0)
    for request in requests:
        if code in ("pairs", "cliques"):
            decodes = any(serves_instantly(xor, request) for xor in sent)
        else:
            decodes = serves_by_combining(sent, request)
        assert (request.chunk in outcome.client(request.client).received) == decodes
        assert decodes or request.bid < cost
        won[request.client] += request.bid * decodes
    for client, value in won.items():
        assert outcome.client(client).payment * MILLION == without(client) - without(None) + value


@pytest.fixture(params=["listed", "generated"])
def route(request, monkeypatch):
    """Small parts have their groups listed; send them the way of large ones as well."""
    if request.param == "generated":
        monkeypatch.setattr(Finder, "everything", lambda finder, each: None)


@pytest.mark.usefixtures("route")
@pytest.mark.parametrize("amounts", AMOUNTS)
class TestAgainstExhaustiveSearch:
    @pytest.mark.parametrize("code", ["cycles", "cliques", "mixed"])
    def test_unicast(self, code, amounts):
        for seed in range(SEEDS):
            check(
                *draw(seed, amounts, chunks=3 + seed % 5), code, width=[8, 3, 8, 1, 2, 8][seed % 6]
            )

    @pytest.mark.parametrize("code", ["pairs", "cycles", "cliques", "mixed"])
    def test_unicast_bundles(self, code, amounts):
        for seed in range(SEEDS):
            check(*draw(seed, amounts, chunks=7, bundles=True), code)

    @pytest.mark.parametrize("code", ["pairs", "cycles", "cliques"])
    def test_multicast_with_and_without_bundles(self, code, amounts):
        for seed in range(SEEDS):
            chunks = 4 if code == "cycles" else 6
            requests = draw(seed, amounts, chunks=chunks, extra=1 + seed % 5, bundles=seed % 2)
            check(*requests, code, width=3 + seed % 3)
