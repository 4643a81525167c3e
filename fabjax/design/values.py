"""Read a column's values as numbers or as labels, and say what looks wrong with them."""

import contextlib
import decimal
import itertools
import re
import unicodedata
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from fabjax.design.precision import Narrow, as_typed, narrow_type
from fabjax.errors import InputError
from fabjax.files.spellings import MARKED_NUMBER, MISSING_AMONG_NUMBERS, NUMBER, WITH_PLAIN_DASHES

_INVISIBLE = re.compile(r"[\s\u00ad\u200b-\u200f\u2060\ufeff]")
# With a point, a sign or a leading zero, one number can be written in two ways.
_WRITTEN_OUT = re.compile(r"[.+]|(?:^|[\0-])0[0-9]")
_EXACT = decimal.Context(prec=decimal.MAX_PREC, traps=[])


def is_number_type(column: pd.Series) -> bool:
    return column.dtype.kind in "biuf"


def holds_text(column: pd.Series) -> bool:
    """Tell whether the column's type is for text or for any objects, in NumPy or in Arrow."""
    return column.dtype.kind in "OU"


def factorize(column: pd.Series) -> tuple[np.ndarray, np.ndarray]:
    """Give each row's code (-1 where missing or blank) and the sorted distinct values."""
    try:
        codes, distinct = pd.factorize(column)
    except (TypeError, NotImplementedError):
        raise InputError(f"Column {column.name!r} holds lists or other compound values.") from None
    if isinstance(distinct.dtype, pd.CategoricalDtype):
        distinct = distinct.astype(distinct.dtype.categories.dtype)
    values = distinct.to_numpy()
    if values.dtype.kind in "biufmM":
        order = np.argsort(values)
        order = order[values[order] == values[order]]  # Arrow keeps NaN apart from null.
    else:
        order = _text_order(list(map(str, values.tolist())))
    if np.array_equal(order, np.arange(len(values))):
        return codes, values
    rank = np.full(len(values) + 1, -1)
    rank[order] = np.arange(len(order))
    return rank[codes], values[order]


class CodedColumn(NamedTuple):
    name: str
    codes: np.ndarray
    values: np.ndarray


def coded_columns(columns: Iterable[pd.Series]) -> Iterator[CodedColumn]:
    """Factorize the columns, and pass over any that cannot be, such as one of lists."""
    for column in columns:
        with contextlib.suppress(ValueError, TypeError):
            yield CodedColumn(str(column.name), *factorize(column))


def _text_order(texts: list[str]) -> np.ndarray:
    """Give the order of the texts that are not blank: by value if all are numbers, else as text."""
    trimmed = list(map(str.strip, texts))
    order = sorted(itertools.compress(range(len(texts)), trimmed), key=texts.__getitem__)
    joined = "".join(trimmed)
    if (joined.isascii() and joined.isdigit()) or all(map(NUMBER.fullmatch, filter(None, trimmed))):
        order.sort(key=[float(text or 0) for text in trimmed].__getitem__)
    return np.array(order, dtype=np.intp)


def label_text(label: object) -> str:
    """Write 2.0 as 2, since one missing value turns a column of whole numbers into floats."""
    if isinstance(label, float | np.floating) and float(label).is_integer():
        return str(int(label))
    return str(label)


def as_labels(column: pd.Series) -> pd.Series:
    """Make the column categorical. An order that the user gave to its levels is kept."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        blank = [level for level in column.cat.categories if not str(level).strip()]
        return column.cat.remove_categories(blank) if blank else column
    codes, levels = factorize(column)
    return pd.Series(pd.Categorical.from_codes(codes, levels), name=column.name)


def narrow_type_of(column: pd.Series) -> Narrow | None:
    """Give float32 or float16 if the column was rounded to that type, and None otherwise."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = pd.Series(column.cat.categories)
    stored = getattr(column.dtype, "numpy_dtype", column.dtype)
    return narrow_type(column.to_numpy(stored, na_value=np.nan)) if stored.kind == "f" else None


def stepwise(numbers: pd.Series, narrow: Narrow | None) -> pd.Series:
    """Give the numbers as they were typed, for use in a function that jumps, such as floor."""
    return pd.Series(as_typed(numbers, narrow), name=numbers.name) if narrow else numbers


def as_numbers(
    column: pd.Series,
    role: str | None = None,
    lenient: bool = False,
    headings: Collection[str] = (),
) -> pd.Series | None:
    """Give the column in float64, or None if it is a factor.

    With a `role` such as "The response", it has to be numeric. A column of mostly numbers with
    some words is an error either way, since a typing slip would otherwise make it a factor.
    If `lenient`, categories that are all numbers count as those numbers. `headings` are the
    names of the table's columns.
    """
    name = column.name
    or_factor = "" if role else f", or write C({name}) for a factor"
    if is_number_type(column):
        return pd.Series(column.to_numpy(np.float64, na_value=np.nan), name=name, copy=False)
    if column.dtype.kind in "mMc":
        remedy = "Convert it" if column.dtype.kind == "c" else f"Write days({name})"
        raise InputError(
            f"Column {name!r} holds {column.dtype} values, which are not real numbers. "
            f"{remedy}{or_factor}."
        )
    if isinstance(column.dtype, pd.CategoricalDtype) and role is None:
        levels = (str(level).strip() for level in column.cat.categories)
        truths = column.cat.categories.dtype.kind == "b"
        if not (lenient and (truths or all(map(NUMBER.fullmatch, levels)))):
            return None
    codes, values = factorize(column)
    numbers = np.full(len(values) + 1, np.nan)
    is_word = np.zeros(len(values) + 1, dtype=bool)
    for index, value in enumerate(values.tolist()):
        text = str(value).strip().translate(WITH_PLAIN_DASHES)
        if isinstance(value, bool | np.bool_) or NUMBER.fullmatch(text):
            numbers[index] = float(text if isinstance(value, str) else value)
        else:
            is_word[index] = text.lower() not in MISSING_AMONG_NUMBERS
    converted, words = numbers[codes], np.flatnonzero(is_word[codes])
    if not len(words):
        return pd.Series(converted, name=name, copy=False)
    word, row = values[codes[words[0]]], words[0] + 1
    if np.count_nonzero(~np.isnan(converted)) >= len(words):
        if word in headings:
            raise InputError(
                f"The header recurs in row {row}, as when files are joined. The columns may be in "
                "another order below it, so read each file alone, and join the tables by name."
            )
        if re.fullmatch(r"[0-9]+(, ?[0-9]+)+", str(word)):
            raise InputError(
                f"In column {name!r}, row {row}, {word!r} could be a decimal or a list of choices. "
                f"Read the file with --decimal ',' for a number, or write C({name}) for a factor."
            )
        others = f" ({len(words):,} rows are not numbers)" if len(words) > 1 else ""
        raise InputError(
            f"Column {name!r} is numeric, but row {row} holds {word!r}{others}. Correct it, "
            f"or declare it missing with --na{or_factor}.{heading_hint(int(words[-1]) + 1)}"
        )
    if all(MARKED_NUMBER.fullmatch(str(value).strip()) for value in values[is_word[:-1]]):
        raise InputError(
            f"Column {name!r} holds text such as {word!r} (row {row}). Remove any units, "
            f"or set --decimal or --thousands{or_factor}."
        )
    if role:
        raise InputError(f"{role} {name!r} is not numeric: row {row} holds {word!r}.")
    return None


def heading_hint(row: int) -> str:
    """Give a sentence for an error about a word among numbers, if that stands in the first row."""
    return " If that row holds headings, give its line with --header-row." if row == 1 else ""


def label_notes(
    name: str, labels: np.ndarray, read_as_missing: Mapping[str, Sequence[str]], noun: str
) -> list[str]:
    """Give notes on what a person should check in a column's group labels or levels."""
    notes = []
    if lost := read_as_missing.get(name):
        notes.append(
            f"Rows where {name!r} is {' or '.join(map(repr, lost))} count as missing. "
            f"If that is a {noun}, read the file with labels=[{name!r}]."
        )
    if noun != "level" and labels.dtype.kind == "f" and (np.floor(labels) < labels).any():
        notes.append(f"The labels in {name!r} are decimal numbers, so 1.1 and 1.10 are one {noun}.")
    if labels.dtype.kind != "O" or not len(labels):
        return notes
    # The labels are normalised as one text, which is several times as quick as one by one.
    joined = "\0".join([str(label).replace("\0", "") for label in labels.tolist()])
    joined = _INVISIBLE.sub("", unicodedata.normalize("NFKC", joined).casefold())
    keys = joined.split("\0")
    if not MISSING_AMONG_NUMBERS.isdisjoint(keys):
        kept = [labels[index] for index, key in enumerate(keys) if key in MISSING_AMONG_NUMBERS]
        notes.append(
            f"In {name!r}, {' and '.join(map(repr, kept))} counts as a {noun}. "
            "If it means a missing value, declare it with --na."
        )
    keys = [key.rstrip(".") for key in keys]
    if _WRITTEN_OUT.search(joined):
        keys = [
            str(_EXACT.normalize(_EXACT.create_decimal(key))) if NUMBER.fullmatch(key) else key
            for key in keys
        ]
    if len(set(keys)) < len(keys):
        spellings: dict[str, list[str]] = {}
        for key, label in zip(keys, labels.tolist(), strict=True):
            spellings.setdefault(key, []).append(repr(label))
        alike = [" and ".join(each) for each in spellings.values() if len(each) > 1]
        more = f"; and {len(alike) - 5} more" if len(alike) > 5 else ""
        notes.append(
            f"In {name!r}, some {noun}s differ only in case, spacing or typography, "
            f"and are kept apart: {'; '.join(alike[:5])}{more}."
        )
    return notes
