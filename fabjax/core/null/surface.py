"""A tail probability with its derivatives, which are an integral over the rejection boundary.

d log p = sum over boundary points u_i of w_i * (d score(u_i) - d threshold)
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from fabjax.core.fusing import settle, together
from fabjax.core.score import Score, height, onset_slopes
from fabjax.core.sums import row_sums

LOG_ZERO = -1e30
"""Stands for the log of 0, so that differences and gradients stay finite."""


class Tail(NamedTuple):
    log_p: Array
    error: Array
    """Relative to p."""
    surface: Array
    """The sum above, by what it multiplies, in the shape (2 + k, components, 1 + k): the sums of
    (by offset, by pull, u by shrinkage) times (1, u). With several components, those by onset come
    third. When no gradient is wanted it is the `rate` alone, in the shape (1, 1, 1)."""


def rate(surface: Array) -> Array:
    """How fast log p falls as the threshold rises."""
    return surface[0, :, 0].sum()


def empty_surface(score: Score, gradient: bool) -> Array:
    size, components = score.pull.shape[-2:]
    shape = (2 + (components > 1) + size, components, 1 + size) if gradient else (1, 1, 1)
    return jnp.zeros(score.n.shape + shape, score.n.dtype)


def integrate_surface(
    score: Score, points: Array, rest: Array, weights: Array, gradient: bool
) -> Array:
    if not gradient:
        return row_sums(settle(weights).ravel()).reshape(1, 1, 1)
    rest, weights = together(rest, weights).reshape(2, -1)
    right = jnp.concatenate([jnp.ones_like(rest)[None], points.reshape(len(points), -1)])
    right = lax.optimization_barrier(right)
    at = height(score, right[1:], rest)
    onsets = [onset_slopes(score, at)] if len(score.offset) > 1 else []
    parts = (at.share, at.by_pull, *onsets, at.by_shrinkage)
    left = together(*(jnp.where(weights != 0, weights * part, 0) for part in parts))
    left = jnp.concatenate([left[:-1], right[1:, None] * left[-1]])
    return jnp.tensordot(left, right, (2, 1))


def score_change(surface: Array, change: Score) -> Array:
    """The change in log p from a change in the score, at a fixed threshold."""
    mixed = len(change.offset) > 1
    found = (
        (surface[0, :, 0] * change.offset).sum()
        + (surface[1, :, 1:].T * change.pull).sum()
        + (surface[2 + mixed :, :, 1:].swapaxes(1, 2) * change.shrinkage).sum()
    )
    return found + (surface[2, :, 0] * change.predictive.onset).sum() if mixed else found
