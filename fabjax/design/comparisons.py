"""Compare a column with constants: by number, code, label or date, in its own precision."""

import functools
import operator
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from fabjax.design.columns import Table
from fabjax.design.dates import as_days, has_date_type, holds_dates, iso_days
from fabjax.design.precision import as_typed
from fabjax.design.value_labels import (
    as_codes,
    code_notes,
    is_mostly_labelled,
    labels_of,
    misleading,
)
from fabjax.design.values import as_labels, as_numbers, is_number_type, narrow_type_of, stepwise
from fabjax.errors import InputError, suggest
from fabjax.files.spellings import NUMBER


def compare(
    table: Table, name: str, relation: str, constants: Sequence[float | str], strict: bool
) -> tuple[pd.Series, list[str]]:
    """Give 1 where the comparison holds, 0 where it fails and NaN for a missing value, and notes.

    `relation` is "in" or a name in `operator`. A constant that is none of the column's levels or
    codes is an error if `strict`, and otherwise gets a note.
    """
    column = _Column(table, name)
    each = "eq" if relation in ("in", "ne") else relation
    truths = np.logical_or.reduce([column.test(each, constant) for constant in constants])
    missing = np.logical_or.reduce([form.isna().to_numpy() for form in column.used])
    values = np.where(missing, np.nan, truths != (relation == "ne"))
    notes = column.unknown
    if column.labels and is_number_type(column.codes):
        notes = notes + code_notes(column.codes.astype(float), column.labels, False, constants)
    if column.unknown and strict:
        raise InputError(column.unknown[0])
    return pd.Series(values, name=name), notes


class _Column:
    def __init__(self, table: Table, name: str) -> None:
        self.table, self.name, self.values = table, name, table.column(name)
        self.labels = labels_of(table, name)
        self.codes = as_codes(self.values, self.labels)
        self.narrow = narrow_type_of(self.values)
        self.used: list[pd.Series] = []
        self.unknown: list[str] = []

    def test(self, relation: str, constant: Any) -> np.ndarray:
        is_text = isinstance(constant, str)
        if is_text and self._is_dated and (relation != "eq" or has_date_type(self.values)):
            return self._apply(relation, self._days, iso_days(constant, self.values))
        # Labels are matched by name. They are ordered by their codes, unless the user ordered them.
        by_name = relation == "eq" or getattr(self.values.dtype, "ordered", False)
        if is_text and not is_number_type(self.values if by_name else self.codes):
            return self._by_level(relation, constant)
        if constant in misleading(self.labels) and constant in self.labels:
            raise InputError(
                f"In {self.name!r}, {constant} is one value's code and another's label. Write the "
                f"label in quotes: {self.labels[constant]!r} or '{constant}'."
            )
        numbers = self._numbers
        if numbers is None:
            return self._by_level(relation, constant)
        meant = [constant]
        if is_text:
            meant = [code for code, label in self.labels.items() if label == constant]
            meant = meant or ([float(constant)] if NUMBER.fullmatch(constant) else [])
        if not meant or (len(meant) > 1 and relation != "eq"):
            raise InputError(self._unknown_message(constant))
        if self.labels and relation == "eq" and meant[0] not in self.labels:
            present = np.unique(numbers.dropna())
            if meant[0] not in present and is_mostly_labelled(present, self.labels):
                self._note_unknown(constant)
        meant = as_typed(meant, self.narrow).tolist() if self.narrow else meant
        return np.logical_or.reduce([self._apply(relation, self._steps, each) for each in meant])

    # Each form of the column is made once, however many constants it is compared with.
    @functools.cached_property
    def _is_dated(self) -> bool:
        return holds_dates(self.values)

    @functools.cached_property
    def _days(self) -> pd.Series:
        return as_days(self.values)

    @functools.cached_property
    def _factor(self) -> pd.Series:
        return as_labels(self.values)

    @functools.cached_property
    def _numbers(self) -> pd.Series | None:
        return as_numbers(self.codes, lenient=True)

    @functools.cached_property
    def _steps(self) -> pd.Series:
        return stepwise(self._numbers, self.narrow)

    def _apply(self, relation: str, values: pd.Series, constant: object) -> np.ndarray:
        self.used.append(values)
        return getattr(operator, relation)(values, constant).to_numpy(bool)

    def _by_level(self, relation: str, constant: float | str) -> np.ndarray:
        factor = self._factor
        levels = factor.cat.categories.tolist()
        # A label stands for its code, as in SPSS's text columns, and a code for its label.
        aliases: set[object] = {str(constant), self.labels.get(constant)}
        aliases |= {code for code, label in self.labels.items() if label == constant}
        meant = [level for level in levels if str(level) == str(constant)]
        meant = meant or [level for level in levels if level in aliases]
        if relation == "eq":
            if not meant and len(aliases - {None}) == 1 and constant not in self.labels.values():
                self._note_unknown(constant)
            self.used.append(factor)
            return factor.isin(meant).to_numpy()
        if not factor.cat.ordered:
            raise InputError(
                f"The levels of {self.name!r} have no order, so they cannot be compared with "
                f"{constant!r} by < or >. List them, as in I({self.name} in {tuple(levels[:2])})."
            )
        if not meant:
            raise InputError(self._unknown_message(constant))
        return self._apply(relation, factor, meant[0])

    def _note_unknown(self, constant: float | str) -> None:
        """Record a constant that the column does not hold, since it may be a typing slip.

        A value that was read as missing is no slip, though no row has it now.
        """
        lost = self.table.codebook.declared_missing.get(self.name, [])
        if str(constant) not in (*lost, *self.table.read_as_missing.get(self.name, ())):
            self.unknown.append(self._unknown_message(constant))

    def _unknown_message(self, constant: float | str) -> str:
        if self.labels:
            pairs = [f"{code:.12g}" if isinstance(code, float) else code for code in self.labels]
            known = self.labels.values() if isinstance(constant, str) else pairs
            what = "neither a code nor a label"
        elif is_number_type(self.values):
            return (
                f"Column {self.name!r} holds numbers, so it cannot be compared with {constant!r}."
            )
        else:
            known, what = self._factor.cat.categories, "not a level"
        return f"{constant!r} is {what} of {self.name!r}. {suggest(constant, known)}"
