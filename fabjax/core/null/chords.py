"""Chords of the unit ball, and a score's quadratic forms along them.

A chord is base + s * step, with `base` perpendicular to the unit vector `step` and |s| <= half. A
point on it is held as its gap, half - s, so that 1 - |u|^2 = gap * (2 * half - gap) keeps its
precision in the far tail.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from fabjax.core.fusing import apart, together
from fabjax.core.score.height import (
    Score,
    bilinear,
    linear,
)

FEW_CHORDS = 2
"""As at rank 1. A rough search would then save less than it costs to compile, and under `vmap`
stacked arrays would leave loops too short to vectorise."""


class Chords(NamedTuple):
    forms: Any
    """Each component's u'Mu, u'Nu and u'b as polynomials in s, highest powers first: eight arrays
    with the components on their first axis. Chords through the origin need only three."""
    half: Any


def separate(*arrays: Array) -> Any:
    """Stands in for `together`."""
    return apart(tuple(each.astype(arrays[0].dtype) for each in arrays))


def make_chords(
    score: Score, steps: Array, base: Array | None = None, half: Array | float = 1.0
) -> Chords:
    """Without a `base`, they pass through the origin."""
    joined = together if steps[0].size > FEW_CHORDS else separate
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
    square, pulled = bilinear(matrices, directions, directions), linear(score.pull, directions)
    strong, signs = strong[:, None], np.array([[1], [-1]], directions.dtype)

    def both(form: Array, whole: Array | float) -> tuple[Array, Array]:
        return jnp.where(strong, form, whole - form), jnp.where(strong, whole - form, form)

    def at_ends(*forms: Array, odd: tuple[int, ...]) -> Array:
        return together(
            *(
                each[:, None] * (signs if place in odd else abs(signs))
                for place, each in enumerate(forms)
            )
        )

    if centre is None:
        return Chords(at_ends(*both(square, 1), pulled, odd=(2,)), 1.0)
    # The base is centre - along * direction.
    along, moved = centre @ directions, jnp.tensordot(centre, matrices, 1)
    cross, inside = linear(moved, directions), centre @ centre - along**2
    middle = cross - along * square
    at_base = (centre @ moved)[:, None] - along * (cross + middle)
    kept, shrunk = zip(both(square, 1), both(2 * middle, 0), both(at_base, inside), strict=True)
    lift = (centre @ score.pull)[:, None] - along * pulled
    return Chords(at_ends(*kept, *shrunk, pulled, lift, odd=(1, 4, 6)), jnp.sqrt(1 - inside))
