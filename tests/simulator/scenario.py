"""What one seed makes happen: the files, the options, the faults, and the calm after them."""

import logging
import os
import shutil
import tempfile
import zlib
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field
from pathlib import Path
from random import Random
from unittest.mock import patch

from bidcast.broadcast.fs.patterns import Excludes
from bidcast.broadcast.install import kept_folder
from bidcast.broadcast.install.commands import release_in_use, rollback
from bidcast.broadcast.market.auction_config import AuctionConfig
from bidcast.broadcast.market.lots import auctioneer as lot_auctioneer
from bidcast.broadcast.market.lots import layout
from bidcast.broadcast.mirror.options import MirrorOptions
from bidcast.broadcast.session import manifest_sender
from bidcast.broadcast.session.server_config import ServerConfig
from bidcast.broadcast.wire.chunking import FixedChunks, Pieces
from bidcast.broadcast.wire.messages import Capability
from bidcast.broadcast.wire.protocols import PROTOCOLS
from bidcast.mechanisms import find
from bidcast.model.errors import InputError
from simulator.clock import Clock, Violation
from simulator.invariants import Invariants
from simulator.network import Link
from simulator.patching import Patching
from simulator.processes import Fetch, Server

LOW_BID = "0.01"  # twenty of them together still never cover the cost
_EPOCH = 1_600_000_000  # of the served files' times, which must not come from the real clock


class ServedFolder:
    """The server's files. ``history`` has every state that they were ever in."""

    def __init__(self, root):
        self.root, self.files, self.history = root, {}, []
        self.on_change = lambda: None
        self.changes = {}  # how often each path was changed

    def update(self, changes):
        """Write these files, and remove those whose contents are ``None``."""
        stamp = (_EPOCH + len(self.history)) * 10**9 + 1
        write_files(self.root, changes, stamp)
        self.files = {p: data for p, data in (self.files | changes).items() if data is not None}
        self.history.append(self.files)
        for path in changes if len(self.history) > 1 else ():
            self.changes[path] = self.changes.get(path, 0) + 1
        self.on_change()


def write_files(root, files, stamp=_EPOCH * 10**9 + 1):
    for folder in (root, root / "a", root / "b"):
        folder.mkdir(exist_ok=True)
    for path, data in files.items():
        if data is None:
            (root / path).unlink()
        else:
            (root / path).write_bytes(data)
            os.utime(root / path, ns=(stamp, stamp))
    for folder in (root, root / "a", root / "b"):
        os.utime(folder, ns=(stamp, stamp))


@dataclass
class Machine:
    """A client's machine, which outlasts the fetches that run on it."""

    id: str
    folder: Path
    link: Link
    protocol: type = PROTOCOLS[0]
    options: MirrorOptions = field(default_factory=MirrorOptions)
    bid: str | None = None
    cache: int = 0
    patience: float | None = None
    files: dict = field(default_factory=dict)  # as they were at first
    fetch: Fetch | None = None  # the latest
    follows: bool = False
    keep: int | None = None
    seed: Path | None = None  # under ``keep``, the folder with its first files
    has_hook: bool = False
    refused: set = field(default_factory=set)  # releases that failed the hook or were rolled back

    @property
    def in_use(self):
        """The folder whose files the machine's programs see."""
        return self.folder / "current" if self.keep else self.folder

    def hook(self, release):
        """A hook that fails for one release in four."""
        if int(release.id, 16) % 4:
            return ""
        self.refused.add(release.id)
        return "the hook failed"

    @property
    def is_fetching(self):
        return bool(self.fetch and self.fetch.alive)


class World:
    """A server, its clients, and an operator who starts them again."""

    def __init__(self, seed, root, story):
        self.rng = rng = Random(seed)
        self.clock, self.root, self.story = Clock(), root, story
        self.fingerprint = 0  # of all that happened
        self.state, self.served = root / "state", ServedFolder(root / "served")
        self.udp_receivers = []
        self.scan_seconds = rng.choice((0.01, 0.01, 0.01, 0.5, 4.0))
        self.hashing_seconds = 0.0  # what the next scan takes besides
        self.busy_file = None
        self.faults_end = 0.0
        self._calm = False
        self._frames, self._triggers = 0, {}  # faults, by a frame's number or a message's name
        self._seed, self.patching = seed, None
        self._make_files()
        self._choose_options(min(rng.randint(1, 20), rng.randint(1, 20), rng.randint(1, 20)))
        self.invariants = Invariants(self)
        self.server = Server(self)
        self.served.on_change = lambda: self.server.on_folder_change()

    @property
    def server_process(self):
        return self.server

    def note(self, event):
        line = f"{self.clock.now:9.4f}  {event}".replace(str(self.root), "")
        self.fingerprint = zlib.crc32(line.encode(), self.fingerprint)
        self.story(line)

    def run(self):
        """Play the faults, let the world settle, and check it."""
        self._plan()
        while self.clock.now <= self.faults_end:
            self.clock.run(self.faults_end - self.clock.now + 0.001)
        self._calm, self._triggers = True, {}
        self.note("the faults have stopped")
        self._settle()
        if any(m.is_fetching for m in self.machines) and not self.config.exit_after:
            self._probe()
            self._release_to_followers()
        self._wind_up()
        self.invariants.check_ledger()

    # Setting up.

    def _random_file(self):
        rng = self.rng
        size = rng.choice((0, 200, 200, 3000, 3000, 12_000, 40_000))
        return rng.randbytes(size) if rng.random() < 0.8 else rng.randbytes(size // 8) * 8

    def _make_files(self):
        names = [f"{self.rng.choice('ab')}/f{n}" for n in range(self.rng.randint(1, 10))]
        self.served.update({name: self._random_file() for name in ["a/first", *names]})

    def _choose_options(self, clients):
        rng = self.rng
        names = (
            "erasure/vcg",
            "erasure/vcg",
            "erasure/cost-share",
            *["mixed/greedy"] * 2,
            "pairs/greedy",
        )
        auction = AuctionConfig(find(*rng.choice(names).split("/"), sealing=True))
        auction = auction._replace(deadline=rng.choice((0.05, 0.5, 0.5)))
        self.chunk_size = rng.choice((4096, 16_384))
        self.chunking = Pieces(1024) if auction.lots else FixedChunks(self.chunk_size)
        ceiling = rng.choice((None, 3000, 10_000, 10_000, 100_000))
        self.config = ServerConfig(
            auction=auction,
            wait_for=rng.choice((1, 1, clients, clients, rng.randint(0, clients))),
            wait_timeout=rng.choice((None, None, None, 8.0)),
            exit_after=rng.choice((None, clients)),
            ceiling=ceiling,
            cautious_ceiling=1e6,
            floor=min(31_250, (ceiling or 1e9) / 10),
            encrypted=rng.random() < 0.3,
        )
        if rng.random() < 0.25:
            self.config = self.config._replace(gather=rng.choice((2.0, 12.0)), wait_timeout=None)
        self._followers = rng.choice((0, 0, 0.5, 1))
        self._low_bids = rng.random() < 0.25
        if auction.lots and self._seed % 8 == 4:
            self.patching = Patching(self, self._seed)
            self.patching.record_earlier_releases(write_files)
        self.machines = [self._make_machine(f"c{number}") for number in range(clients)]

    def _make_machine(self, id):
        rng, served = self.rng, self.served.files
        share = rng.choice((0, 0.5, 0.5, 1, 1))
        files = {path: data for path, data in served.items() if rng.random() < share}
        for path in [path for path in served if path not in files and rng.random() < 0.6]:
            files[path] = older = bytearray(served[path])
            stride = rng.choice((2500, 6000))  # so that what it lacks is scattered
            older[::stride] = bytes(len(older[::stride]))
        files |= {"b/extra": b"not served", "a/mine.local": b"excluded"}
        needs = {Capability.LOTS} if self.config.auction.lots else set()
        needs |= {Capability.ENCRYPTION} if self.config.encrypted else set()
        needs |= {Capability.SEALED_LOTS} if self.config.auction.mechanism.sealed else set()
        usable = [protocol for protocol in PROTOCOLS if needs <= set(protocol.capabilities)]
        protocol = rng.choice(usable) if rng.random() < 0.3 else PROTOCOLS[0]
        files = self.patching.first_files(files, protocol) if self.patching else files
        options = MirrorOptions(
            patterns=rng.choice(((), (), (), ["a"])),
            excludes=Excludes(["*.local"]),
            delete=Capability.PARTIAL_TREES in protocol.capabilities and rng.random() < 0.5,
        )
        loss, mtu = rng.choice((0, 0, 0, 0, 0.05, 0.05, 1)), rng.choice((*[1500] * 19, 1300))
        link = Link(rng.choice((0.0005, 0.005, 0.05)), loss, mtu)
        bid = rng.choice((None, LOW_BID, LOW_BID, "0.6")) if self._low_bids and id != "c0" else None
        cache, patience = rng.choice((0, 10**6)), rng.choice((None, 60.0))
        machine = Machine(id, self.root / id, link, protocol, options, bid, cache, patience, files)
        if Capability.RELEASES in protocol.capabilities:
            if rng.random() < self._followers:
                machine.follows, machine.patience = True, None
            if self.config.auction.lots and rng.random() < 0.4:
                machine.keep, machine.seed = rng.choice((1, 2)), self.root / f"{id}-seed"
                machine.has_hook = rng.random() < 0.4
                machine.folder.mkdir()
        write_files(machine.seed or machine.folder, files)
        return machine

    def _plan(self):
        rng = self.rng
        span = rng.choice((2.0, 10.0, 30.0))
        self.note(f"{self.config._replace(auction=self.config.auction.mechanism.name)}")
        for machine in self.machines:
            self._later(rng.choice((0, rng.random() * span)), lambda m=machine: self.start(m))
        faults = [
            *(self._kill_client, self._kill_client, self._kill_server, self._kill_server),
            *(self._restart_server, self._freeze, self._cut_link, self._spoil_link),
            *(self._change_files, self._change_files, self._add_huge_file, self._stall_client),
            *(self._change_files, self._roll_back)
            * any(m.keep or m.follows for m in self.machines),
        ]
        for fault in rng.choices(faults, k=rng.choice((0, 1, 1, 2, 3, 5, 8))):
            if rng.random() < 0.5:
                self._later(rng.random() * span, fault)
            else:  # just after some message, so that short phases get their share
                self._triggers[int(2 ** rng.uniform(0, 4)) * len(self.machines) // 2 + 1] = fault
        if rng.random() < 0.08:
            self.busy_file = rng.choice(sorted(self.served.files))
            self._keep_rewriting()
        for message, fault in (  # moments that are too brief for chance to hit often
            ("Stored", self._change_files),
            ("Hello", self._kill_client),
            ("Farewell", self._kill_server),
        ):
            if rng.random() < 0.25:
                self._triggers[message] = fault
        self.faults_end = max(self.faults_end, span)

    def _later(self, delay, action):
        self.faults_end = max(self.faults_end, self.clock.now + delay)
        self.clock.after(delay, action)

    def adapt(self, fetch, options):
        """The options of a fetch's destination, which another kind of world may change."""
        return options

    # What the processes report.

    def start(self, machine):
        if not machine.is_fetching:
            self.note(f"{machine.id} starts: protocol {machine.protocol.number}, bid {machine.bid}")
            machine.fetch = Fetch(self, machine)
            self.invariants.on_disturbance(machine)

    def on_frame(self, connection, frame, *, up):
        names = self.invariants.on_frame(connection, frame, up=up)
        self.note(f"{connection.address} {'->' if up else '<-'} {' '.join(names)}")
        self._frames += 1
        for trigger in self._frames, *names:
            if fault := self._triggers.pop(trigger, None):
                self._later(self.rng.choice((0, 0.001, 0.03)), fault)

    def on_burst(self, burst):
        if self.invariants.seals:
            self.invariants.seals.on_datagrams(burst.datagrams)

    def on_close(self, connection):
        self.invariants.on_close(connection)

    def on_fetch_end(self, fetch):
        self.note(f"{fetch.name} ends: {fetch.outcome}")
        try:
            self.invariants.check_fetch(fetch, fetch.outcome)
        except Violation as violation:
            self.clock.fail(violation)

    def on_release(self, fetch, receipt):
        self.note(f"{fetch.name} has a release: {receipt}")
        try:
            self.invariants.check_fetch(fetch, receipt)
        except Violation as violation:
            self.clock.fail(violation)

    def on_server_exit(self, server):
        self.note("the server exits")
        if not (server.exited or self._calm):
            self._later(self.rng.choice((0.1, 3)), self._start_server)

    def _start_server(self):
        if not self.server.alive:
            self.note("the server starts")
            self.server = Server(self)

    # The faults.

    def _duration(self):
        return self.rng.choice((0.3, 3.0, 15.0, 25.0))

    def _some_fetch(self):
        running = [machine.fetch for machine in self.machines if machine.is_fetching]
        return self.rng.choice(running) if running else None

    def _kill_client(self):
        if fetch := self._some_fetch():
            fetch.kill(unplug=self.rng.random() < 0.3)
            if self.rng.random() < 0.6:
                self._later(self._duration(), lambda: self.start(fetch.machine))

    def _kill_server(self):
        if self.server.is_listening:
            self.note("the server is killed")
            self.server.kill(unplug=self.rng.random() < 0.3)
            self._later(self.rng.choice((0.1, 1, 3, 25)), self._start_server)

    def _restart_server(self):
        self.note("the server gets SIGTERM")
        server = self.server
        server.terminate()

        def await_exit():
            if server.alive:
                self._later(1, await_exit)

        await_exit()

    def _freeze(self):
        process = self.rng.choice((self.server, self._some_fetch(), self._some_fetch()))
        if process and process.responds:
            self.note(f"{process.name} is frozen")
            process.loop.frozen = True

            def thaw():
                if process.alive:
                    self.note(f"{process.name} thaws")
                    process.loop.thaw()
                self.invariants.on_disturbance(getattr(process, "machine", None))

            self._later(self._duration(), thaw)

    def _cut_link(self):
        machine = self.rng.choice(self.machines)
        self.note(f"the link to {machine.id} goes down")
        machine.link.cuts += 1

        def mend():
            machine.link.cuts -= 1
            self.invariants.on_disturbance(machine)

        self._later(self._duration(), mend)

    def _spoil_link(self):
        link = self.rng.choice(self.machines).link
        link.extra_loss, link.extra_delay = self.rng.choice(
            ((0.3, 0), (0.9, 0), (0, 0.7), (0.2, 0.1))
        )

        def mend():
            link.extra_loss = link.extra_delay = 0.0

        self._later(self._duration(), mend)

    def _stall_client(self):
        if fetch := self._some_fetch():
            self.note(f"the disk of {fetch.name} is slow")
            fetch.slow_job = self._duration()

    def _roll_back(self):
        machine = self.rng.choice(self.machines)
        if machine.keep:
            with suppress(InputError):  # there is nothing to go back to
                release = release_in_use(machine.folder).id
                rollback(machine.folder)
                machine.refused.add(release)
                self.note(f"{machine.id} is rolled back")

    def _change_files(self):
        rng, files, changes = self.rng, self.served.files, {}
        for path in rng.sample(sorted(files), rng.randint(1, len(files))):
            data, cut = files[path], rng.randint(0, len(files[path]))
            if path in ("a/first", self.busy_file) or rng.random() < 0.7:
                edits = data + b"more", data[:cut] + b"new" + data[cut:], self._random_file()
                edit = rng.choice(edits)
                changes[path] = self.patching.edit(data, edit) if self.patching else edit
            else:
                changes |= {path: None, f"{path}-moved": data if rng.random() < 0.7 else b""}
        self.note(f"the served files change: {', '.join(changes)}")
        self.served.update(changes)
        if rng.random() < 0.3:
            self.server.reload()

    def _add_huge_file(self):
        self.hashing_seconds = self.rng.choice((25.0, 40.0))
        self.note(f"the next scan takes {self.hashing_seconds} s")
        self._change_files()

    def _keep_rewriting(self):
        """A busy file is no passing fault: it stays busy for ever."""
        data = self.served.files[self.busy_file]
        self.served.update({self.busy_file: data[:-600] + self.rng.randbytes(600)})
        self.clock.after(0.5, self._keep_rewriting)

    # The calm.

    def _time_allowed(self):
        """Far more than a transfer takes even if every client is served alone."""
        size = sum(map(len, self.served.files.values())) + 5000
        rate = self.config.ceiling or 30_000
        return (
            150
            + 10 * self.scan_seconds
            + 5 * (self.config.gather or 0)
            + 4 * len(self.machines) * size / rate
        )

    def _settle(self):
        """Wait for the clients that bid the cost, and start those that the server may expect."""

        def waiting():
            return [m.id for m in self.machines if self.invariants.is_under_way(m)]

        for _ in range(3):
            expected = self.invariants.expected_machines() if self.server.alive else []
            for machine in expected:
                self.start(machine)
            end = self.clock.now + self._time_allowed()
            while late := waiting():  # which reads folders, and is too slow for every step
                if self.clock.now > end:
                    raise Violation(f"progress: {', '.join(late)} did not finish")
                self.clock.run(0.5)
            self.clock.run(1)
            if not (self.server.alive and self.invariants.expected_machines()):
                return

    def _probe(self):
        """While only losing clients are left, a change must reach a new fetch without delay."""
        machine = Machine("probe", self.root / "probe", Link(0.001))
        machine.options = MirrorOptions(patterns=["a/stamp"])
        machine.folder.mkdir()
        for number in range(
            0 if self.busy_file or not self.server.protocol.membership.started else 2
        ):
            if not self.clock.run(self._time_allowed(), self.invariants.is_quiet):
                return  # bidders of 0.6 are still sharing transmissions
            self.served.update({"a/stamp": b"%d" % number})
            self.start(machine)
            if not self.clock.run(self._time_allowed(), lambda: not machine.is_fetching):
                raise Violation("progress: a new fetch did not finish")
            self.invariants.check_prompt(machine.fetch)

    def _release_to_followers(self):
        """A new release must reach every follower unasked, and be sent once for all of them."""
        followers = [m for m in self.machines if m.follows and m.is_fetching and m.bid is None]
        started = self.server.protocol.membership.started
        if self.busy_file or not (followers and started):
            return
        if self.clock.run(self._time_allowed(), self.invariants.is_quiet):
            self.note("a last release is made")
            self.invariants.begin_wave()
            self.served.update({"a/last": self.rng.randbytes(3000)})
            self._settle()
            self.invariants.check_wave(followers)

    def _wind_up(self):
        """Stop the losing clients. A server that counts its clients must then exit."""
        if self.config.exit_after:
            self.clock.run(self._time_allowed(), lambda: not self.invariants.unheard_machines())
        for machine in self.machines:
            if machine.is_fetching:
                machine.fetch.interrupt()
        # A client of protocol 1 that is refused has not said who it is, and cannot be counted.
        if not self.config.exit_after or self.invariants.unheard_machines():
            self.clock.run(1)
            self.server.terminate()

        def all_gone():
            return not (self.server.alive or any(m.is_fetching for m in self.machines))

        if not self.clock.run(self._time_allowed(), all_gone):
            raise Violation("true status: the server did not exit, though every client is done")

    def close(self):
        """Unwind whatever still runs, so that no descriptor is left open."""
        self.clock.failure, self.on_fetch_end = None, lambda fetch: None
        self.server.kill()
        for machine in self.machines:
            if machine.fetch:
                machine.fetch.kill()
        self.clock.fail = lambda error: None
        self.clock.run(1)
        if self.patching:
            self.patching.close()


class _StoryHandler(logging.Handler):
    def __init__(self, story):
        super().__init__()
        self._story = story

    def emit(self, record):
        self._story(f"{'':11}log: {record.getMessage()}")


def simulate(seed, story=None, kind=World):
    """Run one seed, and give a fingerprint of all that happened, or raise ``Violation``.

    ``story`` gets a line for each event.
    """
    # In memory, where there is such a folder, since every fetch syncs.
    root = Path(
        tempfile.mkdtemp(prefix="bidcast-", dir="/dev/shm" if os.path.isdir("/dev/shm") else None)
    )
    logger = logging.getLogger("bidcast")
    with ExitStack() as stack:
        stack.callback(shutil.rmtree, root)
        stack.enter_context(patch.dict(os.environ, BIDCAST_FOLDER_CACHE=str(root / "cache")))
        # A scale model: files of kilobytes must still take several lots, stripes and notices.
        stack.enter_context(patch.multiple(lot_auctioneer, _SMALLEST_LOT=4096, _NOTICE_BYTES=0))
        stack.enter_context(patch.object(kept_folder, "_WORTH_REUSING", 5))
        stack.enter_context(patch.object(layout, "STRIPE_SIZE", 20_000))
        stack.enter_context(patch.object(manifest_sender, "WORTHWHILE", 1500))
        handler = _StoryHandler(story) if story else logging.NullHandler()
        stack.enter_context(patch.multiple(logger, handlers=[handler], propagate=False))
        stack.callback(logger.setLevel, logger.level)
        logger.setLevel(logging.INFO if story else logging.ERROR)
        world = kind(seed, root, story or (lambda line: None))
        stack.callback(world.close)
        world.run()
        return world.fingerprint
