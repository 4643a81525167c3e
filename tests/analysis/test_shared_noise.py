"""The check for groups that share noise, and what is said when it finds some."""

import tracemalloc

import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.api as sm

import fabjax
from experiments import els_data
from experiments.shared_noise import FORMULA, Panel, noise_columns, placebo_arms
from fabjax.analysis.questions import pose
from fabjax.analysis.shared_noise import find_shared_noise
from fabjax.design.columns import Table

PRICES = " + ".join(f"lp{k}" for k in range(2, 12))
JUICE = f"logmove ~ deal + feat + lp1 + {PRICES}"


def finding(data, formula=FORMULA, group="store"):
    return pose(formula, data, group).dependence.noise


def drawn(seed=0, **settings):
    return Panel(**settings).draw(np.random.default_rng(seed))


def words(report):
    return " ".join(str(report).split())


def test_it_is_found_in_the_stores_and_its_size_is_that_of_the_residuals(shared):
    data = pd.read_csv(shared("data/orange_juice.csv"))
    found = finding(data, JUICE)
    residuals = {
        store: sm.OLS.from_formula(JUICE, rows.set_index("week")).fit().resid
        for store, rows in data.groupby("store")
    }
    pairs = pd.DataFrame(residuals).corr().to_numpy()[np.triu_indices(83, 1)]
    assert (found.column, found.either_sign) == ("week", False)
    assert found.correlation == pytest.approx(pairs.mean(), abs=0.03)
    assert finding(data.sample(frac=0.9, random_state=0), JUICE).column == "week"
    assert finding(data.drop(columns="week"), JUICE).column is None


def test_it_is_found_in_grunfelds_firms():
    firms = sm.datasets.grunfeld.load_pandas().data
    assert finding(firms, "invest ~ value + capital", "firm").column == "year"


@pytest.mark.parametrize("formula", ["math ~ ses + minority + sex", "math ~ 1", "math ~ sex"])
@pytest.mark.parametrize("order", ["school", "math", "ses", "minority"])
def test_it_is_silent_on_pupils_however_they_are_sorted(hsb, formula, order):
    ranked = hsb.assign(rank=hsb.groupby("school")["math"].rank(method="first"))
    ranked["place"] = (hsb.groupby("school")["math"].rank(pct=True) * 100).round()
    assert finding(ranked.sort_values(order, kind="stable"), formula, "school") is None


def test_it_is_silent_on_the_other_real_tables(shared):
    formula, els, group, _ = els_data.question(shared("data/els2002.csv").parent)
    assert finding(els, formula, group) is None
    assert finding(pd.read_csv(shared("data/els2002_reading.csv")), "reading ~ 1", "school") is None
    assert finding(pd.read_csv(shared("data/radon.csv")), "radon ~ 1", "county") is None


@pytest.mark.large
@pytest.mark.parametrize(
    ("panel", "least", "most"),
    [
        (Panel(), 1, 10),
        (Panel(errors="skewed"), 0, 12),
        (Panel(errors="variances differ by group"), 1, 10),
        (Panel(stores=4, weeks=12), 1, 10),
        (Panel(by_position=True), 0, 1),
        (Panel(by_position=True, errors="skewed"), 0, 1),
        (Panel(by_position=True, errors="skewed", stores=400, weeks=8), 0, 1),
        (Panel(0.02), 80, 100),
        (Panel(0.3, stores=4), 80, 100),
        (Panel(0.1, weeks=200, stores=10), 90, 100),
        (Panel(0.05), 90, 100),
        (Panel(0.2, either_sign=True), 90, 100),
        (Panel(0.2, either_sign=True, missing=0.1), 90, 100),
    ],
)
def test_how_many_of_100_tables_it_is_found_in(panel, least, most):
    rng = np.random.default_rng(1)
    found = [each for _ in range(100) if (each := finding(panel.draw(rng)))]
    assert least <= len(found) <= most
    if panel.correlation:
        assert {each.column for each in found} == {"week"}
        sizes = [each.correlation for each in found]
        assert np.median(sizes) == pytest.approx(panel.correlation, rel=0.2)
        assert np.mean([each.either_sign for each in found]) == pytest.approx(
            float(panel.either_sign), abs=0.05
        )


def own_design(data):
    """With a design of each store's own, no predictor lines up the rows."""
    noise = np.random.default_rng(0).normal(size=(len(data), 3))
    return data.assign(x1=noise[:, 0], x2=noise[:, 1], x3=noise[:, 2])


@pytest.mark.parametrize(
    ("change", "column"),
    [
        (lambda d: d.assign(week=pd.to_datetime(7 * d.week, unit="D")), "week"),
        (lambda d: d.assign(week="item " + d.week.astype(str)), "week"),
        (lambda d: d.assign(week=d.week.mask(d.y > 2).astype("category")), "week"),
        (lambda d: d.assign(notes=[[]] * len(d), empty=np.nan), "week"),
        (lambda d: d.set_index("week"), "week"),
        (lambda d: d.set_index("week").rename_axis(None), "index"),
        (lambda d: d.assign(age=d.week + d.store % 3).iloc[:, ::-1], "week"),
        (lambda d: d.assign(y=d.y + 10 * d.week, x1=d.week + d.x1 / 100), "week"),
        (lambda d: d.assign(odd=np.arange(len(d), dtype=">f8")), "week"),
        (lambda d: pl.DataFrame(d.to_dict("list")).with_columns(odd=pl.struct("y")), "week"),
        (lambda d: pl.DataFrame(d.to_dict("list")).lazy(), "week"),
        (lambda d: d.assign(year=d.week // 6, week=d.week % 6), "week:year"),
        (lambda d: d.sort_values("week").drop(columns="week"), None),
        (lambda d: d.sort_values(["store", "week"]).assign(week=np.arange(len(d))), None),
    ],
)
def test_whatever_lines_up_the_rows_is_named(change, column):
    assert finding(change(own_design(drawn(correlation=0.3)))).column == column


def test_odd_groups_neither_stop_it_nor_hide_it():
    data = drawn(correlation=0.3)
    data.loc[data.store == 0, "y"] = 1.0
    data.loc[data.store == 1, "y"] *= 1e150
    data.loc[(data.store == 2) & (data.week > 1), "y"] = np.nan
    assert finding(data).correlation == pytest.approx(0.3, abs=0.1)
    assert finding(data[data.week < 3]) is None
    assert finding(data[data.store < 2]) is None


def test_the_order_of_the_rows_changes_nothing():
    data = drawn(correlation=0.1, stores=600, weeks=10)
    assert finding(data).correlation == pytest.approx(finding(data[::-1]).correlation, rel=1e-12)


def test_its_memory_grows_no_faster_than_the_rows():
    data = drawn(correlation=0.1, stores=20_000, weeks=10)
    source = pose(FORMULA, data, "store")
    tracemalloc.start()
    found = find_shared_noise(Table(data), source.design, source.rows)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert found.column == "week"
    assert peak < 250 * len(data)  # A matrix of all the groups would take 3,200 MB.


def test_a_group_may_have_several_rows_on_an_occasion_or_its_own_times_of_day():
    rng = np.random.default_rng(0)
    data = own_design(pd.concat([drawn(correlation=0.3)] * 2).sample(frac=0.6, random_state=0))
    data["y"] += rng.normal(size=len(data))
    assert finding(data).column == "week"
    assert finding(data.assign(y=rng.normal(size=len(data)))) is None
    minutes = 1440 * data.pop("week") + rng.integers(0, 600, len(data))
    assert finding(data.assign(at=pd.to_datetime(minutes, unit="m"))).column == "days(at)"


def test_all_the_groups_count():
    assert finding(drawn(correlation=0.002, stores=20_000, weeks=6)).column == "week"


@pytest.mark.large
@pytest.mark.parametrize("probes", [300, 2500])
def test_it_is_found_in_nearly_every_small_table_of_genes(shared, probes):
    genes, rng = pd.read_csv(shared("data/genes.csv"), index_col="probe"), np.random.default_rng(0)
    tables = [placebo_arms(genes, 3, 2, probes, rng) for _ in range(40)]
    assert sum(finding(data, formula, group) is not None for formula, data, group in tables) >= 35


def test_the_stores_get_the_f_test_on_columns_of_noise(shared):
    stores = pd.read_csv(shared("data/orange_juice.csv"))
    table = fabjax.multigroup_test(*noise_columns(stores, 3, np.random.default_rng(0))).table
    np.testing.assert_array_equal(table["p_fab"], table["p_f"])


@pytest.mark.large
def test_every_result_is_the_f_tests_and_the_summary_says_why():
    data = drawn(correlation=0.5)
    result = fabjax.multigroup_test(FORMULA, data, "store", "x1", intervals=True, hedge=0.1)
    table, fit = result.table, sm.OLS.from_formula(FORMULA, data[data.store == 0]).fit()
    assert set(table["status"]) == {"shared noise: F-test used"}
    np.testing.assert_array_equal(
        table[["p_fab", "p_fab_adj", "ci_low", "ci_high"]],
        table[["p_f", "p_f_adj", "t_low", "t_high"]],
    )
    np.testing.assert_allclose(
        table.loc[0, ["ci_low", "ci_high"]].tolist(), fit.conf_int().loc["x1"]
    )
    assert result.pvalue_at(0, 0.3) == pytest.approx(float(fit.f_test("x1 = 0.3").pvalue))
    share = 26 / (26 + fit.tvalues["x1"] ** 2)  # The g-prior's ratio has a closed form.
    assert table["log_lr"][0] == pytest.approx(13 * np.log(9) - 13.5 * np.log1p(8 * share))
    np.testing.assert_allclose(result.estimates["shrunken"], table["estimate"])
    assert np.isnan(result.priors.mean).all() and result.model.errors.isna().all(axis=None)
    top, _, rest = map(words, result.summary().partition("The analysis"))
    for phrase in ("same 'week'", "gets the F-test", "earlier rows", "independent=True"):
        assert phrase in top
    assert result.model.singular
    for claim in ("still hold", "affect the level", "is exact", "are valid"):
        assert claim not in rest + words(result.model)
    assert result.notes[0] in top
    assert "Test only later rows" in words(result.model)


def test_a_region_is_the_f_tests_ellipse():
    data = drawn(correlation=0.5)
    result = fabjax.multigroup_test(FORMULA, data, "store", "x1 + x2")
    fit = sm.OLS.from_formula(FORMULA, data[data.store == 0]).fit()
    assert result.pvalue_at(0, [0.2, 0.1]) == pytest.approx(fit.f_test("x1 = 0.2, x2 = 0.1").pvalue)
    assert len(result.plot_region(0).axes) == 1 and len(result.plot().axes) == 5


def test_your_own_estimator_gives_way_too():
    def learn(summaries, covariates):
        return lambda row: fabjax.Prior([1.0], [[1.0]], 1.0)

    result = fabjax.multigroup_test(FORMULA, drawn(correlation=0.5), "store", "x1", estimator=learn)
    assert set(result.table["status"]) == {"shared noise: F-test used"}


@pytest.mark.large
def test_the_user_may_vouch_for_the_groups(command_line):
    data = drawn(correlation=0.5)
    result = fabjax.multigroup_test(FORMULA, data, "store", "x1", independent=True)
    assert result.shared_noise is None and set(result.table["status"]) == {"ok"}
    rows = data.sort_values(["store", "week"]).assign(ones=1.0)
    X, y = rows[["x1", "x2", "x3", "ones"]].to_numpy()[:30], rows["y"].to_numpy().reshape(60, 30)
    summaries = fabjax.summarise(y, X[:, :1], nuisance=X[:, 1:])
    plain = fabjax.group_pvalues(summaries, fabjax.held_out_priors(summaries))
    np.testing.assert_allclose(result.table["p_fab"], plain.p_fab, rtol=1e-4)
    data.to_csv("in.csv", index=False)
    asked = "in.csv", "--formula", FORMULA, "--group", "store", "--hypothesis", "x1"
    assert command_line("test", *asked, "--independent", "--output", "out.csv")[::2] == (0, "")
    np.testing.assert_allclose(pd.read_csv("out.csv")["p_fab"], plain.p_fab, rtol=1e-4)
    with pytest.raises(fabjax.InputError, match="independent must be True or False"):
        fabjax.multigroup_test(FORMULA, data, "store", independent="no")


@pytest.mark.large
def test_nothing_vouches_for_the_moderated_f_test():
    result = fabjax.multigroup_test(FORMULA, drawn(correlation=0.5), "store", "x1", moderate=True)
    np.testing.assert_array_equal(result.table["p_fab"], result.table["p_f"])
    assert result.table["status"].str.contains("also biases the borrowed variance").all()
    assert "neither moderated test keeps its level" in words(result)
    assert "hold on average" not in words(result) + words(result.model)


def test_a_prior_from_elsewhere_is_trusted_only_if_it_is_earlier(tmp_path):
    data = drawn(correlation=0.5)
    fabjax.fit_linking_model(FORMULA, data[data.week < 10], "store", "x1").save(tmp_path / "m.json")
    saved = fabjax.load_linking_model(tmp_path / "m.json").test(data[data.week >= 10])
    given = fabjax.multigroup_test(FORMULA, data, "store", "x1", prior=saved.prior)
    for result in (saved, given):
        assert result.shared_noise.column == "week" and set(result.table["status"]) == {"ok"}
        assert (result.table["p_fab"] != result.table["p_f"]).all()
        assert "only if the prior comes from earlier rows" in words(result)
        assert words(result).count("share noise") == 1
        assert "is exact" not in words(result)


def test_a_comparison_gets_the_f_test_and_a_warning_of_that_too():
    question = FORMULA, drawn(correlation=0.5), "store", [0, 1], "x1 + x2"
    comparison = fabjax.compare_groups(*question)
    assert comparison.shared_noise.column == "week"
    assert (comparison.status, comparison.prior) == ("shared noise: F-test used", None)
    assert comparison.pvalue == comparison.f_pvalue
    assert "only approximate" in words(comparison)
    assert fabjax.compare_groups(*question, independent=True).status == "ok"


def test_independent_groups_and_estimates_have_none(hsb_result):
    assert hsb_result.shared_noise is None
    assert "WARNING" not in hsb_result.summary()
    trials = {"effect": [0.5, 0.3, 0.9], "se": [0.3, 0.2, 0.4]}
    assert fabjax.estimates_test(trials, "effect", "se").shared_noise is None


@pytest.mark.parametrize("output", ["out.csv", "-"])
@pytest.mark.parametrize("command", [["test"], ["compare", "--groups", "0,1"]])
def test_the_command_line_says_it_once_on_standard_error(command_line, command, output):
    drawn(correlation=0.5).to_csv("in.csv", index=False)
    status, _, errors = command_line(
        *command, "in.csv", "--formula", FORMULA, "--group", "store", "--hypothesis", "x1",
        "--output", output,
    )  # fmt: skip
    assert (status, words(errors).count("The groups share noise")) == (0, 1)
