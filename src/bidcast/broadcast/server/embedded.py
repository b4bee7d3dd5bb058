"""A server inside a Python program, on a thread of its own."""

import asyncio
import dataclasses
import os
import threading
from concurrent.futures import FIRST_COMPLETED, CancelledError, Future, wait
from contextlib import suppress
from pathlib import Path
from typing import Any, Self

from bidcast.broadcast.errors import TransferError, checked_path
from bidcast.broadcast.market.auction_config import AuctionConfig
from bidcast.broadcast.net import timer
from bidcast.broadcast.server.main import Running, Summary, run_server
from bidcast.broadcast.server.settings import Settings
from bidcast.model.errors import InputError, LimitError, quote

_OPTIONS = {field.name for field in dataclasses.fields(Settings)} - {"folder", "state", "auction"}
_AUCTION_OPTIONS = "code", "rule", "cost", "max_width", "deadline", "time_limit"


class Server:
    """Serves a folder, or one file, as ``bidcast serve`` does, on a thread of its own.

    Constructing it returns once the folder has been read. Its attribute ``address`` then has the
    ``HOST:PORT`` to fetch from. It stops at the end of a ``with`` block, or on ``stop``.

    Args:
        folder: What to serve.
        state: The folder for the ledger, which is made if need be.
        options: The options of ``bidcast serve``, with ``_`` for ``-``: for example
            ``code="erasure"``, ``port=0`` or ``gather=60``.

    Raises:
        InputError: An option is bad, or the folder, the ledger or the port cannot be used.
        LimitError: The folder has too many files or pieces.
        TransferError: The server ended before it had read the folder.
    """

    def __init__(
        self, folder: str | os.PathLike[str], state: str | os.PathLike[str], **options: Any
    ) -> None:
        settings = _settings(checked_path(folder, "folder"), checked_path(state, "state"), options)
        started: Future[tuple[Running, asyncio.AbstractEventLoop]] = Future()
        self._ended: Future[Summary] = Future()

        def serving(running: Running) -> None:
            started.set_result((running, asyncio.get_running_loop()))

        def run() -> None:
            try:
                work = run_server(settings, lambda *_: None, serving, signals=False)
                self._ended.set_result(timer.run(work))
            except BaseException as error:
                self._ended.set_exception(error)
            started.cancel()

        threading.Thread(target=run, name="bidcast-server", daemon=True).start()
        with suppress(CancelledError):
            self._running, self._loop = started.result()
            self.address = self._running.address
            return
        self.wait()
        raise TransferError("the server ended before it had read its folder")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.stop()

    def status(self) -> dict[str, Any]:
        """What ``bidcast status --json`` shows, now or as the server ended."""
        asked: Future[Any] = Future()
        with suppress(RuntimeError):  # its loop has closed
            self._loop.call_soon_threadsafe(lambda: asked.set_result(self._running.http.status()))
        wait([asked, self._ended], return_when=FIRST_COMPLETED)
        return dict(asked.result() if asked.done() else self._ended.result().status)

    def reload(self) -> None:
        """Read the tokens and the folder again, as SIGHUP makes the command do."""
        with suppress(RuntimeError):
            self._loop.call_soon_threadsafe(self._running.http.reload)

    def wait(self) -> dict[str, Any]:
        """Wait until the server ends, as by ``exit_after``, and give its last status.

        Raises:
            LimitError: Its ``timeout`` ran out.
            TransferError: It could not go on, as when the ledger cannot be read.
        """
        if (summary := self._ended.result()).timed_out:
            raise LimitError("the timeout ran out")
        return dict(summary.status)

    def stop(self) -> None:
        """Send the clients away, close the ledger, and end the server.

        Raises:
            TransferError: It had already failed.
        """
        with suppress(RuntimeError):
            self._loop.call_soon_threadsafe(self._running.engine.end)
        self._ended.result()


def _settings(folder: Path, state: Path, options: dict[str, Any]) -> Settings:
    terms = {key: options.pop(key) for key in _AUCTION_OPTIONS if key in options}
    if unknown := options.keys() - _OPTIONS:
        raise InputError(f"a server has no option {quote(min(unknown))}")
    if options.get("credentials") is not None:
        options["credentials"] = checked_path(options["credentials"], "credentials")
    for repeatable in ("exclude", "canary"):
        if isinstance(options.get(repeatable), str):
            options[repeatable] = [options[repeatable]]
    is_paced = options.get("soak") is not None or options.get("batch") is not None
    if options.get("history") or options.get("canary") or is_paced:
        terms.setdefault("code", "erasure")
    auction = AuctionConfig.from_options(**terms)
    return Settings(folder=folder, state=state, auction=auction, **options)
