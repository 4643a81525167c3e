"""Tables as people hold them: libraries, types, names, labels and missing values."""

import io
import unicodedata

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_array_equal

from fabjax.design.build import build_design
from fabjax.design.hypothesis import parse_hypothesis
from fabjax.files.reading import read_table

COLUMNS = {
    "g": ["b", "a", "b", None, "a", "c", "a"],
    "y": [1.5, 2.5, 3.5, 4.5, 5.5, None, 7.5],
    "k": [1, 2, None, 4, 5, 6, 7],
    "sex": ["M", "F", "F", "M", "M", "F", "F"],
    "flag": [True, False, True, True, True, False, None],
}
TABLES = {
    "dict of lists": lambda: COLUMNS,
    "dict of arrays": lambda: {name: np.array(values) for name, values in COLUMNS.items()},
    "dict of series": lambda: {
        name: pd.Series(values, index=np.arange(7) + len(name)) for name, values in COLUMNS.items()
    },
    "pandas": lambda: pd.DataFrame(COLUMNS),
    "duplicated index": lambda: pd.DataFrame(COLUMNS, index=[0] * 7),
    "objects": lambda: pd.DataFrame(COLUMNS, dtype=object),
    "nullable": lambda: pd.DataFrame(COLUMNS).convert_dtypes(),
    "Arrow-backed": lambda: pd.DataFrame(COLUMNS).convert_dtypes(dtype_backend="pyarrow"),
    "categorical": lambda: pd.DataFrame(COLUMNS).astype({"g": "category", "sex": "category"}),
    "polars": lambda: pl.DataFrame(COLUMNS),
    "polars, lazy": lambda: pl.LazyFrame(COLUMNS),
    "polars, categorical": lambda: pl.DataFrame(COLUMNS).cast(
        {"g": pl.Categorical, "sex": pl.Enum(["F", "M"])}
    ),
    "Arrow": lambda: pa.table(COLUMNS),
    "Arrow, dictionary": lambda: pa.table(
        COLUMNS | {name: pa.array(COLUMNS[name]).dictionary_encode() for name in ("g", "sex")}
    ),
}


def from_text(text, formula, **options):
    return build_design(formula, read_table(io.StringIO(text), **options), "g")


@pytest.mark.parametrize("kind", TABLES)
def test_every_kind_of_table_gives_the_same_design(kind):
    design = build_design("y ~ k + sex + flag", TABLES[kind](), "g")
    assert design.names == ("Intercept", "k", "sex[T.M]", "flag")
    assert_array_equal(design.matrix, [[1, 1, 1, 1], [1, 2, 0, 0], [1, 5, 1, 1]])
    assert design.y.tolist() == [1.5, 2.5, 5.5]
    assert design.labels.tolist() == ["a", "b", "c"]
    assert design.codes.tolist() == [1, 0, 0]
    assert design.dropped == {"missing g": 1, "missing y": 1, "missing k": 1, "missing flag": 1}
    assert design.notes == ()


def test_a_row_counts_once_and_unused_columns_drop_nothing():
    table = {"g": [1, 1, 1], "y": [np.nan, 2, 3], "x": [np.nan, np.nan, 1], "z": [np.nan] * 3}
    assert build_design("y ~ x", table, "g").dropped == {"missing y": 1, "missing x": 1}


@pytest.mark.parametrize(
    "name",
    [
        "test score",
        "ses.z",
        "größe",
        "income ($)",
        "a-b",
        "2nd wave",
        "class",
        "center",
        "C",
        "a:b",
    ],
)
@pytest.mark.parametrize("template", ["{}", "`{}`"])
def test_odd_names_work_in_formulas_and_hypotheses(name, template):
    table = {"g": [1, 1, 1], "the y": [1, 2, 3], name: [4, 5, 7], "x": [0, 1, 0]}
    typed = template.format(name)
    design = build_design(f"the y ~ {typed} * x + center({typed})", table, "g")
    assert design.names == ("Intercept", name, "x", f"center({name})", f"{name}:x")
    assert_array_equal(design.matrix[:, 4], [0, 5, 0])
    tested = parse_hypothesis(f"{typed} - x = 2", design.names, design.terms)
    assert (tested.matrix.tolist(), tested.value.tolist()) == ([[0, 1, -1, 0, 0]], [2])


def test_accents_match_however_they_are_encoded():
    table = {unicodedata.normalize("NFD", name): [1, 2] for name in ("école", "y", "âge")}
    assert_array_equal(build_design("y ~ âge", table, "école").matrix, [[1, 1], [1, 2]])


@pytest.mark.parametrize(
    ("groups", "labels"),
    [
        (["10", "9", "007", "7"], ["007", "7", "9", "10"]),
        (["10", "9", "x", "9"], ["10", "9", "x"]),
        ([10, -9, 10, 3], [-9, 3, 10]),
        (np.array([127, -128, 0, 0], np.int8), [-128, 0, 127]),
        (np.array([2**64 - 1, 2**64 - 3] * 2, np.uint64), [2**64 - 3, 2**64 - 1]),
        ([2**62, -(2**63), 5, 5], [-(2**63), 5, 2**62]),
        ([10**9, 10**9, 5, 5], [5, 10**9]),
        ([True, False, True, True], [False, True]),
        (pd.Categorical(["b", "a", "b", "a"], ["z", "b", "a"]), ["a", "b"]),
    ],
)
def test_labels_are_sorted_and_stay_as_given(groups, labels):
    design = build_design("y ~ 1", {"g": groups, "y": [1, 2, 3, 4]}, "g")
    assert design.labels.tolist() == labels
    assert design.labels[design.codes].tolist() == list(groups)


def test_a_categorical_sets_the_baseline_and_unused_levels_go():
    dose = pd.Categorical(["low", "high", "none"], ["none", "low", "mid", "high"])
    design = build_design("y ~ dose", {"g": [1, 1, 1], "y": [1, 2, 3], "dose": dose}, "g")
    assert design.names == ("Intercept", "dose[T.low]", "dose[T.high]")


def test_a_group_named_na_is_kept_or_pointed_out():
    text = "g,y\nNA,1\nEU,2\nUS,3\n"
    assert from_text(text, "y ~ 1").notes == (
        "Rows where 'g' is 'NA' count as missing. "
        "If that is a group, read the file with labels=['g'].",
    )
    kept = from_text(text, "y ~ 1", labels=["g"])
    assert kept.labels.tolist() == ["EU", "NA", "US"]
    assert kept.notes == (
        "In 'g', 'NA' counts as a group. If it means a missing value, declare it with --na.",
    )


@pytest.mark.parametrize(
    "other",
    ["St Zoë.", "st zoë", "StZoë", "\u200bSt Zoë", "St\xa0Zoë", "St Zoe\u0308", "\uff33t Zoë"],
)
@pytest.mark.parametrize(("column", "noun"), [("g", "groups"), ("a", "levels")])
def test_labels_and_levels_that_nearly_match_are_pointed_out(other, column, noun):
    table = {"g": [1, 1, 1], "a": [1, 2, 3], "y": [1, 2, 3], column: ["St Zoë", other, "Oak"]}
    first, second = sorted(["St Zoë", other])
    assert build_design("y ~ a", table, "g").notes == (
        f"In {column!r}, some {noun} differ only in case, spacing or typography, "
        f"and are kept apart: {first!r} and {second!r}.",
    )


def test_a_missing_label_leaves_the_others_whole():
    labels = from_text("g,y\n12,1\n,2\n3,3\n", "y ~ 1").labels
    assert list(map(str, labels)) == ["3", "12"]


@pytest.mark.parametrize(
    ("term", "note"),
    [
        ("I(code > 2)", "'I(code > 2)' is 0 in every row used."),
        ("I(code < 3)", "'I(code < 3)' is 1 in every row used."),
        ("wave", "'wave' has the single level 'first' in the rows used."),
        ("code", "The text in 'code' is used as numbers. C(code) is a factor."),
    ],
)
def test_doubtful_terms_are_pointed_out(term, note):
    text = "g,sex,wave,code,y\na,F,first,01,1\na,M,first,02,2\n"
    assert from_text(text, f"y ~ {term}").notes == (note,)


def test_the_readers_notes_are_repeated():
    assert from_text("Scores\ng,y\na,1\nb,2\n", "y ~ 1").notes == (
        "The header is on line 2, and the text above it was skipped.",
    )


@pytest.mark.parametrize("kind", [">i4", ">f8"])
def test_big_endian_numbers_are_read_as_their_values(kind):
    columns = {"g": [20, 10, 20, 10], "k": [1, 2, 2, 1], "y": [3, 5, 4, 9]}
    swapped = {name: np.array(values, kind) for name, values in columns.items()}
    design = build_design("y ~ C(k)", swapped, "g")
    assert_array_equal(design.labels[design.codes], columns["g"])
    assert_array_equal(design.y, columns["y"])
    assert_array_equal(design.matrix[:, 1], [0, 1, 1, 0])
