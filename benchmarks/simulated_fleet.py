"""Fleets too large or too slow for one machine, on the simulator's network and clock.

The server is real, from the composer to the ledger and the encrypted datagrams. So is each client,
from its first connection to its goodbye. One client also decodes and checks every byte. The others
only count symbols, and fail to decode as often as RaptorQ does. Processors take no time, so the
bytes depend on no machine.
"""

import logging
import sys
from contextlib import ExitStack
from functools import cache, lru_cache
from pathlib import Path
from random import Random
from tempfile import TemporaryDirectory
from types import SimpleNamespace
from typing import NamedTuple
from unittest.mock import patch

import numpy as np

sys.path.insert(0, str(Path(__file__).resolve().parent.parent / "tests"))

from simulator.memory import MemoryStore
from simulator.processes import quietly
from simulator.scripted import Newcomer, ScriptedWorld

from bidcast.broadcast.client import transfer
from bidcast.broadcast.client.diagnosis import Buffer
from bidcast.broadcast.fs.hash_cache import HashCache
from bidcast.broadcast.fs.patterns import Excludes
from bidcast.broadcast.fs.source import Source
from bidcast.broadcast.market.lots.bidder import LotBidder, _Claims
from bidcast.broadcast.market.lots.layout import token
from bidcast.broadcast.server.settings import MIN_RATE, PIECE_SIZE
from bidcast.broadcast.session import client_protocol
from bidcast.broadcast.transport.rate_control import MBIT
from bidcast.broadcast.wire import messages as m
from bidcast.broadcast.wire.chunking import Pieces
from bidcast.broadcast.wire.datagrams import SealedEnvelope
from bidcast.mechanisms import find
from bidcast.payload.proofs import prove

RATE = 100 * MBIT
# What the made-up network lacks, in bytes. A frame has Ethernet, IP, TCP, TLS and WebSocket
# headers, and an acknowledgement of its own. A connection is opened, entered and closed: this is
# what one more client that needs nothing adds to a real run.
FRAME, SEGMENT, CONNECTION = 66 + 22 + 6 + 66, 1448, 4800

_FAREWELL = m.pack([m.Farewell()])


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
        stack.enter_context(patch.object(logging.getLogger("bidcast"), "level", logging.ERROR))
        stack.enter_context(patch.object(client_protocol, "SealedEnvelope", _shared_envelope))
        stack.enter_context(patch.dict(transfer._BIDDERS, {Pieces: _bidder_for}))
        snapshot = _served(Path(scratch), files, random)
        manifest = snapshot.manifest
        data = snapshot.read([[piece] for piece in range(manifest.chunks)])
        world = _World(
            Path(scratch, "state"),
            manifest.chunks,
            data=data,
            manifest=manifest,
            mechanism=find("erasure"),
            sealed=True,
            rate=RATE,
            floor=MIN_RATE * MBIT,
            wait_for=clients,
            seed=seed,
        )
        stack.enter_context(world)
        floor = 0
        for number in range(clients):
            lacked = np.isin(manifest.owners, random.sample(range(files), files // part))
            floor = max(floor, int(manifest.sizes[manifest.refs[lacked]].sum()))
            held = manifest.refs[~lacked].tolist()
            if number:
                store = _Holdings(world, held)
            else:
                store = MemoryStore(manifest.sizes, {piece: data[piece] for piece in held})
            world.add(_Client(world, f"c{number}", store, answer_seconds))
        while any(station.fetch.alive for station in world.stations):
            assert world.now < 3600
            world.run(0.1)
        world.run(1 + max(answer_seconds))  # for the last receipts
        assert all(world.stations[0].store[n] == piece for n, piece in enumerate(data))
        bought = {account.client: account.bytes for account in world.statement().accounts()}
        assert bought == {s.id: s.inventory.received_bytes for s in world.stations}
        return Result(
            floor=floor,
            datagrams=world.wire_bytes,
            messages=world.frame_bytes,
            framing=world.frames * FRAME,
            connections=clients * CONNECTION,
            lots=len(world.rounds),
            seconds=max(station.finished for station in world.stations),
        )


def _served(scratch, files, random):
    (folder := scratch / "served").mkdir()
    for number in range(files):
        (folder / f"file-{number}").write_bytes(random.randbytes(random.randint(10_000, 110_000)))
    hashes = HashCache(scratch / "index", Pieces(PIECE_SIZE))
    return Source(folder, hashes, 1 << 19, Excludes(()), ()).scan((), 0, quietly, forgive=True)


class _World(ScriptedWorld):
    """Counts the frames, but for those of entering and leaving, which ``CONNECTION`` covers."""

    frames = frame_bytes = 0

    def __init__(self, *args, **options):
        super().__init__(*args, **options)
        self.tokens = {}  # of each lot's parcels

    def on_frame(self, connection, frame, *, up):
        if connection.fetch.station.protocol.admission and frame != _FAREWELL:
            self.frames += -(-len(frame) // SEGMENT)
            self.frame_bytes += len(frame)


class _Client(Newcomer):
    """A first fetch of all the files, with the default buffer. Each answer takes its own time."""

    buffer = Buffer(4 << 20, 4 << 20)

    def __init__(self, world, id, store, answer_seconds):
        super().__init__(world, id, store, range(len(world.manifest.files)))
        self._answer_seconds = answer_seconds

    def answer_delay(self):
        return self.world.rng.uniform(*self._answer_seconds)

    def note_received(self, messages):
        """A thousand copies of every lot's announcement would fill the memory."""


@cache
def _shared_envelope(key):
    """Decrypts each run of datagrams once, for all the clients."""
    envelope = SealedEnvelope(key)
    return SimpleNamespace(tag=envelope.tag, open=lru_cache(1024)(envelope.open))


def _bidder_for(context):
    is_counting = isinstance(context.inventory.store, _Holdings)
    return _CountingBidder(context) if is_counting else LotBidder(context)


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
                counter = _SymbolCounter(places, sources, self._inventory.store.world.rng)
                self._incoming[serial], incoming.decoders[serial] = incoming, counter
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


class _Holdings:
    """A store that knows only which pieces it began with."""

    def __init__(self, world, held):
        self.world, self._held = world, np.zeros(len(world.data), np.uint8)
        self._held[held] = 1

    def flags(self):
        return bytearray(self._held)

    def read(self, pieces):
        return None
