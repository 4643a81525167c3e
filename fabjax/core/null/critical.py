"""The score at which the p-value equals alpha."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fabjax.core.classical import log_closed_form
from fabjax.core.null.surface import Surface, empty_surface, score_change
from fabjax.core.null.tail import Sampling, shape_of, tail_of
from fabjax.core.numerics import first_order_only
from fabjax.core.score import Score, height, value
from fabjax.core.statistics import CLASSICAL
from fabjax.settings import own_settings

CLOUD = 2048


def _closed_form(score: Score, alpha: Array, cone: Array) -> Array:
    """The critical score of the cone test or the F-test, from the angle at which each rejects."""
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
    angle = lax.fori_loop(0, 48, halve, (1e-18 * widest, widest))[1]
    slope = jax.jvp(log_p, (angle,), (jnp.ones_like(angle),))[1]
    angle = angle + (alpha / lax.stop_gradient(alpha) - 1) / jnp.where(slope > 0, slope, 1)
    return value(score, jnp.cos(angle) * axis, jnp.sin(angle) ** 2)


def _rough_quantile(score: Score, alpha: Array) -> Array:
    size = len(score.pull)
    noise = np.random.default_rng(0).standard_normal((size + 1, CLOUD)).astype(alpha.dtype)
    effects = jnp.where(jnp.arange(size, dtype=alpha.dtype)[:, None] < score.rank, noise[1:], 0)
    df = score.residual_df
    rss = jnp.where(df > 0, (jnp.sqrt(jnp.maximum(df - 0.5, 0)) + noise[0] * 0.5**0.5) ** 2, 0)
    total = (effects**2).sum(0) + rss
    scores = height(score, effects * lax.rsqrt(total), rss / total).value
    return jnp.quantile(scores, 1 - jnp.clip(alpha, 4 / CLOUD, 1 - 4 / CLOUD))


def _search(
    score: Score, alpha: Array, sampling: Sampling, gradient: bool
) -> tuple[Array, Surface]:
    """Newton's method on log p, inside a bracket."""
    shape = shape_of(score)
    closed = shape.round | shape.cone
    start = jnp.where(closed, _closed_form(score, alpha, shape.cone), _rough_quantile(score, alpha))

    def advance(state: tuple) -> tuple:
        count, threshold, low, high, _, needed = state
        tail = tail_of(score, threshold, sampling, 0 * alpha, needed, gradient)
        excess = tail.log_p - jnp.log(alpha)
        low, high = jnp.where(excess > 0, threshold, low), jnp.where(excess > 0, high, threshold)
        newton = threshold + excess / tail.surface.rate
        usable = (newton >= low) & (newton <= high) & (tail.surface.rate > 0)
        outwards = threshold + jnp.sign(excess) * (jnp.abs(threshold) + 1e-3) / 2
        fallback = jnp.where(jnp.isfinite(high - low), (low + high) / 2, outwards)
        near = jnp.abs(excess) < jnp.clip(3 * tail.error, 1e-3, 0.05)
        following = jnp.where(usable, newton, jnp.where(near, threshold, fallback))
        following = jnp.where(closed, threshold, following)
        return count + 1, following, low, high, tail.surface, ~(near | closed)

    needed = ~shape.constant & (score.n > 1) & (~closed | gradient) & jnp.isfinite(start)
    far = jnp.full_like(start, jnp.inf)
    state = (jnp.int32(0), start, -far, far, empty_surface(score, gradient), needed)
    _, threshold, _, _, surface, _ = lax.while_loop(lambda s: s[-1] & (s[0] < 60), advance, state)
    return threshold, surface


@jax.custom_jvp
def _solve(score: Score, alpha: Array, sampling: Sampling) -> Array:
    return _search(score, alpha, sampling, False)[0]


@_solve.defjvp
@own_settings()
def _solve_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    score, alpha, sampling = first_order_only(primals)
    threshold, surface = _search(score, alpha, sampling, True)
    change = score_change(surface, tangents[0]) - tangents[1] / alpha
    return threshold, change * jnp.where(surface.rate > 0, 1 / surface.rate, 0)


def critical_score(score: Score, alpha: Array, sampling: Sampling) -> Array:
    """The test rejects when the score reaches this. It is infinite if the test never rejects."""
    if score.statistic in CLASSICAL:
        threshold = _closed_form(score, alpha, jnp.array(score.statistic == "cone"))
    else:
        threshold = _solve(score, alpha, sampling)
    # One observation has two signs, so its least p-value is a half.
    signs = jnp.zeros((len(score.pull), 2), alpha.dtype).at[0].set(np.array([1, -1], alpha.dtype))
    threshold = jnp.where(score.n > 1, threshold, value(score, signs, 0 * signs[0]).max())
    never = shape_of(lax.stop_gradient(score)).constant | (score.n == 1) & (alpha < 0.5)
    return jnp.where((alpha > 0) & (alpha < 1), jnp.where(never, jnp.inf, threshold), jnp.nan)
