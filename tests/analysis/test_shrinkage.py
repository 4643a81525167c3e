"""Shrunken estimates against the truth of simulations, and the mean's errors against GLS."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import fabjax
from experiments.shrinkage import Case
from tests import oracles


@pytest.mark.oldest
@pytest.mark.large
@pytest.mark.parametrize(
    "case",
    [
        Case("estimates", 10, cov=0.25),
        Case("estimates", 10, cov=4),
        Case("estimates", 160, cov=1, harsh=True),
        Case("rows", 10, cov=0, harsh=True),
        Case("rows", 30, p=3, cov=0.1, harsh=True),
        Case("rows", 30, p=3, cov=25),
        Case("rows", 160, cov=25, harsh=True, df=1),
    ],
    ids=str,
)
def test_the_errors_cover_and_the_estimates_beat_least_squares(case):
    found = case.figures(1000 // case.groups)
    assert found["coverage"] >= 0.92
    assert min(found["noisiest_fifth"], found["extreme_twentieth"]) >= 0.8
    assert found["squared_error"] < (0.5 if case.cov < 0.5 else 1.02)


@pytest.mark.parametrize("variances", ["constant", "empirical"])
@pytest.mark.parametrize("unit", [1, 1e-60])
def test_a_precise_outlier_stays_where_it_is(variances, unit):
    data = pd.DataFrame(oracles.simulate_table(0, mean=[0], sd=0, noise=np.geomspace(0.5, 3, 40)))
    data["y"] = unit * (data["y"] + 6 * data["x0"] * (data["g"] == 0))
    found = fabjax.multigroup_test("y ~ x0", data, "g", variances=variances).estimates
    first = found.iloc[0]
    assert abs(first["shrunken"] - first["estimate"]) < first["standard_error"]
    assert 0.9 < first["shrunken_error"] / first["standard_error"] < 2
    assert found["shrunken_error"][-5:].mean() > 2 * found["shrunken_error"][1:6].mean()


def test_a_singular_fit_has_errors_and_no_correlation():
    data = pd.DataFrame(oracles.simulate_table(0, mean=[1, 0], sd=0))
    fits = data.groupby("g")[["y", "x0", "x1"]].apply(
        lambda rows: sm.OLS(rows["y"], sm.add_constant(rows[["x0", "x1"]])).fit().resid
    )
    data["y"] = data["x0"] + fits.to_numpy()  # Every group's estimates are 1 and 0.
    result = fabjax.multigroup_test("y ~ x0 + x1", data, "g")
    assert not result.prior.cov.any() and "corr" not in result.summary()
    assert (result.estimates["shrunken_error"] > result.model.errors.to_numpy().max()).all()
    assert not result.notes


def test_an_estimate_of_any_precision_keeps_its_error():
    se = np.geomspace(1e-5, 1, 12)
    data = {"e": np.random.default_rng(0).normal(size=12), "se": se}
    found = fabjax.estimates_test(data, "e", "se").estimates
    np.testing.assert_allclose(found["shrunken_error"][:4] / se[:4], 1.1, atol=0.1)


@pytest.mark.parametrize("variances", ["constant", "empirical"])
def test_new_groups_without_residuals_are_shrunk_by_a_saved_model(variances):
    data = pd.DataFrame(oracles.simulate_table(0, sd=0.2))
    model = fabjax.fit_linking_model("y ~ x0", data, "g", variances=variances)
    found = model.test(data.groupby("g").head(2)).estimates
    assert found["estimate"].std() > 1 and found["shrunken"].std() < 0.4
    assert found["shrunken_error"].between(0.1, 1.5).all()


def test_what_no_group_determines_has_no_error():
    data = pd.DataFrame(oracles.simulate_table(0, mean=[1, 0]))
    result = fabjax.multigroup_test("y ~ x0 + x1 + u", data.assign(u=2 * data["x1"]), "g")
    assert result.model.errors.isna().to_numpy().tolist() == [[False, True, True]]
    assert result.estimates["shrunken"].isna().tolist() == [False, True, True] * 40


def test_a_group_without_a_prior_keeps_its_own_estimate():
    found = fabjax.estimates_test({"e": [1.0, 3.0], "se": [0.5, 2.0]}, "e", "se").estimates
    np.testing.assert_allclose(found[["shrunken", "shrunken_error"]], [[1, 0.5], [3, 2]])


@pytest.mark.large
@pytest.mark.parametrize("linking", [None, "dose"])
def test_the_errors_of_a_meta_analysis_are_those_of_weighted_least_squares(linking, tmp_path):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"se": rng.uniform(0.1, 0.5, 30), "dose": rng.normal(1000, 20, 30)})
    data["e"] = rng.normal(0.3, np.hypot(0.3, data["se"]))
    result = fabjax.estimates_test(data, "e", "se", linking=linking)
    X = sm.add_constant(data[["dose"]]).iloc[:, : 1 + bool(linking)]
    fit = sm.WLS(data["e"], X, 1 / (data["se"] ** 2 + result.prior.cov[0, 0])).fit()
    np.testing.assert_allclose(result.model.errors["e"], fit.bse / fit.scale**0.5)
    assert f"{result.model.errors.iloc[-1, 0]:#.3g}" in result.summary()
    result.model.save(tmp_path / "m.json")
    assert fabjax.load_linking_model(tmp_path / "m.json").errors.equals(result.model.errors)
    np.testing.assert_allclose(result.table["estimate"], data["e"])


def test_the_errors_of_the_schools_mean_are_those_of_generalised_least_squares(hsb, hsb_result):
    prior, information = hsb_result.prior, np.zeros((2, 2))
    for _, rows in hsb.groupby("school"):
        X = np.column_stack([rows["minority"] == "Yes", rows["sex"] == "Male"]).astype(float)
        Z = sm.add_constant(rows["ses"].to_numpy())
        X -= Z @ np.linalg.lstsq(Z, X)[0]
        information += X.T @ np.linalg.solve(
            X @ prior.cov @ X.T + prior.variance * np.eye(len(X)), X
        )
    errors = hsb_result.model.errors
    assert errors.columns.equals(hsb_result.model.coefficients.columns)
    np.testing.assert_allclose(errors.loc["Intercept"], np.diag(np.linalg.inv(information)) ** 0.5)


@pytest.mark.large
def test_the_errors_of_the_mean_allow_for_a_users_subclass_of_a_variance_model():
    class Mine(fabjax.InverseGamma):
        pass

    rng, groups = np.random.default_rng(0), np.arange(400) // 10
    data = {"g": groups, "y": 1 + rng.normal(size=400) * rng.lognormal(size=40)[groups]}
    ours, mine = (
        fabjax.fit_linking_model("y ~ 1", data, "g", variances=variances).errors
        for variances in ("inverse-gamma", Mine)
    )
    np.testing.assert_allclose(mine, ours, rtol=1e-6)
