import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from grfmpi.base.checks import InputError
from grfmpi.linalg.rational import rational_power


@given(st.floats(0.25, 4), st.floats(0, 11), st.floats(2, 9))
def test_the_stated_error_is_true_and_within_the_tolerance(power, decades, digits):
    rule = rational_power(power, 10**decades, 10**-digits)
    values = 10 ** np.random.default_rng(0).uniform(0, decades, 2000)
    error = np.abs(rule.fraction(values) * values ** (power - rule.whole) - 1).max()
    assert rule.error <= 10**-digits
    assert error <= 1.01 * rule.error + 1e-14


def test_whole_powers_need_no_shift():
    rule = rational_power(3.0, 1e8, 1e-12)
    assert (rule.whole, rule.shifts.tolist(), rule.error) == (2, [0.0], 0.0)


def test_a_tolerance_below_rounding_is_refused():
    with pytest.raises(InputError, match="Raise tol"):
        rational_power(0.5, 1e12, 1e-16)
