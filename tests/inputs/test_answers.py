"""Ordinary inputs get the F-tests of plain least squares, from Python and the command line."""

import io

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import fabjax
from fabjax.design.build import build_design

ROOMS = "Y ~ X + Z, by SCHOOL and ROOM, without -9 and -8"
# The file, the formula, its name in answers.csv, and the flags.
CASES = [
    ("change.csv", "(post - pre) ~ x", None, {}),
    ("change.csv", "log(post) - log(pre) ~ x", None, {}),
    ("change.csv", "1/post ~ x", None, {}),
    ("change.csv", "log(post)^2 ~ x", None, {}),
    ("repeated_label.dta", "y ~ job", None, {}),
    ("coded.dta", "y ~ I(site != 2)", None, {}),
    ("coded.dta", "y ~ I(site in ('north', 3))", "y ~ I(site != 2)", {}),
    ("coded.dta", "score ~ income", "score ~ income, without 999 and -9.9", {"na": [999, -9.9]}),
    ("coded.dta", "score ~ x", "score ~ x, without 999", {"na": ["Refused"]}),
    ("coded.dta", "w ~ I(dose > 0.2)", None, {}),
    ("coded.dta", "v ~ a + b + c", None, {}),
    ("coded.dta", "rating ~ x", None, {}),
    ("coded.dta", "y ~ C(arm)", None, {}),
    ("rooms.csv", "Y ~ X + Z", ROOMS, {"na": ["-9,-8"], "group": ["SCHOOL", "ROOM"]}),
    (
        "rooms.csv",
        "y ~ x + z",
        ROOMS,
        {"na": [-9, -8], "group": ["school", "room"], "hypothesis": ["x", "Z"]},
    ),
    ("visits.csv", "y ~ days(visit)", "y on visit, as a number of days", {}),
    ("merged.xlsx", "y ~ x", None, {"group": ["clinic"]}),
]


@pytest.mark.parametrize("way", ["python", "command line"])
@pytest.mark.parametrize(("file", "formula", "name", "flags"), CASES, ids=[c[1] for c in CASES])
def test_f_tests(files, command_line, way, file, formula, name, flags):
    flags = {"group": ["g"]} | flags
    if way == "python":
        data = fabjax.read_table(files / file, na=flags.get("na"))
        table = fabjax.multigroup_test(formula, data, flags["group"], flags.get("hypothesis")).table
    else:
        words = [word for flag in flags for each in flags[flag] for word in (f"--{flag}", each)]
        _, out, _ = command_line(
            "test", files / file, "--formula", formula, *words, "--output", "-"
        )
        table = pd.read_csv(io.StringIO(out))
    answers = pd.read_csv(files / "answers.csv")
    expected = answers[(answers.file == file) & (answers.model == (name or formula))]
    assert [str(label).replace(":", " ") for label in table.group] == expected.group.tolist()
    assert table.df_test.tolist() == expected.df_test.tolist()
    np.testing.assert_allclose(table.p_f, expected.p_f, rtol=1e-5)


@pytest.mark.parametrize("adjust", ["bh", "holm", "e-bh"])
def test_perfect_fits_are_neither_adjusted_nor_counted(files, adjust):
    data = fabjax.read_table(files / "coin_flips.csv")
    result = fabjax.multigroup_test("y ~ treated", data, "g", adjust=adjust)
    table = result.table.set_index("group")
    assert table.index[table.status == "perfect fit"].tolist() == [10, 34, 36, 38]
    assert table.loc[[10, 34, 36, 38], ["p_f_adj", "p_fab_adj"]].isna().all(axis=None)
    assert table[["p_f_adj", "p_fab_adj"]].min(axis=None) > 0.05
    words = " ".join(result.summary().split())
    assert "groups tested 52 52 unadjusted 0 0" in words
    assert "neither adjusted nor counted: 4 groups perfect fit (4): 10, 34, 36, 38" in words
    assert "only 2 different values" in words


@pytest.mark.parametrize(
    "arguments",
    [
        ["test", "--alpha", "0.1", "--alpha", "0.2"],
        ["test", "--formula", "Y ~ Z"],
        ["test", "--linking=X", "--linking", "Z"],
        ["test", "--output", "a.csv", "--output=b.csv"],
        ["compare", "--weights", "X", "--weights", "Z"],
        ["sweep", "--output", "a", "--output", "b"],
        ["demo", "--plot", "a.png", "--plot", "b.png"],
    ],
)
def test_a_flag_with_two_values_is_refused(files, command_line, arguments):
    command, *flags = arguments
    asked = [files / "rooms.csv", "--formula", "Y ~ X", "--group", "SCHOOL"]
    code, out, err = command_line(command, *asked * (command in ("test", "compare")), *flags)
    assert (code, out) == (2, "")
    assert f"{flags[0].partition('=')[0]} is given twice" in err


def test_compare_takes_repeated_flags_and_one_value_may_be_repeated(files, command_line):
    flags = "--group SCHOOL --group ROOM --groups 1:1,2:2 --hypothesis X --hypothesis Z"
    flags += " --seed 1 --seed 1 --formula Y~X+Z --output -"
    found = pd.read_csv(
        io.StringIO(command_line("compare", files / "rooms.csv", *flags.split())[1])
    )
    data = pd.read_csv(files / "rooms.csv").query("SCHOOL == ROOM")
    fits = [smf.ols(f"Y ~ C(ROOM) {each} (X + Z)", data).fit() for each in "*+"]
    assert found.f_pvalue[0] == pytest.approx(fits[0].compare_f_test(fits[1])[1])


def test_groups_of_several_columns_are_found_and_saved(files, tmp_path):
    data = fabjax.read_table(files / "rooms.csv")
    result = fabjax.multigroup_test("Y ~ X", data, ["SCHOOL", "ROOM"])
    assert result.pvalue_at((2, 1), 0) == pytest.approx(result.table.p_fab[2])
    result.model.save(tmp_path / "model.json")
    again = fabjax.load_linking_model(tmp_path / "model.json").test(data.rename(columns=str.lower))
    assert again.table[["group", "p_f"]].equals(result.table[["group", "p_f"]])


def test_combinations_are_never_confused():
    table = {"a": ["1:2", "1", "1", None], "b": ["3", "2:3", None, "3"], "y": [1, 2, 3, 4]}
    design = build_design("y ~ 1", table, ["a", "b"])
    assert design.labels.tolist() == ["1:'2:3'", "'1:2':3"]
    assert design.dropped == {"missing a": 1, "missing b": 1}
