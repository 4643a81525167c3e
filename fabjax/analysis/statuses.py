"""Put a group's `status` into words. No number is ever read back from those words."""

import numpy as np
from numpy.typing import ArrayLike

from fabjax.core.summaries import Summaries

UNUSABLE_PRIOR = "its prior is missing or too extreme"


def statuses(summaries: Summaries, rows: np.ndarray, constant: np.ndarray) -> np.ndarray:
    """Say what each group's own rows do to its tests. The first case that applies is given."""
    cases = {
        "no usable rows": rows == 0,
        "single row": rows == 1,
        "nothing to test": summaries.rank == 0,
        "constant response": constant,
        "no residual degrees of freedom": summaries.n == summaries.rank,
        "perfect fit": summaries.rss == 0,
    }
    return np.select(list(cases.values()), list(cases), "ok").astype(object)


def add_status(status: np.ndarray, where: np.ndarray, more: str | np.ndarray) -> None:
    """Add a remark to the status of some groups, in place. `more` is one for all, or for each."""
    earlier = np.where(status[where] == "ok", "", status[where] + "; ")
    status[where] = earlier + (more if isinstance(more, str) else more[where])


def fallback_reasons(
    linked: ArrayLike, enough: ArrayLike, determined: ArrayLike = True
) -> np.ndarray:
    """Give the reason to report if a group has no prior, from the first condition that it fails."""
    reasons = (
        "missing covariate",
        "too few other groups for a prior",
        "no other group determines part of its prior",
        "the other groups' responses are too extreme or exact for a prior",
    )
    met = np.logical_and.accumulate(np.broadcast_arrays(linked, enough, determined))
    return np.array(reasons, object)[met.sum(0)]
