"""The checks of ``verify`` for an outcome of several rounds.

Each round is checked as an auction of its own, among those whom the outcome has left waiting. A
price over a window is then tested as a threshold, by rerunning the allocation of the whole window.
"""

import random
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import replace
from decimal import Decimal

from bidcast.checking.past_rounds import PastRounds, window_of, without_windows
from bidcast.checking.reception import Reception
from bidcast.checking.reruns import Reruns, as_spelt_in, terms_of, with_bids
from bidcast.checking.verification import consistency
from bidcast.checking.verification.expected_terms import mechanism_of, unusual_terms
from bidcast.checking.verification.violations import Verification, Violation, default_samples
from bidcast.mechanisms.table import row_of
from bidcast.model.amounts import format_amount, round_to_millionths, to_decimal
from bidcast.model.errors import quote
from bidcast.model.instance import Client, Instance, to_columns, value_of, windows_of
from bidcast.model.outcome import ClientResult, Outcome, spent
from bidcast.model.phrases import count
from bidcast.model.rounds_outcome import BY_WINDOW, RoundsOutcome, TimedResult, terms_and_totals
from bidcast.rounds.solving import RoundsAuction, run_rounds
from bidcast.runtime.budget import Budget

# ``verify`` for one round: its instance and outcome, how many prices to rerun, and the budget.
RoundVerifier = Callable[[Instance, Outcome, int, Budget], Verification]


def verify_rounds(
    instance: Instance,
    outcome: RoundsOutcome,
    verify_round: RoundVerifier,
    *,
    samples: int | None,
    seed: int,
    budget: Budget,
) -> Verification:
    budget.stage("checking the clients")
    untimed = without_windows(instance)
    results = tuple(ClientResult(c.id, c.served, c.received, c.payment) for c in outcome.clients)
    flat = as_spelt_in(untimed, replace(terms_and_totals(outcome), clients=results), "verify")
    spelt = zip(flat.clients, outcome.clients, strict=True)
    outcome = replace(outcome, clients=tuple(TimedResult(*new, old.round) for new, old in spelt))

    winners = [] if outcome.revenue is None else [c.id for c in outcome.clients if c.served]
    samples = min(default_samples(len(winners)) if samples is None else samples, len(winners))
    chosen = set(random.Random(seed).sample(sorted(winners), samples))
    found = consistency.check_fit(untimed, flat) or list(_check_timing(instance, outcome))
    checker = None
    if not found:
        checker = _Checker(instance, outcome, chosen, budget)
        found += consistency.check_payments(untimed, flat)
        found += checker.check_rounds(verify_round, known=found)
        if winners and outcome.pricing == BY_WINDOW and all(map(_spares_allocation, found)):
            found += checker.check_window_prices(skipped={fault.client for fault in found})
    sampled = checker is not None and samples < len(winners)
    unfit = ["The outcome does not fit the instance, so nothing else was checked."]
    return Verification(
        mechanism=mechanism_of(outcome),
        terms=unusual_terms(outcome),
        checked=checker.checked if checker else "all",
        violations=tuple(found),
        prices=len(winners),
        prices_rerun=checker.prices_rerun if checker else 0,
        seed=seed if sampled else None,
        notes=tuple(checker.notes(len(winners), seed if sampled else None) if checker else unfit),
    )


def _spares_allocation(violation: Violation) -> bool:
    return violation.check in ("prices", "totals")


def _check_timing(instance: Instance, outcome: RoundsOutcome) -> Iterator[Violation]:
    """What the checks of single rounds rely on: that each thing belongs to one round."""
    row = row_of(outcome.code, outcome.rule)
    if outcome.pricing == BY_WINDOW and not row.pricing.greedy:
        yield Violation("terms", f"{row.name} has no prices by window")
    for round, times in Counter(round for round, _ in outcome.rounds).items():
        if times > 1:
            yield Violation("transmissions", f"round {round} is listed {times} times")
    windows = windows_of(instance)
    for place, id in enumerate(to_columns(instance)[0].ids):
        result, window = outcome.client(id), windows.of(place)
        if result.round is None:
            if not (result.served or result.received):
                continue
            fault = "is served, but in no round"
        elif not result.served:
            fault = f"is not served, but has the round {result.round}"
        elif not window.arrives <= result.round <= window.deadline:
            fault = f"is served in round {result.round}, but takes part only in {window}"
        else:
            continue
        yield Violation("clients", f"client {quote(id)} {fault}", id)


class _Checker:
    """The checks of an outcome that fits its instance. The prices of ``chosen`` are rerun."""

    def __init__(
        self, instance: Instance, outcome: RoundsOutcome, chosen: set[str], budget: Budget
    ) -> None:
        self._instance, self._outcome, self._chosen = instance, outcome, chosen
        self._budget = budget
        self._past = PastRounds(instance, outcome)
        self._sent = dict(outcome.rounds)
        self._by_round = outcome.revenue is not None and outcome.pricing != BY_WINDOW
        self._round_notes: tuple[str, ...] = ()
        self.checked = "allocation" if outcome.revenue is None else "all"
        self.prices_rerun = 0

    def check_rounds(self, verify_round: RoundVerifier, known: list[Violation]) -> list[Violation]:
        """Check every round that does not just repeat the one before it, and the welfare."""
        rounds = self._past.changes() | self._sent.keys() | {round + 1 for round in self._sent}
        self._budget.stage("checking the rounds", len(rounds))
        found, welfare, told = [], 0, set(known)
        for round in sorted(rounds):
            bids = self._past.bids_in(round)
            claimed = self._outcome_of(round, bids)
            welfare += round_to_millionths(claimed.welfare)
            tests = sum(result.served and result.id in self._chosen for result in claimed.clients)
            with self._budget.share() as share:
                verdict = verify_round(bids, claimed, tests, share)
            found += [
                violation._replace(reason=f"in round {round}, {violation.reason}")
                for violation in verdict.violations
                if violation.check != "totals" and violation not in told  # a round states no totals
            ]
            self.prices_rerun += verdict.prices_rerun
            if verdict.checked == "decoding":
                self.checked, self._round_notes = verdict.checked, verdict.notes
            self._budget.advance()
        if welfare != round_to_millionths(self._outcome.welfare):
            reason = (
                f"the welfare is given as {self._outcome.welfare}, but the bids of those who are "
                f"served, less the cost, come to {format_amount(welfare)}"
            )
            found.append(Violation("totals", reason))
        return found

    def check_window_prices(self, skipped: set[str | None]) -> Iterator[Violation]:
        auction = RoundsAuction(terms_of(terms_and_totals(self._outcome)), BY_WINDOW)
        fresh = run_rounds(self._instance, auction, self._budget)
        self._budget.stage("testing prices", len(self._chosen))
        for id, served, _, payment, _ in self._outcome.clients:
            if not served or payment is None or id in skipped:
                continue
            faults: list[str] = []
            if id in self._chosen:
                faults += self._threshold_faults(id, round_to_millionths(payment), auction)
                self.prices_rerun += 1
                self._budget.advance()
            if payment != fresh.client(id).payment:
                faults.append(f"a fresh solve gives {fresh.client(id).payment}")
            if faults:
                reason = f"client {quote(id)} pays {payment}, but {'; '.join(faults)}"
                yield Violation("prices", reason, id)

    def notes(self, prices: int, seed: int | None) -> Iterator[str]:
        if self._round_notes:
            yield from self._round_notes
            return
        yield (
            f"Checked {count(sum(map(len, self._sent.values())), 'transmission')} in "
            f"{count(len(self._sent), 'round')}, what {count(len(self._instance), 'client')} can "
            "decode while they wait, the totals, and the allocation of every round."
        )
        if self._outcome.revenue is None:
            yield "The outcome has no payments, so no price was checked."
            return
        how = "by rerunning the winner's whole window just above and below"
        if self._by_round:
            how = "within the winner's round, as those of a single auction are"
        yield f"Tested {self.prices_rerun:,} of {count(prices, 'price')} {how}."
        if seed is not None:
            yield f"That is a sample (seed {seed}). The rest were only compared with a fresh solve."

    def _outcome_of(self, round: int, bids: Instance) -> Outcome:
        """What the outcome says of one round. A price over a window belongs to no round."""
        sent = replace(terms_and_totals(self._outcome), transmissions=self._sent.get(round, ()))
        sent = as_spelt_in(bids, sent, "verify")
        results = [self._result_in(round, client, sent) for client in bids.clients]
        value = sum(
            value_of(client, client.bids.keys() & result.received)
            for client, result in zip(bids.clients, results, strict=True)
        )
        return replace(
            sent,
            clients=tuple(results),
            welfare=to_decimal(value - spent(sent)),
            revenue=Decimal(0) if self._by_round else None,
        )

    def _result_in(self, round: int, client: Client, sent: Outcome) -> ClientResult:
        result = self._outcome.client(client.id)
        if result.round == round:
            payment = result.payment if self._by_round else None
            return ClientResult(client.id, True, result.received, payment)
        part_of_an_offer: list[str] = []  # which is worth nothing, so the outcome does not list it
        if client.offers and all(
            0 < k < sent.field for t in sent.transmissions for k in t.values()
        ):
            instant = row_of(sent.code, sent.rule).instant
            reception = Reception(sent.transmissions, sent.field, instant, sent.split)
            part_of_an_offer = reception.decoded(client.bids, client.has)
        payment = Decimal(0) if self._by_round else None
        return ClientResult(client.id, False, tuple(part_of_an_offer), payment)

    def _threshold_faults(self, id: str, price: int, auction: RoundsAuction) -> Iterator[str]:
        """Test a price by who is served alone, so that a fault in our own pricing cannot hide."""
        window = self._past.during(window_of(self._instance, id))
        finest = Reruns(window, auction.terms, self._budget).finest_scale()
        scale, above, below = auction.row.pricing.probes(price, finest)
        unpriced = auction._replace(terms=auction.terms._replace(payments=False))
        wants = self._outcome.client(id).received

        def wins(bid: int) -> bool:
            changed = with_bids(window, id, dict.fromkeys(wants, bid), scale)
            with self._budget.share() as share:
                return run_rounds(changed, unpriced, share).client(id).served

        if not wins(above):
            yield "with a bid just above that it is served in no round of its window"
        elif price and wins(below):
            yield "it is still served in its window with a bid just below that"
