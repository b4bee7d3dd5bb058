"""Running the user's commands: one at a time, within a time limit, and never past the fetch."""

import math
import os
import subprocess
import sys
import time
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple, Protocol

from bidcast.broadcast.errors import cause, measure
from bidcast.broadcast.fs.walk import ProgressCallback
from bidcast.broadcast.install import hook_guard
from bidcast.broadcast.install.record import Hook
from bidcast.broadcast.mirror.trust import Release
from bidcast.broadcast.options import HookOptions
from bidcast.broadcast.wire.manifest import digest
from bidcast.model.errors import InputError, quote

_POLL_SECONDS = 0.01
# A service manager signals the hook and the fetch at about the same time. So a failure counts only
# if the fetch has not been stopped this long after it.
_STOP_SECONDS = 0.5
# The other variables stand for options, which a hook's own bidcast commands must not pick up.
_INHERITED = "BIDCAST_THREADS", "BIDCAST_FOLDER_CACHE"
# The shell tells the guard its session before the command begins. The command's output goes to
# standard error, since standard output is for the fetch's own result.
_LAUNCHER = 'echo $$ && exec /bin/sh -c "$1" >&2'
# Read now, since bidcast's own files may be replaced while a follower runs.
_GUARD_PROGRAM = Path(hook_guard.__file__).read_text("utf-8")


class HookCall(NamedTuple):
    """One run of a hook. ``lock`` is the descriptor by which hooks exclude each other."""

    hook: Hook
    release: Release
    previous_id: str
    folder: Path
    lock: int | None


class Hooks(Protocol):
    """The hooks that the user gave. ``identity`` changes when those that judge a release do."""

    given: Collection[Hook]
    identity: str

    def run(self, call: HookCall, progress: ProgressCallback) -> str:
        """Say how the hook failed, if it did. If ``progress`` raises, the hook is ended."""


class ShellHooks:
    """Hooks that are command lines. A release's name is the server's text, so it stays out."""

    def __init__(self, options: HookOptions) -> None:
        commands = {
            Hook.BEFORE: options.before,
            Hook.EXEC: options.exec,
            Hook.CHECK: options.check,
            Hook.ON_ROLLBACK: options.on_rollback,
        }
        self._commands = {hook: command for hook, command in commands.items() if command}
        for hook, command in self._commands.items():
            if not isinstance(command, str) or "\0" in command:
                raise InputError(f"{hook} must be a command line, not {quote(command)}")
        self.given: Collection[Hook] = self._commands.keys()
        judges = (options.exec or "") + (f"\0{options.check}" if options.check else "")
        self.identity = digest(os.fsencode(judges)).hex()[:16]
        self._limit = math.inf
        if options.hook_timeout is not None:
            self._limit = measure(options.hook_timeout, "--hook-timeout")

    def run(self, call: HookCall, progress: ProgressCallback) -> str:
        try:
            with _started(self._commands[call.hook], _environment(call), call.lock) as process:
                status = _await(process, self._limit, progress)
                stop_by = time.monotonic() + _STOP_SECONDS
                while status and time.monotonic() < stop_by:
                    _pause(progress)
        except TimeoutError:
            return f"{call.hook} ran out of its {self._limit:g} s"
        except OSError as error:
            return f"{call.hook} could not start: {cause(error)}"
        if status < 0:
            return f"{call.hook} was killed by signal {-status}"
        return f"{call.hook} exited with status {status}" if status else ""


def _environment(call: HookCall) -> dict[str, str]:
    inherited = {
        name: value
        for name, value in os.environ.items()
        if name in _INHERITED or not name.startswith("BIDCAST_")
    }
    return inherited | {
        "BIDCAST_RELEASE_ID": call.release.id,
        "BIDCAST_RELEASE_NAME": call.release.name,
        "BIDCAST_RELEASE_DIR": os.path.abspath(call.folder),
        "BIDCAST_PREVIOUS_ID": call.previous_id,
    }


@contextmanager
def _started(
    command: str, environment: Mapping[str, str], lock: int | None
) -> Iterator["subprocess.Popen[bytes]"]:
    """A running command. All its processes are ended if the block raises, or we are killed."""
    if sys.platform == "win32":
        with subprocess.Popen(
            command, shell=True, env=environment, stdin=subprocess.DEVNULL, stdout=sys.__stderr__
        ) as process:
            try:
                yield process
            finally:
                process.kill()
        return
    with subprocess.Popen(
        [sys.executable, "-I", "-S", "-c", _GUARD_PROGRAM],
        stdin=subprocess.PIPE,
        stdout=subprocess.DEVNULL,
        pass_fds=[] if lock is None else [lock],  # the next hook waits until this one is over
        start_new_session=True,
    ) as guard:
        try:
            process = subprocess.Popen(
                ["/bin/sh", "-c", _LAUNCHER, "sh", command],
                env=environment,
                stdin=subprocess.DEVNULL,
                stdout=guard.stdin,
                start_new_session=True,
            )
            try:
                yield process
            except BaseException:
                hook_guard.end_session(process.pid)
                process.poll()
                raise
        finally:
            guard.kill()


def _await(process: "subprocess.Popen[bytes]", seconds: float, progress: ProgressCallback) -> int:
    end = time.monotonic() + seconds
    while (status := process.poll()) is None:
        if time.monotonic() >= end:
            raise TimeoutError
        _pause(progress)
    return status


def _pause(progress: ProgressCallback) -> None:
    progress("", 0, None)
    time.sleep(_POLL_SECONDS)
