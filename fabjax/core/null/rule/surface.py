"""The fixed rule gives the derivatives of a tail as an integral over the region's edge.

It takes lines through the edge's centre of curvature, since lines through the origin would graze
an edge that passes close to it.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fabjax.backend.fusion import compute_once
from fabjax.core.null.chords import chords_through
from fabjax.core.null.rays import height_along, moving_boundary
from fabjax.core.null.rule.flux import crossings, log_flux
from fabjax.core.null.rule.lines import (
    COPIES,
    POINTS,
    Lines,
    block_of_lines,
    copies_at_once,
    find_edge,
    over_blocks,
)
from fabjax.core.null.rule.proposal import (
    Aim,
    centre_of_curvature,
    make_proposal,
    take_aim,
)
from fabjax.core.null.surface import empty_surface, sum_along_lines
from fabjax.core.score.height import Score, height_from_forms, onset_slopes
from fabjax.core.score.pruning import Pairs
from fabjax.core.score.weights import LOG_ZERO

CURVATURE_COPIES = 64
"""Second derivatives take this many copies for each coordinate, up to 8 coordinates. Reverse mode
needs a fixed number, so `draws` does not change it."""
SURFACE_TOLERANCE = 1e-2
"""Newton's steps to the edge stop at this tolerance. Its square is far below a gradient's error."""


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
