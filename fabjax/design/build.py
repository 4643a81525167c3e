"""Build the arrays of every group's regression from a table and a formula."""

import functools
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from fabjax.design.coding import Coding
from fabjax.design.columns import Table
from fabjax.design.expressions import Expression, variables_of
from fabjax.design.factors import (
    Columns,
    Numeric,
    check_finite,
    evaluate,
    nudge,
    row_name,
    select_rows,
)
from fabjax.design.formulas import INTERCEPT, Formula, parse_formula
from fabjax.design.grouping import Group, find_groups
from fabjax.design.matrices import Matrix, build_covariates, build_matrix
from fabjax.design.repeats import find_lag
from fabjax.design.values import factorize, is_number_type, label_notes
from fabjax.design.variables import Loader
from fabjax.errors import InputError


@dataclass(frozen=True, eq=False)
class Design:
    """The rows that the model uses, in the table's order. No array shares the table's memory."""

    response: str
    group: tuple[str, ...]
    y: np.ndarray
    matrix: np.ndarray
    """The model matrix, of shape (rows, coefficients), stored column by column."""
    names: tuple[str, ...]
    codes: np.ndarray
    """Each row's group, as an index into `labels`."""
    labels: np.ndarray
    """The groups' sorted labels, with those of the groups that lost all their rows."""
    covariates: np.ndarray
    """The linking covariates, of shape (groups, q). A group that lacks one has a row of NaN."""
    covariate_names: tuple[str, ...]
    covariate_blur: np.ndarray | None
    """E'E, where E is the change in the covariates when the data are perturbed as for `nudged`."""
    kept: np.ndarray
    """For each row of the table, whether it is used."""
    table_rows: np.ndarray
    """Each row's position in the table. After `cluster_means`, that of its cluster's first row."""
    dropped: dict[str, int]
    """The dropped rows by reason. Each row counts once, under its first reason."""
    notes: tuple[str, ...]
    coding: Coding
    terms: dict[str, tuple[int, ...]] = field(default_factory=dict)
    """Each term's columns of `matrix`. "Intercept" is a term."""
    products: tuple[tuple[Expression, ...], ...] = ()
    """The expressions that each of `terms` multiplies."""
    weights: np.ndarray | None = None
    """Each row's positive weight, which has not been applied to `y` or `matrix`."""
    nudged: tuple[np.ndarray, np.ndarray] | None = None
    """`y` and `matrix` from data that are perturbed by their rounding error, if that can matter."""
    date_notes: tuple[str, ...] = ()
    """Those of the `notes` that concern dates which became factors."""
    lag: str | None = None
    """The name of a predictor that holds the response of another row."""
    clusters: np.ndarray | None = None
    """A code for the cluster of each row that is `kept`."""

    def locate(self, position: int) -> str:
        """Name the table's row, as in "row 17", that has this position in the design."""
        row = row_name(self.table_rows, position)
        return row if self.clusters is None else f"the cluster of {row}"


def build_design(
    formula: str,
    data: object,
    group: Group,
    *,
    weights: str | None = None,
    linking: str | None = None,
    cluster: str | None = None,
    like: Coding | None = None,
) -> Design:
    """Build the design once from the whole table, dropping rows that lack a value it needs.

    With `like`, the `coding` of an earlier design, factors and transforms are coded as they
    were then.
    """
    saved, saved_linking = (like.model, like.linking) if like else (None, None)
    table = Table.of(data)
    groups, loader = find_groups(table, group), Loader(table)
    model = parse_formula(formula, table, saved, response=True)
    response = model.response
    assert response is not None
    columns = loader.load([response], saved, "The response") | loader.load(model.factors, saved)

    # Most columns are finite throughout, and one pass over them is enough.
    doubtful = [
        variable
        for variable, column in columns.items()
        if not (is_number_type(column) and np.isfinite(column.to_numpy()).all())
    ]
    missing = [*groups.missing.items()]
    missing += [(each.column, columns[each].isna().to_numpy()) for each in doubtful]
    clusters = row_weights = None
    if cluster is not None:
        cluster = table.find(cluster, "cluster")
        clusters, labels = factorize(table.column(cluster))
        table.notes += label_notes(cluster, labels, table.read_as_missing, "cluster")
        missing.append((cluster, clusters < 0))
    if weights is not None:
        weights = table.find(weights, "weights")
        row_weights = _checked_weights(loader.numbers(weights, "The weights column"))
        missing.append((weights, np.isnan(row_weights)))
    reasons: dict[str, np.ndarray] = {}
    for name, absent in missing:
        if absent.all():
            raise InputError(" ".join([f"Column {name!r} is entirely missing.", *table.notes]))
        reasons[f"missing {name}"] = reasons.get(f"missing {name}", False) | absent
    if row_weights is not None:
        reasons[f"weight 0 in {weights}"] = row_weights == 0
    keep, dropped = rows_to_keep(reasons, table.rows)
    if dropped:
        columns = select_rows(columns, keep)

    rows = np.flatnonzero(keep)
    locate = functools.partial(row_name, rows)
    for variable in doubtful:
        if is_number_type(columns[variable]):  # A transform could hide or multiply the fault.
            check_finite(variable.column, columns[variable].to_numpy(), locate)
    outcome = evaluate(response, columns, locate, saved)
    if not isinstance(outcome, Numeric) or len(outcome.columns) != 1:
        raise InputError(f"The response {response.name!r} is not one numeric column.")
    (y,) = outcome.columns.values()
    matrix = build_matrix(model, columns, len(y), locate, saved, loader)
    loader.notes += _constant_notes(matrix)
    covariates, blur = build_covariates(linking, loader, groups, saved_linking)

    nudged, moved = None, nudge(response, outcome, columns, saved)
    if moved is not outcome or matrix.nudged is not None:
        (moved_y,) = moved.columns.values()
        nudged = moved_y, matrix.values if matrix.nudged is None else matrix.nudged
    # A response such as scale(y) has constants to save, like any term.
    states = {response.name: outcome.state} | matrix.coding.states
    codes = groups.codes[keep] if dropped else groups.codes
    return Design(
        response=response.name,
        group=groups.columns,
        y=y.copy(),
        matrix=matrix.values,
        names=matrix.names,
        codes=codes,
        labels=groups.labels,
        covariates=covariates.values,
        covariate_names=covariates.names,
        covariate_blur=blur,
        kept=keep,
        table_rows=rows,
        dropped=dropped,
        notes=tuple(dict.fromkeys([*table.notes, *groups.notes, *loader.notes])),
        coding=Coding(replace(matrix.coding, states=states), covariates.coding),
        terms=matrix.terms,
        products=model.terms,
        weights=None if row_weights is None else row_weights[keep],
        nudged=nudged,
        date_notes=tuple(loader.dated),
        lag=_lag(response, y, model, matrix, columns, codes),
        clusters=None if clusters is None else clusters[keep],
    )


def _lag(
    response: Expression,
    y: np.ndarray,
    model: Formula,
    matrix: Matrix,
    columns: Columns,
    codes: np.ndarray,
) -> str | None:
    """Look for a lag in the columns as they are, and after their transforms."""

    def numeric(expressions: list[Expression]) -> dict[str, np.ndarray]:
        return {
            each.column: columns[each].to_numpy(float)
            for each in variables_of(expressions)
            if each.use in ("term", "numbers") and is_number_type(columns[each])
        }

    plain = {
        term: matrix.values[:, own[0]]
        for term, own in matrix.terms.items()
        if len(own) == 1 and term != INTERCEPT
    }
    return find_lag(numeric([response]) | {response.name: y}, numeric(model.factors) | plain, codes)


def _constant_notes(matrix: Matrix) -> list[str]:
    notes = [
        f"{name!r} has the single level {levels[0]!r} in the rows used."
        for name, levels in matrix.coding.levels.items()
        if len(levels) == 1
    ]
    return notes + [
        f"{name!r} is {column[0]:.12g} in every row used."
        for name, column in zip(matrix.names, matrix.values.T, strict=True)
        if name in matrix.terms and name != INTERCEPT
        if not np.ptp(column[:1000]) and not np.ptp(column)
    ]


def _checked_weights(column: pd.Series) -> np.ndarray:
    weights = column.to_numpy()
    unusable = np.flatnonzero((weights < 0) | np.isinf(weights))
    if len(unusable):
        raise InputError(
            f"Weights must be finite and not negative, but {column.name!r} is "
            f"{weights[unusable[0]]:g} in row {unusable[0] + 1}."
        )
    return weights


def rows_to_keep(reasons: dict[str, np.ndarray], rows: int) -> tuple[np.ndarray, dict[str, int]]:
    """Give a mask of the rows to which no reason applies, and count the others by reason."""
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
