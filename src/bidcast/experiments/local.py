"""Worker processes on this machine, which end when their parent does, however it ends."""

import logging
import multiprocessing
import os
import signal
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import BrokenExecutor, Future, ProcessPoolExecutor
from contextlib import contextmanager, suppress
from multiprocessing.connection import Connection
from typing import Any, NamedTuple

from bidcast.model.errors import LimitError

Pending = Future[Any]
RunBatch = Callable[[Any], Any]  # a function that a worker can import, from a batch to its results


class Workers(NamedTuple):
    """Somewhere to run batches: local processes, or a cluster."""

    submit: Callable[[RunBatch, Any], Pending]
    backlog: int  # how many batches to keep submitted
    poll: Callable[[], None] = lambda: None  # called now and then while waiting


@contextmanager
def local_workers(jobs: int) -> Iterator[Workers]:
    """``jobs`` processes; for one job, this process."""
    if jobs == 1:
        yield Workers(_run_here, 1)
        return
    context = multiprocessing.get_context("spawn")  # forking is unsafe once a solver has threads
    ours, theirs = context.Pipe()
    pool = ProcessPoolExecutor(jobs, context, _start_worker, (theirs,))
    said: set[str] = set()

    def submit(run_batch: RunBatch, batch: object) -> Pending:
        with _interrupts_held():
            return pool.submit(run_batch, batch)

    def relay() -> None:
        while ours.poll():
            if (message := ours.recv()) not in said:
                said.add(message)
                logging.getLogger("bidcast").warning(message)

    try:
        yield Workers(submit, 4 * jobs, relay)
    except BrokenExecutor:
        raise LimitError(
            "a worker process died, perhaps for lack of memory, or because a script lacks the "
            "guard if __name__ == '__main__'; the same command with fewer --jobs resumes the work"
        ) from None
    finally:
        ours.close()
        pool.shutdown(cancel_futures=True)
        theirs.close()


def _run_here(run_batch: RunBatch, batch: object) -> Pending:
    future = Pending()
    future.set_result(run_batch(batch))
    return future


@contextmanager
def _interrupts_held() -> Iterator[None]:
    """A worker started meanwhile inherits the mask, so Ctrl-C cannot hit it while it imports."""
    if not hasattr(signal, "pthread_sigmask"):
        yield
        return
    before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


def _start_worker(parent: Connection) -> None:
    class Relay(logging.Handler):
        """Sends a worker's log messages to its parent."""

        def emit(self, record: logging.LogRecord) -> None:
            with suppress(OSError):
                parent.send(record.getMessage())

    def end_with_parent() -> None:
        with suppress(EOFError, OSError):
            parent.recv()  # nothing is ever sent; the pipe just closes
        os._exit(0)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    logging.getLogger("bidcast").addHandler(Relay())
    threading.Thread(target=end_with_parent, daemon=True).start()
