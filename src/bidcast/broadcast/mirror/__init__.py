"""Making a local folder a copy of a manifest, with no network.

``apply`` runs these steps in order, and gives each the same ``context``.

1. The ``survey`` finds which chunks the folder and its ``seeds`` have already.
2. The ``plan`` says what must change, with the help of ``attributes`` and ``deletion``.
3. ``preflight`` checks that the file system can take the names, and ``space`` that it has room.
4. The ``store`` takes chunks as they come, and its ``part_writer`` gathers them in ``part_files``.
   The ``inventory`` is the bidder's view of that. ``bases`` are what a patch starts from.
5. The ``editor`` does the rest: folders, links, renames, deletions and attributes.

``trust`` checks a manifest's signature, and ``sharing`` links a new folder to older files.
"""
