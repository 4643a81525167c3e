"""These sums and products over short axes take forms that XLA vectorises and compiles quickly."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fabjax.core.fusing import settle

UNROLL_LIMIT = 4
"""Matrices up to this size are handled entry by entry, which vectorises over a batch."""
SMALL_PRODUCT = 512
"""Up to this number of multiplications, `times` writes a product as a plain sum."""


def _folded(combine: Callable[[Array, Array], Array], terms: Array) -> Array:
    """Combine the entries along the first axis, one after another.

    Each keeps that axis, with length 1, until the end. Otherwise XLA would simplify the whole
    program once for each term.
    """
    return functools.reduce(combine, lax.split(terms, [1] * len(terms)))[0]


def total(terms: Array) -> Array:
    """Sum over the first axis. XLA's own sum over a short axis does not vectorise."""
    return terms.sum(0) if len(terms) > 24 else _folded(lax.add, terms)


def contracted(left: Array | np.ndarray, right: Array | np.ndarray) -> Array:
    """Sum the products over a short first axis. The other axes broadcast."""
    dtype = jnp.result_type(left, right)
    halves = (lax.split(jnp.asarray(each, dtype), [1] * len(each)) for each in (left, right))
    return functools.reduce(lax.add, map(lax.mul, *halves))[0]


def weighted_total(weights: np.ndarray, terms: Array) -> Array:
    """Give weighted sums over the first axis.

    They are taken as a matrix product, which vectorises and compiles `terms` only once.
    """
    return jnp.tensordot(weights.astype(terms.dtype), terms, 1)


def summed(terms: Array) -> Array:
    """Sum over the first axis by `weighted_total`. This suits more or dearer terms than `total`."""
    return terms[0] if len(terms) == 1 else weighted_total(np.ones(len(terms)), terms)


def row_sums(*rows: Array) -> Array:
    """Sum each array over its last axis, and give all the sums in one flat array.

    The arrays are joined first, so that one loop computes all their terms.
    """
    terms = jnp.concatenate([each.reshape(-1, each.shape[-1]) for each in rows])
    return terms @ np.ones(terms.shape[1], terms.dtype)


def outer(points: Array, weights: Array) -> Array:
    """Give each point's weighted u u', for the caller to sum.

    XLA takes ten times as long if that sum is written as one matrix product.
    """
    return (points * weights)[:, None] * points


def greatest(terms: Array) -> Array:
    """Give the maximum over the first axis, which carries no derivative."""
    terms = lax.stop_gradient(terms)
    return terms.max(0) if len(terms) > 64 else settle(_folded(lax.max, terms))


def product(left: Array, right: Array) -> Array:
    """Multiply matrices that lie on the two leading axes. The other axes broadcast."""
    if left.shape[1] > UNROLL_LIMIT:
        return jnp.einsum("ij...,jk...->ik...", left, right)
    terms = (left[:, j, None] * right[None, j] for j in range(left.shape[1]))
    return functools.reduce(jnp.add, terms)


def times(left: Any, right: Any, axes: int = 1) -> Array:
    """Give `jnp.tensordot(left, right, axes)`.

    XLA compiles each matrix product on its own, so a small one is written as a plain sum.
    """
    free_axes = left.ndim - axes
    if math.prod(left.shape[:free_axes]) * right.size > SMALL_PRODUCT:
        return jnp.tensordot(left, right, axes)
    terms = jnp.multiply(left.reshape(left.shape + (1,) * (right.ndim - axes)), right)
    return terms.sum(tuple(range(free_axes, left.ndim)))
