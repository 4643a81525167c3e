import jax
import numpy as np
import pytest
from scipy import special, stats

import fabjax
from fabjax import EmpiricalVariance, FoldedNormal, InverseGamma, Mixture, Prior
from tests import oracles

Y, X, MEAN, COV, VARIANCE = oracles.random_problem(0, 15, 3)


@jax.jit
def both_statistics(y, X, where, prior):
    functions = fabjax.fab_statistic, fabjax.log_likelihood_ratio
    return [function(y, X, prior, where=where) for function in functions]


@pytest.mark.parametrize("case", oracles.CASES, ids=lambda case: case["name"])
def test_statistics_match_the_reference(case):
    X, prior = oracles.widened(case["X"], Prior(case["mean"], case["cov"], case["variance"]), 20)
    found = both_statistics(*oracles.lengthened(120, case["y"], X), prior)
    expected = case["fab_statistic"], case["log_likelihood_ratio"]
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-9)


@pytest.mark.large
def test_mixture_ratios_match_the_reference():
    cases = [case for case in oracles.CASES if "log_likelihood_ratio_inverse_gamma" in case]
    assert len(cases) == 3
    for case in cases:
        variance = case["variance"]
        models = {
            "inverse_gamma": InverseGamma(4, 3 * variance),
            "folded_normal": FoldedNormal(0.2, 1.3, variance),
        }
        for name, model in models.items():
            prior = Prior(case["mean"], case["cov"], model)
            found = fabjax.log_likelihood_ratio(case["y"], case["X"], prior)
            assert found == pytest.approx(case[f"log_likelihood_ratio_{name}"], abs=1e-4)


def test_an_inverse_gamma_of_huge_shape_is_a_constant_variance():
    prior = Prior(MEAN, COV, InverseGamma(1e9, 1e9 * VARIANCE))
    expected = oracles.log_ratio(Y, X, MEAN, COV, VARIANCE)
    assert fabjax.log_likelihood_ratio(Y, X, prior) == pytest.approx(expected, abs=1e-7)


@pytest.mark.large
@pytest.mark.parametrize(
    "variance",
    [1.5, InverseGamma(4.0, 4.0), FoldedNormal(0.2, 1.3, 2.0), EmpiricalVariance([1, 2, 4])],
)
def test_the_ratio_has_null_mean_one(variance):
    y = np.random.default_rng(1).normal(size=(10_000, 15))
    prior = Prior(MEAN / 4, COV / 8, variance)
    ratios = np.exp(jax.vmap(fabjax.log_likelihood_ratio, (0, None, None))(y, X, prior))
    assert abs(ratios.mean() - 1) < 4 * stats.sem(ratios) < 0.1


def test_a_mixture_adds_the_ratios_of_its_parts():
    parts = [(MEAN, COV, VARIANCE), (-MEAN, 0 * COV, 2.0)]
    expected = special.logsumexp([oracles.log_ratio(Y, X, *part) for part in parts], b=[0.75, 0.25])
    prior = Mixture([Prior(*part) for part in parts], [3, 1])
    assert fabjax.log_likelihood_ratio(Y, X, prior) == pytest.approx(expected, abs=1e-9)


def test_the_approximate_statistic_follows_the_paper():
    u, precision = Y / np.linalg.norm(Y), np.linalg.inv(X @ COV @ X.T + VARIANCE * np.eye(15))
    x = np.sqrt(u @ precision @ u)
    r = u @ precision @ X @ MEAN / x
    found = fabjax.fab_statistic(Y, X, Prior(MEAN, COV, VARIANCE), "afab")
    assert found == pytest.approx(r * r / 4 + np.sqrt(15) * r - 15 * np.log(x), abs=1e-10)


def test_the_g_prior_of_a_rank_deficient_design_projects():
    design = np.column_stack([X[:, 0], 1e6 * X[:, 0], X[:, 1]])
    cov = fabjax.g_prior(design, 0.0, 2.0).cov
    np.testing.assert_allclose(
        design @ cov @ design.T, 2 * X[:, :2] @ np.linalg.pinv(X[:, :2]), atol=1e-12
    )


@pytest.mark.parametrize("scale", [1e-200, 1e200])
def test_the_scale_of_y_does_not_matter(scale):
    found = fabjax.log_likelihood_ratio(Y * scale, X, Prior(MEAN, COV, VARIANCE))
    assert found == pytest.approx(oracles.log_ratio(Y, X, MEAN, COV, VARIANCE), abs=1e-10)
