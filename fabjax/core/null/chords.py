"""This module holds chords of the unit ball, and a score's quadratic forms along them.

A chord is base + s * step, with `base` perpendicular to the unit vector `step` and |s| <= half. A
point on it is held as its gap, half - s, so that 1 - |u|^2 = gap * (2 * half - gap) keeps its
precision in the far tail.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from fabjax.backend.fusion import compute_once, stack_once
from fabjax.core.score.height import (
    Score,
    bilinear,
    linear,
)

FEW_CHORDS = 2
"""Up to this many chords, as at rank 1, get no rough search and are not stacked. A rough search
would save less than it costs to compile, and under `vmap` stacked arrays would leave loops too
short to vectorise."""


class CentralForms(NamedTuple):
    """These coefficients give each component's forms along a chord through the origin."""

    precision_s2: Array
    """u'Mu is this times s^2."""
    shrinkage_s2: Array
    """u'Nu is this times s^2."""
    pull_s1: Array
    """u'b is this times s."""


class OffsetForms(NamedTuple):
    """These give u'Mu, u'Nu and u'b along any chord. A suffix names the power of s."""

    precision_s2: Array
    precision_s1: Array
    precision_s0: Array
    shrinkage_s2: Array
    shrinkage_s1: Array
    shrinkage_s0: Array
    pull_s1: Array
    pull_s0: Array


class Chords(NamedTuple):
    """These are chords of the unit ball, as one score sees them."""

    forms: Any
    """It holds the fields of `OffsetForms`, or of `CentralForms` for chords through the origin.
    Each field has the components on its first axis. `read_forms` names them."""
    half: Array | float
    """This is half the length of each chord."""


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
