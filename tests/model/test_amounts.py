from decimal import Decimal, localcontext
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bidcast import InputError
from bidcast.model.amounts import format_amount, to_decimal, to_json_number, to_millionths

pytestmark = pytest.mark.quick


@pytest.mark.parametrize(
    ("value", "expected"),
    [
        (0.1 + 0.2, 300_000),
        ("0.0000005", 0),
        (0.0000015, 2),
        (0.0000025, 2),
        ("0.00000250000000000000000001", 3),
        (" 1e9 ", 10**15),
        (Decimal("1E-999999"), 0),
        (Fraction(1, 3), 333_333),
        (np.float32(0.7), 700_000),
        (np.int64(3), 3_000_000),
        (-0.0, 0),
    ],
)
def test_amounts_round_once_with_halves_to_even(value, expected):
    assert to_millionths(value) == expected


@pytest.mark.parametrize(
    ("value", "cause"),
    [
        (-1e-9, "negative"),
        (10**9 + 1, "too large"),
        ("1e999999999999999999999", "out of range"),
        (float("nan"), "finite"),
        (Decimal("sNaN"), "finite"),
        (True, "finite number"),
        ("1_000", "finite number"),
        ("", "empty"),
        (None, "empty"),
    ],
)
def test_what_is_no_amount_is_refused(value, cause):
    with pytest.raises(InputError, match=cause):
        to_millionths(value)


@given(st.floats(0, 1e9) | st.integers(0, 10**13).map(lambda n: (n + 0.5) / 1e6))
def test_a_float_counts_as_the_decimal_it_prints_as(value):
    assert to_millionths(value) == round(Fraction(repr(value)) * 10**6)


@given(st.integers(0, 10**15))
def test_every_amount_survives_each_public_form(millionths):
    with localcontext(prec=2):
        public = to_decimal(millionths)
        assert str(public) == format_amount(millionths)
        assert to_millionths(public) == to_millionths(to_json_number(public)) == millionths
