"""Simulated processes: the real server engine and the real fetch, each on a loop of its own."""

import asyncio
import math
from contextlib import closing

from bidcast.broadcast.client.connection import ListenOptions
from bidcast.broadcast.client.diagnosis import Buffer
from bidcast.broadcast.client.session import Session
from bidcast.broadcast.client.transfer import ClientOptions
from bidcast.broadcast.errors import TransferError
from bidcast.broadcast.fleet.roster_file import RosterFile
from bidcast.broadcast.fs.hash_cache import HashCache
from bidcast.broadcast.fs.history import History
from bidcast.broadcast.fs.patterns import Excludes
from bidcast.broadcast.fs.source import Source
from bidcast.broadcast.install.destination import InPlace
from bidcast.broadcast.install.kept_releases import KeptReleases
from bidcast.broadcast.install.options import DestinationOptions
from bidcast.broadcast.install.record import Hook
from bidcast.broadcast.market.ledger import Ledger
from bidcast.broadcast.market.policies import constant
from bidcast.broadcast.mirror.fetch_cache import FetchCache
from bidcast.broadcast.server.engine import Engine
from bidcast.broadcast.server.watcher import STILL_SECONDS
from bidcast.broadcast.wire.messages import Refused
from simulator.clock import ProcessLoop
from simulator.network import HttpClient, UdpSender

_BUFFER = Buffer(4 << 20, 4 << 20)
_BUSY_SECONDS = 30.0  # after which the watcher has a busy folder read anyway


def quietly(stage, done, total):
    pass


class Process:
    """What the network asks of either side."""

    def __init__(self, world, name):
        self.world, self.name = world, name
        self.loop = ProcessLoop(world.clock, self._job_seconds)
        self.alive = True
        self.unplugged = False  # its machine went down without closing its connections
        self.slow_job = 0.0  # seconds to add to the next one
        self.stalled_until = 0.0

    @property
    def responds(self):
        return self.alive and not self.loop.frozen

    def _job_seconds(self):
        extra, self.slow_job = self.slow_job, 0.0
        if extra:
            self.stalled_until = self.loop.time() + extra
        return extra + self.world.rng.choice((0.0002, 0.002, 0.02))


class _WatchedLedger(Ledger):
    """Shows every sale to the invariants."""

    def bill(self, transmissions, charges):
        number = super().bill(transmissions, charges)
        for item, *_ in charges:
            self.invariants.on_bill(item.client, [(item.chunk, item.digest)], number)
        return number

    def bill_lot(self, parities, digest, winners):
        number = super().bill_lot(parities, digest, winners)
        for client, _, digests, _ in winners:
            pieces = [("", digests[at : at + 32]) for at in range(0, len(digests), 32)]
            self.invariants.on_bill(client, pieces, number)
        return number


class _SlowSource(Source):
    """Takes the time that the scenario says a scan takes."""

    def scan(self, *args, **options):
        world = self.server.world
        self.server.slow_job, world.hashing_seconds = world.scan_seconds + world.hashing_seconds, 0
        return super().scan(*args, **options)


class Server(Process):
    """One run of ``bidcast serve``."""

    def __init__(self, world):
        super().__init__(world, "the server")
        self.engine = self.protocol = self.ledger = None
        self.connections = []
        self.exited = False  # by itself
        self._settling = None  # what the watcher tells, once there is one
        self._still_at = self._give_up_at = math.inf
        self.task = self.loop.create_task(self._serve())

    @property
    def is_listening(self):
        return self.alive and self.engine and not self.engine.ended.done()

    def kill(self, *, unplug=False):
        """As SIGKILL does, or with ``unplug`` a power cut, which tells no client."""
        if self.alive and self.engine:
            self.world.invariants.on_server_end(self, killed=True)
            self.alive, self.loop.killed, self.loop.frozen = False, True, True
            self.unplugged = unplug
            self.ledger._release.close()
            for connection in () if unplug else self.connections:
                connection.down.send(None)

    def terminate(self):
        self.loop.post(lambda: self.engine.end())

    def reload(self):
        def refresh():
            self.protocol.snapshots.refresh()
            self.engine.wake()

        self.loop.post(refresh)

    def on_folder_change(self):
        """Act as the watcher does: say that a change has begun, and later that it is over."""
        clock = self.world.clock
        if self._settling and self.is_listening:
            if self._still_at == math.inf:
                self._settling(True)
                self._give_up_at = clock.now + _BUSY_SECONDS
            self._still_at = min(clock.now + STILL_SECONDS, self._give_up_at)
            clock.at(self._still_at, self._report_stillness)

    def _report_stillness(self):
        if self.world.clock.now >= self._still_at and self.is_listening:
            self._still_at = math.inf
            self._settling(False)

    def _start_watcher(self, settling, problems):
        self._settling = settling
        settling(False)

    async def _serve(self):
        world, auction = self.world, self.world.config.auction
        self.ledger = _WatchedLedger(world.state, auction.mechanism.name, auction.cost)
        self.ledger.invariants = world.invariants
        hashes = HashCache(world.state / "index", world.chunking)
        source = _SlowSource(world.served.root, hashes, world.chunk_size, Excludes(()), ())
        source.server = self
        roster = RosterFile(world.state, clock=self.loop.time)
        self.engine = Engine(
            world.config,
            source,
            self.ledger,
            roster,
            UdpSender(world),
            quietly,
            self._start_watcher,
            history=History(world.state, world.patching.depth) if world.patching else None,
        )
        self.protocol = self.engine.protocol
        world.invariants.watch(self)
        self.loop.call_later(world.rng.choice((0, 0, 3)), self._ready)
        error = await asyncio.shield(self.engine.ended)
        self.exited = self.protocol.is_done
        world.invariants.on_server_end(self, killed=False)
        await self.engine.close()
        for connection in self.connections:
            refusal = Refused("the server is shutting down", retry=True)
            self.protocol.reception.dismiss(connection.peer, refusal, self.loop.time())
        self.alive = False
        if error:
            world.clock.fail(error)
        world.on_server_exit(self)

    def _ready(self):
        self.protocol.seller.set_ready()
        self.engine.wake()


class Hooks:
    """Stands in for the user's commands."""

    identity = "the same"

    def __init__(self, fetch):
        self._machine = fetch.machine
        self.given = [Hook.EXEC] if fetch.machine.has_hook else []

    def run(self, call, progress):
        return self._machine.hook(call.release)


class Fetch(Process):
    """One run of ``bidcast fetch``. ``outcome`` becomes its receipt, or the error that ended it."""

    def __init__(self, world, machine):
        super().__init__(world, machine.id)
        self.machine, self.outcome = machine, None
        self.first_version = len(world.served.history) - 1
        self.started_at = world.clock.now
        self.hashing_seconds = world.hashing_seconds  # that the server has yet to spend
        self.admitted_at = None
        self.receipts = []  # of a follower
        self.task = self.loop.create_task(self._fetch())

    def kill(self, *, unplug=False):
        """Its code still unwinds, but can reach neither the disk nor the network."""
        if self.alive:
            self.loop.killed, self.unplugged = True, unplug
            self._end("killed")
            self.loop.thaw()
            self.loop.post(self.task.cancel)

    def new_adapter(self):
        return self.machine.protocol()

    def interrupt(self):
        self.loop.post(self.task.cancel)

    async def _fetch(self):
        machine, cache = self.machine, FetchCache(self.machine.folder, "the-server")
        options = ClientOptions(
            id=machine.id,
            policy=constant(machine.bid),
            listen=ListenOptions(None, _BUFFER),
            dry_run=False,
            patience=machine.patience,
            progress=quietly,
        )
        placing = DestinationOptions(
            machine.options,
            hooks=Hooks(self),
            cache=machine.cache,
            seeds=[machine.seed] if machine.seed else [],
            keep=machine.keep,
            following=machine.follows,
        )
        placing = self.world.adapt(self, placing)
        http, kind = HttpClient(self.world, self), KeptReleases if machine.keep else InPlace
        try:
            with closing(kind(machine.folder, placing, cache)) as destination:
                on_release = self._on_release if machine.follows else None
                outcome = await Session(options, http, destination, cache, on_release).run(None)
        except asyncio.CancelledError:
            outcome = "interrupted"
        except TransferError as error:
            outcome = error
        except Exception as error:
            outcome = error
            if self.alive:
                self.world.clock.fail(error)
        if self.alive:
            cache.save()
            self._end(outcome)

    def _on_release(self, receipt):
        if self.alive:
            self.receipts.append(receipt)
            self.world.on_release(self, receipt)

    def _end(self, outcome):
        self.alive, self.outcome = False, outcome
        self.world.on_fetch_end(self)
