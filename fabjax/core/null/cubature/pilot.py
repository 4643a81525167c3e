"""A first look at the acceptance region of rank 2 or 3, from a fixed cloud of points.

When much is rejected, the origin lies near the boundary or beyond it, and rays from there would
cut the boundary at a glancing angle. They then start from a point deep inside the region.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fabjax.core.fusing import held_in, in_rows, settle
from fabjax.core.null.rays import part_shares
from fabjax.core.numerics.elementary import normal_lattice, tiny
from fabjax.core.numerics.matrices import cholesky
from fabjax.core.numerics.sums import outer, row_sums, total
from fabjax.core.score.height import Score, height, linear

POINTS = 256
ORIGIN_BELOW = 0.14
"""Rays start at the origin when a smaller share of the cloud is rejected."""
DF_SHIFT, LEAST_DF = 0.5, 0.3
"""The first cloud divides by a typical rss, a little under df, which keeps it inside the ball."""
DESCENT = 0.65
"""Each look keeps the points this share of the way from the mean score down to the lowest."""
ENOUGH_ACCEPTED = 32
"""So many points show the region. Where the score is flat inside it and steep beyond, as under a
long mean or a part near the null, the mean score would never come down."""
PLAIN_LOOKS = 3
"""After so many, each look also comes down to about the lowest tenth of the scores."""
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


class _Look(NamedTuple):
    summary: Array
    """One array, to be computed at once. See `_read`."""
    points: Array
    excess: Array
    shares: Array


def _read(summary: Array) -> tuple[Array, Array, Array, Array, Array]:
    """The count of looks, and the pilot's `rejected`, `found`, `centre` and `spread`."""
    return summary[0], summary[1], summary[2] > 0, summary[3:6], summary[6:].reshape(3, 3)


def _from_origin(score: Score, rejected: Array) -> Array:
    return (rejected < ORIGIN_BELOW) | (score.residual_df == 0)


def take_pilot(score: Score, threshold: Array) -> Pilot:
    """Look at a cloud like the null distribution, and close in on the accepted region if small."""
    normal = normal_lattice(POINTS // 2, 1, 47, 29).astype(threshold.dtype)
    cloud = np.concatenate([normal, -normal], axis=1)
    used = np.arange(3, dtype=threshold.dtype)[:, None] < score.rank
    typical = jnp.maximum(score.residual_df - DF_SHIFT, LEAST_DF)
    first = jnp.where(used, cloud, 0) * lax.rsqrt(total(jnp.where(used, cloud**2, 0)) + typical)

    def look(state: _Look) -> _Look:
        own, limit = held_in((score, threshold), state.summary)
        count, rejected, _, centre, spread = _read(state.summary)
        unused = np.diag([1, 2, 3]).astype(cloud.dtype) > own.rank
        root = jnp.where(unused, 0, cholesky(2 * spread + unused))
        points = jnp.where(count == 0, state.points, centre[:, None] + linear(root.T, cloud))
        points = settle(points)
        rest = 1 - total(points * points)
        at = height(own, points, jnp.maximum(rest, 0))
        excess = in_rows(settle(at.value - limit))
        inside = (rest > 0).reshape(excess.shape)
        lows = jnp.where(inside, excess, jnp.inf).reshape(-1, 8).min(0)
        lowest = lows.min()
        excess, inside = excess.ravel(), inside.ravel()
        summed, within, beyond, accepted = row_sums(
            jnp.where(inside, excess, 0), inside, excess >= 0, inside & (excess < 0)
        )
        level = DESCENT * lowest + (1 - DESCENT) * summed / within
        level = jnp.where(count < PLAIN_LOOKS, level, jnp.minimum(level, lows.max()))
        level = jnp.where(accepted >= ENOUGH_ACCEPTED, 0, jnp.maximum(level, 0))
        depth = jnp.where(inside, jnp.maximum(level - excess, 0), 0)
        sums = row_sums(depth, depth * depth, depth * points)
        share = 1 / jnp.maximum(sums[0], tiny(depth))
        centre, even = sums[2:] * share, sums[1] * share * (EVEN_SHARE / POINTS)
        spread = row_sums(outer(points - centre[:, None], (depth + even) * share))
        rejected = jnp.where(count == 0, beyond / POINTS, rejected)
        found = _from_origin(own, rejected) | (level == 0)
        summary = jnp.concatenate([jnp.stack([count + 1, rejected, found]), centre, spread])
        return _Look(summary, points, excess, part_shares(own, at.share))

    def searching(state: _Look) -> Array:
        count, _, found, _, _ = _read(state.summary)
        return (count < MOST_LOOKS) & ~found

    shares = jnp.zeros((len(score.predictive.parts), POINTS), cloud.dtype)
    summary = np.r_[np.zeros(6), np.eye(3).ravel()].astype(cloud.dtype)
    end = lax.while_loop(searching, look, _Look(jnp.asarray(summary), first, cloud[0], shares))
    _, rejected, found, centre, spread = _read(end.summary)
    from_origin = _from_origin(score, rejected)
    centre = jnp.where(found & ~from_origin, centre, 0)
    return Pilot(*end[1:], rejected, from_origin, centre, spread, found)
