"""This module judges from the residuals how many values of the error variance a mixture needs."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from fabjax.core.variances import DiscreteVariance
from fabjax.multigroup.likelihood import WhitenedGroups
from fabjax.tree_utils import choose, take

VARIANCE_COST = 2.0
"""A further value must add this much to the residuals' log-likelihood, as under AIC."""
EM_STEPS = 30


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
