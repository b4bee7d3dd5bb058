"""``pairs``/``vcg`` on a unicast market without bundles: a maximum-weight matching, with prices.

This is the paper's Algorithm 1; docs/internals/exact.md says why the method is exact. A client's
*worth* is its bid capped at the cost, so a pair gains its two worths minus the cost, and only the
set of matched clients matters. Those sets form a delta-matroid, on which a greedy algorithm is
optimal.

When a winner leaves, the best repair of the matching changes the state of one other client. That
client's *replacement value* is its worth if it was single and steps in, and the cost minus its
worth if it was matched and drops out. The price is the highest that an alternating path can reach.

The rule comes first, then the matching, the prices, and the search by Edmonds that both rest on.
"""

import operator
from typing import NamedTuple

import numpy as np

from bidcast.compiler import inner, kernel, stopped
from bidcast.model.arrays import Flags, Indices, Longs, Rows
from bidcast.model.market import Award, Market, Terms
from bidcast.runtime.budget import DONE, Budget

# Below this many clients and held chunks, a search takes less time than starting a thread.
_SMALL = 2_000


NOBODY = _UNKNOWN = -1
UNSEEN, EVEN, ODD, GONE = 0, 1, 2, 3
# Places in ``AlternatingTree.counts``.
EVENS, STAMP = 0, 1


class AlternatingTree(NamedTuple):
    """A matching, and the state of one search in it."""

    mate: Longs
    label: Longs
    back: Longs  # the next client towards the root, over an unmatched edge
    base: Longs  # union-find links to the base of each blossom
    evens: Longs  # in order of discovery; the rest of the tree is their mates
    seen: Longs
    counts: Longs


def run(market: Market, terms: Terms, budget: Budget) -> Award:
    """Serve the best disjoint pairs, and send uncoded for other clients that bid the cost."""
    clients, cost, signals = market.clients, market.cost, budget.signals
    call = operator.call if clients + len(market.held.items) < _SMALL else budget.run
    worth = np.minimum(market.bid, cost)

    budget.stage("matching clients", clients)
    graph = call(_partners, market.want, market.held, worth, cost, signals)
    tree = _empty_tree(clients)
    # The strongest wishes come first; on a tie, those to be matched do, which serves more clients.
    wish = 2 * worth - cost
    order = np.lexsort((wish < 0, -np.abs(wish)))
    call(_match, graph, tree, order, wish >= 0, np.ones(clients, np.bool_), signals)
    matched = tree.mate != NOBODY
    served = matched | (worth == cost)

    prices = None
    if terms.payments:
        budget.stage("pricing winners", clients)
        paired = call(_price_pairs, graph, tree, worth, cost, signals)
        prices = np.where(matched, paired, served * cost).tolist()
    budget.check()

    want, mate = market.want.tolist(), tree.mate.tolist()
    transmissions = [
        {want[client]: 1} if mate[client] == NOBODY else {want[client]: 1, want[mate[client]]: 1}
        for client in np.flatnonzero(served).tolist()
        if mate[client] == NOBODY or client < mate[client]
    ]
    return Award(transmissions, served, prices)


@kernel
def _partners(want: Indices, held: Rows, worth: Longs, cost: int, signals: Longs) -> Rows:
    """For each client, those with which it forms a pair of gain 0 or more."""
    clients = len(want)
    wanter = np.empty(clients, np.int32)
    for client in range(clients):
        wanter[want[client]] = client
    # Rows are visited in the order of their wanted chunks, so one cursor in each ascending row
    # answers every "do you hold mine?".
    cursor = np.empty(clients, np.int64)
    for client in range(clients):
        cursor[client] = held.start[client]
    mutual = np.empty(len(held.items), np.bool_)
    for chunk in range(clients):
        client = wanter[chunk]
        if stopped(signals):
            break
        for place in range(held.start[client], held.start[client + 1]):
            other = wanter[held.items[place]]
            mutual[place] = False
            if worth[client] + worth[other] >= cost:
                at, end = cursor[other], held.start[other + 1]
                while at < end and held.items[at] < chunk:
                    at += 1
                cursor[other] = at
                mutual[place] = at < end and held.items[at] == chunk

    start = np.empty(clients + 1, np.int64)
    items = np.empty(len(held.items), np.int32)
    count = start[0] = 0
    for client in range(clients):
        for place in range(held.start[client], held.start[client + 1]):
            if mutual[place]:
                items[count] = wanter[held.items[place]]
                count += 1
        start[client + 1] = count
    return Rows(start, items)


@kernel
def _match(
    graph: Rows, tree: AlternatingTree, order: Longs, keen: Flags, undecided: Flags, signals: Longs
) -> None:
    """Grant each client's wish, to be matched if keen and else single, unless earlier ones bar it.

    A wish is granted along one alternating path, whose other end is still undecided.
    """
    for client in order:
        if stopped(signals):
            return
        signals[DONE] += 1
        undecided[client] = False
        if tree.label[client] == GONE:
            continue
        root, mate = client, tree.mate[client]
        if not keen[client]:
            tree.label[client] = GONE
        if keen[client] == (mate != NOBODY):
            continue
        if mate != NOBODY:
            root = mate
            tree.mate[client] = tree.mate[mate] = NOBODY
        goal = _grow(graph, tree, root, undecided)
        # No later path can use a tree that failed, so all failures together take linear time.
        _relabel(tree, GONE if goal == NOBODY else UNSEEN)
        if goal == NOBODY and mate != NOBODY:
            tree.mate[client], tree.mate[mate] = mate, client
        elif goal != NOBODY and goal != root:
            _switch(tree, goal)


def _price_pairs(
    graph: Rows, tree: AlternatingTree, worth: Longs, cost: int, signals: Longs
) -> Longs:
    """The price of each client of an optimal matching; the entries of single ones mean nothing."""
    value = np.where(tree.mate == NOBODY, worth, cost - worth)
    high = 2 * value > cost
    prices = np.full(len(worth), _UNKNOWN, np.int64)
    tree.label[:] = UNSEEN
    by_value = np.argsort(-value, kind="stable")[: np.count_nonzero(high)]
    _spread_high_values(graph, tree, by_value, value, np.zeros_like(high), prices, signals)
    tree.label[:] = UNSEEN
    nearby = value.copy()
    _add_single_neighbours(graph, tree.mate, nearby)
    unbeatable = nearby >= value.max(initial=0, where=~high)
    _find_low_values(graph, tree, nearby, unbeatable, prices, signals)
    return prices


@kernel
def _spread_high_values(
    graph: Rows,
    tree: AlternatingTree,
    order: Longs,
    value: Longs,
    no_goal: Flags,
    prices: Longs,
    signals: Longs,
) -> None:
    """Search backwards from the replacement values above half the cost, highest first.

    A path between two of them would improve the matching, so their trees need never overlap.
    """
    for client in order:
        if stopped(signals):
            return
        if tree.label[client] != GONE:
            _search_from(graph, tree, client, no_goal, GONE)
            for place in range(tree.counts[EVENS]):
                prices[tree.evens[place]] = value[client]


@kernel
def _add_single_neighbours(graph: Rows, mate: Longs, value: Longs) -> None:
    """Raise each matched client's value to that of any single client that it could pair with."""
    for client in range(len(mate)):
        if mate[client] == NOBODY:
            for place in range(graph.start[client], graph.start[client + 1]):
                other = graph.items[place]
                if mate[other] != NOBODY:
                    value[other] = max(value[other], value[client])


@kernel
def _find_low_values(
    graph: Rows,
    tree: AlternatingTree,
    nearby: Longs,
    unbeatable: Flags,
    prices: Longs,
    signals: Longs,
) -> None:
    """Search forwards from each matched client that no high value reached."""
    for client in range(len(prices)):
        if stopped(signals):
            return
        signals[DONE] += 1
        if tree.mate[client] != NOBODY and prices[client] == _UNKNOWN:
            _search_from(graph, tree, client, unbeatable, UNSEEN)
            for place in range(tree.counts[EVENS]):
                prices[client] = max(prices[client], nearby[tree.evens[place]])


@inner
def _search_from(
    graph: Rows, tree: AlternatingTree, client: int, goal: Flags, afterwards: int
) -> None:
    """List in ``tree.evens`` who could drop out if ``client`` changed its state."""
    mate = tree.mate[client]
    if mate != NOBODY:
        tree.label[client], tree.mate[mate] = GONE, NOBODY
    _grow(graph, tree, client if mate == NOBODY else mate, goal)
    if mate != NOBODY:
        tree.mate[mate] = client
    _relabel(tree, afterwards)


# Edmonds' search. A client is *even* if an alternating path leads to it from the root and ends with
# its own pair: switching along that path would match the root and leave that client single.


def _empty_tree(clients: int) -> AlternatingTree:
    return AlternatingTree(
        np.full(clients, NOBODY, np.int64),
        np.zeros(clients, np.int64),
        np.empty(clients, np.int64),
        np.empty(clients, np.int64),
        np.empty(clients, np.int64),
        np.zeros(clients, np.int64),
        np.zeros(2, np.int64),
    )


@inner
def _grow(graph: Rows, tree: AlternatingTree, root: int, goal: Flags) -> int:
    """Search from a single client, around those labelled GONE, for a goal that is single or even.

    Returns that goal, or NOBODY once the tree is complete. Other single clients are passed over.
    """
    tree.counts[EVENS] = 0
    tree.base[root] = root
    _make_even(tree, root)
    done = 0
    while done < tree.counts[EVENS]:
        client = tree.evens[done]
        done += 1
        if goal[client]:
            return int(client)
        for place in range(graph.start[client], graph.start[client + 1]):
            other = int(np.int64(graph.items[place]))  # one width, or callees compile twice
            if tree.label[other] == UNSEEN:
                tree.back[other] = client
                mate = tree.mate[other]
                if mate != NOBODY:
                    tree.label[other] = ODD
                    tree.base[other], tree.base[mate] = other, mate
                    _make_even(tree, mate)
                elif goal[other]:
                    return int(other)
            elif tree.label[other] == EVEN and _base(tree, client) != _base(tree, other):
                top = _meeting(tree, client, other)
                _shrink(tree, client, other, top)
                _shrink(tree, other, client, top)
    return NOBODY


@inner
def _switch(tree: AlternatingTree, goal: int) -> None:
    """Switch along the path that ``_grow`` found: match the root, and change the goal's state."""
    client = goal
    if tree.mate[goal] != NOBODY:
        client = tree.mate[goal]
        tree.mate[goal] = NOBODY
    while client != NOBODY:
        other = tree.back[client]
        following = tree.mate[other]
        tree.mate[client], tree.mate[other] = other, client
        client = following


@inner
def _relabel(tree: AlternatingTree, label: int) -> None:
    """Give the last search's clients this label. It must come before ``_switch``."""
    for place in range(tree.counts[EVENS]):
        client = tree.evens[place]
        tree.label[client] = label
        if tree.mate[client] != NOBODY:
            tree.label[tree.mate[client]] = label


@inner
def _make_even(tree: AlternatingTree, client: int) -> None:
    tree.label[client] = EVEN
    tree.evens[tree.counts[EVENS]] = client
    tree.counts[EVENS] += 1


@inner
def _base(tree: AlternatingTree, client: int) -> int:
    while tree.base[client] != client:
        tree.base[client] = tree.base[tree.base[client]]
        client = tree.base[client]
    return client


@inner
def _meeting(tree: AlternatingTree, one: int, other: int) -> int:
    """The base of the nearest blossom above both clients, found by climbing in turns."""
    tree.counts[STAMP] += 1
    while True:
        if one != NOBODY:
            one = _base(tree, one)
            if tree.seen[one] == tree.counts[STAMP]:
                return one
            tree.seen[one] = tree.counts[STAMP]
            one = NOBODY if tree.mate[one] == NOBODY else tree.back[tree.mate[one]]
        one, other = other, one


@inner
def _shrink(tree: AlternatingTree, client: int, across: int, top: int) -> None:
    """Merge one side of an odd cycle into the blossom at ``top``; all of it becomes even."""
    while _base(tree, client) != top:
        tree.back[client] = across
        across = tree.mate[client]
        if tree.label[across] == ODD:
            _make_even(tree, across)
        if tree.base[client] == client:
            tree.base[client] = top
        if tree.base[across] == across:
            tree.base[across] = top
        client = tree.back[across]
