"""Reading CSV and its relatives.

pandas' parser reads the columns that are plainly numeric. The others, and any that it may have
read with a loss, are taken as text and interpreted in `cells`.
"""

import csv
import io
import itertools
import re
import warnings
from typing import Any

import numpy as np
import pandas as pd

from fabjax.errors import InputError
from fabjax.files import cells
from fabjax.files.layout import Layout, find_layout, split_rows
from fabjax.files.options import Findings, Options
from fabjax.files.spellings import MISSING_AMONG_NUMBERS

_EXACT_BYTES = 2**23  # Beyond this, a float's last bit is not worth a parser half as fast.
_SCAN_BYTES = 2**18  # Small enough to stay in the processor's cache.


def read_delimited(data: bytes, options: Options, findings: Findings) -> pd.DataFrame:
    layout = find_layout(data, options.sep, options.header_row, findings.notes)
    width = max(len(layout.names), *(len(row.cells) for row in layout.sample), 0)
    names = [*layout.names, *[""] * (width - len(layout.names))]
    samples = list(itertools.zip_longest(*(row.cells for row in layout.sample), fillvalue=""))
    samples += [()] * (width - len(samples))
    labels = {index for index, name in enumerate(names) if options.is_label(name)}
    measured = (text for index in range(width) if index not in labels for text in samples[index])
    decimal = options.decimal or cells.decimal_mark(itertools.islice(measured, 20_000))
    # Where semicolons separate, 1.234 is as doubtful as 1,234.
    doubtful = ".," if layout.sep == ";" else ","
    undecided = decimal is None and layout.sep == ";" and b"." in layout.body

    padded = _padded_columns(layout)
    missing = {}  # For each column that the parser may read as numbers, its missing values.
    for index in set(range(width)) - labels - (padded or set()):
        words = {text for text in samples[index] if not cells.reads_as_number(text, decimal or ".")}
        absent = all(word.lower() in MISSING_AMONG_NUMBERS or word in options.na for word in words)
        if absent and not undecided:
            missing[index] = words | {"", "NA"}
    frame = _parse(layout, width, missing, decimal or ".", len(data) < _EXACT_BYTES)
    again = [i for i in missing if not _is_faithful(frame[i], may_be_padded=padded is None)]
    columns = dict(frame.items())
    if again:
        columns |= dict(_parse(layout, width, {}, ".", False, usecols=again).items())
    texts = {i: cells.Text.of(columns[i]) for i in range(width) if i not in missing or i in again}

    if decimal is None:
        if any((columns[i] % 1 > 0).any() for i in missing if i not in again):
            decimal = "."
        others = (value for i in texts if i not in labels for value in texts[i].values)
        decimal = decimal or cells.decimal_mark(others)
    notation = cells.Notation(decimal or ".", options.thousands)
    has_na = b"N" in layout.body and b"NA" in layout.body  # One byte is far quicker to seek.
    for index, name in enumerate(names):
        lost: list[str] = []
        if index in labels:
            columns[index] = texts[index].as_labels(options.na)
        elif index in texts:
            text = texts[index]
            if decimal is None:
                text.refuse_ambiguous(name, doubtful)
            # A column such as 0.5, 1.234 in a file of decimal commas holds no thousands.
            opposed = cells.decimal_mark(text.values[:1000]) not in (None, decimal)
            own = cells.Notation(decimal or ".", "") if opposed else notation
            columns[index], lost = text.interpret(own, options.na)
        else:
            if columns[index].hasnans:
                spelled = sorted(missing[index] - options.na - {""})
                lost = [word for word in spelled if word != "NA" or has_na]
            columns[index] = options.without_codes(columns[index])
        if lost:
            findings.read_as_missing[name] = lost
    _check_row_lengths(layout, columns, findings.notes)
    return pd.DataFrame(columns, copy=False).set_axis(names, axis=1)


def _parse(
    layout: Layout, width: int, missing: dict[int, set[str]], decimal: str, exact: bool, **more: Any
) -> pd.DataFrame:
    try:
        with warnings.catch_warnings():
            # A column whose type changes part of the way down is read again, as text.
            warnings.simplefilter("ignore", pd.errors.DtypeWarning)
            return pd.read_csv(
                io.BytesIO(layout.body),
                sep=r"\s+" if layout.sep == " " else layout.sep,
                header=None,
                names=range(width),
                index_col=False,
                dtype={index: object for index in range(width) if index not in missing},
                na_values={index: list(words) for index, words in missing.items()},
                keep_default_na=False,
                skipinitialspace=True,
                decimal=decimal,
                float_precision="round_trip" if exact else None,
                **more,
            )
    except pd.errors.ParserError as error:
        if found := re.search(r"in line (\d+), saw (\d+)", str(error)):
            raise _too_long(layout, layout.header_line + int(found[1]), int(found[2])) from None
        if found := re.search(r"EOF inside string starting at row (\d+)", str(error)):
            line = layout.header_line + int(found[1]) + 1
            raise InputError(f'The quotation mark (") on line {line} is never closed.') from None
        raise InputError(f"Cannot read the table: {str(error).strip()}") from None


def _too_long(layout: Layout, line: int, fields: int) -> InputError:
    return InputError(
        f"Line {line} has {fields} fields, but the header on line {layout.header_line} has "
        f"{len(layout.names)}. Put quotes around a value that holds {layout.sep!r}, "
        "or set --sep or --header-row."
    )


def _is_faithful(column: pd.Series, may_be_padded: bool) -> bool:
    if column.dtype.kind not in "iuf":
        return False
    values = column.to_numpy()
    if column.dtype.kind == "f":
        largest = max(np.fmax.reduce(values, initial=0), -np.fmin.reduce(values, initial=0))
        if largest < cells.LARGEST_EXACT and not may_be_padded:
            return True
        return bool((np.floor(values) < values).any())
    return not may_be_padded


def _padded_columns(layout: Layout) -> set[int] | None:
    """The columns with a field that starts like 007; None if quotes hide which they are."""
    body, sep, found = layout.body, ord(layout.sep), set()
    start = 0
    while start < len(body):
        end = body.find(b"\n", start + _SCAN_BYTES) + 1 or len(body)
        chunk = np.frombuffer(b"\n" + body[start:end], np.uint8)
        start = end
        before = chunk[:-2]
        opens = (before == sep) | (before <= ord('"'))  # Also a line end, a space or a quote.
        hits = np.flatnonzero(opens & (chunk[1:-1] == ord("0")) & (chunk[2:] - ord("0") < 10)) + 1
        if not len(hits):
            continue
        if layout.sep == " " or b'"' in body:
            return None
        seps, lines = np.flatnonzero(chunk == sep), np.flatnonzero(chunk == ord("\n"))
        line_starts = lines[np.searchsorted(lines, hits) - 1]
        fields = np.searchsorted(seps, hits) - np.searchsorted(seps, line_starts)
        found.update(np.flatnonzero(np.bincount(fields)).tolist())
    return found


def _check_row_lengths(layout: Layout, columns: dict[int, pd.Series], notes: list[str]) -> None:
    """The parser pads short rows in silence, and a missing field shifts those after it."""
    fields = len(layout.names)
    spills = any(columns[index].notna().any() for index in range(fields, len(columns)))
    last = max(index for index, name in enumerate(layout.names) if name)
    if not spills:
        rows = len(columns[last])
        if not columns[last].hasnans or layout.body.count(layout.sep.encode()) == rows * last:
            return
    try:
        rows_read = split_rows(layout.body.decode(), layout.sep)
    except csv.Error:
        raise InputError('A quotation mark (") is not closed where it should be.') from None
    for row in rows_read:
        if any(row.cells[fields:]):
            raise _too_long(layout, layout.header_line + row.line, len(row.cells))
    if short := [row.line for row in rows_read if len(row.cells) <= last]:
        more = f" (as do {len(short) - 1:,} more)" if len(short) > 1 else ""
        notes.append(
            f"Line {layout.header_line + short[0]} has fewer fields than the header{more}. "
            "The last columns were taken as missing there."
        )
