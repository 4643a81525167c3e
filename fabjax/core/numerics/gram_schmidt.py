"""An orthonormal basis of a design, at any rank, with closed-form derivatives.

Reverse mode through the loop would keep the whole basis once for each column.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fabjax.config import own_settings
from fabjax.core.numerics import rounding
from fabjax.core.numerics.elementary import epsilon

MOST_OFFSET = 20
"""A column has a large offset if its size is this many times that of its differences."""


class Basis(NamedTuple):
    """A basis in a fixed number of slots, of which the nuisance terms take the first."""

    vectors: Array  # Each row is one vector. A slot that is not used holds zeros.
    errors: Array  # Each vector's rounding error.
    factor: Array  # The coordinates of the tested columns along the vectors that they add.
    n: Array  # The number of rows, less the rank of the nuisance terms.
    rank: Array
    combinations: Array  # vectors = combinations @ columns.T


def remove(vectors: Array, errors: Array, column: Array) -> tuple[Array, Array, Array]:
    """Give the column's coordinates, what is left of it, and the rounding error in that."""
    first = vectors @ column
    left = column - first @ vectors
    second = vectors @ left
    own, shares = lax.stop_gradient((column, first + second))
    noise = rounding.rounding_error(jnp.sqrt(own @ own), shares, errors)
    return first + second, left - second @ vectors, noise


@functools.partial(jax.custom_jvp, nondiff_argnums=(2, 3))
def gram_schmidt(columns: Array, rows: Array, skipped: int, slots: int) -> Basis:
    """Give an orthonormal basis of the columns, in so many `slots`.

    The first `skipped` columns are nuisance terms. `rows` counts the rows that are not padding.
    """
    index, dtype = np.arange(slots, dtype=np.int32), columns.dtype

    def add(
        first: int, room: Array, found: Basis, entry: tuple[Array, Array]
    ) -> tuple[Basis, Array]:
        column, place = entry
        weights, left, noise = remove(found.vectors, found.errors, column)
        allowed = rounding.column_allowance(noise)
        counts = rounding.adds_rank(left @ left, allowed, found.rank < room)
        length = jnp.sqrt(jnp.where(counts, left @ left, 1))
        slot = counts & (index == first + found.rank)
        combination = (place - weights @ found.combinations) / length
        found = found._replace(
            vectors=jnp.where(slot[:, None], left / length, found.vectors),
            errors=jnp.where(slot, noise / length, found.errors),
            rank=found.rank + counts.astype(found.rank.dtype),
            combinations=jnp.where(slot[:, None], combination, found.combinations),
        )
        weights = jnp.where(slot, length, weights)[first:]
        return found, rounding.tested_coordinates(weights, allowed) if first else weights

    places, none = np.eye(columns.shape[1], dtype=dtype), jnp.int32(0)
    vectors, combinations = (jnp.zeros((slots, size), dtype) for size in columns.shape)
    found = Basis(vectors, jnp.zeros(slots, dtype), vectors[:0], rows, none, combinations)
    if skipped:
        step = functools.partial(add, 0, rows)
        found, _ = lax.scan(step, found, (columns.T[:skipped], places[:skipped]))
        found = found._replace(n=rows - found.rank, rank=none)
    step = functools.partial(add, skipped, found.n)
    found, factor = lax.scan(step, found, (columns.T[skipped:], places[skipped:]))
    return found._replace(factor=factor.T)


def may_lack_a_column(found: Basis, columns: Array, present: Array | None) -> Array:
    """Tell whether a column may have been left out for its offset alone, as a year's square is.

    That is so if rounding hides much of its variation. It is so too if another column has a large
    offset, and this one has as well, or leaves more than the rounding of their differences.
    Whether such a column adds to the rank cannot be known at this precision.
    """
    vectors, combinations, columns = lax.stop_gradient((found.vectors, found.combinations, columns))
    rows = jnp.ones(len(columns), bool) if present is None else present
    differences = jnp.where(rows[:, None], columns - columns[rows.argmax()], 0)
    spreads = jnp.linalg.norm(differences, axis=0)
    errors = epsilon(columns) * (abs(combinations) * spreads).max(1)
    coordinates = vectors @ columns
    left = columns - vectors.T @ coordinates
    left = jnp.linalg.norm(left - vectors.T @ (vectors @ left), axis=0)
    allowed = rounding.column_allowance(
        rounding.rounding_error(spreads, coordinates, errors[:, None])
    )
    kept, varies = combinations.any(0), spreads > 0
    offset = varies & (jnp.linalg.norm(columns, axis=0) > MOST_OFFSET * spreads)
    doubtful = (left > spreads / 10) | ((kept & offset).any() & (offset | (left > allowed)))
    return (~kept & varies & doubtful).any() & (found.rank < found.n)


@gram_schmidt.defjvp
@own_settings()
def _gram_schmidt_jvp(
    skipped: int, slots: int, primals: tuple, tangents: tuple
) -> tuple[Basis, Basis]:
    (columns, rows), change = primals, tangents[0]
    found = gram_schmidt(columns, rows, skipped, slots)
    moved = found.combinations @ change.T
    # To stay orthonormal, each vector gives up a share of itself and of those before it.
    overlap = moved @ found.vectors.T
    lower = np.tri(slots, dtype=moved.dtype) - np.eye(slots, dtype=moved.dtype) / 2
    excess = lower * (overlap + overlap.T)
    vectors = moved - excess @ found.vectors
    own = slice(skipped, None)
    factor = vectors[own] @ columns[:, own] + found.vectors[own] @ change[:, own]
    # A column has no coordinate along the vectors that later columns add.
    order = np.arange(factor.shape[1], dtype=np.int32)
    earlier = jnp.where(found.combinations[own, own] != 0, order, 0).max(1, keepdims=True) <= order
    factor = jnp.where(earlier & found.factor.any(0) if skipped else earlier, factor, 0)
    count: Any = np.zeros((), jax.dtypes.float0)
    errors = jnp.zeros_like(found.errors)
    return found, Basis(vectors, errors, factor, count, count, -excess @ found.combinations)
