import random

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bidcast.algebra.byte_matrices import Echelon
from bidcast.checking.elimination import Span, arithmetic_of

pytestmark = pytest.mark.quick


@given(st.integers(0, 10**6), st.integers(0, 6), st.integers(0, 5))
def test_the_rank_is_that_of_the_checkers_own_elimination(seed, rows, columns):
    rng, field = random.Random(seed), arithmetic_of(256)
    matrix = [[rng.choice([0, 1, rng.randrange(256)]) for _ in range(columns)] for _ in range(rows)]
    if columns > 2 and seed % 2:
        for row in matrix:
            row[1] = field.times(row[0], 77) ^ field.times(row[2], 200)
    rank = len(Span(field, ({k: x for k, x in enumerate(row) if x} for row in matrix)).rows)
    packed = np.array(matrix, np.uint8).reshape(rows, columns)
    at_once, in_turn = Echelon(columns), Echelon(columns)
    at_once.add_rows(packed.copy())
    for row in range(rows):
        in_turn.add_rows(packed[: row + 1], row)
    assert at_once.rank == in_turn.rank == rank
