"""A tail probability with its derivatives, which are an integral over the rejection boundary.

d log p = sum over boundary points u_i of w_i * (d score(u_i) - d threshold)
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from fabjax.core.score import Score, height

LOG_ZERO = -1e30
"""Stands for the log of 0, so that differences and gradients stay finite."""


class Surface(NamedTuple):
    """The sum above, by what it multiplies. All but `rate` are None when no gradient is wanted."""

    rate: Array
    by_shrinkage: Any = None
    by_pull: Any = None
    by_offset: Any = None


class Tail(NamedTuple):
    log_p: Array
    error: Array
    """Relative to p."""
    surface: Surface


def empty_surface(score: Score, gradient: bool) -> Surface:
    fields = (score.shrinkage, score.pull, score.offset) if gradient else ()
    return Surface(jnp.zeros_like(score.n), *map(jnp.zeros_like, fields))


def integrate_surface(
    score: Score, points: Array, rest: Array, weights: Array, gradient: bool
) -> Surface:
    if not gradient:
        return Surface(weights.sum())
    points, rest, weights = points.reshape(len(points), -1), rest.ravel(), weights.ravel()
    at = height(score, points, rest)
    by_shrinkage, by_pull, share = (jnp.where(weights != 0, weights * part, 0) for part in at[1:])
    return Surface(
        weights.sum(),
        jnp.einsum("id,jd,cd->ijc", points, points, by_shrinkage),
        points @ by_pull.T,
        share.sum(1),
    )


def score_change(surface: Surface, change: Score) -> Array:
    """The change in log p from a change in the score, at a fixed threshold."""
    return (
        (surface.by_shrinkage * change.shrinkage).sum()
        + (surface.by_pull * change.pull).sum()
        + (surface.by_offset * change.offset).sum()
    )
