"""log I_n(r), by a stable form of the paper's recursion.

The ratios q_k = I_(k+1) / I_k obey q_(k+1) = k / q_k + r. That adds positive terms when run
forwards for r > 0, and when run backwards, as q_k = k / (q_(k+1) - r), for r <= 0. The backward
run starts from the large-n expansion, which also serves every n beyond the scan's length.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from fabjax.backend.tuned import horner
from fabjax.config import array_function, own_settings
from fabjax.core.numerics.expansion import SERIES_FROM, series_correction
from fabjax.type_hints import Numbers


def _expand(n: Array, r: Array) -> tuple[Array, Array]:
    """Give the results of `_recur` from the large-n expansion, for n >= SERIES_FROM."""
    root = jnp.sqrt(r * r + 4 * n)
    outer = (root + jnp.abs(r)) / 2
    peak = jnp.where(r > 0, outer, n / outer)
    x = r / root
    parts = list(series_correction(n))
    square = jnp.where(r > 0, n / peak * (peak + r), peak * peak)
    value = n * jnp.log(peak) + square / 2 - n - jnp.log((peak * peak + n) / (2 * math.pi)) / 2
    bend = horner([j * part for j, part in enumerate(parts)][1:], x)
    ratio = peak + (4 * n * bend / root - peak) / root**2
    return value + horner(parts, x), ratio


def _recur(n: Array, r: Array) -> tuple[Array, Array]:
    """Give log I_n(r) + min(r, 0)^2 / 2, which is of moderate size for every r, and q_n."""
    forwards = r > 0
    first = math.sqrt(math.pi / 2) * (1 + lax.erf(jnp.abs(r) / math.sqrt(2)))
    value, ratio = _expand(jnp.maximum(n, SERIES_FROM), r)
    restart = forwards & (n < SERIES_FROM)
    value = jnp.where(restart, jnp.log(first), value)
    ratio = jnp.where(restart, r + jnp.exp(-r * r / 2) / first, ratio)

    def step(state: tuple[Array, Array], count: Array) -> tuple[tuple[Array, Array], None]:
        value, ratio = state
        k = jnp.where(forwards, count, SERIES_FROM - count)
        moving = jnp.where(forwards, restart & (k < n), k >= n)
        following = jnp.where(forwards, k / ratio + r, k / (ratio + jnp.abs(r)))
        change = jnp.log(jnp.where(forwards, ratio, 1 / following))
        return (jnp.where(moving, value + change, value), jnp.where(moving, following, ratio)), None

    (value, ratio), _ = lax.scan(step, (value, ratio), jnp.arange(1, SERIES_FROM, dtype=r.dtype))
    return value, ratio


class _Radial(NamedTuple):
    log_integral: Array  # log I_n(r)
    tilted: Array  # h(r) = r^2/2 + log I_n(r)
    ratio: Array  # q_n, which is also h'(r)


@jax.custom_jvp
def _evaluate(n: Array, r: Array) -> _Radial:
    value, ratio = _recur(n, r)
    return _Radial(value - jnp.minimum(r, 0) ** 2 / 2, value + jnp.maximum(r, 0) ** 2 / 2, ratio)


@_evaluate.defjvp
@own_settings()
def _evaluate_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[_Radial, _Radial]:
    (n, r), (_, r_change) = primals, tangents
    results = _evaluate(n, r)
    ratio = results.ratio
    slopes = (ratio - r, ratio, n + ratio * (r - ratio))
    return results, _Radial._make(slope * r_change for slope in slopes)


def tilted_log_integral(n: Array, r: Array) -> Array:
    """Give h(r) = r^2/2 + log I_n(r), with no cancellation at negative r."""
    return _evaluate(*jnp.broadcast_arrays(n.astype(r.dtype), r)).tilted


@array_function
def log_radial_integral(n: Numbers, r: Numbers) -> Array:
    """Give log I_n(r), where I_n(r) is the integral of z^(n-1) exp(-(z - r)^2 / 2) over z > 0.

    Args:
        n: Of any shape. It may be traced.
        r: Of a shape that broadcasts with that of n. The result is differentiable in it.

    Returns:
        An array of their common shape. It is NaN unless n is a whole number of at least 1.

    >>> round(float(fabjax.log_radial_integral(50, -3.0)), 2)
    47.89
    """
    return _log_integral(jnp.asarray(n), jnp.asarray(r))


@jax.jit
def _log_integral(n: Array, r: Array) -> Array:
    dtype = jnp.result_type(r, float)
    n, r = jnp.broadcast_arrays(n.astype(dtype), r.astype(dtype))
    return jnp.where((n >= 1) & (n == jnp.floor(n)), _evaluate(n, r).log_integral, jnp.nan)
