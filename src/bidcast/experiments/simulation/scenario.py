"""What is simulated: the viewers, their films and the link. A round lasts one second."""

from collections.abc import Iterable
from decimal import Decimal
from numbers import Real
from typing import Any, NamedTuple

from bidcast.model.amounts import Amount, to_cost
from bidcast.model.errors import InputError, LimitError, quote, whole_number
from bidcast.model.phrases import count
from bidcast.model.rounds_outcome import check_pricing

MAX_VIEWERS = 1_000
MAX_ROUNDS = 100_000


class Scenario(NamedTuple):
    """The checked options of ``simulate`` that all its mechanisms and runs share."""

    rounds: int
    films: int  # viewers choose among them in turn
    stagger: int  # viewers start within so many rounds
    segment: int  # the rounds for which a segment plays
    segments: int  # in each film
    loss: tuple[float, ...]  # each viewer's chance of missing a transmission
    limit: int | None  # the most transmissions in a round
    cost: int  # millionths
    pricing: str

    @property
    def viewers(self) -> int:
        return len(self.loss)

    def __str__(self) -> str:
        low, high = min(self.loss), max(self.loss)
        loss = f"{low * 100:g}%" if low == high else f"{low * 100:g} to {high * 100:g}%"
        limit = "" if self.limit is None else f", at most {self.limit:,} sent in a round"
        return (
            f"{count(self.viewers, 'viewer')} of {count(self.films, 'film')} for "
            f"{count(self.rounds, 'round')}, {loss} loss{limit}, priced by {self.pricing}"
        )


def check_scenario(
    *,
    viewers: int,
    rounds: int,
    films: int,
    stagger: int | None,
    segment: int,
    segments: int | None,
    loss: float | Iterable[float],
    limit: int | None,
    cost: Amount,
    pricing: str,
) -> Scenario:
    """Check the options of ``simulate``, and fill in the defaults that depend on others."""
    viewers, rounds = whole_number(viewers, "viewers", 1), whole_number(rounds, "rounds", 1)
    if viewers > MAX_VIEWERS or rounds > MAX_ROUNDS:
        raise LimitError(f"the limits are {MAX_VIEWERS:,} viewers and {MAX_ROUNDS:,} rounds")
    stagger = rounds // 5 if stagger is None else whole_number(stagger, "stagger", 0, rounds)
    segment = whole_number(segment, "segment", 1, MAX_ROUNDS)
    if segments is None:  # so that the last to start can just watch it all
        segments = max((rounds - stagger) // segment, 1)
    return Scenario(
        rounds=rounds,
        films=whole_number(films, f"films, with {count(viewers, 'viewer')},", 1, viewers),
        stagger=stagger,
        segment=segment,
        segments=whole_number(segments, "segments", 1, MAX_ROUNDS),
        loss=tuple(map(_chance, for_each_viewer(loss, viewers, "loss"))),
        limit=None if limit is None else whole_number(limit, "limit", 1),
        cost=to_cost(cost),
        pricing=check_pricing(pricing),
    )


def for_each_viewer(given: Any, viewers: int, what: str) -> list[Any]:
    """An option that takes one value for all the viewers, or one for each."""
    several = isinstance(given, Iterable) and not isinstance(given, str) and not callable(given)
    values = list(given) if several else [given]
    if len(values) not in (1, viewers):
        raise InputError(
            f"{what} has {count(len(values), 'value')} for {count(viewers, 'viewer')}; "
            "give one for all, or one for each"
        )
    return values * (viewers // len(values))


def _chance(value: object) -> float:
    if isinstance(value, Real | Decimal) and not isinstance(value, bool) and 0 <= float(value) <= 1:
        return float(value)
    raise InputError(f"loss must be a chance from 0 to 1, such as 0.1, not {quote(value)}")
