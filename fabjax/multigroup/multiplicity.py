"""The adjustments for testing many groups, by the names that `adjust=` takes.

SciPy has BH and BY, but it refuses NaN, Storey's rule needs the same step up, and importing
`scipy.stats` takes longer than a whole analysis. The tests compare the rules with statsmodels.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np


class Adjustment(NamedTuple):
    title: str
    on_sorted: Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]
    """The adjusted p-values, from the sorted p-values, their ranks and their number.

    A family lies along the last axis, and any NaNs come last in it.
    """


def _step_up(p: np.ndarray, ranks: np.ndarray, count: np.ndarray) -> np.ndarray:
    return np.fmin.accumulate((p * count / ranks)[..., ::-1], -1)[..., ::-1]


def _step_up_under_dependence(p: np.ndarray, ranks: np.ndarray, count: np.ndarray) -> np.ndarray:
    return _step_up(p, ranks, count) * ((ranks <= count) / ranks).sum(-1, keepdims=True)


def _step_up_among_nulls(p: np.ndarray, ranks: np.ndarray, count: np.ndarray) -> np.ndarray:
    """Give the form of Storey's q-values that holds the rate in finite samples.

    The number of nulls is estimated from the p-values above 1/2, and none of those is rejected.
    """
    nulls = 2 * (1 + (p > 0.5).sum(-1, keepdims=True))
    return _step_up(np.where(p > 0.5, np.inf, p), ranks, nulls)


def _step_down(p: np.ndarray, ranks: np.ndarray, count: np.ndarray) -> np.ndarray:
    return np.maximum.accumulate(p * (count + 1 - ranks), -1)


ADJUSTMENTS = {
    "bh": Adjustment("Benjamini-Hochberg", _step_up),
    "storey": Adjustment("Storey", _step_up_among_nulls),
    "by": Adjustment("Benjamini-Yekutieli", _step_up_under_dependence),
    "holm": Adjustment("Holm", _step_down),
    "bonferroni": Adjustment("Bonferroni", lambda p, ranks, count: p * count),
    "e-bh": Adjustment("e-BH", _step_up),
}


def adjust_pvalues(p: np.ndarray, adjust: str, log_lr: np.ndarray | None = None) -> np.ndarray:
    """Adjust the p-values that are not NaN. Those along the last axis are one family.

    e-BH is Benjamini-Hochberg on 1 / LR. Without `log_lr`, as for the F-test, it works on p.
    """
    if adjust == "e-bh" and log_lr is not None:
        p = np.where(np.isnan(p), np.nan, np.exp(-np.maximum(log_lr, 0)))
    order, count = np.argsort(p), (~np.isnan(p)).sum(-1, keepdims=True)
    ranks, adjusted = np.arange(1.0, p.shape[-1] + 1), np.empty(p.shape)
    in_order = ADJUSTMENTS[adjust].on_sorted(np.take_along_axis(p, order, -1), ranks, count)
    np.put_along_axis(adjusted, order, in_order, -1)
    return np.minimum(adjusted, 1)
