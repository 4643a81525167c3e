"""This module holds small numerical pieces that XLA lacks, or runs one element at a time."""

import functools
import math
import statistics
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fabjax.config import own_settings
from fabjax.core.fusing import inline, settle
from fabjax.core.numerics.sums import UNROLL_LIMIT, product

SERIES_TERMS = 6
"""This is the number of terms in `expm1_series`."""


def epsilon(x: Array) -> float:
    return float(jnp.finfo(x.dtype).eps)


def tiny(x: Array) -> float:
    return float(jnp.finfo(x.dtype).tiny)


def rsqrt(x: Array) -> Array:
    """Give 1 / sqrt(x). XLA's own does not vectorise in float64 without AVX-512."""
    return jnp.sqrt(1 / x) if x.dtype == np.float64 else lax.rsqrt(x)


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


@jax.jit
def _reduced(x: Array, excess: Array | None) -> tuple[Array, Array]:
    """Give the whole number e and the small d for which x = 2^e (1 + d), in float64."""
    one, root_half, large = np.array([1, np.sqrt(0.5), 2**52]).view(np.uint64)
    bits = lax.bitcast_convert_type(x, np.uint64) + (one - root_half)
    # Without AVX-512 no vector converts integers, so the exponent is written into a mantissa.
    exponent = lax.bitcast_convert_type((bits >> 52) | large, x.dtype) - (2.0**52 + 1023)
    near = lax.bitcast_convert_type((bits & np.uint64(2**52 - 1)) + root_half, x.dtype) - 1
    return exponent, near if excess is None else lax.select(exponent == 0, excess, near)


@jax.jit
def _from_series(x: Array, exponent: Array, s: Array) -> Array:
    """Give log x from s = d / (2 + d) and the exponent e, where x = 2^e (1 + d)."""
    series = horner([2 / (2 * j + 1) for j in range(10)], s * s)
    return exponent * float(np.log(2)) + s * series + 0 * x


@jax.custom_jvp
@jax.jit
def log(x: Array, excess: Array | None = None) -> Array:
    """Give log x, for x above `tiny`. This vectorises, and XLA's own does not in float64.

    `excess` is x - 1, for a caller that knows it more precisely than x tells.
    """
    if x.dtype != np.float64:
        plain = jnp.log(x)
        return plain if excess is None else jnp.where(abs(x - 1) < 0.5, jnp.log1p(excess), plain)
    exponent, near = _reduced(x, excess)
    return _from_series(x, exponent, inline(near / (2 + near)))


@log.defjvp
def _log_jvp(primals: tuple[Array, Any], tangents: tuple[Array, Any]) -> tuple[Array, Array]:
    return log(*primals), tangents[0] / primals[0]


@jax.custom_jvp
def two_logs(x: Array, x_excess: Array, y: Array, y_excess: Array) -> tuple[Array, Array]:
    """Give the `log` of x and that of y, with one division between them."""
    if x.dtype != np.float64:
        return log(x, x_excess), log(y, y_excess)
    (x_exponent, x_near), (y_exponent, y_near) = _reduced(x, x_excess), _reduced(y, y_excess)
    x_below, y_below = 2 + x_near, 2 + y_near
    inverse = inline(1 / (x_below * y_below))
    return (
        _from_series(x, x_exponent, x_near * y_below * inverse),
        _from_series(y, y_exponent, y_near * x_below * inverse),
    )


@two_logs.defjvp
def _two_logs_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Any, Any]:
    (x, _, y, _), (x_change, _, y_change, _) = primals, tangents
    return two_logs(*primals), (x_change / x, y_change / y)


def log1p(x: Array) -> Array:
    return log(1 + x, x)


def log_of(x: Array) -> Array:
    """Give log x, after raising x to at least the smallest normal float."""
    return log(jnp.maximum(x, tiny(x)))


def expm1_series(x: Array) -> Array:
    """Give exp(x) - 1 by a series, which is exact to rounding within `series_reach` of 0."""
    return x * horner([1 / math.factorial(j + 1) for j in range(SERIES_TERMS)], x)


def series_reach(like: Array) -> float:
    """Give the greatest |x| at which `expm1_series` is exact in this array's float type."""
    return (epsilon(like) * math.factorial(SERIES_TERMS + 1)) ** (1 / SERIES_TERMS)


def expm1(x: Array) -> Array:
    """Give exp(x) - 1. This has 14 correct digits in float64, and is cheaper than XLA's own."""
    return jnp.where(abs(x) < series_reach(x), expm1_series(x), jnp.exp(x) - 1)


def sine_of_turns(turns: Array) -> Array:
    """Give sin(2 pi turns), with an absolute error no larger than rounding.

    XLA's own sine does not vectorise in float64.
    """
    angle = 2 * math.pi * (0.25 - abs(turns - 0.25 - jnp.floor(turns + 0.25)))
    series = [(-1) ** j / math.factorial(2 * j + 1) for j in range(11)]
    return angle * horner(series, angle * angle)


def with_root_power(count: Array, function: Callable[[Callable[[Array], Array]], Array]) -> Array:
    """Give `function(power)`, where power(x) is x^(count / 2) for x in [0, 1].

    A small whole count needs only products.
    """

    def by_squaring(x: Array) -> Array:
        x, bits = jnp.maximum(x, 0), count.astype(np.int32)
        result = jnp.where(bits & 1, jnp.sqrt(x), 1)
        for place in range(1, 7):
            result, x = result * jnp.where(bits & (1 << place), x, 1), x * x
        return result

    def by_logarithm(x: Array) -> Array:
        return jnp.exp(count * log_of(x) / 2)

    whole = (count == jnp.floor(count)) & (count >= 0) & (count < 2**7)
    return lax.cond(whole, lambda: function(by_squaring), lambda: function(by_logarithm))


class _Sweep(NamedTuple):
    """This is the state of the sweep operator, which takes one pivot at each step."""

    work: Array
    """It starts as the matrix, and ends as the negative of its inverse."""
    pivots: Array


def invert_positive(matrix: Array, least: float, unroll: bool = True) -> tuple[Array, Array]:
    """Invert matrices of shape (k, k, ...) by the sweep operator, and give the pivots too.

    A pivot below `least` is raised to it. With `unroll`, small matrices run faster and compile more
    slowly.
    """
    size = len(matrix)
    if size == 1:
        pivots = jnp.maximum(matrix[0], least)
        return 1 / pivots[None], pivots
    index = np.arange(size, dtype=np.int32).reshape(size, *[1] * (matrix.ndim - 2))

    def sweep(j: Any, state: _Sweep) -> _Sweep:
        work, pivots = state
        pivot, here = jnp.maximum(work[j, j], least), index == j
        column = jnp.where(here, -1, work[j])
        others = jnp.where(here[None] | here[:, None], 0, work)
        swept = others - column[:, None] * (column / pivot)[None]
        return _Sweep(swept, jnp.where(here, pivot, pivots))

    state = _Sweep(matrix, jnp.ones_like(matrix[0]))
    if size > UNROLL_LIMIT or not unroll:
        state = lax.fori_loop(np.int32(0), np.int32(size), sweep, state)
    else:
        for j in range(size):
            state = sweep(j, state)
    return settle(-state.work), state.pivots


@jax.custom_jvp
def invert_shifted(matrix: Array) -> tuple[Array, Array]:
    """Give (I + matrix)^-1 and log det(I + matrix).

    The matrices are positive semi-definite, and have the shape (k, k, ...).
    """
    size = len(matrix)
    identity = np.eye(size, dtype=matrix.dtype).reshape(size, size, *[1] * (matrix.ndim - 2))
    inverse, pivots = invert_positive(matrix + identity, least=1)
    if size > UNROLL_LIMIT:
        return inverse, log(pivots).sum(0)
    return inverse, log(functools.reduce(lax.mul, list(pivots)))


@invert_shifted.defjvp
@own_settings()
def _invert_shifted_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Any, Any]:
    inverse, log_det = invert_shifted(*primals)
    step = product(inverse, tangents[0])
    return (inverse, log_det), (-product(step, inverse), jnp.trace(step))


def cut_or_padded(array: Any, size: int, *axes: int) -> Any:
    """Cut a NumPy or JAX array to `size` along these axes, or pad it with zeros to that size."""
    chosen = [axis in axes for axis in range(array.ndim)]
    array = array[tuple(slice(size if each else None) for each in chosen)]
    extra = [(0, (size - have) * each) for have, each in zip(array.shape, chosen, strict=True)]
    return (np if isinstance(array, np.ndarray) else jnp).pad(array, extra)


class _Pending(NamedTuple):
    """This is the state of a loop that runs at most once."""

    needed: Array
    result: Any


def run_if(needed: Array, function: Callable[[], Any], otherwise: Any) -> Any:
    """Give `function()` if it is `needed`, and else `otherwise`. This has no derivative.

    Unlike `lax.cond`, it still skips the function under `vmap` when no lane needs it.
    """

    def run(_: _Pending) -> _Pending:
        return _Pending(jnp.zeros_like(needed), function())

    return lax.while_loop(lambda state: state.needed, run, _Pending(needed, otherwise)).result


def gauss_legendre(count: int, like: Array) -> tuple[np.ndarray, np.ndarray]:
    """Give the Gauss-Legendre nodes and weights on (0, 1), on a new axis before those of `like`."""
    nodes, weights = np.polynomial.legendre.leggauss(count)
    shape = (count,) + (1,) * like.ndim
    nodes, weights = (nodes + 1) / 2, weights / 2
    return nodes.astype(like.dtype).reshape(shape), weights.astype(like.dtype).reshape(shape)


@functools.cache
def normal_lattice(count: int, *generator: int) -> np.ndarray:
    """Give standard normal points from a lattice rule, of shape (len(generator), count)."""
    levels = np.vectorize(statistics.NormalDist().inv_cdf)((np.arange(count) + 0.5) / count)
    return levels[np.outer(generator, np.arange(count)) % count]


def quantiles(values: Array, counted: Array, levels: Sequence[float]) -> Array:
    """Give the order statistics at these levels of the `counted` values, or ones if none counts."""
    order = jnp.argsort(jnp.where(counted, lax.stop_gradient(values), jnp.inf))
    places = jnp.round(np.array(levels, values.dtype) * (counted.sum() - 1).astype(values.dtype))
    return jnp.where(counted.any(), values[order[places.astype(jnp.int32)]], 1)
