"""Chords of the unit ball, and where they leave the acceptance region.

A chord is base + s * step, with `base` perpendicular to the unit vector `step` and |s| <= half. A
point on it is held as its gap, half - s, so that 1 - |u|^2 = gap * (2 * half - gap) keeps its
precision in the far tail. The score is convex, so a chord meets the region in one interval.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fabjax.backend.tuned import compute_once, stack_once, summed, weighted_total
from fabjax.core.numerics.elementary import epsilon, tiny, with_tangent
from fabjax.core.score.height import (
    Height,
    bilinear,
    height_from_forms,
    linear,
    moving_height,
    sum_size,
)
from fabjax.core.score.scores import Score, thinned

FEW_CHORDS = 2
"""Up to this many chords, as at rank 1, get no rough search and are not stacked. A rough search
would save less than it costs to compile, and under `vmap` stacked arrays would leave loops too
short to vectorise."""
ROUGH_TOLERANCE = 2e-2
"""The rough search stops at this tolerance, whose square is below a rough score's error."""


class CentralForms(NamedTuple):
    """The coefficients of u'Mu, u'Nu and u'b along a chord through the origin. A suffix names the
    power of s."""

    precision_s2: Array
    shrinkage_s2: Array
    pull_s1: Array


class OffsetForms(NamedTuple):
    """The same along any chord."""

    precision_s2: Array
    precision_s1: Array
    precision_s0: Array
    shrinkage_s2: Array
    shrinkage_s1: Array
    shrinkage_s0: Array
    pull_s1: Array
    pull_s0: Array


class Chords(NamedTuple):
    """Chords of the unit ball, as one score sees them."""

    forms: Any
    """The fields of `OffsetForms`, or of `CentralForms` for chords through the origin, packed
    together. Each has the components on its first axis."""
    half: Array | float  # Half the length of each chord.


def read_forms(chords: Chords) -> CentralForms | OffsetForms:
    """Give names to the coefficients that the chords hold packed together."""
    if len(chords.forms) == len(CentralForms._fields):
        return CentralForms(*chords.forms)
    return OffsetForms(*chords.forms)


def separate(*arrays: Array) -> Any:
    """Stand in for `stack_once`, but give a tuple of arrays in place of one stacked array."""
    return compute_once(tuple(each.astype(arrays[0].dtype) for each in arrays))


def make_chords(
    score: Score, steps: Array, base: Array | None = None, half: Array | float = 1.0
) -> Chords:
    """Give the chords along `steps`. Without a `base`, they pass through the origin."""
    joined = stack_once if steps[0].size > FEW_CHORDS else separate
    pairs = [(steps, steps)] + ([] if base is None else [(2 * steps, base), (base, base)])
    forms = joined(
        *(bilinear(each, *pair) for each in (score.precision, score.shrinkage) for pair in pairs),
        *(linear(score.pull, each) for each in (steps, base) if each is not None),
    )
    return Chords(forms, half)


def chords_through(score: Score, centre: Array | None, directions: Array) -> Chords:
    """Give the chords through one point, forwards and backwards along each direction.

    As M + N = I, only the smaller of the two is multiplied by the directions.
    """
    strong = jnp.trace(score.shrinkage) > 0.5
    matrices = jnp.where(strong, score.precision, score.shrinkage)
    square, pull_form = bilinear(matrices, directions, directions), linear(score.pull, directions)
    strong, signs = strong[:, None], np.array([[1], [-1]], directions.dtype)

    def both(form: Array, whole: Array | float) -> tuple[Array, Array]:
        return jnp.where(strong, form, whole - form), jnp.where(strong, whole - form, form)

    def at_ends(*forms: Array, odd: tuple[int, ...]) -> Array:
        """Pack the forms for both directions. Those at the places `odd` change sign with s."""
        return stack_once(
            *(
                each[:, None] * (signs if place in odd else abs(signs))
                for place, each in enumerate(forms)
            )
        )

    if centre is None:
        return Chords(at_ends(*both(square, 1), pull_form, odd=(2,)), 1.0)
    # The base is centre - along * direction.
    along, moved = centre @ directions, jnp.tensordot(centre, matrices, 1)
    cross, inside = linear(moved, directions), centre @ centre - along**2
    middle = cross - along * square
    at_base = (centre @ moved)[:, None] - along * (cross + middle)
    precision_form, shrinkage_form = zip(
        both(square, 1), both(2 * middle, 0), both(at_base, inside), strict=True
    )
    pull_at_base = (centre @ score.pull)[:, None] - along * pull_form
    return Chords(
        at_ends(*precision_form, *shrinkage_form, pull_form, pull_at_base, odd=(1, 4, 6)),
        jnp.sqrt(1 - inside),
    )


class Tangent(NamedTuple):
    """Each row is a plane under the score, as a function of each component's u'Nu and u'b."""

    by_shrinkage: Array
    by_pull: Array
    intercept: Array


class Boundary(NamedTuple):
    """Where each chord leaves the acceptance region."""

    gap: Array  # 0 if the chord's end is accepted. If no point is, it marks the lowest score.
    slope: Array  # The score's derivative in s at that gap.
    at_end: Array  # The score less the threshold at the chord's end. Rough unless the gap is 0.
    shares: Array  # Each part of the prior has this share of the likelihood ratio at that gap.


class _Roots(NamedTuple):
    """Newton's method keeps these for each chord, packed together. See `Boundary`."""

    gap: Array
    slope: Array
    at_end: Array
    outside: Array  # The root lies between this gap and the greater one, `inside`.
    inside: Array
    spare: Array  # Where Newton's step leads from the last point that was outside.
    moving: Array  # 1 until the root has converged, and then 0.


def part_shares(score: Score, share: Array) -> Array:
    """Sum the components' shares within each normal part of the prior."""
    if len(score.predictive.parts) == 1:
        return jnp.ones_like(share[:1])
    return weighted_total(score.predictive.membership, share)


def _root_of(tangent: Tangent, threshold: Array, chords: Chords) -> tuple[Array, Array]:
    """Give the gap and `at_end` of the highest tangent. Along a chord each one is a parabola."""
    forms, half = read_forms(chords), chords.half

    def weighed(weights: Array, form: Array) -> Array:
        if len(form) == 1:
            return weights.reshape(-1, *[1] * (form.ndim - 1)) * form
        return jnp.tensordot(weights, form, 1)

    c = (tangent.intercept - threshold).reshape(-1, *[1] * (forms.pull_s1.ndim - 1))
    if isinstance(forms, CentralForms):
        a = weighed(tangent.by_shrinkage, forms.shrinkage_s2)
        b = weighed(tangent.by_pull, forms.pull_s1)
    else:
        shrinkage = forms.shrinkage_s2, forms.shrinkage_s1, forms.shrinkage_s0
        a, b, level = (weighed(tangent.by_shrinkage, each) for each in shrinkage)
        tilt, lift = (weighed(tangent.by_pull, each) for each in (forms.pull_s1, forms.pull_s0))
        b, c = b + tilt, c + level + lift
    square = b * b - 4 * a * c
    root, rising = jnp.sqrt(jnp.maximum(square, 0)), (b > 0) & (square > 0)
    s = jnp.where(rising, -2 * c, root - b) / jnp.where(rising, b + root, 2 * a)
    gap, at_end = jnp.where(s < half, half - s, 0), (a * half + b) * half + c
    return lax.stop_gradient(gap).max(0), lax.stop_gradient(at_end).max(0)


def _rough_tangent(score: Score, threshold: Array) -> Tangent:
    """Give a rough tangent for a single normal prior, when no point of the edge is known.

    A component's term is about the maximum over q of n log q + n (1 - a q^2) / 2 + sqrt(n) q u'b.
    This fixes q by the threshold, and averages the components.
    """
    weights, log_q = jnp.exp(score.offset)[None], jnp.clip(0.75 * threshold / score.n, -1, 3)
    q = compute_once(jnp.exp(log_q))
    intercept = score.n * (log_q + (1 - q * q) / 2)
    return Tangent(score.n * q * q / 2 * weights, jnp.sqrt(score.n) * q * weights, intercept[None])


def height_along(
    height: Callable[..., Height], score: Score, chords: Chords, gap: Array
) -> tuple[Height, Array]:
    """Give the score at these gaps, and its derivative in s."""
    forms, s = read_forms(chords), chords.half - gap
    if isinstance(forms, CentralForms):
        precision_form, shrinkage_form = forms.precision_s2 * s * s, forms.shrinkage_s2 * s * s
        pull_form = forms.pull_s1 * s
        shrinkage_slope = 2 * s * forms.shrinkage_s2
    else:
        precision_form = (forms.precision_s2 * s + forms.precision_s1) * s + forms.precision_s0
        shrinkage_form = (forms.shrinkage_s2 * s + forms.shrinkage_s1) * s + forms.shrinkage_s0
        pull_form = forms.pull_s1 * s + forms.pull_s0
        shrinkage_slope = 2 * s * forms.shrinkage_s2 + forms.shrinkage_s1
    at = height(score, precision_form + gap * (2 * chords.half - gap), shrinkage_form, pull_form)
    return at, summed(at.by_shrinkage * shrinkage_slope + at.by_pull * forms.pull_s1)


def solve_chords(
    score: Score,
    threshold: Array,
    chords: Chords,
    longest: Array | float,
    tolerance: float = 1e-3,
    tangent: Tangent | None = None,
) -> Boundary:
    """Find the accepted interval's outer end, among gaps up to `longest`, by guarded Newton steps.

    The last step is at most `tolerance` times the gap, and times the distance from the chord's
    middle, near which a large n puts all the mass. So the error is about its square.
    Under a variance model, a few of its nodes take all the steps but the last one or two.
    A `tangent` near the edge gives a better start.
    """
    forms, half = chords
    named = read_forms(chords)
    central, zeros = isinstance(named, CentralForms), jnp.zeros_like(named.precision_s2[0])
    joined = stack_once if zeros.size > FEW_CHORDS else separate
    warm = None
    if tangent is None and zeros.size > FEW_CHORDS and (rough := thinned(score)):
        rough_score, components = rough
        fewer = Chords(forms[:, components], half)
        warm = solve_chords(rough_score, threshold, fewer, longest, ROUGH_TOLERANCE)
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
        count, packed, _ = state
        last = _Roots(*packed)
        gap = last.gap
        s, moving = half - gap, last.moving > 0
        at, slope = height_along(height_from_forms, score, chords, gap)
        excess, slope = joined(at.value - threshold, slope)

        beyond = (excess >= 0) & (slope > 0)
        outside, inside = jnp.where(beyond, gap, last.outside), jnp.where(beyond, last.inside, gap)
        newton = jnp.where(slope > 0, gap + excess / jnp.where(slope > 0, slope, 1), -1)
        # A step from outside never overshoots, so it is kept for when one from inside does.
        spare = jnp.where(beyond, newton, last.spare)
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
        rounding = 4 * epsilon(gap) * (jnp.abs(threshold) + sum_size(score))
        moving &= ~((jnp.abs(excess) <= rounding) & (slope > 0))
        found = jnp.where(moving, proposal, gap), slope, jnp.where(gap == 0, excess, last.at_end)
        roots = joined(*found, outside, inside, spare, moving & moving_on)
        return count + 1, roots, part_shares(score, at.share)

    def unfinished(state: tuple[Array, Array, Array]) -> Array:
        count, packed, _ = state
        return (count < 64) & (_Roots(*packed).moving.max() > 0)

    first = warm or Boundary(zeros, zeros, zeros, shares)
    start = joined(first.gap, first.slope, first.at_end, zeros, longest, zeros, zeros + 1)
    _, packed, shares = lax.while_loop(unfinished, advance, (jnp.int32(0), start, first.shares))
    roots = _Roots(*packed)
    return Boundary(roots.gap, roots.slope, roots.at_end, shares)


def moving_boundary(
    score: Score, threshold: Array, chords: Chords, found: Boundary
) -> tuple[Boundary, Height]:
    """Attach derivatives to a boundary that was found, and give the score's height on it.

    A root moves as one Newton step from it does.
    """
    found = lax.stop_gradient(found)
    excess = height_along(moving_height, score, chords, found.gap)[0].value - threshold
    moves = (found.gap > 0) & (found.slope > tiny(excess) ** 0.25)
    gap = with_tangent(found.gap, jnp.where(moves, excess, 0) / jnp.where(moves, found.slope, 1))
    at, slope = height_along(moving_height, score, chords, gap)
    return Boundary(gap, slope, at.value - threshold, found.shares), at
