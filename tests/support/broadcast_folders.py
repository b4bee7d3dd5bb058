"""A served folder and a client's, joined without a network."""

import os
import stat
import struct
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

from bidcast.broadcast.fs.folder import Folder
from bidcast.broadcast.fs.hash_cache import HashCache
from bidcast.broadcast.fs.patterns import Excludes
from bidcast.broadcast.fs.source import Source
from bidcast.broadcast.mirror.apply import Mirror
from bidcast.broadcast.mirror.inventory import flagged
from bidcast.broadcast.mirror.options import MirrorOptions
from bidcast.broadcast.wire.chunking import FixedChunks, Pieces
from bidcast.broadcast.wire.manifest_format import parse_manifest

NOBODY = 65534
CHUNKS, PIECES = FixedChunks(4), Pieces(256)


def quietly(stage, done, total):
    pass


class ScannedSource(Source):
    """A source that keeps its latest ``snapshot`` at hand."""

    def rescan(self, failed=(), report=quietly, now=0.0, forgive=False):
        self.snapshot = self.scan(failed, now, report, forgive=forgive)
        return self.snapshot


def source_of(root, cut=CHUNKS, exclude=(), private=(), report=quietly, **options):
    hashes = HashCache(root.with_name(f"{root.name}.index"), cut)
    source = ScannedSource(root, hashes, cut.size, Excludes(exclude), private, **options)
    source.rescan(report=report)
    return source


@contextmanager
def surveyed(source, into, *, exclude=(), report=quietly, baseline=None, **options):
    """A mirror that has changed nothing yet. The manifest has been over the wire."""
    manifest = parse_manifest(source.snapshot.encoded)
    index = HashCache(into.with_name(f"{into.name}.index"), manifest.cut)
    with Folder(into) as folder:
        options = MirrorOptions(excludes=Excludes(exclude), **options)
        try:
            yield Mirror(folder, manifest, options, index, 0, report, baseline)
        finally:
            index.save()


def supply(mirror, source, chunks=None):
    """Hand over these chunks, by default all that it lacks."""
    for chunk in list(flagged(mirror.inventory.lacking)) if chunks is None else chunks:
        mirror.inventory.keep(chunk, source.snapshot.read([[chunk]])[0])


def copy(source, into, **options):
    with surveyed(source, into, **options) as mirror:
        mirror.prepare()
        supply(mirror, source)
        mirror.finish()
        mirror.check_whole()
        return mirror


def describe(root, *, attributes=True):
    """All that a copy must have of each path. It follows no link."""
    found = {}
    for folder, folders, files in os.walk(root):
        for path in (folder, *(os.path.join(folder, name) for name in folders + files)):
            status = os.lstat(path)
            if stat.S_ISREG(status.st_mode):
                with open(path, "rb") as file:
                    contents = file.read()
            else:
                contents = os.readlink(path) if stat.S_ISLNK(status.st_mode) else None
            extra = (status.st_mode, status.st_mtime_ns) if attributes else ()
            found[os.path.relpath(path, root)] = (contents, *extra)
    return found


def describe_wholly(root):
    """All that ``--archive`` must copy, with each path's other names in place of its inode."""
    found, names = describe(root), {}
    for path in sorted(found):
        names.setdefault(os.lstat(root / path).st_ino, []).append(path)
    for path, plain in found.items():
        status, keys = os.lstat(root / path), os.listxattr(root / path, follow_symlinks=False)
        xattrs = {key: os.getxattr(root / path, key, follow_symlinks=False) for key in keys}
        owner = status.st_uid, status.st_gid
        found[path] = (*plain, *owner, status.st_rdev, xattrs, names[status.st_ino])
    return found


def acl(*entries):
    """The extended attribute for an ACL of these tags, permissions and ids."""
    return struct.pack("<I", 2) + b"".join(struct.pack("<HHi", *entry) for entry in entries)


@contextmanager
def unprivileged():
    """A folder, and a user for whom permissions hold."""
    with TemporaryDirectory() as root:
        if privileged := os.geteuid() == 0:
            os.chown(root, NOBODY, -1)
            os.seteuid(NOBODY)
        try:
            yield Path(root)
        finally:
            if privileged:
                os.seteuid(0)
