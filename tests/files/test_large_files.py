"""Surprises below the rows that are sampled."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from pandas.testing import assert_frame_equal

import fabjax

HEAD = "g,kind,x\n" + "".join(f"{row // 5},{'ab'[row % 2]},{row}.5\n" for row in range(600))


@pytest.mark.parametrize("labels", [(), ["g"]], ids=["plain", "labels"])
@pytest.mark.parametrize(
    ("line", "kind", "x"),
    [
        ("9,b,n/a", "b", np.nan),
        ('9,b,"1,234.5"', "b", 1234.5),
        ("9, c , 2 ", "c", 2),
        ("9,,2", np.nan, 2),
        ('9,"two\nlines, quoted",2', "two\nlines, quoted", 2),
        ('9,5" disk,2', '5" disk', 2),
    ],
)
def test_a_late_surprise(line, kind, x, labels, read):
    rows = np.arange(600)
    usual = pd.DataFrame({"g": rows // 5, "kind": ["a", "b"] * 300, "x": rows + 0.5})
    surprise = pd.DataFrame({"g": [9], "kind": pd.array([kind], usual["kind"].dtype), "x": [x]})
    expected = pd.concat([usual, surprise, usual], ignore_index=True)
    found = read(f"{HEAD}{line}\n{HEAD.partition(chr(10))[2]}", labels=labels)
    assert_frame_equal(found, expected.astype(dict.fromkeys(labels, str)), check_exact=True)


@pytest.mark.parametrize("label", ["007", "NA", "1.0", "+7", "-0", "1e2", "x", "9" * 25])
def test_a_late_label_stays_as_typed(label, read):
    found = read(f"{HEAD}{label},a,1\n", labels=["g"])
    assert found["g"].tolist() == [str(row // 5) for row in range(600)] + [label]


def test_a_late_word_is_kept_for_the_analysis_to_report(read):
    assert read(f"{HEAD}9,a,absent\n")["x"].tolist()[-2:] == ["599.5", "absent"]


@pytest.mark.parametrize("line", ["9,a,1,5", "9,a,1,", "9,a,1,5,6"])
def test_a_late_long_row_is_reported_by_its_line(line, refusal):
    assert refusal(f"Title\n{HEAD}{line}\n9,a,1\n") == (
        f"Line 603 has {line.count(',') + 1} fields, but the header on line 2 has 3. "
        "Put quotes around a value that holds ',', or set --sep or --header-row."
    )


@pytest.mark.parametrize("rows", [300, 2**18])
def test_surprises_where_the_parser_starts_a_chunk(rows, read, refusal):
    head = "g,y\n" + f"1,{2:<32}\n" * rows
    assert refusal(f"{head}1,2,3\n1,2\n").startswith(f"Line {rows + 2} has 3 fields")
    assert read(f"{head}\t007,absent\n").iloc[-2:].values.tolist() == [
        ["1", "2"],
        ["007", "absent"],
    ]


def test_a_column_that_no_row_reaches(read):
    assert read("g,y,note\n1,2\n3,4\n")["y"].tolist() == [2, 4]


def test_choices_stay_text_when_only_a_late_row_shows_decimal_commas(read):
    table = read("choice\ty\n" + "1\t3\n2\t4\n1,2\t5\n" * 100 + "1\t0,25\n")
    assert (table["choice"][2], table["y"][300]) == ("1,2", 0.25)


LABELS = st.text("ab07é ,;\"'.-", min_size=1, max_size=6).filter(lambda text: text == text.strip())
NUMBERS = st.floats(-1e12, 1e12, allow_subnormal=False)


@settings(
    derandomize=True,
    database=None,
    max_examples=60,
    deadline=None,
    suppress_health_check=[HealthCheck.function_scoped_fixture, HealthCheck.too_slow],
)
@given(
    rows=st.lists(st.tuples(LABELS, NUMBERS, st.integers(-(10**9), 10**9)), max_size=12),
    dialect=st.sampled_from([(",", "."), (";", ","), (";", "."), ("\t", "."), ("\t", ",")]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-32"]),
    line_end=st.sampled_from(["\n", "\r\n", "\r"]),
)
def test_any_table_comes_back_as_written(rows, dialect, encoding, line_end, read):
    table = pd.DataFrame([("first", 0.5, 1), *rows], columns=["g", "y", "count"])
    text = table.to_csv(index=False, sep=dialect[0], decimal=dialect[1], lineterminator=line_end)
    assert_frame_equal(read(text.encode(encoding), labels=["g"]), table, check_exact=True)


@pytest.mark.parametrize("late", ["007", "1.10", "TRUE", "inf"])
def test_a_column_that_starts_with_words_keeps_later_values_as_typed(tmp_path, late):
    """pandas guesses a type for each chunk, and here whole chunks hold no word."""
    labels = ["north", "west"] * 500 + [late] * 700_000 + ["south"]
    path = tmp_path / "sites.csv"
    path.write_text("site,y\n" + "".join(f"{label},1234567.125\n" for label in labels))
    assert fabjax.read_table(path, labels=["site"])["site"].tolist() == labels
