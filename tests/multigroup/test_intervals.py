"""`group_intervals`, against closed forms and the test that it inverts."""

import jax
import numpy as np
import pytest
from scipy import stats

import fabjax
from fabjax import Prior

ROWS = 6
PRIOR = Prior([0.5], [[0.2]], 1.0)


@pytest.fixture(scope="module")
def groups():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(8, ROWS, 1))
    return X[..., 0] * np.linspace(-4, 4, 8)[:, None] + rng.normal(size=(8, ROWS)), X


def least_squares(y, X):
    """Give the estimates and their standard errors."""
    x = X[..., 0]
    estimate = (x * y).sum(1) / (x * x).sum(1)
    rss = ((y - estimate[:, None] * x) ** 2).sum(1)
    return estimate, np.sqrt(rss / (ROWS - 1) / (x * x).sum(1))


@pytest.mark.large
def test_the_ends_have_p_equal_to_alpha(groups):
    ends = fabjax.group_intervals(fabjax.summarise(*groups), PRIOR, 0.1)
    for y, X, *own in zip(*groups, *np.array(ends), strict=True):
        for end in own:
            moved = Prior(PRIOR.mean - end, PRIOR.cov, 1.0)
            assert fabjax.fab_test(y - end * X[:, 0], X, moved).pvalue == pytest.approx(0.1, 1e-6)


@pytest.mark.large
@pytest.mark.parametrize("alpha", [0.9, 0.05, 1e-8])
def test_a_missing_prior_gives_the_t_interval(groups, alpha):
    missing = Prior(np.full((8, 1), np.nan), [[0.2]], 1.0)
    found = fabjax.group_intervals(fabjax.summarise(*groups), missing, alpha)
    expected = stats.t.interval(1 - alpha, ROWS - 1, *least_squares(*groups))
    np.testing.assert_allclose(found, expected, rtol=1e-7)


def pratts_interval(groups, mean):
    """A prior with no spread gives the one-sided bounds, stretched to reach its mean."""
    estimate, error = least_squares(*groups)
    reach = stats.t.isf(0.05, ROWS - 1) * error
    return np.minimum(estimate - reach, mean), np.maximum(estimate + reach, mean)


@pytest.mark.large
def test_a_point_prior_gives_pratts_interval(groups):
    found = fabjax.group_intervals(fabjax.summarise(*groups), Prior([0.5], [[0.0]], 1.0))
    np.testing.assert_allclose(found, pratts_interval(groups, 0.5), atol=1e-5)


@pytest.mark.large
def test_odd_groups_leave_the_others_alone(groups):
    y, X = (each.copy() for each in groups)
    where = np.ones_like(y, bool)
    y[0, 0], X[1], where[2, 1:], y[3] = np.nan, 0, False, 2 * X[3, :, 0]
    low, high = np.array(fabjax.group_intervals(fabjax.summarise(y, X, where), PRIOR))
    np.testing.assert_array_equal([low[:3], -high[:3]], [[np.nan, -np.inf, -np.inf]] * 2)
    assert low[3] <= 2 <= high[3] + 1e-12
    plain = np.array(fabjax.group_intervals(fabjax.summarise(*groups), PRIOR))
    np.testing.assert_allclose([low[4:], high[4:]], plain[:, 4:], rtol=1e-12)


def test_bad_input_is_named(groups):
    y, X = groups
    with pytest.raises(fabjax.InputError, match="one coefficient, and these summaries have 2"):
        fabjax.group_intervals(fabjax.summarise(y, np.concatenate([X, X**2], 2)), PRIOR)
    with pytest.raises(fabjax.InputError, match="alpha"):
        fabjax.group_intervals(fabjax.summarise(y, X), PRIOR, 1.5)


@pytest.mark.large
def test_gradients_under_jit_and_vmap_match_differences(groups):
    y, X = groups
    y = np.vstack([y[:-1], np.full(ROWS, np.nan)])

    def ends(numbers):
        mean, cov, alpha, tilt = numbers
        prior = Prior(mean[None], cov[None, None], 1.0)
        found = fabjax.group_intervals(
            fabjax.summarise(y + tilt * np.arange(ROWS), X), prior, alpha
        )
        return (jax.numpy.stack(found)[:, :-1],) * 2

    centre, moves = np.array([0.5, 0.2, 0.1, 0.0]), 1e-3 * np.eye(4)
    points = np.vstack([centre, [0.5, 0.0, 0.05, 0.0], centre + moves, centre - moves])
    slopes, values = jax.device_get(jax.jit(jax.vmap(jax.jacrev(ends, has_aux=True)))(points))
    (smooth, pointed), (up, down) = slopes[:2], np.split(values[2:], 2)
    np.testing.assert_allclose(smooth, np.moveaxis(up - down, 0, -1) / 2e-3, rtol=2e-3, atol=5e-4)
    at_mean = np.array(pratts_interval(groups, 0.5))[:, :-1] == 0.5
    np.testing.assert_allclose(pointed[..., 0], at_mean, atol=1e-6)


@pytest.mark.large
def test_single_precision_and_known_variances():
    estimates, covs = np.float32([[-3], [0.2], [5]]), np.float32([[0.25]])
    found = fabjax.group_intervals(
        fabjax.summarise_estimates(estimates, covs), Prior([0.0], [[0.0]], 1.0)
    )
    reach = 0.5 * stats.norm.isf(0.05)
    expected = np.minimum(estimates[:, 0] - reach, 0), np.maximum(estimates[:, 0] + reach, 0)
    assert found[0].dtype == np.float32
    np.testing.assert_allclose(found, expected, atol=1e-3)
