"""The rows of a table of estimates that pool other rows, as the totals of a forest plot do.

They are not independent of the rest, and they are its most precise rows, so they would lead every
prior. A row is known by its whole label, so a study that has such a word in its name stays.
"""

import re
from collections.abc import Sequence

import numpy as np

from fabjax.design.columns import Table, factorize
from fabjax.errors import InputError

_POOLING = {"total", "totals", "subtotal", "subtotals", "overall", "pooled", "combined", "summary"}
_FILLERS = {
    *("all", "sub", "grand", "weighted", "mean", "average", "estimate", "estimates", "effect"),
    *("effects", "size", "result", "results", "studies", "trials", "groups", "subgroup", "for"),
    *("of", "the", "ci", "or", "rr", "hr", "md", "smd", "rd", "es", "random", "fixed", "common"),
    *("model", "re", "fe", "reml", "dl", "iv", "mh", "d", "l", "i", "v", "m", "h", "peto"),
}
"""Words that may stand beside one of `_POOLING`. Stata writes "D+L Overall" and "M-H Subtotal"."""
_OTHER_SPELLINGS = re.compile(
    r"(?:(?:random|fixed|common|equal)[ -]effects?|[rfe]e(?= model))(?: model)?(?: for .*)?"
    r"|all(?: studies| trials| groups| sites| cohorts)?|weighted (?:mean|average)|meta-?analysis"
    r"|prediction interval|(?:sub-?)?totals?(?:[:,]| [\u2013-]) .*|.* sub-?total"
)
_CITATION = re.compile(r"[(\[][^%=]*\b(?:19|20)[0-9]{2}[a-z]?[)\]]")
_ASIDE = re.compile(r"[(\[].*|[0-9.]+ ?% ?ci")


def _names_a_pool(label: str) -> bool:
    label = " ".join(label.casefold().split())
    if _CITATION.search(label):
        return False
    label = _ASIDE.sub("", label).strip()
    words = set(re.findall(r"[^\W_]+", label))
    only_pooling = words & _POOLING and words <= _POOLING | _FILLERS
    return bool(only_pooling or _OTHER_SPELLINGS.fullmatch(label))


def find_pooled(table: Table, group_columns: Sequence[str]) -> tuple[np.ndarray, list[str]]:
    """Find these rows, and their labels, in the groups' columns and in the first column of text."""
    texts = (
        name
        for name in table.names
        if table.names.count(name) == 1 and table.column(name).dtype.kind == "O"
    )
    pooled, found = np.zeros(table.rows, bool), []
    for name in filter(None, dict.fromkeys([*group_columns, next(texts, None)])):
        column = table.column(name)
        if column.dtype.kind != "O":
            continue
        try:
            codes, labels = factorize(column)
        except InputError:  # A column of lists names nothing.
            continue
        is_pool = np.array([*(_names_a_pool(str(label)) for label in labels), False])
        # Where most rows have such a label, it describes them, as "Overall" may an outcome.
        if 2 * np.count_nonzero(is_pool[codes]) <= table.rows:
            pooled |= is_pool[codes]
            found += labels[is_pool[:-1]].tolist()
    return pooled, found
