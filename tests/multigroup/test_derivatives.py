import jax
import numpy as np
import pandas as pd
import pytest

import fabjax
from fabjax.core.variances import FoldedNormal, InverseGamma
from fabjax.multigroup.likelihood import Parameters, WhitenedGroups, likelihood_and_slopes
from tests import oracles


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


@pytest.mark.parametrize("sd", [0.0, 0.7], ids=["singular", "interior"])
def test_the_fit_is_differentiable_in_the_data(sd):
    data, rng = oracles.simulate_table(2, 25, 8, (1.0, -1.0), sd), np.random.default_rng(0)
    y, X = data["y"].reshape(25, 8), np.stack([data["x0"], data["x1"]], 1).reshape(25, 8, 2)
    values, slopes = _blend(y, X)
    for index, move in enumerate(rng.normal(size=each.shape) * 1e-3 for each in (y, X)):
        up, down = (
            _blend(*[each + s * move if j == index else each for j, each in enumerate((y, X))])[0][
                0
            ]
            for s in (1, -1)
        )
        assert (up - down) / 2 == pytest.approx(float(np.sum(slopes[index] * move)), rel=0.01)
    assert not slopes[0][0].any()
    expected = fabjax.fit_linking_model("y ~ 0 + x0 + x1", pd.DataFrame(data).query("g > 0"), "g")
    assert expected.singular == (sd == 0)
    np.testing.assert_allclose(values[1].cov, expected.prior.cov, atol=1e-5)


@jax.jit
def _blend(y, X):
    def blend(y, X):
        prior = fabjax.fit_prior(y, X, np.arange(25) > 0)
        return prior.mean[0] + 3 * prior.cov.sum() + prior.variance, prior

    return jax.value_and_grad(blend, (0, 1), has_aux=True)(y, X)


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
