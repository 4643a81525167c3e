import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats
from statsmodels.stats.oneway import anova_oneway

import fabjax
from tests import oracles

DATA = pd.DataFrame(oracles.simulate_table(0))


@pytest.mark.parametrize(
    ("groups", "hypothesis", "restriction"),
    [
        (["3", "5"], "x0", "C(g)[3]:x0 = C(g)[5]:x0"),
        ([3, 5, 8], None, "C(g)[3]:x0 = C(g)[5]:x0 = C(g)[8]:x0"),
        ([5, 3], "x0@5 = 2 * x0@3 + 1", "C(g)[5]:x0 = 2 * C(g)[3]:x0 + 1"),
        ([3, 5], ([[1, 0, -1, 0]], [0.5]), "C(g)[3] - C(g)[5] = 0.5"),
    ],
)
def test_the_f_test_matches_statsmodels(groups, hypothesis, restriction):
    found = fabjax.compare_groups("y ~ x0", DATA, "g", groups, hypothesis)
    fit = smf.ols("y ~ 0 + C(g) + C(g):x0", DATA[DATA.g.isin(list(map(int, groups)))]).fit()
    expected = fit.f_test(restriction)
    np.testing.assert_allclose(
        [found.f_statistic, found.f_pvalue], [expected.fvalue, expected.pvalue]
    )
    assert 0 < found.pvalue <= 1


def test_the_prior_comes_from_the_other_groups():
    found = fabjax.compare_groups("y ~ x0", DATA, "g", [3, 5], "x0@3 = 2 * x0@5")
    rest = fabjax.fit_linking_model("y ~ x0", DATA[~DATA.g.isin([3, 5])], "g").prior
    np.testing.assert_allclose(
        [found.prior.mean[0], found.prior.cov[0, 0]], [-rest.mean[0], 5 * rest.cov[0, 0]], rtol=1e-5
    )


@pytest.mark.large
def test_the_level_holds():
    found = []
    for seed in range(200):
        data = oracles.simulate_table(seed, 8, 6, sd=0.0)
        data["y"] += data["x0"] * np.where(
            data["g"] == 0, 1, np.where(data["g"] == 1, 0, data["g"])
        )
        found.append(fabjax.compare_groups("y ~ x0", data, "g", [0, 1], "x0@0 = 2 * x0@1").pvalue)
    assert stats.kstest(found, "uniform").pvalue > 0.01


def test_without_other_groups_it_is_the_f_test():
    found = fabjax.compare_groups("y ~ x0", DATA[DATA.g < 2], "g", [0, 1])
    assert found.pvalue == found.f_pvalue
    assert "F-test used" in found.summary()


@pytest.mark.parametrize(
    ("groups", "options", "message"),
    [
        ([3, 399], {}, "Unknown group '399'. Did you mean '39'"),
        ([3, 3], {}, "listed twice"),
        ("35", {}, "two or more"),
        ([3, 5], {"hypothesis": "x0 = 1"}, "x0@"),
        ([3, 5], {"statistic": "cone"}, "no direction"),
    ],
)
def test_bad_input(groups, options, message):
    with pytest.raises(fabjax.InputError, match=message):
        fabjax.compare_groups("y ~ x0", DATA, "g", groups, **options)


def test_a_term_may_hold_an_equals_sign():
    found = fabjax.compare_groups("y ~ I(x0 >= 0)", DATA, "g", [0, 1], "I(x0 >= 0)")
    assert found.pvalue == fabjax.compare_groups("y ~ I(x0 >= 0)", DATA, "g", [0, 1]).pvalue


@pytest.mark.parametrize("count", [2, 4])
def test_groups_of_unequal_variance_get_welchs_test(count):
    rng, sizes = np.random.default_rng(0), [8, 40, 15, 20, 12, 12]
    samples = [rng.normal(0, 5 if k == 0 else 1, size) for k, size in enumerate(sizes)]
    data = pd.DataFrame({"g": np.repeat(range(6), sizes), "y": np.concatenate(samples)})
    shuffled, groups = data.sample(frac=1, random_state=0), range(count)[::-1]
    found = fabjax.compare_groups("y ~ 1", shuffled, "g", list(groups))
    expected = anova_oneway(samples[:count], use_var="unequal")
    assert found.status == "unequal variances: Welch's test used" and found.prior is None
    assert (found.pvalue, found.f_pvalue) == pytest.approx([expected.pvalue] * 2)
    assert (found.df_test, found.df_resid) == pytest.approx(expected.df)
    assert "share one error variance" not in found.summary()
