"""Both sides of the protocol, without I/O or clocks: frames and the time go in, frames come out.

``server_protocol`` passes each message to one of the server's parts:

- ``reception`` lets clients in and out, with a ``peer`` for each connection.
- ``membership`` has each client's place in the run.
- ``snapshot_switch`` decides when to read the folder, and ``seller`` puts it on sale.
- ``broadcaster`` keeps the broadcast fitted to those who listen.
- ``fleet`` has what outlasts a run: the roster in a ``roll_call``, a rollout in a ``turn_giver``.

``client_protocol`` is the other end of one connection.
"""
