"""The warm simplex method against SciPy, on LPs with more than 0 and 1 in them."""

import numpy as np
import pytest
from scipy.optimize import linprog

from bidcast.model.arrays import Rows, starts
from bidcast.relaxation.simplex.warm import LpColumns, WarmSimplex
from bidcast.runtime.budget import Budget


def columns_of(matrix):
    column, row = np.nonzero(matrix.T)
    entries = Rows(starts(np.count_nonzero(matrix, axis=0)), row.astype(np.int32))
    return LpColumns(entries, matrix[row, column].astype(float))


@pytest.mark.parametrize("parametric", [False, True])
@pytest.mark.parametrize("seed", range(12))
def test_every_change_from_home_reaches_the_optimum(seed, parametric):
    rng = np.random.default_rng(seed)
    rows = int(rng.integers(2, 30))
    groups = (rng.random((rows, 3 * rows)) < 0.2) * rng.integers(1, 3, (rows, 3 * rows))
    matrix = np.hstack((np.eye(rows, dtype=np.int64), groups))
    price = rng.integers(1, 4, 4 * rows).astype(float)  # few values, so many ties
    simplex = WarmSimplex(columns_of(matrix), -1 - np.arange(rows, dtype=np.int32), 1, Budget())

    def levels():
        return (
            side.level[: simplex.variables].copy() for side in (simplex.amounts, simplex.reduced)
        )

    def check(price, need):
        amounts, reduced = levels()
        best = pytest.approx(linprog(price, -matrix, -need).fun, abs=1e-7)
        assert price @ amounts[rows:] == best
        assert need @ reduced[:rows] == best
        assert matrix @ amounts[rows:] - amounts[:rows] == pytest.approx(need, abs=1e-7)

    need = np.ones(rows)
    simplex.take_exact_levels(np.r_[-need, 0 * price], np.r_[0 * need, price])
    simplex.save_basis(*levels())
    for row in range(0, rows, 3):
        check(price, need)
        simplex.change_need(row, -1.0)
        simplex.reoptimise(simplex.amounts)
        simplex.change_cost(rows + row, 2.0)
        simplex.reoptimise(simplex.reduced, parametric=parametric)
        check(price + 2 * (np.arange(len(price)) == row), need - (np.arange(rows) == row))
        simplex.restore_basis()
        simplex.change_cost(rows + row, 2.0)
        simplex.reoptimise(simplex.reduced, parametric=parametric)
        check(price + 2 * (np.arange(len(price)) == row), need)
        simplex.restore_basis()
