from itertools import product

import pytest
from hypothesis import given
from hypothesis import strategies as st

from bidcast.algebra.decoding import Decoder
from bidcast.algebra.fields import FIELDS, field_of

pytestmark = pytest.mark.quick


@pytest.mark.parametrize("order", FIELDS)
def test_the_tables_are_a_field(order):
    _, add, times, negate, invert = field_of(order)
    for a, b, c in product(range(order), repeat=3):
        assert times[a][add[b][c]] == add[times[a][b]][times[a][c]]
        assert times[a][times[b][c]] == times[times[b][a]][c]
        assert add[a][add[b][c]] == add[add[b][a]][c]
        assert (add[a][negate[a]], times[a][invert[a]]) == (0, int(a != 0))


def weighted_sum(field, rows, weights):
    total = [0] * 5
    for row, weight in zip(rows, weights, strict=True):
        for chunk, value in row.items():
            total[chunk] = field.add[total[chunk]][field.multiply[weight][value]]
    return total


@pytest.mark.parametrize("instant", [False, True])
@pytest.mark.parametrize("order", [2, 3, 4])
@given(rng=st.randoms(use_true_random=True))
def test_a_recipe_exists_exactly_when_some_combination_works(order, instant, rng):
    field = field_of(order)
    rows = [
        {chunk: rng.randrange(1, order) for chunk in rng.sample(range(5), rng.randint(1, 3))}
        for _ in range(4)
    ]
    has = set(rng.sample(range(1, 5), rng.randint(0, 2)))
    possible = any(
        all(value == (chunk == 0) or chunk in has for chunk, value in enumerate(total))
        for weights in product(range(order), repeat=4)
        if not instant or weights.count(0) == 3
        for total in [weighted_sum(field, rows, weights)]
    )
    recipe = Decoder(rows, order).recipe(0, has, instant=instant)
    assert (recipe is not None) == possible
    if recipe:
        assert set(recipe.held) <= has
        weights = [recipe.transmissions.get(number, 0) for number in range(4)]
        assert weighted_sum(field, [*rows, recipe.held], [*weights, 1]) == [1, 0, 0, 0, 0]
