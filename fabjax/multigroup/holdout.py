"""Each group's prior, fitted without that group.

A group's responses reach neither its prior's data nor its starting value: a leave-one-out fit
starts from the fit that leaves out the group's whole fold. Only `fit_jobs` needs JAX, so a table
runs that as a compiled program, and the rest in NumPy.
"""

import numbers
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from fabjax.core.lanes import default_width, map_lanes
from fabjax.core.priors import AnyPrior, Prior
from fabjax.core.variances.discrete import START_LEVELS
from fabjax.errors import InputError, check_whole
from fabjax.multigroup.coverage import determined
from fabjax.multigroup.estimators import Estimation, Fit, fit_groups, no_start
from fabjax.multigroup.likelihood import POSTERIOR_NODES, Parameters, WhitenedGroups
from fabjax.multigroup.maximum import Maximum
from fabjax.multigroup.mixture import Components, mixture_of, parameter_count, room_for
from fabjax.multigroup.whitening import LinkingData
from fabjax.trees import choose, namespace, repeated, take

FOLDS = 10
LEAVE_ONE_OUT_GROUPS = 2000


class Jobs(NamedTuple):
    """Stacked fits to be made. Group g lies in fold g mod `folds`."""

    folds: Any
    """With 1 nothing is held out, and with 0 the job is padding."""
    left_out: Any
    start: Maximum


Fitter = Callable[[Jobs], Fit]
"""`fit_jobs`, for one table's groups."""


class HeldOut(NamedTuple):
    """An entry for each group."""

    priors: AnyPrior
    """Of whitened theta. Harmless numbers stand in where it is not `usable`."""
    usable: Any
    fits: Fit
    determined: Any


def check_holdout(holdout: Any) -> None:
    if isinstance(holdout, numbers.Number):
        check_whole("holdout, as a number of folds,", holdout, 2)
    elif not isinstance(holdout, str) or holdout not in ("auto", "loo", "none"):
        raise InputError(
            f"holdout must be 'auto', 'loo', 'none' or a number of folds, not {holdout!r}."
        )


def choose_holdout(holdout: str | int, groups: int, coefficients: int, warm: bool) -> str | int:
    """Leaving one out costs groups^2 p^3, so the limit on groups falls as p^-1.5.

    It is quick only if its fits can start `warm`, as those of one normal do.
    """
    if holdout != "auto":
        return holdout if isinstance(holdout, str) else min(int(holdout), max(groups, 2))
    limit = warm * LEAVE_ONE_OUT_GROUPS * min(4 / coefficients, 1) ** 1.5
    return "loo" if groups <= max(limit, FOLDS) else FOLDS


def fold_count(holdout: str | int, groups: int) -> int:
    return holdout if isinstance(holdout, int) else {"loo": max(groups, 2), "none": 1}[holdout]


def fit_bytes(groups: int, coefficients: int, how: Estimation, covariates: int = 1) -> float:
    """An upper estimate of the working memory of one fit."""
    nodes, parameters = 1 if how.variances == "constant" else POSTERIOR_NODES, 0
    if how.mixed:
        room = room_for(how.components, covariates, coefficients)
        nodes, parameters = (
            len(START_LEVELS),
            (room + 2) * parameter_count(covariates, coefficients),
        )
    of_groups = groups * (16 * (coefficients + 1) ** 2 * nodes + 12 * parameters)
    return 8 * (of_groups + 8 * coefficients**4 + 8 * parameters**2)


def fit_jobs(jobs: Jobs, groups: WhitenedGroups, how: Estimation, width: int | None = None) -> Fit:
    _, size, count = groups.factor.shape
    index = jnp.arange(count, dtype=jnp.int32)

    def fit(job: Jobs) -> Fit:
        included = (index % job.folds != job.left_out) | (job.folds == 1)
        return fit_groups(groups, included & (groups.n > 0), job.start, how)

    width = width or default_width(fit_bytes(count, size, how, len(groups.features)))
    return map_lanes(fit, jobs, width, jnp.asarray(jobs.folds > 0))


def fit_whole(groups: WhitenedGroups, fitter: Fitter) -> Fit:
    return take(fitter(take(Jobs(np.int32(1), np.int32(0), no_start(groups)), None)), 0)


def fit_folds(data: LinkingData, folds: Any, fitter: Fitter, start: Maximum | None = None) -> Fit:
    """For each group, the fit without its fold. The number of folds may be traced."""
    xp, index = namespace(folds), np.arange(len(data.linked), dtype=np.int32)
    left_out = index[:folds] if xp is np else index
    start = start or repeated(no_start(data.groups), len(left_out))
    jobs = Jobs(xp.where(left_out < folds, folds, 0).astype(np.int32), left_out, start)
    return take(fitter(jobs), index % folds)


def priors_of(features: Any, parameters: Parameters | Components, variance: Any) -> AnyPrior:
    """Of whitened theta, for some groups that each have their own parameters."""
    if isinstance(parameters, Components):
        return mixture_of(features, parameters, variance)
    xp = namespace(parameters)
    mean = xp.einsum("qg,gqp->gp", features, parameters.coefficients)
    cov = parameters.relative_cov * xp.exp(parameters.log_variance)[:, None, None]
    return Prior(mean, cov, variance)


def priors_from(data: LinkingData, fits: Fit, covered: Any = True) -> HeldOut:
    """Each group's prior from its own entry in `fits`."""
    usable = fits.usable & data.linked & covered
    found = choose(usable, (fits.maximum.parameters, fits.variance), 1)
    return HeldOut(priors_of(data.groups.features, *found), usable, fits, covered)


def hold_out(data: LinkingData, holdout: str | int, fitter: Fitter, warm: bool = True) -> HeldOut:
    """`holdout` is "loo", "none" or a number of folds."""
    count = len(data.linked)
    folds = fold_count(holdout, count)
    # With few groups a fold would be a single group, and its fit is the answer.
    warm = warm and holdout == "loo" and count > 2 * FOLDS
    fits = fit_folds(data, folds, fitter, fit_folds(data, FOLDS, fitter).maximum if warm else None)
    covered = folds == 1 or determined(data.groups, np.arange(count) % folds, folds)
    return priors_from(data, fits, covered)
