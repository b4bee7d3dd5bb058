"""Tries false reports for one client of an audit, while all the others stay as they are.

Amounts are in millionths.
"""

import random
from collections.abc import Collection, Iterator, Mapping
from decimal import Decimal
from itertools import product
from typing import NamedTuple, Protocol

from bidcast.checking.auditing.audited_mechanism import AuditedMechanism, Broadcast
from bidcast.checking.auditing.want_lists import other_want_lists
from bidcast.checking.reruns import MAX_BID, value_of, with_bids
from bidcast.model.amounts import round_to_millionths, to_decimal
from bidcast.model.instance import Client, Instance
from bidcast.model.offers import Offers, named_bids, named_wants, offer_name
from bidcast.runtime.budget import Budget

Hidden = tuple[str, ...]

_VARIED_WANTS = 6  # of a bundle, one at a time
_COMBINATIONS = 64  # of bids across a bundle


class Attempt(NamedTuple):
    """A report and what came of it."""

    bids: Mapping[str, int]  # by chunk, or by the name of an offer
    hidden: Hidden
    granted: tuple[str, ...]  # what the server takes it to receive, from what it showed
    obtained: tuple[str, ...]  # decodable with all that it holds
    payment: int
    utility: int


class Heard(Protocol):
    """What a client pays and can decode: a ``Broadcast``, or those of several rounds."""

    payments: Mapping[str, int]

    def keys(self, id: str, shown: Collection[str]) -> set[int]: ...

    def granted(
        self, wants: Collection[str], shown: Collection[str], keys: set[int]
    ) -> list[str]: ...

    def obtained(
        self, wants: Collection[str], has: Collection[str], keys: set[int]
    ) -> list[str]: ...


class Attempts:
    """Everything tried for one client. No report is run twice."""

    def __init__(
        self, subject: AuditedMechanism, instance: Instance, client: Client, budget: Budget
    ) -> None:
        self.client = client
        self.true_bids = {
            name: round_to_millionths(bid) for name, bid in named_bids(client.bids).items()
        }
        self._wants = named_wants(client.bids)
        self._subject, self._instance, self._budget = subject, instance, budget
        self._truthful, self._made_up = instance, set[str]()
        self._cost = round_to_millionths(instance.cost)
        self._done: dict[Hidden, dict[tuple[tuple[str, int], ...], Attempt]] = {}
        self._shape: tuple[Hidden, tuple[str, ...]] = ((), tuple(client.bids))
        self.truth = self._attempt(self.true_bids, ())

    def by_hidden(self) -> dict[Hidden, list[Attempt]]:
        return {hidden: list(attempts.values()) for hidden, attempts in self._done.items()}

    def search(self, hidden: Hidden, rng: random.Random, steps: int) -> None:
        """Try bids with these chunks hidden: ``steps`` up to the cost, and a few chosen ones."""
        grid = [self._cost * step // steps for step in range(steps + 1)]
        if has_one_bid(self.client):
            self._find_threshold(hidden, grid)
        else:
            for bids in self._bundles(grid, rng, thorough=not hidden):
                self._attempt(bids, hidden)
        if self.client.offers:
            for bids in self._other_offers(rng):
                self._attempt(bids, hidden)

    def search_want_lists(self, rng: random.Random) -> None:
        """Try dropping and adding wants, with nothing hidden."""
        top = min(2 * self._cost, MAX_BID)
        for bids, made_up in other_want_lists(
            self._truthful, self.client, self.true_bids, top, rng
        ):
            self._made_up.update(made_up)
            self._attempt(bids, ())

    def repeat_themselves(self, times: int) -> bool:
        """Whether every report gives the same once more, the truth and the best ``times`` more."""
        every = [attempt for tried in self._done.values() for attempt in tried.values()]
        best = [max(every, key=lambda attempt: attempt.utility), self.truth]
        for attempt in (*best * times, *every):
            self._budget.check()
            if self._run(attempt.bids, attempt.hidden) != attempt:
                return False
        return True

    def _find_threshold(self, hidden: Hidden, grid: list[int]) -> None:
        ((want, value),) = self.true_bids.items()
        tried: dict[int, Attempt] = {}

        def wins(bid: int) -> bool:
            bid = max(0, min(bid, MAX_BID))
            tried[bid] = self._attempt({want: bid}, hidden)
            return bool(tried[bid].granted)

        outcomes = [wins(bid) for bid in (*grid, value, 2 * max(value, self._cost))]
        if not any(outcomes):
            wins(MAX_BID)
        winning = [bid for bid, attempt in tried.items() if attempt.granted]
        if not winning:
            return
        # If the price is the threshold, its neighbours settle that and no bisection is needed.
        price = tried[min(winning)].payment
        wins(price - 1 if wins(price) else price + 1)
        high = min(bid for bid, attempt in tried.items() if attempt.granted)
        low = max((bid for bid in tried if bid < high), default=-1)
        while high - low > 1:
            middle = (low + high) // 2
            low, high = (low, middle) if wins(middle) else (middle, high)

    def _bundles(
        self, grid: list[int], rng: random.Random, thorough: bool
    ) -> Iterator[dict[str, int]]:
        """Other bids for the client's wants or offers, with some of those dropped."""
        truth, size = self.true_bids, max(map(len, self._wants.values()))
        top = min(
            2 * self._cost * size + (max(truth.values()) if self.client.offers else 0), MAX_BID
        )
        yield truth
        yield from (dict.fromkeys(truth, bid) for bid in (0, top))
        for want in rng.sample(sorted(truth), min(len(truth), _VARIED_WANTS)):
            yield {want: truth[want]}
            if len(truth) > 1:
                yield {other: bid for other, bid in truth.items() if other != want}
            levels = [min(bid * len(self._wants[want]), MAX_BID) for bid in grid]
            yield from ({**truth, want: bid} for bid in (*(levels if thorough else [0]), top))
        if thorough:
            options = [(None, 0, bid, top) for bid in truth.values()]  # None drops the want
            every = 4 ** len(options) <= _COMBINATIONS
            drawn = ([rng.choice(option) for option in options] for _ in range(_COMBINATIONS))
            for choice in product(*options) if every else drawn:
                bids = {w: bid for w, bid in zip(truth, choice, strict=True) if bid is not None}
                if bids:
                    yield bids

    def _other_offers(self, rng: random.Random) -> Iterator[dict[str, int]]:
        """Offers that the client does not have: for one of its wants, or for all of them."""
        wants, best = sorted(self.client.bids), max(self.true_bids.values())
        singles = [(want,) for want in rng.sample(wants, min(len(wants), _VARIED_WANTS))]
        offered = {frozenset(self._wants[name]) for name in self.true_bids}
        for chunks in (*singles, tuple(wants)):
            if frozenset(chunks) not in offered:
                self._wants[name := offer_name(chunks)] = chunks
                for bid in (best // 2, best, min(best + self._cost, MAX_BID)):
                    yield from ({name: bid}, {**self.true_bids, name: bid})

    def _attempt(self, bids: Mapping[str, int], hidden: Hidden) -> Attempt:
        done, key = self._done.setdefault(hidden, {}), tuple(sorted(bids.items()))
        if key not in done:
            self._budget.check()
            done[key] = self._run(bids, hidden)
        return done[key]

    def _report(self, bids: Mapping[str, int], hidden: Hidden, shown: list[str]) -> Instance:
        id = self.client.id
        if self.client.offers:
            offers = Offers((self._wants[name], to_decimal(bid)) for name, bid in bids.items())
            return self._instance.with_client(Client(id, offers, shown))
        if self._shape != (hidden, tuple(bids)):  # new bids alone need no new instance
            report = Client(id, dict.fromkeys(bids, Decimal(0)), shown)
            self._shape, self._instance = (hidden, tuple(bids)), self._instance.with_client(report)
        return with_bids(self._instance, id, bids)

    def _run(self, bids: Mapping[str, int], hidden: Hidden) -> Attempt:
        client, concealed = self.client, set(hidden)
        made_up = [name for name in bids if name in self._made_up]
        shown = [chunk for chunk in client.has if chunk not in concealed] + made_up
        reported = self._report(bids, hidden, shown)
        broadcast = self._broadcast(reported)
        keys, payment = broadcast.keys(client.id, shown), broadcast.payments[client.id]
        asked = dict.fromkeys(chunk for name in bids for chunk in self._wants.get(name, [name]))
        granted = broadcast.granted(asked, shown, keys)
        obtained = broadcast.obtained(client.bids, (*client.has, *made_up), keys)
        utility = value_of(client, obtained) - payment
        return Attempt(bids, hidden, tuple(granted), (*obtained, *made_up), payment, utility)

    def _broadcast(self, reported: Instance) -> Heard:
        response = self._subject.respond(reported, [self.client.id])
        return Broadcast(self._subject, reported, response)


def has_one_bid(client: Client) -> bool:
    """Whether it bids for just one chunk, so that it has a threshold and Theorem 1 applies."""
    return len(client.bids) == 1 and not client.offers
