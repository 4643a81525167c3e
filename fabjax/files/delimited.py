"""Read CSV and its relatives.

pandas' parser reads the columns that are plainly numeric. The others, and any that it may have
read with a loss, are taken as text and interpreted in `cells`.
"""

import csv
import functools
import itertools
import re
from collections.abc import Iterable, Iterator, Sequence

import numpy as np
import pandas as pd

from fabjax.errors import InputError
from fabjax.files import cells
from fabjax.files.layout import Layout, find_layout, split_rows
from fabjax.files.options import Findings, Options, clean_name
from fabjax.files.parsing import in_threads, parse_columns, too_long
from fabjax.files.spellings import MISSING_AMONG_NUMBERS, NUMBER, looks_numeric
from fabjax.files.whole import LARGEST_EXACT

_DECIMAL = re.compile(r"[0-9][.,][0-9]")
_SCAN_BYTES = 2**18  # This is small enough to stay in the processor's cache.


def read_delimited(data: bytes, options: Options, findings: Findings) -> pd.DataFrame:
    layout = find_layout(data, options.sep, options.header_row, options.all_codes, findings.notes)
    width = max(len(layout.names), *(len(row.cells) for row in layout.sample), 0)
    names = [*layout.names, *[""] * (width - len(layout.names))]
    samples = list(itertools.zip_longest(*(row.cells for row in layout.sample), fillvalue=""))
    samples += [()] * (width - len(samples))
    options = options.among(names)
    labels = {index for index, name in enumerate(names) if options.is_label(name)}
    own = [options.of_column(name) for name in names]
    worded = [
        frozenset(code for code in each.na if not NUMBER.fullmatch(code.replace(",", ".")))
        for each in own
    ]

    def evidence(columns: Iterable[tuple[int, Sequence[str]]]) -> Iterator[str]:
        """Give the texts that may show the decimal mark."""
        for index, texts in columns:
            if index not in labels and not cells.may_list_choices(texts, layout.sep == ";"):
                yield from (text for text in texts if text not in worded[index])

    marks = "*()" * (layout.sep == ";")  # There even a starred number shows the decimal mark.
    measured = (text.strip(marks) for text in evidence(enumerate(samples)))
    decimal = options.decimal or cells.decimal_mark(itertools.islice(measured, 20_000))
    # Where semicolons separate, 1.234 is as doubtful as 1,234.
    doubtful = ".," if layout.sep == ";" else ","
    undecided = decimal is None and layout.sep == ";" and layout.holds(b".")

    by_comma = decimal == "," and not options.decimal
    lists = {i for i in range(width) if by_comma and cells.may_list_choices(samples[i], True)}

    padded = _padded_columns(layout, signed=bool(labels))
    missing = {}  # This holds the missing values of each column that may be parsed as numbers.
    for index in set(range(width)) - (padded or set()) - lists:
        words = {text for text in samples[index] if not cells.reads_as_number(text, decimal or ".")}
        absent = all(word.lower() in MISSING_AMONG_NUMBERS for word in words - own[index].na)
        if index not in labels and absent and not undecided:
            missing[index] = words | {"", "NA"}
        elif index in labels and padded is not None and all(map(str.isdigit, samples[index])):
            missing[index] = set()
    wordy = {i for i in range(width) if i not in missing and _has_words(samples[i])}
    numbers, texts = parse_columns(layout, width, missing, decimal or ".", wordy)
    columns = {}
    for index, values in numbers.items():
        if index not in labels and _is_faithful(values, may_be_padded=padded is None):
            columns[index] = pd.Series(values, copy=False)
        elif index in labels and _has_one_spelling(values, layout):
            texts[index] = cells.Text.of_whole(values)
    if again := sorted(set(range(width)) - columns.keys() - texts.keys()):
        texts |= parse_columns(layout, width, {}, only=again)[1]

    if decimal is None:
        if any(each.dtype.kind == "f" and (each % 1 > 0).any() for each in columns.values()):
            decimal = "."
        decimal = decimal or cells.decimal_mark(evidence((i, texts[i].values) for i in texts))
    notation = cells.Notation(decimal or ".", options.thousands)

    def finish(index: int) -> tuple[pd.Series, list[str], Iterable[str]]:
        """Give the column, its words that were taken for missing values, and its codes of `na`."""
        na = own[index].na
        if index in labels:
            return texts[index].as_labels(na), [], texts[index].codes_held(na, None)
        if index in texts:
            text = texts[index].without(worded[index])
            if decimal is None:
                text.refuse_ambiguous(names[index], doubtful)
            # A column such as 0.5, 1.234 in a file of decimal commas holds no thousands.
            opposed = cells.decimal_mark(text.values[:1000]) not in (None, decimal)
            its = cells.Notation(decimal or ".", "") if opposed else notation
            its = cells.Notation(".", "") if index in lists else its
            signed = text if texts[index].is_top_coded else text.with_plain_negatives(its)
            if signed is not text:
                with_negatives.append(index)
            column, lost = signed.interpret(its, na)
            if decimal and column.dtype.kind == "O" and _DECIMAL.search("\n".join(text.values)):
                rewritten = not set(column.dropna().unique()) <= set(text.values)
                findings.notations[clean_name(names[index])] = [decimal, rewritten]
            codes = texts[index].codes_held(worded[index], None) | signed.codes_held(na, its)
            return column, lost, codes.values()
        spelled = sorted(missing[index] - na - {""}) if columns[index].hasnans else []
        column, held = own[index].without_codes(columns[index])
        held += na.intersection(samples[index])
        return column, [word for word in spelled if word != "NA" or has_na()], held

    has_na = functools.cache(lambda: layout.holds(b"NA"))
    findings.decimal = decimal
    with_negatives: list[int] = []
    finished = in_threads(layout, finish, range(width))
    for name, (_, lost, held) in zip(map(clean_name, names), finished, strict=True):
        findings.read_as_missing |= {name: lost} if lost else {}
        findings.codebook.declared_missing[name] = sorted(set(held))
    findings.notes += [
        f"In {names[index]!r}, numbers such as (1.5) or 1.5- were read as negative."
        for index in sorted(with_negatives)
    ]
    columns = {index: column for index, (column, *_) in enumerate(finished)}
    _check_row_lengths(layout, columns, findings.notes)
    return pd.DataFrame(columns, copy=False).set_axis(names, axis=1)


def _has_words(sample: Sequence[str]) -> bool:
    plain = MISSING_AMONG_NUMBERS | {"true", "false"}
    return not all(text.lower() in plain or looks_numeric(text) for text in set(sample))


def _is_faithful(values: np.ndarray, may_be_padded: bool) -> bool:
    """Tell whether parsing kept everything, including leading zeros and a long ID's digits."""
    if values.dtype.kind == "f":
        largest = max(np.fmax.reduce(values, initial=0), -np.fmin.reduce(values, initial=0))
        if largest < LARGEST_EXACT and not may_be_padded:
            return True
        return bool((np.floor(values) < values).any())
    return not may_be_padded


def _has_one_spelling(values: np.ndarray, layout: Layout) -> bool:
    """Tell whether labels that were read as numbers, and are not padded, can be written back."""
    return values.dtype.kind in "iu" and values.min() >= 0 and not layout.holds(b"+")


def _padded_columns(layout: Layout, signed: bool) -> set[int] | None:
    """Find the columns with a field like 007 or, if `signed`, -0.

    The result is None if quotes, or spaces as separators, hide which columns they are.
    """
    body, start, sep, found = layout.text, layout.start, ord(layout.sep), set()
    while start < len(body):
        end = body.find(b"\n", start + _SCAN_BYTES) + 1
        # Each chunk has a line end on both sides, so every field has two neighbours.
        lines = memoryview(body)[start - 1 : end] if end else body[start - 1 :] + b"\n"
        chunk, start = np.frombuffer(lines, np.uint8), end or len(body)
        edge = chunk <= ord('"')  # This covers a line end, a space and a quote.
        edge |= chunk == sep
        around = chunk[2:] - ord("0") < 10
        around &= edge[:-2]
        if signed:
            around |= edge[2:] & (chunk[:-2] == ord("-"))
        around &= chunk[1:-1] == ord("0")
        if not around.any():
            continue
        if layout.sep == " " or body.find(b'"', layout.start, start) >= 0:
            return None
        hits = np.flatnonzero(around) + 1
        seps, ends = np.flatnonzero(chunk == sep), np.flatnonzero(chunk == ord("\n"))
        line_starts = ends[np.searchsorted(ends, hits) - 1]
        fields = np.searchsorted(seps, hits) - np.searchsorted(seps, line_starts)
        found.update(np.flatnonzero(np.bincount(fields)).tolist())
    return found


def _check_row_lengths(layout: Layout, columns: dict[int, pd.Series], notes: list[str]) -> None:
    """Refuse rows that are too long, and note those that are too short.

    The parser pads short rows in silence, and a missing field shifts those after it.
    """
    fields = len(layout.names)
    spills = any(columns[index].notna().any() for index in range(fields, len(columns)))
    last = max(index for index, name in enumerate(layout.names) if name)
    if not spills:
        full = len(columns[last]) * last
        if (
            not columns[last].hasnans
            or layout.text.count(layout.sep.encode(), layout.start) == full
        ):
            return
    try:
        rows_read = split_rows(layout.text[layout.start :].decode(), layout.sep)
    except csv.Error:
        raise InputError('A quotation mark (") is not closed where it should be.') from None
    for row in rows_read:
        if any(row.cells[fields:]):
            raise too_long(layout, layout.above + row.line, len(row.cells))
    if short := [row.line for row in rows_read if len(row.cells) <= last]:
        more = f" (as do {len(short) - 1:,} more)" if len(short) > 1 else ""
        notes.append(
            f"Line {layout.above + short[0]} has fewer fields than the header{more}. "
            "The last columns were taken as missing there."
        )
