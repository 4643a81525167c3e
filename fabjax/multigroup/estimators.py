"""The estimators of the linking model, by the names that `estimator=` takes."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fabjax.core.numerics.elementary import epsilon, tiny
from fabjax.core.numerics.matrices import invert_shifted
from fabjax.core.variances.base import SmoothVarianceModel
from fabjax.multigroup import likelihood, moments
from fabjax.multigroup.likelihood import Model, Parameters, WhitenedGroups
from fabjax.multigroup.maximum import Maximum, maximise
from fabjax.multigroup.mixture import fit_mixture
from fabjax.multigroup.options import Estimation, completed
from fabjax.multigroup.shrunk import shrunk_parameters
from fabjax.tree_utils import all_finite, choose

LEAST_GROUPS = 2
"""A prior needs this many groups that say something about the tested coefficients."""


class Estimator(NamedTuple):
    solve: Callable[[WhitenedGroups, Maximum, Model], Maximum]
    """The fit of the linking model, given the groups, a start and a smooth variance model."""
    by_likelihood: bool
    """If false, it needs groups of full rank and fits a variance model to the residuals."""


ESTIMATORS = {
    "ml": Estimator(maximise, True),
    "moments": Estimator(lambda groups, *_: moments.equal_moments(groups), False),
    "moments-unequal": Estimator(lambda groups, *_: moments.unequal_moments(groups), False),
}


class Fit(NamedTuple):
    maximum: Maximum
    variance: Any
    """A number or a variance model."""
    usable: Any
    """False if the groups are too few, or too degenerate, to give a prior."""
    enough: Any
    """False if the groups are too few."""


def no_start(groups: WhitenedGroups) -> Maximum:
    """Give a placeholder of the right shapes, which tells a fit to find its own start."""
    size, zero = groups.factor.shape[1], np.zeros((), groups.rss.dtype)
    square = np.zeros((size, size), zero.dtype)
    coefficients = np.zeros((len(groups.features), size), zero.dtype)
    return Maximum(Parameters(coefficients, square, zero, zero), zero, square, np.array(False))


def informative(rank: Any, size: int, estimator: str) -> Any:
    """Tell whether a group of this rank says anything that the estimator can use."""
    return rank > 0 if ESTIMATORS[estimator].by_likelihood else rank == size


def _within_rounding(covs: Array, signal: Array) -> Array:
    """Tell whether a fitted prior is small enough, beside the error variance, to be used.

    If it is not, the other groups fit almost perfectly, and the statistic would be rounding error.

    `covs` has shape (p, p, parts), and `signal` is the square of each part's mean. Both are in
    units of the error variance.
    """
    covs, signal = jax.lax.stop_gradient((covs, signal))
    trace, largest = jnp.trace(covs), 1e-2 / epsilon(signal)
    if signal.dtype == jnp.float64:
        return ((trace < largest) & (signal < largest**1.5)).all()
    # Large groups soon pass those limits in float32. But only a cov that is much wider in one
    # direction than in another loses digits, until the data themselves no longer hold the noise.
    narrowest = len(covs) / jnp.trace(invert_shifted(covs)[0])
    held = jnp.maximum(trace, signal) < largest / epsilon(signal)
    return (held & (trace < largest * narrowest)).all()


def _residuals(groups: WhitenedGroups, included: Array, variance: Array) -> tuple[Array, Array]:
    """Give the groups' rss and df. If no group has a residual, each is given this variance."""
    some = groups.rss.any()
    rss = jnp.where(some, groups.rss, jnp.where(included, variance, 0))
    return rss, jnp.where(some, groups.n - groups.rank, included)


def _variance_of(
    parameters: Parameters, groups: WhitenedGroups, included: Array, how: Estimation, joint: Model
) -> Any:
    """Give a fit's error variance, as a number or a model. A `joint` model was fitted with it."""
    variance = jnp.exp(parameters.log_variance)
    if how.given is not None:
        return completed(how.given, likelihood.pooled_variance(groups))
    if joint:
        return joint.from_spread(variance, parameters.spread)
    if model := how.variance_model:
        return model.from_residuals(*_residuals(groups, included, variance), included)
    return variance


def _shrunk(groups: WhitenedGroups, included: Array, how: Estimation, joint: Model) -> Maximum:
    """Fit the error variance to the residuals alone, and then the mean and a shrunken cov."""
    pooled = jnp.maximum(likelihood.pooled_variance(groups), tiny(groups.rss))
    start = no_start(groups)._replace(converged=jnp.array(True))
    of_variance = start._replace(parameters=start.parameters._replace(log_variance=jnp.log(pooled)))
    if joint:
        rss, df = _residuals(groups, included, pooled)
        zeros = jnp.zeros_like(rss)
        alone = WhitenedGroups(zeros[None, None], zeros[None], rss, df, zeros, zeros[None])
        of_variance = maximise(alone, no_start(alone), joint)
    variance = _variance_of(of_variance.parameters, groups, included, how, joint)
    level = jnp.exp(of_variance.parameters.log_variance)
    found = shrunk_parameters(groups, level, variance if how.given or how.variance_model else None)
    found = found._replace(spread=jnp.asarray(of_variance.parameters.spread))
    loglik = likelihood.log_likelihood(found, groups, joint)
    return Maximum(found, loglik, 0 * found.relative_cov, of_variance.converged)


def fit_groups(groups: WhitenedGroups, included: Array, start: Maximum, how: Estimation) -> Fit:
    """Fit the linking model to the included groups, from `start` if that converged.

    Nothing of the excluded groups is read.
    """
    solve, by_likelihood = ESTIMATORS[how.estimator]
    model = how.variance_model
    if model or how.mixed:  # A variance of 0 would make the likelihood unbounded.
        included = included & ((groups.rss > 0) | (groups.n == groups.rank))
    groups = likelihood.only(groups, included)
    enough = informative(groups.rank, groups.factor.shape[1], how.estimator).sum() >= LEAST_GROUPS
    usable = enough & (groups.effects.any() | groups.rss.any())
    groups = choose(usable, groups, jax.lax.stop_gradient(groups))  # Its derivative may be NaN.
    if how.mixed:
        found, variances = fit_mixture(groups, how.components)
        fitted, least = found.parameters, variances.values[0]
        signal = (fitted.coefficients**2).max((1, 2)) / least
        usable &= _within_rounding(jnp.moveaxis(fitted.cov, 0, -1) / least, signal)
        return Fit(found, variances, usable & all_finite((found, variances)), enough)
    joint = model if model and by_likelihood and issubclass(model, SmoothVarianceModel) else None
    if how.shrinks(groups.factor.shape[1]):
        found = _shrunk(groups, included, how, joint)
    else:
        found = solve(groups, jax.lax.stop_gradient(start), joint)
    parameters = found.parameters
    variance = _variance_of(parameters, groups, included, how, joint)
    signal = (parameters.coefficients**2).sum() / jnp.exp(parameters.log_variance)
    usable &= _within_rounding(parameters.relative_cov[:, :, None], signal)
    return Fit(found, variance, usable & all_finite((found.loglik, variance)), enough)
