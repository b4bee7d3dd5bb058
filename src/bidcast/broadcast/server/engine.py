"""Drives the server's protocol with a real clock, threads for its jobs, and the UDP socket."""

import asyncio
import errno
import logging
import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

from bidcast.broadcast.errors import Problems, Stopped, cause
from bidcast.broadcast.fleet.roster_file import RosterFile
from bidcast.broadcast.fs.history import History
from bidcast.broadcast.fs.source import Source
from bidcast.broadcast.fs.walk import ProgressCallback
from bidcast.broadcast.jobs import BlockingJob
from bidcast.broadcast.market.ledger import Ledger
from bidcast.broadcast.net.timer import Timer
from bidcast.broadcast.net.udp import UdpSender
from bidcast.broadcast.session.server_config import ServerConfig
from bidcast.broadcast.session.server_protocol import ServerProtocol
from bidcast.broadcast.transport.sender import Sender
from bidcast.broadcast.wire.datagrams import Datagrams

log = logging.getLogger(__name__)

_COMPLAINT_SECONDS = 30.0  # for which ``status`` shows a failure to send
# While the interface is away, datagrams wait for it. Clients would take their loss for a firewall.
_INTERFACE_AWAY = errno.ENODEV, errno.ENXIO, errno.ENETDOWN, errno.ENETUNREACH, errno.EADDRNOTAVAIL
_AWAY_SECONDS, _RETRY_SECONDS = 10.0, 0.05

WatcherStarter = Callable[[Callable[[bool], object], Problems], None]


class Engine:
    """Runs a ``ServerProtocol``. Whoever changes the protocol then calls ``wake``.

    ``opened`` is done once the folder has first been read, which ``progress`` follows. ``ended``
    gets ``None`` when the server is to stop, or the error that stopped it. Once there
    is a follower, ``start_watcher`` gets what to call, from any thread, as the folder changes.
    Background tasks that fail without ending the server say so in ``problems``.
    """

    def __init__(
        self,
        config: ServerConfig,
        source: Source,
        ledger: Ledger,
        roster: RosterFile,
        udp_sender: UdpSender,
        progress: ProgressCallback,
        start_watcher: WatcherStarter,
        history: History | None = None,
    ) -> None:
        self._loop = asyncio.get_running_loop()
        self.opened: asyncio.Future[None] = self._loop.create_future()
        self.ended: asyncio.Future[Exception | None] = self._loop.create_future()
        self.protocol = ServerProtocol(
            config, source, ledger, roster, udp_sender.destination, self._watch, history
        )
        self.problems = Problems(log)
        self._progress = progress
        self._start_watcher: WatcherStarter | None = start_watcher
        self._ordered_jobs = ThreadPoolExecutor(1, "bidcast-clearing")
        self._running: set[asyncio.Future[Any]] = set()
        self._timer = Timer(self._step, self.end)
        self._transmitter = Transmitter(
            self.protocol.sender, udp_sender, self.wake, self.end, self.problems
        )
        self.wake()

    def wake(self) -> None:
        self._timer.fire()

    def end(self, error: Exception | None = None) -> None:
        self._timer.stop()
        if not self.ended.done():
            self._transmitter.stop()
            self.ended.set_result(error)

    async def wait_for(self, event: asyncio.Future[Any], seconds: float | None = None) -> bool:
        """Wait until the event has happened or the server has ended, and say whether either has."""
        either = [event, self.ended]
        done, _ = await asyncio.wait(either, timeout=seconds, return_when=asyncio.FIRST_COMPLETED)
        return bool(done)

    async def close(self) -> None:
        """Stop, let the ledger catch up with what clients have confirmed, and close it."""
        self.end()
        self._start_jobs()
        if self._running:
            await asyncio.wait(self._running)
        self._ordered_jobs.shutdown()
        self.protocol.close_ledger()

    def _watch(self, stage: str, done: int, total: int | None) -> None:
        """The progress of long work in any thread, which it cuts short when the server stops."""
        if self.ended.done():
            raise Stopped("the server is stopping")
        if not self.opened.done():
            self._progress(stage, done, total)

    def _step(self, now: float) -> float:
        due = self.protocol.tick(now)
        self._start_jobs()
        self._transmitter.wake()
        if self.protocol.seller.has_opened and not self.opened.done():
            self.opened.set_result(None)
        if self._start_watcher and self.protocol.membership.followers:
            self._start_watcher(self._on_settling, self.problems)
            self._start_watcher = None
        if self.protocol.is_done:
            self.end()
        return due

    def _on_settling(self, settling: bool) -> None:
        """Called from the watcher's thread."""
        self._loop.call_soon_threadsafe(self.protocol.snapshots.set_settling, settling)
        self._loop.call_soon_threadsafe(self.wake)

    def _start_jobs(self) -> None:
        for job in self.protocol.take_jobs() + self.protocol.sender.take_jobs():
            executor = self._ordered_jobs if job.ordered else None
            running = self._loop.run_in_executor(executor, job.work)
            self._running.add(running)
            running.add_done_callback(partial(self._finish_job, job))

    def _finish_job(self, job: BlockingJob, running: asyncio.Future[Any]) -> None:
        self._running.discard(running)
        try:
            job.done(running.result(), self._loop.time())
        except Exception as error:
            self.end(error)
        self.wake()


class Transmitter:
    """Feeds the sender's datagrams to the socket, on time.

    ``finished`` is called when a burst has ended, of which the clients must be told.
    """

    def __init__(
        self,
        sender: Sender,
        udp_sender: UdpSender,
        finished: Callable[[], None],
        fail: Callable[[Exception], None],
        problems: Problems,
    ) -> None:
        self._loop = asyncio.get_running_loop()
        self._sender, self._udp_sender, self._finished = sender, udp_sender, finished
        self._timer = Timer(self._step, fail)
        self._unsent: list[Datagrams] = []
        self._problems, self._failing_since = problems, math.inf
        self._forgetting: asyncio.TimerHandle | None = None

    def wake(self) -> None:
        if not self._unsent:
            self._timer.set(self._sender.due)

    def stop(self) -> None:
        self._timer.stop()
        self._loop.remove_writer(self._udp_sender.socket)

    def _step(self, now: float) -> float:
        sender, udp_sender = self._sender, self._udp_sender
        if self._unsent:
            self._loop.remove_writer(udp_sender.socket)
        burst, self._unsent = self._unsent or sender.poll(now), []
        try:
            self._unsent = udp_sender.send(burst, sender.batch)
            self._failing_since = math.inf
        except OSError as error:
            self._failing_since = min(self._failing_since, now)
            if error.errno in _INTERFACE_AWAY and now < self._failing_since + _AWAY_SECONDS:
                self._unsent = burst
                return now + _RETRY_SECONDS
            # To the clients this is loss, and they know what to do.
            self._complain(f"cannot send to {udp_sender.destination[0]}: {cause(error)}")
        if self._unsent:
            self._loop.add_writer(udp_sender.socket, self._timer.fire)
            return math.inf
        if sender.finished:
            self._finished()
        return sender.due

    def _complain(self, problem: str) -> None:
        self._problems.note("sending", problem)
        if self._forgetting:
            self._forgetting.cancel()
        self._forgetting = self._loop.call_later(
            _COMPLAINT_SECONDS, self._problems.clear, "sending"
        )
