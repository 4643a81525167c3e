"""This module sums the blocks of a cubature grid, for one group or for a batch of groups.

Most groups need one block in a round, and a few need hundreds. So a batch is not in lockstep:
the blocks that its groups still need join one queue, which is served many at a time.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

from fabjax.config import own_settings
from fabjax.core.lanes import with_batch_axis
from fabjax.core.null.cubature.block import Grid, Sums, add_sums, no_sums, sum_block
from fabjax.core.score.weights import LOG_ZERO
from fabjax.tree_utils import take

QUEUE_SHARE = 8
"""The queue has one lane for this many groups, so that the last few blocks waste little."""
LEAST_LANES = 8


@functools.partial(jax.jit, static_argnames="gradient")
def _sum_queue(grids: Grid, counts: Array, gradient: bool) -> Sums:
    """Sum the first `counts` blocks of each group's grid, through one queue."""
    lanes = min(len(counts), max(len(counts) // QUEUE_SHARE, LEAST_LANES))
    ends = jnp.cumsum(counts)

    def serve(turn: Array, totals: Sums) -> Sums:
        tickets = turn * lanes + jnp.arange(lanes, dtype=jnp.int32)
        waiting, tickets = tickets < ends[-1], jnp.minimum(tickets, ends[-1] - 1)
        owners = jnp.searchsorted(ends, tickets, side="right")
        indices = tickets - (ends - counts)[owners]
        blocks = jax.vmap(functools.partial(sum_block, gradient=gradient))(
            take(grids, owners), indices
        )
        own_scale = jnp.where(waiting, blocks.scale, LOG_ZERO)
        scale = totals.scale.at[owners].max(own_scale)
        factors = jnp.exp(totals.scale - scale), waiting * jnp.exp(own_scale - scale[owners])
        earlier, added = totals.totals * factors[0][:, None], blocks.totals * factors[1][:, None]
        return Sums(scale, earlier.at[owners].add(added))

    nothing = jax.vmap(lambda score: no_sums(score, gradient))(grids.score)
    return lax.fori_loop(jnp.int32(0), -(-ends[-1] // lanes), serve, nothing)


@functools.cache
def block_summer(gradient: bool) -> Callable[[Grid, Array], Sums]:
    """Give the function that sums the first `count` blocks of a grid. It may be vmapped once."""

    @custom_vmap
    def sum_blocks(grid: Grid, count: Array) -> Sums:
        def add(index: Array, total: Sums) -> Sums:
            return add_sums(total, sum_block(grid, index, gradient))

        return lax.fori_loop(jnp.int32(0), count, add, no_sums(grid.score, gradient))

    @sum_blocks.def_vmap
    @own_settings()
    def of_batch(size: int, batched: Any, *arguments: Any) -> tuple[Sums, Any]:
        sums = _sum_queue(*with_batch_axis(size, tuple(batched), arguments), gradient=gradient)
        return sums, jax.tree.map(lambda _: True, sums)

    return sum_blocks
