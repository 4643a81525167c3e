"""Many groups' power, against closed forms, `expected_power` and simulation."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import fabjax

RANDOM = np.random.default_rng(0)
LENGTHS = np.array([0.5, 1.0, 2.0, 0.0, np.nan])
ONE_COLUMN = np.ones((5, 9, 1)) * LENGTHS[:, None, None] / 3
EFFECT = fabjax.Prior([2.0], [[0.0]], 1.0)


@pytest.mark.large
def test_one_coefficient_has_the_power_of_the_t_tests():
    """The second group has no prior, the fourth nothing to test, and the last no design."""
    summaries = fabjax.summarise(np.full((5, 9), np.nan), ONE_COLUMN)
    priors = fabjax.Prior(np.array([[1], [np.nan], [1], [1], [1]]), [[0.0]], 1.0)
    one_sided = stats.nct.sf(stats.t.isf(0.1, 8), 8, 2 * LENGTHS[:3])
    two_sided = stats.ncf.sf(stats.f.isf(0.1, 1, 8), 1, 8, 4)
    expected = [one_sided[0], two_sided, one_sided[2], 0, np.nan]
    np.testing.assert_allclose(fabjax.group_power(summaries, EFFECT, priors, 0.1), expected, 1e-4)


@pytest.mark.large
@pytest.mark.parametrize(("dtype", "tolerance"), [("float64", 1e-4), ("float32", 2e-3)])
def test_estimates_have_the_power_of_the_z_test(dtype, tolerance):
    errors = np.array([0.5, 1.0, 2.0], dtype)
    summaries = fabjax.summarise_estimates(0 * errors[:, None], errors[:, None, None] ** 2)
    found = fabjax.group_power(summaries, fabjax.Prior([2.0], [[0.0]], 4.0), EFFECT)
    assert found.dtype == dtype
    np.testing.assert_allclose(found, stats.norm.sf(1.644854 - 2 / errors), atol=tolerance)


@pytest.mark.large
@pytest.mark.parametrize("size", [3, 20])
def test_it_agrees_with_expected_power(size):
    X = RANDOM.normal(size=(3, size + 7, size))
    X[2, :, -1] = X[2, :, 0]
    truth = fabjax.Prior(np.full(size, 1 / size), 0.1 * np.eye(size) / size, 1.0)
    means = RANDOM.normal(1 / size, 0.5 / size, (3, size))
    summaries = fabjax.summarise(X[..., 0], X)
    found = jax.jit(fabjax.group_power)(summaries, truth, fabjax.Prior(means, truth.cov, 2.0))
    for group in (0, 2):
        expected = fabjax.expected_power(X[group], truth, fabjax.Prior(means[group], truth.cov, 2))
        assert float(found[group]) == pytest.approx(float(expected), abs=1e-4)


@pytest.mark.large
def test_a_hedged_power_agrees_with_simulation_and_has_gradients_under_vmap():
    draws, X = 40_000, ONE_COLUMN[1:3]
    truth = fabjax.Prior([-1.5], [[0.25]], 1.0)
    theta = RANDOM.normal(-1.5, 0.5, (draws, 2, 1))
    y = X[..., 0] * theta + RANDOM.normal(size=(draws, 2, 9))
    summaries = fabjax.summarise(y, np.broadcast_to(X, (*y.shape, 1)))
    designs = jax.tree.map(lambda field: field[0], summaries)

    def power(numbers):
        prior = fabjax.Prior(numbers[:1], [[0.2]], 1.0)
        return fabjax.group_power(designs, truth, prior, hedge=numbers[1]).mean()

    p = fabjax.group_pvalues(summaries, fabjax.Prior([1.0], [[0.2]], 1.0), hedge=0.3).p_fab
    points = jnp.array([1.0, 0.3]) + 1e-3 * jnp.array([[0, 0], [1, 0], [0, 1], [-1, 0], [0, -1]])
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(power)))(points)
    assert float(values[0]) == pytest.approx(
        float((p <= 0.05).mean()), abs=4 * (0.25 / p.size) ** 0.5
    )
    np.testing.assert_allclose(slopes[0], (values[1:3] - values[3:]) / 2e-3, rtol=5e-3)


def test_moderated_summaries_are_refused():
    summaries = fabjax.summarise(np.ones((5, 9)), ONE_COLUMN)
    with pytest.raises(fabjax.InputError, match="before moderate"):
        fabjax.group_power(summaries._replace(own=(summaries.rss, summaries.n)), EFFECT, EFFECT)
