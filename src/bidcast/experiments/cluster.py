"""The workers of a Dask cluster. Its scheduler reruns what a lost worker was doing."""

import logging
import pickle
from collections.abc import Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager
from typing import Any, cast

from bidcast.experiments.local import Pending, RunBatch, Workers
from bidcast.experiments.trials import USERS_FAULT
from bidcast.model.errors import InputError, LimitError, quote
from bidcast.runtime.extras import require

CONNECT_SECONDS = 10

_BACKLOG = 2048


class _Sealed:
    """A batch that runs when it is unpickled.

    A worker that cannot unpack a task falls silent for ever. It can always unpack bytes, and then
    a missing bidcast is the task's own error. The scheduler needs no bidcast at all.
    """

    def __init__(self, run_batch: RunBatch, batch: object) -> None:
        self._run_batch, self._batch = run_batch, batch

    def __reduce__(self) -> tuple[Any, ...]:
        return self._run_batch, (self._batch,)


@contextmanager
def cluster_workers(address: str) -> Iterator[Workers]:
    """Connect to a scheduler, such as ``tcp://127.0.0.1:8786``."""
    distributed = require("distributed", "--scheduler")
    lost = f"lost the scheduler at {quote(address)}; the same command resumes the work"
    with _quiet(), _connect(distributed, address) as client:
        if not client.nthreads():
            logging.getLogger("bidcast").warning("the cluster has no workers yet; waiting for one")
        executor = client.get_executor(pure=False)

        def submit(run_batch: RunBatch, batch: object) -> Pending:
            sealed = pickle.dumps(_Sealed(run_batch, batch))
            return cast(Pending, executor.submit(pickle.loads, sealed))

        def check_connection() -> None:
            if client.status != "running":
                raise LimitError(lost)

        try:
            yield Workers(submit, _BACKLOG, check_connection)
        except distributed.KilledWorker:
            raise LimitError(
                "one batch killed several workers in turn, perhaps for lack of memory"
            ) from None
        except (CancelledError, distributed.client.ClosedClientError):
            raise LimitError(lost) from None
        except (ImportError, AttributeError, TypeError) as error:
            if any(note.startswith(USERS_FAULT) for note in getattr(error, "__notes__", ())):
                raise
            raise InputError(
                "a worker cannot run bidcast, or a module that your functions need; install this "
                "version on every worker "
                f"({quote(str(error))})"
            ) from error


def _connect(distributed: Any, address: str) -> Any:
    try:
        return distributed.Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
    except OSError:
        raise InputError(f"no Dask scheduler answers at {quote(address)}") from None
    except (ValueError, TypeError, RuntimeError) as error:
        raise InputError(f"cannot use the scheduler address {quote(address)}: {error}") from None


@contextmanager
def _quiet() -> Iterator[None]:
    """Dask logs a traceback for each failure that we report in one line."""
    logger = logging.getLogger("distributed")
    level = logger.level
    logger.setLevel(logging.CRITICAL)
    try:
        yield
    finally:
        logger.setLevel(level)
