import io
import json
import os
import sys

import numpy as np
import openpyxl
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

from fabjax.errors import InputError
from fabjax.files import writing
from fabjax.files.atomic import atomic_path
from fabjax.files.reading import read_table
from fabjax.files.writing import check_destination, write_table

RISKY = ["=1+1", "+a", "-b", "@c", "<b>", "-1.5"]


@pytest.fixture(autouse=True)
def _in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def results():
    return pd.DataFrame(
        {"group": ["007", "NA", "Åre, N"], "n": [3, 4, 5], "p": [0.1 + 0.2, np.nan, 1e-300]}
    ).assign(high=[np.inf, -np.inf, 2.5])


def message_for(path, **options):
    with pytest.raises(InputError) as caught:
        check_destination(path, **options)
    return str(caught.value)


@pytest.mark.parametrize("name", ["r.csv", "r.tsv", "r.parquet", "r.xlsx", "R.CSV"])
def test_a_table_comes_back_exactly(name, results):
    write_table(results, name)
    assert_frame_equal(read_table(name, labels=["group"]), results, check_exact=True)
    assert os.listdir() == [name]


def test_json_is_strict_and_versioned(results, tmp_path):
    write_table(results, "r.json")
    assert json.loads((tmp_path / "r.json").read_bytes()) == {
        "format": "fabjax-table",
        "version": 1,
        "columns": ["group", "n", "p", "high"],
        "rows": [
            {"group": "007", "n": 3, "p": 0.1 + 0.2, "high": "Infinity"},
            {"group": "NA", "n": 4, "p": None, "high": "-Infinity"},
            {"group": "Åre, N", "n": 5, "p": 1e-300, "high": 2.5},
        ],
    }


def test_standard_output_gets_utf8_whatever_the_locale(results, monkeypatch):
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(pipe := io.BytesIO(), "ascii"))
    write_table(results[["group", "n"]], "-")
    assert pipe.getvalue().decode() == 'group,n\n007,3\nNA,4\n"Åre, N",5\n'


@pytest.mark.parametrize("dtype", [object, "string", "category"])
def test_csv_labels_cannot_run_as_formulas(dtype, tmp_path):
    write_table(pd.DataFrame({"=g": pd.Series(RISKY, dtype=dtype)}), "r.csv")
    lines = (tmp_path / "r.csv").read_text().splitlines()
    assert lines == ["'=g", "'=1+1", "'+a", "'-b", "'@c", "<b>", "-1.5"]


def test_excel_labels_are_text_cells():
    write_table(pd.DataFrame({"g": [*RISKY, 2**60]}), "r.xlsx")
    cells = openpyxl.load_workbook("r.xlsx").active["A"][1:]
    assert [cell.value for cell in cells] == [*RISKY, str(2**60)]
    assert {cell.data_type for cell in cells} == {"s"}


def test_parquet_takes_labels_of_mixed_type():
    write_table(pd.DataFrame({"g": [1, "a"]}), "r.parquet")
    assert pd.read_parquet("r.parquet")["g"].tolist() == ["1", "a"]


@pytest.mark.parametrize("link", [None, os.symlink, os.link])
def test_the_input_is_never_overwritten(link, results, tmp_path):
    (tmp_path / "in.csv").write_text("data")
    name = "./in.csv" if link is None else "out.csv"
    if link is not None:
        link("in.csv", name)
    with pytest.raises(InputError) as caught:
        write_table(results, name, protect=["in.csv"])
    assert str(caught.value) == f"Writing to {name} would overwrite in.csv. Use another name."
    assert (tmp_path / "in.csv").read_text() == "data"


def test_redirected_input_is_never_overwritten(tmp_path, monkeypatch):
    (tmp_path / "in.csv").write_text("data")
    with open("in.csv") as redirected:
        monkeypatch.setattr(sys, "stdin", redirected)
        message = message_for("in.csv", protect=["-"])
    assert message == "Writing to in.csv would overwrite the input. Use another name."


def test_destinations_that_cannot_be_written(tmp_path, monkeypatch):
    os.mkdir("folder.csv")
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    assert message_for("r.txt") == (
        "Cannot write r.txt: its name must end in .csv, .tsv, .json, .parquet, .xlsx."
    )
    assert message_for("-", endings=["png"]) == "Cannot write -: its name must end in .png."
    assert message_for("no/r.csv") == f"Cannot write no/r.csv: there is no folder {tmp_path}/no."
    assert message_for("folder.csv") == "Cannot write folder.csv: it is a folder or a device."
    assert message_for("r.xlsx") == (
        "Writing Excel needs openpyxl. Install fabjax with its extra: fabjax[io]."
    )


def test_too_many_rows_for_a_sheet(results, monkeypatch):
    monkeypatch.setattr(writing, "EXCEL_ROWS", 2)
    with pytest.raises(InputError, match=r"^A sheet holds 2 rows, not 3\. Use \.csv\.$"):
        write_table(results, "r.xlsx")
    assert os.listdir() == []


def test_an_interrupted_write_leaves_the_old_file(tmp_path):
    (tmp_path / "r.csv").write_text("old")
    with pytest.raises(KeyboardInterrupt), atomic_path("r.csv") as path:
        path.write_text("half")
        raise KeyboardInterrupt
    assert {each.name: each.read_text() for each in tmp_path.iterdir()} == {"r.csv": "old"}


def test_a_replaced_file_keeps_its_link_and_permissions(tmp_path):
    (tmp_path / "real.csv").touch(0o600)
    os.symlink("real.csv", "link.csv")
    with atomic_path("link.csv") as path:
        path.write_text("new")
    assert os.path.islink("link.csv")
    assert (tmp_path / "real.csv").read_text() == "new"
    assert os.stat("real.csv").st_mode & 0o777 == 0o600
