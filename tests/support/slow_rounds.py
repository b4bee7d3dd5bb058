"""Rounds straight from their definition, and small instances with windows to try them on."""

from hypothesis import strategies as st
from support import slow_greedy
from support.strategies import instances, millionths

import bidcast


@st.composite
def timed_instances(draw, most=7, rounds=4, **options):
    """Instances full of ties, whose clients have windows within a few rounds."""
    instance = draw(instances(most, **options))
    rng = draw(st.randoms(use_true_random=True))
    clients = []
    for client in instance.clients:
        arrives = rng.randrange(rounds - 1)
        clients.append(client._replace(arrives=arrives, deadline=rng.randrange(arrives, rounds)))
    return bidcast.Instance(clients, instance.cost)


def served_in(crowd, windows, cost, code, rule):
    """The round in which each person is served. Every round is run, with every group listed."""
    served = {}
    for round in range(max(deadline for _, deadline in windows.values()) + 1):
        waiting = [
            person
            for person in crowd
            if person.id not in served and windows[person.id][0] <= round <= windows[person.id][1]
        ]
        steps, _ = slow_greedy._steps(waiting, slow_greedy.all_groups(waiting, code), cost, rule)
        served |= {person.id: round for person in waiting if person not in steps[-1][0]}
    return served


def by_bisection(instance, code, rule):
    """For each winner, its round and the lowest bid that is served anywhere in the whole run.

    All amounts are doubled, and the winner bids an odd one, so that it never stands on a tie: under
    sqrt the threshold is irrational and the price rounds it up, so there the scale is finer still.
    """
    scale = 2 if rule == "greedy" else 10**9
    cost = millionths(instance.cost) * scale
    crowd = [person._replace(bid=person.bid * scale) for person in slow_greedy.people(instance)]
    windows = {client.id: (client.arrives, client.deadline) for client in instance.clients}
    rounds = served_in(crowd, windows, cost, code, rule)

    def wins_just_above(id, price):
        changed = [p._replace(bid=price * scale + 1) if p.id == id else p for p in crowd]
        return id in served_in(changed, windows, cost, code, rule)

    results = {}
    for id, round in rounds.items():
        low, high = -1, cost // scale
        while high - low > 1:
            middle = (low + high) // 2
            low, high = (low, middle) if wins_just_above(id, middle) else (middle, high)
        results[id] = round, high
    return results
