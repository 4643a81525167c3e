import jax
import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from fabjax.backend.tuned import horner, log
from fabjax.core.numerics import matrices
from fabjax.core.numerics.elementary import with_root_power

powers = jax.jit(lambda x, count: with_root_power(count, lambda power: power(x)))
logs = jax.jit(lambda x, x_excess, y, y_excess: (log(x, x_excess), log(y, y_excess)))


@given(st.floats(0.01, 1), st.integers(-1, 140) | st.floats(-1, 140))
def test_powers_of_a_root_match_mpmath(x, count):
    expected = float(mpmath.power(x, mpmath.mpf(count) / 2))
    assert powers(x, float(count)) == pytest.approx(expected, rel=1e-12, abs=0)


@pytest.mark.parametrize("count", [1.0, 2.5, 17.0, 200.0])
def test_a_base_rounded_to_below_zero_has_no_power_to_speak_of(count):
    assert 0 <= powers(-1e-17, count) < 1e-150


@given(st.floats(-300, 300), st.floats(-1e-9, 1e-9).filter(lambda x: abs(x) > 1e-300))
def test_two_logarithms_match_mpmath(exponent, excess):
    x = 10.0**exponent
    expected = float(mpmath.log(x)), float(mpmath.log1p(excess))
    assert np.array(logs(x, x - 1, 1 + excess, excess)) == pytest.approx(expected, rel=1e-14, abs=0)


@pytest.mark.parametrize("size", [2, 8, 9, 14])
def test_polynomials_match_numpy(size):
    coefficients, x = np.random.default_rng(size).normal(size=size), np.linspace(-1, 1, 9)
    expected = np.polynomial.polynomial.polyval(x, coefficients)
    np.testing.assert_allclose(horner(coefficients, x), expected, atol=1e-14)


@pytest.mark.parametrize("size", [matrices.LARGEST_FOR_JACOBI, matrices.LARGEST_FOR_JACOBI + 1])
def test_stacks_of_stacks_have_numpys_eigenvalues(size):
    roots = np.random.default_rng(0).normal(size=(2, 3, size, size))
    stack = roots + roots.swapaxes(2, 3)
    values, vectors = jax.jit(jax.vmap(jax.vmap(matrices.eigh)))(stack)
    np.testing.assert_allclose(values, np.linalg.eigvalsh(stack), atol=1e-12)
    np.testing.assert_allclose(stack @ vectors, vectors * values[:, :, None], atol=1e-12)
