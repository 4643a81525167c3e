"""Small pieces that JAX lacks: cheap series, quadrature nodes, and marks for derivatives."""

import functools
import math
import statistics
from collections.abc import Callable, Sequence
from typing import NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fabjax.backend.tuned import horner, log
from fabjax.tree_utils import Tree
from fabjax.type_hints import Either

SERIES_TERMS = 6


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


def cut_or_padded(array: Either, size: int, *axes: int) -> Either:
    """Cut a NumPy or JAX array to `size` along these axes, or pad it with zeros to that size."""
    chosen = [axis in axes for axis in range(array.ndim)]
    array = array[tuple(slice(size if each else None) for each in chosen)]
    extra = [(0, (size - have) * each) for have, each in zip(array.shape, chosen, strict=True)]
    return (np if isinstance(array, np.ndarray) else jnp).pad(array, extra)


def run_if(needed: Array, function: Callable[[], Tree], otherwise: Tree) -> Tree:
    """Give `function()` if it is `needed`, and else `otherwise`. This has no derivative.

    Unlike `lax.cond`, it still skips the function under `vmap` when no lane needs it.
    """

    def run(_: tuple[Array, Tree]) -> tuple[Array, Tree]:
        return jnp.zeros_like(needed), function()

    _, result = lax.while_loop(lambda state: state[0], run, (needed, otherwise))
    return result


def gauss_legendre(count: int, like: Array) -> tuple[np.ndarray, np.ndarray]:
    """Give the Gauss-Legendre nodes and weights on (0, 1), on a new axis before those of `like`."""
    nodes, weights = np.polynomial.legendre.leggauss(count)
    shape = (count,) + (1,) * like.ndim
    nodes, weights = (nodes + 1) / 2, weights / 2
    return nodes.astype(like.dtype).reshape(shape), weights.astype(like.dtype).reshape(shape)


@functools.cache
def normal_quantiles(count: int) -> np.ndarray:
    """Give the medians of `count` equally likely slices of the standard normal distribution."""
    return np.vectorize(statistics.NormalDist().inv_cdf)((np.arange(count) + 0.5) / count)


def normal_lattice(count: int, *generator: int) -> np.ndarray:
    """Give standard normal points from a lattice rule, of shape (len(generator), count)."""
    return normal_quantiles(count)[np.outer(generator, np.arange(count)) % count]


def quantiles(values: Array, counted: Array, levels: Sequence[float]) -> Array:
    """Give the order statistics at these levels of the `counted` values, or ones if none counts."""
    order = jnp.argsort(jnp.where(counted, lax.stop_gradient(values), jnp.inf))
    places = jnp.round(np.array(levels, values.dtype) * (counted.sum() - 1).astype(values.dtype))
    return jnp.where(counted.any(), values[order[places.astype(jnp.int32)]], 1)


@jax.custom_jvp
def with_tangent(value: Array, carrier: Array) -> Array:
    """Give `value`, with the derivative of `carrier`, which is computed only for a derivative."""
    return value


@with_tangent.defjvp
def _with_tangent_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple:
    return with_tangent(*primals), tangents[1]


@jax.custom_jvp
def last_derivative(tree: Tree) -> Tree:
    """Mark the inputs of a derivative rule that must not itself be differentiated."""
    return tree


@last_derivative.defjvp
def _refuse_another(primals: tuple, tangents: tuple) -> NoReturn:
    raise TypeError(
        "Fits have first derivatives only. P-values, critical values and power have first and "
        "second derivatives only."
    )


@jax.custom_jvp
def first_order_only(tree: Tree) -> Tree:
    """Mark the inputs of a computation whose first derivatives are right, but no others."""
    return tree


@first_order_only.defjvp
def _first_order_jvp(primals: tuple, tangents: tuple) -> tuple:
    return last_derivative(*primals), *tangents
