"""Ends all the processes of a hook, even if the fetch that started it is killed.

A hook has a session of its own. What it starts stays in that session, also under ``timeout``, which
leaves only the process group. A daemon leaves the session on purpose, and is spared.

This file is also run as a program, beside each hook, so it imports nothing of bidcast.
"""

import os
import signal
import sys
import time
from contextlib import suppress

_GRACE_SECONDS = 2.0  # between SIGTERM and SIGKILL
_POLL_SECONDS = 0.02


def end_session(session: int) -> None:
    """Ask every process of a session to end, and kill those that do not."""
    _send(session, signal.SIGTERM)
    _send(session, signal.SIGCONT)
    kill_at = time.monotonic() + _GRACE_SECONDS
    # One that is stuck in the kernel, or is another user's, cannot be waited for.
    while _members(session) and time.monotonic() < kill_at + _GRACE_SECONDS:
        if time.monotonic() >= kill_at:
            _send(session, signal.SIGKILL)
        time.sleep(_POLL_SECONDS)


def _send(session: int, number: int) -> None:
    for process in _members(session):
        with suppress(OSError):
            os.kill(process, number)


def _members(session: int) -> list[int]:
    """The live processes of a session. Without ``/proc`` its first group stands for it."""
    if not os.path.exists("/proc/self/stat"):
        try:
            os.kill(-session, 0)
        except OSError:
            return []
        return [-session]
    members = []
    for name in filter(str.isdigit, os.listdir("/proc")):
        with suppress(OSError, ValueError), open(f"/proc/{name}/stat", "rb") as file:
            state, _parent, _group, its_session, *_ = file.read().rpartition(b")")[2].split()
            if int(its_session) == session and state != b"Z":
                members.append(int(name))
    return members


def main() -> None:
    """Read a session's number, and end it when the input does. The fetch kills us before that."""
    signal.signal(signal.SIGTERM, signal.SIG_IGN)
    if session := sys.stdin.read().strip():
        end_session(int(session))


if __name__ == "__main__":
    main()
