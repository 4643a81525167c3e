"""Turn a table with one estimate in each row into summaries.

Its columns may not be what they were taken for. A name that plainly says so is an error, since the
p-values would be wrong. Weaker signs get a note.
"""

import re
from typing import NamedTuple

import numpy as np

from fabjax.core.summaries import Summaries
from fabjax.design.build import Design, rows_to_keep
from fabjax.design.coding import Coding, FormulaCoding
from fabjax.design.columns import Table
from fabjax.design.grouping import Group, Grouping, find_groups, without_rows
from fabjax.design.matrices import build_covariates
from fabjax.design.pooled_rows import find_pooled, pooled_notes, pooling_labels
from fabjax.design.published import PublishedLoader, last_units
from fabjax.design.reduction import ScaledSummaries
from fabjax.design.standard_errors import EstimateRows, Precision, confidence_of, read_rows
from fabjax.design.values import factorize
from fabjax.design.variables import Loader
from fabjax.errors import InputError
from fabjax.messages import counted
from fabjax.tree_utils import take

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


class Estimates(NamedTuple):
    design: Design
    """A row for each group that can be tested."""
    reduced: ScaledSummaries
    faults: np.ndarray
    """Each group's status: "ok", or why it cannot be tested."""
    confidence: float | None
    """The level of the limits, if there are any."""


def read_estimates(
    data: object,
    estimate: str,
    precision: Precision,
    group: Group | None,
    null: float | None,
    linking: str | None,
    like: Coding | None = None,
) -> Estimates:
    """Read a table of estimates into a design, summaries and a status for each group.

    `null` is on the scale that is tested, and is 0 if it is None.
    """
    table = Table.of(data)
    notes: list[str] = []
    groups = _unnamed_groups(table, notes) if group is None else find_groups(table, group)
    reasons = {f"missing {name}": absent for name, absent in groups.missing.items()}
    _refuse_other_uncertainties(precision.standard_error or "")
    named = np.full(table.rows, "")
    if not precision.keep_pooled:
        named = pooling_labels(table, groups.columns)
    trying = PublishedLoader(table, rows_to_keep(reasons, table.rows)[0], named != "")
    precision = precision._replace(confidence=confidence_of(estimate, precision, trying, notes))
    if (named != "").any():
        tried = read_rows(estimate, precision, null or 0.0, trying)
        reasons["pools other rows"] = find_pooled(named, tried.values, tried.errors)
        notes += pooled_notes(named, reasons["pools other rows"])
    loader = PublishedLoader(table, rows_to_keep(reasons, table.rows)[0])
    is_default, null = null is None and not precision.ratio, null or 0.0
    rows = read_rows(estimate, precision, null, loader)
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
        _refuse_ratios(estimate, rows.typed[kept])
    notes += _bound_notes(rows.statuses[labelled]) if precision.pvalue else []
    plain = Loader(table)
    covariates, blur = build_covariates(linking, plain, groups, like.linking if like else None)
    notes = [*table.notes, *groups.notes, *loader.notes, *plain.notes, *notes]
    name = f"log({estimate})" if precision.ratio else estimate
    design = Design(
        response=name, group=groups.columns, y=rows.values[kept], matrix=np.ones((kept.sum(), 1)),
        names=(name,), codes=groups.codes[kept], labels=groups.labels,
        covariates=covariates.values, covariate_names=covariates.names, covariate_blur=blur,
        kept=kept, table_rows=np.flatnonzero(kept), dropped=dropped,
        notes=tuple(dict.fromkeys(notes)), coding=Coding(FormulaCoding(), covariates.coding),
    )  # fmt: skip
    order = np.empty(len(groups.labels), np.intp)
    order[groups.codes[labelled]] = np.flatnonzero(labelled)
    own = take(rows, order)
    reduced = _summaries(kept[order], own, null)
    return Estimates(design, reduced, own.statuses, precision.confidence)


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


def _summaries(usable: np.ndarray, own: EstimateRows, null: float) -> ScaledSummaries:
    """Give the summaries of regressions that would have these estimates and standard errors.

    An estimated standard error is part of the response, so it must stay out of the factor R.
    """
    effect, errors = np.where(usable, own.values - null, 0), np.where(usable, own.errors, 1)
    df, size = own.df, own.size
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


def _words(name: str) -> set[str]:
    """Split a name such as oddsRatio_2 into its words."""
    words = re.findall(r"[a-z]+[0-9]*", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower())
    return {*words, *(word.rstrip("0123456789") for word in words)}


def _is_logarithm(name: str) -> bool:
    words = _words(name)
    return bool(words & _LOGARITHMS) or any(re.fullmatch("(log|ln)(or|rr|hr)", w) for w in words)


def _refuse_ratios(name: str, estimates: np.ndarray) -> None:
    """Stop if the default null of 0 would be used for what are named as ratios."""
    if estimates.min() > 0 and _PLAIN_RATIO.match(name.lower()) and not _is_logarithm(name):
        raise InputError(
            f"{name!r} is named like a ratio, and is always positive, so the default null of 0 "
            "cannot hold. Give ratio=True (--ratio) to test its logarithm. A standard error must "
            "then be that of the logarithm. If it is no ratio, give null=0 (--null 0)."
        )


def _refuse_other_uncertainties(name: str) -> None:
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


def _row_notes(estimate: str, precision: Precision, null: float, rows: EstimateRows) -> list[str]:
    """Give the notes on some rows that can all be tested."""
    notes = []
    if precision.ratio and _is_logarithm(estimate):
        notes.append(f"{estimate!r} is named like a logarithm. If it is one, leave out ratio.")
    if precision.pvalue and null == 1 and not precision.ratio:
        notes.append(
            "The p-values were taken to be against 0, though the null is 1. For odds, risk or "
            "hazard ratios, give ratio=True (--ratio)."
        )
    if rows.limits is not None:
        notes += _symmetry_notes(rows.typed, rows.limits, precision.ratio)
    if null == 0 and not precision.ratio and _may_be_ratios(estimate, rows):
        notes.append(
            f"Every {estimate!r} is positive, as a ratio would be, yet the null is 0. For odds, "
            f"risk or hazard ratios, ratio=True (--ratio) tests log({estimate}). A standard error "
            "must then be that of the logarithm."
        )
    return notes


def _may_be_ratios(name: str, rows: EstimateRows) -> bool:
    """Tell whether the estimates and their limits are positive, with a further sign of a ratio.

    That is their name, or else values on both sides of 1 that are many standard errors from 0.
    """
    estimates, limits = rows.values, rows.limits
    if estimates.min() < 0 or _is_logarithm(name) or (limits is not None and limits.min() < 0):
        return False
    words = _words(name)
    named = bool(words & _RATIOS) or any(word.endswith("ratio") for word in words)
    about_one = 2 / 3 < np.median(estimates) < 3 / 2 and estimates.min() < 1 < estimates.max()
    far_from_zero = len(estimates) > 2 and np.median(estimates / rows.errors) > 4
    return bool(named or (about_one and far_from_zero and not words & _DIFFERENCES))


def _symmetry_notes(estimates: np.ndarray, limits: np.ndarray, ratio: bool) -> list[str]:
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


def _bound_notes(statuses: np.ndarray) -> list[str]:
    count = np.count_nonzero(np.isin(statuses, ["p-value is only a bound", "p-value of 0"]))
    if not count:
        return []
    return [
        f"In {counted(int(count), 'row')} the p-value is 0 or only a bound, and gives no standard "
        "error. Such rows may hold the clearest effects. They are in no count and in no prior."
    ]
