"""A first look at the acceptance region of rank 2 or 3, from a fixed cloud of points.

When much is rejected, the origin lies near the boundary or beyond it, and rays from there would
cut the boundary at a glancing angle. They then start from a point deep inside the region.
"""

import functools
import statistics
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fabjax.core.matrices import cholesky
from fabjax.core.null.rays import part_shares
from fabjax.core.numerics import scatter_of, tiny
from fabjax.core.score import Score, height, linear
from fabjax.trees import choose

POINTS = 256
ORIGIN_BELOW = 0.14
"""Rays start at the origin when a smaller share of the cloud is rejected."""
DF_SHIFT, LEAST_DF = 0.5, 0.3
"""The first cloud divides by a typical rss, a little under df, which keeps it inside the ball."""
DESCENT = 0.65
"""Each look keeps the points this share of the way from the mean score down to the lowest."""
EVEN_SHARE = 0.3
"""A few deep points would give a flat covariance, so all points count a little."""
MOST_LOOKS = 12
"""A region that is still not found is too small to matter."""


class Pilot(NamedTuple):
    points: Array
    excess: Array
    shares: Array
    rejected: Array
    """The share of the first cloud that is rejected: a rough p-value."""
    from_origin: Array
    centre: Array
    spread: Array
    """The covariance of the accepted points."""
    found: Array
    """False if the accepted region is too small to find."""


@functools.cache
def _cloud() -> np.ndarray:
    """Standard normal points in three dimensions, from a lattice, each with its opposite."""
    lattice = (np.outer([1, 47, 29], np.arange(POINTS // 2)) % (POINTS // 2) + 0.5) / (POINTS // 2)
    normal = np.vectorize(statistics.NormalDist().inv_cdf)(lattice)
    return np.concatenate([normal, -normal], axis=1)


def take_pilot(score: Score, threshold: Array) -> Pilot:
    """Look at a cloud like the null distribution, and close in on the accepted region if small."""
    used = (jnp.arange(3, dtype=threshold.dtype) < score.rank).astype(threshold.dtype)
    normal = _cloud().astype(threshold.dtype) * used[:, None]
    first = normal * lax.rsqrt(
        (normal * normal).sum(0) + jnp.maximum(score.residual_df - DF_SHIFT, LEAST_DF)
    )

    def look(state: tuple[Array, Pilot]) -> tuple[Array, Pilot]:
        count, last = state
        root = cholesky(2 * last.spread + jnp.diag(1 - used))
        points = jnp.where(count == 0, first, last.centre[:, None] + linear(root.T, normal))
        rest = 1 - (points * points).sum(0)
        inside = rest > 0
        at = height(score, points, jnp.maximum(rest, 0))
        excess = at.value - threshold
        lowest = jnp.where(inside, excess, jnp.inf).min()
        counted = jnp.stack([jnp.where(inside, excess, 0), inside, excess >= 0], dtype=rest.dtype)
        summed, within, beyond = counted @ np.ones(POINTS, rest.dtype)
        level = jnp.maximum(DESCENT * lowest + (1 - DESCENT) * summed / within, 0)
        depth = jnp.where(inside, jnp.maximum(level - excess, 0), 0)
        depth = depth / jnp.maximum(depth.sum(), tiny(depth))
        centre = points @ depth
        offsets = points - centre[:, None]
        spread = scatter_of(offsets, depth + EVEN_SHARE * (depth @ depth) / POINTS)
        rejected = jnp.where(count == 0, beyond / POINTS, last.rejected)
        from_origin = (rejected < ORIGIN_BELOW) | (score.residual_df == 0)
        found = from_origin | (level == 0)
        shares = part_shares(score, at.share)
        return count + 1, Pilot(
            points, excess, shares, rejected, from_origin, centre, spread, found
        )

    shares = jnp.zeros((len(score.predictive.parts), POINTS), first.dtype)
    no = jnp.array(False)
    start = Pilot(first, first[0], shares, threshold, no, 0 * used, jnp.diag(used), no)
    pilot = lax.while_loop(
        lambda s: (s[0] < MOST_LOOKS) & ~s[1].found, look, (jnp.int32(0), start)
    )[1]
    return pilot._replace(centre=choose(pilot.found & ~pilot.from_origin, pilot.centre, 0))
