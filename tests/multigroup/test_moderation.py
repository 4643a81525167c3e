"""Borrowed variances, against limma's numbers, which tests/reference/limma.R made."""

import json
from pathlib import Path

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from scipy.special import digamma, polygamma

import fabjax
from fabjax import Prior, Status, Summaries
from tests import oracles
from tests.oracles import f_tail

LIMMA = json.loads((Path(__file__).parents[1] / "reference" / "limma.json").read_text())
GROUPS = 120


def by_least_squares(name, tested):
    """The summaries of the last `tested` columns, made in NumPy."""
    rows = []
    for y in np.array(LIMMA[name]["y"], float):
        y, design = y[~np.isnan(y)], np.array(LIMMA["design"], float)[~np.isnan(y)]
        basis, factor = np.linalg.qr(design)
        rss = ((y - basis @ (basis.T @ y)) ** 2).sum() * (len(y) > 3)
        rows.append((factor[-tested:, -tested:], basis.T[-tested:] @ y, rss, len(y) - 3 + tested))
    return Summaries(*map(np.array, zip(*rows, strict=True)), np.full(GROUPS, tested))


def with_squares(squares, df=4):
    ones = np.ones(len(squares), int)
    return Summaries(1.0 * ones[:, None, None], 1.0 * ones[:, None], df * squares, ones + df, ones)


def fit_of(summaries, holdout="auto"):
    """Each group's d0 and s0^2."""
    found = jax.tree.map(np.asarray, fabjax.moderate(summaries, holdout))
    df = found.n - summaries.n
    return df, (found.rss - summaries.rss) / np.maximum(df, 1e-9)


@pytest.mark.parametrize("name", ["inverse_chi_squared", "log_normal_with_gaps"])
def test_the_fit_and_the_test_are_limmas(name):
    summaries = by_least_squares(name, 1)
    df, variance = fit_of(summaries, "none")
    np.testing.assert_allclose(df, LIMMA[name]["d0"], rtol=1e-7)
    np.testing.assert_allclose(variance, LIMMA[name]["s0_squared"], rtol=1e-7)
    found = f_tail(fabjax.moderate(summaries, "none"))
    np.testing.assert_allclose(found, LIMMA[name]["p_of_last"], rtol=1e-6)


def test_where_limmas_d0_is_infinite_the_total_df_are_all_that_the_groups_have():
    summaries = by_least_squares("equal", 1)
    found = fabjax.moderate(summaries, "none")
    assert (found.n - found.rank == 4 * GROUPS).all()
    np.testing.assert_allclose(found.rss / (4 * GROUPS), LIMMA["equal"]["s0_squared"], rtol=1e-9)
    np.testing.assert_allclose(f_tail(found), LIMMA["equal"]["p_of_last"], rtol=1e-6)
    # With each group left out, the test is the t-test with the pooled variance.
    squares = np.linspace(0.8, 1.2, GROUPS)
    pooled = 2 * stats.t.sf(squares.mean() ** -0.5, 4 * GROUPS)
    np.testing.assert_allclose(f_tail(fabjax.moderate(with_squares(squares))), pooled, rtol=1e-9)


def test_a_finite_d0_is_capped_as_in_limma():
    """The variance is weighted by the whole d0, and only the total df are capped."""
    squares = np.exp(np.array([-1, 0, 1]) * np.sqrt(polygamma(1, 2) + polygamma(1, 15)))
    prior = np.exp(np.log(2 / 15) - digamma(2) + digamma(15))
    found = fabjax.moderate(with_squares(squares), "none")
    np.testing.assert_allclose(found.n - found.rank, 12)
    np.testing.assert_allclose(found.rss / 12, (4 * squares + 30 * prior) / 34)


@pytest.mark.parametrize("holdout", ["loo", 3, 13])
def test_a_held_out_fit_is_the_fit_to_the_other_folds(holdout):
    summaries = by_least_squares("inverse_chi_squared", 1)
    inside = np.arange(GROUPS) % (GROUPS if holdout == "loo" else holdout) == 2
    others = summaries._replace(rss=np.where(inside, np.nan, summaries.rss))
    df = np.asarray(fabjax.moderate(others, "none").n - summaries.n)
    np.testing.assert_allclose(fit_of(summaries, holdout)[0][inside], df[inside], rtol=1e-9)


@settings(max_examples=20)
@given(st.integers(0, GROUPS - 1), st.sampled_from([0.0, 1e-30, 0.3, 9.0, 1e18, 1e200, np.nan]))
def test_a_groups_responses_never_reach_what_it_borrows(group, factor):
    summaries = by_least_squares("inverse_chi_squared", 1)
    changed = summaries._replace(rss=np.where(np.arange(GROUPS) == group, factor, summaries.rss))
    before, after = fabjax.moderate(summaries), fabjax.moderate(changed)
    assert before.n[group] == after.n[group]
    if factor < 10:
        added = before.rss[group] - summaries.rss[group]
        np.testing.assert_allclose(after.rss[group] - factor, added, rtol=1e-12)


def test_a_group_has_no_say_in_which_of_its_lenders_are_outliers():
    """At some size two noisy groups are on the verge, and a third would tip the judgement."""
    squares = np.random.default_rng(0).chisquare(4, GROUPS) / 4
    for size in np.geomspace(3, 300, 40):
        quiet, noisy = (
            fit_of(with_squares(np.r_[own, size, size, squares[3:]])) for own in (1, size)
        )
        if noisy[0][0]:  # An outlier may decline to borrow.
            np.testing.assert_allclose(np.array(noisy)[:, 0], np.array(quiet)[:, 0], rtol=1e-9)


@pytest.mark.parametrize("spread", [0.0, 0.5])
def test_perfect_fits_and_wild_groups_spoil_nothing(spread):
    rng = np.random.default_rng(0)
    squares = np.exp(spread * rng.normal(size=GROUPS)) * rng.chisquare(4, GROUPS) / 4
    odd = [0, 0, 0, 1e-28, 1e-28, 1e4, 1e4, 9e4, 1e9, 1e40]
    expected = fit_of(with_squares(np.concatenate([np.full(10, np.nan), squares[10:]])))
    df, variance = fit_of(with_squares(np.concatenate([odd, squares[10:]])))
    np.testing.assert_allclose([df[10:], variance[10:]], np.array(expected)[:, 10:], rtol=1e-9)
    # Where the others' variances are alike, they would swamp a wild group's own.
    assert df[:5].all() and (df[10:].min() < 6 or not df[5:10].any())


@pytest.mark.large
@pytest.mark.parametrize(("df", "share", "ratio"), [(100, 0.1, 3), (300, 0.2, 2), (20, 0.15, 4)])
def test_a_noisier_minority_keeps_the_average_level(df, share, ratio):
    rng, p = np.random.default_rng(df), []
    variances = np.where(np.arange(GROUPS) < share * GROUPS, ratio, 1)
    for _ in range(300):
        summaries = with_squares(variances * rng.chisquare(df, GROUPS) / df, df)
        effects = rng.normal(0, variances**0.5)[:, None]
        p.append(f_tail(fabjax.moderate(summaries._replace(effects=effects))))
    assert abs((np.array(p) <= 0.05).mean() - 0.05) < 0.005


def test_groups_with_few_lenders_or_no_residuals():
    squares = np.where(np.arange(GROUPS) < 2, 2.0, 0)
    summaries = with_squares(squares, df=4 * (squares > 0))
    df, variance = fit_of(summaries)
    assert (df[:2] == 0).all() and (df[2:] == 8).all()
    np.testing.assert_allclose(variance[2:], 2)


@pytest.mark.large
@pytest.mark.parametrize("law", ["inverse chi-squared", "equal", "log-normal"])
def test_the_level_holds_on_average(law):
    rng, p = np.random.default_rng(1), []
    for _ in range(400):
        variances = {
            "inverse chi-squared": 4 / rng.chisquare(4, GROUPS),
            "equal": np.ones(GROUPS),
            "log-normal": np.exp(rng.normal(size=GROUPS)),
        }[law]
        summaries = with_squares(variances * rng.chisquare(4, GROUPS) / 4)
        effects = rng.normal(0, variances**0.5)[:, None]
        p.append(f_tail(fabjax.moderate(summaries._replace(effects=effects))))
    assert abs((np.array(p) <= 0.05).mean() - 0.05) < 0.004


def test_options_that_cannot_work_are_refused():
    summaries, prior = with_squares(np.linspace(1, 9, GROUPS)), Prior([0.0], [[1.0]], 1.0)
    data, trials = oracles.simulate_table(0), {"b": [1.0, 2, 3], "se": [1.0, 1, 1]}
    key = jax.random.key(0)
    calls = {
        "taken as known": lambda: fabjax.moderate(summaries._replace(known=summaries.rss)),
        "one axis": lambda: fabjax.moderate(jax.tree.map(lambda x: x[None], summaries)),
        "holdout must": lambda: fabjax.moderate(summaries, "all"),
        "cannot be moderated": lambda: fabjax.group_pvalues(
            fabjax.moderate(summaries), prior, "permutation", key
        ),
        "own rows alone": lambda: fabjax.multigroup_test(
            "y ~ x0", data, "g", moderate=True, method="permutation"
        ),
        "True or False": lambda: fabjax.multigroup_test("y ~ x0", data, "g", moderate="yes"),
        "as df": lambda: fabjax.estimates_test(trials, "b", "se", moderate=True),
    }
    for message, call in calls.items():
        with pytest.raises(fabjax.InputError, match=message):
            call()


def limmas_table(name):
    y, design = np.array(LIMMA[name]["y"], float), np.tile(LIMMA["design"], (GROUPS, 1))
    return {
        "g": np.repeat(np.arange(GROUPS), 7),
        "y": y.ravel(),
        "a": design[:, 1],
        "b": design[:, 2],
    }


@pytest.mark.large
def test_a_table_gives_limmas_pvalues_and_says_what_they_promise(tmp_path):
    question = "y ~ a + b", limmas_table("log_normal_with_gaps"), "g", "b"
    result = fabjax.multigroup_test(*question, moderate=True, holdout="none", independent=True)
    expected = LIMMA["log_normal_with_gaps"]
    np.testing.assert_allclose(result.table["p_f"], expected["p_of_last"], rtol=1e-6)
    np.testing.assert_allclose(result.model.moderation, [expected["d0"], expected["s0_squared"]])
    assert "on average over groups, and NOT for each" in " ".join(result.summary().split())
    result.model.save(tmp_path / "model.json")
    assert json.loads((tmp_path / "model.json").read_text())["version"] == 8
    again = fabjax.load_linking_model(tmp_path / "model.json").test(question[1]).table
    np.testing.assert_allclose(again[["p_f", "p_fab"]], result.table[["p_f", "p_fab"]], rtol=1e-6)


@pytest.mark.large
def test_tables_estimates_arrays_and_the_command_line_agree(command_line):
    import pandas as pd

    data = limmas_table("inverse_chi_squared")
    result = fabjax.multigroup_test("y ~ a + b", data, "g", "b", moderate=True, intervals=True)
    table, own = result.table, by_least_squares("inverse_chi_squared", 1)
    summaries = fabjax.moderate(own)
    priors = fabjax.held_out_priors(summaries)
    np.testing.assert_array_equal(priors.cov, fabjax.held_out_priors(own).cov)
    np.testing.assert_array_equal(fabjax.moderate(summaries).rss, summaries.rss)
    np.testing.assert_allclose(result.summaries.rss, summaries.rss, rtol=1e-9)
    np.testing.assert_allclose(fabjax.group_pvalues(summaries, priors).p_fab, table.p_fab, 1e-5)
    ends = np.transpose(fabjax.group_intervals(summaries, priors))
    np.testing.assert_allclose(ends, table[["ci_low", "ci_high"]], atol=1e-5)
    estimates = result.estimates
    plain = fabjax.multigroup_test("y ~ a + b", data, "g", "b").estimates
    np.testing.assert_allclose(estimates.shrunken, plain.shrunken, 1e-4)
    half = stats.t.ppf(0.975, table.df_resid) * estimates.standard_error
    np.testing.assert_allclose(table.t_high - table.estimate, half)

    size = own.factor[0, 0, 0] ** 2
    trials = {"b": estimates.estimate, "se": np.sqrt(own.rss / 4 / size)}
    found = fabjax.estimates_test(trials, "b", "se", df=4, size=size, moderate=True).table
    np.testing.assert_allclose(found[["p_f", "p_fab"]], table[["p_f", "p_fab"]], rtol=1e-5)

    pd.DataFrame(data).to_csv("in.csv", index=False)
    asked = "--formula", "y ~ a + b", "--group", "g", "--hypothesis", "b"
    command_line(
        "test", "in.csv", *asked, "--moderate", "--save-model", "m.json", "--output", "a.csv"
    )
    np.testing.assert_allclose(pd.read_csv("a.csv").p_fab, table.p_fab, rtol=1e-9)
    command_line("test", "in.csv", "--model", "m.json", "--no-moderate", "--output", "b.csv")
    np.testing.assert_allclose(pd.read_csv("b.csv").p_f, f_tail(own), rtol=1e-8)


@pytest.mark.large
def test_a_table_keeps_odd_groups_apart():
    data = oracles.simulate_table(2, 60, 8)
    y = data["y"].reshape(60, 8)
    y[0], y[1], y[2] = 1e4 * y[0], 3.0, data["x0"][16:24]
    y[3, 2:] = np.nan
    result = fabjax.multigroup_test("y ~ x0", data, "g", moderate=True, prior=Prior([1], [[1]], 1))
    table, plain = result.table, fabjax.multigroup_test("y ~ x0", data, "g").table
    assert table.status[:5].tolist() == [
        "too noisy to borrow a variance", "constant response", "perfect fit",
        "no residual degrees of freedom", "ok",
    ]  # fmt: skip
    assert table.p_f[0] == pytest.approx(plain.p_f[0]) and np.isnan(table.p_fab[1])
    assert (table.p_f[2:] > 0).all()
    assert (
        fabjax.group_pvalues(result.summaries, result.priors).status[1] == Status.CONSTANT_RESPONSE
    )


@pytest.mark.large
@pytest.mark.parametrize("size", [2, 3, 20])
@pytest.mark.parametrize("method", ["auto", "monte-carlo"])
def test_fractional_degrees_of_freedom_have_the_right_null(size, method):
    """Under a g-prior of mean 0, the FAB test is the F-test."""
    rng, df = np.random.default_rng(size), np.array([1.0, 1.3, 2.5, 4.9, 7.77, 30.1, 8000.5, 1e6])
    effects, factor = 1.5 * rng.normal(size=(8, size)), np.tile(np.eye(size), (8, 1, 1))
    summaries = Summaries(factor, effects, df, df + size, np.full(8, size))
    prior = Prior(np.zeros(size), np.eye(size), 1.0)
    found = fabjax.group_pvalues(summaries, prior, method, jax.random.key(0))
    expected = f_tail(summaries)
    np.testing.assert_allclose(found.p_f, expected, rtol=1e-8)
    assert (abs(found.p_fab - expected) <= 4 * found.p_fab_error + 1e-7 * expected).all()


@pytest.mark.large
@pytest.mark.parametrize("size", [1, 2])
def test_the_gradient_includes_the_borrowed_degrees_of_freedom(size):
    own = jax.tree.map(lambda x: x[:30], by_least_squares("inverse_chi_squared", size))
    prior = Prior(np.ones(size), np.eye(size), 1.0)

    def results(rss):
        summaries = fabjax.moderate(own._replace(rss=rss))
        found = fabjax.group_pvalues(summaries, prior)
        ends = fabjax.group_intervals(summaries, prior) if size == 1 else ()
        return (jax.numpy.stack([found.log_p_fab, found.p_f, found.log_lr, *ends])[:, 0],) * 2

    step = own.rss * np.random.default_rng(0).normal(size=30) * (np.arange(30) > 0)
    both = jax.jit(jax.jacrev(results, has_aux=True))
    (slopes, _), (_, ahead), (_, behind) = (both(own.rss + s * step) for s in (0, 1e-3, -1e-3))
    np.testing.assert_allclose(slopes @ step, (ahead - behind) / 2e-3, rtol=2e-3)


@pytest.mark.large
def test_influence_includes_what_a_group_lends():
    data = oracles.simulate_table(3, 12, 5, (0.1,), sd=1.0, noise=np.geomspace(0.3, 3, 12))

    def log_p(y):
        result = fabjax.multigroup_test("y ~ x0", data | {"y": y}, "g", moderate=True)
        return np.log(result.table.p_fab[4]), result

    result, steps = log_p(data["y"])[1], 1e-3 * np.eye(60)[:5]
    slopes = [(log_p(data["y"] + step)[0] - log_p(data["y"] - step)[0]) / 2e-3 for step in steps]
    own = fabjax.multigroup_test("y ~ x0", data, "g").summaries
    expected = np.linalg.norm(slopes) * np.sqrt(own.rss.sum() / 36)
    assert result.influence(4).set_index("group").influence[0] == pytest.approx(expected, rel=0.01)


@pytest.mark.large
def test_a_sweeps_arms_are_the_array_functions():
    def limma(key, summaries, covariates):
        return fabjax.group_pvalues(fabjax.moderate(summaries, 4), Prior([0], [[1]], 1)).p_f

    def moderated_fab(key, summaries, covariates):
        priors = fabjax.held_out_priors(summaries)
        return fabjax.group_pvalues(fabjax.moderate(summaries), priors).p_fab

    spec = {
        "kind": "multigroup", "replicates": 40, "moderate": True,
        "grid": {"groups": 25, "n": 4, "p": 1, "variance_spread": 0.8},
        "arms": {"f": {"statistic": "f", "holdout": 4}, "fab": {"intervals": True}},
    }  # fmt: skip
    arms = {"limma": limma, "mine": moderated_fab, "plain": {"moderate": False}}
    table = fabjax.sweep(spec, arms=arms).set_index("test")
    assert table.power["f"] == table.power["limma"]
    assert table.power["fab"] == table.power["mine"] > table.power["plain"]
    assert abs(table.coverage["fab"] - 0.95) < 0.02
    with pytest.raises(fabjax.InputError, match="known variances"):
        fabjax.sweep(spec | {"kind": "estimates"})


@pytest.mark.large
def test_a_plan_simulates_the_pilots_spread_of_variances():
    """With variances this unequal there is little to borrow. Equal ones would give far more."""
    pilot = oracles.simulate_table(0, 60, 12, (1.0,), sd=0.1, noise=np.geomspace(0.1, 10, 60))

    def power(**options):
        table = fabjax.plan_study(
            "y ~ x0", pilot, "g", groups=16, rows=5, replicates=60, moderate=True, **options
        )
        return table.power[0]

    assert power() == power(variances="inverse-gamma")
