import numpy as np
import pandas as pd
import pytest
from scipy import stats

import fabjax
from tests import oracles
from tests.oracles import large


@pytest.mark.parametrize("options", [{}, large({"hedge": 0.1})])
def test_an_intervals_ends_have_p_equal_to_alpha(options):
    data = oracles.simulate_table(0, 20, 5)
    result = fabjax.multigroup_test(
        "y ~ x0", data, "g", "2 * x0 = 1", intervals=True, alpha=0.1, **options
    )
    for row in result.table.iloc[:6].itertuples():
        np.testing.assert_allclose(
            result.pvalue_at(row.group, [row.ci_low, row.ci_high]), 0.1, rtol=1e-5
        )
        direct = fabjax.multigroup_test("y ~ x0", data, "g", ([[0, 2]], [row.ci_low]), **options)
        assert direct.table.p_fab[row.Index] == pytest.approx(0.1, rel=1e-4)
        line = stats.linregress(*(data[name][data["g"] == row.group] for name in ("x0", "y")))
        expected = stats.t.interval(0.9, 3, 2 * line.slope, 2 * line.stderr)
        np.testing.assert_allclose(
            [row.t_low, row.t_high, row.estimate], [*expected, 2 * line.slope]
        )


@pytest.mark.parametrize("truth", [0.0, 6.0], ids=["near the prior's mean", "far from it"])
def test_coverage_is_nominal(truth):
    rng = np.random.default_rng(1)
    past = {
        "g": np.repeat(np.arange(40), 4),
        "y": np.repeat(rng.normal(0, 0.4, 40), 4) + rng.normal(size=160),
    }
    new = {"g": np.repeat(np.arange(4000) + 100, 4), "y": truth + rng.normal(size=16_000)}
    table = fabjax.fit_linking_model("y ~ 1", past, "g").test(new, intervals=True).table
    covered = (table.ci_low <= truth) & (truth <= table.ci_high)
    assert stats.binomtest(int(covered.sum()), 4000, 0.95).pvalue > 0.01


@pytest.mark.large
def test_a_set_with_a_gap_is_reported_as_its_hull():
    data = pd.DataFrame(oracles.simulate_table(2, 30, 4, (0.0,), sd=0.0))
    data["y"] += np.where(data.g == 0, 3, 0) * data.x0
    result = fabjax.multigroup_test("y ~ x0", data, "g", intervals=True, hedge=0.01)
    for row in result.table.itertuples():
        width = row.ci_high - row.ci_low
        values = np.linspace(row.ci_low - width, row.ci_high + width, 500)
        accepted = result.pvalue_at(row.group, values) > 0.05
        inside = (values > row.ci_low) & (values < row.ci_high)
        assert not (accepted & ~inside).any()
        assert ("hull" in row.status) == (inside & ~accepted).any()


def test_the_pvalue_function_of_two_coefficients(hsb, hsb_result):
    found = hsb_result.pvalue_at(1224, [[0, 0], [-3, 2]])
    moved = ([[0, 0, 1, 0], [0, 0, 0, 1]], [-3, 2])
    expected = fabjax.multigroup_test(
        "math ~ ses + minority + sex", hsb, "school", moved
    ).table.p_fab[0]
    np.testing.assert_allclose(found, [hsb_result.table.p_fab[0], expected], rtol=1e-4)


@pytest.mark.parametrize("scale", [1e-200, 1e200])
def test_a_group_of_extreme_scale_keeps_a_sound_interval(scale):
    y = np.random.default_rng(0).normal(size=36)
    y[:3] = np.array([1, 2, 5]) * scale
    data = {"g": np.repeat(np.arange(12), 3), "y": y}
    result = fabjax.multigroup_test("y ~ 1", data, "g", intervals=True)
    row = result.table.iloc[0]
    assert row.ci_low < row.estimate < row.ci_high
    assert result.pvalue_at(0, -100 * max(scale, 1)) < 1e-3
