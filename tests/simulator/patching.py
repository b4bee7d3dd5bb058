"""Worlds with ``--history``: releases that resemble each other, and what can go wrong for a patch.

A base is really altered, emptied or pruned just before a client reads it, to bid or to apply. It is
put back a little later, and before any check, so that the checks need not know of it. These faults
never stop, since they may cost only traffic.
"""

import os
import shutil
from contextlib import ExitStack, suppress
from random import Random
from unittest.mock import patch

from bidcast.broadcast.fs.hash_cache import HashCache
from bidcast.broadcast.fs.history import FILE_NAME, History
from bidcast.broadcast.fs.patterns import Excludes
from bidcast.broadcast.fs.source import Source
from bidcast.broadcast.market.patches import catalogue, maker
from bidcast.broadcast.mirror.bases import Bases
from bidcast.broadcast.wire.manifest import DIGEST_SIZE
from bidcast.broadcast.wire.messages import Capability

_STRIDE = 300  # bytes between two changes of a rebuilt file, so that no piece stays


class Patching(ExitStack):
    """It has random numbers of its own, so that other worlds stay as they are."""

    def __init__(self, world, seed):
        super().__init__()
        self._world, self._rng = world, Random(f"patches {seed}")
        self.depth = self._rng.choice((1, 3))
        self.results = {}  # of each patch, by its bytes
        self._fault_rate = self._rng.choice((0, 0.2, 0.5))
        self._earlier = [{p: self.rebuilt(data) for p, data in world.served.files.items()}]
        self._earlier.insert(0, {p: self.rebuilt(data) for p, data in self._earlier[0].items()})
        self._spoilt = []  # open files, each with its true contents and status
        self.callback(self.restore_bases)
        self.enter_context(patch.object(catalogue, "PART_SIZE", self._rng.choice((15_000, 10**6))))
        self._before(Bases, "read", self._spoil_base)
        self._before(History, "read", self._spoil_history)
        self.enter_context(patch.object(maker, "make_patch", self._make_patch(maker.make_patch)))

    def rebuilt(self, data):
        changed, start = bytearray(data), self._rng.randrange(_STRIDE)
        changed[start::_STRIDE] = self._rng.randbytes(len(changed[start::_STRIDE]))
        return bytes(changed)

    def first_files(self, files, protocol):
        """What a machine starts with. Few lack a base, or all would get pieces every time."""
        if self._rng.random() < 0.03:
            return files
        earlier = self._rng.choice(self._earlier[-self.depth :])
        if Capability.PATCHES in protocol.capabilities:
            return files | earlier
        return files | self._world.served.files | {"a/first": earlier["a/first"]}

    def edit(self, data, otherwise):
        return self.rebuilt(data) if self._rng.random() < 0.7 else otherwise

    def record_earlier_releases(self, write_files):
        world = self._world
        world.state.mkdir(exist_ok=True)
        for number, files in enumerate(self._earlier):
            write_files(folder := world.root / f"earlier-{number}", files)
            hashes = HashCache(None, world.chunking)
            source = Source(folder, hashes, world.chunk_size, Excludes(()), ())
            snapshot = source.scan((), 0, lambda *_: None, forgive=False)
            history = History(world.state, self.depth)
            history.add(snapshot)
            history.copy_pieces(snapshot, lambda *_: None)

    def restore_bases(self):
        while self._spoilt:
            file, data, status = self._spoilt.pop()
            with file:
                os.pwrite(file.fileno(), data, 0)
                os.utime(file.fileno(), ns=(status.st_atime_ns, status.st_mtime_ns))

    def _before(self, kind, name, fault):
        method = getattr(kind, name)

        def with_fault(instance, *args):
            if self._strikes():
                fault(instance, *args)
            return method(instance, *args)

        self.enter_context(patch.object(kind, name, with_fault))

    def _strikes(self):
        return self._rng.random() < self._fault_rate

    def _spoil_base(self, bases, numbers):
        path, offset, _ = bases._spans[self._rng.choice(numbers)]
        root = bases._folder.path
        if path.startswith("/"):
            _, seed, path = path.split("/", 2)
            root = bases._seeds[int(seed)].folder.path
        fault = self._rng.choice(("altered", "altered", "emptied", "pruned"))
        if fault != "altered" and self._has_served_pieces(root, path if fault == "emptied" else ""):
            return  # losing a piece that it has counted on ends a fetch, with or without patches
        with suppress(FileNotFoundError):
            if fault != "pruned":
                file = (root / path).open("r+b", buffering=0)
                self._spoilt.append((file, data := file.read(), os.fstat(file.fileno())))
                if fault == "emptied" or len(data) <= offset:
                    file.truncate(0)
                else:  # a piece's first byte has no say in where it ends
                    os.pwrite(file.fileno(), bytes([data[offset] ^ 1]), offset)
                self._world.clock.after(self._rng.choice((0.001, 1.0)), self.restore_bases)
            elif root.parent.name == "releases" and not root.samefile(root / "../../current"):
                shutil.rmtree(root)
            else:
                return
            self._world.note(f"a base in {root.relative_to(self._world.root)} is {fault}")

    def _has_served_pieces(self, root, path):
        snapshot, hashes = (
            self._world.server.protocol.snapshots.current,
            HashCache(None, self._world.chunking),
        )
        if not (snapshot and root.exists()):
            return True
        source = Source(root, hashes, self._world.chunk_size, Excludes(()), ())
        local = source.scan((), 0, lambda *_: None, forgive=False).manifest
        digests = b"".join(
            local.digests_of_file(number)
            for number, file in enumerate(local.files)
            if path in ("", file.path)
        )
        starts = range(0, len(digests), DIGEST_SIZE)
        return any(digests[at : at + DIGEST_SIZE] in snapshot.manifest.digests for at in starts)

    def _spoil_history(self, history, digests, sizes):
        file = self._world.state / FILE_NAME
        with suppress(FileNotFoundError):
            data = bytearray(file.read_bytes())
            for _ in range(self._rng.choice((1, 50)) if data else 0):
                data[self._rng.randrange(len(data))] ^= 0xFF
            file.write_bytes(data[: self._rng.choice((None, None, 0))])
            self._world.note("the history is damaged")

    def _make_patch(self, make_patch):
        def sometimes_damaged(base, result):
            data = bytearray(make_patch(base, result))
            if self._strikes():
                data[self._rng.randrange(len(data))] ^= self._rng.randint(1, 255)
                self._world.note("a patch is damaged")
            self.results[bytes(data)] = result
            return bytes(data)

        return sometimes_damaged
