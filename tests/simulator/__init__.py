"""A deterministic simulator of a server and its clients, which hunts for hangs and double bills.

One seed chooses the files, the options and the faults (``scenario``). The real server engine and
the real fetch then run on real folders and a real ledger (``processes``). Only the clock, the
threads (``clock``) and the sockets (``network``) are made up. The faults stop after a while, and
``invariants`` checks what must always hold. ``patching`` adds a history to some worlds. ``undone``
takes fixes out again, to show that it can fail.

    python -m simulator --seeds 1000        # in the folder tests; or: make simulate SEEDS=1000
    python -m simulator --replay 1234       # one seed again, with its whole story
"""
