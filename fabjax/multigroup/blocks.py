"""These sums over groups skip the padding at the end, so that one program fits many tables."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from fabjax.backend.device import on_cpu
from fabjax.core.numerics.elementary import cut_or_padded
from fabjax.multigroup.likelihood import Model, WhitenedGroups

BLOCK, BLOCK_WITH_NODES = 256, 192
"""A CPU takes this many groups at once, without and with a variance model."""
ONE_PIECE = 1024
"""Up to this many groups are summed in one piece."""

Total = Callable[[Callable[[WhitenedGroups], Any]], Any]
"""This takes a function that sums over some groups, and gives its sums over all of them."""


class _RunningSum(NamedTuple):
    first: Array
    """This is the index of the first group of the next block."""
    sums: Array
    """These are the sums over the blocks so far, flattened into one vector."""


def total_over(groups: WhitenedGroups, model: Model = None) -> Total:
    """Give a function that sums over the groups, block by block if they are many and on a CPU.

    Groups without rows must add nothing. The sums have no reverse derivative.
    """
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

        def add(state: _RunningSum) -> _RunningSum:
            following = state.first + width
            return _RunningSum(following, state.sums + ravel_pytree(of_block(state.first))[0])

        start = _RunningSum(first, nothing)
        return unravel(lax.while_loop(lambda state: state.first <= end, add, start).sums)

    return total
