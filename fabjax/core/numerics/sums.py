"""Sums and products over short axes, in forms that XLA vectorises and compiles quickly."""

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
"""A number of multiplications."""


def _folded(combine: Callable[[Array, Array], Array], terms: Array) -> Array:
    """The first axis is dropped last. Otherwise XLA simplifies the whole program once per term."""
    return functools.reduce(combine, lax.split(terms, [1] * len(terms)))[0]


def total(terms: Array) -> Array:
    """The sum over the first axis. XLA's own sum over a short axis does not vectorise."""
    return terms.sum(0) if len(terms) > 24 else _folded(lax.add, terms)


def contracted(left: Array | np.ndarray, right: Array | np.ndarray) -> Array:
    """The sum of products over a short first axis. The other axes broadcast."""
    dtype = jnp.result_type(left, right)
    halves = (lax.split(jnp.asarray(each, dtype), [1] * len(each)) for each in (left, right))
    return functools.reduce(lax.add, map(lax.mul, *halves))[0]


def weighted_total(weights: np.ndarray, terms: Array) -> Array:
    """Sums over the first axis, as a product: that vectorises, and `terms` is compiled once."""
    return jnp.tensordot(weights.astype(terms.dtype), terms, 1)


def summed(terms: Array) -> Array:
    """The sum over the first axis, likewise. It suits more terms, or dearer ones, than `total`."""
    return terms[0] if len(terms) == 1 else weighted_total(np.ones(len(terms)), terms)


def row_sums(*rows: Array) -> Array:
    """The sums over the last axis, flattened and joined. One loop computes all their terms."""
    terms = jnp.concatenate([each.reshape(-1, each.shape[-1]) for each in rows])
    return terms @ np.ones(terms.shape[1], terms.dtype)


def outer(points: Array, weights: Array) -> Array:
    """Each point's weighted u u'. As one matrix product, their sum takes XLA ten times as long."""
    return (points * weights)[:, None] * points


def greatest(terms: Array) -> Array:
    """The maximum over the first axis, which carries no derivative."""
    terms = lax.stop_gradient(terms)
    return terms.max(0) if len(terms) > 64 else settle(_folded(lax.max, terms))


def product(left: Array, right: Array) -> Array:
    """The matrix product over the two leading axes; trailing axes are a broadcast batch."""
    if left.shape[1] > UNROLL_LIMIT:
        return jnp.einsum("ij...,jk...->ik...", left, right)
    terms = (left[:, j, None] * right[None, j] for j in range(left.shape[1]))
    return functools.reduce(jnp.add, terms)


def times(left: Any, right: Any, axes: int = 1) -> Array:
    """`tensordot`. XLA compiles each matrix product on its own, so small ones are plain sums."""
    kept = left.ndim - axes
    if math.prod(left.shape[:kept]) * right.size > SMALL_PRODUCT:
        return jnp.tensordot(left, right, axes)
    terms = jnp.multiply(left.reshape(left.shape + (1,) * (right.ndim - axes)), right)
    return terms.sum(tuple(range(kept, left.ndim)))
