"""These are the adjustments for testing many groups, by the names that `adjust=` takes.

SciPy has the two step-up rules, but importing `scipy.stats` takes longer than a whole analysis.
The tests compare all four rules on p-values with SciPy and statsmodels.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np


class Adjustment(NamedTuple):
    title: str
    on_sorted: Callable[[np.ndarray, np.ndarray], np.ndarray]
    """This gives the adjusted p-values, from the sorted p-values and their ranks."""


def _step_up(p: np.ndarray, ranks: np.ndarray) -> np.ndarray:
    return np.minimum.accumulate((p * len(p) / ranks)[::-1])[::-1]


ADJUSTMENTS = {
    "bh": Adjustment("Benjamini-Hochberg", _step_up),
    "by": Adjustment(
        "Benjamini-Yekutieli", lambda p, ranks: _step_up(p, ranks) * (1 / ranks).sum()
    ),
    "holm": Adjustment("Holm", lambda p, ranks: np.maximum.accumulate(p * ranks[::-1])),
    "bonferroni": Adjustment("Bonferroni", lambda p, ranks: p * len(p)),
    "e-bh": Adjustment("e-BH", _step_up),
}


def adjust_pvalues(p: np.ndarray, adjust: str, log_lr: np.ndarray | None = None) -> np.ndarray:
    """Adjust the p-values that are not NaN, as one family.

    e-BH is Benjamini-Hochberg on 1 / LR. Without `log_lr`, as for the F-test, it works on p.
    """
    if adjust == "e-bh" and log_lr is not None:
        p = np.where(np.isnan(p), np.nan, np.exp(-np.maximum(log_lr, 0)))
    order = np.argsort(p)[: np.count_nonzero(~np.isnan(p))]
    adjusted = np.full(len(p), np.nan)
    adjusted[order] = ADJUSTMENTS[adjust].on_sorted(p[order], np.arange(1.0, len(order) + 1))
    return np.minimum(adjusted, 1)
