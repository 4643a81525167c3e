"""The linking model's marginal likelihood. Groups lie on the last axis, where it vectorises.

Group g has theta ~ N(coefficients' features_g, variance * relative_cov).
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fabjax.core.fusing import settle
from fabjax.core.numerics.elementary import invert_shifted, log
from fabjax.core.numerics.matrices import inverse_root
from fabjax.core.numerics.sums import greatest, product, times
from fabjax.core.variances.base import SmoothVarianceModel
from fabjax.multigroup.nodes import over_nodes, solve

POSTERIOR_NODES = 20
Model = type[SmoothVarianceModel] | None


class WhitenedGroups(NamedTuple):
    """Stacked summaries with their covariates, in the coordinates of `whitening`."""

    factor: Any
    """Of shape (k, p, groups)."""
    effects: Any
    rss: Any
    n: Any
    rank: Any
    features: Any
    """Of shape (q, groups): a row of ones if there are no covariates."""
    known: Any = None
    """As in `Summaries`. The variance is then held at 1, and there are no residuals."""


class Parameters(NamedTuple):
    coefficients: Any
    """Of shape (q, p)."""
    relative_cov: Any
    log_variance: Any
    spread: Any
    """Of the variance model, if there is one."""


class GroupSlopes(NamedTuple):
    """Each group's log-likelihood under one normal prior, and its derivatives."""

    loglik: Any
    by_mean: Any
    by_cov: Any
    by_log_level: Any
    by_log_ratio: Any
    """Of shape (nodes, groups), like `shares`."""
    shares: Any
    """The posterior probabilities of the nodes of sigma^2."""


def only(groups: WhitenedGroups, included: Array) -> WhitenedGroups:
    """Blank the other groups, so that no value of theirs, however wild, enters any arithmetic."""
    return jax.tree.map(lambda field: jnp.where(included, field, 0), groups)


def _once(groups: WhitenedGroups) -> Callable[[Array], Array]:
    """`settle`, but for one coefficient, whose products cost less to repeat than to store."""
    return settle if groups.factor.shape[1] > 1 else jnp.asarray


def deviations(groups: WhitenedGroups, coefficients: Array) -> Array:
    """z - R mean."""
    mean = product(coefficients.T[:, :, None], groups.features[:, None])
    return groups.effects - product(groups.factor, mean)[:, 0]


def predictive_cov(groups: WhitenedGroups, cov: Array) -> Array:
    """R cov R'."""
    half = _once(groups)(product(groups.factor, cov[:, :, None]))
    return product(half, groups.factor.swapaxes(0, 1))


def _nodes(
    log_variance: Array, spread: Array, groups: WhitenedGroups, model: Model
) -> tuple[Array, Array]:
    """Each group's nodes of log sigma^2 less the typical one, and their log weights."""
    if model is None:
        return jnp.zeros((1, 1), spread.dtype), jnp.zeros((1, 1), spread.dtype)
    relative = model.from_spread(jnp.ones_like(spread), spread)
    rss = groups.rss / jnp.exp(log_variance)
    return relative.log_nodes(rss, groups.n - groups.rank, POSTERIOR_NODES)


def log_likelihood(parameters: Parameters, groups: WhitenedGroups, model: Model) -> Array:
    return likelihood_and_slopes(parameters, groups, model)[0]


def slopes_by_group(
    groups: WhitenedGroups,
    coefficients: Array,
    relative_cov: Array,
    level: Array,
    log_ratios: Array,
    log_weights: Array,
) -> GroupSlopes:
    """sigma^2 is `level` times one of the ratios. `jax.grad`'s derivatives would not vectorise."""
    once = _once(groups)
    deviation = once(deviations(groups, coefficients))
    inverse, weight = jnp.exp(-log_ratios), 1 / level
    solved = solve(once(predictive_cov(groups, relative_cov)), deviation, inverse, once)
    misfit = once((groups.rss + solved.distance) * (inverse * weight))
    terms = log_weights - (groups.n * log_ratios + solved.log_det + misfit) / 2
    if len(terms) == 1:
        each, shares = terms[0], jnp.ones_like(log_ratios)
    else:
        terms = settle(terms)
        top = greatest(terms)
        shares = jnp.exp(terms - top)
        mass = over_nodes(shares)
        each = jnp.where(groups.n > 0, top + log(mass), 0)
        shares = shares * ((groups.n > 0).astype(mass.dtype) / mass)

    transposed = groups.factor.swapaxes(0, 1)
    pulls, by_cov = solved.sums(shares * inverse, inverse * weight)
    left = (groups.rss + solved.spare) * (inverse * weight)
    return GroupSlopes(
        each - groups.n * settle(jnp.log(2 * math.pi * level)) / 2,
        once(product(transposed, pulls[:, None])[:, 0]) * weight,
        once(product(once(product(transposed, by_cov)), groups.factor)) / 2,
        (over_nodes(shares * misfit) - groups.n) / 2,
        once(shares * (left - (solved.trace - len(deviation)) - groups.n) / 2),
        shares,
    )


def likelihood_and_slopes(
    parameters: Parameters, groups: WhitenedGroups, model: Model
) -> tuple[Array, Parameters]:
    coefficients, relative_cov, log_variance, spread = parameters
    at_nodes = functools.partial(_nodes, groups=groups, model=model)
    nodes, moves = jax.linearize(at_nodes, log_variance, spread)
    each = slopes_by_group(groups, coefficients, relative_cov, jnp.exp(log_variance), *nodes)

    def through_nodes(step: np.ndarray) -> Array:
        """Forwards, since the sums of a reverse derivative would not vectorise."""
        if model is None:
            return 0 * spread
        log_ratios, log_weights = moves(*step)
        return over_nodes(each.by_log_ratio * log_ratios + each.shares * log_weights).sum()

    by_level, by_spread = map(through_nodes, np.eye(2, dtype=spread.dtype))
    by_mean = (groups.features[:, None] * each.by_mean).sum(-1)
    slopes = Parameters(by_mean, each.by_cov.sum(-1), by_level + each.by_log_level.sum(), by_spread)
    return each.loglik.sum(), slopes


def weights_of(groups: WhitenedGroups, relative_cov: Array) -> tuple[Array, Array]:
    """R'M and R'M R for each group."""
    once = _once(groups)
    precision = invert_shifted(once(predictive_cov(groups, relative_cov)))[0]
    half = once(product(groups.factor.swapaxes(0, 1), precision))
    return half, once(product(half, groups.factor))


def mean_information(groups: WhitenedGroups, weights: Array) -> Array:
    """The sum of features features' (x) weights, as a matrix on the flattened coefficients."""
    size = len(groups.features) * len(weights)
    pairs = groups.features[:, None] * groups.features
    return jnp.einsum("abg,ijg->aibj", pairs, weights).reshape(size, size)


def steadied_root(information: Array, ridge: Array | float) -> Array:
    """P with P P' = (information + ridge)^-1. The ridge holds still what no group informs."""
    identity = jnp.eye(len(information), dtype=information.dtype)
    relative = 1e3 * jnp.finfo(information.dtype).eps
    return inverse_root(information + identity * (ridge + relative * information))


def solve_mean(information: Array, pulls: Array) -> Array:
    """The coefficients, from `mean_information` and the sum of features (R'M z)'."""
    root = steadied_root(information, 1e-14 * jnp.trace(information) + 1e-30)
    found = times(root, times(root.T, pulls.ravel()))
    # The root has no derivative, so this term, which is 0, carries that of the information.
    change = times(information - lax.stop_gradient(information), found)
    return (found - times(root, times(root.T, change))).reshape(pulls.shape)


def generalised_mean(groups: WhitenedGroups, relative_cov: Array) -> Array:
    """The generalised least-squares coefficients."""
    half, weights = weights_of(groups, relative_cov)
    pulls = groups.features @ product(half, groups.effects[:, None])[:, 0].T
    return solve_mean(mean_information(groups, weights), pulls)


def pooled_variance(groups: WhitenedGroups) -> Array:
    """The pooled mean square of the residuals; of the responses, where no residual is left."""
    if groups.known is not None:
        return jnp.ones((), groups.rss.dtype)
    df, rss = (groups.n - groups.rank).sum(), groups.rss.sum()
    overall = (groups.effects**2).sum() / jnp.maximum(groups.n.sum(), 1)
    return jnp.where(rss > 0, rss / jnp.maximum(df, 1), overall)
