"""A tail probability's derivatives are an integral over the rejection boundary, its surface.

d log p = sum over boundary points u_i of w_i * (d score(u_i) - d threshold)
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from fabjax.backend.tuned import compute_once, stack_once
from fabjax.core.score.height import Height, height, onset_slopes
from fabjax.core.score.scores import Score
from fabjax.type_hints import NumPyOrJax


class Tail(NamedTuple):
    """A tail probability, with its error and what its derivatives need."""

    log_p: Array
    error: Array  # Relative to p.
    surface: Array
    """The sum in the module's docstring, split by the change that each term multiplies. Its shape
    is (2 + k, components, 1 + k). The first axis has the score's slopes by offset, by pull, and by
    shrinkage times u, and the last axis multiplies each by (1, u). With several components, the
    slopes by onset are inserted third. When no gradient is wanted it holds the `rate` alone, in the
    shape (1, 1, 1)."""


def rate(surface: Array) -> Array:
    """Tell how fast log p falls as the threshold rises."""
    return surface[0, :, 0].sum()


def empty_surface(score: Score, gradient: bool) -> Array:
    size, components = score.pull.shape[-2:]
    shape = (2 + (components > 1) + size, components, 1 + size) if gradient else (1, 1, 1)
    return jnp.zeros(score.n.shape + shape, score.n.dtype)


def integrate_surface(
    score: Score, points: Array, rest: Array, weights: Array, gradient: bool
) -> Array:
    """Give the surface of a `Tail` from weighted points on the boundary."""
    if not gradient:
        return compute_once(weights).sum().reshape(1, 1, 1)
    rest, weights = stack_once(rest, weights).reshape(2, -1)
    points = points.reshape(len(points), -1)
    return sum_surface(score, height(score, points, rest), points, weights)


def sum_surface(score: Score, at: Height, points: Array, weights: Array) -> Array:
    """Give the surface of a `Tail` from weighted points, and the score's height at them."""
    onsets = [onset_slopes(score, at)] if len(score.offset) > 1 else []
    parts = (at.share, at.by_pull, *onsets, at.by_shrinkage)
    left = stack_once(*(jnp.where(weights != 0, weights * part, 0) for part in parts))
    left, points = left.reshape(*left.shape[:2], -1), points.reshape(len(points), -1)
    left = jnp.concatenate([left[:-1], points[:, None] * left[-1]])
    return jnp.tensordot(left, jnp.concatenate([jnp.ones_like(points[:1]), points]), (2, 1))


def sum_along_lines(
    score: Score, at: Height, centre: Array, directions: Array, reach: NumPyOrJax, weights: Array
) -> Array:
    """Give `sum_surface` at the points centre + reach * direction, two on each line.

    The two share their direction, which halves the work. Sums that nothing multiplies are left 0.
    """

    def moment(part: Array, power: int) -> Array:
        terms = jnp.where(weights != 0, weights * reach**power * part, 0)
        return terms[:, 0] + terms[:, 1]

    at, (size, count) = compute_once(at), score.pull.shape
    onsets = [onset_slopes(score, at)] if count > 1 else []
    parts = (at.share, at.by_pull, *onsets, at.by_shrinkage)
    totals = jnp.stack(compute_once([moment(part, 0) for part in parts])).sum(-1)
    once = stack_once(moment(at.by_pull, 1), moment(at.by_shrinkage, 1))
    by_pull, by_shrinkage = once @ directions.T
    scaled = directions[:, None] * compute_once(moment(at.by_shrinkage, 2))
    by_centre = by_shrinkage + totals[-1, :, None] * centre
    second = scaled @ directions.T + by_shrinkage.T[:, :, None] * centre
    surface = empty_surface(score, True).at[: len(parts) - 1, :, 0].set(totals[:-1])
    surface = surface.at[1, :, 1:].set(by_pull + totals[1, :, None] * centre)
    return surface.at[-size:, :, 1:].set(second + centre[:, None, None] * by_centre)


def score_change(surface: Array, change: Score) -> Array:
    """Give the change in log p from a change in the score, at a fixed threshold."""
    mixed = len(change.offset) > 1
    found = (
        (surface[0, :, 0] * change.offset).sum()
        + (surface[1, :, 1:].T * change.pull).sum()
        + (surface[2 + mixed :, :, 1:].swapaxes(1, 2) * change.shrinkage).sum()
    )
    return found + (surface[2, :, 0] * change.predictive.onset).sum() if mixed else found


def tail_change(surface: Array, in_score: Score, in_threshold: Array) -> Array:
    """Give the change in log p from changes in the score and the threshold."""
    return score_change(surface, in_score) - rate(surface) * in_threshold
