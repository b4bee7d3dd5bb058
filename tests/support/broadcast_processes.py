"""Real ``bidcast`` processes, and the folders that they serve and fill."""

import os
import subprocess
import sys
import time
from contextlib import ExitStack
from itertools import count
from random import Random

from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from cryptography.hazmat.primitives.serialization import (
    Encoding,
    NoEncryption,
    PrivateFormat,
    PublicFormat,
)
from support.broadcast_forks import Fork

from bidcast.broadcast.market.ledger import read_statement

PATIENCE = 300  # seconds; only a hang takes this long, even on a loaded machine that compiles


def wait_until(condition):
    deadline = time.monotonic() + PATIENCE
    while not (result := condition()):
        assert time.monotonic() < deadline, "waited too long"
        time.sleep(0.01)
    return result


def random_files(count, size, seed=0):
    random = Random(seed)
    return {f"file-{number}": random.randbytes(size) for number in range(count)}


def rebuilt(files, number=1):
    """Files as a new build has them: alike, but with a change in every piece."""
    changed = {name: bytearray(data) for name, data in files.items()}
    for data in changed.values():
        data[number::1000] = bytes(byte ^ 1 for byte in data[number::1000])
    return {name: bytes(data) for name, data in changed.items()}


def write_tree(root, files):
    root.mkdir(parents=True, exist_ok=True)
    for name, data in files.items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_bytes(data)
    return root


def hashing_held_by(gate):
    """A prelude under which a server hashes nothing while the file ``gate`` exists."""
    return f"""
import os, sys, time
from bidcast.broadcast.fs.hash_cache import HashCache
def held(*args, hash=HashCache.hash):
    if os.path.exists({str(gate)!r}):
        print("hashing is held", file=sys.stderr, flush=True)
    while os.path.exists({str(gate)!r}):
        time.sleep(0.01)
    return hash(*args)
HashCache.hash = held
"""


def make_key(path, key=None):
    """An Ed25519 key at ``path``, as ``ssh-keygen`` writes one. Gives the path of its ``.pub``."""
    key = key or Ed25519PrivateKey.generate()
    path.write_bytes(key.private_bytes(Encoding.PEM, PrivateFormat.OpenSSH, NoEncryption()))
    public = path.with_suffix(".pub")
    public.write_bytes(key.public_key().public_bytes(Encoding.OpenSSH, PublicFormat.OpenSSH))
    return public


def read_tree(root):
    files = (path for path in root.rglob("*") if path.is_file())
    return {path.relative_to(root).as_posix(): path.read_bytes() for path in files}


class _Logged:
    """A process that writes to files, which cannot fill up as a pipe does."""

    def _make_files(self, stem):
        self._out, self._err = stem.with_suffix(".out"), stem.with_suffix(".err")
        self._out.write_bytes(b"")
        self._err.write_bytes(b"")

    @property
    def output(self):
        return self._out.read_text("utf-8", "replace")

    @property
    def log(self):
        return self._err.read_text("utf-8", "replace")

    def says(self, text):
        """Wait until the text is in the log or the output."""
        wait_until(lambda: self.poll() is not None or text in self.log + self.output)
        assert text in self.log + self.output, self.log

    def ends(self, status=0):
        assert self.wait(PATIENCE) == status, self.log
        assert "Traceback" not in self.log, self.log
        return self

    def stop(self):
        self.terminate()
        return self.ends()


class Process(_Logged, subprocess.Popen):
    def __init__(self, command, stem, **options):
        self._make_files(stem)
        with self._out.open("wb") as out, self._err.open("wb") as err:
            super().__init__(
                list(map(str, command)), stdin=subprocess.DEVNULL, stdout=out, stderr=err, **options
            )


class ForkedProcess(_Logged, Fork):
    def __init__(self, args, stem, **options):
        self._make_files(stem)
        super().__init__(list(map(str, args)), out=str(self._out), err=str(self._err), **options)


class Processes(ExitStack):
    """``inside`` is the start of a command that enters a namespace.

    With ``forks``, a plain ``bidcast`` command is spared its imports. Benchmarks must count them.
    """

    def __init__(self, root, *, forks=False):
        super().__init__()
        self.root, self._forks = root, forks and sys.platform == "linux"
        self.served, self.state = root / "served", root / "state"
        self._stems = (root / f"process-{number}" for number in count())

    def spawn(self, *command, inside=(), **options):
        process = self.enter_context(Process([*inside, *command], next(self._stems), **options))
        self.callback(process.kill)
        return process

    def bidcast(self, *args, prelude=None, fresh=None, inside=(), env=None, cwd=None, **options):
        """``prelude`` is Python code for the process to run first.

        It runs before any import, in a ``fresh`` interpreter, unless that is declined.
        """
        env = dict(env or os.environ)
        network = inside[-1] if inside[:-1] == ("ip", "netns", "exec") else None
        fresh = bool(prelude) if fresh is None else fresh
        is_other_release = env.get("PYTHONPATH") != os.environ.get("PYTHONPATH")
        is_plain = not (options or is_other_release or (inside and not network))
        if self._forks and is_plain and not fresh:
            stem = next(self._stems)
            process = ForkedProcess(args, stem, env=env, cwd=cwd, prelude=prelude, network=network)
            self.callback(process.wait)
            self.callback(process.kill)
            return process
        code = f"{prelude}\nfrom bidcast.__main__ import main\nmain()"
        program = ("-c", code) if prelude else ("-m", "bidcast")
        return self.spawn(
            sys.executable, *program, *args, inside=inside, env=env, cwd=cwd, **options
        )

    def start_server(self, *args, port=0, compiled=False, environment=(), **options):
        """A server that may not be listening yet. Plain Python starts sooner than Numba."""
        options["env"] = os.environ | ({} if compiled else {"NUMBA_DISABLE_JIT": "1"})
        options["env"].update(environment)
        if compiled:
            options["fresh"] = True
        args = "serve", self.served, "--state", self.state, "--port", port, *args
        return self.bidcast(*args, **options)

    def serve(self, *args, **options):
        """A server that has read its folder, with its ``address``."""
        server = self.start_server(*args, **options)
        server.says("Serving")
        server.address = server.output.split()[-1]
        server.port = int(server.address.rpartition(":")[2])
        return server

    def fetch(self, server, id, *args, **options):
        args = "fetch", server.address, "--into", self.root / id, "--id", id, *args
        return self.bidcast(*args, **options)

    def each_lacks_one(self, files):
        """Fill the served folder and one for each client. Gives each id the file that it lacks."""
        write_tree(self.served, files)
        lacks = {f"c{number}": name for number, name in enumerate(files)}
        for id, lacking in lacks.items():
            write_tree(self.root / id, {name: files[name] for name in files if name != lacking})
        return lacks

    def statement(self):
        return read_statement(self.state)

    def assert_exact(self, lacks, chunks):
        """Each folder is complete, and each missing chunk was billed once and delivered."""
        for id in lacks:
            assert read_tree(self.root / id) == read_tree(self.served)
        charges = self.statement().charges
        expected = [(id, f"{name}#{n}") for id, name in lacks.items() for n in range(chunks)]
        assert sorted((charge.client, charge.chunk) for charge in charges) == sorted(expected)
        assert all(charge.delivered for charge in charges)
