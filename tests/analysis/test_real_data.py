import numpy as np
import pandas as pd
import pytest

import fabjax
from experiments import els_data
from tests.oracles import REFERENCE

COLUMNS = (
    "group n df_test df_resid f_statistic p_f log_lr p_fab p_fab_error p_f_adj p_fab_adj status"
)
COVARIATES = "flp + urban + rural + private + catholic + rm + rs + rw + enrollment"


@pytest.fixture(scope="module")
def els(shared):
    return (
        els_data.FORMULA,
        els_data.load(shared("data/els2002.csv")),
        "school",
        els_data.HYPOTHESIS,
    )


@pytest.fixture(scope="module")
def els_result(els):
    return fabjax.multigroup_test(*els)


def assert_matches(table, reference, simulated=False):
    tested = table.dropna(subset="p_fab").reset_index(drop=True)
    for column in ("group", "df_test", "df_resid"):
        assert tested[column].astype(int).tolist() == reference[column].tolist()
    np.testing.assert_allclose(tested["p_f"], reference["p_f"], rtol=1e-7)
    np.testing.assert_allclose(tested["log_lr"], reference["log_lr"], atol=1e-4)
    p = reference["p_fab"]
    # The reference is itself good to about 1e-3.
    allowed = 2e-3 * p + simulated * (4.5 * np.sqrt(p * (1 - p) / 1e5) + 1e-5)
    assert (np.abs(tested["p_fab"] - p) <= allowed).all()


def rejections(table, alpha=0.05):
    return (table[["p_f", "p_fab"]] <= alpha).sum().tolist()


def test_hsb(hsb_result):
    assert list(hsb_result.table) == COLUMNS.split()
    assert len(hsb_result.table) == 160
    assert_matches(hsb_result.table, pd.read_csv(REFERENCE / "hsb82_tests.csv"))
    assert rejections(hsb_result.table) == [34, 55]
    assert hsb_result.model.loglik == pytest.approx(-22004.3250755, abs=1e-4)
    np.testing.assert_allclose(hsb_result.prior.mean, [-2.910794, 1.092449], atol=1e-4)
    assert hsb_result.prior.variance == pytest.approx(35.312641, abs=1e-4)
    assert hsb_result.priors.cov.shape == (160, 2, 2)


@pytest.mark.large
def test_hsb_by_monte_carlo_whatever_the_order_of_the_rows(hsb):
    tables = [
        fabjax.multigroup_test(
            "math ~ ses + minority + sex", data, "school", "minority + sex", method="monte-carlo"
        ).table
        for data in (hsb, hsb.sample(frac=1, random_state=0))
    ]
    assert_matches(tables[0], pd.read_csv(REFERENCE / "hsb82_tests.csv"), simulated=True)
    pd.testing.assert_frame_equal(*tables, check_exact=True)


def test_hsb_with_all_three_coefficients(hsb):
    fit = fabjax.fit_linking_model("math ~ ses + minority", hsb, "school", (np.eye(3), np.zeros(3)))
    assert fit.loglik == pytest.approx(-23212.385626, abs=1e-4)
    np.testing.assert_allclose(fit.prior.mean, [13.491751, 2.107071, -3.075163], atol=1e-4)
    assert fit.converged


@pytest.mark.large
def test_els(els, els_result, shared):
    reference = pd.read_csv(shared("reference/els2002_tests.csv"))
    assert_matches(els_result.table, reference)
    assert_matches(
        fabjax.multigroup_test(*els, method="monte-carlo").table, reference, simulated=True
    )
    assert rejections(els_result.table) == [65, 126]
    fit = fabjax.fit_linking_model(*els)
    assert fit.loglik == pytest.approx(-40930.2331295, abs=1e-4)
    assert fit.converged
    assert fit.singular
    assert "hedge=0.1" in els_result.summary()


@pytest.mark.parametrize(
    ("variances", "share"), [("constant", 0.188), (fabjax.FoldedNormal(0.2, 1.3), 0.186)]
)
@pytest.mark.large
def test_els_by_the_papers_recipe(els, variances, share):
    table = fabjax.multigroup_test(
        *els, estimator="moments", holdout="none", variances=variances
    ).table
    np.testing.assert_allclose(np.divide(rejections(table), 633), [0.103, share], atol=0.015)


@pytest.mark.large
def test_reading_scores_with_covariates(shared):
    data = fabjax.read_table(shared("data/els2002_reading.csv"))
    result = fabjax.multigroup_test(
        "reading ~ 1", data, "school", "Intercept = 50", linking=COVARIATES
    )
    assert result.model.loglik == pytest.approx(-51041.2358339, abs=1e-4)
    slopes = result.model.coefficients["Intercept"]
    np.testing.assert_allclose(slopes[["Intercept", "flp"]], [52.885464, -0.100901], atol=1e-4)
    f, fab = rejections(result.table)
    assert f == 294
    assert abs(fab - 315) <= 3


def test_radon_intervals(shared):
    data = fabjax.read_table(shared("data/radon.csv"))
    table = fabjax.multigroup_test("radon ~ 1", data, "county", intervals=True).table
    several = table[table["n"] > 1]
    assert len(several) == 82
    assert (several["ci_high"] - several["ci_low"]).mean(skipna=False) == pytest.approx(
        1.740, abs=0.005
    )
    assert (several["t_high"] - several["t_low"]).mean(skipna=False) == pytest.approx(
        2.590, abs=0.001
    )
    assert (table.loc[table["n"] == 1, ["ci_low", "ci_high"]] == [-np.inf, np.inf]).all(axis=None)
