"""An observed point's p-value comes from the tail beyond its score, or from a closed form."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fabjax.core.null.classical import Shape, log_closed_form, shape_of
from fabjax.core.null.tail import Sampling, log_tail
from fabjax.core.numerics.elementary import epsilon
from fabjax.core.score.height import height, slope_along, tie_tolerance, value
from fabjax.core.score.scores import Score
from fabjax.core.score.statistics import CLASSICAL
from fabjax.core.score.weights import LOG_ZERO
from fabjax.tree_utils import choose


class PValue(NamedTuple):
    log_p: Array
    error: Array  # Relative to p: a bound for quadrature, and otherwise a standard error.


class Observation(NamedTuple):
    """The observed point u, with rest = 1 - |u|^2, and the score's `value` there."""

    score: Score
    shape: Shape
    point: Array
    rest: Array
    value: Array
    threshold: Array  # The least score that ties with the observed one.
    side: Array  # At rank 1, the end of the accepted interval at the point: 1 or -1. Otherwise 0.
    needed: Array


def observe(score: Score, point: Array, rest: Array, needed: Array) -> Observation:
    """Evaluate the score at the observed point, and gather what its p-value needs."""
    observed = value(score, point, rest)
    fixed, at, left = lax.stop_gradient((score, point, rest))
    threshold = observed - tie_tolerance(fixed, lax.stop_gradient(observed))
    first_axis = jnp.asarray(np.eye(len(at), dtype=at.dtype)[0])
    rising = slope_along(fixed, height(fixed, at, left), at, first_axis) >= 0
    on_line = (fixed.rank == 1) & (fixed.residual_df > 0)
    side = jnp.where(on_line, jnp.where(rising, 1, -1), 0).astype(rest.dtype)
    return Observation(score, shape_of(fixed), point, rest, observed, threshold, side, needed)


def _classical_pvalue(score: Score, point: Array, rest: Array) -> PValue:
    """Give the p-value of the cone or F statistic, which has a closed form under any prior."""
    cone, direction = score.statistic == "cone", score.pull.sum(1)
    log_p = log_closed_form(
        point, rest, score.n, jnp.maximum(score.rank, 1), direction, jnp.array(cone)
    )
    # One observation has two signs.
    log_p = jnp.where(score.n > 1, log_p, jnp.where(point @ direction > 0, -math.log(2), 0 * rest))
    return PValue(log_p, _rounding_error(log_p))


def _rounding_error(log_p: Array) -> Array:
    return 1e3 * epsilon(log_p) * (1 + jnp.abs(jnp.maximum(lax.stop_gradient(log_p), -1e3)))


def _general_pvalue(seen: Observation, sampling: Sampling) -> PValue:
    """Give the p-value from the tail beyond the observed score, or a closed form if one holds."""
    score, shape, point, rest = seen.score, seen.shape, seen.point, seen.rest
    fixed, observed, side, on_line = lax.stop_gradient(score), seen.value, seen.side, seen.side != 0
    # At rank 1 this tail leaves out the end of the line at which the observed point lies.
    needed = seen.needed & jnp.isfinite(observed) & ~shape.constant
    log_p, error = log_tail(score, seen.threshold, sampling, side, needed)

    # The tail beyond the observed end is a cone test's, so one closed form serves the shapes too.
    first_axis = np.eye(len(point), dtype=rest.dtype)[0]
    direction = jnp.where(on_line, side * first_axis, fixed.pull.sum(1))
    rank, cone = jnp.maximum(fixed.rank, 1), on_line | shape.cone
    exact = log_closed_form(point, rest, fixed.n, rank, direction, cone)
    total = jnp.minimum(jnp.logaddexp(jnp.maximum(exact, LOG_ZERO), log_p), 0)
    total = jnp.where(on_line, total, log_p)
    log_p, error = total, error * jnp.exp(log_p - total)

    if score.statistic == "fab":
        # Where no rejection region is found at all, Markov's inequality gives p <= 1 / LR.
        lost = (log_p < LOG_ZERO / 4) & (rest > 0)
        bound = jnp.minimum(32 * epsilon(rest) * jnp.abs(observed) - observed - score.level, 0)
        log_p, error = jnp.where(lost, bound, log_p), jnp.where(lost, 1, error)

    # A closed form gives the value. The derivative stays the general one, since a change in the
    # prior leads away from the closed form.
    closed = (shape.round | shape.cone) & ~on_line
    log_p = jnp.where(closed, lax.stop_gradient(exact) + (log_p - lax.stop_gradient(log_p)), log_p)
    # The expansion of h is least accurate at n = 1, and the error falls as n^-4.
    error = jnp.where(closed, 0, lax.stop_gradient(error) + 1e-8 + 1e-3 / fixed.n**5)
    return PValue(log_p, _rounding_error(log_p) + error)


def log_pvalue(seen: Observation, sampling: Sampling) -> PValue:
    """Give the observed point's p-value. It has first and second derivatives."""
    if seen.score.statistic in CLASSICAL:
        found = _classical_pvalue(seen.score, seen.point, seen.rest)
    else:
        found = _general_pvalue(seen, sampling)
    return choose(jnp.isfinite(seen.value), choose(~seen.shape.constant, found, 0), jnp.nan)
