"""The entropy (polymatroid) LP of a few chunks: a lower bound on every code, with an exact proof.

Let h(S) be the entropy of the broadcast together with the chunks in S, each chunk counting 1. Then
h(all) is the number of chunks, and h(∅) is what must be sent. Every code obeys

    h(S) + 1 ≥ h(S + i)                        and
    h(S + i) + h(S + j) ≥ h(S) + h(S + i + j),

and h does not change when S gains a chunk that some client can decode from S. So only *closed* sets
matter, from which nothing more can be decoded. HiGHS solves the dual: it weighs these inequalities
so that their sum is h(∅) + constant ≥ h(all), with the least constant. The weights are then found
again as fractions, and they are the proof.
"""

from fractions import Fraction
from itertools import combinations
from typing import NamedTuple

import highspy
import numpy as np

from bidcast.compiler import stopped
from bidcast.model.arrays import Flags, Floats, Longs
from bidcast.runtime.budget import Budget

LP_CHUNKS = 10  # so many always fit
MOST_LP_CHUNKS = 12  # so many fit if they have no more closed sets than that
_MOST_CLOSED_SETS = 1 << LP_CHUNKS
_SIGNS = (1, 1, -1, -1)  # of the four sets of an inequality
_NOISE = 1e-11
_RIGHT_SIDE = -1


class Demands(NamedTuple):
    """Requests for the chunks 0 to ``chunks - 1``: each a chunk, and a bit for each one held."""

    chunks: int
    requests: tuple[tuple[int, int], ...]


class WeightedInequality(NamedTuple):
    """One of the two inequalities above, for the set ``given`` and one or two chunks ``added``."""

    given: int
    added: tuple[int, ...]
    weight: Fraction


class EntropyBound(NamedTuple):
    """The LP's value, the inequalities that prove it, and the work that they took to find."""

    value: Fraction
    inequalities: list[WeightedInequality]
    work: int


def closures(demands: Demands) -> Longs:
    """For each set of chunks, that set and all that can be decoded from it, step by step."""
    closure = np.arange(1 << demands.chunks)
    for want, holds in demands.requests:
        closure[closure & holds == holds] |= 1 << want
    while ((further := closure[closure]) != closure).any():
        closure = further
    return closure


def largest_acyclic_set(demands: Demands) -> int:
    """How many chunks it has: all but the fewest from which the rest can be decoded."""
    closure = closures(demands)
    return demands.chunks - int(np.bitwise_count(np.flatnonzero(closure == closure[-1])).min())


def entropy_bound(demands: Demands, budget: Budget) -> EntropyBound | None:
    """Solve the LP. ``None`` if it is too large, or if HiGHS's answer cannot be made exact."""
    closure = closures(demands)
    closed = np.unique(closure)
    if len(closed) > _MOST_CLOSED_SETS:
        return None
    if len(closed) == 1:
        return EntropyBound(Fraction(demands.chunks), [], 0)
    labels, sets = _inequalities(demands.chunks, closure, closed)
    rough, pivots = _solve(sets, labels[:, 1] == labels[:, 2], len(closed), budget)
    used = np.flatnonzero(rough > _NOISE)
    weights = _exact_weights(sets[used].tolist(), len(closed), budget)
    if weights is None:
        return None
    inequalities = [
        WeightedInequality(given, (one,) if one == other else (one, other), weight)
        for (given, one, other), weight in zip(labels[used].tolist(), weights, strict=True)
        if weight
    ]
    constant = sum(weight for _, added, weight in inequalities if len(added) == 1)
    return EntropyBound(Fraction(demands.chunks - constant), inequalities, pivots * len(sets))


def _inequalities(chunks: int, closure: Longs, closed: Longs) -> tuple[Longs, Longs]:
    """Each inequality as (S, i, j), and as the numbers of its four closed sets.

    The first kind has j = i, and a set that cancels. It would be enough for S = ∅, but with every S
    the LP is solved several times faster, and the proof is far shorter.
    """
    labels, sets = [], []
    for i, j in [*zip(range(chunks), range(chunks), strict=True), *combinations(range(chunks), 2)]:
        just_i, just_j = 1 << i, 1 << j
        pair = just_i | just_j
        given = closed[(closed & pair) == 0]
        one, other, both = closure[given | just_i], closure[given | just_j], closure[given | pair]
        larger = (given, given) if i == j else (np.minimum(one, other), np.maximum(one, other))
        sets.append(np.stack((*larger, given, both), axis=1))
        labels.append(np.stack(np.broadcast_arrays(given, i, j), axis=1))
    distinct, first = np.unique(np.concatenate(sets), axis=0, return_index=True)
    return np.concatenate(labels)[first], np.searchsorted(closed, distinct)


def _solve(sets: Longs, costly: Flags, count: int, budget: Budget) -> tuple[Floats, int]:
    """The weight of each inequality in floating point, and the pivots that it took."""
    keys, entry = np.unique(np.arange(len(sets))[:, None] * count + sets, return_inverse=True)
    values = np.bincount(entry.ravel(), np.tile(_SIGNS, len(sets)))
    column, row = np.divmod(keys[values != 0], count)
    start = np.searchsorted(column, np.arange(len(sets))).astype(np.int32)
    total = np.zeros(count)
    total[0], total[-1] = 1, -1
    highs = highspy.Highs()
    for name, value in (("output_flag", False), ("solver", "simplex"), ("parallel", "off")):
        highs.setOptionValue(name, value)
    highs.addRows(count, total, total, 0, np.zeros(count, np.int32), start[:0], total[:0])
    costs, lower, upper = costly.astype(np.float64), np.zeros(len(sets)), np.full(len(sets), np.inf)
    rows, entries = row.astype(np.int32), values[values != 0]
    highs.addCols(len(sets), costs, lower, upper, len(entries), start, rows, entries)
    highs.cbSimplexInterrupt.subscribe(lambda call: call.interrupt(stopped(budget.signals)))
    budget.run(highs.run)
    return np.array(highs.getSolution().col_value), highs.getInfo().simplex_iteration_count


def _exact_weights(sets: list[list[int]], count: int, budget: Budget) -> list[Fraction] | None:
    """The weights under which every closed set but the first and the last cancels, if all are ≥ 0.

    There is an equation for each closed set. Eliminating by the shortest keeps them sparse.
    """
    equations: list[dict[int, Fraction]] = [{} for _ in range(count)]
    equations[0][_RIGHT_SIDE], equations[-1][_RIGHT_SIDE] = Fraction(1), Fraction(-1)
    for unknown, members in enumerate(sets):
        for member, sign in zip(members, _SIGNS, strict=True):
            _add(equations[member], Fraction(sign), {unknown: Fraction(1)})
    solved = []
    while equations := sorted(filter(None, equations), key=len, reverse=True):
        shortest = equations.pop()
        if (unknown := max(shortest)) == _RIGHT_SIDE:
            return None
        for equation in equations:
            if unknown in equation:
                _add(equation, -equation[unknown] / shortest[unknown], shortest)
        solved.append((unknown, shortest))
        budget.check()
    weights = [Fraction(0)] * len(sets) + [Fraction(-1)]  # the last one moves the right side over
    for unknown, equation in reversed(solved):
        weights[unknown] = -sum(k * weights[at] for at, k in equation.items()) / equation[unknown]
    return weights[:-1] if min(weights[:-1]) >= 0 else None


def _add(target: dict[int, Fraction], factor: Fraction, source: dict[int, Fraction]) -> None:
    for key, value in source.items():
        target[key] = target.get(key, 0) + factor * value
        if not target[key]:
            del target[key]
