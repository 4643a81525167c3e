"""The critical score, at which the p-value equals alpha."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fabjax.config import own_settings
from fabjax.core.null.classical import Shape, log_closed_form, shape_of
from fabjax.core.null.surface import Tail, empty_surface, rate, score_change
from fabjax.core.null.tail import Sampling, surface_change, tail_of
from fabjax.core.numerics.elementary import last_derivative, with_tangent
from fabjax.core.score.height import height, value
from fabjax.core.score.scores import Score
from fabjax.core.score.statistics import CLASSICAL

CLOUD, LINE_CLOUD = 2048, 128
"""The first guess takes this many points. With one coefficient it takes fewer, because a step of
the search then costs less than sorting a large cloud."""
MOST_STEPS = 60


class _Search(NamedTuple):
    threshold: Array
    low: Array  # The critical score lies between `low` and `high`.
    high: Array
    steps: Array
    going: Array
    surface: Array  # That of the last tail that was computed.


def _closed_angle(
    score: Score, alpha: Array, cone: Array
) -> tuple[Array, Array, Callable[[Array], Array]]:
    """Give the cone test's or F-test's axis, its critical angle, and log p by angle."""
    pull = score.pull.sum(1)
    length = pull @ pull
    aimed = cone & (length > 0)
    axis = jnp.where(
        aimed,
        pull * lax.rsqrt(jnp.where(aimed, length, 1)),
        jnp.eye(len(pull), dtype=pull.dtype)[0],
    )
    n, rank, fixed = lax.stop_gradient((score.n, jnp.maximum(score.rank, 1), axis))

    def log_p(angle: Array) -> Array:
        return log_closed_form(jnp.cos(angle) * fixed, jnp.sin(angle) ** 2, n, rank, fixed, cone)

    def halve(_: Array, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bracket
        middle = jnp.sqrt(low) * jnp.sqrt(high)
        below = log_p(middle) <= jnp.log(lax.stop_gradient(alpha))
        return jnp.where(below, middle, low), jnp.where(below, high, middle)

    widest = jnp.where(cone, math.pi, math.pi / 2).astype(pull.dtype)
    _, angle = lax.fori_loop(0, 48, halve, (1e-18 * widest, widest))
    return axis, angle, log_p


@jax.jit
def _classical(score: Score, alpha: Array) -> Array:
    axis, angle, log_p = _closed_angle(score, alpha, jnp.array(score.statistic == "cone"))
    # The root is known, and Newton's steps from it only carry its derivatives in alpha.
    for _ in range(2):
        found, slope = jax.jvp(log_p, (angle,), (jnp.ones_like(angle),))
        angle = with_tangent(
            angle, angle + (jnp.log(alpha) - found) / jnp.where(slope > 0, slope, 1)
        )
    return value(score, jnp.cos(angle) * axis, jnp.sin(angle) ** 2)


def _start(score: Score, alpha: Array, shape: Shape) -> Array:
    """Give the critical score if it has a closed form, or else a quantile of a cloud's scores."""
    size = len(score.pull)
    count = CLOUD if size > 1 else LINE_CLOUD
    noise = np.random.default_rng(0).standard_normal((size + 1, count)).astype(alpha.dtype)
    effects = jnp.where(jnp.arange(size, dtype=alpha.dtype)[:, None] < score.rank, noise[1:], 0)
    df = score.residual_df
    rss = jnp.where(df > 0, (jnp.sqrt(jnp.maximum(df - 0.5, 0)) + noise[0] * 0.5**0.5) ** 2, 0)
    shrink = lax.rsqrt((effects**2).sum(0) + rss)
    axis, angle, _ = _closed_angle(score, alpha, shape.cone)
    points = jnp.append(effects * shrink, (jnp.cos(angle) * axis)[:, None], 1)
    scores = height(score, points, jnp.append(rss * shrink**2, jnp.sin(angle) ** 2)).value
    place = (1 - jnp.clip(alpha, 4 / count, 1 - 4 / count)) * count
    rough = lax.dynamic_index_in_dim(lax.sort(scores[:-1]), place.astype(jnp.int32), 0, False)
    return jnp.where(shape.round | shape.cone, scores[-1], rough)


@functools.partial(jax.jit, static_argnums=3)
def _search(score: Score, alpha: Array, sampling: Sampling, gradient: bool) -> tuple[Array, Array]:
    """Find the threshold and its surface by Newton's method on log p, inside a bracket."""
    shape = shape_of(score)
    closed, start = shape.round | shape.cone, _start(score, alpha, shape)
    if "line" not in sampling.routes:
        # A score of rank 1 is also one of rank 2, whose second axis is taken from the residuals.
        score = dataclasses.replace(score, rank=jnp.maximum(score.rank, 2))

    def advance(last: _Search) -> _Search:
        threshold, low, high = last.threshold, last.low, last.high
        tail = tail_of(score, threshold, sampling, 0 * alpha, last.going, gradient, searching=True)
        excess, falling = tail.log_p - jnp.log(alpha), rate(tail.surface)
        low, high = jnp.where(excess > 0, threshold, low), jnp.where(excess > 0, high, threshold)
        newton = threshold + excess / falling
        usable = (newton >= low) & (newton <= high) & (falling > 0)
        outwards = threshold + jnp.sign(excess) * (jnp.abs(threshold) + 1e-3) / 2
        fallback = jnp.where(jnp.isfinite(high - low), (low + high) / 2, outwards)
        near = jnp.abs(excess) < jnp.clip(tail.error, 1e-3, 0.05)
        following = jnp.where(usable, newton, jnp.where(near, threshold, fallback))
        following = jnp.where(closed, threshold, following)
        going = ~(near | closed) & (last.steps + 1 < MOST_STEPS)
        return _Search(following, low, high, last.steps + 1, going, tail.surface)

    needed = ~shape.constant & (score.n > 1) & (~closed | gradient) & jnp.isfinite(start)
    far = jnp.full_like(start, jnp.inf)
    state = _Search(start, -far, far, jnp.int32(0), needed, empty_surface(score, gradient))
    end = lax.while_loop(lambda state: state.going, advance, state)
    return end.threshold, end.surface


@jax.custom_jvp
def _solve(score: Score, alpha: Array, sampling: Sampling) -> Array:
    threshold, _ = _search(score, alpha, sampling, False)
    return threshold


@_solve.defjvp
@own_settings()
def _solve_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    (score, alpha, sampling), (in_score, in_alpha, _) = primals, tangents
    threshold, surface = _with_surface(score, alpha, sampling)
    return threshold, _change(surface, alpha, in_score, in_alpha)


@jax.custom_jvp
def _with_surface(score: Score, alpha: Array, sampling: Sampling) -> tuple[Array, Array]:
    return _search(score, alpha, sampling, True)


@_with_surface.defjvp
@own_settings()
def _with_surface_jvp(primals: tuple, tangents: tuple) -> tuple:
    score, alpha, sampling = last_derivative(primals)
    in_score, in_alpha, _ = tangents
    threshold, surface = _with_surface(score, alpha, sampling)
    change = _change(surface, alpha, in_score, in_alpha)
    tail = Tail(jnp.log(alpha), 0 * alpha, surface)
    in_surface = surface_change(score, threshold, sampling, 0 * alpha, tail, in_score, change)
    return (threshold, surface), (change, in_surface)


@jax.jit
def _change(surface: Array, alpha: Array, in_score: Score, in_alpha: Array) -> Array:
    """Give the change in the critical score from changes in the score and in alpha."""
    change, falling = score_change(surface, in_score) - in_alpha / alpha, rate(surface)
    return change * jnp.where(falling > 0, 1 / jnp.where(falling > 0, falling, 1), 0)


@jax.jit
def _with_exceptions(score: Score, alpha: Array, threshold: Array) -> Array:
    """Correct the threshold for one observation, a test that never rejects, or a bad alpha."""
    if not score.has_residuals:
        # One observation has two signs, so its least p-value is a half.
        signs = np.outer(np.eye(len(score.pull))[0], [1, -1]).astype(alpha.dtype)
        threshold = jnp.where(score.n > 1, threshold, value(score, signs, 0 * signs[0]).max())
    never = shape_of(lax.stop_gradient(score)).constant | (score.n == 1) & (alpha < 0.5)
    return jnp.where((alpha > 0) & (alpha < 1), jnp.where(never, jnp.inf, threshold), jnp.nan)


def critical_score(score: Score, alpha: Array, sampling: Sampling) -> Array:
    """Give the score at which the test starts to reject. It is infinite if it never rejects.

    If the route for a line is not compiled, the next route takes rank 1 too, at its own accuracy.
    Only the parts of this function are jitted, or a gradient would trace the search twice.
    """
    if score.statistic in CLASSICAL:
        return _with_exceptions(score, alpha, _classical(score, alpha))
    return _with_exceptions(score, alpha, _solve(score, alpha, sampling))
