"""The rows of a covering LP in integers: one for each request, then Chvátal-Gomory cuts.

A cut adds up earlier rows with non-negative rational weights, and rounds every coefficient and the
right-hand side up. That is valid for any weights, so the solver's floats only suggest them. Since
the weights are kept, a cut can be restated for any set of needed requests.
"""

from typing import NamedTuple

import numpy as np

from bidcast.codes.offers.demand import select
from bidcast.model.arrays import Flags, Indices, Longs, Rows, row_numbers, starts
from bidcast.rules.vcg.lp import Floats
from bidcast.rules.vcg.pool import Pool
from bidcast.runtime.compiled import inner, kernel

MAX_DENOMINATOR = 64
MAX_HEIGHT = 10_000
_SATURATED = 1 << 61


class Table(NamedTuple):
    columns: Rows  # of each row
    coefficients: Longs  # beside ``columns.items``
    parents: Rows  # the rows that each one adds up; none for a request's row
    weights: Longs  # numerators, beside ``parents.items``
    denominator: Longs
    height: Longs  # the right-hand side if all requests are needed; no coefficient is above it


def request_rows(pool: Pool, requests: int) -> Table:
    items = pool.members.items
    columns = row_numbers(pool.members)[np.argsort(items, kind="stable")]
    ones = np.ones(requests, np.int64)
    return Table(
        Rows(starts(np.bincount(items, minlength=requests)), columns),
        np.ones(len(items), np.int64),
        Rows(np.zeros(requests + 1, np.int64), np.zeros(0, np.int32)),
        np.zeros(0, np.int64),
        ones,
        ones,
    )


def stacked(upper: Table, lower: Table) -> Table:
    def join(above: Rows, below: Rows) -> Rows:
        start = np.concatenate((above.start, below.start[1:] + above.start[-1]))
        return Rows(start, np.concatenate((above.items, below.items)))

    return Table(
        join(upper.columns, lower.columns),
        np.concatenate((upper.coefficients, lower.coefficients)),
        join(upper.parents, lower.parents),
        np.concatenate((upper.weights, lower.weights)),
        np.concatenate((upper.denominator, lower.denominator)),
        np.concatenate((upper.height, lower.height)),
    )


def only_rows(table: Table, kept: Flags) -> Table:
    """The kept rows, which must include their parents."""
    numbers = np.flatnonzero(kept)
    parents = select(table.parents, numbers)
    return Table(
        select(table.columns, numbers),
        table.coefficients[np.repeat(kept, np.diff(table.columns.start))],
        Rows(parents.start, (np.cumsum(kept, dtype=np.int32) - 1)[parents.items]),
        table.weights[np.repeat(kept, np.diff(table.parents.start))],
        table.denominator[numbers],
        table.height[numbers],
    )


@kernel
def add_ancestors(table: Table, kept: Flags) -> None:
    for row in range(len(kept) - 1, -1, -1):
        if kept[row]:
            for place in range(table.parents.start[row], table.parents.start[row + 1]):
                kept[table.parents.items[place]] = True


@kernel
def right_sides(table: Table, needed: Flags) -> Longs:
    need = np.zeros(len(table.height), np.int64)
    for row in range(len(need)):
        total = np.int64(needed[row]) if row < len(needed) else 0
        for place in range(table.parents.start[row], table.parents.start[row + 1]):
            total += table.weights[place] * need[table.parents.items[place]]
        need[row] = -(-total // table.denominator[row])
    return need


@kernel
def certify(table: Table, need: Longs, duals: Longs, reduced: Longs, banned: Flags) -> int:
    """A lower bound on the price of every cover, for any duals at all.

    ``reduced`` comes in as the columns' prices, and leaves as their reduced prices. A column whose
    reduced price is negative lowers the bound by that much, since no cover needs it twice.
    """
    bound = 0
    for row in range(len(need)):
        dual = duals[row]
        if dual > 0 and float(dual) * table.height[row] < _SATURATED:
            bound = min(bound + dual * need[row], _SATURATED)
            for place in range(table.columns.start[row], table.columns.start[row + 1]):
                column = table.columns.items[place]
                left = reduced[column] - dual * table.coefficients[place]
                reduced[column] = max(left, -_SATURATED)
    for column in range(len(reduced)):
        if reduced[column] < 0 and not banned[column]:
            bound = max(bound + reduced[column], 0)
    return bound


@kernel
def derive(table: Table, need: Longs, hints: Floats, amounts: Floats, most: int) -> Table:
    """The cuts that rows of the basis inverse suggest and ``amounts`` violates, without repeats."""
    rows, columns = len(need), len(amounts)
    room = len(hints)
    cuts = Table(
        Rows(np.zeros(room + 1, np.int64), np.empty(room * min(columns, most), np.int32)),
        np.empty(room * min(columns, most), np.int64),
        Rows(np.zeros(room + 1, np.int64), np.empty(room * rows, np.int32)),
        np.empty(room * rows, np.int64),
        np.zeros(room, np.int64),
        np.zeros(room, np.int64),
    )
    weights, total = np.empty(rows, np.int64), np.empty(columns, np.int64)
    marks = np.zeros(room, np.int64)
    count = 0
    for hint in range(room):
        denominator = _rationalise(hints[hint], need, weights)
        if denominator == 0:
            continue
        total[:] = 0
        used, height, side, mark = cuts.parents.start[count], 0, 0, 0
        for row in range(rows):
            if weights[row]:
                cuts.parents.items[used], cuts.weights[used], used = row, weights[row], used + 1
                height += weights[row] * table.height[row]
                side += weights[row] * need[row]
                mark = (mark * 1_000_003 + row * MAX_DENOMINATOR + weights[row]) % 2_147_483_647
                for place in range(table.columns.start[row], table.columns.start[row + 1]):
                    total[table.columns.items[place]] += weights[row] * table.coefficients[place]
        end = begin = cuts.columns.start[count]
        activity = 0.0
        for column in range(columns):
            if total[column]:
                if end - begin == most:
                    activity = np.inf
                    break
                coefficient = -(-total[column] // denominator)
                cuts.columns.items[end], cuts.coefficients[end], end = column, coefficient, end + 1
                activity += coefficient * amounts[column]
        height = -(-height // denominator)
        fresh = height <= MAX_HEIGHT and activity < -(-side // denominator) - 0.01
        for earlier in range(count):
            fresh = fresh and marks[earlier] != mark
        if fresh:
            cuts.denominator[count], cuts.height[count], marks[count] = denominator, height, mark
            count += 1
            cuts.columns.start[count], cuts.parents.start[count] = end, used
    end, used = cuts.columns.start[count], cuts.parents.start[count]
    return Table(
        Rows(cuts.columns.start[: count + 1], cuts.columns.items[:end]),
        cuts.coefficients[:end],
        Rows(cuts.parents.start[: count + 1], cuts.parents.items[:used]),
        cuts.weights[:used],
        cuts.denominator[:count],
        cuts.height[:count],
    )


@inner
def _rationalise(hint: Floats, need: Longs, weights: Longs) -> int:
    """Write the multiple of ``hint``, modulo 1, that is cut off most. Returns its denominator."""
    denominator = 1
    for value in hint:
        step = denominator
        while abs(value * denominator - np.rint(value * denominator)) > 1e-6:
            denominator += step
            if denominator > MAX_DENOMINATOR:
                return 0
    side = 0
    for row in range(len(hint)):
        weights[row] = np.int64(np.rint(hint[row] * denominator)) % denominator if hint[row] else 0
        side += weights[row] * need[row]
    best, least = 0, denominator
    for multiple in range(1, denominator):
        if 0 < multiple * side % denominator < least:
            best, least = multiple, multiple * side % denominator
    for row in range(len(hint)):
        if weights[row]:
            weights[row] = weights[row] * best % denominator
    return denominator if best else 0
