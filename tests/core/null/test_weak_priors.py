"""A prior that is all but the null gives the cone test about its mean, whatever its parts."""

import jax
import numpy as np
import pytest

import fabjax
from fabjax import InverseGamma, Mixture, Prior
from tests import oracles

MEAN, OTHER = np.array([1.0, -0.5, 0.3]), np.array([0.2, 1.0, -1.0])
SIZES = {"float32": (1e-4, 1e-7, 1e-10), "float64": (1e-7, 1e-13, 1e-15, 1e-40)}
BOUNDS = {"float32": 0.01, "float64": 1e-3}


@pytest.mark.large
@pytest.mark.parametrize("dtype", SIZES)
@pytest.mark.parametrize(
    ("kind", "method"), [("variances", "auto"), ("mixture", "auto"), ("mixture", "monte-carlo")]
)
def test_the_sum_over_components_keeps_a_small_score(kind, method, dtype):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(12, 3))
    for size in SIZES[dtype]:
        mean, other, cov = size * MEAN, size * OTHER, size**2 * np.eye(3)
        prior, aim = Prior(mean, cov, InverseGamma(4.0, 3.0)), mean
        if kind == "mixture":
            prior = Mixture((Prior(mean, cov, 1.0), Prior(other, cov, 1.0)), [0.7, 0.3])
            aim = 0.7 * mean + 0.3 * other
        for effect in (-0.2, 0.2, 0.6):
            y = effect * X @ aim / size + rng.normal(size=12)
            expected = oracles.cone_pvalue(y, X @ aim)
            noise = 4 * np.sqrt(expected / 100_000) * (method != "auto")
            with jax.enable_x64(dtype == "float64"), jax.numpy_dtype_promotion("strict"):
                data = y.astype(dtype), X.astype(dtype)
                found = fabjax.fab_pvalue(*data, prior, method, jax.random.key(0))
            assert found.dtype == dtype
            assert float(found) == pytest.approx(expected, abs=BOUNDS[dtype] * expected + noise)
