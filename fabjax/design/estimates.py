"""From a table with one estimate and its standard error in each row to summaries."""

import numbers
from typing import Any, NamedTuple

import numpy as np

from fabjax.core.summaries import Summaries
from fabjax.design.build import Design, linking_covariates, rows_to_keep
from fabjax.design.coding import Coding, FormulaCoding
from fabjax.design.columns import Table
from fabjax.design.factors import row_by_row
from fabjax.design.formulas import parse_formula
from fabjax.design.grouping import Group, Grouping, find_groups
from fabjax.design.reduction import ScaledSummaries
from fabjax.design.variables import Loader
from fabjax.errors import InputError

MOST_DF = 1e7
"""More are taken as so many. The t-test is then the z-test, and the fit keeps its precision."""


class Precision(NamedTuple):
    """Where a table's standard errors are. Text is a column, or an expression of columns."""

    standard_error: str
    df: str | float | None
    size: str | float | None


class Estimates(NamedTuple):
    design: Design
    """With a row for each group that can be tested."""
    reduced: ScaledSummaries
    faults: np.ndarray
    """Each group's status: "ok", or why it cannot be tested."""


def check_precision(standard_error: Any, df: Any, size: Any) -> Precision:
    if not isinstance(standard_error, str):
        raise InputError("standard_error must name a column, or be an expression such as sqrt(vi).")
    for name, value in (("df", df), ("size", size)):
        if isinstance(value, bool) or not isinstance(value, str | numbers.Real | None):
            raise InputError(f"{name} must be a number or the name of a column.")
    if size is not None and df is None:
        raise InputError("size needs df. Without df the standard errors are taken as known.")
    df, size = (each if isinstance(each, str | None) else float(each) for each in (df, size))
    return Precision(standard_error, None if df == np.inf and size is None else df, size)


def _numbers(given: str | float, role: str, loader: Loader) -> np.ndarray:
    table = loader.table
    if not isinstance(given, str):
        return np.full(table.rows, given)
    if given in table.names or given.isidentifier():
        return loader.numbers(table.find(given, role), f"The {role} column").to_numpy(np.float64)
    if "~" in given or not given.strip():
        raise InputError(f"The {role} must be a column or an expression of columns, not {given!r}.")
    formula = parse_formula(f"{given} ~ 1", table.names, response=True)
    assert formula.response is not None
    table.notes += formula.notes
    return row_by_row(formula.response, loader.load([formula.response], None, f"The {role}"))


def _refuse(wrong: np.ndarray, values: np.ndarray, given: Any, rule: str) -> None:
    if wrong.any():
        row = int(wrong.argmax())
        where = f"but {given!r} is {values[row]:g} in row {row + 1}"
        raise InputError(f"{rule}, {where if isinstance(given, str) else f'not {given:g}'}.")


def _groups(table: Table, group: Group | None) -> Grouping:
    if group is None:
        return Grouping((), np.arange(table.rows), np.arange(1, table.rows + 1), {}, [])
    groups = find_groups(table, group)
    repeated = np.append(np.bincount(groups.codes[groups.codes >= 0]) > 1, False)[groups.codes]
    if repeated.any():
        code = groups.codes[repeated.argmax()]
        first, second = np.flatnonzero(groups.codes == code)[:2] + 1
        raise InputError(
            f"The group {str(groups.labels[code])!r} is in both row {first} and row {second}. "
            "Each needs one row, independent of the others. If these are different groups, "
            "add a column that tells them apart to group, or leave group out."
        )
    return groups


def _faults(columns: dict[str, np.ndarray], errors: np.ndarray, z: np.ndarray) -> np.ndarray:
    cases = {f"missing {name}": np.isnan(values) for name, values in columns.items()}
    cases |= {f"infinite {name}": np.isinf(values) for name, values in columns.items()}
    cases |= {"zero standard error": errors == 0, "negative standard error": errors < 0}
    cases["too extreme to compute"] = ~((np.abs(z) < 1e140) & (errors > 1e-140) & (errors < 1e140))
    return np.array([*cases, "ok"], object)[np.select([*cases.values()], range(len(cases)), -1)]


def _summaries(
    usable: np.ndarray, effect: np.ndarray, errors: np.ndarray, df: Any, size: Any
) -> ScaledSummaries:
    """An estimated standard error is part of the response, so it must stay out of R."""
    effect, errors = np.where(usable, effect, 0), np.where(usable, errors, 1)
    rank, scale = usable.astype(np.int32), np.ones(len(usable))
    rows: np.ndarray
    n: np.ndarray
    if df is None:
        factor, rss, n, known = usable / errors, 1.0 * usable, 2 * rank, -np.log(errors)
        rows = rank
    else:
        rows, df = np.where(usable, df + 1 if size is None else size, 0), np.where(usable, df, 0)
        factor, n, known = np.sqrt(1.0 * usable if size is None else rows), df + rank, None
        scale = np.where(usable, factor * np.maximum(np.abs(effect), errors), 1)
        rss = df * (errors * factor / scale) ** 2
        rows, n = (each if (each % 1).any() else each.astype(np.int64) for each in (rows, n))
    effects = (factor * effect / scale)[:, None]
    summaries = Summaries(factor[:, None, None], effects, rss, n, rank, None, known)
    return ScaledSummaries(summaries, scale, rows)


def read_estimates(
    data: Any,
    estimate: str,
    precision: Precision,
    group: Group | None,
    null: float,
    linking: str | None,
    like: Coding | None = None,
) -> Estimates:
    """Messages count rows from 1, by position."""
    table = Table.of(data)
    groups, loader = _groups(table, group), Loader(table)
    reasons = {f"missing {name}": absent for name, absent in groups.missing.items()}
    labelled, dropped = rows_to_keep(reasons, table.rows)
    values = _numbers(estimate, "estimate", loader)
    errors = _numbers(precision.standard_error, "standard error", loader)
    columns = {"estimate": values, "standard error": errors}
    df = size = None
    if precision.df is not None:
        df = _numbers(precision.df, "df", loader)
        _refuse(df <= 0, df, precision.df, "The degrees of freedom must be positive")
        _refuse(df < 1, df, precision.df, "The degrees of freedom must be at least 1")
        df = columns["degrees of freedom"] = np.minimum(df, MOST_DF)
    if precision.size is not None:
        size = columns["size"] = _numbers(precision.size, "size", loader)
        _refuse(size <= 0, size, precision.size, "A size must be positive")
    with np.errstate(all="ignore"):
        faults = _faults(columns, errors, (values - null) / errors)
    kept = labelled & (faults == "ok")
    if not kept.any():
        raise InputError(f"No row can be tested. The first has: {faults[labelled.argmax()]}.")
    notes: list[str] = []
    saved = like.linking if like else None
    covariates, blur = linking_covariates(linking, loader, groups, saved, notes)
    design = Design(
        formula=estimate, response=estimate, group=groups.columns, y=values[kept],
        matrix=np.ones((kept.sum(), 1)), names=(estimate,), terms={}, products=(),
        codes=groups.codes[kept], labels=groups.labels, weights=None,
        covariates=covariates.values, covariate_names=covariates.names, nudged=None,
        covariate_blur=blur, kept=kept, dropped=dropped,
        notes=tuple(dict.fromkeys([*table.notes, *groups.notes, *loader.notes, *notes])),
        date_notes=(), coding=Coding(FormulaCoding(), covariates.coding),
    )  # fmt: skip
    order = np.empty(len(groups.labels), np.intp)
    order[groups.codes[labelled]] = np.flatnonzero(labelled)
    by_group: list[Any] = [
        None if each is None else each[order] for each in (kept, values - null, errors, df, size)
    ]
    return Estimates(design, _summaries(*by_group), faults[order])
