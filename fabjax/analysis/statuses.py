"""This module puts a group's `status` into words, and computes the F statistic beside it."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from fabjax.core.procedure import Status, status_of
from fabjax.core.summaries import Summaries

UNUSABLE_PRIOR = "its prior is missing or too extreme"


def statuses(summaries: Summaries, rows: np.ndarray, varies: Any) -> np.ndarray:
    """Give each group's status in words. `varies` says whether its responses differ at all."""
    codes = status_of(summaries)
    cases = {
        "no usable rows": rows == 0,
        "single row": rows == 1,
        "nothing to test": codes == Status.NOTHING_TO_TEST,
        "constant response": (codes == Status.CONSTANT_RESPONSE) & ~np.asarray(varies),
        "no residual degrees of freedom": summaries.n == summaries.rank,
        "perfect fit": summaries.rss == 0,
    }
    return np.select(list(cases.values()), list(cases), "ok").astype(object)


def add_status(status: str, more: str) -> str:
    return more if status == "ok" else f"{status}; {more}"


def perfect_fits(statuses: Iterable[str]) -> np.ndarray:
    """Mark the groups that are fitted perfectly, which are neither adjusted nor counted.

    Their p-value is 0, but that happens by chance if the responses have few values.
    """
    return np.array([status.startswith("perfect fit") for status in statuses], bool)


def fallback_reasons(linked: Any, enough: Any, determined: Any = True) -> np.ndarray:
    """Give the reason to report if a group has no prior, from the first condition that it fails."""
    reasons = (
        "missing covariate",
        "too few other groups for a prior",
        "no other group determines part of its prior",
        "the other groups' responses are too extreme or exact for a prior",
    )
    met = np.logical_and.accumulate(np.broadcast_arrays(linked, enough, determined))
    return np.array(reasons, object)[met.sum(0)]


def f_statistics(summaries: Summaries) -> np.ndarray:
    """Give each group's F statistic. It is infinite for a perfect fit, and NaN if undefined."""
    df = summaries.n - summaries.rank
    with np.errstate(divide="ignore", invalid="ignore"):
        ratio = (summaries.effects**2).sum(-1) / summaries.rank / (summaries.rss / df)
    return np.where((df > 0) & (summaries.rank > 0), ratio, np.nan)


def residual_df(summaries: Summaries) -> np.ndarray:
    """Give each group's residual degrees of freedom, which are infinite for a known variance."""
    df = summaries.n - summaries.rank.astype(np.int64)
    return df if summaries.known is None else np.where(df > 0, np.inf, 0)
