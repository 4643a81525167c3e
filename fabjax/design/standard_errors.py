"""Read each row's estimate and its standard error: as given, from limits or from a p-value."""

import numbers
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from fabjax.design.columns import Table
from fabjax.design.factors import row_by_row
from fabjax.design.formulas import parse_expression
from fabjax.design.published import Part, PublishedLoader, last_units
from fabjax.errors import InputError, check_flag, check_probability
from fabjax.messages import listed

USUAL_CONFIDENCE = 0.95
MOST_DF = 1e7
"""Degrees of freedom are capped here. The t-test is then the z-test, and the fit stays precise."""

Faults = dict[str, np.ndarray]
"""For each status, the rows that have it. A row gets the first that applies."""


class Precision(NamedTuple):
    """How to read a table of estimates. A text names a column or an expression."""

    standard_error: str | None
    df: str | float | None
    size: str | float | None
    limits: tuple[str, ...] | None = None
    confidence: float | None = None
    pvalue: str | None = None
    ratio: bool = False
    keep_pooled: bool = False


def _checked_limits(limits: object) -> tuple[str, ...] | None:
    if limits is None:
        return None
    names = [limits] if isinstance(limits, str) else limits
    if not isinstance(names, Sequence) or not all(isinstance(name, str) for name in names):
        raise InputError(f"limits must name a column, or be a list of two, not {limits!r}.")
    if len(names) not in (1, 2):
        raise InputError(f"limits takes two columns, or one that holds both, not {len(names)}.")
    return tuple(dict.fromkeys(names))


def check_precision(
    standard_error: object,
    df: Any,
    size: Any,
    limits: object = None,
    confidence: Any = None,
    pvalue: object = None,
    ratio: object = False,
    keep_pooled: object = False,
) -> Precision:
    sources = {"standard_error": standard_error, "limits": limits, "pvalue": pvalue}
    given = [name for name, source in sources.items() if source is not None]
    if len(given) != 1:
        but = f", not {' and '.join(given)}" * bool(given)
        raise InputError(f"Give exactly one of standard_error, limits and pvalue{but}.")
    if not isinstance(standard_error, str | None):
        raise InputError("standard_error must name a column, or be an expression such as sqrt(vi).")
    if not isinstance(pvalue, str | None):
        raise InputError("pvalue must name a column, or be an expression such as 10**(-log_p).")
    if confidence is not None:
        check_probability("confidence", confidence)
    if limits is None and confidence not in (None, USUAL_CONFIDENCE):
        raise InputError("confidence is that of limits. For the result's intervals, set alpha.")
    for name, value in (("df", df), ("size", size)):
        if isinstance(value, bool) or not isinstance(value, str | numbers.Real | None):
            raise InputError(f"{name} must be a number or the name of a column.")
    if size is not None and df is None:
        raise InputError("size needs df. Without df the standard errors are taken as known.")
    df, size = (each if isinstance(each, str | None) else float(each) for each in (df, size))
    return Precision(
        standard_error, None if df == np.inf and size is None else df, size,
        _checked_limits(limits), confidence and float(confidence), pvalue,
        check_flag("ratio", ratio), check_flag("keep_pooled", keep_pooled),
    )  # fmt: skip


class EstimateRows(NamedTuple):
    typed: np.ndarray
    """The estimates as the table gives them."""
    limits: np.ndarray | None
    """The limits as the table gives them, in the shape (rows, 2)."""
    values: np.ndarray
    """The estimates that are tested, which for ratios are the logarithms."""
    errors: np.ndarray
    df: np.ndarray | None
    size: np.ndarray | None
    statuses: np.ndarray


@np.errstate(all="ignore")  # A value that is not finite becomes its row's status.
def read_rows(
    estimate: str, precision: Precision, null: float, loader: PublishedLoader
) -> EstimateRows:
    def tested(values: np.ndarray) -> np.ndarray:
        return np.log(values) if precision.ratio else values

    typed, limits = _numbers(estimate, "estimate", loader, "estimate"), None
    values, (df, size) = tested(typed), _df_and_size(precision, loader)
    faults = _not_finite("estimate", typed)
    faults["ratio is not positive"] = precision.ratio & (typed <= 0)
    if precision.limits:
        limits, units = _limits(precision.limits, loader)
        faults["a limit of the ratio is not positive"] = precision.ratio & (limits <= 0).any(1)
        faults |= {
            "missing limit": np.isnan(limits).any(1),
            "infinite limit": np.isinf(limits).any(1),
            "limits do not hold the estimate": (typed < limits[:, 0]) | (typed > limits[:, 1]),
        }
        assert precision.confidence is not None
        span = 2 * _two_sided_quantile(1 - precision.confidence, df)
        errors = np.diff(tested(limits))[:, 0] / span
        # Limits that are printed as 1.00 and 1.01 may truly be 1.0049 and 1.0051.
        least = np.diff(tested(limits + units * [0.5, -0.5]))[:, 0] / span
        faults["too few digits to give a standard error"] = errors > (2 + 1e-7) * least
    elif precision.pvalue is not None:
        pvalues, bounded = _pvalues(precision.pvalue, loader)
        errors = np.abs(values) / _two_sided_quantile(pvalues, df)
        faults |= {
            "p-value is only a bound": bounded,
            "missing p-value": np.isnan(pvalues),
            "p-value of 0": pvalues == 0,
            "p-value of 1": pvalues == 1,
            "p-value outside 0 to 1": (pvalues < 0) | (pvalues > 1),
            "no effect, so its p-value gives no standard error": values == 0,
        }
    else:
        errors = _numbers(str(precision.standard_error), "standard error", loader, "uncertainty")
        faults |= _not_finite("standard error", errors)
    faults |= _not_finite("degrees of freedom", df) | _not_finite("size", size)
    sound = loader.wanted & ~np.any([*faults.values()], axis=0)
    faults["zero standard error"] = _are_zero(
        np.where(sound, errors, np.nan), np.maximum(abs(values), abs(null)), precision
    )
    faults["negative standard error"] = errors < 0
    in_range = (np.abs(values - null) < 1e140 * errors) & (errors > 1e-140) & (errors < 1e140)
    faults["too extreme to compute"] = ~in_range
    first = np.select([*faults.values()], range(len(faults)), -1)
    statuses = np.array([*faults, "ok"], object)[first]
    return EstimateRows(typed, limits, values, errors, df, size, statuses)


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
    expression = parse_expression(given, table.names, table.notes)
    return row_by_row(expression, loader.load([expression], None, f"The {role}"))


def _limits(given: tuple[str, ...], loader: PublishedLoader) -> tuple[np.ndarray, np.ndarray]:
    """Give the limits, and the units of their last printed digits."""
    if len(given) == 1:
        name = loader.table.find(given[0], "limits")
        if not loader.is_printed(name):
            raise InputError(f"{name!r} does not hold two limits in a cell. Give both columns.")
        limits, units, _ = loader.cells(name, "limits")
        return limits, units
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
        pvalues, _, bounded = loader.cells(name, "pvalue")
        return pvalues, bounded
    return _numbers(given, "p-value", loader, "number"), np.zeros(loader.table.rows, bool)


def _refuse(wrong: np.ndarray, values: np.ndarray, given: str | float, rule: str) -> None:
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


def _two_sided_quantile(pvalue: np.ndarray | float, df: np.ndarray | None) -> np.ndarray:
    """Find the z, or with `df` the t, that has this p-value."""
    # The import waits until here, since a table that gives standard errors does not need it.
    from scipy import special

    return -special.ndtri(pvalue / 2) if df is None else -special.stdtrit(df, pvalue / 2)


def _are_zero(errors: np.ndarray, sizes: np.ndarray, precision: Precision) -> np.ndarray:
    """Find the standard errors that are 0, or that are what rounding leaves of a true 0.

    Such an error is negligible beside the median error, or beside both the largest error and its
    entry of `sizes`, the size of its estimate or of the null. The threshold is looser for the root
    of a variance, since a square root halves the number of leading zeros.
    """
    usual = errors[np.isfinite(errors) & (errors > 0)]
    if not len(usual):
        return errors == 0
    negligible = 1e-6 if "sqrt(" in (precision.standard_error or "") else 1e-10
    beside_others = np.abs(errors) < negligible * np.quantile(usual, 0.5, method="lower")
    beside_own = np.abs(errors) < np.minimum(1e-12 * sizes, 1e-6 * usual.max())
    return (errors == 0) | beside_others | beside_own


def confidence_of(
    estimate: str, precision: Precision, loader: PublishedLoader, notes: list[str]
) -> float | None:
    """Give the level of the limits: as given, or else as their headings or cells state it."""
    table, given = loader.table, precision.confidence
    if not precision.limits:
        return given
    names = [*precision.limits, *[estimate] * bool(re.search(r"% ?c", estimate.lower()))]
    printed = (name for name in names if name in table.names and loader.is_printed(name))
    cells = [table.column(name)[loader.required] for name in printed]
    heading = r"(?<![0-9.])([5-9][0-9](?:\.[0-9]+)?) ?%|(?:ci|lower|upper|cl|^q)_?([89][0-9])$"
    in_cell = r"(?<![0-9.])([5-9][0-9](?:\.[0-9]+)?) ?% ?c"
    texts = [(name, in_cell if re.search(in_cell, name.lower()) else heading) for name in names]
    texts += [(str(cell), in_cell) for column in cells for cell in column.unique()]
    # R heads the limits of a 90% interval with their quantiles, 5 % and 95 %.
    lowest = r"[^0-9]*(?<![0-9.])(?:0?5|10|2\.5|0\.5)(?:\.0)? ?%?\W*"
    quantiles = any(re.fullmatch(lowest, name) for name in names)
    stated: dict[float, str] = {}
    for text, pattern in texts:
        if found := re.search(pattern, text.lower()):
            level = float(found[found.lastindex or 0]) / 100
            is_quantile = quantiles and not re.search(in_cell, text.lower())
            stated.setdefault(round(2 * level - 1 if is_quantile else level, 9), text)
    if given is None and len(stated) > 1:
        raise InputError(
            f"{listed(list(map(repr, stated.values())))} name different confidence levels. Give "
            "limits of one level, or settle it with confidence (--confidence)."
        )
    level = given or next(iter(stated), USUAL_CONFIDENCE)
    for other, text in stated.items():
        if not np.isclose(other, level):
            notes.append(
                f"{text!r} names another level than confidence={level:g} (--confidence), which "
                "was used."
            )
    return level
