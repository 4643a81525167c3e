"""Tails of the beta distribution, in logarithms.

JAX's `betainc` underflows, takes 1 - x by subtraction and has NaN gradients at the ends. Here
the point is given twice, as x and as rest = 1 - x, so that both tails keep their precision.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from fabjax.core.numerics import epsilon, horner, log1p, settle, tiny
from fabjax.settings import own_settings


def stirling_remainder(a: Array) -> Array:
    """log Gamma(a) less (a - 1/2) log a - a + log(2 pi) / 2, precise at any a > 0."""
    shifted = a + 8
    series = horner([1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188], shifted**-2) / shifted
    rising = math.prod((a + j) / shifted for j in range(1, 8))
    return series + (a + 0.5) * jnp.log1p(8 / a) - 8 - jnp.log(rising)


def log_beta(a: Array, b: Array) -> Array:
    """log B(a, b), with no cancellation when one argument is large."""
    remainders = settle(stirling_remainder(jnp.stack([a, b, a + b])))
    return settle(
        jnp.log(2 * math.pi * (a + b) / (a * b)) / 2
        - a * jnp.log1p(b / a)
        - b * jnp.log1p(a / b)
        + (remainders[0] + remainders[1] - remainders[2])
    )


def log_density(a: Array, b: Array, x: Array, rest: Array) -> Array:
    """The log of x^a rest^b / B(a, b): the density of the log odds."""
    odds = jnp.maximum(x, tiny(x)) / jnp.maximum(rest, tiny(x))
    return settle(-a * log1p(1 / odds) - b * log1p(odds) - log_beta(a, b))


def _continued_fraction(a: Array, b: Array, x: Array) -> Array:
    """I_x(a, b) over x^a (1-x)^b / (a B(a, b)), for x below the mean (DLMF 8.17.22)."""
    tolerance = max(8 * epsilon(x), 1e-12)

    def advance(state: tuple[Array, ...]) -> tuple[Array, ...]:
        # Two terms of the three-term recurrence, rescaled so that the last denominator is 1.
        m, top_before, bottom_before, top, _ = state
        middle = a + 2 * m
        even = m * (b - m) * x * (middle + 1)
        odd = -(a + m) * (a + b + m) * x * (middle - 1)
        scale = (middle - 1) * middle * (middle + 1)
        top_even, bottom_even = scale * top + even * top_before, scale + even * bottom_before
        inverse = 1 / (bottom_even + odd)
        following = (top_even + odd * top) * inverse
        return m + 1, top_even * inverse, bottom_even * inverse, following, top

    def unsettled(state: tuple[Array, ...]) -> Array:
        m, _, _, value, previous = state
        return (m < 500) & jnp.any(jnp.abs(value - previous) > tolerance * value)

    first = 1 / (1 - (a + b) * x / (a + 1))
    start: tuple[Array, ...] = (jnp.ones((), x.dtype), first, first, first, jnp.zeros_like(first))
    return lax.while_loop(unsettled, advance, start)[3]


@jax.custom_jvp
@jax.jit
def log_tails(a: Array, b: Array, x: Array, rest: Array) -> tuple[Array, Array]:
    """log P(B <= x) and log P(B >= x) for B ~ Beta(a, b). Differentiable in the point."""
    low = x * (b + 1) < rest * (a + 1.5)
    near, far = jnp.where(low, a, b), jnp.where(low, b, a)
    fraction = _continued_fraction(near, far, jnp.where(low, x, rest))
    small = log_density(a, b, x, rest) + jnp.log(fraction / near)
    small = settle(jnp.where((x <= 0) | (rest <= 0), -jnp.inf, jnp.minimum(small, 0)))
    large = jnp.log1p(-jnp.exp(small))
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
