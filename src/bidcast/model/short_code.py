"""What ``shortest_code`` returns: a code that serves every want, and a proof of how short it is."""

import re
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from fractions import Fraction
from typing import Any, NamedTuple

from bidcast.model.errors import InputError, quote, whole_number
from bidcast.model.json_layout import json_text
from bidcast.model.names import to_name
from bidcast.model.outcome import complete_object, read_each, read_transmission
from bidcast.model.phrases import count, formula, listing
from bidcast.model.subchunks import MAX_SPLIT
from bidcast.model.text_result import TextResult

_MOST_LISTED = 100
_RATES = ("rate", "rate_bound")
_FRACTION = re.compile(r"[0-9]{1,100}(/[1-9][0-9]{0,99})?")


class Step(NamedTuple):
    """One step of a witness. Its client holds no chunk of this step or of a later one.

    Attributes:
        client: A client's id.
        chunk: A chunk that it wants.
    """

    client: str
    chunk: str


class Inequality(NamedTuple):
    """An inequality that every code obeys, and its weight in a proof.

    h(S) is the entropy of the broadcast together with the chunks in S. With one chunk i added, this
    is h(S) + 1 ≥ h(S + i). With two it is h(S + i) + h(S + j) ≥ h(S) + h(S + i + j).

    Attributes:
        given: The chunks in S.
        added: The chunk i, or the chunks i and j.
        weight: What both sides are multiplied by.
    """

    given: tuple[str, ...]
    added: tuple[str, ...]
    weight: Fraction


class EntropyProof(NamedTuple):
    """A proof of how much must be sent for some requests, even if all other chunks are known.

    The inequalities add up to h(∅) + w ≥ h(all), where w is the weight of those that add one chunk.
    So the bound is the number of chunks less w.

    Attributes:
        requests: Each is a client and a chunk that it wants.
        inequalities: About those chunks. A single request needs none.
    """

    requests: tuple[Step, ...]
    inequalities: tuple[Inequality, ...]


@dataclass(frozen=True, repr=False, kw_only=True)
class ShortestCode(TextResult):
    """A code that serves every want, with a proof of how short any can be.

    Attributes:
        field: The order of the coefficients' field, 2 or 256.
        transmissions: Each maps chunks to their non-zero coefficients.
        lower_bound: No code of this split, linear or not, has fewer transmissions.
        optimal: Whether this code has just so many.
        witness: An acyclic set of requests. No code sends less than a chunk for each step.
        split: Into how many equal sub-chunks each chunk is cut. Above 1, the transmissions name
            sub-chunks, ``d7#1`` to ``d7#K``, and each carries one sub-chunk's worth.
        rate: What the code sends, in chunks. ``None`` unless a split was asked for.
        rate_bound: No code of any split has a lower rate. ``None`` unless a split was asked for.
        certificate: The proof of ``rate_bound``, if the witness is not enough. No client in one of
            these proofs holds a chunk of a later one, so their bounds add up.
    """

    field: int
    transmissions: tuple[Mapping[str, int], ...]
    lower_bound: int
    optimal: bool
    witness: tuple[Step, ...]
    split: int = 1
    rate: Fraction | None = None
    rate_bound: Fraction | None = None
    certificate: tuple[EntropyProof, ...] = ()

    def to_dict(self) -> dict[str, Any]:
        """The JSON form, for ``json.dumps``."""
        document = {
            "field": self.field,
            "transmissions": [dict(sent) for sent in self.transmissions],
            "lower_bound": self.lower_bound,
            "optimal": self.optimal,
            "witness": [step._asdict() for step in self.witness],
        }
        given = {key: str(rate) for key in _RATES if (rate := getattr(self, key)) is not None}
        if given or self.split > 1 or self.certificate:
            proofs = [_proof_dict(proof) for proof in self.certificate]
            document |= {"split": self.split, **given, "certificate": proofs}
        return document

    def to_json(self) -> str:
        """The JSON form as text."""
        return json_text(self.to_dict())

    @classmethod
    def from_dict(cls, data: Mapping[str, Any]) -> "ShortestCode":
        """Read the JSON form. This checks its shape; ``verify`` checks that it is right.

        Args:
            data: What ``to_dict`` gave. Only ``field`` and ``transmissions`` are needed.

        Returns:
            The code.

        Raises:
            InputError: The data is malformed.
        """
        optional = ("lower_bound", "optimal", "witness", "split", *_RATES, "certificate")
        data = complete_object(data, "the code", ("field", "transmissions"), optional)
        optimal = data.get("optimal", False)
        if not isinstance(optimal, bool):
            raise InputError(f"'optimal' must be true or false, not {quote(optimal)}")
        return cls(
            field=whole_number(data["field"], "field", 2, 256),
            transmissions=read_each(data["transmissions"], "transmissions", read_transmission),
            lower_bound=whole_number(data.get("lower_bound", 0), "lower_bound", 0),
            optimal=optimal,
            witness=read_each(data.get("witness", ()), "witness", _step),
            split=whole_number(data.get("split", 1), "split", 1, MAX_SPLIT),
            certificate=read_each(data.get("certificate", ()), "certificate", _proof),
            **{key: _fraction(data[key], key) for key in _RATES if key in data},
        )

    def _lines(self) -> Iterator[str]:
        length = len(self.transmissions)
        yield f"Every want is served by {count(length, 'transmission')} over GF({self.field})."
        if self.split > 1:
            yield f"Each chunk is cut into {self.split} sub-chunks; a transmission is one's size."
        yield from self._verdict()
        if length:
            yield ""
            yield from self._listed() if length <= _MOST_LISTED else self._counted()
            yield ""
            yield self._evidence()

    def _verdict(self) -> Iterator[str]:
        length = len(self.transmissions)
        if self.rate_bound is not None:
            rate = Fraction(length, self.split)
            if rate == self.rate_bound:
                yield f"The rate is {rate}. This is optimal: no code of any split sends less."
                return
            yield f"The rate is {rate}. No code of any split sends less than {self.rate_bound}."
            if self.optimal:
                yield "No code of this split, linear or not, is shorter."
        elif self.optimal:
            yield "This is optimal: no code, linear or not, is shorter."
        else:
            yield (
                f"No code, linear or not, has fewer than {self.lower_bound:,}; "
                f"the gap is {length - self.lower_bound:,}."
            )

    def _evidence(self) -> str:
        if not self.certificate:
            steps = listing([f"{chunk} ({client})" for client, chunk in self.witness])
            return f"Witness, in which no client holds a later chunk: {steps}."
        used = sum(len(proof.inequalities) for proof in self.certificate)
        return (
            f"The bound rests on {count(used, 'entropy inequality', 'entropy inequalities')}. "
            "Use --json or to_dict() to list them."
        )

    def _listed(self) -> Iterator[str]:
        for number, sent in enumerate(self.transmissions, 1):
            yield f"t{number} = {formula(sent, self.field, most=64)}"

    def _counted(self) -> Iterator[str]:
        for width, times in sorted(Counter(map(len, self.transmissions)).items()):
            yield f"{count(times, 'transmission')} of {count(width, 'chunk')}"
        yield "Use --json or to_dict() to list them."


def _step(value: object) -> Step:
    data = complete_object(value, "the step", Step._fields)
    return Step(to_name(data["client"], "client"), to_name(data["chunk"], "chunk"))


def _proof_dict(proof: EntropyProof) -> dict[str, Any]:
    return {
        "requests": [request._asdict() for request in proof.requests],
        "inequalities": [
            {"given": list(given), "added": list(added), "weight": str(weight)}
            for given, added, weight in proof.inequalities
        ],
    }


def _proof(value: object) -> EntropyProof:
    data = complete_object(value, "the proof", EntropyProof._fields)
    return EntropyProof(
        read_each(data["requests"], "requests", _step),
        read_each(data["inequalities"], "inequalities", _inequality),
    )


def _inequality(value: object) -> Inequality:
    data = complete_object(value, "the inequality", Inequality._fields)
    given, added = (
        read_each(data[key], key, lambda chunk: to_name(chunk, "a chunk"))
        for key in ("given", "added")
    )
    return Inequality(given, added, _fraction(data["weight"], "weight"))


def _fraction(value: object, key: str) -> Fraction:
    """Text or a whole number. A decimal is refused, since it may have been rounded."""
    if isinstance(value, str) and _FRACTION.fullmatch(value):
        return Fraction(value)
    if type(value) is int and 0 <= value < 10**100:
        return Fraction(value)
    raise InputError(f'{key!r} must be a fraction of 0 or more, such as "5/2", not {quote(value)}')
