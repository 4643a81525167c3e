"""Read a table from a file as people save it."""

from __future__ import annotations

import importlib.resources
import os
import re
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import IO, Any

import numpy as np
import pandas as pd

from fabjax.errors import InputError, suggest
from fabjax.files import sources, typed
from fabjax.files.cells import is_whole
from fabjax.files.delimited import read_delimited
from fabjax.files.libraries import ONE_READER
from fabjax.files.options import (
    EVERY_COLUMN,
    DecimalMark,
    Findings,
    ThousandsMark,
    check_options,
    clean_name,
    every_reading,
    settle,
)
from fabjax.files.spellings import (
    NOTATIONS,
    READ_AS_MISSING,
    READING_NOTES,
    but_for_case,
    case_note,
    unnamed_column,
)
from fabjax.files.workbooks import read_workbook
from fabjax.files.writing import remember_input

Codes = float | Iterable[str | float]

_SIGNATURES = {
    "Excel": rb"PK\x03\x04",
    "Parquet": rb"PAR1[\x00-\x1f]",
    "SPSS": rb"\$FL[23]",
    "Stata": rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01",
}
_TYPED_READERS = {"Parquet": typed.read_parquet, "SPSS": typed.read_spss, "Stata": typed.read_stata}


def read_table(
    source: str | os.PathLike[str] | IO[Any],
    *,
    labels: Iterable[str] = (),
    na: Codes | Mapping[str, Codes] = (),
    sep: str | None = None,
    decimal: DecimalMark | None = None,
    thousands: ThousandsMark | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
    header_row: int | None = None,
) -> pd.DataFrame:
    """Read CSV, TSV, Stata, Excel, Parquet or SPSS, compressed or not, into a data frame.

    The format and the options below are found from the contents. Where a file can be read in
    two ways, an `InputError` names the option that settles it.

    Args:
        source: A local path, "-" for standard input, or an open file.
        labels: Columns to keep as typed, such as the group column: "007" and "NA" stay text.
        na: More codes for a missing value, such as -9, [-9, -8] or "-9,-8". Codes for one column
            are given as {"lfq": [0]} or "lfq=0".
        sep: The character between fields, or "tab" or "space".
        decimal: The decimal mark, "." or ",".
        thousands: The mark between thousands.
        encoding: The encoding of a text file that has no byte-order mark.
        sheet: The name of an Excel sheet, or its number from 1.
        header_row: The line that holds the column names, from 1.

    Returns:
        The table. What was assumed or skipped is in `attrs["fabjax_notes"]`, and an analysis
        of the table repeats it.

    >>> import io
    >>> file = io.StringIO('''school;math
    ... 007;12,5
    ... 008;-9''')
    >>> fabjax.read_table(file, labels=["school"], na=[-9]).to_dict("list")
    {'school': ['007', '008'], 'math': [12.5, nan]}
    """
    options = check_options(labels, na, sep, decimal, thousands, header_row)
    data, name = sources.load(source)
    kind, notes = None, []
    if isinstance(data, bytes):
        data = sources.unpack(data, name)
        if data.startswith(b"\xd0\xcf\x11\xe0"):
            raise InputError(f"{name} is an old or locked Excel file. Save it as .xlsx or .csv.")
        kind = next((kind for kind, start in _SIGNATURES.items() if re.match(start, data)), None)
    if sheet is not None and kind != "Excel":
        raise InputError(f"--sheet is for Excel workbooks, and {name} is not one.")
    if kind is not None:
        unused: dict[str, object] = {"--sep": sep, "--encoding": encoding}
        if kind != "Excel":
            unused |= {"--decimal": decimal, "--thousands": thousands, "--header-row": header_row}
        notes += [f"{flag} has no effect on {kind} files." for flag in unused if unused[flag]]

    def read(codes: Mapping[str, frozenset[str]]) -> tuple[pd.DataFrame, Findings]:
        asked, findings = replace(options, na=codes), Findings()
        if kind is None or isinstance(data, str):
            text = sources.to_utf8(data, encoding, findings.notes)
            return read_delimited(text, asked, findings), findings
        try:
            if kind == "Excel":
                return read_workbook(data, sheet, asked, findings), findings
            return _TYPED_READERS[kind](data, asked, findings), findings
        except (InputError, MemoryError):
            raise
        except Exception as error:  # Each reader has errors of its own for a damaged file.
            raise InputError(f"Cannot read {name} as {kind}; it may be damaged: {error}") from None

    tried = {column: every_reading(codes) for column, codes in options.na.items()}
    meant, doubts = {}, []
    with ONE_READER:
        frame, findings = read(tried)
        for column, codes in options.na.items():
            meant[column], more = settle(codes, findings)
            doubts += more
        if meant != tried:
            frame, findings = read(meant)
        frame = _tidy(frame)
    for label in sorted(options.labels | (options.na.keys() - {EVERY_COLUMN})):
        if (found := but_for_case(label, frame.columns)) is None:
            raise InputError(f"Unknown column {label!r}. {suggest(label, frame.columns)}")
        notes += [case_note(label, found)] if found != label else []
    attributes = {
        READING_NOTES: [*findings.notes, *doubts, *notes],
        READ_AS_MISSING: findings.read_as_missing,
        NOTATIONS: findings.notations,
    }
    frame.attrs = {key: value for key, value in attributes.items() if value}
    findings.codebook.attach(frame)
    remember_input(source, frame.columns)
    return frame


def _counts_the_rows(column: pd.Series) -> bool:
    if column.dtype.kind not in "iuf":
        return False
    steps = column.to_numpy(float, na_value=np.nan) - np.arange(len(column))
    return bool((steps == 0).all() or (steps == 1).all())


def _tidy(frame: pd.DataFrame) -> pd.DataFrame:
    """Trim the names, and leave out empty rows, empty unnamed columns and row numbers."""
    empty = np.ones(len(frame), dtype=bool)
    for _, column in frame.items():
        empty &= column.isna().to_numpy()
        if not empty.any():
            break
    if empty.all():
        raise InputError("The table has no rows.")
    if empty.any():
        frame = frame[~empty].reset_index(drop=True)
        for index, (_, column) in enumerate(frame.items()):
            # The empty rows alone may have turned whole numbers into floats.
            if column.dtype == np.float64 and is_whole(column.to_numpy()):
                frame.isetitem(index, column.astype(np.int64))
    names: dict[int, str] = {}
    for index, (name, column) in enumerate(frame.items()):
        if clean_name(name):
            names[index] = clean_name(name)
        elif column.notna().any() and (names or not _counts_the_rows(column)):
            names[index] = unnamed_column(index)
    if len(names) < frame.shape[1]:
        frame = frame.iloc[:, list(names)]
    return frame.set_axis(list(names.values()), axis=1)


def load_hsb() -> pd.DataFrame:
    """Load example data: the mathematics scores of 7,185 pupils in 160 schools.

    They come from High School and Beyond 1982, by the US National Center for Education Statistics.
    This is the subset of Raudenbush and Bryk, as in R's mlmRev.

    Returns:
        A pandas data frame with a row for each pupil.

    >>> fabjax.load_hsb().columns.tolist()
    ['school', 'sector', 'minority', 'sex', 'ses', 'math']
    """
    with (importlib.resources.files("fabjax") / "data" / "hsb82.csv").open("rb") as file:
        return pd.read_csv(file)
