"""Find the rows of a table of estimates that pool other rows, as a forest plot's totals do.

They are not independent of the rest, and they are its most precise rows, so they would lead every
prior. A row is known by its whole label, so a study that has such a word in its name stays.
"""

import re
from collections.abc import Sequence

import numpy as np

from fabjax.design.columns import Table, factorize, holds_text
from fabjax.errors import InputError

_POOLING = {"total", "totals", "subtotal", "subtotals", "overall", "pooled", "combined", "summary"}
_FILLERS = {
    *("all", "sub", "grand", "weighted", "mean", "average", "estimate", "estimates", "effect"),
    *("effects", "size", "result", "results", "studies", "trials", "groups", "subgroup", "for"),
    *("of", "the", "ci", "or", "rr", "hr", "md", "smd", "rd", "es", "random", "fixed", "common"),
    *("model", "re", "fe", "reml", "dl", "iv", "mh", "d", "l", "i", "v", "m", "h", "peto"),
    *("odds", "risk", "relative", "hazard", "ratio", "difference", "prevalence", "proportion"),
    *("meta", "analysis", "sample", "population", "patients", "men", "women", "adults", "children"),
}
"""These words may stand beside one of `_POOLING`, as in Stata's "D+L Overall" and "M-H Subtotal".
"""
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


def find_pooled(table: Table, group_columns: Sequence[str]) -> tuple[np.ndarray, list[str]]:
    """Mark the rows that pool others, and list their labels.

    The labels are in the groups' columns. If those hold no text, they are in the first column, or
    level of the index, whose text differs from row to row.
    """
    own = [column for column in map(table.column, group_columns) if holds_text(column)]
    pooled, found = np.zeros(table.rows, bool), []
    for column in own or filter(holds_text, table.at_rows(np.arange(table.rows))):
        try:
            codes, labels = factorize(column)
        except InputError:  # A column of lists names nothing.
            continue
        is_pool = np.array([*(_names_a_pool(str(label)) for label in labels), False])
        others = np.count_nonzero((codes >= 0) & ~is_pool[codes])
        distinct = np.count_nonzero(~is_pool[:-1])
        if others and (own or 4 * distinct >= 3 * others):
            pooled |= is_pool[codes]
            found += labels[is_pool[:-1]].tolist()
            if not own:
                break
    return pooled, found
