"""Clearing a round: check the proofs, solve, encode, and bill. It runs off the event loop."""

import logging
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import lru_cache
from random import Random

from bidcast.auction import solve
from bidcast.broadcast.ledger import Item, Ledger
from bidcast.broadcast.protocol.manifest import Manifest
from bidcast.broadcast.protocol.rounds import Entry, Rules, Settlement
from bidcast.model.amounts import format_amount, to_decimal, to_millionths
from bidcast.model.errors import InputError, LimitError, quote
from bidcast.model.instance import Client, Instance
from bidcast.model.outcome import Outcome
from bidcast.payload.proofs import check
from bidcast.payload.xor import combine

log = logging.getLogger(__name__)

_REMEMBERED_BYTES = 32 << 20  # of chunks, so that one round seldom reads one twice


class Clearing:
    """``read`` gives a chunk that matches the manifest, or raises ``TransferError``."""

    def __init__(
        self, manifest: Manifest, read: Callable[[int], bytes], ledger: Ledger, rules: Rules
    ) -> None:
        self.stopping = False  # set from any thread, to cut a long solve short
        self._manifest, self._read, self._ledger, self._rules = manifest, read, ledger, rules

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

    def deliver(self, delivered: Iterable[tuple[str, int]]) -> None:
        self._ledger.deliver([self._item(client, chunk) for client, chunk in delivered])

    def clear(self, entries: Sequence[Entry]) -> Settlement:
        """Nothing is billed unless its bytes are in hand, and nothing is sent unless billed."""
        read = lru_cache(_REMEMBERED_BYTES // self._manifest.chunk_size)(self._read)
        checked = {entry.client: list(entry.proofs) for entry in entries}
        # Before the solve: a false claim would move other clients' prices too.
        refuted = self._refute(entries, read)
        clients = []
        for entry in entries:
            held = {*entry.proven, *entry.proofs}.difference(refuted[entry.client])
            bids = {str(entry.chunk): to_decimal(entry.amount)}
            clients.append(Client(entry.client, bids, [str(chunk) for chunk in held]))
        try:
            outcome = self._solve(clients, self._rules.time_limit)
        except (InputError, LimitError) as error:
            failure = f"{self._rules.mechanism.name} gave no outcome for a round: {error}"
            return Settlement(checked, refuted, {}, failure=failure)

        prices = {c.id: to_millionths(c.payment) for c in outcome.clients if c.served}
        transmissions = tuple(tuple(map(int, sent)) for sent in outcome.transmissions)
        payloads = [combine(map(read, chunks)) for chunks in transmissions]
        if transmissions:
            self._bill(entries, prices, len(transmissions))
        return Settlement(checked, refuted, prices, transmissions, payloads)

    def warm_up(self) -> None:
        """Solve a few made-up rounds, so that no real one waits for the solver to compile."""
        random, cost = Random(0), self._rules.cost
        count = 3 if self._rules.mechanism.code == "linear" else 8
        for density in (0.25, 0.5, 0.9):
            for chunks in {count, count - 1} if self._rules.mechanism.multicast else {count}:
                clients = []
                for number in range(count):
                    others = set(range(chunks)) - {number % chunks}
                    has = [str(chunk) for chunk in others if random.random() < density]
                    bid = to_decimal(random.randint(cost // 2, cost))
                    clients.append(Client(str(number), {str(number % chunks): bid}, has))
                self._solve(clients, None)

    def _solve(self, clients: list[Client], time_limit: float | None) -> Outcome:
        rules = self._rules
        return solve(
            Instance(clients, to_decimal(rules.cost)),
            rules.mechanism.code,
            rules.mechanism.rule,
            max_width=rules.max_width,
            time_limit=time_limit,
            progress=self._watch,
        )

    def _watch(self, stage: str, done: int, total: int | None) -> None:
        if self.stopping:
            raise LimitError("the server is stopping")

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
                    *(quote(entry.client), quote(self._manifest.name(chunk))),
                    "its proof is wrong" if proof else "it gave no proof",
                )
        return refuted

    def _bill(self, entries: Sequence[Entry], prices: Mapping[str, int], sent: int) -> None:
        served = [entry for entry in entries if entry.client in prices]
        charges = [(self._item(e.client, e.chunk), prices[e.client]) for e in served]
        number = self._ledger.bill(sent, charges)
        log.debug(
            "round %d: %d of %d bidders served by %d transmissions, revenue %s",
            *(number, len(served), len(entries), sent, format_amount(sum(prices.values()))),
        )

    def _item(self, client: str, chunk: int) -> Item:
        return Item(client, self._manifest.name(chunk), self._manifest.digest_of(chunk))
