"""Clearing a round: check the proofs, solve, encode, and bill. It runs off the event loop."""

import logging
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache
from typing import NamedTuple

from bidcast.auction import solve
from bidcast.broadcast.fs.source import Reader
from bidcast.broadcast.fs.walk import ProgressCallback
from bidcast.broadcast.market.auction_config import AuctionConfig
from bidcast.broadcast.market.ledger import Item, Ledger
from bidcast.broadcast.wire.compression import shrink
from bidcast.broadcast.wire.manifest import Manifest
from bidcast.model.amounts import format_amount, to_decimal, to_millionths
from bidcast.model.errors import InputError, LimitError, quote
from bidcast.model.instance import Client, Instance
from bidcast.model.outcome import Outcome
from bidcast.payload.proofs import check
from bidcast.payload.xor import combine

log = logging.getLogger(__name__)

_REMEMBERED_BYTES = 32 << 20  # of chunks, so that one round seldom reads one twice
_SAMPLE = 1 << 15  # bytes of each round, to tell how well the files compress


class Entry(NamedTuple):
    """One client's part in a round. Its holdings are ``proven`` and the ``proofs`` that hold."""

    client: str
    chunk: int
    amount: int
    proven: tuple[int, ...]
    proofs: Mapping[int, bytes]
    nonce: bytes


class Settlement(NamedTuple):
    """A cleared round. ``prices`` has the served clients; ``failure`` says why it is void."""

    checked: Mapping[str, Sequence[int]]
    refuted: Mapping[str, Sequence[int]]
    prices: Mapping[str, int]
    transmissions: tuple[tuple[int, ...], ...] = ()
    payloads: Sequence[bytes] = ()
    failure: str = ""


class RoundClearing:
    """Solves and bills the rounds of one manifest. It runs off the event loop.

    ``progress`` may raise ``LimitError``, to cut a long solve short.
    """

    def __init__(
        self,
        manifest: Manifest,
        read: Reader,
        ledger: Ledger,
        config: AuctionConfig,
        progress: ProgressCallback,
    ) -> None:
        self._manifest, self._read, self._ledger = manifest, read, ledger
        self._config, self._progress = config, progress
        self._sampled = self._shrunk = 1

    @property
    def compressed(self) -> float:
        """The share of their size to which the chunks sent so far would shrink."""
        return self._shrunk / self._sampled

    def read(self, chunk: int) -> bytes:
        return self._read([[chunk]])[0]

    def owed(self) -> dict[str, list[int]]:
        """Each client's paid chunks that were never delivered."""
        items = self._ledger.owed()
        chunks = range(self._manifest.chunks) if items else ()
        numbers = {self._item("", chunk): chunk for chunk in chunks}
        owed, unknown = defaultdict(list), 0
        for item in items:
            if (chunk := numbers.get(item._replace(client=""))) is not None:
                owed[item.client].append(chunk)
            else:
                unknown += 1
        if unknown:
            log.warning(
                "%d paid chunks stay owed, as their files or the chunk size have changed", unknown
            )
        return owed

    def deliver(self, delivered: Sequence[tuple[str, int]]) -> None:
        self._ledger.deliver([self._item(client, chunk) for client, chunk in delivered])

    def clear(self, entries: Sequence[Entry]) -> Settlement:
        """Check the proofs, solve the round, bill the winners, and XOR the chunks for them.

        Nothing is billed unless its bytes are in hand, and nothing is sent unless billed.
        """
        read = lru_cache(_REMEMBERED_BYTES // self._manifest.chunk_size)(self.read)
        checked = {entry.client: list(entry.proofs) for entry in entries}
        # Before the solve: a false claim would move other clients' prices too.
        refuted = self._refute(entries, read)
        clients = []
        for entry in entries:
            held = {*entry.proven, *entry.proofs}.difference(refuted[entry.client])
            bids = {str(entry.chunk): to_decimal(entry.amount)}
            clients.append(Client(entry.client, bids, [str(chunk) for chunk in held]))
        try:
            outcome = _solve(clients, self._config, self._progress)
        except (InputError, LimitError) as error:
            failure = f"{self._config.mechanism.name} gave no outcome for a round: {error}"
            return Settlement(checked, refuted, {}, failure=failure)

        prices = {c.id: to_millionths(c.payment) for c in outcome.clients if c.served}
        transmissions = tuple(tuple(map(int, sent)) for sent in outcome.transmissions)
        payloads = [combine(map(read, chunks)) for chunks in transmissions]
        if transmissions:
            sample = read(transmissions[0][0])[:_SAMPLE]
            self._sampled += len(sample)
            self._shrunk += len(shrink(sample))
            self._bill(entries, prices, len(transmissions))
        return Settlement(checked, refuted, prices, transmissions, payloads)

    def _refute(
        self, entries: Sequence[Entry], read: Callable[[int], bytes]
    ) -> dict[str, list[int]]:
        refuted: dict[str, list[int]] = {entry.client: [] for entry in entries}
        for chunk in {chunk for entry in entries for chunk in entry.proofs}:
            for entry in entries:
                proof = entry.proofs.get(chunk)
                if proof is None or check(proof, entry.nonce, entry.client, chunk, read(chunk)):
                    continue
                refuted[entry.client].append(chunk)
                log.warning(
                    "dropped the claim of %s to hold %s: %s",
                    quote(entry.client),
                    quote(self._manifest.name(chunk)),
                    "its proof is wrong" if proof else "it gave no proof",
                )
        return refuted

    def _bill(self, entries: Sequence[Entry], prices: Mapping[str, int], sent: int) -> None:
        served = [entry for entry in entries if entry.client in prices]
        size = self._manifest.sizes.item
        charges = [(self._item(e.client, e.chunk), prices[e.client], size(e.chunk)) for e in served]
        number = self._ledger.bill(sent, charges)
        log.debug(
            "round %d: %d of %d bidders served by %d transmissions, revenue %s",
            number,
            len(served),
            len(entries),
            sent,
            format_amount(sum(prices.values())),
        )

    def _item(self, client: str, chunk: int) -> Item:
        return Item(client, self._manifest.name(chunk), self._manifest.digest_of(chunk))


def _solve(clients: list[Client], config: AuctionConfig, progress: ProgressCallback) -> Outcome:
    return solve(
        Instance(clients, to_decimal(config.cost)),
        config.mechanism.code,
        config.mechanism.rule,
        max_width=config.max_width,
        time_limit=config.time_limit,
        progress=progress,
    )
