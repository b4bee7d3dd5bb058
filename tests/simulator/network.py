"""The made-up network: control connections with heartbeats, and a lossy broadcast."""

import asyncio
from collections import deque
from functools import cached_property, partial

from bidcast.broadcast.errors import Interrupted
from bidcast.broadcast.wire.datagrams import BEACON, IPV4, MTU
from bidcast.broadcast.wire.messages import Capability

SERVER_SILENCE, CLIENT_SILENCE = 12.0, 10.0  # seconds after which each gives the other up
HEADERS = 42  # bytes around a datagram: Ethernet, IP and UDP

_HEARTBEAT = 2.0
_CLOSE = None


def singly(runs):
    """Each datagram of these runs."""
    return [bytes(data[n : n + size]) for data, size in runs for n in range(0, len(data), size)]


def place_of(datagram):
    """The number of a plain datagram's symbol, or ``None`` for a beacon."""
    place = int.from_bytes(datagram[12:16], "big")
    return place if place < BEACON else None


class Burst:
    """What the server sends at one time: runs of datagrams, each with the size of its own."""

    def __init__(self, runs):
        self.runs = [(bytes(data), size) for data, size in runs]

    @cached_property
    def datagrams(self):
        return singly(self.runs)


class Link:
    """The network between the server and one machine."""

    def __init__(self, latency, loss=0.0, mtu=MTU):
        self.latency, self.loss, self.mtu = latency, loss, mtu
        self.extra_loss = self.extra_delay = 0.0
        self.cuts = 0  # faults that have it down

    @property
    def delay(self):
        return self.latency + self.extra_delay

    def arrival(self, frame, now, *, up):
        """When a frame reaches the other end, unless it has to wait for an earlier one."""
        return now + self.delay

    def carry(self, burst, now, rng):
        """What arrives of a burst: pairs of a delay and some runs."""
        loss = 1.0 if self.cuts else max(self.loss, self.extra_loss)
        passing = [
            (datagram, len(datagram))
            for datagram in burst.datagrams
            if len(datagram) + IPV4.udp_overhead <= self.mtu and rng.random() >= loss
        ]
        # A longer delay comes with jitter, and so with disorder.
        return [(self.delay + rng.random() * self.extra_delay, passing)] if passing else []


class _Stream:
    """One direction of a TCP connection: in order, and held up while the link is down."""

    def __init__(self, clock, link, deliver, *, up):
        self._clock, self._link, self._deliver, self._up = clock, link, deliver, up
        self._queue = deque()
        self._closed = False

    def send(self, frame):
        if not self._closed:
            self._closed = frame is _CLOSE
            self._queue.append((self._link.arrival(frame, self._clock.now, up=self._up), frame))
            if len(self._queue) == 1:
                self._clock.at(self._queue[0][0], self._arrive)

    def drop(self):
        self._closed = True
        self._queue.clear()

    def _arrive(self):
        if not self._queue:  # it was dropped
            return
        if self._link.cuts:
            self._clock.after(0.5, self._arrive)
            return
        _, frame = self._queue.popleft()
        if self._queue:
            self._clock.at(self._queue[0][0], self._arrive)
        self._deliver(frame)


class Connection:
    """A control connection: a ``ControlChannel`` to the server, and a socket to the client."""

    mtu = MTU

    def __init__(self, world, server, fetch):
        self.world, self.server, self.fetch = world, server, fetch
        self.address, self.link = fetch.machine.id, fetch.machine.link
        self.backlog = 0
        self.finished = None  # the snapshot on sale when its Bye came
        self.socket = _ClientSocket(self)
        self.up = _Stream(world.clock, self.link, partial(server.loop.post, self._receive), up=True)
        self.down = _Stream(world.clock, self.link, self._arrive, up=False)
        self._heard_at = world.clock.now
        self._open = True
        self.peer = server.protocol.connect(self, fetch.machine.protocol(), world.clock.now)
        server.engine.wake()
        server.loop.call_later(_HEARTBEAT, self._heartbeat)

    def allows(self, id):
        return True

    def send(self, frame):
        if self.server.alive:
            self.backlog += len(frame)
            self.world.on_frame(self, frame, up=False)
            self.down.send(frame)

    def close(self):
        if self.server.alive:
            self._open = False
            self.world.on_close(self)
            self.down.send(_CLOSE)

    def reset(self):
        """Break it at both ends at once, and lose whatever is under way."""
        self.up.drop()
        self.down.drop()
        self._receive(_CLOSE)
        self._arrive(_CLOSE)

    def _receive(self, frame):
        if self.server.alive and not self.server.engine.ended.done():
            protocol, now = self.server.protocol, self.world.clock.now
            if frame is _CLOSE:
                protocol.disconnect(self.peer, now)
            else:
                protocol.receive(self.peer, frame, now)
                self.world.on_frame(self, frame, up=True)
            self.server.engine.wake()

    def _arrive(self, frame):
        self.backlog -= len(frame or b"")
        self.fetch.loop.post(self.socket.inbox.put_nowait, frame)
        if self.peer.deliveries and self.server.alive:
            self.server.loop.post(self.server.engine.wake)

    def _heartbeat(self):
        now = self.world.clock.now
        if self.fetch.responds and not self.link.cuts:
            self._heard_at = now
        if now - self._heard_at >= SERVER_SILENCE:
            self._receive(_CLOSE)
        elif self._open and self.server.alive:
            self.server.loop.call_later(_HEARTBEAT, self._heartbeat)


class _ClientSocket:
    """Stands in for ``ControlSocket``."""

    def __init__(self, connection):
        self._connection, self._fetch = connection, connection.fetch
        self.adapter = self._fetch.new_adapter()
        self.inbox = asyncio.Queue()
        self._heard_at = self._fetch.loop.time()
        self._open = True
        self._fetch.loop.call_later(_HEARTBEAT, self._heartbeat)

    async def receive(self):
        if (frame := await self.inbox.get()) is _CLOSE:
            raise Interrupted("the connection was closed")
        return frame

    async def send(self, frame):
        if not self._fetch.loop.killed:
            self._connection.up.send(frame)

    async def close(self):
        self._open = False
        if not self._fetch.unplugged:
            self._connection.up.send(_CLOSE)

    def listen(self, welcome, interface, buffer):
        return UdpReceiver(self._connection.world, self._fetch)

    def _heartbeat(self):
        connection, now = self._connection, self._fetch.loop.time()
        if connection.server.responds and not connection.link.cuts:
            self._heard_at = now
        if now - self._heard_at >= CLIENT_SILENCE:
            self.inbox.put_nowait(_CLOSE)
        elif self._open:
            self._fetch.loop.call_later(_HEARTBEAT, self._heartbeat)


class HttpClient:
    """Stands in for the client's ``HttpClient``, and speaks its machine's protocol."""

    address = "the-server"

    def __init__(self, world, fetch):
        self._world, self._fetch, self._machine = world, fetch, fetch.machine
        self._manifest = None

    async def connect(self):
        protocol = self._machine.protocol
        if Capability.CONTROL_MANIFEST not in protocol.capabilities:  # it asks for that first
            self._manifest, _ = (await self._request(self._get_manifest)).encoding(protocol)
        return await self._request(self._open_socket)

    def reread_credentials(self):
        return False

    async def manifest(self):
        return self._manifest

    def _get_manifest(self, server, reply):
        now = self._world.clock.now
        server.protocol.request_snapshot(self._machine.id, lambda found, now: reply(found), now)
        server.engine.wake()

    def _open_socket(self, server, reply):
        connection = Connection(self._world, server, self._fetch)
        server.connections.append(connection)
        if not reply(connection.socket):
            connection.up.send(_CLOSE)

    async def _request(self, route):
        link, answer = self._machine.link, self._fetch.loop.create_future()

        def reply(result):
            if waiting := not answer.done():
                answer.set_result(result)
            return waiting

        try:
            async with asyncio.timeout(CLIENT_SILENCE) as silence:
                await asyncio.sleep(2 * link.delay)
                while link.cuts:
                    await asyncio.sleep(1)
                server = self._world.server_process
                if not server.is_listening:
                    raise Interrupted("connection refused")
                server.loop.post(lambda: server.is_listening and route(server, reply))
                while not (await asyncio.wait([answer], timeout=1))[0]:
                    is_dark = server.unplugged and server is self._world.server_process
                    if not (server.alive or is_dark):
                        raise Interrupted("it closed the connection")
                    if server.is_listening and server.responds and not link.cuts:  # 100 Continue
                        silence.reschedule(self._fetch.loop.time() + CLIENT_SILENCE)
                return answer.result()
        except TimeoutError:
            raise Interrupted("it does not answer") from None
        finally:
            answer.cancel()


class UdpSender:
    """Stands in for the server's socket."""

    destination, socket = ("the-group", 1), None

    def __init__(self, world):
        self._world = world

    def send(self, runs, batch):
        self._world.on_burst(burst := Burst(runs))
        for receiver in self._world.udp_receivers:
            receiver.offer(burst)
        return []


class UdpReceiver:
    """Stands in for a client's socket. It is its own descriptor."""

    overflows = fill = 0

    def __init__(self, world, fetch):
        self._world, self._loop, self._link = world, fetch.loop, fetch.machine.link
        self._runs = []
        world.udp_receivers.append(self)

    def offer(self, burst):
        clock = self._world.clock
        for delay, runs in self._link.carry(burst, clock.now, self._world.rng):
            clock.after(delay, partial(self._arrive, runs))

    def _arrive(self, runs):
        now = self._loop.time()
        self._runs += [(run, size, now) for run, size in runs]
        self.poll()

    def poll(self):
        if self._runs and self in self._loop.readers:
            self._loop.post(lambda: self._runs and self._loop.readers.get(self, bool)())

    def widen(self):
        pass

    def fileno(self):
        return self

    def drain(self):
        runs, self._runs = self._runs, []
        return runs

    def close(self):
        self._world.udp_receivers.remove(self)
