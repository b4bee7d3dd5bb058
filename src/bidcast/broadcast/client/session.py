"""One connection to the server: drives a bidder with real sockets, a clock and a disk."""

import asyncio
import logging
import socket
from collections.abc import Callable
from contextlib import ExitStack, suppress
from typing import NamedTuple

from aiohttp import ClientWebSocketResponse, WSMsgType

from bidcast.broadcast import udp
from bidcast.broadcast.alarm import Alarm
from bidcast.broadcast.client.channel import Busy, Interrupted
from bidcast.broadcast.client.store import Store
from bidcast.broadcast.errors import TransferError, cause
from bidcast.broadcast.protocol import messages as m
from bidcast.broadcast.protocol.bidder import Bidder
from bidcast.broadcast.protocol.datagrams import MAX_DATAGRAM

log = logging.getLogger(__name__)

_COMMIT_SECONDS = 0.5  # paid chunks are synced and confirmed in batches
_BYE_SECONDS = 5.0
_DRAIN = 4096  # datagrams in one go, so that a flood cannot shut the control channel out


class Tuning(NamedTuple):
    """Where to listen for datagrams: by default, on the interface that reaches the server."""

    interface: str | None
    receive_buffer: int


async def receive_frame(control: ClientWebSocketResponse) -> list[m.FromServer]:
    frame = await control.receive()
    if frame.type is not WSMsgType.BINARY:
        silent = isinstance(control.exception(), TimeoutError)
        raise Interrupted("it stopped answering" if silent else "the connection was closed")
    messages = m.parse_from_server(frame.data)
    for message in messages:
        if isinstance(message, m.Refused):
            if message.retry:
                raise Busy(message.reason)
            raise TransferError(f"the server ended the transfer: {message.reason}")
    return messages


class Session:
    """``stepped(now)`` is called after every step, for progress."""

    def __init__(
        self,
        control: ClientWebSocketResponse,
        bidder: Bidder,
        store: Store,
        stepped: Callable[[float], None],
    ) -> None:
        self._loop = asyncio.get_running_loop()
        self._control, self._bidder, self._store, self._stepped = control, bidder, store, stepped
        self._failure: asyncio.Future[None] = self._loop.create_future()
        self._alarm = Alarm(self._step, self._failure.set_exception)
        self._frames: asyncio.Queue[bytes] = asyncio.Queue()
        self._work = asyncio.Event()
        self._udp: socket.socket | None = None

    async def run(self, welcome: m.Welcome, tuning: Tuning) -> None:
        """Return once every wanted file is in place."""
        with ExitStack() as stack:
            self._listen(welcome, tuning, stack)
            stack.callback(self._alarm.stop)
            self._alarm.ring()
            reader, keeper = asyncio.create_task(self._read()), asyncio.create_task(self._keep())
            tasks = reader, keeper, asyncio.create_task(self._write())
            try:
                await asyncio.wait([*tasks, self._failure], return_when=asyncio.FIRST_COMPLETED)
                for task in (self._failure, keeper, reader):  # our own faults come first
                    if task.done():
                        task.result()
                self._bidder.outbox.put(m.Bye())
                self._alarm.ring()
                await asyncio.wait([reader], timeout=_BYE_SECONDS)
            finally:
                for task in tasks:
                    task.cancel()
                await asyncio.gather(*tasks, return_exceptions=True)

    def _listen(self, welcome: m.Welcome, tuning: Tuning, stack: ExitStack) -> None:
        address = tuning.interface or self._control.get_extra_info("sockname", [udp.LOOPBACK])[0]
        try:
            receiver = udp.open_receiver(
                welcome.group, welcome.port, address, tuning.receive_buffer
            )
        except OSError as error:
            log.warning("cannot listen for datagrams: %s", cause(error))
            self._bidder.receiver.deaf = True
            return
        self._udp = stack.enter_context(receiver)
        self._loop.add_reader(receiver, self._readable)
        stack.callback(self._loop.remove_reader, receiver)

    def _readable(self) -> None:
        receiver = self._bidder.receiver
        self._drain(self._loop.time())
        if receiver.ended:
            self._alarm.ring()

    def _drain(self, now: float) -> None:
        if self._udp:
            receive, take = self._udp.recv, self._bidder.receiver.datagram
            with suppress(OSError):  # usually: there are no more
                for _ in range(_DRAIN):
                    take(receive(MAX_DATAGRAM + 1), now)

    def _step(self, now: float) -> float:
        self._drain(now)  # or we would ask for repair of what lies in the socket
        self._bidder.tick(now)
        if messages := self._bidder.outbox.take(now):
            self._frames.put_nowait(m.pack(messages))
        if self._store.complete or (self._bidder.admitted and not self._store.unfinished):
            self._work.set()
        self._stepped(now)
        return self._bidder.due

    async def _read(self) -> None:
        while True:
            for message in await receive_frame(self._control):
                self._bidder.receive(message, self._loop.time())
            self._alarm.ring()

    async def _write(self) -> None:
        while True:
            frame = await self._frames.get()
            with suppress(ConnectionError):  # the reader finds out why
                await self._control.send_bytes(frame)

    async def _keep(self) -> None:
        while True:
            with suppress(TimeoutError):
                async with asyncio.timeout(_COMMIT_SECONDS):
                    await self._work.wait()
            self._work.clear()
            last = self._bidder.admitted and not any(self._store.unfinished.values())
            receipts = self._bidder.take_receipts()
            await commit(self._store, receipts)
            self._bidder.confirm(receipts, self._loop.time())
            self._alarm.ring()
            if last:
                return


async def commit(store: Store, chunks: list[int]) -> None:
    """Sync chunks and put complete files in place, off the event loop and to the end."""
    files = store.complete.copy()
    if not (chunks or files):
        return
    job = asyncio.get_running_loop().run_in_executor(None, store.commit, chunks, files)
    try:
        await asyncio.shield(job)
    finally:
        await job  # even if cancelled: the thread uses the folder, which is about to close
        del store.complete[: len(files)]  # only now: after a failure they must be tried again
        for file in files:
            del store.unfinished[file]
