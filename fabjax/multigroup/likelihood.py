"""The linking model's marginal likelihood. Groups lie on the last axis, which vectorises.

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
from jax.flatten_util import ravel_pytree

from fabjax.backend.device import on_cpu
from fabjax.backend.tuned import compute_once, log, product
from fabjax.core.numerics.elementary import cut_or_padded
from fabjax.core.numerics.matrices import inverse_root, invert_shifted
from fabjax.core.variances.base import SmoothVarianceModel
from fabjax.multigroup.nodes import over_nodes, solve
from fabjax.tree_utils import Tree

POSTERIOR_NODES = 20
ONE_PIECE = 1024
"""Up to this many groups are summed in one piece."""
BLOCK, BLOCK_WITH_NODES = 256, 192
"""Beyond that, a CPU takes this many at once, without and with a variance model."""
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
    """Of shape (q, groups). Without covariates they are one row of ones."""
    known: Any = None
    """As in `Summaries`. If it is given, the variance is 1 and there are no residuals."""


class Parameters(NamedTuple):
    coefficients: Any
    """Of shape (q, p). They map a group's features to its prior mean."""
    relative_cov: Any
    """The prior's cov divided by the typical error variance."""
    log_variance: Any
    spread: Any
    """The parameter of the variance model, if there is one."""


class GroupSlopes(NamedTuple):
    """Each group's log-likelihood under one normal prior, and its derivatives."""

    loglik: Array
    by_mean: Array
    by_cov: Array
    by_log_level: Array
    by_log_ratio: Array
    """Of shape (nodes, groups), like `shares`."""
    shares: Array
    """The posterior probabilities of the nodes of sigma^2."""


def only(groups: WhitenedGroups, included: Array) -> WhitenedGroups:
    """Blank the other groups, so that no value of theirs, however wild, enters any arithmetic."""
    return jax.tree.map(lambda field: jnp.where(included, field, 0), groups)


def total_over(
    groups: WhitenedGroups, model: Model = None
) -> Callable[[Callable[[WhitenedGroups], Tree]], Tree]:
    """Give `total(function)`, which extends a function's sums over some groups to all of them.

    A CPU takes many groups block by block and skips the padding at the end, so that one program
    fits many tables. Groups without rows must add nothing. The sums have no reverse derivative.
    """
    count, width = len(groups.n), BLOCK_WITH_NODES if model else BLOCK
    if count <= ONE_PIECE or not on_cpu(groups):
        return lambda function: function(groups)
    groups = jax.tree.map(
        lambda field: cut_or_padded(field, -(-count // width) * width, field.ndim - 1), groups
    )
    end = jnp.where(groups.n > 0, jnp.arange(len(groups.n), dtype=jnp.int32), 0).max()

    def block(first: Array) -> WhitenedGroups:
        return jax.tree.map(lambda field: lax.dynamic_slice_in_dim(field, first, width, -1), groups)

    def total(function: Callable[[WhitenedGroups], Tree]) -> Tree:
        of_block, zero = jax.jit(lambda first: function(block(first))), jnp.int32(0)
        # XLA compiles code to clear and to add each array, so all the sums lie in one.
        nothing, unravel = ravel_pytree(jax.tree.map(jnp.zeros_like, of_block.eval_shape(zero)))

        def add(state: tuple[Array, Array]) -> tuple[Array, Array]:
            first, sums = state
            return first + width, sums + ravel_pytree(of_block(first))[0]

        _, sums = lax.while_loop(lambda state: state[0] <= end, add, (zero, nothing))
        return unravel(sums)

    return total


def _once(groups: WhitenedGroups) -> Callable[[Array], Array]:
    """Give `compute_once`, unless there is one coefficient, whose products are cheap to repeat."""
    return compute_once if groups.factor.shape[1] > 1 else jnp.asarray


def deviations(groups: WhitenedGroups, coefficients: Array) -> Array:
    """Give z - R mean for each group."""
    mean = product(coefficients.T[:, :, None], groups.features[:, None])
    return groups.effects - product(groups.factor, mean)[:, 0]


def predictive_cov(groups: WhitenedGroups, cov: Array) -> Array:
    """Give R cov R' for each group."""
    half = _once(groups)(product(groups.factor, cov[:, :, None]))
    return product(half, groups.factor.swapaxes(0, 1))


def _nodes(
    log_variance: Array, spread: Array, groups: WhitenedGroups, model: Model
) -> tuple[Array, Array]:
    """Give each group's nodes, as logs of sigma^2 over its typical value, and their log weights."""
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
    """Give each group's log-likelihood and derivatives, if sigma^2 is `level` times a ratio.

    The derivatives are written out, because those of `jax.grad` would not vectorise.
    """
    once = _once(groups)
    deviation = once(deviations(groups, coefficients))
    inverse, weight = jnp.exp(-log_ratios), 1 / level
    solved = solve(once(predictive_cov(groups, relative_cov)), deviation, inverse, once)
    misfit = once((groups.rss + solved.distance) * (inverse * weight))
    terms = log_weights - (groups.n * log_ratios + solved.log_det + misfit) / 2
    if len(terms) == 1:
        each, shares = terms[0], jnp.ones_like(log_ratios)
    else:
        terms = compute_once(terms)
        top = lax.stop_gradient(terms).max(0)
        shares = jnp.exp(terms - top)
        mass = over_nodes(shares)
        each = jnp.where(groups.n > 0, top + log(mass), 0)
        shares = shares * ((groups.n > 0).astype(mass.dtype) / mass)

    transposed = groups.factor.swapaxes(0, 1)
    mean_scores, by_cov = solved.sums(shares * inverse, inverse * weight)
    left = (groups.rss + solved.squared_norm) * (inverse * weight)
    return GroupSlopes(
        each - groups.n * compute_once(jnp.log(2 * math.pi * level)) / 2,
        once(product(transposed, mean_scores[:, None])[:, 0]) * weight,
        once(product(once(product(transposed, by_cov)), groups.factor)) / 2,
        (over_nodes(shares * misfit) - groups.n) / 2,
        once(shares * (left - (solved.trace - len(deviation)) - groups.n) / 2),
        shares,
    )


def likelihood_and_slopes(
    parameters: Parameters, groups: WhitenedGroups, model: Model
) -> tuple[Array, Parameters]:
    """Give the log-likelihood of all the groups, and its gradient in the parameters."""
    coefficients, relative_cov, log_variance, spread = parameters
    at_nodes = functools.partial(_nodes, groups=groups, model=model)
    nodes, moves = jax.linearize(at_nodes, log_variance, spread)
    each = slopes_by_group(groups, coefficients, relative_cov, jnp.exp(log_variance), *nodes)

    def through_nodes(step: np.ndarray) -> Array:
        """Give the part of a derivative that comes from moving the nodes and their weights.

        It uses forward mode, because the sums of a reverse derivative would not vectorise.
        """
        if model is None:
            return 0 * spread
        log_ratios, log_weights = moves(*step)
        return over_nodes(each.by_log_ratio * log_ratios + each.shares * log_weights).sum()

    by_level, by_spread = map(through_nodes, np.eye(2, dtype=spread.dtype))
    by_mean = (groups.features[:, None] * each.by_mean).sum(-1)
    slopes = Parameters(by_mean, each.by_cov.sum(-1), by_level + each.by_log_level.sum(), by_spread)
    return each.loglik.sum(), slopes


def weights_of(groups: WhitenedGroups, relative_cov: Array) -> tuple[Array, Array]:
    """Give R'M and R'M R for each group, where M = (I + R relative_cov R')^-1."""
    once = _once(groups)
    precision = invert_shifted(once(predictive_cov(groups, relative_cov)))[0]
    half = once(product(groups.factor.swapaxes(0, 1), precision))
    return half, once(product(half, groups.factor))


def mean_information(groups: WhitenedGroups, weights: Array) -> Array:
    """Give the information about the flattened coefficients, in units of the error variance.

    It is the sum over groups of the Kronecker product of features features' and the weights.
    """
    size = len(groups.features) * len(weights)
    pairs = groups.features[:, None] * groups.features
    return jnp.einsum("abg,ijg->aibj", pairs, weights).reshape(size, size)


def steadied_root(information: Array, ridge: Array | float | None = None) -> Array:
    """Give P with P P' = (information + ridge)^-1.

    The ridge, on the diagonal, keeps a fit from moving in directions about which no group says
    anything. By default it is just above rounding error. Each diagonal entry also grows by a small
    share of itself, so that rounding cannot make a singular matrix indefinite.
    """
    ridge = 1e-14 * jnp.trace(information) + 1e-30 if ridge is None else ridge
    identity = jnp.eye(len(information), dtype=information.dtype)
    relative = 1e3 * jnp.finfo(information.dtype).eps
    return inverse_root(information + identity * (ridge + relative * information))


def solve_by_root(information: Array, root: Array, scores: Array) -> Array:
    """Solve information @ x = scores, given P with P P' the inverse of the information."""
    found = root @ (root.T @ scores)
    # The root has no derivative, so this term, which is 0, carries that of the information.
    change = (information - lax.stop_gradient(information)) @ found
    return found - root @ (root.T @ change)


def solve_mean(information: Array, mean_scores: Array) -> Array:
    """Solve for the coefficients, given `mean_information` and the sum of features (R'M z)'."""
    root = steadied_root(information)
    return solve_by_root(information, root, mean_scores.ravel()).reshape(mean_scores.shape)


def generalised_mean(groups: WhitenedGroups, half: Array, weights: Array) -> Array:
    """Give the generalised least-squares coefficients, from the results of `weights_of`."""
    mean_scores = groups.features @ product(half, groups.effects[:, None])[:, 0].T
    return solve_mean(mean_information(groups, weights), mean_scores)


def pooled_variance(groups: WhitenedGroups) -> Array:
    """Give the pooled mean square of the residuals, or of the responses if no residual is left."""
    if groups.known is not None:
        return jnp.ones((), groups.rss.dtype)
    df, rss = (groups.n - groups.rank).sum(), groups.rss.sum()
    overall = (groups.effects**2).sum() / jnp.maximum(groups.n.sum(), 1)
    return jnp.where(rss > 0, rss / jnp.maximum(df, 1), overall)
