"""Read a sheet of an Excel workbook, by way of the text reader and its checks."""

import csv
import datetime
import io
import itertools
import re
import zipfile
from dataclasses import replace
from typing import TYPE_CHECKING

import pandas as pd

from fabjax.errors import InputError, suggest
from fabjax.files.delimited import read_delimited
from fabjax.files.libraries import ignoring, require
from fabjax.files.options import Findings, Options
from fabjax.files.spellings import looks_numeric
from fabjax.messages import counted, listed

if TYPE_CHECKING:
    from openpyxl.cell import Cell
    from openpyxl.worksheet.worksheet import Worksheet


def read_workbook(
    data: bytes, sheet: str | int | None, options: Options, findings: Findings
) -> pd.DataFrame:
    # openpyxl warns of styles and extensions that it skips, none of which hold data.
    with ignoring(UserWarning, "openpyxl"):
        # The quick way of reading does not see merged cells.
        quick = not _sheets_hold(data, rb"mergeCell ")
        chosen = _choose(_load_sheets(data, quick, values=True), sheet)
        decimal = options.decimal or "."
        rows = [[_cell_text(cell, decimal) for cell in row] for row in chosen.iter_rows()]
        if not quick:
            _fill_merged(rows, [each.bounds for each in chosen.merged_cells.ranges])
        if _sheets_hold(data, rb"<(\w+:)?f[ >/]"):
            formulas = _choose(_load_sheets(data, quick=True, values=False), chosen.title)
            findings.notes += _unsaved_formulas(formulas, chosen)
    text = io.StringIO()
    width = max(map(len, rows), default=0)
    csv.writer(text, lineterminator="\n").writerows(row + [""] * (width - len(row)) for row in rows)
    return read_delimited(text.getvalue().encode(), replace(options, sep=","), findings)


def _load_sheets(data: bytes, quick: bool, values: bool) -> "list[Worksheet]":
    """Give the sheets, with their formulas' saved `values` or else the formulas themselves."""
    openpyxl = require("openpyxl", "Reading Excel")
    sheets = openpyxl.load_workbook(io.BytesIO(data), read_only=quick, data_only=values).worksheets
    for each in sheets if quick else ():
        each.reset_dimensions()  # Some programs record a wrong size.
    return sheets


def _sheets_hold(data: bytes, pattern: bytes) -> bool:
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        sheets = (name for name in archive.namelist() if "worksheets/" in name)
        return any(re.search(pattern, archive.read(name)) for name in sheets)


def _unsaved_formulas(formulas: "Worksheet", values: "Worksheet") -> list[str]:
    """Give a note on the formulas in a sheet that have no saved value, not even an empty text."""
    unsaved = [
        formula.coordinate
        for rows in zip(formulas.iter_rows(), values.iter_rows(), strict=False)
        for formula, cell in zip(*rows, strict=False)
        if formula.data_type == "f" and cell.value is None and cell.data_type == "n"
    ]
    note = (
        f"The workbook holds no value for {counted(len(unsaved), 'formula')}, in "
        f"{listed(unsaved)}. Such a cell counts as missing. Open the workbook in a spreadsheet, "
        "and save it again."
    )
    return [note] if unsaved else []


def _fill_merged(rows: list[list[str]], merged: list[tuple[int, int, int, int]]) -> None:
    """Give a merged cell's value to its rows, and among the data to its columns too.

    A title or a heading that spans columns stays one cell, and a row that is empty stays empty.
    """
    counts = [sum(map(bool, row)) for row in rows]
    header = next((index for index, count in enumerate(counts) if count > 1), 0)
    for left, top, right, bottom in merged:
        value = rows[top - 1][left - 1]
        for index in range(top - 1, min(bottom, len(rows))):
            row = rows[index]
            if counts[index]:
                others = (*row[: left - 1], *row[right:])
                is_data = index > header and any(others) and any(map(looks_numeric, row))
                end = right if is_data else left
                row[left - 1 : end] = [value] * (end - left + 1)


def _choose(sheets: "list[Worksheet]", sheet: str | int | None) -> "Worksheet":
    titles = [each.title for each in sheets]
    if sheet is None:
        tables = [each for each in sheets if each.sheet_state == "visible" and _has_table(each)]
        if len(tables) > 1:
            names = ", ".join(repr(each.title) for each in tables)
            raise InputError(f"The workbook has tables on sheets {names}. Choose with --sheet.")
        return (tables or sheets)[0]
    if sheet in titles:
        return sheets[titles.index(sheet)]
    if str(sheet).isdecimal() and 1 <= int(sheet) <= len(sheets):
        return sheets[int(sheet) - 1]
    raise InputError(f"Unknown --sheet {sheet!r} (numbers start at 1). {suggest(sheet, titles)}")


def _has_table(sheet: "Worksheet") -> bool:
    rows = itertools.islice(sheet.iter_rows(values_only=True), 200)
    return sum(sum(value is not None for value in row) > 1 for row in rows) > 1


def _cell_text(cell: "Cell", decimal: str) -> str:
    value = cell.value
    if value is None:
        return ""
    if isinstance(value, datetime.datetime):
        return value.isoformat(" ").removesuffix(" 00:00:00")
    if isinstance(value, bool) or not isinstance(value, int | float):
        # Excel writes a control character by its code, such as _x000D_ for a carriage return.
        return re.sub(r"(?:[\r\n]|_x00[01][0-9A-Fa-f]_)+", " ", str(value))
    if re.fullmatch("00+", cell.number_format or "") and float(value).is_integer():
        return str(int(value)).zfill(len(cell.number_format))  # The sheet shows 7 as 007.
    return repr(value).replace(".", decimal)
