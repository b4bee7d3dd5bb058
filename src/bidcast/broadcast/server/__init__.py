"""The server: sockets, threads and signals around ``session.server_protocol``.

``main`` starts and stops it. The ``engine`` runs the protocol and its jobs, and sends its
datagrams. ``http_server`` checks each request, and gives a client's WebSocket to a ``connection``.
The ``watcher`` notices changes of the folder, and ``sockets`` those of the interface. ``embedded``
runs it all inside a program.
"""
