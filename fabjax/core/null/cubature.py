"""The null distribution at rank 2 or 3, by adaptive quadrature over the directions of rays.

Each round applies one rule in one frame. The next round first moves and stretches the frame to
where the mass was found, and refines the rule once the frame has settled.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fabjax.core.null.block import Sector, Sums, add_sums, sector_weight, sum_block
from fabjax.core.null.meridians import Frame
from fabjax.core.null.pilot import Pilot, take_pilot
from fabjax.core.null.surface import LOG_ZERO, Tail, empty_surface
from fabjax.core.numerics import choose, epsilon, tiny
from fabjax.core.predictive import part_covariances
from fabjax.core.score import Score

TOLERANCE = 9e-4
"""On the error estimate: relative below p = 0.1, and absolute above. It is tripled below 4 df.

Near p = 1 it shrinks with 1 - p, for the sake of the gradient.
"""
FINEST = 16
SEARCH_ROUNDS = 12
RADIAL_ERROR = 2e-5
"""A bound on the error of the rule along each ray, and of the roots."""
CUT_ERROR = 3e-4
"""Likewise of the cuts, which bound the mass where there are no residual degrees of freedom."""


class _Round(NamedTuple):
    step: Array
    frame: Frame
    refinement: Array
    sums: Sums
    done: Array


def _eigen(matrix: Array, rank: Array) -> tuple[Array, Array]:
    """Eigenvalues, largest first, and eigenvectors. At rank 2 the unused axis comes last."""
    unused = jnp.diag(jnp.arange(3, dtype=rank.dtype) >= rank)
    values, vectors = jnp.linalg.eigh(jnp.where(unused, -1, matrix), symmetrize_input=False)
    return values[::-1], vectors[:, ::-1]


def _frame(spread: Array, rank: Array, from_origin: Array) -> tuple[Frame, Array]:
    """The frame that makes `spread` round, with its pole on the axis of symmetry; and its size."""
    values, vectors = _eigen(spread, rank)
    size = jnp.sqrt(values[0])
    lengths = jnp.sqrt(jnp.maximum(values / values[0], 100 * epsilon(values)))
    lengths = lengths.at[2].set(jnp.where(rank > 2, lengths[2], 1))
    flat = (lengths[2] < lengths[1] ** 2) & (~from_origin | (lengths[1] > 0.7))
    axes = vectors * lengths
    return Frame(jnp.where(flat, axes[:, ::-1], axes), lengths[1] * lengths[2]), size


def _first_spread(pilot: Pilot, sector: Sector) -> Array:
    unit = pilot.points * lax.rsqrt((pilot.points**2).sum(0))
    capped = jnp.minimum(pilot.excess, 0)
    weights = jnp.exp(capped - capped.max()) * sector_weight(sector, unit, pilot.shares)
    moment = (unit * weights) @ unit.T / jnp.maximum(weights.sum(), tiny(unit))
    return jnp.where(sector.from_origin, moment + 0.1 * np.eye(3, dtype=unit.dtype), pilot.spread)


def _error(sums: Sums) -> Array:
    return jnp.sqrt(sums.ripple @ sums.ripple)


def _sum_sector(
    score: Score, threshold: Array, pilot: Pilot, sector: Sector, earlier: Sums, gradient: bool
) -> Sums:
    rank = score.rank
    nothing = jax.tree.map(jnp.zeros_like, earlier)._replace(scale=LOG_ZERO + 0 * threshold)

    def refine(state: tuple[_Round, Array]) -> tuple[_Round, Array]:
        last, spread = state
        frame, size = _frame(spread, rank, sector.from_origin)
        change = frame.volume * size**rank / last.frame.volume
        settled = (change > 0.6) & (last.step > 1) | ~sector.from_origin & (last.step > 0)
        finer = (settled | (last.step >= SEARCH_ROUNDS)) & (last.sums.mass > 0)
        refinement = jnp.where(finer, 2 * last.refinement, last.refinement)

        def add_block(index: Array, total: Sums) -> Sums:
            block = sum_block(score, threshold, sector, frame, refinement, index, gradient)
            return add_sums(total, block)

        sums = lax.fori_loop(0, (refinement**2).astype(jnp.int32), add_block, nothing)
        total = add_sums(earlier, sums)
        mass, error = total.mass, _error(sums) * jnp.exp(sums.scale - total.scale)
        p = 1 - mass * jnp.exp(total.scale)
        allowed = jnp.where(p > 0.11, 1, p) * jnp.exp(-total.scale)
        allowed = jnp.minimum(allowed, jnp.maximum(20 * (1 - p), 0.03) * mass)
        target = jnp.where(sector.from_origin, mass, allowed)
        # With few degrees of freedom the derivative's integrand is singular at the cuts.
        coarsest = jnp.where(score.residual_df < 3, 2, 1)
        target = jnp.where(score.residual_df < 4, 3 * target, target)
        accurate = (error <= TOLERANCE * target) & (refinement >= coarsest.astype(rank.dtype))
        exhausted = frame.volume < 2 * (100 * epsilon(p)) ** ((rank - 1) / 2)
        exhausted |= last.step >= SEARCH_ROUNDS
        done = jnp.where(sums.mass > 0, accurate | (refinement >= FINEST), exhausted)
        blur = jnp.where(sums.mass > 0, 3e-3, 2e-2 + 0 * p)
        moment = rank * (sums.moment / jnp.trace(sums.moment) + blur * np.eye(3, dtype=p.dtype))
        spread = jnp.where(sector.from_origin, frame.axes @ moment @ frame.axes.T, spread)
        return _Round(last.step + 1, frame, refinement, sums, done), spread

    one = jnp.ones_like(threshold)
    start = _Round(jnp.int32(0), Frame(pilot.spread, one), one, nothing, ~pilot.found)
    unfinished = lambda state: ~state[0].done & (state[0].step < 24)  # noqa: E731
    return lax.while_loop(unfinished, refine, (start, _first_spread(pilot, sector)))[0].sums


def cubature_tail(score: Score, threshold: Array, gradient: bool) -> Tail:
    """For a score of three coordinates and rank 2 or 3.

    Far in the tail the rejection region breaks into caps: each part of the prior has at most
    two, on either side of its principal axis. Each is then summed in a frame of its own.
    """
    pilot = take_pilot(score, threshold)
    covariances = part_covariances(score.predictive)
    whole = ~pilot.from_origin | (pilot.rejected > 0.5)
    halves = jnp.where(pilot.rejected > 0, 1, 2).astype(jnp.int32)

    def add_sector(index: Array, total: Sums) -> Sums:
        part = index // halves
        axis = _eigen(covariances[part], score.rank)[1][:, 0]
        axis = jnp.where((score.pull.sum(1) @ axis < 0) ^ (index % 2 == 1), -axis, axis)
        side = jnp.where(halves > 1, axis, 0)
        sector = Sector(pilot.centre, pilot.from_origin, jnp.where(whole, -1, part), side)
        sums = _sum_sector(score, threshold, pilot, sector, total, gradient)
        # The errors of sectors may not cancel in the estimate.
        return add_sums(total, sums._replace(ripple=jnp.abs(sums.ripple)))

    zero = jnp.zeros_like(threshold)
    start = Sums(
        zero + LOG_ZERO, zero, jnp.zeros(5, zero.dtype), 0 * pilot.spread,
        empty_surface(score, gradient),
    )  # fmt: skip
    sums = lax.fori_loop(
        jnp.int32(0), jnp.where(whole, 1, halves * len(covariances)), add_sector, start
    )

    log_mass = jnp.minimum(jnp.maximum(jnp.log(sums.mass) + sums.scale, LOG_ZERO), 0)
    log_p = jnp.where(pilot.from_origin, log_mass, jnp.log1p(-jnp.exp(log_mass)))
    to_relative = jnp.where(sums.mass > 0, jnp.exp(sums.scale - log_p), 0)
    floor = jnp.where(score.residual_df > 0, RADIAL_ERROR, CUT_ERROR + zero)
    error = (_error(sums) + floor * sums.mass) * to_relative
    surface = jax.tree.map(lambda field: field * to_relative, sums.surface)
    return Tail(log_p, choose(pilot.found, error, 1e-4), surface)
