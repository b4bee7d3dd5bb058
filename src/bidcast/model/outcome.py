"""The result of an auction, the same for every mechanism."""

from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass, fields, replace
from decimal import Decimal
from functools import cached_property
from typing import TYPE_CHECKING, Any, Generic, NamedTuple, Protocol, TypeVar

from bidcast.model.amounts import round_to_millionths, to_decimal, to_json_number, to_number
from bidcast.model.errors import InputError, quote, whole_number
from bidcast.model.frozen_map import FrozenMap
from bidcast.model.json_layout import Lines, json_text
from bidcast.model.limits import MAX_WIDTH
from bidcast.model.names import Spellings, is_plain, to_name, to_object
from bidcast.model.notebook import outcome_html
from bidcast.model.subchunks import MAX_SPLIT, subchunk_names

if TYPE_CHECKING:
    from bidcast.model.rounds_outcome import RoundsOutcome, TimedResult

DEFAULT_WIDTH = 8

# The head of an outcome, of one round or of several, is its terms and its totals.
HEAD_KEYS = ("code", "rule", "field", "cost", "welfare", "revenue")
OPTIONAL_HEAD_KEYS = ("max_width", "split", "sealed")

Result = TypeVar("Result", "ClientResult", "TimedResult")
ToNumber = Callable[[Decimal], object]  # how an amount is written in the JSON form


class ClientResult(NamedTuple):
    """What one client gets and pays.

    Attributes:
        id: The client's id.
        served: Whether it receives anything; for a client with offers, one of them in full.
        received: The wants that it can decode.
        payment: Its price; ``None`` if prices were skipped.
    """

    id: str
    served: bool
    received: tuple[str, ...]
    payment: Decimal | None


@dataclass(frozen=True, repr=False, kw_only=True)
class Outcome:
    """The result of an auction, under any mechanism. Immutable.

    Attributes:
        code: The mechanism's code.
        rule: Its rule.
        field: The order of the coefficients' field.
        cost: What one transmission costs.
        welfare: The bids for all that is received, minus the cost of the transmissions.
        revenue: The sum of the payments; ``None`` if prices were skipped.
        transmissions: Each maps chunks to their non-zero coefficients.
        clients: Every client's result, in input order.
        max_width: The option that it was solved with.
        split: Into how many sub-chunks each chunk is cut. Above 1, the transmissions name
            sub-chunks, such as ``d1#2``, and that many of them cost ``cost``.
        sealed: Whether each lot must be encrypted for its winners, so that no loser can read it.
    """

    code: str
    rule: str
    field: int
    cost: Decimal
    welfare: Decimal
    revenue: Decimal | None
    transmissions: tuple[Mapping[str, int], ...]
    clients: tuple[ClientResult, ...]
    max_width: int = DEFAULT_WIDTH
    split: int = 1
    sealed: bool = False

    def client(self, id: str | int) -> ClientResult:
        """Look up one client's result.

        Args:
            id: Its id, in any spelling.

        Returns:
            What it gets and pays.

        Raises:
            InputError: No client has this id.
        """
        return self._results.find(id)

    def to_dict(self) -> dict[str, Any]:
        """The JSON form, for ``json.dumps``. Totals above 10⁹ become the nearest float."""
        return self._document(to_json_number)

    def to_json(self) -> str:
        """The JSON form as text, with every amount exact."""
        if columns := self.__dict__.get("_columns"):
            head = head_document(self, Decimal)
            sent, clients = map(Lines, columns.json_lines())
            return json_text(head | {"transmissions": sent, "clients": clients})
        return json_text(self._document(Decimal))

    @classmethod
    def from_dict(cls, data: Mapping[str, Any]) -> "Outcome":
        """Read the JSON form. This checks its shape; ``verify`` checks that it is right.

        Args:
            data: What ``to_dict`` gave.

        Returns:
            The outcome.

        Raises:
            InputError: The data is malformed.
        """
        keys = (*HEAD_KEYS, "transmissions", "clients")
        data = complete_object(data, "the outcome", keys, optional=OPTIONAL_HEAD_KEYS)
        return cls(
            **read_head(data),
            transmissions=read_each(data["transmissions"], "transmissions", read_transmission),
            clients=read_each(data["clients"], "clients", read_client_result),
        )

    def __repr__(self) -> str:
        served = sum(client.served for client in self.clients)
        return (
            f"<Outcome of {self.code}/{self.rule}: {served:,} of {len(self.clients):,} served, "
            f"{len(self.transmissions):,} sent, welfare {self.welfare}, revenue {self.revenue}>"
        )

    def _repr_html_(self) -> str:
        return outcome_html(head_document(self, Decimal), self.clients, self.transmissions)

    @cached_property
    def _results(self) -> "ResultsById[ClientResult]":
        return ResultsById(self.clients)

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    if not TYPE_CHECKING:  # or every misspelt attribute would pass

        def __getattr__(self, name):
            if name not in ("clients", "transmissions") or "_columns" not in self.__dict__:
                raise AttributeError(f"'Outcome' object has no attribute {name!r}")
            return self.__dict__.setdefault(name, getattr(self._columns, name)())

    def _document(self, number: ToNumber) -> dict[str, Any]:
        return head_document(self, number) | {
            "transmissions": [dict(sent) for sent in self.transmissions],
            "clients": [client_document(client, number) for client in self.clients],
        }


class ResultsById(Generic[Result]):
    """Finds a client's result by any spelling of its id."""

    def __init__(self, results: Iterable[Result]) -> None:
        self._by_id: dict[str, Result] = {
            result.id if type(result.id) is str else to_name(result.id, "id"): result
            for result in results
        }

    def find(self, id: str | int) -> Result:
        if type(id) is str and id in self._by_id:
            return self._by_id[id]
        name = self._spellings.of(id, "the client's id")
        if name not in self._by_id:
            raise InputError(f"no client has the id {quote(id)}")
        return self._by_id[name]

    @cached_property
    def _spellings(self) -> Spellings:
        return Spellings(self._by_id)


def head_document(outcome: "Outcome | RoundsOutcome", number: ToNumber) -> dict[str, Any]:
    """The terms and totals in their JSON form. An optional term is left out at its default."""
    head: dict[str, Any] = {"code": outcome.code, "rule": outcome.rule, "field": outcome.field}
    if outcome.max_width != DEFAULT_WIDTH:
        head["max_width"] = outcome.max_width
    if outcome.split != 1:
        head["split"] = outcome.split
    if outcome.sealed:
        head["sealed"] = True
    return head | {
        "cost": number(outcome.cost),
        "welfare": number(outcome.welfare),
        "revenue": None if outcome.revenue is None else number(outcome.revenue),
    }


def client_document(client: "ClientResult | TimedResult", number: ToNumber) -> dict[str, Any]:
    return {
        "id": client.id,
        "served": client.served,
        "received": list(client.received),
        "payment": None if client.payment is None else number(client.payment),
    }


class LazyResults(Protocol):
    """An outcome's clients and transmissions in some compact form, from which they can be made."""

    def clients(self) -> tuple[ClientResult, ...]: ...

    def transmissions(self) -> tuple[Mapping[str, int], ...]: ...

    def json_lines(self) -> tuple[Iterator[str], Iterator[str]]: ...


def lazy_outcome(columns: LazyResults, **totals: Any) -> Outcome:
    """An outcome that makes its clients and transmissions when they are first read."""
    outcome = Outcome.__new__(Outcome)
    outcome.__dict__.update(totals, _columns=columns)
    return outcome


def sending_cost(cost: int, transmissions: int, split: int) -> int:
    """What transmissions of one sub-chunk each cost in all, rounded up to a millionth."""
    return -(-cost * transmissions // split)


def spent(outcome: Outcome) -> int:
    """The cost of an outcome's transmissions, in millionths."""
    return sending_cost(
        round_to_millionths(outcome.cost), len(outcome.transmissions), outcome.split
    )


def respelt(outcome: Outcome, ids: Collection[str], chunks: Collection[str]) -> Outcome:
    """The outcome with its names spelt as these are. A file or a caller may spell them anew."""
    named: set[object] = set()
    for names in (*outcome.transmissions, *(client.received for client in outcome.clients)):
        named.update(names)
    if all(map(is_plain, (ids, chunks, named, [client.id for client in outcome.clients]))):
        return outcome
    id_of, chunk_of = Spellings(ids).of, Spellings(chunks).of
    sent_as = Spellings([name for c in chunks for name in subchunk_names(c, outcome.split)]).of
    return replace(
        outcome,
        transmissions=tuple(
            FrozenMap((sent_as(chunk), weight) for chunk, weight in sent.items())
            for sent in outcome.transmissions
        ),
        clients=tuple(
            ClientResult(id_of(id), served, tuple(map(chunk_of, received)), payment)
            for id, served, received, payment in outcome.clients
        ),
    )


def complete_object(
    value: object, what: str, keys: tuple[str, ...], optional: tuple[str, ...] = ()
) -> Mapping[str, Any]:
    data = to_object(value, what, keys + optional)
    for key in keys:
        if key not in data:
            raise InputError(f"the key {key!r} is missing from {what}")
    return data


def read_each(values: object, key: str, read: Callable[[Any], Any]) -> tuple[Any, ...]:
    if not isinstance(values, list | tuple):
        raise InputError(f"{key!r} must be a list, not {quote(values)}")
    results = []
    for number, value in enumerate(values, 1):
        try:
            results.append(read(value))
        except InputError as error:
            raise InputError(f"entry {number} of {key!r}: {error}") from None
    return tuple(results)


def _amount(value: object, what: str) -> Decimal:
    number = to_number(value, what)
    if not -(10**30) < number < 10**30:
        raise InputError(f"{what} is too large to be a sum of amounts")
    return to_decimal(round_to_millionths(number))


def _flag(value: object, key: str) -> bool:
    if not isinstance(value, bool):
        raise InputError(f"{key!r} must be true or false, not {quote(value)}")
    return value


def read_head(data: Mapping[str, Any]) -> dict[str, Any]:
    """The terms and totals in an outcome's JSON form, as keywords for its class."""
    return {
        "code": to_name(data["code"], "code"),
        "rule": to_name(data["rule"], "rule"),
        "field": whole_number(data["field"], "field", 2, 256),
        "cost": _amount(data["cost"], "cost"),
        "welfare": _amount(data["welfare"], "welfare"),
        "revenue": None if data["revenue"] is None else _amount(data["revenue"], "revenue"),
        "max_width": whole_number(data.get("max_width", DEFAULT_WIDTH), "max_width", 1, MAX_WIDTH),
        "split": whole_number(data.get("split", 1), "split", 1, MAX_SPLIT),
        "sealed": _flag(data.get("sealed", False), "sealed"),
    }


def read_transmission(value: object) -> FrozenMap[int]:
    if not isinstance(value, Mapping):
        raise InputError(f"a transmission must map chunks to coefficients, not {quote(value)}")
    return FrozenMap(
        (to_name(chunk, "a chunk"), whole_number(coefficient, "a coefficient", 0, 255))
        for chunk, coefficient in value.items()
    )


def read_client_result(value: object) -> ClientResult:
    data = complete_object(value, "the client", ClientResult._fields)
    return ClientResult(
        to_name(data["id"], "id"),
        _flag(data["served"], "served"),
        read_each(data["received"], "received", lambda chunk: to_name(chunk, "a chunk")),
        None if data["payment"] is None else _amount(data["payment"], "payment"),
    )
