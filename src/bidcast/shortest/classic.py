"""``shortest_code``: check the options, search, and put names on the code and its witness."""

import math
import warnings
from contextlib import suppress
from decimal import Decimal
from fractions import Fraction
from numbers import Integral, Real
from typing import Literal

import numpy as np

from bidcast.algebra.fields import BYTE_FIELD
from bidcast.auction import held_want_warning
from bidcast.compiler import solver_named
from bidcast.groups.cover.wants import wants_of
from bidcast.model.arrays import row_numbers
from bidcast.model.errors import InputError, InternalError, LimitError, quote
from bidcast.model.frozen_map import FrozenMap
from bidcast.model.instance import Instance, to_columns
from bidcast.model.limits import MAX_CLIENTS, MAX_NAME_LENGTH
from bidcast.model.market import open_market
from bidcast.model.short_code import EntropyProof, Inequality, ShortestCode, Step
from bidcast.model.subchunks import MAX_SPLIT, subchunk_names
from bidcast.runtime.budget import Progress
from bidcast.runtime.memory import collector_paused
from bidcast.shortest.peeling import peel
from bidcast.shortest.rate_bound import RateBound, Subset, in_order, raise_bound
from bidcast.shortest.reduction import Transmission, reduce_instance
from bidcast.shortest.repeated_demands import is_binary
from bidcast.shortest.schedule import Schedule
from bidcast.shortest.stages import Solution, restored, search
from bidcast.shortest.vector_codes import MOST_AUTO_SPLIT, shortest_vector_code

_MOST_EFFORT = 10**6


@solver_named("the search for the shortest code", seconds=20)
@collector_paused()
def shortest_code(
    instance: Instance,
    *,
    split: int | Literal["auto"] | None = None,
    time_limit: float | None = None,
    effort: float = 1,
    progress: Progress | None = None,
) -> ShortestCode:
    """Search for the shortest code that serves every want.

    The search counts its work, so it ends by itself, and without a time limit it repeats exactly.

    Args:
        instance: The wants and holdings. Bids are ignored.
        split: Search for a vector code, in which each chunk is cut into so many sub-chunks, and
            bound the broadcast rate by the entropy LP too. ``"auto"`` chooses a split of up to 12.
        time_limit: Seconds after which it gives its best so far. Running out is no error.
        effort: Multiplies the work.
        progress: Called now and then with ``(stage, done, total)``, as for ``solve``.

    Returns:
        The shortest code found, and a bound that no code can beat.

    Raises:
        InputError: An argument is bad, or a client makes offers and none is for all its chunks.
        LimitError: The split would make too large a code.

    Examples:
        >>> from bidcast import Client
        >>> ring = Instance(Client(f"c{k}", {f"d{k}": 0}, [f"d{(k + 1) % 3}"]) for k in range(3))
        >>> code = shortest_code(ring)
        >>> len(code.transmissions), code.lower_bound, code.optimal
        (2, 2, True)
    """
    if not isinstance(instance, Instance):
        raise InputError(f"shortest_code needs an Instance, as from load, not {quote(instance)}")
    schedule, splits = Schedule(time_limit, check_effort(effort), progress), check_split(split)
    check_offers(instance)
    problem = _Problem(instance)
    splits = splits and problem.splits_within_limits(splits)
    found = search(problem.reduced, schedule.portion(0.3) if splits else schedule)
    if warning := held_want_warning(instance):
        warnings.warn(warning, stacklevel=4)
    code = problem.scalar_code(found)
    return _vector_code(problem, found, code, splits, schedule) if splits else code


def check_split(split: object) -> range | None:
    """The splits that this option allows, or ``None`` if it is not given."""
    if split is None:
        return None
    if isinstance(split, str) and split == "auto":
        return range(1, MOST_AUTO_SPLIT + 1)
    if isinstance(split, Integral) and not isinstance(split, bool) and 1 <= int(split) <= MAX_SPLIT:
        return range(int(split), int(split) + 1)
    raise InputError(
        f"split must be 'auto' or a whole number from 1 to {MAX_SPLIT}, not {quote(split)}"
    )


def check_effort(effort: object) -> float:
    if isinstance(effort, Real | Decimal) and not isinstance(effort, bool):
        with suppress(OverflowError, ValueError):  # beyond a float, or a signalling NaN
            if 0 < float(effort) <= _MOST_EFFORT:
                return float(effort)
    raise InputError(f"effort must be above 0 and at most {_MOST_EFFORT:,}, not {quote(effort)}")


def check_offers(instance: Instance) -> None:
    """A client with one offer for all its chunks wants them all. Any other has a choice to make."""
    columns, _ = to_columns(instance)
    for client, offers in columns.offers.items():
        wanted = columns.wants.start[client + 1] - columns.wants.start[client]
        if all(len(chunks) < wanted for chunks, _ in offers):
            raise InputError(
                f"client {quote(columns.ids[client])} makes offers of which any one will do, but "
                "the shortest code serves every want; list just the chunks that it must get, or "
                "let linear/vcg (solve --code linear) choose"
            )


class _Problem:
    """An instance as the search numbers it, and the way back from those numbers to names."""

    def __init__(self, instance: Instance) -> None:
        market, origins = open_market(instance, offers=True)
        columns, _ = to_columns(instance)
        order = np.argsort(market.want, kind="stable")
        holder, held = row_numbers(market.held), market.held.items
        self.wants = wants_of(market.owner[order], market.want[order], holder, held)
        self.reduced = reduce_instance(self.wants)
        self._chunks = [columns.chunks[place] for place in origins.chunk.tolist()]
        self._ids, self._client = columns.ids, origins.client[market.owner[order]]

    def splits_within_limits(self, splits: range) -> range:
        """Those whose code could be written down and read back."""
        most = max(MAX_CLIENTS // max(len(self._chunks), 1), 1)
        if splits[0] > most:
            raise LimitError(
                f"a split of {splits[0]} makes more than the limit of {MAX_CLIENTS:,} sub-chunks; "
                f"use at most {most}"
            )
        longest = max(self._chunks, key=len, default="")
        if len(subchunk_names(longest, splits[-1])[-1]) > MAX_NAME_LENGTH:
            raise InputError(f"the name {quote(longest)} is too long to number its sub-chunks")
        return splits[: most - splits[0] + 1]

    def scalar_code(self, found: Solution) -> ShortestCode:
        code, acyclic = restored(self.reduced, self.wants.chunks, found)
        # The parts' acyclic sets are ordered anew, against all holdings, which also checks them.
        outside = np.flatnonzero(~acyclic)
        order = peel(self.wants, outside, barred=len(outside))
        if not acyclic.sum() == len(order) <= len(code):
            raise InternalError("the lower bound's witness does not hold")
        return ShortestCode(
            field=2 if is_binary(code) else BYTE_FIELD,
            transmissions=self.named(code, 1),
            lower_bound=len(order),
            optimal=len(order) == len(code),
            witness=self._steps(order.tolist()),
        )

    def named(self, code: list[Transmission], split: int) -> tuple[FrozenMap[int], ...]:
        names = [name for chunk in self._chunks for name in subchunk_names(chunk, split)]
        return tuple(
            FrozenMap({names[chunk]: sent[chunk] for chunk in sorted(sent)})
            for sent in sorted(code, key=min)
        )

    def certificate(self, bound: RateBound) -> tuple[EntropyProof, ...]:
        return tuple(
            EntropyProof(self._steps(requests), self._inequalities(subset) if subset else ())
            for requests, subset in in_order(self.wants, bound)
        )

    def _inequalities(self, subset: Subset) -> tuple[Inequality, ...]:
        names = [self._chunks[chunk] for chunk in subset.chunks]
        return tuple(
            Inequality(
                tuple(name for place, name in enumerate(names) if given >> place & 1),
                tuple(names[place] for place in added),
                weight,
            )
            for given, added, weight in subset.bound.inequalities
        )

    def _steps(self, requests: list[int]) -> tuple[Step, ...]:
        pairs = zip(
            self._client[requests].tolist(), self.wants.want[requests].tolist(), strict=True
        )
        return tuple(Step(self._ids[client], self._chunks[chunk]) for client, chunk in pairs)


def _vector_code(
    problem: _Problem, found: Solution, scalar: ShortestCode, splits: range, schedule: Schedule
) -> ShortestCode:
    """Go on from the scalar search: first to the bound, which tells the splits where to stop."""
    reduced = problem.reduced
    by_part = reduced.by_part(found.transmissions)
    lengths = np.array(list(map(len, by_part)), np.int64)
    bound = raise_bound(reduced, found.acyclic, lengths, schedule.portion(0.4))
    split, code = shortest_vector_code(reduced, by_part, bound.by_part(reduced), splits, schedule)
    code, acyclic = restored(reduced, problem.wants.chunks, Solution(code, bound.acyclic), split)
    bound = RateBound(bound.renumbered(reduced.origin), acyclic)
    rate, least = Fraction(len(code), split), math.ceil(bound.value * split)
    if bound.value > rate:
        raise InternalError("the rate's lower bound exceeds the rate of a code")
    return ShortestCode(
        field=2 if is_binary(code) else BYTE_FIELD,
        transmissions=problem.named(code, split),
        lower_bound=least,
        optimal=least == len(code),
        witness=scalar.witness,
        split=split,
        rate=rate,
        rate_bound=bound.value,
        certificate=problem.certificate(bound) if bound.value > scalar.lower_bound else (),
    )
