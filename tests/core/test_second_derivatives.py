"""Second derivatives of p-values, critical values and power."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import fabjax
from fabjax import Prior
from tests import oracles

pytestmark = pytest.mark.large

ORIGIN = np.zeros(4)


def moved_prior(t, mean, cov, variance):
    return Prior(mean * (1 + t[0]) + t[1], cov * jnp.exp(t[2]), variance)


def pvalue(t, draws, y, X, *prior):
    return fabjax.fab_pvalue(y + t[3] * X[:, 0], X, moved_prior(t, *prior), draws=draws)


def critical_value(t, draws, y, X, *prior):
    return fabjax.critical_value(X, moved_prior(t, *prior), 0.05 * jnp.exp(t[3]), draws=draws)


def expected_power(t, draws, y, X, mean, cov, variance):
    truth = Prior(mean * (0.8 + t[3]), cov * jnp.exp(t[3]), variance)
    return fabjax.expected_power(X, truth, moved_prior(t, mean, cov, variance), draws=draws)


@functools.cache
def hessian_of(function):
    return jax.jit(jax.hessian(function))


@pytest.mark.parametrize(
    ("function", "rank"),
    [
        (pvalue, 1),
        (pvalue, 3),
        (pvalue, 8),
        (critical_value, 3),
        (expected_power, 1),
        (expected_power, 3),
    ],
)
def test_hessians_match_differences_of_the_gradient(function, rank):
    """The differences take a finer rule, since they magnify the gradient's own error."""
    gradient, tried = jax.jit(jax.value_and_grad(function)), 0
    for seed in range(5):
        problem = oracles.random_problem(seed, rank + 6, rank, 1.5)
        if function is pvalue and gradient(ORIGIN, 2**18, *problem)[0] > 0.2:
            continue
        up, down = (
            np.array([gradient(step * each, 2**20, *problem)[1] for each in np.eye(4)])
            for step in (0.003, -0.003)
        )
        right, found = (up - down).T / 0.006, hessian_of(function)(ORIGIN, None, *problem)
        assert np.linalg.norm(found - right) < 0.03 * np.linalg.norm(right)
        tried += 1
    assert tried >= 2


@pytest.mark.parametrize("rank", [pytest.param(1, marks=pytest.mark.oldest), 3, 8])
def test_the_curvature_under_a_g_prior_is_the_f_tests(rank):
    y, X, *_ = oracles.random_problem(1, rank + 6, rank, 0)
    y = y + 6 * X[:, 0]
    down, here, up = (oracles.f_pvalue(y + step * X[:, 0], X) for step in (-1e-3, 0, 1e-3))
    found = hessian_of(pvalue)(ORIGIN, None, y, X, np.zeros(rank), np.linalg.inv(X.T @ X), 1.0)
    assert float(found[3, 3]) == pytest.approx((up - 2 * here + down) / 1e-6, rel=0.01)


def test_every_mode_agrees_under_vmap_and_an_odd_group_stays_finite():
    y, X, mean, cov, _ = oracles.random_problem(4, 9, 1, 2)
    rows = np.arange(9) < np.array([[9], [7], [1]])

    def log_p(t, where):
        prior = fabjax.hedged_prior(X, moved_prior(t, mean, cov, 1.0), 0.1)
        return fabjax.fab_pvalue(y + t[3] * X[:, 0], X, prior, where=where, log=True)

    modes = (jax.jacfwd, jax.jacrev)
    first, *others = (
        jax.jit(jax.vmap(outer(inner(log_p)), (None, 0)))(ORIGIN, rows)
        for outer in modes
        for inner in modes
    )
    assert np.isfinite(first).all()
    assert np.abs(first[:2, 3, 3]).min() > 1e-3
    for other in others:
        np.testing.assert_allclose(other, first, rtol=1e-7, atol=1e-10)


def test_a_third_derivative_is_refused():
    problem = oracles.random_problem(0, 7, 1)
    with pytest.raises(TypeError, match="second derivatives only"):
        jax.eval_shape(jax.jacfwd(jax.hessian(pvalue)), ORIGIN, 4096, *problem)
