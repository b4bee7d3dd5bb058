"""Solving one auction again and again with one client's report changed, under one time limit."""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, TypeVar

from bidcast.auction import run_auction, terms_for
from bidcast.mechanisms.coding import CUSTOM
from bidcast.mechanisms.custom import CustomMechanism, MechanismFunction
from bidcast.mechanisms.pricing import Formula
from bidcast.mechanisms.table import row_of
from bidcast.model.amounts import MAX_AMOUNT, UNIT, round_to_millionths
from bidcast.model.errors import InputError, quote
from bidcast.model.instance import Client, Instance, from_columns, refuse_windows, to_columns
from bidcast.model.instance import value_of as value_of
from bidcast.model.market import Terms
from bidcast.model.outcome import Outcome, respelt
from bidcast.model.rounds_outcome import RoundsOutcome
from bidcast.runtime.budget import Budget

if TYPE_CHECKING:
    from bidcast.rules.lp.named_menus import NamedMenus

AnyOutcome = TypeVar("AnyOutcome", bound=Outcome | RoundsOutcome)

MAX_BID = MAX_AMOUNT * UNIT


def require(value: object, kind: type, caller: str) -> None:
    """Refuse an argument of the wrong type, such as a file name or swapped arguments."""
    if not isinstance(value, kind):
        raise InputError(f"{caller} needs an {kind.__name__} here, not {quote(value)}")


def as_spelt_in(instance: Instance, outcome: Outcome, caller: str) -> Outcome:
    """Check a caller's two arguments, and give the outcome the instance's spelling of names."""
    require(instance, Instance, caller)
    refuse_windows(instance)
    require(outcome, Outcome, caller)
    columns, _ = to_columns(instance)
    return respelt(outcome, columns.ids, columns.chunks)


def as_custom(
    outcome: AnyOutcome, function: MechanismFunction | None
) -> tuple[AnyOutcome, CustomMechanism | None]:
    """If the caller says that its own function gave the outcome, that function under its name."""
    if function is None:
        return outcome, None
    own = CustomMechanism(function, outcome.field, outcome.split)
    return replace(outcome, code=CUSTOM.name, rule=own.rule), own


def terms_of(outcome: Outcome) -> Terms:
    """The options that gave this outcome."""
    row = row_of(outcome.code, outcome.rule)
    return terms_for(row, outcome.max_width, outcome.field, True, outcome.split)


def bids_of(client: Client) -> dict[str, int]:
    """A client's bids in millionths."""
    return {chunk: round_to_millionths(bid) for chunk, bid in client.bids.items()}


def with_bids(instance: Instance, client: str, bids: Mapping[str, int], scale: int = 1) -> Instance:
    """A copy with some of one client's bids replaced, which shares all its other arrays.

    ``scale`` first multiplies every amount, so that ``bids`` can fall between two millionths. If
    the client made offers, it makes these bids instead.
    """
    columns, cost = to_columns(instance)
    place, amounts = columns.ids.index(client), columns.bids * scale
    for request in range(columns.wants.start[place], columns.wants.start[place + 1]):
        chunk = columns.chunks[columns.wants.items[request]]
        amounts[request] = bids.get(chunk, amounts[request])
    offers = {
        other: tuple((chunks, bid * scale) for chunks, bid in own)
        for other, own in columns.offers.items()
        if other != place
    }
    return from_columns(
        columns._replace(bids=amounts, offers=offers), cost * scale, new_names=False
    )


def with_offer(instance: Instance, client: str, wants: Collection[str], bid: int) -> Instance:
    """A copy in which a client that offers something for just these chunks offers ``bid``."""
    columns, cost = to_columns(instance)
    place, wanted = columns.ids.index(client), set(wants)
    own = tuple(
        (chunks, bid if {columns.chunks[chunk] for chunk in chunks} == wanted else old)
        for chunks, old in columns.offers[place]
    )
    return from_columns(
        columns._replace(offers={**columns.offers, place: own}), cost, new_names=False
    )


def run(instance: Instance, terms: Terms, budget: Budget, *, payments: bool) -> Outcome:
    """One solve within what is left of ``budget``, whose stage and count it leaves alone."""
    with budget.share() as share:
        return run_auction(instance, terms._replace(payments=payments), share)


class Reruns:
    """One instance under one mechanism: that of the terms, or ``own``. Amounts are millionths."""

    def __init__(
        self, instance: Instance, terms: Terms, budget: Budget, own: CustomMechanism | None = None
    ) -> None:
        self.instance, self.terms, self.budget = instance, terms, budget
        self.own = own
        self.rule = row_of(terms.code, terms.rule).pricing
        self._columns, self.cost = to_columns(instance)

    @cached_property
    def formula(self) -> Formula | None:
        """The rule's formula for a price, if it has one. It keeps its work between clients."""
        return self.rule.formula(self.instance, self.terms, self.budget)

    @cached_property
    def menus(self) -> "NamedMenus | None":
        """The clients' menus, if they choose from some. These too keep their work."""
        return self.rule.menus(self.instance, self.terms, self.budget)

    def unchanged(self, *, payments: bool) -> Outcome:
        return self._run(self.instance, payments)

    def bidding(
        self, client: str, bids: Mapping[str, int], *, payments: bool = False, scale: int = 1
    ) -> Outcome:
        """The outcome for ``with_bids``."""
        return self._run(with_bids(self.instance, client, bids, scale), payments)

    def offering(self, client: str, wants: Collection[str], bid: int) -> Outcome:
        """The outcome for ``with_offer``, without payments."""
        return self._run(with_offer(self.instance, client, wants, bid), False)

    def finest_scale(self) -> int:
        """The largest scale, up to 1,000, that keeps every amount in range."""
        return max(1, min(1000, MAX_BID // int(self._columns.bids.max(initial=self.cost))))

    def externality(self, outcome: Outcome, client: Client, chunks: Iterable[str]) -> int:
        """The VCG formula: what the client's bids for ``chunks`` cost all the other bids.

        Offers count as a whole, so for a client that makes some, ``chunks`` must be all its wants.
        """
        zeroed = dict.fromkeys(chunks, 0)
        won = (chunk for chunk in outcome.client(client.id).received if chunk in zeroed)
        others = round_to_millionths(outcome.welfare) - value_of(client, won)
        return round_to_millionths(self.bidding(client.id, zeroed).welfare) - others

    def _run(self, instance: Instance, payments: bool) -> Outcome:
        if self.own:
            return self.own.outcome(instance, self.budget, payments=payments)
        return run(instance, self.terms, self.budget, payments=payments)
