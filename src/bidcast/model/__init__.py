"""The data that every layer shares. It imports nothing else from bidcast.

- In: ``instance`` is the clients' reports, stored as ``columns``, perhaps with ``offers`` and
  ``windows``. A solver gets it as a ``market``.
- Out: ``outcome`` is an auction's result, ``rounds_outcome`` that of several rounds, and
  ``short_code`` that of the shortest code.
- Their parts: ``amounts``, ``names``, ``subchunks``, ``errors``, ``limits``, and the containers in
  ``arrays``, ``xors`` and ``frozen_map``.
- Showing them: ``text``, ``phrases``, ``text_result``, ``json_layout``, ``markup`` and
  ``notebook``.
"""
