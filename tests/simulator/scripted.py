"""A world that a test scripts, to look at single packets and prices.

It runs the real server engine and real fetches, on the simulator's clock and network. The files
are in memory, and nothing goes wrong but what the test asks for.
"""

import asyncio
from collections import Counter
from contextlib import ExitStack
from random import Random
from types import SimpleNamespace
from unittest.mock import patch

from bidcast.broadcast.client import line
from bidcast.broadcast.client.connection import ListenOptions
from bidcast.broadcast.client.diagnosis import Buffer
from bidcast.broadcast.client.session import Session
from bidcast.broadcast.client.transfer import ClientOptions
from bidcast.broadcast.fleet.roster_file import RosterFile
from bidcast.broadcast.market.auction_config import AuctionConfig
from bidcast.broadcast.market.ledger import Ledger, read_statement
from bidcast.broadcast.market.policies import constant
from bidcast.broadcast.server.engine import Engine
from bidcast.broadcast.session.server_config import ServerConfig
from bidcast.broadcast.wire import messages as m
from bidcast.broadcast.wire.adapter import Adapter
from bidcast.broadcast.wire.chunking import FixedChunks, Pieces
from bidcast.broadcast.wire.datagrams import MTU
from simulator.clock import Clock
from simulator.memory import (
    MemoryCache,
    MemoryDestination,
    MemoryMirror,
    MemorySource,
    MemoryStore,
    manifest_of,
)
from simulator.network import HEADERS, HttpClient, UdpSender
from simulator.processes import Process, quietly

LATENCY = 0.001

_TICK = LATENCY / 2
_INSTANT = 1e-9  # that an event takes, so that even a thousand clients use no time to speak of


class Channel:
    """The server's end of a connection whose client the test plays. It keeps its frames."""

    address, backlog = "", 0

    def __init__(self, mtu=MTU):
        self.mtu, self.frames, self.closed = mtu, [], False
        self.send = self.frames.append

    def allows(self, id):
        return True

    def close(self):
        self.closed = True


class Bottleneck:
    """A link of ``rate`` bytes a second, behind a queue that holds ``seconds`` of it."""

    def __init__(self, rate, seconds):
        self.rate, self.seconds, self.free_at = rate, seconds, 0.0
        self._burst = self._delays = None

    def delays(self, burst, now):
        """How long each datagram takes, or ``None``. It passes once for all behind the link."""
        if burst is not self._burst:
            self._burst = burst
            self._delays = [self._delay(len(datagram), now) for datagram in burst.datagrams]
        return self._delays

    def _delay(self, size, now):
        if self.free_at - now > self.seconds:
            return None
        self.free_at = max(self.free_at, now) + (size + HEADERS) / self.rate
        return self.free_at - now


class _StationLink:
    """The ``Link`` of one fetch, with the troubles that its station has at each moment."""

    cuts = 0

    def __init__(self, fetch):
        self._fetch, self._station = fetch, fetch.station
        self._frames_pass_at = 0.0  # the bottleneck

    @property
    def delay(self):
        return 0.0 if self._fetch.is_entering else LATENCY

    def arrival(self, frame, now, *, up):
        station = self._station
        if self._fetch.is_entering:
            return now
        leaves = now + (station.answer_delay() if up else station.downward_lag)
        if (bottleneck := station.bottleneck) and not up:
            leaves = max(leaves, bottleneck.free_at, self._frames_pass_at)
            self._frames_pass_at = leaves = leaves + len(frame or b"") / bottleneck.rate
        # Frames that come in one tick are read together, as by a real event loop.
        return round((leaves + LATENCY) / _TICK) * _TICK

    def carry(self, burst, now, random):
        station = self._station
        if not self._fetch.alive or now < station.frozen_until:
            return []
        troubles = station.loss, station.duplicates, station.jitter, station.bottleneck
        if not (any(troubles) or station.hear):
            return [(LATENCY, burst.runs)]
        queued = [0.0] * len(burst.datagrams)
        if station.bottleneck:
            queued = station.bottleneck.delays(burst, now)
        arrivals = {}
        for datagram, wait in zip(burst.datagrams, queued, strict=True):
            for _ in range(0 if wait is None else 1 + (random.random() < station.duplicates)):
                if random.random() < station.loss:
                    continue
                if heard := station.hear(datagram) if station.hear else datagram:
                    delay = LATENCY + wait + random.random() * station.jitter
                    arrivals.setdefault(delay, []).append((heard, len(heard)))
        return arrivals.items()


class _TappedAdapter:
    """A client's adapter, which lets the test see what comes and alter what leaves."""

    def __init__(self, station):
        self._station, self._adapter = station, station.adapter()

    def parse_manifest(self, data):
        return self._station.world.manifest  # one copy, for however many clients

    def from_server(self, frame):
        messages = self._adapter.from_server(frame)
        self._station.note_received(messages)
        return messages

    def to_server(self, messages):
        tampered = map(self._station.tamper, messages)
        return self._adapter.to_server([message for message in tampered if message])


class _GatedHttpClient(HttpClient):
    async def connect(self):
        await self._fetch.may_connect.wait()
        return await super().connect()


class _WatchedSession(Session):
    protocol = None  # of its latest connection

    def _on_step(self, connection, now):
        self.protocol = connection.protocol
        super()._on_step(connection, now)


class _Fetch(Process):
    """One run of ``bidcast fetch``. Whatever error ends it ends the test's run too."""

    def __init__(self, station):
        super().__init__(station.world, station.id)
        self.station, self.session, self.finished = station, None, None
        self.is_entering, self.may_connect = False, asyncio.Event()
        link = _StationLink(self)
        self.machine = SimpleNamespace(id=station.id, link=link, protocol=station.adapter)
        self.mirror = MemoryMirror(
            self.world.manifest, station.store, station.wants, station.cache, station.bases_in
        )
        self._task = self.loop.create_task(self._fetch())

    def new_adapter(self):
        return _TappedAdapter(self.station)

    def kill(self):
        self.alive, self.loop.killed = False, True
        self.loop.thaw()
        self.loop.post(self._task.cancel)

    def _job_seconds(self):
        return 0.0

    async def _fetch(self):
        station = self.station
        options = ClientOptions(
            id=station.id,
            policy=station.policy,
            listen=ListenOptions(None, station.buffer),
            dry_run=False,
            patience=float("inf"),
            progress=quietly,
        )
        http = _GatedHttpClient(self.world, self)
        destination = MemoryDestination(self.mirror, self._on_whole)
        cache = MemoryCache(station.known_manifest())
        self.session = _WatchedSession(options, http, destination, cache)
        try:
            await self.session.run(None)
        except Exception as error:
            if self.alive:
                self.world.clock.fail(error)
        self.alive = False

    def _on_whole(self):
        self.finished = self.world.now


class Station:
    """A client's machine, whose store outlasts its fetches. Its attributes give it trouble."""

    loss = duplicates = 0.0  # shares of the datagrams
    jitter = 0.0  # the longest extra delay of one
    lag = downward_lag = 0.0  # of the frames to the server, and from it
    bottleneck = None
    hear = None  # gives each datagram as it is to arrive, or nothing
    bases_in = None
    buffer = Buffer(2_000_000, 2_000_000)  # with any more, it would nap between its reads

    def __init__(self, world, id, store, wants, bid=None, cache=0, adapter=Adapter):
        self.world, self.id, self.adapter = world, id, adapter
        self.store, self.wants, self.cache = store, sorted(wants), cache
        self.policy = bid if callable(bid) else constant(bid)
        self.received = []  # control messages
        self.frozen_until = 0.0
        self.fetch = _Fetch(self)

    def tamper(self, message):
        """Replace this to alter each message on its way to the server. ``None`` drops it."""
        return message

    def answer_delay(self):
        return self.lag

    def note_received(self, messages):
        self.received += messages

    def known_manifest(self):
        return self.world.source.encoding(self.adapter)[0]

    @property
    def finished(self):
        """When its latest fetch had every byte, or ``None``."""
        return self.fetch.finished

    @property
    def inventory(self):
        return self.fetch.mirror.inventory

    @property
    def protocol(self):
        return self.fetch.session.protocol

    @property
    def agent(self):
        return self.fetch.session._transfer.agent

    @property
    def bidder(self):
        """What the auctioneer knows of it."""
        return self.world.server.seller.sale.auctioneer.bidders[self.id]

    @property
    def peer(self):
        return self._connections()[-1].peer

    @property
    def nonce(self):
        return self.protocol.welcome.nonce

    def got(self, kind):
        return [message for message in self.received if isinstance(message, kind)]

    def connect(self):
        """Enter, which takes no time. The hello waits for the next run, so a test can alter it."""
        fetch, world = self.fetch, self.world
        earlier = fetch.session and self.protocol

        def is_about_to_say_hello():
            return fetch.session and self.protocol not in (None, earlier) and self.protocol.bidder

        fetch.is_entering = world.server_process.is_prompt = True
        fetch.loop.thaw()
        fetch.may_connect.set()
        assert world.clock.run(1, lambda: is_about_to_say_hello() or not fetch.alive)
        fetch.is_entering = world.server_process.is_prompt = False
        fetch.loop.frozen = fetch.alive
        world.clock.run(1000 * _INSTANT)  # its loop takes the hello in, so they leave in order

    def disconnect(self):
        """Break its connection, with all that is under way, and keep it out until ``connect``."""
        self.fetch.may_connect.clear()
        for connection in self._connections():
            connection.reset()

    def restart(self):
        """Forget all but the store, as a killed process does."""
        self.disconnect()
        self.fetch.kill()
        self.fetch = _Fetch(self)
        self.connect()

    def freeze(self, seconds):
        """Stop it for a while, in which its messages wait and its datagrams are lost."""
        self.frozen_until, self.fetch.loop.frozen = self.world.now + seconds, True
        self.world.clock.after(seconds, self.fetch.loop.thaw)

    def _connections(self):
        return [each for each in self.world.server_process.connections if each.fetch is self.fetch]


class Newcomer(Station):
    """A client that has yet to ask for the manifest, and whose entering takes its time."""

    def known_manifest(self):
        return None

    def connect(self):
        self.fetch.may_connect.set()


class _Server(Process):
    """One run of ``bidcast serve``."""

    def __init__(self, world):
        super().__init__(world, "the server")
        self.engine = self.protocol = None
        self.connections = []
        self.is_prompt = True  # whether its jobs take no time
        self.loop.post(self._start)
        assert world.clock.run(1, lambda: self.protocol and self.protocol.seller.sale)
        self.is_prompt = False
        self.loop.call_later(3 * LATENCY, self._set_ready)  # once the first hellos are in

    @property
    def is_listening(self):
        return self.alive

    def kill(self):
        self.alive, self.loop.killed, self.loop.frozen = False, True, True

    def wake(self):
        self.loop.post(self.engine.wake)

    def _job_seconds(self):
        return 0.0 if self.is_prompt else 2 * LATENCY

    def _start(self):
        world = self.world
        self.engine = Engine(
            world.config,
            world.source,
            world.ledger,
            RosterFile(world.state, clock=self.loop.time),
            UdpSender(world),
            quietly,
            start_watcher=lambda settling, problems: None,
            history=world.history,
        )
        self.engine.ended.add_done_callback(lambda ended: world.clock.fail(ended.result()))
        self.protocol = self.engine.protocol

    def _set_ready(self):
        self.protocol.seller.set_ready()
        self.engine.wake()


class ScriptedWorld(ExitStack):
    """A server of ``chunks`` random chunks, each of ``size`` bytes, or else of ``data``.

    ``rate`` is its ceiling and ``floor`` its lowest rate, in bytes a second. Any other options are
    those of the auction.
    """

    def __init__(
        self,
        state,
        chunks,
        size=3000,
        *,
        seed=0,
        data=None,
        manifest=None,
        chunk_size=None,
        release="",
        history=None,
        rate=12.5e6,
        floor=0.0,
        sealed=False,
        wait_for=0,
        wait_timeout=None,
        rollout=None,
        **auction,
    ):
        super().__init__()
        self.state, self.history = state, history
        self.clock, self.rng = Clock(event_seconds=_INSTANT), Random(seed)
        self.config = ServerConfig(
            AuctionConfig(**auction),
            wait_for=wait_for,
            wait_timeout=wait_timeout,
            ceiling=rate,
            cautious_ceiling=12.5e6,
            floor=floor,
            encrypted=sealed,
            rollout=rollout,
        )
        sizes = [size] * chunks if isinstance(size, int) else size
        self.data = data or [self.rng.randbytes(size) for size in sizes]
        largest = max(map(len, self.data))
        cut = Pieces(largest) if self.config.auction.lots else FixedChunks(largest)
        self.manifest = manifest or manifest_of(self.data, cut, chunk_size or largest)
        self.source = MemorySource(self.manifest, self.data)
        self.source.release = release or self.source.release
        self.stations, self.udp_receivers = [], []
        self.lots = []  # as each was announced
        self.rounds = []  # what each was cleared from, and the result
        self.wire_bytes = 0
        self.enter_context(patch.object(line, "_RETRY_SECONDS", 1e-6))  # the test says when
        self._start_server()
        self.callback(self._unwind)

    @property
    def now(self):
        return self.clock.now

    @property
    def server(self):
        return self.server_process.protocol

    @property
    def sender(self):
        return self.server.sender

    # What a test does.

    def client(self, id, has=(), wants=None, *, bid=None, cache=10**6, protocol=Adapter):
        store = MemoryStore(self.manifest.sizes, {chunk: self.data[chunk] for chunk in has})
        wants = range(len(self.data)) if wants is None else wants
        return self.add(Station(self, id, store, wants, bid, cache, protocol))

    def add(self, station):
        self.stations.append(station)
        station.connect()
        return station

    def each_lacks_one_part(self, clients, **options):
        chunks = range(len(self.data))
        return [
            self.client(f"c{n}", [chunk for chunk in chunks if chunk % clients != n], **options)
            for n in range(clients)
        ]

    def admit(self, id, mtu=MTU, protocol=Adapter, **enter):
        """The peer of a client whose messages the test makes itself."""
        peer = self.server.connect(Channel(mtu), Adapter(), self.now)
        message = m.Enter(id, b"", again=True, capabilities=protocol.capabilities, **enter)
        self.server.dispatch(peer, message, self.now)
        return peer

    def skip_slow_start(self):
        """Send at the ceiling from the start, whatever the clients report."""
        self.sender.rate_control.least = self.config.ceiling

    def restart_server(self):
        """Kill the server and start it again. Its clients are back at once."""
        present = [station for station in self.stations if station.fetch.may_connect.is_set()]
        for station in present:
            station.disconnect()
        self.server_process.kill()
        self.ledger.close(finished=False)
        self._start_server()
        for station in present:
            station.connect()

    def run(self, seconds):
        """Let this much time pass."""
        self.run_until(lambda: False, seconds)

    def run_until(self, done, seconds):
        """Let time pass until ``done``, and say whether it came to that."""
        self.server_process.wake()  # the test may have changed something
        for station in self.stations:
            if station.frozen_until <= self.now:
                station.fetch.loop.thaw()
        return self.clock.run(seconds, done)

    def finish(self, stations=None, seconds=60):
        """Run until these clients have left with the right bytes, and are owed nothing."""
        stations = stations or self.stations
        self._await_ends(stations, seconds)
        for station in stations:
            assert all(station.store[chunk] == self.data[chunk] for chunk in station.wants)
        statement = self.statement()
        ids = {station.id for station in stations}
        assert all(charge.delivered for charge in statement.charges if charge.client in ids)
        assert max(Counter(self._purchases(statement)).values(), default=1) == 1
        return statement

    def finish_through_crashes(self, random, longest_calm):
        """Kill the server and the clients at random, up to six times, and then ``finish``."""
        for _ in range(random.randint(0, 6)):
            self.run(random.random() * longest_calm)
            random.choice([self.restart_server, *(station.restart for station in self.stations)])()
        # A fetch does not wait for a server that died at its goodbye. Its next one settles that.
        self._await_ends(self.stations, 300)
        for station in self.stations:
            if not station.protocol.acknowledged:
                station.restart()
        statement = self.finish(seconds=300)
        if self.config.auction.lots:
            assert statement.cost == sum(sale.cost for _, sale in self.rounds)
        else:
            sent = sum(len(result.transmissions) for _, result in self.rounds)
            assert statement.transmissions == sent
        return statement

    def statement(self):
        return read_statement(self.state)

    # What the network reports.

    def on_frame(self, connection, frame, *, up):
        pass

    def on_close(self, connection):
        pass

    def on_burst(self, burst):
        self.wire_bytes += sum(len(datagram) + HEADERS for datagram in burst.datagrams)

    # The rest.

    def _await_ends(self, stations, seconds):
        unfinished = list(stations)

        def done():
            while unfinished and unfinished[-1].finished is not None:
                unfinished.pop()
            return not unfinished

        assert self.run_until(done, seconds), [s.id for s in stations if s.finished is None]
        self.run(0.1 + max(station.lag for station in stations))
        assert self.run_until(lambda: not any(s.fetch.alive for s in stations), seconds)

    def _start_server(self):
        auction = self.config.auction
        self.ledger = Ledger(self.state, auction.mechanism.name, auction.cost)
        self.ledger._file.db.execute("PRAGMA synchronous = OFF")  # no power is cut here
        self.server_process = _Server(self)
        self._record_rounds(self.server.seller.sale.auctioneer._clearing)

    def _record_rounds(self, clearing):
        def record(*inputs):
            self.lots += [inputs[0].lot] if self.config.auction.lots else []
            self.rounds.append((inputs[-1], clear(*inputs)))
            return self.rounds[-1][1]

        clear, clearing.clear = clearing.clear, record

    def _purchases(self, statement):
        """Each client and chunk that was billed, as often as it was."""
        if not self.config.auction.lots:
            return [(charge.client, charge.chunk) for charge in statement.charges]
        sold = [(entries, sale) for entries, sale in self.rounds if sale.transmissions]
        assert sum(len(sale.prices) for _, sale in sold) == len(statement.charges)
        winners = (t for entries, sale in sold for t in entries if t.client in sale.prices)
        return [(entry.client, piece) for entry in winners for piece in entry.pieces]

    def _unwind(self):
        """End every fetch that still runs, so that none is left to the garbage collector."""
        self.server_process.kill()
        self.ledger.close(finished=True)
        for station in self.stations:
            station.disconnect()
            station.fetch.kill()
        self.clock.failure = None
        self.clock.run(1)
