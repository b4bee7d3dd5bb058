"""cycles/greedy the paper's way: Floyd-Warshall for each pick, and a rerun for each price.

The payment has the last step that Algorithm 3 lacks, so that the results can be compared.
"""

import numpy as np
from harness import floyd_warshall

UNIT = 10**6


def auction(instance):
    """The winners' prices in millionths, on a unicast instance whose bids are below the cost 1."""
    clients = instance.clients
    wanted_by = {want: number for number, client in enumerate(clients) for want in client.bids}
    arcs = np.zeros((len(clients), len(clients)), bool)
    for number, client in enumerate(clients):
        arcs[number, [wanted_by[chunk] for chunk in client.has]] = True
    shortfall = np.array([float(UNIT - int(sum(c.bids.values()) * UNIT)) for c in clients])
    winners = [client for cycle, _, _ in _steps(arcs, shortfall, None) for client in cycle]
    return {clients[winner].id: _price(arcs, shortfall, winner) for winner in winners}


def _price(arcs, shortfall, winner):
    silent = shortfall.copy()
    silent[winner] = UNIT
    return int(min(UNIT, *(own - rival for _, rival, own in _steps(arcs, silent, winner))))


def _steps(arcs, shortfall, watched):
    """Each step's cycle, its cost, and the cost of the watched client's cheapest cycle."""
    waiting = np.arange(len(arcs))
    while len(waiting):
        direct = np.where(arcs[np.ix_(waiting, waiting)], shortfall[waiting, None], np.inf)
        distance = floyd_warshall(direct.copy())
        loops = distance.diagonal()
        own = loops[waiting == watched].min(initial=np.inf)
        start = loops.argmin()
        if loops[start] > UNIT:
            yield [], UNIT, own
            return
        home = distance[:, start].copy()
        home[start] = 0
        cycle = [start]
        while (following := (direct[cycle[-1]] + home).argmin()) != start:
            cycle.append(following)
        yield waiting[cycle], loops[start], own
        waiting = np.delete(waiting, cycle)
