"""A tail at any rank from 2, by one fixed rule over the directions of lines.

A line through the origin gives its rejected mass exactly, as two beta tails, and p is the weighted
mean of those masses. The directions are in closed form, and nothing is learnt from them.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fabjax.backend.tuned import horner
from fabjax.core.null.rays import chords_through
from fabjax.core.null.rule.lines import (
    COPIES,
    POINTS,
    Lines,
    block_of_lines,
    copies_at_once,
    find_edge,
    over_blocks,
)
from fabjax.core.null.rule.proposal import Aim, make_proposal, take_aim, unevenness
from fabjax.core.null.rule.surface import crossings, log_flux, log_rest, rule_surface
from fabjax.core.null.surface import Tail, rate
from fabjax.core.numerics.beta import log_density, log_tails
from fabjax.core.score.scores import Pairs, Score, in_pairs
from fabjax.core.score.weights import LOG_ZERO

RAYS = 2 * POINTS * COPIES
"""The default and the least number of rays."""
MOST_EFFORT = 16
"""An uneven prior at a high rank takes up to this many times the rays."""
LEAST_ERROR = 1e-4
"""The roots and the table of masses can be off by this share of p, alike in every copy."""
GRAZING = (0.05, 0.25)
"""Between these p-values, the estimate of how fast p falls passes from the lines through the
origin, which start to graze the edge, to those of `rule_surface`."""


NODES = 64
REACH = 9.0
"""The table of masses ends this far in x beyond the nearest point and the bulk."""


class _Sums(NamedTuple):
    """Sums over the copies of the lattice so far, in units of exp(scale)."""

    scale: Array
    mass: Array
    squared_mass: Array
    flux: Array


def _log_mass_beyond(a: Array, b: Array, log_rest: Array, crossed: Array) -> Array:
    """Give log P(1 - |u|^2 <= rest) at the points that are `crossed`, from one small table.

    |u|^2 is Beta(a, b). Write l = -log(1 - |u|^2). The log of the upper tail plus b l is a gentle
    function of x = sqrt((a + b) l), whatever a and b are, so a cubic between a few exact values
    stands for a continued fraction at every point.
    """
    x = jnp.sqrt(jnp.maximum(-(a + b) * log_rest, 0))
    low = jnp.maximum(x.min(where=crossed, initial=1e4), 1e-4)
    high = jnp.minimum(
        x.max(where=crossed, initial=0),
        low + (REACH + 2 * jnp.sqrt(a)) * jnp.sqrt(1 + a / jnp.maximum(b, a / 4)),
    )
    step = jnp.maximum(high - low, 1e-2) / (NODES - 1)

    nodes = low + step * np.arange(NODES, dtype=x.dtype)
    logs = jnp.minimum(nodes**2 / (a + b), -np.log(np.finfo(x.dtype).tiny) / 2)
    square, rest = -jnp.expm1(-logs), jnp.exp(-logs)
    tails = log_tails(a, b, square, rest)[1]
    values = tails + b * logs
    slopes = (b - jnp.exp(log_density(a, b, square, rest) - tails) / square) * (
        2 * nodes * step / (a + b)
    )
    rise, first, second = jnp.diff(values), slopes[:-1], slopes[1:]
    cubics = [values[:-1], first, 3 * rise - 2 * first - second, first + second - 2 * rise]

    place = jnp.clip((x - low) / step, 0, NODES - 1)
    index = jnp.clip(place.astype(jnp.int32), 0, NODES - 2)
    rows = [each.at[index].get(mode="promise_in_bounds") for each in cubics]
    return jnp.minimum(horner(rows, place - index.astype(x.dtype)) + b * log_rest, 0)


def _add_lines(
    score: Score, threshold: Array, aim: Aim, lines: Lines, weight: Array, sums: _Sums
) -> _Sums:
    """Add the mass and the flux of a block of lines to the sums."""
    chords = chords_through(score, None, lines.directions)
    found, has_df = find_edge(score, threshold, aim, chords), score.residual_df > 0
    crossed = (found.gap > 0) & (found.gap < 2)
    a, b = score.rank / 2, jnp.maximum(score.residual_df, 1) / 2
    beyond = _log_mass_beyond(a, b, log_rest(chords, found.gap), crossed)
    beyond = jnp.where(has_df, jnp.where(crossed, beyond, LOG_ZERO), LOG_ZERO * (found.at_end < 0))
    # A root beyond the origin leaves all of this end's half of the line rejected, and more.
    passed = found.gap > 1
    largest = (jnp.where(passed, 0, beyond) + lines.log_weights).max()
    scale = jnp.where(aim.downwards, 0, jnp.maximum(sums.scale, largest))
    whole = jnp.exp(jnp.minimum(lines.log_weights - scale, 60))
    ends = jnp.exp(beyond + lines.log_weights - scale) / 2
    ends = jnp.where(passed, whole - ends, ends)
    mass = jnp.where(aim.downwards, jnp.maximum(whole - ends[0] - ends[1], 0), ends[0] + ends[1])

    means, shrink = mass.reshape(-1, POINTS).mean(1), jnp.exp(sums.scale - scale)
    flux = log_flux(score, crossings(score, chords, found, 1 - found.gap, lines.log_weights))
    return _Sums(
        scale,
        sums.mass * shrink + weight * means.sum(),
        sums.squared_mass * shrink**2 + weight * (means @ means),
        sums.flux * shrink + weight * jnp.exp(flux - scale).sum() / POINTS,
    )


def _tail(
    score: Score, pairs: Pairs | None, threshold: Array, key: Array, multiple: Array, gradient: bool
) -> Tail:
    """Give the tail from `multiple` times the default rays. With `pairs`, `score` is theirs."""
    aim, at_once = take_aim(score, threshold), copies_at_once(score)
    proposal = make_proposal(aim, jnp.zeros_like(score.pull[:, 0]), score.rank)
    # This keeps the standard error near 1% or below, and sets it before any line is drawn.
    effort = jnp.maximum(unevenness(score, aim) * score.rank**2 / 500, 1) ** 1.5
    effort = jnp.minimum(effort, MOST_EFFORT)

    def add(block: Array, weight: Array, sums: _Sums) -> _Sums:
        lines = block_of_lines(score, proposal, key, block, at_once)
        return _add_lines(score, threshold, aim, lines, weight, sums)

    zero, copies = jnp.zeros_like(threshold), multiple * effort * COPIES
    sums = over_blocks(add, copies / at_once, _Sums(zero + LOG_ZERO, zero, zero, zero))
    mean = sums.mass / copies
    error = jnp.sqrt(jnp.maximum(sums.squared_mass / copies - mean**2, 0) / (copies - 1))
    p = jnp.where(aim.downwards, 1 - mean, mean)
    found = (p > 0) & (sums.scale > LOG_ZERO / 2)
    log_p = jnp.where(found, jnp.minimum(sums.scale + jnp.log(p), 0), LOG_ZERO)
    falling = sums.flux / copies / p
    surface = falling.reshape(1, 1, 1)
    if gradient:
        # The gradient in the cov has rank^2 entries to get right.
        effort = jnp.maximum(2 * effort - 2, jnp.clip(score.rank // 7, 1, MOST_EFFORT))
        surface = rule_surface(score, pairs, threshold, aim, key, multiple * effort, log_p)
        # In the tail, a flux and a mass from the same lines err together, so their ratio is good.
        trust = jnp.clip((GRAZING[1] - jnp.exp(log_p)) / (GRAZING[1] - GRAZING[0]), 0, 1)
        surface *= jnp.where(rate(surface) > 0, 1 + trust * (falling / rate(surface) - 1), 1)
    return Tail(
        log_p, jnp.where(found, jnp.hypot(error / p, LEAST_ERROR), 1), jnp.where(found, surface, 0)
    )


def rule_tail(
    score: Score, threshold: Array, key: Array, draws: Array, needed: Array, gradient: bool
) -> Tail:
    """Give the tail of a score whose rank is at least 2. Its error is a standard error."""
    multiple = jnp.where(needed, jnp.maximum(draws.astype(threshold.dtype) / RAYS, 1), 0)
    whole = functools.partial(_tail, score, None, threshold, key, multiple, gradient)
    if not (gradient and (pairs := in_pairs(score))):
        return whole()
    # The components of no weight have derivatives, but take no part in finding the edge.
    few = functools.partial(_tail, pairs.score, pairs, threshold, key, multiple, gradient)
    return lax.cond(pairs.enough, few, whole)
