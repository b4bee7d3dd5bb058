"""``greedy`` and ``sqrt``: take the best open group until none is left.

This is the whole rule in plain form, for ``greedy`` on a unicast instance. A group is its members
and its number of transmissions, ``groups`` is in the fixed order, and bids are capped at the cost.

>>> def gain(group, bids):
...     members, sends = group
...     return sum(bids[member] for member in members) - sends * cost
>>> def steps(bids):
...     "Who still waits at each step, and the gain of the group that the step takes."
...     waiting = set(bids)
...     while open_groups := [g for g in groups if g[0] <= waiting and gain(g, bids) >= 0]:
...         pick = max(open_groups, key=lambda group: gain(group, bids))
...         yield waiting, gain(pick, bids)
...         waiting = waiting - pick[0]
...     yield waiting, 0  # one more step, whose rival has gain 0
>>> def price(winner, bids):
...     "The least bid with which a group of the winner ties with a step of the run without it."
...     others = {client: bid for client, bid in bids.items() if client != winner}
...     ties = (
...         rival - gain(group, others | {winner: 0})
...         for waiting, rival in steps(others)
...         for group in groups
...         if winner in group[0] and group[0] - {winner} <= waiting
...     )
...     return max(min(ties), 0)
>>> cost, groups = 100, [({"a", "b"}, 1), ({"a"}, 1), ({"b", "c"}, 1), ({"b"}, 1), ({"c"}, 1)]
>>> [price(winner, {"a": 90, "b": 70, "c": 60}) for winner in "ab"]
[60, 10]

On multicast, a pick also serves whoever can now decode, and a winner that would decode in the run
without it pays 0. ``sqrt`` divides each gain by √members.

The modules here give the same answers without listing groups or rerunning. Every chunk has a
candidate, its best open group, in a ``queue``. ``picking`` runs the auction and, for each price,
replays only what one winner's absence changes. ``thresholds`` reads the price off that replay.
``later_rounds`` replays in the same way for the prices of ``bidcast.rounds``.
"""
