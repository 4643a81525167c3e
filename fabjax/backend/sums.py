"""This module holds sums and products over short axes, each with a version for a CPU.

XLA's CPU compiler does not vectorise a sum over a short axis. Written term by term, the sum
vectorises over the other axes, where the groups or the rays lie.
"""

import functools

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fabjax.backend.device import cpu_version

UNROLL_LIMIT = 4
"""Matrices up to this size are handled entry by entry, which vectorises over a batch."""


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
