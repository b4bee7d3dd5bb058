"""The result of ``verify``: a list of what is wrong with an outcome."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from decimal import Decimal
from typing import Any, NamedTuple

from bidcast.model.frozen_map import FrozenMap
from bidcast.model.phrases import count, listing
from bidcast.model.text_result import TextResult, plain

_ALL_UP_TO = 100
_SAMPLE = 25

# What a verdict adds when it passes without having checked everything.
_RESERVATIONS = {
    "allocation": ", but has no prices to check",
    "decoding": " only in its decoding and totals",
}


def default_samples(prices: int) -> int:
    """How many of so many prices are tested by rerunning, unless the caller says."""
    return prices if prices <= _ALL_UP_TO else _SAMPLE


class Violation(NamedTuple):
    """One thing wrong with an outcome.

    Attributes:
        check: One of terms, clients, transmissions, decoding, totals, allocation and prices; for a
            shortest code, also bound.
        reason: What is wrong, in words.
        client: The id of the client that it concerns, if any.
    """

    check: str
    reason: str
    client: str | None = None


@dataclass(frozen=True, repr=False, kw_only=True)
class Verification(TextResult):
    """What ``verify`` found. It is true if ``ok``, and prints as the command does.

    Attributes:
        mechanism: The name of what was checked.
        violations: Everything that is wrong.
        prices: How many served clients have a price.
        prices_rerun: How many prices were tested by rerunning the allocation.
        seed: What drew those; ``None`` unless they were a sample.
        notes: What was and was not checked.
        terms: Each of ``max_width``, ``field``, ``split`` and ``pricing`` that is not at its
            default.
        checked: How far the checks could go: ``"terms"`` if those were not the expected ones,
            ``"decoding"`` without the mechanism's function, ``"allocation"`` without payments, and
            otherwise ``"all"``.
    """

    mechanism: str
    violations: tuple[Violation, ...]
    prices: int
    prices_rerun: int
    seed: int | None
    notes: tuple[str, ...]
    terms: Mapping[str, int | str | Decimal] = field(default_factory=lambda: FrozenMap({}))
    checked: str = "all"

    @property
    def ok(self) -> bool:
        """Whether there is no violation."""
        return not self.violations

    @property
    def sampled(self) -> bool:
        """Whether only a sample of the prices was rerun."""
        return self.seed is not None

    def __bool__(self) -> bool:
        return self.ok

    def to_dict(self) -> dict[str, Any]:
        """The JSON form, for ``json.dumps``."""
        return {"ok": self.ok, "sampled": self.sampled, **plain(vars(self))}

    def _lines(self) -> Iterator[str]:
        subject = self.mechanism
        if self.terms:
            subject += " with " + listing([f"{name} {value}" for name, value in self.terms.items()])
        if self.ok:
            reservation = _RESERVATIONS.get(self.checked, "")
            yield f"The outcome is right for {subject}{reservation}: no violations."
        else:
            found = count(len(self.violations), "violation")
            if self.checked == "terms":
                yield f"The outcome is wrong, as it was made for {subject}: {found}."
            else:
                yield f"The outcome is wrong for {subject}: {found}."
            yield ""
            yield from (f"  {check}: {reason}" for check, reason, _ in self.violations)
        yield ""
        yield from self.notes
