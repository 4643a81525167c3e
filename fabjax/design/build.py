"""Build the arrays of every group's regression from a table and a formula."""

import functools
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from fabjax.design.coding import Coding, FormulaCoding
from fabjax.design.columns import Table, factorize, is_number_type, label_notes
from fabjax.design.covariates import build_covariates
from fabjax.design.expressions import Expression
from fabjax.design.factors import Columns, Locate, Numeric, check_finite, evaluate, nudge
from fabjax.design.formulas import INTERCEPT, Formula, parse_formula
from fabjax.design.grouping import Group, Grouping, find_groups
from fabjax.design.matrices import Matrix, TooWideError, build_matrix
from fabjax.design.repeats import find_lag
from fabjax.design.variables import Loader
from fabjax.errors import InputError
from fabjax.files.spellings import but_for_case

__all__ = ["Coding", "Design", "build_design"]


@dataclass(frozen=True, eq=False)
class Design:
    """A design holds the rows that the model uses, in the table's order.

    None of its arrays shares memory with the table.
    """

    formula: str
    response: str
    group: tuple[str, ...]
    y: np.ndarray
    """The response has shape (rows,)."""
    matrix: np.ndarray
    """The model matrix has shape (rows, coefficients), and is stored column by column."""
    names: tuple[str, ...]
    terms: dict[str, tuple[int, ...]]
    """This maps each term to its columns of `matrix`. "Intercept" is a term."""
    products: tuple[tuple[Expression, ...], ...]
    """These are the expressions that each of `terms` multiplies."""
    codes: np.ndarray
    """This is each row's group, as an index into `labels`."""
    labels: np.ndarray
    """The groups' labels are sorted, and include the groups that lost all their rows."""
    weights: np.ndarray | None
    """Each row has a positive weight, which has not been applied to `y` or `matrix`."""
    covariates: np.ndarray
    """The linking covariates have shape (groups, q). A group that lacks one has a row of NaN."""
    covariate_names: tuple[str, ...]
    nudged: tuple[np.ndarray, np.ndarray] | None
    """These are `y` and `matrix`, computed again from data perturbed by their rounding error.

    It is None where that rounding cannot matter. See `precision.nudged`.
    """
    covariate_blur: np.ndarray | None
    """This is E'E, where E is the change that the same perturbation makes in the covariates."""
    kept: np.ndarray
    """This tells for each row of the table whether it is used."""
    dropped: dict[str, int]
    """This counts the dropped rows by reason. Each row counts once, under its first reason."""
    notes: tuple[str, ...]
    date_notes: tuple[str, ...]
    """These are the `notes` that concern dates which became factors."""
    coding: Coding
    lag: str | None = None
    """This names a predictor that holds the response of another row."""
    clusters: np.ndarray | None = None
    """This codes the cluster of each row that is `kept`."""
    leaders: np.ndarray | None = None
    """After `cluster_means`, this is each cluster's first row, among those that are `kept`."""

    @property
    def table_rows(self) -> np.ndarray:
        """Give the position in the table of each of the design's rows."""
        rows = np.flatnonzero(self.kept)
        return rows if self.leaders is None else rows[self.leaders]

    def locate(self, position: int) -> str:
        """Name the table's row, as in "row 17", that has this position in the design."""
        return (
            "the cluster of " * (self.leaders is not None) + f"row {self.table_rows[position] + 1}"
        )


def _row_name(kept: np.ndarray, position: int) -> str:
    return f"row {np.flatnonzero(kept)[position] + 1}"


def build_design(
    formula: str,
    data: Any,
    group: Group,
    *,
    weights: str | None = None,
    linking: str | None = None,
    cluster: str | None = None,
    like: Coding | None = None,
) -> Design:
    """Build the design once from the whole table, dropping rows that lack a value it needs.

    With `like`, the `coding` of an earlier design, factors and transforms are coded as they
    were then. Messages count rows from 1, by position.
    """
    saved_model, saved_linking = (like.model, like.linking) if like else (None, None)
    table = Table.of(data)
    groups, loader = find_groups(table, group), Loader(table)
    model = _parse(formula, table, saved_model, response=True)
    response = model.response
    assert response is not None
    columns = loader.load([response], saved_model, "The response")
    columns |= loader.load(model.factors, saved_model)

    # Most columns are finite throughout, and one pass over them is enough.
    doubtful = [
        variable
        for variable, column in columns.items()
        if not (is_number_type(column) and np.isfinite(column.to_numpy()).all())
    ]
    missing = dict(groups.missing)
    for variable in doubtful:
        column = columns[variable]
        missing[variable.column] = missing.get(variable.column, False) | column.isna().to_numpy()
    clusters = None
    if cluster is not None:
        cluster = table.find(cluster, "cluster")
        clusters, labels = factorize(table.column(cluster))
        table.notes += label_notes(cluster, labels, table, "cluster")
        missing[cluster] = missing.get(cluster, False) | (clusters < 0)
    row_weights = None
    if weights is not None:
        weights = table.find(weights, "weights")
        row_weights = _checked_weights(loader.numbers(weights, "The weights column"))
        missing[weights] = missing.get(weights, False) | np.isnan(row_weights)
    for name, absent in missing.items():
        if absent.all():
            raise InputError(" ".join([f"Column {name!r} is entirely missing.", *table.notes]))
    reasons = {f"missing {name}": absent for name, absent in missing.items()}
    if row_weights is not None:
        reasons[f"weight 0 in {weights}"] = row_weights == 0
    keep, dropped = rows_to_keep(reasons, table.rows)
    if dropped:
        columns = {key: _select_rows(column, keep) for key, column in columns.items()}

    locate = functools.partial(_row_name, keep)
    for variable in doubtful:
        if is_number_type(columns[variable]):  # A transform could hide or multiply the fault.
            check_finite(variable.column, columns[variable].to_numpy(), locate)
    notes: list[str] = []
    outcome = _evaluate_response(response, columns, locate, saved_model, notes)
    (y,) = outcome.columns.values()
    try:
        matrix = build_matrix(model, columns, len(y), locate, saved_model)
        notes += _term_notes(model, matrix, like is None) + _constant_notes(matrix)
    except TooWideError as error:
        raise InputError(" ".join([str(error), *loader.dated])) from None
    covariates, blur = linking_covariates(linking, loader, groups, saved_linking, notes)

    nudged, moved = None, nudge(response, outcome, columns, saved_model)
    if moved is not outcome or matrix.nudged is not None:
        nudged = (
            moved.columns[next(iter(outcome.columns))],
            matrix.values if matrix.nudged is None else matrix.nudged,
        )
    states = {response.name: outcome.state} | matrix.coding.states
    codes = groups.codes[keep] if dropped else groups.codes
    # A lag may show in the columns as they are, or only after their transforms.
    responses = _numeric([response], columns) | {response.name: y}
    plain = {
        term: matrix.values[:, own[0]]
        for term, own in matrix.terms.items()
        if len(own) == 1 and term != INTERCEPT
    }
    predictors = _numeric(model.factors, columns) | plain
    return Design(
        formula=formula,
        response=response.name,
        group=groups.columns,
        y=y.copy(),
        matrix=matrix.values,
        names=matrix.names,
        terms=matrix.terms,
        products=model.terms,
        codes=codes,
        labels=groups.labels,
        weights=None if row_weights is None else row_weights[keep],
        covariates=covariates.values,
        covariate_names=covariates.names,
        nudged=nudged,
        covariate_blur=blur,
        kept=keep,
        dropped=dropped,
        notes=tuple(dict.fromkeys([*table.notes, *groups.notes, *loader.notes, *notes])),
        date_notes=tuple(loader.dated),
        coding=Coding(replace(matrix.coding, states=states), covariates.coding),
        lag=find_lag(responses, predictors, codes),
        clusters=None if clusters is None else clusters[keep],
    )


def _numeric(expressions: list[Expression], columns: Columns) -> dict[str, np.ndarray]:
    """Give the columns that these expressions use as numbers, by name."""
    used = (variable for each in expressions for variable in each.variables.values())
    return {
        variable.column: columns[variable].to_numpy(float)
        for variable in used
        if variable.use in ("term", "numbers") and is_number_type(columns[variable])
    }


def linking_covariates(
    linking: str | None,
    loader: Loader,
    groups: Grouping,
    like: FormulaCoding | None,
    notes: list[str],
) -> tuple[Matrix, np.ndarray | None]:
    """Give the linking formula's matrix, with a row for each group, and its `covariate_blur`.

    Any notes are added to `notes`.
    """
    if linking is None:
        ones = np.ones((len(groups.labels), 1))
        return Matrix(ones, (INTERCEPT,), {}, FormulaCoding(), None), None
    link = _parse(linking, loader.table, like, response=False)
    try:
        found = loader.load(link.factors, like)
        covariates = build_covariates(link, found, groups.codes, groups.labels, like)
    except TooWideError as error:
        raise InputError(" ".join([str(error), *loader.dated])) from None
    notes += _term_notes(link, covariates, like is None)
    if covariates.nudged is None:
        return covariates, None
    errors = np.nan_to_num(covariates.nudged - covariates.values)
    return covariates, errors.T @ errors


def _parse(text: str, table: Table, like: FormulaCoding | None, *, response: bool) -> Formula:
    """Parse a formula against the table's columns.

    Under a saved model, terms keep their saved names whatever the case of the new columns.
    """
    formula = parse_formula(text, table.names, response=response)
    table.notes += formula.notes
    if like is None:
        return formula

    def renamed(each: Expression) -> Expression:
        return replace(
            each, name=but_for_case(each.name, [*like.levels, *like.states]) or each.name
        )

    terms = tuple(tuple(map(renamed, term)) for term in formula.terms)
    return replace(formula, response=formula.response and renamed(formula.response), terms=terms)


def _select_rows(column: pd.Series, keep: np.ndarray) -> pd.Series:
    kept = pd.Series(column.array[keep], name=column.name, copy=False)
    kept.attrs = column.attrs
    return kept


def _evaluate_response(
    response: Expression,
    columns: Columns,
    locate: Locate,
    like: FormulaCoding | None,
    notes: list[str],
) -> Numeric:
    """Evaluate the response. One such as scale(y) has constants to save, like any term."""
    if like is not None and response.name not in like.states:
        # Early releases fitted post - pre as post. Any prior keeps the level.
        notes.append(
            f"The saved model was fitted to {next(iter(like.states), '')!r}, not to "
            f"{response.name!r}. Fit it again for the sake of power."
        )
        like = None
    outcome = evaluate(response, columns, locate, like)
    if not isinstance(outcome, Numeric) or len(outcome.columns) != 1:
        raise InputError(f"The response {response.name!r} is not one numeric column.")
    return outcome


def _term_notes(formula: Formula, matrix: Matrix, fresh: bool) -> list[str]:
    """Give notes on what the algebra of terms drops from a formula, or refuse the formula.

    Only a `fresh` formula is refused, since a saved model has to keep its terms.
    """
    losses = [loss for loss in formula.losses if loss.squared not in matrix.coding.levels]
    for loss in losses:
        if loss.refused and fresh:
            raise InputError(loss.message)
    return [loss.message for loss in losses]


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
