"""A tail at rank 2 or 3, by adaptive quadrature over the directions of rays.

Each round applies one grid in one frame. The next round first moves and stretches the frame to
where the mass was found, and refines the grid once the frame has settled.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fabjax.backend.tuned import outer, total
from fabjax.core.lanes import map_lanes
from fabjax.core.null.cubature.block import (
    RIPPLE,
    Grid,
    Sector,
    Sums,
    add_sums,
    block_summer,
    no_sums,
    sector_weight,
)
from fabjax.core.null.cubature.meridians import Frame
from fabjax.core.null.cubature.pilot import Pilot, take_pilot
from fabjax.core.null.rays import part_shares
from fabjax.core.null.surface import Tail, empty_surface
from fabjax.core.numerics.elementary import epsilon, tiny
from fabjax.core.numerics.matrices import eigh
from fabjax.core.score.height import bilinear, linear, radial_growth, radial_reach
from fabjax.core.score.predictive import part_shapes
from fabjax.core.score.scores import Score
from fabjax.core.score.weights import LOG_ZERO
from fabjax.tree_utils import choose

TOLERANCE = 9e-4
"""The error estimate must fall below this. With the bounds below, the error then stays inside the
promised 1e-3."""
ABSOLUTE_FROM = 0.11
"""The promise is relative up to p = 0.1. The margin covers the error in p itself."""
NEAR_ONE, LEAST_ALLOWANCE = 20, 0.03
"""The gradient is relative to 1 - p, so near p = 1 the tolerance is on 20 (1 - p), or 0.03."""
FEW_DF, FEW_DF_SLACK = 4, 3
"""Below 4 residual degrees of freedom the grid converges slowly, and only 1% is promised."""
SINGULAR_DF = 3
"""Below this the derivative's integrand is singular at the cuts, and one block is too coarse."""
GLIMPSE = 0.3
"""With this relative error the rays have only touched a cap, whose mass may be far greater."""
SETTLED_VOLUME = 0.6
"""A frame that keeps this share of its volume has found the mass, so the grid is refined."""
ROUND_ENOUGH = 0.7
"""Mass whose two long axes are in at least this ratio is a ring, with the short axis as pole."""
FIRST_BLUR, FOUND_BLUR, SEARCH_BLUR = 0.1, 3e-3, 2e-2
"""Added to the directions' second moment, to limit how fast a frame narrows. It narrows at most
about 3 times from the pilot, 18 times onto mass that was found, and 7 times towards the highest
score."""
LEAST_ASPECT = 100
"""The ratio of a frame's squared axes is at least this many rounding errors."""
FINEST = 16
"""A grid is refined at most this many times in each direction. It then has 256 blocks and 98,304
rays, and takes fifty times as long as a usual group."""
SEARCH_ROUNDS = 12
"""This many rounds narrow a frame to LEAST_ASPECT in float64. As many again are left for
refining."""
RADIAL_ERROR = 2e-5
"""A bound on the error of the quadrature along each ray, and of the roots."""
CIRCLE_ERROR = 6e-5
"""That bound at rank 2, where the poles add a bias that the error estimate cannot see."""
CUT_ERROR = 1e-3
"""A bound on the error of the cuts, which delimit the mass if there are no residual df."""
UNSEEN_ERROR = 1e-4
"""A bound on the mass of an accepted region that the pilot cannot find."""
NEGLIGIBLE_SHARE = 0.7
"""Parts that together cannot supply this share of the critical likelihood ratio get no sectors.
Wherever a ray crosses the boundary, another part then has more than LEAST_SHARE of an even
share."""
WHOLE_FROM, WHOLE_FINEST, WHOLE_BLUR = 0.02, 4, 0.3
"""One grid in a fixed, mildly stretched frame can stand for all sectors if p times refinement^4 is
above 0.02. The accepted region is convex, so a cap that slips between the rays is too shallow to
matter."""
_GENERIC = np.sqrt([5.0, 3.0, 2.0])


class _Round(NamedTuple):
    step: Array
    volume: Array  # That of the last frame.
    spacing: Array  # That of the last grid.
    done: Array
    trusted: Array  # Whether the sums are good enough for a trial to stand for all sectors.
    sums: Sums
    scatter: Array  # The second moment of the directions that hold the mass, for the next frame.


def _trace(matrix: Array) -> Array:
    return matrix[0, 0] + matrix[1, 1] + matrix[2, 2]


def _eigen(matrix: Array, rank: Array) -> tuple[Array, Array]:
    """Give the eigenvalues, largest first, and eigenvectors. At rank 2 the unused axis is last."""
    unused = np.diag([1, 2, 3]).astype(rank.dtype) > rank
    values, vectors = eigh(jnp.where(unused, -_trace(matrix) - tiny(matrix) ** 0.5, matrix))
    # With fixed signs, the nodes are the same whichever way the matrix was factorised.
    flipped = linear(_GENERIC.astype(vectors.dtype)[:, None], vectors) < 0
    return values[::-1], jnp.where(flipped, -vectors, vectors)[:, ::-1]


def _frame(scatter: Array, rank: Array, from_origin: Array) -> tuple[Frame, Array]:
    """Give the frame that makes `scatter` round, and its size. Its pole is the axis of symmetry."""
    values, vectors = _eigen(scatter, rank)
    lengths = jnp.sqrt(jnp.maximum(values / values[0], LEAST_ASPECT * epsilon(values)))
    lengths = jnp.where(np.arange(3, dtype=rank.dtype) < rank, lengths, 1)
    flat = (lengths[2] < lengths[1] ** 2) & (~from_origin | (lengths[1] > ROUND_ENOUGH))
    axes = vectors * lengths
    frame = Frame(jnp.where(flat, axes[:, ::-1], axes), lengths[1] * lengths[2])
    return frame, jnp.sqrt(values[0])


def _first_scatter(pilot: Pilot, sector: Sector, trial: Array, aim: Array) -> Array:
    """Give the scatter that sets a sector's first frame.

    `aim` is the direction of the sector's cap where that is known, and otherwise 0.
    """
    capped = jnp.minimum(pilot.excess, 0)
    weights = jnp.exp(capped - jnp.minimum(pilot.excess.max(), 0))
    weights *= sector_weight(sector, pilot.points, pilot.shares) / total(pilot.points**2)
    moment = outer(pilot.points, weights).sum(-1)
    moment = moment / jnp.maximum(_trace(moment), tiny(moment))
    moment = jnp.where(aim.any(), aim[:, None] * aim, moment)
    blur = jnp.where(trial, WHOLE_BLUR, FIRST_BLUR * np.ones((), moment.dtype))
    return jnp.where(sector.from_origin, moment + blur * np.eye(3, dtype=blur.dtype), pilot.cov)


def _error(sums: Sums) -> Array:
    return jnp.sqrt(total(sums.ripple**2))


def _accurate(df: Array, from_origin: Array, earlier: Sums, sums: Sums) -> Array:
    """Tell whether a sector's error is small enough, given the mass of the `earlier` sectors."""
    scale = jnp.maximum(earlier.scale, sums.scale)
    factor = jnp.exp(sums.scale - scale)
    mass = earlier.mass * jnp.exp(earlier.scale - scale) + sums.mass * factor
    p = 1 - mass * jnp.exp(scale)
    allowed = jnp.where(p > ABSOLUTE_FROM, 1, p) * jnp.exp(-scale)
    allowed = jnp.minimum(allowed, jnp.maximum(NEAR_ONE * (1 - p), LEAST_ALLOWANCE) * mass)
    target = jnp.where(from_origin, mass, allowed)
    target = jnp.where(df < FEW_DF, FEW_DF_SLACK * target, target)
    return _error(sums) * factor <= TOLERANCE * target


def _sum_sector(
    score: Score,
    threshold: Array,
    first_scatter: Array,
    sector: Sector,
    earlier: Sums,
    needed: Array,
    trial: Array,
    gradient: bool,
) -> tuple[Sums, Array]:
    """Give a sector's sums, and tell whether they are trusted.

    A `trial` covers the whole sphere, and may give up.
    """

    def refine(last: _Round) -> _Round:
        step, volume, spacing = last.step, last.volume, last.spacing
        rank, from_origin = score.rank, sector.from_origin
        df, adapting = score.residual_df, from_origin & ~trial
        frame, size = _frame(last.scatter, rank, from_origin)
        steady = frame.volume * size**rank > SETTLED_VOLUME * volume
        settled = steady & (step > 1) | ~adapting & (step > 0)
        finer = (settled | (step >= SEARCH_ROUNDS)) & (last.sums.mass > 0)
        spacing = jnp.where(finer, spacing / 2, spacing)
        # Under `vmap` a finished group still takes this step, and must ask for no blocks.
        blocks = jnp.where(last.done, 0, jnp.round(spacing**-2)).astype(jnp.int32)
        sums = block_summer(gradient)(Grid(score, threshold, sector, frame, spacing), blocks)

        accurate = _accurate(df, from_origin, earlier, sums)
        glimpsed = adapting & (_error(sums) > GLIMPSE * sums.mass)
        accurate &= (spacing < 1) | (df >= SINGULAR_DF) & ~glimpsed
        least = LEAST_ASPECT * epsilon(size)
        exhausted = frame.volume < 2 * jnp.where(rank > 2, least, least**0.5 + 0 * rank)
        exhausted |= step >= SEARCH_ROUNDS
        done = jnp.where(sums.mass > 0, accurate | (spacing <= 1 / FINEST), exhausted)
        seen = sums.mass * jnp.exp(sums.scale) / WHOLE_FROM
        # One block on a circle is as dense as the finest trial on a sphere, but has only six cuts.
        dense = (rank < 3) & (len(score.predictive.parts) == 1)
        trusted = accurate & (seen > jnp.where(dense, 1 / WHOLE_FINEST, spacing) ** 4)
        hopeless = ~(seen * WHOLE_FINEST**4 > 1) | (spacing <= 1 / WHOLE_FINEST)
        done = jnp.where(trial, trusted | hopeless, done) | (step + 1 >= 2 * SEARCH_ROUNDS)
        blur = jnp.where(sums.mass > 0, FOUND_BLUR, SEARCH_BLUR + 0 * rank)
        moment = rank * (sums.moment / _trace(sums.moment) + blur * np.eye(3, dtype=size.dtype))
        scatter = bilinear(moment[:, :, None], frame.axes.T[:, :, None], frame.axes.T[:, None])
        scatter = jnp.where(adapting, scatter[0], last.scatter)
        return _Round(step + 1, frame.volume, spacing, done, trusted, sums, scatter)

    one = jnp.ones_like(threshold)
    start = _Round(0 * one, one, one, ~needed, ~needed, no_sums(score, gradient), first_scatter)
    end = lax.while_loop(lambda state: ~state.done, refine, start)
    return end.sums, end.trusted


def _active_parts(score: Score, threshold: Array, largest: Array) -> Array:
    """Tell which parts of the prior may matter, by a bound on each one's term over the ball.

    `largest` holds the greatest eigenvalue of each part's cov, as a share of its trace.
    """
    parts, cov = score.predictive.parts, score.predictive.cov
    if len(parts) == 1:
        return jnp.ones(1, bool)
    reach = radial_reach(score)
    ends = jnp.stack([reach, -reach])
    growth = radial_growth(score, ends).max(0)
    eigenvalue = jnp.trace(cov) * largest[np.repeat(np.arange(len(parts)), parts)]
    bounds = score.offset + growth + score.n / 2 * jnp.log1p(jnp.maximum(eigenvalue, 0))
    bounds = part_shares(score, jnp.exp(jnp.minimum(bounds - threshold, 1)))
    negligible = jnp.where(bounds[:, None] >= bounds, bounds, 0).sum(1) < NEGLIGIBLE_SHARE
    return ~negligible | (bounds == bounds.max())


def cubature_tail(score: Score, threshold: Array, needed: Array, gradient: bool) -> Tail:
    """Give the tail of a score that has three coordinates and rank 2 or 3.

    Far in the tail the rejection region breaks into caps: each part of the prior has at most
    two, on either side of its principal axis, or one about its mean if that is long beside its
    standard deviation. Each is then summed in a frame of its own.
    Elsewhere those sectors' edges would cut through the mass, so the whole sphere is tried first.
    """
    pilot = take_pilot(score, threshold)
    means, covariances = part_shapes(score.predictive)
    values, vectors = map_lanes(lambda cov: _eigen(cov, score.rank), covariances, 1)
    traces = jnp.maximum(jnp.einsum("cii->c", covariances), tiny(values))
    active = _active_parts(score, threshold, values[:, 0] / traces)
    squares = total(means.T**2)[:, None]
    pointed = squares > score.n * values[:, :1] + tiny(squares) ** 0.5
    axes = jnp.where(pointed, means * lax.rsqrt(squares), vectors[:, :, 0])
    active_first = jnp.argsort(~active).astype(jnp.int32)
    whole = ~pilot.from_origin | (pilot.rejected > 0.5)
    # If the pilot rejected nothing, each part has two sectors, one on either side of its axis.
    halved = (~(pilot.rejected > 0)).astype(jnp.int32)
    caps = (1 + halved) * active.sum(dtype=jnp.int32)
    sectors = jnp.where(needed & pilot.found, jnp.where(whole, 1, caps), 0)

    def add_sector(state: tuple[Array, Sums]) -> tuple[Array, Sums]:
        index, earlier = state  # The index -1 is the trial of the whole sphere.
        part, trial = active_first[index >> halved], index < 0
        axis, aimed = axes[part], pointed[part, 0] & ~trial & ~whole & (sectors > 1)
        against_pull = linear(axis[:, None], score.pull).sum() < 0
        axis = jnp.where(against_pull ^ (index & 1 == 1), -axis, axis)
        side = jnp.where((halved > 0) & ~trial, axis, 0)
        part = jnp.where(whole | trial, -1, part)
        sector = Sector(pilot.centre, pilot.from_origin, part, side, active)
        scatter = _first_scatter(pilot, sector, trial, jnp.where(aimed, axis, 0))
        sums, trusted = _sum_sector(
            score, threshold, scatter, sector, earlier, index < sectors, trial, gradient
        )
        # The errors of different sectors must not cancel in the estimate.
        ripples = np.isin(range(len(sums.totals)), np.r_[RIPPLE])
        sums = sums._replace(totals=jnp.where(ripples, jnp.abs(sums.totals), sums.totals))
        following = jnp.where(trial & trusted, sectors, index + 1)
        added = add_sums(earlier, choose(trial & ~trusted, no_sums(score, gradient), sums))
        return following, added

    first = -((sectors > 1) & (score.residual_df >= SINGULAR_DF)).astype(jnp.int32)
    start = first, no_sums(score, gradient)
    _, sums = lax.while_loop(lambda state: state[0] < sectors, add_sector, start)
    log_mass = jnp.minimum(jnp.maximum(jnp.log(sums.mass) + sums.scale, LOG_ZERO), 0)
    log_p = jnp.where(pilot.from_origin, log_mass, jnp.log1p(-jnp.exp(log_mass)))
    to_relative = jnp.where(sums.mass > 0, jnp.exp(sums.scale - log_p), 0)
    floor = jnp.where(score.rank > 2, RADIAL_ERROR, CIRCLE_ERROR + 0 * log_p)
    floor = jnp.where(score.residual_df > 0, floor, CUT_ERROR)
    error = (_error(sums) + floor * sums.mass) * to_relative
    surface = sums.surface.reshape(empty_surface(score, gradient).shape) * to_relative
    return Tail(log_p, jnp.where(pilot.found, error, UNSEEN_ERROR), surface)
