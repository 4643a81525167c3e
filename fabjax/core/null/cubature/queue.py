"""The blocks of one rule of the cubature, summed for one group or for a batch of groups.

Most groups need one block in a round, and a few need hundreds. So a batch does not step in time:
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
from fabjax.core.fusing import held_in
from fabjax.core.lanes import with_batch_axis
from fabjax.core.null.cubature.block import Rule, Sums, add_sums, no_sums, sum_block
from fabjax.core.null.surface import LOG_ZERO
from fabjax.tree_utils import take

QUEUE_SHARE = 8
"""Blocks are served for one in so many groups at a time, so that a last few waste little."""
LEAST_LANES = 8


@functools.partial(jax.jit, static_argnames="gradient")
def _sum_queue(rules: Rule, counts: Array, gradient: bool) -> Sums:
    lanes = min(len(counts), max(len(counts) // QUEUE_SHARE, LEAST_LANES))
    ends = jnp.cumsum(counts)

    def serve(turn: Array, totals: Sums) -> Sums:
        tickets = turn * lanes + jnp.arange(lanes, dtype=jnp.int32)
        waiting, tickets = tickets < ends[-1], jnp.minimum(tickets, ends[-1] - 1)
        owners = jnp.searchsorted(ends, tickets, side="right")
        indices = tickets - (ends - counts)[owners]
        blocks = jax.vmap(functools.partial(sum_block, gradient=gradient))(
            take(rules, owners), indices
        )
        own_scale = jnp.where(waiting, blocks.scale, LOG_ZERO)
        scale = totals.scale.at[owners].max(own_scale)
        factors = jnp.exp(totals.scale - scale), waiting * jnp.exp(own_scale - scale[owners])
        kept, added = totals.totals * factors[0][:, None], blocks.totals * factors[1][:, None]
        return Sums(scale, kept.at[owners].add(added))

    nothing = jax.vmap(lambda score: no_sums(score, gradient))(rules.score)
    return lax.fori_loop(jnp.int32(0), -(-ends[-1] // lanes), serve, nothing)


@functools.cache
def block_summer(gradient: bool) -> Callable[[Rule, Array], Sums]:
    """The function that sums the first `count` blocks of a rule. It may be vmapped once."""

    @custom_vmap
    def sum_blocks(rule: Rule, count: Array) -> Sums:
        def add(index: Array, total: Sums) -> Sums:
            return add_sums(total, sum_block(held_in(rule, index), index, gradient))

        return lax.fori_loop(jnp.int32(0), count, add, no_sums(rule.score, gradient))

    @sum_blocks.def_vmap
    @own_settings()
    def of_batch(size: int, batched: Any, *arguments: Any) -> tuple[Sums, Any]:
        sums = _sum_queue(*with_batch_axis(size, tuple(batched), arguments), gradient=gradient)
        return sums, jax.tree.map(lambda _: True, sums)

    return sum_blocks
