"""The result of ``audit``: the profitable lies found, and the conditions that fail."""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from decimal import Decimal
from typing import Any, NamedTuple

from bidcast.checking.auditing.joint_lies import JointSearch
from bidcast.model.phrases import count, listing
from bidcast.model.text_result import TextResult, plain
from bidcast.model.windows import Window

STATEMENTS = {
    1: "A client wins above one threshold bid and loses below it",
    2: "A winner pays its threshold, and a loser nothing",
    3: "Hiding chunks never lowers the threshold",
    4: "A client that can ride free by hiding chunks has threshold 0",
}

_SHOWN = 5


class Play(NamedTuple):
    """One way to report, and what comes of it.

    Attributes:
        bids: The reported bid for each want; or for each offer, under a name such as ``x + y``.
        decoded: The wants that the client can really decode, also with the chunks that it hid.
            Wants that it made up are among them just if it also listed them as held.
        payment: What it pays.
        utility: The true value of what it decodes, minus the payment.
    """

    bids: Mapping[str, Decimal]
    decoded: tuple[str, ...]
    payment: Decimal
    utility: Decimal


class Lie(NamedTuple):
    """A report that beats the truth.

    Attributes:
        client: The liar's id.
        hidden: The chunks that it holds and does not report.
        free_ride: The wants that it decodes unknown to the server.
        gain: The utility of lying, minus that of the truth.
        honest: What the truth gives.
        lying: What the lie gives.
    """

    client: str
    hidden: tuple[str, ...]
    free_ride: tuple[str, ...]
    gain: Decimal
    honest: Play
    lying: Play

    @property
    def story(self) -> tuple[str, ...]:
        """The lie in a few sentences."""
        return _story(self, acts=[], when="")


class TimedLie(NamedTuple):
    """A report that beats the truth over several rounds.

    Attributes:
        client: As in a ``Lie``.
        hidden: Likewise.
        free_ride: Likewise.
        gain: Likewise.
        honest: What the truth gives.
        lying: What the lie gives. Only what the client decodes within its true window counts.
        true_window: The round in which it really arrives, and its real deadline.
        window: The two that it reports.
    """

    client: str
    hidden: tuple[str, ...]
    free_ride: tuple[str, ...]
    gain: Decimal
    honest: Play
    lying: Play
    true_window: tuple[int, int]
    window: tuple[int, int]

    @property
    def story(self) -> tuple[str, ...]:
        """The lie in a few sentences."""
        true, reported = Window(*self.true_window), Window(*self.window)
        acts = []
        if reported.arrives > true.arrives:
            acts.append(f"waits until round {reported.arrives}")
        if reported.deadline < true.deadline:
            acts.append(f"leaves after round {reported.deadline}")
        if reported.deadline > true.deadline:
            acts.append(f"claims a deadline of round {reported.deadline}")
        return _story(self, acts=acts, when=f", in {true}")


def _story(lie: Lie | TimedLie, acts: list[str], when: str) -> tuple[str, ...]:
    values, bids = lie.honest.bids, lie.lying.bids
    acts += [f"bids {bid} for {want}" for want, bid in bids.items() if bid != values.get(want, 0)]
    if added := [want for want, bid in bids.items() if want not in values and not bid]:
        held = ", all of which it holds" if set(added) <= set(lie.lying.decoded) else ""
        acts.append(f"adds {count(len(added), 'want')} at a bid of 0 ({listing(added, 2)}{held})")
    if dropped := [want for want in values if want not in bids]:
        acts.append(f"drops its bid for {listing(dropped)}")
    if lie.hidden:
        acts.append(f"hides {listing(lie.hidden)}")
    worth = listing([f"{want} at {value}" for want, value in values.items()])
    unseen = f"The server cannot tell that it decodes {listing(lie.free_ride)}."
    return (
        f"{lie.client} values {worth}{when}.",
        f"If it tells the truth, it {_fate(lie.honest)}.",
        f"If it {listing(acts)}, it {_fate(lie.lying, added)}.",
        *([unseen] if lie.free_ride else []),
        f"The lie gains {lie.gain}.",
    )


def _fate(play: Play, junk: Collection[str] = ()) -> str:
    gets = listing([chunk for chunk in play.decoded if chunk not in junk])
    return f"gets {gets} and pays {play.payment}: utility {play.utility}"


class Breach(NamedTuple):
    """A client for which a condition fails.

    Attributes:
        client: Its id.
        reason: The reports that show the failure, in words.
    """

    client: str
    reason: str


class Condition(NamedTuple):
    """One of the four conditions of the paper's Theorem 1, which together imply truthfulness.

    Attributes:
        number: From 1 to 4.
        statement: The condition in words.
        holds: ``None`` if nothing that was tried bears on it.
        breaches: The clients for which it fails.
    """

    number: int
    statement: str
    holds: bool | None
    breaches: tuple[Breach, ...]


@dataclass(frozen=True, repr=False, kw_only=True)
class Audit(TextResult):
    """What ``audit`` found. It is true if ``ok``, and prints as the command does.

    Attributes:
        mechanism: The name of what was audited.
        decoding: ``"general"`` or ``"instant"``: how clients were taken to decode.
        exhaustive: Whether each client that was tried hid every subset of its holdings.
        seed: What drew the samples.
        clients: How many the instance has.
        clients_tried: How many were allowed to lie.
        holdings_tried: How many sets of holdings they reported.
        reports_tried: How many combinations of holdings and bids they reported.
        lies: Each client's best lie, largest gain first. Over rounds they are ``TimedLie``.
        conditions: The four conditions, in order.
        notes: What the search left out.
        twins: What came of giving each client a second id; ``None`` unless that was asked for.
        coalitions: The same for clients that lie together.
    """

    mechanism: str
    decoding: str
    exhaustive: bool
    seed: int
    clients: int
    clients_tried: int
    holdings_tried: int
    reports_tried: int
    lies: tuple[Lie | TimedLie, ...]
    conditions: tuple[Condition, ...]
    notes: tuple[str, ...]
    twins: JointSearch | None = None
    coalitions: JointSearch | None = None

    @property
    def ok(self) -> bool:
        """Whether no lie pays and no condition fails."""
        broken = any(condition.breaches for condition in self.conditions)
        joint = any(search.lies for search in self._joint_searches().values())
        return not (self.lies or broken or joint)

    def __bool__(self) -> bool:
        return self.ok

    def to_dict(self) -> dict[str, Any]:
        """The JSON form, for ``json.dumps``."""
        document = {"ok": self.ok, **plain(vars(self))}
        for entry, lie in zip(document["lies"], self.lies, strict=True):
            entry["story"] = " ".join(lie.story)
        for name, search in self._joint_searches().items():
            for entry, joint_lie in zip(document[name]["lies"], search.lies, strict=True):
                entry["story"] = " ".join(joint_lie.story)
        return document

    def _joint_searches(self) -> dict[str, JointSearch]:
        searches = {"twins": self.twins, "coalitions": self.coalitions}
        return {name: search for name, search in searches.items() if search is not None}

    def _verdict(self) -> str:
        gains = []
        if self.lies:
            gains.append(f"{count(len(self.lies), 'client')} can gain by lying")
        if self.twins and self.twins.lies:
            gains.append(f"{count(len(self.twins.lies), 'client')} can gain by a second id")
        if self.coalitions and self.coalitions.lies:
            found = count(len(self.coalitions.lies), "coalition")
            gains.append(f"{found} can gain by lying together")
        if gains:
            return listing(gains)
        if not self.ok:
            return "no profitable lie found, but a condition fails"
        if self.twins and self.twins.refused:
            return "no profitable lie found, but a twin can stop the auction"
        return "no profitable lie found"

    def _joint_lines(self) -> Iterator[str]:
        for name, search in self._joint_searches().items():
            tried = count(search.tried, "client" if name == "twins" else "coalition")
            reports = count(search.reports, "joint report")
            yield ""
            yield f"{name.capitalize()}: {len(search.lies):,} of {tried} tried can gain; {reports}."
            if search.refused:
                yield f"The mechanism refused {search.refused:,} of those: {search.refusal}."
            if search.lies:
                yield ""
                yield from (f"  {sentence}" for sentence in search.lies[0].story)

    def _lines(self) -> Iterator[str]:
        yield f"Audit of {self.mechanism}: {self._verdict()}."
        scope = "Exhaustive over holdings" if self.exhaustive else f"Sampled (seed {self.seed})"
        yield (
            f"{scope}: {self.clients_tried:,} of {count(self.clients, 'client')}, "
            f"{count(self.holdings_tried, 'set')} of holdings, "
            f"{count(self.reports_tried, 'report')}."
        )
        yield from self.notes
        for lie in self.lies[:_SHOWN]:
            yield ""
            yield from (f"  {sentence}" for sentence in lie.story)
        if rest := [lie.client for lie in self.lies[_SHOWN:]]:
            yield from ("", f"  The JSON form also has the lies of {listing(rest)}.")
        yield from self._joint_lines()
        yield from ("", "The conditions of Theorem 1:")
        for number, statement, holds, breaches in self.conditions:
            status = {True: "holds", False: "FAILS", None: "not tested"}[holds]
            yield f"  {number}. {statement}: {status}"
            yield from (f"       {client}: {reason}" for client, reason in breaches[:_SHOWN])
            if rest := [breach.client for breach in breaches[_SHOWN:]]:
                yield f"       and for {listing(rest)}"
