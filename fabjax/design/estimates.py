"""Turn a table with one estimate in each row into summaries."""

import re
from typing import Any, NamedTuple

import numpy as np

from fabjax.core.summaries import Summaries
from fabjax.design import estimate_notes
from fabjax.design.build import Design, linking_covariates, rows_to_keep
from fabjax.design.coding import Coding, FormulaCoding
from fabjax.design.columns import Table, factorize
from fabjax.design.factors import row_by_row
from fabjax.design.formulas import parse_expression
from fabjax.design.grouping import Group, Grouping, find_groups, without_rows
from fabjax.design.pooled_rows import find_pooled, pooling_labels
from fabjax.design.published import Part, PublishedLoader, last_units
from fabjax.design.reduction import ScaledSummaries
from fabjax.design.standard_errors import (
    USUAL_CONFIDENCE,
    Faults,
    Precision,
    are_zero,
    from_limits,
    from_pvalues,
)
from fabjax.design.variables import Loader
from fabjax.errors import InputError
from fabjax.tree_utils import take

MOST_DF = 1e7
"""Degrees of freedom are capped here. The t-test is then the z-test, and the fit stays precise."""


class Estimates(NamedTuple):
    design: Design
    """The design has a row for each group that can be tested."""
    reduced: ScaledSummaries
    faults: np.ndarray
    """This is each group's status: "ok", or why it cannot be tested."""
    confidence: float | None
    """This is the level of the limits, if there are any."""


class _Rows(NamedTuple):
    """This holds the numbers of every row of the table."""

    typed: np.ndarray
    """These are the estimates as the table gives them."""
    limits: np.ndarray | None
    """These are the limits as the table gives them, in the shape (rows, 2)."""
    values: np.ndarray
    """These are the estimates that are tested, which for ratios are the logarithms."""
    errors: np.ndarray
    df: np.ndarray | None
    size: np.ndarray | None
    statuses: np.ndarray


def _column_named(given: str, role: str, table: Table) -> str | None:
    """Find the column that this text names, or give None for an expression."""
    alike = given.strip().casefold() in (name.strip().casefold() for name in table.names)
    return table.find(given, role) if alike or given.isidentifier() else None


def _numbers(given: str | float, role: str, loader: PublishedLoader, part: Part) -> np.ndarray:
    """Give a number for each row, from a constant, a column or an expression of columns."""
    table, loader.part = loader.table, part
    if not isinstance(given, str):
        return np.full(table.rows, given)
    if name := _column_named(given, role, table):
        return loader.numbers(name, f"The {role} column").to_numpy(np.float64)
    if "~" in given or not given.strip():
        raise InputError(f"The {role} must be a column or an expression of columns, not {given!r}.")
    expression, notes = parse_expression(given, table.names)
    table.notes += notes
    return row_by_row(expression, loader.load([expression], None, f"The {role}"))


def _limits(given: tuple[str, ...], loader: PublishedLoader) -> tuple[np.ndarray, np.ndarray]:
    """Give the limits, and the units of their last printed digits."""
    if len(given) == 1:
        name = loader.table.find(given[0], "limits")
        if not loader.is_printed(name):
            raise InputError(f"{name!r} does not hold two limits in a cell. Give both columns.")
        cells = loader.cells(name, "limits")
        return cells.values, cells.units
    limits = np.column_stack([_numbers(each, "limit", loader, "number") for each in given])
    if len(bracketed := loader.bracketed.intersection(given)) == 1:
        raise InputError(
            f"Only the limits in {bracketed.pop()!r} are in brackets, which may mean that they "
            "are negative. Write them with minus signs, or without the brackets."
        )
    if (limits[:, 0] > limits[:, 1]).any() and not (limits[:, 0] < limits[:, 1]).any():
        loader.notes.append(f"{given[1]!r} was taken for the lower limit, as it is the smaller.")
        limits = limits[:, ::-1]
    return limits, last_units(limits)[:, None]


def _pvalues(given: str, loader: PublishedLoader) -> tuple[np.ndarray, np.ndarray]:
    """Give the p-values, and whether each is only a bound."""
    name = _column_named(given, "p-value", loader.table)
    if name and loader.is_printed(name):
        return loader.cells(name, "pvalue")[:2]
    return _numbers(given, "p-value", loader, "number"), np.zeros(loader.table.rows, bool)


def _refuse(wrong: np.ndarray, values: np.ndarray, given: Any, rule: str) -> None:
    if wrong.any():
        row = int(wrong.argmax())
        where = f"but {given!r} is {values[row]:g} in row {row + 1}"
        raise InputError(f"{rule}, {where if isinstance(given, str) else f'not {given:g}'}.")


def _counts(given: str | float, role: str, loader: PublishedLoader) -> np.ndarray:
    values = _numbers(given, role, loader, "number")
    return np.where(loader.required | (loader.wanted & (values >= 1)), values, np.nan)


def _df_and_size(
    precision: Precision, loader: PublishedLoader
) -> tuple[np.ndarray | None, np.ndarray | None]:
    df = size = None
    if precision.df is not None:
        df = _counts(precision.df, "df", loader)
        _refuse(df <= 0, df, precision.df, "The degrees of freedom must be positive")
        _refuse(df < 1, df, precision.df, "The degrees of freedom must be at least 1")
        df = np.minimum(df, MOST_DF)
    if precision.size is not None:
        size = _counts(precision.size, "size", loader)
        _refuse(size <= 0, size, precision.size, "A size must be positive")
    return df, size


def _not_finite(name: str, values: np.ndarray | None) -> Faults:
    if values is None:
        return {}
    return {f"missing {name}": np.isnan(values), f"infinite {name}": np.isinf(values)}


@np.errstate(all="ignore")  # A value that is not finite becomes its row's status.
def _read_rows(estimate: str, precision: Precision, null: float, loader: PublishedLoader) -> _Rows:
    def tested(values: np.ndarray) -> np.ndarray:
        return np.log(values) if precision.ratio else values

    typed, limits = _numbers(estimate, "estimate", loader, "estimate"), None
    values, (df, size) = tested(typed), _df_and_size(precision, loader)
    faults = _not_finite("estimate", typed)
    faults["ratio is not positive"] = precision.ratio & (typed <= 0)
    if precision.limits:
        limits, units = _limits(precision.limits, loader)
        faults["a limit of the ratio is not positive"] = precision.ratio & (limits <= 0).any(1)
        level = precision.confidence or USUAL_CONFIDENCE
        errors, more = from_limits(values, tested(limits), level, df)
        # Limits that are printed as 1.00 and 1.01 may truly be 1.0049 and 1.0051.
        least, _ = from_limits(values, tested(limits + units * [0.5, -0.5]), level, df)
        more["too few digits to give a standard error"] = errors > (2 + 1e-7) * least
    elif precision.pvalue is not None:
        errors, more = from_pvalues(values, *_pvalues(precision.pvalue, loader), df)
    else:
        errors = _numbers(str(precision.standard_error), "standard error", loader, "uncertainty")
        more = _not_finite("standard error", errors)
    faults |= more | _not_finite("degrees of freedom", df) | _not_finite("size", size)
    sound = loader.wanted & ~np.any([*faults.values()], axis=0)
    faults["zero standard error"] = are_zero(
        np.where(sound, errors, np.nan), np.maximum(abs(values), abs(null)), precision
    )
    faults["negative standard error"] = errors < 0
    in_range = (np.abs(values - null) < 1e140 * errors) & (errors > 1e-140) & (errors < 1e140)
    faults["too extreme to compute"] = ~in_range
    statuses = np.array([*faults, "ok"], object)[
        np.select([*faults.values()], range(len(faults)), -1)
    ]
    return _Rows(typed, limits, values, errors, df, size, statuses)


def _row_notes(estimate: str, precision: Precision, null: float, rows: _Rows) -> list[str]:
    """Give the notes on some rows that can all be tested."""
    notes = estimate_notes.name_notes(estimate, precision, null)
    if rows.limits is not None:
        notes += estimate_notes.symmetry_notes(rows.typed, rows.limits, precision.ratio)
    if null == 0 and not precision.ratio:
        notes += estimate_notes.ratio_notes(estimate, rows.values, rows.errors, rows.limits)
    return notes


def _confidence(
    estimate: str, precision: Precision, loader: PublishedLoader, notes: list[str]
) -> float | None:
    if not precision.limits:
        return precision.confidence
    table = loader.table
    names = [*precision.limits, *[estimate] * bool(re.search(r"% ?c", estimate.lower()))]
    printed = (name for name in names if name in table.names and loader.is_printed(name))
    cells = [table.column(name)[loader.required] for name in printed]
    return estimate_notes.confidence_of(names, cells, precision.confidence, notes)


def _unnamed_groups(table: Table, notes: list[str]) -> Grouping:
    """Make a group of each row, in the table's order. Row names are its labels, if it has any."""
    labels = np.arange(1, table.rows + 1)
    for column in table.row_names():
        codes, names = factorize(column)
        counts = np.array_equal(names[codes], labels - 1)
        if len(names) == table.rows and names.dtype.kind != "f" and not counts:
            labels = names[codes]
            notes.append(
                f"The groups are labelled by {column.name!r}, which holds the rows' names."
            )
            break
    return Grouping((), np.arange(table.rows), labels, {}, [])


def _repeated(groups: Grouping) -> np.ndarray:
    """Tell for each row whether its group has another row too."""
    return np.append(np.bincount(groups.codes[groups.codes >= 0]) > 1, [False])[groups.codes]


def _refuse_repeats(groups: Grouping) -> None:
    if (repeated := _repeated(groups)).any():
        code = groups.codes[repeated.argmax()]
        first, second = np.flatnonzero(groups.codes == code)[:2] + 1
        raise InputError(
            f"The group {str(groups.labels[code])!r} is in both row {first} and row {second}. "
            "Each needs one row, independent of the others. If these are different groups, "
            "add a column that tells them apart to group, or leave group out."
        )


def _refuse_untestable(statuses: np.ndarray, precision: Precision) -> None:
    advice = ""
    if statuses[0] == "negative standard error":
        advice = f" A spreadsheet reads (0.1) as -0.1. If so, give abs({precision.standard_error})."
    elif statuses[0] == "limits do not hold the estimate":
        advice = " Both must be on one scale. For ratios, give them as they are, with ratio=True."
    raise InputError(f"No row can be tested. The first has: {statuses[0]}.{advice}")


def _summaries(
    usable: np.ndarray, effect: np.ndarray, errors: np.ndarray, df: Any, size: Any
) -> ScaledSummaries:
    """Give the summaries of regressions that would have these estimates and standard errors.

    An estimated standard error is part of the response, so it must stay out of the factor R.
    """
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
    summaries = Summaries(factor[:, None, None], effects, rss, n, rank, rows=None, known=known)
    return ScaledSummaries(summaries, scale, rows)


def read_estimates(
    data: Any,
    estimate: str,
    precision: Precision,
    group: Group | None,
    null: float | None,
    linking: str | None,
    like: Coding | None = None,
) -> Estimates:
    """Read a table of estimates into a design, summaries and a status for each group.

    `null` is on the scale that is tested, and is 0 if it is None. Messages count rows from 1.
    """
    table = Table.of(data)
    notes: list[str] = []
    groups = _unnamed_groups(table, notes) if group is None else find_groups(table, group)
    reasons = {f"missing {name}": absent for name, absent in groups.missing.items()}
    estimate_notes.refuse_other_uncertainties(precision.standard_error or "")
    named = (
        np.full(table.rows, "") if precision.keep_pooled else pooling_labels(table, groups.columns)
    )
    trying = PublishedLoader(table, rows_to_keep(reasons, table.rows)[0], named != "")
    precision = precision._replace(confidence=_confidence(estimate, precision, trying, notes))
    if (named != "").any():
        tried = _read_rows(estimate, precision, null or 0.0, trying)
        reasons["pools other rows"] = find_pooled(named, tried.values, tried.errors)
        notes += estimate_notes.pooled_notes(named, reasons["pools other rows"])
    loader = PublishedLoader(table, rows_to_keep(reasons, table.rows)[0])
    is_default, null = null is None and not precision.ratio, null or 0.0
    rows = _read_rows(estimate, precision, null, loader)
    # A forest plot repeats lines of text, such as that on heterogeneity, below each of its parts.
    reasons["repeated heading"] = _repeated(groups) & np.isnan(rows.typed) & np.isnan(rows.errors)
    labelled, dropped = rows_to_keep(reasons, table.rows)
    groups = without_rows(groups, ~labelled)
    _refuse_repeats(groups)
    kept = labelled & (rows.statuses == "ok")
    if not kept.any():
        _refuse_untestable(rows.statuses[labelled], precision)
    notes += _row_notes(estimate, precision, null, take(rows, kept))
    if is_default:
        estimate_notes.refuse_ratios(estimate, rows.typed[kept])
    notes += estimate_notes.bound_notes(rows.statuses[labelled]) if precision.pvalue else []
    saved, plain = like.linking if like else None, Loader(table)
    covariates, blur = linking_covariates(linking, plain, groups, saved, notes)
    notes = [*table.notes, *groups.notes, *loader.notes, *plain.notes, *notes]
    name = f"log({estimate})" if precision.ratio else estimate
    design = Design(
        formula=estimate, response=name, group=groups.columns, y=rows.values[kept],
        matrix=np.ones((kept.sum(), 1)), names=(name,), terms={}, products=(),
        codes=groups.codes[kept], labels=groups.labels, weights=None,
        covariates=covariates.values, covariate_names=covariates.names, nudged=None,
        covariate_blur=blur, kept=kept, dropped=dropped,
        notes=tuple(dict.fromkeys(notes)), date_notes=(),
        coding=Coding(FormulaCoding(), covariates.coding),
    )  # fmt: skip
    order = np.empty(len(groups.labels), np.intp)
    order[groups.codes[labelled]] = np.flatnonzero(labelled)
    own = take(rows, order)
    reduced = _summaries(kept[order], own.values - null, own.errors, own.df, own.size)
    return Estimates(design, reduced, own.statuses, precision.confidence)
