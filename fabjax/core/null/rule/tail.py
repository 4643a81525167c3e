"""This module gives a tail at any rank from 2, by one fixed rule over the directions of lines.

A line through the origin gives its rejected mass exactly, as two beta tails, and p is the weighted
mean of those masses. The directions are in closed form, and nothing is learnt from them.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from fabjax.core.null.chords import chords_through
from fabjax.core.null.rule.flux import crossings, log_flux, log_rest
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
from fabjax.core.null.rule.ray_mass import log_mass_beyond
from fabjax.core.null.rule.surface import rule_surface
from fabjax.core.null.surface import Tail, rate
from fabjax.core.score.height import Score
from fabjax.core.score.pruning import Pairs, in_pairs
from fabjax.core.score.weights import LOG_ZERO

RAYS = 2 * POINTS * COPIES
"""This is the default and the least number of rays."""
MOST_EFFORT = 16
"""An uneven prior at a high rank takes up to this many times the rays."""
LEAST_ERROR = 1e-4
"""The roots and the table of masses can be off by this share of p, alike in every copy."""
GRAZING = (0.05, 0.25)
"""Between these p-values, the estimate of how fast p falls passes from the lines through the
origin, which start to graze the edge, to those of `rule_surface`."""


class _Sums(NamedTuple):
    """These are sums over the copies of the lattice so far, in units of exp(scale)."""

    scale: Array
    mass: Array
    squared_mass: Array
    flux: Array


def _add_lines(
    score: Score, threshold: Array, aim: Aim, lines: Lines, weight: Array, sums: _Sums
) -> _Sums:
    """Add the mass and the flux of a block of lines to the sums."""
    chords = chords_through(score, None, lines.directions)
    found, has_df = find_edge(score, threshold, aim, chords), score.residual_df > 0
    crossed = (found.gap > 0) & (found.gap < 2)
    a, b = score.rank / 2, jnp.maximum(score.residual_df, 1) / 2
    beyond = log_mass_beyond(a, b, log_rest(chords, found.gap), crossed)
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
