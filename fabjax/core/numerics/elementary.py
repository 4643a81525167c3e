"""This module holds small numerical pieces that JAX lacks."""

import functools
import math
import statistics
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fabjax.backend.functions import horner, log
from fabjax.backend.fusion import compute_once
from fabjax.backend.sums import UNROLL_LIMIT, product
from fabjax.config import own_settings

SERIES_TERMS = 6
"""This is the number of terms in `expm1_series`."""


def epsilon(x: Array) -> float:
    return float(jnp.finfo(x.dtype).eps)


def tiny(x: Array) -> float:
    return float(jnp.finfo(x.dtype).tiny)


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


def on_circle(turn: Array) -> tuple[Array, Array]:
    """Give the cosine and the sine of 2 pi turn, for a turn in [0, 1].

    These series of half the angle are exact to rounding, and vectorise where XLA's own do not.
    """
    half = math.pi * (turn - 0.5)
    cosine, sine = (
        horner([(-1) ** j / math.factorial(2 * j + odd) for j in range(11)], half * half)
        for odd in (0, 1)
    )
    return 1 - 2 * cosine * cosine, -2 * half * sine * cosine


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
    return compute_once(-state.work), state.pivots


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
