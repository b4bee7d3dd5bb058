"""A user's own mechanism: a function of the reports, whose answers are checked and completed."""

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

from bidcast.algebra.decoding import Decoder
from bidcast.algebra.fields import check_field
from bidcast.mechanisms.coding import CUSTOM
from bidcast.mechanisms.table import CODES
from bidcast.model.amounts import Amount, round_to_millionths, to_decimal, to_number
from bidcast.model.errors import InputError, quote, whole_number
from bidcast.model.frozen_map import FrozenMap
from bidcast.model.instance import Client, Instance, is_served, refuse_windows, to_columns, value_of
from bidcast.model.names import Spellings, composed
from bidcast.model.outcome import ClientResult, Outcome, sending_cost
from bidcast.model.subchunks import MAX_SPLIT, subchunk_names
from bidcast.runtime.budget import Budget

# Transmissions, each its chunks or a map from chunks to coefficients, and payments by client.
Decision = tuple[Iterable[Mapping[str, int] | Collection[str]], Mapping[str, Amount]]
MechanismFunction = Callable[[Instance], Outcome | Decision]

# How often an answer must come again: before the work, and before it is held against the function.
FIRST_REPEATS, ACCUSING_REPEATS = 4, 16


class Answer(NamedTuple):
    """What the function gave for one instance, with the instance's spelling of names."""

    transmissions: Sequence[Mapping[str, int]]
    field: int
    split: int
    payments: Mapping[str, int] | None  # millionths; None if an outcome has none
    sealed: bool
    received: Mapping[str, tuple[str, ...]]  # only from an outcome in lots, which knows it already


class CustomMechanism:
    """A function under the name ``custom/`` and its own. Its exceptions pass through unchanged.

    ``field`` and ``split`` describe the transmissions that it lists; an ``Outcome`` has its own.
    """

    def __init__(self, function: MechanismFunction, field: int = 2, split: int = 1) -> None:
        if not callable(function):
            raise InputError(f"mechanism must be a function of an Instance, not {quote(function)}")
        self.function = function
        self.field = check_field(field, CUSTOM.fields)
        self.split = whole_number(split, "split", 1, MAX_SPLIT)
        self.rule = name_of(function)

    @property
    def name(self) -> str:
        return f"{CUSTOM.name}/{self.rule}"

    def answer(self, instance: Instance) -> Answer:
        refuse_windows(instance)
        given = self.function(instance)
        try:
            return self._read(given, instance)
        except InputError as error:
            raise self.fault(str(error)) from None

    def outcome(self, instance: Instance, budget: Budget, *, payments: bool = True) -> Outcome:
        """Run the function, and work out who is served. The time limit cannot interrupt it."""
        budget.check()
        answer = self.answer(instance)
        paid = answer.payments if payments else None
        decoder, results = Decoder(answer.transmissions, answer.field), []
        welfare = -sending_cost(to_columns(instance)[1], len(answer.transmissions), answer.split)
        for client in instance.clients:
            budget.check()
            received = tuple(sorted(_decoded(client, answer, decoder), key=composed))
            welfare += value_of(client, received)
            payment = None if paid is None else to_decimal(paid.get(client.id, 0))
            results.append(ClientResult(client.id, is_served(client, received), received, payment))
        return Outcome(
            code=CUSTOM.name,
            rule=self.rule,
            field=answer.field,
            cost=instance.cost,
            welfare=to_decimal(welfare),
            revenue=None if paid is None else to_decimal(sum(paid.values())),
            transmissions=tuple(map(FrozenMap, answer.transmissions)),
            clients=tuple(results),
            split=answer.split,
            sealed=answer.sealed,
        )

    def repeats(self, instance: Instance, outcome: Outcome, times: int, budget: Budget) -> bool:
        """Whether so many more runs serve and charge as this one did. Any code as short will do."""
        priced = outcome.revenue is not None
        again = (self.outcome(instance, budget, payments=priced) for _ in range(times))
        return all((o.welfare, o.clients) == (outcome.welfare, outcome.clients) for o in again)

    def steady_outcome(self, instance: Instance, budget: Budget, times: int) -> Outcome:
        """``outcome``, for a caller that must be able to rely on getting it again."""
        outcome = self.outcome(instance, budget)
        if not self.repeats(instance, outcome, times, budget):
            raise InputError(self.unsteady)
        return outcome

    @property
    def unsteady(self) -> str:
        """What to tell the author of a function that does not repeat itself."""
        return (
            f"the mechanism {quote(self.rule)} does not repeat itself: the same reports gave two "
            "different results. Draw its random choices from a fixed seed inside the function, "
            "and keep nothing between calls"
        )

    def fault(self, cause: str) -> InputError:
        return InputError(f"the answer of the mechanism {quote(self.rule)}: {cause}")

    def _read(self, given: object, instance: Instance) -> Answer:
        answer = Answer((), self.field, self.split, {}, False, {})
        if isinstance(given, Outcome):
            in_lots = given.sealed or (given.code in CODES and CODES[given.code].lot)
            answer = Answer(
                (),
                check_field(given.field, CUSTOM.fields),
                given.split,
                None if given.revenue is None else {},
                given.sealed,
                {result.id: result.received for result in given.clients} if in_lots else {},
            )
            paid = {r.id: r.payment for r in given.clients if given.revenue is not None}
            given = given.transmissions, paid
        match given:
            case (Iterable() as transmissions, Mapping() as payments):
                chunks = to_columns(instance)[0].chunks
                names = Spellings([n for c in chunks for n in subchunk_names(c, answer.split)])
                sent = [_transmission(value, answer.field, names) for value in transmissions]
                read = None if answer.payments is None else _payments(payments, instance)
                return answer._replace(transmissions=sent, payments=read)
        raise InputError(f"expected an Outcome or (transmissions, payments), not {quote(given)}")


def customs(
    functions: Iterable[MechanismFunction], field: int, split: int
) -> list[CustomMechanism]:
    """Several functions, with a number after each name that has been taken already."""
    found: dict[str, CustomMechanism] = {}
    for function in functions:
        own = CustomMechanism(function, field, split)
        name, number = own.rule, 1
        while own.rule in found:
            number += 1
            own.rule = f"{name} {number}"
        found[own.rule] = own
    return list(found.values())


def name_of(function: object) -> str:
    """A callable's name; for a ``partial``, with the keywords that tell it from its siblings."""
    if isinstance(function, partial) and not hasattr(function, "__name__"):
        simple = (f"{k}={v}" for k, v in function.keywords.items() if " at 0x" not in str(v))
        return f"{name_of(function.func)}({', '.join(simple)})".removesuffix("()")[:200]
    return str(getattr(function, "__name__", type(function).__name__))


def _decoded(client: Client, answer: Answer, decoder: Decoder[str]) -> Iterable[str]:
    if answer.sealed or client.id in answer.received:
        return client.bids.keys() & {*answer.received.get(client.id, ()), *client.has}
    has = {subchunk for chunk in client.has for subchunk in subchunk_names(chunk, answer.split)}
    return [
        want
        for want in client.bids
        if all(decoder.recipe(subchunk, has) for subchunk in subchunk_names(want, answer.split))
    ]


def _payments(given: Mapping[Any, Any], instance: Instance) -> dict[str, int]:
    ids, paid = set(to_columns(instance)[0].ids), {}
    for payer, amount in given.items():
        number = to_number(amount, "a payment")
        if not -(10**30) < number < 10**30:
            raise InputError("a payment is too large to be a sum of amounts")
        paid[payer if payer in ids else instance.client(payer).id] = round_to_millionths(number)
    return paid


def _transmission(value: Any, field: int, chunks: Spellings) -> dict[str, int]:
    if isinstance(value, str | bytes) or not isinstance(value, Iterable):
        raise InputError(
            f"a transmission must list chunks or map them to coefficients, not {quote(value)}"
        )
    terms = value.items() if isinstance(value, Mapping) else ((chunk, 1) for chunk in value)
    return {
        chunks.of(chunk, "a chunk"): weight
        for chunk, coefficient in terms
        if (weight := whole_number(coefficient, f"a coefficient in GF({field})", 0, field - 1))
    }
