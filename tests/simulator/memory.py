"""Files in memory, in place of the served folder and of a client's. Each file is one chunk."""

from types import SimpleNamespace

from bidcast.broadcast.fs.source import Snapshot
from bidcast.broadcast.install.record import Entry
from bidcast.broadcast.mirror.inventory import Inventory
from bidcast.broadcast.wire.manifest import Manifest, Node, Tree, digest
from bidcast.broadcast.wire.messages import Installed


def manifest_of(data, cut, chunk_size, release=""):
    """Each chunk is a file of its own, so that clients can want any of them."""
    tree = Tree([Node(f"f{number}", len(chunk)) for number, chunk in enumerate(data)])
    tree = tree._replace(release=release)
    columns = [1] * len(data), range(len(data)), list(map(len, data))
    return Manifest(tree, cut, chunk_size, *columns, b"".join(map(digest, data)))


class MemorySource(Snapshot):
    """A served folder that never changes, and so is its own snapshot."""

    problem = ""

    def __init__(self, manifest, data):
        super().__init__(None, manifest)
        self.data = data

    def scan(self, *args, **options):
        return self

    def read(self, groups):
        return [b"".join(self.data[chunk] for chunk in chunks) for chunks in groups]


class MemoryStore(dict):
    """A client's chunks, by their numbers."""

    def __init__(self, sizes, chunks):
        super().__init__(chunks)
        self.sizes = sizes

    def flags(self):
        return bytearray(chunk in self for chunk in range(len(self.sizes)))

    def read(self, chunks):
        return b"".join(map(self.get, chunks)) if all(c in self for c in chunks) else None

    def write(self, chunks, data):
        for chunk in chunks:
            self[chunk], data = bytes(data[: self.sizes[chunk]]), data[self.sizes[chunk] :]


class MemoryMirror:
    """Stands in for ``Mirror``. ``bases_in`` gives the bases for patches, from a catalogue."""

    prepared = True
    has_files_to_commit = finished = False

    def __init__(self, manifest, store, wants, cache, bases_in):
        self.manifest, self._bases_in = manifest, bases_in
        self.inventory = Inventory(manifest, store, store.flags(), wants, cache)
        self.may_use_patches = bool(bases_in)
        needed, missing = self.inventory.total_bytes, self.inventory.lacking_bytes
        self.tally = SimpleNamespace(files=len(wants), needed=needed, missing=missing, deleted=0)

    @property
    def has_every_chunk(self):
        return not self.inventory.lacking_bytes

    def find_bases(self, catalogue):
        self.inventory.bases = self._bases_in(catalogue)

    def commit(self):
        pass


class _IdleKeeper:
    """Stands in for ``Keeper``, where a release is in use as soon as it is whole."""

    stages = has_hooks = is_staged = False
    relayed, offered = None, Entry("")

    def installed(self):
        return Installed()

    def why_waiting(self):
        return ""

    def _do_nothing(self, *args, **options):
        pass

    resume = tend = on_admission = on_turn = _do_nothing


class MemoryDestination:
    """The ``Destination`` of one fetch, for the one manifest that a ``MemorySource`` has."""

    keeper, can_survey_ahead = _IdleKeeper(), False

    def __init__(self, mirror, on_whole):
        self._mirror, self._on_whole = mirror, on_whole

    def take_stock(self, baseline, progress):
        pass

    def likeness(self, cut, progress):
        return b""

    def survey(self, manifest, baseline, progress):
        return self._mirror

    def prepare(self, mirror, progress):
        pass

    def stage(self, mirror, progress):
        mirror.finished = True
        self._on_whole()
        return True


class MemoryCache:
    """Stands in for ``FetchCache``. A client that knows the manifest does not ask for it."""

    def __init__(self, manifest):
        self._manifest = manifest

    def manifest(self):
        return self._manifest

    def keep_manifest(self, data):
        self._manifest = data
