import dataclasses
import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats

import fabjax
from fabjax import InputError, Prior
from tests import oracles

HSB = "math ~ ses + minority + sex"


def table_of(data, formula="y ~ x0", hypothesis=None, **options):
    return fabjax.multigroup_test(formula, data, "g", hypothesis, **options).table


@pytest.mark.parametrize(
    "change",
    [
        lambda d: d.assign(math=d.math * 1e6),
        lambda d: d.assign(math=d.math * 1e-6, ses=d.ses * 1e6),
        lambda d: d.assign(
            minority=pd.factorize(d.minority)[0] * 1e6, sex=pd.factorize(d.sex)[0] * 1e-6
        ),
        lambda d: d.assign(math=d.math + 1e8),
        lambda d: d.assign(ses=d.ses + 1e8),
        lambda d: d.assign(sex=pd.Categorical(d.sex, sorted(set(d.sex), reverse=True))),
    ],
    ids=["y units", "y and x units", "tested units", "y offset", "x offset", "baseline"],
)
def test_units_offsets_and_baselines_do_not_matter(hsb, hsb_result, change):
    table, before = (
        fabjax.multigroup_test(HSB, change(hsb), "school", "minority + sex").table,
        hsb_result.table,
    )
    assert table["df_test"].equals(before["df_test"])
    np.testing.assert_allclose(table["p_f"], before["p_f"], rtol=1e-6)
    allowed = table["p_fab_error"] + before["p_fab_error"]
    assert ((table["p_fab"] - before["p_fab"]).abs() <= allowed).sum() == 159


@pytest.mark.parametrize("hypothesis", ["x0 = x1", "x0 + 2 * x1 = 1", "x0 = 1, x1 = Intercept"])
def test_weighted_f_tests_match_statsmodels(hypothesis):
    data = pd.DataFrame(oracles.simulate_table(0, 70, 9, (1.0, 0.5)))
    data["w"] = np.random.default_rng(0).integers(1, 9, len(data)) * (np.arange(len(data)) % 50 > 0)
    result = fabjax.multigroup_test("y ~ x0 + x1", data, "g", hypothesis, weights="w")
    assert result.dropped == {"weight 0 in w": 13}
    for label, rows in data[(data.w > 0) & (data.g < 8)].groupby("g"):
        expected = smf.wls("y ~ x0 + x1", rows, weights=rows.w).fit().f_test(hypothesis)
        found = result.table.loc[label, ["f_statistic", "p_f"]].to_numpy(float)
        np.testing.assert_allclose(found, [expected.fvalue, expected.pvalue], rtol=1e-9)


def test_a_row_is_the_single_test_under_its_prior():
    data = pd.DataFrame(oracles.simulate_table(1))
    result = fabjax.multigroup_test("y ~ x0", data, "g", "x0 = 2", variance_inflation=3)
    plain = fabjax.multigroup_test("y ~ x0", data, "g", "x0 = 2").priors
    np.testing.assert_allclose(result.priors.variance, 3 * plain.variance)
    rows = data[data.g == 7]
    prior = Prior(plain.mean[7] - 2, plain.cov[7], 3 * plain.variance[7])
    test = fabjax.fab_test(rows.y - 2 * rows.x0, rows.x0, prior, np.ones(12))
    assert result.table.p_fab[7] == pytest.approx(test.pvalue, rel=1e-9)


@pytest.mark.large
def test_the_hedge_is_the_hedged_prior():
    data = pd.DataFrame(oracles.simulate_table(1))
    result, rows = fabjax.multigroup_test("y ~ 0 + x0", data, "g", hedge=0.1), data[data.g == 3]
    prior = Prior(result.priors.mean[3], result.priors.cov[3], result.priors.variance[3])
    test = fabjax.fab_test(rows.y, rows.x0, fabjax.hedged_prior(rows.x0.to_numpy(), prior))
    assert result.table.p_fab[3] == pytest.approx(test.pvalue, rel=1e-9)


@pytest.mark.parametrize("method", ["auto", "monte-carlo", "permutation"])
def test_every_odd_group_keeps_its_row(method):
    odd = {
        "single row": ([1.0], [2.0]),
        "nothing to test": ([1.0, 2, 4], [3.0, 3, 3]),
        "no residual degrees of freedom": ([1.0, 2], [0.0, 1]),
        "constant response": ([0.1, 0.1, 0.1], [1.0, 2, 4]),
        "perfect fit": ([0.3, 0.5, 0.9, 1.1], [1.0, 2, 4, 5]),
        "no usable rows": ([np.nan], [1.0]),
    }
    parts = [pd.DataFrame({"g": name, "y": y, "x0": x}) for name, (y, x) in odd.items()]
    data = pd.concat([pd.DataFrame(oracles.simulate_table(2)).astype({"g": str}), *parts])
    table = table_of(data, method=method, draws=999).set_index("group")
    assert table.loc[list(odd), "status"].tolist() == list(odd)
    assert table.loc[list(odd), "p_fab"].notna().tolist() == [
        False,
        False,
        True,
        False,
        True,
        False,
    ]
    assert table.loc[list(odd), "p_f"].notna().tolist() == [False, False, False, False, True, False]
    assert table.loc["no residual degrees of freedom", "p_fab"] == pytest.approx(0.5, abs=0.06)
    assert (table["status"] == "ok").sum() == 40
    tested = table.dropna(subset="p_fab").drop(index="perfect fit")
    np.testing.assert_allclose(tested["p_fab_adj"], stats.false_discovery_control(tested["p_fab"]))


@pytest.mark.parametrize("groups", [1, 2])
def test_with_too_few_groups_fab_is_the_f_test(groups):
    result = fabjax.multigroup_test(
        "y ~ x0", oracles.simulate_table(3, groups), "g", intervals=True
    )
    table = result.table
    assert table["p_fab"].tolist() == table["p_f"].tolist()
    assert table["ci_low"].tolist() == table["t_low"].tolist()
    assert (table["status"] == "too few other groups for a prior: F-test used").all()
    assert np.isnan(result.priors.mean).all()
    assert "F-test used" in result.summary()


def test_a_table_with_nothing_to_test():
    data = {"g": [1, 1, 2, 2], "y": [1.0, 2, 3, 5], "x0": [1.0, 1, 2, 2]}
    result = fabjax.multigroup_test("y ~ x0", data, "g", intervals=True)
    assert result.table["status"].tolist() == ["nothing to test"] * 2
    assert "Not tested: 2 groups" in result.summary()
    assert result.estimates["estimate"].isna().all()


def test_a_group_without_its_covariate_gets_the_f_test():
    data = pd.DataFrame(oracles.simulate_table(4, 70, 9, (1.0, 0.5), sd=0.1))
    data["size"] = np.where(data.g == 0, np.nan, data.g % 7)
    data["y"] += data["size"].fillna(0) * (0.5 * data.x0 - data.x1)
    result = fabjax.multigroup_test("y ~ x0 + x1", data, "g", linking="size")
    assert result.table.status[0] == "missing covariate: F-test used"
    np.testing.assert_allclose(result.model.coefficients, [[1, 0.5], [0.5, -1]], atol=0.2)
    assert "by covariate" in result.summary()


def test_estimates_match_statsmodels_and_the_normal_posterior(hsb, hsb_result):
    estimates = hsb_result.estimates.set_index("group")
    fit = smf.ols(HSB, hsb[hsb.school == 1224]).fit()
    names = [name for name in fit.params.index if name.startswith(("minority", "sex"))]
    np.testing.assert_allclose(estimates.loc[1224, "estimate"], fit.params[names])
    np.testing.assert_allclose(estimates.loc[1224, "standard_error"], fit.bse[names])
    priors = hsb_result.priors
    sampling = fit.normalized_cov_params.loc[names, names].to_numpy() * priors.variance[0]
    gain = priors.cov[0] @ np.linalg.inv(priors.cov[0] + sampling)
    mean, cov = (each[0] for each in fabjax.posterior(hsb_result.summaries, priors))
    np.testing.assert_allclose(mean, priors.mean[0] + gain @ (fit.params[names] - priors.mean[0]))
    np.testing.assert_allclose(cov, gain @ sampling)
    errors = estimates.loc[1224, "shrunken_error"].to_numpy()
    assert (np.abs(estimates.loc[1224, "shrunken"] - np.asarray(mean)) < errors / 2).all()
    assert ((np.diag(cov) ** 0.5 < errors) & (errors < fit.bse[names])).all()
    one_sex = hsb.groupby("school")["sex"].nunique() == 1
    assert (
        estimates.groupby("group")["estimate"]
        .nth(1)
        .isna()
        .equals(one_sex.rename("estimate").rename_axis("group"))
    )


def test_the_summary_keeps_labels_as_text():
    data = pd.DataFrame(oracles.simulate_table(5, 4))
    data["g"] = data["g"].map({0: "<b>", 1: "=1+1", 2: "\x1b[31m", 3: "[red]"})
    data.loc[0, "y"] = np.nan
    summary = fabjax.multigroup_test("y ~ x0", data, "g").summary()
    assert all(text in summary for text in ("<b>", "=1+1", "[red]", "Dropped 1 row (missing y: 1)"))
    assert "\x1b" not in summary
    assert "&lt;b&gt;" in summary._repr_html_()
    assert "<b>" not in summary._repr_html_()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"estimator": "moment"}, "Did you mean 'moments'"),
        ({"variances": "gamma"}, "Unknown variances"),
        ({"variances": fabjax.InverseGamma(-1, 2)}, "positive shape"),
        ({"holdout": 1}, "whole number from 2"),
        ({"adjust": "fdr"}, "Unknown adjust"),
        ({"alpha": 5}, "strictly between"),
        ({"hedge": 2}, "from 0 to 1"),
        ({"seed": -1}, "seed must be"),
        ({"variance_inflation": 0.5}, "at least 1"),
        ({"statistic": "cone", "hedge": 0.1}, "cannot take hedge"),
        ({"intervals": True}, "one coefficient or contrast"),
        ({"intervals": True, "method": "permutation"}, "not method='permutation'"),
        ({"estimator": "moments"}, "at least 3 groups of full rank, and there are 0"),
    ],
)
def test_bad_options_name_their_cause(options, message):
    with pytest.raises(InputError, match=message):
        table_of(oracles.simulate_table(6, 9, 2, (1.0, 1.0)), "y ~ x0 + x1", **options)


def test_a_wild_group_leaves_the_others_their_f_tests_and_the_true_reason():
    data = oracles.simulate_table(7)
    data["y"] += (data["g"] == 3) * 1e10 * data["x0"]
    table = table_of(data).drop(index=3)
    assert table["p_fab"].tolist() == table["p_f"].tolist()
    assert table["status"].str.contains("too extreme or exact").all()


def test_a_result_and_its_summary_can_be_pickled(hsb_result):
    result, summary = pickle.loads(pickle.dumps((hsb_result, hsb_result.summary())))
    assert result.summary()._repr_html_() == summary._repr_html_()


@pytest.mark.large
@pytest.mark.parametrize(("holdout", "alone"), [("loo", [0]), (4, [0, 4])])
def test_a_covariate_level_that_is_held_out_whole_gets_the_f_test(holdout, alone):
    data = oracles.simulate_table(8)
    data["kind"] = np.where(np.isin(data["g"], alone), "rare", "common")
    table = table_of(data, linking="kind", holdout=holdout)
    assert table.index[table["status"].str.contains("no other group determines")].tolist() == alone
    assert table["p_fab"][alone].tolist() == table["p_f"][alone].tolist()


def test_a_coefficient_that_one_group_alone_informs_gets_the_f_test():
    data = oracles.simulate_table(9, 70, 9, (1.0, 0.5))
    data["x1"] *= data["g"] == 0
    table = table_of(data, "y ~ x0 + x1")
    assert "no other group determines" in table["status"][0]
    assert (table["status"][1:] == "ok").all()


@pytest.mark.large
def test_a_tested_term_that_is_constant_in_every_group_changes_nothing():
    data = oracles.simulate_table(9, 70, 9)
    data["level"] = np.sqrt(data["g"] + 0.1)
    result = fabjax.multigroup_test("y ~ x0 + level", data, "g")
    np.testing.assert_allclose(result.table["p_fab"], table_of(data)["p_fab"], rtol=1e-4)
    assert "No group determines" in result.notes[0]
    assert result.estimates["estimate"].isna().tolist() == [False, True] * 70


def test_a_perfect_fit_under_the_null_is_not_called_constant():
    data = oracles.simulate_table(10)
    data["y"][:12] = 2 + data["x0"][:12]
    row = table_of(data, hypothesis="x0 = 1").iloc[0]
    assert (row["status"], np.isnan(row["p_fab"])) == ("perfect fit", True)


def test_the_summary_finds_a_perfect_fit_in_a_table_that_the_user_has_sorted():
    data = oracles.simulate_table(10)
    data["y"][60:72] = 2 + data["x0"][60:72]
    result = fabjax.multigroup_test("y ~ x0", data, "g")
    ordered = dataclasses.replace(result, table=result.table.sort_values("p_f", ignore_index=True))
    assert "perfect fit (1): 5" in result.summary() and ordered.summary() == result.summary()
