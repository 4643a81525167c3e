"""The probability that a score reaches a threshold when z is normal with any mean and cov.

Directions of z come from a fixed Sobol sample. Along each, the accepted interval's mass is an
integral over the angle phi between y and the residual space, whose density is

    2 sin^(k-1) cos^(df-1) / B(k/2, df/2) * exp(h_n(r sin) - h_n(0) - h_k(r) + h_k(0)).
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fabjax.core.beta import log_beta
from fabjax.core.expansion import correction, growth
from fabjax.core.lanes import default_width, map_lanes, pooled
from fabjax.core.matrices import cholesky
from fabjax.core.null.rays import find_boundary
from fabjax.core.null.surface import Surface, integrate_surface, score_change
from fabjax.core.numerics import (
    first_order_only,
    gauss_legendre,
    invert_shifted,
    log_of,
    rsqrt,
    tiny,
)
from fabjax.core.predictive import Predictive
from fabjax.core.score import Score, bilinear, height, linear, tie_tolerance
from fabjax.settings import own_settings

DIRECTIONS = 2**14
ANGLE_NODES = 28
WINDOW = 6.0
"""The angle is followed this many standard deviations, at least, to either side of its mode."""

Case = tuple[Score, Array, Array, Array]
"""A score and its threshold, and the mean and cov of z."""


@functools.cache
def _normal_points(size: int) -> np.ndarray:
    from scipy import special, stats

    if size == 1:
        return np.array([[1.0, -1.0]])
    return special.ndtri(stats.qmc.Sobol(size, seed=np.random.default_rng(0)).random(DIRECTIONS)).T


def _directions(mean: Array, cov: Array, rank: Array) -> Array:
    """A sample of z / |z|. At rank 1 it is each sign equally often."""
    noise = _normal_points(len(mean)).astype(mean.dtype)
    used = (jnp.arange(len(mean), dtype=rank.dtype) < rank)[:, None]
    root = cholesky(cov + jnp.eye(len(mean), dtype=cov.dtype))
    effects = jnp.where(rank > 1, mean[:, None] + root @ noise, np.sign(noise))
    effects = jnp.where(used, effects, 0)
    return effects * rsqrt(jnp.maximum((effects**2).sum(0), tiny(mean)))


def _angle_mass(score: Score, r: Array, base: Array, ends: Array) -> Array:
    """The mass between two values of sin / (sin + cos), which needs no trigonometry."""
    rank, df = jnp.maximum(score.rank, 1), jnp.maximum(score.residual_df, 1)
    length, residual = lax.stop_gradient(r + jnp.sqrt(r * r + 4 * rank)) / 2, jnp.sqrt(df)
    mode = length / (length + residual)
    reach = WINDOW * jnp.sqrt(length**2 + df) / (length + residual) ** 2
    reach = reach * (1 + 2 * reach)
    low, high = jnp.clip(ends, mode - reach, mode + reach)
    nodes, weights = gauss_legendre(ANGLE_NODES, r)
    position = jnp.clip(low + (high - low) * nodes, 1e-7, 1 - 1e-7)
    inverse = rsqrt(position**2 + (1 - position) ** 2)
    sine, cosine = position * inverse, (1 - position) * inverse
    log_density = (
        (rank - 1) * log_of(sine)
        + (df - 1) * log_of(cosine)
        + growth(r * sine, score.n, score.coefficients)
        - (base + log_beta(rank / 2, df / 2))
    )
    return 2 * jnp.maximum(high - low, 0) * (weights * inverse**2 * jnp.exp(log_density)).sum(0)


def _on_sphere(score: Score, threshold: Array, unit: Array) -> tuple[Array, Array]:
    """With no residual degrees of freedom: the indicator, and a smooth step's derivative."""
    excess = height(score, unit, jnp.zeros_like(unit[0])).value - threshold
    sides = [
        jnp.maximum(sign * excess, 0).sum()
        / jnp.maximum((sign * excess > 0).sum(), 1).astype(excess.dtype)
        for sign in (1, -1)
    ]
    width = jnp.maximum(0.05 * jnp.minimum(*sides), tiny(excess) ** 0.25)
    step = jnp.where(score.rank > 1, jax.nn.sigmoid(excess / width), 0)
    rejected = excess >= -tie_tolerance(score, threshold)
    return rejected.astype(step.dtype), step * (1 - step) / width


@functools.partial(jax.jit, static_argnums=0)
def _normal_rejection(gradient: bool, case: Case) -> Any:
    """The probability. If `gradient`, also its derivatives in the score, the mean and the cov."""
    score, threshold, mean, cov = case
    rank, spare = jnp.maximum(score.rank, 1), score.residual_df > 0
    unit = _directions(mean, cov, rank)
    steps = jnp.stack([-unit, unit], axis=1)
    found = find_boundary(score, threshold, steps, jnp.where(spare, 2, 0 * threshold))
    on_sphere = None if score.has_residuals else _on_sphere(score, threshold, unit)

    def probability(gap: Array, mean: Array, cov: Array) -> tuple[Array, Array]:
        precision = invert_shifted(cov[:, :, None])[0]
        stretch = jnp.sqrt(bilinear(precision, unit, unit)[0])
        r = linear((precision[:, :, 0] @ mean)[:, None], unit)[0] / stretch
        base = growth(r, rank, correction(rank))
        # The directions stay fixed under differentiation, and their weights carry the change.
        log_density = base - rank * jnp.log(stretch)
        fixed = jnp.where(rank > 1, lax.stop_gradient(log_density), 0)
        weights = jax.nn.softmax(log_density - fixed)
        # |u| and sqrt(1 - |u|^2) at the inner and the outer end of each ray's accepted interval.
        radius = jnp.maximum((1 - gap) * np.array([[-1], [1]], gap.dtype), 0)
        across = jnp.sqrt(jnp.maximum(gap * (2 - gap), tiny(gap) ** 0.5))
        ends = stretch * radius / (stretch * radius + across)
        rejected = jnp.clip(1 - _angle_mass(score, r, base, ends), 0, 1)
        rejected = jnp.where(spare, rejected, on_sphere[0]) if on_sphere else rejected
        return weights @ rejected, weights

    if not gradient:
        return probability(found.gap, mean, cov)[0]
    with_slopes = jax.value_and_grad(probability, (0, 1, 2), has_aux=True)
    (total, weights), (by_gap, *by_truth) = with_slopes(found.gap, mean, cov)
    # A root moves as the implicit function theorem says. Where the score's lowest point is above
    # the threshold, both ends lie there and nothing is accepted.
    crossed = (found.gap > 0) & (found.gap < 2) & (found.slope > 0)
    crossed &= found.gap[0] + found.gap[1] < 2 - 1e-4
    flux = jnp.where(crossed, by_gap / found.slope, 0)
    if on_sphere:
        flux = jnp.where(spare, flux, jnp.stack([0 * weights, weights * on_sphere[1]]))
    points, rest = (1 - found.gap) * steps, found.gap * (2 - found.gap)
    return total, (integrate_surface(score, points, rest, flux, True), *by_truth)


def _few_at_a_time(gradient: bool) -> Callable[[Case], Any]:
    function = functools.partial(_normal_rejection, gradient)

    def of_stack(cases: Case, _: None) -> Any:
        size, components = cases[0].pull.shape[1:]
        lane_bytes = 8 * _normal_points(size).shape[1] * 16 * (ANGLE_NODES + size * components)
        return map_lanes(function, cases, default_width(lane_bytes, 1 if size > 1 else 512))

    of_case = pooled(of_stack)
    return jax.jit(jax.vmap(lambda case: of_case(case, None), ((None, None, -1, -1),)))


_values, _values_and_slopes = map(_few_at_a_time, (False, True))


@jax.custom_jvp
def _rejections(cases: Case) -> Array:
    """For each component of the truth, which lie on the last axis of the mean and the cov.

    The gradient is taken case by case, so that none keeps its directions in memory.
    """
    return _values(cases)


@_rejections.defjvp
@own_settings()
def _rejections_jvp(primals: tuple[Case], tangents: tuple[Case]) -> tuple[Array, Array]:
    found, slopes = _values_and_slopes(first_order_only(primals[0]))
    return found, _changes(slopes, tangents[0])


@jax.jit
@functools.partial(jax.vmap, in_axes=(0, (None, None, -1, -1)))
def _changes(slopes: tuple[Surface, Array, Array], steps: Case) -> Array:
    (surface, by_mean, by_cov), (score, threshold, mean, cov) = slopes, steps
    of_test = score_change(surface, score) - surface.rate * threshold
    return of_test + by_mean @ mean + (by_cov * cov).sum()


@jax.jit
def _averaged(each: Array, threshold: Array, log_weight: Array) -> Array:
    total = jnp.where(jnp.isposinf(threshold), 0, jnp.exp(log_weight) @ each)
    return jnp.where(jnp.isnan(threshold), jnp.nan, total)


def rejection_probability(score: Score, threshold: Array, truth: Predictive) -> Array:
    """Only its parts are jitted. As a whole, a gradient would trace the integral twice."""
    finite = jnp.where(threshold == jnp.inf, 0, threshold)
    each = _rejections((score, finite, truth.mean, truth.cov))
    return _averaged(each, threshold, truth.log_weight)
