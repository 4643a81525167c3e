"""This module holds sums and products over short axes, each with a version for a CPU.

XLA's CPU compiler does not vectorise a sum over a short axis. Written term by term, the sum
vectorises over the other axes, where the groups or the rays lie.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fabjax.backend.device import cpu_version
from fabjax.backend.fusion import compute_once

UNROLL_LIMIT = 4
"""Matrices up to this size are handled entry by entry, which vectorises over a batch."""
SMALL_PRODUCT = 512
"""Up to this number of multiplications, a CPU takes `times` as a plain sum."""


def _folded(combine: Callable[[Array, Array], Array], terms: Array) -> Array:
    """Combine the entries along the first axis, one after another.

    Each keeps that axis, with length 1, until the end. Otherwise XLA would simplify the whole
    program once for each term.
    """
    return functools.reduce(combine, lax.split(terms, [1] * len(terms)))[0]


@cpu_version(lambda terms: terms.sum(0) if len(terms) > 24 else _folded(lax.add, terms))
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


def _joined_rows(rows: tuple[Array, ...]) -> Array:
    return jnp.concatenate([each.reshape(-1, each.shape[-1]) for each in rows])


def _row_sums_by_matrix_product(*rows: Array) -> Array:
    terms = _joined_rows(rows)
    return terms @ np.ones(terms.shape[1], terms.dtype)


@cpu_version(_row_sums_by_matrix_product)
def row_sums(*rows: Array) -> Array:
    """Sum each array over its last axis, and give all the sums in one flat array."""
    return _joined_rows(rows).sum(1)


def outer(points: Array, weights: Array) -> Array:
    """Give each point's weighted u u', for the caller to sum."""
    return (points * weights)[:, None] * points


def _greatest_term_by_term(terms: Array) -> Array:
    terms = lax.stop_gradient(terms)
    return terms.max(0) if len(terms) > 64 else compute_once(_folded(lax.max, terms))


@cpu_version(_greatest_term_by_term)
def greatest(terms: Array) -> Array:
    """Give the maximum over the first axis, which carries no derivative."""
    return lax.stop_gradient(terms).max(0)


def product(left: Array, right: Array) -> Array:
    """Multiply matrices that lie on the two leading axes. The other axes broadcast."""
    if left.shape[1] > UNROLL_LIMIT:
        return jnp.einsum("ij...,jk...->ik...", left, right)
    terms = (left[:, j, None] * right[None, j] for j in range(left.shape[1]))
    return functools.reduce(jnp.add, terms)


def _times_by_plain_sum(left: Any, right: Any, axes: int = 1) -> Array:
    """XLA compiles each matrix product on its own, but fuses a plain sum with its neighbours."""
    free_axes = left.ndim - axes
    if math.prod(left.shape[:free_axes]) * right.size > SMALL_PRODUCT:
        return jnp.tensordot(left, right, axes)
    terms = jnp.multiply(left.reshape(left.shape + (1,) * (right.ndim - axes)), right)
    return terms.sum(tuple(range(free_axes, left.ndim)))


@cpu_version(_times_by_plain_sum)
def times(left: Any, right: Any, axes: int = 1) -> Array:
    """Sum the products over the last `axes` axes of `left` and the first of `right`."""
    return jnp.tensordot(left, right, axes)
