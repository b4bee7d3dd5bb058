"""``verify``: check an outcome against its instance."""

import random
from collections.abc import Iterator

from bidcast.checking.reruns import Reruns, as_custom, as_spelt_in, require, terms_of
from bidcast.checking.verification import consistency, fresh_solve
from bidcast.checking.verification.expected_terms import ExpectedTerms, mechanism_of, unusual_terms
from bidcast.checking.verification.rounds_checks import verify_rounds
from bidcast.checking.verification.sealed_prices import SealedPrices
from bidcast.checking.verification.shortest_checks import verify_shortest
from bidcast.checking.verification.violations import Verification, Violation, default_samples
from bidcast.mechanisms.custom import (
    ACCUSING_REPEATS,
    FIRST_REPEATS,
    CustomMechanism,
    MechanismFunction,
)
from bidcast.mechanisms.table import row_of
from bidcast.model.amounts import format_amount, round_to_millionths
from bidcast.model.errors import InputError, quote, whole_number
from bidcast.model.instance import Instance, refuse_windows
from bidcast.model.outcome import Outcome
from bidcast.model.phrases import count
from bidcast.model.rounds_outcome import RoundsOutcome
from bidcast.model.short_code import ShortestCode
from bidcast.runtime.budget import Budget, Progress

_WITHOUT_FUNCTION = (
    "Checked only what the clients can decode, the totals, and that nobody pays above its bid. For "
    "the allocation and the prices, give the function: verify(instance, outcome, mechanism=...)."
)


def verify(
    instance: Instance,
    outcome: Outcome | RoundsOutcome | ShortestCode,
    *,
    code: str | None = None,
    rule: str | None = None,
    max_width: int | None = None,
    field: int | None = None,
    split: int | None = None,
    pricing: str | None = None,
    mechanism: MechanismFunction | None = None,
    samples: int | None = None,
    seed: int = 0,
    time_limit: float | None = None,
    progress: Progress | None = None,
) -> Verification:
    """Check an outcome's transmissions, decoding, totals, allocation and prices.

    Every price is compared with a fresh solve. Of a ``ShortestCode``, this checks that every want
    is served and that its witness or certificate proves the bound. Of a ``RoundsOutcome``, it
    checks every round.

    An outcome names its own terms, which a server could have chosen after seeing the bids. Give
    those that were announced, and any others are a violation. A term that is left out may be any.

    Args:
        instance: What was solved.
        outcome: What to check.
        code: The code that you expect.
        rule: The rule that you expect.
        max_width: The width that you expect, under ``cliques`` and ``mixed``.
        field: The order of the field that you expect.
        split: The split that you expect.
        pricing: The pricing that you expect of a ``RoundsOutcome``.
        mechanism: Your own function, as for ``audit``, if the outcome came from one. Without it,
            the allocation and prices of such an outcome cannot be checked.
        samples: How many prices are also tested by rerunning the allocation around them. By default
            all of up to 100 prices, and otherwise 25.
        seed: Draws those prices.
        time_limit: Seconds for the whole call, without first-use compilation; by default no limit.
        progress: Called now and then with ``(stage, done, total)``, as for ``solve``.

    Returns:
        The violations. A wrong outcome is a result, not an error.

    Raises:
        InputError: An argument is bad, ``mechanism`` does not repeat itself, or the result is a
            shortest code for an instance that ``shortest_code`` refuses.
        LimitError: A time or size limit was reached.
    """
    expected = ExpectedTerms(
        code=code, rule=rule, max_width=max_width, field=field, split=split, pricing=pricing
    )
    require(instance, Instance, "verify")
    if isinstance(outcome, ShortestCode):
        refuse_windows(instance)
        if mechanism is not None:
            raise InputError("a shortest code comes from no mechanism; leave that argument out")
        verdict = expected.rejection(outcome)
        if verdict is None:
            verdict = verify_shortest(instance, outcome, Budget(time_limit, progress))
        return verdict
    if not isinstance(outcome, RoundsOutcome):
        outcome = as_spelt_in(instance, outcome, "verify")
    outcome, own = as_custom(outcome, mechanism)
    seed = whole_number(seed, "seed", 0)
    if samples is not None:
        samples = whole_number(samples, "samples", 0)
    budget = Budget(time_limit, progress)
    if (verdict := expected.rejection(outcome)) is not None:
        return verdict
    if isinstance(outcome, RoundsOutcome):

        def verify_round(bids: Instance, one: Outcome, tests: int, share: Budget) -> Verification:
            return _verify_outcome(bids, one, own, tests, seed, share)

        verdict = verify_rounds(
            instance, outcome, verify_round, samples=samples, seed=seed, budget=budget
        )
    else:
        verdict = _verify_outcome(instance, outcome, own, samples, seed, budget)
    return expected.with_warning(verdict)


def _verify_outcome(
    instance: Instance,
    outcome: Outcome,
    own: CustomMechanism | None,
    samples: int | None,
    seed: int,
    budget: Budget,
) -> Verification:
    budget.stage("checking the transmissions")
    found = consistency.check_fit(instance, outcome)
    prices = 0 if outcome.revenue is None else sum(result.served for result in outcome.clients)
    if samples is None:
        samples = default_samples(prices)
    tested, sampled = 0, False
    checked = "allocation" if outcome.revenue is None else "all"
    if found:
        notes = ["The outcome does not fit the instance, so nothing else was checked."]
    else:
        found += consistency.check_transmissions(instance, outcome)
        found += consistency.check_decoding(instance, outcome)
        found += consistency.check_payments(instance, outcome)
        if row_of(outcome.code, outcome.rule).custom and not own:
            notes, checked = [_WITHOUT_FUNCTION], "decoding"
        else:
            reruns = Reruns(instance, terms_of(outcome), budget, own)
            budget.stage("solving afresh")
            fresh = _fresh(outcome, reruns)
            found += _check_allocation(outcome, fresh, reruns)
            notes = _notes(instance, outcome, fresh, wrong=bool(found))
            if outcome.revenue is not None:
                priced = _priced(instance, outcome, fresh, found)
                tested, sampled = min(samples, len(priced)), samples < len(priced)
                found += _check_prices(priced, outcome, fresh, reruns, tested, seed)
                notes.append(_price_note(reruns, prices, tested, seed if sampled else None))
            if own and found and not own.repeats(instance, fresh, ACCUSING_REPEATS, budget):
                raise InputError(own.unsteady)
    return Verification(
        mechanism=mechanism_of(outcome),
        terms=unusual_terms(outcome),
        checked=checked,
        violations=tuple(found),
        prices=prices,
        prices_rerun=tested,
        seed=seed if sampled else None,
        notes=tuple(notes),
    )


def _fresh(outcome: Outcome, reruns: Reruns) -> Outcome:
    if not reruns.own:
        return reruns.unchanged(payments=outcome.revenue is not None)
    fresh = reruns.own.steady_outcome(reruns.instance, reruns.budget, FIRST_REPEATS)
    if fresh.revenue is None and outcome.revenue is not None:
        raise reruns.own.fault("the outcome has no payments to check")
    return fresh


def _check_allocation(outcome: Outcome, fresh: Outcome, reruns: Reruns) -> Iterator[Violation]:
    if reruns.own or outcome.sealed:
        yield from _differences(outcome, fresh)
    elif outcome.split == 1:
        yield from fresh_solve.check_allocation(outcome, fresh, reruns)
    elif outcome.welfare != fresh.welfare:  # check_decoding has seen whether that welfare is real
        optimum = f"the optimum with a split of {outcome.split} is {fresh.welfare}"
        yield Violation("allocation", f"the welfare is {outcome.welfare}, but {optimum}")


def _differences(outcome: Outcome, fresh: Outcome) -> Iterator[Violation]:
    """Where a rule that leaves no choice of who receives what, or of the length, does otherwise."""
    name = f"{outcome.code}/{outcome.rule}"
    yield from fresh_solve.check_received(outcome, fresh)
    if len(outcome.transmissions) != len(fresh.transmissions):
        sent = count(len(outcome.transmissions), "transmission")
        reason = f"the outcome has {sent}, but {name} sends {len(fresh.transmissions):,}"
        yield Violation("allocation", reason)


def _priced(
    instance: Instance, outcome: Outcome, fresh: Outcome, found: list[Violation]
) -> dict[str, int]:
    """The served clients not yet faulted, each with the price that the fresh solve implies."""
    faulted = {violation.client for violation in found}
    return {
        client.id: fresh_solve.fresh_price(client, outcome, fresh)
        for client in instance.clients
        if outcome.client(client.id).served and client.id not in faulted
    }


def _check_prices(
    priced: dict[str, int], outcome: Outcome, fresh: Outcome, reruns: Reruns, tests: int, seed: int
) -> list[Violation]:
    chosen = set(random.Random(seed).sample(sorted(priced), tests))
    reruns.budget.stage("testing prices", tests)
    sealed = SealedPrices(reruns) if outcome.sealed and not reruns.own else None
    found = []
    for client in reruns.instance.clients:
        _, _, received, payment = outcome.client(client.id)
        if client.id not in priced or payment is None:
            continue
        price, faults = round_to_millionths(payment), []
        if client.id in chosen:
            if sealed:
                fault = sealed.fault(client, price)
            else:
                fault = fresh_solve.price_fault(client, price, fresh, received, reruns)
            if fault:
                faults.append(fault)
            reruns.budget.advance()
        if price != priced[client.id]:
            faults.append(f"a fresh solve gives {format_amount(priced[client.id])}")
        if faults:
            reason = f"client {quote(client.id)} pays {payment}, but {'; '.join(faults)}"
            found.append(Violation("prices", reason, client.id))
    return found


def _notes(instance: Instance, outcome: Outcome, fresh: Outcome, wrong: bool) -> list[str]:
    notes = [
        f"Checked {count(len(outcome.transmissions), 'transmission')}, what "
        f"{count(len(instance), 'client')} can decode over GF({outcome.field}), the totals "
        "and the allocation."
    ]
    row = row_of(outcome.code, outcome.rule)
    if row.instant and not instance.unicast:
        notes.append("Only decoding from a single transmission counts under this mechanism.")
    if not wrong and any(outcome.client(r.id).received != r.received for r in fresh.clients):
        choice = "picks another optimum of the same welfare"
        if row.pricing.any_code:
            choice = "serves other clients among those that bid just their price"
        notes.append(f"A fresh solve {choice}; {outcome.rule} allows either.")
    if outcome.sealed:
        notes.append("The lots are sealed, so only their winners count as decoding them.")
    if outcome.revenue is None:
        notes.append("The outcome has no payments, so no price was checked.")
    return notes


def _price_note(reruns: Reruns, prices: int, tested: int, seed: int | None) -> str:
    how = "rerunning the allocation just above and below"
    row = row_of(reruns.terms.code, reruns.terms.rule)
    if row.custom:
        how = f"{how}, except for bundles, which were only compared with a fresh run"
    elif row.pricing.optimal:
        how = f"the VCG definition and, except for bundles, by {how}"
    elif reruns.menus:
        how = "proving the LPs of the definition, for its set and those with one want more or less"
    elif row.pricing.any_code:
        how = "proving the two LPs of the definition"
    if seed is not None:
        return (
            f"Tested a sample of {tested:,} of the {prices:,} prices (seed {seed}) by {how}. "
            "The rest were only compared with a fresh solve."
        )
    return f"Tested {tested:,} of {count(prices, 'price')} by {how}."
