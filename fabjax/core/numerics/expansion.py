"""An expansion of h(r) = r^2/2 + log I_n(r) about the integrand's peak, at a cost free of n.

With S = sqrt(r^2 + 4n), the peak z = (r + S)/2 and x = r/S in (-1, 1),

    h(r) = n log z + z^2/2 - n - log((z^2 + n) / (2 pi))/2 + c_n(x).

The correction c_n is small and smooth. For large n it is a series in 1/(4n), whose terms follow
from the Riccati equation h'' + h'^2 = r h' + n. For small n it is interpolated.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.polynomial import chebyshev, polynomial

from fabjax.backend.tuned import horner, log
from fabjax.config import own_settings

SERIES_FROM = 40
"""From this n, six terms of the series are exact to double precision."""

DEGREE = 14
"""The degree of the polynomials that stand for c_n."""


@functools.cache
def _series(terms: int) -> np.ndarray:
    """Give a table whose row j holds the polynomial in x that multiplies (4n)^-(j+1) in c_n."""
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
    """Give the polynomial that interpolates c_n, for each whole n below SERIES_FROM.

    The table is built in float64, so that float32 kernels lose nothing.
    """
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
    """Give the coefficients of c_n on a new leading axis, for n >= SERIES_FROM."""
    rows = _series(terms).astype(n.dtype).reshape(terms, -1, *[1] * n.ndim)
    step = 1 / (4 * n)
    return step * functools.reduce(lambda total, row: total * step + row, rows[::-1])


def correction(n: Array) -> Array:
    """Give the `coefficients` that `exact_term` needs, for one n >= 1.

    The array holds 1 / sqrt(4n), then the coefficients of (c_n(x) - c_n(0)) / x, and then those of
    c_n'. Between the table's rows, the coefficients are linear in 1/n.
    """
    table = jnp.asarray(_small_n_table()[:, 1:], n.dtype)
    series = series_correction(n, terms=4)[1:]
    series = jnp.pad(series, (0, DEGREE - len(series)))
    low = jnp.clip(jnp.floor(n), 1, SERIES_FROM - 2)
    rows = lax.dynamic_slice_in_dim(table, low.astype(jnp.int32) - 1, 2)
    between = rows[0] + (n - low) * (low + 1) / n * (rows[1] - rows[0])
    parts = jnp.where(n < SERIES_FROM, between, series)
    slopes = parts * np.arange(1, DEGREE + 1, dtype=n.dtype)
    return jnp.concatenate([lax.rsqrt(4 * n)[None], parts, slopes])


class Term(NamedTuple):
    """One component's term in a score, with its derivatives in u'Nu and u'b."""

    value: Array
    by_shrinkage: Array
    by_pull: Array


@jax.jit
def exact_term(
    precision_form: Array, shrinkage_form: Array, pull_form: Array, n: Array, coefficients: Array
) -> Term:
    """Give h(r) - h(0) - (n/2) log a, from the three forms that `core/score/height.py` defines.

    Here a = `precision_form` = 1 - `shrinkage_form`, and r = `pull_form` / sqrt(a). With
    c = `pull_form` / sqrt(4n), H = sqrt(a + c^2), q = 1 / (H - c) and x = c / H, the result is

        (n - 1/2) log q - (log H) / 2 + n c q + c_n(x) - c_n(0).

    It keeps its relative precision as `shrinkage_form` and `pull_form` tend to 0.
    """
    scale, *parts = coefficients
    c, one = pull_form * scale, jnp.ones_like(pull_form)
    root = jnp.sqrt(precision_form + c * c)
    q = lax.select(c > 0, root + c, one) / lax.select(c > 0, precision_form * one, root - c)
    both = 1 / (root * (1 + root))
    inverse, excess = both * (1 + root), (c * c - shrinkage_form) * (both * root)
    x, nq = c * inverse, n * q
    log_q, log_root = log(q, (c - excess) * q), log(root, excess)
    bend = (horner(parts[DEGREE:], x) * (1 - x) - 0.5) * inverse
    return Term(
        n * log_q - (log_q + log_root) / 2 + (c * nq + x * horner(parts[:DEGREE], x)),
        q / 2 * (nq + x * bend),
        (2 * nq + (1 + x) * bend) * scale,
    )


def at_origin(term: Callable[..., Term], r: Array, n: Array, coefficients: Array) -> Term:
    """Evaluate a term with no shrinkage, where a is 1 and the term is a function of r alone."""
    return term(jnp.ones((), r.dtype), jnp.zeros((), r.dtype), r, n, coefficients)


@jax.custom_jvp
def growth(r: Array, n: Array, coefficients: Array) -> Array:
    """Give h(r) - h(0), which is differentiable in r."""
    return at_origin(exact_term, r, n, coefficients).value


@growth.defjvp
@own_settings()
def _growth_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple:
    term = at_origin(exact_term, *primals)
    return term.value, term.by_pull * tangents[0]
