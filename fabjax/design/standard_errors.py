"""Find the standard errors of a table of estimates: as given, from limits or from p-values."""

import numbers
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from fabjax.errors import InputError, check_flag, check_probability

USUAL_CONFIDENCE = 0.95
Faults = dict[str, np.ndarray]
"""This marks, for each status, the rows that have it. A row gets the first that applies."""


class Precision(NamedTuple):
    """This says how to read a table of estimates. A text names a column or an expression."""

    standard_error: str | None
    df: str | float | None
    size: str | float | None
    limits: tuple[str, ...] | None = None
    confidence: float | None = None
    pvalue: str | None = None
    ratio: bool = False
    keep_pooled: bool = False


def _checked_limits(limits: Any) -> tuple[str, ...] | None:
    if limits is None:
        return None
    names = [limits] if isinstance(limits, str) else limits
    if not isinstance(names, Sequence) or not all(isinstance(name, str) for name in names):
        raise InputError(f"limits must name a column, or be a list of two, not {limits!r}.")
    if len(names) not in (1, 2):
        raise InputError(f"limits takes two columns, or one that holds both, not {len(names)}.")
    return tuple(dict.fromkeys(names))


def check_precision(
    standard_error: Any,
    df: Any,
    size: Any,
    limits: Any = None,
    confidence: Any = None,
    pvalue: Any = None,
    ratio: Any = False,
    keep_pooled: Any = False,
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


def _two_sided_quantile(pvalue: Any, df: np.ndarray | None) -> np.ndarray:
    """Find the z, or with `df` the t, that has this p-value."""
    # The import waits until here, since a table that gives standard errors does not need it.
    from scipy import special

    return -special.ndtri(pvalue / 2) if df is None else -special.stdtrit(df, pvalue / 2)


def from_limits(
    estimates: np.ndarray, limits: np.ndarray, confidence: float, df: np.ndarray | None
) -> tuple[np.ndarray, Faults]:
    """Find standard errors from the width of each pair of limits, which has shape (rows, 2)."""
    low, high = limits.T
    faults = {
        "missing limit": np.isnan(limits).any(1),
        "infinite limit": np.isinf(limits).any(1),
        "limits do not hold the estimate": (estimates < low) | (estimates > high),
    }
    return (high - low) / (2 * _two_sided_quantile(1 - confidence, df)), faults


def from_pvalues(
    estimates: np.ndarray, pvalues: np.ndarray, bounded: np.ndarray, df: np.ndarray | None
) -> tuple[np.ndarray, Faults]:
    """Find standard errors from two-sided p-values against 0."""
    faults = {
        "p-value is only a bound": bounded,
        "missing p-value": np.isnan(pvalues),
        "p-value of 0": pvalues == 0,
        "p-value of 1": pvalues == 1,
        "p-value outside 0 to 1": (pvalues < 0) | (pvalues > 1),
        "no effect, so its p-value gives no standard error": estimates == 0,
    }
    return np.abs(estimates) / _two_sided_quantile(pvalues, df), faults


def are_zero(errors: np.ndarray, sizes: np.ndarray, precision: Precision) -> np.ndarray:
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
