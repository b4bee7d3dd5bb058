"""``verify``: check an outcome, or a shortest code, against its instance.

``verifier`` is the entry point, and ``violations`` its result. ``expected_terms`` come first.
An outcome then goes through ``consistency`` and ``fresh_solve``, with ``sealed_prices`` if its lots
are sealed. A code goes through ``shortest_checks`` and ``certificates``, and several rounds through
``rounds_checks``.
"""
