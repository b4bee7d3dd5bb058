"""``pairs``/``vcg`` on a unicast instance the slow way: one rustworkx matching for each winner."""

import rustworkx


class SlowPairs:
    def __init__(self, instance):
        self.cost = int(instance.cost * 10**6)
        wanter = {want: client.id for client in instance.clients for want in client.bids}
        self.bids = {c.id: int(sum(c.bids.values()) * 10**6) for c in instance.clients}
        heard = {(c.id, wanter[chunk]) for c in instance.clients for chunk in c.has}
        self.pairs = sorted((a, b) for a, b in heard if a < b and (b, a) in heard)

    def welfare(self, silent=None):
        """The best welfare in millionths, with the bid of the client ``silent`` at 0."""
        bids = {name: 0 if name == silent else bid for name, bid in self.bids.items()}
        alone = {name: max(bid - self.cost, 0) for name, bid in bids.items()}
        graph = rustworkx.PyGraph()
        node = dict(zip(bids, graph.add_nodes_from(list(bids)), strict=True))
        for a, b in self.pairs:
            graph.add_edge(node[a], node[b], bids[a] + bids[b] - self.cost - alone[a] - alone[b])
        matching = rustworkx.max_weight_matching(graph, weight_fn=int)
        return sum(alone.values()) + sum(graph.get_edge_data(a, b) for a, b in matching)
