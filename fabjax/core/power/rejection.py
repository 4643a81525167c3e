"""The chance that a score reaches a threshold, when z is any normal vector.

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

from fabjax.backend.device import default_width
from fabjax.backend.tuned import compute_once, log, rsqrt, stack_once, total, weighted_total
from fabjax.config import own_settings
from fabjax.core.lanes import map_lanes, pooled
from fabjax.core.null.rays import Boundary, make_chords, moving_boundary, solve_chords
from fabjax.core.null.surface import sum_surface, tail_change
from fabjax.core.numerics.beta import log_beta
from fabjax.core.numerics.elementary import (
    gauss_legendre,
    last_derivative,
    normal_lattice,
    tiny,
    with_tangent,
)
from fabjax.core.numerics.expansion import at_origin, correction, exact_term
from fabjax.core.numerics.matrices import cholesky, eliminate
from fabjax.core.score.height import bilinear, linear, tie_tolerance
from fabjax.core.score.predictive import Predictive, natural_form
from fabjax.core.score.scores import SMOOTH_DF, Score, fixed_counts
from fabjax.tree_utils import take

DIRECTIONS = 2**14
LATTICE = (1, 3739, 6851)
"""This generator came from a search for a small worst-case error. Up to rank 3 it does as well as a
Sobol sample.
"""
ANGLE_NODES = 28
SMOOTHING = 0.15
"""With few residual degrees of freedom, a root's flux is averaged over this share of a typical
gap to either side. Otherwise the few roots next to the sphere would decide a gradient."""
WINDOW = 6.0
"""The angle is followed this many standard deviations, at least, to either side of its mode."""


class Case(NamedTuple):
    """A score with its threshold, and the true mean and cov with their `natural_form`."""

    score: Score
    threshold: Array
    mean: Array
    cov: Array
    precision: Array
    pull: Array


_COMPONENTS = Case(None, None, -1, -1, -1, -1)  # type: ignore[arg-type]
"""The axes on which `vmap` finds the components of the truth."""


class _AngleMass(NamedTuple):
    """The integral of the angle's density over an interval of each ray."""

    mass: Array
    at_ends: Array  # The density at the interval's two ends.
    by_r: Array  # The derivative of the mass in r.
    log_weight_by_r: Array
    """h_k'(r), the derivative in r of the log density of the ray's direction."""


class _Slopes(NamedTuple):
    """The derivatives of the probability of rejection in one `Case`."""

    surface: Array  # `tail_change` finds from this the derivatives in the score and the threshold.
    by_precision: Array
    by_pull: Array


@functools.cache
def _normal_points(size: int) -> np.ndarray:
    """Give a fixed, even sample of standard normal points, of shape (size, directions)."""
    if size == 1:
        return np.array([[1.0, -1.0]])
    if size <= len(LATTICE):
        return normal_lattice(DIRECTIONS, *LATTICE[:size])
    from scipy import special, stats

    return special.ndtri(stats.qmc.Sobol(size, seed=np.random.default_rng(0)).random(DIRECTIONS)).T


def _directions(mean: Array, cov: Array, rank: Array) -> Array:
    """Give a sample of z / |z|. At rank 1 it holds each sign equally often."""
    noise = jnp.asarray(_normal_points(len(mean)), mean.dtype)
    used = np.arange(len(mean), dtype=rank.dtype)[:, None] < rank
    cov = cov + np.eye(len(mean), dtype=cov.dtype)
    root = with_tangent(cholesky(cov), jnp.tril(cov @ eliminate(cov)))
    effects = jnp.where(rank > 1, mean[:, None] + linear(root.T, noise), jnp.sign(noise))
    effects = jnp.where(used, effects, 0)
    return effects * rsqrt(jnp.maximum(total(effects**2), tiny(mean)))


def _radial_constant(r: Array, rank: Array) -> tuple[Array, Array]:
    """Give h_k(r) - h_k(0), and h_k'(r).

    At rank 1 the expansion's slope is too rough, so the closed form is used where r > -3.
    """
    term = at_origin(exact_term, r, rank, correction(rank))
    near = jnp.maximum(r, -4)
    slope = r + math.sqrt(2 / math.pi) * jnp.exp(-r * r / 2) / (1 + lax.erf(near / math.sqrt(2)))
    return term.value, jnp.where((rank == 1) & (r > -3), slope, term.by_pull)


def _angle_mass(score: Score, r: Array, ends: Array) -> _AngleMass:
    """Integrate the angle's density between two `ends` on each ray.

    The ends are values of sin / (sin + cos), a variable that needs no trigonometry.
    """
    rank, df = jnp.maximum(score.rank, 1), jnp.maximum(score.residual_df, 1)
    length = (r + jnp.sqrt(r * r + 4 * rank)) / 2
    share = 1 / (length + jnp.sqrt(df))
    mode, reach = length * share, WINDOW * jnp.sqrt(length**2 + df) * share**2
    reach = reach * (1 + 2 * reach)
    base, base_by_r = _radial_constant(r, rank)
    constant = base + log_beta(rank / 2, df / 2)
    low, high, constant = stack_once(
        *(jnp.clip(end, mode - reach, mode + reach) for end in ends), constant
    )

    nodes, weights = gauss_legendre(ANGLE_NODES, r)
    nodes, weights = np.r_[nodes, [[0], [1]]].astype(r.dtype), np.r_[weights.ravel(), 0, 0]
    position = jnp.clip(low + (high - low) * nodes, 1e-7, 1 - 1e-7)
    inverse = rsqrt(position**2 + (1 - position) ** 2)
    sine, cosine = position * inverse, (1 - position) * inverse
    log_sine, log_cosine = log(sine), log(cosine)
    along = at_origin(exact_term, r * sine, score.n, score.coefficients)
    log_density = (rank - 1) * log_sine + (df - 1) * log_cosine + along.value - constant
    density = compute_once(2 * inverse**2 * jnp.exp(log_density))
    width = jnp.maximum(high - low, 0)
    mass = width * weighted_total(weights, density)
    by_r = width * weighted_total(weights, density * sine * along.by_pull) - mass * base_by_r
    within = (high > low) & (ends == jnp.stack([low, high]))
    at_ends = jnp.where(within & (mass < 1), density[-2:], 0)
    return _AngleMass(jnp.minimum(mass, 1), at_ends, jnp.where(mass < 1, by_r, 0), base_by_r)


def _ends(gap: Array, stretch: Array, signs: np.ndarray | int) -> tuple[Array, Array]:
    """Give sin / (sin + cos) at these gaps, and its derivative in |u|."""
    radius = jnp.maximum((1 - gap) * signs, 0)
    across = jnp.sqrt(jnp.maximum(gap * (2 - gap), tiny(gap) ** 0.5))
    share = 1 / (stretch * radius + across)
    ends, by_radius = stack_once(stretch * radius * share, stretch * share**2 / across)
    return ends, by_radius


def _smoothed_flux(score: Score, r: Array, stretch: Array, found: Boundary, lost: Array) -> Array:
    """Give the density at each outer root, as the mass of a band about it over the band's width.

    A ray that ends accepted has a root beyond the sphere, whose band may still reach inside.
    `lost` is each ray's rejected mass.
    """
    inside, slope, at_end = take((found.gap, found.slope, found.at_end), 1)
    gap = jnp.where(inside > 0, inside, at_end / slope)
    lost = jnp.where((inside > 0) & (inside < 1), lost, 0)
    width = SMOOTHING * (lost @ inside) / (lost.sum() + tiny(r)) + tiny(r) ** 0.25
    band = jnp.clip(gap + lax.stop_gradient(width) * np.array([[1], [-1]], r.dtype), 0, 1)
    ends, _ = _ends(band, stretch, 1)
    return _angle_mass(score, r, ends).mass / lax.stop_gradient(2 * width)


def _on_sphere(score: Score, threshold: Array, excess: Array) -> tuple[Array, Array]:
    """Give the indicator of rejection, and the derivative of a smooth step that stands for it.

    This serves a group with no residual degrees of freedom, whose u lies on the sphere.
    """
    sides = [
        jnp.maximum(sign * excess, 0).sum()
        / jnp.maximum((sign * excess > 0).sum(), 1).astype(excess.dtype)
        for sign in (1, -1)
    ]
    width = lax.stop_gradient(jnp.maximum(0.05 * jnp.minimum(*sides), tiny(excess) ** 0.25))
    step = jnp.where(score.rank > 1, jax.nn.sigmoid(excess / width), 0)
    rejected = excess >= -tie_tolerance(score, threshold)
    return rejected.astype(step.dtype), step * (1 - step) / width


@functools.partial(jax.jit, static_argnums=0)
def _normal_rejection(gradient: bool, case: Case) -> Any:
    """Give the probability of rejection in one case, or with `gradient` that and its `_Slopes`."""
    score, threshold = fixed_counts(case.score), case.threshold
    signs = np.array([[-1], [1]], np.int8)
    rank, has_df = jnp.maximum(score.rank, 1), score.residual_df > 0
    unit = _directions(case.mean, case.cov, rank)
    steps = unit[:, None] * signs
    chords, longest = make_chords(score, steps), jnp.where(has_df, 2, 0 * threshold)
    found = solve_chords(*lax.stop_gradient((score, threshold, chords, longest)))
    if gradient:
        found, at = moving_boundary(score, threshold, chords, found)
    gap = found.gap

    stretch = jnp.sqrt(bilinear(case.precision[:, :, None], unit, unit)[0])
    r = linear(case.pull[:, None], unit)[0] / stretch
    weights = jnp.where(rank > 1, 1, 1 + lax.erf(r / math.sqrt(2))) / len(r)
    stretch, r, weights = stack_once(stretch, r, weights)
    # These are the inner and the outer end of each ray's accepted interval.
    ends, by_radius = _ends(gap, stretch, signs)
    mass, at_ends, mass_by_r, log_weight_by_r = _angle_mass(score, r, ends)
    rejected = 1 - mass
    if not score.has_residuals:
        on_sphere, step_slope = _on_sphere(score, threshold, found.at_end[1])
        rejected = jnp.where(has_df, rejected, on_sphere)
    probability = (weights * rejected).sum()
    if not gradient:
        return probability

    # A root moves as the implicit function theorem says. Where the score's lowest point is above
    # the threshold, both ends lie there and nothing is accepted.
    real = (found.slope > tiny(gap) ** 0.25) & (gap[0] + gap[1] < 2 - 1e-4)
    found = found._replace(slope=jnp.where(real, found.slope, 1))
    flux = jnp.where((gap > 0) & ((1 - gap) * signs > 0) & (gap < 2), at_ends * by_radius, 0)
    if score.least_df < SMOOTH_DF and len(unit) > 1:
        rough = (score.residual_df < SMOOTH_DF) & (rank > 1)
        smoothed = functools.partial(_smoothed_flux, score, r, stretch, found, rejected)
        outer = lax.cond(rough, smoothed, lambda: flux[1])
        flux = jnp.stack([flux[0], outer])
    flux = jnp.where(real, flux / found.slope, 0)
    if not score.has_residuals:
        flux = jnp.where(has_df, flux, jnp.stack([0 * step_slope, step_slope]))
    surface = sum_surface(score, at, (1 - gap) * steps, weights * flux)

    # The directions stay fixed, and their weights carry a change in their density, which is
    # exp(h_k(r)) / stretch^k. The stretch also moves the ends.
    moved = at_ends * ends * (1 - ends)
    by_r = (rejected - probability) * log_weight_by_r - jnp.where(has_df, mass_by_r, 0)
    by_stretch = rank * (probability - rejected) + jnp.where(has_df, moved[0] - moved[1], 0)
    scaled = unit / stretch
    by_precision = (scaled * (weights * (by_stretch - r * by_r) / 2)) @ scaled.T
    return probability, _Slopes(surface, by_precision, scaled @ (weights * by_r))


def _few_at_a_time(gradient: bool) -> Callable[[Case], Any]:
    """Map `_normal_rejection` over the truth's components, as many at once as memory allows."""
    function = functools.partial(_normal_rejection, gradient)

    def of_stack(cases: Case, _: None) -> Any:
        size, components = cases.score.pull.shape[1:]
        lane_bytes = 8 * _normal_points(size).shape[1] * 16 * (ANGLE_NODES + size * components)
        return map_lanes(function, cases, default_width(cases, lane_bytes, 1 if size > 1 else 512))

    of_case = pooled(of_stack)
    return jax.jit(jax.vmap(lambda case: of_case(case, None), (_COMPONENTS,)))


_values, _values_and_slopes = map(_few_at_a_time, (False, True))


@jax.custom_jvp
def _rejections(cases: Case) -> Array:
    """Give the probability under each component of the truth. Those lie on its arrays' last axis.

    The gradient is taken case by case, so that none keeps its directions in memory.
    """
    return _values(cases)


@_rejections.defjvp
@own_settings()
def _rejections_jvp(primals: tuple[Case], tangents: tuple[Case]) -> tuple[Array, Array]:
    found, slopes = _with_slopes(*primals)
    return found, _changes(slopes, *tangents)


@jax.custom_jvp
def _with_slopes(cases: Case) -> tuple[Array, _Slopes]:
    return _values_and_slopes(cases)


@_with_slopes.defjvp
@own_settings()
def _with_slopes_jvp(primals: tuple[Case], tangents: tuple[Case]) -> tuple:
    cases = last_derivative(*primals)
    found, slopes = _with_slopes(cases)
    return (found, slopes), (_changes(slopes, *tangents), _slope_changes(cases, *tangents))


@jax.jit
def _slope_changes(cases: Case, change: Case) -> _Slopes:
    """Give the changes in the slopes, for second derivatives.

    The directions move with the truth, so these are the exact derivatives of the computed slopes.
    """

    def slopes(cases: Case) -> _Slopes:
        @jax.checkpoint
        def of_component(truth: tuple[Array, ...]) -> _Slopes:
            _, found = _normal_rejection(True, Case(cases.score, cases.threshold, *truth))
            return found

        truths = (cases.mean, cases.cov, cases.precision, cases.pull)
        return lax.map(of_component, tuple(jnp.moveaxis(each, -1, 0) for each in truths))

    return jax.jvp(slopes, (cases,), (change,))[1]


@jax.jit
@functools.partial(jax.vmap, in_axes=(0, _COMPONENTS))
def _changes(slopes: _Slopes, change: Case) -> Array:
    """Give the change in each component's probability, from its slopes and a change in the case."""
    surface, by_precision, by_pull = slopes
    of_test = tail_change(surface, change.score, change.threshold)
    return of_test + (by_precision * change.precision).sum() + (by_pull * change.pull).sum()


@jax.jit
def _averaged(each: Array, threshold: Array, weight: Array) -> Array:
    mean = jnp.where(jnp.isposinf(threshold), 0, weight @ each)
    return jnp.where(jnp.isnan(threshold), jnp.nan, mean)


def rejection_probability(score: Score, threshold: Array, truth: Predictive) -> Array:
    """Give the probability that the score reaches the threshold, when z follows `truth`.

    Only its parts are jitted. If it were jitted as a whole, a gradient would trace the integral
    twice.
    """
    finite = jnp.where(threshold == jnp.inf, 0, threshold)
    form = natural_form(truth.mean, truth.cov)
    each = _rejections(Case(score, finite, truth.mean, truth.cov, form.precision, form.pull))
    return _averaged(each, threshold, truth.weight)
