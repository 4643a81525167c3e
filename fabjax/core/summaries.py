"""A group's summary, whose shapes do not depend on its number of rows."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from fabjax.core.numerics import epsilon

RANK_ALLOWANCE = 2000
"""In float64, what is left of a column counts if it is this many times its rounding error."""


class Summary(NamedTuple):
    """With X = U R and U orthonormal, z = U'y ~ N(R theta, sigma^2 I).

    The rows of `factor` and the entries of `effects` from `rank` on are zero. Summaries of many
    groups stack on a leading axis, as JAX or NumPy arrays.
    """

    factor: Any
    """R, of shape (k, p)."""
    effects: Any
    """z, of shape (k,)."""
    rss: Any
    """The residual sum of squares."""
    n: Any
    """The rows, less the rank of the nuisance terms."""
    rank: Any


def unit_point(summary: Summary) -> tuple[Array, Array]:
    """u = z / |y| and 1 - |u|^2. A response of zeros is put at the origin."""
    total = summary.effects @ summary.effects + summary.rss
    empty = total == 0
    total = jnp.where(empty, 1, total)
    return summary.effects * lax.rsqrt(total), jnp.where(empty, 1, summary.rss / total)


def summarise(y: Array, design: Array) -> Summary:
    return decompose(y, design)[0]


def decompose(y: Array, design: Array) -> tuple[Summary, Array]:
    """One regression's summary and U', by Gram-Schmidt, which has finite gradients at any rank.

    A column adds to the rank if what is left of it exceeds the rounding error that it carries:
    its own, and that of the earlier columns that were subtracted from it.
    """
    rows, columns = design.shape
    size = min(rows, columns)
    allowance = RANK_ALLOWANCE if design.dtype == jnp.float64 else 30

    def remove(basis: Array, column: Array) -> tuple[Array, Array]:
        first = basis @ column
        column = column - first @ basis
        second = basis @ column
        return first + second, column - second @ basis

    def add(state: tuple[Array, Array, Array], column: Array) -> tuple[Any, Array]:
        basis, blur, rank = state
        weights, left = remove(basis, column)
        noise = jnp.maximum(epsilon(y) * jnp.sqrt(column @ column), jnp.max(blur * abs(weights)))
        noise = lax.stop_gradient(noise)
        # Written so that a NaN counts, and reaches the result.
        counts = ~(left @ left <= (allowance * noise) ** 2) & (rank < size)
        length = jnp.sqrt(jnp.where(counts, left @ left, 1))
        slot = counts & (jnp.arange(size, dtype=rank.dtype) == rank)
        basis = jnp.where(slot[:, None], left / length, basis)
        blur = jnp.where(slot, noise / lax.stop_gradient(length), blur)
        return (basis, blur, rank + counts.astype(rank.dtype)), jnp.where(slot, length, weights)

    start = (jnp.zeros((size, rows), y.dtype), jnp.zeros(size, y.dtype), jnp.int32(0))
    (basis, _, rank), factor = lax.scan(add, start, design.T)
    effects, residuals = remove(basis, y)
    rss = jnp.where(rank < rows, residuals @ residuals, 0)
    return Summary(factor.T, effects, rss, jnp.int32(rows), rank), basis
