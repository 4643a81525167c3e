"""Hints, sums and elementary functions that have a version for XLA's CPU compiler.

That compiler has three habits that cost us time:

- It copies cheap arithmetic into every loop that uses the result. In a long chain, such as a score
  and its slopes at many points, the copies multiply. `compute_once` and `stack_once` end the loop.
- It does not vectorise a sum over a short axis. Written term by term, the sum vectorises over the
  other axes, where the groups or the rays lie.
- In float64 it takes roots and logarithms one element at a time, which keeps the whole loop around
  them from vectorising. The versions here use only arithmetic, and are exact to rounding.

An accelerator runs the plain definitions. docs/benchmarks.md says what each version is worth.
"""

import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fabjax.backend.device import cpu_version
from fabjax.tree_utils import Tree

UNROLL_LIMIT = 4
"""Matrices up to this size are handled entry by entry, which vectorises over a batch."""


@jax.custom_jvp
def _divided_by_one(x: Array) -> Array:
    """Give x by a division that XLA cannot see through. It never copies a division."""
    return lax.div(x, lax.select(lax.eq(x, x), lax.full_like(x, 1), lax.full_like(x, 2)))


_divided_by_one.defjvps(lambda tangent, *_: tangent)


@jax.jit
def _each_divided_by_one(tree: Tree) -> Tree:
    return jax.tree.map(_divided_by_one, tree)


@cpu_version(_each_divided_by_one)
def compute_once(tree: Tree) -> Tree:
    """Give these float arrays back, and have a CPU store them for all their users."""
    return tree


def _stacked_behind_a_barrier(*arrays: Array) -> Array:
    """Without the barrier, XLA would undo the stack wherever a row of it is read."""
    return lax.optimization_barrier(jnp.stack(arrays, dtype=arrays[0].dtype))


@cpu_version(_stacked_behind_a_barrier)
def stack_once(*arrays: Array) -> Array:
    """Stack arrays in the type of the first, and have a CPU compute them all in one loop."""
    return jnp.stack(arrays, dtype=arrays[0].dtype)


def _added_term_by_term(terms: Array) -> Array:
    """Each term keeps the first axis until the end, or XLA would simplify once for each."""
    if len(terms) > 24:
        return terms.sum(0)
    return functools.reduce(lax.add, lax.split(terms, [1] * len(terms)))[0]


@cpu_version(_added_term_by_term)
def total(terms: Array) -> Array:
    """Sum over a short first axis."""
    return terms.sum(0)


def weighted_total(weights: np.ndarray, terms: Array) -> Array:
    """Give weighted sums over the first axis."""
    return jnp.tensordot(weights.astype(terms.dtype), terms, 1)


def _summed_by_matrix_product(terms: Array) -> Array:
    return terms[0] if len(terms) == 1 else weighted_total(np.ones(len(terms)), terms)


@cpu_version(_summed_by_matrix_product)
def summed(terms: Array) -> Array:
    """Sum over the first axis. This suits more or dearer terms than `total` does."""
    return terms.sum(0)


def _contracted_term_by_term(left: Array | np.ndarray, right: Array | np.ndarray) -> Array:
    dtype = jnp.result_type(left, right)
    halves = (lax.split(jnp.asarray(each, dtype), [1] * len(each)) for each in (left, right))
    return functools.reduce(lax.add, map(lax.mul, *halves))[0]


@cpu_version(_contracted_term_by_term)
def contracted(left: Array | np.ndarray, right: Array | np.ndarray) -> Array:
    """Sum the products over a short first axis. The other axes broadcast."""
    return jnp.multiply(left, right).sum(0)


def outer(points: Array, weights: Array) -> Array:
    """Give each point's weighted u u', for the caller to sum."""
    return (points * weights)[:, None] * points


def product(left: Array, right: Array) -> Array:
    """Multiply matrices that lie on the two leading axes. The other axes broadcast."""
    if left.shape[1] > UNROLL_LIMIT:
        return jnp.einsum("ij...,jk...->ik...", left, right)
    terms = (left[:, j, None] * right[None, j] for j in range(left.shape[1]))
    return functools.reduce(jnp.add, terms)


def horner(coefficients: Array | Sequence, x: Array) -> Array:
    """Evaluate the polynomial that has these coefficients, with the lowest power first."""
    if len(coefficients) > 8:  # A processor runs two short chains side by side.
        square, parts = lax.mul(x, x), list(coefficients)
        return _chain([_chain(parts[::2], square), _chain(parts[1::2], square)], x)
    return _chain(coefficients, x)


def _chain(coefficients: Array | Sequence, x: Array) -> Array:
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
def _log_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    return log(*primals), tangents[0] / primals[0]
