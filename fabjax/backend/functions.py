"""This module holds elementary functions, each with a version for a CPU.

In float64, XLA's CPU compiler computes these one element at a time, and that keeps the whole loop
around them from vectorising. The versions here use only arithmetic, and are exact to rounding.
"""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fabjax.backend.device import cpu_version


def horner(coefficients: Array | Sequence[Any], x: Array) -> Array:
    """Evaluate the polynomial that has these coefficients, with the lowest power first."""
    if len(coefficients) > 8:  # A processor runs two short chains side by side.
        square, parts = lax.mul(x, x), list(coefficients)
        return _chain([_chain(parts[::2], square), _chain(parts[1::2], square)], x)
    return _chain(coefficients, x)


def _chain(coefficients: Array | Sequence[Any], x: Array) -> Array:
    *rest, result = coefficients
    for coefficient in reversed(rest):
        result = lax.add(
            lax.mul(x, jnp.asarray(result, x.dtype)), jnp.asarray(coefficient, x.dtype)
        )
    return result


@cpu_version(lambda x: jnp.sqrt(1 / x) if x.dtype == np.float64 else lax.rsqrt(x))
def rsqrt(x: Array) -> Array:
    """Give 1 / sqrt(x)."""
    return lax.rsqrt(x)


def _log_by_xla(x: Array, excess: Array | None) -> Array:
    plain = jnp.log(x)
    return plain if excess is None else jnp.where(abs(x - 1) < 0.5, jnp.log1p(excess), plain)


@jax.jit
def _log_by_series(x: Array, excess: Array | None) -> Array:
    """Write x as 2^e (1 + d) with a small d, and sum the series of log(1 + d) in d / (2 + d)."""
    if x.dtype != np.float64:
        return _log_by_xla(x, excess)
    one, root_half, large = np.array([1, np.sqrt(0.5), 2**52]).view(np.uint64)
    bits = lax.bitcast_convert_type(x, np.uint64) + (one - root_half)
    # Without AVX-512 no vector converts integers, so the exponent is written into a mantissa.
    exponent = lax.bitcast_convert_type((bits >> 52) | large, x.dtype) - (2.0**52 + 1023)
    near = lax.bitcast_convert_type((bits & np.uint64(2**52 - 1)) + root_half, x.dtype) - 1
    near = near if excess is None else lax.select(exponent == 0, excess, near)
    s = near / (2 + near)
    series = horner([2 / (2 * j + 1) for j in range(10)], s * s)
    return exponent * float(np.log(2)) + s * series + 0 * x  # The last term passes on a NaN.


_log = cpu_version(_log_by_series)(_log_by_xla)


@jax.custom_jvp
def log(x: Array, excess: Array | None = None) -> Array:
    """Give log x, for x above the smallest normal float.

    `excess` is x - 1, for a caller that knows it more precisely than x tells.
    """
    return _log(x, excess)


@log.defjvp
def _log_jvp(primals: tuple[Array, Any], tangents: tuple[Array, Any]) -> tuple[Array, Array]:
    return log(*primals), tangents[0] / primals[0]
