import itertools

import jax
import numpy as np
import pytest
from scipy import stats

import fabjax
from fabjax import InverseGamma, Prior
from fabjax.core.null.counting.monte_carlo import draw_noise, null_points
from tests import oracles


@pytest.mark.parametrize(
    "case",
    [case for case in oracles.CASES if len(case["mean"]) in (1, 2, 3, 5)],
    ids=lambda c: c["name"],
)
def test_monte_carlo_matches_the_reference(case):
    prior, p = Prior(case["mean"], case["cov"], case["variance"]), case["pvalue"]
    X, prior = oracles.widened(case["X"], prior, 1 if len(case["mean"]) == 1 else 5)
    test = fabjax.fab_test(case["y"], X, prior, method="monte-carlo")
    assert abs(test.pvalue - p) < 4 * np.sqrt(p * (1 - p) / 1e5) + 2e-5
    assert test.pvalue_error == pytest.approx(np.sqrt(test.pvalue * (1 - test.pvalue) / 1e5))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_monte_carlo_draws_are_the_first_coordinates_of_a_uniform_unit_vector(dtype):
    draw = jax.jit(lambda n: null_points(draw_noise(jax.random.key(0), 3, 20_000, dtype), n, 3))
    np.testing.assert_array_equal(np.unique(draw(dtype(1))[0][0]), [-1, 1])
    for n in (2, 3, 4, 5, 30):
        points, rest = map(np.asarray, draw(dtype(n)))
        assert points.dtype == rest.dtype == dtype
        np.testing.assert_allclose((points**2).sum(0) + rest, 1, rtol=100 * np.finfo(dtype).eps)
        assert not points[n:].any()
        for along in (*points[:n], points.sum(0) / np.sqrt(min(n, 3))):
            assert stats.kstest((1 + along) / 2, stats.beta(*[(n - 1) / 2] * 2).cdf).pvalue > 1e-3


def test_monte_carlo_counts_the_observation_itself():
    y, X, *prior = oracles.random_problem(0, 60, 5, 30)
    assert fabjax.fab_test(y, X, Prior(*prior), method="monte-carlo", draws=99).pvalue == 0.01


def normal_pvalue(y, log_ratio):
    """By 400,000 normal vectors in NumPy, each of the length of y."""
    draws = np.random.default_rng(0).normal(size=(400_000, len(y)))
    draws *= np.linalg.norm(y) / np.linalg.norm(draws, axis=1, keepdims=True)
    return np.mean(log_ratio(draws) >= log_ratio(y))


def permutation_pvalue(y, log_ratio):
    """By 400,000 shuffles in NumPy. Under normal theory a p-value is near this, but not equal."""
    shuffled = np.random.default_rng(0).permuted(np.tile(y, (400_000, 1)), axis=1)
    return np.mean(log_ratio(shuffled) >= log_ratio(y))


def ratio_on_a_line(y, X, parts):
    """log LR for one column, where it depends only on the cosine of y to that column."""
    axis = X[:, 0] / np.linalg.norm(X)
    across = y - (y @ axis) * axis
    cosines = np.linspace(-0.999, 0.999, 2001)
    points = np.outer(cosines, axis) + np.outer(
        np.sqrt(1 - cosines**2), across / np.linalg.norm(across)
    )
    terms = [np.log(weight) + oracles.log_ratio(points, X, *prior) for weight, *prior in parts]
    table = np.logaddexp.reduce(terms)
    return lambda rows: np.interp(rows @ axis / np.linalg.norm(y), cosines, table)


def assert_counts_agree(found, expected, draws):
    """Within four standard errors of the two counts, which is a sixth of a p-value of 0.003."""
    error = np.sqrt(expected * (1 - expected) * (1 / draws + 1 / 400_000))
    assert np.all(np.abs(np.asarray(found) - expected) < 4 * error + 1 / draws)


@pytest.mark.large
@pytest.mark.parametrize("method", ["monte-carlo", "permutation"])
def test_array_functions_count_under_vmap(method):
    y, X, *prior = oracles.random_problem(1, 40, 1)
    keys, draws = jax.random.split(jax.random.key(0), 4), 400_000
    found = jax.vmap(lambda key: fabjax.fab_pvalue(y, X, Prior(*prior), method, key, draws))(keys)
    assert len(set(found.tolist())) > 1
    log_ratio = ratio_on_a_line(y, X, [(1, *prior)])
    expected = permutation_pvalue if method == "permutation" else normal_pvalue
    assert_counts_agree(found, expected(y, log_ratio), draws)


@pytest.mark.large
@pytest.mark.parametrize("method", ["auto", "monte-carlo", "permutation"])
def test_every_method_takes_a_variance_model(method):
    y, X, mean, cov, _ = oracles.random_problem(2, 30, 1)
    variances = stats.invgamma.ppf((np.arange(40) + 0.5) / 40, 3, scale=2)
    log_ratio = ratio_on_a_line(y, X, [(1 / 40, mean, cov, each) for each in variances])
    prior, draws = Prior(mean, cov, InverseGamma(3.0, 2.0)), 400_000
    expected = permutation_pvalue if method == "permutation" else normal_pvalue
    found = fabjax.fab_test(y, X, prior, method=method, draws=draws).pvalue
    assert_counts_agree(found, expected(y, log_ratio), draws)


def assert_matches_enumeration(test, rearranged, X, prior):
    ratios = oracles.log_ratio(rearranged, X, *prior)
    expected = (ratios >= ratios[0] - 1e-9).mean()
    assert abs(test.pvalue - expected) < 4 * np.sqrt(expected * (1 - expected) / 50_000) + 1e-4


def test_permutations_match_full_enumeration():
    y, X, *prior = oracles.random_problem(3, 6, 1, 2)
    y[1] = y[0]
    test = fabjax.fab_test(y, X, Prior(*prior), np.ones(6), method="permutation", draws=50_000)
    contrasts = np.linalg.svd(np.ones((1, 6)))[2][1:].T
    assert_matches_enumeration(
        test, np.array(list(itertools.permutations(y))) @ contrasts, contrasts.T @ X, prior
    )


def test_a_mean_is_tested_by_flipping_signs():
    y, X, prior = (
        np.array([1.2, 0.3, -0.4, 2.0, 0.9]),
        np.ones((5, 1)),
        (np.ones(1), np.eye(1), 1.0),
    )
    test = fabjax.fab_test(y, X, Prior(*prior), method="permutation", draws=50_000)
    assert_matches_enumeration(
        test, np.array(list(itertools.product([1, -1], repeat=5))) * y, X, prior
    )


@pytest.mark.large
def test_permutations_hold_the_level_under_skewed_errors():
    rng = np.random.default_rng(4)
    X, prior = np.exp(2 * rng.normal(size=(10, 1))), Prior([1.0], [[0.1]], 1.0)
    found = [
        fabjax.fab_test(y, X, prior, np.ones(10), method="permutation", draws=99, seed=seed).pvalue
        for seed, y in enumerate(np.exp(2 * rng.normal(size=(800, 10))))
    ]
    assert stats.binomtest(int(np.sum(np.array(found) <= 0.05)), 800, 0.05).pvalue > 0.01
