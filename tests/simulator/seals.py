"""The invariant of sealed lots: only those who pay can read one, and they cover its cost."""

from collections import defaultdict

from bidcast.broadcast.wire import messages as m
from simulator.clock import Violation

_HEADER, _SAMPLE = 16, 32  # bytes of a plain datagram


class Seals:
    """Follows every lot, key and datagram of a server that seals its lots."""

    def __init__(self, world):
        self._world = world
        self._lots = {}  # of the snapshot on sale, by number: each piece's bytes by its digest
        self._packed = []  # the parcels of the latest ones, as they would be sent in the clear
        self._paid_for = defaultdict(set)  # by client: all pieces of the lots that it was charged
        self._clearing = {}  # the pieces of the lot that is being cleared

    def watch(self, sale):
        """A snapshot goes on sale."""
        clearing, manifest = sale.auctioneer._clearing, sale.snapshot.manifest
        clear = clearing.clear

        def watched_clear(packed, entries):
            self._clearing = self._lots[packed.lot.number] = pieces = {}
            self._packed = [*self._packed[-200:], *packed.blobs]
            for parcel, blob in zip(packed.parcels, packed.blobs, strict=True):
                if parcel.base:
                    data = self._world.patching.results[blob]
                else:
                    data = bytes(parcel.unpack(blob, manifest))
                for piece in parcel.pieces:
                    size = manifest.sizes[piece]
                    pieces[manifest.digest_of(piece)], data = data[:size], data[size:]
            return clear(packed, entries)

        clearing.clear = watched_clear

    def on_bill(self, client):
        self._paid_for[client].update(self._clearing)

    def on_message(self, machine, message):
        """A key or direct data may go only to one that paid for each piece, or began with it."""
        if isinstance(message, m.LotWon | m.Direct):
            lot = self._lots[message.lot if isinstance(message, m.LotWon) else message.chunk]
            for digest, data in lot.items():
                had = (data in file for file in machine.files.values())
                if not (digest in self._paid_for[machine.id] or any(had)):
                    self._fail(f"{machine.id} can read a piece that it has not paid for")

    def on_datagrams(self, datagrams):
        for datagram in datagrams:
            sample = datagram[_HEADER:][:_SAMPLE]
            if len(sample) == _SAMPLE and any(sample in blob for blob in self._packed):
                self._fail("a lot is broadcast in the clear")

    def check_ledger(self, statement):
        if statement.revenue < statement.cost:
            raise Violation("sealed lots: the revenue does not cover the cost")

    def _fail(self, problem):
        self._world.clock.fail(Violation(f"sealed lots: {problem}"))
