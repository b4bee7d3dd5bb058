"""``solve``: checks the options, runs a mechanism's solver, and makes its decision an outcome."""

import warnings

import numpy as np

from bidcast import mechanisms
from bidcast.algebra.fields import check_field
from bidcast.compiler import solver_named
from bidcast.formats.result_columns import ResultColumns
from bidcast.mechanisms.custom import CustomMechanism, MechanismFunction
from bidcast.mechanisms.table import pairing
from bidcast.model.amounts import to_decimal
from bidcast.model.arrays import Flags, Rows, row_numbers, sorted_rows, starts
from bidcast.model.errors import InputError, LimitError, quote, whole_number
from bidcast.model.instance import Instance, to_columns
from bidcast.model.limits import MAX_WIDTH
from bidcast.model.market import Award, Origins, Terms, by_name, held_requests, open_market
from bidcast.model.outcome import DEFAULT_WIDTH, Outcome, lazy_outcome, sending_cost
from bidcast.model.subchunks import MAX_SPLIT, subchunk_names
from bidcast.model.xors import as_rows
from bidcast.runtime.budget import Budget, Progress


def solve(
    instance: Instance,
    code: str = mechanisms.DEFAULT.code,
    rule: str | None = None,
    *,
    mechanism: MechanismFunction | None = None,
    max_width: int = DEFAULT_WIDTH,
    field: int = 2,
    split: int = 1,
    time_limit: float | None = None,
    payments: bool = True,
    progress: Progress | None = None,
    threads: int | None = None,
) -> Outcome:
    """Run an auction: choose the transmissions, and price every served client.

    Args:
        instance: The clients' reports and the cost.
        code: What may be sent: ``pairs``, ``cycles``, ``cliques``, ``mixed``, ``linear`` or
            ``erasure``. Unless the instance has a catalogue, a client can game ``erasure`` through
            its list of wants.
        rule: Who is served and who pays: ``greedy``, ``sqrt``, ``lp``, ``cost-share``, or ``vcg``
            (Vickrey–Clarke–Groves). By default ``greedy``; under the last two codes, ``vcg``.
        mechanism: In place of a code and a rule, your own function, as for ``audit``. The outcome
            has the code ``custom``, and the function's name for a rule.
        max_width: The most chunks in one XOR under ``cliques`` and ``mixed``, from 1 to 64.
        field: The order of the field under ``linear``: 2, 3, 4, 5, 7 or 8.
        split: Under ``linear``, into how many sub-chunks to cut every chunk, for a vector code.
        time_limit: Seconds for the whole call, without first-use compilation; by default no limit.
        payments: If false, every payment and the revenue are ``None``.
        progress: Called now and then with ``(stage, done, total)``, perhaps from another thread.
            ``total`` may be ``None``.
        threads: By default all cores. It never changes the outcome.

    Returns:
        The transmissions, and what each client receives and pays.

    Raises:
        InputError: An option is bad, or the mechanism does not apply to the instance.
        LimitError: A time or size limit was reached. No approximate outcome takes its place.

    Examples:
        >>> from bidcast import Client
        >>> pair = Instance([Client("a", {"x": 0.7}, ["y"]), Client("b", {"y": 0.6}, ["x"])])
        >>> solve(pair).client("a").payment
        Decimal('0.4')
    """
    check_call("solve", instance, code, rule, mechanism)
    if mechanism is not None:
        budget = Budget(time_limit, progress, threads)
        budget.stage("running the mechanism")
        return CustomMechanism(mechanism, field, split).outcome(instance, budget, payments=payments)
    terms = check_terms(code, rule, max_width, field, payments, split)
    outcome = run_auction(instance, terms, Budget(time_limit, progress, threads))
    if warning := held_want_warning(instance):
        warnings.warn(warning, stacklevel=2)
    return outcome


def check_call(
    caller: str, instance: object, code: object, rule: object, mechanism: object
) -> None:
    """Check that ``solve`` or ``solve_rounds`` was given an instance, and just one mechanism."""
    if not isinstance(instance, Instance):
        raise InputError(
            f"{caller} needs an Instance, from load or Instance.from_dict, not {quote(instance)}"
        )
    if callable(code):
        raise InputError(
            f"give your own mechanism by keyword: {caller}(instance, mechanism=function)"
        )
    if mechanism is not None and (code, rule) != (mechanisms.DEFAULT.code, None):
        raise InputError("give either a mechanism of your own, or a code and a rule")


def run_auction(instance: Instance, terms: Terms, budget: Budget) -> Outcome:
    """``solve`` for callers that have checked terms and a budget of their own."""
    row = mechanisms.find_for(instance, terms.code, terms.rule)
    market, origins = open_market(instance, in_lots=bool(row.coding.lot), offers=True)
    award = Award([], np.zeros(0, np.bool_), [] if terms.payments else None)
    if market.clients:
        try:
            with solver_named(f"the solver of {row.name}", row.compile_seconds):
                award = row.solver().run(market, terms, budget)
        except LimitError as error:
            advice = row.advice(**mechanisms.kind_of(instance))
            if terms.split > 1:
                advice = "try a smaller --split"
            if not advice and budget.remaining() <= 0:
                advice = "allow more time"
                if terms.payments:
                    advice += ", or skip the prices with --no-payments"
            if advice:
                error.advice = f"; {advice}"
                error.args = (f"{error}{error.advice}",)
            raise
    return _settle(instance, terms, origins, award)


def check_terms(
    code: str, rule: str | None, max_width: int, field: int, payments: bool, split: int = 1
) -> Terms:
    """Check a mechanism's name and options, whatever the instance."""
    terms = terms_for(pairing(code, rule), max_width, field, payments, split)
    if field not in (2, terms.field):
        raise InputError(
            f"the code {code} is over GF({terms.field}); only linear/vcg takes another field"
        )
    if split != terms.split:
        raise InputError(f"the code {code} sends whole chunks; only linear/vcg takes a split")
    return terms


def terms_for(
    row: mechanisms.Mechanism, max_width: int, field: int, payments: bool, split: int = 1
) -> Terms:
    """Check options that several mechanisms share, and give this one those that it takes."""
    code = row.coding
    max_width = whole_number(max_width, "max_width", 1, MAX_WIDTH)
    if field not in code.fields:
        check_field(field)
    max_width = max_width if code.wide else DEFAULT_WIDTH
    split = whole_number(split, "split", 1, MAX_SPLIT)
    return Terms(
        code=row.code,
        rule=row.rule,
        max_width=max_width,
        field=code.field(field),
        payments=bool(payments),
        width=code.width(max_width),
        cycles=code.cycles,
        instant=row.instant,
        by_size=row.pricing.by_size,
        split=split if code.splits else 1,
        sealed=row.sealed,
    )


def _settle(instance: Instance, terms: Terms, origins: Origins, award: Award) -> Outcome:
    """Turn a rule's award into an outcome."""
    columns, cost = to_columns(instance)
    granted = origins.already_held.copy()
    granted[origins.request[award.served]] = True
    paid, revenue = None, None
    if award.prices is not None:
        revenue = sum(award.prices)
        paid = np.zeros(len(instance), np.int64 if revenue < 1 << 63 else object)
        paid[origins.client] = np.array(award.prices, paid.dtype)
    (start, chunks), coefficients = as_rows(award.transmissions)
    names, places = columns.chunks, origins.chunk
    if terms.split > 1:  # the sub-chunks' names follow those of the whole chunks
        subchunks = [
            name for c in places.tolist() for name in subchunk_names(names[c], terms.split)
        ]
        names, places = (*names, *subchunks), len(names) + np.arange(len(subchunks))
    sent = Rows(start, places[chunks].astype(np.int32))
    received = _received(instance, granted)
    served, value = np.diff(received.start) > 0, sum(columns.bids[granted].tolist())
    for client, offers in columns.offers.items():
        own = set(received.items[received.start[client] : received.start[client + 1]].tolist())
        complete = [bid for wants, bid in offers if own.issuperset(wants)]
        served[client], value = bool(complete), value + max(complete, default=0)
    return lazy_outcome(
        ResultColumns(columns.ids, names, received, paid, sent, coefficients, served),
        code=terms.code,
        rule=terms.rule,
        field=terms.field,
        max_width=terms.max_width,
        split=terms.split,
        sealed=terms.sealed,
        cost=instance.cost,
        welfare=to_decimal(value - sending_cost(cost, len(award.transmissions), terms.split)),
        revenue=None if revenue is None else to_decimal(revenue),
    )


def _received(instance: Instance, granted: Flags) -> Rows:
    """Each client's granted chunks, sorted by name."""
    columns, _ = to_columns(instance)
    wants = columns.wants.items[granted]
    if not instance.has_bundles:
        return Rows(starts(granted.astype(np.int32)), wants)
    places, rank = by_name(wants, columns.chunks)
    rows = sorted_rows(row_numbers(columns.wants)[granted], rank[wants], len(instance))
    return Rows(rows.start, places[rows.items])


def held_want_warning(instance: Instance) -> str | None:
    """What to tell the user if some client holds a chunk that it wants."""
    columns, _ = to_columns(instance)
    places = np.flatnonzero(held_requests(instance))
    if not len(places):
        return None
    owner = int(row_numbers(columns.wants)[places[0]])
    client = columns.ids[owner]
    chunk = columns.chunks[columns.wants.items[places[0]]]
    more = f" (and {len(places) - 1:,} more like it)" if len(places) > 1 else ""
    fate = "has that much for nothing" if owner in columns.offers else "is served for 0"
    return f"client {quote(client)} already holds {quote(chunk)}, which it wants, and {fate}{more}"
