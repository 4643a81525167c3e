"""Reading a sheet of an Excel workbook, by way of the text reader and its checks."""

import csv
import datetime
import io
import itertools
import re
import warnings
from dataclasses import replace
from typing import Any

import pandas as pd

from fabjax.errors import InputError, suggest
from fabjax.files.delimited import read_delimited
from fabjax.files.extras import require
from fabjax.files.options import Findings, Options


def read_workbook(
    data: bytes, sheet: str | int | None, options: Options, findings: Findings
) -> pd.DataFrame:
    openpyxl = require("openpyxl", "Reading Excel")
    text = io.StringIO()
    with warnings.catch_warnings():
        # openpyxl warns of styles and extensions that it skips, none of which hold data.
        warnings.simplefilter("ignore", UserWarning)
        book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
        try:
            for each in book.worksheets:
                each.reset_dimensions()  # Some programs record a wrong size.
            rows = [
                [_cell_text(cell, options.decimal or ".") for cell in row]
                for row in _choose(book.worksheets, sheet).iter_rows()
            ]
        finally:
            book.close()
    width = max(map(len, rows), default=0)
    csv.writer(text, lineterminator="\n").writerows(row + [""] * (width - len(row)) for row in rows)
    return read_delimited(text.getvalue().encode(), replace(options, sep=","), findings)


def _choose(sheets: list[Any], sheet: str | int | None) -> Any:
    titles = [each.title for each in sheets]
    if sheet is None:
        tables = [each for each in sheets if each.sheet_state == "visible" and _has_table(each)]
        if len(tables) > 1:
            listed = ", ".join(repr(each.title) for each in tables)
            raise InputError(f"The workbook has tables on sheets {listed}. Choose with --sheet.")
        return (tables or sheets)[0]
    if sheet in titles:
        return sheets[titles.index(sheet)]
    if str(sheet).isdecimal() and 1 <= int(sheet) <= len(sheets):
        return sheets[int(sheet) - 1]
    raise InputError(f"Unknown --sheet {sheet!r} (numbers start at 1). {suggest(sheet, titles)}")


def _has_table(sheet: Any) -> bool:
    rows = itertools.islice(sheet.iter_rows(values_only=True), 200)
    return sum(sum(value is not None for value in row) > 1 for row in rows) > 1


def _cell_text(cell: Any, decimal: str) -> str:
    value = cell.value
    if value is None:
        return ""
    if isinstance(value, datetime.datetime):
        return value.isoformat(" ").removesuffix(" 00:00:00")
    if isinstance(value, bool) or not isinstance(value, int | float):
        return str(value).replace("\n", " ").replace("\r", " ")
    if re.fullmatch("00+", cell.number_format or "") and float(value).is_integer():
        return str(int(value)).zfill(len(cell.number_format))  # The sheet shows 7 as 007.
    return repr(value).replace(".", decimal)
