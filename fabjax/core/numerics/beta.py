"""The tails of the beta distribution, in logarithms.

JAX's `betainc` underflows, takes 1 - x by subtraction and has NaN gradients at the ends. Here
the point is given twice, as x and as rest = 1 - x, so that both tails keep their precision.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fabjax.backend.tuned import horner, log
from fabjax.config import own_settings
from fabjax.core.numerics.elementary import epsilon, log1p, tiny


def stirling_remainder(a: Array) -> Array:
    """Give log Gamma(a) less (a - 1/2) log a - a + log(2 pi) / 2, precisely at any a > 0."""
    step = 1 / (a + 8)
    series = horner([1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188], step * step) * step
    rising = math.prod((a + j) * step for j in range(1, 8))
    return series + (a + 0.5) * jnp.log1p(8 / a) - 8 - jnp.log(rising)


@jax.jit
def log_beta(a: Array, b: Array) -> Array:
    """Give log B(a, b), with no cancellation when one argument is large."""
    # With s = a + b, each of a, b and s gives (x - 1/2) log(x / s) and a remainder.
    # There are few logarithms here, so they use XLA's own, which makes a much smaller program.
    each, others = jnp.stack([a, b, a + b]), jnp.stack([b, a, 0 * a])
    terms = stirling_remainder(each) - (each - 0.5) * jnp.log1p(others / each)
    last = (np.arange(3) == 2).reshape(3, *[1] * a.ndim)
    return jnp.where(last, jnp.log(2 * math.pi / each) / 2 - terms, terms).sum(0)


def log_density(a: Array, b: Array, x: Array, rest: Array) -> Array:
    """Give the log of x^a rest^b / B(a, b), which is the density of the log odds."""
    odds = jnp.maximum(x, tiny(x)) / jnp.maximum(rest, tiny(x))
    return -a * log1p(1 / odds) - b * log1p(odds) - log_beta(a, b)


def _continued_fraction(a: Array, b: Array, x: Array, rest: Array) -> Array:
    """Give I_x(a, b) divided by x^a rest^b / B(a, b), for x below the mean.

    This is DiDonato and Morris's form, in which nothing cancels when a is huge and x is near 1.
    """
    tolerance = max(8 * epsilon(x), 1e-12)
    below = a * rest - b * x + 1

    def advance(state: tuple) -> tuple:
        # The three-term recurrence of the convergents, rescaled so that the last denominator is 1.
        m, (old_numerator, old_denominator), (numerator, denominator), _ = state
        inverse = 1 / (a + 2 * m - 1)
        term = m * (b - m) * x * inverse
        upper = (a + m - 1) * (a + b + m - 1) * inverse * term * x
        lower = m + term + (a + m) / (a + 2 * m + 1) * (below + m * (1 + rest))
        scale = 1 / (lower * denominator + upper * old_denominator)
        value = (lower * numerator + upper * old_numerator) * scale
        m, old = m + 1, (numerator * scale, denominator * scale)
        return m, old, (value, jnp.ones_like(value)), numerator / denominator

    def is_unfinished(state: tuple) -> Array:
        m, _, (value, _), old_value = state
        return (m < 500) & jnp.any(jnp.abs(value - old_value) > tolerance * value)

    one = jnp.ones_like(below)
    start = jnp.ones((), x.dtype), (0 * one, one), (one, a / (a + 1) * below), 0 * one
    _, _, (value, _), _ = lax.while_loop(is_unfinished, advance, start)
    return value


@jax.custom_jvp
@jax.jit
def log_tails(a: Array, b: Array, x: Array, rest: Array) -> tuple[Array, Array]:
    """Give log P(B <= x) and log P(B >= x) for B ~ Beta(a, b), with derivatives in the point."""
    low = x * (b + 1) < rest * (a + 1.5)
    near, far = jnp.where(low, a, b), jnp.where(low, b, a)
    fraction = _continued_fraction(near, far, jnp.where(low, x, rest), jnp.where(low, rest, x))
    small = log_density(a, b, x, rest) + log(fraction)
    small = jnp.where((x <= 0) | (rest <= 0), -jnp.inf, jnp.minimum(small, 0))
    large = log1p(-jnp.exp(small))
    return jnp.where(low, small, large), jnp.where(low, large, small)


@log_tails.defjvp
@own_settings()
def _log_tails_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple:
    a, b, x, rest = primals
    _, _, x_change, rest_change = tangents
    lower, upper = log_tails(a, b, x, rest)
    inside = (x > 0) & (rest > 0)
    x, rest = jnp.where(inside, x, 0.5), jnp.where(inside, rest, 0.5)
    step = x_change / x - rest_change / rest
    log_at_point = jnp.where(inside, log_density(a, b, x, rest), -jnp.inf)
    lower_slope, upper_slope = [
        jnp.exp(log_at_point - jnp.where(inside, tail, 0)) for tail in (lower, upper)
    ]
    return (lower, upper), (lower_slope * step, -upper_slope * step)
