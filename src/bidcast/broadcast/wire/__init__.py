"""What travels between a server and its clients, as bytes and as objects.

``messages`` go over the control connection, and ``datagrams`` over the broadcast. The ``manifest``
lists what is served, ``manifest_format`` encodes it, and ``manifest_delta`` sends a part of it.
``release`` gives it an id and a signature, and ``patches`` make new bytes from old ones.
``protocols`` lists an ``adapter`` for each version of the protocol. The rest of bidcast knows only
the current one, and asks the other end's ``abilities`` what it can do.
"""
