"""Reading and changing a folder, for both sides, without ever following a symbolic link.

``folder`` has the plain operations, and ``sync`` makes them last. ``walk`` lists a tree,
``patterns`` choose among its paths, and ``hash_cache`` cuts and hashes its files. ``source`` makes
snapshots of the served folder, with its ``metadata`` and an eye on its ``mounts``, and
``history`` keeps the last few. ``events``
tells when it changes.
"""
