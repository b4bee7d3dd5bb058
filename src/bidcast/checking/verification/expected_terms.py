"""The terms that a result states for itself, against those that its reader expects.

A result that is right under its own terms may still cheat: a server could choose them after it has
seen the bids. So a verdict names them, and the reader may say which were announced.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

from bidcast.algebra.fields import check_field
from bidcast.checking.verification.violations import Verification, Violation
from bidcast.mechanisms import CODES, DEFAULT, RULES
from bidcast.mechanisms.coding import CUSTOM
from bidcast.model.errors import InputError, quote, suggest, whole_number
from bidcast.model.frozen_map import FrozenMap
from bidcast.model.limits import MAX_WIDTH
from bidcast.model.outcome import DEFAULT_WIDTH, Outcome
from bidcast.model.rounds_outcome import BY_WINDOW, RoundsOutcome, check_pricing
from bidcast.model.short_code import ShortestCode
from bidcast.model.subchunks import MAX_SPLIT

Result = Outcome | RoundsOutcome | ShortestCode


@dataclass(frozen=True, kw_only=True)
class ExpectedTerms:
    """The options of ``solve`` that a result must have been made with. ``None`` accepts any."""

    code: str | None
    rule: str | None
    max_width: int | None
    field: int | None
    split: int | None
    pricing: str | None

    def __post_init__(self) -> None:
        codes = [*CODES, CUSTOM.name]
        if self.code not in (None, *codes):
            raise InputError(f"unknown code {quote(self.code)}; {suggest(self.code, codes)}")
        if self.code != CUSTOM.name and self.rule not in (None, *RULES):
            raise InputError(f"unknown rule {quote(self.rule)}; {suggest(self.rule, RULES)}")
        if self.max_width is not None:
            whole_number(self.max_width, "max_width", 1, MAX_WIDTH)
        if self.field is not None:
            check_field(self.field, CUSTOM.fields)
        if self.split is not None:
            whole_number(self.split, "split", 1, MAX_SPLIT)
        if self.pricing is not None:
            check_pricing(self.pricing)

    def rejection(self, result: Result) -> Verification | None:
        """The verdict on a result that was made under other terms."""
        violations = tuple(Violation("terms", reason) for reason in self._differences(result))
        if not violations:
            return None
        return Verification(
            mechanism=mechanism_of(result),
            terms=unusual_terms(result),
            violations=violations,
            prices=0,
            prices_rerun=0,
            seed=None,
            notes=("These are not the expected terms, so nothing else was checked.",),
            checked="terms",
        )

    def with_warning(self, verdict: Verification) -> Verification:
        """A verdict that passed, with a note if the outcome alone vouches for an unusual term."""
        unasked = [name for name in verdict.terms if getattr(self, name) is None]
        if not (verdict.ok and unasked):
            return verdict
        flags = " and ".join(f"--{name.replace('_', '-')}" for name in unasked)
        note = f"The outcome names its own terms. Give {flags} to hold it to those announced."
        return replace(verdict, notes=(*verdict.notes, note))

    def _differences(self, result: Result) -> Iterator[str]:
        stated: dict[str, str | int] = {**_options(result)}
        if self.pricing is not None and not isinstance(result, RoundsOutcome):
            yield "it is of a single round, but the outcome of several was expected"
        if not isinstance(result, ShortestCode):
            stated = {"code": result.code, "rule": result.rule, **stated}
        elif (self.code, self.rule, self.max_width) != (None, None, None):
            yield "it is a code from shortest, but the outcome of an auction was expected"
        for name, value in stated.items():
            expected = getattr(self, name)
            if expected not in (None, value):
                yield f"its {name} is {value}, but {expected} was expected"


def mechanism_of(result: Result) -> str:
    return "shortest" if isinstance(result, ShortestCode) else f"{result.code}/{result.rule}"


def unusual_terms(result: Result) -> FrozenMap[int | str]:
    """The result's options that are not at their defaults."""
    code = None if isinstance(result, ShortestCode) else CODES.get(result.code)
    field = (code or DEFAULT.coding).fields[0]
    defaults = {"max_width": DEFAULT_WIDTH, "field": field, "split": 1, "pricing": BY_WINDOW}
    return FrozenMap(
        (name, value) for name, value in _options(result).items() if value != defaults[name]
    )


def _options(result: Result) -> dict[str, int | str]:
    """As in ``solve``, a width counts only under a code that has wide XORs."""
    options: dict[str, int | str] = {"field": result.field, "split": result.split}
    if isinstance(result, RoundsOutcome):
        options["pricing"] = result.pricing
    if not isinstance(result, ShortestCode) and result.code in CODES and CODES[result.code].wide:
        return {"max_width": result.max_width, **options}
    return options
