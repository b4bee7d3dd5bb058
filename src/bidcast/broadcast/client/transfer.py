"""``fetch``: get the manifest, see what is here, and stay connected until the rest has come."""

import asyncio
import logging
import os
import socket
import time
from collections.abc import Callable, Sequence
from contextlib import closing
from decimal import Decimal
from fnmatch import fnmatchcase
from pathlib import Path
from typing import NamedTuple

from bidcast.broadcast import udp
from bidcast.broadcast.client.channel import Busy, Channel, Interrupted, parse_address
from bidcast.broadcast.client.folder import Folder
from bidcast.broadcast.client.session import Session, Tuning, commit, receive_frame
from bidcast.broadcast.client.store import Store
from bidcast.broadcast.credentials import read_pass
from bidcast.broadcast.errors import ProtocolError, TransferError, measure
from bidcast.broadcast.policies import Policy, constant
from bidcast.broadcast.protocol import messages as m
from bidcast.broadcast.protocol.agent import Agent
from bidcast.broadcast.protocol.bidder import Bidder
from bidcast.broadcast.protocol.inventory import Inventory
from bidcast.broadcast.protocol.manifest import Manifest, digest
from bidcast.model.amounts import Amount, to_decimal
from bidcast.model.errors import InputError, LimitError, quote, whole_number

log = logging.getLogger(__name__)

_FIRST_CONTACT = 8.0  # seconds; a server that was never there is probably a mistyped one
_RETRY_SECONDS = 0.25


class Receipt(NamedTuple):
    """What a fetch did. The server's ledger has the last word on what was paid."""

    id: str
    files: int  # wanted, and now all in place
    received: int  # bytes that were missing
    won: int  # chunks bought; the others were overheard, or paid for earlier
    paid: Decimal


def fetch(
    server: str,
    into: str | os.PathLike[str],
    patterns: Sequence[str] = (),
    *,
    id: str | None = None,
    bid: Amount | Policy | None = None,
    credentials: str | os.PathLike[str] | None = None,
    timeout: float | None = None,
    patience: float = 20.0,
    cache: int = 64_000_000,
    interface: str | None = None,
    receive_buffer: int = udp.RECEIVE_BUFFER,
    progress: Callable[[str, int, int | None], None] | None = None,
) -> Receipt:
    """Get what ``into`` lacks of the files that ``HOST:PORT`` serves and ``patterns`` match.

    ``bid`` is an amount, by default the server's cost, or a policy: a function from a
    ``Situation`` to an ``Offer`` or ``None``. ``patience`` is how many seconds to keep trying
    after the server is lost, and ``cache`` how many bytes of overheard chunks to keep.

    Raises ``InputError`` for bad arguments, ``LimitError`` after ``timeout`` seconds, and
    ``TransferError`` for any other failure. Calling it again resumes.
    """
    permit = None if credentials is None else read_pass(Path(credentials))
    address = parse_address(server, secure=permit is not None)
    if permit and id not in (None, permit.id):
        raise InputError(f"{credentials}: these are for {quote(permit.id)}, not {quote(id)}")
    id = m.check_id(permit.id if permit else _default_id(Path(into)) if id is None else id)
    limit = None if timeout is None else measure(timeout, "the timeout")
    patience = measure(patience, "the patience")
    job = _Job(
        id=id,
        patterns=[patterns] if isinstance(patterns, str) else list(patterns),
        policy=bid if callable(bid) else constant(bid),
        cache=whole_number(cache, "the size of the cache", 0),
        tuning=Tuning(
            None if interface is None else udp.interface_address(interface),
            whole_number(receive_buffer, "the receive buffer", 1, 2**30),
        ),
        progress=progress or (lambda stage, done, total: None),
    )

    async def run(folder: Folder) -> Receipt:
        channel = Channel(address, permit, silence=min(max(patience / 2, 2.0), 10.0))
        async with channel.http:
            return await _Transfer(job, channel, folder).run(limit, patience)

    with closing(Folder(Path(into))) as folder:
        return asyncio.run(run(folder))


class _Job(NamedTuple):
    id: str
    patterns: list[str]
    policy: Policy
    cache: int
    tuning: Tuning
    progress: Callable[[str, int, int | None], None]


class _Transfer:
    def __init__(self, job: _Job, channel: Channel, folder: Folder) -> None:
        self._job, self._channel, self._folder = job, channel, folder
        self._begun = self._contact = time.monotonic()
        self._agent = Agent(job.policy, self._begun)
        self._holdings: tuple[Store, Inventory] | None = None
        self._received = 0
        self._trouble = ""  # with the connection

    async def run(self, limit: float | None, patience: float) -> Receipt:
        address = self._channel.address
        try:
            async with asyncio.timeout(limit) as deadline:
                inventory = await self._persist(patience)
        except ProtocolError as error:
            raise TransferError(f"{address} broke the protocol: {error}") from None
        except TimeoutError:
            if not deadline.expired():
                raise
            why = self._trouble and f"{address}: {self._trouble}"
            why = why or self._agent.waiting or "the transfer was still under way"
            raise LimitError(f"the timeout of {limit:g} s ran out: {why}") from None
        agent = self._agent
        received = self._received + inventory.received_bytes
        return Receipt(self._job.id, inventory.files, received, agent.won, to_decimal(agent.paid))

    async def _persist(self, patience: float) -> Inventory:
        address, met = self._channel.address, False
        while True:
            try:
                store, inventory = self._holdings = self._holdings or await self._survey()
                met = True
                if await self._connect(store, inventory):
                    return inventory
                self._received += inventory.received_bytes
                self._holdings = None
                raise Interrupted("it now serves other files")
            except Interrupted as error:
                met = met or isinstance(error, Busy)
                if self._holdings and not self._holdings[1].lacking_bytes:
                    await commit(self._holdings[0], [])
                    return self._holdings[1]
                waited = time.monotonic() - self._contact
                if waited >= (patience if met else min(patience, _FIRST_CONTACT)):
                    raise TransferError(
                        f"{'lost' if met else 'cannot reach'} the server at {address}: {error}; "
                        f"gave up after {waited:.0f} s"
                    ) from None
                if not self._trouble:
                    log.warning("%s: %s; trying again", address, error)
                self._trouble = str(error)
                await asyncio.sleep(_RETRY_SECONDS)

    async def _survey(self) -> tuple[Store, Inventory]:
        manifest = await self._channel.manifest()
        files, folders = _select(manifest, self._job.patterns)
        store = Store(self._folder, manifest, files)
        for step, chunk in enumerate(store.scan()):
            if step % 32 == 0:
                self._job.progress("checking", chunk, manifest.chunks)
                await asyncio.sleep(0)  # for Ctrl-C and the timeout
        inventory = Inventory(manifest, store, store.stored, files, self._job.cache)
        store.prepare(folders, inventory.lacking_bytes)
        await commit(store, [])
        if not self._trouble:
            self._contact = time.monotonic()
        return store, inventory

    async def _connect(self, store: Store, inventory: Inventory) -> bool:
        """Fetch all that is missing, unless the server's manifest is no longer ours."""
        job, shown = self._job, -1

        def stepped(now: float) -> None:
            nonlocal shown
            if bidder.admitted:
                self._trouble = ""
            if shown != inventory.received_bytes:
                shown = inventory.received_bytes
                self._agent.observe(inventory, now)
            total = inventory.total_bytes
            job.progress("fetching", total - inventory.lacking_bytes, total)

        async with self._channel.control() as control:
            match await receive_frame(control):
                case [m.Welcome() as welcome]:
                    if welcome.manifest != inventory.manifest.digest:
                        return False
                case _:
                    raise ProtocolError("the first message must be a welcome")
            bidder = Bidder(job.id, welcome, inventory, self._agent)
            try:
                await Session(control, bidder, store, stepped).run(welcome, job.tuning)
            finally:
                if bidder.admitted:
                    self._contact = time.monotonic()
        return True


def _default_id(into: Path) -> str:
    """The same for every fetch into this folder, so that what is owed finds its way back."""
    return f"{socket.gethostname()[:40]}-{digest(os.fsencode(os.path.realpath(into))).hex()[:8]}"


def _select(manifest: Manifest, patterns: Sequence[str]) -> tuple[list[int], list[str]]:
    """The wanted files and empty folders. A pattern that names a folder takes all inside it."""
    paths = [file.path for file in manifest.files] + manifest.folders
    chosen = set() if patterns else set(paths)
    for pattern in patterns:
        stem = pattern.removeprefix("./").rstrip("/")
        matches = [
            path
            for path in paths
            if f"{path}/".startswith(f"{stem}/")
            or fnmatchcase(path, stem)
            or fnmatchcase(path, f"{stem}/*")
        ]
        if not matches:
            raise InputError(f"the pattern {quote(pattern)} matches none of the served files")
        chosen.update(matches)
    files = [number for number, file in enumerate(manifest.files) if file.path in chosen]
    return files, [folder for folder in manifest.folders if folder in chosen]
