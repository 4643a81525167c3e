"""Tables of estimates as they are published.

The files are made up. Their `answers.csv` comes from a leave-one-out fit in NumPy.
"""

import io
import re
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import fabjax
from fabjax import InputError

FILES = Path(__file__).parent / "published"
ANSWERS = pd.read_csv(FILES / "answers.csv")
PRIOR = fabjax.Prior([0.2], [[0.1]], 1.0)
Z = stats.norm.isf(0.025)
CASES = {
    "pooled_rows": ("study", "--estimate md --standard-error se", "seem to pool others"),
    "rounding_se": ("county", "--estimate mean --standard-error se", "zero standard error (3)"),
    "bottom_code": (
        "area",
        "--estimate income --standard-error moe/1.645 --null 40000 --na 250,000+ --na 2,500-",
        "missing estimate (2)",
    ),
    "variance_as_se": ("trial", "--estimate yi --standard-error sqrt(vi)", "taken as known"),
    "stars": ("region", "--estimate coef --standard-error se", "were dropped"),
    "se_in_parentheses": ("region", "--estimate coef --standard-error se", "read as positive"),
    "plus_minus": (
        "area",
        "--estimate commuters --standard-error margin/1.645 --null 1900 --thousands ,",
        "commuters is 1900",
    ),
    "dash_as_minus": ("study", "--estimate g --standard-error se", "g is 0"),
    "keyword_column": ("trial", "--estimate or --limits lower --limits upper --ratio", "or is 1"),
    "one_cell": ("cohort", "--estimate 'HR (95% CI)' --limits 'HR (95% CI)' --ratio", "logarithm"),
    "p_only": ("marker", "--estimate beta --pvalue pval", "from the p-values pval"),
    "census_two_headers": (
        "NAME",
        "--estimate T01_001E --standard-error T01_001M/1.645 --null 900",
        "second row of headings",
    ),
}


def assert_right(table, name):
    expected = ANSWERS[ANSWERS["file"] == f"{name}.csv"].set_index("group")[["p_f", "p_fab"]]
    found = table.dropna(subset="p_f").set_index("group")
    assert sorted(found.index) == sorted(expected.index)
    np.testing.assert_allclose(found.loc[expected.index, ["p_f", "p_fab"]], expected, rtol=1e-3)


def analyse(data, *columns, **options):
    """A given prior spares the fits."""
    data = fabjax.read_table(io.StringIO(data)) if isinstance(data, str) else data
    return fabjax.estimates_test(data, *columns, prior=PRIOR, **options)


def numbers(result):
    return result.estimates[["estimate", "standard_error"]].to_numpy()


@pytest.mark.parametrize("name", CASES)
def test_each_file_gets_its_answers_and_again_under_its_saved_model(command_line, name):
    group, flags, phrase = CASES[name]
    path, flags = FILES / f"{name}.csv", shlex.split(flags)
    status, summary, _ = command_line(
        "estimates", path, "--group", group, *flags, "--output", "p.csv", "--save-model", "m.json"
    )
    assert (status, phrase in " ".join(summary.split())) == (0, True)
    assert "as a ratio would be" not in summary and "symmetric" not in summary
    assert_right(pd.read_csv("p.csv"), name)
    reading = flags[next((k for k, f in enumerate(flags) if f in ("--na", "--thousands")), 99) :]
    again = command_line("estimates", path, "--model", "m.json", *reading, "--output", "q.csv")
    assert again[0] == 0
    np.testing.assert_allclose(pd.read_csv("q.csv")["p_f"], pd.read_csv("p.csv")["p_f"], rtol=1e-9)


@pytest.mark.parametrize(
    ("name", "estimate", "options"),
    [
        ("stars", "coef", {"standard_error": "se"}),
        ("se_in_parentheses", "coef", {"standard_error": "se"}),
        ("dash_as_minus", "g", {"standard_error": "se"}),
        ("pooled_rows", "md", {"standard_error": "se"}),
        ("one_cell", "HR (95% CI)", {"limits": ["HR (95% CI)"], "ratio": True}),
        ("keyword_column", "log(or)", {"limits": ["log(lower)", "log(upper)"]}),
        ("keyword_column", "log(`or`)", {"standard_error": f"log(upper / lower) / {2 * Z}"}),
    ],
)
@pytest.mark.parametrize("backend", [{}, {"dtype_backend": "pyarrow"}])
def test_a_frame_that_pandas_read_gets_them_too(name, estimate, options, backend):
    data = pd.read_csv(FILES / f"{name}.csv", **backend)
    assert_right(
        fabjax.estimates_test(data, estimate, group=data.columns[0], **options).table, name
    )


@pytest.mark.parametrize(
    ("label", "pools"),
    [
        *[(each, True) for each in (
            "Overall (I-squared = 41%, p = 0.1)", "RE Model", "Random effects model", "POOLED",
            "Pooled estimate", "D+L Subtotal", "Subtotal: adults", "All studies", "Summary OR",
            "Fixed-effect model", "Total 95% CI", "Combined", "Adults subtotal",
            "Pooled odds ratio",
            "Subgroup, DL (I2 = 0.0%, p = 0.9)", "Overall, I2 = 0%", "Random-effects REML model",
        )],
        *[(each, False) for each in (
            "Overall 2009", "Overall (1962)", "Overall et al.", "Total hip study", "TOTAL trial",
            "Subtotal gastrectomy", "Totaland", "Model A", "Combined therapy", "All Saints",
            "ALL", "TOTAL [23]", "Total, 2015",
        )],
    ],
)  # fmt: skip
def test_a_row_that_pools_is_known_by_its_whole_label(label, pools):
    data = {"study": ["a", label, "b", "c"], "e": [1, 8 / 3, 3, 4], "se": [1, 3**-0.5, 1, 1]}
    for group in ("study", None):
        result = analyse(data, "e", "se", group)
        assert (len(result.table), bool(result.notes)) == (4 - pools, pools)
    assert len(analyse(data, "e", "se", "study", keep_pooled=True).table) == 4


def test_a_whole_forest_plot_is_read():
    part = "{0}1,0.4,0.3\n{0}2,0.2,0.2\nSubtotal (95% CI),0.26,see text\nHeterogeneity: none,,\n"
    result = analyse(
        "study,e,se\n" + part.format("a") + part.format("b") + "c,1,1", "e", "se", "study"
    )
    assert result.table["group"].tolist() == ["a1", "a2", "b1", "b2", "c"]
    assert result.dropped == {"pools other rows": 2, "repeated heading": 2}
    assert "--keep-pooled" in result.notes[0]


@pytest.mark.parametrize("unit", [1e-30, 1, 1e30])
@pytest.mark.parametrize("tiny", [1, 4])
def test_a_standard_error_that_is_only_rounding_counts_as_zero(unit, tiny):
    data = {"e": np.arange(1, 7) * unit, "se": np.where(np.arange(6) < tiny, 3e-15, 2) * unit}
    statuses = fabjax.estimates_test(data, "e", "se").table["status"]
    assert (statuses == "zero standard error").tolist() == [True] * tiny + [False] * (6 - tiny)


@pytest.mark.parametrize("code", ["2,500-", "(1)", "9-", "<1,000", "250,000+", "1,000 or more"])
def test_a_declared_code_is_missing_whatever_it_looks_like(code):
    text = f'g,y,z\na,"{code}",250\nb,12.5,2\nc,7,1\n'
    table = fabjax.read_table(io.StringIO(text), na=[code, "250,000+", "2,500-"])
    np.testing.assert_array_equal(table[["y", "z"]], [[np.nan, 250], [12.5, 2], [7, 1]])


def test_beside_a_top_code_a_bottom_code_is_not_taken_for_a_negative():
    data = fabjax.read_table(FILES / "bottom_code.csv", na=["250,000+"])
    with pytest.raises(InputError, match="row 3 holds '2,500-'"):
        analyse(data, "income", "moe/1.645")


@pytest.mark.parametrize(
    ("estimate", "error", "expected"),
    [
        ("0.21***", "(0.10)", (0.21, 0.1)),
        ("\u22120.21\u2020", "[0.10]", (-0.21, 0.1)),
        ("\u2014 .21 *", "+/-0.1", (-0.21, 0.1)),
        ("0\u00b721\u1d43", "\u00b1 0.1", (0.21, 0.1)),
        ("1\u00b7102", "0\u00b7101", (1.102, 0.101)),
        ("15\u00b9*", "0.10\u00b2", (15, 0.1)),
        ("0.21\u00b9\u2070", "1.2*10^-1", (0.21, 0.12)),
        ("0.0712 .", '="0.1"', (0.0712, 0.1)),
        ("0.21\u00b2", "(0.1)**", (0.21, 0.1)),
        ("2.1 \u00d7 10\u207b\u00b3", "1e\u20133", (0.0021, 0.001)),
        ("1,234.5*", "\u00b11,154.0", (1234.5, 1154)),
    ],
)
def test_cells_as_they_are_printed(estimate, error, expected):
    data = pd.DataFrame(
        {
            "e": [estimate, "1", "Not estimable"],
            "se": [error, "(2)" if "(" in error else "2", "*****"],
        }
    )
    for table in (data, data.to_csv(index=False)):
        found = numbers(analyse(table, "e", "se"))
        np.testing.assert_allclose(found, [expected, (1, 2), (np.nan, np.nan)])


@pytest.mark.parametrize("rest", ["1,234;(5)\n2,5;(5)\n", "1,234*;(5)\n2,5*;(5)\n"])
def test_marks_among_decimal_commas(rest):
    found = numbers(analyse("e;se\n0,214**;(0,1)\n1.200;(0,5)\n" + rest, "e", "se"))
    np.testing.assert_allclose(found[:, 0], [0.214, 1200, 1.234, 2.5])


def test_a_comma_that_could_be_either_mark_is_refused():
    text = 'e,se\n5,"\u00b11,154"\n6,\u00b1200\n'
    with pytest.raises(InputError, match="--thousands"):
        analyse(text, "e", "se")
    with pytest.raises(InputError, match=r"'1\.200' could be"):
        analyse({"e": ["1.200", "0,5*"], "se": [1, 1]}, "e", "se")
    settled = fabjax.read_table(io.StringIO(text), thousands=",")
    np.testing.assert_allclose(numbers(analyse(settled, "e", "se"))[:, 1], [1154, 200])


@pytest.mark.parametrize("cell", ["0.21 (0.10)", "0.21** (0.10)", "0.21 \u00b1 0.10"])
def test_an_estimate_and_its_standard_error_in_one_cell(cell):
    np.testing.assert_allclose(numbers(analyse({"e": [cell]}, "e", "e")), [[0.21, 0.1]])


LAYOUTS = [
    "{e} ({l}-{h})", "{e} ({l}\u2013{h})", "{e} [{l}, {h}]", "{e} ({l} to {h})", "{e}({l}; {h})",
    "{e} (95% CI: {l} - {h})", "{e}; 95% CI {l} to {h}", "{e}** ({l}, {h})", "{e} ({l}, {h})*",
]  # fmt: skip


@pytest.mark.oldest
@pytest.mark.large
@settings(max_examples=150)
@given(
    st.sampled_from(LAYOUTS),
    st.integers(-300_000, 300_000),
    st.integers(1, 5000),
    st.sampled_from([".", ","]),
    st.sampled_from(["-", "\u2212"]),
)
def test_an_estimate_and_its_limits_in_one_cell(layout, centre, reach, decimal, minus):
    def shown(hundredths):
        return f"{hundredths / 100:.2f}".replace(".", decimal).replace("-", minus)

    cell = layout.format(e=shown(centre), l=shown(centre - reach), h=shown(centre + reach))
    found = numbers(analyse({"cell": [cell]}, "cell", limits="cell"))
    np.testing.assert_allclose(found, [[centre / 100, reach / 100 / Z]], atol=1e-9)


@pytest.mark.parametrize("cell", ["100-250", "(100,250)", "[100; 250]", "100 to 250"])
def test_both_limits_in_a_cell_of_their_own(cell):
    found = numbers(analyse({"e": [175], "ci": [cell]}, "e", limits="ci", confidence=0.9))
    np.testing.assert_allclose(found, [[175, 75 / stats.norm.isf(0.05)]])


@pytest.mark.parametrize("df", [None, 7])
@pytest.mark.parametrize("ratio", [False, True])
def test_limits_and_pvalues_give_back_the_standard_error(df, ratio):
    effect, se = np.array([0.4, -1.2, 0.1, 30]), np.array([0.3, 0.5, 0.2, 1])
    law, shown = stats.t(df) if df else stats.norm, np.exp if ratio else np.asarray
    reach = law.isf(0.1) * se
    data = {"e": shown(effect), "lo": shown(effect - reach), "hi": shown(effect + reach)}
    data |= {"p": 2 * law.sf(abs(effect / se)), "se": se}
    expected = 2 * law.sf(abs((effect - 0.5) / se))
    for source in (
        {"limits": ["lo", "hi"], "confidence": 0.8},
        {"limits": ("hi", "lo"), "confidence": 0.8},
        {"pvalue": "p"},
        {"standard_error": "se"},
    ):
        result = analyse(data, "e", df=df, ratio=ratio, null=float(shown(0.5)), **source)
        np.testing.assert_allclose(numbers(result), np.column_stack([effect, se]), rtol=1e-7)
        np.testing.assert_allclose(result.table["p_f"], expected, rtol=1e-5)


def test_a_faulty_limit_or_pvalue_gets_a_status_and_the_rest_go_on():
    limits = {"e": [1.2, 2, 1.2, 1.2, 0, 1.2], "lo": [1, 1, 0, np.nan, 0, 1.4], "hi": [1.4] * 6}
    assert analyse(limits, "e", limits=["lo", "hi"], ratio=True).table["status"].tolist() == [
        "ok", "limits do not hold the estimate", "a limit of the ratio is not positive",
        "missing limit", "ratio is not positive", "limits do not hold the estimate",
    ]  # fmt: skip
    cells = ["p = .03", "0", "1.00", "<0.001", "P < .001", "NS", "1.7", "", "3\u00d710^-8*"]
    result = analyse({"e": [1] * 9, "p": cells}, "e", pvalue="p")
    assert result.table["status"].tolist() == [
        "ok", "p-value of 0", "p-value of 1", *["p-value is only a bound"] * 3,
        "p-value outside 0 to 1", "missing p-value", "ok",
    ]  # fmt: skip
    np.testing.assert_allclose(result.table["p_f"].dropna(), [0.03, 3e-8], rtol=1e-6)
    assert "In 4 rows the p-value is 0 or only a bound" in result.notes[-1]


def test_lopsided_limits_get_a_note_that_suggests_ratio():
    data = pd.read_csv(FILES / "keyword_column.csv").rename(columns={"or": "e"})
    (note,) = analyse(data, "e", limits=["lower", "upper"], null=1).notes
    assert "far from symmetric" in note and "ratio=True" in note
    rounded = {"e": [0.05, 0.03, 0.1], "lo": [0.04, 0.02, 0.08], "hi": [0.07, 0.05, 0.13]}
    assert not analyse(rounded, "e", limits=["lo", "hi"]).notes


@pytest.mark.parametrize(
    ("name", "se", "noted"),
    [
        ("smd", 0.1, False),
        ("yi", 0.1, False),
        ("x", 0.4, False),
        ("x", 0.1, True),
        ("SMR", 1, True),
    ],
)
def test_the_note_on_ratios_looks_at_the_name_and_the_limits(name, se, noted):
    values = np.array([0.6, 0.9, 1.1, 1.3])
    data = {name: values, "se": [se] * 4, "lo": values - 0.7, "hi": values + 0.7}
    assert bool(analyse(data, name, "se").notes) == noted
    assert not analyse(data, name, limits=["lo", "hi"]).notes


@pytest.mark.parametrize(
    ("name", "advice"),
    [
        ("vi", "sqrt(vi)"),
        ("Sampling variance", "sqrt(`Sampling variance`)"),
        ("MOE", "MOE/1.645"),
        ("SE^2", "sqrt(`SE^2`)"),
    ],
)
def test_a_name_that_is_not_a_standard_errors_is_refused(name, advice):
    data = {"e": [-1, 2], name: [0.3, 0.4]}
    with pytest.raises(InputError, match=re.escape(advice)):
        analyse(data, "e", name)
    np.testing.assert_allclose(numbers(analyse(data, "e", f"1*`{name}`"))[:, 1], [0.3, 0.4])
    assert not analyse(data, "e", advice).notes


@pytest.mark.parametrize("name", ["aOR", "HR (adjusted)", "odds_ratio", "Hazard Ratio"])
def test_what_is_named_as_a_ratio_is_not_tested_against_0_by_default(name):
    data = {name: [0.8, 1.3], "se": [0.2, 0.3]}
    with pytest.raises(InputError, match="ratio=True"):
        analyse(data, name, "se")
    assert analyse(data, name, "se", null=0).table["p_f"][0] == pytest.approx(2 * stats.norm.sf(4))


@pytest.mark.parametrize(
    ("data", "limits", "level"),
    [
        ({"e (90% CI)": ["1 (-1 to 3)"]}, ["e (90% CI)"], 0.9),
        ({"e": ["1 (99% CI -1 to 3)"]}, ["e"], 0.99),
        ({"e": [1], "5 %": [-1], "95 %": [3]}, ["5 %", "95 %"], 0.9),
        ({"e": [1], "2.5 %": [-1], "97.5 %": [3]}, ["2.5 %", "97.5 %"], 0.95),
        ({"e": [1], "lower_10": [-1], "upper_90": [3]}, ["lower_10", "upper_90"], 0.8),
        ({"e": [1], "lower_90": [-1], "upper_90": [3]}, ["lower_90", "upper_90"], 0.9),
        ({"e": [1], "Lower 95%": [-1], "Upper 95%": [3]}, ["Lower 95%", "Upper 95%"], 0.95),
        ({"over 80% adherent": [1], "a": [-1], "b": [3]}, ["a", "b"], 0.95),
    ],
)
def test_limits_are_read_at_the_level_that_the_table_states(data, limits, level):
    result = analyse(data, next(iter(data)), limits=limits)
    assert numbers(result)[0, 1] == pytest.approx(2 / stats.norm.isf((1 - level) / 2))
    assert f"from the {100 * level:g}% limits" in " ".join(result.summary().split())


def test_a_stated_level_gives_way_to_the_users_and_two_are_refused():
    data = {"e (90% CI)": ["1 (-1 to 3)"]}
    assert "another level" in analyse(data, *data, limits=[*data], confidence=0.95).notes[0]
    assert not analyse(data, *data, limits=[*data], confidence=0.9).notes
    with pytest.raises(InputError, match="different confidence levels"):
        analyse({"e": ["1 (90% CI -1 to 3)", "1 (95% CI -1 to 3)"]}, "e", limits="e")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "exactly one of"),
        ({"standard_error": "lower", "pvalue": "upper"}, "not standard_error and pvalue"),
        ({"limits": ["lower"] * 3}, "two columns, or one"),
        ({"limits": "lower"}, "Give both columns"),
        ({"limits": ["lower", "upper"], "confidence": 95}, "between 0 and 1"),
        ({"pvalue": "lower", "confidence": 0.9}, "confidence is that of limits"),
        ({"pvalue": "lower", "ratio": "yes"}, "True or False"),
        ({"pvalue": "lower", "ratio": True, "null": 0}, "1 means no effect"),
        ({"estimate": "log(or)", "limits": ["lower", "upper"], "ratio": True}, "one already"),
        ({"estimate": "log(or)", "limits": ["lower", "upper"]}, "on one scale"),
        ({"standard_error": "-lower"}, r"abs\("),
        ({"standard_error": "sqrt(lower"}, r"Cannot read 'sqrt\(lower'\. .* backticks"),
        ({"standard_error": "lower limit / 2"}, "Cannot read 'lower limit / 2'"),
        ({"standard_error": "trial"}, "not numeric"),
    ],
)
def test_bad_input_is_named_as_it_was_typed(options, message):
    data = pd.read_csv(FILES / "keyword_column.csv")
    with pytest.raises(InputError, match=message) as caught:
        analyse(data, **{"estimate": "or"} | options)
    assert "~" not in str(caught.value)


def test_headings_that_cannot_be_told_from_data_are_pointed_to():
    with pytest.raises(InputError, match="--header-row"):
        analyse("area,e\nGeography,Median rent\na,1\nb,2\nc,3\n", "e", "e/2")


def test_keywords_and_dashes_in_a_table_of_rows():
    text = "g,y,or\n" + "".join(f"a,\u2013{y},{x}\n" for x, y in enumerate([1, 3, 4, 8]))
    expected = stats.linregress(range(4), [-1, -3, -4, -8])
    for data in (fabjax.read_table(io.StringIO(text)), pd.read_csv(io.StringIO(text))):
        result = fabjax.multigroup_test("y ~ I(or + (or > 9))", data, "g", prior=PRIOR)
        assert result.estimates["estimate"][0] == pytest.approx(expected.slope)


def test_which_column_holds_the_labels():
    data = pd.DataFrame({"who": ["All", "Men", "Men", "Men"], "e": [1, 2, 3, 2]})
    data = data.assign(se=[1, 1, 1, 0.58], study=["a", "b", "c", "Total"])
    with_struct = pl.DataFrame({"odd": [{"a": 1}] * 4} | data.to_dict("list"))
    for table, group in ((data, "study"), (data, None), (data.set_index("study"), None)):
        assert numbers(analyse(table, "e", "se", group))[:, 0].tolist() == [1, 2, 3]
    assert len(analyse(with_struct, "e", "se", "study").table) == 3


def test_more_standard_errors_that_are_only_rounding():
    zeros = {"e": [0, 0, 0, 52, 50], "se": [1e-15, 2e-15, 1e-16, 3, 4]}
    assert analyse(zeros, "e", "se", null=40).table["p_f"].count() == 2
    variances = {"e": [50, 51, 52, 53], "v": [25, 16, 36, 4e-15]}
    assert analyse(variances, "e", "sqrt(v)").table["status"][3] == "zero standard error"


def test_numbers_among_marked_cells_keep_their_meaning():
    mixed = {"e": [1.234, "1,25*", "0,5**", "0.5+"], "se": [1] * 4}
    np.testing.assert_allclose(
        numbers(analyse(pd.DataFrame(mixed)[:3], "e", "se"))[:, 0], [1.234, 1.25, 0.5]
    )
    coded = fabjax.read_table(io.StringIO("e,se\n-9.0,1\n1*,1\n.4+,1\n1**,1\n"), na=-9)
    np.testing.assert_allclose(numbers(analyse(coded, "e", "se"))[:, 0], [np.nan, 1, 0.4, 1])


def test_a_cell_without_two_limits_gets_a_status():
    cells = [
        "\u2212 0.5 (\u2212 0.9, \u2212 0.1)a",
        "1.00 (ref)",
        "1.00",
        "0.5 (0.1-NE)",
        "1 (0-\u221e)",
    ]
    result = analyse({"e": cells}, "e", limits="e")
    assert result.table["status"].tolist() == [
        "ok", "missing estimate", "missing limit", "missing limit", "infinite limit",
    ]  # fmt: skip
    np.testing.assert_allclose(numbers(result)[0], [-0.5, 0.4 / Z])


def test_one_limit_in_brackets_may_be_negative_and_is_refused():
    with pytest.raises(InputError, match="may mean that they are negative"):
        analyse({"e": [0.2], "lo": ["(0.1)"], "hi": [0.5]}, "e", limits=["lo", "hi"])


@pytest.mark.parametrize(
    ("data", "options", "phrase"),
    [
        ({"e": [2.5], "p": [0.01]}, {"pvalue": "p", "null": 1}, "against 0, though the null is 1"),
        ({"logOR": [0.5], "p": [0.1]}, {"pvalue": "p", "ratio": True}, "like a logarithm"),
        ({"exp(coef)": [2.5], "s": [1]}, {"standard_error": "s"}, "as a ratio would be"),
    ],
)
def test_a_likely_slip_gets_a_note(data, options, phrase):
    assert phrase in analyse(data, next(iter(data)), **options).notes[0]


@pytest.mark.parametrize(
    ("words", "na"), [("NR,NE", []), ("hidden,withheld", ["hidden", "withheld"])]
)
def test_a_first_study_without_numbers_is_no_heading(words, na):
    data = fabjax.read_table(io.StringIO(f"study,e,se\nSmith,{words}\na,1,1\nb,2,1\n"), na=na)
    assert analyse(data, "e", "se", "study").table["status"][0] == "missing estimate"
