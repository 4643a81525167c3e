"""The Monte Carlo shortcut judges each draw as the likelihood ratio does."""

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fabjax.core.null.counting.shortcut import make_shortcut, shortcut_hits
from fabjax.core.score.height import height
from fabjax.core.score.predictive import Predictive
from fabjax.core.score.scores import make_score
from tests import oracles


@jax.jit
def judged(mean, cov, n, rank, points, rest):
    """Whether the shortcut applies, and which points reach the score of the first."""
    score = make_score(Predictive(mean[:, None], cov[:, :, None], *np.zeros((2, 1)), (1,)), n, rank)
    shortcut = make_shortcut(score, height(score, points[:, 0], rest[0]).value)
    return shortcut.accurate, shortcut_hits(shortcut, points)


def applies_and_agrees(seed, df, rank, strength, spread, effect):
    rng, X = np.random.default_rng(seed), np.eye(rank + df, 3) * (np.arange(3) < rank)
    mean, root = strength * X[0] + 0.1 * strength * X.sum(0), X.T @ rng.normal(size=(len(X), 3))
    cov = spread**2 * root @ root.T / 3
    y = rng.normal(size=(600, len(X)))
    # Half of the draws are like the observed one, so that they straddle even a far threshold.
    y[:300] += effect * X @ mean
    u = y / np.linalg.norm(y, axis=1, keepdims=True)
    accurate, hits = judged(mean, cov, len(X), rank, (u @ X).T, (u[:, rank:] ** 2).sum(1))
    if accurate:
        excess = (ratios := oracles.log_ratio(y, X, mean, cov, 1.0)) - ratios[0]
        clear = abs(excess) > 1e-5 * min(strength + spread, 1)
        np.testing.assert_array_equal(hits[clear], excess[clear] > 0)
        assert hits[0]
    return accurate


@settings(max_examples=100)
@given(
    st.integers(0, 10**6),
    st.integers(2, 40),
    st.integers(1, 3),
    st.just(0.0) | st.floats(0.01, 20),
    st.just(0.0) | st.floats(0.01, 30),
    st.floats(-2, 2),
)
def test_it_agrees_wherever_it_applies(seed, df, rank, strength, spread, effect):
    applies_and_agrees(seed, df, rank, strength, spread, effect)


@pytest.mark.parametrize(("strength", "spread"), [(1, 0.5), (0, 2), (3, 0), (4, 0.3), (0.01, 0)])
def test_it_applies_to_usual_priors(strength, spread):
    assert applies_and_agrees(0, 12, 3, strength, spread, 1)


@pytest.mark.parametrize(("df", "strength", "spread"), [(0, 1, 1), (5, 0, 0), (5, 1e-6, 0)])
def test_it_leaves_scores_that_can_tie(df, strength, spread):
    assert not applies_and_agrees(0, df, 3, strength, spread, 1)
