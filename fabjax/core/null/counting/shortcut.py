"""For one normal prior, this tells whether a draw is a hit without a logarithm or a root.

The score g(r) - (n/2) log a rises with u'Nu = 1 - a wherever u'b = r sqrt(a) is fixed. So it
reaches a threshold above one curve in the plane of u'b and u'Nu. Each r gives a point of that curve
in closed form, and a polynomial through a few such points stands for it.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.polynomial import chebyshev

from fabjax.backend.tuned import horner, stack_once
from fabjax.core.numerics.elementary import tiny
from fabjax.core.score.height import bilinear, linear, radial_growth, radial_reach
from fabjax.core.score.scores import Score

DEGREE = 10
STEPS = 32
"""A grid in r of this many steps finds the stretch of the curve that a draw can cross."""
TOLERANCE = 1e-7
"""The polynomial's error in the score must be below this share of a weak prior's strength."""
LEAST_STRENGTH = 1e-4
"""A weaker prior may make the score constant, and its ties need the score itself."""


class Shortcut(NamedTuple):
    """A draw is a hit if u'Nu reaches the polynomial at u'pull - shift, clipped to [-1, 1]."""

    form: Array  # The matrix N.
    pull: Array
    shift: Array
    coefficients: Array
    accurate: Array  # If false, the polynomial cannot stand for the score.


def _through(nodes: Array, values: Array) -> Array:
    """Give the coefficients of the polynomial through these points, by Lagrange's formula."""
    index = np.arange(len(nodes), dtype=np.int32)

    def multiply(j: Array, terms: Array) -> Array:
        raised = jnp.concatenate([jnp.zeros_like(terms[:1]), terms[:-1]])
        gaps = jnp.where(index == j, 1, nodes - nodes[j])
        return jnp.where(index == j, terms, (raised - nodes[j] * terms) / gaps)

    constants = jnp.where(index[:, None] == 0, values, 0)
    return lax.fori_loop(np.int32(0), np.int32(len(nodes)), multiply, constants).sum(1)


def make_shortcut(score: Score, threshold: Array) -> Shortcut:
    """Fit the shortcut for a score of one component, in float64."""

    def log_precision_form(r: Array) -> Array:
        return 2 * (radial_growth(score, r) - threshold) / score.n

    reach = jnp.maximum(radial_reach(score)[0], tiny(threshold) ** 0.5)
    # Every draw has |r| <= reach, and 1 / (1 + trace cov) <= a <= 1. A step more is kept on either
    # side, so that the curve's ends lie clear of the draws beyond them.
    along = log_precision_form(reach * np.linspace(-1, 1, STEPS + 1))
    below = (along < -jnp.log1p(jnp.trace(score.predictive.cov[:, :, 0]))).sum()
    steps = jnp.clip(jnp.stack([below - 2, (along <= 0).sum() + 1]), 0, STEPS)
    low, high = reach * (steps.astype(reach.dtype) * (2 / STEPS) - 1)

    # The nodes are every other point. The error is largest at the rest.
    r = low + (high - low) * (1 + chebyshev.chebpts2(2 * DEGREE + 3)) / 2
    logs = log_precision_form(r)
    pull_form, shrinkage_form, precision_form = stack_once(
        r * jnp.exp(logs / 2), -jnp.expm1(logs), jnp.exp(logs)
    )
    scale = 2 / (pull_form[-1] - pull_form[0])
    shift = pull_form[0] * scale + 1
    x = pull_form * scale - shift
    coefficients = _through(x[1::2], shrinkage_form[1::2])
    miss = jnp.abs(horner(coefficients, x) - shrinkage_form).max()

    strength = jnp.minimum(reach + jnp.trace(score.shrinkage[:, :, 0]), 1)
    close = miss * score.n / 2 < TOLERANCE * strength * precision_form[0]
    rising = (along[1:] >= along[:-1]).all()
    accurate = close & rising & (strength > LEAST_STRENGTH) & (score.residual_df > 0)
    # Lowered by more than its error, the curve loses no hit, and the level stays exact.
    coefficients = coefficients.at[0].add(-2 * miss)
    return Shortcut(score.shrinkage, score.pull * scale, shift, coefficients, accurate)


def shortcut_hits(shortcut: Shortcut, points: Array) -> Array:
    """Tell which points reach the threshold."""
    x = jnp.clip(linear(shortcut.pull, points)[0] - shortcut.shift, -1, 1)
    return bilinear(shortcut.form, points, points)[0] >= horner(shortcut.coefficients, x)
