"""The broadcast itself, without I/O and without bids: getting bytes to many clients at once.

A *transmission* is one block of bytes, sent as *symbols* of a forward error correction code
(``fec``, with the algebra in ``rfc6330``), one in each datagram. The ``sender`` paces them and
answers requests for repair, which the ``receiver`` makes. Each client estimates its ``bandwidth``,
``rate_control`` sets the server's rate from that, and ``path`` fits the broadcast to the clients
that are connected. ``slow_clients`` decides who is to leave it.
"""
