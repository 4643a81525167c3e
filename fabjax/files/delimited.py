"""Read CSV and its relatives.

pandas reads the columns that are plainly numeric. The others are taken as text, and `cells`
interprets their distinct values.
"""

import itertools
import re
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import pandas as pd

from fabjax.files import cells
from fabjax.files.cells import Notation, Text
from fabjax.files.layout import Layout, find_layout
from fabjax.files.options import Findings, Options, clean_name
from fabjax.files.parsing import check_row_lengths, has_fractions, parse_columns
from fabjax.files.spellings import MISSING_AMONG_NUMBERS, NUMBER


class Column(NamedTuple):
    """What is known of a column before the file is parsed."""

    name: str
    sample: Sequence[str]
    is_label: bool
    na: frozenset[str]

    @property
    def has_words(self) -> bool:
        return any(text[:1].isalpha() for text in self.sample)

    @property
    def worded_na(self) -> frozenset[str]:
        """The codes such as (1) or 2,500-, which must not be taken for numbers."""
        return frozenset(code for code in self.na if not NUMBER.fullmatch(code.replace(",", ".")))


def read_delimited(data: bytes, options: Options, findings: Findings) -> pd.DataFrame:
    # Where does the table lie?
    layout = find_layout(data, options, findings.notes)
    columns = _describe_columns(layout, options.among(layout.names))

    # Do the first rows show the decimal mark, and which columns look plainly numeric?
    samples = [column.sample for column in columns]
    stars = "*()" if layout.sep == ";" else ""  # There even a starred number shows the mark.
    decimal = options.decimal or _decimal_mark(columns, samples, layout.sep, ignored=stars)
    numeric = _plainly_numeric(columns, layout, decimal, options)
    words = {index for index, column in enumerate(columns) if column.has_words} - numeric.keys()
    parsed = parse_columns(layout, numeric, words, decimal or ".")

    # If the first rows did not show the mark, do the others?
    if decimal is None and any(has_fractions(x) for x in parsed if isinstance(x, pd.Series)):
        decimal = "."
    texts = [each.values if isinstance(each, Text) else [] for each in parsed]
    findings.decimal = decimal or _decimal_mark(columns, texts, layout.sep)

    # What is each column's type, and which of its values are missing?
    finished = {}
    for index, (column, values) in enumerate(zip(columns, parsed, strict=True)):
        if isinstance(values, pd.Series):
            finished[index] = _finish_numbers(column, values, numeric[index], layout, findings)
        elif column.is_label:
            finished[index] = values.as_labels(column.na)
            _record(findings, column, [], values.codes_held(column.na, None))
        else:
            finished[index] = _finish_text(column, values, layout.sep, options, findings)

    findings.notes += _short_rows(layout, finished[layout.last_named])
    return pd.DataFrame(finished, copy=False).set_axis(layout.names, axis=1)


def _describe_columns(layout: Layout, options: Options) -> list[Column]:
    samples = itertools.zip_longest(*(row.cells for row in layout.sample), fillvalue="")
    return [
        Column(name, next(samples, ()), name in options.labels, options.codes_for(name))
        for name in map(clean_name, layout.names)
    ]


def _decimal_mark(
    columns: list[Column], texts: Sequence[Sequence[str]], sep: str, ignored: str = ""
) -> str | None:
    """Ask each column's texts, except labels, codes, and lists of choices such as 1,2."""
    evidence: list[str] = []
    for column, values in zip(columns, texts, strict=True):
        if not column.is_label and not cells.may_list_choices(values, sep == ";"):
            codes = column.worded_na
            evidence += (value.strip(ignored) for value in values if value not in codes)
    return cells.decimal_mark(evidence)


def _lists_choices(column: Column, decimal: str | None, options: Options) -> bool:
    """Tell whether a column's 1,2 is no decimal, though the file's other commas seem to be."""
    return decimal == "," and not options.decimal and cells.may_list_choices(column.sample, True)


def _plainly_numeric(
    columns: list[Column], layout: Layout, decimal: str | None, options: Options
) -> dict[int, set[str]]:
    """Find the columns that start with plain numbers, and each one's words for a missing value."""
    if decimal is None and layout.sep == ";" and layout.holds(b"."):
        return {}  # The parser would take 1.234 for a decimal, and here it may be thousands.
    numeric = {}
    for index, column in enumerate(columns):
        if not column.is_label and not _lists_choices(column, decimal, options):
            words = {x for x in column.sample if not cells.reads_as_number(x, decimal or ".")}
            if all(word.lower() in MISSING_AMONG_NUMBERS for word in words - column.na):
                numeric[index] = words | {"", "NA"}
    return numeric


def _finish_numbers(
    column: Column, numbers: pd.Series, words: set[str], layout: Layout, findings: Findings
) -> pd.Series:
    lost = sorted(words - column.na - {""}) if numbers.hasnans else []
    lost = [word for word in lost if word != "NA" or layout.holds_na]
    numbers, held = cells.without_codes(numbers, column.na)
    _record(findings, column, lost, [*held, *column.na.intersection(column.sample)])
    return numbers


def _finish_text(
    column: Column, typed: Text, sep: str, options: Options, findings: Findings
) -> pd.Series:
    decimal, text = findings.decimal, typed.without(column.worded_na)
    if decimal is None:  # Where semicolons separate, 1.234 is as doubtful as 1,234.
        text.refuse_ambiguous(column.name, ".," if sep == ";" else ",")

    if _lists_choices(column, decimal, options):
        notation = Notation(".", thousands="")
    elif cells.decimal_mark(text.values[:1000]) not in (None, decimal):
        # A column such as 0.5, 1.234 in a file of decimal commas holds no thousands.
        notation = Notation(decimal or ".", thousands="")
    else:
        notation = Notation(decimal or ".", options.thousands)

    signed = text if typed.is_top_coded else text.with_plain_negatives(notation)
    if signed is not text:
        findings.notes.append(
            f"In {column.name!r}, numbers such as (1.5) or 1.5- were read as negative."
        )
    values, lost = signed.interpret(notation, column.na)

    held = typed.codes_held(column.worded_na, None) | signed.codes_held(column.na, notation)
    _record(findings, column, lost, held.values())
    if decimal and values.dtype.kind == "O" and re.search("[0-9][.,][0-9]", "\n".join(text.values)):
        rewritten = not set(values.dropna().unique()) <= set(text.values)
        findings.notations[column.name] = [decimal, rewritten]
    return values


def _record(findings: Findings, column: Column, lost: list[str], held: Iterable[str]) -> None:
    """Keep the usual words, and the codes of `na`, that were taken for missing values."""
    if lost:
        findings.read_as_missing[column.name] = lost
    findings.codebook.declared_missing[column.name] = sorted(set(held))


def _short_rows(layout: Layout, last_column: pd.Series) -> list[str]:
    """Give a note on rows that the parser padded, since a missing field shifts those after it."""
    full = len(last_column) * layout.last_named
    if not last_column.hasnans or layout.text.count(layout.sep.encode(), layout.start) == full:
        return []
    if not (short := check_row_lengths(layout)):
        return []
    more = f" (as do {len(short) - 1:,} more)" if len(short) > 1 else ""
    return [
        f"Line {short[0]} has fewer fields than the header{more}. "
        "The last columns were taken as missing there."
    ]
