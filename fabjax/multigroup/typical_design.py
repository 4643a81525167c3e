"""This module finds coordinates in which a typical group's X'X is about the identity.

The plain average of X'X may suit one very precise group alone. A shrunken fit that started there
would keep its mean at that group's estimate, and its cov at 0. So large groups count for less.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from fabjax.core.numerics.elementary import epsilon, quantiles, tiny
from fabjax.core.numerics.matrices import eigh
from fabjax.multigroup.likelihood import WhitenedGroups

LARGEST = 3.0
"""A group is too large if the trace of its X'X is over this many times the median."""
ROUNDS, POWER = 6, 4
"""In each round, such a group's weight is divided by this power of its excess.

A group that dominates only one direction shows just a part of its excess at a time.
"""


class _Weighting(NamedTuple):
    axes: Array
    weights: Array


def whitening_of(gram: Array) -> Array:
    """Give P with P' gram P = I, except for zero columns where `gram` is singular."""
    values, vectors = eigh(gram)
    spanned = values > 30 * epsilon(gram) * values[-1]
    axes = jnp.where(spanned, vectors * lax.rsqrt(jnp.where(spanned, values, 1)), 0)
    # To first order this keeps the product at I as `gram` changes.
    return axes - axes @ (axes.T @ (gram - lax.stop_gradient(gram)) @ axes) / 2


def _whitened(groups: WhitenedGroups, state: _Weighting) -> tuple[Array, Array]:
    """Give the axes of the weighted average, and the factor by which each group is too large."""
    lending, weights = groups.rank > 0, state.weights
    factor = jnp.einsum("kig,ia->kag", groups.factor, state.axes)
    gram = jnp.einsum("kig,kjg->ij", factor * weights, factor)
    change = whitening_of(gram / jnp.maximum(lending.sum(), 1).astype(gram.dtype))
    sizes = weights * (jnp.einsum("kig,ia->kag", factor, change) ** 2).sum((0, 1))
    most = LARGEST * quantiles(sizes, lending, [0.5])[0] + tiny(sizes) ** 0.4
    return state.axes @ change, jnp.maximum(sizes / most, 1)


def typical_axes(groups: WhitenedGroups) -> Array:
    """Give the axes, with a column of zeros for each direction that no group spans."""
    least = epsilon(groups.rss) ** 0.8

    def reweight(state: _Weighting, _: None) -> tuple[_Weighting, Array]:
        axes, excess = _whitened(groups, state)
        return _Weighting(axes, jnp.maximum(state.weights * excess**-POWER, least)), excess

    identity = jnp.eye(groups.factor.shape[1], dtype=groups.rss.dtype)
    start = _Weighting(identity, jnp.ones_like(groups.rss))
    end, excesses = lax.scan(reweight, start, length=ROUNDS)
    # No weight is small enough for a group that is nearly alone in spanning some direction, as
    # with a rare level of a factor. Such a group is scaled down only by its first excess.
    settled = (excesses[-1] < 1.1) & (end.weights > least)
    weights = jnp.where(settled, end.weights, 1 / excesses[0])
    return _whitened(groups, end._replace(weights=weights))[0]
