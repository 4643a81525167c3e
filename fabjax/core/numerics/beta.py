"""Tails of the beta distribution, in logarithms.

JAX's `betainc` underflows, takes 1 - x by subtraction and has NaN gradients at the ends. Here
the point is given twice, as x and as rest = 1 - x, so that both tails keep their precision.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fabjax.config import own_settings
from fabjax.core.fusing import apart, inline, settle, together
from fabjax.core.numerics.elementary import epsilon, horner, log, log1p, tiny


def stirling_remainder(a: Array) -> Array:
    """log Gamma(a) less (a - 1/2) log a - a + log(2 pi) / 2, precise at any a > 0."""
    step = inline(1 / (a + 8))
    series = horner([1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188], step * step) * step
    rising = math.prod((a + j) * step for j in range(1, 8))
    return series + (a + 0.5) * jnp.log1p(8 / a) - 8 - jnp.log(rising)


@jax.jit
def log_beta(a: Array, b: Array) -> Array:
    """log B(a, b), with no cancellation when one argument is large."""
    # With s = a + b, each of a, b and s gives (x - 1/2) log(x / s) and a remainder.
    # So few logarithms are left to XLA, whose own make a much smaller program.
    each, others = together(a, b, a + b, b, a, 0 * a).reshape(2, 3, *a.shape)
    terms = stirling_remainder(each) - (each - 0.5) * jnp.log1p(others / each)
    last = (np.arange(3) == 2).reshape(3, *[1] * a.ndim)
    return jnp.where(last, jnp.log(2 * math.pi / each) / 2 - terms, terms).sum(0)


def log_density(a: Array, b: Array, x: Array, rest: Array) -> Array:
    """The log of x^a rest^b / B(a, b): the density of the log odds."""
    odds = inline(jnp.maximum(x, tiny(x)) / jnp.maximum(rest, tiny(x)))
    return settle(-a * log1p(inline(1 / odds)) - b * log1p(odds) - log_beta(a, b))


def _continued_fraction(a: Array, b: Array, x: Array, rest: Array) -> Array:
    """I_x(a, b) over x^a rest^b / B(a, b), for x below the mean.

    This is DiDonato and Morris's form, in which nothing cancels when a is huge and x is near 1.
    """
    tolerance = max(8 * epsilon(x), 1e-12)
    below = a * rest - b * x + 1

    def advance(state: tuple[Array, ...]) -> tuple[Array, ...]:
        # The three-term recurrence, rescaled so that the last denominator is 1.
        m, top_before, bottom_before, top, bottom, _ = state
        inverse = inline(1 / (a + 2 * m - 1))
        term = m * (b - m) * x * inverse
        upper = (a + m - 1) * (a + b + m - 1) * inverse * term * x
        lower = m + term + (a + m) / (a + 2 * m + 1) * (below + m * (1 + rest))
        scale = 1 / (lower * bottom + upper * bottom_before)
        following = (lower * top + upper * top_before) * scale
        return m + 1, top * scale, bottom * scale, following, jnp.ones_like(top), top / bottom

    def unsettled(state: tuple[Array, ...]) -> Array:
        m, _, _, value, _, previous = state
        return (m < 500) & jnp.any(jnp.abs(value - previous) > tolerance * value)

    one = jnp.ones_like(below)
    start: tuple[Array, ...] = (
        jnp.ones((), x.dtype), 0 * one, one, one, a / (a + 1) * below, 0 * one,
    )  # fmt: skip
    return lax.while_loop(unsettled, advance, start)[3]


@jax.custom_jvp
@jax.jit
def log_tails(a: Array, b: Array, x: Array, rest: Array) -> tuple[Array, Array]:
    """log P(B <= x) and log P(B >= x) for B ~ Beta(a, b). Differentiable in the point."""
    a, b, x, rest = apart((a, b, x, rest))
    low = x * (b + 1) < rest * (a + 1.5)
    near, far = jnp.where(low, a, b), jnp.where(low, b, a)
    fraction = _continued_fraction(near, far, jnp.where(low, x, rest), jnp.where(low, rest, x))
    small = log_density(a, b, x, rest) + log(fraction)
    small = apart(jnp.where((x <= 0) | (rest <= 0), -jnp.inf, jnp.minimum(small, 0)))
    large = apart(log1p(-jnp.exp(small)))
    return jnp.where(low, small, large), jnp.where(low, large, small)


@log_tails.defjvp
@own_settings()
def _log_tails_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Any, Any]:
    a, b, x, rest = primals
    lower, upper = log_tails(a, b, x, rest)
    inside = (x > 0) & (rest > 0)
    x, rest = jnp.where(inside, x, 0.5), jnp.where(inside, rest, 0.5)
    step = tangents[2] / x - tangents[3] / rest
    height = jnp.where(inside, log_density(a, b, x, rest), -jnp.inf)
    slopes = [jnp.exp(height - jnp.where(inside, tail, 0)) for tail in (lower, upper)]
    return (lower, upper), (slopes[0] * step, -slopes[1] * step)
