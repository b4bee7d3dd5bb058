"""A server and clients joined by a made-up network and clock. The solver and ledger are real."""

import heapq
import math
from collections import Counter
from itertools import count
from random import Random

from bidcast.broadcast.ledger import Ledger, read_statement
from bidcast.broadcast.policies import constant
from bidcast.broadcast.protocol import messages as m
from bidcast.broadcast.protocol.agent import Agent
from bidcast.broadcast.protocol.auctioneer import Auctioneer
from bidcast.broadcast.protocol.bidder import Bidder
from bidcast.broadcast.protocol.inventory import Inventory
from bidcast.broadcast.protocol.manifest import File, Manifest, digest
from bidcast.broadcast.protocol.rounds import Rules
from bidcast.broadcast.protocol.sender import Sender
from bidcast.broadcast.server.clearing import Clearing

LATENCY = 0.001


class Shelf(dict):
    read = dict.get
    write = dict.__setitem__


class Station:
    """A client. Set ``loss``, ``lag``, ``tamper`` or ``hear`` to give it trouble."""

    def __init__(self, world, id, has, wants, bid, cache):
        self.world, self.id, self.cache = world, id, cache
        self.shelf = Shelf({chunk: world.data[chunk] for chunk in has})
        self.wants = sorted(wants)
        self.policy = bid if callable(bid) else constant(bid)
        self.loss = self.duplicates = self.jitter = self.lag = 0.0
        self.tamper = lambda message: message  # on the way to the server; None drops it
        self.hear = lambda datagram: datagram  # likewise for datagrams
        self.bidder = self.peer = self.finished = None
        self.received = []  # control messages
        self.restart()

    def restart(self):
        """Forget all but the shelf, as a killed process does."""
        self.disconnect()
        stored = bytearray(chunk in self.shelf for chunk in range(len(self.world.data)))
        self.inventory = Inventory(self.world.manifest, self.shelf, stored, self.wants, self.cache)
        self.agent = Agent(self.policy, self.world.now)
        self.finished = None
        self.connect()

    def disconnect(self):
        if self.peer in self.world.auctioneer.peers.values():
            self.world.auctioneer.leave(self.peer)
        self.bidder = self.peer = None

    def connect(self):
        world = self.world
        self.nonce = world.random.randbytes(32)
        welcome = m.Welcome(b"", self.nonce, world.rules.cost, "group", 1, world.sender.tag)
        self.bidder = Bidder(self.id, welcome, self.inventory, self.agent)

    def got(self, kind):
        return [message for message in self.received if isinstance(message, kind)]

    def step(self, now):
        bidder = self.bidder
        bidder.tick(now)
        bidder.confirm(bidder.take_receipts(), now)
        if messages := bidder.outbox.take(now):
            kept = [message for message in map(self.tamper, messages) if message]
            self.later(LATENCY + self.lag, self.upload, m.pack(kept))
        if bidder.admitted and not self.inventory.lacking_bytes and self.finished is None:
            self.finished = now
        return bidder.due

    def later(self, delay, action, data):
        """Whatever is under way is lost with the connection."""
        bidder = self.bidder
        self.world.after(delay, lambda: self.bidder is bidder and action(data))

    def upload(self, frame):
        world = self.world
        for message in m.parse_from_client(frame):
            if isinstance(message, m.Hello):
                self.peer = world.auctioneer.join(message, self.nonce)
            else:
                world.auctioneer.receive(self.peer, message, world.now)

    def download(self, frame):
        for message in m.parse_from_server(frame):
            self.received.append(message)
            self.bidder.receive(message, self.world.now)

    def radio(self, datagram):
        random = self.world.random
        for _ in range(1 + (random.random() < self.duplicates)):
            if random.random() >= self.loss and (heard := self.hear(datagram)):
                self.later(LATENCY + random.random() * self.jitter, self.take, heard)

    def take(self, datagram):
        self.bidder.receiver.datagram(datagram, self.world.now)


class World:
    """Each chunk is a file of its own, so that clients can want any of them."""

    def __init__(self, state, chunks, size=3000, *, seed=0, rate=12.5e6, **rules):
        self.state, self.rate, self.rules = state, rate, Rules(**rules)
        self.random = Random(seed)
        sizes = [size] * chunks if isinstance(size, int) else size
        self.data = [self.random.randbytes(size) for size in sizes]
        files = [File(f"f{number}", len(data)) for number, data in enumerate(self.data)]
        self.manifest = Manifest(max(sizes), files, [], b"".join(map(digest, self.data)))
        self.stations = []
        self.rounds = []  # the entries and the settlement of each
        self.now, self.wire_bytes = 0.0, 0
        self._events, self._order = [], count()
        self.ledger = None
        self.restart_server()

    def restart_server(self):
        if self.ledger:
            self.ledger.close(finished=False)
        self.ledger = Ledger(self.state, self.rules.mechanism.name, self.rules.cost)
        self.ledger._db.execute("PRAGMA synchronous = OFF")  # no power is cut here
        self.clearing = Clearing(self.manifest, self.data.__getitem__, self.ledger, self.rules)
        self.sender = Sender(self.random.randbytes(8), self.rate)
        self.auctioneer = auctioneer = Auctioneer(
            self.manifest, self.rules, self.sender, self.clearing.owed()
        )
        self.after(3 * LATENCY, auctioneer.start)
        for station in self.stations:
            station.disconnect()
            station.connect()

    def client(self, id, has=(), wants=None, *, bid=None, cache=10**6):
        wants = range(len(self.data)) if wants is None else wants
        self.stations.append(Station(self, id, has, wants, bid, cache))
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
        self._run(self.now + seconds, lambda: False)

    def finish(self, stations=None, seconds=60):
        """Run until these clients have the right bytes and are owed nothing."""
        stations = stations or self.stations

        def done():
            return all(s.finished is not None for s in stations)

        self._run(self.now + seconds, done)
        assert done(), f"unfinished: {[s.id for s in stations if s.finished is None]}"
        self.run(0.1 + max(station.lag for station in stations))
        for station in stations:
            assert all(station.shelf[chunk] == self.data[chunk] for chunk in station.wants)
        statement = read_statement(self.state)
        ids = {station.id for station in stations}
        assert all(charge.delivered for charge in statement.charges if charge.client in ids)
        assert max(Counter((c.client, c.chunk) for c in statement.charges).values(), default=1) == 1
        return statement

    def _run(self, end, done):
        while self.now < end and not done():
            while self._events and self._events[0][0] <= self.now:
                heapq.heappop(self._events)[2]()
            due = min([self._serve(), *(s.step(self.now) for s in self.stations if s.bidder)])
            due = min(due, self._events[0][0] if self._events else math.inf, end)
            # Time moves in ticks, as an event loop's does.
            self.now = max(due, self.now + LATENCY / 2)

    def _serve(self):
        auctioneer = self.auctioneer
        for datagram in self.sender.poll(self.now):
            self.wire_bytes += len(datagram) + 42
            for station in self.stations:
                if station.bidder:
                    station.radio(datagram)
        if entries := auctioneer.tick(self.now):
            self.after(LATENCY, lambda: auctioneer is self.auctioneer and self._clear(entries))
        if auctioneer.delivered:
            self.clearing.deliver(auctioneer.delivered)
            auctioneer.delivered.clear()
        due = min(auctioneer.due, self.sender.due)
        for station in self.stations:
            if peer := station.peer:
                while peer.requested:
                    chunk = peer.requested.pop()
                    peer.outbox.put(m.Direct(chunk, self.data[chunk]))
                if messages := peer.outbox.take(self.now):
                    station.later(LATENCY, station.download, m.pack(messages))
                due = min(due, peer.outbox.due)
        return due

    def _clear(self, entries):
        auctioneer, result = self.auctioneer, self.clearing.clear(entries)
        self.rounds.append((entries, result))
        self.after(LATENCY, lambda: auctioneer.settle(result, self.now))
