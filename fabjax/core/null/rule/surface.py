"""The fixed rule's derivatives, from the null's density where lines cross the region's edge.

Take lines through any one point, in uniform directions. As the threshold falls, a crossing at the
distance d from that point adds mass at the rate

    d^(k - 1) (1 - |u|^2)^(df/2 - 1) / (B(k/2, df/2) slope),

where the slope is the score's along the line. With few residual degrees of freedom the second
factor is singular at the sphere, and with none it is a point mass there. It is then smoothed.

The point is the edge's centre of curvature, since lines through the origin would graze an edge that
passes close to it.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fabjax.backend.tuned import compute_once, log
from fabjax.core.null.rays import Boundary, Chords, chords_through, height_along, moving_boundary
from fabjax.core.null.rule.lines import (
    COPIES,
    POINTS,
    Lines,
    block_of_lines,
    copies_at_once,
    find_edge,
    over_blocks,
)
from fabjax.core.null.rule.proposal import Aim, centre_of_curvature, make_proposal, take_aim
from fabjax.core.null.surface import empty_surface, sum_along_lines
from fabjax.core.numerics.beta import log_beta
from fabjax.core.numerics.elementary import log_of, tiny
from fabjax.core.score.height import height_from_forms, onset_slopes
from fabjax.core.score.scores import SMOOTH_DF, Pairs, Score
from fabjax.core.score.weights import LOG_ZERO

SMOOTHING = 0.25
"""The triangular kernel's half-width is this share of a typical 1 - |u|^2 on the edge."""
CURVATURE_COPIES = 64
"""Second derivatives take this many copies for each coordinate, up to 8 coordinates. Reverse mode
needs a fixed number, so `draws` does not change it."""
SURFACE_TOLERANCE = 1e-2
"""Newton's steps to the edge stop at this tolerance. Its square is far below a gradient's error."""


class Crossings(NamedTuple):
    """The crossings of the edge, one for each end of each line."""

    log_area: Array  # The log of the line's weight times d^(k - 1).
    slope: Array
    rest: Array  # 1 - |u|^2. Where a line ends accepted it is extrapolated, and negative.
    log_rest: Array
    real: Array  # False where the line misses the accepted region. The slope is then 1.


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


def _line_surface(
    score: Score,
    pairs: Pairs | None,
    threshold: Array,
    aim: Aim | None,
    centre: Array,
    lines: Lines,
    omit: Array | float,
) -> Array:
    """Give these lines' sum for a `Tail`'s surface. It is differentiable, with the lines held.

    The weights must hold the factor 1 / p. An end whose first coordinate has the sign `omit` is
    left out. If `score` is that of some `pairs`, the surface is that of their whole mixture.
    """
    chords, signs = chords_through(score, centre, lines.directions), np.array([[1], [-1]], np.int8)
    found = find_edge(score, threshold, aim, chords, SURFACE_TOLERANCE if aim else 1e-3)
    found, at = moving_boundary(score, threshold, chords, found)
    distance = chords.half - found.gap - signs * (centre @ lines.directions)
    flux = log_flux(score, crossings(score, chords, found, distance, lines.log_weights))
    flux = jnp.where(signs * lines.directions[0] * omit > 0, LOG_ZERO, flux)
    weights, reach = compute_once((jnp.exp(flux), signs * distance))
    surface = sum_along_lines(score, at, centre, lines.directions, reach, weights)
    if pairs is None:
        return surface
    # All that a component of no weight needs is its own term on the edge.
    chords = chords_through(pairs.whole, centre, lines.directions)
    terms = height_along(height_from_forms, pairs.whole, chords, found.gap)[0].terms
    slopes = onset_slopes(pairs.whole, at._replace(terms=compute_once(terms)))
    onsets = compute_once(jnp.where(weights != 0, weights * slopes, 0)).sum((1, 2))
    return empty_surface(pairs.whole, True).at[:, pairs.places].add(surface).at[2, :, 0].set(onsets)


def rule_surface(
    score: Score,
    pairs: Pairs | None,
    threshold: Array,
    aim: Aim,
    key: Array,
    effort: Array,
    log_p: Array,
) -> Array:
    """Give the surface of a `Tail`, from `effort` times the default number of lines.

    No standard error is needed, so each run of `COPIES` copies is joined into one finer lattice.
    """
    centre, at_once = centre_of_curvature(score, aim), copies_at_once(score)
    proposal = make_proposal(aim, centre, score.rank)

    def add(block: Array, weight: Array, total: Array) -> Array:
        directions, log_weights = block_of_lines(score, proposal, key, block, at_once, COPIES)
        lines = Lines(directions, log_weights - log_p)
        return total + weight * _line_surface(score, pairs, threshold, aim, centre, lines, 0)

    start = empty_surface(pairs.whole if pairs else score, True)
    return over_blocks(add, effort * (COPIES // at_once), start) / (effort * (COPIES * POINTS))


def held_surface(score: Score, threshold: Array, key: Array, omit: Array, log_p: Array) -> Array:
    """Give a multiple of the surface, in plain JAX. Its derivative is that of p times the surface.

    It serves any rank. `log_p` only keeps the terms from underflowing.
    """
    size, fixed = len(score.pull), lax.stop_gradient(score)
    only_line = Lines(jnp.eye(size, 1, dtype=threshold.dtype), -log_p[None])
    if size == 1:
        return _line_surface(score, None, threshold, None, 0 * fixed.pull[:, 0], only_line, omit)
    aim, turning = take_aim(fixed, lax.stop_gradient(threshold)), score.rank > 1
    centre = jnp.where(turning, centre_of_curvature(fixed, aim), 0)
    proposal, at_once = make_proposal(aim, centre, fixed.rank), copies_at_once(fixed)

    copies = CURVATURE_COPIES * min(size, 8)

    @jax.checkpoint
    def add(total: Array, block: Array) -> tuple[Array, None]:
        directions, log_weights = block_of_lines(fixed, proposal, key, block, at_once, 2 * COPIES)
        log_weights -= log_p + math.log(copies * POINTS)
        lines = Lines(*map(jnp.where, [turning] * 2, (directions, log_weights), only_line))
        return total + _line_surface(score, None, threshold, aim, centre, lines, omit), None

    blocks = jnp.arange(copies // at_once, dtype=jnp.int32)
    surface, _ = lax.scan(add, empty_surface(score, True), blocks)
    return surface
