"""Searches for lies that take several ids: a client with a twin, or a coalition of clients.

The two are one search. Each id makes a ``Report`` for some client, and a client's utility is the
value of what it decodes, less what all its ids pay. A lie counts if every client behind it gains.
Clients pass each other neither money, chunks nor keys. Amounts are in millionths.
"""

import math
import random
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, combinations, islice, product
from typing import NamedTuple

from bidcast.checking.auditing.audited_mechanism import AuditedMechanism, Broadcast
from bidcast.checking.auditing.joint_lies import JointLie, JointSearch, Member
from bidcast.checking.reruns import MAX_BID, value_of
from bidcast.mechanisms.custom import ACCUSING_REPEATS, CustomMechanism
from bidcast.model.amounts import round_to_millionths, to_decimal
from bidcast.model.errors import InputError
from bidcast.model.frozen_map import FrozenMap
from bidcast.model.instance import Client, Instance
from bidcast.model.limits import MAX_NAME_LENGTH
from bidcast.model.offers import Offers, named_bids, named_wants
from bidcast.runtime.budget import Budget

# A run takes longer the more clients there are, so the default bounds parties × clients.
_WORK, _FEWEST_PARTIES, _MOST_PARTIES = 1_000, 4, 60
_RANDOM_REPORTS = 32  # for each party, after the systematic ones
_LARGEST_COALITION = 12
_MOST_SPLITS = 8  # ways to deal a bundle between two ids


class Report(NamedTuple):
    """What one id tells the server on behalf of a client."""

    id: str
    client: Client  # the truth
    bids: tuple[tuple[str, int], ...]  # by chunk, or by the name of an offer
    hidden: tuple[str, ...] = ()

    def as_client(self) -> Client:
        hidden, wants = set(self.hidden), named_wants(self.client.bids)
        shown = [chunk for chunk in self.client.has if chunk not in hidden]
        bids = {name: to_decimal(bid) for name, bid in self.bids}
        if self.client.offers:
            return Client(self.id, Offers((wants[name], bid) for name, bid in bids.items()), shown)
        return Client(self.id, bids, shown)


JointReport = tuple[Report, ...]


class _Result(NamedTuple):
    """What a joint report gives each id, and the utility of each client behind it."""

    members: tuple[Member, ...]
    utilities: dict[str, int]


class JointSearcher:
    """Tries joint reports on one instance, in which everybody else tells the truth."""

    def __init__(
        self,
        subject: AuditedMechanism,
        instance: Instance,
        *,
        own: CustomMechanism | None,
        samples: int | None,
        seed: int,
        budget: Budget,
    ) -> None:
        self._subject, self._instance, self._own = subject, instance, own
        self._seed, self._budget = seed, budget
        self._cost = round_to_millionths(instance.cost)
        affordable = _WORK // max(len(instance), 1)
        self._most_parties = samples or min(max(affordable, _FEWEST_PARTIES), _MOST_PARTIES)

    def twins(self, clients: Sequence[Client]) -> JointSearch:
        """Give one client at a time a second id, with its own holdings and wants or fewer."""
        rng, clients = random.Random(self._seed), sorted(clients, key=lambda client: client.id)
        if len(clients) > self._most_parties:
            clients = rng.sample(clients, self._most_parties)
        parties = []
        for client in clients:
            truth = _truth(client)
            both = (truth, truth._replace(id=self._unused_id(client.id)))
            parties.append(([client], chain(self._variations(both, rng), _dealt_out(both, rng))))
        return self._search("trying twins", parties)

    def coalitions(self, clients: Sequence[Client]) -> JointSearch:
        """Let sets of these clients change their bids and hide chunks together."""
        rng, clients = random.Random(self._seed), sorted(clients, key=lambda client: client.id)
        parties = [
            (members, self._variations(tuple(map(_truth, members)), rng))
            for members in _coalitions(clients, self._most_parties, rng)
        ]
        return self._search("trying coalitions", parties)

    def _search(
        self, stage: str, parties: Sequence[tuple[Sequence[Client], Iterable[JointReport]]]
    ) -> JointSearch:
        self._budget.stage(stage, len(parties))
        lies: list[JointLie] = []
        refusals: list[str] = []
        reports = 0
        for clients, candidates in parties:
            distinct = _distinct(candidates)
            reports += len(distinct)
            if lie := self._best_lie(clients, distinct, refusals):
                lies.append(lie)
            self._budget.advance()
        return JointSearch(
            tried=len(parties),
            reports=reports,
            refused=len(refusals),
            refusal=refusals[0] if refusals else None,
            lies=tuple(sorted(lies, key=lambda lie: (-lie.gain, len(lie.lying)))),
        )

    def _best_lie(
        self, clients: Sequence[Client], candidates: list[JointReport], refusals: list[str]
    ) -> JointLie | None:
        """The candidate that gains most; of equal ones the first, which is the simplest to tell."""
        truth = tuple(map(_truth, clients))
        honest = self._run(truth)
        best_gain, best = 0, None
        for candidate in candidates:
            try:
                result = self._run(candidate)
            except InputError as error:
                if len(candidate) == len(clients):
                    raise
                # A twin makes the instance multicast, which many mechanisms do not take.
                refusals.append(str(error).partition("; ")[0])
                continue
            gains = [result.utilities[id] - before for id, before in honest.utilities.items()]
            if min(gains) > 0 and sum(gains) > best_gain:
                best_gain, best = sum(gains), (candidate, result)
        if best is None:
            return None
        lie, lying = best
        if self._own:
            for _ in range(ACCUSING_REPEATS):
                if (self._run(truth), self._run(lie)) != (honest, lying):
                    raise InputError(self._own.unsteady)
        return JointLie(to_decimal(best_gain), honest.members, lying.members)

    def _run(self, reports: JointReport) -> _Result:
        self._budget.check()
        told = {report.id: report.as_client() for report in reports}
        # A twin's id is new, so it comes last.
        everyone = {client.id: client for client in self._instance.clients} | told
        reported = Instance(everyone.values(), self._instance.cost, self._instance.chunks)
        response = self._subject.respond(reported, list(told))
        broadcast = Broadcast(self._subject, reported, response)
        members = []
        utilities = dict.fromkeys((report.client.id for report in reports), 0)
        for id, client, bids, hidden in reports:
            decoded: list[str] = []
            if id == client.id:
                ids = (report.id for report in reports if report.client is client)
                keys = {key for own in ids for key in broadcast.keys(own, told[own].has)}
                decoded = broadcast.obtained(client.bids, client.has, keys)
            utility = value_of(client, decoded) - broadcast.payments[id]
            utilities[client.id] += utility
            members.append(
                Member(
                    id=id,
                    bids=FrozenMap((name, to_decimal(bid)) for name, bid in bids),
                    hidden=hidden,
                    decoded=tuple(decoded),
                    payment=to_decimal(broadcast.payments[id]),
                    utility=to_decimal(utility),
                )
            )
        return _Result(tuple(members), utilities)

    def _variations(self, truth: JointReport, rng: random.Random) -> Iterator[JointReport]:
        """Joint reports, the simplest first: all change alike, each its own way, and at random."""
        choices = [self._other_bids(report) for report in truth]
        yield from zip(*choices, strict=True)
        if len(truth) == 2:
            yield from product(*choices)
        else:
            for place, reports in enumerate(choices):
                yield from ((*truth[:place], report, *truth[place + 1 :]) for report in reports)
        for _ in range(_RANDOM_REPORTS):
            yield tuple(self._random_report(reports, rng) for reports in choices)

    def _other_bids(self, truth: Report) -> list[Report]:
        """The truth; then all bids raised to a level; then all at 0, and all halved."""
        cost, wants = self._cost, named_wants(truth.client.bids)
        levels = (0, cost, cost // 2, cost // 4, 3 * cost // 4, 2 * cost)
        changed = [
            [min(max(bid, level * len(wants[name])), MAX_BID) for name, bid in truth.bids]
            for level in levels
        ]
        changed += [[0] * len(truth.bids), [bid // 2 for _, bid in truth.bids]]
        return [truth._replace(bids=tuple(zip(wants, bids, strict=True))) for bids in changed]

    def _random_report(self, reports: list[Report], rng: random.Random) -> Report:
        """One of these, perhaps with some bids in twentieths of the cost, and chunks hidden."""
        report = rng.choice(reports)
        bids = tuple(
            (name, self._cost * rng.randint(0, 20) // 20 if rng.random() < 0.5 else bid)
            for name, bid in report.bids
        )
        held = sorted(report.client.has)
        hidden = rng.sample(held, rng.randint(0, len(held))) if rng.random() < 0.5 else []
        return report._replace(bids=bids, hidden=tuple(sorted(hidden)))

    def _unused_id(self, id: str) -> str:
        taken, stem = {client.id for client in self._instance.clients}, id[: MAX_NAME_LENGTH - 32]
        names = chain([f"{stem} twin"], (f"{stem} twin {n}" for n in range(2, len(taken) + 2)))
        return next(name for name in names if name not in taken)


def _truth(client: Client) -> Report:
    bids = named_bids(client.bids)
    return Report(client.id, client, tuple((n, round_to_millionths(bids[n])) for n in bids))


def _distinct(candidates: Iterable[JointReport]) -> list[JointReport]:
    by_content = {
        tuple((report.bids, report.hidden) for report in candidate): candidate
        for candidate in candidates
    }
    return list(by_content.values())


def _dealt_out(both: JointReport, rng: random.Random) -> Iterator[JointReport]:
    """A bundle dealt between two ids. Unlike a repeated want, that leaves an instance unicast."""
    own, twin = both
    size = len(own.bids)
    for _ in range(_MOST_SPLITS if size > 1 else 0):
        moved = set(rng.sample(own.bids, rng.randint(1, size - 1)))
        yield (
            own._replace(bids=tuple(bid for bid in own.bids if bid not in moved)),
            twin._replace(bids=tuple(bid for bid in own.bids if bid in moved)),
        )


def _coalitions(clients: Sequence[Client], most: int, rng: random.Random) -> list[Sequence[Client]]:
    """Every set of two or more, if there are few enough. Otherwise pairs, and linked sets."""
    sizes = range(2, min(len(clients), _LARGEST_COALITION) + 1)
    if sum(math.comb(len(clients), size) for size in sizes) <= most:
        return [members for size in sizes for members in combinations(clients, size)]
    found: dict[tuple[str, ...], Sequence[Client]] = {}
    pairs = combinations(clients, 2) if math.comb(len(clients), 2) <= most // 2 else ()
    for members in chain(pairs, islice(_linked_sets(clients, rng), 16 * most)):
        found.setdefault(tuple(member.id for member in members), members)
        if len(found) == most:
            break
    return list(found.values())


def _linked_sets(clients: Sequence[Client], rng: random.Random) -> Iterator[list[Client]]:
    """Random sets, mostly small. Each new member is, if possible, one that a group could share."""
    while True:
        size = 2
        while size < min(len(clients), _LARGEST_COALITION) and rng.random() < 0.4:
            size += 1
        members = [rng.choice(clients)]
        while len(members) < size:
            ids = {member.id for member in members}
            known = {chunk for member in members for chunk in (*member.has, *member.bids)}
            others = [client for client in clients if client.id not in ids]
            linked = [client for client in others if not known.isdisjoint(client.bids)]
            members.append(rng.choice(linked or others))
        yield sorted(members, key=lambda member: member.id)
