"""Split the rows of a text file into columns, with pandas' parser."""

import csv
import io
import re
from collections.abc import Container, Mapping

import numpy as np
import pandas as pd

from fabjax.errors import InputError
from fabjax.files.cells import LARGEST_EXACT, Text
from fabjax.files.layout import Layout, split_rows
from fabjax.files.libraries import ignoring

_BEFORE_3_1 = tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1)
_LARGE_BYTES = 2**23
_SCAN_BYTES = 2**18  # Small enough to stay in the processor's cache.


def parse_columns(
    layout: Layout, numeric: Mapping[int, set[str]], words: set[int], decimal: str
) -> list[pd.Series | Text]:
    """Give each column as numbers if it is in `numeric` and loses nothing by it, or else as text.

    `numeric` holds, for each of its columns, the texts that mean a missing value. The columns that
    start with `words` are left for the parser to recognise, which takes half the time.
    """
    named = range(len(layout.names))
    types = {index: object for index in named if index not in numeric and index not in words}
    missing = {index: list(codes) for index, codes in numeric.items()}
    frame = _parse(layout, types, inferred={*numeric, *words}, na_values=missing, decimal=decimal)
    if any(_bytes(frame[spare], 1).any() for spare in frame.columns[len(named) :]):
        check_row_lengths(layout)

    lossy = _lossy_columns(layout, {index: frame[index] for index in numeric})
    lossy += [index for index in words if pd.api.types.infer_dtype(frame[index]) != "string"]
    columns = {i: frame[i] if i in numeric else Text.of(frame.pop(i)) for i in named}
    if lossy:
        frame = _parse(layout, dict.fromkeys(lossy, object))
        columns |= {index: Text.of(frame[index]) for index in lossy}
    return list(columns.values())


def _parse(
    layout: Layout, types: Mapping[int, object], inferred: Container[int] = (), **settings: object
) -> pd.DataFrame:
    """Parse the rows. A column that is in neither `types` nor `inferred` keeps just one byte.

    `usecols` would skip such columns, but it fails where rows are short.
    """
    width = max([len(layout.names), *(len(row.cells) for row in layout.sample)])
    # Before 3.1, pandas rounds floats correctly only if asked, at half the speed. It also overlooks
    # a long row that opens one of its chunks, so a file that is read in chunks gets a spare column.
    if _BEFORE_3_1 and len(layout.text) < _LARGE_BYTES:
        settings |= {"float_precision": "round_trip", "low_memory": False}
    elif _BEFORE_3_1:
        width += 1
    # Skipping spaces slows the parser, and text is trimmed afterwards in any case.
    spaced = f"{layout.sep} ".encode() in layout.text[layout.start : layout.start + 10_000]
    spaced = spaced or (layout.holds(b'"') and layout.holds(b' "'))
    rows = io.BytesIO(layout.text)
    rows.seek(layout.start)
    try:
        with ignoring(pd.errors.DtypeWarning):  # A column of mixed types is parsed again.
            return pd.read_csv(
                rows,
                sep=r"\s+" if layout.sep == " " else layout.sep,
                header=None,
                names=range(width),
                index_col=False,
                dtype={i: types.get(i, "S1") for i in range(width) if i not in inferred},
                keep_default_na=False,
                skipinitialspace=spaced,
                **settings,
            )
    except pd.errors.ParserError as error:
        if found := re.search(r"in line (\d+), saw (\d+)", str(error)):
            raise layout.too_long(int(found[1]), int(found[2])) from None
        if found := re.search(r"EOF inside string starting at row (\d+)", str(error)):
            line = layout.above + int(found[1]) + 1
            raise InputError(f'The quotation mark (") on line {line} is never closed.') from None
        raise InputError(f"Cannot read the table: {str(error).strip()}") from None


def _bytes(column: pd.Series, count: int) -> np.ndarray:
    """Give the fields' first bytes as one row, their second as the next, and 0 for none."""
    return np.asarray(column, f"S{count}").view(np.uint8).reshape(-1, count).T


def _lossy_columns(layout: Layout, parsed: Mapping[int, pd.Series]) -> list[int]:
    """Find the columns that hold more than numbers, or identifiers that parsing has changed."""
    lossy, whole = [], []
    for index, column in parsed.items():
        if column.dtype.kind not in "iuf":
            lossy.append(index)
        elif column.dtype.kind != "f":
            whole.append(index)
        elif not has_fractions(column):
            (lossy if column.abs().max() >= LARGEST_EXACT else whole).append(index)
    if not whole or not _has_leading_zeros(layout):
        return lossy
    # Two bytes of each field show the zeros of 007, or else the blank that may hide them.
    openings = _parse(layout, dict.fromkeys(whole, "S2"))
    for index in whole:
        first, second = _bytes(openings[index], 2)
        padded = (first == ord("0")) & _is_digit(second)
        if padded.any() or ((first > 0) & (first <= ord(" "))).any():
            lossy.append(index)
    return lossy


def _has_leading_zeros(layout: Layout) -> bool:
    """Tell whether any field starts like 007. Most files are thus spared a second parse."""
    text = np.frombuffer(layout.text, np.uint8)
    for start in range(layout.start - 1, len(text), _SCAN_BYTES):
        chunk = text[start : start + _SCAN_BYTES + 2]
        # The first bytes of ASCII include a line end, a space and a quote.
        opens = (chunk[:-2] <= ord('"')) | (chunk[:-2] == ord(layout.sep))
        if (opens & (chunk[1:-1] == ord("0")) & _is_digit(chunk[2:])).any():
            return True
    return False


def _is_digit(characters: np.ndarray) -> np.ndarray:
    return characters - ord("0") < 10  # Smaller bytes wrap around.


def has_fractions(column: pd.Series) -> bool:
    values = column.to_numpy()
    return bool((np.floor(values) < values).any())


def check_row_lengths(layout: Layout) -> list[int]:
    """Refuse a row that is too long, and give the lines of those that are too short."""
    try:
        rows = split_rows(layout.text[layout.start :].decode(), layout.sep)
    except csv.Error:
        raise InputError('A quotation mark (") is not closed where it should be.') from None
    for row in rows:
        if any(row.cells[len(layout.names) :]):
            raise layout.too_long(row.line, len(row.cells))
    return [layout.above + row.line for row in rows if len(row.cells) <= layout.last_named]
