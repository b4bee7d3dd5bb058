"""``audit``: search for a profitable lie, and test the conditions that rule one out."""

import random
from collections.abc import Iterable
from typing import Any

from bidcast import mechanisms
from bidcast.auction import check_terms
from bidcast.checking.auditing import audited_mechanism, judging
from bidcast.checking.auditing.attempts import Attempts, has_one_bid
from bidcast.checking.auditing.audit_plan import make_plan
from bidcast.checking.auditing.joint_search import JointSearcher
from bidcast.checking.auditing.lies import STATEMENTS, Audit, Breach, Condition, Lie, TimedLie
from bidcast.checking.auditing.window_search import TimedAttempts, WindowSearch
from bidcast.checking.past_rounds import without_windows
from bidcast.checking.reruns import require
from bidcast.mechanisms.custom import (
    ACCUSING_REPEATS,
    CustomMechanism,
    MechanismFunction,
)
from bidcast.mechanisms.table import usual_code
from bidcast.model.errors import InputError, quote, suggest, whole_number
from bidcast.model.instance import Client, Instance
from bidcast.model.outcome import DEFAULT_WIDTH
from bidcast.model.rounds_outcome import BY_WINDOW
from bidcast.rounds.solving import built_in_auction, custom_auction
from bidcast.runtime.budget import Budget, Progress

_DECODINGS = ("general", "instant")


def audit(
    instance: Instance,
    code: str | None = None,
    rule: str | None = None,
    *,
    mechanism: MechanismFunction | None = None,
    payments: str = "exact",
    max_width: int = DEFAULT_WIDTH,
    field: int = 2,
    split: int = 1,
    decoding: str | None = None,
    ignore_seal: bool = False,
    twins: bool = False,
    coalitions: bool = False,
    pricing: str | None = None,
    late_deadlines: bool = False,
    clients: Iterable[str | int] | None = None,
    samples: int | None = None,
    seed: int = 0,
    time_limit: float | None = None,
    progress: Progress | None = None,
) -> Audit:
    """Take the instance as the truth, and let one client at a time change its bids and hide chunks.

    It may also drop wants and, under ``erasure``, add some. If the instance has windows, the audit
    is of ``solve_rounds``, and a client may also come late or leave early.

    Args:
        instance: The true bids and holdings.
        code: The code to audit; by default ``mixed``, or ``cycles`` if ``payments`` is given.
        rule: The rule to audit; by default the code's own.
        mechanism: In place of a code and a rule, a deterministic function from an ``Instance`` to
            an ``Outcome`` or to ``(transmissions, payments)``.
        payments: ``"exact"`` for our prices, ``"printed"`` for the paper's, or ``"vcg"`` for the
            VCG formula on greedy coding.
        max_width: The most chunks in one XOR under ``cliques`` and ``mixed``, from 1 to 64.
        field: The order of the field under ``linear``, or of the coefficients of ``mechanism``.
        split: The sub-chunks in a chunk under ``linear``, or in what ``mechanism`` sends.
        decoding: ``"general"`` or ``"instant"``; by default what the mechanism assumes.
        ignore_seal: Whether losers can read sealed lots, as they could on an open broadcast.
        twins: Whether a client may also report under a second id, and pay for both.
        coalitions: Whether clients may also lie together. That counts if every one of them gains.
        pricing: For an instance with windows, as for ``solve_rounds``; by default ``"window"``.
        late_deadlines: Whether a client may also claim a later deadline than its true one.
        clients: The ids of those who may lie; by default everyone.
        samples: The most sets of holdings to try, over all clients. The search is exhaustive if
            there are no more than that. It is also the most twins, and the most coalitions.
        seed: Draws the samples.
        time_limit: Seconds for the whole call, without first-use compilation; by default no limit.
        progress: Called now and then with ``(stage, done, total)``, as for ``solve``.

    Returns:
        The profitable lies, and whether the conditions of truthfulness hold.

    Raises:
        InputError: An argument is bad, the mechanism does not apply, or ``mechanism`` gives a
            malformed result or does not repeat itself.
        LimitError: A time or size limit was reached.
    """
    require(instance, Instance, "audit")
    seed = whole_number(seed, "seed", 0)
    if samples is not None:
        samples = whole_number(samples, "samples", 1)
    if decoding is not None and decoding not in _DECODINGS:
        raise InputError(f"unknown decoding {quote(decoding)}; {suggest(decoding, _DECODINGS)}")
    if callable(code):
        raise InputError("give your own mechanism by keyword: audit(instance, mechanism=function)")
    budget = Budget(time_limit, progress)
    timed = instance if instance.has_windows or pricing is not None or late_deadlines else None
    if timed is not None:
        if twins or coalitions or payments != "exact":
            raise InputError(
                "--twins, --coalitions and --payments are about a single round, and do not go with "
                "windows of rounds"
            )
        instance = without_windows(timed)
    own = None
    if mechanism is None:
        subject = audited_mechanism.built_in(
            instance,
            code,
            rule,
            payments=payments,
            max_width=max_width,
            field=field,
            split=split,
            budget=budget,
        )
    elif (code, rule, payments) == (None, None, "exact"):
        own = CustomMechanism(mechanism, field, split)
        if timed is None:
            own.steady_outcome(instance, budget, ACCUSING_REPEATS)
        subject = audited_mechanism.custom(own)
    else:
        raise InputError("give either a mechanism of your own, or code, rule and payments")
    if decoding:
        subject = subject._replace(instant=decoding == "instant")
    subject = subject._replace(ignore_seal=bool(ignore_seal))
    windows = None
    if timed is not None:
        pricing = BY_WINDOW if pricing is None else pricing
        if own:
            auction = custom_auction(own, pricing)
        else:
            code = code or usual_code(rule or mechanisms.DEFAULT.rule)
            terms = check_terms(code, rule, max_width, field, True, split)
            auction = built_in_auction(terms, pricing)
        subject = subject._replace(name=f"{subject.name}, priced by {pricing}")
        windows = WindowSearch(
            subject, timed, auction, late_deadlines=bool(late_deadlines), budget=budget
        )

    rng = random.Random(seed)
    liars = _liars(instance, clients)
    plan = make_plan(instance, liars, wanted_only=subject.ours, samples=samples, rng=rng)
    budget.stage("trying lies", plan.size)
    lies: list[Lie | TimedLie] = []
    reports = 0
    breaches: dict[int, list[Breach]] = {number: [] for number in STATEMENTS}
    for client, hidings in plan.hidings:
        attempts = (
            windows.attempts(client) if windows else Attempts(subject, instance, client, budget)
        )
        for hidden in hidings:
            attempts.search(hidden, rng, steps=2 if hidden else 10)
            budget.advance()
        if subject.lots:
            attempts.search_want_lists(rng)
        reports += sum(map(len, attempts.by_hidden().values()))
        lie: Lie | TimedLie | None
        if windows and isinstance(attempts, TimedAttempts):
            lie = windows.best_lie(attempts, hidings, rng)
        else:
            lie = judging.best_lie(attempts, attempts.truth)
        broken = judging.breaches(attempts) if has_one_bid(client) else {}
        if own and (lie or broken) and not attempts.repeat_themselves(ACCUSING_REPEATS):
            raise InputError(own.unsteady)
        if lie:
            lies.append(lie)
        for number, reason in broken.items():
            breaches[number].append(Breach(client.id, reason))

    joint = JointSearcher(subject, instance, own=own, samples=samples, seed=seed, budget=budget)
    tested = any(has_one_bid(client) for client, _ in plan.hidings)
    return Audit(
        mechanism=subject.name,
        decoding="instant" if subject.instant else "general",
        exhaustive=plan.exhaustive,
        seed=seed,
        clients=len(instance),
        clients_tried=len(plan.hidings),
        holdings_tried=plan.size,
        reports_tried=reports + (windows.reports_tried if windows else 0),
        lies=tuple(sorted(lies, key=lambda lie: lie.gain, reverse=True)),
        conditions=tuple(
            Condition(number, STATEMENTS[number], not found if tested else None, tuple(found))
            for number, found in breaches.items()
        ),
        notes=(*(windows.notes() if windows else ()), *_notes(instance, subject)),
        twins=joint.twins(liars) if twins else None,
        coalitions=joint.coalitions(liars) if coalitions else None,
    )


def _liars(instance: Instance, ids: Iterable[str | int] | None) -> list[Client]:
    if ids is None:
        return list(instance.clients)
    several = isinstance(ids, Iterable) and not isinstance(ids, str)
    named: Iterable[Any] = ids if several else [ids]
    chosen = list({client.id: client for client in map(instance.client, named)}.values())
    if not chosen:
        raise InputError("clients is empty; leave it out to audit every client")
    return chosen


def _notes(instance: Instance, subject: audited_mechanism.AuditedMechanism) -> Iterable[str]:
    if subject.instant and not (subject.ours and instance.unicast):
        yield (
            "Only instant decoding, from a single transmission, was counted. A client that "
            "combines transmissions may still gain; --decoding general searches for that."
        )
    if subject.lots and instance.chunks is None:
        yield (
            "Without a catalogue the listed wants make the lots, so dropping or adding wants can "
            "pay. List the server's chunks under 'chunks' to stop that."
        )
    if subject.ignore_seal:
        yield "Any seal was ignored: a loser could read whatever was sent."
    if instance.has_bundles or instance.has_offers:
        others = "Bundles and offers" if instance.has_offers else "Bundles"
        yield f"Theorem 1 is about clients with one want. {others} were searched for lies only."
