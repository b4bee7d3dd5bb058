"""The exact search for the best group of waiting clients, without listing the groups.

``best_clique`` and ``best_cycle`` search a ``search_graph`` that ``graph_building`` lays out. They
write to a ``group_store``, which orders groups by their ``scores``.

``best_clique`` works in a ``clique_space``, and prunes by ``clique_bounds``. ``cycle_length``
speeds up ``best_cycle`` where bids tie.
"""
