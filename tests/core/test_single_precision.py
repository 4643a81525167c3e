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
