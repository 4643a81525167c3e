"""A block of the cubature sums the null mass along the rays of 16 meridians.

Most groups need one block in a round, and a few need hundreds. So a batch is not in lockstep:
the blocks that its groups still need join one queue, which is served many at a time.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap

from fabjax.backend.tuned import compute_once, outer, stack_once, weighted_total
from fabjax.config import own_settings
from fabjax.core.lanes import with_batch_axis
from fabjax.core.null.cubature.meridians import (
    MERIDIANS,
    NODES,
    Frame,
    directions,
    find_cuts,
    meridians_through,
    place_nodes,
)
from fabjax.core.null.rays import make_chords, part_shares, solve_chords
from fabjax.core.null.surface import empty_surface, integrate_surface
from fabjax.core.numerics.beta import log_beta
from fabjax.core.numerics.elementary import gauss_legendre, log_of, tiny, with_root_power
from fabjax.core.score.height import height, linear
from fabjax.core.score.scores import Score
from fabjax.core.score.weights import LOG_ZERO
from fabjax.tree_utils import take

RADIAL_NODES = 12
SMOOTH_FROM = 8
"""A ray's mass vanishes as the power df/2 of its gap, so from this df it has no kink to cut at."""
SHARP_CUT_PRECISION, CUT_PRECISION = 5e-4, 2e-2
"""Cuts are found to these relative precisions. The first is for up to 2 residual degrees of
freedom, where a cut is a jump or nearly one."""
LEAST_SHARE = 0.2
"""A part of the prior takes no weight in a ray where it has less than this much of an even
share."""
TWIST = 0.31
"""The meridians are turned by this share of a step in azimuth, which keeps them off the frame's
planes of symmetry."""
DECAY = 15.0
"""A ray is followed until the null density has fallen by this many factors of e."""
QUEUE_SHARE = 8
"""The queue has one lane for this many groups, so that the last few blocks waste little."""
LEAST_LANES = 8
RIPPLE, MOMENT = slice(1, 6), slice(6, 15)


class Sector(NamedTuple):
    """A sector is a set of rays that are summed together, so a single frame must suit them all."""

    centre: Array  # The rays start here.
    from_origin: Array  # If so the rejected mass is summed, and otherwise the accepted.
    part: Array  # The part of the prior that weights the rays, or -1 if they count in full.
    side: Array  # Only rays with side'direction >= 0 count.
    active: Array  # The parts that get sectors. The others are too weak to make a cap.


class Grid(NamedTuple):
    """A grid holds the quadrature nodes for one sector of a tail. It has 1 / spacing^2 blocks."""

    score: Score
    threshold: Array
    sector: Sector
    frame: Frame
    spacing: Array


class Sums(NamedTuple):
    """Sums over rays, in units of exp(`scale`). One array lets them be added at once."""

    scale: Array
    totals: Array

    @property
    def mass(self) -> Array:
        return self.totals[0]

    @property
    def ripple(self) -> Array:
        """Give the mass's highest harmonics over the meridians, which estimate the error."""
        return self.totals[RIPPLE]

    @property
    def moment(self) -> Array:
        """Give the sum of v v' by mass. With no mass it points faintly to the highest score."""
        return self.totals[MOMENT].reshape(3, 3)

    @property
    def surface(self) -> Array:
        """Give the surface of a `Tail`, flattened."""
        return self.totals[MOMENT.stop :]


def no_sums(score: Score, gradient: bool) -> Sums:
    totals = jnp.zeros(MOMENT.stop + empty_surface(score, gradient).size, score.n.dtype)
    return Sums(jnp.full_like(score.n, LOG_ZERO), totals)


def add_sums(left: Sums, right: Sums) -> Sums:
    scale = jnp.maximum(left.scale, right.scale)
    factors = jnp.exp(jnp.stack([left.scale, right.scale]) - scale)
    return Sums(scale, left.totals * factors[0] + right.totals * factors[1])


def sector_weight(sector: Sector, unit: Array, shares: Array) -> Array:
    """Give each ray's weight in a sector.

    The weights are a smooth partition of unity over the prior's parts, and are 0 where a part has a
    small share of the likelihood ratio.
    """
    counted = (linear(sector.side[:, None], unit)[0] >= 0).astype(unit.dtype)
    if len(shares) == 1:
        return counted
    claims = jnp.maximum(shares - LEAST_SHARE / len(shares), 0) ** 2
    claims = jnp.where(sector.active[:, None], claims, 0)
    own = claims[sector.part] / jnp.maximum(claims.sum(0), tiny(claims))
    return counted * jnp.where(sector.part < 0, 1, own)


def _chords(centre: Array, unit: Array) -> tuple[Array, Array, Array]:
    """Give the midpoint and half length of each ray's chord, and the gap where the ray starts."""
    along = linear(centre[:, None], unit)[0]
    half = jnp.sqrt(along * along + (1 - centre @ centre))
    return centre.reshape((3,) + (1,) * along.ndim) - along * unit, half, half - along


def _radial_mass(
    score: Score, half: Array, reach: Array, near: Array, far: Array
) -> tuple[Array, Array]:
    """Integrate rest^(df/2 - 1) radius^(rank - 1) between two gaps, as (log scale, factor).

    The square root of the gap is the variable, in which the integrand is smooth for every df.
    """
    df = jnp.maximum(score.residual_df, 1)
    top = jnp.minimum(near, half)
    highest = jnp.maximum(top * (2 * half - top), tiny(half) ** 0.5)
    lowest = highest * jnp.exp(-2 * DECAY / df)
    start = jnp.sqrt(jnp.maximum(far, lowest / (half + jnp.sqrt(half * half - lowest))))
    length = jnp.maximum(jnp.sqrt(near) - start, 0)
    packed = stack_once(start, length, half, reach, 1 / highest, (df / 2 - 1) * log_of(highest))
    nodes, weights = gauss_legendre(RADIAL_NODES, half)

    def integral(power: Callable[[Array], Array]) -> Array:
        start, length, half, reach, inverse_highest, _ = packed
        root = start + length * nodes
        gap = root * root
        radius = reach - gap
        heights = power(gap * (2 * half - gap) * inverse_highest)
        terms = root * heights * radius * jnp.where(score.rank > 2, radius, 1)
        return weighted_total(2 * weights.ravel(), terms)

    _, length, *_, log_scale = packed
    return log_scale, length * with_root_power(df - 2, integral)


def _layout(rank: Array, spacing: Array, index: Array) -> tuple[Array, Array, Array]:
    """Give the block's harmonics of azimuth, the shift of its nodes, and alternating signs.

    The harmonics are 1, cos, sin, cos 2 and sin 2. The spacing, 1 / refinement, is a power of two.
    """
    # Each meridian is placed among all of the grid's, in units of the step within one block.
    row = jnp.floor(index * spacing)
    place = np.arange(MERIDIANS, dtype=rank.dtype) + (index * spacing - row)
    number = jnp.where(spacing == 1, np.arange(MERIDIANS, dtype=np.int32), index)
    odd = (number & 1).astype(rank.dtype)
    # At rank 2 there are two meridians, and the others repeat them with shifted nodes.
    second = (np.arange(MERIDIANS) >= MERIDIANS // 2).astype(rank.dtype)
    turns = jnp.where(rank > 2, (place + TWIST * spacing) / MERIDIANS, second / 2)
    orders, lags = np.array([[0, 1, 1, 2, 2], [0, 0, 0.25, 0, 0.25]], rank.dtype)[:, :, None]
    waves = jnp.where((rank > 2) | (lags == 0), jnp.cos(2 * math.pi * (orders * turns - lags)), 0)
    repeat = (place + spacing / 2) * (2 / MERIDIANS) - second
    shift = (row + jnp.where(rank > 2, 0.25 + odd / 2, repeat)) * spacing
    return compute_once((waves, shift, 1 - 2 * odd))


@functools.partial(jax.jit, static_argnames="gradient")
def sum_block(grid: Grid, index: Array, gradient: bool) -> Sums:
    """Give the sums over the rays of the grid's block number `index`."""
    score, threshold, sector, frame, spacing = grid
    rank, df = score.rank, score.residual_df
    waves, shift, signs = _layout(rank, spacing, index)
    meridians = meridians_through(frame, waves[:3] * np.array([[0], [1], [1]], waves.dtype))
    each = spacing**2 / MERIDIANS

    def at_end(t: Array) -> tuple[Array, Array]:
        unit = directions(frame, rank, meridians, t.ravel()).unit
        base, half, _ = _chords(sector.centre, unit)
        ends = compute_once(base + half * unit)
        excess = height(score, ends, jnp.zeros_like(half)).value - threshold
        return excess.reshape(t.shape), linear(sector.side[:, None], unit)[0].reshape(t.shape) >= 0

    kinked = (df < SMOOTH_FROM) | sector.side.any() | (spacing < 1 / 4)
    cuts = find_cuts(
        at_end, threshold, kinked, jnp.where(df > 2, CUT_PRECISION, SHARP_CUT_PRECISION + 0 * df)
    )
    # A rare event on a whole circle may lie at the poles, where nodes must crowd as at a cut.
    crowded = kinked | (rank < 3) & sector.from_origin & (sector.part < 0)
    t, widths = place_nodes(cuts, shift, ~sector.from_origin, crowded).reshape(2, -1)
    rays = directions(frame, rank, meridians, t)
    base, half, reach = _chords(sector.centre, rays.unit)
    longest = jnp.where(df > 0, reach, 0)
    found = solve_chords(score, threshold, make_chords(score, rays.unit, base, half), longest)
    claim = sector_weight(sector, rays.unit, found.shares)

    near = jnp.where(sector.from_origin, found.gap, reach)
    far = jnp.where(sector.from_origin, 0, found.gap)
    log_heights, masses = _radial_mass(score, half, reach, near, far)
    log_heights = jnp.where((masses > 0) & (claim > 0), log_heights, LOG_ZERO)
    nearness = found.at_end
    if len(found.shares) > 1:
        nearness = nearness + log_of(found.shares[sector.part])
    nearness = jnp.where(linear(sector.side[:, None], rays.unit)[0] >= 0, nearness, LOG_ZERO)
    heights = stack_once(log_heights, nearness)
    log_heights, nearness = heights
    top, best = heights.reshape(2, NODES, MERIDIANS).max((1, 2))
    scale = jnp.where(df > 0, top + math.log(2) - log_beta(rank / 2, jnp.maximum(df, 1) / 2), 0)

    weights = each * widths * rays.density * claim
    masses = weights * jnp.where(df > 0, masses * jnp.exp(log_heights - top), found.at_end >= 0)
    rest, radius = found.gap * (2 * half - found.gap), reach - found.gap
    flux = jnp.exp((df / 2 - 1) * log_of(rest) - top) * radius * jnp.where(rank > 2, radius, 1)
    flux = jnp.where((found.gap > 0) & (found.slope > 0) & (claim > 0), flux / found.slope, 0)
    masses, flux = compute_once(masses), weights * flux
    leads = (masses + (nearness == best).astype(t.dtype) * tiny(t) ** 0.5) / rays.length**2
    surface = integrate_surface(score, base + (half - found.gap) * rays.unit, rest, flux, gradient)
    if not score.has_residuals:
        # With no residual degrees of freedom all the mass is on the sphere, and the cuts bound it.
        edge = directions(frame, rank, meridians, cuts.position.ravel())
        crossing = cuts.slope.ravel()
        flux = jnp.where((df == 0) & (crossing > 0), each * edge.density / crossing, 0)
        if len(found.shares) > 1:
            shares = part_shares(score, height(score, edge.unit, 0 * flux).share)
            flux = flux * sector_weight(sector._replace(side=0 * sector.side), edge.unit, shares)
        surface += integrate_surface(score, edge.unit, 0 * flux, flux, gradient)

    ripples = masses.reshape(NODES, MERIDIANS) * (waves * signs)[:, None]
    rows = masses[None], ripples.reshape(len(waves), -1), outer(rays.plain, leads).reshape(9, -1)
    totals = jnp.concatenate(rows).sum(-1)
    return Sums(scale, jnp.concatenate([totals, surface.ravel()]))


@functools.partial(jax.jit, static_argnames="gradient")
def _sum_queue(grids: Grid, counts: Array, gradient: bool) -> Sums:
    """Sum the first `counts` blocks of each group's grid, through one queue."""
    lanes = min(len(counts), max(len(counts) // QUEUE_SHARE, LEAST_LANES))
    ends = jnp.cumsum(counts)

    def serve(turn: Array, totals: Sums) -> Sums:
        tickets = turn * lanes + jnp.arange(lanes, dtype=jnp.int32)
        waiting, tickets = tickets < ends[-1], jnp.minimum(tickets, ends[-1] - 1)
        owners = jnp.searchsorted(ends, tickets, side="right")
        indices = tickets - (ends - counts)[owners]
        blocks = jax.vmap(functools.partial(sum_block, gradient=gradient))(
            take(grids, owners), indices
        )
        own_scale = jnp.where(waiting, blocks.scale, LOG_ZERO)
        scale = totals.scale.at[owners].max(own_scale)
        factors = jnp.exp(totals.scale - scale), waiting * jnp.exp(own_scale - scale[owners])
        earlier, added = totals.totals * factors[0][:, None], blocks.totals * factors[1][:, None]
        return Sums(scale, earlier.at[owners].add(added))

    nothing = jax.vmap(lambda score: no_sums(score, gradient))(grids.score)
    return lax.fori_loop(jnp.int32(0), -(-ends[-1] // lanes), serve, nothing)


@functools.cache
def block_summer(gradient: bool) -> Callable[[Grid, Array], Sums]:
    """Give the function that sums the first `count` blocks of a grid. It may be vmapped once."""

    @custom_vmap
    def sum_blocks(grid: Grid, count: Array) -> Sums:
        def add(index: Array, total: Sums) -> Sums:
            return add_sums(total, sum_block(grid, index, gradient))

        return lax.fori_loop(jnp.int32(0), count, add, no_sums(grid.score, gradient))

    @sum_blocks.def_vmap
    @own_settings()
    def of_batch(size: int, batched: list, grid: Grid, count: Array) -> tuple[Sums, object]:
        sums = _sum_queue(*with_batch_axis(size, tuple(batched), (grid, count)), gradient=gradient)
        return sums, jax.tree.map(lambda _: True, sums)

    return sum_blocks
