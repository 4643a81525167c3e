"""Draws, densities, posteriors and free parameters of priors, against scipy and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

import fabjax
from fabjax import DiscreteVariance, FoldedNormal, InverseGamma, Mixture, Prior, Status
from fabjax.core.priors.checks import check_prior
from tests import oracles

KEY = jax.random.key(0)


def random_prior(seed, size=3, rank=3, variance=1.5):
    rng = np.random.default_rng(seed)
    root = rng.normal(size=(size, rank))
    return Prior(rng.normal(size=size), root @ root.T, variance)


@settings(max_examples=12)
@given(st.integers(0, 99), st.integers(1, 3))
def test_draws_have_the_priors_moments_and_scipys_density(seed, rank):
    prior = random_prior(seed, rank=rank)
    draws = np.asarray(prior.sample(KEY, 20_000))
    size = np.trace(prior.cov)
    np.testing.assert_allclose(draws.mean(0), prior.mean, atol=0.03 * size**0.5)
    np.testing.assert_allclose(np.cov(draws.T), prior.cov, atol=0.04 * size)
    points = np.vstack([draws[:4], draws[:4] + 0.5])
    expected = stats.multivariate_normal(prior.mean, prior.cov, allow_singular=True).logpdf(points)
    np.testing.assert_allclose(prior.log_prob(points), expected, rtol=1e-7)


def test_units_do_not_matter_to_a_density():
    prior, units, points = random_prior(0), np.array([1e-12, 1, 1e9]), np.arange(24.0).reshape(8, 3)
    other = Prior(prior.mean * units, prior.cov * units * units[:, None], 1.0)
    expected = prior.log_prob(points) - np.log(units).sum()
    np.testing.assert_allclose(other.log_prob(points * units), expected, rtol=1e-10)


@pytest.mark.large
@pytest.mark.parametrize("size", [3, 20])
def test_a_stacked_mixture_under_jit_and_grad(size):
    parts, weights = (
        [random_prior(seed, size, 2 * size) for seed in (1, 2)],
        np.array([[1, 3], [1, 0]]),
    )
    mixture = Mixture(parts, weights)
    draws = np.asarray(jax.jit(lambda prior: prior.sample(KEY, (20_000,)))(mixture))
    means = weights / weights.sum(1, keepdims=True) @ [part.mean for part in parts]
    np.testing.assert_allclose(draws.mean(0), means, atol=0.05 * size**0.5)
    each = [stats.multivariate_normal(part.mean, part.cov).logpdf(draws[:5]) for part in parts]
    expected = special.logsumexp(np.stack(each, -1), -1, weights / weights.sum(1, keepdims=True))
    np.testing.assert_allclose(jax.jit(Mixture.log_prob)(mixture, draws[:5]), expected, rtol=1e-9)

    # Both derivatives are taken where the eigenvalues are all equal.
    prior, point = Prior(np.zeros(size), np.eye(size), 1.0), draws[0, 0]
    by_cov = jax.grad(lambda prior: prior.log_prob(point))(prior).cov
    np.testing.assert_allclose(by_cov, (np.outer(point, point) - np.eye(size)) / 2, atol=1e-9)
    product = jax.grad(lambda prior: prior.sample(KEY, 20_000)[:, :2].prod(1).mean())(prior)
    assert product.cov[0, 1] + product.cov[1, 0] == pytest.approx(1, abs=0.03)


def test_bad_arguments_are_named():
    prior, indefinite = random_prior(0), Prior(np.zeros(3), 1 - 2 * np.eye(3), 1.0)
    calls = {
        "last axis": lambda: prior.log_prob(np.zeros(2)),
        "whole number": lambda: prior.sample(KEY, -1),
        "semi-definite": lambda: indefinite.sample(KEY),
        "need shapes": lambda: Prior(np.zeros(2), np.eye(3), 1.0).sample(KEY),
        "not positive semi": lambda: fabjax.unconstrain(indefinite),
        "must be a Prior": lambda: fabjax.unconstrain([1.0]),
    }
    for message, call in calls.items():
        with pytest.raises(fabjax.InputError, match=message):
            call()


def test_any_free_numbers_give_a_valid_prior():
    variances = 2.0, InverseGamma(3, 4), FoldedNormal(-0.2, 1, 2), DiscreteVariance([1, 2], [0, 1])
    parts = [random_prior(rank, 3, rank, each) for rank, each in enumerate(variances)]
    prior = Mixture(parts, [0.5, 0, 0.25, 0.25])
    free, rebuild = fabjax.unconstrain(prior)
    rebuild, rng = jax.jit(rebuild), np.random.default_rng(0)
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=1e-12), rebuild(free), prior)
    for size in (1, 30, 1e6):
        moved = jax.tree.map(lambda leaf: size * rng.normal(size=leaf.shape), free)  # noqa: B023
        check_prior(rebuild(moved), 3)
    assert np.linalg.matrix_rank(free["priors"][0]["cov"]) == 3  # A cov of 0 must be able to grow.


@pytest.mark.large
def test_a_traced_indefinite_cov_gives_nan_everywhere():
    y, X, mean, _, _ = oracles.random_problem(0, 8, 2)
    good, summaries = Prior(mean, np.eye(2), 1.0), fabjax.summarise(y, X)

    @jax.jit
    def results(correlation):
        prior = Prior(mean, jnp.array([[1, correlation], [correlation, 1]]), 1.0)
        found = fabjax.group_pvalues(summaries, prior)
        one = Prior(mean[:1], (1 - correlation) * jnp.eye(1), 1.0)
        values = [
            found.p_fab, found.log_lr, fabjax.fab_pvalue(y, X, prior),
            fabjax.fab_statistic(y, X, prior), fabjax.log_likelihood_ratio(y, X, prior),
            fabjax.marginal_log_likelihood(summaries, prior),
            fabjax.posterior(summaries, prior)[0][0],
            prior.sample(KEY)[0], prior.log_prob(mean), fabjax.critical_value(X[:, :1], one),
            fabjax.group_intervals(fabjax.summarise(y, X[:, :1]), one)[0],
            fabjax.power(X[:, :1], [1.0], 1.0, fabjax.hedged_prior(X[:, :1], one)),
            fabjax.expected_power(X[:, :1], one, Prior(good.mean[:1], [[1.0]], 1.0)),
            fabjax.log_likelihood_ratio(y, X, Mixture([good, good], [1, 1 - correlation])),
        ]  # fmt: skip
        return jnp.stack(values), found.status, found.p_f

    assert np.isfinite(results(1.0)[0]).all()
    values, status, p_f = results(1.01)
    assert np.isnan(values).all() and status == Status.NO_PRIOR
    assert p_f == pytest.approx(oracles.f_pvalue(y, X))


def test_a_traced_indefinite_cov_spoils_its_own_gradient_alone():
    y, X = np.array([1.0, 3.0, 2.0]), np.ones((3, 1))
    slope = jax.grad(lambda cov: fabjax.log_likelihood_ratio(y, X, Prior([1.0], cov, 1.0)))
    found = jax.jit(jax.vmap(slope))(np.array([0.0, 1.0, -0.01]))
    assert np.isnan(found).tolist() == [False, False, True]


@pytest.mark.large
def test_the_posterior_is_bayes_rule():
    rng, prior = np.random.default_rng(0), random_prior(0)
    X, y = rng.normal(size=(2, 4, 2, 3)), rng.normal(size=(2, 4, 2))
    means, covs = fabjax.posterior(fabjax.summarise(y, X), prior)
    precision = np.linalg.inv(prior.cov)
    expected = np.linalg.inv(precision + X.mT @ X / 1.5)
    np.testing.assert_allclose(covs, expected, atol=1e-10)
    scores = precision @ prior.mean + np.einsum("...np,...n->...p", X, y) / 1.5
    np.testing.assert_allclose(means, (expected @ scores[..., None])[..., 0], atol=1e-10)
