"""Value labels, codes for missing values, and single precision, in every format."""

import decimal
import io

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import fabjax
from fabjax.analysis.questions import pose
from fabjax.design.build import build_design

FORMATS = ["csv", "xlsx", "parquet", "dta", "sav"]
CODES = pd.DataFrame(
    {"g": 1, "y": [1.0, 2, 4, 3], "site": [1, 2, 5, 2], "arm": [1, 2, 3, 3], "twin": [8, 9, 1, 1]}
)
LABELS = {
    "site": {1: "north", 2: "south", 5: "west", 6: "east"},
    "arm": {1: "control", 2: "low"},
    "twin": {1: "yes", 8: "n/a", 9: "n/a"},
}


@pytest.fixture(params=["dta", "sav"])
def labelled(request, saved_as):
    return saved_as(request.param, CODES, LABELS)


@pytest.mark.parametrize(
    ("term", "expected"),
    [
        ("I(site == 2)", [0, 1, 0, 1]),
        ("I('south' != site)", [1, 0, 1, 0]),
        ("I(site in (1, 'west', 'east', 6))", [1, 0, 1, 0]),
        ("I(site not in [2])", [1, 0, 1, 0]),
        ("np.isin(site, [1, 5])", [1, 0, 1, 0]),
        ("I(site >= 2)", [0, 1, 1, 1]),
        ("I(site < 'west')", [1, 1, 0, 1]),
        ("site.between(2, 3)", [0, 1, 0, 1]),
        ("I(site == arm)", [1, 1, 0, 0]),
        ("I(site * 2)", [2, 4, 10, 4]),
        ("center(site)", [-1.5, -0.5, 2.5, -0.5]),
        ("I(arm == 'low' or arm == 3)", [0, 1, 1, 1]),
        ("I(twin == 'n/a')", [1, 1, 0, 0]),
    ],
)
def test_codes_and_labels_serve_alike(labelled, term, expected):
    assert_array_equal(build_design(f"y ~ 0 + {term}", labelled, "g").matrix[:, 0], expected)


def test_labels_make_factors_column_by_column_and_codes_make_numbers(labelled):
    design = build_design("site ~ C(site, Treatment(2)) + twin", labelled[1:], "g", weights="site")
    assert design.names[1:] == ("C(site, Treatment(2))[T.west]", "twin")
    assert design.y.tolist() == design.weights.tolist() == [2, 5, 2]
    assert build_design("y ~ site", labelled, "g").names[1:] == ("site[T.south]", "site[T.west]")


@pytest.mark.parametrize(
    "term",
    ["site == 3", "site != 'South'", "site in ('north', 'sooth')", "arm == 'high'", "arm == 7"],
)
def test_a_value_that_is_neither_code_nor_label_is_an_error(labelled, term):
    with pytest.raises(fabjax.InputError, match="neither a code nor a label"):
        build_design(f"y ~ I({term})", labelled, "g")


@pytest.mark.parametrize("ending", FORMATS)
@pytest.mark.parametrize("term", ["sex in ('F', 'Male')", "sex != 1", "y == 'F'", "sex > 'F'"])
def test_a_misspelt_level_of_plain_text_is_an_error(saved_as, ending, term):
    table = saved_as(ending, CODES.assign(sex=list("FMMF")))
    with pytest.raises(fabjax.InputError, match=r"not a level|holds numbers|no order"):
        build_design(f"arm ~ I({term})", table, "g")


def test_a_new_table_may_lack_a_level_that_a_saved_model_compares():
    table, formula = CODES.assign(sex=list("FMMF")), "y ~ 0 + I(sex == 'F')"
    design = build_design(formula, table[1:3], "g", like=build_design(formula, table, "g").coding)
    assert design.matrix.tolist() == [[0], [0]]
    assert "not a level" in design.notes[0]


def test_a_slope_of_a_saved_model_stays_one_when_the_new_codes_all_have_labels(labelled):
    like = build_design("y ~ site", CODES, "g").coding
    assert build_design("y ~ site", labelled, "g", like=like).matrix[:, 1].tolist() == [1, 2, 5, 2]


@pytest.mark.parametrize("ending", ["dta", "sav"])
def test_labels_that_are_numbers(saved_as, ending):
    labels = {"site": {1: "0", 2: "1", 5: "50"}, "arm": {1: "0", 2: "1", 3: "2 or more"}}
    table = saved_as(ending, CODES, labels)
    design = build_design("site ~ 0 + I(site == 1) + I(arm == '1')", table, "g")
    assert design.y.tolist() == [0, 1, 50, 1]
    assert design.matrix.T.tolist() == [[0, 1, 0, 1], [0, 1, 0, 0]]
    assert "not its labels" in build_design("arm ~ 1", table, "g").notes[0]
    with pytest.raises(fabjax.InputError, match="one value's code and another's label"):
        build_design("y ~ I(arm == 1)", table, "g")


def test_an_order_that_the_user_sets_comes_before_the_codes(labelled):
    labelled["site"] = labelled.site.cat.reorder_categories(
        ["west", "north", "south"], ordered=True
    )
    assert build_design("y ~ I(site > 'west')", labelled, "g").matrix[:, 1].tolist() == [1, 1, 0, 1]


def test_a_code_of_a_labelled_factor_that_passed_through_parquet(labelled, saved_as):
    assert saved_as("parquet", labelled, na=5).site.isna().tolist() == [False, False, True, False]


def test_categories_in_single_precision():
    table = {"g": [1, 1], "y": [1, 2], "dose": pd.Categorical(np.float32([0.2, 0.3]))}
    assert build_design("y ~ I(dose > 0.2)", table, "g").matrix[:, 1].tolist() == [0, 1]
    assert build_design("y ~ 1", table, ["g", "dose"]).labels.tolist() == ["1:0.2", "1:0.3"]


def test_a_saved_factor_of_codes_takes_a_table_with_their_labels(labelled):
    saved = build_design("y ~ C(site)", CODES, "g")
    design = build_design("y ~ C(site)", labelled, "g", like=saved.coding)
    assert design.names == saved.names
    assert design.matrix[:, 1:].tolist() == [[0, 0], [1, 0], [0, 1], [1, 0]]


def test_spss_text_codes_have_labels_too(saved_as):
    table = saved_as(
        "sav", CODES.assign(sex=list("FMMX")), {"sex": {"F": "woman", "X": "?"}}, na="?"
    )
    design = build_design("y ~ 0 + I(sex == 'woman')", table, "g")
    assert design.matrix[:, 0].tolist() == [1, 0, 0]


@pytest.mark.parametrize("ending", FORMATS)
@pytest.mark.large
def test_single_precision_in_every_format(saved_as, coded, files, ending):
    table, answers = saved_as(ending, coded, na=[999, -9.9]), pd.read_csv(files / "answers.csv")
    assert table["income"].isna().sum() == (coded["income"] < 0).sum() > 0
    for formula in ("v ~ a + b + c", "w ~ I(dose > 0.2)"):
        found = fabjax.multigroup_test(formula, table, "g").table
        assert_allclose(found.p_f, answers.p_f[answers.model == formula], rtol=1e-5)


TABLES = {
    "nullable": lambda table: table.astype({"a": "Float32", "b": "Float32", "dose": "Float32"}),
    "Arrow-backed": lambda table: table.convert_dtypes(dtype_backend="pyarrow"),
    "Arrow": pa.table,
    "polars": lambda table: pl.DataFrame({name: table[name].to_numpy() for name in table}),
    "widened": lambda table: table.astype(float),
    "half": lambda table: table.astype(dict.fromkeys(["a", "b", "c", "dose"], "float16")),
    "exported by Stata": lambda table: pd.read_csv(io.StringIO(table.to_csv(float_format="%.8g"))),
}


def ranks(formula, table, hypothesis=None):
    return set(pose(formula, table, "g", hypothesis, None, None).reduced.summaries.rank.tolist())


@pytest.mark.parametrize("kind", TABLES)
def test_single_precision_in_every_kind_of_table(coded, kind):
    table = TABLES[kind](coded)
    assert ranks("v ~ a + b + c", table) == {2}
    high = coded["dose"].to_numpy(float).round(3) > 0.2
    for term in (
        "dose > 0.2",
        "not dose in (0.1, 0.2)",
        "abs(dose) > 1 / 5",
        "dose.between(0.3, 9)",
    ):
        assert_array_equal(build_design(f"w ~ I({term})", table, "g").matrix[:, 1], high)


@pytest.mark.parametrize(
    ("formula", "hypothesis", "rank"),
    [
        ("v ~ center(a) + scale(b) + I(100 * c)", None, 2),
        ("v ~ a + b + c", "c", 0),
        ("v ~ x + a:x + b:x + c:x", None, 3),
        ("v ~ log(a) + log(b) + log(product)", None, 2),
        ("v ~ year + I(year**2) + I(year**3)", None, 3),
        ("v ~ serial", None, 1),
        ("v ~ seconds", None, 1),
        ("v ~ x + close", None, 2),
        ("v ~ decimals", None, 1),
    ],
)
def test_rounding_adds_nothing_to_the_rank_and_takes_nothing(coded, formula, hypothesis, rank):
    table = coded.assign(
        product=coded.a * coded.b,
        year=(2000 + 3 * coded.x).astype("float32"),
        serial=(1.6e7 + coded.index % 3).astype("float32"),
        seconds=(1.7e9 + 100 * (coded.index % 12)).astype("float32"),
        close=coded.x + 1e-9 * coded.y,
        decimals=[1000000.1, 1000000.2] * 48,
    )
    assert ranks(formula, table, hypothesis) == {rank}


@pytest.mark.large
def test_rounding_reaches_neither_the_prior_nor_the_other_functions(coded):
    exact = coded.astype(float).assign(a=lambda t: t.a + 1e-12, c=lambda t: 1 - t.a - t.b)
    exact["b"] = 1 - exact.a - exact.c
    found, expected = (fabjax.multigroup_test("v ~ a + b + c", t, "g") for t in (coded, exact))
    assert_allclose(found.table.p_fab, expected.table.p_fab, rtol=1e-3)
    assert fabjax.compare_groups("v ~ a + b + c", coded, "g", [1, 2], "c").df_test == 0
    rows, prior = coded[:12], fabjax.Prior(np.ones(3), np.eye(3), 1.0)
    assert fabjax.fab_test(rows.v, rows[["a", "b", "c"]], prior, np.ones(12)).df_test == 2


@pytest.mark.large
def test_covariates_in_single_precision(coded):
    shares = coded.groupby("g")[["a", "b", "c"]].transform("first")
    table = coded.assign(**shares)
    found = fabjax.multigroup_test("y ~ x", table, "g", linking="a + b + c").table
    expected = fabjax.multigroup_test("y ~ x", table, "g", linking="a + b + I(2 * b)").table
    assert_allclose(found.p_fab, expected.p_fab, rtol=1e-4)


@pytest.mark.parametrize("ending", FORMATS)
@pytest.mark.parametrize("na", ["-9,-8", ["-9, -8"], "-9;-8", "-9 -8", "-9.0,-8,refused"])
def test_a_list_of_codes(saved_as, ending, na):
    table = saved_as(ending, pd.DataFrame({"g": [1, 2, 3], "y": [-9, 1.5, -8]}), na=na)
    assert table["y"].isna().tolist() == [True, False, True]


@pytest.mark.parametrize(
    ("text", "na", "missing"),
    [
        ("g;y\na;-9,5\nb;5\nc;1,5\n", "-9,5", [True, False, False]),
        ("g;y\na;2,5\nb;1\nc;1,5\n", "-9,5", [False, False, False]),
        ('g,y\na,"no, never"\nb,no\nc,yes\n', "no, never", [True, False, False]),
        ("g,y\na,never\nb,no\nc,yes\n", "no,never", [True, True, False]),
        ("g,y\na,98\nb,99\nc,1.5\n", "98, 99", [True, True, False]),
        ("g,y\na,98\nb,99\nc,1.5\n", "98,99", None),
        ("g;y\na;98\nb;99\nc;1,5\n", "98,99", None),
        ("g,y\na,998\nb,999\nc,1\n", "998,999", None),
        ("g;y\na;-9,5\nb;5\nc;1,5\n", "-9,5,-8,5", None),
    ],
)
def test_a_comma_that_could_be_a_decimal_mark(text, na, missing):
    if missing is None:
        with pytest.raises(fabjax.InputError, match="Give each code its own flag"):
            fabjax.read_table(io.StringIO(text), na=na)
    else:
        assert fabjax.read_table(io.StringIO(text), na=na)["y"].isna().tolist() == missing


def test_codes_match_in_every_type_that_parquet_has(saved_as):
    columns = {
        "decimal": [decimal.Decimal("-9.90"), decimal.Decimal("1.50")],
        "category": pd.Categorical([-9.0, 1.0]),
        "text": ["-9.0", "1"],
        "nullable": pd.array([-9.9, 1], "Float32"),
        "long": np.array([99999999, 1], "float32"),
    }
    table = saved_as("parquet", pd.DataFrame({"g": [1, 2], **columns}), na=[-9, -9.9, 99999999])
    assert table[list(columns)].isna().to_numpy().tolist() == [[True] * 5, [False] * 5]
