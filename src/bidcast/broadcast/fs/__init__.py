"""Reading and changing a folder, for both sides, without ever following a symbolic link.

``folder`` has the plain operations, and ``sync`` makes them last. ``walk`` lists a tree,
``patterns`` choose among its paths, and ``hash_cache`` cuts and hashes its files.

On the server, ``source`` makes snapshots of the served folder, with an eye on its ``mounts``.
It has the folder listed by ``served_path``, and described by ``manifest_maker`` and ``metadata``.
``history`` keeps the last few snapshots, and ``events`` tells when the folder changes.
"""
