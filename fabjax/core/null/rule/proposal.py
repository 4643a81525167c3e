"""The rule's lines, drawn with weights that make their directions stand for uniform ones.

Each tilted null gives one *member* of a mixture of directions. A member's direction is that of
L (sinh(eta), e), where e is a uniform unit vector and eta has a logistic distribution. L turns the
sphere into the tilted null's ellipsoid, with its first axis where the score changes most. eta comes
from the lattice's first coordinate, which is the most even, and its location gives the mean.

Nothing here depends on the signs or the order of eigenvectors, so the lines move smoothly with the
prior, and are the same on any device.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fabjax.backend.tuned import compute_once, log, rsqrt, summed, total
from fabjax.core.null.rule.tilt import Tilted, is_below_typical, tilted_nulls
from fabjax.core.numerics.beta import log_beta
from fabjax.core.numerics.elementary import log_of, tiny
from fabjax.core.score.height import height
from fabjax.core.score.scores import Score
from fabjax.core.score.weights import has_weight
from fabjax.tree_utils import take

EVEN_SHARE = 0.25
"""This much of the lines is shared evenly among the members, in case one's mass was misjudged."""
SHARE_STEPS = 64
"""Shares are multiples of 1 over this, so that a small change in the prior moves no line from one
member to another."""
LOGISTIC_SCALE = 0.62
"""The logistic's scale, in units of eta's standard deviation under the null. It gives the logistic
the heavier tails of the two."""
BEND_WEIGHT = 0.2
"""The score's curvature has this weight beside its slope in the choice of the first axis."""
CENTRE_REACH = 2.0
"""The centre lies within this many times the length of a typical deviation from the mean."""


class Aim(NamedTuple):
    """Where the lines should go, for one score and threshold."""

    members: Tilted
    shares: Array  # Each member gets this share of the lines.
    downwards: Array  # If so the members lie in the accepted region, whose mass is then summed.


class Proposal(NamedTuple):
    """The mixture from which directions are drawn. Its members lie on the leading axis."""

    root: Array  # The matrix L.
    inverse: Array
    log_det: Array
    location: Array  # The location of eta's logistic distribution.
    share: Array


def take_aim(score: Score, threshold: Array) -> Aim:
    """Find the members of the mixture of directions, and their shares of the lines.

    A mixture prior has a member for the whole prior, and then one for each of its parts.
    """
    parts, downwards = score.predictive.parts, is_below_typical(score, threshold)
    starts = score.predictive.membership
    if len(parts) == 1:
        members = tilted_nulls(score, threshold, downwards, starts)
        return Aim(members, jnp.ones_like(members.divergence), downwards)
    members = tilted_nulls(score, threshold, downwards, np.vstack([starts.any(0), starts]))
    # A single part that has any weight gets the lines that it would get alone.
    live = (has_weight(score.offset) & starts).any(1)
    live = jnp.append(True, live & (live.sum() > 1))
    by_mass = jax.nn.softmax(jnp.where(live, -members.divergence / 2, -jnp.inf))
    even = live.astype(by_mass.dtype)
    shares = (1 - EVEN_SHARE) * by_mass + EVEN_SHARE * even / even.sum()
    steps = max(SHARE_STEPS, 1 << (8 * len(parts)).bit_length())
    ends = jnp.round(jnp.cumsum(shares) * steps) / steps
    return Aim(members, jnp.diff(ends, prepend=0 * ends[:1]), downwards)


def centre_of_curvature(score: Score, aim: Aim) -> Array:
    """Give the centre of curvature of the region's edge, or a point on the way there.

    Lines from that point cross the edge squarely.
    """
    tilted, floor = take(aim.members, 0), tiny(aim.shares) ** 0.5
    bend, slope = jnp.abs(tilted.bend), jnp.where(aim.downwards, -tilted.slope, tilted.slope)
    curvature = bend @ bend / (bend.sum() + floor) + 1e-3 * jnp.sqrt(slope @ slope) + floor
    start = jnp.where(aim.downwards, tilted.mean, 0)
    step = tilted.mean - slope / curvature * jnp.sqrt(tilted.variances) - start
    # From too far off, a small cap of the region would be seen in too few directions.
    variances = jnp.where(aim.members.variances > 0, aim.members.variances, 1)
    alone = aim.shares[0] == 1
    length = jnp.sqrt(
        (step**2 / jnp.where(alone, variances[0], variances.min())).sum() / score.rank
    )
    centre = tilted.axes @ (start + step / jnp.maximum(length / CENTRE_REACH, 1))
    centre /= jnp.maximum(jnp.sqrt(centre @ centre) / 0.9, 1)
    if len(aim.shares) == 1:
        return centre
    # That is one cap's centre. Lines from it would graze another cap if it lay beyond that one.
    points = centre[:, None] * np.linspace(0, 1, 8, dtype=step.dtype)
    lowest = points[:, height(score, points, 1 - (points**2).sum(0)).value.argmin()]
    return jnp.where(alone, centre, lowest)


def _first_axis(tilted: Tilted) -> Array:
    """Give the direction that holds most of the score's variance, by the power method."""
    size = jnp.sqrt(tilted.slope @ tilted.slope + tilted.bend @ tilted.bend)
    slope, bend = (each / (size + tiny(size) ** 0.25) for each in (tilted.slope, tilted.bend))
    generic = (1 + np.arange(len(slope), dtype=slope.dtype)) ** -0.5 @ tilted.axes

    def improve(_: Array, axis: Array) -> Array:
        axis = slope * (slope * axis).sum() + (BEND_WEIGHT * bend**2 + 1e-6) * axis
        return axis / jnp.sqrt((axis * axis).sum())

    start = slope + jnp.where(tilted.variances > 0, 1e-2 * generic * (jnp.abs(bend) + 1e-6), 0)
    return lax.fori_loop(0, 8, improve, start)


def unevenness(score: Score, aim: Aim) -> Array:
    """Give the variance of the score across the first axis, over 1 plus that along a line.

    A line's mass is exact, and the first axis is covered evenly. So this ratio, which is large
    under a very uneven cov, tells beforehand how much the lines' weighted masses will vary.
    """

    def of_member(tilted: Tilted) -> Array:
        first, slope, bend = _first_axis(tilted), tilted.slope, tilted.bend
        others, along = jnp.maximum(score.rank - 1, 1), bend @ first**2
        typical = (bend.sum() - along) / others
        across = (bend @ bend - along**2 - others * typical**2) / 2 + slope @ slope
        radial = typical**2 * score.rank * score.residual_df / (2 * score.n)
        return (across - (slope @ first) ** 2) / (1 + radial)

    return aim.shares @ jnp.nan_to_num(jax.vmap(of_member)(aim.members))


def _member(tilted: Tilted, share: Array, centre: Array, rank: Array) -> Proposal:
    """Turn one tilted null into a member of the proposal."""
    axes, used = tilted.axes, tilted.variances > 0
    identity = np.eye(len(axes), dtype=axes.dtype)
    sd = jnp.where(used, jnp.sqrt(tilted.variances), 1)
    mean, first = jnp.where(used, tilted.mean - centre @ axes, 0) / sd, _first_axis(tilted)
    sd = jnp.where(used, sd / sd[0], 1)
    # The mean along the first axis shifts eta. The rest of it shears and widens the ellipsoid,
    # as the regression on that axis does in the second moment I + mean mean'.
    along = mean @ first
    across = (mean - along * first) / jnp.sqrt(1 + along**2)
    shear = jnp.outer(across, first) * along / jnp.sqrt(1 + along**2)
    grown = jnp.sqrt(1 + across @ across)
    widening = jnp.outer(across, across) / (1 + grown)
    # A reflection takes the first coordinate to the first axis.
    first = axes @ first
    sign = jnp.where(first[0] < 0, -1, 1).astype(axes.dtype)
    mirror = first + sign * identity[0]
    turn = sign * axes.T @ (jnp.outer(mirror, mirror) / (1 + jnp.abs(first[0])) - identity)
    return Proposal(
        (axes * sd) @ (identity + widening + shear) @ turn,
        turn.T @ (identity - widening / grown) @ (identity - shear) @ (axes / sd).T,
        jnp.log(sd).sum() + jnp.log(grown),
        jnp.arcsinh(along / jnp.sqrt(jnp.maximum(rank - 1, 1))),
        share,
    )


def make_proposal(aim: Aim, centre: Array, rank: Array) -> Proposal:
    """Give the proposal for lines through `centre`."""
    return jax.vmap(_member, (0, 0, None, None))(aim.members, aim.shares, centre, rank)


def _logistic_scale(rank: Array) -> Array:
    others = jnp.maximum(rank - 1, 1)
    return LOGISTIC_SCALE * jnp.sqrt(others + 1) / others


def _log_density(proposal: Proposal, rank: Array, along: Array, across: Array) -> Array:
    """Give the lines' log density relative to the uniform. Eta and -eta give the same line.

    For each member, `along` is the first coordinate of L^-1 times the direction, and `across` is
    the sum of the others' squares.
    """
    others, scale, along = jnp.maximum(rank - 1, 1), _logistic_scale(rank), jnp.abs(along)
    length, log_across = jnp.sqrt(along * along + across), log_of(across) / 2
    eta, location = log(along + length) - log_across, jnp.abs(proposal.location[:, None])
    near, far = jnp.abs(eta - location) / scale, (eta + location) / scale
    first, second = jnp.exp(-near), jnp.exp(near - far)
    both = 1 / (1 + first) ** 2 + second / (1 + first * second) ** 2
    constant = jnp.log(proposal.share / (2 * scale)) - proposal.log_det
    constant += log_beta(jnp.full_like(others, 0.5), others / 2)
    each = constant[:, None] + log(both / length) - near - others * log_across
    if len(each) == 1:
        return each[0]
    each = compute_once(each)
    top = lax.stop_gradient(each).max(0)
    return top + log(summed(jnp.exp(each - top)))


def draw_lines(
    proposal: Proposal, rank: Array, uniform: Array, normal: Array
) -> tuple[Array, Array]:
    """Give unit vectors of shape (k, lines), and the logs of their weights.

    Each line comes from one `uniform` coordinate and k - 1 `normal` ones.
    """
    # The members divide the first coordinate's range among them.
    ends = jnp.cumsum(proposal.share)[:, None]
    below, above = uniform - (ends - proposal.share[:, None]), ends - uniform
    mine = (below > 0) & (above > 0)

    def own(each: Array) -> Array:
        return total(jnp.where(mine.reshape(len(mine), *[1] * (each.ndim - 2), -1), each, 0))

    odds, location = own(below) / own(above), own(proposal.location[:, None])
    growth = jnp.exp(location + _logistic_scale(rank) * log(odds))
    used = jnp.arange(1, len(normal) + 1, dtype=rank.dtype) < jnp.maximum(rank, 2)
    across = used.astype(rank.dtype) @ normal**2
    along = compute_once((growth - 1 / growth) / 2 * jnp.sqrt(across))
    others = jnp.where(used, proposal.root[:, :, 1:], 0) @ normal
    vectors = own(others + proposal.root[:, :, :1] * along)
    shrink = compute_once(rsqrt(summed(vectors * vectors)))
    directions = compute_once(vectors * shrink)
    if len(mine) == 1:
        along, across = (along * shrink)[None], (across * shrink**2)[None]
    else:
        whitened = proposal.inverse @ directions
        along, across = whitened[:, 0], (whitened[:, 1:] ** 2).sum(1)
    return directions, compute_once(-_log_density(proposal, rank, along, across))
