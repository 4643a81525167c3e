import jax
import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from fabjax.core.numerics import horner, root_power

powers = jax.jit(root_power)


@given(st.floats(0.01, 1), st.integers(-1, 140) | st.floats(-1, 140))
def test_powers_of_a_root_match_mpmath(x, count):
    expected = float(mpmath.power(x, mpmath.mpf(count) / 2))
    assert powers(x, float(count)) == pytest.approx(expected, rel=1e-12, abs=0)


@pytest.mark.parametrize("count", [1.0, 2.5, 17.0, 200.0])
def test_a_base_rounded_to_below_zero_has_no_power_to_speak_of(count):
    assert 0 <= powers(-1e-17, count) < 1e-150


@pytest.mark.parametrize("size", [2, 8, 9, 14])
def test_polynomials_match_numpy(size):
    coefficients, x = np.random.default_rng(size).normal(size=size), np.linspace(-1, 1, 9)
    expected = np.polynomial.polynomial.polyval(x, coefficients)
    np.testing.assert_allclose(horner(coefficients, x), expected, atol=1e-14)
