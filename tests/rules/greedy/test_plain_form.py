"""The rule that the package's docstring shows is the rule that runs."""

import doctest
from itertools import combinations

import pytest
from hypothesis import given
from support.strategies import instances, millionths

import bidcast
from bidcast.rules import greedy

pytestmark = pytest.mark.quick


@given(instances())
def test_the_plain_form_gives_the_same_prices(instance):
    plain = {}
    for example in doctest.DocTestParser().get_examples(greedy.__doc__):
        if example.source.startswith("def "):
            exec(example.source, plain)
    cost, clients = millionths(instance.cost), instance.clients
    cliques = [
        {client.id for client in members}
        for size in range(1, len(clients) + 1)
        for members in combinations(clients, size)
        if all(a is b or set(a.bids) <= set(b.has) for a in members for b in members)
    ]
    ids = sorted(client.id for client in clients)
    cliques.sort(key=lambda members: [id not in members for id in ids])
    plain.update(cost=cost, groups=[(members, 1) for members in cliques])
    bids = {client.id: min(millionths(*client.bids.values()), cost) for client in clients}
    for id, served, _, payment in bidcast.solve(instance, "cliques").clients:
        if served:
            assert plain["price"](id, bids) == millionths(payment)
