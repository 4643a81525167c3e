"""The matrix of a formula, against patsy, formulaic and statsmodels."""

import dataclasses
import json
import subprocess
import sys
from importlib.resources import files

import formulaic
import numpy as np
import pandas as pd
import patsy
import pytest
import statsmodels.formula.api as smf
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from fabjax.design.build import build_design
from fabjax.design.coding import Coding
from fabjax.errors import InputError


@pytest.fixture(scope="module")
def data():
    random = np.random.default_rng(0)
    return pd.DataFrame(
        {
            "g": random.integers(5, size=90),
            "y": random.normal(size=90),
            "x": random.normal(size=90),
            "z": random.uniform(1, 2, size=90),
            "a": random.choice(["low", "mid", "top"], size=90),
            "b": random.choice(["no", "yes"], size=90),
            "k": random.choice([1, 2, 10], size=90),
            "w": random.uniform(0.5, 3, size=90),
        }
    )


@pytest.mark.parametrize(
    "terms",
    [
        *("1", "x", "x + a + b", "x - 1", "0 + a + b", "x * z", "x * a", "a * b", "x:a", "a:b"),
        *("a / x", "(x + a + b)**2", "a * b * x - a:b:x", "C(k)", "np.log(z) + I(x ** 2)"),
        *("center(x)", "C(a, Sum)", "C(a, Treatment('mid'))", "C(a, Helmert)"),
    ],
)
def test_names_and_columns_match_patsy(terms, data):
    design = build_design(f"y ~ {terms}", data, "g")
    expected = patsy.dmatrix(terms, data, return_type="dataframe")
    assert sorted(design.names) == sorted(expected)
    assert_allclose(design.matrix, expected[list(design.names)], rtol=0, atol=1e-14)


@pytest.mark.parametrize(
    "terms",
    ["b + x + a", "a * b * x", "scale(x)", "poly(x, 3)", "bs(x, df=5)", "C(a, contr.poly):x"],
)
def test_order_and_columns_match_formulaic(terms, data):
    design = build_design(f"y ~ {terms}", data, "g")
    expected = formulaic.model_matrix(terms, data)
    assert list(design.names) == list(expected)
    assert_allclose(design.matrix, expected, rtol=0, atol=1e-14)
    indices = expected.model_spec.term_indices.values()
    assert list(design.terms.values()) == [tuple(each) for each in indices]


@pytest.mark.parametrize(
    ("term", "expected"),
    [
        ("I(a == 'mid')", lambda t: t.a == "mid"),
        ("I(k in (1, 10))", lambda t: t.k != 2),
        ("I(a not in ['low'])", lambda t: t.a != "low"),
        ("I(k == 1 | k == 2)", lambda t: t.k < 10),
        ("I(0 < x < 1 and not k == 2)", lambda t: (t.x > 0) & (t.x < 1) & (t.k != 2)),
        ("I((x > 0) + (k > 1))", lambda t: (t.x > 0).astype(int) + (t.k > 1)),
        ("I(x - x.mean())", lambda t: t.x - t.x.mean()),
        ("log(z)", lambda t: np.log(t.z)),
    ],
)
def test_expressions_work_row_by_row(term, expected, data):
    assert_array_equal(build_design(f"y ~ 0 + {term}", data, "g").matrix[:, 0], expected(data))


def test_weighted_fit_matches_statsmodels(data):
    table = data.assign(w=data.w.mask(data.index < 3, 0.0).mask(data.index == 9))
    design = build_design("y ~ x + a", table, "g", weights="w")
    assert design.dropped == {"missing w": 1, "weight 0 in w": 3}
    used = table[(table.w > 0) & (table.g == design.labels[2])]
    expected = smf.wls("y ~ x + a", used, weights=used.w).fit().params[list(design.names)]
    rows = design.codes == 2
    root = np.sqrt(design.weights[rows])
    found = np.linalg.lstsq(design.matrix[rows] * root[:, None], design.y[rows] * root)[0]
    assert_allclose(found, expected, rtol=1e-10)


def test_covariates_have_one_row_for_each_group(data):
    table = data.assign(size=10.0 * data.g + 10, area=np.where(data.g < 2, "rural", "urban"))
    table.loc[table.g == 3, "size"] = np.nan
    table.loc[table.index[table.g == 0][0], "size"] = np.nan
    design = build_design("y ~ x", table, "g", linking="size + area")
    assert design.covariate_names == ("Intercept", "size", "area[T.urban]")
    expected = [[1, 10, 0], [1, 20, 0], [1, 30, 1], [np.nan] * 3, [1, 50, 1]]
    assert_array_equal(design.covariates, expected)
    assert design.dropped == {}


def test_covariates_are_centred_over_groups_not_rows(data):
    design = build_design("y ~ x", data.assign(size=data.g), "g", linking="~ center(size)")
    assert_allclose(design.covariates[:, 1], [-2, -1, 0, 1, 2])


def test_without_covariates_there_is_an_intercept(data):
    design = build_design("y ~ x", data, "g")
    assert design.covariate_names == ("Intercept",)
    assert_array_equal(design.covariates, np.ones((5, 1)))


@pytest.mark.parametrize(
    "formula",
    [
        *("y ~ a * x + C(k)", "scale(y) ~ center(x) + poly(z, 2)", "y ~ bs(x, df=4) + b"),
        *("y ~ I(center(x) * center(x))", "y ~ I(scale(z) - center(scale(x)) * scale(x))"),
    ],
)
def test_a_saved_coding_gives_new_rows_the_same_columns(formula, data):
    table = data.assign(size=data.g**2)
    whole = build_design(formula, table, "g", linking="scale(size)")
    coding = Coding.from_dict(json.loads(json.dumps(dataclasses.asdict(whole.coding))))
    rows = ((table.a != "low") & (table.g > 2)).to_numpy()
    part = build_design(formula, table[rows], "g", linking="scale(size)", like=coding)
    assert part.names == whole.names
    assert_allclose(part.matrix, whole.matrix[rows], rtol=0, atol=1e-14)
    assert_allclose(part.y, whole.y[rows], rtol=0, atol=1e-14)
    assert_allclose(part.covariates, whole.covariates[3:], rtol=0, atol=1e-14)


def test_a_saved_coding_refuses_what_it_has_not_seen(data):
    coding = build_design("y ~ a", data, "g").coding
    with pytest.raises(InputError, match=r"level 'tops' in row 1, .* Did you mean 'top'\?"):
        build_design("y ~ a", data.assign(a="tops"), "g", like=coding)
    with pytest.raises(InputError, match="The term 'x' is not in the saved model"):
        build_design("y ~ x", data, "g", like=coding)
    with pytest.raises(InputError, match="coding of factors and transforms is damaged"):
        Coding.from_dict({"model": {"levels": {"a": []}}, "linking": {}})


def test_the_design_shares_no_memory_with_the_table(data):
    arrays = {name: data[name].to_numpy() for name in "gyxw"}
    design = build_design("y ~ 0 + x", arrays, "g", weights="w")
    made = [design.y, design.matrix, design.codes, design.labels, design.weights]
    assert not any(np.shares_memory(new, old) for new in made for old in arrays.values())


@settings(derandomize=True, database=None, max_examples=60, deadline=None)
@given(
    rows=st.lists(
        st.tuples(
            st.none() | st.integers(-3, 3) | st.integers(-(2**63), 2**63 - 1),
            st.none() | st.floats(-1e9, 1e9),
        ),
        max_size=20,
    )
)
def test_rows_keep_their_group_and_are_all_accounted_for(rows):
    rows = [(0, 1.0), *rows]
    groups, values = zip(*rows, strict=True)
    table = pd.DataFrame({"g": pd.array(groups, "Int64"), "y": pd.array(values, "Float64")})
    design = build_design("y ~ 1", table, "g")
    complete = [row for row in rows if None not in row]
    assert list(zip(design.labels[design.codes].tolist(), design.y, strict=True)) == complete
    assert design.labels.tolist() == sorted(set(groups) - {None})
    assert len(complete) + sum(design.dropped.values()) == len(design.kept) == len(rows)


def test_a_plain_analysis_loads_nothing_heavy():
    script = """
import sys
from fabjax.design.build import build_design
from fabjax.design.hypothesis import parse_hypothesis
from fabjax.files.reading import read_table

table = read_table(sys.argv[1], labels=["school"])
design = build_design("math ~ ses + minority + C(sex)", table, "school", linking="sector")
for text in ("minority + sex", "ses = 2"):
    parse_hypothesis(text, design.names, design.terms)
heavy = {"jax", "matplotlib", "openpyxl"}
print(len(design.labels), sorted(heavy & set(sys.modules)))
"""
    command = [sys.executable, "-c", script, str(files("fabjax") / "data" / "hsb82.csv")]
    assert subprocess.check_output(command, text=True) == "160 []\n"
