"""Tables of estimates, against metafor, closed forms and the rows that they came from."""

import json

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, stats

import fabjax
from fabjax import InputError, Prior


def trials(seed=0, count=40, mean=0.4):
    rng = np.random.default_rng(seed)
    se = rng.uniform(0.1, 0.5, count)
    effect = rng.normal(mean, 0.2, count) + rng.normal(0, se)
    return pd.DataFrame({"study": np.arange(count) + 100, "effect": effect, "se": se})


def analyse(data, **options):
    return fabjax.estimates_test(data, "effect", "se", "study", **options)


def closed_form(estimate, se, mean, cov):
    z, b = estimate / se, 2 * se * mean / cov
    return stats.norm.sf(np.maximum(z + b, -z)) + stats.norm.cdf(np.minimum(z + b, -z))


@pytest.mark.large
@pytest.mark.oldest
@pytest.mark.parametrize(
    ("name", "linking", "mean", "cov", "loglik"),
    [
        ("bcg", "ablat", [0.28210717, -0.02950934], 0.03435144, -7.6856655),
        ("writing", None, [0.22070887], 0.04704340, -18.2621642),
        ("interviews", None, [0.23732394], 0.02901127, 6.3705805),
    ],
)
def test_published_meta_analyses_match_metafor(shared, name, linking, mean, cov, loglik):
    data = fabjax.read_table(shared(f"reference/estimates_{name}.csv"))
    result = fabjax.estimates_test(data, "estimate", "se", linking=linking)
    np.testing.assert_allclose(result.model.coefficients["estimate"], mean, atol=1e-5, rtol=0)
    assert (result.prior.cov.item(), result.model.loglik) == pytest.approx((cov, loglik), abs=1e-5)
    np.testing.assert_allclose(result.table.p_f, data.p_z, rtol=1e-6)
    np.testing.assert_allclose(result.table.p_fab, data.p_fab, rtol=1e-3)


@pytest.mark.large
@pytest.mark.oldest
@pytest.mark.parametrize(("mean", "cov"), [(0.5, 0.3), (-2, 0.1), (0, 1), (1e-3, 50), (3, 1e-4)])
def test_the_closed_form_holds_far_into_the_tail(mean, cov):
    se = np.resize([0.01, 0.3, 7], 61)
    effect = np.linspace(-12, 12, 61) * se
    result = fabjax.estimates_test(
        {"e": effect, "s": se}, "e", "s", prior=Prior([mean], [[cov]], 1)
    )
    expected = closed_form(effect, se, mean, cov)
    assert expected.min() < 1e-30
    np.testing.assert_allclose(result.table.p_fab, expected, rtol=1e-6)
    log_lr = stats.norm.logpdf(effect, mean, np.hypot(cov**0.5, se)) - stats.norm.logpdf(
        effect, 0, se
    )
    np.testing.assert_allclose(result.table.log_lr, log_lr, atol=1e-6, rtol=1e-8)


@pytest.mark.large
def test_monte_carlo_agrees_with_the_closed_form():
    data = trials()
    table = analyse(data, prior=Prior([0.3], [[0.2]], 1), method="monte-carlo").table
    assert (
        abs(table.p_fab - closed_form(data.effect, data.se, 0.3, 0.2)) < 4 * table.p_fab_error
    ).all()


@pytest.mark.large
def test_group_means_give_the_table_of_the_rows():
    rng = np.random.default_rng(1)
    g = np.repeat(np.arange(30), rng.integers(2, 9, 30))
    rows = pd.DataFrame({"g": g, "y": rng.normal(2, 0.5, 30)[g] + rng.normal(size=len(g))})
    means = rows.groupby("g").y.agg(["mean", "sem", "count"]).reset_index()
    found = fabjax.estimates_test(
        means, "mean", "sem", "g", "count - 1", "count", 1.5, intervals=True
    )
    expected = fabjax.multigroup_test("y ~ 1", rows, "g", "Intercept = 1.5", intervals=True)
    pd.testing.assert_frame_equal(found.table, expected.table, rtol=1e-5)
    assert found.model.loglik == pytest.approx(expected.model.loglik)


@pytest.mark.large
def test_null_pvalues_are_uniform_with_two_degrees_of_freedom():
    rng = np.random.default_rng(2)
    sigma, real = rng.lognormal(0, 0.5, 6000), np.arange(6000) % 3 == 0
    data = {"e": 3 * real + rng.normal(0, sigma), "s": sigma * np.sqrt(rng.chisquare(2, 6000) / 2)}
    table = fabjax.estimates_test(data, "e", "s", df=2, holdout=2).table
    assert stats.kstest(table.p_fab[~real], "uniform").pvalue > 0.01
    assert (table.p_fab[real] < 0.05).mean() > (table.p_f[real] < 0.05).mean() + 0.1


@pytest.mark.large
def test_degrees_of_freedom_need_not_be_whole():
    data = trials().assign(df=np.linspace(1.2, 45, 40))
    table = analyse(data, df="df", prior=Prior([0.4], [[0]], 0.1)).table
    np.testing.assert_allclose(table.p_fab, stats.t.sf(data.effect / data.se, data.df), rtol=1e-8)
    np.testing.assert_allclose(table.df_resid, data.df)


@pytest.mark.large
@pytest.mark.parametrize("options", [{}, {"df": 5, "size": 6}])
def test_a_rows_own_numbers_never_reach_its_prior(options):
    data = trials()
    before = analyse(data, **options).priors
    data.loc[3, "effect"] = 1e6
    data.loc[3, "se"] *= 50 if options else 1
    after = analyse(data, **options).priors
    assert (after.mean[3], after.cov[3]) == (before.mean[3], before.cov[3])
    assert after.mean[4] != before.mean[4]


@pytest.mark.large
def test_intervals_cover_under_a_wrong_prior():
    rng = np.random.default_rng(3)
    truth = rng.uniform(-3, 1, 2000)
    data = {"e": truth + rng.normal(size=2000), "s": np.ones(2000)}
    table = fabjax.estimates_test(
        data, "e", "s", prior=Prior([2], [[0.5]], 1), intervals=True
    ).table
    covered = int(((table.ci_low < truth) & (truth < table.ci_high)).sum())
    assert stats.binomtest(covered, 2000, 0.95).pvalue > 0.01
    np.testing.assert_allclose(table.t_high - table.estimate, stats.norm.isf(0.025))


@pytest.mark.large
def test_a_mixture_and_a_function_make_priors_too():
    data = trials(count=64).assign(effect=lambda rows: rows.effect + np.resize([3, -4], 64))
    means = analyse(data, components="auto").model.components["mean"][1:3]
    np.testing.assert_allclose(sorted(means), [-3.6, 3.4], atol=0.15)

    def learn(summaries, _):
        mean = (summaries.effects[:, 0] / summaries.factor[:, 0, 0]).mean()
        return lambda row: Prior([mean], [[1.0]], 1.0)

    expected = closed_form(
        data.effect, data.se, np.tile([data.effect[1::2].mean(), data.effect[::2].mean()], 32), 1
    )
    np.testing.assert_allclose(
        analyse(data, estimator=learn, holdout=2).table.p_fab, expected, rtol=1e-6
    )


@pytest.mark.large
def test_a_faulty_row_gets_a_status_and_the_rest_go_on():
    data = trials()
    data.loc[:4, "se"] = [0, -1, np.nan, np.inf, 1]
    data.loc[4, "effect"] = np.nan
    table = analyse(data, intervals=True).table
    assert table.status[:6].tolist() == [
        "zero standard error", "negative standard error", "missing standard error",
        "infinite standard error", "missing estimate", "ok",
    ]  # fmt: skip
    assert table.p_fab[:5].isna().all()
    np.testing.assert_allclose(table.p_fab[5:], analyse(data[5:]).table.p_fab, rtol=1e-4)


def test_one_tiny_standard_error_does_not_capture_the_fit():
    data = trials()
    data.loc[0, "se"] = 1e-9

    def deviance(cov):
        sd = np.hypot(data.se, cov**0.5)
        return -stats.norm.logpdf(data.effect, np.average(data.effect, weights=sd**-2), sd).sum()

    expected = optimize.minimize_scalar(deviance, bounds=(1e-3, 1), options={"xatol": 1e-8})
    result = analyse(data)
    assert result.prior.cov.item() == pytest.approx(expected.x, rel=1e-4)
    assert (result.table.status[1:] == "ok").all()


@pytest.mark.large
@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.floats(-8, 8), st.floats(-3, 3), st.floats(1e-3, 100), st.floats(-9, 9))
def test_the_closed_form_holds_in_any_units(z, mean, cov, power):
    unit = 10**power
    prior = Prior([mean * unit], [[cov * unit**2]], 1)
    table = fabjax.estimates_test({"e": [z * unit], "s": [unit]}, "e", "s", prior=prior).table
    assert table.p_fab[0] == pytest.approx(closed_form(z, 1, mean, cov), rel=1e-6)


def test_expressions_and_a_note_on_ratios():
    data = trials().assign(odds=lambda rows: np.exp(rows.effect), vi=lambda rows: rows.se**2)
    result = fabjax.estimates_test(data[::-1], "log(odds)", "sqrt(vi)", "study")
    np.testing.assert_allclose(result.table.p_fab, analyse(data).table.p_fab, rtol=1e-6)
    assert not result.notes and "taken as known" in result.summary()
    assert "log(odds)" in fabjax.estimates_test(data, "odds", "se").notes[0]
    assert not fabjax.estimates_test(data, "odds", "se", null=1).notes


@pytest.mark.parametrize(
    ("name", "noted"),
    [("illness_ratio", True), ("oncology_hr", True), ("duration", False), ("log_ratio", False)],
)
def test_a_ratio_is_known_by_words_and_not_by_their_letters(name, noted):
    data = trials().assign(**{name: lambda rows: rows.effect + 10})
    notes = fabjax.estimates_test(data, name, "se").notes
    assert any("as a ratio would be" in note for note in notes) == noted


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"group": "twice"}, "'1' is in both row 2 and row 40"),
        ({"df": "twice"}, "positive, but 'twice' is 0 in row 1"),
        ({"df": -1}, "positive, not -1"),
        ({"size": 4}, "size needs df"),
        ({"variances": "inverse-gamma"}, "taken as known"),
        ({"method": "permutation"}, "needs rows"),
        ({"estimate": "effect - effect.mean()"}, "uses other rows"),
        ({"standard_error": "sd"}, "Unknown standard error column"),
        ({"null": np.nan}, "finite number"),
    ],
)
def test_bad_input_is_named(options, message):
    data = trials().assign(twice=[*range(39), 1])
    with pytest.raises(InputError, match=message):
        fabjax.estimates_test(data, **{"estimate": "effect", "standard_error": "se"} | options)


@pytest.mark.large
def test_the_command_saves_plots_and_tests_new_rows(command_line):
    trials().to_csv("old.csv")
    new = trials(1, 5)
    new.to_csv("new.csv")
    status, output, _ = command_line(
        "estimates", "old.csv", "--estimate", "effect", "--standard-error", "se", "--null", "0.1",
        "--save-model", "m.json", "--plot", "f.png", "--plot-kind", "forest", "--output", "p.json",
    )  # fmt: skip
    assert status == 0 and "p_f (z)" in output and " F " not in output
    with open("m.json") as file:
        saved = json.load(file)
    assert saved["version"] == 8
    assert command_line("estimates", "new.csv", "--model", "m.json", "--output", "p.csv")[0] == 0
    expected = closed_form(new.effect - 0.1, new.se, saved["mean"][0] - 0.1, saved["cov"][0][0])
    np.testing.assert_allclose(pd.read_csv("p.csv").p_fab, expected, rtol=1e-6)


@pytest.mark.large
def test_the_plots_name_the_z_test():
    result = analyse(trials(), intervals=True)
    assert result.plot().axes[0].get_title("left") == "FAB against z"
    assert "95% z interval" in result.plot("forest").axes[0].get_legend_handles_labels()[1]
    with pytest.raises(InputError, match="needs residuals"):
        result.plot("qq")
