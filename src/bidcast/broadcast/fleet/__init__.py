"""What a server remembers of its machines, and the order in which they switch to a release.

The ``roster`` lists the machines, and ``rollout`` decides whose turn it is. Both last in the
``roster_file``, through which the operator also gives ``orders``. A ``relay`` passes the sums of
its own roster upwards.
"""
