"""Estimates as arrays, most of them with known covariances."""

import jax
import numpy as np
import pytest
from scipy import stats

import fabjax
from fabjax import Prior


def draw(size, count=12):
    rng = np.random.default_rng(size)
    roots = rng.normal(size=(count, size, size + 2))
    return rng.normal(1, 2, size=(count, size)), roots @ roots.mT / size


@pytest.mark.large
@pytest.mark.parametrize("size", [2, 3, 5])
def test_a_g_prior_at_zero_gives_the_chi_squared_test(size):
    estimates, covs = draw(size)
    lengths = (estimates * np.linalg.solve(covs, estimates[..., None])[..., 0]).sum(1)
    squares = np.geomspace(0.3, 160, 12)
    estimates *= np.sqrt(squares / lengths)[:, None]
    expected, summaries = stats.chi2.sf(squares, size), fabjax.summarise_estimates(estimates, covs)
    for nudge in (0, 1e-9):  # The second takes the general route.
        prior = Prior(np.full(size, nudge), 2 * covs, 1.0)
        found = fabjax.group_pvalues(summaries, prior, key=jax.random.key(0))
        allowed = 1e-5 * expected + (4 * found.p_fab_error if nudge else 0)
        assert (abs(found.p_fab - expected) <= allowed).all()
        assert (found.p_fab_error < 0.05 * expected).all()
    np.testing.assert_allclose(found.p_f, expected, rtol=1e-5)


@pytest.mark.large
def test_the_likelihood_is_that_of_the_estimates_and_a_bad_cov_stands_alone():
    estimates, covs = draw(2)
    prior = Prior([1.0, 0.5], np.eye(2), 1.0)
    expected = [
        stats.multivariate_normal.logpdf(each, prior.mean, cov + prior.cov)
        for each, cov in zip(estimates, covs, strict=True)
    ]
    covs[0], covs[1, 0, 0], estimates[2, 1] = 1, -1, np.nan

    def each(estimates, covs):
        return fabjax.marginal_log_likelihood(fabjax.summarise_estimates(estimates, covs), prior)

    np.testing.assert_allclose(each(estimates, covs), [np.nan] * 3 + expected[3:])
    slopes = jax.jit(jax.grad(lambda *both: each(*both)[3:].sum(), (0, 1)))(estimates, covs)
    assert all(np.isfinite(each).all() for each in slopes)


@pytest.mark.large
def test_the_procedure_works_under_jit_vmap_and_grad():
    estimates, covs = draw(1)

    def log_p(estimates, covs):
        summaries = fabjax.summarise_estimates(estimates, covs)
        return fabjax.group_pvalues(summaries, fabjax.held_out_priors(summaries)).log_p_fab[0]

    steps = np.random.default_rng(0).normal(size=(2, 12, 1))
    moves = np.multiply.outer([0, 1e-3, -1e-3], steps)
    work = jax.jit(jax.vmap(jax.value_and_grad(log_p, (0, 1))))
    values, slopes = jax.device_get(work(estimates + moves[:, 0], covs + moves[:, 1, ..., None]))
    table = fabjax.estimates_test({"e": estimates[:, 0], "v": covs.ravel()}, "e", "sqrt(v)").table
    assert np.exp(values[0]) == pytest.approx(table.p_fab[0], rel=1e-5)
    change = slopes[0][0].ravel() @ steps[0].ravel() + slopes[1][0].ravel() @ steps[1].ravel()
    assert change == pytest.approx((values[1] - values[2]) / 2e-3, rel=0.01)


def test_with_degrees_of_freedom_they_are_the_summaries_of_the_rows():
    y = np.random.default_rng(0).normal(1, 2, (12, 6))
    prior, covs = Prior([1.0], [[0.5]], 3.0), y.var(1, ddof=1)[:, None, None] / 6
    df = np.append(np.full(11, 5), 0)

    def each(covs):
        summaries = fabjax.summarise_estimates(y.mean(1, keepdims=True), covs, df, 6)
        return fabjax.marginal_log_likelihood(summaries, prior)

    expected = stats.multivariate_normal.logpdf(y, np.ones(6), 3 * np.eye(6) + 0.5)
    np.testing.assert_allclose(each(covs), [*expected[:11], np.nan])
    slopes = jax.jit(jax.grad(lambda covs: each(covs)[:11].sum()))(covs)
    np.testing.assert_allclose(slopes.ravel(), -df * 6 / (2 * 3))


@pytest.mark.parametrize(
    ("size", "options", "message"),
    [(1, {"size": 4}, "needs df"), (2, {"df": 4}, "one coefficient"), (1, {"df": [1, 2]}, "shape")],
)
def test_bad_degrees_of_freedom_are_named(size, options, message):
    with pytest.raises(fabjax.InputError, match=message):
        fabjax.summarise_estimates(*draw(size), **options)
