import datetime
import io

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pytest

import fabjax
from fabjax.design.build import build_design

DATES = [datetime.date(2023, 1, 31), datetime.date(2023, 2, 1), None, datetime.date(2024, 3, 1)]
DAYS = [30, 31, 425]
TABLE = pd.DataFrame({"g": 1, "y": [1.0, 2, 3, 4], "visit": pd.to_datetime(DATES).as_unit("ns")})


def column(term, table):
    return build_design(f"y ~ 0 + {term}", table, "g").matrix[:, 0].tolist()


@pytest.mark.parametrize("ending", ["csv", "xlsx", "parquet", "dta", "sav"])
def test_dates_in_every_format(saved_as, ending):
    table = saved_as(ending, TABLE)
    assert column("days(visit, since='2023-01-01')", table) == DAYS
    assert column("days(visit)", table) == [19358 + each for each in DAYS]
    assert column("I(visit >= '2023-02-01')", table) == [0, 1, 1]
    assert build_design("y ~ visit", table, "g").notes == (
        "The dates in 'visit' are used as a factor. For a trend, write days(visit).",
    )


@pytest.mark.parametrize(
    "form",
    [
        "%d/%m/%Y",
        "%m/%d/%Y",
        "%d.%m.%Y",
        "%Y/%m/%d",
        "%d%b%Y",
        "%B %d, %Y",
        "%Y%m%d",
        "%d-%b-%Y %H:%M",
    ],
)
def test_dates_as_people_write_them(saved_as, form):
    table = saved_as("csv", TABLE.assign(visit=TABLE.visit.dt.strftime(form)))
    assert column("days(visit, '2023-01-01')", table) == DAYS


@pytest.mark.parametrize(
    "table",
    [
        TABLE.assign(visit=DATES),
        TABLE.assign(visit=TABLE.visit.dt.tz_localize("Asia/Tokyo")),
        TABLE.assign(visit=TABLE.visit.astype("category")),
        pl.DataFrame({"g": [1] * 4, "y": [1, 2, 3, 4], "visit": DATES}),
    ],
)
def test_dates_in_every_kind_of_table(table):
    assert column("days(visit, since='2023-01-01')", table) == DAYS
    assert column("I(visit >= '2023-02-01')", table) == [0, 1, 1]


@pytest.mark.parametrize(
    ("values", "dated"),
    [
        (["Market10", "Market11"], False),
        (["1.2.3b", "1.2.4b"], False),
        (["2010-11", "2011-12"], False),
        (["10-19", "20-29"], False),
        (["Jan 2023", "Feb 2023"], True),
        (["05JAN2023:10:00:00", "06JAN2023:10:00:00"], True),
        ([20230105, 20230201], True),
    ],
)
def test_only_dates_get_the_note(values, dated):
    table = {"g": [1, 1], "y": [1, 2], "v": values}
    assert any("days(v)" in note for note in build_design("y ~ v", table, "g").notes) == dated
    assert not dated or np.diff(column("days(v)", table)) in (1, 27, 31)


def test_dates_equal_the_same_dates_as_text():
    assert column("I(visit == v)", TABLE.assign(v="2023-02-01")) == [0, 1, 0]


def test_a_doubtful_date_is_a_question():
    table = TABLE.assign(visit=["01/02/2023", "03/02/2023", None, "01/03/2023"])
    with pytest.raises(
        fabjax.InputError, match=r"two ways\. Write days\(visit, format='%d/%m/%Y'\)"
    ):
        column("days(visit)", table)
    assert column("days(visit, '2023-02-01', format='%d/%m/%Y')", table) == [0, 2, 28]


@pytest.mark.parametrize(
    ("term", "values", "message"),
    [
        ("days(visit)", ["2023-01-31", "2023-02-30"] * 2, "'2023-02-30' in row 2"),
        ("days(visit)", [2021, 2022, 2023, 2024], "'2021' in row 1"),
        ("days(visit)", ["05jan1972", "x"] * 2, "'x' in row 2"),
        ("days(visit)", ["1/25/65", "3/17/72"] * 2, "century of '1/25/65'"),
        ("days(visit, 5)", DATES, "days takes a column of dates"),
        ("days(visit, since='May')", DATES, "'May' is not a date"),
        ("log(visit)", DATES, r"write days\(visit\)"),
    ],
)
def test_what_is_no_date(term, values, message):
    with pytest.raises(fabjax.InputError, match=message):
        column(term, TABLE.assign(visit=values))


@pytest.mark.parametrize("repeats", [1, 2])
def test_too_many_dates_for_a_factor_point_to_days(repeats):
    visits = np.repeat(pd.date_range("2023-01-01", periods=70).astype(str), repeats)
    with pytest.raises(fabjax.InputError, match=r"write days\(visit\)"):
        fabjax.multigroup_test("y ~ visit", pd.DataFrame({"g": 1, "y": 1, "visit": visits}), "g")


def test_merged_cells_fill_the_data_and_leave_titles_and_headings_alone():
    book = openpyxl.Workbook()
    for row in [
        ["Results"],
        ["clinic", "pre", "post", "size"],
        [],
        ["a", 1, 2, 10],
        [None, 3, None, None],
        [],
        ["b", 5, 6, 20],
        [None, 7, 8, None],
        ["Source: the clinics"],
    ]:
        book.active.append(row)
    for cells in "A1:D1 A2:A3 B2:B3 C2:C3 D2:D3 A4:A6 A7:A8 B5:C5 D4:D5 D7:D8 A9:D9".split():  # noqa: SIM905
        book.active.merge_cells(cells)
    book.save(buffer := io.BytesIO())
    assert fabjax.read_table(io.BytesIO(buffer.getvalue())).to_dict("list") == {
        "clinic": ["a", "a", "b", "b"],
        "pre": [1, 3, 5, 7],
        "post": [2, 3, 6, 8],
        "size": [10, 10, 20, 20],
    }


def test_a_spreadsheets_serial_numbers():
    design = build_design("y ~ 0 + days(v, '2023-01-01')", {"g": [1], "y": [1], "v": [44958]}, "g")
    assert (design.matrix.tolist(), "spreadsheet" in design.notes[0]) == ([[31]], True)


@pytest.mark.parametrize(
    ("first", "value", "note"),
    [
        ("a,1,\uff12\uff0e\uff15", 2.5, None),
        ("a,1,(2.5)", -2.5, "read as negative"),
        ("a,1,2.5-", -2.5, "read as negative"),
        ("a,1,2-", "2-", None),
        ("a,1,absent", "absent", None),
        (",cm,kg\na,1,2.5", 2.5, "Line 2 was taken for the columns' units"),
        ("(name),-,-\na,1,2.5", 2.5, "Line 2 was taken for the columns' units"),
    ],
)
def test_numbers_and_units_as_people_type_them(first, value, note):
    table = fabjax.read_table(io.StringIO(f"g,x,y\n{first}\nb,2,3.5\nc,3,4.5\n"))
    assert (len(table), table["y"][0]) == (3, value)
    assert [note in each for each in table.attrs.get("fabjax_notes", ())] == [True] * bool(note)


def test_a_short_trailing_minus_counts_beside_a_plain_one():
    table = fabjax.read_table(io.StringIO("g,y\na,1.5\nb,2-\nc,0.25-\nd,4\n"))
    assert table["y"].tolist() == [1.5, -2, -0.25, 4]
