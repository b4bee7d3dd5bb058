"""``simulate``: video viewers that bid for segments, round after round, over a lossy link.

A ``scenario`` says who watches what. In one of its ``runs``, the ``viewers`` are the audience of
the loop in ``bidcast.rounds``, and the ``station`` holds the auctions. ``simulating`` is the public
function, which hands the runs to the sweep's runner. ``results`` and ``figure`` show the runs.
"""
