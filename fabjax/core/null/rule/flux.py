"""The null's density where lines cross the edge of the rejection region gives the derivatives.

Take lines through any one point, in uniform directions. As the threshold falls, a crossing at the
distance d from that point adds mass at the rate

    d^(k - 1) (1 - |u|^2)^(df/2 - 1) / (B(k/2, df/2) slope),

where the slope is the score's along the line. With few residual degrees of freedom the second
factor is singular at the sphere, and with none it is a point mass there. It is then smoothed.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from fabjax.backend.functions import log
from fabjax.core.null.chords import Chords
from fabjax.core.null.rays import Boundary
from fabjax.core.numerics.beta import log_beta
from fabjax.core.numerics.elementary import log_of, tiny
from fabjax.core.score.height import SMOOTH_DF, Score
from fabjax.core.score.weights import LOG_ZERO

SMOOTHING = 0.25
"""The triangular kernel's half-width is this share of a typical 1 - |u|^2 on the edge."""


class Crossings(NamedTuple):
    """These are the crossings of the edge, one for each end of each line."""

    log_area: Array
    """This is the log of the line's weight times d^(k - 1)."""
    slope: Array
    rest: Array
    """This is 1 - |u|^2. Where a line ends accepted it is extrapolated, and negative."""
    log_rest: Array
    real: Array
    """It is false where the line misses the accepted region. The slope is then 1."""


def log_rest(chords: Chords, gap: Array) -> Array:
    """Give log(1 - |u|^2), with all its digits both near the origin and near the sphere."""
    half = chords.half
    rest = jnp.where(gap > 0, gap * (2 * half - gap), 1)
    return log(jnp.maximum(rest, tiny(gap)), -((half - gap) ** 2) - (1 - half) * (1 + half))


def crossings(
    score: Score, chords: Chords, found: Boundary, distance: Array, log_weights: Array
) -> Crossings:
    """Describe the crossings of `found`, which has the lines' two ends on its first axis."""
    gap, width = found.gap, 2 * chords.half
    real = (found.slope > tiny(gap) ** 0.25) & (gap[0] + gap[1] < width * (1 - 1e-9))
    slope = jnp.where(real, found.slope, 1)
    rest = jnp.where(gap > 0, gap * (width - gap), width * found.at_end / slope)
    log_area = log_weights + (score.rank - 1) * log(jnp.abs(distance) + tiny(gap) ** 0.25)
    return Crossings(log_area, slope, rest, log_rest(chords, gap), real)


def _typical(rest: Array, at: Crossings, power: Array) -> Array:
    """Give the mean of the positive values of `rest`, weighted by the masses that they bound."""
    counted = at.real & (rest > 0)
    logs = jnp.where(counted, at.log_area + power * log_of(rest), LOG_ZERO)
    weights = jnp.exp(logs - logs.max())
    return (weights * jnp.where(counted, jnp.minimum(rest, 1), 0)).sum() / weights.sum()


def _smoothed_density(at: Crossings, a: Array, b: Array) -> Array:
    """Give the log of rest^(b - 1) / B(a, b) under the kernel, as a second difference."""
    fixed = lax.stop_gradient(at)
    width = _typical(fixed.rest, fixed, b)
    width = jnp.where(b > 0, width, jnp.minimum(width, _typical(-fixed.rest, fixed, b)))
    width = SMOOTHING * jnp.maximum(width, tiny(width) ** 0.25)
    x = jnp.clip(at.rest / width, -1, 100 * jnp.ceil(b) + 1)

    def power(x: Array) -> Array:
        return jnp.where(x > 0, jnp.exp((b + 1) * log(jnp.where(x > 0, x, 1))), 0)

    bell = power(x + 1) - 2 * power(x) + power(x - 1)
    constant = (b - 1) * jnp.log(width) - jnp.log((a + b) * (b + 1)) - log_beta(a, b + 1)
    return jnp.where(bell > 0, log(jnp.where(bell > 0, bell, 1)) + constant, LOG_ZERO)


def log_flux(score: Score, at: Crossings) -> Array:
    """Give the log of each crossing's rate. Rank 1 is exact, and is never smoothed."""
    a, b = score.rank / 2, score.residual_df / 2

    def plain() -> Array:
        density = (b - 1) * at.log_rest - log_beta(a, jnp.maximum(b, 0.5))
        return jnp.where((at.rest > 0) & (b > 0), density, LOG_ZERO)

    if score.least_df >= SMOOTH_DF or len(score.pull) == 1:
        density = plain()
    else:
        rough = (2 * b < SMOOTH_DF) & (score.rank > 1)
        density = lax.cond(rough, lambda: _smoothed_density(at, a, jnp.minimum(b, 2)), plain)
    return jnp.where(at.real, at.log_area + density - log(at.slope), LOG_ZERO)
