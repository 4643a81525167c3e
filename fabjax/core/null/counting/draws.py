"""Both counting methods share this loop, which tests groups of one size on the same draws."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from fabjax.core.lanes import map_batches
from fabjax.tree_utils import take

Counter = Callable[[Any, int | None, Any], Array]
"""A counter takes draws, their axis of groups (None if they are shared) and some groups. It gives
each group's hits."""


class _Tally(NamedTuple):
    """This is the state of the loop over the sizes of the groups, largest first."""

    first: Array
    """This is the place of the first group that has the next size."""
    hits: Array


def count_by_size(
    groups: Any,
    sizes: Array,
    drawer: Callable[[Array], Callable[[Array], Any]],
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

        def one_batch(batch: tuple[Any, Array]) -> Array:
            members, their_sizes = batch
            return count(draw(their_sizes), 0, members)

        return hits + map_batches(one_batch, (groups, sizes), width, sizes > 0)

    def size_by_size(chunk: Array, hits: Array) -> Array:
        draw = drawer(chunk)

        def one_size(state: _Tally) -> _Tally:
            first, found = state
            drawn = draw(sizes[order[first]])

            def one_block(index: Array, found: Array) -> Array:
                # A block may run on into the next size, which then writes over those hits.
                start = first + index * width
                block = jax.tree.map(lambda f: lax.dynamic_slice_in_dim(f, start, width), in_order)
                return lax.dynamic_update_slice(found, count(drawn, None, block), (start,))

            blocks = -((first - ends[first]) // width)
            return _Tally(ends[first], lax.fori_loop(jnp.int32(0), blocks, one_block, found))

        start = _Tally(jnp.int32(0), jnp.zeros(len(sizes) + width - 1, jnp.int32))
        found = lax.while_loop(lambda state: state.first < total, one_size, start).hits
        return hits.at[order].add(found[: len(sizes)])

    step = all_at_once if width > sharing else size_by_size
    first, stop = chunks
    return lax.fori_loop(jnp.int32(first), stop, step, jnp.zeros(len(sizes), jnp.int32))


def counted_pvalue(hits: Array, draws: Array) -> tuple[Array, Array]:
    """Give (1 + hits) / (1 + draws), whose test never exceeds its level, and its standard error."""
    p = (1 + hits) / (1 + draws)
    return p, (p * (1 - p) / draws) ** 0.5
