"""The pilot takes a first look at an acceptance region of rank 2 or 3, from a cloud of points.

When much is rejected, the origin lies near the boundary or beyond it, and rays from there would
cut the boundary at a glancing angle. They then start from a point deep inside the region.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fabjax.backend.tuned import compute_once, outer, total
from fabjax.core.null.rays import part_shares
from fabjax.core.numerics.elementary import normal_lattice, tiny
from fabjax.core.numerics.matrices import cholesky
from fabjax.core.score.height import height, linear
from fabjax.core.score.scores import Score

POINTS = 256
ORIGIN_BELOW = 0.14
"""Rays start at the origin when a smaller share of the cloud is rejected."""
DF_SHIFT, LEAST_DF = 0.5, 0.3
"""The first cloud divides by a typical rss, a little under df, which keeps it inside the ball."""
DESCENT = 0.65
"""Each look keeps the points this share of the way from the mean score down to the lowest."""
ENOUGH_ACCEPTED = 32
"""This many accepted points show the region, and end the search. Where the score is flat inside the
region and steep beyond, as under a long mean or a part near the null, the mean score would never
come down."""
PLAIN_LOOKS = 3
"""After this many looks, each one also comes down to about the lowest tenth of the scores."""
EVEN_SHARE = 0.3
"""A few deep points would give a flat covariance, so all points count a little."""
MOST_LOOKS = 12
"""A region that is not found in this many looks is too small to matter."""


class Pilot(NamedTuple):
    """What the looks so far have shown about the acceptance region, and the last cloud."""

    looks: Array
    rejected: Array  # The share of the first cloud that is rejected, which is a rough p-value.
    from_origin: Array
    found: Array  # False if the accepted region is too small to find.
    centre: Array  # The rays start here.
    cov: Array  # That of the accepted points.
    points: Array
    excess: Array  # The score less the threshold, at each point.
    shares: Array  # Each part's share of the likelihood ratio, at each point.


def take_pilot(score: Score, threshold: Array) -> Pilot:
    """Look at a cloud like the null distribution, and close in on the accepted region if small."""
    normal = normal_lattice(POINTS // 2, 1, 47, 29).astype(threshold.dtype)
    cloud = np.concatenate([normal, -normal], axis=1)
    used = np.arange(3, dtype=threshold.dtype)[:, None] < score.rank
    typical = jnp.maximum(score.residual_df - DF_SHIFT, LEAST_DF)
    first = jnp.where(used, cloud, 0) * lax.rsqrt(total(jnp.where(used, cloud**2, 0)) + typical)

    def look(last: Pilot) -> Pilot:
        unused = np.diag([1, 2, 3]).astype(cloud.dtype) > score.rank
        root = jnp.where(unused, 0, cholesky(2 * last.cov + unused))
        points = jnp.where(
            last.looks == 0, last.points, last.centre[:, None] + linear(root.T, cloud)
        )
        points = compute_once(points)
        rest = 1 - total(points * points)
        at = height(score, points, jnp.maximum(rest, 0))
        excess, inside = compute_once(at.value - threshold), rest > 0
        # The greatest of these eight minima is near the lowest tenth of the scores.
        lows = jnp.where(inside, excess, jnp.inf).reshape(-1, 8).min(0)
        lowest = lows.min()
        summed, within, beyond, accepted = jnp.stack(
            [jnp.where(inside, excess, 0), inside, excess >= 0, inside & (excess < 0)]
        ).sum(-1)
        level = DESCENT * lowest + (1 - DESCENT) * summed / within
        level = jnp.where(last.looks < PLAIN_LOOKS, level, jnp.minimum(level, lows.max()))
        level = jnp.where(accepted >= ENOUGH_ACCEPTED, 0, jnp.maximum(level, 0))
        depth = jnp.where(inside, jnp.maximum(level - excess, 0), 0)
        mass, squares = jnp.stack([depth, depth * depth]).sum(-1)
        share = 1 / jnp.maximum(mass, tiny(depth))
        centre, even = (depth * points).sum(-1) * share, squares * share * (EVEN_SHARE / POINTS)
        cov = outer(points - centre[:, None], (depth + even) * share).sum(-1)
        rejected = jnp.where(last.looks == 0, beyond / POINTS, last.rejected)
        from_origin = (rejected < ORIGIN_BELOW) | (score.residual_df == 0)
        found, looks = from_origin | (level == 0), last.looks + 1
        shares = part_shares(score, at.share)
        return Pilot(looks, rejected, from_origin, found, centre, cov, points, excess, shares)

    start = Pilot(
        looks=jnp.int32(0),
        rejected=jnp.zeros_like(threshold),
        from_origin=jnp.array(False),
        found=jnp.array(False),
        centre=jnp.zeros(3, cloud.dtype),
        cov=jnp.eye(3, dtype=cloud.dtype),
        points=first,
        excess=jnp.zeros(POINTS, cloud.dtype),
        shares=jnp.zeros((len(score.predictive.parts), POINTS), cloud.dtype),
    )
    end = lax.while_loop(lambda state: (state.looks < MOST_LOOKS) & ~state.found, look, start)
    return end._replace(centre=jnp.where(end.found & ~end.from_origin, end.centre, 0))
