"""Where chords of the unit ball leave the acceptance region.

The score is convex, so a chord meets that region in one interval. `chords.py` defines a gap.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fabjax.core.fusing import held_in, in_rows, settle, together
from fabjax.core.null.chords import FEW_CHORDS, Chords, make_chords, separate
from fabjax.core.numerics.derivatives import with_tangent
from fabjax.core.numerics.elementary import epsilon, tiny
from fabjax.core.numerics.sums import greatest, summed, weighted_total
from fabjax.core.score.height import (
    Height,
    Score,
    height_from_forms,
    moving_height,
    sum_size,
)
from fabjax.core.score.pruning import thinned

ROUGH_TOLERANCE = 2e-2
"""Its square is below the error of a rough score."""


class Tangent(NamedTuple):
    """Planes under the score, one in each row, as functions of each component's u'Nu and u'b."""

    by_shrinkage: Array
    by_pull: Array
    intercept: Array


class Boundary(NamedTuple):
    gap: Array
    """0 where the chord ends accepted. Where none of it is accepted, the score's lowest point."""
    slope: Array
    """The score's derivative in s there."""
    at_end: Array
    """The score less the threshold, at the chord's end. It may be rough where the gap is not 0."""
    shares: Any
    """The share of each part of the prior in the likelihood ratio there."""


def part_shares(score: Score, share: Array) -> Array:
    """Sum the components' shares within each normal part of the prior."""
    parts = score.predictive.parts
    if len(parts) == 1:
        return jnp.ones_like(share[:1])
    return weighted_total(np.repeat(np.eye(len(parts)), parts, axis=1), share)


def _root_of(tangent: Tangent, threshold: Array, chords: Chords) -> tuple[Array, Array]:
    """Give the gap and `at_end` of the highest tangent. Along a chord each one is a parabola."""
    forms, half = chords

    def weighed(weights: Array, form: Array) -> Array:
        if len(form) == 1:
            return weights.reshape(-1, *[1] * (form.ndim - 1)) * form
        return jnp.tensordot(weights, form, 1)

    c = (tangent.intercept - threshold).reshape(-1, *[1] * (forms[0].ndim - 1))
    if len(forms) == 3:
        a, b = weighed(tangent.by_shrinkage, forms[1]), weighed(tangent.by_pull, forms[2])
    else:
        a, b, level = (weighed(tangent.by_shrinkage, each) for each in forms[3:6])
        tilt, lift = (weighed(tangent.by_pull, each) for each in forms[6:])
        b, c = b + tilt, c + level + lift
    square = b * b - 4 * a * c
    root, rising = jnp.sqrt(jnp.maximum(square, 0)), (b > 0) & (square > 0)
    s = jnp.where(rising, -2 * c, root - b) / jnp.where(rising, b + root, 2 * a)
    gap, at_end = jnp.where(s < half, half - s, 0), (a * half + b) * half + c
    return (gap[0], at_end[0]) if len(gap) == 1 else (greatest(gap), greatest(at_end))


def _rough_tangent(score: Score, threshold: Array) -> Tangent:
    """Give one for a single normal prior, when no point of the edge is known.

    A component's term is about the maximum over q of n log q + n (1 - a q^2) / 2 + sqrt(n) q u'b.
    This fixes q by the threshold, and averages the components.
    """
    weights, log_q = jnp.exp(score.offset)[None], jnp.clip(0.75 * threshold / score.n, -1, 3)
    q = settle(jnp.exp(log_q))
    intercept = score.n * (log_q + (1 - q * q) / 2)
    return Tangent(score.n * q * q / 2 * weights, jnp.sqrt(score.n) * q * weights, intercept[None])


def height_along(
    height: Callable[..., Height], score: Score, chords: Chords, gap: Array
) -> tuple[Height, Array]:
    """Give the score at these gaps, and its derivative in s."""
    rows, s = chords.forms, chords.half - gap
    if len(rows) == 3:
        kept, shrunk, pulled = rows[0] * s * s, rows[1] * s * s, rows[2] * s
        rise, pull = 2 * s * rows[1], rows[2]
    else:
        kept, shrunk = ((rows[j] * s + rows[j + 1]) * s + rows[j + 2] for j in (0, 3))
        pulled, rise, pull = rows[6] * s + rows[7], 2 * s * rows[3] + rows[4], rows[6]
    at = height(score, kept + gap * (2 * chords.half - gap), shrunk, pulled)
    return at, summed(at.by_shrinkage * rise + at.by_pull * pull)


def find_boundary(
    score: Score,
    threshold: Array,
    steps: Array,
    longest: Array | float,
    base: Array | None = None,
    half: Array | float = 1.0,
    tolerance: float = 1e-3,
) -> Boundary:
    return solve_chords(score, threshold, make_chords(score, steps, base, half), longest, tolerance)


def solve_chords(
    score: Score,
    threshold: Array,
    chords: Chords,
    longest: Array | float,
    tolerance: float = 1e-3,
    tangent: Tangent | None = None,
) -> Boundary:
    """The outer end of the accepted interval, among gaps up to `longest`, by guarded Newton steps.

    The last step is at most `tolerance` times the gap, and times the distance from the chord's
    middle, near which a large n puts all the mass. So the error is about its square.
    Under a variance model, a few of its nodes take all the steps but the last one or two.
    A `tangent` near the edge gives a better start.
    """
    forms, half = chords
    central, zeros = len(forms) == 3, jnp.zeros_like(forms[0][0])
    joined = together if zeros.size > FEW_CHORDS else separate
    warm = None
    if tangent is None and zeros.size > FEW_CHORDS and (rough := thinned(score)):
        fewer = Chords(forms[:, rough[1]], half)
        warm = solve_chords(rough[0], threshold, fewer, longest, ROUGH_TOLERANCE)
    longest = longest + zeros
    typical = jnp.sqrt((score.rank + 2) / (score.n + 2))
    shares = jnp.zeros((len(score.predictive.parts), *zeros.shape), zeros.dtype)
    # The sectors of a mixture are steered by `at_end`, and need a true one.
    if warm is None and tangent is None and len(shares) == 1 and zeros.size > FEW_CHORDS:
        tangent = _rough_tangent(score, threshold)
    if tangent is not None:
        gap, at_end = _root_of(tangent, threshold, chords)
        warm = Boundary(jnp.minimum(gap, longest), zeros, at_end, shares)

    def advance(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        count, (gap, _, at_end, outside, inside, spare, moving), _ = state
        own, rows, limit = held_in((score, forms, threshold), count)
        s, moving = half - gap, moving > 0
        at, slope = height_along(height_from_forms, own, Chords(rows, half), gap)
        excess, slope = joined(at.value - limit, slope)

        beyond = (excess >= 0) & (slope > 0)
        outside, inside = jnp.where(beyond, gap, outside), jnp.where(beyond, inside, gap)
        newton = jnp.where(slope > 0, gap + excess / slope, -1)
        # A step from outside never overshoots, so it is kept for when one from inside does.
        spare = jnp.where(beyond, newton, spare)
        proposal = jnp.where(spare < inside, jnp.maximum(newton, spare), newton)
        usable = (proposal >= outside) & (proposal <= inside)
        proposal = jnp.where(usable, proposal, (outside + inside) / 2)
        if warm is None:
            start = jnp.minimum(inside, half) if central else inside
            guess = jnp.maximum(start - typical, start / 16)
            proposal = jnp.where((count == 0) & beyond, jnp.maximum(proposal, guess), proposal)
        room = jnp.minimum(longest - gap, jnp.abs(s) + typical)
        size = jnp.minimum(gap, jnp.maximum(room, typical / 100))
        moving_on = jnp.abs(proposal - gap) > jnp.where(usable, tolerance, tolerance**2) * size
        rounding = 4 * epsilon(gap) * (jnp.abs(limit) + sum_size(own))
        moving &= ~((jnp.abs(excess) <= rounding) & (slope > 0))
        found = jnp.where(moving, proposal, gap), slope, jnp.where(gap == 0, excess, at_end)
        rays = joined(*found, outside, inside, spare, moving & moving_on)
        return count + 1, rays, part_shares(own, at.share)

    first = warm or Boundary(zeros, zeros, zeros, shares)
    start = (jnp.int32(0), joined(*first[:3], zeros, longest, zeros, zeros + 1), first.shares)
    _, rays, shares = lax.while_loop(
        lambda state: (state[0] < 64) & (in_rows(state[1][-1]).max() > 0), advance, start
    )
    return Boundary(rays[0], rays[1], rays[2], shares)


def moving_boundary(
    score: Score, threshold: Array, chords: Chords, found: Boundary
) -> tuple[Boundary, Height]:
    """Give a boundary that was found its derivatives, and give the score's height on it.

    A root moves as one Newton step from it does.
    """
    found = lax.stop_gradient(found)
    excess = height_along(moving_height, score, chords, found.gap)[0].value - threshold
    moves = (found.gap > 0) & (found.slope > tiny(excess) ** 0.25)
    gap = with_tangent(found.gap, jnp.where(moves, excess, 0) / jnp.where(moves, found.slope, 1))
    at, slope = height_along(moving_height, score, chords, gap)
    return Boundary(gap, slope, at.value - threshold, found.shares), at
