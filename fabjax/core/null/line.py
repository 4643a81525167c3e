"""At rank 1 the unit ball is a line, and the p-value is the sum of two t tails."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from fabjax.core.null.rays import make_chords, solve_chords
from fabjax.core.null.surface import Tail, integrate_surface
from fabjax.core.numerics.beta import log_density, log_tails
from fabjax.core.numerics.elementary import epsilon, log1p, tiny
from fabjax.core.score.scores import Score
from fabjax.core.score.weights import LOG_ZERO


def _log_upper_tail(position: Array, rest: Array, residual_df: Array) -> Array:
    """Give log P(u >= position), where rest = 1 - position^2."""
    half_df = jnp.maximum(residual_df, 1) / 2
    both = jnp.maximum(log_tails(0.5 + 0 * half_df, half_df, position**2, rest)[1], LOG_ZERO)
    return jnp.where(position > 0, both - math.log(2), log1p(-jnp.exp(both) / 2))


def line_tail(score: Score, threshold: Array, omit: Array, gradient: bool) -> Tail:
    """Give the sum of the tails on both sides, leaving out a side whose sign is `omit`."""
    signs = np.array([1, -1], threshold.dtype)
    df = score.residual_df
    longest = jnp.where((signs != omit) & (df > 0), 2, 0).astype(threshold.dtype)
    chords = make_chords(score, jnp.asarray(signs[None]))
    found = solve_chords(score, threshold, chords, longest, tolerance=epsilon(threshold) ** 0.4)
    position, rest = 1 - found.gap, found.gap * (2 - found.gap)
    at_ends = jnp.where(found.at_end >= 0, -math.log(2), LOG_ZERO).astype(rest.dtype)
    sides = jnp.where(df > 0, _log_upper_tail(position, rest, df), at_ends)
    sides = jnp.where(signs != omit, sides, LOG_ZERO)
    log_p = jnp.minimum(jnp.logaddexp(sides[0], sides[1]), 0)

    crossed = (found.gap > 0) & (found.slope > 0) & (log_p < 0)
    square = jnp.maximum(position**2, 1e-30)
    density = jnp.exp(log_density(0.5 + 0 * df, jnp.maximum(df, 1) / 2, square, rest) - log_p)
    weights = density / jnp.maximum(jnp.sqrt(square) * rest * found.slope, tiny(rest))
    points = (position * signs)[None]
    surface = integrate_surface(score, points, rest, jnp.where(crossed, weights, 0), gradient)
    return Tail(log_p, jnp.zeros_like(log_p), surface)
