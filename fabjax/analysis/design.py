"""From a table and a formula to the arrays of every group's regression."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from fabjax.analysis.coding import Coding, FormulaCoding
from fabjax.analysis.columns import (
    Table,
    as_labels,
    as_numbers,
    group_codes,
    is_number_type,
    label_notes,
)
from fabjax.analysis.covariates import build_covariates
from fabjax.analysis.expressions import Expression, Variable
from fabjax.analysis.factors import Numeric, check_finite, evaluate
from fabjax.analysis.formulas import INTERCEPT, parse_formula
from fabjax.analysis.matrices import Matrix, build_matrix
from fabjax.errors import InputError

__all__ = ["Coding", "Design", "build_design"]


@dataclass(frozen=True, eq=False)
class Design:
    """The rows that the model uses, in the table's order. No array shares memory with it."""

    formula: str
    response: str
    group: str
    y: np.ndarray  # (rows,)
    matrix: np.ndarray  # (rows, coefficients), stored column by column
    names: tuple[str, ...]
    terms: dict[str, tuple[int, ...]]  # Term -> its columns; "Intercept" is a term.
    codes: np.ndarray  # (rows,), into labels
    labels: np.ndarray  # (groups,), sorted, with the groups that lost all their rows
    weights: np.ndarray | None  # (rows,), positive, not applied to y or matrix
    covariates: np.ndarray  # (groups, q); a row of NaN where a group lacks a covariate
    covariate_names: tuple[str, ...]
    rows_read: int
    dropped: dict[str, int]  # Each row counts once, under its first reason.
    notes: tuple[str, ...]
    coding: Coding


def build_design(
    formula: str,
    data: Any,
    group: str,
    *,
    weights: str | None = None,
    linking: str | None = None,
    like: Coding | None = None,
) -> Design:
    """Build the design once from the whole table, dropping rows that lack a value it needs.

    With `like`, the `coding` of an earlier design, factors and transforms are coded as they
    were then. Messages count rows from 1, by position.
    """
    saved_model, saved_linking = (like.model, like.linking) if like else (None, None)
    table = Table(data)
    group = table.find(group, "group")
    model = parse_formula(formula, table.names, response=True)
    response = model.response
    assert response is not None
    codes, labels = group_codes(table.column(group))
    notes = [*table.notes, *label_notes(group, labels, table, "group")]
    columns = _load(table, [response], None, notes, is_response=True)
    columns |= _load(table, model.factors, saved_model, notes)

    # Most columns are finite throughout, and one pass over them is enough.
    doubtful = [
        variable
        for variable, column in columns.items()
        if not (is_number_type(column) and np.isfinite(column.to_numpy()).all())
    ]
    missing = {group: codes < 0}
    for variable in doubtful:
        column = columns[variable]
        missing[variable.column] = missing.get(variable.column, False) | column.isna().to_numpy()
    precision = None
    if weights is not None:
        weights = table.find(weights, "weights")
        precision = _load_weights(table.column(weights))
        missing[weights] = missing.get(weights, False) | np.isnan(precision)
    for name, absent in missing.items():
        if absent.all():
            raise InputError(f"Column {name!r} is entirely missing.")
    reasons = {f"missing {name}": absent for name, absent in missing.items()}
    if precision is not None:
        reasons[f"weight 0 in {weights}"] = precision == 0
    keep, dropped = _rows_to_keep(reasons, table.rows)
    if dropped:
        columns = {key: _kept(column, keep) for key, column in columns.items()}

    def locate(position: int) -> str:
        return f"row {np.flatnonzero(keep)[position] + 1}"

    for variable in doubtful:
        if is_number_type(columns[variable]):  # Checked before a transform can hide or spread it.
            check_finite(variable.column, columns[variable].to_numpy(), locate)
    # A response such as scale(y) has constants to save, like any term.
    outcome = evaluate(response, columns, locate, _response_coding(response, like))
    if not isinstance(outcome, Numeric) or len(outcome.columns) != 1:
        raise InputError(f"The response {response.name!r} is not one numeric column.")
    (y,) = outcome.columns.values()
    matrix = build_matrix(model, columns, len(y), locate, saved_model)
    notes += [
        f"{name!r} has the single level {levels[0]!r} in the rows used."
        for name, levels in matrix.coding.levels.items()
        if len(levels) == 1
    ]
    # A misspelt level, as in I(sex == 'female'), would otherwise pass unnoticed.
    notes += [
        f"{name!r} is 0 in every row used."
        for name, column in zip(matrix.names, matrix.values.T, strict=True)
        if name in matrix.terms and not column[:1000].any() and not column.any()
    ]

    if linking is None:
        covariates = Matrix(np.ones((len(labels), 1)), (INTERCEPT,), {}, FormulaCoding())
    else:
        link = parse_formula(linking, table.names, response=False)
        link_columns = _load(table, link.factors, saved_linking, notes)
        covariates = build_covariates(link, link_columns, codes, labels, saved_linking)

    states = {response.name: outcome.state} | matrix.coding.states
    return Design(
        formula=formula,
        response=response.name,
        group=group,
        y=y.copy(),
        matrix=matrix.values,
        names=matrix.names,
        terms=matrix.terms,
        codes=codes[keep] if dropped else codes,
        labels=labels,
        weights=None if precision is None else precision[keep],
        covariates=covariates.values,
        covariate_names=covariates.names,
        rows_read=table.rows,
        dropped=dropped,
        notes=tuple(dict.fromkeys(notes)),
        coding=Coding(replace(matrix.coding, states=states), covariates.coding),
    )


def _kept(column: pd.Series, keep: np.ndarray) -> pd.Series:
    return pd.Series(column.array[keep], name=column.name, copy=False)


def _response_coding(response: Expression, like: Coding | None) -> FormulaCoding | None:
    """A plain column needs nothing saved, so a new table may give it another name."""
    return None if like is None or response.code in response.variables else like.model


def _load(
    table: Table,
    expressions: Iterable[Expression],
    like: FormulaCoding | None,
    notes: list[str],
    is_response: bool = False,
) -> dict[Variable, pd.Series]:
    """The columns that the expressions use, as float64 or categorical. Adds to `notes`."""
    columns = {}
    role = "The response" if is_response else None
    for variable in dict.fromkeys(v for each in expressions for v in each.variables.values()):
        name, column = variable.column, table.column(variable.column)
        is_factor = variable.as_labels or (like is not None and name in like.levels)
        numbers = None if is_factor else as_numbers(column, role)
        if numbers is None:
            columns[variable] = as_labels(column)
            levels = columns[variable].cat.categories.to_numpy()
            notes += label_notes(name, levels, table, "level")
        else:
            columns[variable] = numbers
            if not is_response and pd.api.types.infer_dtype(column) == "string":
                notes.append(f"The text in {name!r} is used as numbers. C({name}) is a factor.")
    return columns


def _load_weights(column: pd.Series) -> np.ndarray:
    weights = np.asarray(as_numbers(column, "The weights column"))
    unusable = np.flatnonzero((weights < 0) | np.isinf(weights))
    if len(unusable):
        raise InputError(
            f"Weights must be finite and not negative, but {column.name!r} is "
            f"{weights[unusable[0]]:g} in row {unusable[0] + 1}."
        )
    return weights


def _rows_to_keep(reasons: dict[str, np.ndarray], rows: int) -> tuple[np.ndarray, dict[str, int]]:
    keep = np.ones(rows, dtype=bool)
    dropped = {}
    for reason, applies in reasons.items():
        if count := int(np.count_nonzero(applies & keep)):
            dropped[reason] = count
            keep &= ~applies
    if not keep.any():
        counts = ", ".join(f"{reason}: {count:,}" for reason, count in dropped.items())
        raise InputError(f"No rows are left to analyse ({counts}).")
    return keep, dropped
