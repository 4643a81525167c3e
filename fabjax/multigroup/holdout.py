"""Fitting each group's prior without that group, from the host.

A group's responses reach neither its prior's data nor its starting value: a leave-one-out fit
starts from the fit that leaves out the group's whole fold.
"""

import numbers
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fabjax.core.programs import Program, Progress, in_batches, map_first, take
from fabjax.core.settings import host_settings
from fabjax.core.variances import VarianceModel
from fabjax.errors import InputError, check_whole
from fabjax.multigroup.estimators import Fit, fit_groups, no_start
from fabjax.multigroup.likelihood import Groups
from fabjax.multigroup.maximum import Maximum

FOLDS = 10
LEAVE_ONE_OUT_GROUPS = 2000
BATCH = 32


class Estimation(NamedTuple):
    estimator: str = "ml"
    variances: str = "constant"
    given: VarianceModel | None = None


def check_holdout(holdout: Any) -> None:
    if isinstance(holdout, numbers.Number):
        check_whole("holdout, as a number of folds,", holdout, 2)
    elif holdout not in ("auto", "loo", "none"):
        raise InputError(
            f"holdout must be 'auto', 'loo', 'none' or a number of folds, not {holdout!r}."
        )


def choose_holdout(holdout: str | int, groups: int, coefficients: int) -> str | int:
    """Leaving one out costs groups^2 p^3, so the limit on groups falls as p^-1.5."""
    if holdout != "auto":
        return holdout if isinstance(holdout, str) else min(int(holdout), max(groups, 2))
    limit = LEAVE_ONE_OUT_GROUPS * min(4 / coefficients, 1) ** 1.5
    return "loo" if groups <= max(limit, FOLDS) else FOLDS


def fold_of(holdout: str | int, groups: int) -> np.ndarray:
    """Each group's fold. Group g lies in fold g mod the number of folds."""
    return np.arange(groups) % (holdout if isinstance(holdout, int) else groups)


def determined(groups: Groups, folds: np.ndarray) -> np.ndarray:
    """Whether the groups outside its fold determine the mean of what each group tests.

    They do not for a factor level, of the model or the covariates, that no other group has.
    """
    factor, features = groups.factor.transpose(2, 0, 1), groups.features.T
    rows = (features[:, None, :, None] * factor[:, :, None]).reshape(*factor.shape[:2], -1)
    flat = rows.reshape(-1, rows.shape[2])
    values, vectors = np.linalg.eigh(flat.T @ flat)
    seen = values > 1e-10 * values[-1]
    rows = (flat @ (vectors[:, seen] / np.sqrt(values[seen]))).reshape(*factor.shape[:2], -1)
    found = np.ones(len(folds), bool)
    # A fold holds all the information on some direction only if its leverage is at least 1.
    for fold in np.flatnonzero(np.bincount(folds, (rows**2).sum((1, 2))) > 0.999):
        own = rows[folds == fold]
        shares, vectors = np.linalg.eigh(np.tensordot(own, own, ((0, 1), (0, 1))))
        unseen = ((own @ vectors[:, shares > 1 - 1e-11]) ** 2).sum((1, 2))
        found[folds == fold] = unseen <= 1e-8 * (own**2).sum((1, 2))
    return found


def padded_count(groups: int) -> int:
    """64, 256, and then two sizes for each doubling, so that a similar table needs no compiling."""
    if groups <= 256:
        return 64 if groups <= 64 else 256
    step = 1 << (groups - 1).bit_length() - 2
    return -(-groups // step) * step


@Program
def _fit_batch(
    groups: Groups,
    batch: tuple[Array, Array, Maximum],
    count: Array,
    given: VarianceModel | None,
    *,
    estimator: str,
    variances: str,
) -> Fit:
    index = jnp.arange(len(groups.rss), dtype=jnp.int32)

    def without(job: tuple[Array, Array, Maximum]) -> Fit:
        folds, left_out, start = job
        included = (index % folds != left_out) & (groups.n > 0)
        return fit_groups(groups, included, start, estimator, variances, given)

    return map_first(without, batch, count)


class Fitter:
    """Fits of one table's whitened groups."""

    def __init__(self, groups: Groups, how: Estimation, progress: Progress | None = None) -> None:
        self.count = len(groups.rss)
        extra = padded_count(self.count) - self.count
        padded = jax.tree.map(lambda f: np.pad(f, [(0, 0)] * (f.ndim - 1) + [(0, extra)]), groups)
        with host_settings():
            self.groups = jax.device_put(padded)
        self.how, self.progress = how, progress

    def _run(self, folds: Any, left_out: np.ndarray, starts: Maximum | None = None) -> Fit:
        if starts is None:
            starts = take(take(no_start(self.groups), None), np.zeros(len(left_out), int))
        jobs = (
            np.broadcast_to(folds, left_out.shape).astype(np.int32),
            left_out.astype(np.int32),
            starts,
        )
        estimator, variances, given = self.how

        def run(batch: Any, count: Any) -> Fit:
            return _fit_batch(
                self.groups, batch, count, given, estimator=estimator, variances=variances
            )

        return in_batches(run, jobs, BATCH, "Priors", self.progress)

    def whole(self) -> Fit:
        return take(self._run(1, np.array([-1])), 0)

    def held_out(self, holdout: str | int) -> tuple[Fit, Fit]:
        """The fit to all groups, and the stacked fits for every group."""
        index = np.arange(self.count)
        if holdout == "none":
            whole = self.whole()
            return whole, take(take(whole, None), 0 * index)
        # With few groups a fold would be a single group, and its fit is the answer.
        folds = (
            int(holdout) if holdout != "loo" else self.count if self.count <= 2 * FOLDS else FOLDS
        )
        first = self._run(folds, np.arange(-1, folds))
        fits = take(first, 1 + index % folds)
        if holdout == "loo" and folds < self.count:
            fits = self._run(self.count, index, fits.maximum)
        return take(first, 0), fits
