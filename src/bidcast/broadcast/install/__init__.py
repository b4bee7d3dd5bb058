"""Putting releases in use on one machine, with no network.

A ``destination`` gives the mirror that a transfer fills: the folder itself, or under ``--keep`` one
of the ``kept_releases``. It first asks the ``gate`` whether to take the release at all.

Once that is whole, ``lifecycle`` decides what happens. It is one plain function over the
``record``. The ``installer`` is its shell: it keeps the record in the ``record_file``, changes the
``kept_folder`` and runs the ``hooks``. A fetch drives it through the ``keeper``, and the operator
through the ``commands``.
"""
