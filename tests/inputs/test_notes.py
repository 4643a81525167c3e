"""Answers that need a note get one, and others get none."""

import io

import numpy as np
import pandas as pd
import pytest

import fabjax
from fabjax.analysis import fitting
from fabjax.analysis.questions import pose
from fabjax.design.build import build_design
from fabjax.multigroup.options import Estimation
from tests import oracles


def has_note(notes, *phrases):
    return any(all(phrase in note for phrase in phrases) for note in notes)


def spoilers(table, formula="y ~ x0"):
    source = pose(formula, table, "g", None, None, None)
    data = fitting.linking_data(source.design, source.reduced)
    return source.notes + fitting.spoiler_notes(source, data, Estimation())


def test_one_wild_value_is_named_and_the_good_groups_are_not_blamed(files):
    data = fabjax.read_table(files / "one_wild_value.csv")
    data.loc[0, "x"] = np.nan  # Rows count as in the table, dropped or not.
    result = fabjax.multigroup_test("y ~ x", data, "g")
    for each in (
        result,
        fabjax.fit_linking_model("y ~ x", data, "g"),
        fabjax.compare_groups("y ~ x", data, "g", [2, 3]),
    ):
        assert has_note(each.notes, "Group '1' dominates", "row 5, where 'y' is -999", "--na")
    assert "runs against the rest" not in " ".join(result.summary().split())
    mended = fabjax.read_table(files / "one_wild_value.csv", na=-999)
    result = fabjax.multigroup_test("y ~ x", mended, "g")
    assert (result.table.p_fab <= 0.05).sum() >= 20
    assert not has_note(result.notes, "dominates")


@pytest.mark.parametrize(
    ("rows", "column", "where", "change", "phrases"),
    [
        (10, "y", [14, 55], lambda t: [-999, 999], ("Groups '1' and '5'", "row 15", "row 56")),
        (10, "y", slice(10, 20), lambda t: 100 * t["y"][10:20], ("Group '1'", "units")),
        (10, "y", slice(10, 20), lambda t: (t["y"] + 80 * t["x0"])[10:20], ("coefficients",)),
        (2, "y", [11], lambda t: -999, ("Group '5'", "row 12")),
        (10, "y", slice(4, None, 30), lambda t: -999, ("-999 in row 5", "7 more")),
        (10, "x0", [3, 70], lambda t: [-999, -99], ("'x0' is -999 in row 4", "-99 in row 71")),
    ],
)
def test_other_ways_to_dominate(rows, column, where, change, phrases):
    table = oracles.simulate_table(1, 30, rows)
    table[column][where] = change(table)
    assert has_note(spoilers(table), *phrases)


@pytest.mark.parametrize(("groups", "rows"), [(8, 12), (40, 3), (200, 8)])
def test_normal_tables_get_no_such_note(groups, rows):
    tables = (oracles.simulate_table(seed, groups, rows, sd=seed % 3) for seed in range(30))
    assert [note for table in tables for note in spoilers(table)] == []


def test_labelled_codes_that_are_used_as_numbers(files):
    data = fabjax.read_table(files / "coded.dta")
    notes = build_design("y ~ arm", data, "g").notes
    assert has_note(notes, "'arm' is used as a slope", "no label for 3", "C(arm)")
    assert build_design("rating ~ C(arm) + site + I(score == 999)", data, "g").notes == ()


@pytest.mark.parametrize("formula", ["score ~ x", "y ~ I(score > 3)", "y ~ log(score)"])
def test_a_code_that_is_labelled_as_missing_is_never_a_number(files, formula):
    data = fabjax.read_table(files / "coded.dta")
    with pytest.raises(fabjax.InputError, match=r"999 means 'Refused'.*--na 'score=999'"):
        build_design(formula, data, "g")
    design = build_design(formula, fabjax.read_table(files / "coded.dta", na="score=999"), "g")
    assert design.dropped["missing score"] == (data["score"] == 999).sum()


def test_a_missing_code_among_a_scales_own_labels(saved_as):
    def design(code, label):
        labels = {"y": {1: "low", 2: "fair", 3: "high", code: label}}
        table = saved_as("dta", pd.DataFrame({"g": 1, "y": [1, 2, 3, code]}), labels)
        return build_design("y ~ 1", table, "g")

    assert has_note(design(9, "keine Angabe").notes, "code 9 ('keine Angabe')")
    with pytest.raises(fabjax.InputError, match="the code 4 means"):
        design(4, "Don't know")


@pytest.mark.parametrize("method", ["permutation", "monte-carlo"])
@pytest.mark.parametrize(("adjust", "needed"), [("bh", 799), ("holm", 799), ("by", 3422)])
def test_too_few_draws_for_the_adjustment(method, adjust, needed):
    def notes(draws):
        options = {"method": method, "adjust": adjust, "draws": draws}
        return fabjax.multigroup_test("y ~ x0", oracles.simulate_table(0), "g", **options).notes

    assert has_note(notes(needed - 1), f"at least {needed:,} draws")
    assert notes(needed) == ()


@pytest.mark.parametrize("ending", ["csv", "xlsx", "parquet", "dta", "sav"])
@pytest.mark.parametrize("labels", [(), ["g"]])
def test_a_group_that_is_lost_to_a_code(saved_as, ending, labels):
    table = pd.DataFrame({"g": [8, 9, 10], "y": [1.5, 2.5, 3.5]})
    design = build_design("y ~ 1", saved_as(ending, table, na=[9, -9], labels=labels), "g")
    assert has_note(design.notes, "The group '9' of 'g' was lost", "--na")


@pytest.mark.parametrize("other", ["1.0", "01", "+1", "1.00"])
def test_a_group_that_is_split_by_its_spelling(other):
    table = fabjax.read_table(io.StringIO(f"g,y\n1,1\n{other},2\n10,3\n"), labels=["g"])
    assert has_note(build_design("y ~ 1", table, "g").notes, "kept apart", "'1'", repr(other))


def test_the_demo_gets_only_the_note_that_is_true_of_it(hsb, hsb_result):
    constant = (hsb.groupby("school")[["sex", "minority"]].nunique() == 1).astype(int)
    none, partly = ((constant.sum(axis=1) == count).sum() for count in (2, 1))
    assert hsb_result.notes == (
        f"There is nothing to test in {none} group. Less than the whole hypothesis is tested in "
        f"{partly} groups, where df_test is below 2. Of these, 'sex[T.Male]' is constant in "
        f"{constant.sex.sum()} and 'minority[T.Yes]' is constant in {constant.minority.sum()}.",
    )


def test_a_group_that_lacks_the_baseline():
    table = pd.DataFrame(oracles.simulate_table(0, 6)).assign(f=np.tile(list("abc"), 24))
    result = fabjax.multigroup_test("y ~ f", table.query("g > 0 or f != 'a'"), "g")
    assert has_note(result.notes, "in 1 group", "'f' lacks its baseline level in 1")


@pytest.mark.parametrize(
    ("terms", "hypothesis", "where"),
    [
        ("x * site", "x", "where site is 'north'"),
        ("x * C(site, Treatment('west'))", "x = 1", "is 'west'"),
        ("x * C(site, Sum)", "x", "the contrasts of C(site, Sum) are 0"),
        ("x * site", "site", "where x is 0"),
        ("x + I(x * w)", "x", "where w is 0"),
        ("x + I(2 * x + w)", "x", None),
        ("x * site", "x + x:site", None),
        ("x * site", "x:site", None),
        ("x + w * site", "x", None),
    ],
)
def test_a_term_beside_its_own_interaction(files, terms, hypothesis, where):
    data = fabjax.read_table(files / "coded.dta")
    notes = pose(f"y ~ {terms}", data, "g", hypothesis, None, None).notes
    assert has_note(notes, "baseline", where) if where else notes == []


@pytest.mark.parametrize("na", ["-9:-8", "c(-9,-8)", "refused"])
def test_a_code_that_is_no_number_and_matches_nothing(files, na):
    notes = fabjax.read_table(files / "coded.dta", na=[na, -7]).attrs["fabjax_notes"]
    assert has_note(notes, f"{na!r} of --na matches nothing")


def test_a_scale_whose_labels_only_resemble_missing_ones(saved_as):
    labels = {"y": {1: "Knows some", 2: "Partial response", 3: "Complete response"}}
    table = saved_as("dta", pd.DataFrame({"g": 1, "y": [1, 2, 3]}), labels)
    assert build_design("y ~ 1", table, "g").notes == ()


def test_options_that_do_not_apply_are_pointed_out(files):
    table = fabjax.read_table(files / "coded.dta", sep=";")
    assert table.attrs["fabjax_notes"] == ["--sep has no effect on Stata files."]
