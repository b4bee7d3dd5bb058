"""Prices under ``lp`` from the packing LP over every group, listed. It shares no solver code."""

import math
from fractions import Fraction
from itertools import combinations

import networkx as nx
import numpy as np
from scipy.optimize import linprog
from support.strategies import millionths

from bidcast import Client, Instance


def listed_groups(instance, code, width, longest=None):
    """Each group's clients, by id, with its transmissions."""
    asker = {want: client.id for client in instance.clients for want in client.bids}
    arcs = [(c.id, asker[held]) for c in instance.clients for held in c.has if held in asker]
    graph, groups = nx.DiGraph(arcs), {}
    if code in ("cycles", "mixed"):
        groups |= {frozenset(c): len(c) - 1 for c in nx.simple_cycles(graph, longest)}
    for clique in nx.enumerate_all_cliques(graph.to_undirected(reciprocal=True)):
        if len(clique) <= (width if code in ("cliques", "mixed") else 2):
            groups[frozenset(clique)] = 1
    return groups


def exact_packing(groups, gains):
    """The textbook simplex method in fractions, with Bland's rule."""
    clients = sorted(set().union(*groups))
    table = [
        [Fraction(one) for one in [*(c in g for g in groups), *(c == d for d in clients), 1]]
        for c in clients
    ]
    top = [*map(Fraction, gains), *[Fraction(0)] * (len(clients) + 1)]
    basic = [len(groups) + row for row in range(len(clients))]
    while (column := next((j for j, gain in enumerate(top[:-1]) if gain > 0), None)) is not None:
        rows = (r for r in range(len(clients)) if table[r][column] > 0)
        row = min(rows, key=lambda r: (table[r][-1] / table[r][column], basic[r]))
        pivot, basic[row] = [entry / table[row][column] for entry in table[row]], column
        *table, top = (
            [a - line[column] * b for a, b in zip(line, pivot, strict=True)]
            for line in [*table, top]
        )
        table[row] = pivot
    return -top[-1]


def float_packing(groups, gains):
    matrix = np.array([[client in group for group in groups] for client in set().union(*groups)])
    return -linprog(-np.array(gains, float), matrix, np.ones(len(matrix))).fun


def threshold(instance, client, groups, packing=exact_packing):
    """The price in millionths, before it is rounded up."""
    cost = millionths(instance.cost)
    bids = {c.id: min(millionths(*c.bids.values()), cost) for c in instance.clients}

    def best(bid):
        bids[client] = bid
        gains = {g: sum(bids[c] for c in g) - cost * sends for g, sends in groups.items()}
        gains = {group: gain for group, gain in gains.items() if gain > 0}
        return packing(list(gains), list(gains.values())) if gains else 0

    return cost - (best(cost) - best(0))


def listed_prices(instance, code, width=8):
    groups = listed_groups(instance, code, width)
    return {c.id: math.ceil(threshold(instance, c.id, groups)) for c in instance.clients}


def listed_menus(instance, code, width=8, packing=exact_packing):
    """For each client, the price of every set of its wants, with each want as a client."""
    requests = {want: (c, bid) for c in instance.clients for want, bid in c.bids.items()}
    apart = Instance(Client(want, {want: bid}, c.has) for want, (c, bid) in requests.items())
    groups, cost = listed_groups(apart, code, width), millionths(instance.cost)
    bids = {want: min(millionths(bid), cost) for want, (_, bid) in requests.items()}

    def best(client, wants):
        told = bids | {want: cost * (want in wants) for want in client.bids}
        gains = {g: sum(told[want] for want in g) - cost * sends for g, sends in groups.items()}
        gains = {group: gain for group, gain in gains.items() if gain > 0}
        return packing(list(gains), list(gains.values())) if gains else 0

    def menu(client):
        names, nothing = sorted(client.bids), best(client, ())
        sets = (wants for size in range(len(names) + 1) for wants in combinations(names, size))
        return {s: math.ceil(len(s) * cost - (best(client, s) - nothing)) for s in sets}

    return {client.id: menu(client) for client in instance.clients}


def menu_choice(bids, menu):
    """The set that leaves most; on a tie the larger, and then the first by names."""

    def rank(wants):
        return menu[wants] - sum(millionths(bids[want]) for want in wants), -len(wants), wants

    return min(menu, key=rank)
