"""Sources, compression, and the formats that are not text."""

import bz2
import gzip
import io
import lzma
import sys
import zipfile

import openpyxl
import pandas as pd
import pyreadstat
import pytest
from pandas.testing import assert_frame_equal

from fabjax.errors import InputError
from fabjax.files import sources
from fabjax.files.reading import read_table


def zipped(*contents):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        archive.writestr("__MACOSX/._table.csv", "left by macOS")
        for index, data in enumerate(contents):
            archive.writestr(f"table{index}.csv", data)
    return buffer.getvalue()


def workbook(**sheets):
    book, buffer = openpyxl.Workbook(), io.BytesIO()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(buffer)
    return buffer.getvalue()


def rows_of(table):
    return [list(table), *table.astype(object).where(table.notna(), None).to_numpy().tolist()]


def message_for(source):
    with pytest.raises(InputError) as caught:
        read_table(source)
    return str(caught.value)


PACKERS = {"plain": bytes, "gzip": gzip.compress, "bzip2": bz2.compress, "xz": lzma.compress}
WRITERS = {
    "csv": lambda table, path: table.to_csv(path, index=False),
    "tsv": lambda table, path: table.to_csv(path, index=False, sep="\t"),
    "dta": lambda table, path: table.to_stata(path, write_index=False, version=114),
    "118.dta": lambda table, path: table.to_stata(path, write_index=False, version=118),
    "xlsx": lambda table, path: table.to_excel(path, index=False),
    "parquet": lambda table, path: table.to_parquet(path),
    "sav": lambda table, path: pyreadstat.write_sav(table, str(path)),
}


@pytest.mark.parametrize("pack", [*PACKERS.values(), zipped], ids=[*PACKERS, "zip"])
@pytest.mark.parametrize("ending", WRITERS)
def test_format_is_found_from_the_contents(ending, pack, clean, tmp_path):
    written, path = tmp_path / f"table.{ending}", tmp_path / "download"
    WRITERS[ending](clean, written)
    path.write_bytes(pack(written.read_bytes()))
    # Stata narrows whole numbers, and SPSS has only floats.
    assert_frame_equal(read_table(path).astype({"income": "int64"}), clean, check_exact=True)


@pytest.mark.parametrize("packer", ["plain", "gzip"])
def test_standard_input(packer, clean, monkeypatch):
    data = PACKERS[packer](clean.to_csv(index=False).encode())
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(data), "ascii"))
    assert_frame_equal(read_table("-"), clean)


def test_a_file_opened_as_text(clean):
    assert_frame_equal(read_table(io.StringIO(clean.to_csv(index=False))), clean)


@pytest.mark.parametrize("sheet", ["wave 2", 2, "2"])
def test_choice_of_sheet(sheet, clean, read):
    data = workbook(**{"wave 1": rows_of(clean[:3]), "wave 2": rows_of(clean)})
    assert_frame_equal(read(data, sheet=sheet), clean)


def test_several_sheets_need_a_choice(clean, refusal):
    data = workbook(first=rows_of(clean), second=rows_of(clean))
    assert refusal(data) == (
        "The workbook has tables on sheets 'first', 'second'. Choose with --sheet."
    )
    assert refusal(data, sheet="secnd") == (
        "Unknown --sheet 'secnd' (numbers start at 1). Did you mean 'second'?"
    )


def test_a_sheet_with_a_cover_a_title_and_a_margin(clean, read):
    rows = [["Maths scores"], [], *([None, *row] for row in rows_of(clean))]
    assert_frame_equal(read(workbook(cover=[["Read me"]], data=rows)), clean)


def test_excel_labels_are_read_as_shown(read):
    book = openpyxl.load_workbook(io.BytesIO(workbook(data=[["g", "y"], [7, 1.5], [7, 2.5]])))
    book.active["A2"].number_format = "000"
    book.save(buffer := io.BytesIO())
    assert read(buffer.getvalue(), labels=["g"])["g"].tolist() == ["007", "7"]


@pytest.mark.parametrize("ending", ["dta", "sav"])
def test_value_labels_make_a_factor_only_if_every_value_has_one(ending, tmp_path):
    table = pd.DataFrame({"g": [12.0, 12.0, 3.0], "sex": [2, 1, -9], "trust": [1, 3, 5]})
    labels = {"sex": {1: "male", 2: "female", -9: "refused"}, "trust": {1: "low", 5: "high"}}
    path = tmp_path / f"table.{ending}"
    if ending == "dta":
        table.to_stata(path, write_index=False, value_labels=labels)
    else:
        pyreadstat.write_sav(table, str(path), variable_value_labels=labels)
    for na in (-9, "refused"):
        found = read_table(path, labels=["g"], na=[na])
        assert found["sex"].cat.categories.tolist() == ["male", "female"]
        assert found["sex"].cat.codes.tolist() == [1, 0, -1]
        assert found["trust"].tolist() == [1, 3, 5]
        assert found["g"].astype(str).tolist() == ["12", "12", "3"]


def test_parquet_keeps_a_named_index_and_long_identifiers(read):
    table = pd.DataFrame({"g": ["a", "b"], "id": pd.array([2**53 + 1, None], "Int64")})
    found = read(table.set_index("g").to_parquet())
    assert found.to_dict("list") == {"g": ["a", "b"], "id": [2**53 + 1, None]}


@pytest.mark.parametrize("ending", ["dta", "xlsx", "parquet", "sav"])
def test_a_file_that_is_cut_short(ending, clean, tmp_path, refusal):
    WRITERS[ending](clean, path := tmp_path / f"table.{ending}")
    message = refusal(path.read_bytes()[:200])
    assert "it may be damaged" in message or "may be cut short" in message


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (
            b"\xd0\xcf\x11\xe0\xa1\xb1",
            "the file is an old or locked Excel file. Save it as .xlsx or .csv.",
        ),
        (
            b"\x28\xb5\x2f\xfd\x00",
            "the file is compressed with zstd. Unpack it, or pipe it from zstdcat.",
        ),
        (
            zipped("a", "b"),
            "the file is an archive of 2 files. Unpack it and name one, or if it is a "
            "spreadsheet, save it as .xlsx or .csv.",
        ),
    ],
    ids=["xls", "zstd", "archive"],
)
def test_formats_that_are_not_read(data, message, refusal):
    assert refusal(data) == message


def test_a_missing_extra_is_named(clean, monkeypatch, refusal):
    data = workbook(data=rows_of(clean))
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    assert refusal(data) == (
        "Reading Excel needs openpyxl. Install fabjax with its extra: fabjax[io]."
    )


def test_paths_that_cannot_be_read(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "schools.csv").touch()
    assert message_for("school.csv") == "There is no file school.csv. Did you mean 'schools.csv'?"
    assert message_for(".").startswith("Cannot read .: ")
    assert message_for("file://schools.csv") == (
        "file://schools.csv is a URL. Only local files are read, so download it first."
    )
    assert message_for(3) == "Expected a path or an open file, not int."


@pytest.mark.parametrize("pack", [bytes, gzip.compress, zipped])
def test_the_size_limit_counts_unpacked_bytes(pack, monkeypatch, refusal):
    monkeypatch.setattr(sources, "MAX_BYTES", 2**20)
    assert refusal(pack(b"g,y\n" + b"a,1\n" * 2**18)) == (
        "The data in the file exceed the limit of 0.000976562 GiB. "
        "Save only the columns that the model needs."
    )
