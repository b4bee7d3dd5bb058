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
        graph, alone = self.graph(silent)
        return alone + self.best_gain(graph)

    def graph(self, silent):
        """What each pair adds to the welfare of uncoded chunks alone, and that welfare."""
        bids = {name: 0 if name == silent else bid for name, bid in self.bids.items()}
        alone = {name: max(bid - self.cost, 0) for name, bid in bids.items()}
        graph = rustworkx.PyGraph()
        node = dict(zip(bids, graph.add_nodes_from(list(bids)), strict=True))
        for a, b in self.pairs:
            if (gain := bids[a] + bids[b] - self.cost - alone[a] - alone[b]) > 0:
                graph.add_edge(node[a], node[b], gain)
        return graph, sum(alone.values())

    @staticmethod
    def best_gain(graph):
        matching = rustworkx.max_weight_matching(graph, weight_fn=int)
        return sum(graph.get_edge_data(a, b) for a, b in matching)
