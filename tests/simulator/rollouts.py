"""A world of followers under a rollout, with the same faults, and an operator who promotes.

Order  No machine gets its turn too soon, or runs a release without one, through any restart.
"""

import math
from collections import Counter, defaultdict
from contextlib import suppress
from functools import partial
from unittest.mock import patch

from bidcast.broadcast.fleet import orders
from bidcast.broadcast.fleet.rollout import Policy
from bidcast.broadcast.market.auction_config import AuctionConfig
from bidcast.broadcast.server.status import server_status
from bidcast.broadcast.wire import messages as m
from bidcast.broadcast.wire.chunking import Pieces
from bidcast.mechanisms import find
from bidcast.model.errors import InputError
from simulator.clock import Violation
from simulator.network import Link
from simulator.scenario import Machine, World, write_files

_HAVING_THE_RELEASE = m.Listed, m.Listing, m.Owed  # for a client that cannot stage


class Order:
    """Judges each turn by the hooks that really ran, and by the frames that really passed."""

    def __init__(self, world, policy):
        self._world, self._policy = world, policy
        self.promotions = Counter()  # by release
        self._granted = defaultdict(set)  # by release: the machines that ever had a turn
        self._switching = defaultdict(set)  # likewise: those that have one, and gave no verdict
        self._ran = defaultdict(set)
        self._proven_at = {}  # by release: when a canary first proved it
        self._reported = {}  # by machine
        self._failures = defaultdict(set)  # by release: the runs of the server that were told

    @property
    def is_switching(self):
        return any(self._switching.values())

    def on_frame(self, connection, frame, *, up):
        machine, server = connection.fetch.machine, connection.server
        release = server.protocol.fleet.release
        for message in (m.parse_from_client if up else m.parse_from_server)(frame):
            if isinstance(message, m.Installed):
                self._reported[machine.id] = message
                if machine.id in self._ran[release] and message.on_trial != release:
                    self._switching[release].discard(machine.id)
                if message.failed_release == release:
                    self._failures[release].add(server)
            elif isinstance(message, m.Turn) and message.granted:
                self._on_turn(machine, message.release, server)
            elif isinstance(message, m.Turn):
                self._switching[message.release].discard(machine.id)
            elif isinstance(message, _HAVING_THE_RELEASE) and not machine.keep:
                self._on_turn(machine, release, server)

    def run_hook(self, machine, hook, release, *others):
        if machine.id not in self._granted[release.id]:
            self._fail(f"{machine.id} runs a release without a turn")
        failure = hook(release, *others) if machine.keep else ""
        machine.fetch.slow_job += self._world.rng.choice((0, 0.5, 3))
        self._ran[release.id].add(machine.id)
        if not failure and self._policy.is_canary(machine.id):
            self._proven_at.setdefault(release.id, self._world.clock.now)
        return failure

    def _on_turn(self, machine, release, server):
        policy, clock, id = self._policy, self._world.clock, machine.id
        is_new = id not in self._granted[release]
        self._granted[release].add(id)
        reported = self._reported.get(id, m.Installed("unknown"))
        if id in self._ran[release] or reported.on_trial == release:
            return
        if is_new and server in self._failures[release] and not self.promotions[release]:
            self._fail(f"{id} gets its turn after a failure")
        if not (reported.release or reported.on_trial):
            return
        soaked_at = self._proven_at.get(release, math.inf) + policy.soak
        is_too_soon = policy.canaries and not policy.is_canary(id) and clock.now < soaked_at
        if is_new and is_too_soon and not self.promotions[release]:
            self._fail(f"{id} gets its turn before the canaries have proven the release")
        if is_new:
            self._switching[release].add(id)
            clock.after(0, partial(self._check_batch, release))  # once all are told

    def _check_batch(self, release):
        if len(self._switching[release]) > (self._policy.batch or math.inf):
            self._fail(f"more than a batch have their turn: {sorted(self._switching[release])}")

    def _fail(self, problem):
        self._world.clock.fail(Violation(f"order: {problem}"))


class RolloutWorld(World):
    """Most machines keep releases, and one release in four fails on all of those."""

    def _choose_options(self, clients):
        rng = self.rng
        super()._choose_options(1)
        policy = Policy(
            canaries=rng.choice(((), ("m0",), ("m[01]",), ("m[01]",))),
            soak=rng.choice((0, 0, 5.0, math.inf)),
            batch=rng.choice((None, 1, 1, 2)),
        )
        self.chunking = Pieces(1024)
        self.config = self.config._replace(
            auction=AuctionConfig(find("erasure")),
            wait_for=1,
            exit_after=None,
            ceiling=None,
            rollout=policy,
        )
        self.order = Order(self, policy)
        self.machines = [self._make_follower(f"m{n}") for n in range(min(2 + clients, 5))]

    def _make_follower(self, id):
        machine = Machine(id, self.root / id, Link(self.rng.choice((0.0005, 0.05))))
        machine.follows = machine.has_hook = True
        machine.hook = partial(self.order.run_hook, machine, machine.hook)
        if self.rng.random() < 0.8:
            machine.keep, machine.seed = 2, self.root / f"{id}-seed"
            machine.folder.mkdir()
        write_files(machine.seed or machine.folder, {})
        return machine

    def _plan(self):
        """The fleet first gets a release, so that it has something to lose."""
        for machine in self.machines:
            self.start(machine)
        self.clock.run(6 + 2 * self.scan_seconds)
        super()._plan()
        self._attend()
        for _ in range(self.rng.randint(1, 3)):
            self._later(self.rng.random() * 20, self._change_files)
        if self.rng.random() < 0.2:
            self._later(self.rng.random() * 20, self._promote)
        if self.rng.random() < 0.6:
            self._triggers["a granted turn"] = self._kill_server

    def _keep_rewriting(self):
        self.busy_file = None  # a rollout for each rewrite would never end

    def on_frame(self, connection, frame, *, up):
        super().on_frame(connection, frame, up=up)
        self.order.on_frame(connection, frame, up=up)
        if self.order.is_switching and (fault := self._triggers.pop("a granted turn", None)):
            self._later(0.001, fault)

    def _promote(self):
        with suppress(InputError), patch.object(orders, "_PATIENCE", 0):
            release = orders.promote(self.state)
            self.order.promotions[release] += 1
            self.note(f"the operator promotes {release}")

    def _attend(self):
        """In the calm the operator promotes only what could not go on by itself."""
        self.clock.after(3, self._attend)
        if self._calm and self.server.is_listening and (rollout := self._status()["rollout"]):
            policy, release = self.config.rollout, self.server.protocol.fleet.release
            canaries = (each for each in self.machines if policy.is_canary(each.id))
            is_refused = any(release in canary.refused for canary in canaries)
            if rollout["halt"] or "promote" in rollout["waits_for"] or is_refused:
                self._promote()

    def _status(self):
        return server_status(self.server.protocol, ())

    def _settle(self):
        for machine in self.machines:
            self.start(machine)
        super()._settle()

    def _probe(self):
        """A restarted server knows every machine, and what it ran."""
        self.clock.run(3)
        before = {(row["id"], row["release"]) for row in self._status()["clients"]}
        self.server.kill()
        self.clock.run(10)
        self.served.update({"a/restart": self.rng.randbytes(3000)})
        self.invariants.begin_wave()
        self._start_server()
        self.clock.run(1, lambda: self.server.protocol)
        absent = {(row["id"], row["release"]) for row in self._status()["absent"]}
        if absent != before:
            raise Violation(f"true status: the roster has {absent}, and not {before}")
        self._settle()
        self.invariants.check_wave([machine for machine in self.machines if machine.keep])

    def _release_to_followers(self):
        """Nothing is left to do, as ``_probe`` has made the last release."""
