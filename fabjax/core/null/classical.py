"""The F-test and the cone test have closed forms: their p-values are beta tails."""

import math

import jax.numpy as jnp
from jax import Array

from fabjax.core.numerics.beta import log_tails
from fabjax.core.numerics.elementary import log1p
from fabjax.core.summaries import Summaries, unit_point


def log_f_tail(point: Array, rest: Array, n: Array, rank: Array) -> Array:
    """Give the F-test's log p-value. It is NaN if the rank or the residual df is 0."""
    a, b = (jnp.maximum(count, 1).astype(rest.dtype) / 2 for count in (rank, n - rank))
    tail = log_tails(a, b, point @ point, rest)[1]
    return jnp.where((rank > 0) & (n > rank), tail, jnp.nan)


def log_f_pvalue(summaries: Summaries) -> Array:
    return log_f_tail(*unit_point(summaries), summaries.n, summaries.rank)


def cone_cosine(point: Array, rest: Array, direction: Array) -> tuple[Array, Array]:
    """Give the cosine between y and the test direction, and its squared sine."""
    length = direction @ direction
    unit = direction / jnp.sqrt(jnp.where(length > 0, length, 1))
    cosine = point @ unit
    across = point - cosine * unit
    return cosine, across @ across + rest


def log_closed_form(
    point: Array, rest: Array, n: Array, rank: Array, direction: Array, cone: Array
) -> Array:
    """Give the log p-value of the cone test about `direction` if `cone`, and else of the F-test.

    The cone test is a one-sided t-test on n - 1 degrees of freedom.
    """
    cosine, sine_squared = cone_cosine(point, rest, direction)
    # The floor keeps the derivative at a cosine of 0, where the square has none.
    cosine += jnp.where(jnp.abs(cosine) < 1e-15, 2e-15, 0).astype(cosine.dtype)
    tested = jnp.where(cone, 1, rank)
    inside = jnp.where(cone, cosine**2, point @ point)
    outside = jnp.where(cone, sine_squared, rest)
    tail = log_tails(tested / 2, jnp.maximum(n - tested, 1) / 2, inside, outside)[1]
    one_sided = jnp.where(cosine > 0, tail - math.log(2), log1p(-jnp.exp(tail) / 2))
    return jnp.where(cone, one_sided, tail)
