"""The kernels of the simplex method, primal and dual in one.

Every variable has an *amount* and a *reduced cost*. A basic variable's reduced cost is 0, and any
other's amount is. The basis is optimal when neither side has a negative level. A change breaks one
side; each pivot lifts one of its levels to 0, and keeps the other side at or above 0.

Which level comes next is chosen in one of two ways. Devex takes the most negative for its weight.
The *parametric* rule imagines the change to be made gradually, and takes the level that would be
the first to fall below 0. After a rise of a cost, that takes about half as many pivots.
"""

from typing import NamedTuple

from bidcast.compiler import bare, inner, kernel
from bidcast.model.arrays import Floats
from bidcast.relaxation.simplex.basis import EFFORT, PIVOTS, Basis, Matrix, exchange, trace
from bidcast.relaxation.simplex.sparse import Sparse, add, clear

OPTIMAL, STALE, STUCK = range(3)

_LEAST_PIVOT = 1e-7
_FIRST_WEIGHT, _WEIGHT_KEPT = 100.0, 0.8  # Devex: a guess at a squared norm, and how a guess fades
_LEAST_SHIFT = 1e5  # in tolerances; it parts the levels that would fall below 0 together


class Levels(NamedTuple):
    """One side of the LP: every variable's amount, or every variable's reduced cost."""

    level: Floats
    saved: Floats  # the levels to return to
    tolerance: Floats  # in its first place, how far below 0 a level may be
    direction: Sparse  # how the levels move as one of them rises from 0
    changed: Sparse  # lists the levels that may have moved


class PivotRule(NamedTuple):
    """What chooses each pivot: weights, and a perturbation against degeneracy."""

    # For the broken side: Devex weights, or how far the change has shifted each level down. It
    # lists all the levels that may be negative.
    weight: Sparse
    perturbation: Sparse  # infinitesimal parts of the kept side, which break ties and end stalling


@kernel
def disturb(arrays: Basis, levels: Levels, dual: bool, variable: int, change: float) -> None:
    """Add to a level. If it must be 0, bring it back there by moving the others."""
    basis, side = bare(arrays), bare(levels)
    side.level[variable] += change
    add(side.changed, variable, 1.0)
    if bool(basis.basic[variable]) == dual:
        trace(basis, variable, side.direction)
        _step(side, variable)


@kernel
def pivot(
    arrays: Basis,
    to_repair: Levels,
    to_keep: Levels,
    guide: PivotRule,
    effort: int,
    resumed: bool,
    parametric: bool,
) -> int:
    """Pivot until one side is feasible, or the updates have cost more than ``effort``."""
    most_pivots, most_entries = len(arrays.updates.left), len(arrays.updates.items)
    basis, broken, kept, rule = bare(arrays), bare(to_repair), bare(to_keep), bare(guide)
    updates = basis.updates
    if not resumed:
        _reset_rule(rule, broken, parametric, basis.moved.size[0] == 0)
    while True:
        variable = _most_negative(broken.level, rule.weight, broken.tolerance[0], parametric)
        if variable < 0:
            return OPTIMAL
        pivots = updates.tally[PIVOTS]
        full = pivots == most_pivots or updates.start[pivots] + basis.forward.half >= most_entries
        if full or updates.tally[EFFORT] > effort:
            return STALE
        trace(basis, variable, kept.direction)
        partner = _first_to_block(kept, rule.perturbation)
        if partner >= 0:
            trace(basis, partner, broken.direction)
        # The pivot has now been computed in two ways.
        rate = broken.direction.values[variable]
        if partner < 0 or abs(rate + kept.direction.values[partner]) > 1e-6 * rate:
            return STALE if pivots else STUCK
        norm = _update_perturbation(rule.perturbation, kept.direction, variable, partner)
        if parametric:
            _update_shifts(rule.weight, broken, variable, partner)
        else:
            _update_weights(rule.weight, broken.direction, norm, variable, partner)
        _step(broken, variable)
        _step(kept, partner)
        if basis.basic[variable]:
            exchange(basis, variable, partner, broken.direction)
        else:
            exchange(basis, partner, variable, kept.direction)


@kernel
def restore_basis(arrays: Basis, amounts: Levels, reduced: Levels) -> None:
    """Undo every exchange and every change of a level."""
    basis = bare(arrays)
    for entry in range(basis.moved.size[0]):
        variable = basis.moved.places[entry]
        basis.basic[variable] ^= int(basis.moved.values[variable]) & 1
    clear(basis.moved)
    basis.updates.tally[PIVOTS] = basis.updates.tally[EFFORT] = 0
    _restore(bare(amounts))
    _restore(bare(reduced))


@kernel
def set_reduced_costs(matrix: Matrix, reduced: Levels, first: int, costs: Floats) -> None:
    """Set the reduced costs of new variables. Those of the first variables are the duals."""
    side = bare(reduced)
    for variable in range(first, first + len(costs)):
        side.level[variable] = side.saved[variable] = costs[variable - first]
        for at in range(matrix.start[variable], matrix.start[variable + 1]):
            side.level[variable] -= matrix.values[at] * side.level[matrix.items[at]]
            side.saved[variable] -= matrix.values[at] * side.saved[matrix.items[at]]
        add(side.changed, variable, 1.0)


@inner
def _restore(side: Levels) -> None:
    for entry in range(side.changed.size[0]):
        side.level[side.changed.places[entry]] = side.saved[side.changed.places[entry]]
    clear(side.changed)


@inner
def _reset_rule(rule: PivotRule, broken: Levels, parametric: bool, at_saved_basis: bool) -> None:
    clear(rule.weight)
    clear(rule.perturbation)
    for entry in range(broken.changed.size[0]):
        variable = broken.changed.places[entry]
        level = broken.level[variable]
        if parametric and at_saved_basis and level:
            least = _LEAST_SHIFT * broken.tolerance[0] * _scatter(variable)
            add(rule.weight, variable, broken.saved[variable] - level + least)
        elif level < 0:
            add(rule.weight, variable, _scatter(variable))


@inner
def _most_negative(level: Floats, weight: Sparse, tolerance: float, parametric: bool) -> int:
    worst, score = -1, 0.0
    for entry in range(weight.size[0]):
        variable = weight.places[entry]
        value = level[variable]
        if value < -tolerance:
            depth = -value if parametric else value * value
            scale = max(weight.values[variable], 1e-30)
            if depth > score * scale:
                worst, score = variable, depth / scale
    return worst


@inner
def _first_to_block(side: Levels, perturbation: Sparse) -> int:
    """The level that first falls to 0 along the direction, or -1."""
    direction, tolerance, reach = side.direction, side.tolerance[0], 1e300
    for entry in range(direction.size[0]):
        variable = direction.places[entry]
        fall = -direction.values[variable]
        room = max(side.level[variable], 0.0) + tolerance
        if room < reach * fall and fall > _LEAST_PIVOT:  # the rarer condition first
            reach = room / fall
    first, least = -1, 1e300
    for entry in range(direction.size[0]):
        variable = direction.places[entry]
        fall = -direction.values[variable]
        if (fall > _LEAST_PIVOT) & (side.level[variable] <= reach * fall):
            if perturbation.values[variable] <= 0:
                add(perturbation, variable, _scatter(variable) - perturbation.values[variable])
            if perturbation.values[variable] < least * fall:
                first, least = variable, perturbation.values[variable] / fall
    return first


@inner
def _scatter(variable: int) -> float:
    return 1 + variable * 0.6180339887498949 % 1


@inner
def _update_weights(
    weight: Sparse, broken: Sparse, norm: float, variable: int, partner: int
) -> None:
    """``norm`` is the chosen level's true weight, from which those of the others are guessed."""
    rate = broken.values[variable]
    reference = norm / (rate * rate)
    for entry in range(broken.size[0]):
        other = broken.places[entry]
        if not weight.values[other]:
            add(weight, other, _FIRST_WEIGHT)
        rate = broken.values[other]
        kept = 0.0 if other == partner else _WEIGHT_KEPT * weight.values[other]
        weight.values[other] = min(max(kept + rate * rate * reference, 1.0), 1e12)


@inner
def _update_shifts(shift: Sparse, broken: Levels, variable: int, partner: int) -> None:
    """The shifts follow a pivot as the levels do."""
    direction, least = broken.direction, _LEAST_SHIFT * broken.tolerance[0]
    step = -shift.values[variable] / direction.values[variable]
    for entry in range(direction.size[0]):
        other = direction.places[entry]
        fresh = other != partner and not shift.values[other]
        add(
            shift,
            other,
            step * direction.values[other] + (least * _scatter(other) if fresh else 0.0),
        )


@inner
def _update_perturbation(perturbation: Sparse, kept: Sparse, variable: int, partner: int) -> float:
    """Returns the squared norm of the direction, which this pass has for free."""
    step, norm = -perturbation.values[partner] / kept.values[partner], 0.0
    for entry in range(kept.size[0]):
        other = kept.places[entry]
        rate, fresh = kept.values[other], other != variable and not perturbation.values[other]
        add(perturbation, other, step * rate + (_scatter(other) if fresh else 0.0))
        norm += rate * rate
    return norm


@inner
def _step(side: Levels, variable: int) -> None:
    """Move along the direction until this level is 0."""
    direction = side.direction
    step = -side.level[variable] / direction.values[variable]
    if step:
        for entry in range(direction.size[0]):
            other = direction.places[entry]
            side.level[other] += step * direction.values[other]
            add(side.changed, other, 1.0)
    side.level[variable] = 0
