"""h(r) = r^2/2 + log I_n(r) at a cost free of n, by expanding about the integrand's peak.

With S = sqrt(r^2 + 4n), the peak z = (r + S)/2 and x = r/S in (-1, 1),

    h(r) = n log z + z^2/2 - n - log((z^2 + n) / (2 pi))/2 + c_n(x).

The correction c_n is small and smooth. For large n it is a series in 1/(4n), whose terms follow
from the Riccati equation h'' + h'^2 = r h' + n. For small n it is interpolated.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.polynomial import chebyshev, polynomial

from fabjax.core.numerics import horner, log1p, settle
from fabjax.settings import own_settings

SERIES_FROM = 40
"""From this n, six terms of the series are exact to double precision."""

DEGREE = 14


@functools.cache
def _series(terms: int) -> np.ndarray:
    """Row j holds the polynomial in x that multiplies (4n)^-(j+1) in c_n."""
    window = np.array([1.0, 0.0, -1.0])
    slopes = [np.array([-0.5, -0.5])]
    rows = np.zeros((terms, 3 * terms + 1))
    for j in range(1, terms + 1):
        last = slopes[-1]
        total = polynomial.polysub(
            polynomial.polymul(polynomial.polyder(last), window),
            (2 * j - 1) * polynomial.polymulx(last),
        )
        for left, right in zip(slopes, reversed(slopes), strict=True):
            total = polynomial.polyadd(total, polynomial.polymul(left, right))
        slopes.append(-total)
        integrand: np.ndarray = polynomial.polymul(-total, polynomial.polypow(window, j - 1))
        row = polynomial.polyint(integrand, lbnd=1)
        rows[j - 1, : len(row)] = row
    return rows


@functools.cache
def _small_n_table() -> np.ndarray:
    """Polynomials for c_n, n < SERIES_FROM. Built in float64, so float32 kernels lose nothing."""
    x = chebyshev.chebpts1(DEGREE + 1)
    n = np.arange(1.0, SERIES_FROM)[:, None]
    peak_squared = (n * (1 + x) / (1 - x))[..., None]
    width = 1 / np.sqrt(peak_squared + n[..., None])
    grid = np.arange(-4.5, 3.01, 0.05)
    step = np.sinh(grid) * width
    grown = np.expm1(step)
    log_height = n[..., None] * (step - grown) - peak_squared * grown**2 / 2
    area = (np.exp(log_height) * np.cosh(grid)).sum(-1) * 0.05
    return np.linalg.solve(polynomial.polyvander(x, DEGREE), np.log(area / np.sqrt(2 * np.pi)).T).T


def series_correction(n: Array, terms: int = 6) -> Array:
    """The coefficients of c_n on a new leading axis, for n >= SERIES_FROM."""
    rows = _series(terms).astype(n.dtype).reshape(terms, -1, *[1] * n.ndim)
    step = 1 / (4 * n)
    return settle(step * functools.reduce(lambda total, row: total * step + row, rows[::-1]))


def correction(n: Array) -> Array:
    """The coefficients of (c_n(x) - c_n(0)) / x, for one n >= 1. Linear in 1/n between rows."""
    table = jnp.asarray(_small_n_table()[:, 1:], n.dtype)
    series = series_correction(n, terms=4)[1:]
    series = jnp.pad(series, (0, DEGREE - len(series)))
    low = jnp.clip(jnp.floor(n), 1, SERIES_FROM - 2)
    rows = lax.dynamic_slice_in_dim(table, low.astype(jnp.int32) - 1, 2)
    between = rows[0] + (n - low) * (low + 1) / n * (rows[1] - rows[0])
    return settle(jnp.where(n < SERIES_FROM, between, series))


@jax.jit
def growth_and_slope(r: Array, n: Array, coefficients: Array) -> tuple[Array, Array]:
    """h(r) - h(0) and h'(r). The first keeps its relative precision as r tends to 0."""
    root_n = jnp.sqrt(n)
    w = r * (0.5 / root_n)
    hypotenuse = jnp.sqrt(1 + w * w)
    stretch = jnp.abs(w) + w * w / (1 + hypotenuse)
    peak = root_n * jnp.where(r > 0, 1 + stretch, 1 / (1 + stretch))
    inverse = 1 / hypotenuse
    x = w * inverse
    parts = list(coefficients)
    growth = (
        (n - 0.5) * log1p(stretch) * jnp.where(r > 0, 1, -jnp.ones_like(r))
        - log1p(w * w) / 4
        + r * peak / 2
        + x * horner(parts, x)
    )
    bend = horner([(j + 1) * part for j, part in enumerate(parts)], x)
    slope = peak + (bend * inverse * inverse - peak * inverse * (0.5 / root_n)) * (
        inverse * (0.5 / root_n)
    )
    return growth, slope


@jax.custom_jvp
def growth(r: Array, n: Array, coefficients: Array) -> Array:
    """h(r) - h(0), differentiable in r."""
    return growth_and_slope(r, n, coefficients)[0]


@growth.defjvp
@own_settings()
def _growth_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Any, Any]:
    value, slope = growth_and_slope(*primals)
    return value, slope * tangents[0]
