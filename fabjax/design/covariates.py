"""Build the linking formula's matrix, which has one row of covariates for each group."""

import functools

import numpy as np
import pandas as pd

from fabjax.design.coding import FormulaCoding
from fabjax.design.factors import check_finite, row_name
from fabjax.design.formulas import INTERCEPT, parse_formula
from fabjax.design.grouping import Grouping
from fabjax.design.matrices import Matrix, build_matrix
from fabjax.design.variables import NARROW, Loader
from fabjax.errors import InputError


def build_covariates(
    linking: str | None, loader: Loader, groups: Grouping, like: FormulaCoding | None
) -> tuple[Matrix, np.ndarray | None]:
    """Give the matrix and its `Design.covariate_blur`, from every row, dropped or not.

    A group that lacks a value gets a row of NaN.
    """
    table, labels = loader.table, groups.labels
    if linking is None:
        return Matrix(np.ones((len(labels), 1)), (INTERCEPT,), {}, FormulaCoding(), None), None
    formula = parse_formula(linking, table, like, response=False)
    columns = loader.load(formula.factors, like)
    by_group = {key: _per_group(column, groups.codes, labels) for key, column in columns.items()}
    complete = np.ones(len(labels), dtype=bool)
    for column in by_group.values():
        complete &= column.notna().to_numpy()
    if not complete.any():
        raise InputError("No group has a value for every covariate of the linking formula.")
    known = {key: column[complete].reset_index(drop=True) for key, column in by_group.items()}
    for key, column in known.items():
        column.attrs = columns[key].attrs

    def locate(position: int) -> str:
        return f"group {str(labels[complete][position])!r}"

    matrix = build_matrix(formula, known, int(complete.sum()), locate, like, loader)
    values = np.full((len(labels), len(matrix.names)), np.nan)
    values[complete] = matrix.values
    errors = None if matrix.nudged is None else matrix.nudged - matrix.values
    return matrix._replace(values=values), None if errors is None else errors.T @ errors


def _per_group(column: pd.Series, codes: np.ndarray, labels: np.ndarray) -> pd.Series:
    """Give each group's one value, and refuse a column that varies within a group."""
    name, is_factor = str(column.name), isinstance(column.dtype, pd.CategoricalDtype)
    rows = np.flatnonzero(column.notna().to_numpy() & (codes >= 0))
    if not len(rows):
        raise InputError(f"Column {name!r} is entirely missing.")
    values = (column.cat.codes if is_factor else column).to_numpy(np.float64)[rows]
    check_finite(name, values, functools.partial(row_name, rows))
    lowest, highest = np.full(len(labels), np.inf), np.full(len(labels), -np.inf)
    np.minimum.at(lowest, codes[rows], values)
    np.maximum.at(highest, codes[rows], values)
    # A group mean that was computed row by row may differ in its last digits.
    slack = 2 * np.finfo(column.attrs[NARROW]).eps if NARROW in column.attrs else 1e-12
    varying = np.flatnonzero(highest - lowest > slack * np.abs(lowest))
    if len(varying):
        group = varying[0]
        pair = [float(lowest[group]), float(highest[group])]
        shown = column.cat.categories[[int(code) for code in pair]].tolist() if is_factor else pair
        raise InputError(
            f"The linking covariate {name!r} varies within group {str(labels[group])!r}: "
            f"it is both {shown[0]!r} and {shown[1]!r}. It must have one value for each group."
        )
    seen = np.isfinite(lowest)
    if is_factor:
        level_codes = np.where(seen, lowest, -1).astype(np.intp)
        return pd.Series(pd.Categorical.from_codes(level_codes, dtype=column.dtype))
    return pd.Series(np.where(seen, lowest, np.nan))
