"""Sums over groups that skip the padding at the end, so that one program fits many tables."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from fabjax.backend.device import on_cpu
from fabjax.core.numerics.elementary import cut_or_padded
from fabjax.multigroup.likelihood import Model, WhitenedGroups

BLOCK, BLOCK_WITH_NODES = 256, 192
"""Groups that a CPU takes at once."""
ONE_PIECE = 1024
"""Up to so many groups are summed in one piece."""

Total = Callable[[Callable[[WhitenedGroups], Any]], Any]
"""From a function that sums over the groups it is given, to its sums over all of them."""


def total_over(groups: WhitenedGroups, model: Model = None) -> Total:
    """Groups without rows must add nothing. The sums have no reverse derivative."""
    count, width = len(groups.n), BLOCK_WITH_NODES if model else BLOCK
    if count <= ONE_PIECE or not on_cpu(groups):
        return lambda function: function(groups)
    groups = jax.tree.map(
        lambda field: cut_or_padded(field, -(-count // width) * width, field.ndim - 1), groups
    )
    end = jnp.where(groups.n > 0, jnp.arange(len(groups.n), dtype=jnp.int32), 0).max()

    def block(first: Array) -> WhitenedGroups:
        return jax.tree.map(lambda field: lax.dynamic_slice_in_dim(field, first, width, -1), groups)

    def total(function: Callable[[WhitenedGroups], Any]) -> Any:
        of_block, first = jax.jit(lambda first: function(block(first))), jnp.int32(0)
        # XLA compiles code to clear and to add each array, so all the sums lie in one.
        nothing, unravel = ravel_pytree(jax.tree.map(jnp.zeros_like, of_block.eval_shape(first)))

        def add(state: tuple[Array, Array]) -> tuple[Array, Array]:
            return state[0] + width, state[1] + ravel_pytree(of_block(state[0]))[0]

        return unravel(lax.while_loop(lambda state: state[0] <= end, add, (first, nothing))[1])

    return total
