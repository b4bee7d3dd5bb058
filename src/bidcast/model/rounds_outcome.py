"""The result of an auction that runs over several rounds."""

from collections.abc import Mapping
from dataclasses import dataclass
from decimal import Decimal
from functools import cached_property
from typing import Any, NamedTuple

from bidcast.model.amounts import to_json_number
from bidcast.model.errors import InputError, quote, suggest
from bidcast.model.json_layout import json_text
from bidcast.model.outcome import (
    DEFAULT_WIDTH,
    HEAD_KEYS,
    OPTIONAL_HEAD_KEYS,
    Outcome,
    ResultsById,
    ToNumber,
    client_document,
    complete_object,
    head_document,
    read_client_result,
    read_each,
    read_head,
    read_transmission,
)
from bidcast.model.phrases import count
from bidcast.model.windows import to_round

BY_WINDOW, BY_ROUND = PRICINGS = ("window", "round")


class Round(NamedTuple):
    """A round in which something is sent.

    Attributes:
        round: Its number.
        transmissions: Each maps chunks to their non-zero coefficients.
    """

    round: int
    transmissions: tuple[Mapping[str, int], ...]


class TimedResult(NamedTuple):
    """What one client gets and pays over all rounds, and when.

    Attributes:
        id: The client's id.
        served: Whether it is served in some round of its window.
        received: The wants that it can decode in that round.
        payment: Its price; ``None`` if prices were skipped.
        round: The round in which it is served, or ``None``.
    """

    id: str
    served: bool
    received: tuple[str, ...]
    payment: Decimal | None
    round: int | None


@dataclass(frozen=True, repr=False, kw_only=True)
class RoundsOutcome:
    """The result of ``solve_rounds``. Immutable.

    Attributes:
        code: The mechanism's code.
        rule: Its rule.
        pricing: ``"window"`` or ``"round"``.
        field: The order of the coefficients' field.
        cost: What one transmission costs.
        welfare: The bids for all that is received, minus the cost of the transmissions.
        revenue: The sum of the payments; ``None`` if prices were skipped.
        rounds: The rounds in which something is sent, in order.
        clients: Every client's result, in input order.
        max_width: As in an ``Outcome``.
        split: Likewise.
        sealed: Likewise.
    """

    code: str
    rule: str
    pricing: str
    field: int
    cost: Decimal
    welfare: Decimal
    revenue: Decimal | None
    rounds: tuple[Round, ...]
    clients: tuple[TimedResult, ...]
    max_width: int = DEFAULT_WIDTH
    split: int = 1
    sealed: bool = False

    def client(self, id: str | int) -> TimedResult:
        """Look up one client's result.

        Args:
            id: Its id, in any spelling.

        Returns:
            What it gets and pays, and when.

        Raises:
            InputError: No client has this id.
        """
        return self._results.find(id)

    def to_dict(self) -> dict[str, Any]:
        """The JSON form, for ``json.dumps``. Totals above 10⁹ become the nearest float."""
        return self._document(to_json_number)

    def to_json(self) -> str:
        """The JSON form as text, with every amount exact."""
        return json_text(self._document(Decimal))

    @classmethod
    def from_dict(cls, data: Mapping[str, Any]) -> "RoundsOutcome":
        """Read the JSON form. This checks its shape; ``verify`` checks that it is right.

        Args:
            data: What ``to_dict`` gave.

        Returns:
            The outcome.

        Raises:
            InputError: The data is malformed.
        """
        keys = (*HEAD_KEYS, "pricing", "rounds", "clients")
        data = complete_object(data, "the outcome", keys, optional=OPTIONAL_HEAD_KEYS)
        return cls(
            **read_head(data),
            pricing=check_pricing(data["pricing"]),
            rounds=read_each(data["rounds"], "rounds", _read_round),
            clients=read_each(data["clients"], "clients", _read_timed_result),
        )

    def __repr__(self) -> str:
        served = sum(client.served for client in self.clients)
        sent = sum(len(transmissions) for _, transmissions in self.rounds)
        return (
            f"<RoundsOutcome of {self.code}/{self.rule}, priced by {self.pricing}: {served:,} of "
            f"{len(self.clients):,} served, {sent:,} sent in {count(len(self.rounds), 'round')}, "
            f"welfare {self.welfare}, revenue {self.revenue}>"
        )

    @cached_property
    def _results(self) -> ResultsById[TimedResult]:
        return ResultsById(self.clients)

    def _document(self, number: ToNumber) -> dict[str, Any]:
        first_keys = {"code": self.code, "rule": self.rule, "pricing": self.pricing}
        rounds = [
            {"round": round, "transmissions": [dict(sent) for sent in transmissions]}
            for round, transmissions in self.rounds
        ]
        clients = [
            client_document(client, number) | {"round": client.round} for client in self.clients
        ]
        return first_keys | head_document(self, number) | {"rounds": rounds, "clients": clients}


def terms_and_totals(outcome: RoundsOutcome) -> Outcome:
    """An ``Outcome`` with the same terms and totals, but no transmissions and no clients."""
    shared = {key: getattr(outcome, key) for key in HEAD_KEYS + OPTIONAL_HEAD_KEYS}
    return Outcome(transmissions=(), clients=(), **shared)


def check_pricing(pricing: object) -> str:
    if not isinstance(pricing, str) or pricing not in PRICINGS:
        raise InputError(f"unknown pricing {quote(pricing)}; {suggest(pricing, PRICINGS)}")
    return pricing


def _read_round(value: object) -> Round:
    data = complete_object(value, "the round", ("round", "transmissions"))
    transmissions = read_each(data["transmissions"], "transmissions", read_transmission)
    return Round(to_round(data["round"], "round"), transmissions)


def _read_timed_result(value: object) -> TimedResult:
    data = dict(complete_object(value, "the client", TimedResult._fields))
    round = data.pop("round")
    return TimedResult(
        **read_client_result(data)._asdict(),
        round=None if round is None else to_round(round, "round"),
    )
