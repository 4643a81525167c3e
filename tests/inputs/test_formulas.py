"""No part of a formula is dropped in silence."""

import json

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import fabjax
from fabjax.design.build import build_design
from fabjax.design.hypothesis import parse_hypothesis
from tests.release.program import FIXTURES

random = np.random.default_rng(0)
DATA = pd.DataFrame({name: random.uniform(1, 3, 48) for name in ("y", "x", "z", "w")}).assign(
    g=np.arange(48) // 8, f=np.tile(list("abc"), 16), k=np.tile([0, 1], 24), j=np.arange(48) % 3
)


def join(left, operator, right):
    """The text as R reads it, and as Python does."""
    return f"{left[0]} {operator} {right[0]}", f"{left[1]} {operator.replace('^', '**')} {right[1]}"


ARITHMETIC = st.recursive(
    st.sampled_from([(each, each) for each in ("y", "z", "w", "0", "1", "2", "0.5")]),
    lambda parts: (
        st.builds(join, parts, st.sampled_from(["+", "-", "*", "/", "^", "**"]), parts)
        | st.builds(
            lambda form, part: tuple(map(form.format, part)),
            st.sampled_from(["({})", "-{}", "log({})", "sqrt({})", "I({})"]),
            parts,
        )
    ),
    max_leaves=5,
)


@settings(max_examples=150)
@given(ARITHMETIC)
def test_an_arithmetic_response_is_the_column_computed_beforehand(texts):
    scope = {"log": np.log, "sqrt": np.sqrt, "I": lambda each: each, **DATA}
    with np.errstate(all="ignore"):
        try:
            column = np.asarray(eval(texts[1], scope))
        except ArithmeticError:
            column = np.array(np.nan)
    if column.ndim and np.isrealobj(column) and np.isfinite(column).all():
        found = fabjax.multigroup_test(f"{texts[0]} ~ x", DATA, "g").table
        expected = fabjax.multigroup_test("made ~ x", DATA.assign(made=column), "g").table
        pd.testing.assert_frame_equal(found, expected)
    else:
        with pytest.raises(fabjax.InputError, match=r"no column|in row|Cannot compute|numeric"):
            fabjax.multigroup_test(f"{texts[0]} ~ x", DATA, "g")


@pytest.mark.parametrize(
    ("response", "expected"),
    [
        ("-y^2", -(DATA.y**2)),
        ("2^y^2 * z", 2 ** (DATA.y**2) * DATA.z),
        ("{y - 1}", DATA.y - 1),
        ("y > 2", DATA.y > 2),
        ("-(y > 2)", -1.0 * (DATA.y > 2)),
        ("I((y + z)^2)", (DATA.y + DATA.z) ** 2),
    ],
)
def test_responses(response, expected):
    assert_array_equal(build_design(f"{response} ~ x", DATA, "g").y, expected)


@pytest.mark.parametrize(
    "terms",
    [
        *(
            "log(x)^2",
            "log(x)**2",
            "(x)^2",
            "I(x)^2",
            "(x + 1)^2",
            "(x:z)^2",
            "(x*z)^2",
            "x^2",
            "x^0.5",
        ),
        *("x*x", "x:x", "x/x", "x*z*x", "log(x):log(x)", "x*(x + z)", "(x + z)^0.5", "1/x"),
        *("x - z", "-x", "z + (-x)", "x*(1 - x)", "x*(z - 1)", "(x - z)^2", "x - log(x)"),
    ],
)
@pytest.mark.parametrize("place", ["formula", "linking"])
def test_arithmetic_among_the_terms_is_refused_with_its_spelling(terms, place):
    data = DATA if place == "formula" else DATA.assign(x=DATA.g + 1, z=DATA.g % 2)
    asked = (
        {"formula": f"y ~ {terms}"} if place == "formula" else {"formula": "y ~ 1", place: terms}
    )
    with pytest.raises(fabjax.InputError, match=r"I\("):
        build_design(data=data, group="g", **asked)


@pytest.mark.parametrize(
    "formula", ["y # z ~ x", "y ~ log(x) # (z)", "y, z ~ x", "y ~ 2*x", "y ~ x*0", "y ~ x ~ z"]
)
def test_other_parts_that_would_be_lost(formula):
    with pytest.raises(fabjax.InputError):
        build_design(formula, DATA, "g")


@pytest.mark.parametrize(
    ("terms", "width", "note"),
    [
        ("(x + z)^2", 4, None),
        ("x*z + x*w", 6, None),
        ("x*z - x:z", 3, None),
        ("0 + x - 1", 1, None),
        ("f*(f + x)", 6, None),
        ("x + x", 2, "x is added twice"),
        ("(x + z)*(x + w)", 7, "I(x**2)"),
    ],
)
def test_the_algebra_of_terms_is_still_that_of_r(terms, width, note):
    design = build_design(f"y ~ {terms}", DATA, "g")
    assert len(design.names) == width
    assert [note in each for each in design.notes] == ([True] if note else [])


@pytest.mark.parametrize(
    ("term", "expected"),
    [
        ("I((x + z)^2)", (DATA.x + DATA.z) ** 2),
        ("I((k | j) == 0)", (DATA.k == 0) & (DATA.j == 0)),
        ("I(k | j == 0)", (DATA.k != 0) | (DATA.j == 0)),
        ("I(2 > x)", DATA.x < 2),
        ("I(j in (-1, 2))", DATA.j == 2),
        ("I(k == j)", DATA.k == DATA.j),
    ],
)
def test_terms_inside_i_and_their_names_in_a_hypothesis(term, expected):
    design = build_design(f"y ~ 0 + {term}", DATA, "g")
    assert_array_equal(design.matrix[:, 0], expected)
    assert parse_hypothesis(term, design.names, design.terms).labels == design.names


def test_a_constant_difference_is_not_tested_on_its_rounding():
    data = DATA.assign(pre=(100 * DATA.x).round(1))
    data["post"] = np.where(data.g < 4, data.pre + 0.3, data.pre + DATA.y).round(1)
    for formula in ("post - pre ~ z", "z ~ I(post - pre)"):
        table = fabjax.multigroup_test(formula, data, "g").table
        assert table.p_f.isna().tolist() == [True] * 4 + [False] * 2


def test_saved_constants_are_found_under_an_older_spelling(tmp_path):
    term = "I(center(x > 2) * center(z))"
    record = json.loads((FIXTURES / "models" / "plain.json").read_text())
    record["coding"]["model"]["states"][term] = {
        "center(_column2_)": {"ddof": 1, "center": 3.0, "scale": None},
        "center(_column1_ > 2)": {"ddof": 1, "center": 0.25, "scale": None},
    }
    (tmp_path / "model.json").write_text(json.dumps(record))
    like = fabjax.load_linking_model(tmp_path / "model.json")._question.coding
    design = build_design(f"y ~ 0 + {term}", DATA, "g", like=like)
    assert_allclose(design.matrix[:, 0], ((DATA.x > 2) - 0.25) * (DATA.z - 3))


def test_a_column_in_another_case_is_used_with_a_note():
    table = {
        "G": [1, 1],
        "Test Score": [1, 2],
        "test": [3, 5],
        "W": [1, 2],
        "treatment": ["a", "b"],
    }
    design = build_design("test score ~ `TEST` + C(Treatment, Treatment)", table, "g", weights="w")
    assert design.names == ("Intercept", "test", "C(treatment, Treatment)[T.b]")
    assert design.y.tolist() == [1, 2]
    assert len(design.notes) == 5
    assert design.notes[0] == "'g' is taken for 'G', which matches but for case."


def test_the_right_case_comes_first_and_two_others_are_a_question():
    table = {"g": [1, 1], "y": [1, 2], "ab": [1, 3], "AB": [5, 9], "OR": [1, 1], "Y-AB": [0, 0]}
    design = build_design("y-ab ~ 0 + AB + I(ab == 1 or ab == 2)", table, "g")
    assert (design.y.tolist(), design.matrix.tolist()) == ([0, -1], [[5, 1], [9, 0]])
    with pytest.raises(fabjax.InputError, match=r"Did you mean 'ab' or 'AB'\?"):
        build_design("y ~ Ab", table, "g")


@pytest.mark.parametrize(
    ("term", "expected"),
    [
        ("I(j in (2))", DATA.j == 2),
        ("I(j % 2)", DATA.j % 2),
        ("I((k > 0 and x > 2) and f == 'a')", (DATA.k > 0) & (DATA.x > 2) & (DATA.f == "a")),
        ("I((k > 0 and x > 2) or f == 'a')", (DATA.k > 0) & (DATA.x > 2) | (DATA.f == "a")),
        ("I(f.isin(['a', 'b']))", DATA.f != "c"),
        ("C(f, levels=['c', 'a', 'b'])", pd.get_dummies(DATA.f)[["a", "b"]]),
    ],
)
def test_rarer_ways_to_write_a_term(term, expected):
    found = build_design(f"y ~ {term}", DATA, "g").matrix[:, 1:]
    assert_array_equal(found, pd.DataFrame(expected).to_numpy(float))
