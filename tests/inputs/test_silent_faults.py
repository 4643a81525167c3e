"""Inputs that could lose data, or give a wrong answer without a word.

The files are made up, and their right answers are from NumPy and SciPy.
"""

import io
import os
import shutil

import jax
import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import fabjax
from fabjax import InputError
from fabjax.analysis.questions import pose
from tests import oracles

PRIOR = fabjax.Prior([0.2], [[0.1]], 1.0)


def read(text, **options):
    return fabjax.read_table(io.StringIO(text), **options)


def estimates(data, *columns, **options):
    """A given prior spares the fits."""
    return fabjax.estimates_test(data, *columns, prior=PRIOR, **options)


def f_rejections(table):
    return (table["p_f"] <= 0.05).sum(), len(table)


@pytest.mark.parametrize("opened", [False, True])
def test_no_result_overwrites_a_file_that_was_read(files, tmp_path, monkeypatch, opened):
    monkeypatch.chdir(tmp_path)
    before = shutil.copy(files / "gappy_panel.csv", tmp_path / "in.csv").read_bytes()
    with open("in.csv", "rb") as file:
        data = fabjax.read_table(file if opened else "in.csv")
    data = pl.DataFrame(data.merge(data[["firm"]].drop_duplicates()).to_dict("list"))
    result = fabjax.multigroup_test("invest ~ capital", data, "firm")
    os.symlink("in.csv", "link.png")
    os.symlink("in.csv", "link.json")
    plan = {"groups": 10, "rows": 10, "plot": "link.png"}
    for write in (
        lambda: result.save("in.csv"),
        lambda: result.save(tmp_path / ".." / tmp_path.name / "in.csv"),
        lambda: result.plot(path="link.png"),
        lambda: result.model.save("link.json"),
        lambda: fabjax.plan_study("invest ~ capital", data, "firm", **plan),
    ):
        with pytest.raises(InputError, match="would overwrite"):
            write()
    assert (tmp_path / "in.csv").read_bytes() == before


def test_results_and_models_replace_their_own_kind_alone(files, tmp_path):
    data = fabjax.read_table(files / "gappy_panel.csv")
    result = fabjax.multigroup_test("invest ~ capital", data, "firm")
    result.save(tmp_path / "out.csv")
    fabjax.read_table(tmp_path / "out.csv")
    result.model.test(data[data["firm"] < 3]).save(tmp_path / "out.csv")
    assert len(pd.read_csv(tmp_path / "out.csv")) == 2
    result.table.assign(mine=1).to_csv(tmp_path / "mine.csv", index=False)
    fabjax.read_table(tmp_path / "mine.csv")
    again = estimates(fabjax.read_table(tmp_path / "out.csv"), "estimate", pvalue="p_f")
    for name in ("mine.csv", "out.csv"):
        with pytest.raises(InputError, match="would overwrite"):
            again.save(tmp_path / name)
    result.model.save(tmp_path / "m.json")
    fabjax.load_linking_model(tmp_path / "m.json").save(tmp_path / "m.json")
    with pytest.raises(InputError, match="would overwrite"):
        result.save(tmp_path / "m.json")


def test_row_names_label_the_estimates(files):
    path = files / "integer_ids.csv"
    named = pd.read_csv(path, index_col=0).rename_axis("gene")
    for data in (
        fabjax.read_table(path),
        pd.read_csv(path),
        named,
        named.rename_axis(None).rename(index=str),
    ):
        table = estimates(data, "logFC", "SE").table
        assert table["group"].astype(int).tolist() == named.index.tolist()
        assert int(table["group"][table["p_f"].idxmin()]) == 9
        assert table["p_f"].min() == pytest.approx(1.78e-13, rel=0.005)


@pytest.mark.parametrize(
    ("names", "kept"), [("012", False), ("123", False), ("132", True), ("234", True), ("321", True)]
)
def test_only_a_count_of_the_rows_is_dropped(names, kept):
    assert ("column_1" in read(",y\n" + "".join(f"{name},1.5\n" for name in names))) == kept


@pytest.mark.parametrize("label", ["Theta", "Combined", "Overall", "Total"])
@pytest.mark.parametrize("value", [0.43, 1.5])
@pytest.mark.parametrize("last", [False, True])
def test_a_group_with_a_pools_name_is_kept(label, value, last):
    rows = ["Delta,0.1,0.2", "Alpha,0.9,0.2", "Beta,0.3,0.2"]
    rows.insert(3 if last else 1, f"{label},{value},0.2")
    table = estimates(read("band,e,se\n" + "\n".join(rows)), "e", "se", "band").table
    assert table.set_index("group")["p_f"][label] == pytest.approx(2 * stats.norm.sf(value / 0.2))


@pytest.mark.parametrize("last", ["Total,100,0.2", "Total,,", "Total,9.95,0.2"])
def test_a_closing_total_that_sums_up_is_skipped(last):
    count = 3 if "100" in last else 20
    rows = "".join(f"f{k},{33 if count == 3 else k + 0.45},{k / 7}\n" for k in range(count))
    assert len(read(f"firm,y,x\n{rows}{last}\n")) == count


@settings(max_examples=60)
@given(st.integers(0, 10**6), st.integers(1, 12), st.sampled_from([0, 0.1, 1]))
def test_true_pools_are_left_out(seed, count, spread):
    rng = np.random.default_rng(seed)
    se = rng.uniform(0.1, 0.5, 2 * count)
    e = rng.normal(0.3, np.hypot(se, spread))

    def pooled(e, se, random):
        """DerSimonian and Laird's estimate and its error."""
        w = se**-2
        excess = w @ (e - np.average(e, weights=w)) ** 2 - (len(e) - 1)
        w = 1 / (se**2 + random * max(excess, 0) / max(w.sum() - w @ w / w.sum(), 1e-9))
        return np.average(e, weights=w), w.sum() ** -0.5

    rows = [(f"s{k}", *pair) for k, pair in enumerate(zip(e, se, strict=True))]
    rows.insert(count, ("Subtotal", *pooled(e[:count], se[:count], True)))
    rows += [("Subtotal", *pooled(e[count:], se[count:], False)), ("Overall", *pooled(e, se, True))]
    rows += [("Prediction interval", rows[-1][1], 2), ("Grand total", e.sum(), (se @ se) ** 0.5)]
    data = pd.DataFrame(rows, columns=["study", "e", "se"]).round(2)
    assert estimates(data, "e", "se", "study").dropped == {"pools other rows": 5}


def test_limits_with_too_few_digits_are_not_tested():
    cells = ["1.01 (1.00-1.01)", "1.0055 (0.9965-1.0146)", "1.10 (1.00-1.20)", "1.00 (1.00-1.00)"]
    columns = pd.Series(cells).str.extract(r"(?P<e>.*) \((?P<lo>.*)-(?P<hi>.*)\)").astype(float)
    more = pd.DataFrame({"e": [1.23] * 4, "lo": 0.98, "hi": 1.55})
    columns, both = pd.concat([columns, more]), ["lo", "hi"]
    for data, limits in (({"e": cells}, "e"), (columns, both), (columns.astype("f4"), both)):
        table = estimates(data, "e", limits=limits, ratio=True).table[:4]
        assert table["status"].str.startswith("too few digits").tolist() == [1, 0, 0, 1]
        np.testing.assert_allclose(table["p_f"], [np.nan, 0.23, 0.04, np.nan], atol=0.005)


@pytest.mark.parametrize(
    "cell",
    ["2.1 x 10⁻³ (1.0 x 10⁻³)", "2.1x10^(-3) [1.0x10^(-3)]", "(2.1 ± 1.0) x 10⁻³", "2.1 (1.0)e-3"],
)
def test_powers_of_ten_in_brackets(cell):
    found = estimates({"e": [cell.replace("x", "\u00d7")]}, "e", "e").estimates
    np.testing.assert_allclose(found[["estimate", "standard_error"]], [[2.1e-3, 1e-3]])


@pytest.mark.parametrize("cell", ["2.1 ± 1.0 x 10⁻³", "2.1(10) x 10⁻³"])
def test_a_power_of_ten_that_could_be_read_in_two_ways_is_refused(cell):
    with pytest.raises(InputError, match=r"2\.1"):
        estimates({"e": [cell]}, "e", "e")


@pytest.mark.parametrize("cells", ["0 1 2 0,1 1,2 0,2", "1,2 1,3 2,3 1", "1 2 3 1,3 1,2,3"])
def test_other_lists_of_choices_stay_text(cells):
    text = pd.DataFrame({"g": "a", "q": cells.split()}).to_csv(index=False)
    assert read(text)["q"].tolist() == cells.split()


@pytest.mark.parametrize("sep", [",", "\t", ";"])
@pytest.mark.parametrize("other", ["0", "0,5"])
def test_a_list_of_choices_is_no_decimal(files, sep, other):
    data = pd.read_csv(files / "multi_select.csv", dtype=str)
    text = data.assign(other=other).to_csv(sep=sep, index=False)
    with pytest.raises(InputError, match=r"--decimal.*C\(Q3\)"):
        pose("Q7 ~ Q3", read(text), "campus")
    p_f = oracles.f_tail(pose("Q7 ~ C(Q3)", read(text), "campus").reduced.summaries)
    assert ((p_f <= 0.05).sum(), len(p_f)) == (11, 12)
    assert 1.2 in read(text, decimal=",")["Q3"].tolist()
    assert read('g,y\na,"1,25"\nb,"0,5"\nc,2\n')["y"].tolist() == [1.25, 0.5, 2]
    assert read("g;y\na;1\nb;1,5\nc;5\n")["y"].tolist() == [1, 1.5, 5]


def test_a_header_that_recurs(files):
    path = files / "stacked_sessions.csv"
    for na in ([], ["probe.rt", "rating.rt", "load"]):
        with pytest.raises(InputError, match="header recurs on line 23, in another order"):
            fabjax.read_table(path, na=na)
    with pytest.raises(InputError, match="header recurs in row 11"):
        pose("probe.rt ~ load", pd.read_csv(path), "participant")
    with pytest.raises(InputError, match="with other columns"):
        read("site,load,time\n1,2,3\n1,3,3\nsite,time\n2,4\n")
    assert len(read("A,B,C\nA,B,C\nB,A,C\n")) == 2
    assert read('site,y\n"a\nsite,y\nb",1\nc,2\n')["site"][0] == "a\nsite,y\nb"
    joined = read("Title\nsite,y\n1,2.5\n1,3\n\ufeffsite,y\n2,4\n")
    assert joined.to_dict("list") == {"site": [1, 1, 2], "y": [2.5, 3, 4]}


@pytest.mark.parametrize("na", [{"lfq": [0]}, {"LFQ": 0}, "lfq=0", ["lfq=0,-1", -9]])
@pytest.mark.parametrize("ending", ["csv", "xlsx", "dta", "parquet"])
def test_codes_for_one_column(files, saved_as, na, ending):
    data = saved_as(ending, pd.read_csv(files / "zero_is_missing.csv"), na=na)
    result = fabjax.multigroup_test("log2(lfq) ~ treated", data, "protein", prior=PRIOR)
    assert (result.dropped, f_rejections(result.table)) == ({"missing lfq": 7}, (10, 14))


def test_codes_for_one_column_on_the_command_line(files, command_line):
    line = "test", files / "zero_is_missing.csv", "--formula", "log2(lfq) ~ treated", "--group"
    assert "missing lfq: 7" in command_line(*line, "protein", "--na", "lfq=0")[1]
    assert "Unknown column 'lqf'" in command_line(*line, "protein", "--na", "lqf=0")[2]


def test_doubled_rows(files):
    data, question = fabjax.read_table(files / "doubled_rows.csv"), "growth ~ spend"
    result = fabjax.multigroup_test(question, data, "firm")
    assert "In 60 groups every row occurs more than once" in result.notes[0]
    assert "WARNING" in result.summary() and result.shared_noise is None
    assert set(result.table["status"]) == {"every row is repeated"}
    single = data.drop_duplicates()
    rounded = single.assign(growth=1 * (single["growth"] > 0), spend=1 * (single["spend"] > 0))
    for table, count in (
        (single, 0),
        (pd.concat([single] * 3, ignore_index=True).sample(frac=1, random_state=0), 60),
        (pd.concat([single, single[single["firm"] == 7]]), 1),
        (data.assign(reading=np.arange(len(data))), 0),
        (pd.concat([rounded] * 2), 60),
        (rounded.drop(columns="year").assign(firm=rounded["firm"] % 5), 0),
    ):
        assert len(pose(question, table, "firm").dependence.doubled) == count


def test_a_lagged_response_gets_the_f_test(files):
    data = fabjax.read_table(files / "lagged_response.csv")
    question = "margin ~ margin_prev", data, "firm", "margin_prev = 0.8"
    result = fabjax.multigroup_test(*question)
    for each in (result, result.model.test(data, independent=True)):
        assert (each.table[["p_f", "p_fab"]] <= 0.05).sum().tolist() == [44, 44]
        assert set(each.table["status"]) == {"lagged response: F-test used"}
        assert "the F-test is only approximate" in each.notes[0]


def test_other_lags_are_found_and_nothing_else_is(files):
    data = pd.read_csv(files / "lagged_response.csv").set_axis(["g", "t", "y", "x"], axis=1)
    rng, by_firm = np.random.default_rng(0), data.groupby("g")
    coarse = data.assign(y=data["y"].round(), x=data["x"].round())
    lags = [
        data.sample(frac=0.7, random_state=0), coarse, coarse[::-1], data[data["g"] < 4],
        data.assign(x=by_firm["y"].shift(2)), data.assign(x=3 * data["x"].round(1) - 1),
        data.assign(y=data["y"] - data["x"]),
        data.assign(y=data["y"] - data["x"]).sample(frac=1, random_state=0),
        data.astype({"x": "f4"}).sample(frac=1, random_state=0),
    ]  # fmt: skip
    uneven = data.sample(frac=0.8, random_state=0)
    others = [
        uneven.assign(**uneven.groupby("g")[["x", "y"]].rank(pct=True)),
        data.assign(x=2.0 ** data["t"].sub(2011), y=lambda d: d["x"] + d["y"] / 1000),
        data.assign(x=by_firm["x"].rank(), y=by_firm["y"].rank()),
        data.assign(x=by_firm["y"].transform("first")),
        coarse.assign(x=coarse["y"] + rng.integers(-1, 2, len(data))),
        data.assign(x=rng.integers(0, 2, len(data)), y=rng.integers(0, 2, len(data))),
    ]
    assert [pose("y ~ x", each, "g").dependence.lag for each in lags] == ["x"] * 9
    assert [pose("y ~ x", each, "g").dependence.lag for each in others] == [None] * 6
    for formula in ("y - x ~ x", "exp(y) ~ t + I(x**3)"):
        assert pose(formula, data, "g").dependence.lag == "x"


def test_named_index_levels_are_columns(files):
    data = pd.read_csv(files / "gappy_panel.csv")
    for indexed in (data.set_index(["firm", "year"]), data.set_index("firm", drop=False)):
        table = fabjax.multigroup_test("invest ~ capital", indexed, "firm").table
        assert table["p_f"][0] == pytest.approx(0.00213272, rel=1e-5)
        assert "year" in pose("invest ~ capital + year", indexed, "firm").design.names


@pytest.mark.parametrize(
    ("terms", "advice"),
    [
        *[(each, "as a column first") for each in ("lag(capital)", "diff(capital)", "L.capital")],
        ("capital.shift(1)", "as a column first"),
        ("capital | year", r"x \+ C\(year\)"),
        ("capital + (1 | year)", "cluster="),
        ("capital + (capital || year)", "cluster="),
    ],
)
def test_the_formulas_of_panels_are_explained(files, terms, advice):
    with pytest.raises(InputError, match=advice):
        pose(f"invest ~ {terms}", pd.read_csv(files / "gappy_panel.csv"), "firm")


def test_a_workbooks_escapes_and_unsaved_formulas(tmp_path):
    book = openpyxl.Workbook()
    labels = ["North East", "North East_x000D_", "North_x000D_\nEast", "North\nEast"]
    for row in [("g", "y"), *zip(labels, [1, 2, "=B2+B3", 4], strict=True)]:
        book.active.append(row)
    book.save(tmp_path / "in.xlsx")
    table = fabjax.read_table(tmp_path / "in.xlsx", labels=["g"])
    assert set(table["g"]) == {"North East"}
    assert "no value for 1 formula, in B4" in table.attrs["fabjax_notes"][0]


@pytest.mark.parametrize("first", [20, 200, 2000, 2020, 20_000])
def test_float32_never_tests_another_hypothesis(first):
    year, ones = np.repeat(np.arange(5.0), 4), np.ones(20)
    y = 0.8 * (year - 2) ** 2 + np.random.default_rng(0).normal(0, 0.5, 20)
    explained = np.polyval(np.polyfit(year, y, 2), year) - y.mean()
    ratio = (explained @ explained / 2) / (((y - y.mean() - explained) ** 2).sum() / 17)
    X = np.column_stack([first + year, (first + year) ** 2])
    with jax.enable_x64(False):
        found = jax.jit(fabjax.f_pvalue)(y, X, nuisance=ones)
        if first < 1000:
            assert found == pytest.approx(stats.f.sf(ratio, 2, 17), rel=0.05)
        else:
            assert np.isnan(found)
            with pytest.warns(RuntimeWarning, match="Centre them"):
                fabjax.f_pvalue(y, X.astype("f4"), nuisance=ones)


def test_float32_still_knows_dummies_and_shares_to_be_collinear():
    rng, ones = np.random.default_rng(0), np.ones(1000, "f4")
    rare, share = 1.0 * (np.arange(1000) == 7), rng.uniform(0, 0.05, 1000)
    with jax.enable_x64(False):
        for column in (rare, share):
            X = np.column_stack([column, 1 - column]).astype("f4")
            found = fabjax.summarise(rng.random((1, 1000), "f4"), X, nuisance=ones[:, None])
            assert found.rank[0] == 1 and np.isfinite(found.rss[0])


def test_running_out_of_memory_in_xla_is_one_line(files, command_line, monkeypatch):
    def exhausted(*arguments, **options):
        raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory allocating 9 bytes.")

    monkeypatch.setattr("fabjax.runtime.batches.Runner.call", exhausted)
    line = "test", files / "gappy_panel.csv", "--formula", "invest ~ capital", "--group", "firm"
    assert command_line(*line)[::2] == (2, "Error: There is not enough memory for this analysis.\n")
