"""Many seeded auctions, on local cores or a cluster: sweeps, and the paper's simulation.

``sweeps`` and ``paper`` plan the ``trials``, and turn the results into ``estimates`` and
``figures``. ``runner`` sends those that its ``journal`` lacks to ``local`` or ``cluster`` workers.
``sweep_figure`` draws any measure of a sweep.
``python_sweep`` is the public function, and ``user_code`` carries the user's own to the workers.
``simulation`` runs video viewers over many rounds, through the same runner.
"""
