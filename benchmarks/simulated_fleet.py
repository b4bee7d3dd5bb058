"""Fleets too large or too slow for one machine, on the tests' made-up network and clock.

The server is real, from the composer to the ledger and the encrypted datagrams, and so is each
client's protocol. One client also decodes and checks every byte. The others only count symbols, and
fail to decode as often as RaptorQ does. Processors take no time, so the bytes depend on no machine.
"""

import logging
import sys
from contextlib import ExitStack
from functools import lru_cache
from itertools import groupby
from pathlib import Path
from random import Random
from tempfile import TemporaryDirectory
from types import SimpleNamespace
from typing import NamedTuple
from unittest.mock import patch

import numpy as np

sys.path.insert(0, str(Path(__file__).resolve().parent.parent / "tests"))

from support.broadcast_simulation import LATENCY, Station, World

from bidcast.broadcast.client.diagnosis import Buffer
from bidcast.broadcast.client.reporter import ProgressReporter
from bidcast.broadcast.fs.hash_cache import HashCache
from bidcast.broadcast.fs.patterns import Excludes
from bidcast.broadcast.fs.source import Source
from bidcast.broadcast.market.lots.bidder import LotBidder, _Claims
from bidcast.broadcast.market.lots.layout import token
from bidcast.broadcast.server.settings import MIN_RATE, PIECE_SIZE
from bidcast.broadcast.transport.rate_control import MBIT
from bidcast.broadcast.wire.adapter import Adapter
from bidcast.broadcast.wire.chunking import Pieces
from bidcast.mechanisms import find
from bidcast.payload.proofs import prove

RATE = 100 * MBIT
# What the made-up network lacks, in bytes. A frame has Ethernet, IP, TCP, TLS and WebSocket
# headers, and an acknowledgement of its own. A connection is opened, entered and closed: this is
# what one more client that needs nothing adds to a real run.
FRAME, SEGMENT, CONNECTION = 66 + 22 + 6 + 66, 1448, 4800
MANIFEST_HEADERS = 1514 / 1440


class Result(NamedTuple):
    """Bytes, but for the last two."""

    floor: int
    datagrams: int  # with their headers, and with the manifest
    messages: int  # and direct fetches
    framing: int  # the headers and acknowledgements of those
    connections: int
    lots: int
    seconds: float

    @property
    def wire(self):
        return self.datagrams + self.messages + self.framing + self.connections


def simulate(clients, files, part, *, answer_seconds=(0, 0), seed=0):
    """Each client lacks its own random ``1 / part`` of the files, and takes so long to answer."""
    random = Random(seed)
    with TemporaryDirectory() as scratch, ExitStack() as stack:
        snapshot = _served(Path(scratch), files, random)
        manifest = snapshot.manifest
        data = snapshot.read([[piece] for piece in range(manifest.chunks)])
        world = _World(
            *(Path(scratch, "state"), manifest.chunks, 0),
            data=data,
            manifest=manifest,
            mechanism=find("erasure"),
            sealed=True,
            rate=RATE,
            floor=MIN_RATE * MBIT,
            wait_for=clients,
            seed=seed,
        )
        stack.callback(world.ledger.close, finished=True)
        stack.enter_context(patch.object(logging.getLogger("bidcast"), "level", logging.ERROR))
        floor = 0
        for number in range(clients):
            lacked = np.isin(manifest.owners, random.sample(range(files), files // part))
            floor = max(floor, int(manifest.sizes[manifest.refs[lacked]].sum()))
            kind = _CountingClient if number else _Client
            held = manifest.refs[~lacked].tolist()
            world.stations.append(kind(world, f"c{number}", held, range(files), None, 0))
            world.stations[-1].answer_seconds = answer_seconds
        world.run_until(lambda: all(s.finished for s in world.stations), 3600)
        seconds = world.now
        world.run(1 + max(answer_seconds))  # for the last receipts
        assert all(world.stations[0].store[n] == piece for n, piece in enumerate(data))
        assert all(station.finished for station in world.stations)
        bought = {account.client: account.bytes for account in world.statement().accounts()}
        assert bought == {s.id: s.inventory.received_bytes for s in world.stations}
        listing = round(len(snapshot.encoding(Adapter)[0]) * MANIFEST_HEADERS)
        sizes = (
            world.wire_bytes + listing,
            world.frame_bytes,
            world.frames * FRAME,
            clients * CONNECTION,
        )
        return Result(floor, *sizes, len(world.rounds), seconds)


def _served(scratch, files, random):
    (folder := scratch / "served").mkdir()
    for number in range(files):
        (folder / f"file-{number}").write_bytes(random.randbytes(random.randint(10_000, 110_000)))
    hashes = HashCache(scratch / "index", Pieces(PIECE_SIZE))
    return Source(folder, hashes, 1 << 19, Excludes(()), ()).scan((), 0, _quietly, forgive=True)


def _quietly(*progress):
    pass


class _World(World):
    """Counts the bytes of frames, and hands each burst to all clients at once."""

    frames = frame_bytes = 0

    def __init__(self, *args, **options):
        super().__init__(*args, **options)
        envelope, self.tokens = self.sender.envelope, {}
        self.envelope = SimpleNamespace(tag=envelope.tag, open=lru_cache(1)(envelope.open))

    def count(self, frame):
        self.frames += -(-len(frame) // SEGMENT)
        self.frame_bytes += len(frame)

    def broadcast(self, datagrams):
        for size, alike in groupby(datagrams, len):
            run = b"".join(alike)
            self.after(LATENCY, lambda run=run, size=size: self._arrive(run, size))

    def _arrive(self, run, size):
        for station in self.stations:
            station.take(run, size)


class _Client(Station):
    """Reports its progress and confirms what it has stored as often as ``fetch`` does."""

    answer_seconds, confirm_seconds = (0, 0), 0.5

    def connect(self):
        super().connect()
        self.protocol.receiver.accept(self.world.envelope)
        self._connection = SimpleNamespace(protocol=self.protocol, udp_receiver=None)
        self._reporter = ProgressReporter(self.agent, Buffer(0, 0), _quietly)
        self._reporter.follow(self.inventory)
        self._arrival = 0.0

    def step(self, now):
        # Each frame takes its own time, but TCP keeps them in order.
        self.lag = max(self.world.random.uniform(*self.answer_seconds), self._arrival - now + 1e-9)
        if not self.finished:
            self._reporter.step(self._connection, now)
        super().step(now)

    def take(self, run, size):
        """Datagrams wake it only if they complete something."""
        due = self.due
        super().take(run, size)
        self.due = 0.0 if self.protocol.receiver.has_news else due

    def later(self, delay, action, data):
        if action == self.upload:
            self._arrival = self.world.now + self.lag
        self.world.count(data)
        super().later(delay, action, data)


class _CountingBidder(LotBidder):
    """Claims, bids and listens as any other, without touching the bytes."""

    def _claim(self, call, held):
        world, lot = self._inventory.store.world, call.lot
        if lot.number not in world.tokens:
            contents = (b"".join(world.data[p] for p in each.pieces) for each in call.parcels)
            blobs = (each.pack(data) for each, data in zip(call.parcels, contents, strict=True))
            world.tokens[lot.number] = [token(lot, *numbered) for numbered in enumerate(blobs)]
        tokens = b"".join(world.tokens[lot.number][number] for number in held)
        proof = prove(self._welcome.nonce, self._id, lot.number, tokens)
        return _Claims(dict.fromkeys(held, b""), proof, [])

    def _listen(self, incoming, claims):
        lacked = [incoming.won.parcels[number] for number in incoming.unclaimed]
        for stripe, serial in enumerate(incoming.serials):
            if places := [r for each in lacked if (r := incoming.stripes.places(each, stripe))]:
                sources = incoming.stripes.size(stripe) // incoming.stripes.symbol
                counter = _SymbolCounter(places, sources, self._inventory.store.world.random)
                self._incoming[serial] = incoming
                self._receiver.listen(serial, counter)

    def _store_lot(self, won, numbers, blob, *, direct):
        self._inventory.mark_stored([p for number in numbers for p in won.parcels[number].pieces])
        del self._coming[won.lot.number]
        self._receipts.append(won.lot.number)


class _SymbolCounter:
    """Stands in for a decoder. With no symbol to spare, RaptorQ fails once in a hundred times."""

    def __init__(self, lacked, sources, random):
        self._lacked, self._sources, self._random = lacked, sources, random
        self._gaps, self._repairs, self._failures = sum(map(len, lacked)), 0, 0

    @property
    def payload(self):
        return None if self._gaps else b"whole"

    @property
    def missing(self):
        return max(0, self._gaps + self._failures - self._repairs)

    def add(self, places, data):
        self._repairs += len(range(max(places.start, self._sources), places.stop))
        for run in self._lacked if places.start < self._sources else ():
            self._gaps -= len(range(max(run.start, places.start), min(run.stop, places.stop)))
        return True

    def decoding(self):
        spare = self._repairs - self._gaps
        self._failures = spare + 1
        return lambda: None if self._random.random() < 0.01 ** (1 + spare) else b"whole"


class _Holdings(bytearray):
    """A store that knows only which pieces it began with."""

    def __contains__(self, piece):
        return self[piece]


class _CountingClient(_Client):
    lot_bidder = _CountingBidder

    def make_store(self, has):
        store = _Holdings(len(self.world.data))
        store.world, store.read = self.world, _quietly
        np.frombuffer(store, np.uint8)[has] = 1
        return store
