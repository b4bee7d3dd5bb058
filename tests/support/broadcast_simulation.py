"""A server and clients on a made-up network and clock, for tests of single packets and prices.

The protocol, solver and ledger are real, and the files are in memory. ``simulator`` runs whole
processes on real folders.
"""

import heapq
import math
from collections import Counter
from itertools import count
from random import Random

from bidcast.broadcast.fleet.roster_file import RosterFile
from bidcast.broadcast.fs.source import Snapshot
from bidcast.broadcast.market.agent import BiddingAgent
from bidcast.broadcast.market.auction_config import AuctionConfig
from bidcast.broadcast.market.bidder import BidderContext
from bidcast.broadcast.market.ledger import Ledger, read_statement
from bidcast.broadcast.market.lots.bidder import LotBidder
from bidcast.broadcast.market.policies import constant
from bidcast.broadcast.market.xor.bidder import RoundBidder
from bidcast.broadcast.mirror.inventory import Inventory
from bidcast.broadcast.session.client_protocol import ClientProtocol
from bidcast.broadcast.session.server_config import ServerConfig
from bidcast.broadcast.session.server_protocol import ServerProtocol
from bidcast.broadcast.wire import messages as m
from bidcast.broadcast.wire.adapter import Adapter
from bidcast.broadcast.wire.chunking import FixedChunks, Pieces
from bidcast.broadcast.wire.datagrams import BEACON, MTU
from bidcast.broadcast.wire.manifest import Manifest, Node, Tree, digest

LATENCY = 0.001


def singly(runs):
    """Each datagram of these runs."""
    return [bytes(data[n : n + size]) for data, size in runs for n in range(0, len(data), size)]


def place_of(datagram):
    """The number of a plain datagram's symbol, or ``None`` for a beacon."""
    place = int.from_bytes(datagram[12:16], "big")
    return place if place < BEACON else None


def manifest_of(data, cut, chunk_size, release=""):
    """Each chunk is a file of its own, so that clients can want any of them."""
    tree = Tree([Node(f"f{number}", len(chunk)) for number, chunk in enumerate(data)])
    tree = tree._replace(release=release)
    columns = [1] * len(data), range(len(data)), list(map(len, data))
    return Manifest(tree, cut, chunk_size, *columns, b"".join(map(digest, data)))


class MemoryStore(dict):
    def __init__(self, sizes, chunks):
        super().__init__(chunks)
        self.sizes = sizes

    def read(self, chunks):
        return b"".join(map(self.get, chunks)) if all(c in self for c in chunks) else None

    def write(self, chunks, data):
        for chunk in chunks:
            self[chunk], data = bytes(data[: self.sizes[chunk]]), data[self.sizes[chunk] :]


class MemorySource(Snapshot):
    """A served folder that never changes, and so is its own snapshot."""

    problem = ""

    def __init__(self, manifest, data):
        super().__init__(None, manifest)
        self.data = data

    def scan(self, *args, **options):
        return self

    def read(self, groups):
        return [b"".join(self.data[chunk] for chunk in chunks) for chunks in groups]


class Channel:
    """The server's end of a control connection. It keeps its frames unless ``send`` is replaced."""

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
        self._last = None, None

    def carry(self, datagram, now):
        """Like ``delay``, but a datagram passes only once for all the clients behind the link."""
        if self._last[0] is not datagram:
            self._last = datagram, self.delay(len(datagram), now)
        return self._last[1]

    def delay(self, size, now):
        """How long a packet takes, or ``None`` if it is dropped."""
        if self.free_at - now > self.seconds:
            return None
        self.free_at = max(self.free_at, now) + (size + 42) / self.rate
        return self.free_at - now


class Station:
    """A client. Set ``loss``, ``lag``, ``link``, ``tamper`` or ``hear`` to give it trouble."""

    lot_bidder, confirm_seconds = LotBidder, m.LINGER

    def __init__(self, world, id, has, wants, bid, cache, protocol=Adapter):
        self.world, self.id, self.cache, self.adapter = world, id, cache, protocol()
        self.store = self.make_store(has)
        self.wants = sorted(wants)
        self.policy = bid if callable(bid) else constant(bid)
        self.loss = self.duplicates = self.jitter = self.lag = 0.0
        self.link, self.frozen_until = None, 0.0
        self.report_at = math.inf  # from then on it reports its progress each second
        self.tamper = lambda message: message  # on the way to the server; None drops it
        self.hear = lambda datagram: datagram  # likewise for datagrams
        self.protocol = self.peer = self.finished = self.last_bidder = None
        self.received = []  # control messages
        self.restart()

    def make_store(self, has):
        return MemoryStore(self.world.manifest.sizes, {n: self.world.data[n] for n in has})

    @property
    def bidder(self):
        return self.world.server.seller.sale.auctioneer.bidders[self.id]

    def restart(self):
        """Forget all but the store, as a killed process does."""
        self.disconnect()
        stored = bytearray(chunk in self.store for chunk in range(len(self.world.data)))
        self.inventory = Inventory(self.world.manifest, self.store, stored, self.wants, self.cache)
        self.agent = BiddingAgent(self.policy, self.world.now)
        self.finished = None
        self.connect()

    def disconnect(self):
        if self.peer:
            self.world.server.disconnect(self.peer, self.world.now)
        self.protocol = self.peer = None

    def connect(self):
        """Enter and be admitted at once. All else takes its time."""
        world = self.world
        self.peer = peer = world.admit(self.id, protocol=self.adapter, ordered=self.agent.ordered)
        self.nonce, self.protocol = peer.nonce, ClientProtocol(self.agent)
        for message in peer.outbox.take(world.now):
            self.protocol.receive(message, world.now)
        peer.channel.send, peer.adapter, self.due = self.post, self.adapter, 0.0
        protocol = self.protocol
        rest = protocol.outbox, protocol.receiver, self.inventory, self.agent
        kind = self.lot_bidder if world.config.lots else RoundBidder
        self.last_bidder = kind(BidderContext(self.id, protocol.welcome, *rest, self.last_bidder))
        protocol.set_bidder(self.last_bidder)

    def freeze(self, seconds):
        """Stop it for a while, in which its messages wait and its datagrams are lost."""
        self.frozen_until = self.world.now + seconds

    def post(self, frame):
        queued = max(0.0, self.link.free_at - self.world.now) if self.link else 0.0
        self.later(LATENCY + queued, self.download, frame)
        if self.link:  # the socket takes it only as fast as the link does
            channel = self.peer.channel
            channel.backlog += len(frame)
            seconds = channel.backlog / self.link.rate
            self.world.after(
                seconds, lambda: setattr(channel, "backlog", channel.backlog - len(frame))
            )

    def got(self, kind):
        return [message for message in self.received if isinstance(message, kind)]

    def step(self, now):
        if now < self.frozen_until:
            self.due = self.frozen_until
            return
        protocol, bidder = self.protocol, self.protocol.bidder
        protocol.tick(now)
        while jobs := protocol.take_jobs():
            for job in jobs:
                job.done(job.work(), now)
            protocol.tick(now)
        bidder.confirm(bidder.take_receipts(), now + self.confirm_seconds)
        if now >= self.report_at:
            bandwidth, lacking = protocol.receiver.bandwidth, self.inventory.lacking_bytes
            protocol.outbox.put(m.Progress(0, 0, lacking, bandwidth.sent, bandwidth.heard), now + 1)
            self.report_at = now + 1
        if messages := protocol.outbox.take(now):
            kept = [message for message in map(self.tamper, messages) if message]
            self.later(LATENCY + self.lag, self.upload, self.adapter.to_server(kept) or m.pack([]))
        if bidder.admitted and not self.inventory.lacking_bytes and self.finished is None:
            self.finished = now
        self.due = protocol.due

    def later(self, delay, action, data):
        """Whatever is under way is lost with the connection."""
        protocol = self.protocol
        self.world.after(delay, lambda: self.protocol is protocol and action(data))

    def upload(self, frame):
        for message in self.adapter.from_client(frame):
            if self.peer.connected:
                self.world.server.dispatch(self.peer, message, self.world.now)

    def download(self, frame):
        self.due = 0.0
        for message in m.parse_from_server(frame):
            self.received.append(message)
            self.protocol.receive(message, self.world.now)

    def radio(self, datagram):
        random = self.world.random
        queued = self.link.carry(datagram, self.world.now) if self.link else 0.0
        for _ in range(0 if queued is None else 1 + (random.random() < self.duplicates)):
            if random.random() >= self.loss and (heard := self.hear(datagram)):
                self.later(LATENCY + queued + random.random() * self.jitter, self.take, heard)

    def take(self, run, size=None):
        self.due, now = 0.0, self.world.now
        if now >= self.frozen_until:
            self.protocol.receiver.datagrams(run, size or len(run), now, now)


class World:
    """``rate`` is the server's ceiling, and ``floor`` its lowest rate, in bytes a second."""

    def __init__(self, state, chunks, size=3000, *, seed=0, **options):
        self.rate, self.floor = options.pop("rate", 12.5e6), options.pop("floor", 0.0)
        self.sealed, chunk_size = options.pop("sealed", False), options.pop("chunk_size", None)
        self.wait_for, manifest = options.pop("wait_for", 0), options.pop("manifest", None)
        self.rollout, self.release = options.pop("rollout", None), options.pop("release", "")
        self.random, self.history = Random(seed), options.pop("history", None)
        sizes = [size] * chunks if isinstance(size, int) else size
        self.data = options.pop("data", None) or [self.random.randbytes(size) for size in sizes]
        self.state, self.config = state, AuctionConfig(**options)
        largest = max(map(len, self.data))
        self.manifest = manifest or manifest_of(
            self.data, (Pieces if self.config.lots else FixedChunks)(largest), chunk_size or largest
        )
        self.stations = []
        self.lots = []  # as each was announced
        self.rounds = []  # what each was cleared from, and the result
        self.now, self.wire_bytes = 0.0, 0
        self._events, self._order = [], count()
        self.ledger = None
        self.restart_server()

    def restart_server(self):
        for station in self.stations:
            station.disconnect()
        if self.ledger:
            self.ledger.close(finished=False)
        self.ledger = Ledger(self.state, self.config.mechanism.name, self.config.cost)
        self.ledger._file.db.execute("PRAGMA synchronous = OFF")  # no power is cut here
        limits = {"ceiling": self.rate, "cautious_ceiling": 12.5e6, "floor": self.floor}
        config = ServerConfig(self.config, self.wait_for, encrypted=self.sealed, **limits)
        config = config._replace(rollout=self.rollout)
        roster = RosterFile(self.state, clock=lambda: self.now)
        source = MemorySource(self.manifest, self.data)
        source.release = self.release or source.release
        self.server = server = ServerProtocol(
            config, source, self.ledger, roster, ("", 1), lambda *_: None, self.history
        )
        while not server.seller.sale:
            server.tick(self.now)
            for job in server.take_jobs():
                job.done(job.work(), self.now)
        self.sender = server.sender
        self._record_rounds(server.seller.sale.auctioneer._clearing)
        self.after(3 * LATENCY, server.seller.set_ready)
        for station in self.stations:
            station.connect()

    def _record_rounds(self, clearing):
        def record(*inputs):
            self.lots += [inputs[0].lot] if self.config.lots else []
            self.rounds.append((inputs[-1], clear(*inputs)))
            return self.rounds[-1][1]

        clear, clearing.clear = clearing.clear, record

    def skip_slow_start(self):
        """Send at the ceiling from the start, whatever the clients report."""
        self.sender.rate_control.least = self.rate

    def admit(self, id, mtu=MTU, protocol=Adapter, **enter):
        peer = self.server.connect(Channel(mtu), Adapter(), self.now)
        message = m.Enter(id, b"", again=True, capabilities=protocol.capabilities, **enter)
        self.server.dispatch(peer, message, self.now)
        return peer

    def client(self, id, has=(), wants=None, *, bid=None, cache=10**6, protocol=Adapter):
        wants = range(len(self.data)) if wants is None else wants
        self.stations.append(Station(self, id, has, wants, bid, cache, protocol))
        return self.stations[-1]

    def each_lacks_one_part(self, clients, **options):
        chunks = range(len(self.data))
        return [
            self.client(f"c{n}", [chunk for chunk in chunks if chunk % clients != n], **options)
            for n in range(clients)
        ]

    def after(self, delay, action):
        heapq.heappush(self._events, (self.now + delay, next(self._order), action))

    def run(self, seconds):
        """Let this much time pass."""
        self.run_until(lambda: False, seconds)

    def finish(self, stations=None, seconds=60):
        """Run until these clients have the right bytes and are owed nothing."""
        stations = stations or self.stations

        def done():
            return all(s.finished is not None for s in stations)

        self.run_until(done, seconds)
        assert done(), f"unfinished: {[s.id for s in stations if s.finished is None]}"
        self.run(0.1 + max(station.lag for station in stations))
        for station in stations:
            assert all(station.store[chunk] == self.data[chunk] for chunk in station.wants)
        statement = self.statement()
        ids = {station.id for station in stations}
        assert all(charge.delivered for charge in statement.charges if charge.client in ids)
        assert max(Counter(self.purchases(statement)).values(), default=1) == 1
        return statement

    def statement(self):
        return read_statement(self.state)

    def purchases(self, statement):
        """Each client and chunk that was billed, as often as it was."""
        if not self.config.lots:
            return [(charge.client, charge.chunk) for charge in statement.charges]
        sold = [(entries, sale) for entries, sale in self.rounds if sale.transmissions]
        assert sum(len(sale.prices) for _, sale in sold) == len(statement.charges)
        winners = (t for entries, sale in sold for t in entries if t.client in sale.prices)
        return [(entry.client, piece) for entry in winners for piece in entry.pieces]

    def run_until(self, done, seconds):
        end = self.now + seconds
        for station in self.stations:  # a test may have changed it
            station.due = 0.0
        while self.now < end and not done():
            while self._events and self._events[0][0] <= self.now:
                heapq.heappop(self._events)[2]()
            due = self._serve()
            for station in self.stations:
                if station.protocol:
                    if station.due <= self.now:
                        station.step(self.now)
                    due = min(due, station.due)
            due = min(due, self._events[0][0] if self._events else math.inf, end)
            # Time moves in ticks, as an event loop's does.
            self.now = max(due, self.now + LATENCY / 2)

    def broadcast(self, datagrams):
        for datagram in datagrams:
            for station in self.stations:
                if station.protocol:
                    station.radio(datagram)

    def _serve(self):
        server = self.server
        for station in [s for s in self.stations if s.peer and not s.peer.connected]:
            station.protocol = None  # it was sent away
            if server.snapshots.on_sale:
                station.connect()
        datagrams = singly(self.sender.poll(self.now))
        self.wire_bytes += sum(len(datagram) + 42 for datagram in datagrams)
        self.broadcast(datagrams)
        due = min(server.tick(self.now), self.sender.due)
        for job in server.take_jobs() + self.sender.take_jobs():
            self.after(LATENCY, lambda job=job: server is self.server and self._do(job))
        return due

    def _do(self, job):
        result = job.work()
        self.after(LATENCY, lambda: job.done(result, self.now))
