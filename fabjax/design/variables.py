"""Load each column of a formula in the form that its use needs."""

from collections.abc import Iterable, Mapping

import numpy as np
import pandas as pd

from fabjax.design.coding import FormulaCoding
from fabjax.design.columns import Table
from fabjax.design.comparisons import compare
from fabjax.design.dates import (
    SERIAL_ORIGIN,
    as_days,
    holds_dates,
    holds_digit_dates,
    holds_serials,
)
from fabjax.design.expressions import Expression, Variable, variables_of
from fabjax.design.precision import as_typed
from fabjax.design.value_labels import as_codes, code_notes, labels_of
from fabjax.design.values import (
    as_labels,
    as_numbers,
    is_number_type,
    label_notes,
    narrow_type_of,
    stepwise,
)
from fabjax.errors import InputError

NARROW = "narrow"
"""The key in a column's `attrs` of the type, narrower than float64, that it was rounded to."""
ALIASES = "aliases"
"""The key in a factor's `attrs` of the level that each code stands for."""


class Loader:
    """Give columns in float64 or as categories, and gather what a person should check."""

    def __init__(self, table: Table) -> None:
        self.table = table
        self.notes: list[str] = []
        self.dated: list[str] = []
        """The notes that name dates which became factors."""

    def load(
        self, expressions: Iterable[Expression], like: FormulaCoding | None, role: str | None = None
    ) -> dict[Variable, pd.Series]:
        """With a `role`, such as "The response", a bare column has to be numeric."""
        return {each: self._load(each, like, role) for each in variables_of(expressions)}

    def numbers(self, name: str, role: str) -> pd.Series:
        return self._load(Variable(name, "term"), None, role)

    def column(self, name: str) -> pd.Series:
        """Give a column that may be used as numbers. A subclass may first read its cells."""
        return self.table.column(name)

    def _load(self, variable: Variable, like: FormulaCoding | None, role: str | None) -> pd.Series:
        name, use, column = variable.column, variable.use, self.table.column(variable.column)
        if use in ("term", "numbers", "steps"):
            column = self.column(name)
        if use == "days":
            if holds_serials(column) and not variable.details[1]:
                self.notes.append(
                    f"The numbers in {name!r} are taken for a spreadsheet's dates, which count "
                    f"days from {SERIAL_ORIGIN}."
                )
            return as_days(column, *variable.details)
        if use == "compared":
            relation, *constants = variable.details
            # A new table may well lack a level of the saved model.
            truths, notes = compare(self.table, name, relation, constants, strict=like is None)
            self.notes += notes
            if not is_number_type(column):
                self._factor(column)  # For its notes on the levels.
            return truths
        if use == "matched":
            other = self.table.column(variable.details[0])
            if holds_dates(column) and holds_dates(other):
                return as_days(column)
            if not (is_number_type(column) or is_number_type(other)):
                return _with_shared_levels(column, other)
            return self._numeric(column, "steps", "The column")
        if use == "labels" or (use == "term" and like is not None and name in like.levels):
            return self._factor(column)
        if holds_dates(column):
            if use != "term" or role:
                raise InputError(f"Column {name!r} holds dates. For a number, write days({name}).")
            self.dated.append(
                f"The dates in {name!r} are used as a factor. For a trend, write days({name})."
            )
            self.notes.append(self.dated[-1])
            return self._factor(column)
        if use == "term" and like is not None and name in like.states:
            use = "numbers"
        return self._numeric(column, use, role)

    def _numeric(self, column: pd.Series, use: str, role: str | None) -> pd.Series:
        name, is_term = str(column.name), use == "term" and not role
        labels = labels_of(self.table, name)
        coded = column if is_term else as_codes(column, labels)
        numbers = as_numbers(coded, role, not is_term, self.table.names)
        if numbers is None:
            return self._factor(column)
        if labels:
            self.notes += code_notes(numbers, labels, is_term)
        if is_term and pd.api.types.infer_dtype(column) == "string":
            self.notes.append(f"The text in {name!r} is used as numbers. C({name}) is a factor.")
        if is_term and holds_digit_dates(numbers):
            self.notes.append(f"{name!r} looks like dates. For a trend, write days({name}).")
        narrow = narrow_type_of(column)
        if use == "steps":
            return stepwise(numbers, narrow)
        numbers.attrs = {NARROW: narrow} if narrow else {}
        return numbers

    def _factor(self, column: pd.Series) -> pd.Series:
        name, factor = str(column.name), as_labels(column).copy(deep=False)
        levels = factor.cat.categories
        self.notes += label_notes(name, levels.to_numpy(), self.table.read_as_missing, "level")
        labels: Mapping[object, object] = labels_of(self.table, name)
        if narrow := narrow_type_of(column):
            labels = dict(zip(as_typed(levels, narrow).tolist(), levels.tolist(), strict=True))
        elif is_number_type(column):
            labels = {label: code for code, label in labels.items()}
        factor.attrs = {ALIASES: labels} if labels else {}
        return factor


def _with_shared_levels(column: pd.Series, other: pd.Series) -> pd.Series:
    """Give the column the levels of both, since factors can be compared only if theirs agree."""
    own, others = as_labels(column), as_labels(other)
    levels = sorted({*map(str, own.cat.categories), *map(str, others.cat.categories)})
    codes = pd.Index(levels).get_indexer(list(map(str, own.cat.categories)))
    return pd.Series(pd.Categorical.from_codes(np.append(codes, [-1])[own.cat.codes], levels))
