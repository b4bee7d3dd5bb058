"""Both sides of the protocol, without I/O or clocks: frames and the time go in, frames come out.

``server_protocol`` admits clients and routes their messages. It keeps a ``peer`` for each
connection, each client's place in the run in ``membership``, and the state of the served folder in
``snapshot_switch``. What outlasts a run is with ``fleet``, which keeps the roster in a
``roll_call``, and runs a rollout by a ``turn_giver``. ``client_protocol`` is the other end of one
connection.
"""
