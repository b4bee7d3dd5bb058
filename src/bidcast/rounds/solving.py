"""``solve_rounds``: an auction in each round, on the clients that are in their window."""

import warnings
from collections import Counter
from functools import partial
from typing import NamedTuple

import numpy as np

from bidcast import mechanisms
from bidcast.auction import check_call, check_terms, held_want_warning, run_auction, terms_for
from bidcast.compiler import solver_named
from bidcast.mechanisms.coding import CUSTOM
from bidcast.mechanisms.custom import CustomMechanism, MechanismFunction
from bidcast.mechanisms.table import Mechanism, row_of
from bidcast.model.amounts import round_to_millionths, to_decimal
from bidcast.model.errors import InputError
from bidcast.model.instance import Instance, to_columns
from bidcast.model.limits import MAX_ROUND
from bidcast.model.market import Terms
from bidcast.model.outcome import DEFAULT_WIDTH, Outcome
from bidcast.model.rounds_outcome import (
    BY_WINDOW,
    Round,
    RoundsOutcome,
    TimedResult,
    check_pricing,
)
from bidcast.rounds.loop import play
from bidcast.rounds.timetable import Timetable, without_idle_holdings
from bidcast.runtime.budget import Budget, Progress


class RoundsAuction(NamedTuple):
    """The auction that each round holds, ours or the user's own, and how winners are priced."""

    terms: Terms
    pricing: str
    own: CustomMechanism | None = None

    @property
    def row(self) -> Mechanism:
        return row_of(self.terms.code, self.terms.rule)

    def check_applies(self, instance: Instance) -> None:
        """Refuse by the whole instance, so that it cannot matter who happens to meet in a round."""
        if not self.own:
            kind = mechanisms.kind_of(instance)
            mechanisms.find(self.terms.code, self.terms.rule, **kind, sealing=True)

    def one_round(self, bids: Instance, budget: Budget, *, payments: bool) -> Outcome:
        if self.own:
            return self.own.outcome(bids, budget, payments=payments)
        with budget.share() as share:
            return run_auction(bids, self.terms._replace(payments=payments), share)


def solve_rounds(
    instance: Instance,
    code: str = mechanisms.DEFAULT.code,
    rule: str | None = None,
    *,
    pricing: str = BY_WINDOW,
    mechanism: MechanismFunction | None = None,
    max_width: int = DEFAULT_WIDTH,
    field: int = 2,
    split: int = 1,
    time_limit: float | None = None,
    payments: bool = True,
    progress: Progress | None = None,
    threads: int | None = None,
) -> RoundsOutcome:
    """Run an auction in each round, on the clients that are in their window and not yet served.

    Args:
        instance: The clients' reports, with ``arrives`` and ``deadline``.
        code: As for ``solve``.
        rule: Likewise.
        pricing: Under ``"window"`` a winner pays the lowest bid with which it would have been
            served in any round of its window, so waiting gains nothing. That needs the rule
            ``greedy`` or ``sqrt``. Under ``"round"`` it pays the price of the round that it won.
        mechanism: In place of a code and a rule, your own function, with ``pricing="round"``. It
            gets each round as an instance without windows, and must depend on nothing else.
        max_width: As for ``solve``.
        field: Likewise.
        split: Likewise.
        time_limit: Seconds for all the rounds together; by default no limit.
        payments: If false, every payment and the revenue are ``None``.
        progress: Called now and then with ``(stage, done, total)``, as for ``solve``.
        threads: By default all cores. It never changes the outcome.

    Returns:
        What each round sends, and when each client is served and what it pays.

    Raises:
        InputError: An option is bad, or the mechanism does not apply to the instance or go with
            the pricing.
        LimitError: A time or size limit was reached.

    Examples:
        >>> from bidcast import Client
        >>> early = Client("a", {"x": 1}, ["y"], arrives=0, deadline=1)
        >>> late = Client("b", {"y": 0.7}, ["x"], arrives=1)
        >>> solve_rounds(Instance([early, late])).client("a")
        TimedResult(id='a', served=True, received=('x',), payment=Decimal('0.3'), round=0)
    """
    check_call("solve_rounds", instance, code, rule, mechanism)
    if mechanism is None:
        terms = check_terms(code, rule, max_width, field, payments, split)
        auction = built_in_auction(terms, pricing)
    else:
        auction = custom_auction(CustomMechanism(mechanism, field, split), pricing, payments)
    outcome = run_rounds(instance, auction, Budget(time_limit, progress, threads))
    if not mechanism and (warning := held_want_warning(instance)):
        warnings.warn(warning, stacklevel=2)
    return outcome


def built_in_auction(terms: Terms, pricing: str) -> RoundsAuction:
    return _with_pricing_checked(RoundsAuction(terms, pricing))


def custom_auction(own: CustomMechanism, pricing: str, payments: bool = True) -> RoundsAuction:
    terms = terms_for(row_of(CUSTOM.name, own.rule), DEFAULT_WIDTH, own.field, payments, own.split)
    return _with_pricing_checked(RoundsAuction(terms, pricing, own))


def _with_pricing_checked(auction: RoundsAuction) -> RoundsAuction:
    if check_pricing(auction.pricing) == BY_WINDOW and not auction.row.pricing.greedy:
        rules = " or ".join(name for name, rule in mechanisms.RULES.items() if rule.greedy)
        raise InputError(
            f"pricing by window needs the rule {rules}; for {auction.row.name}, price each round "
            "alone, with --pricing round, or pricing='round' in Python"
        )
    return auction


def run_rounds(instance: Instance, auction: RoundsAuction, budget: Budget) -> RoundsOutcome:
    """``solve_rounds`` for callers that have a checked auction and a budget of their own."""
    auction.check_applies(instance)
    if not (auction.own or auction.row.coding.lot):  # these may look at any held chunk
        instance = without_idle_holdings(instance)
    by_window = auction.terms.payments and auction.pricing == BY_WINDOW
    hold = partial(
        auction.one_round, budget=budget, payments=auction.terms.payments and not by_window
    )
    timetable, tally = Timetable(instance), _Tally(instance, auction)
    budget.stage("running the rounds", len(instance))
    for round, _, outcome in play(timetable, hold, MAX_ROUND):
        budget.advance(tally.add(round, outcome))
    if by_window:
        tally.charge_by_window(budget)
    return tally.outcome()


class _Coding(NamedTuple):
    """The terms that a user's function may choose for itself, in the outcomes that it returns."""

    field: int
    split: int
    sealed: bool


class _Tally:
    """What the rounds so far add up to. Amounts are in millionths."""

    def __init__(self, instance: Instance, auction: RoundsAuction) -> None:
        self._instance, self._auction = instance, auction
        self._ids = to_columns(instance)[0].ids
        self._wins: dict[str, tuple[int, tuple[str, ...]]] = {}  # the round, and what it received
        self._paid: Counter[str] = Counter()  # by all who have taken part
        self._priced = auction.terms.payments
        self._rounds: list[Round] = []
        self._welfare = 0
        self._coding: _Coding | None = None

    def add(self, round: int, outcome: Outcome) -> int:
        """Add a round's outcome, and say how many clients were new in it."""
        self._welfare += round_to_millionths(outcome.welfare)
        if outcome.transmissions:
            self._rounds.append(Round(round, outcome.transmissions))
            self._note_coding(_Coding(outcome.field, outcome.split, outcome.sealed))
        self._priced &= outcome.revenue is not None
        seen = len(self._paid)
        for id, served, received, payment in outcome.clients:
            self._paid[id] += round_to_millionths(payment) if payment else 0
            if served:
                self._wins[id] = round, received
        return len(self._paid) - seen

    def charge_by_window(self, budget: Budget) -> None:
        from bidcast.rounds.window_prices import NOT_SERVED, window_prices

        rounds = [self._wins[id][0] if id in self._wins else NOT_SERVED for id in self._ids]
        row, terms = self._auction.row, self._auction.terms
        with solver_named(f"the solver of {row.name}", row.compile_seconds):
            prices = window_prices(self._instance, np.array(rounds, np.int64), terms, budget)
        self._paid = Counter(dict(zip(self._ids, prices.tolist(), strict=True)))
        self._priced = True

    def outcome(self) -> RoundsOutcome:
        terms = self._auction.terms
        coding = self._coding or _Coding(terms.field, terms.split, terms.sealed)
        return RoundsOutcome(
            code=terms.code,
            rule=terms.rule,
            pricing=self._auction.pricing,
            field=coding.field,
            max_width=terms.max_width,
            split=coding.split,
            sealed=coding.sealed,
            cost=self._instance.cost,
            welfare=to_decimal(self._welfare),
            revenue=to_decimal(self._paid.total()) if self._priced else None,
            rounds=tuple(self._rounds),
            clients=tuple(map(self._result, self._ids)),
        )

    def _result(self, id: str) -> TimedResult:
        round, received = self._wins.get(id, (None, ()))
        payment = to_decimal(self._paid[id]) if self._priced else None
        return TimedResult(id, round is not None, received, payment, round)

    def _note_coding(self, coding: _Coding) -> None:
        if self._auction.own and self._coding not in (None, coding):
            raise self._auction.own.fault("its field, split or seal changes from round to round")
        self._coding = coding
