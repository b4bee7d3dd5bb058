"""One connection to the server: drives the client's protocol with sockets, a clock and a thread."""

import asyncio
import logging
from collections.abc import Awaitable, Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import Any, NamedTuple, TypeVar

from bidcast.broadcast.client.diagnosis import Buffer
from bidcast.broadcast.client.http_client import ControlSocket
from bidcast.broadcast.errors import Interrupted, cause
from bidcast.broadcast.jobs import BlockingJob
from bidcast.broadcast.net import udp
from bidcast.broadcast.net.receive_process import DRAIN
from bidcast.broadcast.net.timer import Timer
from bidcast.broadcast.session.client_protocol import ClientProtocol
from bidcast.broadcast.wire import messages as m

log = logging.getLogger(__name__)

T = TypeVar("T")

_BYE_SECONDS = 5.0
_ROOMY = 1 << 21  # bytes of a socket's buffer, in which datagrams can wait during a nap
_NAP_SECONDS, _NAP_BYTES = 0.008, 3 << 18
# How full that buffer is after a read. The server is told to slow down if a backlog does not
# shrink, or if the buffer is nearly full.
_BACKLOG, _NEARLY_FULL = 0.25, 0.5


class ListenOptions(NamedTuple):
    """Where to listen for datagrams: by default, on the interface that reaches the server."""

    interface: str | None
    buffer: Buffer


class ClientConnection:
    """Runs a ``ClientProtocol`` over a socket, from its construction until ``close``.

    ``stepped(connection, now)`` is called after every step of the protocol, for progress.
    """

    def __init__(
        self,
        control: ControlSocket,
        protocol: ClientProtocol,
        stepped: Callable[["ClientConnection", float], None],
    ) -> None:
        self.protocol, self.adapter = protocol, control.adapter
        self.udp_receiver: udp.UdpReceiver | None = None
        self._naps, self._fill = False, 0.0
        self._loop = asyncio.get_running_loop()
        self._control, self._stepped = control, stepped
        self._failure: Exception | None = None
        self._changed = asyncio.Event()
        self._timer = Timer(self._step, self._fail)
        self._frames: asyncio.Queue[bytes] = asyncio.Queue()
        self._worker = ThreadPoolExecutor(1, "bidcast-jobs")
        self._jobs: set[asyncio.Future[Any]] = set()
        self._reader, self._writer = self._guard(self._read()), self._guard(self._write())
        self.wake()

    async def close(self) -> None:
        """Stop, and leave the socket to its owner."""
        self._timer.stop()
        self._stop_listening()
        self._reader.cancel()
        self._writer.cancel()
        await asyncio.wait([self._reader, self._writer])

    async def finish_jobs(self) -> None:
        """Wait, after ``close``, for what is still being written. It counts as stored."""
        if self._jobs:
            await asyncio.wait(self._jobs)
        self._worker.shutdown()
        if self._failure and not isinstance(self._failure, Interrupted):
            raise self._failure

    def wake(self) -> None:
        self._timer.fire()

    async def until(
        self, condition: Callable[[], T | None], seconds: float | None = None
    ) -> T | None:
        """Wait until the condition gives something, the time is up, or the connection fails."""
        with suppress(TimeoutError):
            async with asyncio.timeout(seconds):
                while not (self._failure or condition()):
                    self._changed.clear()
                    await self._changed.wait()
        if self._failure:
            raise self._failure
        return condition()

    def listen(self, welcome: m.Welcome, options: ListenOptions) -> None:
        """Begin to take the broadcast, or else go on without it."""
        try:
            receiver = self._control.listen(welcome, options.interface, options.buffer.asked)
        except OSError as error:
            log.warning("cannot listen for datagrams: %s", cause(error))
            self.protocol.receiver.stop()
        else:
            self.udp_receiver, self._naps = receiver, options.buffer.granted >= _ROOMY
            if not self._naps:
                receiver.widen()
            self._watch_socket()

    async def say_last(self, message: m.Bye | m.Quit, seconds: float = _BYE_SECONDS) -> None:
        """Send the last message, and give the server time to bring its ledger up to date."""
        self._timer.stop()
        self.protocol.outbox.put(message)
        self._flush(self._loop.time())
        await asyncio.wait([self._reader], timeout=seconds)

    async def flush(self) -> None:
        """Hand what is due to the socket, before the caller perhaps blocks the loop."""
        self._step(self._loop.time())
        await asyncio.sleep(0)

    def _fail(self, error: Exception) -> None:
        if isinstance(self._failure, Interrupted | None):  # our own faults come first
            self._failure = error
        self._changed.set()

    def _guard(self, work: Awaitable[None]) -> asyncio.Future[None]:
        def reap(task: asyncio.Future[None]) -> None:
            self._jobs.discard(task)
            if not task.cancelled() and isinstance(error := task.exception(), Exception):
                self._fail(error)

        task = asyncio.ensure_future(work)
        task.add_done_callback(reap)
        return task

    def _stop_listening(self) -> None:
        if self.udp_receiver:
            self._loop.remove_reader(self.udp_receiver.fileno())
            self.udp_receiver.close()
            self.udp_receiver = None

    def _watch_socket(self) -> None:
        if self.udp_receiver:
            self._loop.add_reader(self.udp_receiver.fileno(), self._on_readable)

    def _on_readable(self) -> None:
        size = self._drain(self._loop.time())
        if self.protocol.receiver.has_news:
            self.wake()
        if self.udp_receiver and self._naps and 0 < size < 0.9 * DRAIN:
            # Waking for each burst costs more than reading it.
            self._loop.remove_reader(self.udp_receiver.fileno())
            rate = self.protocol.receiver.bandwidth.rate
            # Far less comes than the server means to send if many clients share its processor.
            trickle = size < rate * _NAP_SECONDS / 8
            seconds = min(_NAP_SECONDS * (8 if trickle else 1), _NAP_BYTES / rate)
            self._loop.call_later(seconds, self._on_readable)
        elif self._naps:
            self._watch_socket()

    def _drain(self, now: float) -> int:
        """Pass on what waits in the socket, and say how many bytes that was."""
        if not self.udp_receiver:
            return 0
        watched, runs = self.udp_receiver.fileno(), self.udp_receiver.drain()
        for run, size, arrival in runs:
            self.protocol.receiver.datagrams(run, size, now, arrival)
        if self._naps:
            before = self._fill
            self._fill = self.udp_receiver.fill if runs else 0.0
            # A backlog that shrinks is harmless: it piled up while one lot was decoded.
            has_lasting_backlog = before > _BACKLOG and self._fill >= before
            if has_lasting_backlog or self._fill > _NEARLY_FULL:
                self.protocol.receiver.falling_behind(now)
        if self.udp_receiver.fileno() != watched:
            self._loop.remove_reader(watched)
            self._watch_socket()
        return sum(len(run) for run, _, _ in runs)

    def _step(self, now: float) -> float:
        protocol = self.protocol
        if protocol.detached:  # leaving the group lets a switch stop flooding our link
            self._stop_listening()
        self._drain(now)  # or we would ask for repair of what lies in the socket
        protocol.tick(now)
        for job in protocol.take_jobs():
            running = self._loop.run_in_executor(self._worker, job.work)
            self._jobs.add(self._guard(self._finish_job(job, running)))
        self._stepped(self, now)
        self._flush(now)
        self._changed.set()
        return protocol.due

    def _flush(self, now: float) -> None:
        while messages := self.protocol.outbox.take(now):
            if frame := self.adapter.to_server(messages):
                self._frames.put_nowait(frame)

    async def _finish_job(self, job: BlockingJob, running: asyncio.Future[Any]) -> None:
        job.done(await running, self._loop.time())
        self.wake()

    async def _read(self) -> None:
        while True:
            for message in self.adapter.from_server(await self._control.receive()):
                self.protocol.receive(message, self._loop.time())
            self.wake()

    async def _write(self) -> None:
        while True:
            await self._control.send(await self._frames.get())
