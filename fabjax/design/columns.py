"""Find the columns of a user's table, whichever library holds it."""

import unicodedata
from collections.abc import Collection, Hashable, Iterator, Mapping, Sequence
from typing import Any, Self

import narwhals
import numpy as np
import pandas as pd
from pandas.api.extensions import ExtensionArray

from fabjax.design.values import factorize, holds_text
from fabjax.errors import InputError, suggest
from fabjax.files.codebook import Codebook
from fabjax.files.spellings import (
    NOTATIONS,
    READ_AS_MISSING,
    READING_NOTES,
    but_for_case,
    case_note,
    unnamed_column,
)
from fabjax.files.writing import remember_analysis

UNNAMED_INDEX = "index"
ROW_NAMES = (unnamed_column(0), "Unnamed: 0")
"""`read_table` and pandas call an unnamed first column so."""


class Table:
    """A pandas, polars or Arrow table, or a dict of arrays, with rows by position.

    The named levels of a pandas index count as columns, after the others.
    """

    def __init__(self, data: object) -> None:
        if isinstance(data, Mapping):
            data = _from_arrays(data)
        self._data = data if isinstance(data, pd.DataFrame) else _from_other_library(data)
        self.names = [str(name) for name in self._data.columns]
        remember_analysis(self.names)
        self._levels: dict[str, int] = {}
        """The place of each level of the index that is not a plain count of the rows."""
        self.codebook, attrs = Codebook(), {}
        if isinstance(data, pd.DataFrame):
            self.codebook, attrs = Codebook.of(data), data.attrs
            for level, name in enumerate(data.index.names):
                if name is not None or not isinstance(data.index, pd.RangeIndex):
                    self._levels.setdefault(UNNAMED_INDEX if name is None else str(name), level)
            named = (str(name) for name in data.index.names if name is not None)
            self.names += [name for name in dict.fromkeys(named) if name not in self.names]
        self.read_as_missing: Mapping[str, Sequence[str]] = attrs.get(READ_AS_MISSING, {})
        self.notations: Mapping[str, tuple[str, bool]] = attrs.get(NOTATIONS, {})
        self.notes: list[str] = list(attrs.get(READING_NOTES, ()))
        self.rows = len(self._data)
        if not self.rows:
            raise InputError("The table has no rows.")

    @classmethod
    def of(cls, data: object) -> Self:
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
        if isinstance(whole.dtype, np.dtype) and not whole.dtype.isnative:
            # FITS and netCDF files hold big-endian numbers, which pandas cannot factorize.
            whole = whole.astype(whole.dtype.newbyteorder())
        values = whole.array if rows is None else whole.array.take(rows)
        return pd.Series(values, name=name, dtype=whole.dtype, copy=False)


def composed(text: str) -> str:
    """Give accents one encoding, since macOS and keyboards encode them in different ways."""
    return unicodedata.normalize("NFC", text)


def _from_arrays(arrays: Mapping[Hashable, Any]) -> pd.DataFrame:
    columns = {}
    for name, values in arrays.items():
        try:
            flat = np.ndim(values) == 1
        except ValueError:
            flat = False
        if not flat:
            raise InputError(f"Column {name!r} must be a one-dimensional array.")
        if not isinstance(values, list | tuple | pd.Series | pd.Index | ExtensionArray):
            values = np.asanyarray(values)  # A masked array keeps its mask.
        # Indexes are dropped, since pandas would otherwise align the columns on them.
        columns[name] = pd.Series(values).reset_index(drop=True)
    if len({len(column) for column in columns.values()}) > 1:
        lengths = ", ".join(f"{name!r} has {len(column)}" for name, column in columns.items())
        raise InputError(f"The columns differ in length: {lengths}.")
    return pd.DataFrame(columns, copy=False)


def _from_other_library(data: object) -> narwhals.DataFrame:
    frame = narwhals.from_native(data, pass_through=True)
    if isinstance(frame, narwhals.LazyFrame):
        return frame.collect()
    if not isinstance(frame, narwhals.DataFrame):
        raise InputError(
            "The data must be a pandas, polars or Arrow table or a dict of arrays, "
            f"not {type(data).__name__}. To read a file, use fabjax.read_table."
        )
    return frame


def _to_pandas(column: narwhals.Series) -> pd.Series:
    """Convert through NumPy, because polars needs pyarrow to make a pandas column."""
    kind = column.dtype
    if kind.is_integer() and column.null_count():
        values, missing = column.fill_null(0).to_numpy(), column.is_null().to_numpy()
        return pd.Series(pd.arrays.IntegerArray(values, missing))
    if isinstance(kind, narwhals.Enum):
        return pd.Series(pd.Categorical(column.to_numpy(), categories=kind.categories))
    if kind == narwhals.Categorical:
        # These categories are in order of appearance, unless Arrow marks them as ordered.
        if getattr(getattr(column.to_native(), "type", None), "ordered", False):
            return column.to_pandas()
        plain = pd.Series(column.to_list())
        return plain.astype(pd.CategoricalDtype(factorize(plain)[1]))
    return pd.Series(column.to_numpy())
