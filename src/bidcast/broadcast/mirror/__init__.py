"""Making a local folder a copy of a manifest, with no network.

The ``survey`` finds which chunks the folder and its ``seeds`` have already, and the ``plan`` says
what must change, with the help of ``attributes`` and ``deletion``. ``preflight`` checks that the
file system can take it. The ``store`` writes chunks into ``part_files`` as they come, and the
``inventory`` is the bidder's view of that. ``bases`` are the old pieces that a patch starts from.
``apply`` runs these steps in order.

``trust`` checks a manifest's signature, and ``sharing`` links a new folder to older files.
"""
