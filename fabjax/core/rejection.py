"""The probability that a score reaches a threshold when z is normal with any mean and cov.

Directions of z come from a fixed, even sample. Along each, the accepted interval's mass is an
integral over the angle phi between y and the residual space, whose density is

    2 sin^(k-1) cos^(df-1) / B(k/2, df/2) * exp(h_n(r sin) - h_n(0) - h_k(r) + h_k(0)).
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fabjax.core.beta import log_beta
from fabjax.core.expansion import at_origin, correction, exact_term
from fabjax.core.fusing import inline, together
from fabjax.core.lanes import default_width, map_lanes, pooled
from fabjax.core.matrices import cholesky
from fabjax.core.null.rays import find_boundary
from fabjax.core.null.surface import integrate_surface, rate, score_change
from fabjax.core.numerics import (
    first_order_only,
    gauss_legendre,
    normal_lattice,
    rsqrt,
    tiny,
    two_logs,
)
from fabjax.core.predictive import Predictive, natural_form
from fabjax.core.score import Score, bilinear, height, linear, tie_tolerance
from fabjax.core.sums import row_sums, total, weighted_total
from fabjax.settings import own_settings

DIRECTIONS = 2**14
LATTICE = (1, 3739, 6851)
"""From a search for a small worst-case error. Up to rank 3 it does as well as a Sobol sample."""
ANGLE_NODES = 28
WINDOW = 6.0
"""The angle is followed this many standard deviations, at least, to either side of its mode."""


class Case(NamedTuple):
    """A score and its threshold; and the mean and cov of z, with their `natural_form`."""

    score: Score
    threshold: Array
    mean: Array
    cov: Array
    precision: Array
    pull: Array


_COMPONENTS = Case(None, None, -1, -1, -1, -1)  # type: ignore[arg-type]


@functools.cache
def _normal_points(size: int) -> np.ndarray:
    if size == 1:
        return np.array([[1.0, -1.0]])
    if size <= len(LATTICE):
        return normal_lattice(DIRECTIONS, *LATTICE[:size])
    from scipy import special, stats

    return special.ndtri(stats.qmc.Sobol(size, seed=np.random.default_rng(0)).random(DIRECTIONS)).T


def _directions(mean: Array, cov: Array, rank: Array) -> Array:
    """A sample of z / |z|. At rank 1 it is each sign equally often."""
    noise = jnp.asarray(_normal_points(len(mean)), mean.dtype)
    used = np.arange(len(mean), dtype=rank.dtype)[:, None] < rank
    root = cholesky(cov + np.eye(len(mean), dtype=cov.dtype))
    effects = jnp.where(rank > 1, mean[:, None] + linear(root.T, noise), jnp.sign(noise))
    effects = jnp.where(used, effects, 0)
    return effects * rsqrt(jnp.maximum(total(effects**2), tiny(mean)))


def _radial_constant(r: Array, rank: Array) -> tuple[Array, Array]:
    """h_k(r) - h_k(0), and h_k'(r). At rank 1 the expansion's slope is too rough."""
    term = at_origin(exact_term, r, rank, correction(rank))
    slope = r + math.sqrt(2 / math.pi) * jnp.exp(-r * r / 2) / (1 + lax.erf(r / math.sqrt(2)))
    return term.value, jnp.where((rank == 1) & (r > -3), slope, term.by_pull)


def _angle_mass(score: Score, r: Array, ends: Array) -> tuple[Array, Array, Array, Array]:
    """The mass between two values of sin / (sin + cos), which needs no trigonometry.

    Also the density at these ends, the mass's derivative in r, and h_k'(r).
    """
    rank, df = jnp.maximum(score.rank, 1), jnp.maximum(score.residual_df, 1)
    length = (r + inline(jnp.sqrt(r * r + 4 * rank))) / 2
    share = inline(1 / (length + jnp.sqrt(df)))
    mode, reach = length * share, WINDOW * inline(jnp.sqrt(length**2 + df)) * share**2
    reach = reach * (1 + 2 * reach)
    base, base_by_r = _radial_constant(r, rank)
    constant = base + log_beta(rank / 2, df / 2)
    low, high, constant = together(
        *(jnp.clip(end, mode - reach, mode + reach) for end in ends), constant
    )

    nodes, weights = gauss_legendre(ANGLE_NODES, r)
    nodes, weights = np.r_[nodes, [[0], [1]]].astype(r.dtype), np.r_[weights.ravel(), 0, 0]
    position = jnp.clip(low + (high - low) * nodes, 1e-7, 1 - 1e-7)
    inverse = inline(rsqrt(position**2 + (1 - position) ** 2))
    sine, cosine = position * inverse, (1 - position) * inverse
    log_sine, log_cosine = two_logs(sine, sine - 1, cosine, cosine - 1)
    along = at_origin(exact_term, r * sine, score.n, score.coefficients)
    log_density = (rank - 1) * log_sine + (df - 1) * log_cosine + along.value - constant
    density = lax.optimization_barrier(2 * inverse**2 * jnp.exp(log_density))
    width = jnp.maximum(high - low, 0)
    mass = width * weighted_total(weights, density)
    by_r = width * weighted_total(weights, density * sine * along.by_pull) - mass * base_by_r
    within = (high > low) & (ends == jnp.stack([low, high]))
    at_ends = jnp.where(within & (mass < 1), density[-2:], 0)
    return jnp.minimum(mass, 1), at_ends, jnp.where(mass < 1, by_r, 0), base_by_r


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
    """The probability. If `gradient`, also its derivatives in the score, precision and pull."""
    score, threshold = case.score, case.threshold
    rank, spare = jnp.maximum(score.rank, 1), score.residual_df > 0
    unit = _directions(case.mean, case.cov, rank)
    steps = lax.optimization_barrier(np.array([[-1], [1]], unit.dtype) * unit[:, None])
    unit = steps[:, 1]
    gap, slope, _, _ = find_boundary(score, threshold, steps, jnp.where(spare, 2, 0 * threshold))

    stretch = inline(jnp.sqrt(bilinear(case.precision[:, :, None], unit, unit)[0]))
    r = inline(linear(case.pull[:, None], unit)[0] / stretch)
    weights = jnp.where(rank > 1, 1, 1 + lax.erf(r / math.sqrt(2))) / len(r)
    stretch, r, weights = together(stretch, r, weights)
    # |u| and sqrt(1 - |u|^2) at the inner and the outer end of each ray's accepted interval.
    radius = jnp.maximum((1 - gap) * np.array([[-1], [1]], gap.dtype), 0)
    across = inline(jnp.sqrt(jnp.maximum(gap * (2 - gap), tiny(gap) ** 0.5)))
    share = inline(1 / (stretch * radius + across))
    ends, by_radius = together(stretch * radius * share, stretch * share**2 / across)
    mass, at_ends, mass_by_r, weight_by_r = _angle_mass(score, r, ends)
    rejected = 1 - mass
    if not score.has_residuals:
        on_sphere, bell = _on_sphere(score, threshold, unit)
        rejected = jnp.where(spare, rejected, on_sphere)
    probability = row_sums(weights * rejected)[0]
    if not gradient:
        return probability

    # A root moves as the implicit function theorem says. Where the score's lowest point is above
    # the threshold, both ends lie there and nothing is accepted.
    crossed = (gap > 0) & (radius > 0) & (gap < 2) & (slope > 0) & (gap[0] + gap[1] < 2 - 1e-4)
    flux = jnp.where(crossed, at_ends * by_radius / slope, 0)
    if not score.has_residuals:
        flux = jnp.where(spare, flux, jnp.stack([0 * bell, bell]))
    surface = integrate_surface(score, (1 - gap) * steps, gap * (2 - gap), weights * flux, True)

    # The directions stay fixed, and their weights carry a change in their density, which is
    # exp(h_k(r)) / stretch^k. The stretch also moves the ends.
    moved = at_ends * ends * (1 - ends)
    by_r = (rejected - probability) * weight_by_r - jnp.where(spare, mass_by_r, 0)
    by_stretch = rank * (probability - rejected) + jnp.where(spare, moved[0] - moved[1], 0)
    scaled = unit / stretch
    by_precision = (scaled * (weights * (by_stretch - r * by_r) / 2)) @ scaled.T
    return probability, (surface, by_precision, scaled @ (weights * by_r))


def _few_at_a_time(gradient: bool) -> Callable[[Case], Any]:
    function = functools.partial(_normal_rejection, gradient)

    def of_stack(cases: Case, _: None) -> Any:
        size, components = cases.score.pull.shape[1:]
        lane_bytes = 8 * _normal_points(size).shape[1] * 16 * (ANGLE_NODES + size * components)
        return map_lanes(function, cases, default_width(lane_bytes, 1 if size > 1 else 512))

    of_case = pooled(of_stack)
    return jax.jit(jax.vmap(lambda case: of_case(case, None), (_COMPONENTS,)))


_values, _values_and_slopes = map(_few_at_a_time, (False, True))


@jax.custom_jvp
def _rejections(cases: Case) -> Array:
    """For each component of the truth, which lie on the last axis of its arrays.

    The gradient is taken case by case, so that none keeps its directions in memory.
    """
    return _values(cases)


@_rejections.defjvp
@own_settings()
def _rejections_jvp(primals: tuple[Case], tangents: tuple[Case]) -> tuple[Array, Array]:
    found, slopes = _values_and_slopes(first_order_only(primals[0]))
    return found, _changes(slopes, tangents[0])


@jax.jit
@functools.partial(jax.vmap, in_axes=(0, _COMPONENTS))
def _changes(slopes: tuple[Array, Array, Array], change: Case) -> Array:
    surface, by_precision, by_pull = slopes
    of_test = score_change(surface, change.score) - rate(surface) * change.threshold
    return of_test + (by_precision * change.precision).sum() + (by_pull * change.pull).sum()


@jax.jit
def _averaged(each: Array, threshold: Array, weight: Array) -> Array:
    mean = jnp.where(jnp.isposinf(threshold), 0, weight @ each)
    return jnp.where(jnp.isnan(threshold), jnp.nan, mean)


def rejection_probability(score: Score, threshold: Array, truth: Predictive) -> Array:
    """Only its parts are jitted. As a whole, a gradient would trace the integral twice."""
    finite = jnp.where(threshold == jnp.inf, 0, threshold)
    form = natural_form(truth.mean, truth.cov)
    each = _rejections(Case(score, finite, truth.mean, truth.cov, form.precision, form.pull))
    return _averaged(each, threshold, truth.weight)
