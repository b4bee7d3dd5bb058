"""The greedy rules straight from their definition: list every group, rerun for every price."""

from fractions import Fraction
from itertools import combinations, permutations
from math import isqrt
from typing import NamedTuple


class Person(NamedTuple):
    id: str
    want: str
    has: frozenset
    bid: int


class Group(NamedTuple):
    members: frozenset
    sent: tuple  # of frozensets of chunks


def people(instance):
    return [
        Person(client.id, want, frozenset(client.has), int(bid * 10**6))
        for client in instance.clients
        for want, bid in client.bids.items()
    ]


def decodes(want, has, sent):
    """By listing every sum of the transmissions."""
    sums = {frozenset()}
    for transmission in sent:
        unknown = frozenset(transmission) - frozenset(has)
        sums |= {total ^ unknown for total in sums}
    return want in has or frozenset([want]) in sums


def all_groups(crowd, code, max_width=8):
    width = {"cliques": max_width, "mixed": max(max_width, 2)}.get(code, 2)
    groups = []
    for size in range(1, len(crowd) + 1):
        for members in combinations(crowd, size):
            chunks = frozenset(member.want for member in members)
            if len(chunks) <= width and all(chunks - {m.want} <= m.has for m in members):
                groups.append(Group(frozenset(members), (chunks,)))
            elif code in ("cycles", "mixed") and size >= 3 and len(chunks) == size:
                for rest in permutations(members[1:]):
                    ring = (members[0], *rest)
                    if all(ring[(k + 1) % size].want in ring[k].has for k in range(size)):
                        links = [{ring[k].want, ring[k + 1].want} for k in range(size - 1)]
                        groups.append(Group(frozenset(members), tuple(map(frozenset, links))))
                        break
    return groups


def gain(group, cost):
    return sum(min(member.bid, cost) for member in group.members) - cost * len(group.sent)


def fixed_order(group, crowd):
    return len(group.sent), [person not in group.members for person in sorted(crowd)]


def _root(group, rule):
    return len(group.members) if rule == "sqrt" else 1


def _steps(crowd, groups, cost, rule):
    """Each step's waiting clients and pick; the last step has no pick."""
    ranked = sorted(
        (group for group in groups if gain(group, cost) >= 0),
        key=lambda g: (-Fraction(gain(g, cost) ** 2, _root(g, rule)), fixed_order(g, crowd)),
    )
    waiting, sent, steps = set(crowd), [], []
    for group in ranked:
        if group.members <= waiting:
            steps.append((waiting, group))
            sent += group.sent
            waiting = {person for person in waiting if not decodes(person.want, person.has, sent)}
    return [*steps, (waiting, None)], sent


def _gain_to_tie(pick, group, cost, rule):
    if pick is None:
        return 0
    square = Fraction(gain(pick, cost) ** 2 * _root(group, rule), _root(pick, rule))
    below = isqrt(int(square))
    return below if below**2 == square else below + 1


def greedy(instance, code, rule="greedy", max_width=8):
    """The number of transmissions, and the served clients' prices in millionths."""
    cost = int(instance.cost * 10**6)
    prices = {person.id: 0 for person in people(instance) if person.want in person.has}
    crowd = [person for person in people(instance) if person.id not in prices]
    groups = all_groups(crowd, code, max_width)
    steps, sent = _steps(crowd, groups, cost, rule)
    for winner in set(crowd) - steps[-1][0]:
        others = [person for person in crowd if person != winner]
        without, heard = _steps(others, groups, cost, rule)
        ties = [
            _gain_to_tie(pick, group, cost, rule) - gain(group, cost) + min(winner.bid, cost)
            for waiting, pick in without
            for group in groups
            if winner in group.members and group.members - {winner} <= waiting
        ]
        prices[winner.id] = 0 if decodes(winner.want, winner.has, heard) else max(min(ties), 0)
    return len(sent), prices


def cost_share(instance, code, max_width=8):
    cost = int(instance.cost * 10**6)
    prices = {person.id: 0 for person in people(instance) if person.want in person.has}
    crowd = [person for person in people(instance) if person.id not in prices]

    def share(group):
        return -(-cost * len(group.sent) // len(group.members))

    sent = 0
    groups = all_groups(crowd, code, max_width)
    for group in sorted(groups, key=lambda g: (share(g), fixed_order(g, crowd))):
        if all(m.id not in prices and m.bid >= share(group) for m in group.members):
            prices.update({member.id: share(group) for member in group.members})
            sent += len(group.sent)
    return sent, prices
