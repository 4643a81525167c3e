"""Each group's prior, fitted without that group.

`hold_out` is the one way from whitened summaries to fitted priors. Arrays, tables, comparisons,
influence and sweeps differ only in the `Folds` and the `Fitter` that they hand to it. Only
`fit_jobs` needs JAX, so a table runs that as a compiled program, and the rest in NumPy.

A group's responses reach neither the data nor the starting value of the fit that gives its prior.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fabjax.backend.device import default_width, on_cpu
from fabjax.core.lanes import map_lanes
from fabjax.core.numerics import matrices
from fabjax.core.priors.normal import AnyPrior, Prior
from fabjax.core.summaries import Summaries
from fabjax.core.variances.discrete import START_LEVELS
from fabjax.multigroup import leave_one_out
from fabjax.multigroup.estimators import Fit, fit_groups, no_start
from fabjax.multigroup.likelihood import POSTERIOR_NODES, Parameters, WhitenedGroups
from fabjax.multigroup.maximum import Maximum
from fabjax.multigroup.mixture import Components, mixture_of, parameter_count, room_for
from fabjax.multigroup.options import Estimation
from fabjax.multigroup.whitening import LinkingData, whiten
from fabjax.tree_utils import all_finite, choose, is_concrete, namespace, repeated, take
from fabjax.type_hints import NumPyOrJax

FOLDS = 10
LEAVE_ONE_OUT_GROUPS = 2000
NO_FOLD = -1
"""A fit that leaves out this fold sees every group."""
ROUNDING = {"float64": (1e-10, 1e-11, 1e-8), "float32": (1e-5, 3e-5, 1e-3)}
"""Three shares below which information counts as none.

The first is a share of the largest information in any direction. The second is the share of a
direction's information that lies outside the fold. The third is the share of a group's own
information that lies in directions which only its fold informs.
"""


class Folds(NamedTuple):
    """Which fits are made. Fit j gives the priors of the groups in fold j."""

    of_group: NumPyOrJax
    """Each group's fold. The groups of a fold that has no fit get no prior."""
    left_out: NumPyOrJax
    """The fold that each fit leaves out, which is its own or `NO_FOLD`."""
    coarser: Folds | None = None
    """If each fold is a single group, its fit may start from that group's fit in these folds."""


class Jobs(NamedTuple):
    """Stacked fits to be made. An entry of zeros is padding."""

    left_out: NumPyOrJax
    wanted: NumPyOrJax
    start: Maximum


Fitter = Callable[[Jobs, NumPyOrJax], Fit]
"""`fit_jobs` for one table, as a function of the jobs and each group's fold."""


class HeldOut(NamedTuple):
    """Every field has an entry for each group."""

    priors: AnyPrior
    """Of whitened theta, and NaN where they are not `usable`."""
    usable: NumPyOrJax
    fits: Fit
    determined: NumPyOrJax
    """Whether the other groups determine the mean of all that the group tests."""


def choose_holdout(holdout: str | int, groups: int, coefficients: int, warm: bool) -> str | int:
    """Turn "auto" into "loo" or a number of folds, and cap a given number at the groups.

    Leaving one out costs groups^2 p^3, so the limit on groups falls as p^-1.5. It is quick only if
    its fits can start `warm` from other fits, as those of one normal do.
    """
    if holdout != "auto":
        return holdout if isinstance(holdout, str) else min(int(holdout), max(groups, 2))
    limit = warm * LEAVE_ONE_OUT_GROUPS * min(4 / coefficients, 1) ** 1.5
    return "loo" if groups <= max(limit, FOLDS) else FOLDS


def fold_count(holdout: str | int, groups: int) -> int:
    return holdout if isinstance(holdout, int) else {"loo": max(groups, 2), "none": 1}[holdout]


def variance_folds(holdout: str | int, groups: int) -> int:
    """Give the number of folds for borrowing variances, where leaving one out is always cheap."""
    chosen = "loo" if holdout == "auto" else choose_holdout(holdout, groups, 1, warm=True)
    return fold_count(chosen, groups)


def fit_bytes(groups: int, coefficients: int, how: Estimation, covariates: int = 1) -> float:
    """Give an upper estimate of the working memory of one fit."""
    nodes, parameters = 1 if how.variances == "constant" else POSTERIOR_NODES, 0
    if how.mixed:
        room = room_for(how.components, covariates, coefficients)
        nodes = len(START_LEVELS)
        parameters = (room + 2) * parameter_count(covariates, coefficients)
    of_groups = groups * (16 * (coefficients + 1) ** 2 * nodes + 12 * parameters)
    return 8 * (of_groups + 8 * coefficients**4 + 8 * parameters**2)


def folds_for(holdout: str | int, groups: int, warm: bool) -> Folds:
    """Put group g in fold g mod the number of folds. `warm` allows fits to start from others."""
    index, count = np.arange(groups, dtype=np.int32), fold_count(holdout, groups)
    # With few groups a coarser fold would be a single group, and its fit is the answer.
    staged = warm and holdout == "loo" and groups > 2 * FOLDS
    coarser = folds_for(FOLDS, groups, warm=False) if staged else None
    return Folds(index % count, np.where(count == 1, NO_FOLD, index[:count]), coarser)


def one_fold(inside: np.ndarray, held_out: bool = True) -> Folds:
    """Make a single fit, which gives the priors of the groups `inside`."""
    left_out = np.array([0 if held_out else NO_FOLD], np.int32)
    return Folds(np.where(inside, 0, 1).astype(np.int32), left_out)


def fit_jobs(
    jobs: Jobs, fold: NumPyOrJax, groups: WhitenedGroups, how: Estimation, width: int | None = None
) -> Fit:
    """Fit the linking model for each job, `width` at a time. `fold` holds each group's fold."""
    _, size, count = groups.factor.shape

    def fit(job: Jobs) -> Fit:
        return fit_groups(groups, (fold != job.left_out) & (groups.n > 0), job.start, how)

    width = width or default_width(groups, fit_bytes(count, size, how, len(groups.features)))
    return map_lanes(fit, jobs, width, jnp.asarray(jobs.wanted))


def traced_fitter(groups: WhitenedGroups, how: Estimation, width: int | None = None) -> Fitter:
    """Give the fitter that works inside `jit`, `vmap` and `grad`."""
    return functools.partial(fit_jobs, groups=groups, how=how, width=width)


def _fit_in_two_stages(
    jobs: Jobs, fold: NumPyOrJax, groups: WhitenedGroups, how: Estimation, width: int | None
) -> Fit:
    """Do as `fit_jobs`, but start from coarser folds, in a loop that compiles the fit only once.

    The first stage has all the jobs and skips most of them. An accelerator would compute them all.
    """

    def stage(start: Maximum, count: Array) -> tuple[Maximum, Fit]:
        # A start has no derivative, and that of a failed one would be NaN.
        seen = choose(count == FOLDS, lax.stop_gradient(groups), groups)
        some = Jobs(jobs.left_out, jobs.left_out < count, start)
        fits = fit_jobs(some, fold % count, seen, how, width)
        return take(lax.stop_gradient(fits.maximum), jobs.left_out % count), fits

    counts = jnp.array([FOLDS, len(jobs.left_out)], np.int32)
    return take(lax.scan(stage, jobs.start, counts)[1], -1)


def _fit_of_each_group(
    groups: WhitenedGroups, folds: Folds, fitter: Fitter, start: Maximum | None = None
) -> Fit:
    count = len(folds.left_out)
    if folds.coarser:
        start = _fit_of_each_group(groups, folds.coarser, fitter).maximum
    start = start or repeated(no_start(groups), count)
    fits = fitter(Jobs(folds.left_out, np.ones(count, bool), start), folds.of_group)
    return take(fits, namespace(folds).minimum(folds.of_group, count - 1))


def fit_whole(groups: WhitenedGroups, fitter: Fitter) -> Fit:
    """Fit the linking model to all the groups."""
    jobs = Jobs(np.array([NO_FOLD], np.int32), np.array([True]), repeated(no_start(groups), 1))
    return take(fitter(jobs, np.zeros(len(groups.n), np.int32)), 0)


def _determined(groups: WhitenedGroups, folds: NumPyOrJax, count: int) -> NumPyOrJax:
    """Tell for each group whether the other folds determine the mean of all that it tests.

    They do not if it has a factor level, in the model or the covariates, that none of them has.
    `folds` holds each group's fold, and there are `count` folds. The arrays may be NumPy or JAX.
    """
    xp = namespace(groups)
    eigh: Any = np.linalg.eigh if xp is np else matrices.eigh
    factor, features = groups.factor.transpose(2, 0, 1), groups.features.T
    if xp is not np:
        factor, features = lax.stop_gradient((factor, features))
    unseen, outside, own_share = ROUNDING[factor.dtype.name]
    rows = (features[:, None, :, None] * factor[:, :, None]).reshape(*factor.shape[:2], -1)
    flat = rows.reshape(-1, rows.shape[2])
    values, vectors = eigh(flat.T @ flat)
    seen = values > unseen * values[-1]
    flat = flat @ xp.where(seen, vectors / xp.sqrt(xp.where(seen, values, 1)), 0)
    rows = flat.reshape(rows.shape)
    leverage = (rows**2).sum((1, 2))
    by_fold = xp.bincount(folds, leverage, **{"minlength" if xp is np else "length": count})
    # A fold holds all the information on some direction only if its leverage is at least 1.
    suspects, order = (by_fold > 0.999).sum(), xp.argsort(-by_fold)

    def examine(place: Any, found: Any) -> Any:
        inside = folds == order[place]
        own = rows[inside] if xp is np else jnp.where(inside[:, None, None], rows, 0)
        shares, vectors = eigh(xp.tensordot(own, own, ((0, 1), (0, 1))))
        alone = xp.where(shares > 1 - outside, (flat @ vectors) ** 2, 0)
        return found & ~(inside & (alone.reshape(len(rows), -1).sum(1) > own_share * leverage))

    found = xp.ones(len(rows), bool)
    if xp is np:
        return functools.reduce(lambda found, j: examine(j, found), range(suspects), found)
    return lax.fori_loop(0 * suspects, suspects, examine, found)


def _priors_of(
    features: NumPyOrJax, parameters: Parameters | Components, variance: Any
) -> AnyPrior:
    """Give the priors of whitened theta, for groups that each have their own parameters."""
    if isinstance(parameters, Components):
        return mixture_of(features, parameters, variance)
    xp = namespace(parameters)
    mean = xp.einsum("qg,gqp->gp", features, parameters.coefficients)
    cov = parameters.relative_cov * xp.exp(parameters.log_variance)[:, None, None]
    return Prior(mean, cov, variance)


def hold_out(
    data: LinkingData, folds: Folds, fitter: Fitter, start: Maximum | None = None
) -> HeldOut:
    """Give each group the prior that is fitted to the groups outside its fold."""
    fits, count = _fit_of_each_group(data.groups, folds, fitter, start), len(folds.left_out)
    covered = folds.left_out[0] == NO_FOLD
    if not (is_concrete(covered) and covered):
        covered |= _determined(data.groups, folds.of_group, count + 1)
    usable = fits.usable & data.linked & covered & (folds.of_group < count)
    # Harmless numbers stand in for a failed fit's, so that no NaN reaches a gradient.
    parameters, variance = choose(usable, (fits.maximum.parameters, fits.variance), 1)
    priors = _priors_of(data.groups.features, parameters, variance)
    return HeldOut(choose(usable, priors, np.nan), usable, fits, covered)


def traced_hold_out(
    summaries: Summaries, covariates: Any, how: Estimation, holdout: str | int, width: int | None
) -> tuple[LinkingData, HeldOut]:
    """Whiten the summaries and hold each fold out, in JAX alone. `covariates` has no constant."""
    if covariates is not None:
        # Centring lets float32 tell a covariate such as a year from the constant.
        known = choose(all_finite(covariates, 1), lax.stop_gradient(covariates), jnp.nan)
        centred = covariates - jnp.nanmean(known, 0)
        covariates = jnp.column_stack([jnp.ones_like(summaries.rss), centred])
    data = whiten(summaries, covariates)
    groups, (_, size, count) = data.groups, data.groups.factor.shape
    fitter, start = traced_fitter(groups, how, width), None
    folds = folds_for(holdout, count, warm=how.uses_start(size))
    plain = how.uses_start(size) and how.variance_model is None
    if plain and holdout == "loo" and count >= leave_one_out.FEWEST_GROUPS:
        start = leave_one_out.without_each(groups, fit_bytes(count, size, how), width)
        folds = folds._replace(coarser=None)
    elif folds.coarser and on_cpu(groups):
        fitter = functools.partial(_fit_in_two_stages, groups=groups, how=how, width=width)
        folds = folds._replace(coarser=None)
    return data, hold_out(data, folds, fitter, start)
