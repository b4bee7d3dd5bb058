"""A server in this process, and one machine that keeps its releases, as an operator has them."""

import os
import shutil
from contextlib import ExitStack

from support.broadcast_processes import make_key, random_files, wait_until, write_tree

from bidcast.broadcast import Server, fetch, sign

SHARED = random_files(2, 20_000)  # by all the versions
FIXED_TIME = 1_600_000_000
VERSION = 'cat "$BIDCAST_RELEASE_DIR/version"'


def logging_as(word):
    """A hook that adds a word and its release's version to the file ``log``."""
    return f'echo {word}-"$({VERSION})" >> log'


def fails_for(version):
    return f'test "$({VERSION})" != {version}'


class Site(ExitStack):
    """Hooks run in ``root``, which is to be the working folder."""

    def __init__(self, root, run):
        super().__init__()
        self.root, self._run = root, run
        self.served, self.into = write_tree(root / "served", SHARED), root / "into"
        self.trust = [make_key(root / "key")]
        self.ship("v1")
        self.server = self.enter_context(
            Server(self.served, root / "state", code="erasure", port=0)
        )
        self.address = self.server.address

    def ship(self, version, files=(), **signing):
        """Serve and sign a version. Every file has the same time, as in a reproducible build."""
        write_tree(self.served, {"version": version.encode(), **dict(files)})
        for path in self.served.rglob("*"):
            os.utime(path, (FIXED_TIME, FIXED_TIME), follow_symlinks=False)
        return self.sign(version, **signing)

    def sign(self, name, key="key", **options):
        return sign(self.served, self.root / key, name=name, **options)

    def take(self, **options):
        options = {"keep": 2, "trust": self.trust, "id": "c"} | options
        return fetch(self.address, self.into, options.pop("patterns", ()), **options)

    def start(self, *args, address=None, **options):
        """The same fetch in a process of its own."""
        place = "--into", self.into, "--id", "c", "--keep", 2, "--trust", self.trust[0]
        return self._run.bidcast("fetch", address or self.address, *place, *args, **options)

    def follow(self, *args, **options):
        follower = self.start("--follow", *args, **options)
        wait_until(lambda: follower.poll() is not None or self.client().get("state") == "following")
        return follower

    def client(self):
        return next(iter(self.server.status()["clients"]), {})

    def version(self):
        try:
            return (self.into / "current/version").read_text()
        except OSError:
            return None

    def comes_to_run(self, version):
        wait_until(lambda: self.version() == version)
        wait_until(lambda: self.client().get("release_name") == version)

    def kept(self):
        return sorted(path.read_text() for path in self.into.glob("releases/[!.]*/version"))

    def log(self):
        path = self.root / "log"
        return path.read_text().split() if path.exists() else []

    def remove(self, path):
        path = self.into / path
        shutil.rmtree(path) if path.is_dir() and not path.is_symlink() else path.unlink()
