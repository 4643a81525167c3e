"""Both counting methods share this loop, which tests groups of one size on the same draws."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from fabjax.core.lanes import map_batches
from fabjax.tree_utils import take

Counter = Callable[[tuple, int | None, tuple], Array]
"""A counter takes draws, their axis of groups (None if they are shared) and some groups. It gives
each group's hits."""


def count_by_size(
    groups: tuple,
    sizes: Array,
    drawer: Callable[[Array], Callable[[Array], tuple]],
    count: Counter,
    chunks: tuple[Array | int, Array],
    width: int,
    sharing: int,
) -> Array:
    """Count each group's hits in a range of chunks. `drawer(chunk)(size)` makes a size's draws.

    Up to `sharing` groups at a time are taken from one size, whose draws are made once. A wider
    batch makes each group's own, which are the same numbers. A group of size 0 is skipped, and
    its count means nothing.
    """
    total, width = (sizes > 0).sum(dtype=jnp.int32), min(width, len(sizes))
    order = jnp.argsort(-sizes).astype(jnp.int32)
    in_order = take(groups, jnp.append(order, order[: width - 1]))
    ends = jnp.searchsorted(-sizes[order], -sizes[order], side="right").astype(jnp.int32)

    def all_at_once(chunk: Array, hits: Array) -> Array:
        draw = jax.vmap(drawer(chunk))

        def one_batch(batch: tuple[tuple, Array]) -> Array:
            members, their_sizes = batch
            return count(draw(their_sizes), 0, members)

        return hits + map_batches(one_batch, (groups, sizes), width, sizes > 0)

    def size_by_size(chunk: Array, hits: Array) -> Array:
        draw = drawer(chunk)

        def one_size(state: tuple[Array, Array]) -> tuple[Array, Array]:
            first, found = state  # `first` is the place of the first group of this size.
            drawn = draw(sizes[order[first]])

            def one_block(index: Array, found: Array) -> Array:
                # A block may run on into the next size, which then writes over those hits.
                start = first + index * width
                block = jax.tree.map(lambda f: lax.dynamic_slice_in_dim(f, start, width), in_order)
                return lax.dynamic_update_slice(found, count(drawn, None, block), (start,))

            blocks = -((first - ends[first]) // width)
            return ends[first], lax.fori_loop(jnp.int32(0), blocks, one_block, found)

        start = jnp.int32(0), jnp.zeros(len(sizes) + width - 1, jnp.int32)
        _, found = lax.while_loop(lambda state: state[0] < total, one_size, start)
        return hits.at[order].add(found[: len(sizes)])

    step = all_at_once if width > sharing else size_by_size
    first, stop = chunks
    return lax.fori_loop(jnp.int32(first), stop, step, jnp.zeros(len(sizes), jnp.int32))


def counted_pvalue(hits: Array, draws: Array) -> tuple[Array, Array]:
    """Give (1 + hits) / (1 + draws), whose test never exceeds its level, and its standard error."""
    p = (1 + hits) / (1 + draws)
    return p, (p * (1 - p) / draws) ** 0.5
