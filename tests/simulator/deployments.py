"""A world of signed releases with hooks, on machines that are restarted and tampered with.

True releases  A release that is put in use has the bytes that were signed.
A way back     A failure returns to a release that passed, without the network.
Fair verdicts  A good release is never rolled back, unless three of its trials were cut short.
Quiet renewal  A new signature runs no hook.
No stray loss  Nothing outside a machine's folder is touched.
Progress       Once the faults stop, every machine takes the next release.
"""

import os
import shutil
from collections import Counter
from contextlib import contextmanager, suppress
from itertools import count
from types import SimpleNamespace
from unittest.mock import Mock, patch

from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from support.broadcast_processes import make_key, read_tree

from bidcast.broadcast import sign, signing
from bidcast.broadcast.errors import Stopped
from bidcast.broadcast.install import hooks
from bidcast.broadcast.install.record import Hook
from bidcast.broadcast.market.auction_config import AuctionConfig
from bidcast.broadcast.mirror.trust import ReleasePolicy
from bidcast.broadcast.options import HookOptions
from bidcast.broadcast.session.server_config import ServerConfig
from bidcast.broadcast.wire.chunking import Pieces
from bidcast.broadcast.wire.release import RELEASE_FILE
from bidcast.mechanisms import find
from simulator.clock import Killed, Violation
from simulator.network import Link
from simulator.scenario import Machine, World, write_files

GOOD, BAD, CUTS_THE_NETWORK = "good", "bad", "cuts the network"

_PIECE_SIZE = 1024
_SIGNING_EPOCH = 1_700_000_000


class Host:
    """What really happens on one machine, and the programs that stand in for its hooks."""

    def __init__(self, world, machine):
        self._world, self.machine = world, machine
        self.has_check = world.rng.random() < 0.5
        self.passed, self.cuts = set(), Counter()  # by version
        self.is_tampered_with = False  # since a hook last succeeded
        self._in_use = self._running = None
        self._is_cut_off = False

    @property
    def version(self):
        with suppress(OSError):
            return (self.machine.in_use / "a/version").read_bytes().decode()

    def hooks(self, fetch):
        """The real runner of hooks, on made-up processes and a made-up clock."""
        options = HookOptions(exec="x", check="x" if self.has_check else None, on_rollback="x")
        runner = hooks.ShellHooks(options)

        def run(call, progress, run=runner.run):
            status = self._act(fetch, call)

            def notice_the_stop(*stage):
                if status == -15:
                    raise Stopped("the fetch is stopping")

            @contextmanager
            def started(*arguments):
                yield SimpleNamespace(poll=lambda: status)

            clock = SimpleNamespace(monotonic=count(step=0.1).__next__, sleep=lambda seconds: None)
            with patch.multiple(hooks, _started=started, time=clock):
                return run(call, notice_the_stop)

        runner.run = run
        return runner

    def _act(self, fetch, call):
        """Judge the call, and give the exit status of the hook."""
        world, version = self._world, call.release.name
        world.note(f"{self.machine.id} runs {call.hook} for {version}")
        self._check(call, version)
        self._in_use, self._running, quality = version, None, world.quality[version]
        self._set_network(is_cut_off=quality == CUTS_THE_NETWORK)
        fate = "" if world.is_calm else world.rng.choice(("", "", "", "power cut", "stop"))
        if fate:
            world.note(f"the hook is cut short by a {fate}")
            self.cuts[version] += 1
        if fate == "power cut":
            fetch.kill(unplug=True)
            raise Killed
        if fate == "stop":
            fetch.interrupt()
            return -15
        judges = call.hook is (Hook.CHECK if self.has_check else Hook.EXEC)
        if judges and quality != GOOD:
            return 1
        if judges:
            self.passed.add(version)
        self._running = version
        return 0

    def _check(self, call, version):
        world, id = self._world, self.machine.id
        if call.hook is Hook.EXEC and version != self._in_use:
            if self.version != version:
                world.fail(f"true releases: {version} on {id} holds another version")
            elif not self.has_the_files_of(version):
                world.fail(f"true releases: {version} on {id} has altered bytes")
            self.is_tampered_with = False
        elif call.hook is Hook.EXEC and version == self._running and version in self.passed:
            if not self.is_tampered_with:
                world.fail(f"quiet renewal: {id} starts {version} again")
        elif call.hook is Hook.ON_ROLLBACK:
            left = world.versions.get(call.previous_id)
            if version not in self.passed and not world.has_lost_a_record:
                world.fail(f"a way back: {id} returns to {version}, which never passed")
            if left and world.quality[left] == GOOD and self.cuts[left] < 3:
                world.fail(f"fair verdicts: {id} rolls {left} back")

    def has_the_files_of(self, version):
        found = read_tree(self.machine.in_use)
        found.pop(RELEASE_FILE, None)
        return found == self._world.files[version]

    def _set_network(self, *, is_cut_off):
        self.machine.link.cuts += is_cut_off - self._is_cut_off
        self._is_cut_off = is_cut_off

    def reboot(self):
        """The network is down for as long as the release in use takes it down."""
        self._set_network(is_cut_off=self._world.quality.get(self.version) == CUTS_THE_NETWORK)


class DeploymentWorld(World):
    """Every file has the same time, and ``a/version`` the same size, as in a reproducible build."""

    def __init__(self, seed, root, story):
        self.files, self.quality, self.versions = {}, {}, {}  # by version, and the last by id
        self.has_lost_a_record = False
        super().__init__(seed, root, story)
        self.invariants = Mock(seals=None)  # those on bills do not hold where files are destroyed

    @property
    def is_calm(self):
        return self._calm

    def fail(self, problem):
        self.clock.fail(Violation(problem))

    def run(self):
        rng = self.rng
        self._outside = self.root / "outside"
        write_files(self._outside, {"a/precious": b"data"})
        for machine in self.machines:
            self.start(machine)
        faults = [
            *(self._ship, self._ship, self._ship, self._renew, self._ship_an_old_version),
            *(self._overwrite, self._remove, self._plant, self._go_on_with_another_cache),
            *(self._kill_client, self._kill_server),
        ]
        self.clock.run(6)
        for fault in rng.choices(faults, k=rng.randint(3, 9)):
            fault()
            self.clock.run(rng.choice((0.1, 1.2, 6, 6, 6)))
        self.clock.run(max(0, self.faults_end - self.clock.now) + 0.1)
        self._calm = True
        self.note("the faults have stopped")
        self._await("is stranded", lambda host: self.quality.get(host.version, GOOD) == GOOD)
        last = self._ship(GOOD)
        self._await("misses a release", lambda h: last in h.passed and h.has_the_files_of(last))
        if read_tree(self._outside) != {"a/precious": b"data"}:
            raise Violation("no stray loss: a folder outside was changed")

    def _await(self, problem, is_well):
        end = self.clock.now + 400
        while late := [id for id, host in self._hosts.items() if not is_well(host)]:
            if self.clock.now > end:
                raise Violation(f"progress: {late[0]} {problem}")
            self.clock.run(2)

    # Setting up.

    def _make_files(self):
        self._trust = make_key(self.root / "key", Ed25519PrivateKey.from_private_bytes(bytes(32)))
        self._shared = self.rng.randbytes(3000)
        self._signings = count(_SIGNING_EPOCH)
        self._ship(GOOD)

    def _choose_options(self, clients):
        self.scan_seconds, self.chunk_size = 0.01, 4096
        self.chunking = Pieces(_PIECE_SIZE)
        self.config = ServerConfig(auction=AuctionConfig(find("erasure")), cautious_ceiling=1e6)
        self.machines, self._hosts = [], {}
        for id in ("m0", "m1")[: min(clients, 2)]:
            machine = Machine(id, self.root / id, Link(0.001), keep=self.rng.choice((1, 2, 3)))
            machine.follows = self.rng.random() < 0.6
            machine.folder.mkdir()
            self.machines.append(machine)
            self._hosts[id] = Host(self, machine)

    def adapt(self, fetch, options):
        folder = fetch.machine.folder

        def reclaim():
            is_gone = not folder.exists()
            folder.mkdir(exist_ok=True)
            return is_gone

        reclaim()
        hooks = self._hosts[fetch.name].hooks(fetch)
        return options._replace(hooks=hooks, policy=ReleasePolicy([self._trust]), reclaim=reclaim)

    # What the processes report.

    def start(self, machine):
        self._hosts[machine.id].reboot()
        super().start(machine)

    def on_frame(self, connection, frame, *, up):
        pass

    def on_release(self, fetch, receipt):
        self.note(f"{fetch.name} has {receipt.release_name}")

    def on_fetch_end(self, fetch):
        """A follower is started again at once, and any other fetch by its timer."""
        self.note(f"{fetch.name} ends: {fetch.outcome}")
        self.clock.after(self.rng.choice((1, 4)), lambda: self.start(fetch.machine))

    # The faults.

    def _ship(self, quality=None):
        version = f"v{len(self.files):02}"
        self.quality[version] = quality or self.rng.choice((GOOD, GOOD, BAD, CUTS_THE_NETWORK))
        self.files[version] = {"a/version": version.encode(), "a/shared": self._shared}
        self._serve(version)
        return version

    def _renew(self):
        self._serve(self._version)

    def _ship_an_old_version(self):
        self._serve(self.rng.choice(sorted(self.files)))

    def _serve(self, version):
        self.note(f"{version} is signed and served; it is {self.quality[version]}")
        write_files(self.served.root, self.files[version])
        clock = SimpleNamespace(time_ns=lambda: next(self._signings) * 10**9)
        with patch.object(signing, "time", clock):
            id = sign(self.served.root, self.root / "key", name=version, piece_size=_PIECE_SIZE)
        self._version = self.versions[id] = version
        self.served.on_change()

    def _victim(self, deed):
        host = self._hosts[self.rng.choice(self.machines).id]
        host.is_tampered_with = True
        self.note(f"somebody {deed} on {host.machine.id}")
        return host

    def _overwrite(self):
        path = self._victim("overwrites a file, and puts its time back").machine.in_use / "a/shared"
        with suppress(OSError):
            times = path.stat()
            while path.stat().st_ctime_ns == times.st_ctime_ns:  # the real clock must tick
                with path.open("r+b") as file:
                    file.write(b"evil")
                os.utime(path, ns=(times.st_atime_ns, times.st_mtime_ns))

    def _remove(self):
        name = self.rng.choice((".", "releases", "releases/.state.json", "current", "current/a"))
        host = self._victim(f"removes {name}")
        if self.quality.get(host.version, GOOD) == GOOD:  # or it would take the way back with it
            self.has_lost_a_record |= name.endswith(".json")
            _remove(host.machine.folder / name)

    def _plant(self):
        name = self.rng.choice(("releases/.building", "releases/.lock", "releases/.0.removing"))
        path = self._victim(f"plants a link at {name}").machine.folder / name
        _remove(path)
        with suppress(OSError):
            path.symlink_to(self._outside)

    def _go_on_with_another_cache(self):
        """The usual cache misses a release, and then meets again the one that it knew."""
        known = self._version
        self._swap_caches()
        self._ship(GOOD)
        self.clock.run(10)
        self._swap_caches()
        self._serve(known)

    def _swap_caches(self):
        self.note("the caches are swapped")
        cache, other, spare = (self.root / name for name in ("cache", "other-cache", "spare"))
        for old, new in ((cache, spare), (other, cache), (spare, other)):
            with suppress(FileNotFoundError):
                old.rename(new)


def _remove(path):
    with suppress(OSError):
        shutil.rmtree(path) if path.is_dir() and not path.is_symlink() else path.unlink()
