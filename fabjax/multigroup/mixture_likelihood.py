"""A mixture's marginal likelihood, with weak penalties that keep its maximum interior.

theta is 0, or comes from a wide normal about 0, or from one of the components. sigma^2 is one of
a few values, whatever theta is, and the residuals say how many it needs. In the units used here a
typical group has sigma^2 = 1 and R'R = I.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from fabjax.backend.tuned import compute_once
from fabjax.core.numerics.elementary import cut_or_padded, tiny
from fabjax.core.numerics.matrices import cholesky, invert_positive
from fabjax.core.score.weights import LOG_ZERO, has_weight
from fabjax.core.variances import DiscreteVariance
from fabjax.multigroup.ascent import symmetric_basis
from fabjax.multigroup.likelihood import GroupSlopes, WhitenedGroups, slopes_by_group
from fabjax.tree_utils import choose, take

NULL, WIDE, FIRST = 0, 1, 2
"""The indices of the parts. The components come from FIRST on."""
LEAST_WIDE = 4.0
"""The wide part has at least this variance, so that it cannot stand in for the null."""
BARRIER = 0.25
"""The penalty holds this multiple of log det cov, so that no component shrinks to a point."""
VARIANCE_COST = 2.0
"""A further value of sigma^2 must add this much to the residuals' log-likelihood, as under AIC."""
EM_STEPS = 30


class Data(NamedTuple):
    groups: WhitenedGroups
    floor: Array
    """Every variance exceeds this. Otherwise a group that fits almost perfectly gets its own."""
    constant: Array
    """If true, only the first value of the variance is in use, which is far quicker."""


class Free(NamedTuple):
    """The unconstrained parameters. Only the first `count` components are in use."""

    coefficients: Array
    """Of shape (components, q, p)."""
    roots: Array
    """A component's cov is root root'."""
    wide: Array
    """The wide part has the variance LEAST_WIDE + exp(wide)."""
    logits: Array
    """For the weights of all the parts, the null and the wide one included."""
    levels: Array
    """The values of sigma^2 are floor + exp(levels)."""
    level_logits: Array
    """For the weights of the values of sigma^2."""


class Parts(NamedTuple):
    """The distribution that a `Free` stands for, with the parts on a leading axis."""

    coefficients: Array
    cov: Array
    log_weights: Array
    variances: Array
    variance_log_weights: Array


class Evaluation(NamedTuple):
    """Each group's log-likelihood and its derivatives. Groups lie on the last axis."""

    loglik: Array
    slopes: Parts
    """The derivatives in `log_weights` are the parts' posterior probabilities."""
    mean_scores: Array
    """The derivative in each part's mean, if the group were known to belong to it."""


def in_use(free: Free, count: Array) -> Array:
    return jnp.arange(len(free.logits), dtype=count.dtype) < FIRST + count


def parts_of(free: Free, count: Array, data: Data) -> Parts:
    identity = jnp.eye(free.roots.shape[1], dtype=data.floor.dtype)
    unused = data.constant & (np.arange(len(free.levels)) > 0)
    fixed = jnp.stack([0 * identity, (LEAST_WIDE + jnp.exp(free.wide)) * identity])
    return Parts(
        jnp.pad(free.coefficients, [(FIRST, 0), (0, 0), (0, 0)]),
        jnp.concatenate([fixed, free.roots @ free.roots.mT]),
        jax.nn.log_softmax(jnp.where(in_use(free, count), free.logits, LOG_ZERO)),
        data.floor + jnp.exp(free.levels)
        if data.groups.known is None
        else jnp.ones_like(free.levels),
        jax.nn.log_softmax(jnp.where(unused, LOG_ZERO, free.level_logits)),
    )


def penalty(free: Free, parts: Parts, count: Array) -> Array:
    """Give the log of a weak prior on the parameters.

    It has one pseudo-count for each weight, and heavy-tailed terms for the components' covs, the
    wide part's variance and the values of sigma^2.
    """
    used = in_use(free, count)
    cov = parts.cov[FIRST:].transpose(1, 2, 0)
    both = jnp.stack([cov, cov + np.eye(len(cov), dtype=cov.dtype)[:, :, None]], -1)
    log_dets = jnp.log(invert_positive(both, tiny(cov) ** 0.5)[1]).sum(0)
    return (
        jnp.where(used, parts.log_weights, 0).sum()
        + jnp.where(has_weight(parts.variance_log_weights), parts.variance_log_weights, 0).sum()
        + BARRIER * jnp.where(used[FIRST:], log_dets[:, 0] - 2 * log_dets[:, 1], 0).sum()
        - jnp.log1p((free.wide / 2 - 1) ** 2)
        - jnp.log1p(free.levels**2).sum()
    )


def under_normal(
    groups: WhitenedGroups, parts: Parts, coefficients: Array, cov: Array
) -> GroupSlopes:
    """Give each group's log-likelihood and derivatives under one normal and the parts' sigma^2."""

    def with_first(count: int) -> GroupSlopes:
        nodes = jnp.log(parts.variances[:count, None]), parts.variance_log_weights[:count, None]
        found = slopes_by_group(groups, coefficients, cov, jnp.ones((), cov.dtype), *nodes)
        by_node = jnp.broadcast_arrays(found.by_log_ratio, found.shares)
        by_log_ratio, shares = (cut_or_padded(each, most, 0) for each in by_node)
        return found._replace(by_log_ratio=by_log_ratio, shares=shares)

    most, several = len(parts.variances), has_weight(parts.variance_log_weights[1])
    return lax.cond(several, lambda: with_first(most), lambda: with_first(1))


@jax.jit
def evaluate(parts: Parts, groups: WhitenedGroups) -> Evaluation:
    """Give each group's log-likelihood and derivatives under the whole mixture."""
    of_normal = jax.jit(lambda normal: under_normal(groups, parts, *normal))

    def of_part(part: tuple[Array, tuple[Array, Array]]) -> GroupSlopes:
        log_weight, normal = part
        blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(of_normal, normal))
        return lax.cond(has_weight(log_weight), of_normal, lambda _: blank, normal)

    each = lax.map(of_part, (parts.log_weights, (parts.coefficients, parts.cov)))
    terms = jnp.where(has_weight(parts.log_weights[:, None]), each.loglik, LOG_ZERO)
    terms = compute_once(terms + parts.log_weights[:, None])
    top = lax.stop_gradient(terms.max(0))
    shares = compute_once(jnp.exp(terms - top))
    mass = shares.sum(0)
    shares = compute_once(jnp.where(groups.n > 0, shares / mass, 0))
    slopes = Parts(
        (shares[:, None] * each.by_mean)[:, None] * groups.features[:, None],
        shares[:, None, None] * each.by_cov,
        shares,
        (shares[:, None] * each.by_log_ratio).sum(0) / parts.variances[:, None],
        (shares[:, None] * each.shares).sum(0),
    )
    return Evaluation(jnp.where(groups.n > 0, top + jnp.log(mass), 0), slopes, each.by_mean)


def around(free: Free) -> tuple[Array, Callable[[Array], Free]]:
    """Give x = 0, and the map from x to parameters near `free`.

    A unit of x is about the standard error that one group would give. A rotation of theta's
    coordinates only rotates x, so it does not change a fit.
    """
    size, dtype = free.roots.shape[1], free.wide.dtype
    basis, identity = symmetric_basis(size).astype(dtype), np.eye(size, dtype=dtype)
    sizes = jax.vmap(cholesky)(free.roots @ free.roots.mT + identity)
    entries = jnp.zeros((len(free.roots), basis.shape[2]), dtype)
    zeros, unravel = ravel_pytree(jax.tree.map(jnp.zeros_like, free)._replace(roots=entries))

    def at(x: Array) -> Free:
        step = unravel(x)
        turns = jnp.einsum("ija,ka->kij", basis, step.roots)
        step = step._replace(
            coefficients=step.coefficients @ sizes.mT, roots=free.roots @ turns / 2
        )
        return jax.tree.map(jnp.add, free, step)

    return zeros, at


def penalised(
    at: Callable[[Array], Free], x: Array, count: Array, data: Data
) -> tuple[Array, Array, Evaluation]:
    """Give the penalised log-likelihood at x, its gradient, and each group's evaluation."""

    def smooth(x: Array) -> tuple[Parts, Array]:
        free = at(x)
        parts = parts_of(free, count, data)
        return parts, penalty(free, parts, count)

    (parts, extra), pull_back = jax.vjp(smooth, x)
    found = evaluate(parts, data.groups)
    slopes = jax.tree.map(lambda each: each.sum(-1), found.slopes)
    return found.loglik.sum() + extra, pull_back((slopes, jnp.ones_like(extra)))[0], found


def information(at: Callable[[Array], Free], zeros: Array, count: Array, data: Data) -> Array:
    """Estimate the information at x = 0 by summing the outer products of the groups' gradients."""
    parts, pull_back = jax.vjp(lambda x: parts_of(at(x), count, data), zeros)
    scores = jax.vmap(pull_back, -1, -1)(evaluate(parts, data.groups).slopes)[0]
    return scores @ scores.T


def _residual_terms(variance: DiscreteVariance, groups: WhitenedGroups) -> Array:
    """Give the log weight plus the residuals' log-likelihood, for each value and each group."""
    values, log_weights = (each[:, None] for each in variance.nodes())
    return log_weights - ((groups.n - groups.rank) * jnp.log(values) + groups.rss / values) / 2


def is_constant(start: DiscreteVariance, groups: WhitenedGroups, floor: Array) -> Array:
    """Tell whether several values, fitted by EM, explain the residuals hardly better than one."""
    df = groups.n - groups.rank

    def improve(state: DiscreteVariance, _: None) -> tuple[DiscreteVariance, Array]:
        terms = _residual_terms(state, groups)
        each = jax.nn.logsumexp(terms, 0)
        shares = jnp.where(df > 0, jnp.exp(terms - each), 0)
        values = jnp.maximum(shares @ groups.rss / jnp.maximum(shares @ df, 1e-10), floor)
        return DiscreteVariance(values, shares.sum(1) + 1e-10), each.sum()

    pooled = jnp.maximum(groups.rss.sum() / jnp.maximum(df.sum(), 1), floor)
    several = lax.scan(improve, start, length=EM_STEPS)[1][-1]
    return several + (df.sum() * jnp.log(pooled) + groups.rss.sum() / pooled) / 2 < VARIANCE_COST


def merged(variance: DiscreteVariance, groups: WhitenedGroups) -> DiscreteVariance:
    """Pool neighbouring values that the residuals cannot tell apart, as each slows the tests.

    The values that remain come first, in rising order, and the rest get a weight of 0.
    """
    order = jnp.argsort(variance.values)
    index = jnp.arange(len(order), dtype=jnp.int32)

    def pooled(state: DiscreteVariance, first: Array) -> DiscreteVariance:
        """Pool the value at index `first` with the next one."""
        into = (index[:, None] == index - (index > first)).astype(groups.rss.dtype)
        weights = into @ state.weights
        values = into @ (state.weights * state.values) / jnp.where(weights > 0, weights, 1)
        return DiscreteVariance(jnp.where(weights > 0, values, values[0]), weights)

    def loglik(state: DiscreteVariance) -> Array:
        return jax.nn.logsumexp(_residual_terms(state, groups), 0)

    def merge(state: DiscreteVariance, _: None) -> tuple[DiscreteVariance, None]:
        fixed = lax.stop_gradient(state)
        others = jax.vmap(lambda first: loglik(pooled(fixed, first)))(index[:-1])
        losses = jnp.where(fixed.weights[1:] > 0, (loglik(fixed) - others).sum(1), jnp.inf)
        return choose(losses.min() < VARIANCE_COST, pooled(state, losses.argmin()), state), None

    return lax.scan(merge, take(variance, order), length=len(order) - 1)[0]
