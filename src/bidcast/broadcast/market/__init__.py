"""The auctions: who gets which bytes, at what price. Only this package calls the solvers.

``xor`` sells one chunk to each client in each round, and ``lots`` sells megabytes at a time. Each
has an *auctioneer* for the server and a *bidder* for the client, both without I/O, and a
*clearing*, which reads the files, sets the prices and writes the ``ledger`` in a thread. A client's
``agent`` asks one of the ``policies`` what to bid. Under ``--history`` some lots are ``patches``.
"""
