"""``linear``/``vcg``: the best of all scalar-linear codes.

``linear_rule`` solves each independent ``part`` by ``all_codes`` if it has few chunks, and else
by ``subsets``. Both rest on ``generator_search``, which ``vector_search`` applies to sub-chunks.
docs/internals/exact.md gives the method.
"""

from bidcast.rules.vcg.linear.linear_rule import run

__all__ = ["run"]
