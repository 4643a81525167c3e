"""Find the rows of a table of estimates that pool other rows, as a forest plot's totals do.

They are not independent of the rest, and they are its most precise rows, so they would lead every
prior. A row is known by its whole label and by its numbers, so a group called Combined stays.
"""

import re
from collections.abc import Sequence

import numpy as np

from fabjax.design.columns import Table
from fabjax.design.values import coded_columns, holds_text
from fabjax.messages import counted, listed

_POOLING = {"total", "totals", "subtotal", "subtotals", "overall", "pooled", "combined", "summary"}
_FILLERS = {
    *("all", "sub", "grand", "weighted", "mean", "average", "estimate", "estimates", "effect"),
    *("effects", "size", "result", "results", "studies", "trials", "groups", "subgroup", "for"),
    *("of", "the", "ci", "or", "rr", "hr", "md", "smd", "rd", "es", "random", "fixed", "common"),
    *("model", "re", "fe", "reml", "dl", "iv", "mh", "d", "l", "i", "v", "m", "h", "peto"),
    *("odds", "risk", "relative", "hazard", "ratio", "difference", "prevalence", "proportion"),
    *("meta", "analysis", "sample", "population", "patients", "men", "women", "adults", "children"),
}
"""Words that may stand beside one of `_POOLING`, as in Stata's "D+L Overall"."""
_OTHER_SPELLINGS = re.compile(
    r"(?:(?:random|fixed|common|equal)[ -]effects?|[rfe]e(?= model))"
    r"(?: (?:reml|ml|dl))?(?: model| meta-?analysis| estimate)?(?: for .*)?"
    r"|all(?: studies| trials| groups| sites| cohorts| patients)?|weighted (?:mean|average)"
    r"|meta-?analysis|prediction interval|theta|subgroup, (?:dl|iv|mh|reml)"
    r"|(?:sub-?)?totals?(?:[:,]| [\u2013-]) .*|.* sub-?total"
)
_CITATION = re.compile(r"^[^%=]*(?:\b(?:19|20)[0-9]{2}[a-z]?\b|\[[0-9]+\])")
_ASIDE = re.compile(r"[(\[].*|[0-9.]+ ?% ?ci|,? i(?:2|\u00b2|-squared) ?=.*|[\u00b9\u00b2\u00b3*]")


def _names_a_pool(label: str) -> bool:
    folded = " ".join(label.casefold().split())
    if label == "ALL" or _CITATION.search(folded):  # ALL is a leukaemia.
        return False
    folded = _ASIDE.sub("", folded).strip()
    words = set(re.findall(r"[^\W_]+", folded))
    only_pooling = words & _POOLING and words <= _POOLING | _FILLERS
    return bool(only_pooling or _OTHER_SPELLINGS.fullmatch(folded))


def pooling_labels(table: Table, group_columns: Sequence[str]) -> np.ndarray:
    """Give each row's label if it names a pool, and otherwise "".

    The labels are in the groups' columns. If those hold no text, they are in the first column, or
    level of the index, whose text differs from row to row.
    """
    own = [column for column in map(table.column, group_columns) if holds_text(column)]
    found = np.full(table.rows, "", object)
    columns = own or filter(holds_text, table.at_rows(np.arange(table.rows)))
    for _, codes, labels in coded_columns(columns):
        is_pool = np.array([*(_names_a_pool(str(label)) for label in labels), False])
        others = np.count_nonzero((codes >= 0) & ~is_pool[codes])
        distinct = np.count_nonzero(~is_pool[:-1])
        if others and (own or 4 * distinct >= 3 * others):
            rows: np.ndarray = is_pool[codes]
            found[rows] = labels.take(codes[rows])
            if not own:
                break
    return found


def _is_pool_of(
    value: float, error: float, values: np.ndarray, errors: np.ndarray, slack: float
) -> bool:
    """Tell whether an estimate and its error are those of a sum or an average of these others.

    `slack` allows for rounding, and for the ways of pooling. It is a share of the error.
    """
    summed = abs(values.sum() - value) <= max(slack * error, abs(value) / 1000)
    if summed and 0.7 < error / np.hypot.reduce(errors) < 1.4:
        return True
    if len(values) > 1 and np.allclose(errors, error, rtol=0.02, atol=0):
        return False
    if error < 0.7 * errors.min():
        return bool(values.min() - error <= value <= values.max() + error)
    # The average is that of fixed effects, or of DerSimonian and Laird, or near a plain mean.
    weights, others = errors**-2, len(values) - 1
    fixed = np.average(values, weights=weights)
    excess = max(float(weights @ (values - fixed) ** 2) - others, 0)
    spread = excess / (weights.sum() - weights @ weights / weights.sum()) if others else 0
    random, precision = np.average(values, weights=1 / (errors**2 + spread), returned=True)
    means = fixed, random, values.mean()
    most = max(1 / float(precision), float(values.var()) / max(others, 1)) ** 0.5
    between = min(means) - slack * error <= value <= max(means) + slack * error
    return bool(between and error < (0.8 + 3.5 * slack) * most)


def find_pooled(labels: np.ndarray, values: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """Mark the rows that have one of `pooling_labels`, and numbers that bear it out.

    A row may pool all the ordinary rows, or those up to the next such label above or below it.
    One that has no numbers is a heading, and counts too.
    """
    named = labels != ""
    known = np.isfinite(values) & np.isfinite(errors) & (errors > 0)
    ordinary, pooled = known & ~named, named & ~known
    blocks = np.cumsum(named)
    for row in np.flatnonzero(named & known):
        # Several pooled rows may stand together, so a block is that of the nearest ordinary row.
        nearest = [*blocks[:row][ordinary[:row]][-1:], *blocks[row:][ordinary[row:]][:1]]
        error, label = errors[row], labels[row].casefold()
        # A word such as Theta may well name a group, whereas "Total (95% CI)" hardly does.
        slack = 0.1 if label.isalpha() and label not in ("subtotal", "pooled") else 0.5
        if "prediction" in label:  # It has the centre of an average, but is wider.
            error = errors[ordinary].min(initial=error) / 2
        choices = [ordinary & (blocks == block) for block in nearest] + [ordinary] * bool(nearest)
        pooled[row] = any(
            _is_pool_of(values[row], error, values[members], errors[members], slack)
            for members in choices
        )
    return pooled


def pooled_notes(labels: np.ndarray, pooled: np.ndarray) -> list[str]:
    """Say which of the rows that are labelled like a pool were left out, and which were kept."""
    notes = []
    if left_out := [repr(label) for label in labels[pooled]]:
        notes.append(
            f"Left out {counted(len(left_out), 'row')} that seem{'s' * (len(left_out) == 1)} to "
            f"pool others: {listed(sorted(set(left_out)))}. To test such rows as groups, rename "
            "them, or give keep_pooled=True (--keep-pooled)."
        )
    if kept := {repr(label) for label in labels[~pooled] if label}:
        notes.append(
            f"Kept {listed(sorted(kept))}, whose numbers are not those of a total of the other "
            "rows. Remove any row that does pool others."
        )
    return notes
