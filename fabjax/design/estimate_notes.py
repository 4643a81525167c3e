"""Write notes on a table of estimates whose columns may not be what they were taken for."""

import re

import numpy as np
import pandas as pd

from fabjax.design.standard_errors import Precision
from fabjax.messages import counted, listed

_RATIOS = {"ratio", "ratios", "odds", "or", "aor", "rr", "arr", "hr", "ahr", "irr", "smr", "sir"}
_RATIOS |= {"exp", "relative"}
_LOGARITHMS = {"log", "ln", "log2", "log10", "logit"}
_DIFFERENCES = {
    *("smd", "md", "wmd", "g", "d", "es", "yi", "z", "r", "hedges", "cohen", "effect", "change"),
    *("diff", "difference", "beta", "b", "coef", "coefficient", "slope", "mean"),
}
_VARIANCES = {"v", "vi", "var", "vari", "variance", "variances", "vg", "vd", "sigma2"}


def _words(name: str) -> set[str]:
    """Split a name such as oddsRatio_2 into its words."""
    words = re.findall(r"[a-z]+[0-9]*", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower())
    return {*words, *(word.rstrip("0123456789") for word in words)}


def is_logarithm(name: str) -> bool:
    words = _words(name)
    return bool(words & _LOGARITHMS) or any(re.fullmatch("(log|ln)(or|rr|hr)", w) for w in words)


def ratio_notes(
    name: str, estimates: np.ndarray, errors: np.ndarray, limits: np.ndarray | None
) -> list[str]:
    """Give a note if estimates that are tested against 0 may be ratios.

    Ratios are positive, and so are their limits. The note also needs either a name that suggests a
    ratio, or values that lie on both sides of 1 and are typically many standard errors from 0.
    """
    if estimates.min() < 0 or is_logarithm(name) or (limits is not None and limits.min() < 0):
        return []
    words = _words(name)
    named = bool(words & _RATIOS) or any(word.endswith("ratio") for word in words)
    about_one = 2 / 3 < np.median(estimates) < 3 / 2 and estimates.min() < 1 < estimates.max()
    far_from_zero = len(estimates) > 2 and np.median(estimates / errors) > 4
    if not (named or (about_one and far_from_zero and not words & _DIFFERENCES)):
        return []
    return [
        f"Every {name!r} is positive, as a ratio would be, yet the null is 0. For odds, risk or "
        f"hazard ratios, ratio=True (--ratio) tests log({name}). A standard error must then be "
        "that of the logarithm."
    ]


def _last_place(values: np.ndarray) -> float:
    """Find the unit to which the values were rounded, or 0 if that is less than a millionth."""
    for digits in range(7):
        if np.allclose(values, values.round(digits), rtol=1e-12, atol=0):
            return 10.0**-digits
    return 0.0


def symmetry_notes(estimates: np.ndarray, limits: np.ndarray, ratio: bool) -> list[str]:
    """Give a note if the limits, as typed, are further from symmetric than rounding explains."""
    values = np.column_stack([limits[:, 0], estimates, limits[:, 1]])
    rounding = _last_place(values) / 2 / (values if ratio else np.ones_like(values)) @ [1, 2, 1]
    low, middle, high = (np.log(values) if ratio else values).T
    lopsided = (np.abs(high + low - 2 * middle) - rounding) / (high - low)
    odd = np.count_nonzero(lopsided > 0.04)
    odd = odd if 2 * odd >= len(lopsided) else np.count_nonzero(lopsided > 0.2)
    if not odd:
        return []
    advice = (
        "If they are not ratios, leave out ratio (--ratio)."
        if ratio
        else "If the estimates are odds, risk or hazard ratios, give ratio=True (--ratio)."
    )
    return [
        f"In {counted(int(odd), 'row')} the {'logarithms of the ' * ratio}limits are far from "
        f"symmetric about the estimate, so their width gives a poor standard error. {advice}"
    ]


def name_notes(estimate: str, precision: Precision, null: float) -> list[str]:
    """Give notes on columns whose names suggest something other than they were taken for."""
    name, notes = precision.standard_error or "", []
    squared = re.fullmatch(r"se ?(2|\u00b2|\^2|squared)", name.lower())
    words = set() if re.search(r"sqrt|[/*^]", name) else _words(name)
    shown = name if name.isidentifier() else f"`{name}`"
    if squared or (words & _VARIANCES and not words & {"se", "sei", "stderr", "standard"}):
        notes.append(f"{name!r} is named like a variance. If it is one, give sqrt({shown}).")
    elif words & {"moe", "margin"}:
        notes.append(
            f"{name!r} is named like a margin of error. If it is one, give {shown}/1.645 for a "
            f"90% margin, or {shown}/1.96 for a 95% one."
        )
    if precision.ratio and is_logarithm(estimate):
        notes.append(f"{estimate!r} is named like a logarithm. If it is one, leave out ratio.")
    if precision.pvalue and null == 1 and not precision.ratio:
        notes.append(
            "The p-values were taken to be against 0, though the null is 1. For odds, risk or "
            "hazard ratios, give ratio=True (--ratio)."
        )
    return notes


def level_notes(names: list[str], cells: list[pd.Series], confidence: float) -> list[str]:
    """Give a note if a heading or a cell states another confidence level than the one used."""
    heading = r"(?<![0-9.])([5-9][0-9](?:\.[0-9]+)?) ?%|(?:ci|lower|upper|cl)_?([89][0-9])$"
    texts = [(name, heading) for name in names]
    texts += [(str(cell), r"([0-9.]+) ?% ?c") for column in cells for cell in column.unique()]
    for text, pattern in texts:
        if stated := re.search(pattern, text.lower()):
            level = float(stated[stated.lastindex or 0].strip(".") or 0) / 100
            # R heads the upper limit of a 95% interval with its quantile, 97.5 %.
            level = 2 * level - 1 if re.fullmatch(r"[0-9.]+ ?%", text) else level
            if not np.isclose([level, 2 * level - 1], confidence).any():
                return [
                    f"{text!r} names another level than confidence={confidence:g} (--confidence), "
                    "which was used."
                ]
    return []


def pooled_notes(labels: list[str], rows: int) -> list[str]:
    if not rows:
        return []
    return [
        f"Left out {counted(rows, 'row')} that {'seems' if rows == 1 else 'seem'} to pool others: "
        f"{listed(list(map(repr, labels)))}. To test such rows as groups, rename them, or give "
        "keep_pooled=True (--keep-pooled)."
    ]


def bound_notes(statuses: np.ndarray) -> list[str]:
    count = np.count_nonzero(np.isin(statuses, ["p-value is only a bound", "p-value of 0"]))
    if not count:
        return []
    return [
        f"In {counted(int(count), 'row')} the p-value is 0 or only a bound, and gives no standard "
        "error. Such rows may hold the clearest effects. They are in no count and in no prior."
    ]
