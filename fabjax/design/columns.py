"""Read the columns of a user's table as numbers or as labels, whichever library holds them."""

import contextlib
import decimal
import itertools
import re
import unicodedata
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from fabjax.design.precision import narrow_type
from fabjax.errors import InputError, suggest
from fabjax.files.codebook import Codebook
from fabjax.files.spellings import (
    MARKED_NUMBER,
    MISSING_AMONG_NUMBERS,
    NOTATIONS,
    NUMBER,
    READ_AS_MISSING,
    READING_NOTES,
    WITH_PLAIN_DASHES,
    but_for_case,
    case_note,
    unnamed_column,
)
from fabjax.files.whole import factorize_whole
from fabjax.files.writing import remember_analysis

_INVISIBLE = re.compile(r"[\s\u00ad\u200b-\u200f\u2060\ufeff]")
# With a point, a sign or a leading zero, one number can be written in two ways.
_WRITTEN_OUT = re.compile(r"[.+]|(?:^|[\0-])0[0-9]")
_EXACT = decimal.Context(prec=decimal.MAX_PREC, traps=[])
UNNAMED_INDEX = "index"
ROW_NAMES = (unnamed_column(0), "Unnamed: 0")
"""`read_table` and pandas call an unnamed first column so."""


class Table:
    """This reads a pandas, polars or Arrow table, or a dict of arrays, with rows by position.

    The named levels of a pandas index count as columns, after the others.
    """

    def __init__(self, data: Any) -> None:
        self.read_as_missing: Mapping[str, Sequence[str]] = {}
        self.notations: Mapping[str, Any] = {}
        self.notes: list[str] = []
        self.codebook = Codebook()
        if isinstance(data, Mapping):
            data = _from_arrays(data)
        if isinstance(data, pd.DataFrame):
            self.read_as_missing = data.attrs.get(READ_AS_MISSING, {})
            self.notations = data.attrs.get(NOTATIONS, {})
            self.notes += data.attrs.get(READING_NOTES, ())
            self.codebook = Codebook.of(data)
        else:
            data = _from_other_library(data)
        self._data = data
        self.names = [str(name) for name in data.columns]
        remember_analysis(self.names)
        self._levels: dict[str, int] = {}
        """This gives the place of each level of the index that is not a plain count of the rows."""
        if isinstance(data, pd.DataFrame):
            for level, name in enumerate(data.index.names):
                if name is not None or not isinstance(data.index, pd.RangeIndex):
                    self._levels.setdefault(UNNAMED_INDEX if name is None else str(name), level)
            named = (str(name) for name in data.index.names if name is not None)
            self.names += [name for name in dict.fromkeys(named) if name not in self.names]
        self.rows = len(data)
        if not self.rows:
            raise InputError("The table has no rows.")

    @classmethod
    def of(cls, data: Any) -> "Table":
        """Wrap the data unless they are a Table already, so that a lazy table is computed once."""
        return data if isinstance(data, cls) else cls(data)

    def find(self, name: object, role: str) -> str:
        """Give the table's own spelling of a column's name."""
        if str(name) in self.names:
            return str(name)
        typed = composed(str(name)).strip()
        spelled = {composed(each).strip(): each for each in reversed(self.names)}
        if (found := but_for_case(typed, spelled)) is None:
            raise InputError(f"Unknown {role} column {name!r}. {suggest(name, self.names)}")
        if found != typed:
            self.notes.append(case_note(typed, found))
        return spelled[found]

    def column(self, name: str) -> pd.Series:
        if self.names.count(name) > 1:
            raise InputError(f"The table has {self.names.count(name)} columns named {name!r}.")
        return self._at(self.names.index(name), name)

    def at_rows(
        self, rows: np.ndarray, only: Collection[str] | None = None, unnamed_index: bool = True
    ) -> Iterator[pd.Series]:
        """Give these rows of each column, or `only` of some, and of an unnamed pandas index.

        The user named none of these, so one of a type that cannot be read is passed over.
        """
        index = [name for name in self._levels if unnamed_index and name not in self.names]
        for place, name in enumerate([*self.names, *index]):
            if only is None or name in only:
                try:
                    column = self._at(place, name, rows)
                except Exception:  # Each library has errors of its own for such a type.
                    continue
                yield column

    def row_names(self) -> Iterator[pd.Series]:
        """Give what may name the rows: a file's unnamed first column, or a pandas index.

        An unnamed index of numbers is passed over, since selecting rows leaves one behind.
        """
        if self.names[0] in ROW_NAMES:
            yield self.column(self.names[0])
        if len(self._levels) == 1:
            (name,) = self._levels
            index = self._at(len(self.names), name)
            if name != UNNAMED_INDEX or holds_text(index):
                yield index

    def _at(self, place: int, name: str, rows: np.ndarray | None = None) -> pd.Series:
        data = self._data
        if not isinstance(data, pd.DataFrame):
            column = data.get_column(name)
            return _to_pandas(column if rows is None else column[rows]).rename(name)
        in_index = place >= data.shape[1]
        whole = data.index.get_level_values(self._levels[name]) if in_index else data.iloc[:, place]
        values = whole.array if rows is None else whole.array.take(rows)
        return pd.Series(values, name=name, dtype=whole.dtype, copy=False)


def composed(text: str) -> str:
    """Give accents one encoding, since macOS and keyboards encode them in different ways."""
    return unicodedata.normalize("NFC", text)


def _from_arrays(arrays: Mapping[Any, Any]) -> pd.DataFrame:
    columns = {}
    for name, values in arrays.items():
        try:
            flat = np.ndim(values) == 1
        except ValueError:
            flat = False
        if not flat:
            raise InputError(f"Column {name!r} must be a one-dimensional array.")
        if not isinstance(values, list | tuple) and not hasattr(values, "dtype"):
            values = np.asarray(values)
        # Indexes are dropped, since pandas would otherwise align the columns on them.
        known = isinstance(values, list | tuple | np.ndarray | pd.Series | pd.Index)
        known = known or isinstance(values, pd.api.extensions.ExtensionArray)
        columns[name] = pd.Series(values if known else np.asarray(values)).reset_index(drop=True)
    if len({len(column) for column in columns.values()}) > 1:
        lengths = ", ".join(f"{name!r} has {len(column)}" for name, column in columns.items())
        raise InputError(f"The columns differ in length: {lengths}.")
    return pd.DataFrame(columns, copy=False)


def _from_other_library(data: Any) -> Any:
    import narwhals

    frame = narwhals.from_native(data, pass_through=True)
    if isinstance(frame, narwhals.LazyFrame):
        return frame.collect()
    if not isinstance(frame, narwhals.DataFrame):
        raise InputError(
            "The data must be a pandas, polars or Arrow table or a dict of arrays, "
            f"not {type(data).__name__}. To read a file, use fabjax.read_table."
        )
    return frame


def _to_pandas(column: Any) -> pd.Series:
    """Convert through NumPy, because polars needs pyarrow to make a pandas column."""
    import narwhals

    kind = column.dtype
    if kind.is_integer() and column.null_count():
        values, missing = column.fill_null(0).to_numpy(), column.is_null().to_numpy()
        return pd.Series(pd.arrays.IntegerArray(values, missing))
    if kind == narwhals.Enum:
        return pd.Series(pd.Categorical(column.to_numpy(), categories=kind.categories))
    if kind == narwhals.Categorical:
        # These categories are in order of appearance, unless Arrow marks them as ordered.
        if getattr(getattr(column.to_native(), "type", None), "ordered", False):
            return column.to_pandas()
        plain = pd.Series(column.to_list())
        return plain.astype(pd.CategoricalDtype(factorize(plain)[1]))
    return pd.Series(column.to_numpy())


def is_number_type(column: pd.Series) -> bool:
    return column.dtype.kind in "biuf"


def holds_text(column: pd.Series) -> bool:
    """Tell whether the column's type is for text or for any objects, in NumPy or in Arrow."""
    return column.dtype.kind in "OU"


def factorize(column: pd.Series) -> tuple[np.ndarray, np.ndarray]:
    """Give each row's code (-1 where missing or blank) and the sorted distinct values."""
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "iu" and len(column):
        return factorize_whole(column.to_numpy())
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
    """The codes follow the order of the values, and are -1 where the value is missing."""
    values: np.ndarray


def coded_columns(columns: Iterable[pd.Series]) -> list[CodedColumn]:
    """Factorize the columns, and pass over any that cannot be, such as one of lists."""
    found = []
    for column in columns:
        with contextlib.suppress(ValueError, TypeError):
            found.append(CodedColumn(str(column.name), *factorize(column)))
    return found


def _text_order(texts: list[str]) -> np.ndarray:
    """Give the order of the texts that are not blank: by value if all are numbers, else as text."""
    trimmed = list(map(str.strip, texts))
    order = sorted(itertools.compress(range(len(texts)), trimmed), key=texts.__getitem__)
    joined = "".join(trimmed)
    if (joined.isascii() and joined.isdigit()) or all(map(NUMBER.fullmatch, filter(None, trimmed))):
        order.sort(key=[float(text or 0) for text in trimmed].__getitem__)
    return np.array(order, dtype=np.intp)


def label_text(label: Any) -> str:
    """Give a label as text.

    The label 2.0 is written 2, since one missing value turns a column of whole numbers into floats.
    """
    whole = isinstance(label, float | np.floating) and float(label).is_integer()
    return str(int(label) if whole else label)


def as_labels(column: pd.Series) -> pd.Series:
    """Make the column categorical. An order that the user gave to its levels is kept."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        blank = [level for level in column.cat.categories if not str(level).strip()]
        return column.cat.remove_categories(blank) if blank else column
    codes, levels = factorize(column)
    return pd.Series(pd.Categorical.from_codes(codes, levels), name=column.name)


def narrow_type_of(column: pd.Series) -> Any:
    """Give float32 or float16 if the column was rounded to that type, and None otherwise."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = pd.Series(column.cat.categories)
    stored = getattr(column.dtype, "numpy_dtype", column.dtype)
    return narrow_type(column.to_numpy(stored, na_value=np.nan)) if stored.kind == "f" else None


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
    if is_number_type(column):
        return pd.Series(column.to_numpy(np.float64, na_value=np.nan), name=name, copy=False)
    if column.dtype.kind in "mMc":
        remedy = "Convert it" if column.dtype.kind == "c" else f"Write days({name})"
        raise InputError(
            f"Column {name!r} holds {column.dtype} values, which are not real numbers. "
            f"{remedy}{'' if role else f', or write C({name}) for a factor'}."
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
    first, last = int(words[0]), int(words[-1])
    word, row = values[codes[first]], first + 1
    or_factor = "" if role else f", or write C({name}) for a factor"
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
            f"or declare it missing with --na{or_factor}.{heading_hint(last + 1)}"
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


def label_notes(name: str, labels: np.ndarray, table: Table, noun: str) -> list[str]:
    """Give notes on what a person should check in a column's group labels or levels."""
    notes = []
    if lost := table.read_as_missing.get(name):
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
