"""The client's work on its folder: one piece at a time, in a thread, and outlasting connections."""

import asyncio
from collections.abc import Callable, Coroutine
from contextlib import suppress
from typing import Any, TypeVar

from bidcast.broadcast.client.connection import ClientConnection
from bidcast.broadcast.errors import ProtocolError, Stopped, TransferError
from bidcast.broadcast.fs.walk import ProgressCallback
from bidcast.model.errors import InputError

T = TypeVar("T")
Work = Callable[[], Coroutine[Any, Any, None]]

_TICK_SECONDS = 0.1


class DiskWork:
    """Runs work on the folder in order. ``on_tick`` is called often for as long as any runs."""

    def __init__(self, progress: ProgressCallback, on_tick: Callable[[], None]) -> None:
        self._progress, self._on_tick = progress, on_tick
        self._task: asyncio.Task[None] | None = None
        self._closed: list[ClientConnection] = []  # and perhaps still at their jobs
        self._stage: tuple[str, int, int | None] = ("", 0, None)
        self._is_stopping = False

    @property
    def is_busy(self) -> bool:
        return bool(self._task and not self._task.done())

    def report(self, stage: str, done: int, total: int | None) -> None:
        """Take the progress of work in a thread, and end that work if the fetch is stopping."""
        self._stage = stage, done, total
        if self._is_stopping:
            raise Stopped("the fetch is stopping")

    def comes_after(self, connection: ClientConnection) -> None:
        """Have later work wait for what a closed connection is still writing."""
        self._closed.append(connection)

    async def do(self, work: Work, connection: ClientConnection | None) -> None:
        """Do work once any earlier work is done.

        If the connection fails meanwhile, this raises at once and the work goes on. The client can
        then connect again, rather than be taken for dead while it hashes or copies for minutes.
        """
        await self.wait(connection)
        self.start_if_free(work)
        await self.wait(connection)

    def start_if_free(self, work: Work) -> None:
        """Begin work in the background, or raise the failure of the last."""
        if not self.is_busy:
            self._reap()
            self._task = asyncio.create_task(self._after_jobs(work))

    async def wait(self, connection: ClientConnection | None) -> None:
        if task := self._task:
            if connection:
                task.add_done_callback(lambda _: connection.wake())
                await connection.until(task.done)
            elif not task.done():
                await asyncio.wait([task])
            self._reap()

    async def settle(self) -> None:
        """Wait for all work of a transfer that has failed. Its further failures add nothing."""
        with suppress(TransferError):
            await self.wait(None)
        while self._closed:
            with suppress(TransferError, InputError, ProtocolError):
                await self._closed.pop(0).finish_jobs()

    async def in_thread(self, work: Callable[[], T]) -> T:
        """Run blocking work in a thread. Even if cancelled, wait for it: it uses the folder."""
        self._stage = "", 0, None
        job = asyncio.get_running_loop().run_in_executor(None, work)
        try:
            while True:
                done, _ = await asyncio.wait([job], timeout=_TICK_SECONDS)
                stage, amount, total = self._stage
                if stage not in ("", "fetching"):
                    self._progress(stage, amount, total)
                self._on_tick()
                if done:
                    return job.result()
        finally:
            self._is_stopping |= not job.done()
            with suppress(Exception):
                await job

    def stop(self) -> None:
        """Have the work end. Say so at once, or a hook that dies with us would count as failed."""
        self._is_stopping = True

    async def close(self) -> None:
        self.stop()
        if task := self._task:
            task.cancel()
            await asyncio.gather(task, return_exceptions=True)
        await asyncio.gather(*(each.finish_jobs() for each in self._closed), return_exceptions=True)

    def _reap(self) -> None:
        task, self._task = self._task, None
        if task:
            task.result()

    async def _after_jobs(self, work: Work) -> None:
        while self._closed:
            try:
                await self._closed[0].finish_jobs()
            except Exception:
                del self._closed[0]
                raise
            del self._closed[0]  # not before, since ``close`` must wait for it if we are cancelled
        await work()
