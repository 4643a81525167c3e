"""This module simulates the null distribution of a user's statistic, in every group of a table."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from fabjax.core.numerics.elementary import epsilon, tiny
from fabjax.core.numerics.gram_schmidt import gram_schmidt
from fabjax.core.priors.normal import AnyPrior
from fabjax.runtime.sharding import map_first
from fabjax.simulation.tables import Table

OWN_DRAWS = 250
"""A user's statistic is evaluated on this many null draws at a time."""


class _Group(NamedTuple):
    y: Array
    design: Array
    """These are the tested columns, with the nuisance terms projected out."""
    nuisance: Array
    """Its rows are an orthonormal basis of the nuisance terms."""
    present: Array
    prior: AnyPrior


def count_exceedances(
    function: Any,
    table: Table,
    nuisance: int,
    priors: AnyPrior,
    key: Array,
    draws: Array | int,
    width: int,
) -> Array:
    """Count the null draws at which a user's statistic reaches each group's observed value.

    The count is -1 where the statistic is NaN. `width` groups are computed at once.
    """
    assert table.rows is not None
    y, columns, present = table.rows
    sizes = present.sum(1, dtype=jnp.int32)
    basis, design = columns[..., :nuisance].mT, columns[..., nuisance:]
    if nuisance:
        each = jax.vmap(lambda terms, size: gram_schmidt(terms, size, 0, nuisance).vectors)
        basis = each(basis.mT, sizes)
        design -= basis.mT @ (basis @ design)
    groups = _Group(y, design, basis, present, priors)

    def add(index: Array, hits: Array) -> Array:
        index = jnp.asarray(index, jnp.int32)
        noise = jax.random.normal(jax.random.fold_in(key, index), (OWN_DRAWS, y.shape[1]), y.dtype)
        wanted = jnp.arange(OWN_DRAWS, dtype=jnp.int32) < draws - index * OWN_DRAWS

        def one(group: _Group) -> Array:
            both = jnp.concatenate([group.y[None], jnp.where(group.present, noise, 0)])
            if nuisance:
                both -= both @ group.nuisance.T @ group.nuisance
            unit = both / jnp.maximum(jnp.linalg.norm(both, axis=1, keepdims=True), tiny(y))
            values = jax.vmap(function, (0, None, None))(unit, group.design, group.prior)
            values = values.astype(y.dtype)
            reached = values[1:] >= values[0] - 64 * epsilon(y) * jnp.abs(values[0])
            return jnp.where(jnp.isnan(values).any(), -1, (reached & wanted).sum(dtype=jnp.int32))

        found = map_first(one, groups, (sizes > 0).sum(dtype=jnp.int32), width)
        return jnp.where((found < 0) | (hits < 0), -1, hits + found)

    return lax.fori_loop(0, -(-draws // OWN_DRAWS), add, jnp.zeros_like(sizes))
