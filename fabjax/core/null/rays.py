"""Where chords of the unit ball leave the acceptance region.

The score is convex, so a chord meets that region in one interval. A chord is base + s * step,
with `base` perpendicular to the unit vector `step` and |s| <= half. A point on it is held as its
gap, half - s, so that 1 - |u|^2 = gap * (2 * half - gap) keeps its precision in the far tail.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fabjax.core.fusing import apart, held_in, in_rows, settle, together
from fabjax.core.numerics import epsilon
from fabjax.core.score import Score, bilinear, height_from_forms, linear, sum_size, thinned
from fabjax.core.sums import summed, weighted_total

FEW_CHORDS = 2
"""As at rank 1. A rough search would then save less than it costs to compile, and under `vmap`
stacked arrays would leave loops too short to vectorise."""
ROUGH_TOLERANCE = 2e-2
"""Its square is below the error of a rough score."""


class Boundary(NamedTuple):
    gap: Array
    """0 where the chord ends accepted. Where none of it is accepted, the score's lowest point."""
    slope: Array
    """The score's derivative in s there."""
    at_end: Array
    """The score less the threshold, at the chord's end. It may be rough where the gap is not 0."""
    shares: Array
    """The share of each part of the prior in the likelihood ratio there."""


def part_shares(score: Score, share: Array) -> Array:
    """Sum the components' shares within each normal part of the prior."""
    parts = score.predictive.parts
    if len(parts) == 1:
        return jnp.ones_like(share[:1])
    return weighted_total(np.repeat(np.eye(len(parts)), parts, axis=1), share)


def _separate(*arrays: Array) -> Any:
    """Stands in for `together`."""
    return apart(tuple(each.astype(arrays[0].dtype) for each in arrays))


def _by_parabola(
    score: Score, threshold: Array, shrunk: Array, pulled: Array, half: Array | float
) -> tuple[Array, Array]:
    """The gap and `at_end` of a parabola in s that lies close under the score of one normal.

    A component's term is about the maximum over q of n log q + n (1 - a q^2) / 2 + sqrt(n) q u'b.
    This fixes q by the threshold, and averages the components. `shrunk` and `pulled` hold u'Nu and
    u'b as polynomials in s, highest power first.
    """
    weights = jnp.exp(score.offset)
    log_q = jnp.clip(0.75 * threshold / score.n, -1, 3)
    q = settle(jnp.exp(log_q))

    def averaged(form: Array) -> Array:
        return form[0] if len(form) == 1 else jnp.tensordot(weights, form, 1)

    a, b, c = (score.n * q * q / 2 * averaged(each) for each in shrunk)
    tilt, lift = (jnp.sqrt(score.n) * q * averaged(each) for each in pulled)
    b, c = b + tilt, c + lift + (score.n * (log_q + (1 - q * q) / 2) - threshold)
    square = b * b - 4 * a * c
    root, rising = jnp.sqrt(jnp.maximum(square, 0)), (b > 0) & (square > 0)
    s = jnp.where(rising, -2 * c, root - b) / jnp.where(rising, b + root, 2 * a)
    return jnp.where(s < half, half - s, 0), (a * half + b) * half + c


def find_boundary(
    score: Score,
    threshold: Array,
    steps: Array,
    longest: Array | float,
    base: Array | None = None,
    half: Array | float = 1.0,
    tolerance: float = 1e-3,
) -> Boundary:
    """The outer end of the accepted interval, among gaps up to `longest`, by guarded Newton steps.

    The last step is at most `tolerance` times the gap, and times the distance from the chord's
    middle, near which a large n puts all the mass. So the error is about its square.
    Under a variance model, a few of its nodes take all the steps but the last one or two.
    """
    many = steps[0].size > FEW_CHORDS
    rough, joined = (thinned(score), together) if many else (None, _separate)
    warm = rough and find_boundary(rough, threshold, steps, longest, base, half, ROUGH_TOLERANCE)
    pairs = [(steps, steps)] + ([] if base is None else [(2 * steps, base), (base, base)])
    forms = joined(
        *(bilinear(each, *pair) for each in (score.precision, score.shrinkage) for pair in pairs),
        *(linear(score.pull, each) for each in (steps, base) if each is not None),
    )
    zeros = jnp.zeros_like(steps[0])
    longest = longest + zeros
    typical = jnp.sqrt((score.rank + 2) / (score.n + 2))
    shares = jnp.zeros((len(score.predictive.parts), *zeros.shape), zeros.dtype)
    # The sampler, and the sectors of a mixture, are steered by `at_end`, and need a true one.
    if warm is None and base is not None and len(shares) == 1:
        gap, at_end = _by_parabola(score, threshold, forms[3:6], forms[6:], half)
        warm = Boundary(jnp.minimum(gap, longest), zeros, at_end, shares)

    def advance(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        count, (gap, _, at_end, outside, inside, spare, moving), _ = state
        own, rows, limit = held_in((score, forms, threshold), count)
        s, moving = half - gap, moving > 0
        if base is None:
            kept, shrunk, pulled = rows[0] * s * s, rows[1] * s * s, rows[2] * s
            rise, pull = 2 * s * rows[1], rows[2]
        else:
            kept, shrunk = ((rows[j] * s + rows[j + 1]) * s + rows[j + 2] for j in (0, 3))
            pulled, rise, pull = rows[6] * s + rows[7], 2 * s * rows[3] + rows[4], rows[6]
        at = height_from_forms(own, kept + gap * (2 * half - gap), shrunk, pulled)
        excess, slope = joined(at.value - limit, summed(at.by_shrinkage * rise + at.by_pull * pull))

        beyond = (excess >= 0) & (slope > 0)
        outside, inside = jnp.where(beyond, gap, outside), jnp.where(beyond, inside, gap)
        newton = jnp.where(slope > 0, gap + excess / slope, -1)
        # A step from outside never overshoots, so it is kept for when one from inside does.
        spare = jnp.where(beyond, newton, spare)
        proposal = jnp.where(spare < inside, jnp.maximum(newton, spare), newton)
        usable = (proposal >= outside) & (proposal <= inside)
        proposal = jnp.where(usable, proposal, (outside + inside) / 2)
        if warm is None:
            start = jnp.minimum(inside, half) if base is None else inside
            guess = jnp.maximum(start - typical, start / 16)
            proposal = jnp.where((count == 0) & beyond, jnp.maximum(proposal, guess), proposal)
        room = jnp.minimum(longest - gap, jnp.abs(s) + typical)
        size = jnp.minimum(gap, jnp.maximum(room, typical / 100))
        moving_on = jnp.abs(proposal - gap) > jnp.where(usable, tolerance, tolerance**2) * size
        rounding = 4 * epsilon(steps) * (jnp.abs(limit) + sum_size(own))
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
