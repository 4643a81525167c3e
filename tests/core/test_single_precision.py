"""P-values in float32, JAX's default, against closed forms."""

import jax
import numpy as np
import pytest

import fabjax
from fabjax import Prior


def in_float32(y, X, prior, **options):
    with jax.enable_x64(False), jax.numpy_dtype_promotion("strict"):
        found = fabjax.fab_pvalue(y.astype("f4"), X.astype("f4"), prior, **options)
    assert found.dtype == np.float32
    return float(found)


@pytest.mark.large
@pytest.mark.parametrize("tail", [1e-2, 1e-3, 1e-4])
def test_small_pvalues_without_residuals(tail):
    """Under a round cov the score rises with the cosine to the mean, which is uniform at n = 3."""
    cosine = 1 - 2 * tail
    y = np.array([cosine, np.sqrt(1 - cosine**2), 0])
    prior = Prior([3.0, 0.0, 0.0], 2 * np.eye(3), 1.0)
    assert in_float32(y, np.eye(3), prior) == pytest.approx(tail, rel=0.01)


@pytest.mark.large
@pytest.mark.parametrize(("size", "mean", "sd"), [(1, 0, 5), (1, 100, 0.05), (3, 0, 50)])
def test_a_fit_to_large_groups_is_the_one_in_float64(size, mean, sd):
    rng = np.random.default_rng(0)
    X = np.concatenate([np.ones((30, 5000, 1)), rng.normal(size=(30, 5000, size - 1))], -1)
    y = (X @ rng.normal(mean, sd, (30, size, 1)))[..., 0] + rng.normal(size=(30, 5000))
    estimates = np.array([np.linalg.lstsq(*group)[0] for group in zip(X, y, strict=True)])
    with jax.enable_x64(False):
        found = fabjax.fit_prior(y.astype("f4"), X.astype("f4"))
    assert found.cov.dtype == np.float32
    # So precise and so balanced, the maximum is the estimates' mean and their cov less the noise.
    expected = np.cov(estimates.T, bias=True) - np.eye(size) / 5000
    np.testing.assert_allclose(found.mean, estimates.mean(0), atol=0.001 * sd)
    np.testing.assert_allclose(found.cov, expected, atol=0.01 * sd**2)
    assert float(found.variance) == pytest.approx(1, rel=0.01)


@pytest.mark.large
def test_a_fit_that_float32_cannot_hold_says_so():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(30, 5000, 3))
    y = X.sum(-1) * rng.normal(0, 500, (30, 1)) + rng.normal(size=(30, 5000))
    with jax.enable_x64(False), pytest.warns(RuntimeWarning, match="jax_enable_x64"):
        assert np.isnan(fabjax.fit_prior(y.astype("f4"), X.astype("f4")).mean).all()
