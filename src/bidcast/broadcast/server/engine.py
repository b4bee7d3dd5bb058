"""Drives the auctioneer with a real clock, a UDP socket and a thread that clears rounds."""

import asyncio
import logging
import math
import secrets
import socket
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

from bidcast.broadcast.alarm import Alarm
from bidcast.broadcast.errors import cause
from bidcast.broadcast.protocol import messages as m
from bidcast.broadcast.protocol.auctioneer import Auctioneer
from bidcast.broadcast.protocol.peer import Peer
from bidcast.broadcast.protocol.rounds import Entry, Rules
from bidcast.broadcast.protocol.sender import Sender
from bidcast.broadcast.server.clearing import Clearing
from bidcast.broadcast.server.source import Source

log = logging.getLogger(__name__)

_COMPLAINT_SECONDS = 30.0


class Engine:
    """``ended`` gets ``None`` when the server is told to stop, or the error that stopped it."""

    def __init__(
        self, source: Source, clearing: Clearing, rules: Rules, *, rate: float, wait_for: int
    ) -> None:
        self._loop = asyncio.get_running_loop()
        self.source, self.rules = source, rules
        self.sender = Sender(secrets.token_bytes(m.TAG_SIZE), rate)
        self.auctioneer = Auctioneer(source.manifest, rules, self.sender, clearing.owed())
        self.ended: asyncio.Future[Exception | None] = self._loop.create_future()
        self.destination = ("", 0)
        self._clearing = clearing
        self._worker = ThreadPoolExecutor(1, "bidcast-clearing")  # one, so the ledger keeps order
        self._tasks: set[asyncio.Future[None]] = set()
        self._alarm = Alarm(self._step, self.end)
        self._posts: dict[Peer, Callable[[list[m.FromServer]], None]] = {}
        self._wait_for, self._warm = wait_for, False
        self._joined: set[str] = set()
        self._udp: socket.socket | None = None
        self._unsent: list[bytes] = []
        self._complained = -math.inf

    def broadcast_on(self, udp: socket.socket, group: str) -> None:
        self._udp, self.destination = udp, (group, udp.getsockname()[1])

    def warmed(self) -> None:
        self._warm = True
        log.info("ready")
        self._alarm.ring()

    def stop_waiting(self) -> None:
        self._wait_for = 0
        self._alarm.ring()

    def join(
        self, hello: m.Hello, nonce: bytes, post: Callable[[list[m.FromServer]], None]
    ) -> Peer:
        """Admit a client. ``post`` sends it a frame."""
        peer = self.auctioneer.join(hello, nonce)
        self._posts[peer] = post
        if len(self._joined) < self._wait_for:
            self._joined.add(peer.id)
        if len(self._joined) < self._wait_for:
            peer.outbox.put(
                m.Waiting(f"the server starts once {self._wait_for} clients have joined")
            )
        self._alarm.ring()
        return peer

    def leave(self, peer: Peer) -> None:
        del self._posts[peer]
        self.auctioneer.leave(peer)
        self._alarm.ring()

    def receive(self, peer: Peer, message: m.FromClient) -> None:
        self.auctioneer.receive(peer, message, self._loop.time())
        self._alarm.ring()

    async def record_deliveries(self) -> None:
        """Return once the ledger has every delivery confirmed so far."""
        delivered, self.auctioneer.delivered = self.auctioneer.delivered, []
        job = self._loop.run_in_executor(self._worker, self._clearing.deliver, delivered)
        self._watch(job)
        await asyncio.wait([job])

    async def read_directly(self, chunk: int) -> bytes:
        """A chunk for the control channel, which shares the broadcast's rate."""
        data = await asyncio.to_thread(self.source.read, chunk)
        self.sender.bucket.spend(len(data), self._loop.time())
        await asyncio.sleep(max(0.0, self.sender.bucket.ready_at - self._loop.time()))
        self.auctioneer.counts["direct_bytes"] += len(data)
        return data

    def end(self, error: Exception | None = None) -> None:
        self._alarm.stop()
        self._clearing.stopping = True
        if not self.ended.done():
            self.ended.set_result(error)

    async def close(self) -> None:
        self.end()
        if self._udp:
            self._loop.remove_writer(self._udp)
        await self.record_deliveries()
        self._worker.shutdown()

    def _step(self, now: float) -> float:
        if self._warm and len(self._joined) >= self._wait_for:
            self.auctioneer.start()
        self._broadcast(now)
        if self.auctioneer.delivered:  # first, as the round may sell one of these chunks again
            self._watch(asyncio.ensure_future(self.record_deliveries()))
        if entries := self.auctioneer.tick(now):
            self._watch(asyncio.ensure_future(self._clear(entries)))
        due = min(self.auctioneer.due, math.inf if self._unsent else self.sender.due)
        for peer, post in self._posts.items():
            if messages := peer.outbox.take(now):
                post(messages)
            due = min(due, peer.outbox.due)
        return due

    async def _clear(self, entries: list[Entry]) -> None:
        result = await self._loop.run_in_executor(self._worker, self._clearing.clear, entries)
        if not self.ended.done():
            self.auctioneer.settle(result, self._loop.time())
            self._alarm.ring()

    def _broadcast(self, now: float) -> None:
        if self._udp is None:
            return
        if self._unsent:
            self._loop.remove_writer(self._udp)
        batch, self._unsent = self._unsent or self.sender.poll(now), []
        for place, datagram in enumerate(batch):
            try:
                self._udp.sendto(datagram, self.destination)
            except BlockingIOError:
                self._unsent = batch[place:]
                self._loop.add_writer(self._udp, self._alarm.ring)
                return
            except OSError as error:  # to the clients this is loss, and they know what to do
                if now - self._complained > _COMPLAINT_SECONDS:
                    self._complained = now
                    log.warning("cannot send to %s: %s", self.destination[0], cause(error))

    def _watch(self, task: asyncio.Future[None]) -> None:
        def finished(_: object) -> None:
            self._tasks.discard(task)
            if not task.cancelled() and isinstance(error := task.exception(), Exception):
                self.end(error)

        self._tasks.add(task)
        task.add_done_callback(finished)
