"""Check a table of estimates whose columns may not be what they were taken for.

A name that plainly says otherwise is an error, since the p-values would be wrong. Weaker signs get
a note.
"""

import re

import numpy as np
import pandas as pd

from fabjax.design.published import last_units
from fabjax.design.standard_errors import USUAL_CONFIDENCE, Precision
from fabjax.errors import InputError
from fabjax.messages import counted, listed

_RATIOS = {"ratio", "ratios", "odds", "or", "aor", "rr", "arr", "hr", "ahr", "irr", "smr", "sir"}
_RATIOS |= {"exp", "relative"}
_PLAIN_RATIO = re.compile(
    r"(?:a|adj\w*\W)?(?:or|rr|hr|irr)(?:$|\W.*(?:ci\b|adj|crude))|.*(?:odds|hazard|risk|rate).?ratio"
)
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


def refuse_ratios(name: str, estimates: np.ndarray) -> None:
    """Stop if the default null of 0 would be used for what are named as ratios."""
    positive = len(estimates) and estimates.min() > 0
    if positive and _PLAIN_RATIO.match(name.lower()) and not is_logarithm(name):
        raise InputError(
            f"{name!r} is named like a ratio, and is always positive, so the default null of 0 "
            "cannot hold. Give ratio=True (--ratio) to test its logarithm. A standard error must "
            "then be that of the logarithm. If it is no ratio, give null=0 (--null 0)."
        )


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


def symmetry_notes(estimates: np.ndarray, limits: np.ndarray, ratio: bool) -> list[str]:
    """Give a note if the limits, as typed, are further from symmetric than rounding explains."""
    values = np.column_stack([limits[:, 0], estimates, limits[:, 1]])
    rounding = (
        last_units(values)[:, None] / 2 / (values if ratio else np.ones_like(values)) @ [1, 2, 1]
    )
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


def refuse_other_uncertainties(name: str) -> None:
    """Stop if the column of standard errors is named like a variance or a margin of error."""
    squared = re.fullmatch(r"se ?(2|\u00b2|\^2|squared)", name.lower())
    words = set() if re.search(r"sqrt|[/*^]", name) else _words(name)
    words = set() if words & {"se", "sei", "stderr", "standard", "std", "sd"} else words
    shown = name if name.isidentifier() else f"`{name}`"
    if squared or words & _VARIANCES:
        advice = f"a variance. If it is one, give sqrt({shown})."
    elif "moe" in words or re.fullmatch(r"margin|.*margin\W?_?of\W?_?error.*", name.lower()):
        advice = (
            f"a margin of error. If it is one, give {shown}/1.645 for a 90% margin, or "
            f"{shown}/1.96 for a 95% one."
        )
    else:
        return
    raise InputError(f"{name!r} is named like {advice} If it is a standard error, give 1*{shown}.")


def name_notes(estimate: str, precision: Precision, null: float) -> list[str]:
    """Give notes on columns whose names suggest something other than they were taken for."""
    notes = []
    if precision.ratio and is_logarithm(estimate):
        notes.append(f"{estimate!r} is named like a logarithm. If it is one, leave out ratio.")
    if precision.pvalue and null == 1 and not precision.ratio:
        notes.append(
            "The p-values were taken to be against 0, though the null is 1. For odds, risk or "
            "hazard ratios, give ratio=True (--ratio)."
        )
    return notes


def confidence_of(
    names: list[str], cells: list[pd.Series], given: float | None, notes: list[str]
) -> float:
    """Give the level of the limits: as `given`, or else as their headings or cells state it."""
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


def pooled_notes(labels: np.ndarray, pooled: np.ndarray) -> list[str]:
    """Say which of the rows that are labelled like a pool were left out, and which were kept."""
    left_out, kept = (
        listed(sorted(set(map(repr, labels[rows])))) for rows in (pooled, ~pooled & (labels != ""))
    )
    rows = int(pooled.sum())
    notes = {
        f"Left out {counted(rows, 'row')} that {'seems' if rows == 1 else 'seem'} to pool others: "
        f"{left_out}. To test such rows as groups, rename them, or give keep_pooled=True "
        "(--keep-pooled).": left_out,
        f"Kept {kept}, whose numbers are not those of a total of the other rows. Remove any row "
        "that does pool others.": kept,
    }
    return [note for note, applies in notes.items() if applies]


def bound_notes(statuses: np.ndarray) -> list[str]:
    count = np.count_nonzero(np.isin(statuses, ["p-value is only a bound", "p-value of 0"]))
    if not count:
        return []
    return [
        f"In {counted(int(count), 'row')} the p-value is 0 or only a bound, and gives no standard "
        "error. Such rows may hold the clearest effects. They are in no count and in no prior."
    ]
