"""What must always hold, judged from what really happened rather than from what the server thinks.

Whole files    Every file is, whole, one that the client had or one that was served.
No stray loss  Nothing is removed or changed outside what was asked for.
One bill       A piece counts towards a client's prices once, for as long as it stays served.
Whole releases Under ``keep``, every release is the served folder as it once was, at any moment.
Progress       Once the faults stop, every client that bids the cost finishes, and promptly. A
               follower then has the latest release, which is sent once for all of them.
Sealed lots    Only those who have paid for a sealed lot can read it, and they cover its cost.
True status    Exit statuses, the clients' states and the ledger agree with what happened.
"""

import os
import re
from collections import Counter, defaultdict

from bidcast.broadcast.client.receipt import Receipt
from bidcast.broadcast.market.ledger import Ledger, read_statement
from bidcast.broadcast.mirror.part_files import is_hidden
from bidcast.broadcast.session.membership import State
from bidcast.broadcast.wire import messages as m
from simulator.clock import Violation
from simulator.network import SERVER_SILENCE
from simulator.seals import Seals

_RETURN_SECONDS = 20.0  # as the manual promises
_LONGEST_STALL = 25.0
_QUIET_SECONDS = 6.0
_ACTIVITY = m.Enter, m.Hello, m.Ask, m.Fragment, m.Listed, m.LotWon, m.Round, m.Direct, m.Stored


class Invariants:
    def __init__(self, world):
        self._world, self._clock = world, world.clock
        self._bought = {}  # by client and piece: the paths that had it then
        self._served_pieces = {}
        self._manifests = {}  # of every release that was on sale, by its id
        self._disturbed_at = {}  # by machine, and under None for the server
        self._active_at = 0.0
        self._entered = {}  # the server's present run: when it first heard each client
        self._first_version = None  # of that run
        self._following = {}  # in that run: the release that each follower says it has
        self._finishers = {}  # the snapshot of each client whose Bye the server has taken
        self._must_resume = False  # a run that had clients was cut short
        self._forget_finishers = False  # the last run did its job, so the next starts afresh
        self._wave = None  # for each piece of the last release, the clients of each sale
        self.seals = Seals(world) if world.config.auction.mechanism.sealed else None
        self._paid = Counter()  # as the clients' receipts have it

    # Following the run.

    def watch(self, server):
        """A new run of the server begins."""
        self._entered, self._first_version, self._following = {}, None, {}
        if self._forget_finishers:
            self._finishers, self._forget_finishers = {}, False
        self.on_disturbance(None)
        membership = server.protocol.membership
        apply, reopen = membership.apply, server.protocol.snapshots.reopen

        def checked_apply(member, event, now, note=""):
            apply(member, event, now, note)
            if member.state is State.FAILED:
                self._check_failed(member)

        def watched_reopen(now):
            self._on_sale(server.protocol.snapshots.current)
            if self._world.config.auction.lots:
                self._watch_prices(server.protocol.seller.sale)
            if self.seals:
                self.seals.watch(server.protocol.seller.sale)
            reopen(now)

        membership.apply, server.protocol.snapshots.reopen = checked_apply, watched_reopen

    def on_disturbance(self, machine):
        """A machine, or with ``None`` the server, has only now become able to answer."""
        self._disturbed_at[machine and machine.id] = self._clock.now

    def on_frame(self, connection, frame, *, up):
        """Take note of a frame, and give the names of its messages."""
        messages = (m.parse_from_client if up else m.parse_from_server)(frame)
        now, fetch = self._clock.now, connection.fetch
        if up and connection.peer.member:
            self._entered.setdefault(connection.address, now)
            if isinstance(messages[0], m.Enter | m.Hello) and connection.peer.connected:
                self._finishers.pop(connection.address, None)
        for message in messages:
            if self.seals:
                self.seals.on_message(fetch.machine, message)
            if isinstance(message, _ACTIVITY):
                self._active_at = now
            if isinstance(message, m.Hello):
                self._following.pop(fetch.machine.id, None)
            if isinstance(message, m.Follow) and not message.note and connection.peer.admitted:
                self._following[fetch.machine.id] = connection.server.protocol.fleet.release
            if isinstance(message, m.Admission):
                fetch.admitted_at = fetch.admitted_at or now
            if isinstance(message, m.Bye) and not connection.peer.connected:
                connection.finished = connection.server.protocol.snapshots.current
        return [type(message).__name__ for message in messages]

    def on_close(self, connection):
        if connection.finished and connection.peer.member:
            self._finishers[connection.peer.id] = connection.finished

    def on_server_end(self, server, *, killed):
        config, came = self._world.config, len(server.protocol.membership.members)
        if not killed and came >= max(config.wait_for, config.exit_after or 0):
            self._forget_finishers = True
        had_clients = any(self._clock.now - since > 1 for since in self._entered.values())
        self._must_resume = killed and (self._must_resume or (had_clients and server.responds))

    def _watch_prices(self, sale):
        """A winner's price is for every parcel that it does not claim, needed or not."""
        clearing, bought = sale.auctioneer._clearing, defaultdict(set)
        clear = clearing.clear
        for client, pieces in clearing.owed().items():
            bought[client].update(pieces)

        def watched_clear(packed, entries):
            outcome = clear(packed, entries)
            for entry in (each for each in entries if each.client in outcome.prices):
                lacked = [p for n, p in enumerate(packed.parcels) if n not in entry.held]
                for parcel in () if packed.lot.paid else lacked:
                    # Tiny pieces are joined only where each new one would fill a symbol anyway.
                    new = set(parcel.pieces) - bought[entry.client]
                    if len(new) < min(len(parcel.pieces), len(parcel.symbols)):
                        problem = f"a piece counts again towards the price of {entry.client}"
                        self._clock.fail(Violation(f"one bill: {problem}"))
                bought[entry.client].update(entry.pieces)
            return outcome

        clearing.clear = watched_clear

    def _on_sale(self, snapshot):
        """A piece that has really gone from the folder may be sold again if it ever comes back."""
        self._first_version = self._first_version or snapshot
        self._manifests[snapshot.release] = snapshot.manifest
        served, unread = _pieces(snapshot.manifest), set(snapshot.manifest.tree.unread)
        self._served_pieces = served
        self._bought = {
            (client, piece): served.get(piece, set()) | (paths & unread)
            for (client, piece), paths in self._bought.items()
            if piece in served or paths & unread
        }

    # What the operator may do, and wait for.

    def unheard_machines(self):
        """Those that the server has no way to know of."""
        first = self._first_version
        remembered = {id for id, s in self._finishers.items() if first and s.digest == first.digest}
        known = remembered.union(self._entered)
        return [m for m in self._world.machines if m.id not in known and self._world.server.alive]

    def expected_machines(self):
        """Those without which the server is right to wait, and those that failed for a reason."""
        config = self._world.config
        waits = config.exit_after or (config.wait_for > 1 and not self._must_resume)
        expected = self.unheard_machines() if waits else []
        for machine in self._world.machines:
            if "the server at" in str(machine.fetch and machine.fetch.outcome):
                expected.append(machine)
        return [machine for machine in expected if not machine.is_fetching]

    def is_under_way(self, machine):
        """Whether a client that bids the cost has yet to get what it can."""
        world = self._world
        if not (machine.is_fetching and machine.bid is None):
            return False
        if not machine.follows:
            return True
        if not world.server.alive or world.busy_file:  # it can never be up to date
            return False
        server = world.server.protocol
        member, snapshot = server.membership.members.get(machine.id), server.snapshots.current
        if not (member and member.state is State.FOLLOWING):
            return True
        if snapshot.release in self.refused_by(machine):
            return False
        return not _has(machine, _read_files(machine.in_use), world.served.files)

    def refused_by(self, machine):
        """The releases that a machine has refused, and those that differ only in what it skips."""
        if not (machine.refused and machine.options.patterns):
            return machine.refused
        parts = {id: _part_for(machine, manifest) for id, manifest in self._manifests.items()}
        refused_parts = [part for id, part in parts.items() if id in machine.refused]
        return machine.refused | {id for id, part in parts.items() if part in refused_parts}

    def is_quiet(self):
        """Whether nobody has connected, won or stored anything for a while."""
        sender = self._world.server.protocol.sender
        stalls = [m.fetch.stalled_until for m in self._world.machines if m.is_fetching]
        busy_until = max(self._active_at, self._world.server.stalled_until, *stalls)
        return self._clock.now - busy_until > _QUIET_SECONDS and not sender.backlog

    # The checks.

    def begin_wave(self):
        self._wave = {}

    def check_wave(self, followers):
        # One that wants only part of a lot may have to buy its own: if the lot is sealed, or if
        # losing bidders' needs have got into it.
        apart = self.seals or any(each.is_fetching and each.bid for each in self._world.machines)
        ids = {each.id for each in followers if not (apart and each.options.patterns)}
        for sales in self._wave.values() if self._world.config.auction.lots else ():
            if len({sale for sale, client in sales if client in ids}) > 1:
                raise Violation("progress: followers were sent one release more than once")

    def on_bill(self, client, pieces, sale):
        if self.seals:
            self.seals.on_bill(client)
        for piece in pieces:
            if self._wave is not None:
                self._wave.setdefault(piece, []).append((sale, client))
            if (client, piece) in self._bought:
                paths = sorted(self._bought[client, piece])
                self._clock.fail(Violation(f"one bill: {client} pays again for a piece of {paths}"))
            self._bought[client, piece] = self._served_pieces.get(piece, set())

    def check_fetch(self, fetch, outcome):
        """Check a fetch's folder and its outcome, however it ended, or a follower's release."""
        if self._world.patching:
            self._world.patching.restore_bases()
        machine, found = fetch.machine, _read_files(fetch.machine.in_use)
        if machine.keep:
            self._check_releases(machine)
        else:
            self._check_files(machine, found)
        if isinstance(outcome, Receipt):
            self._paid[machine.id] += int(outcome.paid * 10**6)
            if outcome.release not in self.refused_by(machine):  # it may have been just now
                self._check_complete(fetch, found, machine.options.delete or machine.keep)
        elif isinstance(outcome, Exception):
            self._check_excuse(fetch, found, str(outcome))

    def _check_files(self, machine, found):
        served = self._world.served
        for path, data in found.items():
            versions = (files.get(path) for files in (machine.files, *reversed(served.history)))
            if data not in versions:
                raise Violation(f"whole files: {machine.id} has a damaged {path}")
        for path in machine.files.keys() - found.keys():
            was_dropped = any(path not in files for files in served.history)
            if not (machine.options.delete and _is_chosen(machine, path) and was_dropped):
                raise Violation(f"no stray loss: {machine.id} has lost {path}")
        for path in machine.files.keys() & found.keys():
            if not _is_chosen(machine, path) and found[path] != machine.files[path]:
                raise Violation(f"no stray loss: {path} of {machine.id} was changed")

    def _check_releases(self, machine):
        if _read_files(machine.seed) != machine.files:
            raise Violation(f"no stray loss: the seed of {machine.id} was changed")
        if machine.in_use.is_symlink() and not machine.in_use.exists():
            raise Violation(f"whole releases: the release in use on {machine.id} is gone")
        for folder in machine.folder.glob("releases/[!.]*"):
            found = _read_files(folder)
            if not any(_has(machine, found, files) for files in self._world.served.history):
                raise Violation(f"whole releases: {machine.id} has one that was never served")

    def check_prompt(self, fetch):
        waited = (fetch.admitted_at or self._clock.now) - fetch.started_at
        if waited > 2 + 2 * self._world.scan_seconds + fetch.hashing_seconds:
            raise Violation(
                f"progress: clients that get nothing held a fetch up for {waited:.0f} s"
            )

    def check_ledger(self):
        """The ledger has all that clients say they paid, and owes nothing that they have."""
        state, charged = self._world.state, Counter()
        for charge in read_statement(state).charges:
            charged[charge.client] += charge.amount
            if not charge.delivered and self._following.get(charge.client, "") == charge.release:
                raise Violation(f"true status: {charge.client} has a release that it is still owed")
        if self.seals:
            self.seals.check_ledger(read_statement(state))
        if short := self._paid - charged:
            raise Violation(f"true status: the ledger lacks payments of {', '.join(short)}")
        ledger = Ledger(state, "", 1)
        owed = [(item.client, (item.chunk, item.digest)) for item in ledger.owed()]
        owed += [(client, ("", piece)) for client, piece in ledger.owed_pieces()]
        ledger.close(finished=True)
        machines = {machine.id: machine for machine in self._world.machines}
        for client, piece in owed:
            if client in machines and (snapshot := self._finishers.get(client)):
                paths = _pieces(snapshot.manifest).get(piece, ())
                if any(_is_chosen(machines[client], path) for path in paths):
                    raise Violation(
                        f"true status: {client} has finished, and is still owed a piece"
                    )

    def _check_complete(self, fetch, found, deleting, left_out=()):
        """The folder must be as the served one was at some moment since the fetch began."""
        machine = fetch.machine

        def chosen(files):
            return {p: d for p, d in files.items() if _is_chosen(machine, p) and p not in left_out}

        have = chosen(found)
        for files in map(chosen, self._world.served.history[fetch.first_version :]):
            if files == have if deleting else files.items() <= have.items():
                return
        raise Violation(f"true status: {machine.id} says that it has all, and has not")

    def _check_excuse(self, fetch, found, message):
        """A fetch may fail only for a file that kept changing, or a server that it cannot reach."""
        served = self._world.served
        if any(release in message for release in self.refused_by(fetch.machine)):
            return
        if unread := re.search(r"(?:could not|cannot) read '(.*?)'", message):
            busy = {path for path, changes in served.changes.items() if changes >= 2}
            if unread[1] in busy:
                if "all else is here" in message and not fetch.machine.keep:
                    self._check_complete(fetch, found, False, busy)
                return
        elif "the server at" in message:
            needed = SERVER_SILENCE + 4 if "connection refused" not in message else 4
            if self._clock.now - fetch.stalled_until < 1:  # it gave up, and then awaited its disk
                needed += _LONGEST_STALL
            if self._undisturbed_for(fetch.machine) < needed:
                return
        raise Violation(f"progress: {fetch.name} failed without cause: {message}")

    def _check_failed(self, member):
        machine = next((each for each in self._world.machines if each.id == member.id), None)
        healthy = machine and machine.is_fetching and machine.fetch.responds
        timed_out = healthy and "not back" in member.note
        if timed_out and m.Capability.CONTROL_MANIFEST not in machine.protocol.capabilities:
            # It names itself only in its hello, which a slow disk holds up.
            timed_out = machine.fetch.stalled_until < self._clock.now - _RETURN_SECONDS
        if timed_out and self._undisturbed_for(machine) > _RETURN_SECONDS - 4:
            self._clock.fail(Violation(f"true status: {member.id} is well, and counts as failed"))

    def _undisturbed_for(self, machine):
        server = self._world.server
        if machine.link.cuts or not (server.is_listening and server.responds):
            return 0.0
        return self._clock.now - max(self._disturbed_at[None], self._disturbed_at[machine.id])


def _pieces(manifest):
    """The paths that have each thing that is billed: a piece, or a chunk under its name."""
    paths = {}
    for position, number in enumerate(manifest.refs.tolist()):
        name = "" if manifest.cut.piece_size else manifest.name(number)
        piece = name, manifest.digest_of(number)
        paths.setdefault(piece, set()).add(manifest.chunk_at(position).path)
    return paths


def _part_for(machine, manifest):
    """The time and the digests of each file that a machine takes."""
    return {
        file.path: (file.mtime, manifest.digests_of_file(number))
        for number, file in enumerate(manifest.files)
        if _is_chosen(machine, file.path)
    }


def _has(machine, found, files):
    """Whether what was found on a machine is all that it wants of these served files."""
    wanted = {path: data for path, data in files.items() if _is_chosen(machine, path)}
    return found == wanted if machine.keep else wanted.items() <= found.items()


def _is_chosen(machine, path):
    wanted = machine.options.patterns or ["a", "b"]
    return not path.endswith(".local") and (path in wanted or path[0] in wanted)


def _read_files(root):
    files = {}
    for folder in ("a", "b"):
        for name in os.listdir(root / folder) if (root / folder).exists() else ():
            if not is_hidden(name):
                files[f"{folder}/{name}"] = (root / folder / name).read_bytes()
    return files
