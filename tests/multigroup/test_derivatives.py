import jax
import numpy as np
import pandas as pd
import pytest

import fabjax
from fabjax.core.variances import FoldedNormal, InverseGamma
from fabjax.multigroup.likelihood import Parameters, WhitenedGroups, likelihood_and_slopes
from tests import oracles


@pytest.mark.large
@pytest.mark.parametrize("model", [None, InverseGamma, FoldedNormal])
def test_the_written_gradient_is_the_likelihoods(model):
    rng = np.random.default_rng(0)
    shapes = [(2, 2, 7), (2, 7)]
    groups = WhitenedGroups(
        *map(rng.standard_normal, shapes),
        rng.uniform(1, 9, 7),
        np.full(7, 6.0),
        np.full(7, 2.0),
        rng.normal(size=(1, 7)),
    )
    at = Parameters(np.ones((1, 2)), np.eye(2) + 0.3, np.float64(0.2), np.float64(0.5))
    move = Parameters(np.array([[1, -2.0]]), np.eye(2) - 0.4, 0.7, -0.6)
    both = jax.jit(
        lambda step: likelihood_and_slopes(
            jax.tree.map(lambda a, b: a + step * b, at, move), groups, model
        )
    )
    slope = sum(np.sum(a * b) for a, b in zip(both(0.0)[1], move, strict=True))
    assert slope == pytest.approx(float(both(1e-5)[0] - both(-1e-5)[0]) / 2e-5, rel=1e-6)


@jax.jit
@jax.value_and_grad
def _first_log_p(data, where):
    summaries = fabjax.summarise(*data, where)
    return fabjax.group_pvalues(summaries, fabjax.held_out_priors(summaries)).log_p_fab[0]


@pytest.mark.parametrize("sd", [0.0, 0.7], ids=["singular", "interior"])
@pytest.mark.large
def test_the_gradient_through_the_held_out_fit(sd):
    data, rng = oracles.simulate_table(2, 18, 12, (0.7, -0.7), sd), np.random.default_rng(0)
    where = np.arange(12) < 12 - np.arange(18)[:, None] % 4
    where[-1] = False
    others = pd.DataFrame(data)[where.ravel()].query("g > 0")
    assert fabjax.fit_linking_model("y ~ 0 + x0 + x1", others, "g").singular == (sd == 0)
    y, X = data["y"].reshape(18, 12), np.stack([data["x0"], data["x1"]], 1).reshape(18, 12, 2)
    value, slopes = _first_log_p((y, X), where)
    for moves in (slopes, (rng.normal(size=y.shape), 0 * X), (0 * y, rng.normal(size=X.shape))):
        dy, dX = (np.concatenate([0 * each[:1], each[1:]]) for each in moves)
        step = 0.02 / np.hypot(np.linalg.norm(dy), np.linalg.norm(dX))
        up, down = (_first_log_p((y + s * dy, X + s * dX), where)[0] for s in (step, -step))
        slope = np.sum(slopes[0] * dy) + np.sum(slopes[1] * dX)
        length = np.hypot(
            *(np.linalg.norm(s[1:]) * d.any() for s, d in zip(slopes, (dy, dX), strict=True))
        )
        assert abs((up - down) / 2 - step * slope) <= 0.01 * 0.02 * length

    y[~where], X[~where] = np.nan, np.inf
    jax.tree.map(np.testing.assert_array_equal, _first_log_p((y, X), where), (value, slopes))
    assert all(np.isfinite(slope).all() and not slope[~where].any() for slope in slopes)


@pytest.mark.large
def test_influence_is_the_length_of_the_gradient():
    data = pd.DataFrame(oracles.simulate_table(3, 12, 4))
    result = fabjax.multigroup_test("y ~ x0", data, "g")
    leaned_on, influence = result.influence(2).iloc[0]
    slopes = []
    for row in np.flatnonzero(data.g == leaned_on):
        ends = [
            fabjax.multigroup_test(
                "y ~ x0", data.assign(y=data.y + s * (data.index == row)), "g"
            ).table.p_fab[2]
            for s in (0.01, -0.01)
        ]
        slopes.append(np.log(ends[0] / ends[1]) / 0.02)
    rss = sum(np.polyfit(rows.x0, rows.y, 1, full=True)[1][0] for _, rows in data.groupby("g"))
    assert influence == pytest.approx(np.linalg.norm(slopes) * np.sqrt(rss / 24), rel=0.01)
