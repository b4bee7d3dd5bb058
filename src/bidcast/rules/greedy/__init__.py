"""``greedy`` and ``sqrt``: take the best open group until none is left.

Every chunk has a candidate, its best open group, in a queue. The same loop runs the auction and,
for each price, replays it without one winner, touching only what that changes.
"""
