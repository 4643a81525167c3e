import jax
import mpmath
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from fabjax import log_radial_integral
from fabjax.core.numerics.beta import log_tails
from fabjax.core.numerics.expansion import correction, growth
from tests.oracles import REFERENCE, tilted_integral


def test_value_and_derivative_match_the_reference():
    n, r, value, slope = pd.read_csv(REFERENCE / "log_radial_integral.csv").to_numpy().T
    both = jax.jit(jax.vmap(jax.value_and_grad(log_radial_integral, 1)))(n.astype(int), r)
    assert np.max(np.abs(both[0] - value) / np.maximum(1, np.abs(value))) < 1e-11
    assert np.max(np.abs(both[1] - slope) / np.maximum(1, np.abs(slope))) < 1e-8


@given(st.integers(1, 5000), st.floats(-30, 30))
def test_the_recursion_holds(n, r):
    low, middle, high = np.asarray(log_radial_integral(np.arange(n, n + 3), r))
    assert np.exp(high - middle) - r == pytest.approx(n * np.exp(low - middle), rel=1e-7)


def test_the_recursion_is_a_scan():
    assert "scan" in str(jax.make_jaxpr(log_radial_integral)(5, 1.0))


def test_n_that_is_not_a_positive_whole_number_gives_nan():
    assert np.isnan(log_radial_integral(np.array([0, -1, 2.5]), 1.0)).all()


@pytest.mark.parametrize("n", [1.0, 2.0, 5.0, 39.0, 40.0, 1000.0])
def test_the_expansion_matches_quadrature(n):
    r = np.linspace(-20, 20, 81)
    found = growth(r, np.float64(n), correction(jax.numpy.asarray(n)))
    expected = tilted_integral(n, r) - tilted_integral(n, 0)
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-8 + 1e-3 / n**5)


@given(st.integers(1, 40), st.integers(1, 2000), st.floats(-25, 25))
def test_beta_tails_match_mpmath(twice_a, twice_b, log_odds):
    a, b = twice_a / 2, twice_b / 2
    x, rest = 1 / (1 + np.exp(-log_odds)), 1 / (1 + np.exp(log_odds))
    with mpmath.workdps(40):
        expected = mpmath.log(mpmath.betainc(b, a, 0, 1 / (1 + mpmath.exp(log_odds)), True))
    assert float(log_tails(a, b, x, rest)[1]) == pytest.approx(float(expected), rel=1e-9, abs=1e-10)


def test_lists_are_arrays():
    expected = np.log(np.sqrt(np.pi / 2)), 0
    np.testing.assert_allclose(log_radial_integral([1, 2], [0, 0]), expected, atol=1e-12)
