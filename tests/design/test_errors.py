"""Each kind of bad input gets one message that names its cause."""

import io

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fabjax.design import matrices
from fabjax.design.build import build_design
from fabjax.errors import InputError
from fabjax.files.reading import read_table

TABLE = {
    "school": ["a", "a", "b", "b"],
    "math": [1.0, 2.0, 4.0, 3.0],
    "ses": [0.5, 0.0, -1.0, 2.0],
    "sex": ["F", "M", "M", "F"],
    "test score": [3, 1, 2, 5],
}


def message_for(formula, data=TABLE, group="school", **options):
    with pytest.raises(InputError) as caught:
        build_design(formula, data, group, **options)
    return str(caught.value)


FORMULAS = {
    "maths ~ ses": "Unknown column 'maths'. Did you mean 'math'?",
    "math ~ log(sess)": "Unknown column 'sess'. Did you mean 'ses'?",
    "math ~ `test scor`": "Unknown column 'test scor'. Did you mean 'test score'?",
    "math ~ test scor": (
        "Unknown column 'test scor' in 'math ~ test scor'. Did you mean 'test score'?"
    ),
    "math ~ centre(ses)": "Unknown function 'centre'. Did you mean 'center'?",
    "sex ~ ses": "The response 'sex' is not numeric: row 1 holds 'F'.",
    "C(math) ~ ses": "The response 'C(math)' is not one numeric column.",
    "math ~ math": "The response 'math' is on both sides of the formula.",
    "math ~ 0": "The formula 'math ~ 0' has no terms.",
    "": "The formula must be text such as 'math ~ ses + sex', not ''.",
    "ses": (
        "The formula 'ses' needs a response, a ~ and terms, as in 'math ~ ses + sex' or 'math ~ 1'."
    ),
    "math:ses ~ 1": (
        "Cannot read the response of 'math:ses ~ 1'. It must be a column, or arithmetic such as "
        "post - pre."
    ),
    "math ~ I(sex == 'f')": "'f' is not a level of 'sex'. Did you mean 'F'?",
    "math ~ (1 | school)": (
        "The formula 'math ~ (1 | school)' has a random-effects term such as (1 | g). If g "
        "names the groups, give it as `group` (--group): every coefficient varies by group. If it "
        "names clusters within a group, such as classes, give it as `cluster=` (--cluster). "
        "Without that, both tests would reject far too often."
    ),
    "math ~ ses^2": (
        "In the formula 'math ~ ses^2', a column's power would be the column itself. "
        "For a square, write I(x**2)."
    ),
    "math ~ .": "The formula 'math ~ .' has a '.' for all other columns. Name each term.",
    "math ~ log(ses, 2)": "In 'log(ses, 2)', log takes 1 argument.",
    "math ~ log(ses)": "'log(ses)' is infinite in row 2, and not finite in 1 more.",
    "math ~ sqrt(ses)": "'sqrt(ses)' is undefined in row 3.",
    "math ~ poly(ses, 500)": "In 'poly(ses, 500)', the degree or df is past the limit of 100.",
    "math ~ C(sex, Treatment('X'))": (
        "In \"C(sex, Treatment('X'))\", 'X' is not a level. The choices are 'F', 'M'."
    ),
}


@pytest.mark.parametrize("formula", FORMULAS)
def test_bad_formulas(formula):
    assert message_for(formula) == FORMULAS[formula]


@pytest.mark.parametrize("term", ["print(ses)", "ses.to_list()", "I(ses.name)", "I(ses[0])"])
def test_a_formula_runs_only_the_listed_functions(term):
    assert message_for(f"math ~ {term}").startswith(
        ("Unknown", f"The term {term!r} is not allowed")
    )


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"math": [np.nan, 2, np.inf, 4]}, "'math' is infinite in row 3."),
        ({"ses": [1, -np.inf, 3, 4]}, "'ses' is infinite in row 2."),
        ({"ses": [None] * 4}, "Column 'ses' is entirely missing."),
        ({"math": [np.nan] * 4}, "Column 'math' is entirely missing."),
        ({"school": [None] * 4}, "Column 'school' is entirely missing."),
        (
            {"math": [1, 2, None, None], "ses": [None, None, 1, 2]},
            "No rows are left to analyse (missing math: 2, missing ses: 2).",
        ),
        (
            {"ses": ["5%", "7%", "1%", "2%"]},
            "Column 'ses' holds text such as '5%' (row 1). Remove any units, "
            "or set --decimal or --thousands, or write C(ses) for a factor.",
        ),
        (
            {"math": np.arange(4) * 1j},
            "Column 'math' holds complex128 values, which are not real numbers. Convert it.",
        ),
        ({"ses": np.ones((4, 2))}, "Column 'ses' must be a one-dimensional array."),
        ({"school": pd.Series([[1]] * 4)}, "Column 'school' holds lists or other compound values."),
    ],
)
def test_bad_columns(changes, message):
    assert message_for("math ~ ses", TABLE | changes) == message


def test_bad_tables():
    assert message_for("math ~ 1", group="schol") == (
        "Unknown group column 'schol'. Did you mean 'school'?"
    )
    assert message_for("math ~ 1", {"school": [1], "math": [1, 2]}) == (
        "The columns differ in length: 'school' has 1, 'math' has 2."
    )
    assert message_for("math ~ 1", pd.DataFrame(TABLE)[:0]) == "The table has no rows."
    assert message_for("math ~ 1", pd.DataFrame(TABLE)[["school", "math", "math"]]) == (
        "The table has 2 columns named 'math'."
    )
    assert message_for("math ~ 1", "schools.csv") == (
        "The data must be a pandas, polars or Arrow table or a dict of arrays, not str. "
        "To read a file, use fabjax.read_table."
    )


def test_a_stray_word_in_a_file_does_not_make_a_factor():
    table = read_table(io.StringIO("school;math;ses\na;1;0,5\na;2;1,5\nb;3;absent\nb;4;2\n"))
    assert message_for("math ~ ses", table) == (
        "Column 'ses' is numeric, but row 3 holds 'absent'. Correct it, "
        "or declare it missing with --na, or write C(ses) for a factor."
    )


@pytest.mark.parametrize(
    ("weights", "message"),
    [
        ([1, -2, 1, 1], "Weights must be finite and not negative, but 'w' is -2 in row 2."),
        ([1, 1, np.inf, 1], "Weights must be finite and not negative, but 'w' is inf in row 3."),
        ([0, 0, 0, 0], "No rows are left to analyse (weight 0 in w: 4)."),
        (list("abcd"), "The weights column 'w' is not numeric: row 1 holds 'a'."),
    ],
)
def test_bad_weights(weights, message):
    assert message_for("math ~ 1", TABLE | {"w": weights}, weights="w") == message


LINKINGS = {
    "ses": (
        "The linking covariate 'ses' varies within group 'a': it is both 0.0 and 0.5. "
        "It must have one value for each group."
    ),
    "sex": (
        "The linking covariate 'sex' varies within group 'a': it is both 'F' and 'M'. "
        "It must have one value for each group."
    ),
    "sizes": "Unknown column 'sizes'. Did you mean 'size'?",
    "empty": "Column 'empty' is entirely missing.",
    "log(size)": "'log(size)' is infinite in group 'b'.",
    "size - 1": "The linking formula 'size - 1' must keep its intercept.",
    "math ~ size": (
        "The linking formula 'math ~ size' takes no response. Write it as 'flp + urban'."
    ),
}


@pytest.mark.parametrize("linking", LINKINGS)
def test_bad_covariates(linking):
    table = TABLE | {"size": [5, 5, 0, 0], "empty": [np.nan] * 4}
    assert message_for("math ~ 1", table, linking=linking) == LINKINGS[linking]


def test_limits_on_the_width_name_the_column(monkeypatch):
    rows = np.arange(4000)
    table = {"school": rows % 7, "math": rows, "id": rows, "pupil": rows // 2, "town": rows % 50}
    assert message_for("math ~ C(id)", table) == (
        "'C(id)' has 4,000 different values, one for each row, so it cannot be a factor. "
        "If it is an ID, leave it out of the formula."
    )
    assert message_for("math ~ town + C(pupil)", table) == (
        "The formula gives 2,001 coefficients, and the limit for 4,000 rows is 1,000. "
        "'C(pupil)' makes 1,999 of them. If it is an ID, leave it out."
    )
    monkeypatch.setattr(matrices, "MAX_CELLS", 100_000)
    assert message_for("math ~ C(town)", table) == (
        "The formula gives 50 coefficients, and the limit for 4,000 rows is 25. "
        "'C(town)' makes 49 of them. If it is an ID, leave it out."
    )


PIECES = ["ses", "sex", "test score", "C(", "I(", "log(", "poly(", *"()+-*:/,012`'~ ", "**", "=="]


@settings(derandomize=True, database=None, max_examples=300, deadline=None)
@given(st.lists(st.sampled_from(PIECES), min_size=1, max_size=7).map("".join))
def test_any_formula_gives_a_finite_design_or_a_message(terms):
    try:
        design = build_design(f"math ~ {terms}", TABLE, "school")
    except InputError as error:
        assert "_column" not in str(error)
    else:
        assert design.matrix.shape == (4, len(design.names))
        assert np.isfinite(design.matrix).all()
