"""Runs ``bidcast`` in a fork of a process that has already imported it.

Most of a short command's time goes on imports. A fork is still a process of its own, with its own
signals, locks and exit status.
"""

import ctypes
import multiprocessing
import os
import signal
import subprocess
import sys
from contextlib import suppress
from functools import cache
from multiprocessing import forkserver

_PRELOADED = [
    "bidcast.cli.app",
    "bidcast.cli.fetch",
    "bidcast.cli.ledger",
    "bidcast.cli.serve",
    "bidcast.cli.status",
    "bidcast.broadcast.client.fetching",
    "bidcast.broadcast.client.status_client",
    "bidcast.broadcast.server.main",
    "bidcast.auction",
]
_READ_ON_IMPORT = {"NUMBA_DISABLE_JIT": "1", "OPENBLAS_NUM_THREADS": "1"}
_CLONE_NEWNET = 0x4000_0000


class Fork:
    """What the tests use of ``subprocess.Popen``. ``network`` names a namespace to enter."""

    def __init__(self, args, *, out, err, env, cwd, prelude, network):
        self.args = args
        self._process = _context().Process(
            target=_run, args=(args, out, err, env, cwd, prelude, network)
        )
        self._process.start()
        self.pid = self._process.pid

    def poll(self):
        return self._process.exitcode

    def wait(self, timeout=None):
        self._process.join(timeout)
        if self.poll() is None:
            raise subprocess.TimeoutExpired(self.args, timeout)
        return self.poll()

    def send_signal(self, number):
        if self.poll() is None:
            with suppress(ProcessLookupError):  # it has only just ended
                os.kill(self.pid, number)

    def terminate(self):
        self.send_signal(signal.SIGTERM)

    def kill(self):
        self.send_signal(signal.SIGKILL)


@cache
def _context():
    from unittest.mock import patch  # which each fork would otherwise import

    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(_PRELOADED)
    with patch.dict(os.environ, _READ_ON_IMPORT):
        forkserver.ensure_running()
    return context


def _run(args, out, err, env, cwd, prelude, network):
    for descriptor, path in (0, os.devnull), (1, out), (2, err):
        with open(path, "r+b") as file:
            os.dup2(file.fileno(), descriptor)
    if network:
        _enter_network(network)
    os.chdir(cwd or ".")
    os.environ.clear()
    os.environ.update(env)
    sys.argv = ["bidcast", *args]
    exec(prelude or "", {})
    from bidcast.__main__ import main

    main()


def _enter_network(name):
    with open(f"/run/netns/{name}") as namespace:
        if ctypes.CDLL(None, use_errno=True).setns(namespace.fileno(), _CLONE_NEWNET):
            raise OSError(ctypes.get_errno(), f"cannot enter the network namespace {name}")
