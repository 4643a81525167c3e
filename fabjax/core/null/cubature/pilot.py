"""The pilot takes a first look at an acceptance region of rank 2 or 3, from a cloud of points.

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
    """This is the last cloud of points, and what the looks showed about the acceptance region."""

    points: Array
    excess: Array
    """This is the score less the threshold at each point."""
    shares: Array
    """Each part of the prior has this share of the likelihood ratio at each point."""
    rejected: Array
    """This share of the first cloud is rejected, so it is a rough p-value."""
    from_origin: Array
    centre: Array
    """The rays start at this point."""
    cov: Array
    """This is the covariance of the accepted points."""
    found: Array
    """It is false if the accepted region is too small to find."""


class _Look(NamedTuple):
    """This is the state of the loop over the looks. See `Pilot` for the last three fields."""

    summary: Array
    """It holds a `_Summary` in one array, to be computed at once. `_read` unpacks it."""
    points: Array
    excess: Array
    shares: Array


class _Summary(NamedTuple):
    """This is what the looks so far have shown. See `Pilot` for the fields."""

    looks: Array
    """This many looks have been taken."""
    rejected: Array
    found: Array
    centre: Array
    cov: Array


def _read(packed: Array) -> _Summary:
    return _Summary(packed[0], packed[1], packed[2] > 0, packed[3:6], packed[6:].reshape(3, 3))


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
        last = _read(state.summary)
        unused = np.diag([1, 2, 3]).astype(cloud.dtype) > own.rank
        root = jnp.where(unused, 0, cholesky(2 * last.cov + unused))
        points = jnp.where(
            last.looks == 0, state.points, last.centre[:, None] + linear(root.T, cloud)
        )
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
        level = jnp.where(last.looks < PLAIN_LOOKS, level, jnp.minimum(level, lows.max()))
        level = jnp.where(accepted >= ENOUGH_ACCEPTED, 0, jnp.maximum(level, 0))
        depth = jnp.where(inside, jnp.maximum(level - excess, 0), 0)
        sums = row_sums(depth, depth * depth, depth * points)
        share = 1 / jnp.maximum(sums[0], tiny(depth))
        centre, even = sums[2:] * share, sums[1] * share * (EVEN_SHARE / POINTS)
        cov = row_sums(outer(points - centre[:, None], (depth + even) * share))
        rejected = jnp.where(last.looks == 0, beyond / POINTS, last.rejected)
        found = _from_origin(own, rejected) | (level == 0)
        summary = jnp.concatenate([jnp.stack([last.looks + 1, rejected, found]), centre, cov])
        return _Look(summary, points, excess, part_shares(own, at.share))

    def searching(state: _Look) -> Array:
        now = _read(state.summary)
        return (now.looks < MOST_LOOKS) & ~now.found

    shares = jnp.zeros((len(score.predictive.parts), POINTS), cloud.dtype)
    summary = np.r_[np.zeros(6), np.eye(3).ravel()].astype(cloud.dtype)
    end = lax.while_loop(searching, look, _Look(jnp.asarray(summary), first, cloud[0], shares))
    seen = _read(end.summary)
    from_origin = _from_origin(score, seen.rejected)
    centre = jnp.where(seen.found & ~from_origin, seen.centre, 0)
    return Pilot(
        end.points, end.excess, end.shares, seen.rejected, from_origin, centre, seen.cov, seen.found
    )
