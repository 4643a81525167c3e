import jax
import numpy as np
import pytest
from scipy import stats

import fabjax
from fabjax import InverseGamma, Prior
from tests import oracles
from tests.oracles import large


@pytest.mark.oldest
@pytest.mark.parametrize(("n", "p"), [(2, 1), (12, 1), large(4, 3), large(15, 3), large(500, 3)])
@pytest.mark.parametrize(("effect", "alpha"), [(0, 0.05), (2.5, 0.05), (5, 1e-4), (1, 0.6)])
def test_power_matches_the_noncentral_f_and_t(n, p, effect, alpha):
    _, X, mean, cov, _ = oracles.random_problem(n, n, p)
    beta = mean * effect * 2 / np.linalg.norm(X @ mean)
    f = stats.ncf.sf(stats.f.isf(alpha, p, n - p), p, n - p, effect**2 + 1e-12)
    t = stats.nct.sf(stats.t.isf(alpha, n - 1), n - 1, effect)
    padded, where = oracles.lengthened(500, X)

    def power(function, *aim):
        return function(padded, beta, 4.0, *aim, alpha, where=where)

    for nudge in (0, 1e-9):
        round_prior = Prior(nudge * mean, np.linalg.inv(X.T @ X), 1.0)
        assert power(fabjax.power, round_prior) == pytest.approx(f, abs=1e-3)
        assert power(fabjax.power, Prior(mean, nudge * cov, 1.0)) == pytest.approx(t, abs=1e-3)
    if p == 3:
        assert power(fabjax.f_power) == pytest.approx(f, abs=1e-3)
        assert power(fabjax.cone_power, mean) == pytest.approx(t, abs=1e-3)


@pytest.mark.large
def test_a_traced_design_of_rank_one_has_the_power_of_the_t_test():
    column = np.linspace(1, 2, 12)
    X = np.outer(column / np.linalg.norm(column), [1, 2, -1])
    prior = Prior(np.zeros(3), np.eye(3), 1.0)
    nudged = Prior(np.full(3, 1e-9), np.eye(3), 1.0)
    found = jax.jit(fabjax.power)
    expected = stats.ncf.sf(stats.f.isf(0.05, 1, 11), 1, 11, 4)
    for each in (prior, nudged):
        assert found(X, np.array([2.0, 0, 0]), 1.0, each) == pytest.approx(expected, abs=1e-4)


@pytest.mark.large
def test_power_without_residual_degrees_of_freedom():
    beta = np.array([2.0, 1.0, 2.0])
    expected = stats.nct.sf(stats.t.isf(0.05, 2), 2, 3)
    prior = Prior(beta, 1e-9 * np.eye(3), 1.0)
    assert fabjax.power(np.eye(3), beta, 1.0, prior) == pytest.approx(expected, abs=1e-3)
    assert fabjax.f_power(np.eye(3), beta, 1.0) == 0


@pytest.mark.parametrize(("n", "p"), [(12, 1), (8, 2), (15, 3), (6, 3)])
@pytest.mark.parametrize("seed", [1, 2])
@pytest.mark.large
def test_power_under_a_general_cov_is_within_the_manuals_bound(n, p, seed):
    _, X, *prior = oracles.random_problem(seed, n, p)
    mean, cov, _ = prior
    for truth in ((mean / 2, 2 * cov, 1.0), (np.linspace(3, -1, p), 0 * cov, 1.5)):
        found = fabjax.expected_power(X, Prior(*truth), Prior(*prior), 0.1)
        assert abs(found - oracles.quasi_random_power(X, truth, prior, 0.1)) < 1e-3


@pytest.mark.parametrize("p", [3, 5])
@pytest.mark.large
def test_critical_value_and_expected_power_match_simulation(p):
    _, X, mean, cov, variance = oracles.random_problem(1, 12, p)
    prior, rng = Prior(mean, cov, variance), np.random.default_rng(0)
    critical = fabjax.critical_value(X, prior, 0.1)
    noise = rng.normal(size=(20_000, 12))
    signal = rng.multivariate_normal(mean / 2, 2 * cov, 20_000) @ X.T
    power = fabjax.expected_power(X, Prior(mean / 2, 2 * cov, 1.0), prior, 0.1)
    for y, expected in ((noise, 0.1), (noise + signal, power)):
        rejected = oracles.log_ratio(y, X, mean, cov, variance) >= critical
        assert abs(rejected.mean() - expected) < 4 * stats.sem(rejected)


@pytest.mark.parametrize("scale", ["log-lr", "fab", "afab"])
@pytest.mark.large
def test_a_statistic_is_critical_at_its_own_pvalue(scale):
    y, X, *parts = oracles.random_problem(2, 12, 1, 2)
    prior, statistic = Prior(*parts), "afab" if scale == "afab" else "fab"
    observed = (
        fabjax.log_likelihood_ratio(y, X, prior)
        if scale == "log-lr"
        else fabjax.fab_statistic(y, X, prior, scale)
    )
    p = fabjax.fab_test(y, X, prior, statistic=statistic).pvalue
    assert fabjax.critical_value(X, prior, p, scale=scale) == pytest.approx(
        float(observed), abs=1e-5
    )


@pytest.mark.large
def test_the_level_holds_under_a_variance_model():
    prior = Prior([1.0], [[0.3]], InverseGamma(3.0, 2.0))
    assert fabjax.power(np.ones(9), [0.0], InverseGamma(2.0, 5.0), prior) == pytest.approx(
        0.05, abs=1e-5
    )


def test_a_test_that_cannot_reject_has_no_power():
    assert fabjax.power(np.ones(1), [3.0], 1.0, Prior([1.0], [[1.0]], 1.0)) == 0
    assert fabjax.critical_value(np.ones(12), Prior([0.0], [[0.0]], 1.0)) == np.inf


@pytest.mark.large
def test_the_hedge_costs_little_and_sees_the_other_side():
    X, prior = np.eye(15, 3), Prior([2.0, 0, 0], 0.1 * np.eye(3), 1.0)
    hedged = fabjax.hedged_prior(X, prior, 0.1)
    assert (
        0 < fabjax.expected_power(X, prior, prior) - fabjax.expected_power(X, prior, hedged) < 0.015
    )
    assert fabjax.power(X, [-5.0, 0, 0], 1.0, prior) < 1e-3
    assert fabjax.power(X, [-5.0, 0, 0], 1.0, hedged) >= 0.55
