"""These are the estimators of the linking model, by the names that `estimator=` takes."""

import dataclasses
import numbers
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fabjax.core.checks import is_concrete
from fabjax.core.numerics.elementary import epsilon, invert_shifted
from fabjax.core.variances import VARIANCE_MODELS, FoldedNormal, VarianceModel
from fabjax.core.variances.base import SmoothVarianceModel
from fabjax.errors import InputError, check_choice, check_whole
from fabjax.multigroup import likelihood, moments
from fabjax.multigroup.likelihood import Parameters, WhitenedGroups
from fabjax.multigroup.maximum import Maximum, maximise
from fabjax.multigroup.mixture import fit_mixture, parameter_count
from fabjax.tree_utils import all_finite, choose

LEAST_GROUPS = 2
"""A prior needs this many groups that say something about the tested coefficients."""
MOST_TESTED = 60
"""This is the largest number p of coefficients that a table or a sweep may test.

The linking model's cov has p (p + 1) / 2 free entries, and their information matrix has the square
of that number.
"""
MOST_COMPONENTS, MOST_PARAMETERS = 20, 4000
"""These limit a mixture, because its fit factorises a matrix with a row for each parameter."""


class Estimator(NamedTuple):
    solve: Callable[[WhitenedGroups, Maximum, Any], Maximum]
    """This fits the linking model, given the groups, a start and a smooth variance model."""
    by_likelihood: bool
    """If this is false, it needs groups of full rank and fits a variance model to the residuals."""


ESTIMATORS = {
    "ml": Estimator(maximise, True),
    "moments": Estimator(lambda groups, *_: moments.equal_moments(groups), False),
    "moments-unequal": Estimator(lambda groups, *_: moments.unequal_moments(groups), False),
}


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Estimation:
    """These are the checked options that say how the linking model is estimated."""

    estimator: str = dataclasses.field(default="ml", metadata={"static": True})
    variances: str = dataclasses.field(default="constant", metadata={"static": True})
    """This is the name of the variance model to estimate."""
    given: VarianceModel | None = None
    """This is the variance model, if its parameters are given."""
    components: int | str = dataclasses.field(default=1, metadata={"static": True})

    @property
    def mixed(self) -> bool:
        return self.components != 1


class Fit(NamedTuple):
    maximum: Maximum
    variance: Any
    """This is a number or a variance model."""
    usable: Any
    """This is false if the groups are too few, or too degenerate, to give a prior."""
    enough: Any
    """This is false if the groups are too few."""


def check_components(components: Any) -> int | str:
    if isinstance(components, str) and components == "auto":
        return components
    if not isinstance(components, numbers.Number):
        raise InputError(f"components must be 'auto' or a number, not {components!r}.")
    check_whole("components", components, 1, MOST_COMPONENTS)
    return int(components)  # type: ignore[call-overload]


def check_learner(variances: Any, components: Any) -> None:
    """Refuse the options that do not apply when a function of the user's makes the whole prior."""
    for name, value, usual in (("variances", variances, "constant"), ("components", components, 1)):
        if not isinstance(value, str | numbers.Number) or value != usual:
            raise InputError(f"Your estimator makes the whole prior, so leave out {name}.")


def check_known_variances(variances: Any) -> None:
    if not isinstance(variances, str) or variances != "constant":
        raise InputError("The standard errors are taken as known, so leave out variances.")


def check_room(how: Estimation, covariates: int, size: int) -> None:
    """Refuse a mixture that has too many parameters to fit."""
    each = parameter_count(covariates, size)
    if how.mixed and isinstance(how.components, int) and how.components * each > MOST_PARAMETERS:
        raise InputError(
            f"{how.components} components would have {how.components * each:,} parameters, and "
            f"the limit is {MOST_PARAMETERS:,}. Ask for fewer, or for components='auto'."
        )


def check_estimation(estimator: Any, variances: Any, components: Any = 1) -> Estimation:
    if callable(estimator):
        raise InputError(
            "A function as estimator gives held-out priors, and no one model. It works in "
            "multigroup_test, held_out_priors and sweep."
        )
    check_choice("estimator", estimator, ESTIMATORS)
    if (components := check_components(components)) != 1:
        if estimator != "ml":
            raise InputError(f"components needs estimator='ml', not {estimator!r}.")
        if not isinstance(variances, str) or variances != "constant":
            raise InputError("With components the mixture fits its own variances: leave those out.")
        return Estimation(components=components)
    if not isinstance(variances, VarianceModel):
        check_choice("variances", variances, ("constant", *VARIANCE_MODELS))
        return Estimation(estimator, variances)
    if not is_concrete(variances):
        return Estimation(estimator, "constant", variances)
    try:
        given = jax.tree.map(lambda leaf: np.asarray(leaf, float), variances)
        finite = all_finite(given)
    except (TypeError, ValueError):
        finite = False
    problem = _completed(given, 1.0).problem() if finite else "variances needs finite parameters"
    if problem:
        raise InputError(f"{problem}.")
    return Estimation(estimator, "constant", given)


def _completed(given: VarianceModel, pooled: Any) -> VarianceModel:
    """Give a `FoldedNormal` that has no scale the pooled variance as its scale."""
    return (
        given.scaled(pooled) if isinstance(given, FoldedNormal) and given.scale is None else given
    )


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


def fit_groups(groups: WhitenedGroups, included: Array, start: Maximum, how: Estimation) -> Fit:
    """Fit the linking model to the included groups, from `start` if that converged.

    Nothing of the excluded groups is read.
    """
    solve, by_likelihood = ESTIMATORS[how.estimator]
    model, given = VARIANCE_MODELS.get(how.variances), how.given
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
    found = solve(groups, jax.lax.stop_gradient(start), joint)
    parameters = found.parameters
    variance: Any = jnp.exp(parameters.log_variance)
    if given is not None:
        variance = _completed(given, likelihood.pooled_variance(groups))
    elif joint:
        variance = joint.from_spread(variance, parameters.spread)
    elif model:
        # Where no group has a residual, each is given the fitted constant variance.
        rss = jnp.where(groups.rss.any(), groups.rss, variance)
        df = jnp.where(groups.rss.any(), groups.n - groups.rank, 1)
        variance = model.from_residuals(rss, df, included)
    signal = (parameters.coefficients**2).sum() / jnp.exp(parameters.log_variance)
    usable &= _within_rounding(parameters.relative_cov[:, :, None], signal)
    return Fit(found, variance, usable & all_finite((found.loglik, variance)), enough)
