"""The fits that run side by side, against the same fits made one at a time from the rows."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import fabjax

GROUPS, ROWS = 25, 6
pytestmark = pytest.mark.large


def table(kind, size=3, rows=ROWS, groups=GROUPS):
    random = np.random.default_rng(0)
    X = random.normal(size=(groups, rows, size))
    if kind == "lower rank":
        X[::3, :, -1], X[1] = X[::3, :, 0], 0
    if kind == "nearly collinear":
        X[::3, :, -1] = X[::3, :, 0] + 1e-5 * X[::3, :, -1]
    if kind == "uneven":
        X *= np.geomspace(0.01, 100, groups)[:, None, None]
    spread = 0 if kind == "singular" else 0.7
    theta = random.normal(1e6 if kind == "far from the null" else 1, spread, (groups, size, 1))
    return (X @ theta)[..., 0] + random.normal(size=(groups, rows)), X


def assert_same_fits(y, X, groups, tolerance):
    summaries = fabjax.summarise(y, X)
    found = fabjax.held_out_priors(summaries, "loo")
    for group in groups:
        alone = fabjax.fit_prior(summaries, where=np.arange(len(y)) != group)
        for ours, theirs in zip(*map(jax.tree.leaves, (found, alone)), strict=True):
            np.testing.assert_allclose(ours[group], theirs, rtol=0, atol=tolerance)


@pytest.mark.oldest
@pytest.mark.parametrize(
    "kind", ["usual", "singular", "lower rank", "nearly collinear", "uneven", "far from the null"]
)
def test_each_fit_is_that_of_the_other_groups(kind):
    assert_same_fits(*table(kind), range(GROUPS), 1e-4)


def test_so_it_is_with_twenty_coefficients_and_in_float32():
    assert_same_fits(*table("usual", 20, 30, 40), [0, 39], 1e-4)
    assert_same_fits(*(each.astype("float32") for each in table("usual")), [0, 7], 1e-2)


@pytest.mark.parametrize("kind", ["usual", "lower rank"])
def test_a_groups_own_responses_change_no_digit_of_its_prior(kind):
    y, X = table(kind)
    changed = np.stack([y] * 4)
    changed[1:, 4] = y[4] * np.array([[-3], [1e40], [np.nan]])
    priors = jax.vmap(lambda y: fabjax.held_out_priors(fabjax.summarise(y, X)))(changed)
    for field in jax.tree.leaves(priors):
        assert jnp.isfinite(field[:, 4]).all() and (field[:, 4] == field[0, 4]).all()


def test_the_gradient_matches_differences():
    y, X = table("usual")

    @jax.jit
    @jax.value_and_grad
    def spread(y):
        return fabjax.held_out_priors(fabjax.summarise(y, X)).cov[4].trace()

    slopes, step = spread(y)[1], np.random.default_rng(1).normal(size=y.shape)
    difference = (spread(y + 0.01 * step)[0] - spread(y - 0.01 * step)[0]) / 0.02
    assert not slopes[4].any()
    np.testing.assert_allclose((slopes * step).sum(), difference, rtol=5e-3)


def test_under_a_variance_model_they_are_the_same_fits_and_see_nothing_of_their_group():
    y, X = table("usual", size=1)

    @jax.jit
    @functools.partial(jax.value_and_grad, has_aux=True)
    def spread(y):
        priors = fabjax.held_out_priors(fabjax.summarise(y, X), variances="inverse-gamma")
        return priors.cov[4].trace(), priors.mean[4]

    (cov, mean), slopes = spread(y)
    alone = fabjax.fit_prior(y, X, np.arange(GROUPS) != 4, variances="inverse-gamma")
    np.testing.assert_allclose([cov, *mean], [alone.cov.trace(), *alone.mean], rtol=0, atol=1e-4)
    step = 0.01 * np.random.default_rng(1).normal(size=y.shape)
    difference = (spread(y + step)[0][0] - spread(y - step)[0][0]) / 2
    np.testing.assert_allclose((slopes * step).sum(), difference, rtol=5e-3)
    assert not slopes[4].any()
    for factor in (-3, 1e40, np.nan):
        changed = y * np.where(np.arange(GROUPS) == 4, factor, 1)[:, None]
        jax.tree.map(np.testing.assert_array_equal, spread(changed)[0], (cov, mean))
