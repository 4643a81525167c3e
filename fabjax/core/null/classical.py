"""The F-test and the cone test: their p-values in closed form, and which scores amount to them."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from fabjax.core.numerics.beta import log_tails
from fabjax.core.numerics.elementary import log1p
from fabjax.core.score.scores import ROUND_SLACK, Score, is_round
from fabjax.core.score.statistics import STATISTICS
from fabjax.core.score.weights import has_weight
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


class Shape(NamedTuple):
    """Which test with a closed form, if any, a score amounts to."""

    round: Array  # The score depends on |u| alone, so its test is the F-test.
    cone: Array  # The score rises with u along one direction alone, so its test is the cone test.
    constant: Array  # The score is the same everywhere, so p is 1.


def shape_of(score: Score) -> Shape:
    """Judge the score's shape to within rounding, since a g-prior's is only round to that."""
    even = is_round(score, ROUND_SLACK[score.n.dtype.name])
    varying = (score.predictive.cov != 0) & has_weight(score.offset)
    has_pull = score.predictive.membership & score.pull.any(0)
    cone = ~varying.any() & (has_pull.any(1).sum() <= 1) & (score.n > 1)
    if turning_point := STATISTICS[score.statistic].turning_point:
        cone &= ((score.pull**2).sum(0) < turning_point(score.n) ** 2).all()
    constant = even & (~varying.any() | (score.residual_df == 0)) | (score.rank == 0)
    return Shape(even & ~constant, cone & ~constant, constant)
