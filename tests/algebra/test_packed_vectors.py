import random

import numpy as np
import pytest

from bidcast.algebra.fields import FIELDS, field_of
from bidcast.algebra.packed_vectors import add, eliminate, normalised, scale, space_of, unpack
from bidcast.compiler import kernel

pytestmark = pytest.mark.quick

LENGTH = 9


@kernel
def operations(space, one, other, factor):
    pivot = normalised(space, other)
    return add(space, one, other), scale(space, factor, one), pivot, eliminate(space, one, pivot)


@pytest.mark.parametrize("order", FIELDS)
def test_packed_arithmetic_agrees_with_the_field_entry_by_entry(order):
    field, space, rng = field_of(order), space_of(order), random.Random(order)

    def plus(one, other):
        return [field.add[a][b] for a, b in zip(one, other, strict=True)]

    def times(factor, vector):
        return [field.multiply[factor][entry] for entry in vector]

    for _ in range(200):
        one, other = (rng.choices(range(order), k=LENGTH) for _ in range(2))
        lead, factor = rng.randrange(LENGTH), rng.randrange(order)
        other[: lead + 1] = [0] * lead + [rng.randrange(1, order)]
        packed = (np.dot(vector, 1 << space.bits * np.arange(LENGTH)) for vector in (one, other))
        pivot = times(field.invert[other[lead]], other)
        assert [unpack(space, got, LENGTH) for got in operations(space, *packed, factor)] == [
            plus(one, other),
            times(factor, one),
            pivot,
            plus(one, times(field.negate[one[lead]], pivot)),
        ]
